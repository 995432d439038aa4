"""The frequency response of a linear loop, which may repeat in a cycle.

Under v = exp(iωk), a periodic loop's state is exp(iωk) ξ, where ξ repeats with the cycle. With z = exp(iω),

    ξ⁺ = (A ξ + entry) / z,    y = exit ξ

and the mean of y over the cycle is the part of the response that has the frequency of v. Over any span of n samples,
ξ ends at Φ ξ / zⁿ + b, and y sums to c ξ + d. Two such spans join into one, so a long cycle takes few products.

Frequencies are in radians per sample, and a response is [frequency, output, input].
"""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from sdc.arrays import Array
from sdc.simulation.linear import cycles, delay_lines, spectrum

SLOWEST = 1e-8  # per sample: a slower mode is neutral
PANEL = 16  # rows of a back substitution that take what the later ones give in one matrix product
NUMBERS = 2**21  # in the states of the frequencies that are taken at once, which bounds the memory


class _Span(NamedTuple):
    """Φ, b as [state, frequency, input], c as [state, frequency, output], and d as a response."""

    samples: int
    transition: Array
    added: Array
    seen: Array
    direct: Array | float


class Sensitivity:
    """x⁺ = A x + entry v, y = exit x + direct v. The first three have an axis for the kind of sample.

    Where a pair of an input and an output exists only once in its `periods` samples, it is averaged over those alone.
    Above half of that rate it has nothing of its own to show, and only `direct` is left.
    """

    def __init__(
        self,
        A: Array,
        entry: Array,
        exit: Array,
        direct: Array | None = None,
        stretches: cycles.Stretches = cycles.ONE_SAMPLE,
        periods: Array | None = None,
    ) -> None:
        self.A = A
        self.entry = entry
        self.exit = exit
        self.direct = np.zeros((exit.shape[1], entry.shape[2])) if direct is None else direct
        self.stretches = stretches
        self.samples = cycles.samples_in(stretches)
        self.periods = np.ones(exit.shape[1], int) if periods is None else periods
        self._products: dict[tuple[int, int], Array] = {}
        self._matrices = list(A)
        self._folded = delay_lines.folded(A[0], entry[0], exit[0]) if self.samples == 1 else None
        if not self._folded:
            whole = cycles.joined(stretches, self._matrices.__getitem__, self._product)
            balanced, scale = spectrum.balanced(whole)
            self._triangle, vectors = _complex_schur(balanced)
            self._into = vectors.conj().T / scale
            self._back = scale[:, None] * vectors

    def at(self, i: int) -> "Sensitivity":
        """From one input to its own output."""
        own = copy(self)
        own.entry = self.entry[:, :, [i]]
        own.exit = self.exit[:, [i]]
        own.direct = self.direct[i : i + 1, i : i + 1]
        own.periods = self.periods[[i]]
        own._folded = self._folded and self._folded.at(i)
        return own

    def __call__(self, frequencies: Array) -> Array:
        if self._folded:
            each = self._folded.columns.size
        else:
            each = self.entry[0].size * (1 if self.samples == 1 else 4 * self.samples.bit_length())
        most = max(NUMBERS // each, 1)
        response = self._folded or (self._of_one_sample if self.samples == 1 else self._of_cycle)
        parts = (frequencies[first : first + most] for first in range(0, max(len(frequencies), 1), most))
        return np.concatenate([response(part) for part in parts]) + self.direct

    def frequencies(self, density: int = 20) -> Array:
        """`density` to a decade from below the slowest mode, some evenly spaced for dead times, and each resonance."""
        fastest = int(self.periods.min())
        top = math.pi / fastest
        poles = np.log(self._multipliers[np.abs(self._multipliers) > 1e-3]) / self.samples
        lowest = np.abs(poles[np.abs(poles) > SLOWEST]).min(initial=1 / self.samples) / 30
        spaced = np.geomspace(lowest, top, math.ceil(density * math.log10(top / lowest)))
        even = np.linspace(0, top, density * (len(self._multipliers) + min(self.samples // fastest, 50)) // 10 + 2)
        slower = math.pi / self.periods[self.periods > fastest]
        every = np.sort(np.concatenate([spaced, even[1:-1], slower, poles.imag[poles.imag > lowest]]))
        return every[np.diff(every, append=math.inf) > 1e-9 * every]

    @cached_property
    def _multipliers(self) -> Array:
        return spectrum.eigenvalues(self.A[0]) if self._folded else np.diag(self._triangle)

    def _of_one_sample(self, frequencies: Array) -> Array:
        inputs = self.entry.shape[2]
        turns = np.exp(1j * frequencies).repeat(inputs)  # a column for each frequency and input
        state = self._solved(turns, np.tile(self._into @ self.entry[0], len(frequencies)))
        total = self.exit[0] @ self._back @ state
        return total.reshape(len(total), len(frequencies), inputs).transpose(1, 0, 2)

    def _of_cycle(self, frequencies: Array) -> Array:
        size, inputs = self.entry.shape[1:]

        def lag(samples: int) -> Array:
            return np.exp(-1j * samples * frequencies)[:, None]

        def one(kind: int) -> _Span:
            seen = np.repeat(self.exit[kind].T[:, None].astype(complex), len(frequencies), axis=1)
            return _Span(1, self._matrices[kind], self.entry[kind][:, None] * lag(1), seen, 0.0)

        def then(earlier: _Span, later: _Span) -> _Span:
            return _Span(
                earlier.samples + later.samples,
                self._product(earlier.transition, later.transition),
                _times(later.transition, earlier.added) * lag(later.samples) + later.added,
                earlier.seen + _times(earlier.transition.T, later.seen) * lag(earlier.samples),
                earlier.direct + later.direct + _inner(later.seen, earlier.added),
            )

        whole = cycles.joined(self.stretches, one, then)
        turns = np.exp(1j * self.samples * frequencies).repeat(inputs)
        start = self._back @ self._solved(turns, self._into @ whole.added.reshape(size, -1) * turns)
        total = _inner(whole.seen, start.reshape(whole.added.shape)) + whole.direct
        shown = frequencies[:, None] * self.periods <= math.pi * (1 + 1e-9)
        return total * (shown * self.periods / self.samples)[:, :, None] * shown[:, None]

    def _product(self, earlier: Array, later: Array) -> Array:
        """The same for every frequency, so it is kept. That keeps the two alive as well, and with them their ids."""
        key = id(earlier), id(later)
        if key not in self._products:
            self._products[key] = later @ earlier
        return self._products[key]

    def _solved(self, turns: Array, state: Array) -> Array:
        """(turn I − the triangle)⁻¹ times each column of `state`, in its place."""
        for stop in range(len(state), 0, -PANEL):
            first = max(stop - PANEL, 0)
            state[first:stop] += self._triangle[first:stop, stop:] @ state[stop:]
            for i in reversed(range(first, stop)):
                state[i] += self._triangle[i, i + 1 : stop] @ state[i + 1 : stop]
                state[i] /= turns - self._triangle[i, i]
        return state


def _times(matrix: Array, columns: Array) -> Array:
    """A real matrix times complex columns, which takes half the work of a complex product."""
    flat = np.ascontiguousarray(columns).reshape(len(columns), -1)
    return (matrix @ flat.view(float)).view(complex).reshape(columns.shape)


def _inner(rows: Array, columns: Array) -> Array:
    """The sum over the states, at each frequency."""
    return rows.transpose(1, 2, 0) @ columns.transpose(1, 0, 2)


def _complex_schur(matrix: Array) -> tuple[Array, Array]:
    """The real form takes a third of the time, and one rotation makes each of its 2 × 2 blocks triangular."""
    blocks, vectors = schur(matrix)
    i = np.flatnonzero(blocks.diagonal(-1))
    above, below = np.abs(blocks[i, i + 1]), blocks[i + 1, i]  # a block has equal diagonal entries
    rotation, length = np.eye(len(matrix), dtype=complex), np.sqrt(above + np.abs(below))
    rotation[i, i] = rotation[i + 1, i + 1] = np.sqrt(above) / length
    rotation[i, i + 1] = rotation[i + 1, i] = -1j * np.sign(below) * np.sqrt(np.abs(below)) / length
    return np.triu(rotation.conj().T @ blocks @ rotation), vectors @ rotation

"""How far a stable linear loop is from instability: its sensitivity, and its margins at each input.

An error v is added to the inputs where they enter the plant, unknown to the controller. The sensitivity S(ω) is what
then reaches the plant, as a multiple of v = exp(iωk). With every other loop closed, input i sees the loop gain
L = 1 / Sᵢᵢ − 1. So L is real where Sᵢᵢ is, and a gain of Sᵢᵢ / (Sᵢᵢ − 1) is then critical; and |L| = 1 where the real
part of Sᵢᵢ is ½. Working with S keeps integrators and unstable plants finite.

The largest singular value of S depends on the inputs' units. The peak sensitivity is therefore taken after balancing S
by a diagonal similarity at each frequency (Osborne's iteration). For one input that is |S|, and for more it bounds the
structured singular value for errors in all inputs at once, so it is never less than any |Sᵢᵢ|.

Where readings are held over several samples, the loop is periodic, and S is the part of the response that has the
frequency of v. That leaves out the aliases, and can understate the peak. So the loop is also broken at those readings,
where it does not vary from one cycle to the next.

Frequencies are in radians per sample, and a response is [frequency, input, input].
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, schur
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root

from sdc.arrays import Array
from sdc.simulation.linear import delay_lines, spectrum
from sdc.simulation.linear.stability import LinearLoop, linear_loop, monodromy
from sdc.simulation.protocol import Controller, Feedback, OperatingPoint

#: Modes slower than this, per sample, are neutral. A gain margin beyond this factor, up or down, is unbounded.
SLOWEST, UNBOUNDED = 1e-8, 1e4
#: The held readings of one cycle that are given an error. Intervals with no common factor could make hundreds.
MOST_CHANNELS = 24
PANEL = 16  # rows of a back substitution that take what the later ones give in one matrix product
NUMBERS = 2**21  # in the states of the frequencies that are taken at once, which bounds the memory
#: A periodic loop's critical gain is bracketed on the most gains that this many multiplications pay for, within GAINS.
GAIN_WORK, GAINS = 2e10, (10, 100)
_OFFSETS = np.linspace(-1, 1, 13)[:, None]  # from a summit to its two neighbours


class Margins(NamedTuple):
    """At one input. The loop stays stable for gains between the two factors. An unbounded margin is infinite, or 0."""

    peak_sensitivity: float
    gain_margin: float
    lower_gain_margin: float
    #: In degrees, and in samples.
    phase_margin: float
    delay_margin: float


class Sensitivity:
    """The frequency response of x⁺ = A x + entry v, y = exit x + direct v, for matrices that repeat in a cycle."""

    def __init__(self, A: Array, entry: Array, exit: Array, direct: Array) -> None:
        self.A, self.entry, self.exit, self.direct = A, entry, exit, direct
        self._folded = delay_lines.folded(A[0], entry[0], exit[0]) if len(A) == 1 else None
        if self._folded:
            return
        balanced, (scale, _) = matrix_balance(monodromy(A), permute=False, separate=True)
        self._triangle, vectors = _complex_schur(balanced)
        self._back = scale[:, None] * vectors
        #: What each sample's entry has become by the end of the cycle, in the triangle's coordinates.
        self._entries, carried = np.empty(entry.shape, complex), vectors.conj().T / scale
        for k in reversed(range(len(A))):
            self._entries[k], carried = carried @ entry[k], carried @ A[k] if k else carried

    def __call__(self, frequencies: Array) -> Array:
        each = self._folded.columns.size if self._folded else self.entry[0].size
        most = max(NUMBERS // each, 1)
        parts = (frequencies[first : first + most] for first in range(0, max(len(frequencies), 1), most))
        return np.concatenate([(self._folded or self._by_schur)(part) for part in parts]) + self.direct

    def _by_schur(self, frequencies: Array) -> Array:
        period, size, count = self.entry.shape
        turn = np.exp(1j * frequencies).repeat(count)  # a column for each frequency and input
        state, cycled = np.tile(self._entries[0], len(frequencies)), turn**period
        for k in range(1, period):
            state += np.tile(self._entries[k], len(frequencies)) * turn**k
        for stop in range(size, 0, -PANEL):
            first = max(stop - PANEL, 0)
            state[first:stop] += self._triangle[first:stop, stop:] @ state[stop:]
            for i in reversed(range(first, stop)):
                state[i] += self._triangle[i, i + 1 : stop] @ state[i + 1 : stop]
                state[i] /= cycled - self._triangle[i, i]
        total = self.exit[0] @ self._back @ state
        state = self._back @ state if period > 1 else state
        for k in range(1, period):
            moved = (self.A[k - 1] @ state.view(float)).view(complex)  # A is real, which halves the work
            state = (moved + np.tile(self.entry[k - 1], len(frequencies))) / turn
            total += self.exit[k] @ state
        return total.reshape(count, -1, count).transpose(1, 0, 2) / period

    def frequencies(self, density: int = 20) -> Array:
        """`density` to a decade from below the slowest mode, some evenly spaced for dead times, and each resonance."""
        period, size, _ = self.entry.shape
        multipliers = spectrum.eigenvalues(self.A[0]) if self._folded else np.diag(self._triangle)
        poles = np.log(multipliers[np.abs(multipliers) > 1e-3]) / period
        lowest = np.abs(poles[np.abs(poles) > SLOWEST]).min(initial=1 / period) / 30
        spaced = np.geomspace(lowest, math.pi, math.ceil(density * math.log10(math.pi / lowest)))
        even = np.linspace(0, math.pi, density * (size + min(period, 50)) // 10 + 2)[1:-1]
        every = np.sort(np.concatenate([spaced, even, poles.imag[poles.imag > lowest]]))
        return every[np.diff(every, append=math.inf) > 1e-9 * every]


def _complex_schur(matrix: Array) -> tuple[Array, Array]:
    """The real form takes a third of the time, and one rotation makes each of its 2 × 2 blocks triangular."""
    blocks, vectors = schur(matrix)
    i = np.flatnonzero(blocks.diagonal(-1))
    above, below = np.abs(blocks[i, i + 1]), blocks[i + 1, i]  # a block has equal diagonal entries
    rotation, length = np.eye(len(matrix), dtype=complex), np.sqrt(above + np.abs(below))
    rotation[i, i] = rotation[i + 1, i + 1] = np.sqrt(above) / length
    rotation[i, i + 1] = rotation[i + 1, i] = -1j * np.sign(below) * np.sqrt(np.abs(below)) / length
    return np.triu(rotation.conj().T @ blocks @ rotation), vectors @ rotation


def at_inputs(point: OperatingPoint, controller: Controller, law: Feedback) -> Sensitivity:
    loop = linear_loop(point, controller, law)
    return Sensitivity(loop.A, _input_entry(point, loop), loop.inputs, np.eye(len(controller.inputs)))


def at_outputs(point: OperatingPoint, controller: Controller, law: Feedback) -> Sensitivity:
    """The sensitivity to an error added to the controlled variables' readings."""
    loop, count = linear_loop(point, controller, law), len(controller.outputs)
    entry = _reading_entry(point, law, loop)[:, :, :count]
    return Sensitivity(loop.A, entry, loop.readings[:, :count], np.diag(loop.fresh.mean(axis=0)[:count]))


def at_held_readings(point: OperatingPoint, controller: Controller, law: Feedback) -> Sensitivity | None:
    """The sensitivity to errors in the fresh readings of sensors that hold them, with one cycle taken as a sample."""
    loop = linear_loop(point, controller, law)
    channels = np.argwhere(loop.fresh & ~loop.fresh.all(axis=0))[:MOST_CHANNELS]
    if not len(channels):
        return None
    size, entry = loop.A.shape[1], _reading_entry(point, law, loop)
    state, shown = np.eye(size, size + len(channels)), np.eye(len(channels), size + len(channels), size)
    for sample, A in enumerate(loop.A):  # both are on [the state at the cycle's start, the errors]
        due = np.flatnonzero(channels[:, 0] == sample)
        shown[due] += loop.readings[sample, channels[due, 1]] @ state
        state = A @ state
        state[:, size + due] += entry[sample][:, channels[due, 1]]
    return Sensitivity(state[None, :, :size], state[None, :, size:], shown[None, :, :size], shown[:, size:])


def loop_peak(point: OperatingPoint, controller: Controller, law: Feedback) -> tuple[float, float]:
    """The peak sensitivity and its frequency: at the inputs, or at the held readings if it is higher there."""
    sensitivity = at_inputs(point, controller, law)
    peaks, period = [peak(sensitivity)], len(sensitivity.A)
    if period > 1 and (slow := at_held_readings(point, controller, law)):
        gain, frequency = peak(slow)
        peaks.append((gain, frequency / period))
    return max(peaks)


def _reading_entry(point: OperatingPoint, law: Feedback, loop: LinearLoop) -> Array:
    (period, readings), held = loop.fresh.shape, ~loop.fresh.all(axis=0)
    parts = [np.broadcast_to(m, (period, *m.shape[-2:])) for m in (point.B @ law.D, law.B, np.eye(readings)[held])]
    return np.concatenate(parts, axis=1) * loop.fresh[:, None]


def _input_entry(point: OperatingPoint, loop: LinearLoop) -> Array:
    entry = np.zeros((*loop.A.shape[:2], point.B.shape[1]))
    entry[:, : len(point.B)] = point.B
    return entry


def balanced_gain(responses: Array) -> Array:
    """The largest singular value at each frequency, in the units that make the matrix smallest."""
    count = responses.shape[1]
    if count == 1:
        return np.abs(responses[:, 0, 0])
    if count == 2:  # balancing gives both cross terms the geometric mean of their sizes
        factors = np.sqrt((np.abs(responses[:, 1, 0]) + 1e-20) / (np.abs(responses[:, 0, 1]) + 1e-20))
        balanced = responses.copy()
        balanced[:, 0, 1] *= factors
        balanced[:, 1, 0] /= factors
        return largest_gain(balanced)
    squares, scales = np.abs(responses) ** 2 * (1 - np.eye(count)), np.ones(responses.shape[:2])
    for _ in range(30):
        before = squares.sum(axis=(1, 2))
        for i in range(count):
            # The small number lets an input that only affects the others, or is only affected, drop out at once.
            factor = np.sqrt((squares[:, :, i].sum(axis=1) + 1e-40) / (squares[:, i].sum(axis=1) + 1e-40))
            squares[:, i] *= factor[:, None]
            squares[:, :, i] /= factor[:, None]
            scales[:, i] *= np.sqrt(factor)
        if (before - squares.sum(axis=(1, 2)) <= 1e-7 * (1 + before)).all():
            break
    return largest_gain(responses * scales[:, :, None] / scales[:, None])


def largest_gain(responses: Array) -> Array:
    """The largest singular value at each frequency."""
    if responses.shape[1] != 2:
        return np.linalg.svd(responses, compute_uv=False)[:, 0]
    # The greater eigenvalue of S Sᴴ, in a twentieth of LAPACK's time.
    first, second = (responses.real**2 + responses.imag**2).sum(axis=2).T
    across = np.abs((responses[:, 0] * responses[:, 1].conj()).sum(axis=1))
    return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, across))


def peak(sensitivity: Sensitivity, gain: Callable[[Array], Array] = balanced_gain) -> tuple[float, float]:
    """The greatest gain and its frequency. Each of the three highest summits of a grid is narrowed down."""
    grid = sensitivity.frequencies()
    values = gain(sensitivity(grid))
    padded = np.concatenate([[0.0], values, [0.0]])
    summits = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    summits = summits[np.argsort(-values[summits])[:3]]
    centres, lows, highs = grid[summits], grid[np.maximum(summits - 1, 0)], grid[np.minimum(summits + 1, len(grid) - 1)]
    each = np.arange(len(summits))
    for _ in range(3):
        grid = centres + np.where(_OFFSETS < 0, centres - lows, highs - centres) * _OFFSETS
        values = gain(sensitivity(grid.ravel())).reshape(grid.shape)
        best = values.argmax(axis=0)
        lows, centres, highs = (grid[np.clip(best + shift, 0, len(grid) - 1), each] for shift in (-1, 0, 1))
    return float(values.max()), float(grid.flat[values.argmax()])


def margins(sensitivity: Sensitivity, i: int) -> Margins:
    """At input i of `at_inputs`, with the other loops closed."""

    def own(frequencies: Array) -> Array:
        return sensitivity(frequencies)[:, i, i] if len(frequencies) else frequencies.astype(complex)

    grid = sensitivity.frequencies(100)
    grid = np.concatenate([grid[0] * np.geomspace(0.01, 1, 10, endpoint=False), grid])
    values = sensitivity(grid)[:, i, i]

    def crossings(part: Callable[[Array], Array]) -> Array:
        """All at once, since a long dead time has one for each of its samples."""
        signs = np.sign(part(values)) * (np.abs(part(values)) > 1e-12)
        places = np.flatnonzero(signs)
        ends = [(grid[a], grid[b]) for a, b in pairwise(places) if signs[a] != signs[b]]
        if not ends:
            return np.empty(0)
        return find_root(lambda at: part(own(at)), tuple(np.transpose(ends)), tolerances={"xatol": 1e-14}).x

    if len(sensitivity.A) > 1:
        upper, lower = (_critical_gain(sensitivity, i, end) for end in (UNBOUNDED, 1 / UNBOUNDED))
    else:
        real = [values[0].real, values[-1].real, *own(crossings(np.imag)).real]
        gains = [value / (value - 1) for value in real if value != 1]
        upper = min((gain for gain in gains if 1 < gain < UNBOUNDED), default=math.inf)
        lower = max((gain for gain in gains if 1 / UNBOUNDED < gain < 1), default=0.0)
    crossovers = crossings(lambda s: s.real - 0.5)
    phases = dict(zip(crossovers.tolist(), np.angle(1 / own(crossovers) - 1).tolist(), strict=True))
    return Margins(
        peak(sensitivity, lambda responses: np.abs(responses[:, i, i]))[0],
        upper,
        lower,
        min((180 - abs(math.degrees(phase)) for phase in phases.values()), default=math.inf),
        min(((phase + math.pi) / frequency for frequency, phase in phases.items()), default=math.inf),
    )


def _critical_gain(sensitivity: Sensitivity, i: int, end: float) -> float:
    """The first gain from 1 towards `end` at which a periodic loop's Floquet multipliers leave the unit circle."""
    change = sensitivity.entry[:, :, i, None] * sensitivity.exit[:, None, i]

    def excess(gain: float) -> float:
        with np.errstate(all="ignore"):
            matrix = monodromy(sensitivity.A + (gain - 1) * change)
        return float(np.abs(np.linalg.eigvals(matrix)).max()) - 1 - 1e-8 if np.isfinite(matrix).all() else 1.0

    period, size, _ = sensitivity.A.shape
    count = int(np.clip(GAIN_WORK / ((period + 20) * max(size, 30) ** 3), *GAINS))  # eigenvalues cost 20 products
    gains = np.geomspace(1, end, count)
    first = next((k for k in range(1, len(gains)) if excess(gains[k]) > 0), None)
    if first is None:
        return math.inf if end > 1 else 0.0
    return float(brentq(excess, gains[first - 1], gains[first])) if excess(gains[first - 1]) < 0 else 1.0

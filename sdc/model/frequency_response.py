"""The frequency response that a linear system's realisation must have, path by path.

It is worked out from the numbers that the user gave, in the form that they came in, so it shares no step with the
realisation. The frequencies run from a decade below the slowest pole or zero to a decade above the fastest, and include
each one's own. They lie a little to the right of the imaginary axis, so that an undamped mode has a finite gain.

Each path is held to its own gain, so the units of the others play no part. Only rounding is excused: what the source's
own coefficients leave open, and what is lost beside that path's far greater gains at lower frequencies. Its gains at
higher ones excuse little, since a plant rests on its steady gains, unless the path is not known to have one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sdc.arrays import Array

#: Of a path's gain at each frequency.
TOLERANCE = 1e-6
#: Of its greatest gain at lower frequencies, for where it has rolled off to nothing.
ROLLED_OFF = 1e-10
#: Of the terms that add up to a gain: some hundred roundings.
ROUNDING = 1e-13
#: Of a gain, where rounding loses it beside a far greater one at higher frequencies.
MOST_LOST = 1e-2
OFF_AXIS = 0.0137  # the real part of s, as a share of the frequency. No pole is likely to have just that.
PER_DECADE = 3
MOST_ROOTS = 40  # whose own frequencies are taken


class StateSpace(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


class Mismatch(NamedTuple):
    """The path and frequency at which a realisation is furthest off, with the gains that it should have, and has."""

    output: int
    input: int
    frequency: float
    wanted: complex
    found: complex


class Response(NamedTuple):
    """The `gains` at each point `s`, and the error that is `allowed` in each, as [point, output, input]."""

    s: Array
    gains: Array
    allowed: Array

    def of_output(self, i: int) -> "Response":
        return Response(self.s, self.gains[:, i : i + 1], self.allowed[:, i : i + 1])

    def of_feeds(self, inputs: Sequence[int], reached: Array) -> "Response":
        """With a column for each of these inputs, which may repeat. Each drives only the `reached` outputs."""
        return Response(self.s, self.gains[:, :, inputs] * reached, self.allowed[:, :, inputs])

    def mismatch(self, system: StateSpace) -> Mismatch | None:
        """None if the system has this response."""
        found = _evaluate(system, self.s)[0]
        errors = np.nan_to_num(np.abs(found - self.gains), nan=np.inf, posinf=np.inf)
        wrong = (errors > self.allowed) & np.isfinite(self.gains)
        if not wrong.any():
            return None
        with np.errstate(all="ignore"):
            worst = np.where(wrong, errors / self.allowed, 0).argmax()
        k, i, j = map(int, np.unravel_index(worst, errors.shape))
        return Mismatch(i, j, float(self.s[k].imag), self.gains[k, i, j], found[k, i, j])


def of_state_space(system: StateSpace) -> Response:
    poles = np.linalg.eigvals(system.A)
    s = _points(poles[np.abs(poles) > ROUNDING * np.abs(poles).max(initial=0)])
    return _with_allowances(s, *_evaluate(system, s), steady=np.zeros(system.D.shape, bool))


def of_polynomials(paths: Sequence[Sequence[tuple[Array, Array]]]) -> Response:
    """`paths[output][input]` is a numerator and a denominator."""
    s = _points(np.concatenate([np.roots(part) for row in paths for path in row for part in path]))
    gains = np.zeros((len(s), len(paths), len(paths[0])), complex)
    terms = np.zeros(gains.shape)
    with np.errstate(all="ignore"):
        for i, j in np.ndindex(gains.shape[1:]):
            top, bottom = paths[i][j]
            divisor = np.polyval(bottom, s)
            gains[:, i, j] = np.polyval(top, s) / divisor
            sizes = np.polyval(np.abs(top), np.abs(s)) + np.abs(gains[:, i, j]) * np.polyval(np.abs(bottom), np.abs(s))
            terms[:, i, j] = sizes / np.abs(divisor)
    steady = np.array([[top[-1:].any() for top, _ in row] for row in paths])
    return _with_allowances(s, gains, terms, steady)


def of_roots(zeros: Array, poles: Array, factors: Array) -> Response:
    """One input, with a row of `zeros` and a factor for each output."""
    s = _points(np.concatenate([zeros.ravel(), poles]))
    with np.errstate(all="ignore"):  # in logarithms, since the products may overflow where their quotient does not
        logarithms = np.log(s[:, None, None] - zeros).sum(axis=2) - np.log(s[:, None] - poles).sum(axis=1)[:, None]
        gains = (np.sign(factors) * np.exp(logarithms + np.log(np.abs(factors))))[:, :, None]
    return _with_allowances(s, gains, np.abs(gains), steady=np.all(zeros != 0, axis=1, keepdims=True))


def _points(roots: Array) -> Array:
    """The values of s, by rising frequency."""
    own = np.unique(np.abs(roots[roots != 0]))
    if not len(own):
        own = np.ones(1)
    own = own[np.linspace(0, len(own) - 1, min(len(own), MOST_ROOTS), dtype=int)]
    decades = np.log10(own[-1] / own[0]) + 2
    spread = np.geomspace(own[0] / 10, own[-1] * 10, int(PER_DECADE * decades) + 1)
    return np.union1d(own, spread) * (OFF_AXIS + 1j)


def _with_allowances(s: Array, gains: Array, terms: Array, steady: Array) -> Response:
    """`steady[output, input]` is whether the path is known to pass a constant input on."""
    sizes = np.where(np.isfinite(gains), np.abs(gains), 0.0)
    so_far = np.maximum.accumulate(sizes, axis=0)
    beside_greater = np.minimum(ROUNDING * so_far[-1], np.where(steady, MOST_LOST * sizes, np.inf))
    allowed = TOLERANCE * sizes + ROLLED_OFF * so_far + ROUNDING * terms + beside_greater
    present = so_far[0] > 0
    if present.any() and not present.all():
        allowed[:, ~present] += ROLLED_OFF * _typical(so_far, present)[:, ~present]
    return Response(s, gains, allowed)


def _typical(sizes: Array, present: Array) -> Array:
    """A size for the paths that are not there: one factor for each output and each input, fitted to the others."""
    outputs, inputs = present.shape
    rows, columns = np.indices(present.shape)
    factors = np.concatenate([np.eye(outputs)[rows], np.eye(inputs)[columns]], axis=2)
    logarithms = np.linalg.lstsq(factors[present], np.log(sizes[:, present]).T)[0]
    return np.exp(factors @ logarithms).transpose(2, 0, 1)


def _evaluate(system: StateSpace, points: Array) -> tuple[Array, Array]:
    """The gains, and how far each moves at most if every coefficient changes by its own size, to first order."""
    A, B, C, D = system
    gains = np.tile(D.astype(complex), (len(points), 1, 1))
    terms = np.abs(gains)
    dynamics = sparse.csc_array(A)
    for k, s in enumerate(points if len(A) else ()):
        shifted = sparse.csc_array(s * sparse.eye_array(len(A)) - dynamics)
        try:
            factors = splu(shifted)
        except RuntimeError:  # a pole lies just there, or the numbers overflow
            gains[k] = np.nan
            continue
        with np.errstate(all="ignore"):
            states = factors.solve(B.astype(complex))
            for _ in range(2):  # refinement makes small states as accurate as large ones
                states += factors.solve(B - shifted @ states)
            seen = np.abs(factors.solve(C.T.astype(complex), "T")).T
            gains[k] += C @ states
            terms[k] += np.abs(C) @ np.abs(states) + seen @ (abs(shifted) @ np.abs(states))
    return gains, terms

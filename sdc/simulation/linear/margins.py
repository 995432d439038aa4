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
where it does not vary from one cycle to the next. An input that moves less often than at every sample gets an error
that is held as its moves are. If the cycle is that input's own, S is then exactly that of the lifted loop.

Frequencies are in radians per sample, and a response is [frequency, input, input].
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root

from sdc.arrays import Array
from sdc.simulation.linear import cycles, spectrum
from sdc.simulation.linear.assembly import linear_loop
from sdc.simulation.linear.sensitivity import Sensitivity
from sdc.simulation.protocol import Controller, Feedback, OperatingPoint

#: A gain margin beyond this factor, up or down, is unbounded.
UNBOUNDED = 1e4
#: The held readings of one cycle that are given an error. Intervals with no common factor could make hundreds.
MOST_CHANNELS = 24
#: A periodic loop's critical gains are bracketed on the most gains that so many multiplications pay for, within GAINS.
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


def at_inputs(point: OperatingPoint, controller: Controller, law: Feedback) -> Sensitivity:
    loop = linear_loop(point, controller, law)
    direct = np.eye(len(controller.inputs))
    return Sensitivity(loop.A, loop.input_errors, loop.moves, direct, loop.stretches, loop.periods)


def at_outputs(point: OperatingPoint, controller: Controller, law: Feedback) -> Sensitivity:
    """The sensitivity to an error added to the controlled variables' readings."""
    loop = linear_loop(point, controller, law)
    count = len(controller.outputs)
    fresh = sum(samples * loop.fresh[kind, :count] for kind, samples in loop.stretches) / loop.samples
    entry = loop.reading_errors[:, :, :count]
    return Sensitivity(loop.A, entry, loop.readings[:, :count], np.diag(fresh), loop.stretches)


def at_held_readings(point: OperatingPoint, controller: Controller, law: Feedback) -> Sensitivity | None:
    """The sensitivity to errors in the fresh ones of the readings that are held, with one cycle taken as a sample."""
    loop = linear_loop(point, controller, law)
    renewed = loop.fresh & ~loop.fresh.all(axis=0)
    channels = min(sum(samples * int(renewed[kind].sum()) for kind, samples in loop.stretches), MOST_CHANNELS)
    if not channels:
        return None
    size = loop.A.shape[1]
    state = np.eye(size, size + channels)  # both are on [the state at the cycle's start, the errors]
    shown = np.eye(channels, size + channels, size)
    given = 0
    for kind, samples in loop.stretches:
        while samples and len(due := np.flatnonzero(renewed[kind])[: channels - given]):
            errors = given + np.arange(len(due))
            shown[errors] += loop.readings[kind, due] @ state
            state = loop.A[kind] @ state
            state[:, size + errors] += loop.reading_errors[kind][:, due]
            given += len(due)
            samples -= 1
        if samples:
            state = np.linalg.matrix_power(loop.A[kind], samples) @ state
    return Sensitivity(state[None, :, :size], state[None, :, size:], shown[None, :, :size], shown[:, size:])


def loop_peak(point: OperatingPoint, controller: Controller, law: Feedback) -> tuple[float, float]:
    """The peak sensitivity and its frequency: at the inputs, or at the held readings if it is higher there."""
    sensitivity = at_inputs(point, controller, law)
    peaks = [peak(sensitivity)]
    if sensitivity.samples > 1 and (slow := at_held_readings(point, controller, law)):
        gain, frequency = peak(slow)
        peaks.append((gain, frequency / sensitivity.samples))
    return max(peaks)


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
    single = sensitivity.at(i)

    def own(frequencies: Array) -> Array:
        return single(frequencies)[:, 0, 0] if len(frequencies) else frequencies.astype(complex)

    grid = single.frequencies(100)
    grid = np.concatenate([grid[0] * np.geomspace(0.01, 1, 10, endpoint=False), grid])
    values = own(grid)

    def crossings(part: Callable[[Array], Array]) -> Array:
        """All at once, since a long dead time has one for each of its samples."""
        signs = np.sign(part(values)) * (np.abs(part(values)) > 1e-12)
        places = np.flatnonzero(signs)
        ends = [(grid[a], grid[b]) for a, b in pairwise(places) if signs[a] != signs[b]]
        if not ends:
            return np.empty(0)
        return find_root(lambda at: part(own(at)), tuple(np.transpose(ends)), tolerances={"xatol": 1e-14}).x

    if single.samples > single.periods[0]:
        upper, lower = (_critical_gain(sensitivity, i, end) for end in (UNBOUNDED, 1 / UNBOUNDED))
    else:
        real = [values[0].real, values[-1].real, *own(crossings(np.imag)).real]
        gains = [value / (value - 1) for value in real if value != 1]
        upper = min((gain for gain in gains if 1 < gain < UNBOUNDED), default=math.inf)
        lower = max((gain for gain in gains if 1 / UNBOUNDED < gain < 1), default=0.0)
    crossovers = crossings(lambda s: s.real - 0.5)
    phases = dict(zip(crossovers.tolist(), np.angle(1 / own(crossovers) - 1).tolist(), strict=True))
    return Margins(
        peak(single)[0],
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
            matrix = cycles.monodromy(sensitivity.A + (gain - 1) * change, sensitivity.stretches)
        return float(np.abs(spectrum.eigenvalues(matrix)).max()) - 1 - 1e-8 if np.isfinite(matrix).all() else 1.0

    _, size, inputs = sensitivity.entry.shape
    products = cycles.joins(sensitivity.stretches) + 20  # the eigenvalues cost as much as 20
    count = int(np.clip(GAIN_WORK / (inputs * products * max(size, 30) ** 3), *GAINS))
    gains = np.geomspace(1, end, count)
    first = next((k for k in range(1, len(gains)) if excess(gains[k]) > 0), None)
    if first is None:
        return math.inf if end > 1 else 0.0
    return float(brentq(excess, gains[first - 1], gains[first])) if excess(gains[first - 1]) < 0 else 1.0

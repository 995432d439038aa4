"""The loops without their limits and selectors, as a linear system for the stability test and the margins."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from controllers.pi.standalone import Terms
from controllers.pi.structure import Structure
from sdc.arrays import Array
from sdc.simulation.linear import stability
from sdc.simulation.protocol import Feedback, OperatingPoint


def feedback(wiring: Structure, loops: Sequence[Terms], point: OperatingPoint) -> Feedback:
    """Its states are the integrals, the derivatives' filters, and the held requests of slow loops."""
    phases = None
    if wiring.cycle == 1:
        A, B, C, D = _at_sample(wiring, loops, 0)
    else:
        samples, phases = _phases(frozenset(wiring.loop_periods))
        A, B, C, D = map(np.array, zip(*(_at_sample(wiring, loops, sample) for sample in samples), strict=True))
    integrating = [loop for loop in loops if loop.integral]
    plain = len(integrating) == len(wiring.inputs) == len(loops) and not wiring.sensors
    return Feedback(
        A,
        B,
        C,
        D,
        [i for i, name in enumerate(wiring.inputs) if any(loop.input == name for loop in integrating)],
        [i for i, name in enumerate(wiring.outputs) if any(loop.output == name for loop in integrating)],
        None if plain else _neutral(wiring, loops, point),
        phases,
        [wiring.loop_periods[wiring.movers[name][0]] for name in wiring.inputs],
    )


@lru_cache(maxsize=8)
def _phases(periods: frozenset[int]) -> tuple[Array, Array]:
    """One sample for each set of loops that are due together, and which of those each sample of the cycle is like."""
    due = np.arange(math.lcm(*periods))[:, None] % np.array(sorted(periods)) == 0
    _, samples, phases = np.unique(due, axis=0, return_index=True, return_inverse=True)
    return samples, phases.ravel()


def _at_sample(wiring: Structure, loops: Sequence[Terms], sample: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D. Each signal is a row of weights on the states, then the readings."""
    read = [*wiring.outputs, *wiring.sensors]
    counts = [bool(loop.integral) + bool(loop.derivative) + (loop.period > 1) for loop in loops]
    size = sum(counts)
    rows = np.eye(size + len(read))
    states = rows[:size].copy()
    asked: dict[str, Array] = {}
    first = 0
    for loop, master, count in zip(loops, wiring.masters, counts, strict=True):
        own = iter(range(first, first + count))
        first += count
        if sample % loop.period:
            asked[loop.input] = rows[first - 1]
            continue
        reading = rows[size + read.index(loop.output)]
        error = asked[loop.output] - reading if master >= 0 else -reading
        asked[loop.input] = loop.gain * error
        if loop.integral:
            states[i := next(own)] += loop.integral * error
            asked[loop.input] += states[i]
        if loop.derivative:
            change = reading - rows[i := next(own)]
            states[i] += loop.smoothing * change
            asked[loop.input] -= loop.derivative * change
        if loop.period > 1:
            states[next(own)] = asked[loop.input]
    moves = np.array([asked[name] for name in wiring.inputs])
    return states[:, :size], states[:, size:], moves[:, :size], moves[:, size:]


def _neutral(wiring: Structure, loops: Sequence[Terms], point: OperatingPoint) -> int:
    """How many directions of the closed loop's steady state are left open, up to one for each integral.

    The unknowns are the plant's state and each loop's request. A loop with an integral has no error, and the
    request of one without is its gain times its error.
    """
    if not (integrals := sum(bool(loop.integral) for loop in loops)):
        return 0
    size = len(point.A)
    system = np.zeros((size + len(loops),) * 2)
    system[:size, :size] = point.A - np.eye(size)
    system[size:, :size] = -point.readings_of_state([loop.output for loop in loops])
    requests, errors = (point.scale[point.rows([getattr(loop, end) for loop in loops])] for end in ("input", "output"))
    for i, (loop, master) in enumerate(zip(loops, wiring.masters, strict=True)):
        if loop.input in wiring.inputs:
            system[:size, size + i] = point.B[:, wiring.inputs.index(loop.input)]
        if master >= 0:
            system[size + i, size + master] = 1.0
        if not loop.integral:
            system[size + i, size + i] = -1 / loop.gain
    sizes = (np.concatenate([point.state_scale, each]) for each in (errors, requests))
    system = stability.without_round_off(system, *sizes)
    return min(len(system) - stability.rank(system), integrals)

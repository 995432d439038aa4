"""The loops without their limits, as a linear system for the stability test and the margins."""

from collections.abc import Sequence

import numpy as np

from controllers.pi.standalone import Terms
from controllers.pi.structure import Structure
from sdc.arrays import Array
from sdc.simulation.linear import stability
from sdc.simulation.protocol import Feedback, OperatingPoint


def feedback(wiring: Structure, loops: Sequence[Terms], point: OperatingPoint) -> Feedback:
    """Its states are the integrals and the derivatives' filters, for the loops that have them."""
    read = [*wiring.outputs, *wiring.sensors]
    size = sum(bool(loop.integral) + bool(loop.derivative) for loop in loops)
    # Each signal is a row of weights on the states, then the readings.
    rows = np.eye(size + len(read))
    states, asked = rows[:size].copy(), dict[str, Array]()
    own = iter(range(size))
    for loop in loops:
        reading = rows[size + read.index(loop.output)]
        error = asked[loop.output] - reading if loop.output in asked else -reading
        asked[loop.input] = loop.gain * error
        if loop.integral:
            states[i := next(own)] += loop.integral * error
            asked[loop.input] += states[i]
        if loop.derivative:
            change = reading - rows[i := next(own)]
            states[i] += loop.smoothing * change
            asked[loop.input] -= loop.derivative * change
    moves = np.array([asked[name] for name in wiring.inputs])
    matrices = states[:, :size], states[:, size:], moves[:, :size], moves[:, size:]
    integrating = [loop for loop in loops if loop.integral]
    return Feedback(
        *matrices,
        [i for i, name in enumerate(wiring.inputs) if any(loop.input == name for loop in integrating)],
        [i for i, name in enumerate(wiring.outputs) if any(loop.output == name for loop in integrating)],
        None if len(integrating) == len(wiring.inputs) == len(loops) else _neutral(wiring, loops, point),
    )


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
    system[size:, :size] = -point.readings([loop.output for loop in loops])[:, :size]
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

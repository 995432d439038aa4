"""The vectors of the C file's self-test, and what the same law in Python makes of them.

The readings swing ever further until the moves are large, so that whatever the gains, some samples are within the
limits and some are beyond. Further swings would test only round-off: half of a pressure in Pa can be thousands of times
what a controller ever sees. On the way the inputs go into manual and back, and a reading and a read-back go bad. All
but the first samples have a read-back. Without a plant an MPC's own dynamics can be unstable, and would otherwise
magnify round-off.
"""

from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.reports.export.signals import setpoints

SAMPLES = 48
#: The first swing and the largest, as shares of each steady value, and its growth in each automatic sample.
FIRST_SWING = 1e-6
LARGEST_SWING = 0.5
GROWTH = 1.8
#: The share of a limit beyond which a move is large, and the number of such moves that ends the growth.
NEARLY = 0.9
ENOUGH_LARGE_MOVES = 3
#: The samples at which something happens.
FIRST_READBACK = 6
BAD_READBACK = 10
ONE_IN_MANUAL = range(14, 18)
BAD_READING = range(22, 24)
ALL_IN_MANUAL = range(40, 43)
#: The statuses in the order of `interface.h`, and a value that is bad.
STATUSES = ("automatic", "manual", "bad read-back", "bad reading", "failed")
BAD = 1e30


class Vector(NamedTuple):
    """The fields of `controller_signals`, and then what comes out."""

    reading: Array
    setpoint: Array
    use_readback: Array
    readback: Array
    manual: Array
    manual_value: Array
    command: Array
    status: list[int]


def vectors(controller: Any) -> list[Vector]:
    """Run a new standalone controller through the test."""
    rng = np.random.default_rng(0)
    readings = np.array([controller.numbers["steady"][name] for name in controller.measured])
    targets = np.array([each.value for each in setpoints(controller)])
    count = len(controller.inputs)
    found = []
    swing = FIRST_SWING
    large_moves = 0
    for k in range(SAMPLES):
        last = controller.inputs
        reading = _swung(readings, swing, rng)
        readback = _swung(controller.inputs, swing / 10, rng)
        if k in BAD_READING:
            reading[k % len(reading)] = BAD
        if k == BAD_READBACK:
            readback[0] = BAD
        manual = np.full(count, k in ALL_IN_MANUAL)
        manual[0] |= k in ONE_IN_MANUAL
        use_readback = np.full(count, k >= FIRST_READBACK)
        operators = _swung(controller.inputs, swing, rng)
        given = (reading, _swung(targets, swing / 10, rng), use_readback, readback, manual, operators)
        found.append(Vector(*given, *step(controller, *given)))
        large_moves += _has_moved_far(controller, last)
        if controller.status == "automatic" and large_moves < ENOUGH_LARGE_MOVES:
            swing = min(GROWTH * swing, LARGEST_SWING)
    return found


def step(
    controller: Any,
    reading: Array,
    setpoint: Array,
    use_readback: Array,
    readback: Array,
    manual: Array,
    manual_value: Array,
) -> tuple[Array, list[int]]:
    """The commands and statuses of a standalone controller, for the signals that `controller_step` takes."""
    names = controller.numbers["inputs"]
    targets = {}
    for each, value in zip(setpoints(controller), setpoint, strict=True):
        if each.loop is None:
            targets[each.variable] = value
        else:
            controller.own_setpoints[each.loop] = value
    controller.step(
        dict(zip(controller.measured, reading, strict=True)),
        targets,
        readback={names[i]: readback[i] for i in np.flatnonzero(use_readback)},
        manual={names[i]: manual_value[i] for i in np.flatnonzero(manual)},
    )
    return controller.inputs, [STATUSES.index(status) for status in controller.statuses.values()]


def _has_moved_far(controller: Any, last: Array) -> bool:
    """Whether an input has moved by nearly all that its rate allows, or has gone nearly all the way to a bound."""
    lower, upper, most = controller.limits
    steady = np.array([controller.numbers["steady"][name] for name in controller.numbers["inputs"]])
    deviation = controller.inputs - steady
    room = np.where(deviation > 0, upper - steady, steady - lower)
    is_fast = np.abs(controller.inputs - last) > NEARLY * most
    return bool((is_fast | (np.abs(deviation) > NEARLY * room)).any())


def _swung(values: Array, swing: float, rng: np.random.Generator) -> Array:
    return values + swing * np.where(values == 0, 1.0, values) * rng.uniform(-1, 1, len(values))

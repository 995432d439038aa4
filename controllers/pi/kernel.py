"""One sample of the loops in `standalone`, for a block of runs.

The constants are the number of loops and of feed-forward signals, and then a record for each loop. Where any loop is
slow, has a set point of its own or shares a selector, the length of the cycle and a second record for each follow.
Each loop has six rows of memory. They follow the clock, which is zero only before the first sample.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from controllers.pi.standalone import Terms
from controllers.pi.structure import SIDES, Structure
from sdc.arrays import Array
from sdc.simulation.kernels.cache import inlined, kernel
from sdc.simulation.kernels.signatures import MOVE
from sdc.simulation.kernels.vectors import add, approach, assign, correct, fill
from sdc.simulation.protocol import Kernel

HEADER = 2
#: A record. READS is a row of `measured`, and MOVES one of `inputs` or -1. The feed-forward gains follow from LOADS.
READS, MOVES, MASTER, GAIN, KI, KT, KD, SMOOTHING, LOW, HIGH, HANDED_BACK, START, LOADS = range(13)
#: A second record. SETPOINT is NaN unless it is the loop's own, and LEADER is the first loop of its selector.
PERIOD, SETPOINT, LEADER, SIDE, SECOND = range(5)
CLOCK, FIRST = range(2)
#: The SENT of a selector's leader is the request that was picked. HELD is a slow loop's ASKED, as it computed that.
INTEGRAL, ASKED, SENT, FILTERED, HELD, TARGET, ROWS = range(7)


def pack(wiring: Structure, loops: Sequence[Terms], steady: Mapping[str, float]) -> Kernel:
    """The steady part of the feed-forward is taken from the integral's start, and so costs nothing at each sample."""
    read, constants = [*wiring.outputs, *wiring.sensors], [float(len(loops)), len(wiring.feedforward)]
    for loop, master in zip(loops, wiring.masters, strict=True):
        moves = wiring.inputs.index(loop.input) if loop.input in wiring.inputs else -1
        start = steady[loop.input] - sum(gain * steady[name] for name, gain in loop.feedforward.items())
        constants += [read.index(loop.output), moves, master, loop.gain, loop.integral, loop.tracking]
        constants += [loop.derivative, loop.smoothing, loop.low, loop.high, loop.handed_back, start]
        constants += [loop.feedforward.get(name, 0.0) for name in wiring.feedforward]
    if wiring.select or any(loop.period > 1 or loop.setpoint is not None for loop in loops):
        constants.append(wiring.cycle)
        for loop in loops:
            setpoint = math.nan if loop.setpoint is None else loop.setpoint
            side = SIDES[wiring.select[loop.input]] if loop.input in wiring.select else 0.0
            constants += [loop.period, setpoint, wiring.movers[loop.input][0], side]
    return Kernel(_move, np.array(constants), FIRST + ROWS * len(loops))


@inlined
def _second(constants: Array, i: int, field: int, usual: float) -> float:
    """An entry of a loop's second record, or the `usual` one if there are none."""
    cycle = HEADER + int(constants[0]) * (LOADS + int(constants[1]))
    return constants[cycle + 1 + SECOND * i + field] if len(constants) > cycle else usual


@inlined
def _tick(constants: Array, memory: Array) -> int:
    """The position of this sample in the cycle. The clock holds the number of its samples that have been taken."""
    cycle = HEADER + int(constants[0]) * (LOADS + int(constants[1]))
    position = int(memory[CLOCK, 0]) % int(constants[cycle]) if len(constants) > cycle else 0
    if memory[CLOCK, 0] != position + 1:
        fill(memory, CLOCK, position + 1.0)
    return position


@inlined
def _is_due(constants: Array, i: int, position: int) -> bool:
    return position == 0 or position % int(_second(constants, i, PERIOD, 1.0)) == 0


@inlined
def _start(constants: Array, memory: Array, measured: Array) -> None:
    for i in range(int(constants[0])):
        at = HEADER + i * (LOADS + int(constants[1]))
        own = FIRST + ROWS * i
        fill(memory, own + INTEGRAL, constants[at + START])
        assign(memory, own + FILTERED, measured, int(constants[at + READS]), 0.0)
        if not math.isnan(_second(constants, i, SETPOINT, math.nan)):
            fill(memory, own + TARGET, _second(constants, i, SETPOINT, math.nan))


@inlined
def _unwind(constants: Array, memory: Array, inputs: Array, position: int) -> None:
    """Inner loops come first, since they hand their excess outwards, as an addition to what was ASKED there."""
    for i in range(int(constants[0]) - 1, -1, -1):
        at = HEADER + i * (LOADS + int(constants[1]))
        own = FIRST + ROWS * i
        moves = int(constants[at + MOVES])
        leader = FIRST + ROWS * int(_second(constants, i, LEADER, float(i)))
        applied, row = (inputs, moves) if moves >= 0 else (memory, leader + SENT)
        if _is_due(constants, i, position):
            correct(memory, own + INTEGRAL, own + INTEGRAL, -constants[at + KT], memory, own + ASKED, applied, row)
        master = int(constants[at + MASTER])
        while master >= 0 and _second(constants, master, LEADER, float(master)) == constants[at + MASTER]:
            outer = FIRST + ROWS * master + ASKED
            correct(memory, outer, outer, constants[at + HANDED_BACK], memory, own + ASKED, applied, row)
            master += 1


@inlined
def _compute(constants: Array, memory: Array, measured: Array, setpoints: Array, i: int) -> None:
    loads = int(constants[1])
    at = HEADER + i * (LOADS + loads)
    own = FIRST + ROWS * i
    reads = int(constants[at + READS])
    asked = own + ASKED
    filtered = own + FILTERED
    follows = math.isnan(_second(constants, i, SETPOINT, math.nan))
    targets, target = (setpoints, reads) if follows else (memory, own + TARGET)
    correct(memory, own + INTEGRAL, own + INTEGRAL, constants[at + KI], targets, target, measured, reads)
    correct(memory, asked, own + INTEGRAL, constants[at + GAIN], targets, target, measured, reads)
    if constants[at + KD]:
        correct(memory, asked, asked, -constants[at + KD], measured, reads, memory, filtered)
        correct(memory, filtered, filtered, constants[at + SMOOTHING], measured, reads, memory, filtered)
    for j in range(loads):
        if constants[at + LOADS + j]:
            add(memory, asked, measured, len(measured) - loads + j, constants[at + LOADS + j])


@inlined
def _send(constants: Array, memory: Array, wanted: Array, i: int) -> None:
    """Pass on a loop's request within its bounds, unless a selector prefers that of an earlier loop."""
    at = HEADER + i * (LOADS + int(constants[1]))
    own = FIRST + ROWS * i
    moves = int(constants[at + MOVES])
    leader = int(_second(constants, i, LEADER, float(i)))
    picked, place = (wanted, moves) if moves >= 0 else (memory, FIRST + ROWS * leader + SENT)
    sent, row = (picked, place) if leader == i else (memory, own + SENT)
    assign(sent, row, memory, own + ASKED, 0.0)
    if constants[at + LOW] > -math.inf or constants[at + HIGH] < math.inf:
        approach(sent, row, sent, math.inf, constants[at + LOW], constants[at + HIGH])
    if leader != i:
        side = _second(constants, i, SIDE, 0.0)
        for run in range(picked.shape[1]):
            earlier = picked[place, run]
            picked[place, run] = earlier if side * earlier >= side * sent[row, run] else sent[row, run]


@kernel(MOVE)
def _move(
    constants: Array, memory: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    first = memory[CLOCK, 0] == 0
    position = _tick(constants, memory)
    if first:
        _start(constants, memory, measured)
    else:
        _unwind(constants, memory, inputs, position)
    for i in range(int(constants[0])):
        at = HEADER + i * (LOADS + int(constants[1]))
        own = FIRST + ROWS * i
        master = int(constants[at + MASTER])
        if master >= 0:
            assign(setpoints, int(constants[at + READS]), memory, FIRST + ROWS * master + SENT, 0.0)
        if _is_due(constants, i, position):
            _compute(constants, memory, measured, setpoints, i)
            if _second(constants, i, PERIOD, 1.0) > 1:
                assign(memory, own + HELD, memory, own + ASKED, 0.0)
        else:
            assign(memory, own + ASKED, memory, own + HELD, 0.0)
        _send(constants, memory, wanted, i)

"""One sample of the loops in `standalone`, for a block of runs.

The constants are the number of loops and of feed-forward signals, and then a record for each loop. Each loop has
four rows of memory, after one that is zero only before the first sample.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from controllers.pi.standalone import Terms
from controllers.pi.structure import Structure
from sdc.arrays import Array
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.loop import MOVE
from sdc.simulation.kernels.vectors import add, approach, assign, correct, fill
from sdc.simulation.protocol import Kernel

HEADER = 2
#: A record. READS is a row of `measured`, and MOVES one of `inputs` or -1. The feed-forward gains follow from LOADS.
READS, MOVES, MASTER, GAIN, KI, KT, KD, SMOOTHING, LOW, HIGH, HANDED_BACK, START, LOADS = range(13)
STARTED, FIRST = range(2)
INTEGRAL, ASKED, SENT, FILTERED, ROWS = range(5)


def pack(wiring: Structure, loops: Sequence[Terms], steady: Mapping[str, float]) -> Kernel:
    """The steady part of the feed-forward is taken from the integral's start, and so costs nothing at each sample."""
    read, constants = [*wiring.outputs, *wiring.sensors], [float(len(loops)), len(wiring.feedforward)]
    for loop, master in zip(loops, wiring.masters, strict=True):
        moves = wiring.inputs.index(loop.input) if loop.input in wiring.inputs else -1
        start = steady[loop.input] - sum(gain * steady[name] for name, gain in loop.feedforward.items())
        constants += [read.index(loop.output), moves, master, loop.gain, loop.integral, loop.tracking]
        constants += [loop.derivative, loop.smoothing, loop.low, loop.high, loop.handed_back, start]
        constants += [loop.feedforward.get(name, 0.0) for name in wiring.feedforward]
    return Kernel(_move, np.array(constants), FIRST + ROWS * len(loops))


@kernel(MOVE)
def _move(
    constants: Array, memory: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    count, loads, first = int(constants[0]), int(constants[1]), memory[STARTED, 0] == 0
    if first:
        fill(memory, STARTED, 1.0)
    for i in range(count - 1, -1, -1):  # anti-windup: inner loops first, since they hand their excess outwards
        at, own = HEADER + i * (LOADS + loads), FIRST + ROWS * i
        moves, master = int(constants[at + MOVES]), int(constants[at + MASTER])
        applied, row = (inputs, moves) if moves >= 0 else (memory, own + SENT)
        if first:
            fill(memory, own + INTEGRAL, constants[at + START])
            assign(memory, own + FILTERED, measured, int(constants[at + READS]), 0.0)
            continue
        correct(memory, own + INTEGRAL, own + INTEGRAL, -constants[at + KT], memory, own + ASKED, applied, row)
        if master >= 0:
            outer = FIRST + ROWS * master + ASKED
            correct(memory, outer, outer, constants[at + HANDED_BACK], memory, own + ASKED, applied, row)

    for i in range(count):
        at, own = HEADER + i * (LOADS + loads), FIRST + ROWS * i
        reads, moves, master = int(constants[at + READS]), int(constants[at + MOVES]), int(constants[at + MASTER])
        integral, asked, filtered = own + INTEGRAL, own + ASKED, own + FILTERED
        if master >= 0:
            assign(setpoints, reads, memory, FIRST + ROWS * master + SENT, 0.0)
        correct(memory, integral, integral, constants[at + KI], setpoints, reads, measured, reads)
        correct(memory, asked, integral, constants[at + GAIN], setpoints, reads, measured, reads)
        if constants[at + KD]:
            correct(memory, asked, asked, -constants[at + KD], measured, reads, memory, filtered)
            correct(memory, filtered, filtered, constants[at + SMOOTHING], measured, reads, memory, filtered)
        for j in range(loads):
            if constants[at + LOADS + j]:
                add(memory, asked, measured, len(measured) - loads + j, constants[at + LOADS + j])
        sent, row = (wanted, moves) if moves >= 0 else (memory, own + SENT)
        assign(sent, row, memory, asked, 0.0)
        if constants[at + LOW] > -math.inf or constants[at + HIGH] < math.inf:
            approach(sent, row, sent, math.inf, constants[at + LOW], constants[at + HIGH])

"""Substeps that check themselves, and are taken again in shorter pieces by the runs that fail the check.

The step's kernel sums the squares of its embedded error estimate, each state relative to the largest size that it is
known to have had, and moves only the runs in which that sum is at most 1. Any other run halves its step until it
passes, and doubles it again where it can. Meanwhile its neighbours wait with a step of zero. So what happens to a run
does not depend on them, and a run that passes every check has had plain fixed steps.
"""

import math

from numba import types

from sdc.arrays import Array
from sdc.simulation.engines.compiled import tallies
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.processor import WIDTH
from sdc.simulation.kernels.signatures import COUNT, INDICES, ROWS
from sdc.simulation.kernels.vectors import assign, call, call_from, fill
from sdc.simulation.workspace import DIVERGENCE

#: A plant's program: its kernels' addresses, counts, rows of the workspace, and then the tally's program.
OBSERVE, TRACK, SETTLE, STEP, LAST, JUMP, SUBSTEPS, RAMP, REPEATS, STRICTNESS, STATES = range(11)
LENGTH, UNSETTLED, HEALTH, CALM, ESTIMATE, LEFT, PACE, WHOLE, WEIGHTS, TALLY = range(11, 21)

NEWTON_ITERATIONS = 60
#: A run is given up at a piece this short, as a share of the substep, or after this many tries in one substep.
SHORTEST, MOST_TRIES = 2.0**-40, 1000
#: Doubling a step multiplies the squared estimate by 16 for ROS2 and by 64 for Rodas3.
ROOM_TO_DOUBLE, FAR_TOO_LONG = 1 / 32, 256.0


@kernel(types.void(INDICES, ROWS, COUNT, COUNT))
def settle(program: Array, work: Array, first: int, runs: int) -> None:
    """Solve for the algebraic variables of `runs` runs from `first` on."""
    moving = work[program[UNSETTLED]]
    for _ in range(NEWTON_ITERATIONS):
        call_from(program[SETTLE], work, first, runs)
        total = 0.0
        for run in range(first, first + runs):
            total += moving[run]
        if total == 0:
            return
    for run in range(first, first + runs):
        if moving[run]:
            work[program[HEALTH], run] = math.nan


@kernel(types.void(INDICES, ROWS, COUNT))
def _refuse(program: Array, work: Array, run: int) -> None:
    """Shorten a run's next piece, and note the states that have grown."""
    work[program[LENGTH], run] = 0.0  # for the statistics
    work[program[PACE], run] /= 2 if work[program[ESTIMATE], run] <= FAR_TOO_LONG else 4
    for row in range(program[STATES]):
        if abs(work[row, run]) * work[program[WEIGHTS] + row, run] > program[STRICTNESS]:
            work[program[WEIGHTS] + row, run] = program[STRICTNESS] / abs(work[row, run])


@kernel(types.void(INDICES, ROWS, COUNT, COUNT))
def _in_pieces(program: Array, work: Array, first: int, runs: int) -> None:
    """Take what is left of a substep, for the runs of one vector."""
    length, estimate, tally = work[program[LENGTH]], work[program[ESTIMATE]], program[TALLY:]
    left, pace, whole = work[program[LEFT]], work[program[PACE]], work[program[WHOLE]]
    for tries in range(MOST_TRIES + 1):
        busy = False
        for run in range(first, first + runs):
            if left[run] and (pace[run] < SHORTEST or tries == MOST_TRIES):
                left[run], work[program[HEALTH], run] = 0.0, math.nan
                for row in range(program[STATES]):
                    work[row, run] = math.nan
            length[run] = whole[run] * pace[run] if left[run] else 0.0
            busy |= left[run] > 0
        if not busy:
            return
        call_from(program[STEP], work, first, runs)
        if program[SETTLE]:
            settle(program, work, first, runs)
        for run in range(first, first + runs):
            if left[run] and estimate[run] <= 1:
                left[run] -= pace[run]
                if estimate[run] <= ROOM_TO_DOUBLE and left[run] % (2 * pace[run]) == 0:
                    pace[run] *= 2
            elif left[run]:
                _refuse(program, work, run)
        if tally[tallies.ADD] and tally[tallies.JUDGED] >= 0:
            call_from(tally[tallies.ADD], work, first, runs)


@kernel(types.void(INDICES, ROWS, COUNT))
def substep(program: Array, work: Array, runs: int) -> None:
    """One checked substep, with its part of the statistics."""
    length, estimate, left = work[program[LENGTH]], work[program[ESTIMATE]], work[program[LEFT]]
    whole = work[program[WHOLE]]  # with dead times each run has its own
    refused = False
    assign(work, program[WHOLE], work, program[LENGTH], 0.0)
    fill(work, program[PACE], 1.0)
    call(program[STEP], work, runs)
    if program[SETTLE]:
        settle(program, work, 0, runs)
    for run in range(runs):
        left[run] = 0.0
        if not estimate[run] <= 1 and work[program[HEALTH], run] < DIVERGENCE:
            left[run] = 1.0
            refused = True
            _refuse(program, work, run)
    tallies.integrated(program[TALLY:], work, runs)
    if refused:
        for first in range(0, runs, WIDTH):
            _in_pieces(program, work, first, min(WIDTH, runs - first))
        for run in range(runs):
            length[run] = whole[run]

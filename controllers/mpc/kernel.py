"""One MPC sample for a block of runs: the unconstrained move for all at once, and a QP for those it does not suit."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.mpc.condensed import Condensed, ControlProblem
from controllers.mpc.qp import pack as pack_qp
from controllers.mpc.qp import solve
from sdc.arrays import Array
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.signatures import MOVE
from sdc.simulation.kernels.vectors import add, assign, combine, exceed, fill, sums, within
from sdc.simulation.protocol import Kernel
from sdc.simulation.workspace import LANES

HEADER = 9


class Estimator(NamedTuple):
    """At sample k of the cycle, state += correction[k] @ (readings − seen[k] @ state).

    Then the entries that are `queued` become advance[k] @ state.
    """

    seen: Array
    correction: Array
    queued: slice
    advance: Array


def pack(problem: ControlProblem, qp: Condensed, estimator: Estimator, steady: Array, first_input: int) -> Kernel:
    """Lay the law out as `move` reads it. `steady` has the measured values, the set points and the inputs.

    The rows of memory hold the predicted state, the innovations, the corrected state, and the constraints scaled as
    the QP has them. An entry of the state that the prediction leaves alone is corrected where it stands. Each sample of
    the sensors' cycle has its own sums for the correction, and a last row of memory counts through them.
    """
    seen, correction, queued, advance = estimator
    (size, moved), sensors, count = problem.response.shape, seen.shape[1], len(qp.normals)
    first = 2 * size + sensors  # of the constraints
    rows = np.eye(first + count)
    state, innovations = rows[:size], rows[size : size + sensors]
    moving = (problem.transition != state[:, :size]).any(axis=1)
    moving[first_input : first_input + moved] = False  # the loop says what was applied
    moving[queued] = True
    places = np.arange(size) + (size + sensors) * moving
    changed, corrected = moving | correction.any(axis=(0, 2)), rows[places]

    lengths = np.linalg.norm(qp.normals, axis=1)
    planned = qp.plain.shape[1] - size
    moves = lengths[:planned, None] * rows[first : first + planned]
    shorter = np.count_nonzero(qp.plain, axis=1) < np.count_nonzero(qp.free, axis=1)
    shorter[:planned] = False
    constraints = np.where(shorter[:, None], qp.plain @ np.concatenate([moves, corrected]), qp.free @ corrected)
    estimate = state + correction @ innovations
    estimate[:, queued] = advance @ estimate
    correcting = np.concatenate([innovations - seen @ state, estimate[:, changed]], axis=1)
    weights = [
        correcting.reshape(-1, len(rows)),
        constraints / lengths[:, None],
        (problem.transition @ corrected + problem.response @ moves[:moved])[moving],
    ]
    targets = [np.arange(size, size + sensors), places[changed]] * len(seen)
    targets += [np.arange(first, len(rows)), moving.nonzero()[0]]
    ends = 2 * (correcting.shape[1] + (correcting != 0).sum(axis=(1, 2))).cumsum()
    program = sums(np.concatenate(weights), np.concatenate(targets))

    limits = np.array([qp.lower, qp.upper, qp.tolerance]) / lengths
    packed, scratch = pack_qp(qp.normals / lengths[:, None], *limits)
    counter = len(rows) + 1 + math.ceil(scratch / LANES)
    parts: list[ArrayLike] = [
        [size, sensors, count, first_input, correcting.shape[1], len(weights[2]), len(program), len(seen), counter],
        steady,
        lengths[:moved],
        limits[:2] + np.array([-limits[2], limits[2]]),
        [0, *ends.tolist()],
        program,
        packed,
    ]
    return Kernel(move, np.concatenate([np.ravel(part) for part in parts]), counter + 1)


@kernel(MOVE)
def move(
    numbers: Array, memory: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    size, sensors, count, first_input = int(numbers[0]), int(numbers[1]), int(numbers[2]), int(numbers[3])
    corrections, predictions = int(numbers[4]), int(numbers[5])
    moved, outputs, forward = len(inputs), len(setpoints), len(measured) - sensors
    steady_setpoints = HEADER + len(measured)
    steady_inputs = steady_setpoints + outputs
    lengths = steady_inputs + moved
    floors = lengths + moved
    starts, period, counter = floors + 2 * count, int(numbers[7]), int(numbers[8])
    program, sample = starts + period + 1, int(memory[counter, 0])
    memory[counter, 0] = sample + 1 if sample + 1 < period else 0
    problem, rows = numbers[program + int(numbers[6]) :], memory[2 * size + sensors :]

    for i in range(moved):
        assign(memory, first_input + i, inputs, i, -numbers[steady_inputs + i])
    for i in range(forward):
        assign(memory, size - outputs - forward + i, measured, sensors + i, -numbers[HEADER + sensors + i])
    for i in range(outputs):
        assign(memory, size - outputs + i, setpoints, i, -numbers[steady_setpoints + i])
    for i in range(sensors):
        assign(memory, size + i, measured, i, -numbers[HEADER + i])
    at = program + int(numbers[starts + sample])  # the next sum
    for _ in range(corrections):
        at = combine(memory, numbers, at)
    at = program + int(numbers[starts + period])

    constrained = False
    for i in range(count):
        at = combine(memory, numbers, at)
        low, high = numbers[floors + i], numbers[floors + count + i]
        if not within(rows, i, low, high):
            if not constrained:
                fill(rows, count, 0.0)
            exceed(rows, count, rows, i, low, high)
            constrained = True
    values = rows[count + 1 :].reshape(-1)
    for run in range(runs if constrained else 0):
        if rows[count, run] > 0:
            for i in range(int(problem[0])):
                values[i] = rows[i, run] if i < count else 0.0
            solved = solve(problem, values)
            for i in range(moved):
                rows[i, run] = values[i] if solved else math.nan

    for i in range(moved):
        assign(wanted, i, inputs, i, 0.0)
        add(wanted, i, rows, i, numbers[lengths + i])
    for _ in range(predictions):
        at = combine(memory, numbers, at)

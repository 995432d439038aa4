"""One MPC sample for a block of runs: the unconstrained move for all at once, and a QP for those it does not suit."""

import math

import numpy as np
from numpy.typing import ArrayLike

from controllers.mpc.condensed import Condensed, Problem
from controllers.mpc.qp import pack as pack_qp
from controllers.mpc.qp import solve
from sdc.arrays import Array
from sdc.simulation.compiled.cache import kernel
from sdc.simulation.compiled.vectors import add, assign, combine, exceed
from sdc.simulation.loop import MOVE
from sdc.simulation.protocol import Kernel
from sdc.simulation.workspace import LANES

HEADER = 4


def pack(problem: Problem, qp: Condensed, correction: Array, seen: Array, steady: Array, first_input: int) -> Kernel:
    """Lay the law out as `move` reads it. `steady` has the measured values, the set points and the inputs."""
    size, count = len(problem.transition), len(qp.normals)
    lengths = np.linalg.norm(qp.normals, axis=1)
    limits = np.array([qp.lower, qp.upper, qp.tolerance]) / lengths
    packed, scratch = pack_qp(qp.normals / lengths[:, None], *limits)
    parts: list[ArrayLike] = [
        [size, len(seen), count, first_input],
        steady,
        lengths[: problem.response.shape[1]],
        np.concatenate([-seen, np.eye(len(seen))], axis=1),
        np.concatenate([np.eye(size), correction], axis=1),
        np.concatenate([problem.transition, problem.response], axis=1),
        qp.free / lengths[:, None],
        limits[:2] + np.array([-limits[2], limits[2]]),
        packed,
    ]
    memory = 2 * size + len(seen) + problem.response.shape[1] + count + 1 + math.ceil(scratch / LANES)
    return Kernel(move, np.concatenate([np.ravel(part) for part in parts]), memory)


@kernel(MOVE)
def move(
    numbers: Array, memory: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    size, sensors, count, first_input = int(numbers[0]), int(numbers[1]), int(numbers[2]), int(numbers[3])
    moved, outputs, forward = len(inputs), len(setpoints), len(measured) - sensors
    steady_setpoints = HEADER + len(measured)
    steady_inputs = steady_setpoints + outputs
    lengths = steady_inputs + moved
    innovation = lengths + moved
    correction = innovation + sensors * (size + sensors)
    prediction = correction + size * (size + sensors)
    free = prediction + size * (size + moved)
    floors = free + count * size

    # Rows of memory: the predicted state and the innovations; the corrected state and the move; the constraints.
    corrected = memory[size + sensors :]
    rows = corrected[size + moved :]
    for i in range(moved):
        assign(memory, first_input + i, inputs, i, -numbers[steady_inputs + i])
    for i in range(forward):
        assign(memory, size - outputs - forward + i, measured, sensors + i, -numbers[HEADER + sensors + i])
    for i in range(outputs):
        assign(memory, size - outputs + i, setpoints, i, -numbers[steady_setpoints + i])
    for i in range(sensors):
        assign(memory, size + i, measured, i, -numbers[HEADER + i])
        combine(memory, size + i, numbers, innovation + i * (size + sensors), size + i + 1, memory)
    for i in range(size):
        combine(corrected, i, numbers, correction + i * (size + sensors), size + sensors, memory)

    combine(rows, count, numbers, 0, 0, rows)
    for i in range(count):
        combine(rows, i, numbers, free + i * size, size, corrected)
        exceed(rows, count, rows, i, numbers[floors + i], numbers[floors + count + i])
    problem, values = numbers[floors + 2 * count :], rows[count + 1 :].reshape(-1)
    for run in range(runs):
        if rows[count, run] > 0:
            for i in range(int(problem[0])):
                values[i] = rows[i, run] if i < count else 0.0
            solved = solve(problem, values)
            for i in range(moved):
                rows[i, run] = values[i] if solved else math.nan

    for i in range(moved):
        combine(corrected, size + i, numbers, lengths + i, 1, rows[i:])
        assign(wanted, i, inputs, i, 0.0)
        add(wanted, i, corrected, size + i, 1.0)
    for i in range(size - outputs - forward):
        combine(memory, i, numbers, prediction + i * (size + moved), size + moved, corrected)

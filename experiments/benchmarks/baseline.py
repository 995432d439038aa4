"""What an expert would script: NumPy over the runs, DAQP for each move, and a mapped CasADi RK4 step."""

import time

import daqp
import numpy as np

from controllers.mpc.law import PredictiveLaw
from sdc.arrays import Array
from sdc.model import dynamics
from sdc.model.symbolic.buffered import Buffered
from sdc.simulation import protocol
from sdc.simulation.closed_loop import Block, ClosedLoop, TunedLoop


def numpy_daqp(loop: ClosedLoop, candidate: TunedLoop, block: Block) -> tuple[Array, float]:
    """Each variable's maximum in each run, and the seconds taken, for an MPC on a plant without delays or noise."""
    law, model, runs = candidate.law, loop.model, block.runs
    assert isinstance(law, PredictiveLaw)
    problem, qp, steady = law.problem, law.qp, candidate.point.steady
    inputs, measured = (candidate.point.rows(n) for n in (loop.controller.inputs, protocol.measured(loop.controller)))
    sensors, outputs = len(law.seen[0]), len(problem.errors)
    step = Buffered(dynamics.explicit(model, 1).map(runs))
    observe = Buffered(model.function.map(runs))
    lengths = np.full(runs, loop.scenario.step)
    hessian, gradient = np.eye(qp.normals.shape[1]), np.zeros(qp.normals.shape[1])
    normals, sense = np.ascontiguousarray(qp.normals), np.zeros(len(qp.normals), np.intc)
    values, state = np.tile(steady[:, None], runs), np.zeros((len(problem.transition), runs))
    highest = values.copy()
    highest[block.trajectories[:, 0]] = -np.inf

    started = time.perf_counter()
    for k in range(loop.scenario.steps):
        for row, hold, first in block.trajectories:
            if k % hold == 0:
                values[row] = block.values[first + k // hold, :runs]
        if k % loop.sample.per_sample == 0:
            readings = values[measured] - steady[measured, None]
            state[len(state) - outputs - len(readings[sensors:]) : -outputs] = readings[sensors:]
            state += law.correction[0] @ (readings[:sensors] - law.seen[0] @ state)
            free = (qp.free @ state).T
            upper, lower = np.ascontiguousarray(qp.upper - free), np.ascontiguousarray(qp.lower - free)
            shifts = [daqp.solve(hessian, gradient, normals, upper[run], lower[run], sense)[0] for run in range(runs)]
            moves = free[:, : len(inputs)].T + normals[: len(inputs)] @ np.transpose(shifts)
            values[inputs] += moves
            state = problem.transition @ state + problem.response @ moves
        jumped = observe(values[: model.size].ravel("F"))[2]
        np.maximum(highest[model.size :], jumped, out=highest[model.size :])
        values[:] = step(values[: model.size].ravel("F"), lengths)[0]
        np.maximum(highest, values, out=highest)
    return highest, time.perf_counter() - started

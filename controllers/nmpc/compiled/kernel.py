"""One sample of the nonlinear MPC for a block of runs, a vector at a time: estimate, shift the plan, and iterate.

A run stops iterating when its undamped step is within the tolerance in every planned input. It is then frozen while
its neighbours go on, so no run depends on another. One whose plan is no longer finite makes the move of its last
finite iterate, or else holds its inputs, and starts its next plan from the estimate. Both endings are counted.

The same machine code serves every plant, and calls that of the equations by their addresses.
"""

import math
from typing import NamedTuple

from controllers.mpc import qp
from controllers.nmpc.compiled import ekf
from controllers.nmpc.compiled.constrained import Constraints, find_step, lay_out
from controllers.nmpc.compiled.damping import Damping, share_of_step
from controllers.nmpc.compiled.ekf import Filter
from controllers.nmpc.compiled.lanes import (
    Mask,
    Vector,
    anywhere,
    everywhere,
    is_finite,
    leading,
    load,
    part,
    store,
    where,
)
from controllers.nmpc.compiled.packing import Reals, Vectors, after, by_lane, copy, spread, unpacker
from controllers.nmpc.compiled.shooting import Plan, Problem, condense, follow_step, shoot, weigh
from controllers.nmpc.compiled.stepper import set_constants
from sdc.arrays import Array
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.processor import WIDTH
from sdc.simulation.kernels.signatures import MOVE
from sdc.simulation.workspace import LANES

#: The rows of `counts`, as in `protocol.SOLVES`.
SOLVES, ITERATIONS, UNCONVERGED, FAILED = range(4)


class Controller(NamedTuple):
    """The first `kept` vectors of the scratch space last from one sample to the next, as the first rows of memory.

    The scratch space begins at the row after those. The QP's problem and its work lie at `qp_problem` and `qp_work`
    within it. `clock` is zero before the first sample, and then one more than the last sample's place in the `cycle`.
    A controller that is `resting` counts nothing, and starts its covariance afresh in each cycle.
    """

    ekf: Filter
    problem: Problem
    constraints: Constraints
    damping: Damping
    plan: Plan
    trial: Plan
    kept: int
    qp_problem: int
    qp_work: int
    cycle: int
    resting: int
    most_iterations: int
    tolerances: Reals
    value_offsets: Reals
    terminal_known: Reals
    terminal_offset: Reals
    everything: Vectors
    clock: Vectors
    counts: Vectors
    setpoints: Vectors
    decayed: Vectors


_unpack = unpacker(Controller)


@part
def _begin(controller: Controller) -> None:
    """At the steady state."""
    estimator = controller.ekf
    problem = controller.problem
    ekf.restart(estimator, leading(WIDTH))
    for row in range(estimator.history + problem.planned):
        spread(after(controller.plan.inputs, row), problem.steady_inputs, problem.inputs)
    for node in range(problem.horizon + 1):
        spread(after(controller.plan.nodes, node), estimator.first_estimate, problem.stepper.states)


@part
def _shift(problem: Problem, plan: Plan) -> None:
    """By one sample. The last node and the last inputs are repeated."""
    copy(plan.nodes, after(plan.nodes, 1), problem.horizon * problem.stepper.states)
    copy(plan.inputs, after(plan.inputs, 1), problem.first_planned + problem.unknowns - problem.inputs)


@part
def _estimate(controller: Controller, measured: Array, inputs: Array, first: int) -> Mask:
    """Bring the filter and the plan up to this sample. Returns the runs whose estimate was lost."""
    estimator = controller.ekf
    clock = int(by_lane(controller.clock)[0, 0])
    phase = clock % controller.cycle
    controller.clock[0] = phase + 1.0
    if clock == 0:
        _begin(controller)
    _shift(controller.problem, controller.plan)
    for i in range(estimator.inputs):
        estimator.past[estimator.history - 1, i] = load(inputs, i, first)
    lost = ekf.predict(estimator, clock - 1) if clock else leading(0)
    if controller.resting and phase == 0:
        spread(estimator.covariance, estimator.first_covariance, estimator.size * estimator.size)
    for i in range(estimator.sensors):
        estimator.measured[i] = load(measured, i, first)
    for i in range(estimator.forward_count):
        estimator.forward[i] = load(measured, estimator.sensors + i, first)
    return lost | ekf.correct(estimator, phase)


@part
def _pose(controller: Controller) -> None:
    """Give the problem the estimate and the set points. Disturbances decay as long as the inputs move."""
    estimator = controller.ekf
    problem = controller.problem
    first = estimator.stepper.states
    count = estimator.active - first
    disturbances = after(estimator.estimate, first)
    copy(controller.plan.nodes, estimator.estimate, problem.stepper.states)
    copy(controller.decayed, disturbances, count)
    for node in range(problem.planned + 1):
        ekf.find_causes(estimator, controller.decayed, after(problem.causes, node))
        for i in range(count):
            controller.decayed[i] *= estimator.factors[first + i]
    for value in range(problem.reads):
        total = -controller.setpoints[value] if value < problem.tracked else everywhere(0.0)
        for i in range(count):
            total += controller.value_offsets[value, i] * disturbances[i]
        problem.offsets[value] = total
    for term in range(problem.terminal_terms):
        total = everywhere(controller.terminal_offset[term])
        for i in range(count):
            total += controller.terminal_known[term, i] * disturbances[i]
        for i in range(estimator.forward_count):
            total += controller.terminal_known[term, count + i] * estimator.forward[i]
        problem.terminal_known[term] = total


@part
def _iterate(controller: Controller, going: Mask, packed: Array, work: Array) -> tuple[Mask, Mask]:
    """Improve the plans of the runs that are `going`. Returns those that do not converge, and those that fail."""
    problem = controller.problem
    plan = controller.plan
    trial = controller.trial
    step = after(controller.constraints.step, problem.first_planned)
    failed = leading(0)
    for iteration in range(controller.most_iterations):
        if not anywhere(going):
            break
        _count(controller, ITERATIONS, going)
        shoot(problem, plan, True)
        weigh(problem, plan)
        condense(problem, plan)
        lost = find_step(problem, plan, controller.constraints, going, packed, work)
        follow_step(problem, plan, controller.constraints.step, trial)
        lost = going & (lost | ~_is_finite_plan(problem, trial))
        if iteration == 0:
            _hold(problem, plan, lost)
        failed |= lost
        going &= ~lost

        large = leading(0)
        for i in range(problem.unknowns):
            large |= abs(step[i]) > controller.tolerances[i]
        share = everywhere(1.0)
        if anywhere(going & large):
            share = where(large, share_of_step(problem, plan, trial, controller.damping), 1.0)
        _blend(plan.nodes, trial.nodes, (problem.horizon + 1) * problem.stepper.states, going, share)
        _blend(plan.inputs, trial.inputs, problem.first_planned + problem.unknowns, going, share)
        going &= large
    return going, failed


@part
def _is_finite_plan(problem: Problem, plan: Plan) -> Mask:
    """What is not finite at one node is not so at the last."""
    total = everywhere(0.0)
    for i in range(problem.stepper.states):
        total += plan.nodes[problem.horizon, i]
    for i in range(problem.first_planned + problem.unknowns):
        total += plan.inputs[i]
    for i in range(problem.horizon * problem.reads):
        total += plan.values[i]
    return is_finite(total)


@part
def _blend(old: Vectors, new: Vectors, count: int, runs: Mask, share: Vector) -> None:
    for i in range(count):
        old[i] = where(runs, old[i] + share * (new[i] - old[i]), old[i])


@part
def _hold(problem: Problem, plan: Plan, runs: Mask) -> None:
    """Plan no move in these runs."""
    for i in range(problem.first_planned, problem.first_planned + problem.unknowns):
        plan.inputs[i] = where(runs, plan.inputs[i - problem.inputs], plan.inputs[i])


@part
def _restart(problem: Problem, plan: Plan, runs: Mask) -> None:
    """Let the plans of these runs stay at the estimate, and at their first inputs."""
    states = problem.stepper.states
    for i in range(states, (problem.horizon + 1) * states):
        plan.nodes[i] = where(runs, plan.nodes[i - states], plan.nodes[i])
    for i in range(problem.first_planned + problem.inputs, problem.first_planned + problem.unknowns):
        plan.inputs[i] = where(runs, plan.inputs[i - problem.inputs], plan.inputs[i])


@part
def _count(controller: Controller, what: int, runs: Mask) -> None:
    if not controller.resting:
        controller.counts[what] += where(runs, 1.0, 0.0)


@part
def _solve(controller: Controller, runs: Mask, lost: Mask, packed: Array, work: Array) -> Mask:
    """Plan the moves of these `runs`. Returns those whose readings are finite: the others have diverged."""
    estimator = controller.ekf
    alive = ekf.all_finite(estimator.measured, estimator.sensors)
    alive &= ekf.all_finite(estimator.forward, estimator.forward_count)
    _pose(controller)
    unconverged, failed = _iterate(controller, runs & alive, packed, work)
    if anywhere(failed):
        _restart(controller.problem, controller.plan, failed)
    _count(controller, SOLVES, runs & alive)
    _count(controller, UNCONVERGED, unconverged & ~lost)
    _count(controller, FAILED, failed | (lost & alive))
    return alive


@kernel(MOVE, calls=[qp.solve])
def move(
    numbers: Array, memory: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    scratch = memory.reshape(-1)[_unpack(numbers, memory).kept * LANES :]
    controller = _unpack(numbers, scratch)
    problem = controller.problem
    packed = scratch[controller.qp_problem : controller.qp_work]
    work = scratch[controller.qp_work :]
    lay_out(problem, controller.constraints, packed)
    set_constants(problem.stepper)
    set_constants(controller.ekf.stepper)
    for first in range(0, runs, WIDTH):
        for row in range(controller.kept):
            controller.everything[row] = load(memory, row, first)
        for i in range(problem.tracked):
            controller.setpoints[i] = load(setpoints, i, first)
        lost = _estimate(controller, measured, inputs, first)
        alive = _solve(controller, leading(runs - first), lost, packed, work)
        for i in range(problem.inputs):
            planned = controller.plan.inputs[problem.first_planned + i]
            store(wanted, i, first, where(alive, planned, math.nan))
        for row in range(controller.kept):
            store(memory, row, first, controller.everything[row])

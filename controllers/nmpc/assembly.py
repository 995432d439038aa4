"""Laying a `Formulation` out for the kernel: its constants, its memory and scratch space, and the work of a move."""

import math

import numpy as np

from controllers.mpc import qp
from controllers.nmpc.compiled import kernel
from controllers.nmpc.compiled.constrained import INPUT, MOVE, SOFT, Constraints
from controllers.nmpc.compiled.damping import Damping
from controllers.nmpc.compiled.ekf import Filter
from controllers.nmpc.compiled.packing import Scratch, Vectors, pack
from controllers.nmpc.compiled.shooting import Plan, Problem
from controllers.nmpc.compiled.stepper import Stepper
from controllers.nmpc.dynamics import compiled
from controllers.nmpc.formulation import Discretised, Formulation
from controllers.nmpc.integration import WORK
from controllers.nmpc.methods import STAGES
from controllers.nmpc.operating import Operating
from sdc.arrays import Array
from sdc.simulation.kernels.processor import WIDTH
from sdc.simulation.protocol import SOLVES, Iterating, Kernel
from sdc.simulation.workspace import LANES

#: The step at which a solve has converged, as a share of each input's span, and the most iterations.
TOLERANCE, MOST_ITERATIONS = 1e-3, 30
#: The same while a settled start is found, whose differences need the moves to round-off.
RESTING_TOLERANCE, MOST_RESTING_ITERATIONS = 1e-8, 60
#: The iterations that the slowest run of a vector usually takes.
USUAL_ITERATIONS = 3
#: The multiply-adds that take as long as one call of the C library.
LIBRARY_CALL = 150


def kernel_of(formulation: Formulation) -> Kernel:
    problem = formulation.linear.problem
    operating = formulation.operating
    size = len(formulation.estimator.start)
    planned = problem.control_horizon

    # What lasts comes first, and of that the law's states: the estimate, the feed-forward and the past inputs.
    scratch = Scratch()
    lasting = {
        "estimate": scratch.take(size),
        "forward": scratch.take(len(formulation.linear.settings.feedforward)),
        "past": scratch.take(operating.history + planned, len(operating.inputs)),
    }
    states = scratch.used - planned * len(operating.inputs)
    lasting["covariance"] = scratch.take(size, size)
    lasting["algebraic"] = scratch.take(len(operating.algebraic))
    nodes = scratch.take(problem.horizon + 1, formulation.prediction.dynamics.states)
    clock = scratch.take(1)
    counts = scratch.take(len(SOLVES))
    kept = scratch.used

    shooting = _problem(formulation, lasting["algebraic"], scratch)
    constraints = _constraints(formulation, shooting, scratch)
    trial = _plan(shooting, scratch.take(problem.horizon + 1, shooting.stepper.states), None, scratch)
    controller = kernel.Controller(
        ekf=_filter(formulation, lasting, scratch),
        problem=shooting,
        constraints=constraints,
        damping=_damping(shooting, scratch),
        plan=_plan(shooting, nodes, lasting["past"], scratch),
        trial=trial,
        kept=kept,
        qp_problem=0,
        qp_work=0,
        cycle=len(formulation.estimator.origins),
        resting=False,
        most_iterations=MOST_ITERATIONS,
        tolerances=TOLERANCE * np.tile(formulation.region.spans, planned),
        value_offsets=formulation.value_offsets,
        terminal_known=formulation.terminal.known,
        terminal_offset=formulation.terminal.offset,
        everything=(0, 1),
        clock=clock,
        counts=counts,
        setpoints=scratch.take(shooting.tracked),
        decayed=scratch.take(len(formulation.linear.observer.decay)),
    )
    no_rows = np.zeros(constraints.row_count)
    packed, work = qp.pack(np.zeros((constraints.row_count, shooting.unknowns + shooting.limited)), *[no_rows] * 3)
    first = scratch.used * WIDTH + WIDTH - 3  # so that the QP's rows, after its header, start on a vector
    controller = controller._replace(qp_problem=first, qp_work=first + len(packed))

    def resting() -> Array:
        tolerances = controller.tolerances * RESTING_TOLERANCE / TOLERANCE
        return pack(controller._replace(resting=True, most_iterations=MOST_RESTING_ITERATIONS, tolerances=tolerances))

    iterating = Iterating(slice(counts[0], kept), states, resting, *_work(formulation, controller))
    return Kernel(kernel.move, pack(controller), kept + math.ceil((controller.qp_work + work) / LANES), iterating)


def _stepper(discretised: Discretised, operating: Operating, scratch: Scratch) -> Stepper:
    dynamics, (method, _), pieces = discretised
    block = {name: scratch.take(len(rows)) for name, rows in dynamics.rows._asdict().items() if name != "slopes"}
    return Stepper(
        states=dynamics.states,
        algebraics=dynamics.algebraics,
        columns=dynamics.columns,
        stages=STAGES[method],
        pieces=len(pieces),
        substep=compiled(dynamics, method),
        reading=compiled(dynamics, None),
        substeps=[piece.substeps for piece in pieces],
        lengths=[piece.length for piece in pieces],
        ages=[piece.ages for piece in pieces],
        fits=np.vstack([piece.fit for piece in pieces]),
        read_entries=len(dynamics.read_pattern),
        read_pattern=dynamics.read_pattern,
        constant_count=len(operating.constants),
        constant_values=operating.constants,
        **block,
        slopes=scratch.take(dynamics.states, dynamics.columns),
        start=scratch.take(dynamics.states),
        change=scratch.take(dynamics.states),
    )


def _filter(formulation: Formulation, lasting: dict[str, Vectors], scratch: Scratch) -> Filter:
    estimator = formulation.estimator
    operating = formulation.operating
    stepper = _stepper(formulation.filtering, operating, scratch)
    size = len(estimator.start)
    active = stepper.states + estimator.causes.shape[1]
    results = stepper.states + len(estimator.taps)
    return Filter(
        stepper=stepper,
        size=size,
        active=active,
        inputs=len(operating.inputs),
        history=operating.history,
        sensors=len(estimator.noise),
        forward_count=len(formulation.linear.settings.feedforward),
        causes_count=len(estimator.causes),
        tap_count=len(estimator.taps),
        first_estimate=estimator.start,
        first_covariance=estimator.covariance,
        first_algebraic=operating.algebraic,
        process=estimator.process,
        noise=estimator.noise,
        origins=estimator.origins,
        factors=estimator.factors,
        taps=estimator.taps,
        readings=estimator.readings,
        causes=estimator.causes,
        offsets=estimator.offsets,
        nominal=operating.held[len(operating.inputs) :],
        bounds=operating.state_bounds,
        **lasting,
        measured=scratch.take(len(estimator.noise)),
        before=scratch.take(size),
        results=scratch.take(results),
        jacobian=scratch.take(results, active),
        product=scratch.take(size, size),
        slopes=scratch.take(stepper.states, stepper.columns),
        sensitivity=scratch.take(stepper.states, stepper.columns),
        spare=scratch.take(stepper.states, stepper.columns),
        gradient=scratch.take(stepper.columns),
        seen=scratch.take(size),
        reach=scratch.take(size),
    )


def _problem(formulation: Formulation, algebraic: Vectors, scratch: Scratch) -> Problem:
    linear = formulation.linear.problem
    operating = formulation.operating
    terminal = formulation.terminal
    stepper = _stepper(formulation.prediction, operating, scratch)
    horizon = linear.horizon
    planned = linear.control_horizon
    inputs = len(operating.inputs)
    unknowns = planned * inputs
    tracked = len(linear.errors)
    causes = len(formulation.estimator.causes)

    samples = np.arange(horizon)[:, None, None] - np.array(stepper.ages)
    places = (operating.history + np.minimum(samples, planned - 1)) * inputs + np.arange(inputs)
    move_weights = np.tile(linear.move_weights, planned)
    input_weights = np.tile(linear.input_weights, planned)
    input_weights[-inputs:] *= horizon - planned + 1  # the last inputs are held to the horizon's end
    moves = np.eye(unknowns) - np.eye(unknowns, k=-inputs)
    return Problem(
        stepper=stepper,
        horizon=horizon,
        planned=planned,
        inputs=inputs,
        unknowns=unknowns,
        first_planned=operating.history * inputs,
        reads=operating.predicted,
        tracked=tracked,
        limited=len(linear.limited),
        terminal_terms=len(terminal.offset),
        causes_count=causes,
        places=places,
        error_roots=np.sqrt(linear.output_weights),
        move_roots=np.sqrt(move_weights),
        input_roots=np.sqrt(input_weights),
        slack_roots=np.sqrt(linear.slack_penalty),
        steady_inputs=np.tile(operating.held[:inputs], planned),
        soft_bounds=formulation.soft_bounds,
        terminal_ends=terminal.ends,
        terminal_inputs=terminal.inputs,
        curvature=moves.T @ (np.diag(move_weights) + formulation.curvature) @ moves + np.diag(input_weights),
        algebraic=algebraic,
        causes=scratch.take(planned + 1, causes),
        offsets=scratch.take(operating.predicted),
        terminal_known=scratch.take(len(terminal.offset)),
        slopes=scratch.take(horizon * stepper.pieces * stepper.states, stepper.columns),
        read_slopes=scratch.take(horizon, stepper.read_entries),
        sensitivity=scratch.take(stepper.states, 1 + unknowns),
        spare=scratch.take(stepper.states, 1 + unknowns),
        changes=scratch.take(operating.predicted, 1 + unknowns),
        ends=scratch.take(2 * stepper.states + tracked, 1 + unknowns),
        soft_rows=scratch.take(len(linear.limited) * horizon, 1 + unknowns),
        columns=scratch.take(1 + unknowns, horizon * tracked + len(terminal.offset)),
        gradient=scratch.take(unknowns),
        hessian=scratch.take(unknowns, unknowns),
    )


def _plan(problem: Problem, nodes: Vectors, inputs: Vectors | None, scratch: Scratch) -> Plan:
    terms = problem.horizon * problem.tracked + problem.terminal_terms + 2 * problem.unknowns + problem.limited
    return Plan(
        nodes=nodes,
        inputs=inputs or scratch.take(problem.first_planned + problem.unknowns),
        gaps=scratch.take(problem.horizon, problem.stepper.states),
        values=scratch.take(problem.horizon, problem.reads),
        terms=scratch.take(terms),
        economic=scratch.take(1),
    )


def _constraints(formulation: Formulation, problem: Problem, scratch: Scratch) -> Constraints:
    point = formulation.linear.point
    linear = formulation.linear.problem
    rows = []
    limits = []
    for position in range(problem.unknowns):
        i = position % problem.inputs
        rows.append((INPUT, position, 0))
        limits.append((point.lower[i], point.upper[i], linear.input_scale[i]))
    for position in range(problem.unknowns):
        i = position % problem.inputs
        if math.isfinite(point.max_move[i]):
            rows.append((MOVE, position, 0))
            limits.append((-point.max_move[i], point.max_move[i], linear.input_scale[i]))
    for i, ((low, high), scale) in enumerate(zip(formulation.soft_bounds, linear.soft_scale, strict=True)):
        for side, end, ends in ((1, low, (low, math.inf)), (-1, high, (-math.inf, high))):
            if math.isfinite(end):
                rows += [(SOFT, i * problem.horizon + sample, side) for sample in range(problem.horizon)]
                limits += [(*ends, scale)] * problem.horizon
    unknowns = problem.unknowns + problem.limited
    return Constraints(
        row_count=len(rows),
        padded_count=WIDTH * math.ceil(len(rows) / WIDTH),
        padded_unknowns=WIDTH * math.ceil(unknowns / WIDTH),
        rows=rows,
        limits=np.array(limits) * [1.0, 1.0, qp.TOLERANCE],
        least_pivots=problem.move_roots**2 / problem.planned,
        step=scratch.take(problem.first_planned + problem.unknowns),
        halfway=scratch.take(problem.unknowns),
        inverse=scratch.take(problem.unknowns, problem.unknowns),
        values=scratch.take(len(rows)),
        lengths=scratch.take(len(rows)),
        normals=scratch.take(len(rows), unknowns),
        pending=scratch.take(1),
    )


def _damping(problem: Problem, scratch: Scratch) -> Damping:
    states = problem.stepper.states
    return Damping(
        pulls=scratch.take(problem.horizon, problem.reads),
        terminal_pulls=scratch.take(2 * states + problem.tracked),
        adjoint=scratch.take(states),
        spare=scratch.take(states),
        prices=scratch.take(problem.horizon, states),
    )


def _work(formulation: Formulation, controller: kernel.Controller) -> tuple[float, float]:
    """The evaluations of the equations and the multiply-adds of a usual move. Slopes take three evaluations."""
    problem = controller.problem
    ekf = controller.ekf
    evaluations = 0.0
    products = 2.0 * ekf.size**2 * (ekf.stepper.states + ekf.sensors)
    samples = USUAL_ITERATIONS * problem.horizon
    for stepper, (dynamics, scheme, _), count in (
        (problem.stepper, formulation.prediction, samples),
        (ekf.stepper, formulation.filtering, 1),
    ):
        stages = 4 * WORK[scheme.method] * sum(stepper.substeps) * count
        newton_steps = 12 if stepper.algebraics else 0
        evaluations += stages * (3 + newton_steps)
        products += stages * (3 * stepper.states * stepper.columns + newton_steps * stepper.algebraics**2)
        products += stages * LIBRARY_CALL * dynamics.library_calls * (1 + newton_steps / 3)
        products += count * stepper.pieces * stepper.states**2 * (stepper.columns + problem.unknowns)
    products += samples * (problem.tracked + problem.limited) * problem.unknowns**2
    return evaluations, products + USUAL_ITERATIONS * problem.unknowns**3

"""The nonlinear MPC's problem by multiple shooting, on a vector of runs: a plan, its cost, and its linearisation.

A plan has the states at each sample of the horizon, its *nodes*, beside the inputs. The equations need not lead from
one node to the next until the plan has converged, and what they miss by is a *gap*. That keeps the prediction of an
unstable plant near its set point, where a simulation from the estimate would run away.

All but the economic cost is a sum of squares, whose *terms* are, in order: the errors at each sample, the terminal
cost's, the moves, the inputs' distances from their steady values, and the slacks.
"""

from typing import NamedTuple

from controllers.nmpc.compiled.lanes import Vector, everywhere, larger, part
from controllers.nmpc.compiled.packing import Integers, Reals, Vectors, after, clear, copy
from controllers.nmpc.compiled.stepper import Stepper, advance, multiply, read


class Plan(NamedTuple):
    """`inputs` has a row for each past and each planned sample. `values` are the predicted variables at nodes 1 on.

    The controlled ones are given as errors. `economic` is the sum of that cost.
    """

    nodes: Vectors
    inputs: Vectors
    gaps: Vectors
    values: Vectors
    terms: Vectors
    economic: Vectors


class Problem(NamedTuple):
    """The `unknowns` are the planned inputs, which are the entries of a plan's `inputs` from `first_planned` on.

    reads: the predicted variables, of which the first are `tracked` and the next `limited`. Any other is economic.
    places: the entry of `inputs` that acts in each piece of each sample, as [piece, input].
    *_roots: the square roots of the weights.
    causes: the input errors and the sources at each of the first nodes. offsets: what is added to each value.
    """

    stepper: Stepper
    horizon: int
    planned: int
    inputs: int
    unknowns: int
    first_planned: int
    reads: int
    tracked: int
    limited: int
    terminal_terms: int
    causes_count: int
    places: Integers
    error_roots: Reals
    move_roots: Reals
    input_roots: Reals
    slack_roots: Reals
    steady_inputs: Reals
    soft_bounds: Reals
    terminal_ends: Reals
    terminal_inputs: Reals
    curvature: Reals
    algebraic: Vectors
    causes: Vectors
    offsets: Vectors
    terminal_known: Vectors
    #: What `shoot` leaves: the slopes of the states after each piece, and those of each node's values.
    slopes: Vectors
    read_slopes: Vectors
    #: Columns for the effect of closing the gaps, and then for each unknown. `ends` has the terminal cost's `e`.
    sensitivity: Vectors
    spare: Vectors
    changes: Vectors
    ends: Vectors
    soft_rows: Vectors
    #: The same for the errors' and the terminal terms, as [column, term]. The first column has the terms added.
    columns: Vectors
    #: Halves of the cost's gradient and of the lower triangle of its Hessian, once the gaps are closed.
    gradient: Vectors
    hessian: Vectors


@part
def first_move_term(problem: Problem) -> int:
    return problem.horizon * problem.tracked + problem.terminal_terms


@part
def first_slack_term(problem: Problem) -> int:
    return first_move_term(problem) + 2 * problem.unknowns


@part
def shoot(problem: Problem, plan: Plan, with_slopes: bool) -> None:
    """Integrate from each node, for the plan's gaps and values."""
    stepper = problem.stepper
    states = stepper.states
    causes = after(stepper.held, problem.inputs)
    copy(stepper.state, plan.nodes, states)
    copy(stepper.algebraic, problem.algebraic, stepper.algebraics)
    copy(causes, problem.causes, problem.causes_count)
    for sample in range(problem.horizon):
        for piece in range(stepper.pieces):
            at = sample * stepper.pieces + piece
            for i in range(problem.inputs):
                stepper.held[i] = plan.inputs[problem.places[at, i]]
            advance(stepper, piece, with_slopes, after(problem.slopes, at * states))
        for i in range(states):
            node = plan.nodes[sample + 1, i]
            plan.gaps[sample, i] = stepper.state[i] - node
            stepper.state[i] = node
        if sample < problem.planned:
            copy(causes, after(problem.causes, sample + 1), problem.causes_count)
        read(stepper, with_slopes)
        for i in range(problem.reads):
            plan.values[sample, i] = stepper.values[i] + problem.offsets[i]
        if with_slopes:
            copy(after(problem.read_slopes, sample), stepper.read_slopes, stepper.read_entries)


@part
def weigh(problem: Problem, plan: Plan) -> None:
    """The plan's terms and its economic cost, from its nodes, inputs and values."""
    horizon = problem.horizon
    economic = everywhere(0.0)
    for sample in range(horizon):
        for i in range(problem.tracked):
            plan.terms[sample * problem.tracked + i] = problem.error_roots[i] * plan.values[sample, i]
        for i in range(problem.tracked + problem.limited, problem.reads):
            economic += plan.values[sample, i]
    plan.economic[0] = economic

    both = 2 * problem.stepper.states
    nodes = after(plan.nodes, horizon - 1)
    for term in range(problem.terminal_terms):
        total = problem.terminal_known[term]
        for i in range(both):
            total += problem.terminal_ends[term, i] * nodes[i]
        for i in range(problem.tracked):
            total += problem.terminal_ends[term, both + i] * plan.values[horizon - 1, i]
        for i in range(problem.first_planned + problem.unknowns):
            total += problem.terminal_inputs[term, i] * plan.inputs[i]
        plan.terms[horizon * problem.tracked + term] = total

    moves = after(plan.terms, first_move_term(problem))
    for i in range(problem.unknowns):
        at = problem.first_planned + i
        moves[i] = problem.move_roots[i] * (plan.inputs[at] - plan.inputs[at - problem.inputs])
        moves[problem.unknowns + i] = problem.input_roots[i] * (plan.inputs[at] - problem.steady_inputs[i])
    for i in range(problem.limited):
        slack = everywhere(0.0)
        for sample in range(horizon):
            slack = larger(excess(problem, plan, sample, i), slack)
        plan.terms[first_slack_term(problem) + i] = problem.slack_roots[i] * slack


@part
def excess(problem: Problem, plan: Plan, sample: int, limit: int) -> Vector:
    """How far a variable lies beyond its soft limits."""
    value = plan.values[sample, problem.tracked + limit]
    return larger(problem.soft_bounds[limit, 0] - value, value - problem.soft_bounds[limit, 1])


@part
def condense(problem: Problem, plan: Plan) -> None:
    """Eliminate the nodes from the linearised problem, which leaves its gradient, its Hessian and its soft rows."""
    stepper = problem.stepper
    states = stepper.states
    width = 1 + problem.unknowns
    sensitivity = problem.sensitivity
    spare = problem.spare
    clear(sensitivity, states * width)
    clear(spare, states * width)
    clear(problem.gradient, problem.unknowns)
    for sample in range(problem.horizon):
        columns = 1 + min(sample + 1, problem.planned) * problem.inputs
        if sample == problem.horizon - 1:
            copy(problem.ends, sensitivity, states * width)
        for at in range(sample * stepper.pieces, (sample + 1) * stepper.pieces):
            slopes = after(problem.slopes, at * states)
            multiply(spare, slopes, sensitivity, states, columns)
            sensitivity, spare = spare, sensitivity
            for moved in range(problem.inputs):
                column = 1 + problem.places[at, moved] - problem.first_planned
                for i in range(states if column > 0 else 0):
                    sensitivity[i, column] += slopes[i, states + moved]
        for i in range(states):
            sensitivity[i, 0] += plan.gaps[sample, i]
        _change_values(problem, sample, sensitivity, columns)
        _keep_changes(problem, plan, sample, columns)
    copy(after(problem.ends, states), sensitivity, states * width)
    copy(after(problem.ends, 2 * states), problem.changes, problem.tracked * width)
    _add_terminal_terms(problem, plan)
    _sum_squares(problem, plan)


@part
def _change_values(problem: Problem, sample: int, sensitivity: Vectors, columns: int) -> None:
    """The `changes` of a node's values."""
    stepper = problem.stepper
    last_piece = (sample + 1) * stepper.pieces - 1
    clear(problem.changes, problem.reads * (1 + problem.unknowns))
    for entry in range(stepper.read_entries):
        changes = after(problem.changes, stepper.read_pattern[entry, 0])
        by = stepper.read_pattern[entry, 1]
        slope = problem.read_slopes[sample, entry]
        if by < stepper.states:
            for column in range(columns):
                changes[column] += slope * sensitivity[by, column]
        elif problem.places[last_piece, by - stepper.states] >= problem.first_planned:
            changes[1 + problem.places[last_piece, by - stepper.states] - problem.first_planned] += slope


@part
def _keep_changes(problem: Problem, plan: Plan, sample: int, columns: int) -> None:
    for i in range(problem.tracked):
        term = sample * problem.tracked + i
        for column in range(columns):
            problem.columns[column, term] = problem.error_roots[i] * problem.changes[i, column]
        problem.columns[0, term] += plan.terms[term]
    for i in range(problem.limited):
        row = after(problem.soft_rows, i * problem.horizon + sample)
        copy(row, after(problem.changes, problem.tracked + i), 1 + problem.unknowns)
    for i in range(problem.tracked + problem.limited, problem.reads):
        for column in range(1, columns):
            problem.gradient[column - 1] += 0.5 * problem.changes[i, column]


@part
def _add_terminal_terms(problem: Problem, plan: Plan) -> None:
    first = problem.horizon * problem.tracked
    for term in range(problem.terminal_terms):
        for column in range(1 + problem.unknowns):
            total = plan.terms[first + term]
            if column:
                total = everywhere(problem.terminal_inputs[term, problem.first_planned + column - 1])
            for i in range(2 * problem.stepper.states + problem.tracked):
                total += problem.terminal_ends[term, i] * problem.ends[i, column]
            problem.columns[column, first + term] = total


@part
def _sum_squares(problem: Problem, plan: Plan) -> None:
    """An input has no effect on the terms before its sample. The moves' and the inputs' Hessian is in `curvature`."""
    count = first_move_term(problem)
    moves = after(plan.terms, count)
    for i in range(problem.unknowns):
        first = i // problem.inputs * problem.tracked
        own = after(problem.columns, 1 + i)
        for j in range(i + 1):
            problem.hessian[i, j] = problem.curvature[i, j] + dot(own, after(problem.columns, 1 + j), first, count)
        total = problem.gradient[i] + dot(own, problem.columns, first, count)
        total += problem.move_roots[i] * moves[i] + problem.input_roots[i] * moves[problem.unknowns + i]
        if i + problem.inputs < problem.unknowns:
            total -= problem.move_roots[i] * moves[i + problem.inputs]
        problem.gradient[i] = total


@part
def dot(left: Vectors, right: Vectors, first: int, stop: int) -> Vector:
    """In two sums, so that an addition need not wait for the last."""
    even = everywhere(0.0)
    odd = everywhere(0.0)
    for pair in range((stop - first) // 2):
        i = first + 2 * pair
        even += left[i] * right[i]
        odd += left[i + 1] * right[i + 1]
    if (stop - first) % 2:
        even += left[stop - 1] * right[stop - 1]
    return even + odd


@part
def follow_step(problem: Problem, plan: Plan, step: Vectors, trial: Plan) -> None:
    """The `trial` plan that the linearisation expects after a `step` in the inputs' table."""
    stepper = problem.stepper
    states = stepper.states
    change = problem.sensitivity
    spare = problem.spare
    for i in range(problem.first_planned + problem.unknowns):
        trial.inputs[i] = plan.inputs[i] + step[i]
    copy(trial.nodes, plan.nodes, states)
    clear(change, states)
    for sample in range(problem.horizon):
        last_piece = (sample + 1) * stepper.pieces - 1
        for at in range(sample * stepper.pieces, last_piece + 1):
            slopes = after(problem.slopes, at * states)
            for i in range(states):
                total = dot(after(slopes, i), change, 0, states)
                for j in range(problem.inputs):
                    total += slopes[i, states + j] * step[problem.places[at, j]]
                spare[i] = total
            change, spare = spare, change
        for i in range(states):
            change[i] += plan.gaps[sample, i]
            trial.nodes[sample + 1, i] = plan.nodes[sample + 1, i] + change[i]
        copy(after(trial.values, sample), after(plan.values, sample), problem.reads)
        for entry in range(stepper.read_entries):
            by = stepper.read_pattern[entry, 1]
            moved = change[by] if by < states else step[problem.places[last_piece, by - states]]
            trial.values[sample, stepper.read_pattern[entry, 0]] += problem.read_slopes[sample, entry] * moved

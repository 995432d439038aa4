"""One Gauss–Newton step within the bounds, the rates and the soft limits.

With the Hessian L Lᵀ, the step without constraints is found for all lanes at once. For a run in which that breaks
one, the problem is the linear MPC's: the shortest v within two-sided rows, where the inputs change by L⁻ᵀ v more. Those
rows are worked out in the lanes, and the same active-set method solves it exactly, a run at a time.

The rows are each planned input, each move that has a rate, and each side of a soft limit at each sample.
"""

from typing import NamedTuple

from controllers.mpc import qp
from controllers.nmpc.compiled.lanes import Mask, anywhere, everywhere, larger, leading, part, root, where
from controllers.nmpc.compiled.packing import Integers, Reals, Vectors, after, by_lane, clear
from controllers.nmpc.compiled.shooting import Plan, Problem
from sdc.arrays import Array
from sdc.simulation.kernels.processor import WIDTH

#: The kinds of row.
INPUT, MOVE, SOFT = range(3)
#: A pivot below this share of its diagonal entry is round-off.
LEAST_PIVOT = 1e-14


class Constraints(NamedTuple):
    """`rows` has the kind, the position and the side of each row. A soft row's slack is added times that side.

    `limits` has its lower bound, its upper bound and its tolerance. The QP's rows and unknowns are padded to vectors.
    """

    row_count: int
    padded_count: int
    padded_unknowns: int
    rows: Integers
    limits: Reals
    least_pivots: Reals
    #: The step in the inputs' table, and the same before L⁻ᵀ.
    step: Vectors
    halfway: Vectors
    inverse: Vectors
    values: Vectors
    lengths: Vectors
    normals: Vectors
    #: For each lane, 1 while it awaits the active-set method, and if that has failed.
    pending: Vectors


@part
def lay_out(problem: Problem, constraints: Constraints, packed: Array) -> None:
    """The header and the padding of the problem that `qp.solve` reads."""
    for i in range(len(packed)):
        packed[i] = 0.0
    packed[0] = constraints.padded_count
    packed[1] = constraints.padded_unknowns
    packed[2] = problem.unknowns + problem.limited


@part
def find_step(problem: Problem, plan: Plan, constraints: Constraints, going: Mask, packed: Array, work: Array) -> Mask:
    """Leave the `step` of the runs that are `going`. Returns those that have none."""
    _factorise(problem, constraints)
    _step_freely(problem, constraints)
    broken = going & _evaluate_rows(problem, plan, constraints)
    if not anywhere(broken):
        return leading(0)
    _invert(problem, constraints)
    _find_normals(problem, constraints)
    constraints.pending[0] = where(broken, 1.0, 0.0)
    pending = by_lane(constraints.pending)
    for lane in range(WIDTH):
        if pending[0, lane] and _solve_lane(problem, constraints, lane, packed, work):
            pending[0, lane] = 0.0
    return constraints.pending[0] > 0.0


@part
def _factorise(problem: Problem, constraints: Constraints) -> None:
    """Cholesky's, in place, with the reciprocals on the diagonal. The move weights bound each pivot from below."""
    factor = problem.hessian
    for i in range(problem.unknowns):
        for j in range(i + 1):
            total = factor[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total * factor[j, j]
            else:
                factor[i, i] = 1.0 / root(
                    larger(larger(total, constraints.least_pivots[i]), LEAST_PIVOT * factor[i, i])
                )


@part
def _step_freely(problem: Problem, constraints: Constraints) -> None:
    factor = problem.hessian
    halfway = constraints.halfway
    step = after(constraints.step, problem.first_planned)
    clear(constraints.step, problem.first_planned)
    for i in range(problem.unknowns):
        total = -problem.gradient[i]
        for j in range(i):
            total -= factor[i, j] * halfway[j]
        halfway[i] = total * factor[i, i]
    for i in range(problem.unknowns - 1, -1, -1):
        total = halfway[i]
        for j in range(i + 1, problem.unknowns):
            total -= factor[j, i] * step[j]
        step[i] = total * factor[i, i]


@part
def _evaluate_rows(problem: Problem, plan: Plan, constraints: Constraints) -> Mask:
    """Their `values` after the step, with no slack. Returns the runs that break one."""
    step = constraints.step
    broken = leading(0)
    for row in range(constraints.row_count):
        kind = constraints.rows[row, 0]
        position = constraints.rows[row, 1]
        if kind == SOFT:
            limit, sample = divmod(position, problem.horizon)
            value = plan.values[sample, problem.tracked + limit] + problem.soft_rows[position, 0]
            for i in range(problem.unknowns):
                value += problem.soft_rows[position, 1 + i] * step[problem.first_planned + i]
        else:
            at = problem.first_planned + position
            value = plan.inputs[at] + step[at]
            if kind == MOVE:
                value -= plan.inputs[at - problem.inputs] + step[at - problem.inputs]
        constraints.values[row] = value
        tolerance = constraints.limits[row, 2]
        broken |= (value < constraints.limits[row, 0] - tolerance) | (value > constraints.limits[row, 1] + tolerance)
    return broken


@part
def _invert(problem: Problem, constraints: Constraints) -> None:
    """L⁻ᵀ, which is upper triangular."""
    factor = problem.hessian
    inverse = constraints.inverse
    clear(inverse, problem.unknowns * problem.unknowns)
    for i in range(problem.unknowns):
        inverse[i, i] = factor[i, i]
        for j in range(i + 1, problem.unknowns):
            total = everywhere(0.0)
            for k in range(i, j):
                total -= factor[j, k] * inverse[i, k]
            inverse[i, j] = total * factor[j, j]


@part
def _find_normals(problem: Problem, constraints: Constraints) -> None:
    """Each row's slopes by v, and the reciprocal of their length. The slacks are the last of v."""
    unknowns = problem.unknowns
    inverse = constraints.inverse
    for row in range(constraints.row_count):
        kind = constraints.rows[row, 0]
        position = constraints.rows[row, 1]
        normal = after(constraints.normals, row)
        clear(normal, unknowns + problem.limited)
        if kind == SOFT:
            limit = position // problem.horizon
            normal[unknowns + limit] = constraints.rows[row, 2] / problem.slack_roots[limit]
            for j in range(unknowns):
                total = everywhere(0.0)
                for i in range(j + 1):
                    total += problem.soft_rows[position, 1 + i] * inverse[i, j]
                normal[j] = total
        else:
            for j in range(unknowns):
                normal[j] = inverse[position, j]
                if kind == MOVE and position >= problem.inputs:
                    normal[j] -= inverse[position - problem.inputs, j]
        squares = everywhere(0.0)
        for j in range(unknowns + problem.limited):
            squares += normal[j] * normal[j]
        constraints.lengths[row] = 1.0 / root(squares)


@part
def _solve_lane(problem: Problem, constraints: Constraints, lane: int, packed: Array, work: Array) -> bool:
    """Lay one run's rows out as `qp.pack` does, measured from their values, and correct its step by the solution."""
    rows = constraints.padded_count
    unknowns = problem.unknowns + problem.limited
    by_column = 3 + 4 * rows
    by_row = by_column + unknowns * rows
    values = by_lane(constraints.values)
    lengths = by_lane(constraints.lengths)
    normals = by_lane(constraints.normals)
    for row in range(constraints.row_count):
        scale = lengths[row, lane]
        lower = (constraints.limits[row, 0] - values[row, lane]) * scale
        upper = (constraints.limits[row, 1] - values[row, lane]) * scale
        tolerance = constraints.limits[row, 2] * scale
        packed[3 + row] = lower
        packed[3 + rows + row] = upper
        packed[3 + 2 * rows + row] = lower - tolerance
        packed[3 + 3 * rows + row] = upper + tolerance
        for i in range(unknowns):
            entry = normals[row * unknowns + i, lane] * scale
            packed[by_column + i * rows + row] = entry
            packed[by_row + row * constraints.padded_unknowns + i] = entry
    for row in range(rows):
        work[row] = 0.0
    if not qp.solve(packed, work):
        return False
    step = by_lane(constraints.step)
    for i in range(problem.unknowns):
        step[problem.first_planned + i, lane] += work[i] / lengths[i, lane]
    return True

"""Running a recipe on the plant itself, and the scales that its trajectory gives to every tolerance.

The adaptive integrator shares nothing with the optimisation. A scale is a typical change, never a plain value, so that
an answer depends on neither units nor datum.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dynamics
from sdc.model.equations import Model
from sdc.studies.batch.problem import BatchProblem, Recipe

#: How many times more often than a plan the simulation looks at the variables.
FINENESS = 8
#: No scale is below this share of a value: ACCURACY would then ask for more digits than an integrator gives.
LEAST_SCALE = 1e-3


def with_opening(model: Model, integrator: ca.Function) -> ca.Function:
    """Put a column before an integrator's: the variables just after the inputs have changed."""
    start, length = ca.MX.sym("start", model.size), ca.MX.sym("length")
    later = integrator(start, length)
    near = ca.MX(start)
    if model.names("algebraic"):
        near[model.span["algebraic"]] = later[model.span["algebraic"], 0]
    return ca.Function("interval", [start, length], [ca.horzcat(dynamics.consistent(model)(near), later)])


class Simulator:
    """Integrates a problem's plant. A failure raises a SolverError."""

    def __init__(self, problem: BatchProblem, tolerance: float = 1e-10) -> None:
        self.problem = problem
        integrator = dynamics.adaptive(problem.model, FINENESS * problem.points, tolerance)
        self._interval = with_opening(problem.model, integrator)

    def interval(self, before: Array, recipe: Recipe, number: int) -> Array:
        """One interval of a trajectory, from the variables `before` it."""
        argument = before[: self.problem.model.size].copy()
        argument[self.problem.input_rows] = recipe.inputs[number]
        return dynamics.evaluate(self._interval, argument, recipe.lengths[number])[0]

    def trajectory(self, recipe: Recipe, uncertain: Array) -> Array:
        """A whole batch, indexed by interval, variable and point."""
        trajectory, now = [], self.problem.initial(uncertain)
        for number in range(self.problem.intervals):
            trajectory.append(self.interval(now, recipe, number))
            now = trajectory[-1][:, -1]
        return np.array(trajectory)


def times(recipe: Recipe, trajectory: Array) -> Array:
    """The time of each interval's points."""
    opening = np.cumsum(recipe.lengths) - recipe.lengths
    return opening[:, None] + recipe.lengths[:, None] * np.linspace(0, 1, trajectory.shape[-1])


def cost_and_constraints(problem: BatchProblem, recipe: Recipe, trajectory: Array) -> Array:
    """The cost, then the constraints, of a simulated trajectory."""
    coarse = list(trajectory[:, :, ::FINENESS])
    both = ca.vertcat(problem.cost(coarse, recipe.duration), problem.constraints(coarse, recipe.lengths.tolist()))
    return both.full().ravel()


@dataclass(frozen=True, eq=False)
class Scales:
    """One for each variable, requirement, constraint and entry of a recipe, and the cost's."""

    variables: Array
    requirements: Array
    constraints: Array
    entries: Array
    cost: float


def scales_of(problem: BatchProblem, recipe: Recipe, trajectory: Array) -> Scales:
    """A variable's scale is its range along one trajectory, and a requirement's takes in the limit too.

    An input is often constant, so its scale is its size, or the width of its bounds if that is less. What stays at
    zero throughout takes its scale from the plant's declaration.
    """
    lowest, highest = trajectory.min(axis=(0, 2)), trajectory.max(axis=(0, 2))
    sizes, ranges = np.maximum(-lowest, highest), highest - lowest
    declared = np.abs([variable.value for variable in problem.model.variables])
    variables = np.maximum(ranges, LEAST_SCALE * sizes)
    variables = np.where(sizes > 1e-12 * declared, variables, np.where(declared > 0, declared, 1.0))
    for row, variable in zip(problem.input_rows, problem.inputs, strict=True):
        width = variable.bounds[1] - variable.bounds[0]
        stated = width if np.isfinite(width) else declared[row] or 1.0
        variables[row] = min(sizes[row], width) if sizes[row] > 1e-6 * stated else stated
    rows, limits = problem.limited_rows, problem.limits
    requirements = np.max([variables[rows], highest[rows] - limits, limits - lowest[rows]], axis=0)
    constraints = np.maximum(variables[problem.rows.variable], problem.by_row(requirements))
    entries = np.append(np.tile(variables[problem.input_rows], problem.intervals), recipe.duration)
    return Scales(variables, requirements, constraints, entries, _cost_scale(problem, recipe, trajectory))


def _cost_scale(problem: BatchProblem, recipe: Recipe, trajectory: Array) -> float:
    """The sum of the terms' ranges, had the batch stopped after any interval.

    A term such as time over yield is huge early on, so none counts for more than its size in the second half.
    """
    stops = zip([trajectory[0, :, 0], *trajectory[:, :, -1]], np.append(0.0, np.cumsum(recipe.lengths)), strict=True)
    terms = np.ma.masked_invalid([problem.price(*stop).full().ravel() for stop in stops])  # (stops, terms)
    sizes = np.abs(terms[(len(terms) + 1) // 2 :]).max(axis=0).filled(0.0)
    ranges = (terms.max(axis=0) - terms.min(axis=0)).filled(0.0)
    return float(np.clip(ranges, LEAST_SCALE * sizes, sizes)[ranges > 0].sum() or sizes.sum() or 1.0)


def rescaled(problem: BatchProblem) -> BatchProblem:
    """The same problem with a model that suits the solvers' absolute tolerances, judged by the guessed recipe.

    The integrators take their tolerances from the guesses, and a state in very small units is easily left at the
    default of 1. So a guess is lowered where the variable stays far below it. Each algebraic equation is divided by
    the most that it changes when one of its unknowns moves by its guess.
    """
    model, algebraic = problem.model, problem.model.span["algebraic"]
    try:
        trajectory = Simulator(problem, tolerance=1e-6).trajectory(problem.guess, problem.mean)
    except SolverError:
        return problem
    variables, sizes, function = list(model.variables), np.abs(trajectory).max(axis=(0, 2)), model.function
    for row in range(algebraic.stop):
        if 1e-13 < sizes[row] / (abs(variables[row].value) or 1.0) < 1e-3:  # any less is rounding
            variables[row] = replace(variables[row], value=float(sizes[row]))
    if model.names("algebraic"):
        guesses = [variable.value or 1.0 for variable in variables[algebraic]]
        argument, rates, residuals, outputs = model.symbols()
        jacobian = ca.Function("jacobian", [argument], [ca.jacobian(residuals, argument[algebraic])])
        changes = np.abs([jacobian(end).full() for end in trajectory[:, : model.size, -1]]) * np.abs(guesses)
        largest = np.nan_to_num(changes, posinf=0.0).max(axis=(0, 2))
        function = ca.Function(
            "rescaled", [argument], [rates, residuals / np.where(largest > 0, largest, 1.0), outputs]
        )
    return replace(problem, model=replace(model, variables=tuple(variables), function=function))

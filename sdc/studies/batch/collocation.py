"""The nominal recipe, by orthogonal collocation on a mesh that is refined until a simulation agrees."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import nlp
from sdc.studies.batch import starts
from sdc.studies.batch.problem import ACCURACY, Problem, Recipe, Sizes, sizes_of, snapped
from sdc.studies.batch.simulation import Simulator, judged

STARTS = 3
MOST_ELEMENTS = 128


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimal recipe with the cost and constraints that its model predicts, their ceilings and multipliers."""

    recipe: Recipe
    predicted: Array
    ceilings: Array
    multipliers: Array
    bound_multipliers: Array


@dataclass(frozen=True, eq=False)
class Nominal:
    """The optimum at the prior's mean, with its simulated course.

    `error` is the largest relative gap between collocation and simulation. `margins` are what each requirement was
    tightened by, to hold between the collocation points too.
    """

    solution: Solution
    course: Array
    elements: int
    error: float
    margins: Array


class Collocation:
    """The programme with `elements` polynomials of this `degree` in each interval. `scheme` may be "legendre"."""

    def __init__(self, problem: Problem, sizes: Sizes, elements: int, degree: int = 3, scheme: str = "radau") -> None:
        self.problem, self.sizes = problem, sizes
        model = problem.model
        states, moving = model.span["state"].stop, model.span["algebraic"].stop
        nodes = ca.collocation_points(degree, scheme)
        slopes, ends, _ = ca.collocation_coeff(nodes)
        entries = ca.SX.sym("entries", len(sizes.entries))
        rest = entries * sizes.entries
        length = rest[-1] / problem.intervals
        inputs = ca.reshape(rest[:-1], len(problem.inputs), problem.intervals)
        held = ca.SX(problem.initial(problem.mean))
        unknowns, equations = [entries], []
        #: For each unknown after the entries: its interval, its share of the way through it, and its variable.
        self._places: list[tuple[int, float, int]] = []

        def point(interval: int, share: float, known: ca.SX | None) -> tuple[ca.SX, ca.SX]:
            """The variables and rates at a new point, whose states are unknown unless given."""
            first = 0 if known is None else states
            unknowns.append(ca.SX.sym("point", moving - first))
            self._places += [(interval, share, row) for row in range(first, moving)]
            solved = unknowns[-1] * ca.DM(sizes.variables[first:moving])
            argument = ca.vertcat(*([] if known is None else [known]), solved, held[moving:, 0])
            rates, residuals, outputs = model.function(argument)
            equations.append(residuals)
            return ca.vertcat(argument, outputs), rates

        course, now = [], held[:states, 0]
        for k in range(problem.intervals):
            held[problem.input_rows, 0] = inputs[:, k]
            columns = [point(k, 0.0, now)[0]]
            for element in range(elements):
                inner, rates = zip(*(point(k, (element + node) / elements, None) for node in nodes), strict=True)
                polynomial = ca.horzcat(now, *(variables[:states, 0] for variables in inner))
                defects = polynomial @ slopes - length / elements * ca.horzcat(*rates)
                equations.append(ca.vec(defects) / np.tile(sizes.variables[:states], degree))
                last = inner[-1] if nodes[-1] == 1 else point(k, (element + 1) / elements, polynomial @ ends)[0]
                columns.append(last)
                now = last[:states, 0]
            course.append(ca.horzcat(*columns[:: elements // problem.points]))

        limits = problem.constraints(course, [length] * problem.intervals) / ca.DM(sizes.constraints)
        self._equations = sum(equation.numel() for equation in equations)
        self._programme = nlp.Programme(
            ca.vertcat(*unknowns),
            problem.cost(course, rest[-1]) / sizes.cost,
            ca.vertcat(limits, *equations),
            what="the nominal recipe",
            options={"max_iter": 300, "mu_init": 1e-3, "bound_push": 1e-4},
        )

    def solve(self, recipe: Recipe, course: Array, margins: Array) -> Solution:
        """Optimise from a recipe and its course, with each requirement tightened by its margin."""
        problem, sizes = self.problem, self.sizes
        grid = np.linspace(0, 1, course.shape[-1])
        guess = [np.interp(share, grid, course[k, row]) for k, share, row in self._places]
        scale = np.append(sizes.entries, [sizes.variables[row] for _, _, row in self._places])
        # An algebraic variable's bounds pick its root. A state's are no constraint: that is what limits are for.
        ranges = [v.bounds if v.role == "algebraic" else (-np.inf, np.inf) for v in problem.model.variables]
        bounds = np.hstack([problem.bounds(), np.transpose([ranges[row] for _, _, row in self._places])]) / scale
        highest, zeros = -problem.by_row(margins) / sizes.constraints, np.zeros(self._equations)
        optimum = self._programme.solve(
            np.append(recipe.rest(), guess) / scale,
            bounds=(bounds[0], bounds[1]),
            constraints=(np.append(highest - np.inf, zeros), np.append(highest, zeros)),
        )
        entries, rows = slice(len(sizes.entries)), slice(len(highest))
        return Solution(
            problem.recipe(snapped(optimum.variables[entries] * sizes.entries, problem.bounds(), sizes.entries)),
            np.append(optimum.objective * sizes.cost, optimum.constraints[rows] * sizes.constraints),
            highest * sizes.constraints,
            optimum.multipliers[rows] * sizes.cost / sizes.constraints,
            optimum.bound_multipliers[entries] * sizes.cost / sizes.entries,
        )


def nominal_optimum(problem: Problem) -> Nominal:
    """The best recipe from a few starts, refined until its simulation confirms it and keeps every limit."""
    simulator = Simulator(problem)
    elements, margins = max(problem.points, 2), np.zeros(len(problem.requirements))
    recipe, course = _roughly(problem, simulator, elements)
    sizes = sizes_of(problem, recipe, course)
    collocation = Collocation(problem, sizes, elements)
    boldness = 1.05  # grows, because a peak that is pressed down at the points can rise further between them
    for _ in range(20):
        solution = collocation.solve(recipe, course, margins)
        recipe = solution.recipe
        course = simulator.course(recipe, problem.mean)
        error = _error(problem, sizes, solution, course)
        excess = problem.signs * (problem.extremes(course) - problem.limits)
        if error > ACCURACY / 4 and elements < MOST_ELEMENTS:
            elements *= 2
            collocation = Collocation(problem, sizes, elements)
        elif (excess > 0).any():
            margins = margins + np.where(excess > 0, boldness * excess + 1e-8 * sizes.requirements, 0.0)
            boldness *= 1.5
        else:
            return Nominal(solution, course, elements, error, margins)
    raise SolverError(
        f"The nominal recipe breaks {problem.label(int(np.argmax(excess / sizes.requirements)))} between its "
        "collocation points, however it is tightened. Use more intervals.",
        nlp.NOT_CONVERGED,
    )


def _roughly(problem: Problem, simulator: Simulator, elements: int) -> tuple[Recipe, Array]:
    """The best optimum on the coarsest mesh, with its course. Starts are repaired only if none works as it is.

    A coarse mesh can have solutions that the plant has not, such as one with a negative concentration.
    """
    recipes, found, failures = starts.screened(problem)[:STARTS], [], []
    collocation = None
    for repair in (False, True) if problem.requirements else (False,):
        for recipe in recipes:
            try:
                start = starts.repaired(problem, recipe) if repair else recipe
                course = simulator.course(start, problem.mean)
                if collocation is None or not found:
                    collocation = Collocation(problem, sizes_of(problem, start, course), elements)
                solution = collocation.solve(start, course, np.zeros(len(problem.requirements)))
                course = simulator.course(solution.recipe, problem.mean)
                spurious = _error(problem, collocation.sizes, solution, course) > 0.02
                found.append((spurious, solution.predicted[0], solution.recipe, course))
            except SolverError as failure:
                failures.append(failure)
        if not all(spurious for spurious, *_ in found):
            break
    if not found:
        raise next((failure for failure in failures if failure.reason == nlp.INFEASIBLE), failures[0])
    return min(found, key=lambda each: each[:2])[2:]


def _error(problem: Problem, sizes: Sizes, solution: Solution, course: Array) -> float:
    """The largest relative gap between what collocation predicts and what simulation finds."""
    gaps = judged(problem, solution.recipe, course) - solution.predicted
    return float(np.abs(gaps / np.append(sizes.cost, sizes.constraints)).max())

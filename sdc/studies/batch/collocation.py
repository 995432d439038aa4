"""The nominal recipe, by orthogonal collocation on finite elements (the simultaneous method), solved with IPOPT.

On each element of length h, the states are a polynomial through their values X, (states, 1 + degree), at its start
and at the Radau points, where it must satisfy the plant's equations:

    X C = h f(X, u, p),   with C the differentiation matrix of the Lagrange basis

The elements are halved until an adaptive integration of the recipe agrees. A path limit that is broken between the
points is tightened by the overshoot.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize import nlp
from sdc.optimize.local import snap_to_bounds
from sdc.studies.batch import starts
from sdc.studies.batch.problem import ACCURACY, ON_BOUND, BatchProblem, Recipe
from sdc.studies.batch.simulation import Scales, Simulator, cost_and_constraints, scales_of

STARTS = 3
MOST_ELEMENTS = 128
#: A coarse solution that its simulation misses by this share of a scale is taken for an artefact of the mesh.
SPURIOUS = 0.02


@dataclass(frozen=True, eq=False)
class CollocationSolution:
    """An optimal recipe with the cost and constraints that its model predicts, their ceilings and multipliers."""

    recipe: Recipe
    predicted: Array
    ceilings: Array
    multipliers: Array
    bound_multipliers: Array


@dataclass(frozen=True, eq=False)
class NominalOptimum:
    """The optimum at the prior's mean, with its simulated trajectory.

    `error` is the largest relative gap between collocation and simulation. `margins` are what each requirement was
    tightened by, to hold between the collocation points too.
    """

    solution: CollocationSolution
    trajectory: Array
    elements: int
    error: float
    margins: Array


class Collocation:
    """The programme with `elements` polynomials of this `degree` in each interval. `scheme` may be "legendre"."""

    def __init__(
        self, problem: BatchProblem, scales: Scales, elements: int, degree: int = 3, scheme: str = "radau"
    ) -> None:
        self.problem, self.scales = problem, scales
        model = problem.model
        states, moving = model.span["state"].stop, model.span["algebraic"].stop
        nodes = ca.collocation_points(degree, scheme)
        differentiation, ends, _ = ca.collocation_coeff(nodes)
        entries = ca.SX.sym("entries", len(scales.entries))
        rest = entries * scales.entries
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
            solved = unknowns[-1] * ca.DM(scales.variables[first:moving])
            argument = ca.vertcat(*([] if known is None else [known]), solved, held[moving:, 0])
            rates, residuals, outputs = model.function(argument)
            equations.append(residuals)
            return ca.vertcat(argument, outputs), rates

        trajectory, now = [], held[:states, 0]
        for k in range(problem.intervals):
            held[problem.input_rows, 0] = inputs[:, k]
            columns = [point(k, 0.0, now)[0]]
            for element in range(elements):
                inner, rates = zip(*(point(k, (element + node) / elements, None) for node in nodes), strict=True)
                polynomial = ca.horzcat(now, *(variables[:states, 0] for variables in inner))
                defects = polynomial @ differentiation - length / elements * ca.horzcat(*rates)
                equations.append(ca.vec(defects) / np.tile(scales.variables[:states], degree))
                last = inner[-1] if nodes[-1] == 1 else point(k, (element + 1) / elements, polynomial @ ends)[0]
                columns.append(last)
                now = last[:states, 0]
            trajectory.append(ca.horzcat(*columns[:: elements // problem.points]))

        limits = problem.constraints(trajectory, [length] * problem.intervals) / ca.DM(scales.constraints)
        self._equations = sum(equation.numel() for equation in equations)
        self._programme = nlp.Programme(
            ca.vertcat(*unknowns),
            problem.cost(trajectory, rest[-1]) / scales.cost,
            ca.vertcat(limits, *equations),
            what="the nominal recipe",
            options={"max_iter": 300, "mu_init": 1e-3, "bound_push": 1e-4},
        )

    def solve(self, recipe: Recipe, trajectory: Array, margins: Array) -> CollocationSolution:
        """Optimise from a recipe and its trajectory, with each requirement tightened by its margin."""
        problem, scales = self.problem, self.scales
        grid = np.linspace(0, 1, trajectory.shape[-1])
        guess = [np.interp(share, grid, trajectory[k, row]) for k, share, row in self._places]
        scale = np.append(scales.entries, [scales.variables[row] for _, _, row in self._places])
        # An algebraic variable's bounds pick its root. A state's are no constraint: that is what limits are for.
        ranges = [v.bounds if v.role == "algebraic" else (-np.inf, np.inf) for v in problem.model.variables]
        bounds = np.hstack([problem.bounds(), np.transpose([ranges[row] for _, _, row in self._places])]) / scale
        highest, zeros = -problem.by_row(margins) / scales.constraints, np.zeros(self._equations)
        optimum = self._programme.solve(
            np.append(recipe.rest(), guess) / scale,
            bounds=(bounds[0], bounds[1]),
            constraints=(np.append(np.full_like(highest, -np.inf), zeros), np.append(highest, zeros)),
        )
        entries, rows = slice(len(scales.entries)), slice(len(highest))
        rest = snap_to_bounds(optimum.variables[entries] * scales.entries, *problem.bounds(), ON_BOUND * scales.entries)
        return CollocationSolution(
            problem.recipe(rest),
            np.append(optimum.objective * scales.cost, optimum.constraints[rows] * scales.constraints),
            highest * scales.constraints,
            optimum.multipliers[rows] * scales.cost / scales.constraints,
            optimum.bound_multipliers[entries] * scales.cost / scales.entries,
        )


def nominal_optimum(problem: BatchProblem) -> NominalOptimum:
    """The best recipe from a few starts, refined until its simulation confirms it and keeps every limit."""
    simulator = Simulator(problem)
    elements, margins = max(problem.points, 2), np.zeros(len(problem.requirements))
    recipe, trajectory = _coarse_optimum(problem, simulator, elements)
    scales = scales_of(problem, recipe, trajectory)
    collocation = Collocation(problem, scales, elements)
    factor = 1.05  # grows, because a peak that is pressed down at the points can rise further between them
    for _ in range(20):
        solution = collocation.solve(recipe, trajectory, margins)
        recipe = solution.recipe
        trajectory = simulator.trajectory(recipe, problem.mean)
        error = _error(problem, scales, solution, trajectory)
        excess = problem.excess(problem.extremes(trajectory))
        if error > ACCURACY / 4 and elements < MOST_ELEMENTS:
            elements *= 2
            collocation = Collocation(problem, scales, elements)
        elif (excess > 0).any():
            margins = margins + np.where(excess > 0, factor * excess + 1e-8 * scales.requirements, 0.0)
            factor *= 1.5
        else:
            return NominalOptimum(solution, trajectory, elements, error, margins)
    raise SolverError(
        f"The nominal recipe breaks {problem.label(int(np.argmax(excess / scales.requirements)))} between its "
        "collocation points, however it is tightened. Use more intervals.",
        nlp.NOT_CONVERGED,
    )


def _coarse_optimum(problem: BatchProblem, simulator: Simulator, elements: int) -> tuple[Recipe, Array]:
    """The best optimum on the coarsest mesh, with its trajectory. Starts are repaired only if none works as it is.

    A coarse mesh can have solutions that the plant has not, such as one with a negative concentration.
    """
    recipes, found, failures = starts.screened(problem)[:STARTS], [], []
    collocation = None
    for repair in (False, True) if problem.requirements else (False,):
        for recipe in recipes:
            try:
                start = starts.repaired(problem, recipe) if repair else recipe
                trajectory = simulator.trajectory(start, problem.mean)
                if collocation is None or not found:
                    collocation = Collocation(problem, scales_of(problem, start, trajectory), elements)
                solution = collocation.solve(start, trajectory, np.zeros(len(problem.requirements)))
                trajectory = simulator.trajectory(solution.recipe, problem.mean)
                spurious = _error(problem, collocation.scales, solution, trajectory) > SPURIOUS
                found.append((spurious, solution.predicted[0], solution.recipe, trajectory))
            except SolverError as failure:
                failures.append(failure)
        if not all(spurious for spurious, *_ in found):
            break
    if not found:
        raise next((failure for failure in failures if failure.reason == nlp.INFEASIBLE), failures[0])
    return min(found, key=lambda each: each[:2])[2:]


def _error(problem: BatchProblem, scales: Scales, solution: CollocationSolution, trajectory: Array) -> float:
    """The largest relative gap between what collocation predicts and what simulation finds."""
    gaps = cost_and_constraints(problem, solution.recipe, trajectory) - solution.predicted
    return float(np.abs(gaps / np.append(scales.cost, scales.constraints)).max())

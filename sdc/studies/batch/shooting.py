"""Single shooting: the cost, constraints and readings of a batch as functions of its recipe, the states eliminated.

    x_k = F(x_{k−1}, u_k, p, length_k),   k = 1 … N

These are called thousands of times, so F takes fixed steps, as few as ACCURACY allows, and its derivatives are exact.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dynamics
from sdc.model.linear import Linearizer
from sdc.model.symbolic.buffered import Buffered, with_jacobian
from sdc.studies.batch.problem import ACCURACY, BatchProblem, Recipe
from sdc.studies.batch.simulation import Scales, cost_and_constraints, with_opening

STEPS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64)
#: Up to this many operations, a whole batch is written out as one scalar expression, which is faster to call.
MOST_OPERATIONS = 150_000
#: Runge-Kutta is stable while step × |eigenvalue| < 2.78. This leaves room for a batch that takes twice as long.
STABLE_STEP = 1.3


@dataclass(frozen=True)
class Discretisation:
    """`steps` between two points of a plan: Radau steps if `implicit`, and otherwise Runge-Kutta."""

    implicit: bool
    steps: int


class Shooting:
    """Builds the functions of one problem, each on first use."""

    def __init__(self, problem: BatchProblem, scales: Scales, scheme: Discretisation) -> None:
        self.problem, self.scales, self.scheme = problem, scales, scheme
        model = problem.model
        if scheme.implicit:
            self._expands, integrator = False, dynamics.implicit(model, scheme.steps, problem.points)
        else:
            calls = 4 * scheme.steps * problem.points * problem.intervals
            self._expands = calls * model.function.n_instructions() <= MOST_OPERATIONS
            integrator = dynamics.explicit(model, scheme.steps, problem.points)
        self._interval = with_opening(model, integrator)
        self._sensitivities: dict[int, Buffered] = {}

    def prediction(self, done: int) -> ca.Function:
        """(a recipe's rest, its past, the uncertain quantities) → the cost and then all constraints, in one column."""
        problem, width = self.problem, len(self.problem.inputs)
        left = problem.intervals - done
        rest, past = ca.MX.sym("rest", left * width + 1), ca.MX.sym("past", done * (width + 1))
        uncertain = ca.MX.sym("uncertain", len(problem.mean))
        applied, elapsed = ca.vertsplit(past, [0, done * width, past.numel()])
        lengths = [elapsed[k] for k in range(done)] + [(rest[-1] - ca.sum1(elapsed)) / left] * left
        trajectory = self._trajectory(ca.vertcat(applied, rest[:-1]), lengths, uncertain)
        both = ca.vertcat(problem.cost(trajectory, rest[-1]), problem.constraints(trajectory, lengths))
        return self._function([rest, past, uncertain], both)

    def readings(self, recipe: Recipe, done: int, uncertain: Array) -> tuple[Array, Array]:
        """What is read after each of the first intervals, (done, sensors), and its Jacobian by `uncertain`."""
        values, jacobian = self._sensitivity(done)(recipe.past(done), uncertain)
        return values.reshape(done, -1).copy(), jacobian.reshape(done, -1, len(uncertain)).copy()

    def constraints(self, recipe: Recipe, uncertain: Array) -> tuple[Array, Array]:
        """The constraints of a recipe, and their Jacobian by `uncertain`."""
        values, jacobian = self._sensitivity(self.problem.intervals)(recipe.past(self.problem.intervals), uncertain)
        return values[:, 0].copy(), jacobian.copy()

    def _sensitivity(self, done: int) -> Buffered:
        """(a recipe's past, the uncertain quantities) → its readings, or for a whole batch its constraints."""
        if done not in self._sensitivities:
            problem = self.problem
            past = ca.MX.sym("past", done * (len(problem.inputs) + 1))
            uncertain, lengths = ca.MX.sym("uncertain", len(problem.mean)), ca.vertsplit(past[-done:])
            trajectory = self._trajectory(past[:-done], lengths, uncertain)
            if done == problem.intervals:
                result = problem.constraints(trajectory, lengths)
            else:
                result = ca.vertcat(*(interval[problem.sensor_rows, -1] for interval in trajectory))
            self._sensitivities[done] = Buffered(with_jacobian(self._function([past, uncertain], result), 1))
        return self._sensitivities[done]

    def _trajectory(self, inputs: ca.MX, lengths: list[ca.MX], uncertain: ca.MX) -> list[ca.MX]:
        problem, width = self.problem, len(self.problem.inputs)
        argument, trajectory = ca.MX(ca.DM(problem.start)), []
        if problem.uncertain_rows:
            argument[problem.uncertain_rows] = uncertain
        moving = slice(0, problem.model.span["algebraic"].stop)
        for k, length in enumerate(lengths):
            argument[problem.input_rows] = inputs[k * width : (k + 1) * width]
            trajectory.append(self._interval(argument, length))
            argument[moving] = trajectory[-1][moving, -1]
        return trajectory

    def _function(self, arguments: list[ca.MX], result: Any) -> ca.Function:
        if self.scheme.implicit:  # forward derivatives of an integrator are the dependable ones
            return ca.Function("batch", arguments, [ca.densify(result)], {"ad_weight": 0})
        function = ca.Function("batch", arguments, [ca.densify(result)])
        return function.expand() if self._expands else function


def fitted_scheme(problem: BatchProblem, scales: Scales, recipe: Recipe, trajectory: Array) -> Discretisation:
    """The cheapest scheme that reproduces a simulated trajectory and is stable."""
    explicit: list[int] = []
    if not problem.model.names("algebraic"):
        fewest = _fastest_rate(problem, trajectory) * recipe.lengths.max() / problem.points / STABLE_STEP
        explicit = [steps for steps in STEPS if fewest <= steps <= STEPS[-1] / problem.points]
    truth, scale = cost_and_constraints(problem, recipe, trajectory), np.append(scales.cost, scales.constraints)
    for scheme in [Discretisation(False, steps) for steps in explicit] + [
        Discretisation(True, steps) for steps in STEPS
    ]:
        try:
            prediction = Shooting(problem, scales, scheme).prediction(0)
            values = dynamics.evaluate(prediction, recipe.rest(), recipe.past(0), problem.mean)[0][:, 0]
        except SolverError:
            continue
        if (np.abs(values - truth) <= ACCURACY * scale).all():
            return scheme
    raise SolverError(
        f"{STEPS[-1] * problem.points} steps in each interval do not follow the plant accurately enough to plan with. "
        "Use more intervals, and smooth any switch in the equations.",
        dynamics.INTEGRATION_FAILED,
    )


def _fastest_rate(problem: BatchProblem, trajectory: Array) -> float:
    linearize = Linearizer(problem.model)
    rates = [0.0]
    for variables in [*trajectory[:, :, 0], *trajectory[:, :, -1]]:
        try:
            rates.append(np.abs(np.linalg.eigvals(linearize(variables).A)).max())
        except SolverError:
            continue
    return float(max(rates))

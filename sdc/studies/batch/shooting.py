"""The batch with its states eliminated: cost, constraints and readings as functions of a recipe alone.

These are small and are called thousands of times, so they take fixed steps, as few as the accuracy allows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dynamics
from sdc.model.buffered import Buffered
from sdc.model.linear import Linearizer
from sdc.studies.batch.problem import ACCURACY, Problem, Recipe, Sizes
from sdc.studies.batch.simulation import judged, with_opening

STEPS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64)
#: Up to this many operations, a whole batch is written out as one scalar expression, which is faster to call.
MOST_OPERATIONS = 150_000


@dataclass(frozen=True)
class Scheme:
    """`steps` between two points of a plan: Radau steps if `implicit`, and otherwise Runge-Kutta."""

    implicit: bool
    steps: int


class Shooting:
    """Builds the functions of one problem, each on first use."""

    def __init__(self, problem: Problem, sizes: Sizes, scheme: Scheme) -> None:
        self.problem, self.sizes, self.scheme = problem, sizes, scheme
        model = problem.model
        if scheme.implicit:
            self._expands, integrator = False, dynamics.implicit(model, scheme.steps, problem.points)
        else:
            calls = 4 * scheme.steps * problem.points * problem.intervals
            self._expands = calls * model.function.n_instructions() <= MOST_OPERATIONS
            integrator = dynamics.explicit(model, scheme.steps, problem.points)
        self._interval = with_opening(model, integrator)
        self._readings: dict[int, Buffered] = {}

    def outlook(self, done: int) -> ca.Function:
        """(a recipe's rest, its past, the uncertain quantities) → the cost and then all constraints, in one column."""
        problem, width = self.problem, len(self.problem.inputs)
        left = problem.intervals - done
        rest, past = ca.MX.sym("rest", left * width + 1), ca.MX.sym("past", done * (width + 1))
        uncertain = ca.MX.sym("uncertain", len(problem.mean))
        applied, elapsed = ca.vertsplit(past, [0, done * width, past.numel()])
        lengths = [elapsed[k] for k in range(done)] + [(rest[-1] - ca.sum1(elapsed)) / left] * left
        course = self._course(ca.vertcat(applied, rest[:-1]), lengths, uncertain)
        both = ca.vertcat(problem.cost(course, rest[-1]), problem.constraints(course, lengths))
        return self._function([rest, past, uncertain], both)

    def readings(self, recipe: Recipe, done: int, uncertain: Array) -> tuple[Array, Array]:
        """What each sensor reads at the end of each of the first intervals, and the derivatives by `uncertain`."""
        if done not in self._readings:
            past, symbol = ca.MX.sym("past", len(recipe.past(done))), ca.MX.sym("uncertain", len(uncertain))
            course = self._course(past[:-done], ca.vertsplit(past[-done:]), symbol)
            rows = [self.problem.model.index[name] for name in self.problem.sensors]
            function = self._function([past, symbol], ca.vertcat(*(interval[rows, -1] for interval in course)))
            self._readings[done] = with_jacobian(function, 1)
        values, slopes = self._readings[done](recipe.past(done), uncertain)
        return values.reshape(done, -1).copy(), slopes.reshape(done, -1, len(uncertain)).copy()

    def sensitivities(self, recipe: Recipe, uncertain: Array) -> tuple[Array, Array]:
        """The constraints of a recipe, and their derivatives by `uncertain`."""
        values, slopes = self._sensitivities(recipe.past(self.problem.intervals), uncertain)
        return values[:, 0].copy(), slopes.copy()

    @cached_property
    def _sensitivities(self) -> Buffered:
        problem = self.problem
        whole = ca.MX.sym("recipe", problem.intervals * (len(problem.inputs) + 1))
        uncertain = ca.MX.sym("uncertain", len(problem.mean))
        lengths = ca.vertsplit(whole[-problem.intervals :])
        course = self._course(whole[: -problem.intervals], lengths, uncertain)
        return with_jacobian(self._function([whole, uncertain], problem.constraints(course, lengths)), 1)

    def _course(self, inputs: ca.MX, lengths: list[ca.MX], uncertain: ca.MX) -> list[ca.MX]:
        problem, width = self.problem, len(self.problem.inputs)
        argument, course = ca.MX(ca.DM(problem.start)), []
        if problem.uncertain_rows:
            argument[problem.uncertain_rows] = uncertain
        moving = slice(0, problem.model.span["algebraic"].stop)
        for k, length in enumerate(lengths):
            argument[problem.input_rows] = inputs[k * width : (k + 1) * width]
            course.append(self._interval(argument, length))
            argument[moving] = course[-1][moving, -1]
        return course

    def _function(self, arguments: list[ca.MX], result: Any) -> ca.Function:
        if self.scheme.implicit:  # forward derivatives of an integrator are the dependable ones
            return ca.Function("batch", arguments, [ca.densify(result)], {"ad_weight": 0})
        function = ca.Function("batch", arguments, [ca.densify(result)])
        return function.expand() if self._expands else function


def symbols(function: ca.Function) -> list[Any]:
    """Fresh arguments, of the type that the function is made of."""
    return function.sx_in() if function.is_a("SXFunction") else function.mx_in()


def with_jacobian(function: ca.Function, by: int) -> Buffered:
    """A function's result, together with its derivatives by one argument."""
    arguments = symbols(function)
    result = function(*arguments)
    return Buffered(ca.Function("slopes", arguments, [result, ca.densify(ca.jacobian(result, arguments[by]))]))


def fitted_scheme(problem: Problem, sizes: Sizes, recipe: Recipe, course: Array) -> Scheme:
    """The cheapest scheme that reproduces a simulated course, and stays stable if the batch takes twice as long."""
    explicit: list[int] = []
    if not problem.model.names("algebraic"):
        fewest = _fastest_rate(problem, course) * recipe.lengths.max() / problem.points / 1.3
        explicit = [steps for steps in STEPS if fewest <= steps <= STEPS[-1] / problem.points]
    truth, scale = judged(problem, recipe, course), np.append(sizes.cost, sizes.constraints)
    for scheme in [Scheme(False, steps) for steps in explicit] + [Scheme(True, steps) for steps in STEPS]:
        try:
            outlook = Shooting(problem, sizes, scheme).outlook(0)
            values = dynamics.evaluate(outlook, recipe.rest(), recipe.past(0), problem.mean)[0][:, 0]
        except SolverError:
            continue
        if (np.abs(values - truth) <= ACCURACY * scale).all():
            return scheme
    raise SolverError(
        f"{STEPS[-1] * problem.points} steps in each interval do not follow the plant accurately enough to plan with. "
        "Use more intervals, and smooth any switch in the equations.",
        dynamics.INTEGRATION_FAILED,
    )


def _fastest_rate(problem: Problem, course: Array) -> float:
    linearize = Linearizer(problem.model)
    rates = [0.0]
    for variables in [*course[:, :, 0], *course[:, :, -1]]:
        try:
            rates.append(np.abs(np.linalg.eigvals(linearize(variables).A)).max())
        except SolverError:
            continue
    return float(max(rates))

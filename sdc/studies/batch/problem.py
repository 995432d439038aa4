"""A batch as an optimal control problem, with inputs that are constant over each of N intervals.

    minimise c(x(T), T) over u₁ … u_N and T,   subject to   dx/dt = f(x, u, p)   and   g ≤ 0

A *recipe* is a value of u₁ … u_N and T. The rows of g are the end limits, the path limits at PATH_POINTS times in each
interval, and the inputs' rate limits. A *trajectory* has the shape (intervals, variables, 1 + points): all variables
as an interval opens, then at equally spaced times up to its end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.model.equations import Model, Variable
from sdc.studies.limits import Requirement
from sdc.uncertainty.distributions import Joint, square_root

DURATION = "duration"
#: The decision that names a policy's sensors, and its value for the policy that has none.
SENSORS, OFF_LINE = "sensors", "off-line"
#: How many times in each interval a plan holds a path limit.
PATH_POINTS = 8
#: The error allowed to a discretised model, relative to the scale of each limited variable and of the cost.
ACCURACY = 2e-5
#: The share of the width between an upper and a lower limit that their back-offs may take.
FULLEST = 0.99
#: An entry that a solver leaves this near to a bound, relative to its scale, is put on it.
ON_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Recipe:
    """A row of `inputs` for each interval, and the intervals' `lengths`."""

    inputs: Array
    lengths: Array

    @property
    def duration(self) -> float:
        return float(self.lengths.sum())

    def past(self, done: int) -> Array:
        """The inputs and lengths of the first `done` intervals, as a vector."""
        return np.concatenate([self.inputs[:done].ravel(), self.lengths[:done]])

    def rest(self, done: int = 0) -> Array:
        """What is left to decide after `done` intervals: the remaining inputs, then the duration of the whole batch."""
        return np.append(self.inputs[done:], self.duration)

    def revised(self, done: int, rest: Array) -> "Recipe":
        """The same past with another rest, whose intervals are of equal length."""
        inputs, lengths = self.inputs.copy(), self.lengths.copy()
        inputs[done:] = rest[:-1].reshape(inputs[done:].shape)
        lengths[done:] = (rest[-1] - lengths[:done].sum()) / (len(lengths) - done)
        return Recipe(inputs, lengths)


class ConstraintRows(NamedTuple):
    """For each constraint: its requirement (-1 for a rate limit), its interval, point and variable, and its sign."""

    owner: Array
    interval: Array
    point: Array
    variable: Array
    sign: Array


@dataclass(frozen=True, eq=False)
class BatchProblem:
    """`start` is the model's argument at time zero, and the first `on_path` requirements hold throughout.

    `price` maps the final variables and the duration to the named `terms`, and `sign` × their sum is minimised.
    """

    model: Model
    start: Array
    inputs: tuple[Variable, ...]
    duration: tuple[float, float]
    intervals: int
    requirements: tuple[Requirement, ...]
    on_path: int
    prior: Joint
    sensors: Mapping[str, Any]
    updates: int
    price: ca.Function
    terms: tuple[str, ...]
    sign: float
    unit: str
    #: Whether the objective is the duration itself.
    shortest: bool
    #: What verification tests: the requirements, and then any joint one.
    tested: tuple[Requirement, ...]
    #: The sensors of each policy that is compared, by its name.
    sets: Mapping[str, tuple[str, ...]]

    @property
    def points(self) -> int:
        return PATH_POINTS if self.on_path else 1

    @cached_property
    def mean(self) -> Array:
        return self.prior.mean

    @cached_property
    def root(self) -> Array:
        """The uncertain quantities are `mean` + `root` @ scores, where the scores have unit covariance."""
        names = self.prior.names
        return square_root(self.prior.covariance, names, "The covariance") if names else np.zeros((0, 0))

    @cached_property
    def _precisions(self) -> Array:
        return np.array([1 / error.std() for error in self.sensors.values()])

    def weights(self, read: Sequence[str]) -> Array:
        """For each sensor, one over its standard deviation if it is `read`, and otherwise zero."""
        return np.where([name in read for name in self.sensors], self._precisions, 0.0)

    @cached_property
    def input_rows(self) -> list[int]:
        return [self.model.index[variable.name] for variable in self.inputs]

    @cached_property
    def uncertain_rows(self) -> list[int]:
        return [self.model.index[name] for name in self.prior.names]

    @cached_property
    def sensor_rows(self) -> list[int]:
        return [self.model.index[name] for name in self.sensors]

    @cached_property
    def limited_rows(self) -> list[int]:
        return [self.model.index[requirement.variable] for requirement in self.requirements]

    @cached_property
    def signs(self) -> Array:
        return np.array([requirement.sign for requirement in self.requirements])

    @cached_property
    def limits(self) -> Array:
        return np.array([requirement.limit for requirement in self.requirements])

    @cached_property
    def entries(self) -> list[str]:
        """The names of the entries of a whole recipe's `rest`."""
        return [*(f"{v.name}.{k + 1}" for k in range(self.intervals) for v in self.inputs), DURATION]

    @cached_property
    def rows(self) -> ConstraintRows:
        """The constraints, interval by interval."""
        argument, _, _, outputs = self.model.symbols()
        variables = ca.vertcat(argument, outputs)
        jumping = argument[self.model.span["algebraic"].start : self.model.span["input"].stop]
        rated = [self.model.index[v.name] for v in self.inputs if np.isfinite(v.max_rate)]
        rows: list[tuple[int, ...]] = []
        for k in range(self.intervals):
            if k > 0:
                rows += [(-1, k, 0, row, sign) for row in rated for sign in (-1, 1)]
            for owner, row in enumerate(self.limited_rows):
                if owner < self.on_path:  # the opening repeats the last point, unless the variable jumps with an input
                    points = list(range(0 if ca.depends_on(variables[row], jumping) else 1, self.points + 1))
                else:
                    points = [self.points] if k == self.intervals - 1 else []
                rows += [(owner, k, point, row, int(self.signs[owner])) for point in points]
        return ConstraintRows(*np.array(rows, int).reshape(-1, 5).T)

    @cached_property
    def quantiles(self) -> Array:
        """How many standard deviations each constraint is backed off."""
        return self.by_row([ndtri(requirement.probability or 0.5) for requirement in self.requirements])

    @cached_property
    def windows(self) -> list[tuple[int, int, float]]:
        """Each pair of constraints that hold one value from above and from below, with the width between them."""
        rows, limits = self.rows, self.by_row(self.limits)
        above, below = ((rows.owner >= 0) & (rows.sign == sign) for sign in (1, -1))
        places = np.column_stack([rows.interval, rows.point, rows.variable])
        return [
            (int(upper), int(lower), float(limits[upper] - limits[lower]))
            for upper in np.flatnonzero(above)
            for lower in np.flatnonzero(below & (places == places[upper]).all(axis=1) & (limits < limits[upper]))
        ]

    def fitted(self, backoffs: Array) -> Array:
        """Back-offs that would close a window are shrunk, so that a plan aims at its middle."""
        backoffs = backoffs.copy()
        for upper, lower, width in self.windows:
            both = backoffs[upper] + backoffs[lower]
            if both > FULLEST * width:
                backoffs[[upper, lower]] *= FULLEST * width / both
        return backoffs

    def by_row(self, values: Any) -> Array:
        """Repeat a value for each requirement over its constraints. Rate limits get zero."""
        return np.append(values, 0.0)[self.rows.owner]

    def by_requirement(self, values: Array) -> Array:
        """The largest value among each requirement's constraints."""
        return np.array([values[self.rows.owner == owner].max() for owner in range(len(self.requirements))])

    def label(self, owner: int) -> str:
        return f"{self.requirements[owner]} {'throughout' if owner < self.on_path else 'at the end'}"

    def bounds(self, done: int = 0, elapsed: float = 0.0) -> tuple[Array, Array]:
        """The bounds of a recipe's `rest`."""
        lower, upper = np.tile(np.reshape([v.bounds for v in self.inputs], (-1, 2)).T, self.intervals - done)
        shortest = min(max(self.duration[0], elapsed * (1 + 1e-6)), self.duration[1])
        return np.append(lower, shortest), np.append(upper, self.duration[1])

    def recipe(self, rest: Array) -> Recipe:
        """The recipe with these entries, on equal intervals."""
        return Recipe(np.zeros((self.intervals, len(self.inputs))), np.zeros(self.intervals)).revised(0, rest)

    @property
    def guess(self) -> Recipe:
        """The inputs' guesses throughout, for the middle of the durations allowed."""
        inputs = np.tile([variable.value for variable in self.inputs], self.intervals)
        return self.recipe(np.append(inputs, np.mean(self.duration)))

    def initial(self, uncertain: Array) -> Array:
        """The model's argument at time zero, for these values of the uncertain quantities."""
        argument = self.start.copy()
        argument[self.uncertain_rows] = uncertain
        return argument

    def cost(self, trajectory: Sequence[Any], duration: Any) -> Any:
        """What is minimised, for a trajectory of numbers or symbols."""
        return self.sign * ca.sum1(self.price(trajectory[-1][:, -1], duration))

    def constraints(self, trajectory: Sequence[Any], lengths: Sequence[Any]) -> Any:
        """A column that is positive where a limit is broken, for a trajectory of numbers or symbols with `points`."""
        entries = []
        for owner, k, point, row, sign in zip(*(column.tolist() for column in self.rows), strict=True):
            if owner < 0:
                allowed = self.model.variables[row].max_rate * lengths[k - 1]
                entries.append(sign * (trajectory[k][row, 0] - trajectory[k - 1][row, 0]) - allowed)
            else:
                entries.append(sign * (trajectory[k][row, point] - self.requirements[owner].limit))
        return ca.vertcat(ca.DM(0, 1), *entries)

    def extremes(self, trajectory: Array) -> Array:
        """The value by which each requirement is judged: its variable's worst along the path, or its last."""
        signed = self.signs[:, None] * trajectory[:, self.limited_rows]
        worst = np.where(np.arange(len(self.signs)) < self.on_path, signed.max(axis=(0, 2)), signed[-1, :, -1])
        return self.signs * worst

    def excess(self, values: Array) -> Array:
        """How far a value for each requirement lies beyond its limit."""
        return self.signs * (values - self.limits)

"""How one design's variables respond to the uncertain inputs, by each method: statistics and their slopes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.studies.chance.problem import Point, Problem, Solved
from sdc.studies.chance.statistics import Statistic, Weighted, weighted
from sdc.studies.chance.taylor import Taylor

#: The share of a decision's range over which the series' terms are differenced.
STEP = 1e-6


class Response(ABC):
    """Works out only what is asked for. Slopes are by the continuous decisions, in their own units."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self._weighted: dict[Statistic, Weighted] = {}

    def value(self, statistic: Statistic) -> float:
        """A statistic, or NaN if samples that it needs have failed."""
        row = self.problem.model.index[statistic.name]
        if not self._is_certain(statistic):
            return self._weigh(statistic, row).value
        return 0.0 if statistic.kind == "std" else float(self.point.values[row])

    def slope(self, statistic: Statistic) -> Array:
        row = self.problem.model.index[statistic.name]
        if not self._is_certain(statistic):
            return self._slope(row, self._weigh(statistic, row))
        return self._nominal_slopes[row] * (statistic.kind != "std")

    def piece(self, statistic: Statistic) -> Statistic:
        """The smooth piece of a statistic that gives its value here."""
        return statistic

    @property
    def failed(self) -> float:
        """The share of the samples that have no steady state."""
        return 0.0

    @abstractmethod
    def _estimate(self, statistic: Statistic, row: int) -> Weighted: ...

    @abstractmethod
    def _slope(self, row: int, estimate: Weighted) -> Array: ...

    def _is_certain(self, statistic: Statistic) -> bool:
        return statistic.kind == "nominal" or statistic.name not in self.problem.uncertain

    def _weigh(self, statistic: Statistic, row: int) -> Weighted:
        if statistic not in self._weighted:
            with np.errstate(all="ignore"):
                self._weighted[statistic] = self._estimate(statistic, row)
        return self._weighted[statistic]

    @cached_property
    def _nominal_slopes(self) -> Array:
        return self.problem.ensemble.slopes(self.point.root[None], self.point.known[None], self.problem.decided)[0]


class Sampled(Response):
    """The plant itself, solved at `draws`."""

    def __init__(self, problem: Problem, point: Point, draws: Array) -> None:
        super().__init__(problem, point)
        self._draws = draws

    @property
    def failed(self) -> float:
        return float(np.isnan(self._solved.values).any(axis=1).mean())

    @cached_property
    def _solved(self) -> Solved:
        return self.problem.sample(self.point, self._draws, self.problem.ensemble)

    def _estimate(self, statistic: Statistic, row: int) -> Weighted:
        return weighted(statistic, np.ascontiguousarray(self._solved.values[:, row]))

    def _slope(self, row: int, estimate: Weighted) -> Array:
        unknowns, knowns, _ = self._solved
        rows, problem = estimate.rows, self.problem
        return estimate.weights @ problem.ensemble.slopes(unknowns[rows], knowns[rows], problem.decided, [row])[:, 0]


class Boxed(Sampled):
    """Quantiles are the extremes over the points of a `box`. Moments come from `draws`."""

    def __init__(self, problem: Problem, point: Point, box: Array, draws: Array) -> None:
        super().__init__(problem, point, box)
        self._moments = Sampled(problem, point, draws)

    def value(self, statistic: Statistic) -> float:
        return self._moments.value(statistic) if statistic.kind in ("mean", "std") else super().value(statistic)

    def slope(self, statistic: Statistic) -> Array:
        return self._moments.slope(statistic) if statistic.kind in ("mean", "std") else super().slope(statistic)

    def piece(self, statistic: Statistic) -> Statistic:
        if self._is_certain(statistic):
            return statistic
        return statistic._replace(piece=int(self._weigh(statistic, self.problem.model.index[statistic.name]).rows[0]))

    def _estimate(self, statistic: Statistic, row: int) -> Weighted:
        values = self._solved.values[:, row]
        worst = int(np.argmax(statistic.sign * values)) if statistic.piece is None else statistic.piece
        return Weighted(float(values[worst]), np.array([worst]), np.ones(1))


class Expanded(Response):
    """The plant's power series. `table()` holds each of its terms at each point of a sample."""

    def __init__(self, problem: Problem, point: Point, taylor: Taylor, order: int, table: Callable[[], Array]) -> None:
        super().__init__(problem, point)
        self._taylor, self._order, self._table = taylor, order, table

    @cached_property
    def _terms(self) -> Array:
        return self._taylor.coefficients(self.point.root[None], self.point.known[None], self._order)[0]

    @cached_property
    def _term_slopes(self) -> Array:
        """Differences of the exact terms, a small step inward along the steady state's tangent."""
        problem, point = self.problem, self.point
        low, high = np.array([(each.low, each.high) for each in problem.ranges.values()]).T
        here = point.known[problem.decided]
        widths = np.where([each.log for each in problem.ranges.values()], here, high - low)
        steps = STEP * np.where(here + STEP * widths < high, widths, -widths)
        knowns = np.tile(point.known, (len(steps), 1))
        knowns[np.arange(len(steps)), problem.decided] += steps
        tangent = self._nominal_slopes[[problem.model.index[name] for name in problem.balance.unknowns]]
        moved = self._taylor.coefficients(point.root + (tangent * steps).T, knowns, self._order)
        return (moved - self._terms) / steps[:, None, None]

    def _estimate(self, statistic: Statistic, row: int) -> Weighted:
        return weighted(statistic, self.point.values[row] + self._terms[:, row] @ self._table())

    def _slope(self, row: int, estimate: Weighted) -> Array:
        table = self._table()
        by_term = np.bincount(estimate.rows, estimate.weights, table.shape[1]) @ table.T
        return estimate.weights.sum() * self._nominal_slopes[row] + self._term_slopes[:, :, row] @ by_term


class Linearised(Expanded):
    """The first-order series of normal inputs, which is normal. An estimate's weights are on the constant and terms."""

    def _estimate(self, statistic: Statistic, row: int) -> Weighted:
        terms = self._terms[:, row]
        pulled = self.problem.joint.correlation @ terms
        std = math.sqrt(max(terms @ pulled, 0.0))
        constant = float(statistic.kind != "std")
        multiple = statistic.sign * float(ndtri(statistic.probability)) if constant else 1.0
        weights = np.append(constant, multiple * pulled / (std or 1.0))
        return Weighted(float(constant * self.point.values[row] + multiple * std), np.arange(len(weights)), weights)

    def _slope(self, row: int, estimate: Weighted) -> Array:
        constant, by_term = estimate.weights[0], estimate.weights[1:]
        return constant * self._nominal_slopes[row] + self._term_slopes[:, :, row] @ by_term

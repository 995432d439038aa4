"""Uncertainty propagation: the statistics of one design's variables by each method, and their gradients.

Every statistic is a function of the variable's values yᵢ in the runs of a sample. So its gradient by the continuous
decisions, of shape (decisions,) and in their own units, is Σ wᵢ ∇yᵢ, with wᵢ its derivative by yᵢ. The methods differ
only in where yᵢ and ∇yᵢ come from. All limits hold at once where the largest of their scaled excesses is not positive,
so a joint probability is a quantile too, and each run takes the gradient of the limit that is worst in it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.studies.chance.problem import ChanceProblem, NominalPoint, SteadyStates
from sdc.studies.chance.statistics import SteadyStatistic, Weighted, weighted
from sdc.studies.chance.taylor import Taylor
from sdc.studies.limits import JOINT

#: The share of a decision's range over which the series' terms are differenced.
STEP = 1e-6


class Propagation(ABC):
    """Works out only what is asked for."""

    def __init__(self, problem: ChanceProblem, point: NominalPoint) -> None:
        self.problem, self.point, self._rows = problem, point, problem.model.index
        self._weighted: dict[SteadyStatistic, Weighted] = {}

    def value(self, statistic: SteadyStatistic) -> float:
        """A statistic, or NaN if runs that it needs have failed."""
        if self.problem.varies(statistic):
            return self._weigh(statistic).value
        return 0.0 if statistic.kind == "std" else float(self.point.values[self._rows[statistic.name]])

    def gradient(self, statistic: SteadyStatistic) -> Array:
        if not self.problem.varies(statistic):
            return self._nominal_jacobian[self._rows[statistic.name]] * (statistic.kind != "std")
        _, runs, weights = self._weigh(statistic)
        if statistic.name != JOINT:
            return self._gradient(self._rows[statistic.name], runs, weights)
        limits = self.problem.joint_limits
        factors = [r.sign / (r.scale or 1.0) for r in limits]
        excesses = [
            factor * (self._values(r.variable)[runs] - r.limit) for r, factor in zip(limits, factors, strict=True)
        ]
        worst = np.argmax(excesses, axis=0)
        gradient = np.zeros(len(self.problem.ranges))
        for number in np.unique(worst):
            limit, own = limits[number], worst == number
            gradient += self._gradient(self._rows[limit.variable], runs[own], weights[own] * factors[number])
        return gradient

    def piece(self, statistic: SteadyStatistic) -> SteadyStatistic:
        """The smooth piece of a statistic that gives its value here."""
        return statistic

    @property
    def failed(self) -> float:
        """The share of the runs that have no steady state."""
        return 0.0

    @abstractmethod
    def _values(self, name: str) -> Array:
        """A variable in each run."""

    @abstractmethod
    def _gradient(self, row: int, runs: Array, weights: Array) -> Array:
        """Σ wᵢ ∇yᵢ of the model's variable in `row`."""

    def _estimate(self, statistic: SteadyStatistic) -> Weighted:
        return weighted(statistic, self._sample(statistic.name))

    def _sample(self, name: str) -> Array:
        return self.problem.joint_excess(self._values) if name == JOINT else self._values(name)

    def _weigh(self, statistic: SteadyStatistic) -> Weighted:
        if statistic not in self._weighted:
            with np.errstate(all="ignore"):
                self._weighted[statistic] = self._estimate(statistic)
        return self._weighted[statistic]

    @cached_property
    def _nominal_jacobian(self) -> Array:
        return self.problem.ensemble.jacobians(self.point.root[None], self.point.known[None], self.problem.decided)[0]


class SampledPlant(Propagation):
    """The plant itself, solved at `draws`."""

    def __init__(self, problem: ChanceProblem, point: NominalPoint, draws: Array) -> None:
        super().__init__(problem, point)
        self._draws = draws

    @property
    def failed(self) -> float:
        return float(np.isnan(self._solved.values).any(axis=1).mean())

    @cached_property
    def _solved(self) -> SteadyStates:
        return self.problem.sample(self.point, self._draws, self.problem.ensemble)

    def _values(self, name: str) -> Array:
        return np.ascontiguousarray(self._solved.values[:, self._rows[name]])

    def _gradient(self, row: int, runs: Array, weights: Array) -> Array:
        unknowns, knowns, _ = self._solved
        jacobians = self.problem.ensemble.jacobians(unknowns[runs], knowns[runs], self.problem.decided, [row])
        return weights @ jacobians[:, 0]


class Boxed(SampledPlant):
    """Quantiles are the extremes over the points of a `box`. Moments come from `draws`."""

    def __init__(self, problem: ChanceProblem, point: NominalPoint, box: Array, draws: Array) -> None:
        super().__init__(problem, point, box)
        self._moments = SampledPlant(problem, point, draws)

    def value(self, statistic: SteadyStatistic) -> float:
        return self._moments.value(statistic) if statistic.kind in ("mean", "std") else super().value(statistic)

    def gradient(self, statistic: SteadyStatistic) -> Array:
        return self._moments.gradient(statistic) if statistic.kind in ("mean", "std") else super().gradient(statistic)

    def piece(self, statistic: SteadyStatistic) -> SteadyStatistic:
        if not self.problem.varies(statistic):
            return statistic
        return statistic._replace(piece=int(self._weigh(statistic).runs[0]))

    def _estimate(self, statistic: SteadyStatistic) -> Weighted:
        values = self._sample(statistic.name)
        worst = int(np.argmax(statistic.sign * values)) if statistic.piece is None else statistic.piece
        return Weighted(float(values[worst]), np.array([worst]), np.ones(1))


class Expanded(Propagation):
    """The plant's power series. `table()` holds each of its monomials in each run, as (terms, runs)."""

    def __init__(
        self, problem: ChanceProblem, point: NominalPoint, taylor: Taylor, order: int, table: Callable[[], Array]
    ) -> None:
        super().__init__(problem, point)
        self._taylor, self._order, self._table = taylor, order, table

    @cached_property
    def _terms(self) -> Array:
        """The coefficients, as (terms, variables)."""
        return self._taylor.coefficients(self.point.root[None], self.point.known[None], self._order)[0]

    @cached_property
    def _term_jacobian(self) -> Array:
        """As (decisions, terms, variables): differences, a small step inward along the steady state's tangent."""
        problem, point = self.problem, self.point
        values, spans = point.known[problem.decided], problem.ranges.values()
        steps = STEP * problem.stretch(np.array([span.position(at) for span, at in zip(spans, values, strict=True)]))
        steps = np.where(values + steps < [span.high for span in spans], steps, -steps)
        knowns = np.tile(point.known, (len(steps), 1))
        knowns[np.arange(len(steps)), problem.decided] += steps
        tangent = self._nominal_jacobian[[self._rows[name] for name in problem.balance.unknowns]]
        moved = self._taylor.coefficients(point.root + (tangent * steps).T, knowns, self._order)
        return (moved - self._terms) / steps[:, None, None]

    def _values(self, name: str) -> Array:
        return self.point.values[self._rows[name]] + self._terms[:, self._rows[name]] @ self._table()

    def _gradient(self, row: int, runs: Array, weights: Array) -> Array:
        table = self._table()
        by_term = np.bincount(runs, weights, table.shape[1]) @ table.T
        return weights.sum() * self._nominal_jacobian[row] + self._term_jacobian[:, :, row] @ by_term


class Linearised(Expanded):
    """The first-order series y + aᵀξ of normal inputs with correlation C, whose quantile is y + Φ⁻¹(p) √(aᵀ C a).

    It has no runs. Its weights are the derivatives by y and by a.
    """

    def _estimate(self, statistic: SteadyStatistic) -> Weighted:
        row = self._rows[statistic.name]
        terms = self._terms[:, row]
        pulled = self.problem.parameters.correlation @ terms
        std = math.sqrt(max(terms @ pulled, 0.0))
        constant = float(statistic.kind != "std")
        multiple = statistic.sign * float(ndtri(statistic.probability)) if constant else 1.0
        weights = np.append(constant, multiple * pulled / (std or 1.0))
        return Weighted(float(constant * self.point.values[row] + multiple * std), np.arange(0), weights)

    def _gradient(self, row: int, runs: Array, weights: Array) -> Array:
        return weights[0] * self._nominal_jacobian[row] + self._term_jacobian[:, :, row] @ weights[1:]

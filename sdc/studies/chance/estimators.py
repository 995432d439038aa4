"""A method bound to its problem and its sample, and what it estimates for one design.

One sample serves all designs (common random numbers), so the estimates are smooth, deterministic functions of the
decisions. Optimising them is sample average approximation.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sdc.arrays import Array, by_name
from sdc.errors import InputError, SolverError
from sdc.optimize.space import Design
from sdc.optimize.trials import HOPELESS, Score
from sdc.studies.chance import taylor
from sdc.studies.chance.methods import Method, Sampling, Series
from sdc.studies.chance.problem import ChanceProblem, NominalPoint
from sdc.studies.chance.propagation import Boxed, Expanded, Linearised, Propagation, SampledPlant
from sdc.studies.chance.statistics import SteadyStatistic, SteadyValues, index_of
from sdc.studies.objective import UndefinedCostError
from sdc.studies.steady.monte_carlo import draw
from sdc.uncertainty.samplers import unit_points

MOST_BOX_INPUTS = 14


class Estimate:
    """A design's indices, one for each requirement, and its cost. `priced` holds what the cost has asked for."""

    def __init__(self, propagation: Propagation) -> None:
        self.propagation = propagation
        self.problem, self.point = propagation.problem, propagation.point
        self.indices = [propagation.value(index_of(requirement)) for requirement in self.problem.requirements]
        self.priced: dict[SteadyStatistic, float] = {}
        #: The figure to minimise, or NaN.
        self.cost = math.nan
        self.undefined: UndefinedCostError | None = None
        try:
            self.cost = self._cost(self._lookup)
        except UndefinedCostError as error:
            self.undefined = error

    @property
    def complete(self) -> bool:
        """Whether the method could estimate all that was asked."""
        return all(map(math.isfinite, [*self.indices, *self.priced.values()]))

    @property
    def varying(self) -> list[SteadyStatistic]:
        """The priced statistics that the uncertain inputs reach."""
        return [statistic for statistic in self.priced if self.problem.varies(statistic)]

    def cost_with(self, changed: Mapping[SteadyStatistic, float]) -> float:
        """The cost if some statistics had other values, or NaN."""
        try:
            return self._cost(lambda each: changed[each] if each in changed else self.propagation.value(each))
        except UndefinedCostError:
            return math.nan

    def score(self, targets: Sequence[float]) -> Score:
        """The cost and the violation of `targets`, or the reason for having none."""
        if not self.complete:
            failed = self.propagation.failed
            return Score(None, failed or HOPELESS, "samples without a steady state" if failed else "no finite estimate")
        if self.undefined:
            return Score(None, HOPELESS, f"undefined {self.problem.pricing.sense}")
        each = zip(self.problem.requirements, self.indices, targets, strict=True)
        margins = [requirement.margin(index, target) for requirement, index, target in each]
        return Score(self.cost, sum(max(margin, 0.0) for margin in margins), None, margins)

    def _cost(self, lookup: Callable[[SteadyStatistic], float]) -> float:
        pricing = self.problem.pricing
        return pricing.sign * sum(pricing.amounts(SteadyValues(self.problem.model, lookup)).values())

    def _lookup(self, statistic: SteadyStatistic) -> float:
        value = self.priced[statistic] = self.propagation.value(statistic)
        return value


@dataclass(frozen=True, eq=False)
class Estimator:
    """Solves the plant itself at `draws`, a row of uncertain inputs for each run. It can be sent to another process."""

    problem: ChanceProblem
    method: Method
    draws: Array

    def propagate(self, point: NominalPoint) -> Propagation:
        return SampledPlant(self.problem, point, self.draws)

    @property
    def summary(self) -> dict[str, Any]:
        """A result's `details["method"]`."""
        if not self.problem.drawn:
            return {"name": "nominal"}
        return asdict(self.method) | {"name": "sampling", "runs": len(self.draws)}

    @property
    def work(self) -> int:
        """Roughly the arithmetic operations that one estimate takes."""
        return len(self.draws) * self.problem.ensemble.work

    def first(self, count: int) -> Self:
        """The same estimator on the first points of its sample."""
        return replace(self, draws=self.draws[:count])

    def rough(self) -> Self:
        """A cheap stand-in, good enough to find where the optima lie."""
        return self.first(256 if self.problem.ensemble.work < 20_000 else 32)

    def estimate(self, point: NominalPoint) -> Estimate:
        return Estimate(self.propagate(point))

    def score(self, design: Design, targets: Sequence[float], thorough: bool = False) -> Score:
        """What a search needs to know of a design. It depends on nothing else, and a failure is a failed Score."""
        try:
            return self.estimate(self.problem.point(design, thorough)).score(targets)
        except SolverError as error:
            return Score(None, HOPELESS, error.reason)


@dataclass(frozen=True, eq=False)
class BoxEstimator(Estimator):
    box: Array

    def propagate(self, point: NominalPoint) -> Propagation:
        return Boxed(self.problem, point, self.box, self.draws)

    @property
    def summary(self) -> dict[str, Any]:
        return asdict(self.method) | {"name": "worst_case", "runs": len(self.box)}


@dataclass(frozen=True, eq=False)
class SeriesEstimator(Estimator):
    series: taylor.Taylor
    order: int

    @property
    def closed_form(self) -> bool:
        normal = all(marginal.dist.name == "norm" for marginal in self.problem.parameters.marginals)
        return self.order == 1 and normal and not self.problem.joint_limits

    @property
    def summary(self) -> dict[str, Any]:
        stated, runs = asdict(self.method), 0 if self.closed_form else len(self.draws)
        return stated | {"name": "series", "order": self.order, "order_chosen": stated["order"] is None, "runs": runs}

    @property
    def work(self) -> int:
        return self.series.operations(self.order) + self.problem.ensemble.work

    def rough(self) -> Self:
        return replace(self, draws=self.draws[:1024], order=1)

    def propagate(self, point: NominalPoint) -> Propagation:
        kind = Linearised if self.closed_form else Expanded
        return kind(self.problem, point, self.series, self.order, lambda: self._table)

    @cached_property
    def _table(self) -> Array:
        stds = self.problem.stds
        scores = (self.draws - self.problem.centre) / np.where(stds > 0, stds, 1.0)
        return np.concatenate([taylor.monomials(scores, degree) for degree in range(1, self.order + 1)])


def check_reach(method: Method, inputs: int) -> None:
    """Refuse a series or a box that is too large to work with."""
    if isinstance(method, Series):
        order = method.order or 1
        if (terms := taylor.term_count(inputs, order)) > taylor.MOST_TERMS or order > taylor.HIGHEST_ORDER:
            orders = range(1, taylor.HIGHEST_ORDER + 1)
            highest = max((k for k in orders if taylor.term_count(inputs, k) <= taylor.MOST_TERMS), default=0)
            raise InputError(
                f"A series of order {order} in {inputs} uncertain inputs has {terms:,} terms. At most "
                f"{taylor.MOST_TERMS:,} terms and order {taylor.HIGHEST_ORDER} are within reach. "
                f"Use {f'order={highest} at most, or ' if highest else ''}sdc.Sampling()."
            )
    elif not isinstance(method, Sampling) and inputs > MOST_BOX_INPUTS:
        raise InputError(
            f"A box of {inputs} uncertain inputs has {2**inputs:,} corners, and at most {2**MOST_BOX_INPUTS:,} are "
            "within reach. Make fewer inputs uncertain, or use sdc.Series() or sdc.Sampling()."
        )


def bind(method: Method, problem: ChanceProblem, runs: int | None, rng: np.random.Generator) -> Estimator:
    """Draw a method's sample, of `runs` points or as many as are cheap. A series without an order gets the first."""
    inputs = len(problem.centre)
    if not inputs:
        return Estimator(problem, method, np.zeros((1, 0)))
    sampler = method.sampler if isinstance(method, Series | Sampling) else "sobol"
    draws = draw(problem.groups, sampler, runs or default_runs(method, problem), rng)
    if isinstance(method, Series):
        series = taylor.Taylor(problem.balance, problem.drawn, problem.stds)
        return SeriesEstimator(problem, method, draws, series, method.order or 1)
    if isinstance(method, Sampling):
        return Estimator(problem, method, draws)
    return BoxEstimator(problem, method, draws, _box(problem, method.deviations))


def default_runs(method: Method, problem: ChanceProblem, plenty: int = 2**16) -> int:
    """A power of two that is cheap, and leaves some points beyond the strictest quantile."""
    tail = min((min(r.probability, 1 - r.probability) for r in problem.requirements if r.probability), default=0.5)
    if isinstance(method, Series):
        terms = taylor.term_count(len(problem.centre), method.order or 1)
        wanted = min(max(plenty, 100 / tail), 2**24 / terms, 2**19)
    else:
        wanted = min(max(min(2**24 / problem.ensemble.work, plenty), 256, 5 / tail), 2**19)
    return 2 ** math.ceil(math.log2(wanted))


def _box(problem: ChanceProblem, deviations: float) -> Array:
    """The corners of the box, and a grid or a Sobol sample within it."""
    inputs = len(problem.centre)
    least, most = problem.parameters.support
    low = np.maximum(problem.centre - deviations * problem.stds, least)
    high = np.minimum(problem.centre + deviations * problem.stds, most)
    # A few hundred points at most.
    levels = {1: 65, 2: 11, 3: 5, 4: 3, 5: 3}.get(inputs, 2)
    points = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=inputs)))
    if levels == 2:
        points = np.vstack([points, np.full(inputs, 0.5), unit_points("sobol", 128, inputs, np.random.default_rng(0))])
    return low + by_name(points, problem.parameters.names) * (high - low)

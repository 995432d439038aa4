"""What limits and costs read of a design's runs, and the two ways of estimating it: the index, and the sample's own."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.simulation.statistics.definitions import Statistic, TimeOutside
from sdc.simulation.workspace import Row as Row
from sdc.simulation.workspace import Watched
from sdc.studies.codesign.shares import shown
from sdc.studies.limits import Requirement
from sdc.studies.objective import Pricing, UndefinedCostError, Values
from sdc.uncertainty import indices


class Estimand(NamedTuple):
    """The value that whole runs stay below ("upper") or above ("lower") with a probability.

    Or else the "mean" or "std" over all runs and their judged time, or all windows of a statistic.
    """

    name: str
    kind: str
    probability: float = 0.5

    @property
    def quantile(self) -> bool:
        return self.kind in ("upper", "lower")

    @property
    def sign(self) -> float:
        """Of the direction in which a run is worse."""
        return -1.0 if self.kind == "lower" else 1.0

    @property
    def tail(self) -> float:
        """The share of the runs on a quantile's nearer side."""
        return min(self.probability, 1 - self.probability)

    @property
    def watched(self) -> tuple[Watched, ...]:
        """The rows that it is estimated from."""
        sides = ("mean", "variance") if self.kind == "std" else (self.kind,)
        return tuple((self.name, side) for side in sides)


Estimator = Callable[[Estimand], float]


class RunValues(Values):
    """The argument of a cost. `asked` collects the estimates that were read, and `read_cases` is set by `cases`."""

    def __init__(self, nominal: Mapping[str, Any], estimator: Estimator, statistics: Mapping[str, Statistic]) -> None:
        super().__init__(nominal)
        self._estimator = estimator
        self.statistics = statistics
        self.asked: dict[Estimand, float] = {}
        self.read_cases = False
        self._cases: Mapping[str, RunValues] | None = None

    @property
    def cases(self) -> Mapping[str, "RunValues"]:
        """Every operating case's values, by its name. A study without cases has one, called "base"."""
        self.read_cases = True
        return _Cases(self._cases or {"base": self})

    def join(self, cases: Mapping[str, "RunValues"] | None) -> None:
        self._cases = cases

    def __getitem__(self, name: str) -> Any:
        """A steady value. A statistic has none that is worth pricing, and gives its mean."""
        return self.mean(name) if self._known(name) in self.statistics else self._nominal[name]

    def highest(self, name: str, probability: float = 0.5) -> float:
        """The value that a whole run stays below with this probability."""
        return self._quantile(name, "upper", probability)

    def lowest(self, name: str, probability: float = 0.5) -> float:
        """The value that a whole run stays above with this probability."""
        return self._quantile(name, "lower", probability)

    def mean(self, name: str) -> float:
        """The mean of a variable over time and runs together, or of a statistic over the runs."""
        return self._estimate(name, "mean")

    def std(self, name: str) -> float:
        """The standard deviation over the same."""
        return self._estimate(name, "std")

    def limited(self, requirement: Requirement) -> float:
        """A requirement's variable at its probability, or its nominal value if it has none."""
        return shown(self.ranking(requirement), self.statistics.get(requirement.variable))

    def ranking(self, requirement: Requirement, probability: float | None = None) -> float:
        """The same for a search: at another probability if given, and with a share of time continued beyond 0 and 1."""
        if requirement.probability is None:
            return self[requirement.variable]
        return self.of(Estimand(requirement.variable, requirement.side, probability or requirement.probability))

    def priced(self, pricing: Pricing) -> list[Estimand]:
        """What has been read once the costs have been called, as far as they are defined."""
        with suppress(UndefinedCostError), np.errstate(all="ignore"):
            pricing.raw(self)
        return list(self.asked)

    def of(self, estimand: Estimand) -> float:
        if estimand not in self.asked:
            self.asked[estimand] = self._estimator(estimand)
        return self.asked[estimand]

    def _quantile(self, name: str, side: str, probability: float) -> float:
        return self._estimate(name, side, checks.probability(probability, f"The probability for {name!r}"))

    def _estimate(self, name: str, kind: str, probability: float = 0.5) -> float:
        return shown(self.of(Estimand(self._known(name), kind, probability)), self.statistics.get(name))

    def _known(self, name: Any) -> str:
        if isinstance(name, str) and (name in self._nominal or name in self.statistics):
            return name
        what = "variable or statistic" if self.statistics else "variable"
        return checks.known(name, [*self.statistics, *self._nominal], what)


class _Cases(dict[str, RunValues]):
    def __missing__(self, name: str) -> RunValues:
        return self[checks.known(name, self, "case", "v.cases")]


def filled(row: Array, estimand: Estimand, requirements: Sequence[Requirement]) -> Array:
    """Let the worst value stand in for each failed run, or one well beyond any limit on this row."""
    if not (lost := np.isnan(row)).any():
        return row
    limits = [each for each in requirements if (each.variable, each.side) == estimand[:2] and each.probability]
    beyond = [each.sign * each.limit + (each.scale or 1.0) for each in limits]
    return np.where(lost, estimand.sign * max([np.max(estimand.sign * row[~lost]), *beyond]), row)


def quantile(values: Array, probability: float) -> float:
    return float(np.quantile(values, probability))


def by_sample(row: Row) -> Estimator:
    """The sample's own quantiles and moments. `row` holds no failed run."""

    def average(values: Array) -> float:
        return float(values.sum() / len(values))

    def estimate(estimand: Estimand) -> float:
        if estimand.quantile:
            sign = estimand.sign
            return sign * quantile(sign * row(estimand.name, estimand.kind), estimand.probability)
        means = row(estimand.name, "mean")
        mean = average(means)
        if estimand.kind == "mean":
            return mean
        return math.sqrt(average(row(estimand.name, "variance") + (means - mean) ** 2))

    return estimate


def by_index(row: Row, bounds: Mapping[str, tuple[float, float]], statistics: Mapping[str, Statistic]) -> Estimator:
    """The SB-WCV index: the quantile of a fitted lognormal. None passes the `bounds` of an input, since no run can.

    No lognormal fits a share of time that is zero in most runs, so a share's index is the sample's own quantile.
    """
    fit = cache(lambda name, side: indices.fit(row(name, side)))

    def estimate(estimand: Estimand) -> float:
        if not estimand.quantile or isinstance(statistics.get(estimand.name), TimeOutside):
            return by_sample(row)(estimand)
        index = fit(estimand.name, estimand.kind).index(estimand.probability, estimand.kind)
        low, high = bounds.get(estimand.name, (index, index))
        return min(max(index, low), high)

    return estimate

"""A cheap stand-in for the quantiles of a large sample, made of the few runs that decide them.

A quantile with a tail share t is read from the sample's first m = k / t runs, where it lies near the k-th worst. Only
the worst 2 k of those need simulating, since the others count by their number alone. At the design on which the whole
sample was simulated, the *centre*, the stand-in is made exact in two steps:

    the rank k becomes the number of these m runs that lie beyond the whole sample's quantile q,
    and  q̂(x) = S(x) + q − S(centre),  where S is the smoothed order statistic at that rank.

Away from the centre, other runs may become the worst, and q̂ is then too hopeful. So the runs that were critical at
any earlier centre stay in the set, as the cuts do in a cutting-plane method. Rows have shape (runs,).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.optimize.space import Design
from sdc.optimize.trials import Score
from sdc.simulation.closed_loop import TunedLoop
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.problem import Scorer
from sdc.studies.codesign.values import Estimand, Row, RunValues, by_sample, filled
from sdc.uncertainty.estimates import smoothed_quantile

#: S takes in the ranks up to this multiple of k, which averages out the runs' own gradients.
WINDOW = 1.6
#: The window is narrowed until S is this near q, as a share of the sample's width. That keeps it off another hump.
MOST_SMOOTHING = 0.05


@dataclass(frozen=True)
class Tail:
    """S + `offset`, over the first `size` runs. `sign` × a value is greater the further out in the tail it lies."""

    size: int
    sign: float
    level: float
    bandwidth: float
    offset: float = 0.0

    def __call__(self, row: Array, numbers: Array) -> float:
        """`row` holds the runs with these sorted `numbers`, and no NaN."""
        known = self.sign * row[: np.searchsorted(numbers, self.size)]
        values = np.concatenate([known, np.full(self.size - len(known), known.min())])
        return self.sign * smoothed_quantile(values, self.level, self.bandwidth)[0] + self.offset


def critical_numbers(sample: RunSample, estimand: Estimand, rank: int) -> Array:
    """The numbers of the runs that decide one quantile at this sample's design."""
    sign, share, size = _shape(estimand, rank, len(sample))
    values = sign * sample.filled(estimand)
    beyond = int((values[:size] > np.quantile(values, 1 - share)).sum())
    return np.argsort(-values[:size], kind="stable")[: 2 * max(beyond, rank)]


def fitted_tail(sample: RunSample, estimand: Estimand, rank: int, numbers: Array) -> Tail:
    """The stand-in for one quantile that is exact at this sample's design."""
    sign, share, size = _shape(estimand, rank, len(sample))
    row = sample.filled(estimand)
    quantile, low, median, high = np.quantile(sign * row, [1 - share, 0.25, 0.5, 0.75])
    first = sign * row[:size]
    beyond = np.clip(np.clip(share * size, (first > quantile).sum(), (first >= quantile).sum()), 0.5, size - 0.5)
    level, tail = 1 - beyond / size, min(beyond / size, 0.5)
    for bandwidth in (ndtri(WINDOW * tail) - ndtri(tail)) / 2.0 ** np.arange(5):
        found = Tail(size, sign, float(level), float(bandwidth))
        offset = sign * quantile - found(row[numbers], numbers)
        if abs(offset) <= MOST_SMOOTHING * (quantile - median + high - low):
            break
    return replace(found, offset=float(offset))


def _shape(estimand: Estimand, rank: int, runs: int) -> tuple[float, float, int]:
    """The direction of the nearer tail, its share t, and the number m of runs that the quantile is read from."""
    sign = estimand.sign if estimand.probability >= 0.5 else -estimand.sign
    return sign, estimand.tail, min(math.ceil(rank / estimand.tail), runs)


@dataclass(frozen=True, kw_only=True)
class CriticalScorer(Scorer):
    """Scores designs by the stand-ins, with the limits' probabilities replaced by `shares`.

    The first `bulk` runs are all among the `numbers`. They serve for whatever has no Tail, plus its `offsets`.
    """

    shares: Sequence[float | None]
    tails: Mapping[Estimand, Tail]
    bulk: int
    offsets: Mapping[Estimand, float] = field(default_factory=dict)
    #: The runs that failed at the centre. Where no limit counts them, twice as many make a design fail.
    failures: int = 0

    @cached_property
    def _numbers(self) -> Array:
        return np.array(self.numbers)

    def tolerates(self, failed: Array) -> bool:
        counted = any(self.shares) or failed.sum() <= 2 * self.failures
        return bool(counted and (~failed[: self.bulk]).sum() >= 2)

    def judge(self, design: Design, candidate: TunedLoop, row: Row, failed: Array) -> Score:
        return self.problem.score(self.values(design, candidate, row), candidate, self.shares)

    def values(self, design: Design, candidate: TunedLoop, row: Row) -> RunValues:
        row = self.problem.with_joint(row)

        def bulk(name: str, side: str) -> Array:
            values = row(name, side)[: self.bulk]
            return values[~np.isnan(values)]

        def estimate(estimand: Estimand) -> float:
            if estimand in self.tails:
                values = filled(row(estimand.name, estimand.kind), estimand, self.problem.requirements)
                return self.tails[estimand](values, self._numbers)
            return by_sample(bulk)(estimand) + self.offsets.get(estimand, 0.0)

        return RunValues(self.problem.nominal(design, candidate.point.steady), estimate, self.problem.statistics)

"""The surrogate: a cheap model of a large sample's quantiles, made of the few runs that decide them.

A quantile with a tail probability t is read from the sample's first m = k / t runs, where it lies near the k-th worst.
Only the worst 2 k of those, the *critical runs*, need simulating, since the others count by their number alone. At the
design on which the whole sample was simulated, the *centre*, the surrogate is made exact in two steps:

    the rank k becomes the number of these m runs that lie beyond the whole sample's quantile q,
    and  q̂(x) = S(x) + q − S(centre),  where S is the smoothed order statistic at that rank.

Away from the centre, other runs may become the worst, and q̂ is then optimistic. So the runs that were critical at any
earlier centre stay in the set, as the cuts do in a cutting-plane method. Rows have shape (runs,).

A rare limit has critical runs of its own, from subset simulation, which give its quantile as `rare.tail` describes.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.optimize.space import Design
from sdc.simulation.closed_loop import TunedLoop
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.problem import Shares
from sdc.studies.codesign.rare_sample import Origin
from sdc.studies.codesign.scoring import Scorer
from sdc.studies.codesign.values import Estimand, Row, RunValues, by_sample, filled, quantile
from sdc.uncertainty.estimates import rank_weights

#: S takes in the ranks up to this multiple of k, which averages out the runs' own gradients.
WINDOW = 1.6
#: The window is narrowed until S is this near q, as a share of the sample's width. That keeps it off another hump.
MOST_SMOOTHING = 0.05
#: A limit is remote if it lies beyond its quantile by so many times the spread of the runs.
REMOTE = 1.0


@dataclass(frozen=True, eq=False)
class Tail:
    """S + `offset`, over the first `size` runs. `sign` × a value is greater the further out in the tail it lies.

    S gives `weights` to the worst runs, from the `skipped`-th on.
    """

    size: int
    sign: float
    skipped: int
    weights: Array
    offset: float = 0.0

    def __call__(self, row: Array, numbers: Array) -> float:
        """`row` holds the runs with these sorted `numbers`, and no NaN. The least of them stands for the others."""
        worst_first = np.sort(self.sign * row[: np.searchsorted(numbers, self.size)])[::-1]
        values = worst_first.take(range(self.skipped, self.skipped + len(self.weights)), mode="clip")
        return self.sign * float(values[-1] + self.weights @ (values - values[-1])) + self.offset


@dataclass(frozen=True, eq=False)
class _Ordering:
    """A sample's `values` with the `sign` that makes the tail high, the quantile's `level`, and m as `size`."""

    sign: float
    values: Array
    level: float
    size: int

    @classmethod
    def of(cls, sample: RunSample, estimand: Estimand, rank: int) -> "_Ordering":
        sign = estimand.sign if estimand.probability >= 0.5 else -estimand.sign
        values = sign * sample.filled(estimand)
        level = quantile(values, 1 - estimand.tail)
        return cls(sign, values, level, min(math.ceil(rank / estimand.tail), len(sample)))


def is_remote(sample: RunSample, estimand: Estimand, limit: float) -> bool:
    """Whether a limit is so far from a sample's runs that it needs no critical runs of its own."""
    values = estimand.sign * sample.filled(estimand)
    level = quantile(values, estimand.probability)
    low, high = np.quantile(values[:10_000], [0.05, 0.95])
    return bool(0 < REMOTE * (max(level, high) - low) < estimand.sign * limit - level)


def critical_numbers(sample: RunSample, estimand: Estimand, rank: int) -> Array:
    """The numbers of the runs that decide one quantile at this sample's design."""
    ordering = _Ordering.of(sample, estimand, rank)
    first = ordering.values[: ordering.size]
    beyond = int((first > ordering.level).sum())
    return np.argsort(-first, kind="stable")[: 2 * max(beyond, rank)]


def fitted_tail(sample: RunSample, estimand: Estimand, size: int, numbers: Array) -> Tail:
    """The surrogate of one quantile over the first `size` runs that is exact at this sample's design."""
    ordering = _Ordering.of(sample, estimand, 1)
    tail = _runs_beyond(ordering, estimand.tail, size) / size
    low, median, high = np.quantile(ordering.values[:10_000], [0.25, 0.5, 0.75])
    width = ordering.level - median + high - low
    widest = ndtri(WINDOW * min(tail, 0.5)) - ndtri(min(tail, 0.5))
    for bandwidth in widest / 2.0 ** np.arange(5):
        first, weights = rank_weights(1 - tail, size, float(bandwidth))
        # A copy, since a reversed view rounds otherwise than what a worker unpickles.
        found = Tail(size, ordering.sign, size - first - len(weights), weights[::-1].copy())
        offset = ordering.sign * ordering.level - found(ordering.sign * ordering.values[numbers], numbers)
        if abs(offset) <= MOST_SMOOTHING * width:
            break
    return replace(found, offset=float(offset))


def _runs_beyond(ordering: _Ordering, tail: float, size: int) -> float:
    """How many of the first runs lie beyond the quantile. Those that tie with it count in the whole sample's share."""
    beyond = ordering.values > ordering.level
    tied = ordering.values == ordering.level
    count = float(beyond[:size].sum())
    if tied.any():
        missing = tail - beyond.mean()
        count += tied[:size].sum() * np.clip(missing / tied.mean(), 0, 1)
    return float(np.clip(count, 0.5, size - 0.5))


@dataclass(frozen=True, kw_only=True)
class Surrogate(Scorer):
    """Estimates from the critical runs, with the limits' probabilities replaced by `shares`.

    The first `bulk` runs are all among the `numbers`. They serve for whatever has no Tail, plus its `offsets`.
    """

    shares: Shares
    tails: Mapping[Estimand, Tail]
    bulk: int
    offsets: Mapping[Estimand, float] = field(default_factory=dict)
    #: The runs that failed at the centre. Where no limit counts them, twice as many make a design fail.
    failures: int = 0
    #: For what each rare limit reads: the centre's own origin, and any cuts.
    origins: Mapping[Estimand, Sequence[Origin]] = field(default_factory=dict)

    @classmethod
    def around(
        cls,
        centre: RunSample,
        shares: Shares,
        priced: Sequence[Estimand],
        critical: Collection[int],
        rank: int,
        cuts: Mapping[int, Sequence[Origin]],
    ) -> "Surrogate":
        """The surrogate that is exact at a sample's design. `critical` holds the numbers of its critical runs.

        `cuts` are by the positions of the rare limits.
        """
        runner = centre.runner
        problem = runner.problem
        bulk = min(2 * rank, len(centre))
        numbers = np.array(sorted({*range(bulk), *(number for number in critical if number < len(centre))}))
        # A limit's m goes by the probability that is asked, so that all shares are read from the same runs.
        sized_by = dict(
            zip([*problem.counted_estimands(shares), *priced], [*problem.counted_estimands(), *priced], strict=True)
        )
        tails = {
            estimand: fitted_tail(centre, estimand, _Ordering.of(centre, asked, rank).size, numbers)
            for estimand, asked in sized_by.items()
            if estimand.quantile
        }
        whole = centre.estimator()
        first = by_sample(centre.part(slice(bulk)).survivors())
        return cls(
            problem,
            runner.seed,
            runner.engine,
            numbers.tolist(),
            runner.purpose,
            shares=shares,
            tails=tails,
            bulk=bulk,
            offsets={each: whole(each) - first(each) for each in priced if not each.quantile},
            failures=int(centre.failed[numbers].sum()),
            origins={each: [centre.pools[i].origin, *cuts[i]] for each, i in problem.rare_estimands(shares).items()},
        )

    @cached_property
    def _numbers(self) -> Array:
        return np.array(self.numbers)

    def tolerates(self, failed: Array) -> bool:
        counted = any(self.shares) or failed.sum() <= 2 * self.failures
        return bool(counted and (~failed[: self.bulk]).sum() >= 2)

    def values(self, design: Design, candidate: TunedLoop, row: Row, failed: Array) -> RunValues:
        row = self.problem.with_joint(row)

        def bulk(name: str, side: str) -> Array:
            values = row(name, side)[: self.bulk]
            return values[~np.isnan(values)]

        def estimate(estimand: Estimand) -> float:
            if origins := self.origins.get(estimand):
                excess = max(each.quantile(estimand.tail, self.problem, self.engine, candidate) for each in origins)
                return origins[0].need.limit + origins[0].need.sign * excess
            if estimand in self.tails:
                values = filled(row(estimand.name, estimand.kind), estimand, self.problem.requirements)
                return self.tails[estimand](values, self._numbers)
            return by_sample(bulk)(estimand) + self.offsets.get(estimand, 0.0)

        return RunValues(self.problem.nominal(design, candidate.point.steady), estimate, self.problem.statistics)

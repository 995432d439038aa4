"""A chance design's evaluator for a search, with the smaller and larger samples that annealing asks for.

The cost c of a sample of n runs is imprecise by √Σₛ (c(s + hₛ) − c)², where hₛ is half the 95 % interval of each
statistic s that it prices: 2 σ / √n for a mean, the χ² interval for a std, and the binomial one for a quantile.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from scipy.special import chdtri

from sdc.errors import SolverError
from sdc.optimize.annealing.samples import Sample
from sdc.optimize.space import Design
from sdc.optimize.trials import HOPELESS, Score
from sdc.studies.chance.estimators import Estimate, Estimator
from sdc.studies.chance.statistics import SteadyStatistic
from sdc.studies.steady.monte_carlo import draw
from sdc.uncertainty.streams import stream


@dataclass(frozen=True, eq=False)
class Resampler:
    """Scores designs against `targets`. Each Latin hypercube follows from `seed` and its size."""

    estimator: Estimator
    targets: Sequence[float]
    seed: int
    _estimators: dict[Sample, Estimator] = field(default_factory=dict)

    @property
    def runs(self) -> int:
        return len(self.estimator.draws)

    @property
    def fewest_runs(self) -> int:
        """Enough for one point beyond the quantile of the strictest limit."""
        asked = [r.probability for r in self.estimator.problem.requirements if r.probability is not None]
        return max((math.ceil(1 / min(p, 1 - p)) for p in asked), default=2)

    def __call__(self, design: Design) -> Score:
        return self.estimator.score(design, self.targets)

    def judge(self, design: Design, sample: Sample) -> tuple[Score, float]:
        estimator = self._on(sample)
        if not sample.latin:
            return estimator.score(design, self.targets), 0.0
        try:
            estimate = estimator.estimate(estimator.problem.point(design))
        except SolverError as error:
            return Score(None, HOPELESS, error.reason), 0.0
        score = estimate.score(self.targets)
        return score, 0.0 if score.cost is None else imprecision(estimate, sample.size)

    def _on(self, sample: Sample) -> Estimator:
        if sample not in self._estimators:
            estimator, problem = self.estimator.first(sample.size), self.estimator.problem
            if sample.latin:
                draws = draw(problem.groups, "latin", sample.size, stream(self.seed, "latin", sample.size))
                estimator = replace(estimator, draws=draws)
            self._estimators[sample] = estimator
        return self._estimators[sample]


def imprecision(estimate: Estimate, runs: int) -> float:
    """Half the width of the cost's 95 % interval, taking its statistics for independent and the sample for random."""
    moved = [{each: estimate.priced[each] + _half_width(estimate, each, runs)} for each in estimate.varying]
    changes = [estimate.cost_with(each) - estimate.cost for each in moved]
    return math.hypot(*(change for change in changes if not math.isnan(change)))


def _half_width(estimate: Estimate, statistic: SteadyStatistic, runs: int) -> float:
    value = estimate.propagation.value
    if statistic.kind == "mean":
        return 2 * value(SteadyStatistic("std", statistic.name)) / math.sqrt(runs)
    if statistic.kind == "std":
        upper, lower = (math.sqrt((runs - 1) / chdtri(runs - 1, tail)) for tail in (0.975, 0.025))
        return value(statistic) * (upper - lower) / 2
    share = statistic.probability
    reach = 2 * math.sqrt(share * (1 - share) / runs)
    ends = max(share - reach, 0.5 / runs), min(share + reach, 1 - 0.5 / runs)
    low, high = (value(statistic._replace(probability=end)) for end in ends)
    return abs(high - low) / 2

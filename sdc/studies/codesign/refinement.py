"""Refining one design on a design sample of a given size: sample-average approximation in a trust region.

The problem is to minimise the cost, with the sample's own quantiles in it, while each limit is kept in a share of the
sample. Simulating the whole sample for each candidate would take too long. So it is simulated at one design (a
*screening*), a descent runs on the surrogate there, and its optimum is screened in turn, until the surrogate was right.

At a *cliff*, runs break a limit with no sign of it before, as when a tank runs dry. The surrogate then has no gradient
and ends on no limit, and the step may be taken by false position between two screened designs instead.

A rare limit's critical runs come from one design alone, and may hold only one of several ways to fail. So its trust
region starts small, and is widened by degrees.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
from scipy.special import ndtri

from sdc.optimize.trials import WORTHWHILE, Score
from sdc.studies import verification
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.problem import Shares
from sdc.studies.codesign.sampler import Optimum, Sampler

#: A share may miss its aim by this many of the design sample's standard errors.
TOLERANCE = 0.5
#: A gain that is not worth a screening, as a share of the cost scale.
NEGLIGIBLE = 5 * WORTHWHILE
#: The screenings of one refinement: so many in any case, and up to so many while the budget lasts.
STEPS = 2, 8
#: The margin within which a limit binds in any case.
BINDING = 1e-4
#: The largest trust region where a limit is rare, and the factor by which one is widened to reach the limits.
RARE_RADIUS, WIDENING = 0.25, 3.0
#: The standard errors by which the replicates of two designs may differ by chance.
CHANCE = 3.0


@dataclass(frozen=True)
class Target:
    """The `shares` that a design should have in a design sample of so many `runs`.

    `rare` has the relative standard error of each rare limit's tail, by its position. The others' are binomial.
    """

    shares: Shares
    runs: int
    rare: Mapping[int, float] = field(default_factory=dict)

    @property
    def radius(self) -> float:
        """That of the first trust region."""
        return RARE_RADIUS if self.rare else 1.0

    def shifted(self, errors: float) -> Shares:
        """The shares, each raised by so many of its standard errors."""
        return [share and self._shifted(position, share, errors) for position, share in enumerate(self.shares)]

    def _shifted(self, position: int, share: float, errors: float) -> float:
        if position in self.rare:
            return 1 - (1 - share) * math.exp(-errors * self.rare[position])
        return min(max(share + errors * math.sqrt(share * (1 - share) / self.runs), share / 2), 1.0)

    def misses_by_chance(self, sample: CaseSamples) -> bool:
        """Whether new replicates may be all that keeps a design from the target."""
        each = zip(self.shifted(-TOLERANCE), self.shifted(-CHANCE), strict=True)
        shares = [rare if position in self.rare else counted for position, (counted, rare) in enumerate(each)]
        return bool(self.rare) and sample.score(shares).feasible

    def accepts(self, sample: CaseSamples) -> bool:
        """Whether a design keeps every limit as often as aimed at, give or take."""
        return sample.score(self.shifted(-TOLERANCE)).feasible

    def reached(self, sample: CaseSamples, errors: float = TOLERANCE) -> list[bool]:
        """For each margin, whether the design would break that limit if a little more were asked."""
        return [margin > -BINDING for margin in sample.score(self.shifted(errors)).margins]

    def binding(self, predicted: Score, centre: CaseSamples) -> list[bool]:
        """For each margin, whether a prediction ends on that limit, within the tolerance's worth at the centre."""
        return [margin > -width for margin, width in zip(predicted.margins, self._widths(centre), strict=False)]

    def tolerated(self, predicted: Optimum, centre: CaseSamples) -> Optimum:
        """The prediction, as a feasible one if it misses no share by more than the tolerance."""
        score = predicted.score
        allowed = [width if share else 0.0 for width, share in zip(self._widths(centre), self.shares, strict=False)]
        pairs = zip_longest(score.margins, allowed, fillvalue=0.0)
        smooth = not centre.failed.any()  # at a cliff, the tolerance may span the whole jump
        within = smooth and score.cost is not None and all(margin <= most for margin, most in pairs)
        return predicted._replace(score=score._replace(violation=0.0)) if within else predicted

    def _widths(self, centre: CaseSamples) -> list[float]:
        strict = centre.score(self.shifted(TOLERANCE)).margins
        return np.maximum(np.subtract(strict, centre.score(self.shares).margins), BINDING).tolist()

    def rank(self, sample: CaseSamples) -> tuple[bool, float, float]:
        """Least is best: the designs that it accepts by cost, and then the others by violation."""
        score = sample.score(self.shares)
        return score._replace(violation=0.0).rank if self.accepts(sample) else score.rank


def refine(sampler: Sampler, centre: CaseSamples, target: Target) -> CaseSamples:
    """The cheapest design near the centre that the target accepts, or else the nearest to one."""
    tried = [centre]
    radius = target.radius
    for count in range(STEPS[1]):
        if count >= STEPS[0] and not _is_affordable(sampler, target):
            break
        step = _propose(sampler, centre, target, radius)
        if step is None:
            break
        length = sampler.space.distance(centre.design, step.design)
        sample = sampler.screen(step.design, target.runs)
        right = sample is not None and _is_borne_out(sampler, step, sample, centre, target)
        finished = right and length < 0.99 * radius and any(target.binding(step.score, centre))
        if sample is not None:
            tried.append(sample)
            centre = sample
        if finished:
            break
        trusted = right or (sample is not None and target.misses_by_chance(sample))
        radius = 2 * length if trusted else length / 4
        radius = min(radius, RARE_RADIUS) if target.rare else radius
    best = min(tried, key=target.rank)
    if target.accepts(best):
        sampler.take_for_optimal(best, target.shares)
    return best


def restore(sampler: Sampler, centre: CaseSamples, target: Target) -> CaseSamples:
    """A design near the centre that the target accepts, whatever it costs, or else the nearest to one."""
    tried = [centre]
    while len(tried) <= STEPS[0] and not target.accepts(tried[-1]):
        step = sampler.restore(tried[-1], target.shares)
        sample = sampler.screen(step.design, target.runs) if step.score.feasible else None
        if sample is None:
            break
        tried.append(sample)
    return min(tried, key=target.rank)


def _is_affordable(sampler: Sampler, target: Target) -> bool:
    """Whether to take a further step. Short of candidates, that is only for want of any design that will do."""
    if sampler.spent > sampler.plan.budget:
        return False
    alike = (each for each in sampler.screenings if len(each) == target.runs)
    return not (sampler.is_short_of_candidates and any(map(target.accepts, alike)))


def predict(sampler: Sampler, centre: CaseSamples, target: Target, radius: float | None = None) -> Optimum:
    """The cheapest design near the centre that meets the target, with no screening."""
    radius = target.radius if radius is None else radius
    optimum = target.tolerated(sampler.descend(centre, target.shares, radius), centre)
    while not optimum.score.feasible and radius < 1:
        radius = min(max(WIDENING * radius, 0.01), 1.0) if target.rare else 1.0
        optimum = target.tolerated(sampler.descend(centre, target.shares, radius), centre)
    if optimum.score.feasible and any(target.binding(optimum.score, centre)):
        return optimum
    between = _false_position(sampler, centre, target)
    if between is None:
        return optimum
    # A failed run has no value to rank it by, so the surrogate's count of them is only a rough one.
    return between if centre.failed.any() else min(optimum, between, key=lambda each: each.score.rank)


def _is_borne_out(
    sampler: Sampler, predicted: Optimum, sample: CaseSamples, centre: CaseSamples, target: Target
) -> bool:
    """Whether a screening keeps the limits, costs what was predicted at the centre, and lies on the same limits."""
    cost = sample.score(target.shares).cost
    if cost is None or predicted.score.cost is None or not target.accepts(sample):
        return False
    if abs(cost - predicted.score.cost) > max(NEGLIGIBLE * sampler.cost_scale(cost), TOLERANCE * sample.cost_error()):
        return False
    pairs = zip(target.binding(predicted.score, centre), target.reached(sample), strict=False)
    return all(reached for binding, reached in pairs if binding)


def _propose(sampler: Sampler, centre: CaseSamples, target: Target, radius: float) -> Optimum | None:
    """The next design to screen, unless the centre cannot be improved on."""
    step = predict(sampler, centre, target, radius)
    here = centre.score(target.shares)
    if step.score.cost is None or verification.same(step.design, centre.design):
        return None
    if not target.accepts(centre):
        nearer = step.score.violation < (1 - 100 * WORTHWHILE) * here.violation
        return step if nearer else None
    if not step.score.margins and any(target.reached(centre)):  # false position would only chase the sample's scatter
        return None
    gain = math.inf if here.cost is None else here.cost - step.score.cost
    return step if step.score.feasible and gain > NEGLIGIBLE * sampler.cost_scale(step.score.cost) else None


def _false_position(sampler: Sampler, centre: CaseSamples, target: Target) -> Optimum | None:
    """The design at which the target is just met, on the line from the centre through another screened design.

    The other is the nearest that lies beyond the target. Without one, a centre that falls short may move away from a
    cheaper one. The prediction has no margins.
    """
    space = sampler.space
    cost = centre.score().cost
    shortfall = _shortfall(centre, target, len(centre))
    found = []
    for other in sampler.screenings:
        distance = space.distance(centre.design, other.design)
        if other is centre or not space.same_options(centre.design, other.design):
            continue
        other_cost = other.score().cost
        common = min(len(centre), len(other))
        rise = _shortfall(other, target, common) - _shortfall(centre, target, common)
        if cost is None or other_cost is None or not rise * (other_cost - cost) < 0:
            continue
        way = -shortfall / rise
        if 0 < way < 1 or (shortfall > 0 and -1 < way < 0):
            found.append((way < 0, distance, way, other.design, cost + way * (other_cost - cost)))
    if not found:
        return None
    _, _, way, design, predicted = min(found, key=lambda each: each[:2])
    here = space.point(centre.design)
    return Optimum(space.design((here + way * (space.point(design) - here)).clip(0, 1)), Score(predicted))


def _shortfall(sample: CaseSamples, target: Target, runs: int) -> float:
    """The most by which a share of the first runs lies below its aim, on the probit scale."""
    finest = np.array(
        [0.01 * (1 - (aim or 0)) if i in target.rare else 0.5 / runs for i, aim in enumerate(target.shares)]
    )
    shares = sample.shares(runs).clip(finest, 1 - finest)
    gaps = [ndtri(aim) - ndtri(share) for aim, share in zip(target.shares, shares, strict=True) if aim]
    return float(max(gaps, default=0.0))

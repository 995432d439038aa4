"""Refining one design on a design sample of a given size: sample-average approximation in a trust region.

The problem is to minimise the cost, with the sample's own quantiles in it, while each limit is kept in a share of the
sample. Simulating the whole sample for each candidate would take too long. So it is simulated at one design (a
*screening*), a descent runs on the surrogate there, and its optimum is screened in turn, until the surrogate was right.

At a *cliff*, runs break a limit with no sign of it before, as when a tank runs dry. The surrogate then has no gradient
and ends on no limit, and the step may be taken by false position between two screened designs instead.
"""

import math
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Target:
    """The `shares` that a design should have in a design sample of so many `runs`."""

    shares: Shares
    runs: int

    def shifted(self, errors: float) -> Shares:
        """The shares, each raised by so many of its standard errors."""
        return [
            share and min(max(share + errors * math.sqrt(share * (1 - share) / self.runs), share / 2), 1.0)
            for share in self.shares
        ]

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
    radius = 1.0
    for count in range(STEPS[1]):
        if count >= STEPS[0] and sampler.spent > sampler.plan.budget:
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
        radius = 2 * length if right else length / 4
    best = min(tried, key=target.rank)
    if target.accepts(best):
        sampler.take_for_optimal(best, target.shares)
    return best


def predict(sampler: Sampler, centre: CaseSamples, target: Target, radius: float = 1.0) -> Optimum:
    """The cheapest design near the centre that meets the target, with no screening."""
    optimum = target.tolerated(sampler.descend(centre, target.shares, radius), centre)
    if not optimum.score.feasible and radius < 1:
        optimum = target.tolerated(sampler.descend(centre, target.shares, 1.0), centre)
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
    shares = sample.shares(runs).clip(0.5 / runs, 1 - 0.5 / runs)
    gaps = [ndtri(aim) - ndtri(share) for aim, share in zip(target.shares, shares, strict=True) if aim]
    return float(max(gaps, default=0.0))

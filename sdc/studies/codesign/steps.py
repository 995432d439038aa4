"""The steps that follow the search by the index: explore, enlarge and verify. They are the same for every plant.

A *leader* is the refined design of one basin or option, with its screening. Leaders whose costs the design sample
cannot tell apart go on together to the next larger sample.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from sdc.optimize.restarts import AGREEMENT
from sdc.optimize.space import Design, Space
from sdc.studies import verification
from sdc.studies.codesign.acceptance import ATTEMPTS, Acceptance, acceptance, rare_aim
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.cost_datum import WORTH_ENLARGING
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.refinement import Target, predict, refine, restore
from sdc.studies.codesign.sampler import Optimum, Sampler
from sdc.studies.limits import Requirement

#: The sample grows in any case while the design is fitted to more than this share of it, which makes it look too good.
MOST_FITTED = 0.5
#: It also grows while it takes under so many seconds, by the plan's formula, since nobody waits for that.
QUICK = 0.25
#: And while it pools fewer replicates than this for a rare limit, since those may all miss a way to fail.
FEWEST_POOLED = 8
#: The most leaders, and the most searches of the whole space.
LEADERS = 3
#: Two designs lie in distinct basins if a size differs by this share of its range.
BASIN_WIDTH = 0.2
#: A rare limit is never aimed below this share of the tail that it allows, which its replicates just resolve.
LEAST_AIM = 0.05


@dataclass(frozen=True, eq=False)
class Attempt:
    """A design's `screening`, the `target` that it was refined for, and its `fresh` runs under a `test`."""

    screening: CaseSamples
    target: Target
    test: Acceptance
    fresh: CaseSamples


def explore(sampler: Sampler, start: CaseSamples) -> list[CaseSamples]:
    """Refine the index's design on the smallest sample, and search the whole space until that promises nothing new.

    The surrogate is optimistic far from its centre, so it visits the basins that the index avoids. Each visit adds
    that basin's critical runs, which put it right.
    """
    sampler.title = "Exploring"
    target = final_target(sampler, len(start))
    leaders = [refine(sampler, start, target)]
    compared_again = len(sampler.plan.samples) > 2  # the largest sample takes the best leader alone
    scatter = _scatter(sampler, leaders[0], margin_cost(sampler, leaders[0])) if compared_again else 0.0
    for _ in range(LEADERS):
        found = sampler.search_everywhere(leaders[0], target.shares)
        promising = _promises_more(sampler, found[0], leaders[0], target)
        rivals = _refine_rivals(sampler, leaders, found, target, scatter)
        new = any(all(_distinct(sampler.space, rival.design, each.design) for each in leaders) for rival in rivals)
        leaders = _select(sampler, [*leaders, *rivals], target, scatter)
        if not (promising and new):
            break
    return leaders


def enlarge(sampler: Sampler, leaders: Sequence[CaseSamples]) -> CaseSamples:
    """Enlarge the design sample, and return the design to verify.

    A small sample may misjudge which designs are feasible. Refining cannot leave an infeasible one where its limit is
    flat, as for a tank far too small to damp anything. So the whole space is then searched once more.
    """
    sampler.title = "Enlarging the sample"
    design = _on_larger_samples(sampler, leaders)
    if design.score().feasible:
        return design
    target = _first_target(sampler, len(design))
    nearest = sampler.search_everywhere(design, target.shares)[0]
    if nearest.score.cost is None or not _distinct(sampler.space, nearest.design, design.design):
        return design
    rival = sampler.screen(nearest.design, target.runs)
    return design if rival is None else min(design, refine(sampler, rival, target), key=target.rank)


def _on_larger_samples(sampler: Sampler, leaders: Sequence[CaseSamples]) -> CaseSamples:
    """The best leader, refined on ever larger samples while that is worth it and the plan allows."""
    sizes = [size for size in sampler.plan.samples if size > len(leaders[0])]
    for size in sizes:
        runs = len(leaders[0])
        in_any_case = sampler.fitted_share(leaders[0]) > MOST_FITTED or size * sampler.seconds < QUICK
        in_any_case |= 0 < sampler.plan.replicates(runs) < FEWEST_POOLED
        target = final_target(sampler, size)
        if size == sizes[-1] and in_any_case:
            return _improve(sampler, leaders[:1], target, 0.0)[0]
        margin = margin_cost(sampler, leaders[0])
        if not (in_any_case or _is_worth_enlarging(sampler, leaders[0], margin, size)):
            break
        if size == sizes[-1]:
            return _improve(sampler, leaders[:1], target, 0.0)[0]
        leaders = _improve(sampler, leaders, target, _scatter(sampler, leaders[0], margin) * math.sqrt(runs / size))
    runs = len(leaders[0])
    return _improve(sampler, leaders[:1], _first_target(sampler, runs), 0.0)[0]


def verify(sampler: Sampler, design: CaseSamples, risk_share: float = 1.0) -> list[Attempt]:
    """Test on fresh runs. A design that falls short is refined again with what they showed, for a larger margin.

    Where refining stalls short of that margin, as on a kink of a limit, the design is moved onto the limits directly.
    """
    sampler.title = "Verifying"
    runs = len(design)
    attempts: list[Attempt] = []
    for number in range(len(ATTEMPTS)):
        test = acceptance(number, runs, sampler.verification_runs, risk_share)
        measured = {i: each.variation for i, each in attempts[-1].fresh.verdicts.items()} if attempts else {}
        target = _target(sampler, test, runs, runs, number, measured)
        if attempts:
            target = _corrected(sampler, target, attempts[-1])
            design = restore(sampler, _improve(sampler, [design], target, 0.0)[0], target)
            tested = any(verification.same(design.design, each.screening.design) for each in attempts)
            if tested or not design.score().feasible:
                break
        fewest = runs if design.priced() else min(runs, sampler.plan.single_test_runs // 10)
        looks = test.looks(max(fewest, min(runs, sampler.plan.samples[0])))
        last = number == len(ATTEMPTS) - 1  # with no design to follow, giving up would save little
        fresh = sampler.test(design.design, number, looks, partial(_is_passed if last else _is_decided, test))
        attempts.append(Attempt(design, target, test, fresh))
        passed = _is_passed(test, fresh) and all(each.within_bound for each in fresh.verdicts.values())
        if passed or not design.score().feasible:
            break
    return attempts


def margin_cost(sampler: Sampler, leader: CaseSamples) -> float:
    """What confidence would cost with a design sample of the leader's size.

    The leader was refined for the largest sample's aim. So one more solve of the surrogate, at this sample's aim, gives
    the cost of a part of the margin, which is scaled up to the whole. It is infinite where it cannot be told, or
    where only a larger sample may make the design feasible.
    """
    runs = len(leader)
    bare = _bare_target(sampler, runs)
    aim = _first_target(sampler, runs)
    shares = zip(bare.shares, final_target(sampler, runs).shares, aim.shares, strict=True)
    parts = [(own - final) / (own - asked) for asked, final, own in shares if asked and final and own and own > final]
    if not parts:
        return 0.0
    cost = _least_cost(sampler, leader, aim)
    if math.isinf(cost):
        return cost if leader.score(bare.shifted(-ATTEMPTS[0][1])).feasible else 0.0
    rise = cost - (leader.score().cost or 0.0)
    if rise <= 0 and not aim.accepts(leader):  # the descent gained more than the margin costs, which tells nothing
        return math.inf
    return max(rise, 0.0) / min(parts)


def paid_for_confidence(sampler: Sampler, attempt: Attempt) -> float | None:
    """What a tested design costs more than the optimum at the bare probabilities, if its runs show one."""
    design = attempt.screening
    bare = _corrected(sampler, _bare_target(sampler, len(design)), attempt)
    cost = design.score().cost
    if cost is None or not any(bare.shares):
        return 0.0
    least = _least_cost(sampler, design, bare)
    if sampler.space.discrete:
        best = sampler.step_options(design, bare.shares)[0]
        other = not sampler.space.same_options(best.design, design.design)
        least = min(least, best.score.cost) if other and best.score.feasible and best.score.cost is not None else least
    return max(cost - least, 0.0) if math.isfinite(least) else None


def _is_worth_enlarging(sampler: Sampler, leader: CaseSamples, margin: float, size: int) -> bool:
    """The margin and the error fall with the root of the runs."""
    saving = max(margin, leader.cost_error()) * (1 - math.sqrt(len(leader) / size))
    return saving > WORTH_ENLARGING * sampler.cost_at_stake(leader.score().cost or 0.0)


def _promises_more(sampler: Sampler, optimum: Optimum, leader: CaseSamples, target: Target) -> bool:
    """Whether an optimum of the surrogate is clearly better than the leader."""
    if optimum.score.cost is None or not optimum.score.feasible:
        return False
    _, violation, cost = target.rank(leader)
    return violation > 0 or optimum.score.cost < cost - AGREEMENT * sampler.cost_scale(cost)


def _scatter(sampler: Sampler, leader: CaseSamples, margin: float) -> float:
    """The difference in cost that a sample cannot be trusted with, which is about its margin for confidence."""
    unknown = math.isinf(margin)
    return max(2 * WORTH_ENLARGING * _cost_scale(sampler, leader) if unknown else margin, leader.cost_error())


def _improve(sampler: Sampler, leaders: Sequence[CaseSamples], target: Target, scatter: float) -> list[CaseSamples]:
    """Refine each leader for a target, and try the best one's neighbours in the discrete decisions."""
    screenings = [sampler.screen(each.design, target.runs) for each in leaders]
    refined = [refine(sampler, each, target) for each in screenings if each is not None]
    if not refined:
        return list(leaders)
    refined = _select(sampler, refined, target, scatter)
    if sampler.space.discrete:
        refined += _refine_rivals(sampler, refined, sampler.step_options(refined[0], target.shares), target, scatter)
    return _select(sampler, refined, target, scatter)


def _refine_rivals(
    sampler: Sampler, leaders: Sequence[CaseSamples], found: Sequence[Optimum], target: Target, scatter: float
) -> list[CaseSamples]:
    """Screen and refine those optima that promise to beat the best leader, or to come near it in another basin."""
    cost = target.rank(leaders[0])[2]
    known = [each.design for each in leaders]
    rivals = []
    for optimum in found:
        design, score = optimum
        if score.cost is None or not score.feasible or len(known) - len(leaders) == LEADERS - 1:
            break
        new = all(_distinct(sampler.space, design, each) for each in known)
        better = len(known) == len(leaders) and _promises_more(sampler, optimum, leaders[0], target)
        if better or (new and score.cost < cost + scatter - AGREEMENT * sampler.cost_scale(cost)):
            known.append(design)
            screening = sampler.screen(design, target.runs)
            rivals += [] if screening is None else [refine(sampler, screening, target)]
    return rivals


def _select(sampler: Sampler, designs: Sequence[CaseSamples], target: Target, scatter: float) -> list[CaseSamples]:
    """The best design, then the best of each other basin whose cost is within the sample's `scatter` of it."""
    best, *others = sorted(designs, key=target.rank)
    leaders = [best]
    for other in others:
        near = target.accepts(other) and target.rank(other)[2] < target.rank(best)[2] + scatter
        if near and all(_distinct(sampler.space, other.design, each.design) for each in leaders):
            leaders.append(other)
    return leaders[:LEADERS]


def _distinct(space: Space, one: Design, other: Design) -> bool:
    """Whether two designs differ in more than their tuning, in which costs are often flat."""
    sizes = Space({name: each for name, each in space.decisions.items() if name not in space.tuning})
    return sizes.distance(one, other) > BASIN_WIDTH or not space.same_options(one, other)


def _target(
    sampler: Sampler,
    test: Acceptance,
    runs: int,
    final_runs: int,
    attempt: int = 0,
    measured: Mapping[int, float] | None = None,
) -> Target:
    """The aim of a test that follows a design sample of `final_runs`, on a sample of so many `runs`.

    An earlier test may have `measured` that a rare limit's replicates vary more than was expected.
    """
    shares = []
    for position, need in enumerate(sampler.requirements):
        aim = None
        if need.probability and need.variation:
            variation = max(need.variation, (measured or {}).get(position, 0.0))
            aim = rare_aim(need.probability, variation, sampler.plan.replicates(final_runs), attempt)
        elif need.probability:
            aim = test.aim(need.probability)
        shares.append(aim and min(aim, _highest_aim(need, runs)))
    return replace(_bare_target(sampler, runs), shares=shares)


def _highest_aim(need: Requirement, runs: int) -> float:
    return 1 - LEAST_AIM * need.tail if need.rare else 1 - 0.1 / runs


def _first_target(sampler: Sampler, runs: int) -> Target:
    """The aim of the first design to be tested, if it is made on so many runs."""
    return _target(sampler, acceptance(0, runs, sampler.verification_runs), runs, runs)


def final_target(sampler: Sampler, runs: int) -> Target:
    """The aim of the largest sample, on a smaller one. So basins and options are compared at the final share."""
    largest = max(sampler.plan.samples[-1], runs)
    return _target(sampler, acceptance(0, largest, sampler.verification_runs), runs, largest)


def _bare_target(sampler: Sampler, runs: int) -> Target:
    needs = sampler.requirements
    replicates = sampler.plan.replicates(runs)
    rare = {position: need.variation / math.sqrt(replicates) for position, need in enumerate(needs) if need.variation}
    return Target([need.probability for need in needs], runs, rare)


def _corrected(sampler: Sampler, target: Target, attempt: Attempt) -> Target:
    """The target, raised by as much as the design sample's shares lay above those of both samples together."""
    screening = attempt.screening
    fresh_weight = attempt.fresh.sizes / (attempt.fresh.sizes + len(screening))
    for position, verdict in attempt.fresh.verdicts.items():
        fresh_weight[position] = verdict.replicates / (verdict.replicates + sampler.plan.replicates(len(screening)))
    fitted = screening.sizes == len(screening)  # a pilot sample has not shaped the design
    optimism = fitted * fresh_weight * (screening.shares() - attempt.fresh.shares())
    shares = [
        share and min(max(share + excess, share / 2), _highest_aim(need, target.runs))
        for need, share, excess in zip(sampler.requirements, target.shares, optimism.tolist(), strict=True)
    ]
    return replace(target, shares=shares)


def _least_cost(sampler: Sampler, centre: CaseSamples, target: Target) -> float:
    score = predict(sampler, centre, target).score
    return score.cost if score.feasible and score.cost is not None else math.inf


def _cost_scale(sampler: Sampler, sample: CaseSamples) -> float:
    return sampler.cost_scale(sample.score().cost or 0.0)


def _is_passed(test: Acceptance, fresh: CaseSamples | RunSample) -> bool:
    return all(test.bound(*count) >= count.probability for count in fresh.counts)


def _is_decided(test: Acceptance, fresh: RunSample) -> bool:
    return _is_passed(test, fresh) or any(test.hopeless(*count) for count in fresh.counts)

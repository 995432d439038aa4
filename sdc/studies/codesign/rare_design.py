"""The replicates that a design sample pools for each rare limit, and those that test a design.

Replicates follow their design, so two designs do not meet the same runs as they do in a counted sample. After a short
move the earlier replicates are kept instead, and only their critical runs are simulated again. That saves nearly all
the work, and lets a refinement end on its limits and not in the replicates' scatter.

A limit may be broken in several ways, such as by noise or by a trip, and a design's replicates hold only those that
matter there. So the critical runs of other designs, which show other ways, stay in the surrogate as *cuts*.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sdc.arrays import Array
from sdc.optimize.space import Design, Space
from sdc.studies.codesign import rare_crowding, rare_runs
from sdc.studies.codesign.acceptance import fresh_replicates
from sdc.studies.codesign.monte_carlo import Runner, RunSample, workers_for
from sdc.studies.codesign.plan import Plan
from sdc.studies.codesign.rare_runs import FLOOR_SHARE, LimitExcess
from sdc.studies.codesign.rare_sample import Origin, Pool, Verdict, ceiling, is_remote
from sdc.studies.limits import JOINT, Requirement
from sdc.studies.session import Session
from sdc.uncertainty.rare import probe
from sdc.uncertainty.rare.estimate import FEWEST_REPLICATES, Doubt
from sdc.uncertainty.rare.lineage import States
from sdc.uncertainty.rare.subset import Replicate
from sdc.uncertainty.rare.tail import Change, critical_states, pooled

#: A design's replicates end on a level that has so many times the probability which the limit allows.
DEPTH = 4.0
#: The most replicates that critical runs are taken from, the fewest such runs, and the most of their scores.
SOURCES, FEWEST_CRITICAL, MOST_SCORES = 8, 32, 2_000_000
#: A move is short if it is within this share of each range, shifts the tail by so many decays at most, and tilts it by
#: so many of the pool's standard errors at most.
SHORT_MOVE, SHORT_SHIFT, SHORT_TILT = 0.02, 2.0, 2.0
#: The latest origins that are looked through for cuts, and the most cuts.
REMEMBERED, MOST_CUTS = 10, 3
#: A design's own replicates hold too little of a way to fail that lies so many decays below its quantile.
UNSEEN = 1.0
#: The failing runs that are kept of a test: so many from each of so many replicates.
FAILING_RUNS, FAILING_SOURCES = 6, 10
#: The replicates of each limit alone that check those of a joint probability.
SIDE_REPLICATES = 3


@dataclass
class Pooling:
    """Makes the pools of one `design` of the study. The `runs` that it has simulated add up."""

    design: Design
    space: Space
    plan: Plan
    title: str
    session: Session
    runs: int = 0

    def pooled(self, sample: RunSample, earlier: Sequence[RunSample]) -> RunSample:
        """One case's sample with its pools. The `earlier` samples are that case's too."""
        replicates = self.plan.replicates(len(sample))
        rare = sample.runner.problem.rare
        pools = {i: self._pool(sample.runner, need, replicates, _origins(earlier, i)) for i, need in rare.items()}
        return replace(sample, pools=pools)

    def _pool(self, runner: Runner, need: Requirement, replicates: int, origins: Sequence[Origin]) -> Pool:
        """So many replicates: those of an earlier origin that is near enough, or else new ones."""
        enough = [each for each in origins if each.replicates >= replicates or is_remote(each.tail, need)]
        nearest = min(reversed(enough), key=self._distance, default=None)
        if nearest is not None and self._distance(nearest) <= SHORT_MOVE:
            change = nearest.change(runner.problem, runner.engine, runner.candidate)
            self.runs += len(nearest.scores)
            moved = Pool(nearest, change)
            if self._distance(nearest) == 0 or (_is_short(nearest, change) and not self._wakes(moved, runner, origins)):
                return moved
        return Pool(self._origin(LimitExcess(runner, need), replicates))

    def _wakes(self, moved: Pool, runner: Runner, origins: Sequence[Origin]) -> bool:
        """Whether the move brings up a way to fail that its origin's replicates do not hold."""
        before = replace(runner, design=runner.problem.case.own_design(moved.origin.design))
        self.runs += sum(len(each.scores) for each in origins[-REMEMBERED:])
        unseen = _cuts(Pool(moved.origin), before, origins)
        return any(_depth(each, moved, runner) < UNSEEN / 2 * moved.tail.decay for each in unseen)

    def _distance(self, origin: Origin) -> float:
        return self.space.distance(self.design, origin.design)

    def _origin(self, excess: LimitExcess, replicates: int) -> Origin:
        """The first replicate says whether the others are worth their runs."""
        need = excess.need
        found = self._reached(excess, range(1))
        if not is_remote(pooled(found, need.tail, ceiling(need)), need):
            found += self._reached(excess, range(1, replicates))
        tail = pooled(found, need.tail, ceiling(need))

        affordable = MOST_SCORES // max(excess.runner.loop.scenario.dimension, 1)
        count = max(min(2 * self.plan.rank, affordable), FEWEST_CRITICAL)
        sources = found[:SOURCES]
        states = [critical_states(each, tail, count // len(sources)) for each in sources]
        values = np.concatenate([each.excess for each in states]).clip(max=ceiling(need))
        scores = np.vstack(_scores(states, excess.runner, self.session))
        self.runs += sum(each.runs for each in sources) // 2  # drawing is about half of a run
        return Origin(need, self.design, len(found), tail, scores, values)

    def _reached(self, excess: LimitExcess, numbers: range) -> list[Replicate]:
        found = rare_runs.reached(excess, DEPTH * excess.need.tail, numbers, self.title, self.session)
        self.runs += sum(each.runs for each in found)
        return found


def _origins(samples: Sequence[RunSample], position: int) -> list[Origin]:
    """Those of one rare limit, in the order of the samples."""
    return list(dict.fromkeys(each.pools[position].origin for each in samples if each.pools))


def cuts_of(centre: RunSample, screened: Sequence[RunSample]) -> dict[int, list[Origin]]:
    """For each rare limit of one case, by its position."""
    return {i: _cuts(pool, centre.runner, _origins(screened, i)) for i, pool in centre.pools.items()}


def _cuts(pool: Pool, runner: Runner, origins: Sequence[Origin]) -> list[Origin]:
    """The latest of the other origins whose ways to fail are unseen in the pool of the runner's design."""
    others = (each for each in reversed(origins[-REMEMBERED:]) if each is not pool.origin)
    return list(islice((each for each in others if _depth(each, pool, runner) > UNSEEN * pool.tail.decay), MOST_CUTS))


def _depth(origin: Origin, pool: Pool, runner: Runner) -> float:
    """How far below the pool's quantile another origin puts that of the runner's design."""
    allowed = origin.need.tail
    return pool.tail.quantile(allowed) - origin.quantile(allowed, runner.problem, runner.engine, runner.candidate)


def _is_short(origin: Origin, change: Change) -> bool:
    """A limit with much room to spare may use up half of that."""
    need = origin.need
    before = origin.tail.quantile(need.tail)
    room = -before if is_remote(origin.tail, need) else 0.0
    unit = max(origin.tail.decay, room / (2 * SHORT_SHIFT))
    error = (need.variation or 0.0) / math.sqrt(origin.replicates)
    return abs(change.of(before) - before) <= SHORT_SHIFT * unit and change.tilt <= SHORT_TILT * error * unit


def testing_replicates(screened: RunSample, plan: Plan) -> dict[int, int]:
    """The fresh replicates for each rare limit of a design. One that is remote from it gets the fewest."""
    usual = fresh_replicates(plan.replicates(len(screened)))
    return {
        position: FEWEST_REPLICATES if is_remote(pool.tail, pool.origin.need) else usual
        for position, pool in screened.pools.items()
    }


def with_verdicts(sample: RunSample, replicates: Mapping[int, int], title: str, session: Session) -> RunSample:
    """A fresh sample, with an estimate for each rare limit. `replicates` are by the limits' positions."""
    rare = sample.runner.problem.rare
    verdicts = {
        i: _verdict(LimitExcess(sample.runner, need), replicates[i], title, session) for i, need in rare.items()
    }
    return replace(sample, verdicts=verdicts) if verdicts else sample


def _verdict(excess: LimitExcess, replicates: int, title: str, session: Session) -> Verdict:
    need = excess.need
    title = f"{title}, {need}" if need.case is None else f"{title}, {need} ({need.case})"
    excess, estimate = rare_runs.estimated(excess, need.tail, title, session, replicates)
    runner = excess.runner
    failing = _scores(estimate.failing(FAILING_SOURCES, FAILING_RUNS), runner, session)
    hidden, crowded_runs = rare_crowding.hidden_events(excess, estimate, failing, session)
    doubts = estimate.doubts + hidden
    if need.variable == JOINT:
        doubts += _missed_sides(excess, estimate.bound, title, session)
    stopped = sum(each.probability <= FLOOR_SHARE * need.tail for each in estimate.replicates)
    return Verdict(
        need,
        pooled(estimate.replicates, need.tail, ceiling(need)),
        estimate.probability,
        estimate.bound,
        below=2 * stopped > replicates,
        variation=estimate.variation,
        doubts=doubts,
        replicates=replicates,
        runs=estimate.runs + crowded_runs + (probe.RUNS if runner.loop.scenario.constants else 0),
        curve=estimate.curve(),
        failing=failing,
        engine=runner.engine,
    )


def _missed_sides(joint: LimitExcess, bound: float, title: str, session: Session) -> list[Doubt]:
    """The chains follow whichever limit is nearest in ordinary runs, and may miss another that is broken more often."""
    sides = joint.runner.problem.sides
    doubts = []
    for side in sides if len(sides) > 1 else ():
        alone = LimitExcess(joint.runner, side)
        found = rare_runs.reached(alone, DEPTH * bound, range(SIDE_REPLICATES), title, session)
        least = min(float(each.exceedance(np.zeros(1))[0]) for each in found)
        if least > 2 * bound:
            cause = f"{side} alone is broken with a probability of about {least:.2g}, above the bound of {bound:.2g}."
            cure = "Give each limit a probability of its own, so that they add up to what joint_probability= allows."
            doubts.append(Doubt("hidden mode", cause, cure))
    return doubts


def _scores(states: Sequence[States], runner: Runner, session: Session) -> list[Array]:
    """Each replicate is drawn again for them."""
    draws = sum(level.size for each in states for level in each.lineage.levels)
    return workers_for(draws * runner.seconds / 2, session).map(States.scores, states)

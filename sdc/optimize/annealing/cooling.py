"""From a survey that sets the temperature to the frozen chains, in steps that the checkpoint records."""

import itertools
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.optimize.annealing import schedule
from sdc.optimize.annealing.chains import Segment, State, Walk, Walker, movable, moved
from sdc.optimize.annealing.samples import Sample, judge_of
from sdc.optimize.decisions import Value
from sdc.optimize.rescoring import check_scores
from sdc.optimize.trials import Trial, Trials
from sdc.parallel.backend import Task
from sdc.storage.checkpoint import Recheck
from sdc.uncertainty.samplers import unit_points

SEGMENTS = 33
SURVEY_SHARE, LARGEST_SURVEY = 0.02, 50
FEWEST_MOVES = 20  # for each chain; a smaller budget gets fewer chains
STRUCTURES = 8  # whose best designs are scored on the study's own sample at the end


@dataclass
class Cooling:
    """One run of the annealer. Only scores on the study's own sample compete in `trials`."""

    trials: Trials
    schedule: schedule.SampleSchedule
    rng: np.random.Generator
    #: The sum of the sample sizes of all scores so far.
    evaluations: int = 0
    _leaders: dict[tuple[Value, ...], State] = field(default_factory=dict)
    _rescored: State | None = None

    def run(self, chains: int, reserve: int, start: Array | None, first_level: int) -> None:
        """Cool from `first_level`, leaving `reserve` candidates.

        From level 0 the chains start all over the space, and from a later one at `start`.
        """
        trials = self.trials
        progress = first_level / schedule.LEVELS
        chains = max(min(chains, (trials.remaining - reserve) // FEWEST_MOVES), 1)
        count = max(min(int(SURVEY_SHARE * trials.budget), LARGEST_SURVEY), chains, 2)
        states = [] if start is None else self._judge([start.tolist()], self.schedule.own)
        if not first_level:
            states += self._scatter(count)
        states.sort(key=lambda state: state.score.rank)
        temperature, price = self._scales(states, count, progress)
        walker = Walker(
            trials.space, judge_of(trials.evaluate), self.schedule, temperature / schedule.cooled(progress), price
        )

        closing = min(2 * chains + STRUCTURES, trials.remaining // 4)
        moves = max(trials.remaining - reserve - closing, 0) // chains
        levels = first_level + np.arange(moves) * (schedule.LEVELS - first_level) // max(moves, 1)
        starts = [state for state in states if state.score.cost is not None] or states
        walks = [Walk(state, 1.0, [], 0, 0, {}) for state in itertools.islice(itertools.cycle(starts), chains)]
        for part in np.array_split(levels, min(SEGMENTS, moves)) if moves else ():
            walks = self._advance(walker, walks, part.tolist())
        self._close(walks, closing)

    def _admit(self, found: Sequence[State], candidates: int, evaluations: int, **trace: Any) -> None:
        """Count some candidates, of which `found` were scored on the study's own sample."""
        self.trials.used += candidates - len(found)
        self.evaluations += evaluations
        if found or self.trials.best:
            points = [np.array(state.point) for state in found]
            design = self.trials.space.design
            self.trials.admit([Trial(p, design(p), state.score) for p, state in zip(points, found, strict=True)])
            counted = {"evaluations": self.evaluations} if self.schedule.runs else {}
            self.trials.history[-1] |= trace | counted

    @cached_property
    def _judging(self) -> Task:
        space, judge = self.trials.space, judge_of(self.trials.evaluate)

        def judged(job: tuple[list[float], Sample]) -> State:
            point, sample = job
            return State(point, sample, *judge(space.design(np.array(point)), sample))

        return judged

    def _judge(self, points: list[list[float]], sample: Sample) -> list[State]:
        """Score as many of the points as the budget allows."""
        jobs = [(point, sample) for point in points[: self.trials.remaining]]
        states: list[State] = []

        def digest(answer: list[Any]) -> None:
            states.extend(map(State.read, answer))
            own = [state for state in states if sample == self.schedule.own]
            self.trials.failures.update(s.score.failure for s in states if s.score.failure and not own)
            self._admit(own, len(jobs), len(jobs) * sample.size)

        def holds(answer: list[Any]) -> bool:
            judge = judge_of(self.trials.evaluate)
            stored = [State.read(state).score for state in answer]
            return check_scores(self.trials.space, np.array(points), stored, lambda design: judge(design, sample)[0])

        recheck = Recheck((id(self.trials), sample), holds)
        self.trials.checkpoint.step(jobs, lambda: self.trials.workers.map(self._judging, jobs), digest, recheck)
        self._remember(states)
        return states

    def _remember(self, states: Iterable[State]) -> None:
        for state in states:
            structure = self.trials.space.structure(self.trials.space.design(np.array(state.point)))
            self._leaders[structure] = min(self._leaders.get(structure, state), state, key=lambda s: s.score.rank)

    def _scatter(self, count: int) -> list[State]:
        """Points all over the space, and more until two have a cost or half the budget is spent."""
        trials, states = self.trials, list[State]()
        while True:
            points = unit_points("latin", count, trials.space.dimension, self.rng)
            centred = [trials.space.point(trials.space.design(point)).tolist() for point in points]
            states += self._judge(centred[: max(trials.remaining // 2, 1)], self.schedule.sample(0))
            if sum(state.score.cost is not None for state in states) >= 2 or trials.used >= trials.budget // 2:
                return states

    def _scales(self, states: list[State], count: int, progress: float) -> tuple[float, float]:
        """The typical change of cost in one move, and its ratio to the typical change of violation."""
        free, axes = list(self.trials.space.free.values()), movable(self.trials.space)
        solved = [state for state in states if state.score.cost is not None]
        origins = list(itertools.islice(itertools.cycle(solved), min(count, self.trials.remaining // 2)))
        points = [state.point.copy() for state in origins]
        for point, axis in zip(points, itertools.cycle(axes), strict=False):
            draw, coin = self.rng.uniform(-1, 1), self.rng.random()
            point[axis] = moved(free[axis], point[axis], schedule.step(progress), draw, coin)
        ends = self._judge(points, self.schedule.sample(0) if not progress else self.schedule.own)
        pairs = [(a.score, b.score) for a, b in zip(origins, ends, strict=True) if b.score.cost is not None]
        pairs = pairs or [(a.score, b.score) for a, b in itertools.pairwise(solved)]
        temperature = _typical_change([(a.cost or 0.0, b.cost or 0.0) for a, b in pairs]) or 1.0
        return temperature, temperature / (_typical_change([(a.violation, b.violation) for a, b in pairs]) or 0.1)

    def _advance(self, walker: Walker, before: list[Walk], levels: list[int]) -> list[Walk]:
        """Run one segment of every chain, and score a new best design on the study's own sample."""
        trials, own = self.trials, self.schedule.own
        segments = [Segment(walk.state, walk.price, levels, int(self.rng.integers(2**63))) for walk in before]
        walks: list[Walk] = []

        def compute() -> tuple[list[Walk], list[State]]:
            walked = trials.workers.map(walker, segments)
            best = min((state for walk in walked for state in walk.leaders), key=lambda state: state.score.rank)
            last = self._rescored
            stale = last is not None and last.sample == best.sample and last.score.rank <= best.score.rank
            return walked, [] if stale or best.sample == own else [best, self._judging((best.point, own))]

        def digest(answer: list[Any]) -> None:
            walks.extend(map(Walk.read, answer[0]))
            leaders = [state for walk in walks for state in walk.leaders]
            self._remember(leaders)
            rescored = [State.read(state) for state in answer[1]]
            if rescored:
                self._rescored = rescored.pop(0)
            found = [s for s in leaders + rescored if s.sample == own and s.score.cost is not None]
            for walk in walks:
                trials.failures.update(walk.failures)
            costs = [trials.sign * walk.state.score.cost for walk in walks if walk.state.score.cost is not None]
            moves = len(levels) * len(walks)
            self._admit(
                found,
                moves,
                sum(walk.evaluations for walk in walks) + len(rescored) * own.size,
                temperature=walker.temperature * schedule.cooled(levels[-1] / schedule.LEVELS),
                accepted=sum(walk.accepted for walk in walks) / moves,
                present=statistics.median(costs) if costs else None,
                runs=statistics.fmean(walk.state.sample.size for walk in walks) or None,
            )

        trials.checkpoint.step(segments, compute, digest)
        return walks

    def _close(self, walks: list[Walk], count: int) -> None:
        """Score, on the study's own sample, where the chains froze and the best designs of the best structures."""

        def best(states: Iterable[State]) -> list[State]:
            return sorted(states, key=lambda state: state.score.rank)

        states = [best([walk.state, *walk.leaders])[0] for walk in walks]
        states += best(self._leaders.values())[:STRUCTURES] + [walk.state for walk in walks]
        points = [list(point) for point in dict.fromkeys(tuple(state.point) for state in states)]
        if self.trials.best is None and not self.trials.remaining:
            self.trials.used -= 1  # the same candidate again, on the sample that counts
        self._judge(points[: max(count, 1)], self.schedule.own)


def _typical_change(pairs: list[tuple[float, float]]) -> float:
    """The median difference, among those that are more than rounding. Zero if there are none."""
    changes = [abs(b - a) for a, b in pairs if abs(b - a) > 1e-9 * max(abs(a), abs(b))]
    return statistics.median(changes) if changes else 0.0

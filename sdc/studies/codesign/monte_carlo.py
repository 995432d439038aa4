"""Monte Carlo simulation of one design, on the workers, with its integration checked."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.optimize.space import Design
from sdc.parallel.workers import Workers
from sdc.simulation.closed_loop import ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines.base import Engine, Use
from sdc.simulation.engines.work import Work
from sdc.simulation.run_setup import DIVERGING, WEIGHTLESS, Failure
from sdc.simulation.workspace import BLOCK, Watched
from sdc.storage.agreement import same_runs
from sdc.studies.codesign.problem import Problem, Shares
from sdc.studies.codesign.rare_sample import Pool, Verdict
from sdc.studies.codesign.scoring import in_blocks
from sdc.studies.codesign.shares import shown
from sdc.studies.codesign.values import Estimand, Estimator, Row, RunValues, by_sample, filled
from sdc.studies.session import Session

SECONDS_WORTH_WORKERS = 2.0  # about what starting them costs
SECONDS_AT_STAKE = 2.0  # for each worker, between two stretches of a sample that are checkpointed
BATCHES = 10  # from whose scatter the error of a cost is estimated
SUSPECTS = 20  # the worst and the failed runs, among those whose integration is checked


class Count(NamedTuple):
    """A limit's probability, and how many of so many runs have kept it."""

    probability: float
    successes: int
    runs: int


@dataclass(frozen=True)
class Runner:
    """Simulates numbered runs of one design.

    As a task, it returns their *stretch* and its seconds. That has the watched rows, any counts of solves, and a last
    row that is 1 for the runs that failed.
    """

    problem: Problem
    design: Design
    seed: int
    purpose: str
    engine: Engine
    watched: Sequence[Watched]

    @cached_property
    def candidate(self) -> TunedLoop:
        return self.problem.candidate(self.design)

    @property
    def loop(self) -> ClosedLoop:
        return self.problem.loop

    @property
    def work(self) -> Work:
        return self.problem.work(self.design, self.candidate, self.engine)

    @property
    def seconds(self) -> float:
        """What one run is planned to take."""
        return self.work.of_sample(1)

    @property
    def nominal(self) -> dict[str, Any]:
        return self.problem.nominal(self.design, self.candidate.point.steady)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "candidate"}

    def reading(self, estimands: Sequence[Estimand]) -> "Runner":
        """This runner if it watches all that these are estimated from, or else one that does."""
        watched = list(dict.fromkeys([*self.watched, *(row for each in estimands for row in each.watched)]))
        return replace(self, watched=watched) if len(watched) > len(self.watched) else self

    def simulate(self, numbers: Sequence[int], traced: int = 0, steps: int | None = None) -> Runs:
        loop = self.loop
        block = loop.block(self.seed, self.purpose, numbers)
        return self.engine.simulate(loop, self.candidate, block, traced, steps)

    def __call__(self, numbers: Sequence[int]) -> tuple[Array, float]:
        runs = self.watching(numbers)
        rows = starmap(self.problem.continued(runs.row), self.watched)
        return np.array([*rows, *runs.numbers[self.loop.wiring.solves], runs.failed], float), runs.seconds

    def watching(self, numbers: Sequence[int]) -> Runs:
        loop = self.loop
        block, watched = loop.block(self.seed, self.purpose, numbers), self.problem.needed(self.watched)
        return self.engine.simulate(loop, self.candidate, block, watched=watched)

    def calibrated(self, numbers: Sequence[int]) -> Engine:
        """The engine, this one or finer, that these runs need."""
        loop = self.loop
        block = loop.block(self.seed, self.purpose, numbers)
        watched = self.problem.needed(self.watched)
        return self.engine.calibrated(loop, self.candidate, block, Use.RESULT, watched)


@dataclass(frozen=True, eq=False)
class RunSample:
    """A runner's first runs. `rows` is [watched, run], with NaN for failed runs.

    They say nothing of a rare limit. For each of those, by its position, a design sample has one of the `pools`, and
    fresh runs have one of the `verdicts`.

    `solves` is [count, run] for a controller that iterates. It is None unless these very runs were all simulated.
    """

    runner: Runner
    rows: Array
    failed: Array
    pools: Mapping[int, Pool] = field(default_factory=dict)
    verdicts: Mapping[int, Verdict] = field(default_factory=dict)
    solves: Array | None = None

    @classmethod
    def empty(cls, runner: Runner) -> "RunSample":
        counted = runner.loop.wiring.solves
        solves = np.empty((counted.stop - counted.start, 0))
        return cls(runner, np.empty((len(runner.watched), 0)), np.empty(0, bool), solves=solves)

    def __len__(self) -> int:
        return len(self.failed)

    def part(self, runs: slice) -> "RunSample":
        solves = None if self.solves is None else self.solves[:, runs]
        return replace(self, rows=self.rows[:, runs], failed=self.failed[runs], solves=solves)

    @property
    def design(self) -> Design:
        return self.runner.design

    @cached_property
    def kept(self) -> Array:
        """Whether each run keeps each requirement, as [requirement, run]."""
        needs = self.runner.problem.requirements
        kept = [need.kept(values) for need, values in zip(needs, self.limited, strict=True)]
        return np.array(kept, bool).reshape(len(needs), len(self))

    @property
    def counts(self) -> list[Count]:
        """One for each requirement that has a probability and is not rare."""
        pairs = zip(self.runner.problem.requirements, self.kept, strict=True)
        return [
            Count(need.probability, int(kept.sum()), len(self))
            for need, kept in pairs
            if need.probability and not need.rare
        ]

    @property
    def rare(self) -> dict[int, Pool | Verdict]:
        return {**self.pools, **self.verdicts}

    def shares(self, runs: int | None = None) -> Array:
        """The share of its first runs that keeps each requirement."""
        return self.kept[:, :runs].mean(axis=1)

    @property
    def row(self) -> Row:
        rows = dict(zip(self.runner.watched, self.rows, strict=True))
        return self.runner.problem.with_joint(lambda name, side: rows[name, side])

    @property
    def limited(self) -> Array:
        """The values that the limits judge, as [requirement, run]."""
        needs = self.runner.problem.requirements
        return np.reshape([self.shown(each.variable, each.side) for each in needs], (len(needs), len(self)))

    def shown(self, name: str, side: str) -> Array:
        """A row as it really is, without the continuation of a share."""
        return shown(self.row(name, side), self.runner.problem.statistics.get(name))

    def causes(self) -> list[Failure]:
        """Why runs failed, the commonest first. Some of them are simulated again to find out."""
        problem = self.runner.problem
        loop = problem.loop
        if not (loop.setup.settled or problem.statistics or loop.wiring.drives or loop.model.programs):
            return [DIVERGING]
        runs = self.runner.watching(np.flatnonzero(self.failed)[: max(self.runner.engine.batch, 2)].tolist())
        counts = {cause: int(met.sum()) for cause, met in runs.causes.items()}
        counts[DIVERGING] = int(runs.diverged.sum())
        return sorted((cause for cause in counts if counts[cause]), key=lambda cause: -counts[cause]) or [DIVERGING]

    def survivors(self) -> Row:
        if len(self) - self.failed.sum() < 2:
            cause = self.causes()[0]
            error = cause.error(f"{self.failed.sum()} of {len(self)} runs")
            raise InputError(str(error)) if cause.reason == WEIGHTLESS else error
        return lambda name, side: self.row(name, side)[~self.failed]

    def values(self) -> RunValues:
        """The argument of a cost, with the quantiles of the surviving runs."""
        return RunValues(self.runner.nominal, self.estimator(), self.runner.problem.statistics)

    def estimator(self) -> Estimator:
        return by_sample(self.survivors())

    def cost_error(self) -> float:
        """The standard error of the cost, from its scatter among batches of the runs."""
        size = len(self) // BATCHES
        if size < 2 or not self.priced():
            return 0.0
        batches = [self.part(slice(first, first + size)) for first in range(0, BATCHES * size, size)]
        try:
            costs = [sum(self.runner.problem.pricing.amounts(each.values()).values()) for each in batches]
        except (SolverError, InputError, KeyError):  # the last: a cost's `if` reads a row that is not watched
            return math.inf
        return float(np.std(costs, ddof=1)) / math.sqrt(BATCHES)

    def indices(self) -> RunValues:
        """The same by the index."""
        return self.runner.problem.indices(self.runner.design, self.runner.candidate.point.steady, self.survivors())

    def filled(self, estimand: Estimand) -> Array:
        """The row of a quantile, in which a failed run counts as the worst."""
        return filled(self.row(estimand.name, estimand.kind), estimand, self.runner.problem.requirements)

    def judged(self, shares: Shares = ()) -> RunValues:
        """The values by the sample's own quantiles. In a limit, a failed run counts as the worst."""
        problem = self.runner.problem
        survivors = self.estimator()
        limited = problem.estimands(shares)
        rare = problem.rare_estimands(shares)

        def estimate(estimand: Estimand) -> float:
            if estimand in rare:
                need = problem.rare[rare[estimand]]
                return need.limit + need.sign * self.rare[rare[estimand]].tail.quantile(estimand.tail)
            if estimand not in limited:
                return survivors(estimand)
            return by_sample(lambda *_: self.filled(estimand))(estimand)

        return RunValues(self.runner.nominal, estimate, problem.statistics)

    def margins(self) -> list[float]:
        return self.runner.problem.margins(self.judged(), self.runner.candidate)

    def probing(self) -> RunValues:
        """Values for finding out what the costs read. A row that was not watched has its value at rest."""
        runner = self.runner
        enough = len(self) - self.failed.sum() >= 2

        def estimate(estimand: Estimand) -> float:
            if enough and set(estimand.watched) <= set(runner.watched):
                return by_sample(self.survivors())(estimand)
            # At rest, a std is zero, and a cost that divides by it would never get to what it reads next.
            return runner.problem.at_rest(runner.design, runner.candidate.point.steady).of(estimand) or 1e-9

        return RunValues(runner.nominal, estimate, runner.problem.statistics)

    def priced(self) -> list[Estimand]:
        """What the costs read."""
        return self.probing().priced(self.runner.problem.pricing)

    @property
    def usable(self) -> bool:
        """Whether enough of its runs survive to refine a design on: most of them, and two of the first sixteen."""
        return bool(self.failed.mean() <= 0.5 and (~self.failed[:16]).sum() >= 2)

    def suspects(self) -> list[int]:
        """The runs whose integration is checked: the worst, some that failed, and the first."""
        worst = [self.worst(*watched) for watched in self.runner.watched] + np.flatnonzero(self.failed)[
            :SUSPECTS
        ].tolist()
        return list(dict.fromkeys([*worst[:SUSPECTS], *range(min(len(self), BLOCK))]))[:BLOCK]

    def worst(self, name: str, side: str) -> int:
        """The number of the surviving run with the most extreme value."""
        return int(np.nan_to_num(self.row(name, side) * (-1 if side == "lower" else 1), nan=-np.inf).argmax())


def extended(sample: RunSample, runs: int, title: str, session: Session) -> RunSample:
    """The sample with more runs, up to `runs` in all."""
    if runs <= len(sample):
        return sample
    session.progress.stage(title, runs - len(sample), sample.runner.seconds * (runs - len(sample)))
    return _joined(sample, [_stretch(sample.runner, range(len(sample), runs), 0, session)])


def checkpointed(sample: RunSample, runs: int, title: str, session: Session) -> RunSample:
    """The same in stretches of a few seconds, each of which is stored, or else found stored by a run that resumes."""
    runner = sample.runner
    store = session.checkpoint.samples
    question = runner.purpose, sorted(runner.design.items()), runner.engine, list(runner.watched)
    batches = max(int(SECONDS_AT_STAKE / runner.seconds / runner.engine.batch), 4)
    length = batches * runner.engine.batch * (session.workers.backend.size if session.workers.backend else 1)
    session.progress.stage(title, runs - len(sample), runner.seconds * (runs - len(sample)))
    stretches = []
    first = len(sample)
    while first < runs:
        stretch = store.read(question, first)
        if stretch is None or not _still_holds(stretch, runner, first):
            stretch = _stretch(runner, range(first, min(first + length, runs)), first - len(sample), session)
            store.write(question, first, stretch)
        stretches.append(stretch[:, : runs - first])
        first += stretches[-1].shape[1]
        session.progress.advance(first - len(sample))
    return _joined(sample, stretches)


def _still_holds(stretch: Array, runner: Runner, first: int) -> bool:
    """Whether a stored stretch's first runs come out the same again, as they do unless the study has changed."""
    count = min(runner.engine.batch, stretch.shape[1])
    return same_runs(stretch[:, :count], runner(range(first, first + count))[0])


def _stretch(runner: Runner, numbers: range, before: int, session: Session) -> Array:
    """The stretch of these runs. The stage has had so many runs `before`."""
    return _shared_out(runner, numbers, session, lambda runs: session.progress.advance(before + runs))


def simulate_runs(runner: Runner, numbers: Sequence[int], session: Session) -> tuple[Array, Array]:
    """These runs' rows, and which of them failed."""
    stretch = _shared_out(runner, numbers, session, lambda _: None)
    return stretch[: len(runner.watched)], stretch[-1] > 0


def _shared_out(runner: Runner, numbers: Sequence[int], session: Session, done: Callable[[int], None]) -> Array:
    """`done` is told how many have been simulated."""
    batch = runner.engine.batch
    workers = workers_for(runner.seconds * len(numbers), session)
    parts = workers.map(runner, in_blocks(numbers, batch), lambda blocks: done(blocks * batch))
    stretches, seconds = zip(*parts, strict=True)
    session.timing["simulation"] += sum(seconds)
    return np.hstack(stretches)


def workers_for(seconds: float, session: Session) -> Workers:
    """The session's workers, unless they have yet to start and so little work would not pay for that."""
    started = session.workers.at_hand or session.settings.cluster
    return session.workers if started or seconds > SECONDS_WORTH_WORKERS else Workers()


def _joined(sample: RunSample, stretches: Sequence[Array]) -> RunSample:
    watched = len(sample.rows)
    rows = np.hstack([sample.rows, *(each[:watched] for each in stretches)])
    failed = np.concatenate([sample.failed, *(each[-1] > 0 for each in stretches)])
    counts = [each[watched:-1] for each in stretches]
    solves = None if sample.solves is None else np.hstack([sample.solves, *counts])
    return RunSample(sample.runner, rows, failed, solves=solves)


def simulated(
    sample: RunSample,
    looks: Sequence[int],
    title: str,
    session: Session,
    decided: Callable[[RunSample], bool] = lambda _: False,
) -> RunSample:
    """The sample, grown from look to look until the answer is `decided`."""
    for runs in looks:
        sample = checkpointed(sample, runs, title, session)
        if runs == looks[-1] or decided(sample):
            break
    return sample


def checked(
    runner: Runner,
    looks: Sequence[int],
    title: str,
    session: Session,
    decided: Callable[[RunSample], bool] = lambda _: False,
) -> RunSample:
    """Such a sample, simulated again more finely if its first, worst or failed runs show too much error."""
    while True:
        sample = simulated(RunSample.empty(runner), looks, title, session, decided)
        engine = sample.runner.calibrated(sample.suspects())
        runner = replace(sample.runner, engine=engine)
        if engine == sample.runner.engine:
            engine.check_accuracy(sample.runner.candidate)
            return replace(sample, runner=runner)


def calibrated(runner: Runner, runs: int) -> Runner:
    """The runner with the engine that its first runs need, which saves simulating a whole sample too coarsely."""
    if runs <= BLOCK:
        return replace(runner, engine=runner.engine.prepared(runner.loop, runner.candidate))
    return replace(runner, engine=runner.calibrated(range(BLOCK)))

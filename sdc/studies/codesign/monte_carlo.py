"""Monte Carlo simulation of one design, on the workers, with its integration checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.optimize.space import Design
from sdc.optimize.trials import Score
from sdc.simulation.closed_loop import Runs, TunedLoop
from sdc.simulation.engines.base import Engine, Use
from sdc.simulation.run_setup import DIVERGING, WEIGHTLESS, Failure
from sdc.simulation.workspace import BLOCK, Watched
from sdc.studies.codesign.problem import Problem, in_blocks
from sdc.studies.codesign.shares import shown
from sdc.studies.codesign.values import Estimand, Row, RunValues, by_sample, filled
from sdc.studies.session import Session

SECONDS_WORTH_WORKERS = 2.0  # about what starting them costs
SUSPECTS = 20  # the worst and the failed runs, among those whose integration is checked


@dataclass(frozen=True)
class Runner:
    """Simulates numbered runs of one design. As a task, it returns their watched rows, failures and seconds."""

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
    def nominal(self) -> dict[str, Any]:
        return self.problem.nominal(self.design, self.candidate.point.steady)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "candidate"}

    def simulate(self, numbers: Sequence[int], traced: int = 0, steps: int | None = None) -> Runs:
        loop = self.problem.loop
        block = loop.block(self.seed, self.purpose, numbers)
        return self.engine.simulate(loop, self.candidate, block, traced, steps)

    def __call__(self, numbers: Sequence[int]) -> tuple[Array, Array, float]:
        runs = self.watching(numbers)
        rows = list(starmap(self.problem.continued(runs.row), self.watched))
        return np.reshape(rows, (len(rows), len(numbers))), runs.failed, runs.seconds

    def watching(self, numbers: Sequence[int]) -> Runs:
        loop = self.problem.loop
        block, watched = loop.block(self.seed, self.purpose, numbers), self.problem.needed(self.watched)
        return self.engine.simulate(loop, self.candidate, block, watched=watched)

    def calibrated(self, numbers: Sequence[int]) -> Engine:
        """The engine, this one or finer, that these runs need."""
        loop = self.problem.loop
        block = loop.block(self.seed, self.purpose, numbers)
        watched = self.problem.needed(self.watched)
        return self.engine.calibrated(loop, self.candidate, block, Use.RESULT, watched)


@dataclass(frozen=True, eq=False)
class RunSample:
    """A runner's first runs. `rows` is [watched, run], with NaN for failed runs."""

    runner: Runner
    rows: Array
    failed: Array

    @classmethod
    def empty(cls, runner: Runner) -> "RunSample":
        return cls(runner, np.empty((len(runner.watched), 0)), np.empty(0, bool))

    def __len__(self) -> int:
        return len(self.failed)

    def part(self, runs: slice) -> "RunSample":
        return replace(self, rows=self.rows[:, runs], failed=self.failed[runs])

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
        if not (problem.loop.setup.settled or problem.statistics):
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
        return RunValues(self.runner.nominal, by_sample(self.survivors()), self.runner.problem.statistics)

    def indices(self) -> RunValues:
        """The same by the index."""
        return self.runner.problem.indices(self.runner.design, self.runner.candidate.point.steady, self.survivors())

    def filled(self, estimand: Estimand) -> Array:
        """The row of a quantile, in which a failed run counts as the worst."""
        return filled(self.row(estimand.name, estimand.kind), estimand, self.runner.problem.requirements)

    def score(self, shares: Sequence[float | None] = ()) -> Score:
        """The design's score by the sample's own quantiles. In a limit, a failed run counts as the worst."""
        problem, survivors = self.runner.problem, by_sample(self.survivors())
        judged = problem.estimands(shares)

        def estimate(estimand: Estimand) -> float:
            if estimand not in judged:
                return survivors(estimand)
            return by_sample(lambda *_: self.filled(estimand))(estimand)

        values = RunValues(self.runner.nominal, estimate, problem.statistics)
        return problem.score(values, self.runner.candidate, shares)

    def priced(self) -> list[Estimand]:
        """What the costs read. For a row that was not watched, they are given its value at rest."""
        runner, nominal = self.runner, self.runner.nominal
        enough = len(self) - self.failed.sum() >= 2

        def estimate(estimand: Estimand) -> float:
            if enough and set(estimand.watched) <= set(runner.watched):
                return by_sample(self.survivors())(estimand)
            # At rest, a std is zero, and a cost that divides by it would never get to what it reads next.
            return runner.problem.at_rest(runner.design, runner.candidate.point.steady).of(estimand) or 1e-9

        return RunValues(nominal, estimate, runner.problem.statistics).priced(runner.problem.pricing)

    def worst(self, name: str, side: str) -> int:
        """The number of the surviving run with the most extreme value."""
        return int(np.nan_to_num(self.row(name, side) * (-1 if side == "lower" else 1), nan=-np.inf).argmax())


def extended(sample: RunSample, runs: int, title: str, session: Session) -> RunSample:
    """The sample with more runs, up to `runs` in all. The workers simulate them if that pays for starting them."""
    runner = sample.runner
    if not (blocks := in_blocks(range(len(sample), runs), runner.engine.batch)):
        return sample
    if session.searches or session.settings.cluster:
        parts = session.map(title, runner, blocks)
    else:
        parts = [runner(blocks[0])]
        if 2 * parts[0][2] * len(blocks) > SECONDS_WORTH_WORKERS:
            parts += session.map(title, runner, blocks[1:])
        else:
            session.progress.stage(title)
            parts += map(runner, blocks[1:])
    rows, failed, seconds = zip(*parts, strict=True)
    session.timing["simulation"] += sum(seconds)
    return replace(sample, rows=np.hstack([sample.rows, *rows]), failed=np.concatenate([sample.failed, *failed]))


def simulated(
    runner: Runner, looks: Sequence[int], session: Session, clear: Callable[[RunSample], bool] = lambda _: False
) -> RunSample:
    """A sample that holds all that the costs read. It grows from look to look, until the answer is `clear`."""
    sample = RunSample.empty(runner)
    for runs in looks:
        sample = extended(sample, runs, f"Simulating {looks[-1]:,} runs", session)
        watched = dict.fromkeys([*runner.watched, *(row for each in sample.priced() for row in each.watched)])
        if len(watched) > len(runner.watched):
            return simulated(replace(runner, watched=list(watched)), looks, session, clear)
        if runs < looks[-1] and clear(sample):
            break
    return sample


def checked(
    runner: Runner, looks: Sequence[int], session: Session, clear: Callable[[RunSample], bool] = lambda _: False
) -> RunSample:
    """Such a sample, simulated again more finely if its first, worst or failed runs show too much error."""
    while True:
        sample = simulated(runner, looks, session, clear)
        runner = sample.runner
        suspects = [sample.worst(*watched) for watched in runner.watched] + np.flatnonzero(sample.failed).tolist()
        found = runner.calibrated(list(dict.fromkeys([*suspects[:SUSPECTS], *range(min(len(sample), BLOCK))]))[:BLOCK])
        if found == runner.engine:
            found.check_accuracy(runner.candidate)
            return replace(sample, runner=replace(runner, engine=found))
        runner = replace(runner, engine=found)


def with_precision(runner: Runner, runs: int) -> Runner:
    """The runner with the engine that its first runs need, which saves simulating a whole sample too coarsely."""
    if runs <= BLOCK:
        return replace(runner, engine=runner.engine.prepared(runner.problem.loop, runner.candidate))
    return replace(runner, engine=runner.calibrated(range(BLOCK)))

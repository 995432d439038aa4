"""Subset simulation of one limit at one design: its function g, and its replicates on the workers.

A worker is sent a replicate's number, and returns what g answered in it, which is a few thousand numbers. Those are
also what a checkpoint stores. The replicate is played back from them, and its runs follow from its lineage.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sdc.arrays import Array
from sdc.simulation.closed_loop import Block
from sdc.simulation.drawing.events import longest_wait
from sdc.simulation.drawing.scores import normals
from sdc.simulation.engines.base import Engine, Use
from sdc.simulation.scenario import Scenario
from sdc.simulation.workspace import BLOCK, TRACE_BUDGET
from sdc.storage.agreement import same_runs
from sdc.studies.codesign.monte_carlo import SECONDS_AT_STAKE, Runner, workers_for
from sdc.studies.codesign.rare_sample import excess_in, laid_out
from sdc.studies.limits import Requirement
from sdc.studies.session import Session
from sdc.uncertainty.rare import probe, subset
from sdc.uncertainty.rare.estimate import USUAL_REPLICATES, Estimate
from sdc.uncertainty.rare.lineage import Randomness, Walk
from sdc.uncertainty.rare.subset import Replicate

#: g of a run that fails at its very end. One that fails at its start has twice that.
FAILED = 1e200
#: A variable of this size has diverged.
HUGE = 1e150
#: A probability below this share of what a limit allows is not worked out further.
FLOOR_SHARE = 0.1
#: The runs that a factor of ten typically takes, for planning. Chains mix more slowly among events.
LEVEL, LEVEL_WITH_EVENTS = 1300, 4000


@dataclass(frozen=True)
class LimitExcess:
    """g: how far each run goes beyond one of the runner's requirements, in the unit of its variable.

    The runner's seed and purpose choose the random numbers, as they do for counted runs.
    """

    runner: Runner
    need: Requirement

    def __post_init__(self) -> None:
        self.runner.loop.scenario.check_scores()

    def __call__(self, scores: Array) -> Array:
        """For up to a block of runs, as [run, dimension]."""
        runner = self.runner
        problem = runner.problem
        watched = problem.needed(runner.watched)
        runs = runner.engine.simulate(runner.loop, runner.candidate, self.block(scores), watched=watched)
        excess = excess_in(runs, problem, self.need)
        if runs.failed.any():
            excess[runs.failed] = 2 * FAILED
            excess[runs.diverged] -= FAILED * self._lasted(scores[runs.diverged])
        return excess

    def block(self, scores: Array) -> Block:
        """These runs, laid out for the engine."""
        return laid_out(self.runner.loop, scores)

    def values(self, excess: Array) -> Array:
        """The variable's values at which g is this."""
        return self.need.limit + self.need.sign * excess

    def randomness(self, label: int | str) -> Randomness:
        labels = (self.runner.purpose, "subset", self.need.variable, self.need.side, label)
        scenario = self.runner.loop.scenario
        return Randomness(scenario.dimension, self.runner.seed, labels, scenario.gap_scores, normals, _upset(scenario))

    def calibrated(self, scores: Array) -> Engine:
        """The engine, the runner's or a finer one, that these runs need."""
        runner = self.runner
        watched = runner.problem.needed(runner.watched)
        return runner.engine.calibrated(runner.loop, runner.candidate, self.block(scores), Use.RESULT, watched)

    def _lasted(self, scores: Array) -> Array:
        """The share of the duration that passes before each of these runs diverges. Only a trace tells that."""
        runner = self.runner
        at_once = max(TRACE_BUDGET // runner.loop.trace_size, 1)
        shares = np.ones(len(scores))
        for first in range(0, len(scores), at_once):
            block = self.block(scores[first : first + at_once])
            trace = runner.engine.simulate(runner.loop, runner.candidate, block, block.runs, watched=frozenset()).trace
            sound = (np.abs(trace[1:]) < HUGE).all(axis=1)
            shares[first : first + at_once] = np.logical_and.accumulate(sound).mean(axis=0)
        return shares


@dataclass(frozen=True)
class _Replicator:
    """As a task, it returns a numbered replicate's answers and seconds.

    It goes down to the `depth`, a probability, or else to the limit if that comes first and it is `estimating`.
    """

    excess: LimitExcess
    depth: float
    estimating: bool

    def __call__(self, number: int) -> tuple[Array, float]:
        started = time.perf_counter()
        answers = self._method(self.excess, self.excess.randomness(number)).answers
        return answers, time.perf_counter() - started

    @property
    def seconds(self) -> float:
        """What one replicate is planned to take."""
        runner = self.excess.runner
        return planned_runs(self.depth, bool(runner.loop.scenario.events)) * runner.seconds

    @property
    def question(self) -> tuple[object, ...]:
        runner = self.excess.runner
        simulated = runner.purpose, sorted(runner.design.items()), runner.engine
        return "subset", subset.RULES, simulated, self.excess.need, self.depth, self.estimating

    def played_back(self, number: int, answers: Array) -> Replicate:
        return subset.played_back(self._method, answers, self.excess.randomness(number))

    def still_holds(self, number: int, answers: Array) -> bool:
        """Whether a stored replicate's first runs come out the same again, as they do unless the study has changed."""
        now = self.excess(Walk(self.excess.randomness(number), 0).states)
        return same_runs(answers[:1], now[None])

    def _method(self, g: subset.Excess, randomness: Randomness) -> Replicate:
        return (subset.replicate if self.estimating else subset.reach)(g, randomness, self.depth)


def _upset(scenario: Scenario) -> float:
    """The events in a run of the most seldom stream, among those that the largest level would show."""
    time = scenario.step * scenario.steps
    waits = [longest_wait(events, time) for streams in scenario.events.values() for events in streams]
    return min((wait for wait in waits if wait * subset.MOST_STATES >= 1), default=1.0)


def planned_runs(probability: float, events: bool) -> int:
    """Those of one replicate that goes down to this probability."""
    levels = max(-math.log10(probability), 0.0)
    return subset.STATES + round(levels * (LEVEL_WITH_EVENTS if events else LEVEL))


def reached(
    excess: LimitExcess, probability: float, numbers: Sequence[int], title: str, session: Session
) -> list[Replicate]:
    """Replicates whose last level holds the worst runs that have about this probability, on the runner's own engine."""
    task = _Replicator(excess, probability, estimating=False)
    session.progress.stage(title, len(numbers), task.seconds * len(numbers))
    return _checkpointed(task, numbers, 0, session)


def estimated(
    excess: LimitExcess, allowed: float, title: str, session: Session, replicates: int = USUAL_REPLICATES
) -> tuple[LimitExcess, Estimate]:
    """How often the limit is broken, where it is `allowed` to be with that probability, and the g that says so.

    Ordinary runs say little of the integration in a rare upset. So the engine is calibrated on the first replicate's
    worst runs, and that replicate is simulated again if they need a finer one. Other workers start on the next ones
    meanwhile, which changes no answer.
    """
    while True:
        task = _Replicator(excess, FLOOR_SHARE * allowed, estimating=True)
        session.progress.stage(title, replicates, task.seconds * replicates)
        found = _checkpointed(task, range(min(_worker_count(session), replicates)), 0, session, replicates)
        engine = excess.calibrated(found[0].worst().part(slice(BLOCK)).scores())
        accurate = engine == excess.runner.engine
        excess = replace(excess, runner=replace(excess.runner, engine=engine))
        if accurate:
            break
    engine.check_accuracy(excess.runner.candidate)
    found += _checkpointed(task, range(len(found), replicates), len(found), session)
    once = len(excess.runner.loop.scenario.constants)
    return excess, Estimate(found, probe.probe(excess, excess.randomness("probe"), once))


def _checkpointed(
    task: _Replicator, numbers: Sequence[int], before: int, session: Session, planned: int = 0
) -> list[Replicate]:
    """These replicates, in stretches of a few seconds. Each is stored, or else found stored by a run that resumes.

    The stage has had so many `before`. Whether workers are worth starting goes by the number that is `planned`, if any.
    """
    store = session.checkpoint.samples
    stored = {number: store.read(task.question, number) for number in numbers}
    answers = {n: each for n, each in stored.items() if each is not None and task.still_holds(n, each)}
    missing = [number for number in numbers if number not in answers]
    workers = workers_for(task.seconds * (planned or len(missing)), session)
    length = max(int(SECONDS_AT_STAKE / task.seconds), 1) * _worker_count(session)
    for first in range(0, len(missing), length):
        stretch = missing[first : first + length]
        done = workers.map(task, stretch, partial(_advance, session, before + len(answers)))
        for number, (each, seconds) in zip(stretch, done, strict=True):
            store.write(task.question, number, each)
            answers[number] = each
            session.timing["simulation"] += seconds
    session.progress.advance(before + len(numbers))
    return [task.played_back(number, answers[number]) for number in numbers]


def _advance(session: Session, before: int, done: int) -> None:
    session.progress.advance(before + done)


def _worker_count(session: Session) -> int:
    return max(session.workers.backend.size, 1) if session.workers.backend else 1

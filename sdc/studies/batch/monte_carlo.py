"""Monte Carlo of a policy: many batches, run on the workers and kept in the checkpoint.

Policies that are run on one stream meet the same uncertain quantities and sensor errors: common random numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from sdc.arrays import Array, by_name
from sdc.storage.agreement import check_answers
from sdc.storage.checkpoint import Recheck
from sdc.storage.record import plain
from sdc.studies.batch.problem import BatchProblem, Recipe
from sdc.studies.batch.shrinking_horizon import Policy, ShrinkingHorizon
from sdc.studies.session import Session
from sdc.uncertainty.estimates import mean_and_error

#: The batches of one job: enough to outweigh sending it, and few enough to share out evenly.
CHUNK = 25
#: The bands are these quantiles, over the first batches of a sample.
BAND, BANDED_BATCHES = (0.05, 0.5, 0.95), 1000

Job = Callable[[ShrinkingHorizon], Any]


@dataclass(frozen=True, eq=False)
class BatchSample:
    """The fields of many batches, with a row for each. `bands` is (quantiles, 1 + variables, times)."""

    durations: Array
    terms: Array
    values: Array
    indices: Array
    fallbacks: Array
    bands: Array

    @property
    def objectives(self) -> Array:
        return self.terms.sum(axis=1)

    @property
    def objective(self) -> float:
        """The mean over the batches that could be integrated."""
        return mean_and_error(self.objectives)[0]

    @property
    def failed(self) -> int:
        return int(np.isnan(self.durations).sum())


def draw(problem: BatchProblem, rng: np.random.Generator, runs: int) -> tuple[Array, Array]:
    """The uncertain quantities, (runs, quantities), and the errors of the readings, (runs, updates, sensors).

    A sensor's mean error is known, and is taken off its readings.
    """
    truths = problem.prior.transform(by_name(rng.random((runs, len(problem.mean))), problem.prior.names))
    errors = by_name(ndtr(rng.standard_normal((runs, problem.updates, len(problem.sensors)))), problem.sensors)
    for column, error in enumerate(problem.sensors.values()):
        errors[..., column] = error.ppf(errors[..., column]) - error.mean()
    return truths, errors


class BatchSampler:
    """Runs one loop's batches. The workers get one task, so each builds the loop's functions once."""

    def __init__(self, loop: ShrinkingHorizon, session: Session) -> None:
        self.loop, self.session = loop, session
        self._task = partial(_perform, loop)

    def run(self, title: str, policy: Policy, runs: int, *stream: str | int) -> BatchSample:
        """Simulate a policy on the draws of a named random stream."""
        truths, errors = draw(self.loop.problem, self.session.rng(*stream), runs)

        def compute() -> Any:
            parts = [slice(first, first + CHUNK) for first in range(0, runs, CHUNK)]
            jobs = [partial(_batches, policy, truths[p], errors[p], p.start < BANDED_BATCHES) for p in parts]
            *fields, trajectories = zip(*self._map(title, jobs), strict=True)
            shown = np.array([trajectory for trajectory in trajectories if trajectory is not None])
            whole = shown[np.isfinite(shown).all(axis=(1, 2))]
            return plain([*map(np.array, fields), np.quantile(whole if len(whole) else shown, BAND, axis=0)])

        def judged(number: int) -> Any:
            batch = self.loop.run(policy, truths[number], errors[number])
            return batch.duration, batch.terms, batch.values

        def holds(answer: list[Any]) -> bool:
            return check_answers(list(zip(*answer[:3], strict=True)), judged)

        question = (stream, runs, policy.sensors, policy.margins.tolist(), policy.recipe.rest().tolist())
        fields = self.session.checkpoint.step(question, compute, recheck=Recheck(stream, holds))
        return BatchSample(*(np.array(field, float) for field in fields))

    def best_costs(self, nominal: Recipe, runs: int, *stream: str | int) -> Array:
        """The least cost of each batch of a stream, had its uncertain quantities been known."""
        truths = draw(self.loop.problem, self.session.rng(*stream), runs)[0]

        def compute() -> Any:
            jobs = [
                partial(ShrinkingHorizon.best_costs, near=nominal, truths=truths[i : i + CHUNK])
                for i in range(0, runs, CHUNK)
            ]
            return plain(self._map("Finding each batch's own optimum", jobs))

        def holds(answer: list[Any]) -> bool:
            return check_answers(answer, lambda number: self.loop.best_costs(nominal, truths[[number]]))

        question = stream, runs, "best"
        return np.array(self.session.checkpoint.step(question, compute, recheck=Recheck(question, holds)), float)

    def _map(self, title: str, jobs: list[Any]) -> list[Any]:
        with self.session.timed("simulation"):
            return [entry for chunk in self.session.map(title, self._task, jobs) for entry in chunk]


def _perform(loop: ShrinkingHorizon, job: Job) -> Any:
    return job(loop)


def _batches(
    policy: Policy, truths: Array, errors: Array, with_trajectories: bool, loop: ShrinkingHorizon
) -> list[tuple[Any, ...]]:
    batches = (loop.run(policy, *each) for each in zip(truths, errors, strict=True))
    return [(*batch[:-1], batch.trajectory if with_trajectories else None) for batch in batches]

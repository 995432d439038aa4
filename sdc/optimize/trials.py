"""What every search works through: it asks for scores, and the trials keep the best and the count."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdc.arrays import Array
from sdc.optimize.decisions import Value
from sdc.optimize.pieces import Divider, Divisible
from sdc.optimize.rescoring import FEW_DESIGNS, check_scores
from sdc.optimize.score import Score as Score
from sdc.optimize.space import Design, Space
from sdc.parallel.dispatch import Prefetch
from sdc.parallel.workers import Workers
from sdc.progress import Progress
from sdc.storage.checkpoint import Checkpoint, Recheck

#: The violation of a failed candidate when nothing tells how near it came.
HOPELESS = 1e9
#: Raised whenever a score changes its meaning, so that no checkpoint's earlier scores are mixed with new ones.
SCORES = 3
#: The least gain that a search goes on for, as a share of the cost scale.
WORTHWHILE = 1e-4
Points = Sequence[Array] | Array


class Trial(NamedTuple):
    point: Array
    design: Design
    score: Score


@dataclass
class Trials:
    """One search's evaluations. `evaluate` runs on the workers, and gives a failed candidate a failed Score."""

    space: Space
    evaluate: Callable[[Design], Score]
    budget: int
    workers: Workers = field(default_factory=Workers)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    progress: Progress = field(default_factory=Progress)
    #: -1 where the cost is a negated profit, so that the user is shown the profit.
    sign: float = 1.0
    #: The least that any design could cost, whatever its limits. A fixed charge is part of it.
    cost_floor: float = 0.0
    #: From the least cost to the median, in the first generation that tried the whole space.
    cost_range: float | None = None
    #: Points that earlier searches found good, for the first generation.
    hints: Sequence[Array] = ()
    #: Whether the scores are too rough to polish a design by, as they are where it will be refined on other runs.
    rough: bool = False
    used: int = 0
    best: Trial | None = None
    #: The best trial of each structure.
    leaders: dict[tuple[Value, ...], Trial] = field(default_factory=dict)
    #: The best trial of each descent.
    ends: list[Trial] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)
    history: list[dict[str, Any]] = field(default_factory=list)
    #: The last generation's designs and its prefetch, by their points. The workers know one by its identity.
    _designs: dict[bytes, Design] = field(default_factory=dict, init=False)
    _divider: Divider | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if isinstance(self.evaluate, Divisible):
            self._divider = Divider(self.evaluate, self.workers)

    @property
    def best_and_ends(self) -> list[Trial]:
        """The local optima that were found, best first. Several may be the same one."""
        return sorted([*([self.best] if self.best else []), *self.ends], key=lambda trial: trial.score.rank)

    @property
    def remaining(self) -> int:
        return max(self.budget - self.used, 0)

    @property
    def cost_scale(self) -> float:
        """A typical cost: the best one's above the floor, unless that is far more or less than costs differ by."""
        best = self.best.score.cost if self.best else None
        size = 0.0 if best is None else abs(best - self.cost_floor)
        if self.cost_range:
            return min(max(size, 1e-3 * self.cost_range), 10 * self.cost_range)
        return size or 1.0

    def score(self, points: Points, sure: Points = (), likely: Iterable[Array] = ()) -> list[Score]:
        """Score one generation of points of the unit cube, and write the checkpoint.

        Workers with nothing else to do start on the points that are `sure` or `likely` to be asked for next.
        """
        known, self._designs = self._designs, {}

        def design(point: Array) -> Design:
            key = point.tobytes()
            return self._designs.setdefault(key, known.get(key) or self.space.design(point))

        def compute() -> list[Score]:
            prefetch = Prefetch()
            if backend := self.workers.backend:
                few = len(sure) < 2 * backend.size
                prefetch = Prefetch(
                    [design(point) for point in sure], [design(point) for point in likely] if few else ()
                )
            if self._divider:
                return self._divider.scores(designs, prefetch)
            return self.workers.map(self.evaluate, designs, prefetch=prefetch)

        designs = [design(point) for point in points]
        scores: list[Score] = []

        def digest(answer: list[Any]) -> None:
            scores.extend(Score(*entry) for entry in answer)
            self.admit([Trial(np.array(p), d, s) for p, d, s in zip(points, designs, scores, strict=True)])

        def holds(answer: list[Any]) -> bool:
            return check_scores(self.space, points, [Score(*entry) for entry in answer], self.evaluate)

        question = SCORES, np.asarray(points).tobytes().hex()
        topic = id(self), self.used if self.space.size <= FEW_DESIGNS else None
        self.checkpoint.step(question, compute, digest, Recheck(topic, holds))
        return scores

    def finish(self) -> None:
        """Let go of the scorer and its draws, since the trials themselves are kept to the end of a study."""
        self.evaluate = lambda _: Score(None, HOPELESS, "the search has ended")
        self._divider = None

    def admit(self, trials: Sequence[Trial]) -> None:
        """Count scored candidates, keep the best, and show the progress."""
        self.used += len(trials)
        self.failures.update(trial.score.failure for trial in trials if trial.score.failure)
        for trial in trials:
            structure = self.space.structure(trial.design)
            if structure not in self.leaders or trial.score.rank < self.leaders[structure].score.rank:
                self.leaders[structure] = trial
        self.best = min(self.leaders.values(), key=lambda trial: trial.score.rank)
        score = self.best.score
        objective = None if score.cost is None else self.sign * score.cost
        self.history.append({"candidates": self.used, "objective": objective, "feasible": score.feasible})
        self.checkpoint.best = {"decisions": self.best.design, "objective": objective, "feasible": score.feasible}
        self.progress.advance(self.used, f"best {objective:.6g}, feasible" if score.feasible else "none feasible yet")


def descent_length(decisions: int) -> int:
    """The candidates of a typical descent: a gradient and a line search in each of its iterations."""
    return (decisions + 2) * min(2 * decisions + 6, 25)


@runtime_checkable
class Search(Protocol):
    """A way to spend a budget of candidates. The winner is whatever `trials.best` holds afterwards."""

    @property
    def start(self) -> Mapping[str, Value] | None:
        """A design that the user wants tried."""

    def budget(self, space: Space) -> int:
        """How many candidates the search wants."""

    def explore(self, trials: Trials, rng: np.random.Generator, start: Array | None) -> None:
        """Search the whole space, trying `start` among the first points."""

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        """Search on from an earlier winner, after its limits have moved a little."""

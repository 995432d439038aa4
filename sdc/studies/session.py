"""One running study: its workers, checkpoint, progress, clock and remarks."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdc import sizes
from sdc.errors import InputError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score, Search, Trial, Trials
from sdc.parallel.backend import Task
from sdc.parallel.workers import Workers
from sdc.progress import Progress
from sdc.storage.agreement import check_answers
from sdc.storage.checkpoint import Checkpoint, Recheck
from sdc.studies.settings import Settings
from sdc.studies.warning_codes import Code
from sdc.uncertainty.streams import stream

REFINING_SHARE = 0.2
#: The arithmetic operations of a stage below which starting workers costs more than it saves.
WORTH_WORKERS = 3e8


def checked_search(search: Any, space: Space) -> Search:
    """Check a study's `search=` against its decisions."""
    if not isinstance(search, Search) or isinstance(search, type):
        raise InputError(f"search= takes a search, such as sdc.Genetic(candidates=2000), not {search!r}.")
    space.values(search.start or {}, "start=")
    return search


@dataclass
class Session:
    settings: Settings = field(default_factory=Settings)
    workers: Workers = field(default_factory=Workers)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    progress: Progress = field(default_factory=Progress)
    timing: dict[str, float] = field(default_factory=lambda: {"simulation": 0.0})
    #: What should make the user doubt the result, with the code of each text, and what merely qualifies it.
    warnings: dict[str, Code] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    searches: list[Trials] = field(default_factory=list)

    def rng(self, *labels: str | int) -> np.random.Generator:
        """The random stream for one purpose."""
        return stream(self.settings.seed, *labels)

    def warn(self, code: Code, text: str) -> None:
        self.warnings.setdefault(text, code)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add the time spent inside to the result's `timing[name]`."""
        started = time.perf_counter()
        yield
        self.timing[name] = self.timing.get(name, 0.0) + time.perf_counter() - started

    def map(
        self,
        title: str | None,
        task: Task,
        items: Sequence[Any],
        *,
        work: float = math.inf,
        question: Any = None,
        resolution: float = 0.0,
        holds: Callable[[Any], bool] | None = None,
    ) -> list[Any]:
        """Map a task over items. A `title` makes that a stage of the progress.

        The workers do it, unless the items are known to take so little `work` each that starting them would not pay.
        Given a `question` that identifies them, the answers are JSON data, and are kept in the checkpoint. A run that
        resumes solves a few items again, and compares them down to the solver's `resolution`, unless it is given a
        `holds` of its own for the `Recheck`.
        """

        def solved_alike(answers: list[Any]) -> bool:
            return check_answers(answers, lambda position: task(items[position]), resolution)

        if question is not None:
            recheck = Recheck(title, holds or solved_alike)
            return self.checkpoint.step(question, lambda: self.map(title, task, items, work=work), recheck=recheck)
        workers = self.workers if work * len(items) >= WORTH_WORKERS else Workers()
        if title is None:
            return workers.map(task, items)
        self.progress.stage(title, len(items))
        return workers.map(task, items, self.progress.advance)

    def search(
        self,
        search: Search,
        space: Space,
        evaluate: Callable[[Design], Score],
        sign: float = 1.0,
        winner: Mapping[str, Any] | None = None,
        *,
        start: Mapping[str, Any] | None = None,
        budget: int | None = None,
        title: str | None = None,
        seconds: float = 0.0,
        cost_floor: float = 0.0,
        hints: Sequence[Design] = (),
        rough: bool = False,
    ) -> Trial:
        """Search a space and return the best trial. Given an earlier `winner`, search on from it, more briefly.

        `start` is a design to try among the first of a whole search, in place of the user's. `seconds` is what the
        whole budget is planned to take, and `cost_floor`, `hints` and `rough` are those of `Trials`.
        """
        if budget is None:
            budget = self.budget(search, space)
            if winner is not None:
                budget = max(int(REFINING_SHARE * budget), min(budget, 200))
        trials = Trials(space, evaluate, budget, self.workers, self.checkpoint, self.progress, sign, cost_floor)
        trials.cost_range = self.searches[-1].cost_range if self.searches else None
        trials.hints = [space.point(design) for design in hints]
        trials.rough = rough
        rng = self.rng("search", len(self.searches))
        self.searches.append(trials)
        self.progress.stage(
            title or ("Searching" if winner is None else "Searching with corrected limits"), budget, seconds
        )
        with self.timed("search"), self.checkpoint.overlapped():
            if not space.dimension:
                trials.score([np.zeros(0)])
            elif winner is not None:
                search.refine(trials, rng, space.point(winner))
            else:
                for text in space.outside(search.start or {}):
                    self.warn(
                        "start-outside-range",
                        f"In start=, {text}, so the nearest allowed value was tried. Correct either.",
                    )
                start = start or self.settings.start or search.start
                search.explore(trials, rng, space.point(start) if start else None)
            if stranded := self.checkpoint.stranded:
                self.checkpoint.stranded = None
                trials.score([space.point(stranded["decisions"])])
                self.warn(
                    "resumed",
                    "The resumed search took a different path from the checkpoint's, as it may on another machine or "
                    "release. It went on from that point, with the checkpoint's best design among its candidates.",
                )
        trials.finish()
        assert trials.best is not None
        return trials.best

    def budget(self, search: Search, space: Space) -> int:
        """The most candidates that a whole search may try. Any number may be allowed where there are few designs."""
        allowed = self.settings.candidates or search.budget(space)
        sizes.CANDIDATES.check(min(allowed, space.size), "candidates=")
        return min(allowed, sizes.CANDIDATES.most)

    def search_summary(self) -> dict[str, Any]:
        """A result's `details["search"]`, over all searches so far."""
        failures = sum((trials.failures for trials in self.searches), Counter[str]())
        return {"candidates": sum(t.used for t in self.searches), "failures": dict(failures.most_common())}

    def search_history(self) -> list[dict[str, Any]]:
        """The best objective after each generation, with candidates counted on from search to search."""
        rows, before = [], 0
        for number, trials in enumerate(self.searches):
            rows += [row | {"candidates": before + row["candidates"], "search": number} for row in trials.history]
            before += trials.used
        return rows

"""Handing items to a backend's workers, so that none stands idle and a lost or hanging one costs only a retry."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

from sdc.errors import OUT_OF_MEMORY, SolverError
from sdc.parallel.backend import Backend, PickledTask, WorkerLostError

ATTEMPTS = 4
PATIENCE = 10.0  # seconds, at the least, before work is also given to another worker
FIRST_PATIENCE = 120.0  # the same, before any item has shown how long it takes
LARGEST_CALL = 32  # items


class Prefetch(NamedTuple):
    """Items that later maps of the same task will ask for, or may. They must then be the very same objects."""

    sure: Sequence[Any] = ()
    likely: Sequence[Any] = ()


@dataclass(eq=False)
class _Job:
    item: Any
    attempts: int = 0
    answered: bool = False
    answer: Any = None


class _Call(NamedTuple):
    """It is `early` if any of its jobs had not been asked for when it started."""

    jobs: list[_Job]
    started: float
    early: bool


class Dispatcher:
    """Calls outlast the map that started them, so that workers go on with the prefetch between maps."""

    def __init__(self, backend: Backend, tell: Callable[[str], None]) -> None:
        self._backend, self._tell = backend, tell
        self._pickled = PickledTask("", b"")
        self._slowest = 0.0  # seconds for one item
        self._calls: dict[Future[Any], _Call] = {}
        self._foreseen: dict[int, _Job] = {}
        self._asked: list[_Job] = []
        self._sure: list[_Job] = []
        self._likely: list[_Job] = []

    @property
    def foresaw(self) -> bool:
        """Whether the last map had a prefetch."""
        return bool(self._foreseen)

    def map(
        self, pickled: PickledTask, items: Sequence[Any], done: Callable[[int], None], prefetch: Prefetch
    ) -> list[Any]:
        if pickled is not self._pickled:
            self._pickled, self._slowest, self._foreseen = pickled, 0.0, {}
        self._asked, self._sure, self._likely = (
            [self._foreseen.get(id(item)) or _Job(item) for item in group] for group in (items, *prefetch)
        )
        self._foreseen = {id(job.item): job for job in self._sure + self._likely}
        try:
            self._backend.wait(0)
            while True:
                for future in [future for future in self._calls if future.done()]:
                    self._collect(future)
                self._start()
                done(count := sum(job.answered for job in self._asked))
                if count == len(items):
                    return [job.answer for job in self._asked]
                self._backend.wait(0.25)
        except BaseException:
            for future in list(self._calls):
                self._abandon(future)
            raise

    def _collect(self, future: Future[Any]) -> None:
        call = self._calls.pop(future)
        if isinstance(future.exception(), WorkerLostError):
            if (attempts := max(job.attempts for job in call.jobs)) >= 2 * ATTEMPTS and not call.early:
                raise SolverError(
                    f"Workers ended {attempts} times on the same work, perhaps for lack of memory. "
                    "Resume with fewer workers; with one, the cause will show.",
                    OUT_OF_MEMORY,
                )
            self._tell("A worker ended unexpectedly. Its work is being repeated.")
        elif not isinstance(answers := future.result(), Exception):
            self._slowest = max(self._slowest, (time.monotonic() - call.started) / len(call.jobs))
            for job, answer in zip(call.jobs, answers, strict=True):
                job.answered, job.answer = True, answer
            return
        elif not call.early:
            raise answers
        self._sure, self._likely = [], []  # the cause may be an item that will never be asked for

    def _start(self) -> None:
        """Fill the free places: with new work first, and then with that of overdue calls, which may only be slow."""
        asked, size = set(self._asked), self._backend.size
        taken, late, timely = self._review(asked)
        places = size - len(self._calls)
        sure, likely = (
            [job for job in dict.fromkeys(jobs) if not job.answered and job not in taken and job not in late]
            for jobs in (self._asked + self._sure, self._likely)
        )
        again = [job for job in self._asked if job in late and job not in taken]
        if places <= 0 and again and not timely and len(self._calls) < ATTEMPTS * size:
            places, sure = 1, []  # every worker may hang, so one more tries
        for _ in range(places):
            # Large calls first, to save messages, and single items last, so that the workers finish together.
            count = min(math.ceil(len(sure) / (1.5 * size)), LARGEST_CALL)
            source = sure or again or likely
            count = count if sure and self._slowest else 1
            jobs, source[:count] = source[:count], []
            if not jobs:
                return
            for job in jobs:
                job.attempts += 1
            future = self._backend.submit(self._pickled, [job.item for job in jobs])
            self._calls[future] = _Call(jobs, time.monotonic(), not asked.issuperset(jobs))

    def _review(self, asked: set[_Job]) -> tuple[set[_Job], set[_Job], bool]:
        """Give up useless calls. Returns the jobs in good hands, those overdue, and whether any call is on time."""
        taken: set[_Job] = set()
        late: set[_Job] = set()
        timely = False
        for future, call in list(self._calls.items()):
            unanswered, overdue = [job for job in call.jobs if not job.answered], self._overdue(call)
            if not future.done() and (not unanswered or (overdue and asked.isdisjoint(unanswered))):
                self._abandon(future)
                continue
            timely |= not overdue
            for job in unanswered:
                (late if overdue and job.attempts < ATTEMPTS else taken).add(job)
        return taken, late, timely

    def _overdue(self, call: _Call) -> bool:
        patience = max(PATIENCE, 5 * self._slowest * len(call.jobs)) if self._slowest else FIRST_PATIENCE
        return time.monotonic() - call.started > patience * 4 ** (max(job.attempts for job in call.jobs) - 1)

    def _abandon(self, future: Future[Any]) -> None:
        del self._calls[future]
        self._backend.abandon(future)

"""Mapping a task over items on other processes, so that a lost or hanging worker costs only a retry."""

import hashlib
import math
import multiprocessing
import os
import threading
import time
import traceback
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import cloudpickle
from threadpoolctl import threadpool_limits

from sdc.errors import InputError, SolverError

Task = Callable[[Any], Any]
ATTEMPTS = 4
PATIENCE = 10.0  # seconds, at the least, before work is also given to another worker
FIRST_PATIENCE = 120.0  # the same, before any item has shown how long it takes


class Parcel(NamedTuple):
    """A pickled task, which each worker unpacks once."""

    key: str
    content: bytes


class WorkerLostError(Exception):
    """A worker ended before it answered."""


class Backend(Protocol):
    """Where the work runs: a local pool or a cluster."""

    @property
    def size(self) -> int:
        """How many calls can run at once."""

    def submit(self, parcel: Parcel, items: list[Any]) -> Future[Any]:
        """Start `perform(parcel, items)`. The future raises WorkerLostError if its worker ends."""

    def abandon(self, future: Future[Any]) -> None:
        """Give up on a call whose answer is no longer needed."""

    def close(self) -> None:
        """Release everything."""


@lru_cache(maxsize=16)
def _unpack(parcel: Parcel, thread: int) -> Task:
    """Each thread of a cluster's worker has its own copy, for a task reuses its buffers."""
    task = cloudpickle.loads(parcel.content)
    threadpool_limits(1)
    return task


def perform(parcel: Parcel, items: list[Any]) -> list[Any] | Exception:
    """What a worker does. An error travels back as a value, with its traceback as a note."""
    try:
        task = _unpack(parcel, threading.get_ident())
        return [task(item) for item in items]
    except Exception as error:
        error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return error


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """An ordered `map`. Without a backend it runs in this process. Tasks must be pure, for they may run twice."""

    def __init__(self, backend: Backend | None = None, tell: Callable[[str], None] = lambda text: None) -> None:
        self.backend = backend
        self._tell = tell
        self._task: Task | None = None
        self._parcel: Parcel | None = None
        self._slowest = 0.0

    def map(self, task: Task, items: Sequence[Any], done: Callable[[int], None] = lambda count: None) -> list[Any]:
        """Return `[task(item) for item in items]`, telling `done` how many are complete as they finish.

        Pass the same task object again, and the workers keep their copy with whatever it has built.
        """
        if self.backend is not None and len(items) > 1 and (parcel := self._pack(task)):
            return self._spread(self.backend, parcel, list(items), done)
        results = []
        for item in items:
            results.append(task(item))
            done(len(results))
        return results

    def close(self) -> None:
        if self.backend is not None:
            self.backend.close()

    def _pack(self, task: Task) -> Parcel | None:
        if task is not self._task:
            self._task, self._parcel, self._slowest = task, None, 0.0
            try:
                content = cloudpickle.dumps(task)
            except Exception as error:
                self._tell(
                    f"Running in one process: the study cannot be sent to workers ({str(error).splitlines()[0]}). "
                    "Let its functions refer to plain numbers, not to the plant, its symbols or open files."
                )
            else:
                self._parcel = Parcel(hashlib.sha256(content).hexdigest(), content)
        return self._parcel

    def _spread(self, backend: Backend, parcel: Parcel, items: list[Any], done: Callable[[int], None]) -> list[Any]:
        waiting = deque(_chunks(len(items), backend.size))
        running: dict[Future[Any], tuple[range, float]] = {}
        attempts: Counter[range] = Counter()
        results: dict[int, Any] = {}
        try:
            while len(results) < len(items):
                while chunk := self._next(backend.size, waiting, running, attempts):
                    attempts[chunk] += 1
                    running[backend.submit(parcel, items[chunk.start : chunk.stop])] = chunk, time.monotonic()
                for future in wait(running, 0.25, FIRST_COMPLETED).done:
                    if future not in running:
                        continue
                    chunk, started = running.pop(future)
                    if isinstance(future.exception(), WorkerLostError):
                        self._retry(chunk, waiting, attempts)
                        continue
                    if isinstance(answer := future.result(), Exception):
                        raise answer
                    results.update(zip(chunk, answer, strict=True))
                    self._slowest = max(self._slowest, (time.monotonic() - started) / len(chunk))
                    for twin in [other for other, (same, _) in running.items() if same == chunk]:
                        del running[twin]
                        backend.abandon(twin)
                    done(len(results))
        finally:
            for future in running:
                backend.abandon(future)
        return [results[i] for i in range(len(items))]

    def _next(
        self, size: int, waiting: deque[range], running: dict[Any, tuple[range, float]], attempts: Counter[range]
    ) -> range | None:
        """The next chunk to start. Overdue calls run on, in case they are only slow, but no longer hold a place."""
        now = time.monotonic()
        timely = []
        for chunk, started in running.values():
            patience = max(PATIENCE, 5 * self._slowest * len(chunk)) if self._slowest else FIRST_PATIENCE
            if now - started < patience * 4 ** (attempts[chunk] - 1):
                timely.append(chunk)
        if len(timely) >= size or len(running) >= ATTEMPTS * size:
            return None
        overdue = (chunk for chunk, _ in running.values() if chunk not in timely and attempts[chunk] < ATTEMPTS)
        return next(overdue, None) or (waiting.popleft() if waiting else None)

    def _retry(self, chunk: range, waiting: deque[range], attempts: Counter[range]) -> None:
        if attempts[chunk] >= 2 * ATTEMPTS:
            raise SolverError(
                f"Workers ended {attempts[chunk]} times on the same work, perhaps for lack of memory. "
                "Resume with fewer workers; with one, the cause will show."
            )
        self._tell("A worker ended unexpectedly. Its work is being repeated.")
        waiting.appendleft(chunk)


def _chunks(count: int, workers: int) -> list[range]:
    """Large chunks first, to save messages, and single items last, so that the workers finish together."""
    chunks, start = [], 0
    while start < count:
        size = min(math.ceil((count - start) / (1.5 * workers)), 32)
        chunks.append(range(start, start + size))
        start += size
    return chunks


def open_workers(count: int | None, cluster: str | None, tell: Callable[[str], None]) -> Workers:
    """A cluster if one is named, or else `count` processes, by default one for each core."""
    if cluster is not None:
        if count is not None:
            raise InputError("Give either workers or a cluster: a cluster uses all the workers that it has.")
        from sdc.search.cluster import Cluster

        return Workers(Cluster(cluster, tell), tell)
    from sdc.search.pool import Pool

    # A worker of the user's own pool may not start processes.
    count = 1 if multiprocessing.current_process().daemon else count or available_cores()
    return Workers(Pool(count) if count > 1 else None, tell)

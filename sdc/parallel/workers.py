"""Mapping a task over items, in this process or on others."""

import hashlib
import io
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

from sdc.errors import InputError
from sdc.parallel import quota
from sdc.parallel.backend import Backend, PickledTask, SharingPickler, Task
from sdc.parallel.dispatch import Dispatcher, Prefetch
from sdc.parallel.neighbours import self_contained
from sdc.parallel.pool import Pool

#: Bytes of memory for each worker by default. One peaks at about 350 MB, and the user's other programs need room too.
MEMORY = 1e9
MOST_ON_WINDOWS = 60


def default_count() -> int:
    """One worker for each core that this process may use, as far as the memory that it may use goes."""
    return max(1, min(quota.count_cores(), int(quota.measure_memory() / MEMORY)))


class Workers:
    """An ordered `map`. Without a backend it runs in this process. Tasks must be pure, for they may run twice."""

    def __init__(self, backend: Backend | None = None, tell: Callable[[str], None] = lambda text: None) -> None:
        self.backend = backend
        self._tell = tell
        self._dispatcher = backend and Dispatcher(backend, tell)
        self._task: Task | None = None
        self._pickled: PickledTask | None = None
        self._shared: list[Any] = []
        self._shared_contents: list[bytes] = []

    def map(
        self,
        task: Task,
        items: Sequence[Any],
        done: Callable[[int], None] = lambda count: None,
        prefetch: Prefetch = Prefetch(),  # noqa: B008
    ) -> list[Any]:
        """Return `[task(item) for item in items]`, telling `done` how many are complete as they finish.

        Pass the same task object again, and the workers keep their copy with whatever it has built. Workers that
        would stand idle start on the `prefetch`, which changes no answer.
        """
        dispatcher = self._dispatcher
        if dispatcher and (len(items) > 1 or any(prefetch) or dispatcher.foresaw) and (pickled := self._pack(task)):
            return dispatcher.map(pickled, items, done, prefetch)
        results = []
        for item in items:
            results.append(task(item))
            done(len(results))
        return results

    @property
    def at_hand(self) -> bool:
        """Whether processes of this machine are running already, so that even a small job is worth sending."""
        return isinstance(self.backend, Pool) and self.backend.started

    def start(self, *modules: str) -> None:
        """Start this machine's processes ahead of their work, so that they import `modules` meanwhile."""
        if isinstance(self.backend, Pool):
            self.backend.start(modules)

    def compile_aside(self, *modules: str) -> None:
        """Let an idle core compile the kernels of these modules, which takes seconds after an installation."""
        if isinstance(self.backend, Pool):
            self.backend.import_aside(modules)

    def share(self, part: Any) -> None:
        """Have each worker keep one copy of this part of the tasks to come, with all that it builds for it.

        Nothing that changes in it from now on reaches the workers.
        """
        self._shared.append(part)

    def close(self) -> None:
        if self.backend is not None:
            self.backend.close()

    def _pack(self, task: Task) -> PickledTask | None:
        if task is not self._task:
            self._task, self._pickled = task, None
            if (script := sys.modules["__main__"]).__name__ == "__mp_main__":
                cloudpickle.register_pickle_by_value(script)  # the user's script, in a process that the user spawned
            try:
                self._shared_contents += map(self._dump, self._shared[len(self._shared_contents) :])
                content = self._dump(task, self._shared)
            except Exception as error:
                self._tell(
                    f"Running in one process: the study cannot be sent to workers ({str(error).splitlines()[0]}). "
                    "Let its functions refer to plain numbers, not to the plant, its symbols or open files."
                )
            else:
                key = hashlib.sha256(b"".join([content, *self._shared_contents])).hexdigest()
                self._pickled = PickledTask(key, content, tuple(self._shared_contents))
        return self._pickled

    def _dump(self, task: Any, shared: Sequence[Any] = ()) -> bytes:
        if not isinstance(self.backend, Pool):
            return self_contained(task, shared)
        content = io.BytesIO()
        SharingPickler(content, shared).dump(task)
        return content.getvalue()


def open_workers(count: int | None, cluster: str | None, tell: Callable[[str], None]) -> Workers:
    """A cluster if one is named, or else `count` processes, by default `default_count()`."""
    if cluster is not None:
        if count is not None:
            raise InputError("Give either workers or a cluster: a cluster uses all the workers that it has.")
        from sdc.parallel.cluster import Cluster

        return Workers(Cluster(cluster, tell), tell)
    # A worker of the user's own pool may not start processes.
    count = 1 if multiprocessing.current_process().daemon else count or default_count()
    if sys.platform == "win32" and count > MOST_ON_WINDOWS:
        tell(f"Using {MOST_ON_WINDOWS} workers, the most that Windows can wait for.")
        count = MOST_ON_WINDOWS
    return Workers(Pool(count) if count > 1 else None, tell)

"""What a local pool and a cluster have in common, and what their workers do."""

import io
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import cloudpickle
from threadpoolctl import threadpool_limits

Task = Callable[[Any], Any]


class PickledTask(NamedTuple):
    """A pickled task, which each worker unpacks once.

    `shared` are the parts that later tasks will have too. Its `content` names each by its position among them.
    """

    key: str
    content: bytes
    shared: tuple[bytes, ...] = ()


class SharingPickler(cloudpickle.Pickler):
    """Writes each of the `shared` objects as its position among them."""

    def __init__(self, file: io.BytesIO, shared: Sequence[Any]) -> None:
        super().__init__(file)
        self._positions = {id(each): position for position, each in enumerate(shared)}

    def persistent_id(self, thing: Any) -> int | None:
        return self._positions.get(id(thing))


class WorkerLostError(Exception):
    """A worker ended before it answered."""


class Backend(Protocol):
    """Where the work runs: a local pool or a cluster."""

    @property
    def size(self) -> int:
        """How many calls can run at once."""

    def submit(self, pickled: PickledTask, items: list[Any]) -> Future[Any]:
        """Start `perform(pickled, items)`. The future raises WorkerLostError if its worker ends."""

    def wait(self, seconds: float) -> None:
        """Return once a call has ended since the last wait, or after this long. Only then need its future be done."""

    def abandon(self, future: Future[Any]) -> None:
        """Give up on a call whose answer is no longer needed."""

    def close(self) -> None:
        """Release everything."""


_held = threading.local()


def _unpack(pickled: PickledTask, thread: int) -> Task:
    """Each thread of a cluster's worker has its own copy of its latest task, for a task reuses its buffers."""
    if getattr(_held, "key", None) != pickled.key:
        _held.task = _Unpickler(pickled, thread).load()
        _held.key = pickled.key
        _limit_threads(len(sys.modules))
    task: Task = _held.task
    return task


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: PickledTask, thread: int) -> None:
        super().__init__(io.BytesIO(pickled.content))
        self._shared = pickled.shared
        self._thread = thread

    def persistent_load(self, position: int) -> Any:
        return _unpack_shared(self._shared[position], self._thread)


@lru_cache(maxsize=16)
def _unpack_shared(content: bytes, thread: int) -> Any:
    return pickle.loads(content)


@lru_cache(maxsize=1)
def _limit_threads(modules: int) -> None:
    """Looking for BLAS libraries takes milliseconds, and only a new import can have brought one."""
    threadpool_limits(1)


def perform(pickled: PickledTask, items: list[Any]) -> list[Any] | Exception:
    """What a worker does. An error travels back as a value, with its traceback as a note."""
    try:
        task = _unpack(pickled, threading.get_ident())
        return [task(item) for item in items]
    except Exception as error:
        error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return error

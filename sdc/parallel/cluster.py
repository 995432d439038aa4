"""Workers of a Dask cluster."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from sdc.errors import InputError, SolverError
from sdc.parallel.backend import PickledTask, WorkerLostError, perform

CONNECTING = 4  # seconds
RECOUNTING = 5.0  # seconds between counts of the workers, which may come and go


class Cluster:
    """The workers need sdc installed, and nothing of the user's: each task travels whole."""

    def __init__(self, address: str, tell: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'A cluster needs Dask. Install it with: pip install "dask[distributed]" (the extra "cluster").'
            ) from None
        self._address, self._tell, self._killed = address, tell, distributed.KilledWorker
        try:
            self._client = distributed.Client(address, timeout=CONNECTING, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Check that `dask scheduler` runs there, "
                "and give its address, such as tcp://HOST:8786."
            ) from None
        self._threads, self._counted = -1, -RECOUNTING
        self._pickled: tuple[str, Any] = "", None
        self._calls: dict[Future[Any], Any] = {}
        self._ended = threading.Event()

    @property
    def size(self) -> int:
        if self._client.status != "running":
            raise self._lost("the connection closed")
        if time.monotonic() - self._counted > RECOUNTING:
            try:
                threads = sum(self._client.nthreads().values())
            except OSError as error:
                raise self._lost(error) from None
            if not threads and self._threads:
                self._tell("The cluster has no workers. Waiting for one.")
            self._threads, self._counted = threads, time.monotonic()
        return max(self._threads, 1)

    def submit(self, pickled: PickledTask, items: list[Any]) -> Future[Any]:
        if pickled.key != self._pickled[0]:  # as a task, not as scattered data, so that it outlives any worker
            self._pickled = pickled.key, self._client.submit(PickledTask, *pickled, key=f"pickled-{uuid.uuid4().hex}")
        call = self._client.submit(perform, self._pickled[1], _Opaque(items), key=f"sdc-{uuid.uuid4().hex}")
        future: Future[Any] = Future()
        self._calls[future] = call
        call.add_done_callback(lambda _: self._finish(future))
        return future

    def wait(self, seconds: float) -> None:
        self._ended.wait(seconds)
        self._ended.clear()

    def abandon(self, future: Future[Any]) -> None:
        if (call := self._calls.pop(future, None)) is not None:
            call.release()

    def close(self) -> None:
        with suppress(OSError):
            self._client.close(timeout=CONNECTING)

    def _finish(self, future: Future[Any]) -> None:
        if (call := self._calls.pop(future, None)) is None:
            return
        try:
            future.set_result(_explain_missing_module(call.result()))
        except self._killed:
            future.set_exception(WorkerLostError())
        except BaseException as error:  # errors of the task itself come back as values, so this is the cluster's
            future.set_exception(self._lost(error))
        self._ended.set()

    def _lost(self, cause: object) -> SolverError:
        return SolverError(
            f"The cluster at {self._address} failed: {cause}. Check that its scheduler runs and that its workers "
            "have the same sdc installed, then go on with --resume."
        )


def _explain_missing_module(answer: Any) -> Any:
    if not isinstance(answer, ModuleNotFoundError):
        return answer
    return InputError(
        f"A worker of the cluster cannot import {answer.name!r}. Install it on every machine, or put it beside the "
        "study file, as a module or as a folder with an __init__.py."
    )


class _Opaque:
    """Items that Dask must not search for keys and tasks of its own."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __iter__(self) -> Any:
        return iter(self.items)

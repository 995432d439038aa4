"""Worker processes on this machine."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from types import ModuleType
from typing import Any

import cloudpickle

from sdc.search.workers import ATTEMPTS, Parcel, WorkerLostError, perform


class Pool:
    """Starts processes as they are needed. They are spawned, unless the program has chosen another start method."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._threads = ThreadPoolExecutor(ATTEMPTS * size + 1)
        self._workers: dict[_Worker, Future[Any]] = {}

    def submit(self, parcel: Parcel, items: list[Any]) -> Future[Any]:
        idle = (worker for worker, last in self._workers.items() if last.done() and last.exception() is None)
        worker = next(idle, None) or _Worker()
        self._workers[worker] = self._threads.submit(worker.call, parcel, items)
        return self._workers[worker]

    def abandon(self, future: Future[Any]) -> None:
        for worker in [worker for worker, last in self._workers.items() if last is future]:
            del self._workers[worker]
            worker.stop()

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()
        self._threads.shutdown(wait=False, cancel_futures=True)


class _Worker:
    def __init__(self) -> None:
        context: Any = multiprocessing.get_context(multiprocessing.get_start_method(allow_none=True) or "spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._holds = ""
        with _clean_start():
            self._process.start()
        theirs.close()

    def call(self, parcel: Parcel, items: list[Any]) -> Any:
        try:
            self._pipe.send_bytes(cloudpickle.dumps((None if parcel.key == self._holds else parcel, items)))
            self._holds = parcel.key
            answer = self._pipe.recv_bytes()
        except (EOFError, OSError) as error:
            raise WorkerLostError from error
        return cloudpickle.loads(answer)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()


@contextmanager
def _clean_start() -> Iterator[None]:
    """Start a child that neither runs the user's script again nor hears Ctrl-C while it loads."""
    main = sys.modules["__main__"]
    chosen = multiprocessing.get_start_method(allow_none=True)
    if posix := os.name == "posix":
        resource_tracker.ensure_running()  # it would unblock the signal
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        multiprocessing.set_start_method(chosen, force=True)  # starting a process fixes the default
        if posix:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    parcel = Parcel("", b"")
    with suppress(EOFError, OSError):
        while True:
            new, items = cloudpickle.loads(pipe.recv_bytes())
            parcel = new or parcel
            pipe.send_bytes(cloudpickle.dumps(perform(parcel, items)))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)

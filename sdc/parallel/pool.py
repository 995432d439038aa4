"""Worker processes on this machine."""

import ctypes
import multiprocessing
import os
import pickle
import select
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import connection, resource_tracker
from types import ModuleType
from typing import Any

import cloudpickle
import psutil

from sdc.parallel.backend import PickledTask, WorkerLostError, perform

SMALL = 4096  # bytes that any pipe takes without waiting for its reader


class Pool:
    """Starts processes as they are needed, by the program's own start method or else the quickest safe one."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._idle: list[_Worker] = []
        self._busy: dict[Future[Any], _Worker] = {}
        self._aside: list[_Worker] = []

    @property
    def started(self) -> bool:
        return bool(self._idle or self._busy)

    def start(self, modules: Sequence[str]) -> None:
        if _choose_start_method() == "fork":  # the workers then inherit what each would take seconds to load
            for name in modules:
                import_module(name)
            while self._aside:  # its work is done
                self._aside.pop().stop()
        self._idle += [_Worker(modules) for _ in range(self.size - len(self._idle) - len(self._busy))]

    def import_aside(self, modules: Sequence[str]) -> None:
        """Have a further process import these, so that their kernels are in the cache when this one needs them."""
        missing = [name for name in modules if name not in sys.modules]
        if missing and not self._aside:  # each alternative of a race asks for the same
            self._aside.append(_Worker(missing))

    def submit(self, pickled: PickledTask, items: list[Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._busy[future] = self._idle.pop() if self._idle else _Worker()
        self._busy[future].send(pickled, items)
        return future

    def wait(self, seconds: float) -> None:
        ready = _readable([worker.pipe for worker in self._busy.values()], seconds)
        for future, worker in [(future, worker) for future, worker in self._busy.items() if worker.pipe in ready]:
            try:
                answer = worker.pipe.recv_bytes()
            except (EOFError, OSError):
                self.abandon(future)
                future.set_exception(WorkerLostError())
            else:
                self._idle.append(self._busy.pop(future))
                future.set_result(cloudpickle.loads(answer))

    def abandon(self, future: Future[Any]) -> None:
        if worker := self._busy.pop(future, None):
            worker.stop()

    def close(self) -> None:
        for worker in [*self._idle, *self._busy.values(), *self._aside]:
            worker.stop()


def _readable(pipes: list[Any], seconds: float) -> list[Any]:
    """`connection.wait`, at under half its cost where the system has poll."""
    if not hasattr(select, "poll"):
        return connection.wait(pipes, seconds)
    poll, numbered = select.poll(), {pipe.fileno(): pipe for pipe in pipes}
    for number in numbered:
        poll.register(number, select.POLLIN)
    return [numbered[number] for number, _ in poll.poll(1e3 * seconds)]


def _choose_start_method() -> str:
    """A fork is safe on Linux while the process has one thread, since no other can then hold a lock.

    So a program's own choice of "fork" counts for nothing. Any library that uses `multiprocessing` makes that choice.
    """
    chosen = multiprocessing.get_start_method(allow_none=True)
    if chosen not in (None, "fork"):
        return str(chosen)
    return "fork" if sys.platform == "linux" and psutil.Process().num_threads() == 1 else "spawn"


class _Worker:
    def __init__(self, modules: Sequence[str] = ()) -> None:
        context: Any = multiprocessing.get_context(_choose_start_method())
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, modules), daemon=True)
        self._holds = ""
        with _clean_start():
            self._process.start()
        theirs.close()

    def send(self, pickled: PickledTask, items: list[Any]) -> None:
        """A large message goes from a thread, since the worker may be starting, or may hang."""
        message = cloudpickle.dumps((None if pickled.key == self._holds else pickled, items))
        self._holds = pickled.key
        if len(message) <= SMALL:
            self._write(message)
        else:
            threading.Thread(target=self._write, args=(message,), daemon=True).start()

    def _write(self, message: bytes) -> None:
        with suppress(OSError):  # the worker has ended, which reading will show
            self.pipe.send_bytes(message)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()


@contextmanager
def _clean_start() -> Iterator[None]:
    """Start a child that neither runs the user's script again nor hears Ctrl-C while it loads."""
    main = sys.modules["__main__"]
    chosen = multiprocessing.get_start_method(allow_none=True)
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        with _deaf():
            yield
    finally:
        sys.modules["__main__"] = main
        multiprocessing.set_start_method(chosen, force=True)  # starting a process fixes the default


@contextmanager
def _deaf() -> Iterator[None]:
    """Shut out Ctrl-C, in the way that a child process inherits."""
    if sys.platform == "win32":
        ignore = ctypes.windll.kernel32.SetConsoleCtrlHandler
        ignore(None, True)
        try:
            yield
        finally:
            ignore(None, False)
    else:
        resource_tracker.ensure_running()  # it would unblock the signal
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(pipe: Any, modules: Sequence[str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(AttributeError, OSError):  # on waking, leave the core to the search, which feeds every worker
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    for name in modules:
        import_module(name)
    pickled = PickledTask("", b"")
    with suppress(EOFError, OSError):
        while True:
            new, items = cloudpickle.loads(pipe.recv_bytes())
            pickled = new or pickled
            pipe.send_bytes(_pickled(perform(pickled, items)))


def _pickled(answer: Any) -> bytes:
    """Plain pickle is quicker, but cannot take a class that came with the task, as an error's may have."""
    if not isinstance(answer, Exception):
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            return pickle.dumps(answer)
    return cloudpickle.dumps(answer)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)

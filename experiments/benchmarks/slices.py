"""Timing programs in alternating slices, so that a machine whose speed drifts treats them alike."""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import psutil

#: A program gets ready, calls its argument to wait for the start, does what is timed, and calls it again.
Program = Callable[[Callable[[], None]], None]


def in_slices(programs: Sequence[Program], slices: Sequence[float]) -> tuple[list[float], int]:
    """Each program's seconds, and the bytes of the largest process. While one runs, all of the others are stopped."""
    pipes, processes = zip(*map(_started, programs), strict=True)
    seconds, unfinished = [0.0] * len(programs), set(range(len(programs)))
    try:
        for pipe, process in zip(pipes, processes, strict=True):
            pipe.recv()
            os.killpg(process.pid, signal.SIGSTOP)
            pipe.send(None)
        while unfinished:
            for i in sorted(unfinished):
                started = time.perf_counter()
                os.killpg(processes[i].pid, signal.SIGCONT)
                if pipes[i].poll(slices[i]):
                    pipes[i].recv()
                    unfinished.remove(i)
                os.killpg(processes[i].pid, signal.SIGSTOP)
                seconds[i] += time.perf_counter() - started
        return seconds, max(process.memory_info().rss for process in psutil.Process().children(recursive=True))
    finally:
        for pipe, process in zip(pipes, processes, strict=True):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGCONT)
            pipe.close()
            process.join()


def _started(program: Program) -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(program, theirs))
    process.start()
    theirs.close()
    return ours, process


def _serve(program: Program, pipe: Any) -> None:
    def mark() -> None:
        pipe.send(None)
        pipe.recv()

    os.setpgid(0, 0)  # so that one signal reaches its workers too
    with suppress(EOFError, ConnectionError):  # the timing is over
        program(mark)

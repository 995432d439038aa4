"""Timing programs in alternating slices, so that a machine whose speed drifts treats them alike."""

import multiprocessing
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
    trees = []
    for pipe, process in zip(pipes, processes, strict=True):
        pipe.recv()
        trees.append([psutil.Process(process.pid), *psutil.Process(process.pid).children()])
    seconds, unfinished = [0.0] * len(programs), set(range(len(programs)))
    try:
        for pipe, tree in zip(pipes, trees, strict=True):
            _each(tree, "suspend")
            pipe.send(None)
        while unfinished:
            for i in sorted(unfinished):
                started = time.perf_counter()
                _each(trees[i], "resume")
                if pipes[i].poll(slices[i]):
                    pipes[i].recv()
                    unfinished.remove(i)
                _each(trees[i], "suspend")
                seconds[i] += time.perf_counter() - started
        return seconds, max(process.memory_info().rss for tree in trees for process in tree)
    finally:
        for pipe, process, tree in zip(pipes, processes, trees, strict=True):
            _each(tree, "resume")
            pipe.close()
            process.join()


def _each(tree: list[psutil.Process], action: str) -> None:
    for process in tree:
        getattr(process, action)()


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
        with suppress(EOFError):
            pipe.recv()

    program(mark)

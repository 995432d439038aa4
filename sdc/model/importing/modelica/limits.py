"""The limits of a Modelica model. docs/reference/limits.md lists the same figures.

A few lines can stand for a billion components, by arrays within arrays, or for as many calls, by a function that calls
itself twice. Where a size is known beforehand it is checked then. The rest is counted as the model is written out.

A large model rightly takes many steps, so there is no limit on all of them. There is one on those between two signs of
progress: a component, an equation or a pass of a loop.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from sdc.sizes import Size

BRACKETS = Size(120, "Give the inner parts variables of their own.")
COMPONENTS = Size(100_000, "Use smaller arrays, or fewer within each other.")
ENTRIES = Size(1_000_000, "Use smaller arrays.")
PASSES = Size(2_000_000, "Use shorter ranges, or fewer loops within each other.")
STEPS = Size(100_000, "Look for a function that calls itself, or a class that is extended over and over.")


@dataclass
class _Tally:
    components: int = 0
    foreseen: int = 0
    passes: int = 0
    steps: int = 0
    enclosing_passes: int = 1


_TALLY: ContextVar[_Tally] = ContextVar("tally")


@contextmanager
def counting() -> Iterator[None]:
    """Count afresh, for one import."""
    token = _TALLY.set(_Tally())
    try:
        yield
    finally:
        _TALLY.reset(token)


def count_step() -> None:
    tally = _TALLY.get()
    tally.steps += 1
    STEPS.check(tally.steps, "The number of steps in writing out one equation or declaration")


def note_progress() -> None:
    _TALLY.get().steps = 0


def count_components(name: str, shape: Iterable[int]) -> None:
    """Count a component, or an array of them, before it is built."""
    tally = _TALLY.get()
    tally.components += _count_entries(shape)
    COMPONENTS.check(tally.components, f"The number of the Modelica model's components, with {name},")
    note_progress()


def foresee_components(name: str, count: int) -> None:
    """Count a component with all that are like it. Those within its twins need not be built to tell."""
    tally = _TALLY.get()
    tally.foreseen += count
    COMPONENTS.check(tally.foreseen, f"The number of the Modelica model's components, with those like {name},")


def check_array(shape: Iterable[int]) -> None:
    ENTRIES.check(_count_entries(shape), "The number of entries in an array, or of terms in a product of two,")


@contextmanager
def looping(passes: int) -> Iterator[None]:
    """Count a loop. One within others is refused at its first turn, if all their turns would be too many."""
    tally = _TALLY.get()
    enclosing = tally.enclosing_passes
    tally.passes += passes
    PASSES.check(max(tally.passes, enclosing * passes), "The number of passes through the Modelica model's loops")
    tally.enclosing_passes = enclosing * passes
    try:
        yield
    finally:
        tally.enclosing_passes = enclosing


def _count_entries(shape: Iterable[int]) -> int:
    """An empty dimension counts as one, since the lists around it are still built."""
    return math.prod(max(size, 1) for size in shape)

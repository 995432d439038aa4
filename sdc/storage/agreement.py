"""Whether a stored answer is the one that a study gives now, apart from rounding.

A fingerprint cannot see all that a study depends on: a price in another module, a class's methods, a file that a cost
reads. Its answers can. So a run that resumes works a few of them out again, and compares.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sdc.arrays import Array

#: Processors round differently, and a solver passes that on. It stays below this share of a number's size.
ROUNDING = 1e-6
#: Where a solver ends also depends on its tolerance, which is far below this share of the spread among its answers.
SOLVING = 1e-4
#: The items of a stored step that are worked out again.
SPOT_CHECKS = 3


class ChangedAnswerError(Exception):
    """The study gives another answer than the stored one. The message says which, as a clause."""


def spots(count: int) -> list[int]:
    """The positions of a few among so many items, from the first to the last."""
    return np.linspace(0, count - 1, min(count, SPOT_CHECKS)).round().astype(int).tolist()


def check_answers(stored: Sequence[Any], solve: Callable[[int], Any], resolution: float = 0.0) -> bool:
    """Solve a few items again by their positions, and raise ChangedAnswerError unless they agree with the stored ones.

    An answer is a number, a nested list or mapping of numbers, or None for a failure. Rounding may decide whether a
    solver fails once, but not on each item. Differences below `resolution` are the solver's own.
    """
    numbers = [_numbers(answer) for answer in stored]
    positions = spots(len(stored))
    unlike = 0
    for position in positions:
        before = numbers[position]
        now = _numbers(solve(position))
        if now.shape != before.shape or (np.isfinite(now) != np.isfinite(before)).any():
            unlike += 1
            continue
        spread = _spread([each for each in numbers if each.shape == before.shape])
        allowed = ROUNDING * np.abs(before) + SOLVING * spread + resolution
        with np.errstate(invalid="ignore"):
            changed = np.flatnonzero(np.abs(now - before) > allowed)
        if len(changed):
            raise ChangedAnswerError(f"a stored answer was {before[changed[0]]:.8g}, and is now {now[changed[0]]:.8g}")
    if unlike and unlike == len(positions):
        raise ChangedAnswerError("stored answers now fail where they were solved, or are solved where they failed")
    return True


def same_runs(stored: Array, now: Array) -> bool:
    """Whether two simulations of the same runs agree, as [row, run]. Rounding may tip a few runs, but not most."""
    spread = _spread(stored.T)[:, None]
    close = np.abs(now - stored) <= ROUNDING * spread + ROUNDING**2 * np.abs(stored)
    alike = (close | (np.isnan(now) & np.isnan(stored))).all(axis=0)
    return bool(alike.mean() >= 0.98)


def _numbers(answer: Any) -> Array:
    """All numbers of an answer in one row. Flags are left out, since rounding may tip them."""
    if isinstance(answer, Mapping):
        answer = [answer[name] for name in sorted(answer)]
    if isinstance(answer, list | tuple | np.ndarray):
        return np.concatenate([np.empty(0), *map(_numbers, answer)])
    if isinstance(answer, bool | np.bool_):
        return np.empty(0)
    return np.array([answer], float)


def _spread(rows: Sequence[Array] | Array) -> Array:
    """The mean distance from the median in each column, among its finite values."""
    values = np.ma.masked_invalid(rows)
    return np.ma.filled(np.abs(values - np.ma.median(values, axis=0)).mean(axis=0), 0.0)

"""Multi-start: where local solves begin, and the combinations and neighbours of discrete decisions.

A local optimiser finds the optimum of the basin that it starts in. So a study screens many points with one cheap
evaluation each, solves from the best few, and does so for each way of setting its Integer and Choice decisions.
Sets of points have the shape (points, decisions) and lie in the unit cube.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.decisions import Choice, Integer, Range, Value
from sdc.optimize.space import Design, Space
from sdc.uncertainty.samplers import unit_points
from sdc.uncertainty.streams import stream

#: The most combinations of discrete decisions that are each solved for.
MOST_COMBINATIONS = 64

S = TypeVar("S")
T = TypeVar("T")


def spanning_points(count: int, dimension: int) -> Array:
    """The middle of the unit cube, its corners unless they outnumber `count`, and `count` Sobol points."""
    if not dimension:
        return np.zeros((1, 0))
    corners = list(itertools.product((0.0, 1.0), repeat=dimension)) if 2**dimension <= count else []
    sobol = unit_points("sobol", count, dimension, stream(0, "spanning points"))
    return np.vstack([np.full(dimension, 0.5), *corners, sobol])


def best_first(violations: ArrayLike, costs: ArrayLike) -> Array:
    """The order of screened points: those without a violation by cost, then the others by violation, then NaN."""
    return np.lexsort((np.asarray(costs, float), np.asarray(violations, float)))


def from_each(solve: Callable[[S], T], starts: Iterable[S]) -> tuple[list[T], list[SolverError]]:
    """The solutions from those starts that lead to one, and the errors of the others."""
    solutions, failures = [], []
    for start in starts:
        try:
            solutions.append(solve(start))
        except SolverError as error:
            failures.append(error)
    return solutions, failures


def or_none(solve: Callable[[S], T], start: S) -> T | None:
    """The solution from one start, or None where the solver fails."""
    try:
        return solve(start)
    except SolverError:
        return None


def combination_count(space: Space) -> int:
    """In how many ways the Integer and Choice decisions can be set."""
    return math.prod(map(len, _options(space).values()))


def combinations(space: Space) -> list[Design]:
    """Every way to set the Integer and Choice decisions. Without any, there is one."""
    options = _options(space)
    return [dict(zip(options, each, strict=True)) for each in itertools.product(*options.values())]


def combination_of(space: Space, design: Design) -> tuple[Value, ...]:
    """The values that a design gives the Integer and Choice decisions."""
    return tuple(design[name] for name in _options(space))


def neighbours(space: Space, design: Design, kinds: tuple[type, ...] = (Choice, Integer)) -> Iterator[Design]:
    """The designs that differ in one decision of these `kinds`: by another option, or by the next integer."""
    for name, options in _options(space).items():
        decision, now = space.free[name], design[name]
        if isinstance(decision, kinds):
            near = (int(now) - 1, int(now) + 1) if isinstance(decision, Integer) else options
            yield from (design | {name: option} for option in near if option != now and option in options)


def _options(space: Space) -> dict[str, Sequence[Value]]:
    return {name: each.options for name, each in space.free.items() if not isinstance(each, Range)}

"""The array type used throughout, and two helpers for arrays."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")


def remembering(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Evaluate each point once. SciPy's optimisers ask apart for values that one evaluation gives together."""
    seen: dict[bytes, T] = {}

    def remembered(point: Array) -> T:
        if (key := point.tobytes()) not in seen:
            seen[key] = function(point)
        return seen[key]

    return remembered


def by_name(points: Array, names: Iterable[str]) -> Array:
    """Deal the last axis of `points` to `names` in alphabetical order, so the order of declaration is no matter."""
    return points[..., np.argsort(np.argsort(list(names)))]

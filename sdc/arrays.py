"""The array type used throughout, and a cache for functions of one."""

from collections.abc import Callable
from typing import Any, TypeVar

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

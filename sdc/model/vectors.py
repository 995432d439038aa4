"""Vectors of variables: one declaration stands for scalars named x[0], x[1] and so on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from sdc import checks, sizes
from sdc.errors import InputError


class Vector(ca.SX):
    """A CasADi column that can also be unpacked, looped over and counted."""

    def __len__(self) -> int:
        return int(self.numel())

    def __iter__(self) -> Iterator[ca.SX]:
        return iter(self.elements())


def stack(entries: Sequence[Any]) -> ca.SX:
    """These scalars or columns as one column, even if there are none."""
    return ca.vertcat(ca.SX(0, 1), *entries)


def column(expression: Any, what: str) -> ca.SX:
    """A number, an expression, or a list or array of those, as a dense column."""
    if isinstance(expression, np.ndarray):
        expression = np.squeeze(expression).tolist()
        if isinstance(expression, list) and any(isinstance(entry, list) for entry in expression):
            raise InputError(f"{what} is a matrix. Give one column at a time.")
    if isinstance(expression, list | tuple):
        return stack([column(entry, what) for entry in expression])
    if isinstance(expression, ca.MX):
        raise InputError(f"{what} is a casadi.MX expression. Write it with this plant's symbols, which are SX.")
    try:
        expression = ca.densify(ca.SX(float(expression) if isinstance(expression, int) else expression))
    except (NotImplementedError, TypeError, RuntimeError):
        raise InputError(
            f"{what} must be a number or an expression of this plant's symbols, not {expression!r}."
        ) from None
    if min(expression.shape) > 1:
        raise InputError(f"{what} is a {expression.size1()} × {expression.size2()} matrix. Give one column at a time.")
    return ca.vec(expression)


def names(name: str, size: int | None) -> list[str]:
    """The names of a declaration's entries. Without a size it is one scalar."""
    if size is None:
        return [name]
    return [f"{name}[{i}]" for i in range(checks.whole(size, f"size= of {name!r}", most=sizes.VARIABLES))]


def broadcast(value: Any, size: int | None, what: str) -> list[Any]:
    """One value for each entry, from one for all or a list of them."""
    if size is None:
        return [value]
    if isinstance(value, ca.DM):
        value = value.full()
    if isinstance(value, ca.SX):
        value = value.elements() if value.numel() > 1 else value
    elif hasattr(value, "tolist"):
        value = np.squeeze(np.asarray(value)).tolist()
    if not isinstance(value, list | tuple | range):
        return [value] * int(size)
    if len(value) != size:
        raise InputError(f"{what} has {len(value)} entries for a vector of {size}. Give one for all, or one for each.")
    return list(value)


def broadcast_bounds(bounds: Any, size: int | None, what: str) -> list[Any]:
    """One (low, high) for each entry, from a pair whose ends are each a number or a list."""
    if size is None:
        return [bounds]
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError(f"{what} must be a pair (low, high), each a number or a list, not {bounds!r}.")
    return list(zip(*(broadcast(end, size, what) for end in bounds), strict=True))


def by_entry(values: Mapping[str, Any], vectors: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Values by scalar name, where some are given for a whole vector. An entry's own value comes first."""
    entries: dict[str, Any] = {}
    for name in (name for name in values if name in vectors):
        given = broadcast(values[name], len(vectors[name]), f"The value of {name!r}")
        entries |= zip(vectors[name], given, strict=True)
    return entries | {name: value for name, value in values.items() if name not in vectors}

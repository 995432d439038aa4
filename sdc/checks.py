"""Checks of what users pass in. Each returns the value in plain form, or raises an InputError that names the cure."""

import math
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

from sdc.errors import InputError
from sdc.sizes import COUNTS, Size


def known(name: Any, names: Collection[str], what: str, where: str = "") -> str:
    """Check that `name` is among `names`, and otherwise suggest the nearest."""
    if isinstance(name, str) and name in names:
        return name
    folded = {valid.casefold(): valid for valid in names}
    nearest = get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(list(names)[:30]) + (", ..." if len(names) > 30 else "")
    choices = f" Choose from: {listed}." if names else " There are none to choose from."
    raise InputError(f"Unknown {what} {name!r}{f' in {where}' if where else ''}.{hint}{choices}")


def _plain(value: Any) -> Any:
    """NumPy's arrays and scalars as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def number(value: Any, what: str) -> float:
    """Check for a finite real number."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, what: str) -> float:
    """Check for a finite number above zero."""
    if number(value, what) <= 0:
        raise InputError(f"{what} must be positive, not {value!r}.")
    return float(value)


def whole(value: Any, what: str, least: float = 1, most: Size | None = None) -> int:
    """Check for a whole number of at least `least`, and within a limit of size."""
    if most and isinstance(value, Real) and value != math.inf:
        most.check(value, what)  # type: ignore[arg-type]
    if number(value, what) != int(value) or value < least:
        bound = f" of at least {least}" if math.isfinite(least) else ""
        raise InputError(f"{what} must be a whole number{bound}, not {value!r}.")
    return int(value)


def probability(value: Any, what: str) -> float:
    """Check for a number strictly between 0 and 1."""
    if not 0 < number(value, what) < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}. For 99 % write 0.99.")
    return float(value)


def interval(pair: Any, what: str) -> tuple[float, float]:
    """Check for (low, high) with low below high. None or an infinity leaves a side open."""
    pair = _plain(pair)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {pair!r}.")
    low = -math.inf if pair[0] in (None, -math.inf) else number(pair[0], f"{what}: the lower end")
    high = math.inf if pair[1] in (None, math.inf) else number(pair[1], f"{what}: the upper end")
    if low >= high:
        raise InputError(f"{what} is empty or reversed: {low:g} is not below {high:g}. Give the lower end first.")
    return low, high


def multiple(span: float, step: float, what: str) -> int:
    """Return how many steps make up `span`, which is never rounded to fit."""
    if span / step > 2**53:
        raise InputError(f"{what} ({span:g}) is too many steps ({step:g}) to count. Shorten it, or lengthen the step.")
    count = round(span / step)
    if abs(count * step - span) > 1e-9 * span:
        raise InputError(
            f"{what} ({span:g}) is not a whole multiple of the step ({step:g}). Choose a step that divides it."
        )
    return count


def mapping(value: Any, what: str) -> dict[Any, Any]:
    """Check for a mapping, and copy it."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a dictionary keyed by name, not {value!r}.")
    return dict(value)


def sequence(value: Any, what: str) -> tuple[Any, ...]:
    """Check for a list or the like, and copy it."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{what} must be a list, such as [{value!r}].")
    return tuple(value)


def set_fields(instance: object, **values: Any) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def set_counts(instance: object, **fewest: int) -> None:
    """Check that these fields are whole numbers, each of at least so many. One whose default is None may be that."""
    for name, least in fewest.items():
        if getattr(instance, name) is not None or getattr(type(instance), name) is not None:
            set_fields(instance, **{name: whole(getattr(instance, name), f"{name}=", least, COUNTS.get(name))})

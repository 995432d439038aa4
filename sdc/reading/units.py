"""Units of time, and lengths of time such as "7 d"."""

import math
import re
from datetime import timedelta
from typing import Any

import numpy as np

from sdc import checks
from sdc.errors import InputError
from sdc.reading.cells import plain

Length = str | float | timedelta

_UNITS = {
    "ms": (1e-3, "msec millisecond"),
    "s": (1.0, "sec second"),
    "min": (60.0, "minute"),
    "h": (3600.0, "hr hour"),
    "d": (86400.0, "day"),
    "wk": (604800.0, "w week"),
    "y": (31557600.0, "yr year"),
}
_SECONDS = {
    name: size
    for symbol, (size, words) in _UNITS.items()
    for name in (symbol, *words.split(), *(f"{word}s" for word in (symbol, *words.split()) if len(word) > 1))
}
KNOWN = ", ".join(_UNITS)


def seconds_in(unit: str) -> float | None:
    """The size of a unit, or None if it is not one that can be converted."""
    return _SECONDS.get(plain(unit).rstrip("."))


def spelt(text: str) -> tuple[float, float] | None:
    """The amount in a text such as "7 d", and the size of its unit."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(\D+)", text.strip())
    return (float(match[1]), size) if match and (size := seconds_in(match[2])) else None


def length(value: Any, what: str, unit: str, dated: bool) -> float:
    """A length of time in `unit`, the unit of the time column. A plain number is in that unit already."""
    if isinstance(value, np.timedelta64 | timedelta):
        amount, size = float(np.timedelta64(value) / np.timedelta64(1, "s")), 1.0
    elif isinstance(value, str):
        if not (parts := spelt(value)):
            raise InputError(f"{what} must be a length of time such as '7 d', in one of {KNOWN}; not {value!r}.")
        amount, size = parts
    else:
        amount, size = checks.number(value, what), 0.0
        if dated and amount > 0:
            raise InputError(f"{what} needs a unit, since the times are not plain numbers. Write '{amount:g} h', say.")
    if not amount >= 0:
        raise InputError(f"{what} must not be negative, as {value!r} is.")
    if not size or not amount:
        return amount
    if (own := seconds_in(unit)) is None:
        raise InputError(
            f"{what} is {value!r}, but the unit of the records' time column is not known. "
            f"Give Records a time_unit, one of {KNOWN}."
        )
    return amount * size / own


def spoken(amount: float, unit: str, digits: int = 6) -> str:
    """A length of time in the largest unit, up to days, that suits it."""
    if (size := seconds_in(unit)) is None or not amount:
        return f"{amount:.6g} {unit}".strip()
    counts = {symbol: amount * size / _UNITS[symbol][0] for symbol in ("d", "h", "min", "s")}
    suited = (s for s, n in counts.items() if n >= 10 or math.isclose(n, round(n), rel_tol=1e-6))
    symbol = next(suited, "s")
    return f"{counts[symbol]:.{digits}g} {symbol}"

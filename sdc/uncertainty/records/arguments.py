"""Checks of the arguments of `Records`. Where an argument has several forms, its check returns one of them."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.reading import units
from sdc.reading.cells import DECIMAL_MARKS
from sdc.reading.columns import Column
from sdc.reading.labels import checked_where

_CHOICES = {"decimal": DECIMAL_MARKS, "day_first": (True, False), "interpolation": ("linear", "hold")}
_MOST_TIME_PARTS = 6  # from the year to the second


def check_columns(given: Any) -> dict[str, Column]:
    pairs = given.items() if isinstance(given, Mapping) else [(n, n) for n in checks.sequence(given, "columns")]
    if not pairs or not all(isinstance(name, str) for name, _ in pairs):
        raise InputError(f"columns must give a column for each variable, as in {{'feed': 'Flow'}}, not {given!r}.")
    return {name: _check_column(column, f"The column of {name!r}") for name, column in pairs}


def check_time(time: Any) -> list[Column]:
    if time is None:
        return []
    parts = time if isinstance(time, tuple | list) else [time]
    if len(parts) > _MOST_TIME_PARTS:
        raise InputError(f"time takes one column, or a date and a time of day, or their parts; not {time!r}.")
    return [_check_column(column, "time") for column in parts]


def check_where(where: Any) -> dict[Column, tuple[Any, ...]]:
    return {_check_column(column, "A column in where"): labels for column, labels in checked_where(where).items()}


def check_weight(weight: Any, variables: Collection[str]) -> None:
    for pair in checks.mapping(weight or {}, "weight").items():
        for name in pair:
            checks.known(name, variables, "variable", "weight")


def check_scale(scale: Any, variables: Collection[str]) -> Mapping[str, float]:
    factors = checks.mapping({} if scale is None else scale, "scale")
    for name, factor in factors.items():
        checks.known(name, variables, "variable", "scale")
        if not checks.number(factor, f"The scale of {name!r}"):
            raise InputError(f"The scale of {name!r} must not be zero.")
    return factors


def check_missing(missing: Any) -> tuple[str | float, ...]:
    marks = [missing] if isinstance(missing, str | Real) else checks.sequence(missing, "missing")
    return tuple(_check_mark(mark, "missing") for mark in marks)


def check_replace(replace: Any) -> None:
    for mark, value in checks.mapping(replace or {}, "replace").items():
        checks.number(value, f"The value of {_check_mark(mark, 'replace')!r} in replace")


def check_lengths(**lengths: Any) -> None:
    for name, length in lengths.items():
        if length is not None and not units.length(length, name, "s", dated=False) and name != "max_gap":
            raise InputError(f"{name} must be longer than zero.")


def check_choices(**choices: Any) -> None:
    for name, choice in choices.items():
        one, other = _CHOICES[name]
        if choice not in (None, one, other):
            raise InputError(f"{name} must be {one!r} or {other!r}, not {choice!r}.")


def check_names(**names: Any) -> None:
    for argument, name in names.items():
        if not isinstance(name, str | None):
            raise InputError(f"{argument} must be a name in quotation marks, not {name!r}.")


def check_encoding(encoding: Any) -> None:
    try:
        b"text".decode(encoding, "replace")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must be one that Python knows, such as 'cp1250'; not {encoding!r}.") from None


def _check_column(column: Any, what: str) -> Column:
    return column if isinstance(column, str) else checks.whole(column, f"{what}, if it is not a name,", least=0)


def _check_mark(mark: Any, where: str) -> str | float:
    if isinstance(mark, str) or (isinstance(mark, float) and not math.isfinite(mark)):
        return str(mark)
    return checks.number(mark, f"A mark in {where}")

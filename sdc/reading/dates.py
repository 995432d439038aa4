"""Dates and times of day as people write them, in seconds since 1970."""

import math
import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading import units
from sdc.reading.cells import MISFIT, Cells, is_number, plain

DAY = 86400.0
ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = datetime(1970, 1, 1)
_SERIAL_EPOCH = 25569  # 1970-01-01 as a spreadsheet counts days
_TICKS_A_SECOND = (1, 1e3, 1e6, 1e9)  # of Unix time
_BEYOND_ELAPSED = 1e15  # no count of elapsed time starts so high, whatever its column is called
_LONGEST_DATE = 100  # characters. On a long text, the patterns below would take very long
_MONTHS = (  # English, German, French, Spanish, Italian, Portuguese and Dutch, without accents
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(r".|st|nd|rd|th|of|de|at|(mon|tue|wed|thu|fri|sat|sun)([a-z]{0,3}day|s|rs?)?")
_CLOCK = re.compile(
    r"[t_,]?\s*(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.? ?m\.?)?"
    r"\s*(?:(?P<summer>[a-z]{1,2}dt|[cemw]est|bst|mesz)|z|h|uhr|utc|mez|[a-z]{2,3}t)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?\n)+")
_NO_COLON = re.compile(  # 31.01.2024 15.30, 20240131T153000Z, 31/01/2024 15h30, 1/31/2024 3 PM
    r"(\d{8}|\S+[-./]\S+[-./]\d+)[ T_]+(\d\d?)(?:[.h]?(\d\d)(?:\.?(\d\d))?)?( ?(?:[ap]m|z)|)", re.IGNORECASE
)


def moments(cells: Cells, orders: Collection[str]) -> dict[str, Array]:
    """The cells under each order of day, month and year. Each distinct day and time of day is parsed once."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        return dict.fromkeys(orders, (cells - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    with suppress(TypeError, ValueError):  # the commonest spelling, which NumPy reads much faster
        if _ISO.fullmatch("\n".join(cells) + "\n"):
            return moments(np.array(cells, "M8[s]"), orders)
    halves = np.array([half for cell in cells for half in _halves(str(cell))], object)
    (day_of, days), (clock_of, clocks) = pd.factorize(halves[::2]), pd.factorize(halves[1::2])
    seconds = np.array([_clock(text) for text in clocks])[clock_of]
    fields = [_fields(text) for text in days]
    _check_unswapped(dict(zip(days, fields, strict=True)))
    return {order: np.array([_midnight(day, order) for day in fields])[day_of] + seconds for order in orders}


def durations(cells: Cells, minutes: bool = False) -> Array:
    """Times without a date, such as "36:15:00", "36.25 h" or "1 days 12:15:00", in seconds.

    With `minutes`, "36:15" is minutes and seconds.
    """
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s")
    return np.array([_duration(cell, minutes) for cell in cells], float)


def unwrapped(times: Array, turn: float) -> Array:
    """Readings of a clock that starts again after `turn`, as times that run on. Rows in no order stay as they are."""
    moves = np.diff(times)
    direction = np.sign(np.sign(moves).sum())
    back = moves * direction < -turn / 12  # further than when the clocks go back
    if times.max() > turn or np.mean((moves * direction < 0) & (moves * direction > -turn / 2)) > 0.1:
        return times
    turns = direction * np.concatenate([[0], back.cumsum()])
    return times + turn * (turns - turns.min())


def is_summer_time(cell: Any) -> bool:
    """Whether a time names a zone's daylight saving time, and no offset."""
    match = _CLOCK.fullmatch(plain(_halves(str(cell))[1]))
    return bool(match and match["summer"] and not match["sign"])


def is_date(cell: Any) -> bool:
    day, clock = _halves(str(cell))
    fields = [] if is_number(cell) or _CLOCK.fullmatch(plain(day)) else _fields(day)
    return any(math.isfinite(_midnight(fields, order)) for order in ORDERS) and math.isfinite(_clock(clock))


def is_duration(cell: Any) -> bool:
    return math.isfinite(_duration(cell)) or math.isfinite(_duration(cell, minutes=True))


def from_numbers(values: Array, called_date: bool) -> Array | None:
    """The dates that plain numbers stand for: 20240131, 202401311530, a spreadsheet's days or Unix time."""
    low, high = values.min(), values.max()
    if called_date and low > 1e4 and high < 1e5:
        return np.round((values - _SERIAL_EPOCH) * DAY, 3)
    for digits in (8, 10, 12, 14):
        if low >= 19 * 10 ** (digits - 2) and high < 21 * 10 ** (digits - 2) and not np.any(values % 1):
            texts = values.astype(np.int64).astype(str)
            stamps = pd.to_datetime(texts, format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce")
            if stamps.isna().mean() < 0.5 if called_date else not stamps.hasnans:
                return moments(stamps.to_numpy(), ["ymd"])["ymd"]
    for ticks in _TICKS_A_SECOND:
        if 1e9 < low / ticks <= high / ticks < 4e9 and (called_date or low > _BEYOND_ELAPSED):
            return values / ticks
    return None


def written(seconds: float) -> str:
    """A moment as 2024-01-31 15:30:00, or as its date alone at midnight."""
    return str(_EPOCH + timedelta(seconds=round(seconds, 3))).removesuffix(" 00:00:00")


def _halves(text: str) -> tuple[str, str]:
    """The day and the time of day."""
    text = text if len(text.strip()) <= _LONGEST_DATE else ""
    cut = text.find(":") - 2
    if cut > 0:
        if text[-5] == " " and text[-4:].isdecimal():  # Thu Mar 14 15:30:00 EDT 2024
            return text[:cut] + text[-5:], text[cut:-5]
        return text[:cut], text[cut:]
    if match := _NO_COLON.fullmatch(text.strip()):
        day, hour, minute, second, rest = match.groups()
        return day, f"{hour}:{minute or '00'}:{second or '00'}{rest}"
    return text, "0:00"


def _fields(text: str) -> list[str | int]:
    """A date's parts in the order written: digits as text, and a month's name as its number."""
    unaccented = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", plain(text))))
    fields: list[str | int] = []
    for word in re.findall(r"[0-9]+|[^\W\d_]+", unaccented):
        if word.isascii() and word.isdigit():
            fields.append(word)
        elif not _FILLER.fullmatch(word):
            months = [k for k, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
            if len(months) != 1 or len(word) < 3:
                return []
            fields.append(months[0])
    if len(fields) == 1 and re.fullmatch(r"(19|20)\d{6}", digits := str(fields[0])):
        return [digits[:4], digits[4:6], digits[6:]]
    if len(fields) == 2:
        month, year = sorted(fields, key=lambda field: len(str(field)))
        return [year, month, "1"] if re.fullmatch(r"(19|20)\d\d", str(year)) else []
    return fields


def _check_unswapped(days: dict[str, list[str | int]]) -> None:
    """A spreadsheet that expects the month first converts 05/03/2024 to 3 May, and leaves 13/03/2024 as text."""
    numeric = {text: [int(f) for f in day] for text, day in days.items() if list(map(type, day)) == [str] * 3}
    converted = {text: day[2] for text, day in numeric.items() if day[0] > 999}
    left = {text: max(day[:2]) for text, day in numeric.items() if day[0] <= 999}
    if len(converted) > 2 and len(left) > 2 and max(converted.values()) <= 12 < min(left.values()):
        raise InputError(
            f"Dates up to the 12th are written like {next(iter(converted)).strip()!r} and later ones like "
            f"{next(iter(left)).strip()!r}: a spreadsheet has probably swapped day and month in the former. "
            "Use the original file, or write all dates one way."
        )


def _midnight(fields: list[str | int], order: str) -> float:
    if len(fields) != 3:
        return MISFIT
    if len(str(fields[0])) == 4:
        order = "ymd"
    elif isinstance(fields[0], int):
        order = "mdy"
    elif isinstance(fields[1], int) and (order == "mdy" or len(str(fields[2])) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if isinstance(year, int) or isinstance(day, int) or len(year) not in (2, 4) or len(day) > 2 or len(str(month)) > 2:
        return MISFIT
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return (date(century + int(year), int(month), int(day)) - _EPOCH.date()).days * DAY
    except ValueError:
        return MISFIT


def _clock(text: str, latest: float = DAY) -> float:
    """Seconds since midnight, in UTC if an offset is written, and in standard time if a zone is named."""
    if not (match := _CLOCK.fullmatch(plain(text))):
        return MISFIT
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = 3600 * hour + 60 * int(match["minute"]) + float((match["second"] or "0").replace(",", "."))
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    if match["summer"] and not match["sign"]:
        offset = 3600
    return seconds + (offset if match["sign"] == "-" else -offset) if seconds <= latest else MISFIT


def _duration(cell: Any, minutes: bool = False) -> float:
    if minutes and (match := re.fullmatch(r"(\d+):([0-5]\d(?:[.,]\d+)?)", plain(cell))):
        return 60 * int(match[1]) + float(match[2].replace(",", "."))
    if len(str(cell).strip()) > _LONGEST_DATE:
        return MISFIT
    if spelt := units.spelt(str(cell)):
        return spelt[0] * spelt[1]
    days, *clock = re.split(" days?,?", plain(cell), maxsplit=1)
    if not clock:
        return _clock(days, math.inf)
    return int(days) * DAY + _clock(clock[0] or "0:00") if days.isdecimal() else MISFIT

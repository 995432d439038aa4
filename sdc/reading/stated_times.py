"""Times whose format the user has stated in strptime's codes, so that nothing about them is guessed."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading.cells import MISFIT, Cells, spelling
from sdc.reading.dates import DAY, unwrapped
from sdc.reading.tables import StoredDate

_DIGITS = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%I", "%M", "%S"), 2)
_FIRST_DAY = pd.Timestamp("1900-01-01").timestamp()  # what strptime takes where a format has no date


def check_format(time_format: Any) -> None:
    cure = "Write it in strptime's codes, as in time_format='%d.%m.%Y %H:%M'."
    if not isinstance(time_format, str) or "%" not in time_format:
        raise InputError(f"time_format is {time_format!r}. {cure}")
    try:
        pd.to_datetime(["?"], format=time_format, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"time_format={time_format!r} cannot be used: {error}. {cure}") from None


def find_form(time_format: str) -> str:
    """Whether a format gives "dates", or only a clock that starts again after so many "hours" or "minutes"."""
    codes = set(re.findall("%(.)", time_format))
    if not codes <= set("HIpMSfzZ%"):
        return "dates"
    return "hours" if codes & set("HI") else "minutes"


def join(time_format: str, columns: list[Cells]) -> Cells:
    """The time columns as one, joined by a space. A DataFrame's column of true times stays as it is."""
    if len(columns) == 1 and isinstance(columns[0], np.ndarray) and columns[0].dtype.kind == "M":
        return columns[0]
    parts = time_format.split() if len(columns) > 1 else [time_format]
    if len(parts) != len(columns):
        parts = [""] * len(columns)
    texts = [_write_column(cells, part) for cells, part in zip(columns, parts, strict=True)]
    return [" ".join(row).strip() for row in zip(*texts, strict=True)]


def parse(cells: Cells, time_format: str) -> Array:
    """Seconds since 1970, or since midnight if the format has no date. The hour 24 is the end of its day."""
    if isinstance(cells, np.ndarray):
        return (cells - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    texts = np.array(cells, object)
    time_format = " ".join(time_format.split())
    seconds = _convert(texts, time_format)
    unread = np.isnan(seconds)
    if "%H" in time_format and unread.any():
        seconds[unread] = _convert(texts[unread], time_format.replace("%H", "24")) + DAY
    if find_form(time_format) != "dates":
        seconds -= _FIRST_DAY
    return np.where(np.isnan(seconds), MISFIT, seconds)


def run_past_new_year(times: Array, time_format: str) -> Array:
    """Dates as times that do not start again in January, as they do where the format has no year."""
    if re.search("%[YyG]", time_format) or not re.search("%[mbBj]", time_format):
        return times
    return _FIRST_DAY + unwrapped(times - _FIRST_DAY, 365 * DAY)


def fits(cell: Any, time_format: str) -> bool:
    return bool(np.isfinite(parse(join(time_format, [[cell]]), time_format)[0]))


def _write_column(cells: Cells, part: str) -> list[str]:
    """A column as text. A number gets back the leading zeros that its part of the format has, as 130 for 01:30."""
    codes = re.findall("%.|.", part)
    width = sum(_DIGITS[code] for code in codes) if set(codes) <= set(_DIGITS) else 0
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        return _write_dates(pd.DatetimeIndex(cells), part)
    written = (_write_date(cell, part) if isinstance(cell, StoredDate) else cell for cell in cells)
    return [text.zfill(width) if text.isdecimal() else text for text in map(spelling, written)]


def _write_date(cell: StoredDate, part: str) -> str:
    date = datetime.fromisoformat(cell)
    return "".join(date.strftime(piece) if piece.isascii() else piece for piece in _split(part))


def _write_dates(dates: pd.DatetimeIndex, part: str) -> list[str]:
    texts = np.full(len(dates), "", object)
    for piece in _split(part):
        texts += dates.strftime(piece).fillna("").to_numpy(object) if piece.isascii() else piece
    return np.where(dates.isna(), "", texts).tolist()


def _split(part: str) -> list[str]:
    """A format's ASCII apart from the rest. Windows's strftime refuses a letter that its code page lacks."""
    return re.findall(r"[\x00-\x7f]+|[^\x00-\x7f]+", part or "%Y-%m-%d")


def _convert(texts: Array, time_format: str) -> Array:
    """NaN where a text does not fit. pandas would take "now" and "today" for times under any format."""
    stamps = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True).tz_localize(None)
    seconds = (stamps.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.where(np.isin(texts, ["now", "today"]), np.nan, seconds)

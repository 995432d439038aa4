"""From a table's cells to times and numbers, for the rows that hold the wanted data."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading import dates, screening
from sdc.reading.ambiguity import Parsed, SourceCell, evident_mark, settled_dates, settled_numbers
from sdc.reading.cells import DECIMAL_MARKS, Cells, folded, is_number, number, numbers, plain, spelling
from sdc.reading.labels import Selection
from sdc.reading.layout import ColumnLayout, share
from sdc.reading.tables import Chunk

_TOTAL = re.compile(r"\W*(sub|grand )?(total|sum|mean|average|min|max)")


class Rows(NamedTuple):
    """Variables that share their times, in the file's order. Dates and times of day are in seconds.

    `values` and `origins`, the names or positions of their columns or tags, are by variable.
    """

    times: Array
    values: dict[str, Array]
    origins: dict[str, str | int]
    unit: str
    dated: bool
    numbered: bool


@dataclass
class Remarks:
    """For the account: rows without a time or averaged with another, what was done to the data, and doubts."""

    skipped: int = 0
    merged: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read(
    layout: ColumnLayout, decimal: str | None, day_first: bool | None, meanings: Mapping[Any, float], remarks: Remarks
) -> list[Rows]:
    """Read the time and the wanted columns. Rows without a time, such as units, totals and notes, are skipped.

    `meanings` gives texts and numbers their values, NaN for none. There are as many Rows as tags, or else one.
    """
    marks, name = [decimal] if decimal else DECIMAL_MARKS, layout.table.name
    told = f" with decimal={decimal!r}" if decimal else ""
    words = {plain(text): value for text, value in meanings.items() if isinstance(text, str)}
    columns = [Parsed(layout, k, _numbers, marks, f"is not a finite number{told}.") for k in layout.positions]
    time, form = _time_column(layout, marks, day_first)
    selection, skipped = Selection(layout), 0
    for chunk in layout.table.chunks(layout.start, [*layout.time, *layout.positions, *selection.columns], layout.width):
        skipped += _add(chunk, time, columns, selection, words, remarks)
    selection.check_found()
    known = evident_mark(layout, [*columns, time] if form == "numbers" else columns)
    times = settled_numbers(time, known)[1] if form == "numbers" else settled_dates(time)
    if skipped > max((len(times) + selection.left_out) / 2, 10) or len(times) < 2:
        raise InputError(
            f"{name} has {len(times)} rows with a time in column {layout.title(layout.time[0])} and {skipped} without. "
            + ("Records needs at least two" + " that where= keeps" * bool(layout.where))
            + ", and a time in each. If it is elsewhere, give time=."
        )
    if form == "numbers" and (stamps := dates.from_numbers(times, layout.called_date)) is not None:
        if len(wrong := times[np.isnan(stamps)]):
            raise InputError(f"{name}: {wrong[0]:.0f} is not a date. Correct it.")
        times, form = stamps, "dates"
    elif form == "dates" and any(dates.is_summer_time(cell) for row in layout.sample[:1] for cell in row):
        times = times + 3600  # so the clock of the first row runs on
    values = []
    for column in columns:
        mark, series = settled_numbers(column, known)
        screening.substitute(series, meanings, mark)
        values.append(series)
    parts: list[Array | slice] = [selection.rows_of(tag) for tag in layout.tags] or [slice(None)]
    for part in parts:
        remarks.warnings += selection.check_one_series(times, values[0], part)
        if form == "dates" and all(len(kept) == 1 for k, kept in layout.where.items() if k != layout.tag_column):
            remarks.warnings += _check_successive(times[part], time.headings, layout)
    notes, warnings = selection.remarks()
    for line in time.headings[:1]:
        notes.append(f"the header comes again in {layout.table.line} {line}, and the tables were read as one")
    remarks.skipped += skipped
    remarks.notes += notes
    remarks.warnings += [*layout.warnings, *warnings]
    found = []
    for k, part in enumerate(parts):
        names = layout.names[k : k + 1] if layout.tags else layout.names
        origins = [layout.tags[k]] if layout.tags else [layout.header[p] or p for p in layout.positions]
        for column, series, origin in zip(columns, values, origins, strict=True):
            title = f"{'tag' if layout.tags else 'column'} {origin!r}"
            remarks.warnings += _screened(column, series[part], title, list(meanings.values()), told)
        own = times[part]
        if form in ("hours", "minutes") and len(own) > 1:
            own = dates.unwrapped(own, dates.DAY if form == "hours" else 3600)
            if not np.array_equal(own, times[part]):
                remarks.notes.append("the times have no date, and were taken to run on where the clock starts again")
        unit = layout.time_unit if form == "numbers" else "s"
        series_of = {name: series[part] for name, series in zip(names, values, strict=True)}
        found.append(
            Rows(own, series_of, dict(zip(names, origins, strict=True)), unit, form == "dates", form == "numbers")
        )
    return found


def _check_successive(times: Array, headings: list[int], layout: ColumnLayout) -> list[str]:
    """Rows that go back and cover the same period at other times may be another tag's. Under a header they are."""
    moves = np.sign(np.diff(times))
    passes = np.append(0, np.cumsum(moves * np.sign(moves.sum()) < 0))
    if not 0 < passes[-1] < len(times) / 4:
        return []
    order = np.argsort(times, kind="stable")
    elsewhen = order[~pd.Series(times[order]).duplicated(keep=False).to_numpy()]
    turns = np.count_nonzero(np.diff(passes[elsewhen]))
    if turns <= max((len(times) - np.bincount(passes).max()) / 2, 3 * passes[-1]):
        return []
    if headings:
        raise InputError(
            f"{layout.table.name}, {layout.table.line} {headings[0]}: a second table covers the period of the first, "
            "so it probably holds another tag. Split the file there."
        )
    return [
        "The times start again and cover the same period, and all rows were read as one series. If they belong to "
        "several tags, choose one with where=."
    ]


def _screened(column: Parsed, values: Array, title: str, meant: list[float], told: str) -> list[str]:
    """Refuse a column that holds anything but measurements, or warn where it only may."""
    name = column.layout.table.name
    if column.texts:
        raise column.error(min(column.texts.values()), screening.unknown(list(column.texts), told))
    if np.isnan(values).all():
        raise InputError(f"{name}: {title} holds no numbers{', or none of good quality' * column.judged}.")
    refusal, doubt = screening.sentinels(values, meant, column.bracketed)
    if refusal:
        raise InputError(f"{name}: {title} {refusal}")
    return [f"The {title} {doubt}"] * bool(doubt)


def _time_column(layout: ColumnLayout, marks: Collection[str], day_first: bool | None) -> tuple[Parsed, str]:
    position = layout.time[0]
    column = partial(Parsed, layout, position)
    if len(layout.time) > 1 or share(layout.sample, position, dates.is_date) > 0.5:
        orders = dates.ORDERS if day_first is None else ["dmy"] if day_first else ["mdy", "ymd"]
        told = "" if day_first is None else f" with day_first={day_first}"
        orders = ["ymd"] if len(layout.time) > 2 else orders
        return column(dates.moments, orders, f"is not a date{told}. Write it like 2024-01-31 15:30."), "dates"
    if share(layout.sample, position, dates.is_duration) > 0.5:
        minutes = any(re.search(r"(?<![:\w])m(m|in)?:s", plain(label)) for label in layout.labels(position))
        cure = "is not a time. Write it like 15:30:00, or put mm:ss in the column's name."
        parse = lambda cells, _: {"": dates.durations(cells, minutes)}  # noqa: E731
        return column(parse, [""], cure), "minutes" if minutes else "hours"
    return column(_numbers, marks, "is not a number, as the other times are. Correct it."), "numbers"


def _numbers(cells: Cells, marks: Collection[str]) -> dict[str, Array]:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
        cells = cells.astype(str).tolist()
    return {mark: numbers(cells, mark) for mark in marks}


def _add(
    chunk: Chunk,
    time: Parsed,
    columns: list[Parsed],
    selection: Selection,
    words: Mapping[str, float],
    remarks: Remarks,
) -> int:
    """Add a chunk's rows, and return how many held numbers but no time."""
    lines, layout = chunk.lines, time.layout
    if not len(lines):
        return 0
    clocks, rest = chunk.columns[: len(layout.time)], chunk.columns[len(layout.time) :]
    cells, labels = rest[: len(columns)], rest[len(columns) :]
    stamps = list(map(_joined if len(clocks) == 2 else _assembled, *clocks)) if len(clocks) > 1 else clocks[0]
    readings = time.parse(stamps, time.parts)
    keep, skipped = np.isfinite(list(readings.values())).sum(axis=0) > 0, 0
    first_line = 0 if any(time.parts.values()) else lines[keep.argmax()]
    for k in np.flatnonzero(~keep).tolist():
        heading = lines[k] > first_line and folded(clocks[0][k]) == folded(layout.header[layout.time[0]]) != ""
        time.headings += [lines[k]] * int(heading)
        if not heading and any(is_number(column[k]) for column in cells):
            keep[k] = _meant_as_time(str(stamps[k]))  # kept in order to be refused
            skipped += not keep[k]
        elif lines[k] > first_line:
            for column, own in zip(columns, cells, strict=True):
                column.check_header(SourceCell(lines[k], str(own[k])), str(clocks[0][k]))
    for column in columns:
        if column.renamed and np.any(lines[keep] > column.renamed.line):
            raise column.error(
                column.renamed, "differs from the header above, so other data follow. Split the file there."
            )
        if column.aside and np.any(lines[keep] > column.aside.line):
            doubt = "was skipped. If it heads other data, split the file there."
            remarks.warnings.append(str(column.error(column.aside, doubt)))
    keep, bad = selection.pick(labels, keep)
    for line, position in chunk.cut:
        if position in layout.positions and line in lines[keep]:
            remarks.notes.append(f"line {line} is cut off, so its value in column {layout.title(position)} is left out")
    if not keep.all():
        readings = {way: values[keep] for way, values in readings.items()}
        lines, stamps, cells = lines[keep], _kept(stamps, keep), [_kept(column, keep) for column in cells]
    time.add(lines, stamps, readings)
    for column, own in zip(columns, cells, strict=True):
        column.judged = column.position in bad
        column.add_numbers(lines, own, bad.get(column.position), words)
    return skipped


def _kept(cells: Cells, keep: Array) -> Cells:
    return cells[keep] if isinstance(cells, np.ndarray) else list(compress(cells, keep))


def _joined(day: Any, clock: Any) -> str:
    """A date and a time of day from two columns, as one cell."""
    day = f"{day:.0f}" if isinstance(day, float) else re.sub(r"[ T]00:00(:00[.0]*)?$", "", str(day).strip())
    if isinstance(clock, float) and clock.is_integer():
        clock = f"{clock:.0f}:00"
    elif isinstance(clock, str) and clock.strip().isdecimal() and len(clock.strip()) < 3:
        clock = f"{clock.strip()}:00"
    elif isinstance(clock, np.timedelta64):
        clock = "" if np.isnat(clock) else clock.astype("m8[us]").item()
    return f"{day} {str(clock).removeprefix('0 days').strip()}"


def _assembled(*parts: Any) -> str:
    """A year, a month, a day and any parts of the time of day, as one cell."""
    year, month, day, *clock = (spelling(part).removesuffix(".0") for part in parts)
    clock = ":".join(clock or ["0"]).split(":")
    return f"{year}-{month}-{day} " + ":".join(part.zfill(2) for part in [*clock, "0", "0"][:3])


def _meant_as_time(text: str) -> bool:
    return bool(re.search(r"\d", text)) and not np.isnan(number(text, ".")) and not _TOTAL.match(plain(text))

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
from sdc.reading import dates, screening, stated_times
from sdc.reading.ambiguity import Parsed, SourceCell, evident_mark, settled_dates, settled_numbers
from sdc.reading.cells import DECIMAL_MARKS, Cells, counted, folded, is_number, number, numbers, plain, spelling
from sdc.reading.columns import ColumnLayout, share
from sdc.reading.labels import Selection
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


class Conventions(NamedTuple):
    """What the user has said of a file. `meanings` gives texts and numbers their values, NaN for none.

    With `averaging` there is a step, within which rows are to be averaged.
    """

    decimal: str | None
    day_first: bool | None
    meanings: Mapping[Any, float]
    averaging: bool

    @property
    def told(self) -> str:
        """The decimal mark, for a message."""
        return f" with decimal={self.decimal!r}" if self.decimal else ""


def read(layout: ColumnLayout, conventions: Conventions, remarks: Remarks) -> list[Rows]:
    """Read the time and the wanted columns. Rows without a time, such as units, totals and notes, are skipped.

    There are as many Rows as tags, or else one.
    """
    marks = [conventions.decimal] if conventions.decimal else DECIMAL_MARKS
    words = {plain(text): value for text, value in conventions.meanings.items() if isinstance(text, str)}
    cure = f"is not a finite number{conventions.told}."
    columns = [Parsed(layout, k, _numbers, marks, cure) for k in layout.positions]
    time, form = _time_column(layout, marks, conventions.day_first)
    selection = Selection(layout)
    skipped = 0
    for chunk in layout.table.chunks(layout.start, [*layout.time, *layout.positions, *selection.columns], layout.width):
        skipped += _add(chunk, time, columns, selection, words, remarks)
    selection.check_found()

    known = evident_mark(layout, [*columns, time] if form == "numbers" else columns)
    times = settled_numbers(time, known)[1] if form == "numbers" else settled_dates(time)
    _check_enough(layout, len(times), selection.left_out, skipped)
    times, form = _settle_form(layout, times, form)
    values = [_settle_values(column, known, conventions.meanings, remarks) for column in columns]

    parts: list[Array | slice] = [selection.rows_of(tag) for tag in layout.tags] or [slice(None)]
    for part in parts:
        remarks.warnings += selection.check_one_series(times, values[0], part, conventions.averaging)
        if form == "dates" and all(len(kept) == 1 for k, kept in layout.where.items() if k != layout.tag_column):
            remarks.warnings += _check_successive(times[part], time.headings, layout)
    notes, warnings = selection.remarks()
    for line in time.headings[:1]:
        notes.append(f"the header comes again in {layout.table.line} {line}, and the tables were read as one")
    remarks.skipped += skipped
    remarks.notes += notes
    remarks.warnings += [*layout.warnings, *warnings]

    found = []
    unit = layout.time_unit if form == "numbers" else "s"
    for k, part in enumerate(parts):
        names = layout.names[k : k + 1] if layout.tags else layout.names
        origins = [layout.tags[k]] if layout.tags else [layout.header[p] or p for p in layout.positions]
        for column, series, origin in zip(columns, values, origins, strict=True):
            title = f"{'tag' if layout.tags else 'column'} {origin!r}"
            remarks.warnings += _screened(column, series[part], title, conventions)
        series_of = {name: series[part] for name, series in zip(names, values, strict=True)}
        origin_of = dict(zip(names, origins, strict=True))
        own = _run_on(times[part], form, layout.time_format, remarks)
        found.append(Rows(own, series_of, origin_of, unit, form == "dates", form == "numbers"))
    return found


def _check_enough(layout: ColumnLayout, count: int, left_out: int, skipped: int) -> None:
    if skipped > max((count + left_out) / 2, 10) or count < 2:
        kept = " that where= keeps" if layout.where else ""
        raise InputError(
            f"{layout.table.name} has {count} rows with a time in column {layout.title(layout.time[0])} and {skipped} "
            f"without. Records needs at least two{kept}, and a time in each. If it is elsewhere, give time=."
        )


def _settle_form(layout: ColumnLayout, times: Array, form: str) -> tuple[Array, str]:
    """The times and their form, once plain numbers that stand for dates have become those."""
    if form == "numbers" and (stamps := dates.from_numbers(times, layout.called_date)) is not None:
        if len(wrong := times[np.isnan(stamps)]):
            raise InputError(f"{layout.table.name}: {wrong[0]:.0f} is not a date. Correct it, or give time_format=.")
        return stamps, "dates"
    if form == "dates" and not layout.time_format and any(map(dates.is_summer_time, layout.sample[0])):
        return times + 3600, form  # so the clock of the first row runs on
    return times, form


def _settle_values(column: Parsed, known: str | None, meanings: Mapping[Any, float], remarks: Remarks) -> Array:
    """A column's numbers. A sentinel is missing where a quality calls its row bad too, and is otherwise refused."""
    mark, values = settled_numbers(column, known)
    screening.substitute(values, meanings, mark)
    if not column.flagged:
        return values
    void = np.concatenate(column.flagged)
    if void.any():
        void &= np.isin(values, screening.find_sentinels(values, list(meanings.values())))
    values[void] = np.nan
    if count := column.voided + int(void.sum()):
        remarks.notes.append(
            f"{counted(count, 'cell')} of column {column.layout.title(column.position)} taken as missing, with text "
            "or a sentinel in a row that is marked as bad"
        )
    return values


def _run_on(times: Array, form: str, time_format: str | None, remarks: Remarks) -> Array:
    """Times of day without a date, or dates without a year, as times that do not start again."""
    if len(times) < 2:
        return times
    if form in ("hours", "minutes"):
        running = dates.unwrapped(times, dates.DAY if form == "hours" else 3600)
        note = "the times have no date, and were taken to run on where the clock starts again"
    elif time_format:
        running = stated_times.run_past_new_year(times, time_format)
        note = "the dates have no year, and were taken to run on where they start again"
    else:
        return times
    if not np.array_equal(running, times):
        remarks.notes.append(note)
    return running


def _check_successive(times: Array, headings: list[int], layout: ColumnLayout) -> list[str]:
    """Rows that go back and cover the same period at other times may be another tag's, or further samples."""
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
        return [
            f"A second table from {layout.table.line} {headings[0]} covers the period of the first, and both were "
            "read as one series. If it holds another tag, split the file there."
        ]
    return [
        "The times start again and cover the same period, and all rows were read as one series. If they belong to "
        "several tags, choose one with where=."
    ]


def _screened(column: Parsed, values: Array, title: str, conventions: Conventions) -> list[str]:
    """Refuse a column that holds anything but measurements, or warn where it only may."""
    name = column.layout.table.name
    if column.texts:
        raise column.error(min(column.texts.values()), screening.unknown(list(column.texts), conventions.told))
    if np.isnan(values).all():
        raise InputError(f"{name}: {title} holds no numbers.")
    refusal, doubt = screening.sentinels(values, list(conventions.meanings.values()), column.bracketed)
    if refusal:
        raise InputError(f"{name}: {title} {refusal}")
    return [f"The {title} {doubt}"] * bool(doubt)


def _time_column(layout: ColumnLayout, marks: Collection[str], day_first: bool | None) -> tuple[Parsed, str]:
    position = layout.time[0]
    column = partial(Parsed, layout, position)
    if time_format := layout.time_format:
        cure = f"does not fit time_format={time_format!r}. Correct one of them, or name other columns with time=."
        stated = column(lambda cells, _: {"": stated_times.parse(cells, time_format)}, [""], cure)
        return stated, stated_times.find_form(time_format)
    if len(layout.time) > 1 or share(layout.sample, position, dates.is_date) > 0.5:
        orders = dates.ORDERS if day_first is None else ["dmy"] if day_first else ["mdy", "ymd"]
        told = "" if day_first is None else f" with day_first={day_first}"
        orders = ["ymd"] if len(layout.time) > 2 else orders
        cure = f"is not a date{told}. Write it like 2024-01-31 15:30, or say how it is written with time_format=."
        return column(dates.moments, orders, cure), "dates"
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
    stamps = _join_times(clocks, layout.time_format)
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
    for line, position in chunk.cut:
        k = int(np.searchsorted(lines, line))
        if position in layout.time and not any(is_number(column[k]) for column in cells):
            keep[k] = False  # half a time, with no value
    keep, bad = selection.pick(labels, keep)
    remarks.warnings += _doubt_cut_cells(chunk, cells, keep, layout)
    if not keep.all():
        readings = {way: values[keep] for way, values in readings.items()}
        lines, stamps, cells = lines[keep], _kept(stamps, keep), [_kept(column, keep) for column in cells]
    time.add(lines, stamps, readings)
    for column, own in zip(columns, cells, strict=True):
        column.add_numbers(lines, own, bad.get(column.position), words)
    return skipped


def _doubt_cut_cells(chunk: Chunk, cells: list[Cells], keep: Array, layout: ColumnLayout) -> list[str]:
    """A short last number may be a peak or a shutdown as well as the stub of another. So it is read, with a warning."""
    warnings = []
    for line, position in chunk.cut:
        k = int(np.searchsorted(chunk.lines, line))
        if position in layout.positions and keep[k]:
            text = str(cells[layout.positions.index(position)][k]).strip()
            warnings.append(
                f"Line {line} may be cut off, and its {text!r} in column {layout.title(position)} was read as it "
                "stands. If that lacks digits, delete the line. If not, end the line as the others end."
            )
    return warnings


def _kept(cells: Cells, keep: Array) -> Cells:
    return cells[keep] if isinstance(cells, np.ndarray) else list(compress(cells, keep))


def _join_times(columns: list[Cells], time_format: str | None) -> Cells:
    """The columns that hold the time, as one."""
    if time_format:
        return stated_times.join(time_format, columns)
    if len(columns) == 1:
        return columns[0]
    return list(map(_joined if len(columns) == 2 else _assembled, *columns))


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

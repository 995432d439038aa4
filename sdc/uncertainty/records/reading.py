"""From a table's cells to times and numbers. What can be read in two ways is settled by the file, or refused."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.uncertainty.records import dates
from sdc.uncertainty.records.cells import DECIMAL_MARKS, Cells, folded, is_number, number, numbers, plain
from sdc.uncertainty.records.layout import Layout, share
from sdc.uncertainty.records.tables import Chunk

Parser = Callable[[Cells, Collection[str]], dict[str, Array]]

_TOTAL = re.compile(r"\W*(sub|grand )?(total|sum|mean|average|min|max)")


class Rows(NamedTuple):
    """The rows that have a time, in the file's order. Dates and times of day are in seconds, and `unit` is "s"."""

    times: Array
    values: list[Array]
    unit: str
    dated: bool
    numbered: bool
    skipped: int


class _Cell(NamedTuple):
    line: int
    text: str


@dataclass
class _Column:
    """A column read in each of several ways. A way is dropped at the first cell that does not fit it."""

    layout: Layout
    position: int
    parse: Parser
    ways: Collection[str]
    cure: str
    parts: dict[str, list[Array]] = field(init=False)
    misfits: dict[str, _Cell] = field(default_factory=dict)
    doubts: dict[str, _Cell] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.parts = {way: [] for way in self.ways}

    def add(self, lines: Array, cells: Cells, readings: Mapping[str, Array]) -> None:
        first = next(iter(readings.values()))
        for way, values in readings.items():
            if len(unfit := np.flatnonzero(np.isinf(values))):
                self.misfits[way] = _Cell(lines[unfit[0]], str(cells[unfit[0]]).strip())
                del self.parts[way]
                continue
            differing = np.flatnonzero((values != first) & np.isfinite(values) & np.isfinite(first))
            if len(differing):
                self.doubts.setdefault(way, _Cell(lines[differing[0]], str(cells[differing[0]]).strip()))
            self.parts[way].append(values if way == next(iter(readings)) or len(differing) else _same(first, values))
        if not self.parts:
            raise self._unreadable()

    def readings(self) -> dict[str, Array]:
        return {way: np.concatenate([[], *parts]) for way, parts in self.parts.items()}

    def error(self, cell: _Cell, problem: str) -> InputError:
        table, title = self.layout.table, self.layout.title(self.position)
        return InputError(f"{table.name}, {table.line} {cell.line}, column {title}: {cell.text[:60]!r} {problem}")

    def check_not_renamed(self, cell: _Cell) -> None:
        """A header may come again further down, as in joined files, but not in another order."""
        names = list(map(folded, self.layout.header))
        if folded(cell.text) not in ("", names[self.position]) and folded(cell.text) in names:
            raise self.error(cell, "starts a table with its columns in another order. Give all rows the same order.")

    def _unreadable(self) -> InputError:
        cell = max(self.misfits.values())
        fitting = [way for way, (value,) in self.parse([cell.text], self.ways).items() if np.isfinite(value)]
        if not fitting:
            return self.error(cell, self.cure)
        other, line = self.misfits[fitting[0]], self.layout.table.line
        return self.error(cell, f"is not written like {other.text!r} in {line} {other.line}. Write them all one way.")


def read(layout: Layout, decimal: str | None, day_first: bool | None, missing: Collection[Any]) -> Rows:
    """Read the time and the wanted columns. Rows without a time, such as units, totals and notes, are skipped."""
    marks = [decimal] if decimal else DECIMAL_MARKS
    words = {plain(mark) for mark in missing if isinstance(mark, str)}
    codes = [number(mark, ".") for mark in missing if is_number(mark)]
    cure = (
        f"is not a finite number{f' with decimal={decimal!r}' if decimal else ''}. Correct it, or list it in missing=."
    )
    columns = [_Column(layout, k, partial(_numbers, missing=words), marks, cure) for k in layout.positions]
    time, form = _time_column(layout, marks, day_first)
    skipped = 0
    for chunk in layout.table.chunks(layout.start, [*layout.time, *layout.positions], layout.width):
        skipped += _add(chunk, time, columns)
    known = _evident_mark(layout, [*columns, time] if form == "numbers" else columns)
    times = _settled_numbers(time, known) if form == "numbers" else _settled_dates(time)
    if skipped > max(len(times) / 2, 10) or len(times) < 2:
        raise InputError(
            f"{layout.table.name} has {len(times)} rows with a time in column {layout.title(layout.time[0])} and "
            f"{skipped} without. Records needs at least two, and a time in each. If it is elsewhere, give time=."
        )
    values = [_settled_numbers(column, known) for column in columns]
    for column, series in zip(columns, values, strict=True):
        series[np.isin(series, codes)] = np.nan
        if np.isnan(series).all():
            raise InputError(f"{layout.table.name}: column {layout.title(column.position)} holds no numbers.")
    if form == "numbers" and (stamps := dates.from_numbers(times, layout.called_date)) is not None:
        if len(wrong := times[np.isnan(stamps)]):
            raise InputError(f"{layout.table.name}: {wrong[0]:.0f} is not a date. Correct it.")
        times, form = stamps, "dates"
    numbered = form == "numbers"
    return Rows(times, values, layout.time_unit if numbered else "s", form == "dates", numbered, skipped)


def _time_column(layout: Layout, marks: Collection[str], day_first: bool | None) -> tuple[_Column, str]:
    position = layout.time[0]
    column = partial(_Column, layout, position)
    if len(layout.time) > 1 or share(layout.sample, position, dates.is_date) > 0.5:
        orders = dates.ORDERS if day_first is None else ["dmy"] if day_first else ["mdy", "ymd"]
        told = "" if day_first is None else f" with day_first={day_first}"
        return column(dates.moments, orders, f"is not a date{told}. Write it like 2024-01-31 15:30."), "dates"
    if share(layout.sample, position, dates.is_duration) > 0.5:
        cure = "is not a time. Write it like 15:30:00."
        return column(lambda cells, _: {"": dates.durations(cells)}, [""], cure), "durations"
    return column(_numbers, marks, "is not a number, as the other times are. Correct it."), "numbers"


def _numbers(cells: Cells, marks: Collection[str], missing: Collection[str] = ()) -> dict[str, Array]:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
        cells = cells.astype(str).tolist()
    return {mark: numbers(cells, mark, missing) for mark in marks}


def _same(first: Array, values: Array) -> Array:
    """One array for two readings that agree, which halves their memory."""
    return first if np.array_equal(first, values, equal_nan=True) else values


def _add(chunk: Chunk, time: _Column, columns: list[_Column]) -> int:
    """Add a chunk's rows, and return how many held numbers but no time."""
    lines, (stamps, *clocks), cells = chunk.lines, chunk.columns[: -len(columns)], chunk.columns[-len(columns) :]
    if not len(lines):
        return 0
    if clocks:
        stamps = [_joined(day, clock) for day, clock in zip(stamps, clocks[0], strict=True)]
    readings = time.parse(stamps, time.parts)
    keep, skipped = np.isfinite(list(readings.values())).sum(axis=0) > 0, 0
    first_line = 0 if any(time.parts.values()) else lines[keep.argmax()]
    for k in np.flatnonzero(~keep).tolist():
        if any(is_number(column[k]) for column in cells):
            keep[k] = _meant_as_time(str(stamps[k]))  # kept in order to be refused
            skipped += not keep[k]
        elif lines[k] > first_line:
            for column, own in zip(columns, cells, strict=True):
                column.check_not_renamed(_Cell(lines[k], str(own[k])))
    if not keep.all():
        readings = {way: values[keep] for way, values in readings.items()}
        lines, stamps, cells = lines[keep], _kept(stamps, keep), [_kept(column, keep) for column in cells]
    time.add(lines, stamps, readings)
    for column, own in zip(columns, cells, strict=True):
        column.add(lines, own, column.parse(own, column.parts))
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


def _meant_as_time(text: str) -> bool:
    return bool(re.search(r"\d", text)) and not np.isnan(number(text, ".")) and not _TOTAL.match(plain(text))


def _evident_mark(layout: Layout, columns: list[_Column]) -> str | None:
    """The decimal mark, if the columns that were read and the first rows of the others show one and not the other."""
    shown = {next(iter(column.parts)) for column in columns if len(column.parts) == 1}
    texts = [cell for row in layout.sample for cell in row if isinstance(cell, str)]
    point, comma = (np.isfinite(numbers(texts, mark)) for mark in DECIMAL_MARKS)
    shown |= {mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()}
    return shown.pop() if len(shown) == 1 else None


def _settled_numbers(column: _Column, known: str | None) -> Array:
    readings = column.readings()
    column.parts.clear()
    if len(readings) == 1 or not column.doubts:
        return next(iter(readings.values()))
    if known:
        return readings[known]
    cell, point, separator = column.doubts[","], readings["."], column.layout.table.separator
    # 1.234 is in doubt only where decimal commas are at home: among semicolons, or next to a plain 987.
    among_whole = np.any(point == readings[","])
    if "." in cell.text and (separator == "," or (separator != ";" and not among_whole)):
        return point
    one, other = (f"{number(cell.text, mark):g} (decimal={mark!r})" for mark in DECIMAL_MARKS)
    raise column.error(cell, f"can mean {one} or {other}. Say which.")


def _settled_dates(column: _Column) -> Array:
    readings = column.readings()
    column.parts.clear()
    # In 24-01-31 the year is the end that changes less. So the slip 31/02/24 is no proof of years coming first.
    if list(readings) == ["ymd"]:
        position = column.position
        first = dates.moments([row[position] for row in column.layout.sample if position < len(row)], column.ways)
        spans = {way: np.ptp(fit) for way, times in first.items() if len(fit := times[np.isfinite(times)]) > 2}
        if spans and spans[closest := min(spans, key=spans.__getitem__)] < spans.get("ymd", 0) / 100:
            raise column.error(column.misfits[closest], column.cure)
    elif "ymd" in readings and len(readings["ymd"]):
        year_first = readings.pop("ymd")
        if all(np.ptp(year_first) < np.ptp(times) for times in readings.values()):
            return year_first
    if len(readings) > 1 and "mdy" in column.doubts:
        cell = column.doubts["mdy"]
        one, other = (dates.written(times[0])[:10] for times in dates.moments([cell.text], ["dmy", "mdy"]).values())
        raise column.error(cell, f"can mean {one} (day_first=True) or {other} (day_first=False). Say which.")
    return next(iter(readings.values()))

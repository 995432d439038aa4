"""Where in a table the header, the time and the wanted columns are."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.uncertainty.records import dates, units
from sdc.uncertainty.records.cells import DECIMAL_MARKS, bare, folded, is_number, number, plain
from sdc.uncertainty.records.tables import Row, Source, Table, is_value, opened

Column = str | int

_DATE_WORDS = re.compile(r"date|datum|fecha|stamp|^data$")
_TIME_WORDS = re.compile(r"\b(t|time|elapsed|in|zeit|uhrzeit|temps|heure|tiempo|hora|tempo|tijd)\b|\W")
_SAMPLE = 40


@dataclass(frozen=True)
class Layout:
    """The data follow from row `start` on. `time` is one position, or two: the date's and the time of day's."""

    table: Table
    start: int
    width: int
    header: list[str]
    sample: list[Row]
    positions: list[int]
    time: list[int]
    time_labels: list[str]

    def title(self, position: int) -> str:
        return repr(self.header[position]) if self.header[position] else str(position)

    @property
    def time_unit(self) -> str:
        """The unit that the time's name or the row of units states, as in "Time (h)"."""
        words = (_TIME_WORDS.sub("", folded(label)) for label in self.time_labels)
        return next((word for word in words if units.seconds_in(word)), "")

    @property
    def called_date(self) -> bool:
        return any(_DATE_WORDS.search(folded(label)) for label in self.time_labels)


def header_of(source: Source) -> list[str]:
    """The names of the columns of the source's largest table, each empty where it has none."""
    with opened(source) as tables:
        table = max(tables, key=lambda table: sum(map(len, table.head)))
        return _header(table, [])[1]


def locate(tables: list[Table], columns: Sequence[Column], time: Sequence[Column], sheet: str | None) -> Layout:
    """The layout of the one table that holds the columns."""
    if sheet is not None:
        sheets = {table.sheet: table for table in tables if table.sheet}
        spelt = next((name for name in (sheet, *sheets) if name in sheets and folded(name) == folded(sheet)), sheet)
        tables = [sheets[checks.known(spelt, sheets, "sheet")]]
    layouts, errors = [], []
    for table in sorted(tables, key=lambda table: -sum(map(len, table.head))):
        try:
            layouts.append(_layout(table, columns, time))
        except InputError as error:
            errors.append(error)
    if not layouts:
        raise errors[0] if errors else InputError("The workbook has no sheet of cells.")
    if len(layouts) > 1:
        titles = [layout.table.sheet for layout in layouts]
        raise InputError(f"The sheets {', '.join(titles)} all hold these columns. Choose one with sheet={titles[0]!r}.")
    return layouts[0]


def share(sample: list[Row], position: int, test: Callable[[Any], bool]) -> float:
    """The share of a column's cells with digits that pass the test."""
    cells = [row[position] for row in sample if position < len(row) and re.search(r"\d", str(row[position]))]
    return sum(map(test, cells)) / max(len(cells), 1)


def _layout(table: Table, columns: Sequence[Column], time: Sequence[Column]) -> Layout:
    start, header = _header(table, [column for column in (*columns, *time) if isinstance(column, str)])
    body = table.head[start:]
    first = next((k for k, row in enumerate(body) if any(map(is_value, row))), None)
    if first is None:
        raise InputError(f"{table.name} holds no rows of data. Records needs a column of times and one of numbers.")
    sample = [row for row in body[first:] if any(map(plain, row))][:_SAMPLE]
    positions = [_position(table, header, column) for column in columns]
    clock = [_position(table, header, column) for column in time] or _time(table, header, sample, positions)
    if not all(share(sample, position, is_value) for position in clock) and share(sample, clock[0], bool):
        example = next(row[clock[-1]] for row in reversed(sample) if clock[-1] < len(row))
        raise InputError(
            f"{table.name}: the times, such as {example!r}, are neither dates nor numbers. "
            "Write them like 2024-01-31 15:30, or name another column with time=."
        )
    labels = [header[clock[0]], *(str(row[clock[0]]) for row in body[:first] if clock[0] < len(row))]
    return Layout(table, start, len(header), header, sample, positions, clock, labels)


def _header(table: Table, names: Sequence[str]) -> tuple[int, list[str]]:
    """The row at which the data may start, and the columns' names.

    The header is the fullest row that holds the most of `names`, or else the first full row of text above the data.
    """
    head = table.head
    filled = [sum(bool(plain(cell)) for cell in row) for row in head]
    first = next((k for k, row in enumerate(head) if _is_data(row, head[k + 1 : k + 2])), len(head))
    named = next((k for k, row in enumerate(head) if names and all(_matches(row, name) for name in names)), 0)
    if named > first and sum(map(is_value, head[named])) < 2:  # the details above the header looked like data
        first = next((k for k in range(named, len(head)) if _is_data(head[k], [])), len(head))
    above = [k for k in range(min(first + 1, len(head))) if filled[k]]
    found = {k: sum(bool(_matches(head[k], name)) for name in names) for k in above}
    texts = [k for k in above if found[k] or (filled[k] > 1 and not any(map(is_value, head[k])))]
    if table.headed or texts:
        row = 0 if table.headed else max(texts, key=lambda k: (found[k], filled[k]))
        header = [_name(cell) for cell in head[row]]
        if table.separator == " " and header[0] in ("#", "%"):
            del header[0]
        if any(found.values()) or table.headed or len(header) >= filled[min(first, len(head) - 1)]:
            width = len(header) if table.separator else max(map(len, head))
            return row + 1, header + [""] * (width - len(header))
    lengths = Counter(len(row) for row, count in zip(head[first:], filled[first:], strict=True) if count)
    width = (max(lengths, key=lengths.__getitem__) if table.separator else max(lengths)) if lengths else 0
    return first, [""] * width


def _is_data(row: Row, following: list[Row]) -> bool:
    """Whether a row has several values, and not just a few among words as the details above a table have."""
    values = [is_value(cell) for cell in row]
    if sum(values) < 2:
        return False
    leading = next(value for cell, value in zip(row, values, strict=True) if plain(cell))
    return leading or any(sum(map(is_value, other)) > 1 and len(other) == len(row) for other in following)


def _name(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.replace("\ufeff", "").split())


def _matches(row: Row, name: str) -> list[int]:
    """The cells that spell a name most closely: exactly, in another case and spacing, or with a unit after it."""
    for form, wanted in ((str, name.strip()), (folded, folded(name)), (bare, folded(name))):
        if wanted and (found := [k for k, cell in enumerate(row) if form(_name(cell)) == wanted]):
            return found
    return []


def _position(table: Table, header: list[str], column: Column) -> int:
    if not isinstance(column, str):
        if column >= len(header) - table.headed:
            last = len(header) - table.headed - 1
            raise InputError(f"{table.name} has no column {column}. Its positions run from 0 to {last}.")
        return column
    if not any(header):
        raise InputError(
            f"{table.name} has no header in which to find the column {column!r}. "
            "Add a row of names, or give positions, counted from 0."
        )
    found = _matches(header, column)
    if not found:
        checks.known(column, [name for name in header if name], "column", table.name)
    if len(found) > 1:
        raise InputError(f"{table.name} has {len(found)} columns named {column!r}. Give a position: one of {found}.")
    return found[0]


def _time(table: Table, header: list[str], sample: list[Row], taken: list[int]) -> list[int]:
    """The column of dates, with that of the times of day; or else the column whose name says that it is the time."""
    free = [k for k in range(len(header)) if k not in taken]
    named = [k for k in free if _names_time(header[k]) and (header[k] != "T" or _is_rising(sample, k))]
    days = [k for k in free if share(sample, k, dates.is_date) > 0.5]
    clocks = [k for k in free if share(sample, k, dates.is_duration) > 0.5]
    counted = [k for k in named if share(sample, k, is_number) > 0.5]
    indexed = [k for k in free if table.headed and header[k] == "index" and share(sample, k, _is_fraction)]
    options = days or counted or clocks or named or indexed
    if len(options) > 1:
        options = [k for k in options if k in named] or options
    if len(options) != 1:
        listed = [header[k] or k for k in options or free[:1] or [0]]
        problem = f"could be any of the columns {listed}" if options else "is in no column that could be recognised"
        raise InputError(f"The time in {table.name} {problem}. Name its column, as in time={listed[0]!r}.")
    clocks = [k for k in clocks if k in named or (not header[k] and k == options[0] + 1)]
    is_day = days or _DATE_WORDS.search(folded(header[options[0]]))
    if is_day and len(clocks) == 1 and clocks != options:
        return options + clocks
    return options


def _names_time(name: str) -> bool:
    if not re.search(r"\w", name):
        return False
    rest = _TIME_WORDS.sub("", bare(name))
    if rest == bare(name) and len(rest) < 3:  # h, d or y alone is more often something else
        return False
    if bare(name) == "t" and folded(name) != "t":  # T (°C) is a temperature
        return bool(units.seconds_in(_TIME_WORDS.sub("", folded(name))))
    return not rest or bool(units.seconds_in(rest) or _DATE_WORDS.search(rest))


def _is_rising(sample: list[Row], position: int) -> bool:
    cells = [row[position] for row in sample if position < len(row) and is_number(row[position])]
    return any(all(a < b for a, b in pairwise(number(cell, mark) for cell in cells)) for mark in DECIMAL_MARKS)


def _is_fraction(cell: Any) -> bool:
    return isinstance(cell, float) and not cell.is_integer()

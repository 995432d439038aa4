"""A column that can be read in several ways, by decimal mark or order of dates. The file or the user settles it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading import dates, screening
from sdc.reading.cells import DECIMAL_MARKS, Cells, bare, folded, is_number, number, numbers, plain
from sdc.reading.columns import ColumnLayout, names_time

Parser = Callable[[Cells, Collection[str]], dict[str, Array]]


class SourceCell(NamedTuple):
    line: int
    text: str


@dataclass
class Parsed:
    """A column read in each of several ways. A way is dropped at the first cell that does not fit it."""

    layout: ColumnLayout
    position: int
    parse: Parser
    ways: Collection[str]
    cure: str
    parts: dict[str, list[Array]] = field(init=False)
    misfits: dict[str, SourceCell] = field(default_factory=dict)
    doubts: dict[str, SourceCell] = field(default_factory=dict)
    texts: dict[str, SourceCell] = field(default_factory=dict)  # those that are no numbers, each with its first line
    headings: list[int] = field(default_factory=list)  # the lines of repeated headers
    renamed: SourceCell | None = None
    aside: SourceCell | None = None  # the first text in a row without a time that is not plainly a header
    bracketed: bool = False
    flagged: list[Array] = field(default_factory=list)  # for each chunk, the rows that a quality calls bad
    voided: int = 0  # the cells in those that held text or a sentinel

    def __post_init__(self) -> None:
        self.parts = {way: [] for way in self.ways}

    def add(self, lines: Array, cells: Cells, readings: Mapping[str, Array]) -> None:
        first = next(iter(readings.values()))
        for way, values in readings.items():
            if len(unfit := np.flatnonzero(np.isinf(values))):
                self.misfits[way] = SourceCell(lines[unfit[0]], str(cells[unfit[0]]).strip())
                del self.parts[way]
                continue
            differing = np.flatnonzero((values != first) & np.isfinite(values) & np.isfinite(first))
            if len(differing):
                self.doubts.setdefault(way, SourceCell(lines[differing[0]], str(cells[differing[0]]).strip()))
            self.parts[way].append(values if way == next(iter(readings)) or len(differing) else _same(first, values))
        if not self.parts:
            raise self._unreadable()

    def add_numbers(self, lines: Array, cells: Cells, bad: Array | None, words: Mapping[str, float]) -> None:
        """Any text that is not among `words` is noted, to be refused. In a row of `bad` quality it is missing."""
        readings = self.parse(cells, self.parts)
        if bad is not None:
            self.flagged.append(bad)
        for k in np.flatnonzero(np.isinf(list(readings.values())).all(axis=0)).tolist():
            text = str(cells[k]).strip()
            if plain(text) not in words and bad is not None and bad[k] and not is_number(text):
                self.voided += 1
            elif plain(text) not in words and text not in self.texts:
                if is_number(text):  # with the other decimal mark
                    continue
                if len(self.texts) < screening.MOST_TEXTS:
                    self.texts[text] = SourceCell(lines[k], text)
            for values in readings.values():
                values[k] = words.get(plain(text), np.nan)
        negative = np.flatnonzero(next(iter(readings.values())) < 0)[:20].tolist()
        self.bracketed |= any("(" in str(cells[k]) for k in negative)
        self.add(lines, cells, readings)

    def readings(self) -> dict[str, Array]:
        return {way: np.concatenate([[], *parts]) for way, parts in self.parts.items()}

    def error(self, cell: SourceCell, problem: str) -> InputError:
        table, title = self.layout.table, self.layout.title(self.position)
        place = f"{table.name}, {table.line} {cell.line}, column {title}"
        return InputError(f"{place}: {cell.text[:60]!r} {problem}{table.advise_on_encoding(cell.text)}")

    def check_header(self, cell: SourceCell, stamp: str) -> None:
        """A header and its units may come again further down, as in joined files, but only as they were."""
        layout, name = self.layout, folded(cell.text)
        names = set(map(folded, layout.header)) - {""}
        if not name or name in map(folded, layout.labels(self.position)):
            return
        if name in names:
            raise self.error(cell, "starts a table with its columns in another order. Give all rows the same order.")
        headings = names | set(map(folded, layout.labels(layout.time[0])[1:]))
        is_header = folded(stamp) in headings or (names_time(stamp) and len(bare(stamp).split()) < 3)
        gains_a_unit = bare(cell.text) == folded(layout.header[self.position])
        if names and is_header and not gains_a_unit:
            self.renamed = self.renamed or (None if dates.is_date(cell.text) else cell)
        elif not np.isnan(number(cell.text, ".")):
            self.aside = self.aside or cell

    def _unreadable(self) -> InputError:
        cell = max(self.misfits.values())
        fitting = [way for way, (value,) in self.parse([cell.text], self.ways).items() if np.isfinite(value)]
        if not fitting:
            return self.error(cell, self.cure)
        other, line = self.misfits[fitting[0]], self.layout.table.line
        return self.error(cell, f"is not written like {other.text!r} in {line} {other.line}. Write them all one way.")


def _same(first: Array, values: Array) -> Array:
    """One array for two readings that agree, which halves their memory."""
    return first if np.array_equal(first, values, equal_nan=True) else values


def evident_mark(layout: ColumnLayout, columns: list[Parsed]) -> str | None:
    """The decimal mark, if the columns that were read and the first rows of the others show one and not the other."""
    shown = {next(iter(column.parts)) for column in columns if len(column.parts) == 1}
    texts = [cell for row in layout.sample for cell in row if isinstance(cell, str)]
    point, comma = (np.isfinite(numbers(texts, mark)) for mark in DECIMAL_MARKS)
    shown |= {mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()}
    return shown.pop() if len(shown) == 1 else None


def settled_numbers(column: Parsed, known: str | None) -> tuple[str, Array]:
    """The decimal mark, and the column as read with it."""
    readings = column.readings()
    column.parts.clear()
    if len(readings) == 1 or not column.doubts:
        return next(iter(readings.items()))
    if known:
        return known, readings[known]
    cell, point, separator = column.doubts[","], readings["."], column.layout.table.separator
    # 1.234 is in doubt only where decimal commas are at home: among semicolons, or next to a plain 987.
    among_whole = np.any(point == readings[","])
    if "." in cell.text and (separator == "," or (separator != ";" and not among_whole)):
        return ".", point
    one, other = (f"{number(cell.text, mark):g} (decimal={mark!r})" for mark in DECIMAL_MARKS)
    raise column.error(cell, f"can mean {one} or {other}. Say which.")


def settled_dates(column: Parsed) -> Array:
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

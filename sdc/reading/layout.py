"""Where in a table the header, the time and the wanted columns are."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.reading import dates, stated_times, units
from sdc.reading.cells import DECIMAL_MARKS, bare, folded, is_number, number, plain, spelling
from sdc.reading.sources import Source, opened
from sdc.reading.tables import Row, SourceTable, is_value

Column = str | int

_DATE_WORDS = re.compile(r"date|datum|fecha|stamp|^data$")
_TIME_WORDS = re.compile(r"\b(t|time|elapsed|in|zeit|uhrzeit|temps|heure|tiempo|hora|tempo|tijd)\b|\W")
_DATE_PARTS = (
    "year|yyyy|yy|yr|jahr",
    "month|mm|mo|mon|monat",
    "day|dd|dy|tag",
    "hour|hh|hr|stunde",
    "minute|min|mm|mi|mn",
    "second|sec|ss",
)
_SAMPLE = 40
_FORMAT_SAMPLE = 5

# What exports call the columns of a table with a row for each tag and time, as `folded` spells them.
TAG = re.compile(
    r"^(tag|var|variable|param|parameter|point|sensor|signal|channel|item|node|metric|series|station|site|location|"
    r"device|meter|instrument|pen|analyte|determinand|entity|messstelle|field|) ?(name|id|path|code|key|index|)$(?<=.)"
    r"|^(units?|uom)$"
)
VALUE = re.compile(r"(value|\bval|wert|valeur|valor|valore|waarde|reading|result|measurement)s?\b")
QUALITY = re.compile(
    r"qualit|calidad|kwaliteit|status|validity|integrity|questionable|flag|confidence"
    r"|\b(qc|qf|qual|(is)?(valid|good|bad))\b|.[ .](q|cd)$|^error( ?code)?$"
)


@dataclass(frozen=True)
class ColumnLayout:
    """The columns at `positions`, which share their times and give the variables `names`.

    The data follow from row `start` on, below the rows of `units`. `time` is one position, or those of the date and
    the time of day, or those of the year, month, day and so on. `where` holds the labels to keep, by position.
    With `tags`, one for each name, there is one column of values, and `tag_column` tells its rows apart.
    `paired` says that other columns have times of their own. `time_format` is the user's, if one is stated.
    """

    table: SourceTable
    start: int
    width: int
    header: list[str]
    units: list[Row]
    sample: list[Row]
    names: list[str]
    positions: list[int]
    time: list[int]
    where: dict[int, Sequence[Any]]
    tags: Sequence[str] = ()
    tag_column: int = -1
    paired: bool = False
    warnings: Sequence[str] = ()
    time_format: str | None = None

    def labels(self, position: int) -> list[str]:
        """A column's name, and what stands between that and the data."""
        return [self.header[position], *(spelling(row[position]) for row in self.units if position < len(row))]

    def title(self, position: int) -> str:
        return repr(self.header[position]) if self.header[position] else str(position)

    @property
    def time_unit(self) -> str:
        """The unit that the time's name or the row of units states, as in "Time (h)"."""
        words = (_TIME_WORDS.sub("", folded(label)) for label in self.labels(self.time[0]))
        return next((word for word in words if units.seconds_in(word)), "")

    @property
    def called_date(self) -> bool:
        return any(_DATE_WORDS.search(folded(label)) for label in self.labels(self.time[0]))


def header_of(source: Source) -> list[str]:
    """The names of the columns of the source's largest table, each empty where it has none."""
    with opened(source) as tables:
        table = max(tables, key=lambda table: sum(map(len, table.head)))
        return _header(table, [])[1]


def locate(
    tables: list[SourceTable],
    columns: Mapping[str, Column],
    time: Sequence[Column],
    where: Mapping[Column, Sequence[Any]],
    sheet: str | None,
    time_format: str | None,
) -> list[ColumnLayout]:
    """The one table that holds the columns, with a layout for each of their time columns."""
    if sheet is not None:
        sheets = {table.sheet: table for table in tables if table.sheet}
        spelt = next((name for name in (sheet, *sheets) if name in sheets and folded(name) == folded(sheet)), sheet)
        tables = [sheets[checks.known(spelt, sheets, "sheet")]]
    layouts, errors = [], []
    for table in sorted(tables, key=lambda table: -sum(map(len, table.head))):
        try:
            layouts.append(_layouts(table, columns, time, where, time_format))
        except InputError as error:
            errors.append(error)
    if not layouts:
        raise errors[0] if errors else InputError("The workbook has no sheet of cells.")
    if len(layouts) > 1:
        titles = [each[0].table.sheet for each in layouts]
        raise InputError(f"The sheets {', '.join(titles)} all hold these columns. Choose one with sheet={titles[0]!r}.")
    return layouts[0]


def share(sample: list[Row], position: int, test: Callable[[Any], bool]) -> float:
    """The share of a column's cells with digits that pass the test."""
    cells = [row[position] for row in sample if position < len(row) and re.search(r"\d", str(row[position]))]
    return sum(map(test, cells)) / max(len(cells), 1)


def _layouts(
    table: SourceTable,
    columns: Mapping[str, Column],
    time: Sequence[Column],
    where: Mapping[Column, Sequence[Any]],
    time_format: str | None,
) -> list[ColumnLayout]:
    layout = _by_tag(table, columns, time, where)
    if layout is None:
        layout = _outline(table, [*columns.values(), *time, *where], where)
        positions = [_position(table, layout.header, column) for column in columns.values()]
        layout = replace(layout, names=list(columns), positions=positions)
    layout = replace(layout, time_format=time_format)
    given = [_position(table, layout.header, column) for column in time]
    groups = _groups(layout, bool(given))
    if groups and (not given or any(given[0] == group[0] for group in groups)):
        layouts = _pair_up(layout, groups, given)
    else:
        clock = given or _time(layout, range(layout.width))
        layouts = [replace(layout, time=clock, warnings=_other_times(layout, clock))]
    if time_format is None:
        for each in layouts:
            _check_readable(each)
    return layouts


def _pair_up(layout: ColumnLayout, groups: list[list[int]], given: list[int]) -> list[ColumnLayout]:
    """A layout for each group that holds wanted columns. `given` is the time that the user has named, if any."""
    layouts = []
    for group in groups:
        own = [(name, k) for name, k in zip(layout.names, layout.positions, strict=True) if k in group]
        if not own:
            continue
        part = replace(layout, names=[name for name, _ in own], positions=[k for _, k in own], paired=True)
        part = replace(part, time=_time(part, group))
        paired = (
            f"Column {part.title(part.positions[0])} was read with the times next to it, in column "
            f"{part.title(part.time[0])}. If all columns share one time,"
        )
        if given and layout.header[part.time[0]] not in ("", layout.header[given[0]]):
            part = replace(part, warnings=[f"{paired} give that column a name unlike {part.title(given[0])}."])
        elif group is not groups[0] and len(_time_stems(layout.header, groups)) > 1:
            part = replace(part, warnings=[f"{paired} name it with time=."])
        layouts.append(part)
    return layouts


def _check_readable(layout: ColumnLayout) -> None:
    clock = layout.time
    sample = layout.sample
    if not all(share(sample, position, is_value) for position in clock) and share(sample, clock[0], bool):
        example = next((row[clock[-1]] for row in reversed(sample) if clock[-1] < len(row)), "")
        raise InputError(
            f"{layout.table.name}: the times, such as {example!r}, are neither dates nor numbers. Say how they are "
            "written, as in time_format='%Y-%m-%d %H:%M', or name another column with time=."
        )


def _outline(table: SourceTable, named: Sequence[Column], where: Mapping[Column, Sequence[Any]]) -> ColumnLayout:
    """A layout that has no wanted columns and no time yet."""
    start, header = _header(table, [column for column in named if isinstance(column, str)])
    body = table.head[start:]
    first = next((k for k, row in enumerate(body) if any(map(is_value, row))), None)
    if first is None:
        raise InputError(f"{table.name} holds no rows of data. Records needs a column of times and one of numbers.")
    sample = [row for row in body[first:] if any(map(plain, row))][:_SAMPLE]
    above = body[:first]
    if table.separator and _has_row_names(header, sample, table.separator):
        header = ["", *header]
    kept = {_position(table, header, column): labels for column, labels in where.items()}
    return ColumnLayout(table, start, len(header), header, above, sample, [], [], [], kept)


def _has_row_names(header: list[str], sample: list[Row], separator: str) -> bool:
    """Whether each row starts with a name of its own under no heading, as R writes a table.

    A cell too many may as well be an unnamed last column, or a decimal comma. So the times must show it, by standing
    one place to the right of their heading.
    """
    if not any(header) or any(len(row) != len(header) + 1 for row in sample) or not any(row[-1] for row in sample):
        return False
    named = [k for k, name in enumerate(header) if names_time(name)]
    if any(share(sample, k, _is_time) > 0.5 for k in named or range(1)):
        return False
    if any(share(sample, k + 1, _is_time) > 0.5 for k in named or range(1)):
        return True
    counted = [row[0] for row in sample] == [str(k + 1) for k in range(len(sample))]
    may_be_decimals = separator == "," and all(row[-1].isdigit() for row in sample)
    return counted and not may_be_decimals and any(_is_time_series(sample, k + 1) for k in named)


def _is_time(cell: Any) -> bool:
    return dates.is_date(cell) or dates.is_duration(cell)


def _is_time_series(sample: list[Row], position: int) -> bool:
    return share(sample, position, is_number) > 0.5 and _is_rising(sample, position)


def _by_tag(
    table: SourceTable, columns: Mapping[str, Column], time: Sequence[Column], where: Mapping[Column, Sequence[Any]]
) -> ColumnLayout | None:
    """The layout of a table with a row for each tag and time, if the names asked for are tags and not columns."""
    tags = [column for column in columns.values() if isinstance(column, str)]
    cells = [cell for cell in set().union(*table.head) if spelling(cell) in tags or not spelling(cell)[:1].isdigit()]
    spelt = {cells[k] for tag in tags for k in _matches(cells, tag)}
    holding = [row for row in table.head if spelt.intersection(row)]
    if len(tags) < len(columns) or any(sum(map(is_value, row)) < 2 for row in holding[:1] if len(holding) < 3):
        return None
    hints = [cell for row in table.head[:_SAMPLE] for cell in row if folded(cell) == "value"][:1]
    layout = _outline(table, [*time, *where, *hints], where)
    header, sample = list(map(folded, layout.header)), layout.sample
    if any(_matches(layout.header, tag) for tag in tags):
        return None
    seen = Counter(k for row in holding if sum(map(is_value, row)) > 1 for tag in tags for k in _matches(row, tag))
    called = [k for k, name in enumerate(header) if TAG.search(name)]
    tag_column = next((k for k, count in seen.most_common(1) if count > 1), next(iter(called), None))
    free = [k for k in range(len(header) - table.headed) if k != tag_column and not QUALITY.search(header[k])]
    values = [k for k in free if VALUE.search(header[k])]
    if tag_column is None or tag_column >= layout.width or not (values or seen):
        return None
    values = [k for k in values if header[k] == "value"] or values
    values = values or [k for k in free if share(sample, k, is_number) > 0.5 and not names_time(layout.header[k])]
    if len(values) != 1:
        raise InputError(
            f"{table.name} has a row for each tag, and the values could be in any of the columns "
            f"{[layout.header[k] or k for k in values or free]}. Give that column, and choose the tag with "
            f"where={{{layout.title(tag_column)}: {tags[0]!r}}}."
        )
    kept = layout.where | {tag_column: tags}
    return replace(layout, names=list(columns), positions=values, where=kept, tags=tags, tag_column=tag_column)


def _groups(layout: ColumnLayout, chosen: bool) -> list[list[int]]:
    """Where each tag has a time column of its own, the columns that go together, the time first. Otherwise none.

    Such time columns lie apart. They have no name or the same one, but for a number or the name of their tag; or
    else none of them was `chosen` or is plainly the time.
    """
    header, order = layout.header, list(range(layout.width))
    clocks = [k for k in order if share(layout.sample, k, dates.is_date) > 0.5]
    clocks = clocks or [k for k in order if names_time(re.sub(r"[ _.]?\d+", "", header[k]))]
    if len(clocks) < 2:
        clocks = [
            k for k in order if re.search(r"\btime\b|date|stamp", folded(header[k])) and _is_rising(layout.sample, k)
        ]
    if layout.table.headed:  # the index comes last, and stands for the first column
        order = order[-1:] + order[:-1] if order[-1] in clocks else order[:-1]
    if order and order[-1] in clocks and order[0] not in clocks:
        order.reverse()
    starts = [place for place, k in enumerate(order) if k in clocks]
    groups = [order[a:b] for a, b in pairwise([*starts, len(order)])]
    if len(groups) < 2 or min(map(len, groups)) < 2 or not set(layout.positions) <= set(order[starts[0] :]):
        return []
    if chosen and any(_repeats(layout.sample, k) and not _repeats(layout.sample, groups[0][0]) for k in clocks):
        return []  # such as the day of an analysis, which several samples share
    equals = len(_time_stems(header, groups)) < 2 or not (chosen or any(names_time(header[k]) for k in clocks))
    return groups if equals and not layout.tags else []


def _repeats(sample: list[Row], position: int) -> bool:
    cells = [row[position] for row in sample if position < len(row) and is_value(row[position])]
    return len(set(cells)) < 0.9 * len(cells)


def _time_stems(header: list[str], groups: list[list[int]]) -> set[frozenset[str]]:
    """What the groups' time columns are called, apart from numbers and the names of their tags."""
    words = [set(re.findall(r"[^\W\d_]+", plain(name))) - {"unnamed", "index"} for name in header]
    return {frozenset(words[group[0]] - words[group[1]]) for group in groups} - {frozenset()}


def _other_times(layout: ColumnLayout, clock: list[int]) -> list[str]:
    """A warning if a wanted column follows other dates than those that it is read with."""
    for k in (position - 1 for position in layout.positions):
        if k - 1 <= max(clock):
            continue
        elapsed = names_time(layout.header[k]) and _is_rising(layout.sample, k)
        dated = elapsed or share(layout.sample, k, dates.is_date) > 0.5
        if dated and any(row[k] != row[clock[0]] for row in layout.sample if k < len(row)):
            return [
                f"Column {layout.title(k + 1)} was read with the times of column {layout.title(clock[0])}, though it "
                f"follows other ones in {layout.title(k)}. If those are its own, give both columns one name and unit."
            ]
    return []


def _header(table: SourceTable, names: Sequence[str]) -> tuple[int, list[str]]:
    """The row at which the data may start, and the columns' names.

    The header is the fullest row that holds the most of `names`, or else the first full row of text above the data.
    """
    head = table.head
    filled = [sum(bool(plain(cell)) for cell in row) for row in head]
    first = next((k for k, row in enumerate(head) if _is_data(row, head[k + 1 : k + 2])), len(head))
    if first == len(head) and not names:  # no row has two values, as where the times need a time_format
        first = next((k for k, row in enumerate(head) if len(row) > 1 and any(map(is_value, row))), first)
    named = next((k for k, row in enumerate(head) if names and all(_matches(row, name) for name in names)), 0)
    if named > first and sum(map(is_value, head[named])) < 2:  # the details above the header looked like data
        first = next((k for k in range(named, len(head)) if _is_data(head[k], [])), len(head))
    above = [k for k in range(min(first + 1, len(head))) if filled[k]]
    found = {k: sum(bool(_matches(head[k], name)) for name in names) for k in above}
    texts = [k for k in above if found[k] or (filled[k] > 1 and not any(map(is_value, head[k])))]
    if table.headed or texts:
        row = 0 if table.headed else max(texts, key=lambda k: (found[k], filled[k]))
        header = [spelling(cell) for cell in head[row]]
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


def _matches(row: Row, name: str) -> list[int]:
    """The cells that spell a name most closely: exactly, in another case and spacing, or with a unit after it."""
    for form, wanted in ((str, name.strip()), (folded, folded(name)), (bare, folded(name))):
        if wanted and (found := [k for k, cell in enumerate(row) if form(spelling(cell)) == wanted]):
            return found
    return []


def _position(table: SourceTable, header: list[str], column: Column) -> int:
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
        raise _unknown_column(table, header, column)
    if len(found) > 1:
        raise InputError(f"{table.name} has {len(found)} columns named {column!r}. Give a position: one of {found}.")
    return found[0]


def _unknown_column(table: SourceTable, header: list[str], column: str) -> InputError:
    message = ""
    try:
        checks.known(column, [name for name in header if name], "column", table.name)
    except InputError as error:
        message = str(error)
    return InputError(message + table.advise_on_encoding(column))


def _time(layout: ColumnLayout, among: Sequence[int]) -> list[int]:
    """The column of dates, with that of the times of day; or else the column whose name says that it is the time."""
    table, header, sample = layout.table, layout.header, layout.sample
    free = [k for k in among if k not in layout.positions and k not in layout.where]
    if fitting := _fitting_columns(layout, free):
        return fitting
    named = [k for k in free if names_time(header[k]) and (header[k] != "T" or _is_rising(sample, k))]
    days = [k for k in free if share(sample, k, dates.is_date) > 0.5]
    clocks = [k for k in free if share(sample, k, dates.is_duration) > 0.5]
    counted = [k for k in named if share(sample, k, is_number) > 0.5]
    indexed = [k for k in free if table.headed and header[k] == "index" and share(sample, k, _is_fraction)]
    parts: list[int] = []
    for names in _DATE_PARTS:
        found = [k for k in free if re.fullmatch(names, bare(header[k])) and k not in parts]
        if not found or share(sample, found[0], is_number) < 0.5:
            break
        parts.append(found[0])
    if not days and len(parts) > 2:
        return parts + (clocks if len(parts) == 3 and len(clocks) == 1 else [])
    options = days or counted or clocks or named or indexed or ([among[0]] if len(among) < layout.width else [])
    if len(options) > 1:
        options = [k for k in options if k in named] or options
    if len(options) != 1:
        raise _no_time(layout, options, free, may_be_parts=not days)
    clocks = [k for k in clocks if k in named or (not header[k] and k == options[0] + 1)]
    if len({str(row[options[0] :][:1]) for row in sample}) < len(sample) / 2:  # the date alone does not tell rows apart
        clocks = clocks or [k for k in counted if re.fullmatch(_DATE_PARTS[3], bare(header[k]))]
    is_day = days or _DATE_WORDS.search(folded(header[options[0]]))
    if is_day and len(clocks) == 1 and clocks != options:
        return options + clocks
    return options


def _fitting_columns(layout: ColumnLayout, free: list[int]) -> list[int]:
    """The column whose cells are written in the stated format, if there is just one."""
    if layout.time_format is None:
        return []
    fits = partial(stated_times.fits, time_format=layout.time_format)
    fitting = [k for k in free if share(layout.sample[:_FORMAT_SAMPLE], k, fits) > 0.5]
    return fitting if len(fitting) == 1 else []


def _no_time(layout: ColumnLayout, options: list[int], free: list[int], may_be_parts: bool) -> InputError:
    """A column is offered as the time only if it could be that alone, as a station's number or an hour could not."""
    titles = [layout.header[k] or k for k in options]
    problem = f"could be any of the columns {titles}" if options else "is in no column that could be recognised"
    offered = options or (free if len(free) == 1 else [])
    whole = [k for k in offered if not may_be_parts or _is_rising(layout.sample, k)]
    example = f", as in time={layout.header[whole[0]] or whole[0]!r}" if whole else " with time="
    cure = f"Name its column{example}."
    if may_be_parts:
        cure += " If it is in parts, join them, as in time=('Year', 'Day', 'Hour') with time_format='%Y %j %H'."
    return InputError(f"The time in {layout.table.name} {problem}. {cure}")


def names_time(name: str) -> bool:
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

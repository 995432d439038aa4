"""Which columns hold the time: one for the whole table, or one beside each tag."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from sdc.errors import InputError
from sdc.reading import dates, stated_times
from sdc.reading.cells import bare, folded, is_number, plain
from sdc.reading.columns import DATE_WORDS, ColumnLayout, is_rising, names_time, share
from sdc.reading.tables import Row, is_value

_DATE_PARTS = (
    "year|yyyy|yy|yr|jahr",
    "month|mm|mo|mon|monat",
    "day|dd|dy|tag",
    "hour|hh|hr|stunde",
    "minute|min|mm|mi|mn",
    "second|sec|ss",
)
_FORMAT_SAMPLE = 5


def find_time(layout: ColumnLayout, among: Sequence[int]) -> list[int]:
    """The column of dates, with that of the times of day; or else the column whose name says that it is the time."""
    table, header, sample = layout.table, layout.header, layout.sample
    free = [k for k in among if k not in layout.positions and k not in layout.where]
    if fitting := _fitting_columns(layout, free):
        return fitting
    named = [k for k in free if names_time(header[k]) and (header[k] != "T" or is_rising(sample, k))]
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
    is_day = days or DATE_WORDS.search(folded(header[options[0]]))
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
    whole = [k for k in offered if not may_be_parts or is_rising(layout.sample, k)]
    example = f", as in time={layout.header[whole[0]] or whole[0]!r}" if whole else " with time="
    cure = f"Name its column{example}."
    if may_be_parts:
        cure += " If it is in parts, join them, as in time=('Year', 'Day', 'Hour') with time_format='%Y %j %H'."
    return InputError(f"The time in {layout.table.name} {problem}. {cure}")


def _is_fraction(cell: Any) -> bool:
    return isinstance(cell, float) and not cell.is_integer()


def check_readable(layout: ColumnLayout) -> None:
    clock = layout.time
    sample = layout.sample
    if not all(share(sample, position, is_value) for position in clock) and share(sample, clock[0], bool):
        example = next((row[clock[-1]] for row in reversed(sample) if clock[-1] < len(row)), "")
        raise InputError(
            f"{layout.table.name}: the times, such as {example!r}, are neither dates nor numbers. Say how they are "
            "written, as in time_format='%Y-%m-%d %H:%M', or name another column with time=."
        )


def find_groups(layout: ColumnLayout, chosen: bool) -> list[list[int]]:
    """Where each tag has a time column of its own, the columns that go together, the time first. Otherwise none.

    Such time columns lie apart. They have no name or the same one, but for a number or the name of their tag; or
    else none of them was `chosen` or is plainly the time.
    """
    header, order = layout.header, list(range(layout.width))
    clocks = [k for k in order if share(layout.sample, k, dates.is_date) > 0.5]
    clocks = clocks or [k for k in order if names_time(re.sub(r"[ _.]?\d+", "", header[k]))]
    if len(clocks) < 2:
        clocks = [
            k for k in order if re.search(r"\btime\b|date|stamp", folded(header[k])) and is_rising(layout.sample, k)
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


def pair_up(layout: ColumnLayout, groups: list[list[int]], given: list[int]) -> list[ColumnLayout]:
    """A layout for each group that holds wanted columns. `given` is the time that the user has named, if any."""
    layouts = []
    for group in groups:
        own = [(name, k) for name, k in zip(layout.names, layout.positions, strict=True) if k in group]
        if not own:
            continue
        part = replace(layout, names=[name for name, _ in own], positions=[k for _, k in own], paired=True)
        part = replace(part, time=find_time(part, group))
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


def doubt_other_times(layout: ColumnLayout, clock: list[int]) -> list[str]:
    """A warning if a wanted column follows other dates than those that it is read with."""
    for k in (position - 1 for position in layout.positions):
        if k - 1 <= max(clock):
            continue
        elapsed = names_time(layout.header[k]) and is_rising(layout.sample, k)
        dated = elapsed or share(layout.sample, k, dates.is_date) > 0.5
        if dated and any(row[k] != row[clock[0]] for row in layout.sample if k < len(row)):
            return [
                f"Column {layout.title(k + 1)} was read with the times of column {layout.title(clock[0])}, though it "
                f"follows other ones in {layout.title(k)}. If those are its own, give both columns one name and unit."
            ]
    return []

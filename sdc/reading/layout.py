"""Which table of a source holds the wanted columns or tags, and where in it they are."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.reading.cells import folded, is_number, plain, spelling
from sdc.reading.columns import QUALITY, TAG, VALUE, Column, ColumnLayout, names_time, share
from sdc.reading.headers import find_header, find_matches, find_position, has_row_names
from sdc.reading.sources import Source, opened
from sdc.reading.tables import SourceTable, is_value
from sdc.reading.time_columns import check_readable, doubt_other_times, find_groups, find_time, pair_up

_SAMPLE = 40


def header_of(source: Source) -> list[str]:
    """The names of the columns of the source's largest table, each empty where it has none."""
    with opened(source) as tables:
        table = max(tables, key=lambda table: sum(map(len, table.head)))
        return find_header(table, [])[1]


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
        positions = [find_position(table, layout.header, column) for column in columns.values()]
        layout = replace(layout, names=list(columns), positions=positions)
    layout = replace(layout, time_format=time_format)
    given = [find_position(table, layout.header, column) for column in time]
    groups = find_groups(layout, bool(given))
    if groups and (not given or any(given[0] == group[0] for group in groups)):
        layouts = pair_up(layout, groups, given)
    else:
        clock = given or find_time(layout, range(layout.width))
        layouts = [replace(layout, time=clock, warnings=doubt_other_times(layout, clock))]
    if time_format is None:
        for each in layouts:
            check_readable(each)
    return layouts


def _outline(table: SourceTable, named: Sequence[Column], where: Mapping[Column, Sequence[Any]]) -> ColumnLayout:
    """A layout that has no wanted columns and no time yet."""
    start, header = find_header(table, [column for column in named if isinstance(column, str)])
    body = table.head[start:]
    first = next((k for k, row in enumerate(body) if any(map(is_value, row))), None)
    if first is None:
        raise InputError(f"{table.name} holds no rows of data. Records needs a column of times and one of numbers.")
    sample = [row for row in body[first:] if any(map(plain, row))][:_SAMPLE]
    above = body[:first]
    if table.separator and has_row_names(header, sample, table.separator):
        header = ["", *header]
    kept = {find_position(table, header, column): labels for column, labels in where.items()}
    return ColumnLayout(table, start, len(header), header, above, sample, [], [], [], kept)


def _by_tag(
    table: SourceTable, columns: Mapping[str, Column], time: Sequence[Column], where: Mapping[Column, Sequence[Any]]
) -> ColumnLayout | None:
    """The layout of a table with a row for each tag and time, if the names asked for are tags and not columns."""
    tags = [column for column in columns.values() if isinstance(column, str)]
    cells = [cell for cell in set().union(*table.head) if spelling(cell) in tags or not spelling(cell)[:1].isdigit()]
    spelt = {cells[k] for tag in tags for k in find_matches(cells, tag)}
    holding = [row for row in table.head if spelt.intersection(row)]
    if len(tags) < len(columns) or any(sum(map(is_value, row)) < 2 for row in holding[:1] if len(holding) < 3):
        return None
    hints = [cell for row in table.head[:_SAMPLE] for cell in row if folded(cell) == "value"][:1]
    layout = _outline(table, [*time, *where, *hints], where)
    header, sample = list(map(folded, layout.header)), layout.sample
    if any(find_matches(layout.header, tag) for tag in tags):
        return None
    seen = Counter(k for row in holding if sum(map(is_value, row)) > 1 for tag in tags for k in find_matches(row, tag))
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

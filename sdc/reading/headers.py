"""Which row of a table is its header, and which of its cells a name stands for."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.reading import dates
from sdc.reading.cells import bare, folded, is_number, plain, spelling
from sdc.reading.columns import Column, is_rising, names_time, share
from sdc.reading.tables import Row, SourceTable, is_value


def find_header(table: SourceTable, names: Sequence[str]) -> tuple[int, list[str]]:
    """The row at which the data may start, and the columns' names.

    The header is the fullest row that holds the most of `names`, or else the first full row of text above the data.
    """
    head = table.head
    filled = [sum(bool(plain(cell)) for cell in row) for row in head]
    first = next((k for k, row in enumerate(head) if _is_data(row, head[k + 1 : k + 2])), len(head))
    if first == len(head) and not names:  # no row has two values, as where the times need a time_format
        first = next((k for k, row in enumerate(head) if len(row) > 1 and any(map(is_value, row))), first)
    named = next((k for k, row in enumerate(head) if names and all(find_matches(row, name) for name in names)), 0)
    if named > first and sum(map(is_value, head[named])) < 2:  # the details above the header looked like data
        first = next((k for k in range(named, len(head)) if _is_data(head[k], [])), len(head))
    above = [k for k in range(min(first + 1, len(head))) if filled[k]]
    found = {k: sum(bool(find_matches(head[k], name)) for name in names) for k in above}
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


def find_matches(row: Row, name: str) -> list[int]:
    """The cells that spell a name most closely: exactly, in another case and spacing, or with a unit after it."""
    for form, wanted in ((str, name.strip()), (folded, folded(name)), (bare, folded(name))):
        if wanted and (found := [k for k, cell in enumerate(row) if form(spelling(cell)) == wanted]):
            return found
    return []


def find_position(table: SourceTable, header: list[str], column: Column) -> int:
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
    found = find_matches(header, column)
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


def has_row_names(header: list[str], sample: list[Row], separator: str) -> bool:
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
    return share(sample, position, is_number) > 0.5 and is_rising(sample, position)

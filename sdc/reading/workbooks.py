"""Each sheet of an xlsx workbook as a table."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import date, datetime
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sdc.errors import InputError
from sdc.reading import limits
from sdc.reading.dates import DAY
from sdc.reading.packing import failing_as
from sdc.reading.tables import CHUNK_CELLS, HEAD_ROWS, Chunk, Row, SourceTable, as_cell, take_head

#: A cell that shows a clock and no year is elapsed time below so many days, and a date from then on.
_LONGEST_ELAPSED = 10_000
#: Excel counts a 29 February 1900, which openpyxl gives as the 28th.
_DOUBLED_DAY = date(1900, 2, 28)


def sheet_tables(name: str, path: Path, stack: ExitStack) -> list[SourceTable]:
    """The tables last as long as `stack`."""
    import openpyxl

    stack.enter_context(warnings.catch_warnings(action="ignore"))  # about styles and extensions, which are not read
    file = stack.enter_context(path.open("rb"))
    tables = []
    with failing_as(name, "xlsx workbook"):
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        limits.check_unpacking(name, path.stat().st_size, size, limits.PACKED_WORKBOOK)
        book = stack.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=True)))
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            title = f"{name}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else name
            head = take_head(map(_read_head_row, sheet.iter_rows()))
            tables.append(SourceTable(title, head, partial(_chunks, name, sheet), sheet=sheet.title))
    return tables


def _read_head_row(cells: Sequence[Any]) -> Row:
    """A row up to its last value. Formatting alone may reach to the sheet's far edge."""
    values = [cell.value for cell in cells]
    while values and values[-1] is None:
        values.pop()
    return [_read_cell(cell) for cell in cells[: len(values)]]


def _chunks(name: str, sheet: Any, start: int, positions: Sequence[int], width: int) -> Iterator[Chunk]:
    with failing_as(name, "xlsx workbook"):
        rows = _filled_rows(name, sheet, start, max(positions) + 1)
        while batch := list(islice(rows, max(CHUNK_CELLS // width, HEAD_ROWS))):
            lines = np.array([line for line, _ in batch])
            limits.check_size(name, int(lines[-1]) - start)
            yield Chunk(lines, [[_read_cell(cells[position]) for _, cells in batch] for position in positions])


def _filled_rows(name: str, sheet: Any, start: int, width: int) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows below the first `start`, with their numbers. openpyxl makes up every row that the file skips."""
    empty_row = None
    empty_rows = 0
    for line, cells in enumerate(sheet.iter_rows(min_row=start + 1, max_col=width), start + 1):
        if cells is not empty_row and any(cell.value is not None for cell in cells):
            yield line, cells
            continue
        empty_row = cells
        empty_rows += 1
        if empty_rows > limits.MAX_EMPTY_ROWS:
            raise InputError(
                f"{name} has more than {limits.MAX_EMPTY_ROWS:,} empty rows, which is the limit of Records. "
                "Copy the table to a new workbook, or save it as CSV."
            )


def _read_cell(cell: Any) -> str | float:
    """openpyxl gives 25 hours under the format h:mm as a date in 1900, which is turned back into 25:00:00."""
    if isinstance(cell.value, datetime) and cell.value.year < 1940 and _shows_clock_without_year(cell.number_format):
        from openpyxl.utils.datetime import to_excel

        days = to_excel(cell.value, cell.parent.parent.epoch)
        if cell.value.date() == _DOUBLED_DAY:
            raise InputError(
                f"The elapsed time in cell {cell.coordinate} is 59 or 60 days, which its format does not tell apart. "
                "Give its column the format [h]:mm."
            )
        if days < _LONGEST_ELAPSED:
            minutes, seconds = divmod(round(days * DAY, 3), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return as_cell(cell.value)


@lru_cache
def _shows_clock_without_year(number_format: str) -> bool:
    codes = re.sub(r'"[^"]*"|\[[^]]*\]|\\.', "", number_format.lower())
    return "y" not in codes and bool(re.search("[hs]", codes))

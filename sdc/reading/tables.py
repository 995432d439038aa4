"""Text files, workbooks and DataFrames as one kind of table, read a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.reading import dates
from sdc.reading.cells import Cells, is_number

Row = Sequence[Any]

HEAD_ROWS = 300
CHUNK_CELLS = 50_000
_HEAD_CELLS = 200_000


class StoredDate(str):
    """The ISO text of a cell that is stored as a date, and so was not written in any format."""


class Chunk(NamedTuple):
    """Some rows: where each stands in its table, and their cells in the columns that were asked for.

    `cut` holds the line and the position of each cell that may lack digits, since its row seems to break off in it.
    """

    lines: Array
    columns: list[Cells]
    cut: Sequence[tuple[int, int]] = ()


@dataclass(frozen=True)
class SourceTable:
    """`head` holds the first rows. `chunks(start, positions, width)` reads some columns, from row `start` on.

    A cell is text or a float. In chunks of a DataFrame, a column of numbers or dates stays an array.
    `encoding` is that which was found for a text file, if the user stated none.
    """

    name: str
    head: list[Row]
    chunks: Callable[[int, Sequence[int], int], Iterator[Chunk]]
    line: str = "row"
    separator: str = ""
    sheet: str = ""
    headed: bool = False
    encoding: str = ""

    def advise_on_encoding(self, text: str) -> str:
        """For a message about a text that a wrong encoding could have garbled, or kept from being found."""
        if text.isascii() or not self.encoding:
            return ""
        return f" The file was read as {self.encoding}. If that is wrong, give encoding=."


def take_head(rows: Iterable[Row]) -> list[Row]:
    """The rows in which the layout is looked for. Each of their cells is examined, so wide ones are fewer."""
    head = []
    cells = 0
    for row in islice(rows, HEAD_ROWS):
        head.append(row)
        cells += len(row)
        if cells > _HEAD_CELLS:
            break
    return head


def is_value(cell: Any) -> bool:
    return is_number(cell) or dates.is_date(cell) or dates.is_duration(cell)


def as_cell(value: Any) -> str | float:
    """A value from a workbook or a DataFrame, as text or a float."""
    if isinstance(value, datetime) and not pd.isna(value):
        return StoredDate(value)
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)

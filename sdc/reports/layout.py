"""A table's entries as text, and the alignment of its columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sdc.reports.blocks import Cell, Table
from sdc.reports.formatting import MISSING, number, printable

_NUMERIC = re.compile(rf"([-+±]|> )?\d[\d,.e-]*( %( \(.*)?)?|{MISSING}")


class AlignedTable(NamedTuple):
    columns: list[str]
    rows: list[list[Cell]]
    #: Which columns hold numbers, and so are set flush right.
    numeric: list[bool]

    @property
    def crowded(self) -> bool:
        """Whether it is too wide for a phone, where its first column then gets a line of its own."""
        widths = [max(len(row[i].text) for row in self.rows) + 2 for i in range(len(self.columns))]
        return (
            len(widths) > 2
            and sum(max(width, len(name)) for width, name in zip(widths, self.columns, strict=True)) > 46
        )


def grid(table: Table) -> AlignedTable:
    """Format a table. A column that is empty throughout, such as units where there are none, is dropped."""
    rows = [cells(row) for row in table.rows]
    kept = [i for i in range(len(table.columns)) if any(row[i] != Cell("") for row in rows)]
    return AlignedTable(
        [printable(table.columns[i]) for i in kept],
        [[row[i] for i in kept] for row in rows],
        [i > 0 and _numeric([row[i].text for row in rows if row[i].text]) for i in kept],
    )


def cells(row: Sequence[str | float | Cell | None]) -> list[Cell]:
    """A row as it is shown."""
    return [entry if isinstance(entry, Cell) else Cell(number(entry)) for entry in row]


def _numeric(texts: list[str]) -> bool:
    return 2 * sum(bool(_NUMERIC.fullmatch(text)) for text in texts) > len(texts)

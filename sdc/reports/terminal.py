"""Blocks as plain text."""

import textwrap
from collections.abc import Iterable

from rich.cells import cell_len

from sdc.console import fitted
from sdc.reports import records
from sdc.reports.blocks import Block, Table, Text
from sdc.reports.formatting import printable
from sdc.reports.layout import grid
from sdc.reports.summary import summary_blocks
from sdc.storage.record import Record

WIDTH = 100


def summary(record: Record) -> str:
    """What `sdc run` prints."""
    title = f"{record.study}: {record.status} {records.proviso(record)}".rstrip()
    return text([Text(title), *summary_blocks(record)])


def text(blocks: Iterable[Block]) -> str:
    """Paragraphs and tables. Figures are left out."""
    parts = [
        _paragraph(block) if isinstance(block, Text) else _table(block)
        for block in blocks
        if isinstance(block, Text) or (isinstance(block, Table) and block.rows)
    ]
    return "\n\n".join(parts)


def _shown(words: str) -> str:
    return fitted(printable(words))


def _paragraph(block: Text) -> str:
    words = _shown(block.text)
    if block.code:
        return words
    unbroken = words.replace(" %", "\N{NO-BREAK SPACE}%")
    return textwrap.fill(unbroken, WIDTH, break_long_words=False, break_on_hyphens=False).replace("\xa0", " ")


def _table(table: Table) -> str:
    columns, rows, numeric = grid(table)
    lines = [list(map(_shown, columns)), *([_shown(cell.text) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, [fitted("─") * width for width in widths])
    body = [
        "  ".join(
            " " * (width - cell_len(entry)) + entry if right else entry + " " * (width - cell_len(entry))
            for entry, width, right in zip(line, widths, numeric, strict=True)
            if width
        ).rstrip()
        for line in lines
    ]
    return "\n".join(filter(None, [_shown(table.title), *body, _paragraph(Text(table.caption))]))

"""A text file as a table: its bytes become lines, and those rows of cells."""

import csv
import io
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from sdc.arrays import Array
from sdc.decoding import find_encoding
from sdc.errors import InputError
from sdc.reading import limits
from sdc.reading.cells import number
from sdc.reading.misspelling import respell
from sdc.reading.packing import FORMATS
from sdc.reading.separators import find_alignment, find_separator
from sdc.reading.tables import CHUNK_CELLS, HEAD_ROWS, Chunk, Row, SourceTable, is_value, take_head

#: Given a number of rows, so many at a time, with the line on which each starts.
Batches = Callable[[int], Iterator[tuple[Array, list[Row]]]]

_PIECE_BYTES = 2**20
_BATCH_CELLS = 10**6
_LAID_OUT_LINE = 100_000  # characters of a line that tell how it is laid out
_OTHER_FORMATS = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # an old workbook, and one layer of packing too many


def text_table(name: str, path: Path, encoding: str | None, names: Sequence[str]) -> SourceTable:
    """`names` are the words that will be looked for: columns, tags, labels and marks."""
    with path.open("rb") as file:
        start = file.read(_PIECE_BYTES)
    codec = encoding or find_encoding(start)
    text = _open_text(name, start, codec)
    unended = _count_lines(name, path)
    lines = [line[:_LAID_OUT_LINE] for line in islice(io.StringIO(text, newline=None), HEAD_ROWS)]
    separator = find_separator(lines)
    delimiter, tidy = find_alignment(lines) if separator == " " else (separator, None)

    def batches(size: int) -> Generator[tuple[Array, list[Row]]]:
        with path.open(encoding=codec, errors="replace") as stream:
            yield from _parse(name, map(tidy, stream) if tidy else stream, delimiter, size)

    with closing(batches(1)) as singly:
        head = take_head(rows[0] for _, rows in singly)
    chunks = partial(_chunks, name, batches, delimiter, unended)
    table = SourceTable(name, head, chunks, "line", separator)
    return table if encoding else respell(replace(table, encoding=codec), names)


def _open_text(name: str, start: bytes, encoding: str) -> str:
    """The start of the file as text, if it is that."""
    try:
        text = io.TextIOWrapper(io.BytesIO(start), encoding, "replace").read()
    except UnicodeError as error:
        raise InputError(f"{name} is not in the encoding {encoding!r} ({error}). Give another encoding=.") from None
    if len(re.findall("[\1-\10\16-\31]", text[:4096])) > 8 or start.startswith(_OTHER_FORMATS):
        raise InputError(f"{name} is neither text nor an xlsx workbook. {FORMATS}")
    return text.removeprefix("\ufeff")


def _count_lines(name: str, path: Path) -> int:
    """Refuse a file that is too large. Returns the number of its last line if it ends within that, and otherwise 0."""
    counter = limits.LineCounter(name, HEAD_ROWS)
    piece = b""
    with path.open("rb") as file:
        for piece in iter(partial(file.read, _PIECE_BYTES), b""):
            counter.add(piece)
    return 0 if piece.rstrip(b"\0").endswith((b"\n", b"\r")) else counter.ended + 1


def _parse(name: str, lines: Iterable[str], separator: str, size: int) -> Iterator[tuple[Array, list[Row]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while True:
        done = reader.line_num
        rows = _take_rows(name, reader, size, done)
        if not rows:
            return
        heights = np.ones(len(rows), int)
        if reader.line_num - done > len(rows):
            heights += [sum(cell.count("\n") for cell in row) for row in rows]
        places = done + 1 + heights.cumsum() - heights
        for k in np.flatnonzero(heights > 1):  # a remark may run over lines, but must not swallow rows
            inner = (line.split(separator) for cell in rows[k] for line in cell.split("\n")[1:])
            if any(len(cells) >= len(rows[k]) and sum(map(is_value, cells)) > 1 for cells in inner):
                raise _unclosed(name, places[k])
        yield places, rows


def _take_rows(name: str, reader: Iterable[Row], size: int, done: int) -> list[Row]:
    """Up to `size` rows, and fewer where they are far wider than the table. `done` lines came before."""
    rows = []
    cells = 0
    try:
        for row in islice(reader, size):
            rows.append(row)
            cells += len(row)
            if cells > _BATCH_CELLS:
                break
    except csv.Error:
        raise _unclosed(name, done + len(rows) + 1) from None
    limits.check_columns(name, max(map(len, rows), default=0))
    return rows


def _unclosed(name: str, line: int) -> InputError:
    return InputError(f'{name}, line {line}: a cell runs on without end. Close or remove its quotation mark (").')


def _chunks(
    name: str, batches: Batches, separator: str, unended: int, start: int, positions: Sequence[int], width: int
) -> Iterator[Chunk]:
    """`unended` is the number of the last line, if the file ends within it."""
    needed = max(positions) + 1
    for lines, rows in batches(max(CHUNK_CELLS // width, HEAD_ROWS)):
        above = min(start, len(rows))
        start -= above
        filled = [k for k in range(above, len(rows)) if rows[k]]
        lines = lines[filled]
        rows = [rows[k] for k in filled]
        odd = [k for k, row in enumerate(rows) if len(row) != width or len(row) < needed]
        cut = [(int(lines[k]), len(rows[k]) - 1) for k in _cut_off(rows, odd, width, unended in lines[-1:])]
        for k in odd:
            if _shifted(rows[k], width, needed, separator) and (int(lines[k]), len(rows[k]) - 1) not in cut:
                raise InputError(
                    f"{name}, line {lines[k]}: {len(rows[k])} cells where the table has {width}, so its columns cannot "
                    f"be told apart. Give each column a name, put quotation marks around a cell that holds "
                    f"{separator!r}, and ? in an empty one."
                )
            rows[k] = [*rows[k], *[""] * (needed - len(rows[k]))]
        yield Chunk(lines, [[row[position] for row in rows] for position in positions], cut)


def _cut_off(rows: list[Row], odd: list[int], width: int, unended: bool) -> list[int]:
    """The rows that seem to break off, as when a logger loses power, so that their last cell may lack digits.

    Such a row is short of cells that nearly all others fill. Or the file ends within it, on too short a number.
    """
    short = [k for k in odd if 0 < len(rows[k]) < width and k and any(map(is_value, rows[k][:3]))]
    filled = sum(len(row) == width and bool(row[-1]) for row in rows) if short else 0
    rare = len(short) <= max(len(rows) / 30, 1) and filled > max(0.8 * len(rows), 4)
    found = [k for k in short if rare and (not any(map(any, rows[k + 1 :])) or _is_stub(rows, k))]
    if unended and len(rows) > 10 and len(rows[-1]) == width and _is_stub(rows, len(rows) - 1):
        found.append(len(rows) - 1)
    return found


def _is_stub(rows: list[Row], k: int) -> bool:
    """Whether a row's last number is shorter than all those above it, and under half their size or alone whole."""
    last = len(rows[k]) - 1
    *above, own = (row[last].strip() for row in rows[max(k - 30, 0) : k + 1] if last < len(row))
    size = {cell: abs(number(cell.replace(",", "."), ".")) for cell in (*above, own)}
    above = [cell for cell in above if np.isfinite(size[cell])]
    whole = own.rstrip(".,").isdigit() and not any(cell.isdigit() for cell in above)
    return bool(above) and all(len(own) < len(cell) and (whole or size[own] < size[cell] / 2) for cell in above)


def _shifted(row: Row, width: int, needed: int, separator: str) -> bool:
    """Whether a row of the wrong length may have values under the wrong names. A remark at its end does no harm."""
    if len(row) < width:
        return separator == " " and len(row) > 1 and all(map(is_value, row))
    if not "".join(row[width:]).strip() or not any(map(is_value, row[:needed])):
        return False
    return not row[width - 1].strip() or is_value(row[width - 1])

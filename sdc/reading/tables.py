"""Text files, workbooks and DataFrames as one kind of table, read a chunk at a time."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import islice, pairwise
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading import dates
from sdc.reading.cells import Cells, folded, is_number, number
from sdc.reading.packing import FORMATS, failing_as, unpacked

MAX_ROWS = 25_000_000
MAX_BYTES = 4 * 10**9

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
Row = Sequence[Any]

_HEAD_ROWS, _HEAD_BYTES, _CHUNK_CELLS = 300, 2**20, 50_000
_MARKED = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 866)]
_BEFORE_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)|(?<=:\d\d) (?=[AP]M\b)", re.IGNORECASE)


class Chunk(NamedTuple):
    """Some rows: where each stands in its table, and their cells in the columns that were asked for.

    `cut` holds the line and the position of each cell that was left empty because its row breaks off in it.
    """

    lines: Array
    columns: list[Cells]
    cut: Sequence[tuple[int, int]] = ()


@dataclass(frozen=True)
class SourceTable:
    """`head` holds the first rows. `chunks(start, positions, width)` reads some columns, from row `start` on.

    A cell is text or a float. In chunks of a DataFrame, a column of numbers or dates stays an array.
    """

    name: str
    head: list[Row]
    chunks: Callable[[int, Sequence[int], int], Iterator[Chunk]]
    line: str = "row"
    separator: str = ""
    sheet: str = ""
    headed: bool = False


@contextmanager
def opened(source: Source, names: Sequence[str] = ()) -> Iterator[list[SourceTable]]:
    """The source's tables, one for each sheet. The column `names` that are expected tell the code page."""
    if isinstance(source, pd.DataFrame):
        yield [_frame(source, "the DataFrame")]
        return
    if not isinstance(source, str | PathLike):
        raise InputError(f"Records reads a path or a pandas DataFrame, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    with ExitStack() as stack:
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"The records {source} are not a file. Give the path of one CSV or xlsx file.")
            check_size(path.name, size=path.stat().st_size)
            inner = unpacked(path, path.name, stack, partial(check_size, path.name, 0))
        except OSError as error:
            base = "" if path.is_absolute() else ", which starts from the current folder and not from the study file's"
            raise InputError(f"Cannot read the records {source}: {error.strerror}. Check the path{base}.") from None
        if isinstance(inner, pd.DataFrame):
            yield [_frame(inner, path.name)]
            return
        file = stack.enter_context(inner.open("rb"))
        start = file.read(_HEAD_BYTES)
        is_book = start.startswith(b"PK\3\4")
        yield _sheets(path.name, file, stack) if is_book else [_text(path.name, inner, file, start, names)]


def check_size(name: str, rows: int = 0, size: int = 0) -> None:
    if rows > MAX_ROWS or size > MAX_BYTES:
        raise InputError(
            f"{name} is beyond the limit of Records, which is {MAX_ROWS:,} rows and {MAX_BYTES / 1e9:g} GB. "
            "Keep a shorter period or fewer columns, or average to a longer step."
        )


def is_value(cell: Any) -> bool:
    return is_number(cell) or dates.is_date(cell) or dates.is_duration(cell)


def _text(name: str, path: Path, file: BinaryIO, start: bytes, names: Sequence[str]) -> SourceTable:
    encoding = _encoding(start, names)
    text = start.decode(encoding, "replace")
    if len(re.findall("[\1-\10\16-\31]", text[:4096])) > 8 or start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{name} is neither text nor an xlsx workbook. {FORMATS}")
    ending, rows, piece = b"\n" if b"\n" in start else b"\r", 0, b""
    file.seek(0)
    for piece in iter(partial(file.read, _HEAD_BYTES), b""):
        rows += piece.count(ending)
        check_size(name, rows - _HEAD_ROWS)
    unended = 0 if piece.rstrip(b"\0").endswith((b"\n", b"\r")) else rows + 1
    lines = list(islice(io.StringIO(text, newline=None), _HEAD_ROWS))
    separator = _separator(lines)
    delimiter, tidy = _aligned(lines) if separator == " " else (separator, None)

    def batches(size: int) -> Iterator[tuple[Array, list[Row]]]:
        with path.open(encoding=encoding, errors="replace") as stream:
            yield from _parsed(name, map(tidy, stream) if tidy else stream, delimiter, size)

    head = next(batches(_HEAD_ROWS), (None, []))[1]
    return SourceTable(name, head, partial(_chunks, name, batches, delimiter, unended), "line", separator)


def _aligned(lines: list[str]) -> tuple[str, Callable[[str], str]]:
    """For a table that is laid out with spaces: a separator, and how to write a line with it.

    A rule of dashes gives the columns' widths. Otherwise a date and its time are one cell if they have one name.
    """
    rule = next((line for line in lines if re.fullmatch(r" *[-=]{2,}( +[-=]{2,})+\s*", line)), "")
    starts = [match.start() for match in re.finditer(r"\S+", rule)][1:]
    rows = [line for line in lines if re.search(r"\d", line)][-20:]
    if rule and all(not line[k - 1 : k].strip() for line in rows[:-3] for k in starts):
        return "\t", lambda line: "\t".join(line[a:b].strip() for a, b in pairwise([0, *starts, None]))
    row = rows[len(rows) // 2]
    widths = {len(words) for line in lines if not any(map(is_value, words := line.lstrip("#%").split()))}
    if len(row.split()) not in widths and len(_BEFORE_CLOCK.sub("_", row).split()) in widths:
        return " ", lambda line: _BEFORE_CLOCK.sub("\xa0", line.strip().replace("\t", " "))
    return " ", lambda line: line.strip().replace("\t", " ")


def _encoding(start: bytes, names: Sequence[str]) -> str:
    """The encoding that the file marks, or else the first in which the most of `names` can be found."""
    for mark, encoding in _MARKED.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = start.decode("utf-8", "replace")
    broken = text[:-1].count("\ufffd")
    if not broken:
        return "utf-8-sig"
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    encodings = ["utf-8-sig", *_CODE_PAGES] if sound > broken else [*_CODE_PAGES, "utf-8-sig"]
    foreign = [folded(name) for name in names if not name.isascii()]
    return max(encodings, key=lambda e: sum(name in folded(start[:50_000].decode(e, "replace")) for name in foreign))


def _separator(lines: list[str]) -> str:
    """The separator that brings out the most values. Spaces count only where nothing else separates."""
    if lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = [line[:2000] for line in lines if re.search(r"\d", line)]
    sample = sample[:: len(sample) // 20 + 1]

    def values(separator: str) -> int:
        rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample)
        return sum(count for row in rows if (count := sum(map(is_value, row))) > 1)

    counts = {separator: values(separator) for separator in "\t;,|"}
    best = max(counts, key=counts.__getitem__)
    if counts[best] >= max(len(sample), 1):
        return best
    # No cell can be read with any of them. One that the header shares with the rows still separates.
    texts = "".join(line for line in lines if not re.search(r"\d", line))
    shared = [s for s in "\t;,|" if (s in texts or s == ";") and all(s in line.strip() for line in sample)]
    if not shared and values(" ") > counts[best]:
        return " "
    return best if counts[best] else (shared or [max("\t;,|", key="".join(lines).count)])[0]


def _parsed(name: str, lines: Iterable[str], separator: str, size: int) -> Iterator[tuple[Array, list[Row]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while True:
        done = reader.line_num
        rows: list[Row] = []
        try:
            rows.extend(islice(reader, size))
        except csv.Error:
            raise _unclosed(name, done + len(rows) + 1) from None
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


def _unclosed(name: str, line: int) -> InputError:
    return InputError(f'{name}, line {line}: a cell runs on without end. Close or remove its quotation mark (").')


def _chunks(
    name: str,
    batches: Callable[[int], Iterator[tuple[Array, list[Row]]]],
    separator: str,
    unended: int,
    start: int,
    positions: Sequence[int],
    width: int,
) -> Iterator[Chunk]:
    """`unended` is the number of the last line, if the file ends within it."""
    needed, count = max(positions) + 1, 0
    for lines, rows in batches(max(_CHUNK_CELLS // width, _HEAD_ROWS)):
        lines, rows, start = lines[start:], rows[start:], 0
        check_size(name, count := count + len(rows))
        odd = [k for k, row in enumerate(rows) if len(row) != width or len(row) < needed]
        broken = _cut_off(rows, odd, width, unended in lines[-1:]) if separator else []
        cut = [(int(lines[k]), len(rows[k]) - 1) for k in broken]
        for k in broken:
            rows[k] = [*rows[k][:-1], *[""] * (width + 1 - len(rows[k]))]
        for k in odd:
            if separator and _shifted(rows[k], width, needed, separator):
                raise InputError(
                    f"{name}, line {lines[k]}: {len(rows[k])} cells where the table has {width}, so its columns cannot "
                    f"be told apart. Put quotation marks around a cell that holds {separator!r}, and ? in an empty one."
                )
            rows[k] = [*rows[k], *[""] * (needed - len(rows[k]))]
        yield Chunk(lines, [[row[position] for row in rows] for position in positions], cut)


def _cut_off(rows: list[Row], odd: list[int], width: int, unended: bool) -> list[int]:
    """The rows that break off, as when a logger loses power, so that their last cell may lack digits.

    Such a row is short of cells that nearly all others fill. Or the file ends within it, on too small a number.
    """
    short = [k for k in odd if 0 < len(rows[k]) < width and k and any(map(is_value, rows[k][:3]))]
    filled = sum(len(row) == width and bool(row[-1]) for row in rows) if short else 0
    rare = len(short) <= max(len(rows) / 30, 1) and filled > max(0.8 * len(rows), 4)
    found = [k for k in short if rare and (not any(map(any, rows[k + 1 :])) or _is_stub(rows, k))]
    ended = unended and len(rows) > 10 and len(rows[-1]) == width and _is_stub(rows, len(rows) - 1)
    return found + [len(rows) - 1] * ended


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
    return needed == width or not row[width - 1].strip() or is_value(row[width - 1])


def _sheets(name: str, file: BinaryIO, stack: ExitStack) -> list[SourceTable]:
    import openpyxl

    stack.enter_context(warnings.catch_warnings(action="ignore"))  # about styles and extensions, which are not read
    with failing_as(name, "xlsx workbook"):
        check_size(name, size=sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book = stack.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=True)))

    def batches(sheet: Any, size: int) -> Iterator[tuple[Array, list[Row]]]:
        with failing_as(name, "xlsx workbook"):
            sheet.reset_dimensions()  # some programs state them wrongly
            cells, done = sheet.iter_rows(values_only=True), 0
            while rows := list(islice(cells, size)):
                yield done + 1 + np.arange(len(rows)), [list(map(_cell, row)) for row in rows]
                done += len(rows)

    return [
        SourceTable(
            f"{name}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else name,
            next(batches(sheet, _HEAD_ROWS), (None, []))[1],
            partial(_chunks, name, partial(batches, sheet), "", 0),
            sheet=sheet.title,
        )
        for sheet in book.worksheets
    ]


def _cell(value: Any) -> str | float:
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _without_zone(column: pd.Series) -> pd.Series:
    """Times go to UTC. Dates stay the days that they name, since another column may hold the time of day."""
    local = column.dt.tz_localize(None)
    return local if local.equals(local.dt.normalize()) else column.dt.tz_convert(None)


def _frame(frame: pd.DataFrame, name: str) -> SourceTable:
    """The columns, followed by the index."""
    check_size(name[0].upper() + name[1:], len(frame))
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    columns += [frame.index.get_level_values(k).to_series() for k in range(frame.index.nlevels)]
    columns = [_without_zone(column) if isinstance(column.dtype, pd.DatetimeTZDtype) else column for column in columns]
    header = [*map(str, frame.columns), *("index" if level is None else str(level) for level in frame.index.names)]

    def cells(column: pd.Series) -> Cells:
        if column.dtype.kind in "iufb":
            return column.to_numpy(float, na_value=np.nan)
        return column.to_numpy() if column.dtype.kind in "Mm" else list(map(_cell, column))

    def chunks(start: int, positions: Sequence[int], width: int) -> Iterator[Chunk]:
        for first in range(0, len(frame), _CHUNK_CELLS):
            rows = np.arange(first, min(first + _CHUNK_CELLS, len(frame)))
            yield Chunk(rows, [cells(columns[position].iloc[rows]) for position in positions])

    head = zip(*(map(_cell, column.iloc[:_HEAD_ROWS]) for column in columns), strict=True)
    return SourceTable(name, [header, *head], chunks, headed=True)

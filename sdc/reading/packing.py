"""Compressed and columnar files, which pandas opens. The content tells the format, not the extension."""

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.common import get_handle

from sdc.errors import InputError
from sdc.reading import limits
from sdc.reading.tables import HEAD_ROWS

FORMATS = "Save it as CSV or xlsx, or read it yourself and pass the DataFrame."

_PACKED: dict[Any, bytes] = {
    "gzip": b"\x1f\x8b",
    "bz2": rb"BZh\d1AY",
    "xz": b"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "tar": b".{257}ustar[\0 ]",
    "zip": b"PK\3\4",
}
_COLUMNAR = {b"PAR1\x15": "parquet", b"ARROW": "feather"}
_MOST_LAYERS = 3


def unpacked(path: Path, stack: ExitStack) -> Path | pd.DataFrame:
    """The table or the plain file within a file, which may be that file itself. It lasts as long as `stack`."""
    name = path.name
    size = path.stat().st_size
    for _ in range(_MOST_LAYERS):
        with path.open("rb") as file:
            start = file.read(300)
        if start[:5] in _COLUMNAR:
            return _read_columnar(name, path, _COLUMNAR[start[:5]])
        method = next((method for method, magic in _PACKED.items() if re.match(magic, start, re.DOTALL)), None)
        if method is None or (method == "zip" and _is_workbook(path, name)):
            break
        inner = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
        _unpack(name, path, method, inner, size)
        path = inner
    return path


@contextmanager
def failing_as(name: str, kind: str, engine: str = "openpyxl") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError:
        raise InputError(f"Reading {name} takes a package that is not installed: pip install {engine}") from None
    except Exception as error:  # a damaged file raises errors of every kind
        raise InputError(f"{name} is damaged, or is no {kind} ({error}). {FORMATS}") from None


def _unpack(name: str, path: Path, method: Any, target: Path, packed_size: int) -> None:
    """Take off one layer, and stop at the first piece that is beyond a limit."""
    lines = limits.LineCounter(name, HEAD_ROWS)
    with (
        failing_as(name, f"{method} file with one table in it", "zstandard"),
        path.open("rb") as file,
        get_handle(file, "rb", compression=method, is_text=False) as packed,
        target.open("wb") as copy,
    ):
        piece = packed.handle.read(2**16)
        has_lines = piece[:5] not in _COLUMNAR
        while piece:
            copy.write(piece)
            limits.check_unpacking(name, packed_size, copy.tell(), limits.PACKED_TEXT)
            if has_lines:
                lines.add(piece)
            piece = packed.handle.read(2**16)


def _read_columnar(name: str, path: Path, kind: str) -> pd.DataFrame:
    """These formats store a billion equal values in a few bytes, so the rows are counted before they are read."""
    with failing_as(name, "Parquet or Feather file", "pyarrow"), path.open("rb") as file:
        from pyarrow.dataset import dataset

        table = dataset(path, format=kind)
        rows = table.count_rows()
        limits.check_size(name, rows, 8 * rows * len(table.schema))
        return pd.read_parquet(file) if kind == "parquet" else pd.read_feather(file)


def _is_workbook(path: Path, name: str) -> bool:
    with failing_as(name, "xlsx workbook"), zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())

"""Compressed and columnar files, which pandas opens. The content tells the format, not the extension."""

import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.common import get_handle

from sdc.errors import InputError

FORMATS = "Save it as CSV or xlsx, or read it yourself and pass the DataFrame."

_PACKED: dict[Any, bytes] = {
    "gzip": b"\x1f\x8b",
    "bz2": rb"BZh\d1AY",
    "xz": b"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "tar": b".{257}ustar[\0 ]",
    "zip": b"PK\3\4",
}
_COLUMNAR = {b"PAR1\x15": pd.read_parquet, b"ARROW": pd.read_feather}
_MOST_LAYERS = 3


def unpacked(path: Path, name: str, stack: ExitStack, check_size: Callable[[int], None]) -> Path | pd.DataFrame:
    """The table or the plain file within a file, which may be that file itself. It lasts as long as `stack`."""
    for _ in range(_MOST_LAYERS):
        with path.open("rb") as file:
            start = file.read(300)
        if read := _COLUMNAR.get(start[:5]):
            with failing_as(name, "Parquet or Feather file", "pyarrow"), path.open("rb") as file:
                return read(file)
        method = next((method for method, magic in _PACKED.items() if re.match(magic, start, re.DOTALL)), None)
        if method is None or (method == "zip" and _is_workbook(path, name)):
            break
        inner = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
        with (
            failing_as(name, f"{method} file with one table in it", "zstandard"),
            path.open("rb") as file,
            get_handle(file, "rb", compression=method, is_text=False) as packed,
            inner.open("wb") as copy,
        ):
            while piece := packed.handle.read(2**16):
                check_size(copy.tell() + copy.write(piece))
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


def _is_workbook(path: Path, name: str) -> bool:
    with failing_as(name, "xlsx workbook"), zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())

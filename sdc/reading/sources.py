"""A path or a DataFrame as tables. A file's content tells its format, not its extension."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from sdc.errors import InputError
from sdc.reading.frames import frame_table
from sdc.reading.limits import check_size
from sdc.reading.packing import unpacked
from sdc.reading.tables import SourceTable
from sdc.reading.text_files import text_table
from sdc.reading.workbooks import sheet_tables

Source: TypeAlias = str | PathLike[str] | pd.DataFrame


@contextmanager
def opened(source: Source, names: Sequence[str] = (), encoding: str | None = None) -> Iterator[list[SourceTable]]:
    """The source's tables, one for each sheet. `names` are the words that will be looked for."""
    if isinstance(source, pd.DataFrame):
        yield [frame_table(source, "the DataFrame")]
        return
    if not isinstance(source, str | PathLike):
        raise InputError(f"Records reads a path or a pandas DataFrame, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    with ExitStack() as stack:
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"The records {source} are not a file. Give the path of one CSV or xlsx file.")
            check_size(path.name, size=path.stat().st_size)
            inner = unpacked(path, stack)
        except OSError as error:
            base = "" if path.is_absolute() else ", which starts from the current folder and not from the study file's"
            raise InputError(f"Cannot read the records {source}: {error.strerror}. Check the path{base}.") from None
        if isinstance(inner, pd.DataFrame):
            yield [frame_table(inner, path.name)]
        elif _is_zip(inner):
            yield sheet_tables(path.name, inner, stack)
        else:
            yield [text_table(path.name, inner, encoding, names)]


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\3\4"

"""CSV tables in which text stays text, also in a spreadsheet."""

import codecs
import io
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")
# From 3.1 on, pandas reads every float back exactly without being asked.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def _guarded(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _unguarded(cell: Any) -> Any:
    return cell.removeprefix("'") if isinstance(cell, str) else cell


def text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]


def to_csv(table: pd.DataFrame) -> str:
    """Write the columns, not the index. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Without the byte-order mark, Excel would read UTF-8 in the system's code page, and show m² as mÂ².
    """
    table = table.copy()
    for name in text_columns(table):
        table[name] = table[name].map(_guarded)
    return "\N{BYTE ORDER MARK}" + table.rename(columns=_guarded).to_csv(index=False, lineterminator="\r\n")


def from_csv(content: bytes, text: list[str]) -> pd.DataFrame:
    """Read what `to_csv` wrote, given the columns that hold text. Release 0.1.0 wrote no byte-order mark."""
    table = pd.read_csv(
        io.BytesIO(content.removeprefix(codecs.BOM_UTF8)),
        dtype={_guarded(name): str for name in text},
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        **_EXACT,
    ).rename(columns=_unguarded)
    for name in text:
        table[name] = table[name].map(_unguarded)
    return table


def rounded(values: Array, digits: int = 8) -> Array:
    """Round to significant digits, which halves the size of a large table's file."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        power = 10.0 ** np.abs(places)
        short = np.where(places >= 0, np.rint(values * power) / power, np.rint(values / power) * power)
    return np.where(np.isfinite(short), short, values)

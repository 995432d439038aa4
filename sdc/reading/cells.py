"""Names and numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sdc.arrays import Array

Cells = Sequence[Any] | Array

MISFIT = math.inf  # what a cell reads as when it is neither a value nor a mark for a missing one
DECIMAL_MARKS = (".", ",")

_MISSING = frozenset(
    {"", "?", "-", "--", "---", ".", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_USUAL_BLANKS = frozenset({"", "?", "-", "NA", "N/A", "#N/A", "null", "NULL"})
_PLAIN = str.maketrans(dict.fromkeys("−‐‒–—", "-") | {"’": "'"} | dict.fromkeys("\0\ufeff\u200b\u200e\u200f\x1a", ""))
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def plain(cell: Any) -> str:
    """A cell's text without its typography, letter case and outer spaces."""
    text = str(cell)
    if not text.isascii() or not text.isprintable():
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    return text.strip().casefold()


def spelling(cell: Any) -> str:
    """A cell as a name or a label."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    return " ".join(str(cell).replace("\ufeff", "").split())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def folded(name: Any) -> str:
    """A column's name in the form in which names are compared."""
    return " ".join(re.split(r"[\s_-]+", plain(name).lstrip("#%"))).strip()


def bare(name: Any) -> str:
    """A folded name without the unit that follows it in brackets."""
    return re.sub(r" ?[(\[][^(\[]*[)\]]$", "", folded(name))


def number(cell: Any, mark: str) -> float:
    """A cell's value where `mark` is the decimal mark: NaN if it is missing, and MISFIT if it is no number."""
    if not isinstance(cell, str):
        return float(cell)
    text = plain(cell)
    if text in _MISSING:
        return math.nan
    if text[0] + text[-1] == "()":
        text = "-" + text[1:-1]
    elif text[-1] == "-":
        text = "-" + text[:-1]
    if not _NUMBER[mark].fullmatch(text):
        return MISFIT
    return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))


def is_number(cell: Any) -> bool:
    return any(math.isfinite(number(cell, mark)) for mark in DECIMAL_MARKS)


def numbers(cells: Cells, mark: str) -> Array:
    """`number` of every cell, with a short cut for those that Python reads as they are."""
    if isinstance(cells, np.ndarray):
        return cells.astype(float)
    texts = cells if mark == "." else [c.replace(".", "x").replace(",", ".") if type(c) is str else c for c in cells]
    with suppress(ValueError):
        return np.array(texts, float)
    with suppress(ValueError):
        return np.array(["nan" if text in _USUAL_BLANKS else text for text in texts], float)
    values = []
    for cell, text in zip(cells, texts, strict=True):
        try:
            values.append(float(text))
        except ValueError:
            values.append(number(cell, mark))
    return np.array(values, float)

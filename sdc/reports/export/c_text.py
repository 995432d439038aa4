"""Numbers and users' words as C. Words go only into comments and identifiers, as ASCII that can end neither."""

import json
import math
import re
import struct
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

#: Stands for a limit that is not there, as in `arithmetic.c`.
OPEN = 1e300
#: C99 need only tell identifiers apart by their first 63 characters.
LONGEST_WORD = 40


class Law(NamedTuple):
    """One case's control law: the `sizes` that it needs by their macros, its `tables`, and its `law_numbers`."""

    sizes: Mapping[str, int]
    tables: str
    initialiser: str


class Literals:
    """Writes numbers with every digit, and sums their bits as the self-test does."""

    def __init__(self) -> None:
        self.checksum = 0

    def number(self, value: float) -> str:
        value = float(value) + 0.0  # which drops the sign of a zero
        if math.isnan(value):
            raise ValueError("a number of its controller is NaN")
        if math.isinf(value):
            self._count(math.copysign(OPEN, value))
            return "OPEN" if value > 0 else "-OPEN"
        self._count(value)
        return repr(value)

    def integer(self, value: int) -> str:
        self._count(float(value))
        return str(int(value))

    def numbers(self, values: Iterable[float]) -> str:
        return f"{{{', '.join(map(self.number, values))}}}"

    def integers(self, values: Iterable[int]) -> str:
        return f"{{{', '.join(map(self.integer, values))}}}"

    def table(self, name: str, values: Any) -> str:
        """A flat array, with each row on new lines. C has no empty ones, so that gets a zero."""
        values = np.asarray(values) if np.size(values) else np.zeros(1)
        whole = values.dtype.kind == "i"
        write = self.integer if whole else self.number
        rows = [", ".join(map(write, row)) + "," for row in values.reshape(-1, values.shape[-1]).tolist()]
        listing = indented("\n".join(map(wrapped, rows)))
        return f"static const {'int' if whole else 'double'} {name}[] = {{\n{listing}\n}};\n"

    def _count(self, value: float) -> None:
        self.checksum = (self.checksum + int.from_bytes(struct.pack("<d", value), "little")) % 2**64


def braces(fields: Mapping[str, str]) -> str:
    """A structure's initialiser, with a field to a line."""
    lines = [f".{name} = {text if chr(10) in text else wrapped(text)}," for name, text in fields.items()]
    return "{\n" + indented("\n".join(lines)) + "\n}"


def wrapped(text: str) -> str:
    return text if len(text) < 96 else textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


def indented(text: str) -> str:
    return textwrap.indent(text, "    ")


def comment(value: Any) -> str:
    """A value as JSON, with no asterisk, which could open or close a comment, and no question mark for a trigraph."""
    return json.dumps(value).replace("*", "\\u002a").replace("?", "\\u003f")


def word(text: str) -> str:
    """The letters and digits of a name, for part of an identifier."""
    letters = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    return re.sub(r"[^A-Za-z0-9_]+", "_", letters).strip("_")[:LONGEST_WORD] or "unnamed"

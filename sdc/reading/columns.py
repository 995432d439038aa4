"""The columns of a table that are to be read, and what a column's name and first cells say of it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sdc.reading import units
from sdc.reading.cells import DECIMAL_MARKS, bare, folded, is_number, number, spelling
from sdc.reading.tables import Row, SourceTable

Column = str | int

DATE_WORDS = re.compile(r"date|datum|fecha|stamp|^data$")
_TIME_WORDS = re.compile(r"\b(t|time|elapsed|in|zeit|uhrzeit|temps|heure|tiempo|hora|tempo|tijd)\b|\W")

# What exports call the columns of a table with a row for each tag and time, as `folded` spells them.
TAG = re.compile(
    r"^(tag|var|variable|param|parameter|point|sensor|signal|channel|item|node|metric|series|station|site|location|"
    r"device|meter|instrument|pen|analyte|determinand|entity|messstelle|field|) ?(name|id|path|code|key|index|)$(?<=.)"
    r"|^(units?|uom)$"
)
VALUE = re.compile(r"(value|\bval|wert|valeur|valor|valore|waarde|reading|result|measurement)s?\b")
QUALITY = re.compile(
    r"qualit|calidad|kwaliteit|status|validity|integrity|questionable|flag|confidence"
    r"|\b(qc|qf|qual|(is)?(valid|good|bad))\b|.[ .](q|cd)$|^error( ?code)?$"
)


@dataclass(frozen=True)
class ColumnLayout:
    """The columns at `positions`, which share their times and give the variables `names`.

    The data follow from row `start` on, below the rows of `units`. `time` is one position, or those of the date and
    the time of day, or those of the year, month, day and so on. `where` holds the labels to keep, by position.
    With `tags`, one for each name, there is one column of values, and `tag_column` tells its rows apart.
    `paired` says that other columns have times of their own. `time_format` is the user's, if one is stated.
    """

    table: SourceTable
    start: int
    width: int
    header: list[str]
    units: list[Row]
    sample: list[Row]
    names: list[str]
    positions: list[int]
    time: list[int]
    where: dict[int, Sequence[Any]]
    tags: Sequence[str] = ()
    tag_column: int = -1
    paired: bool = False
    warnings: Sequence[str] = ()
    time_format: str | None = None

    def labels(self, position: int) -> list[str]:
        """A column's name, and what stands between that and the data."""
        return [self.header[position], *(spelling(row[position]) for row in self.units if position < len(row))]

    def title(self, position: int) -> str:
        return repr(self.header[position]) if self.header[position] else str(position)

    @property
    def time_unit(self) -> str:
        """The unit that the time's name or the row of units states, as in "Time (h)"."""
        words = (_TIME_WORDS.sub("", folded(label)) for label in self.labels(self.time[0]))
        return next((word for word in words if units.seconds_in(word)), "")

    @property
    def called_date(self) -> bool:
        return any(DATE_WORDS.search(folded(label)) for label in self.labels(self.time[0]))


def share(sample: list[Row], position: int, test: Callable[[Any], bool]) -> float:
    """The share of a column's cells with digits that pass the test."""
    cells = [row[position] for row in sample if position < len(row) and re.search(r"\d", str(row[position]))]
    return sum(map(test, cells)) / max(len(cells), 1)


def is_rising(sample: list[Row], position: int) -> bool:
    cells = [row[position] for row in sample if position < len(row) and is_number(row[position])]
    return any(all(a < b for a, b in pairwise(number(cell, mark) for cell in cells)) for mark in DECIMAL_MARKS)


def names_time(name: str) -> bool:
    if not re.search(r"\w", name):
        return False
    rest = _TIME_WORDS.sub("", bare(name))
    if rest == bare(name) and len(rest) < 3:  # h, d or y alone is more often something else
        return False
    if bare(name) == "t" and folded(name) != "t":  # T (°C) is a temperature
        return bool(units.seconds_in(_TIME_WORDS.sub("", folded(name))))
    return not rest or bool(units.seconds_in(rest) or DATE_WORDS.search(rest))

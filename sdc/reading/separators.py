"""What separates the cells in the lines of a text file."""

import csv
import re
from collections.abc import Callable
from itertools import pairwise

from sdc.reading.tables import is_value

_BEFORE_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)|(?<=:\d\d) (?=[AP]M\b)", re.IGNORECASE)


def find_separator(lines: list[str]) -> str:
    """The separator that brings out the most values. Spaces count only where nothing else separates."""
    if lines and (declared := re.match(r'"?sep=([^"\n\0])', lines[0], re.IGNORECASE)):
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


def find_alignment(lines: list[str]) -> tuple[str, Callable[[str], str]]:
    """For a table that is laid out with spaces: a separator, and how to write a line with it.

    A rule of dashes gives the columns' widths. Otherwise a date and its time are one cell if they have one name.
    """
    rule = next((line for line in lines if re.fullmatch(r" *[-=]{2,}( +[-=]{2,})+\s*", line)), "")
    starts = [match.start() for match in re.finditer(r"\S+", rule)][1:]
    rows = [line for line in lines if re.search(r"\d", line)][-20:]
    if rule and all(not line[k - 1 : k].strip() for line in rows[:-3] for k in starts):
        return "\t", lambda line: "\t".join(line[a:b].strip() for a, b in pairwise([0, *starts, None]))
    row = rows[len(rows) // 2] if rows else ""
    widths = {len(words) for line in lines if not any(map(is_value, words := line.lstrip("#%").split()))}
    if len(row.split()) not in widths and len(_BEFORE_CLOCK.sub("_", row).split()) in widths:
        return " ", lambda line: _BEFORE_CLOCK.sub("\xa0", line.strip().replace("\t", " "))
    return " ", lambda line: line.strip().replace("\t", " ")

"""The user's names, where a file that was read in the wrong code page misspells them.

A log is nearly all digits, which are the same in every page. Its few other letters often cannot tell its page, so that
a heading Débit from DOS arrives as D‚bit.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

from sdc.reading.cells import bare, folded
from sdc.reading.tables import Chunk, Row, SourceTable

_PAGES = ("utf-8", *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 866)))


def respell(table: SourceTable, names: Iterable[str]) -> SourceTable:
    """The table, with those of `names` restored that its first rows lack.

    Two headings that come out as the same name are refused later, as any two of one name are.
    """
    lacking = {folded(name) for name in names if not name.isascii()}
    if lacking:
        lacking -= {form(cell) for cell in set().union(*table.head) for form in (folded, bare)}
    if not lacking:
        return table
    restore = lru_cache(10_000)(partial(_restore, encoding=table.encoding, names=lacking))

    def mend(cells: Iterable[str]) -> Row:
        return [cell if cell.isascii() else restore(cell) for cell in cells]

    def chunks(start: int, positions: Sequence[int], width: int) -> Iterator[Chunk]:
        for chunk in table.chunks(start, positions, width):
            yield chunk._replace(columns=[mend(column) for column in chunk.columns])

    return replace(table, head=[mend(row) for row in table.head], chunks=chunks)


def _restore(cell: str, encoding: str, names: set[str]) -> str:
    """The cell in another page, if that makes it one of the folded `names` and no page makes it another."""
    found: dict[str, str] = {}
    for page in _PAGES:
        with suppress(UnicodeError):
            text = cell.encode(encoding).decode(page)
            if folded(text) in names or bare(text) in names:
                found.setdefault(bare(text), text)
    return found.popitem()[1] if len(found) == 1 else cell

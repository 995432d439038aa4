"""The same part of a report for several operating cases, merged into one. What they all share is said once."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sdc.reports.blocks import Block, Cell, Figure, Table, Text
from sdc.reports.formatting import in_case, listed
from sdc.reports.layout import cells

#: Whether the page draws a figure of a case, from the figure and that case's name.
Drawn = Callable[[Figure, str], bool]


def merged(by_case: Mapping[str, Sequence[Block]], drawn: Drawn = lambda figure, case: True) -> list[Block]:
    """Tables gain a column for the case, and figures its name. So does a paragraph that not all cases have."""
    alike: dict[Hashable, dict[str, Any]] = {}
    for case, blocks in by_case.items():
        for block in blocks:
            alike.setdefault(_identity(block), {})[case] = block
    found: list[Block] = []
    for group in alike.values():
        first = next(iter(group.values()))
        if isinstance(first, Figure):
            found += [of_case(figure, case, drawn(figure, case)) for case, figure in group.items()]
        elif isinstance(first, Table):
            found.append(_table(group, len(by_case)))
        elif len(group) == len(by_case):
            found.append(first)
        else:
            separator = "\n" if first.code else " "
            found.append(replace(first, text=f"In {listed(group)}:{separator}{first.text}"))
    return found


def of_case(figure: Figure, case: str, drawn: bool) -> Figure:
    """A figure that is named as one case's. If the page leaves out several, it names them together."""
    return replace(
        figure,
        title=in_case(figure.title, case),
        aside=figure.aside or not drawn,
        family=in_case(figure.title, "single cases"),
    )


def _identity(block: Block) -> Hashable:
    if isinstance(block, Table):
        return Table, block.title, tuple(block.columns)
    return (Text, block.text) if isinstance(block, Text) else (Figure, block.title)


def _table(by_case: Mapping[str, Table], count: int) -> Table:
    """Rows that begin alike stand together, and one that reads the same in all `count` cases stands once."""
    first = replace(next(iter(by_case.values())), caption=_caption(by_case))
    owners: dict[tuple[Cell, ...], list[str]] = {}
    for case, table in by_case.items():
        for row in dict.fromkeys(tuple(cells(row)) for row in table.rows):
            owners.setdefault(row, []).append(case)
    if all(len(cases) == count for cases in owners.values()):
        return first
    beginnings = [row[0] for row in owners]
    rows = []
    for row in sorted(owners, key=lambda row: beginnings.index(row[0])):
        cases = Cell("all", "quiet") if len(owners[row]) == count else Cell(", ".join(owners[row]))
        rows.append((row[0], cases, *row[1:]))
    return replace(first, columns=(first.columns[0], "Case", *first.columns[1:]), rows=rows)


def _caption(by_case: Mapping[str, Table]) -> str:
    """The sentences of the tables' captions. One that not all of them have names its cases."""
    owners: dict[str, list[str]] = {}
    for case, table in by_case.items():
        for sentence in filter(None, re.split(r"(?<=\.) ", table.caption)):
            owners.setdefault(sentence, []).append(case)
    return " ".join(
        sentence if len(cases) >= len(by_case) else f"In {listed(cases)}: {sentence}"
        for sentence, cases in owners.items()
    )

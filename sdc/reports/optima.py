"""The distinct local optima that a multi-start found, and the best structure among them."""

from collections.abc import Mapping
from typing import Any

from sdc.reports.blocks import Block, Cell, Section, Table, Text
from sdc.reports.formatting import label, number
from sdc.storage.record import Record

MOST_OPTIMA = 12


def highlights(record: Record) -> list[Text]:
    """The chosen alternatives, and how far the best feasible design with others lies behind."""
    named = [name for name in record.details["ranges"] if isinstance(record.decisions[name], str)]
    best, *others = record.details["optima"]
    for rival in others:
        differing = [name for name in named if rival["decisions"][name] != best["decisions"][name]]
        if differing and rival["feasible"]:
            chosen = ", ".join(f"{name}: {best['decisions'][name]}" for name in named)
            instead = ", ".join(f"{name}: {rival['decisions'][name]}" for name in differing)
            behind = number(abs(rival["objective"] - best["objective"]), 3)
            return [Text(f"The best structure is {chosen}. The next, with {instead}, is behind by {behind}.")]
    return []


def section(record: Record) -> Section:
    """The best designs that differ, and what it took to find them."""
    ranked, solver, sense = record.details["optima"], record.details.get("solver"), record.details["sense"]
    blocks: list[Block] = []
    if solver and record.details["ranges"]:
        words = f"The optimiser used {solver['starts']:,} starts and {solver['evaluations']:,} evaluations."
        if solver["failures"]:
            failures = "; ".join(f"{reason}, {count:,}" for reason, count in solver["failures"].items())
            words += f" Starting points that failed: {failures}."
        blocks.append(Text(words))
    if len(ranked) > 1:
        names = list(record.details["ranges"])
        rows = [
            [objective_cell(found), _behind(found, ranked[0]), *(found["decisions"][name] for name in names)]
            for found in ranked[:MOST_OPTIMA]
        ]
        columns = [sense.capitalize(), "Behind by", *(label(record, name) for name in names)]
        blocks.append(Table(columns, rows, caption=f"Best first, each with its {sense} as the method estimates it."))
    return Section("Optima", blocks)


def objective_cell(found: Mapping[str, Any]) -> Cell:
    text = number(found["objective"], 6)
    return Cell(text) if found["feasible"] else Cell(f"{text}, not feasible", "bad")


def _behind(found: Mapping[str, Any], best: Mapping[str, Any]) -> float | None:
    return abs(found["objective"] - best["objective"]) if found["feasible"] and found is not best else None

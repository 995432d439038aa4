"""What to relax after "infeasible", and by about how much.

The design that is shown is the nearest to the limits. So it becomes feasible once each limit that it misses is moved to
the value that it does keep, or is asked for no more often than it holds. Another design may need less.
"""

from collections.abc import Mapping
from typing import Any

from sdc.reports import design_tables, standings
from sdc.reports.blocks import Table, Text
from sdc.reports.formatting import JOINT, by_subset, limit_text, listed, percent, quantity
from sdc.storage.record import Record

#: A lower probability is worth offering from this share on.
LEAST_PROBABILITY = 0.5


def advice(record: Record) -> list[Table | Text]:
    if record.status != "infeasible":
        return []
    rows = [_row(record, limit) for limit in record.limits if standings.standing(limit).tone == "bad"]
    if not rows:
        return []
    caption = "With all of these changes the design below is about feasible. Leave some room for the verification."
    columns = "To make it feasible, relax", "To about", "That is by", "Or ask for"
    return [Table(columns, rows, caption=caption), *_ranges(record)]


def _row(record: Record, limit: Mapping[str, Any]) -> tuple[str, ...]:
    kept = limit["index"] if limit.get("quantile") is None else limit["quantile"]
    name = limit["variable"]
    moved = "", ""
    if kept is not None and name != JOINT:
        moved = quantity(record, name, kept), quantity(record, name, abs(kept - limit["limit"]))
    lower = limit["probability"] and not by_subset(limit) and (limit["lower_bound"] or 0) >= LEAST_PROBABILITY
    return limit_text(record, limit), *moved, percent(limit["lower_bound"], 1) if lower else ""


def _ranges(record: Record) -> list[Text]:
    """The nearest design may have been stopped by the end of a range."""
    ends = []
    for name, span in record.details["ranges"].items():
        side = design_tables.bound_reached(record.decisions.get(name), span)
        if side == "lower":
            ends.append(f"{name} below {quantity(record, name, span['low'])}")
        elif side == "upper":
            ends.append(f"{name} above {quantity(record, name, span['high'])}")
    return [Text(f"The search also ended on a bound, so it may help to allow {listed(ends)}.")] if ends else []

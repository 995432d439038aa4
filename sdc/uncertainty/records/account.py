"""What was read, as plain data and as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdc.reading import dates, units
from sdc.reading.rows import Rows
from sdc.uncertainty.records.grid import Grid, stretches

_LISTED_GAPS = 5
_LONG_GAP = 20  # usual spacings
_MOST_MADE_UP = 0.1  # of the time


def moment(time: float, rows: Rows) -> str:
    if rows.numbered:
        return f"{time:.10g} {rows.unit}".strip()
    return dates.written(time) if rows.dated else units.spoken(time, rows.unit)


def span(parts: list[Rows]) -> dict[str, str]:
    first = min(part.times.min() for part in parts)
    last = max(part.times.max() for part in parts)
    return {"from": moment(first, parts[0]), "to": moment(last, parts[0])}


def gaps(measured: Grid, interpolated: Grid, rows: Rows) -> dict[str, Any]:
    """How many breaks in the complete rows were closed, how many are open, and the longest of those."""
    firsts, lengths = stretches(interpolated)
    begins = interpolated.slots[firsts]
    ends = begins + lengths
    resumed = measured.slots[stretches(measured)[0]]
    sizes = begins[1:] - ends[:-1]
    opens = measured.origin + ends * measured.step
    longest = [
        {"from": moment(opens[k], rows), "length": units.spoken(sizes[k] * measured.step, rows.unit)}
        for k in np.argsort(-sizes, kind="stable")[:_LISTED_GAPS]
    ]
    return {"interpolated": int(np.count_nonzero(~np.isin(resumed, begins))), "open": len(sizes), "longest": longest}


def doubt_open_gaps(count: int, known_share: float) -> list[str]:
    if count <= 2 or known_share >= 0.5:
        return []
    return [
        f"Gaps take up {100 - 100 * known_share:.0f} % of the time, and are left out. That is right if nothing was "
        "measured then. If the file holds only changes, the quiet times are among them: raise max_gap."
    ]


def doubt_filled_gaps(measured: Grid, interpolated: Grid, block: float, rows: Rows) -> list[str]:
    """A warning if much of the record was filled in across gaps that are longer than a block, or else a week."""
    slots = measured.slots[(measured.rows > 0) & ~np.isnan(measured.values).any(axis=0)]
    if len(slots) < 2:
        return []
    spacings = np.diff(slots)
    week = 7 * dates.DAY / (units.seconds_in(rows.unit) or np.nan)
    long = (spacings > (block or week) / measured.step) & (spacings > _LONG_GAP * np.median(spacings))
    complete = interpolated.slots[~np.isnan(interpolated.values).any(axis=0)]
    closed = np.diff(np.searchsorted(complete, slots)) == spacings
    made_up = spacings[long & closed] - 1
    if made_up.sum() <= _MOST_MADE_UP * len(complete):
        return []
    return [
        f"{100 * made_up.sum() / len(complete):.0f} % of the record is filled in across long gaps, of up to "
        f"{units.spoken(made_up.max() * measured.step, rows.unit)}, so runs there hold no measurement. Unless the "
        "values really stayed so calm, lower max_gap."
    ]


def text(summary: Mapping[str, Any]) -> str:
    """A summary for people."""
    rows, breaks, span = summary["rows"], summary["gaps"], summary["span"]
    counts = [f"{rows['used']:,} used of {rows['read']:,}"]
    counts += [f"{rows['merged']:,} averaged with another in the same step"] * bool(rows["merged"])
    counts += [f"{rows['skipped']:,} more without a time skipped"] * bool(rows["skipped"])
    closed = f"{breaks['interpolated']:,} interpolated (up to {summary['max_gap']}), " * bool(breaks["interpolated"])
    longest = "".join(f"; the longest is {gap['length']} from {gap['from']}" for gap in breaks["longest"][:1])
    facts = {
        "span": f"{span['from']} to {span['to']}",
        "step": summary["step"],
        "rows": "; ".join(counts),
        "gaps": f"{closed}{breaks['open']:,} left open{longest}" if closed or longest else "none",
        "blocks": f"{summary['blocks']:,} of {summary['block']}",
    }
    if summary.get("replay"):
        facts["blocks"] = f"none: runs replay the {summary['block']} from {summary['replay']}"
    if cycles := summary.get("cycles"):
        facts["cycles"] = "; ".join(name + ", which these blocks break" * (not kept) for name, kept in cycles.items())
    lines = list(facts.items())
    for name, column in summary["columns"].items():
        scale = f" × {column['scale']:.6g}" * (column["scale"] != 1)
        origin = f"column {column['column']!r}{scale}" + f", {column['missing']:,} missing" * bool(column["missing"])
        origin += f", mean weighted by {column.get('weight')}" * ("weight" in column)
        lines.append((name, f"{column['lowest']:.6g} to {column['highest']:.6g}, mean {column['mean']:.6g} ({origin})"))
    lines += [("note", note) for note in summary.get("notes", ())]
    lines += [("warning", warning) for warning in summary.get("warnings", ())]
    width = max(len(name) for name, _ in lines)
    return "\n".join([f"Records from {summary['source']}", *(f"  {name:<{width}}  {fact}" for name, fact in lines)])

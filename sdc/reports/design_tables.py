"""The tables of what to build and what it costs."""

import math
from collections.abc import Mapping
from typing import Any

from sdc.optimize.decisions import Range
from sdc.reports import cases, control
from sdc.reports.blocks import Cell, Table
from sdc.reports.formatting import (
    bare_limit_text,
    heading,
    listed,
    number,
    objective_label,
    objective_name,
    percent,
    resolving,
    unit,
)
from sdc.reports.standings import sizing
from sdc.storage.record import Record

WIDEST_OPTIONS = 50  # characters of a list of them


def decisions(record: Record) -> Table:
    """Each decision against its range. A fixed tuning is left to the report, where it would bury what was decided."""
    left_out = fixed_tuning(record)
    rows = [
        (
            name,
            _value(value, record.details["ranges"].get(name)),
            "" if isinstance(value, str) else unit(record, name),
            *_placed(value, record.details["ranges"].get(name)),
        )
        for name, value in record.decisions.items()
        if name not in left_out
    ]
    columns = ("Decision", "Value", "Unit", "Range")
    caption = control.in_brief(record)
    if left_out:
        caption = f"{caption} The report's section on the controller has its fixed tuning.".strip()
    if not cases.stated(record):
        return Table((*columns, ""), rows, caption=caption)
    rows = [(*row[:-1], _joined(row[-1], _set_by(record, row[0]))) for row in rows]
    return Table((*columns, "Set by"), rows, caption=caption)


def _value(value: Any, span: Mapping[str, Any] | None) -> str:
    """A narrow range far from zero, as of a temperature in kelvin, needs more digits."""
    if span is None or span.get("low") is None or span.get("high") is None:
        return number(value, 6 if span is None else 4)
    return resolving(value, (span["high"] - span["low"]) / 100)


def fixed_tuning(record: Record) -> list[str]:
    """The names of the controller's settings that were not searched, if anything else was."""
    ranges = record.details["ranges"]
    if record.kind != "codesign" or not ranges:
        return []
    sizes = {"controller", *record.details["plant"]["roles"]}
    return [name for name in record.decisions if name not in ranges and cases.plain_name(record, name) not in sizes]


def bound_reached(value: Any, span: Mapping[str, Any] | None) -> str | None:
    """The end of its range that a decision lies on, as "lower" or "upper"."""
    return {"on lower bound": "lower", "on upper bound": "upper"}.get(_placed(value, span)[1].text)


def _joined(mark: Cell, reason: Cell) -> Cell:
    """A decision's mark against its range and what else sets it, in the tone of the more urgent."""
    return Cell("; ".join(filter(None, [mark.text, reason.text])), mark.tone if mark.text else reason.tone)


def _set_by(record: Record, decision: str) -> Cell:
    """The case that sizes a decision, with its limit, or else the cases that replace its fixed value."""
    if entry := sizing(record, "decisions").get(decision):
        position = entry["limit"]
        reason = "it fails beyond" if position is None else bare_limit_text(record, record.limits[position])
        return Cell(f"{entry['case']}: {reason}")
    replacing = [case for case, own in cases.stated(record).items() if decision in own["values"]]
    return Cell(f"replaced in {listed(replacing)}", "quiet") if replacing else Cell("")


def _placed(value: Any, span: Mapping[str, Any] | None) -> tuple[Cell, Cell]:
    if span is None:
        return Cell("fixed", "quiet"), Cell("")
    if "options" in span:
        options = span["options"]
        names = ", ".join(map(number, options))
        fitting = len(options) <= 4 and len(names) <= WIDEST_OPTIONS
        return Cell(names if fitting else f"{len(options)} options", "quiet"), Cell("")
    low, high = span["low"], span["high"]
    if low is None or high is None:
        words, side, end = ("at least", "lower", low) if high is None else ("at most", "upper", high)
        if end is None:
            return Cell("free", "quiet"), Cell("")
        touching = value is not None and math.isclose(value, end, rel_tol=1e-6, abs_tol=1e-9)
        return Cell(f"{words} {number(end)}", "quiet"), Cell(f"on {side} bound", "warning") if touching else Cell("")
    words = f"{_value(low, span)} to {_value(high, span)}" + (", log" if span.get("log") else "")
    if value is None or low == high:
        return Cell(words, "quiet"), Cell("")
    if not low - 1e-6 * (high - low) <= value <= high + 1e-6 * (high - low):
        return Cell(words, "quiet"), Cell("outside", "warning")
    if span.get("kind") == "integer" and value != round(value):
        return Cell(words, "quiet"), Cell("not whole", "warning")
    allowed = Range(low, high, bool(span.get("log")))
    reached = allowed.end_at(value)
    mark = Cell(f"on {reached} bound", "warning") if reached else Cell("")
    return Cell(words, "quiet", allowed.position(value)), mark


def costs(record: Record) -> Table:
    """The terms of the objective. They have shares only where all have one sign."""
    amounts = [amount for amount in record.costs.values() if amount is not None]
    whole = sum(amounts) if amounts and (min(amounts) >= 0 or max(amounts) <= 0) and len(amounts) > 1 else 0
    rows: list[Any] = [
        (
            name,
            number(amount, 5),
            share(abs(amount / whole)) if whole and amount is not None else "",
        )
        for name, amount in record.costs.items()
    ]
    if record.objective is not None and len(rows) != 1:
        rows.append(("total", number(record.objective, 5), ""))
    columns = (heading(objective_label(record)), "Amount", "Of total")
    if sized := sizing(record, "costs"):
        return Table((*columns, "Set by"), [(*row, sized.get(row[0], "")) for row in rows], caption=_margin(record))
    return Table(columns, rows, caption=_margin(record))


def _margin(record: Record) -> str:
    margin = record.details.get("margin_cost")
    if margin is None or not record.details["plan"]["design_runs"] or not any(each["runs"] for each in record.limits):
        return ""
    paid = f"is {percent(margin)} of the {objective_name(record)}" if margin >= 5e-5 else "costs nothing"
    return f"The margin for confidence {paid}. It lets a finite number of runs prove the probabilities."


def share(part: float) -> Cell:
    """A part of a whole, with its bar."""
    return Cell(f"{100 * part:.1f} %", share=part)

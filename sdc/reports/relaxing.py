"""What to relax where a design misses its limits, and by about how much.

The design that is shown becomes feasible once each limit that it misses is moved to a value that it does keep, or is
asked for no more often than it holds. A limit at the runs' bare quantile would fail a new test half of the time. So the
value is the one that passes a test of as many runs nine times in ten, and the probability is the confidence bound.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdc.reports import cases, design_tables, distributions, rare, standings
from sdc.reports.blocks import Table, Text
from sdc.reports.formatting import JOINT, MISSING, amount, in_case, limit_text, listed, percent, rounded_up, unit
from sdc.storage.record import Record
from sdc.uncertainty import confidence

#: A lower probability is worth offering from this one on.
LEAST_PROBABILITY = 0.5
#: Enough digits for any value that was rounded on purpose.
ALL_DIGITS = 10
BEYOND = "beyond"


def advice(record: Record) -> list[Table | Text]:
    missed = [k for k, limit in enumerate(record.limits) if standings.standing(limit).tone == "bad"]
    if not missed:
        return []
    rows = [_row(record, position) for position in missed]
    caption = (
        "With one change from each row, the design below should pass verification. Another design may need smaller "
        "changes."
    )
    if any(row[1].startswith((MISSING, BEYOND)) for row in rows):
        caption += " Where no exact value is given, the runs cannot tell how far the limit would have to move."
    columns = "To keep this design, relax", "To about", "That is by", "Or ask for"
    return [Table(columns, rows, caption=caption), *_ranges(record)]


def _row(record: Record, position: int) -> tuple[str, ...]:
    limit = record.limits[position]
    if limit["variable"] == JOINT:
        name = in_case("the joint probability", limit.get("case"))
        return name, _lower_probability(record, limit) or MISSING, "", ""
    return limit_text(record, limit), *_wider_limit(record, position), _lower_probability(record, limit)


def _wider_limit(record: Record, position: int) -> tuple[str, str]:
    """The new value of a limit, and its distance from the present one."""
    limit = record.limits[position]
    value, enough = _safe_value(record, position)
    if value is None or not math.isfinite(value) or not standings.is_beyond(limit, value):
        return MISSING, ""
    gap = rounded_up(abs(value - limit["limit"]), 3)
    moved = limit["limit"] + gap if limit["side"] == "upper" else limit["limit"] - gap
    symbol = unit(record, limit["variable"])
    if enough:
        return amount(moved, symbol, ALL_DIGITS), amount(gap, symbol)
    return f"{BEYOND} {amount(moved, symbol, ALL_DIGITS)}", f"over {amount(gap, symbol)}"


def _safe_value(record: Record, position: int) -> tuple[float | None, bool]:
    """A value that the design keeps with a margin for the test, and whether there were enough runs to tell.

    With too few it is the worst run's, which the limit would have to pass.
    """
    limit = record.limits[position]
    if limit["achieved"] is None:
        return standings.estimate(limit).value, True
    sign = 1 if limit["side"] == "upper" else -1
    values = np.sort(sign * distributions.samples(record, position))  # failed runs sort last
    if not len(values):
        return None, False
    if len(values) < confidence.fewest_runs(limit["probability"]):
        return sign * float(values[-1]), False
    rank = math.ceil(confidence.passing_share(limit["probability"], len(values)) * len(values))
    return sign * float(values[rank - 1]), True


def _lower_probability(record: Record, limit: Mapping[str, Any]) -> str:
    """In the form in which the limit was stated."""
    if (limit["lower_bound"] or 0) < LEAST_PROBABILITY or limit["lower_bound"] >= 1:
        return ""
    if limit.get("once_in"):
        return rare.at_most(record, limit)
    return percent(1 - rounded_up(1 - limit["lower_bound"], 2), ALL_DIGITS)


def _ranges(record: Record) -> list[Text]:
    """An unverified design may lie on a bound only because that is cheapest, so it gets no such advice."""
    if record.status != "infeasible":
        return []
    ends = []
    reaches_an_input = False
    for name, span in record.details["ranges"].items():
        side = design_tables.bound_reached(record.decisions.get(name), span)
        symbol = unit(record, name)
        role = record.details["plant"]["roles"].get(cases.plain_name(record, name))
        reaches_an_input |= side is not None and role == "input"
        if side == "lower" and span["low"] != 0:
            ends.append(f"{name} below {amount(span['low'], symbol, 6)}")
        elif side == "upper":
            ends.append(f"{name} above {amount(span['high'], symbol, 6)}")
    words = f"This design lies at the end of a range, so it may also help to allow {listed(ends)}."
    words += " A range cannot pass an input's own bounds." if reaches_an_input else ""
    return [Text(words)] if ends else []

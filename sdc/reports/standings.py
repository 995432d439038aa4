"""How each limit of a result stands: whether it holds, how urgent it is, and which ones bind."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from sdc.reports import cases
from sdc.reports.blocks import Cell
from sdc.reports.formatting import asked, by_subset
from sdc.storage.record import Record


class Estimate(NamedTuple):
    value: float | None
    name: str


def estimate(limit: Mapping[str, Any]) -> Estimate:
    """A limit's variable at its probability: by the fresh runs where those show a miss, and otherwise by the index.

    The index says little of a tail that is too rare to count, so such a limit has no value.
    """
    if limit["probability"] is None:
        return Estimate(limit["index"], "nominal value")
    if by_subset(limit):
        return Estimate(None, "")
    if limit.get("quantile") is not None and standing(limit).tone == "bad":
        return Estimate(limit["quantile"], f"{asked(limit)} quantile")
    return Estimate(limit["index"], "index")


def standing(limit: Mapping[str, Any]) -> Cell:
    """Whether one limit holds."""
    if limit["probability"] is None or limit["achieved"] is None:
        if limit["index"] is None or (limit["probability"] is not None and not is_beyond(limit)):
            return Cell("not checked", "warning")
        return Cell("missed", "bad") if is_beyond(limit) else Cell("holds", "good")
    if limit["lower_bound"] >= limit["probability"]:
        return Cell("verified", "good")
    return Cell("not confirmed", "warning") if limit["achieved"] >= limit["probability"] else Cell("missed", "bad")


def urgency(limit: Mapping[str, Any]) -> tuple[bool, float, float]:
    """Highest for a limit that is not verified, then for the strictest, then for that with least to spare."""
    if limit["lower_bound"] is None:
        return False, 0.0, 0.0
    return limit["lower_bound"] < limit["probability"], limit["probability"], -limit["lower_bound"]


def tightest(record: Record) -> Mapping[str, Any] | None:
    """The most urgent of the tested limits."""
    return max((limit for limit in record.limits if limit["lower_bound"] is not None), key=urgency, default=None)


def binding(record: Record) -> list[int]:
    """The positions of the limits that have a shadow price, or that size a decision."""
    priced = (record.details.get("shadow_prices") or {}).get("limits", ())
    entries = [*priced, *sizing(record, "decisions").values()]
    return list(dict.fromkeys(entry["limit"] for entry in entries if entry["limit"] is not None))


def weakest_case(record: Record) -> str | None:
    """That of a limit which is missed, or else of the tightest, of one that binds, or of the highest sensitivity."""
    missed = [limit for limit in record.limits if standing(limit).tone == "bad"]
    bound = [record.limits[position] for position in binding(record)]
    limit = max(missed, key=urgency, default=None) or tightest(record) or next(iter(bound), None)
    return limit.get("case") if limit else least_robust_case(record)


def least_robust_case(record: Record) -> str | None:
    """The case with the highest peak sensitivity, if any has one. A peak that is not finite is stored as None."""
    found = {case: own["robustness"] for case, own in cases.stated(record).items() if own.get("robustness")}
    return max(found, key=lambda case: found[case]["peak_sensitivity"] or math.inf, default=None)


def sizing(record: Record, what: str) -> dict[str, Any]:
    return (record.details.get("sizing") or {}).get(what, {})


def is_beyond(limit: Mapping[str, Any], value: float | None = None) -> bool:
    """Whether a value breaks a limit. By default that is its index."""
    value = limit["index"] if value is None else value
    sign = 1 if limit["side"] == "upper" else -1
    return value is not None and sign * (value - limit["limit"]) > 0

"""The sentences that open and close a summary: the verdict, and the warnings and notes."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from sdc.reports import cases, rare, records
from sdc.reports.blocks import Text, Tone
from sdc.reports.formatting import (
    asked,
    by_subset,
    limit_text,
    percent,
    proven,
    quantity,
)
from sdc.reports.standings import is_beyond, standing
from sdc.storage.record import Record

TONES: dict[str, Tone] = {"verified": "good", "solved": "good", "unverified": "warning", "infeasible": "bad"}


def verdict(record: Record) -> Text:
    """The status in words, with the limits that caused it. What its records cannot prove comes first."""
    drawn = records.drawn(record)
    if record.status == "verified":
        runs = max(limit["runs"] or 0 for limit in record.limits)
        bands = (record.details.get("verification") or {}).get("bands", ())
        sides = "each side of " * any(band["achieved"] < band["probability"] for band in bands)
        holds = f"{sides}every limit holds as often as asked"
        several = len(cases.stated(record)) > 1
        holds += f" in all {len(cases.stated(record))} cases" * several
        count = f"{_run_counts(record)} {'fresh ' * (drawn == 'fresh')}runs{' a case' * several}"
        words = {
            "fresh": f"{holds.capitalize()}, shown on {count} that the design never saw.",
            "resampled": f"In {count} resampled from the records, {holds}.",
            "replayed": f"{holds.capitalize()} when the records are replayed, which is no evidence for any other "
            "period.",
        }[drawn]
        if any(map(by_subset, record.limits)):
            words = f"{holds.capitalize()}, by fresh runs that the design never saw."
        if not runs:
            words = "Every limit always holds: nothing uncertain can move its variable, so that took no runs to show."
    elif record.status == "solved":
        words = "The design keeps its limits at nominal values. " if record.limits else ""
        words += "No limit has a probability to verify."
    elif record.status == "unverified":
        short = [_shortfall(record, limit) for limit in record.limits if standing(limit).tone != "good"]
        words = " ".join([f"The {drawn} runs do not confirm this design.", *short])
    elif not record.decisions and record.details.get("failure"):
        words = f"{str(record.details['failure']).rstrip('.')}."
    else:
        searched = record.details.get("search", {}).get("candidates", 0) > 1
        words = "No feasible design was found. Shown is the nearest." if searched else "This design is not feasible."
        misses = [_miss(record, limit) for limit in record.limits if is_beyond(limit)]
        failure = record.details.get("failure")
        words = " ".join([words, *misses, *([f"It failed: {str(failure).rstrip('.')}."] if failure else [])])
    if record.status != "infeasible":
        words = f"{records.caveat(record)} {words}".lstrip()
    return Text(words, tone(record))


def _run_counts(record: Record) -> str:
    """The number of runs that tested the design, or its range over the cases."""
    most: dict[str | None, float] = {}
    for limit in record.limits:
        if limit["runs"]:
            most[limit.get("case")] = max(limit["runs"], most.get(limit.get("case"), 0))
    ends = min(most.values(), default=0), max(most.values(), default=0)
    return " to ".join(dict.fromkeys(f"{end:,.0f}" for end in ends))


def tone(record: Record) -> Tone:
    """That of the status, unless the records cannot vouch for it."""
    return "warning" if record.status == "verified" and records.unproven(record) else TONES[record.status]


def _miss(record: Record, limit: Mapping[str, Any]) -> str:
    name = limit["variable"]
    value = limit["index"]
    what = "nominal value" if limit["probability"] is None else "index"
    if limit["probability"] and limit.get("quantile") is not None and standing(limit).tone == "bad":
        value = limit["quantile"]
        what = f"{asked(limit)} quantile"
    gap = quantity(record, name, abs(value - limit["limit"]))
    return f"It misses {limit_text(record, limit)} by {gap}: its {what} is {quantity(record, name, value)}."


def _shortfall(record: Record, limit: Mapping[str, Any]) -> str:
    if limit["achieved"] is None:
        return _miss(record, limit) if is_beyond(limit) else f"The limit {limit_text(record, limit)} was not checked."
    if by_subset(limit) or limit.get("once_in"):
        return rare.shortfall(record, limit)
    return (
        f"The limit {limit_text(record, limit)} held in {percent(limit['achieved'])} of them, which proves "
        f"{proven(limit)} and not the {asked(limit)} asked."
    )


def remarks(record: Record) -> list[Text]:
    """The study's warnings, then its notes."""
    coded = zip_longest(record.details["warnings"], record.details.get("warning_codes", ()))
    warnings = [Text(f"Warning{f' [{code}]' if code else ''}: {words}", "warning") for words, code in coded if words]
    return warnings + [Text(f"Note: {words}", "quiet") for words in record.details["notes"]]

"""The sentences that open and close a summary: the verdict, and the warnings and notes."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from sdc.reports import cases, rare, records
from sdc.reports.blocks import Text, Tone
from sdc.reports.formatting import (
    JOINT,
    amount,
    asked,
    by_subset,
    heading,
    in_case,
    limit_text,
    near_limit,
    percent,
    proven,
    rounded_up,
    unit,
)
from sdc.reports.standings import estimate, is_beyond, standing
from sdc.storage.record import Record
from sdc.uncertainty import confidence

TONES: dict[str, Tone] = {"verified": "good", "solved": "good", "unverified": "warning", "infeasible": "bad"}
#: The most limits that a verdict names. The tables have them all.
MOST_NAMED = 3


def verdict(record: Record) -> Text:
    """The status in words, with the limits that caused it. What its records cannot prove comes first."""
    if record.status == "infeasible":
        return Text(_infeasible(record), tone(record))
    words = {"verified": _verified, "solved": _solved, "unverified": _unverified}[record.status](record)
    return Text(f"{records.caveat(record)} {words}".lstrip(), tone(record))


def opening(record: Record) -> Text:
    """The verdict, which points to any warnings, since those come last."""
    found = verdict(record)
    count = len(record.details["warnings"])
    if not count:
        return found
    pointer = "Read the warning below." if count == 1 else f"Read the {count} warnings below."
    return Text(f"{found.text} {pointer}", found.tone)


def _verified(record: Record) -> str:
    if not any(limit["runs"] for limit in record.limits):
        return "Every limit always holds, since nothing uncertain affects its variable. No runs were needed."
    bands = (record.details.get("verification") or {}).get("bands", ())
    holds = "every limit holds as often as asked"
    if any(band["achieved"] < band["probability"] for band in bands):
        holds = f"each side of {holds}"
    count = len(cases.stated(record))
    each = ""
    if count > 1:
        holds += " in both cases" if count == 2 else f" in all {count} cases"
        each = " per case"
    drawn = records.drawn(record)
    if drawn == "resampled":
        return f"In {_run_counts(record)} runs{each} resampled from the records, {holds}."
    if drawn == "replayed":
        return f"{heading(holds)} when the records are replayed, which is no evidence for any other period."
    runs = "fresh runs" if any(map(by_subset, record.limits)) else f"{_run_counts(record)} fresh runs{each}"
    return f"{heading(holds)}. This was tested on {runs}, which were not used to find the design."


def _solved(record: Record) -> str:
    words = "No limit has a probability to verify."
    return f"The design keeps its limits at nominal values. {words}" if record.limits else words


def _unverified(record: Record) -> str:
    short = [_shortfall(record, limit) for limit in record.limits if standing(limit).tone != "good"]
    sentences = [f"The {records.drawn(record)} runs do not confirm this design.", *_first_few(short)]
    plan = record.details.get("plan")
    if plan and not plan["design_runs"] and record.details["ranges"]:
        sentences.append("It was chosen by the index alone, and not corrected on simulated runs.")
    return " ".join(sentences)


def _infeasible(record: Record) -> str:
    failure = str(record.details.get("failure") or "").rstrip(".")
    if failure and not record.decisions:
        return f"{failure}."
    sentences = ["This design is not feasible."]
    if record.details.get("search", {}).get("candidates", 0) > 1:
        sentences = ["No feasible design was found. The design below came nearest."]
    missed = [limit for limit in record.limits if standing(limit).tone == "bad"]
    missed = missed or [limit for limit in record.limits if is_beyond(limit)]
    sentences += _first_few([_miss(record, limit) for limit in missed])
    if failure:
        sentences.append(f"It failed: {failure}.")
    return " ".join(sentences)


def _first_few(sentences: list[str]) -> list[str]:
    others = len(sentences) - MOST_NAMED
    if others < 2:
        return sentences
    return [*sentences[:MOST_NAMED], f"{others} more limits fall short too."]


def _run_counts(record: Record) -> str:
    """The number of runs that tested the design, or its range over the cases."""
    most: dict[str | None, float] = {}
    for limit in record.limits:
        if limit["runs"]:
            most[limit.get("case")] = max(limit["runs"], most.get(limit.get("case"), 0))
    ends = min(most.values(), default=0), max(most.values(), default=0)
    return " to ".join(dict.fromkeys(f"{end:,.0f}" for end in ends))


def tone(record: Record) -> Tone:
    """That of the status, unless the records are too short to prove it."""
    return "warning" if record.status == "verified" and records.unproven(record) else TONES[record.status]


def _miss(record: Record, limit: Mapping[str, Any]) -> str:
    """By how far a limit is missed, or else how often."""
    value, what = estimate(limit)
    tested = limit["achieved"] is not None
    if value is None or (tested and (limit["variable"] == JOINT or not is_beyond(limit, value))):
        return _shortfall(record, limit)
    symbol = unit(record, limit["variable"])
    gap = amount(abs(value - limit["limit"]), symbol, 4)
    reached = f"{near_limit(limit, value)} {symbol}".strip()
    return f"It misses {limit_text(record, limit)} by {gap}: its {what} is {reached}."


def _shortfall(record: Record, limit: Mapping[str, Any]) -> str:
    """How often a limit held that is not verified."""
    subject = f"The limit {limit_text(record, limit)}"
    if limit["achieved"] is None:
        known = is_beyond(limit) and estimate(limit).value is not None
        return _miss(record, limit) if known else f"{subject} was not checked."
    if by_subset(limit) or limit.get("once_in"):
        return rare.shortfall(record, limit)
    if limit["variable"] == JOINT:
        subject = in_case("All limits at once", limit.get("case"))
    held = percent(limit["achieved"])
    if standing(limit).tone == "bad":
        return f"{subject} held in only {held} of the runs, and {asked(limit)} was asked."
    return (
        f"{subject} held in {held} of the runs. That proves only {proven(limit)}, and {asked(limit)} was asked, so "
        f"it needs {_more_runs(limit)}more margin."
    )


def _more_runs(limit: Mapping[str, Any]) -> str:
    needed = confidence.runs_to_verify(limit["probability"], limit["achieved"])
    if needed is None:
        return ""
    runs = max(needed, 2 * limit["runs"])
    return f"about {rounded_up(runs, 2):,.0f} runs, or "


def remarks(record: Record) -> list[Text]:
    """The study's warnings, then its notes."""
    coded = zip_longest(record.details["warnings"], record.details.get("warning_codes", ()))
    warnings = [Text(f"Warning{f' [{code}]' if code else ''}: {words}", "warning") for words, code in coded if words]
    return warnings + [Text(f"Note: {words}", "quiet") for words in record.details["notes"]]

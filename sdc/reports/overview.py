"""The first screen and the terminal summary: what to build, what it costs, and whether each limit holds."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from sdc.optimize.decisions import Range
from sdc.reports import cases, rare, records, statistics
from sdc.reports.blocks import Cell, Table, Text, Tone
from sdc.reports.formatting import (
    JOINT,
    achieved_text,
    asked,
    bare_limit_text,
    by_subset,
    heading,
    in_case,
    joint_limit,
    limit_text,
    listed,
    number,
    objective_label,
    objective_name,
    percent,
    proven,
    quantity,
    unit,
)
from sdc.storage.record import Record
from sdc.uncertainty.confidence import CONFIDENCE, OVERALL_CONFIDENCE

TONES: dict[str, Tone] = {"verified": "good", "solved": "good", "unverified": "warning", "infeasible": "bad"}
ON_BOUND = 1e-3  # of the range
WIDEST_OPTIONS = 50  # characters of a list of them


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
        misses = [_miss(record, limit) for limit in record.limits if _beyond(limit)]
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


def standing(limit: Mapping[str, Any]) -> Cell:
    """Whether one limit holds."""
    if limit["probability"] is None or limit["achieved"] is None:
        if limit["index"] is None or (limit["probability"] is not None and not _beyond(limit)):
            return Cell("not checked", "warning")
        return Cell("missed", "bad") if _beyond(limit) else Cell("holds", "good")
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
    entries = [*priced, *_sizing(record, "decisions").values()]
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


def _sizing(record: Record, what: str) -> dict[str, Any]:
    return (record.details.get("sizing") or {}).get(what, {})


def _beyond(limit: Mapping[str, Any]) -> bool:
    sign = 1 if limit["side"] == "upper" else -1
    return limit["index"] is not None and sign * (limit["index"] - limit["limit"]) > 0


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
        return _miss(record, limit) if _beyond(limit) else f"The limit {limit_text(record, limit)} was not checked."
    if by_subset(limit) or limit.get("once_in"):
        return rare.shortfall(record, limit)
    return (
        f"The limit {limit_text(record, limit)} held in {percent(limit['achieved'])} of them, which proves "
        f"{proven(limit)} and not the {asked(limit)} asked."
    )


def decisions(record: Record) -> Table:
    """Each decision against its range. A fixed tuning is left to the report, where it would bury what was decided."""
    left_out = fixed_tuning(record)
    rows = [
        (
            name,
            value,
            "" if isinstance(value, str) else unit(record, name),
            *_placed(value, record.details["ranges"].get(name)),
        )
        for name, value in record.decisions.items()
        if name not in left_out
    ]
    columns = ("Decision", "Value", "Unit", "Range")
    caption = "The controller's fixed tuning is in the report." if left_out else ""
    if not cases.stated(record):
        return Table((*columns, ""), rows, caption=caption)
    rows = [(*row[:-1], _joined(row[-1], _set_by(record, row[0]))) for row in rows]
    return Table((*columns, "Set by"), rows, caption=caption)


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
    if entry := _sizing(record, "decisions").get(decision):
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
    words = f"{number(low)} to {number(high)}" + (", log" if span.get("log") else "")
    if value is None or low == high:
        return Cell(words, "quiet"), Cell("")
    if not low - 1e-6 * (high - low) <= value <= high + 1e-6 * (high - low):
        return Cell(words, "quiet"), Cell("outside", "warning")
    if span.get("kind") == "integer" and value != round(value):
        return Cell(words, "quiet"), Cell("not whole", "warning")
    position = Range(low, high, bool(span.get("log"))).position(value)
    bound = "on lower bound" if position <= ON_BOUND else "on upper bound" if position >= 1 - ON_BOUND else ""
    return Cell(words, "quiet", position), Cell(bound, "warning" if bound else "plain")


def costs(record: Record) -> Table:
    """The terms of the objective. They have shares only where all have one sign."""
    amounts = [amount for amount in record.costs.values() if amount is not None]
    whole = sum(amounts) if amounts and (min(amounts) >= 0 or max(amounts) <= 0) and len(amounts) > 1 else 0
    rows: list[Any] = [
        (
            name,
            number(amount, 5),
            share(amount / whole) if whole and amount is not None else "",
        )
        for name, amount in record.costs.items()
    ]
    if record.objective is not None and len(rows) != 1:
        rows.append(("total", number(record.objective, 5), ""))
    columns = (heading(objective_label(record)), "Amount", "Share")
    if sized := _sizing(record, "costs"):
        return Table((*columns, "Set by"), [(*row, sized.get(row[0], "")) for row in rows], caption=_margin(record))
    return Table(columns, rows, caption=_margin(record))


def _margin(record: Record) -> str:
    margin = record.details.get("margin_cost")
    if margin is None or not record.details["plan"]["design_runs"] or not any(each["runs"] for each in record.limits):
        return ""
    paid = f"is {percent(margin)} of the {objective_name(record)}" if margin >= 5e-5 else "costs nothing"
    return f"The margin for confidence {paid}."


def share(part: float) -> Cell:
    """A part of a whole, with its bar."""
    return Cell(f"{100 * part:.1f} %", share=part)


def limits(record: Record) -> Table:
    """Each limit with what was asked and what the fresh runs show."""
    tested = any(limit["probability"] is not None for limit in record.limits)
    bounded, unproven = "record_bounds" in record.details, records.unproven(record)
    keys = estimates(record) if tested else ["index"]
    rows: list[Any] = []
    for limit in record.limits:
        jointly = joint_limit(record, limit) is not None and not _beyond(limit)
        shown = "jointly" if jointly else asked(limit), achieved_text(record, limit), proven(limit)
        rows.append(
            (
                limit_text(record, limit),
                Cell("see joint", "quiet") if jointly else standing(limit),
                *(shown if tested else ("", "", "")),
                *[Cell(records.vouched(limit), "warning" if limit in unproven else "plain")] * bounded,
                *(None if jointly else limit[key if limit["probability"] else "index"] for key in keys),
            )
        )
    runs = max((limit["runs"] or 0 for limit in record.limits if not by_subset(limit)), default=0)
    caption = f"Achieved: the share of {runs:,.0f} {records.drawn(record)} runs that kept the limit. {meanings(record)}"
    columns = (
        "Limit",
        "Verdict",
        "Asked",
        "Achieved",
        "At least",
        *["Record bound"] * bounded,
        *(key.capitalize() if tested else "Value" for key in keys),
    )
    return Table(columns, rows, caption=" ".join([*[caption] * bool(runs), *joint_shares(record)]))


def run_length(record: Record) -> str:
    """What a co-design's probabilities refer to."""
    scenario = record.details.get("scenario")
    if not scenario or all(limit["probability"] is None for limit in record.limits):
        return ""
    warm_up = statistics.warm_up(record)
    words = f"Each probability is for one whole run of {statistics.span(record, scenario['duration'] - warm_up)}"
    return f"{words}, after a warm-up of {statistics.span(record, warm_up)}" if warm_up else words


def meanings(record: Record) -> str:
    """What the figures beside a limit's achieved share are."""
    words = f"At least: its lower bound, at {percent(_confidence(record))} confidence.{records.caption(record)}"
    if "quantile" in estimates(record):
        words += " Quantile: the value that those runs kept as often as asked."
    if "index" in estimates(record):
        words += " Index: the method's own estimate of the variable at the probability asked."
    if any(limit["variable"] == JOINT for limit in record.limits):
        words += " Joint excess: a run's largest scaled excess over the limits above it, at most 0 if it keeps all."
    return words


def estimates(record: Record) -> list[str]:
    """The keys that give a limit's variable at its probability. The index is shown where a design rests on it."""
    if not all("quantile" in limit for limit in record.limits) or not any(limit["runs"] for limit in record.limits):
        return ["index"]
    plan = record.details.get("plan")
    unused = record.kind == "codesign" and (plan is None or plan["design_runs"] or not record.details["ranges"])
    return ["quantile"] if unused else ["quantile", "index"]


def _confidence(record: Record) -> float:
    """What holds over all rounds. Release 0.1.0 stored the confidence of one, also where it had made several."""
    verification = record.details.get("verification") or {}
    return OVERALL_CONFIDENCE if len(verification.get("rounds", ())) > 1 else verification.get("confidence", CONFIDENCE)


def joint_shares(record: Record) -> list[str]:
    """Sentences on how often all limits held at once, and both sides of each band."""
    verification = record.details.get("verification") or {}
    sentences = []
    tested = Counter(limit.get("case") for limit in record.limits if limit["probability"] is not None)
    if verification.get("joint") is not None and max(tested.values(), default=0) > 1:
        where = ", in the case where that is rarest" * (len(tested) > 1)
        sentences.append(f"All limits held at once in {percent(verification['joint'])} of the runs{where}.")
    for band in _weakest_bands(verification.get("bands", ())):
        ends = " and ".join(quantity(record, band["variable"], band[side]) for side in ("lower", "upper"))
        runs = in_case(f"{percent(band['achieved'])} of the runs", band.get("case"))
        sentences.append(f"In {runs}, {band['variable']} stayed between {ends}.")
    return sentences


def _weakest_bands(bands: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Each two-sided limit once, in the case that keeps it least often."""
    alike: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for band in bands:
        alike.setdefault(tuple(band[key] for key in ("variable", "lower", "upper", "probability")), []).append(band)
    return [min(group, key=lambda band: band["achieved"]) for group in alike.values()]


def remarks(record: Record) -> list[Text]:
    """The study's warnings, then its notes."""
    coded = zip_longest(record.details["warnings"], record.details.get("warning_codes", ()))
    warnings = [Text(f"Warning{f' [{code}]' if code else ''}: {words}", "warning") for words, code in coded if words]
    return warnings + [Text(f"Note: {words}", "quiet") for words in record.details["notes"]]

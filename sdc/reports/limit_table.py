"""The table of the limits: what was asked of each, and what the fresh runs show."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from sdc.reports import records, statistics
from sdc.reports.blocks import Cell, Table
from sdc.reports.formatting import (
    JOINT,
    achieved_text,
    asked,
    by_subset,
    in_case,
    joint_limit,
    limit_text,
    near_limit,
    percent,
    proven,
    quantity,
)
from sdc.reports.standings import is_beyond, standing
from sdc.storage.record import Record
from sdc.uncertainty.confidence import CONFIDENCE, OVERALL_CONFIDENCE


def limits(record: Record) -> Table:
    """Each limit with what was asked and what the fresh runs show."""
    tested = any(limit["probability"] is not None for limit in record.limits)
    bounded, unproven = "record_bounds" in record.details, records.unproven(record)
    keys = estimates(record) if tested else ["index"]
    rows: list[Any] = []
    for limit in record.limits:
        jointly = joint_limit(record, limit) is not None and not is_beyond(limit)
        shown = "jointly" if jointly else asked(limit), achieved_text(record, limit), proven(limit)
        rows.append(
            (
                limit_text(record, limit),
                Cell("see joint", "quiet") if jointly else standing(limit),
                *(shown if tested else ("", "", "")),
                *[Cell(records.bound_text(limit), "warning" if limit in unproven else "plain")] * bounded,
                *(
                    None if jointly else near_limit(limit, limit[key if limit["probability"] else "index"])
                    for key in keys
                ),
            )
        )
    runs = max((limit["runs"] or 0 for limit in record.limits if not by_subset(limit)), default=0)
    sentences = []
    if runs:
        sentences.append(f"Achieved: the fraction of {runs:,.0f} {records.drawn(record)} runs that kept the limit.")
        sentences.append(meanings(record))
    if tested and any(limit["probability"] is None and not joint_limit(record, limit) for limit in record.limits):
        sentences.append("A nominal limit shows its variable's value in the last column.")
    columns = (
        "Limit",
        "Verdict",
        "Asked",
        "Achieved",
        "At least",
        *["Record bound"] * bounded,
        *(key.capitalize() if tested else "Value" for key in keys),
    )
    return Table(columns, rows, caption=" ".join([*sentences, *joint_shares(record)]))


def run_length(record: Record) -> str:
    """What the probabilities of a study over time refer to."""
    if all(limit["probability"] is None for limit in record.limits):
        return ""
    if not (scenario := record.details.get("scenario")):
        return "Each probability is for one whole batch" if record.kind == "batch" else ""
    warm_up = statistics.warm_up(record)
    words = f"Each probability is for one whole run of {statistics.span(record, scenario['duration'] - warm_up)}"
    return f"{words}, after a warm-up of {statistics.span(record, warm_up)}" if warm_up else words


def meanings(record: Record) -> str:
    """What the figures beside a limit's achieved fraction are."""
    words = f"At least: the lower {percent(_confidence(record))} confidence bound on it.{records.caption(record)}"
    if "quantile" in estimates(record):
        words += " Quantile: the value that the variable stayed within as often as asked."
    if "index" in estimates(record):
        words += " Index: the design method's own estimate of the variable at the probability asked."
    if any(limit["variable"] == JOINT for limit in record.limits):
        words += " Joint excess: a run's largest scaled violation of any limit, so 0 or less if it keeps them all."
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
        where = ", in the worst case" * (len(tested) > 1)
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

"""How well a co-design's loop is controlled: its slowest mode, its margins and its saturation, for each case."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sdc.reports.blocks import Cell, Table
from sdc.reports.formatting import MISSING, number, percent
from sdc.storage.record import Record

Row = Sequence[str | float | Cell | None]

LOST_RUNS = {"poor": "poor margins", "unstable": "an unstable loop", "no_steady_state": "no steady state"}
MARGINS = "Margins are for the linearised loop, each at the input where it is smallest."


def table(record: Record) -> Table:
    """For a result without cases."""
    closed = (record.details.get("controller") or {}).get("inputs")
    columns = "Closed loop" if closed else "Without control", "Value", "Unit"
    found = [(name, value, symbol) for name, symbol, value in rows(record, [record])]
    return Table(columns, found, caption=caption([record]))


def caption(views: Sequence[Record]) -> str:
    """What the rows mean, and whether the runs are too short for the slowest mode."""
    sentences = []
    times = [(_slowest_time(view), view) for view in views if view.details.get("stability")]
    if any(time == math.inf for time, _ in times):
        sentences.append("The plant integrates, so it does not return to its steady state.")
    elif any(time is not None and time > view.details["scenario"]["duration"] for time, view in times):
        sentences.append("The slowest time constant is longer than a run, so a run ends before that mode has settled.")
    if any(view.details.get("robustness") for view in views):
        sentences.append(MARGINS)
    if any((view.details.get("robustness") or {}).get("over_draws") for view in views):
        sentences.append("max_sensitivity= bounds the peak at nominal parameters only.")
    return " ".join(sentences)


def rows(record: Record, views: Sequence[Record]) -> list[Row]:
    """Each has a name, a unit and an entry for each of the `views`, which are the record's cases."""
    return [*_slowest(record, views), *_margins(record, views), *_over_draws(views), *_saturation(record, views)]


def drawn_peak(drawn: Mapping[str, Any], key: str) -> str:
    return "unbounded" if drawn[key] is None and drawn["unstable"] else number(drawn[key], 3)


def _slowest(record: Record, views: Sequence[Record]) -> Iterator[Row]:
    if any(view.details.get("stability") for view in views):
        yield "slowest time constant", record.details["plant"]["time_unit"] or "", *map(_time_constant, views)


def _time_constant(view: Record) -> str | Cell:
    if not view.details.get("stability"):
        return MISSING
    time = _slowest_time(view)
    if time is None:
        return Cell("unstable", "bad")
    return "∞" if math.isinf(time) else number(time, 3)


def _slowest_time(view: Record) -> float | None:
    """None for an unstable loop.

    Without control, a neutral mode is an integrator of the plant. Under control it only divides the work among inputs
    that have the same effect, and is left out.
    """
    stability = view.details["stability"]
    controller = view.details["controller"]
    if stability["radius"] is None or stability["radius"] >= 1:
        return None
    if stability["neutral_modes"] and not controller["inputs"]:
        return math.inf
    return -controller["sample_time"] / math.log(stability["radius"]) if stability["radius"] > 0 else 0.0


def _margins(record: Record, views: Sequence[Record]) -> Iterator[Row]:
    found = [view.details.get("robustness") for view in views]
    if not any(found):
        return
    yield "peak sensitivity", "", *(number(each and each["peak_sensitivity"], 3) for each in found)
    for kind, symbol in (("gain", ""), ("phase", "°"), ("delay", record.details["plant"]["time_unit"] or "")):
        yield f"{kind} margin", symbol, *(_least(each, f"{kind}_margin") for each in found)


def _least(robustness: Mapping[str, Any] | None, key: str) -> str:
    if not robustness or not robustness["margins"]:
        return MISSING
    finite = [row[key] for row in robustness["margins"] if row[key] is not None]
    return number(min(finite), 3) if finite else "∞"


def _over_draws(views: Sequence[Record]) -> Iterator[Row]:
    """The highest peak over the parameters that are drawn once a run, and the shares of runs that any case loses."""
    found = [(view.details.get("robustness") or {}).get("over_draws") for view in views]
    if not any(found):
        return
    yield (
        "peak sensitivity, worst parameters",
        "",
        *(drawn_peak(each, "worst_peak") if each else MISSING for each in found),
    )
    for key, words in LOST_RUNS.items():
        if any(each and each[key] for each in found):
            yield f"runs with {words}", "", *(percent(each[key], 0) if each else MISSING for each in found)


def _saturation(record: Record, views: Sequence[Record]) -> Iterator[Row]:
    """A row for each input that some case holds on a bound for a hundredth of the time."""
    tables = [view.tables.get("performance") for view in views]
    for name in (record.details.get("controller") or {}).get("inputs", ()):
        shares = [None if own is None else own[f"saturated.{name}"].mean() for own in tables]
        if any(share is not None and share >= 0.01 for share in shares):
            yield f"time with {name} on a bound", "", *(percent(share, 1) for share in shares)

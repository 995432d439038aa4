"""A co-design's statistics and the start of its runs, in words and tables. Older results have neither."""

from collections.abc import Mapping
from typing import Any

from sdc.reports.blocks import Table
from sdc.reports.formatting import listed, number, quantity, unit
from sdc.storage.record import Record


def stated(record: Record) -> dict[str, dict[str, Any]]:
    """Each statistic's definition, by its name."""
    return (record.details.get("scenario") or {}).get("statistics") or {}


def source(record: Record, name: str) -> str:
    """The variable that a statistic is taken of. A variable is its own."""
    return stated(record).get(name, {}).get("variable", name)


def warm_up(record: Record) -> float:
    return (record.details.get("scenario") or {}).get("warm_up") or 0.0


def span(record: Record, time: float) -> str:
    return f"{number(time)} {record.details['plant']['time_unit'] or ''}".strip()


def start(record: Record) -> str:
    """Where the runs start."""
    initial = (record.details.get("scenario") or {}).get("initial")
    if initial == "settled":
        return "the closed loop's steady state for each run's parameters"
    given = listed(f"{name} {quantity(record, name, value)}" for name, value in (initial or {}).items())
    return f"{given}, and otherwise the nominal steady state" if given else "the nominal steady state"


def definition(record: Record, name: str) -> str:
    given = stated(record)[name]
    variable = given["variable"]
    if given["kind"] == "TimeOutside":
        ends = (("below", "lower"), ("above", "upper"))
        sides = [f"{word} {quantity(record, variable, given[end])}" for word, end in ends if end in given]
        return f"fraction of the time with {variable} {' or '.join(sides)}"
    words = {"Mean": "time average", "Std": "standard deviation over time", "Travel": "travel"}
    text = f"{words.get(given['kind'], given['kind'])} of {variable}"
    text += f", weighted by {given['weight']}" if "weight" in given else ""
    return text + (f", over each {span(record, given['window'])}" if "window" in given else "")


def table(record: Record) -> Table:
    """Each statistic's scatter over the shared runs."""
    found = record.details.get("statistics") or {}
    rows = [
        (name, definition(record, name), unit(record, name), *(each[key] for key in ("mean", "std", "p05", "p95")))
        for name, each in found.items()
    ]
    caption = "Over runs that are the same for every design under this scenario."
    if any("window" in each for each in stated(record).values()):
        caption += " With windows, the 5 % point is of each run's lowest and the 95 % point of its highest."
    return Table(("Statistic", "Is the", "Unit", "Mean", "Standard deviation", "5 %", "95 %"), rows, caption=caption)


def side_by_side(named: Mapping[str, Record]) -> Table:
    """The mean of each statistic that any of the results has."""
    owners = {name: record for record in named.values() for name in record.details.get("statistics") or ()}
    rows = [
        (
            name,
            unit(owner, name),
            *((r.details.get("statistics") or {}).get(name, {}).get("mean") for r in named.values()),
        )
        for name, owner in owners.items()
    ]
    return Table(("Statistic", "Unit", *named), rows, caption="Means over each result's shared runs.")


def differences(records: list[Record]) -> list[str]:
    """What differs in how the results' runs started or were judged."""
    records, found = [record for record in records if record.kind == "codesign"], []
    if len(warm_ups := dict.fromkeys(span(record, warm_up(record)) for record in records)) > 1:
        found.append(f"Their warm-ups differ ({listed(warm_ups)}), so they were evaluated over different times.")
    if len(starts := dict.fromkeys(map(start, records))) > 1:
        found.append(f"Their runs start differently: {'; '.join(starts)}.")
    every = [stated(record) for record in records]
    defined = {name: [each[name] for each in every if name in each] for own in every for name in own}
    if unlike := [repr(name) for name, given in defined.items() if any(each != given[0] for each in given)]:
        found.append(f"They define {listed(unlike)} differently.")
    return found

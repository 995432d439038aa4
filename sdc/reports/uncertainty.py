"""What a study took to be uncertain, in plain words. Results before release 0.3 have only what was written."""

import re
from collections.abc import Mapping
from typing import Any

from sdc.reports import cases, merging
from sdc.reports.blocks import Section, Table
from sdc.storage.record import Record

#: The rows that the summary has room for.
MOST_ROWS = 12


def summary(record: Record) -> list[Table]:
    """The table, or the beginning of a long one."""
    whole = table(record)
    if len(whole.rows) <= MOST_ROWS:
        return [whole]
    caption = f"The report lists {len(whole.rows) - MOST_ROWS} more."
    return [Table(whole.columns, whole.rows[:MOST_ROWS], caption=caption)]


def section(record: Record) -> Section:
    """All of a table that the summary cuts short."""
    whole = table(record)
    return Section("Uncertainty", [whole] if len(whole.rows) > MOST_ROWS else [])


def table(record: Record) -> Table:
    """A row for each source. Cases that share it share the row."""
    if not cases.stated(record):
        return _table(record.details)
    (merged,) = merging.merged({case: [_table(own)] for case, own in cases.stated(record).items()})
    assert isinstance(merged, Table)
    return merged


def step_size(record: Record, kind: str, name: str) -> float | None:
    """The study's own change of a load or a set point, if any. A constant set point takes its variable's scatter."""
    sources = record.details["scenario"].get("sources", ())
    own = [each for each in sources if each["name"] == name and (each["kind"] == "setpoint") == (kind == "setpoint")]
    sizes = [each["size"] for each in own]
    if not sizes and kind == "setpoint" and "performance" in record.tables:
        sizes = [record.tables["performance"][f"variance.{name}"].mean() ** 0.5]
    return max((size for size in sizes if size and size > 1e-9 * abs(record.nominal[name])), default=None)


def _table(details: Mapping[str, Any]) -> Table:
    """The variables of one record share a row."""
    names: dict[tuple[str, int | None], list[str]] = {}
    for position, source in enumerate(_sources(details)):
        name = f"set point of {source['name']}" if source["kind"] == "setpoint" else source["name"]
        names.setdefault((source["words"], None if source["kind"] == "record" else position), []).append(name)
    rows = [(", ".join(own) if len(own) <= 3 else f"{len(own)} variables", words) for (words, _), own in names.items()]
    return Table(("Uncertain", "Described as"), rows)


def _sources(details: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    scenario = details.get("scenario") or {}
    if "sources" in scenario:
        return scenario["sources"]
    written = details.get("uncertainty_in_words") or scenario.get("uncertainty") or details.get("uncertainty") or {}
    return [
        {"name": name, "kind": "record", "words": "from records"}
        if text.startswith("Records(")
        else {"name": name, "kind": None, "words": _brief(text)}
        for name, text in written.items()
    ]


def _brief(source: str) -> str:
    """A source as it was written, without the arguments that were left out."""
    return re.sub(r", \w+=None|\bdistribution=| #\w+", "", source)

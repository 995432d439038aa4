"""A result with operating cases, taken apart: each case as the record that a study of it alone would have left.

Whatever is drawn for a result without cases can so be drawn for one case. The costs stay those of the whole study.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sdc.storage.record import Record, Row

#: The details that speak of several cases, or count the limits of them all.
OF_THE_WHOLE = ("cases", "per_case", "conflict", "sizing", "shadow_prices", "sources", "records", "record_bounds")


def stated(record: Record) -> dict[str, dict[str, Any]]:
    """Each case's details, by its name. A result without cases has none."""
    return record.details.get("cases") or {}


def main(record: Record) -> str:
    """The first of the cases with the greatest weight."""
    return max(stated(record), key=lambda case: stated(record)[case]["weight"])


def apart(record: Record) -> dict[str, Record]:
    """The record of each case, by its name."""
    return {case: alone(record, case) for case in stated(record)}


def alone(record: Record, case: str) -> Record:
    """The record of one case. Its limits count from 0, and its own decisions have their plain names."""
    own = stated(record)[case]
    limits = [Row(limit) for limit in record.limits if limit["case"] == case]
    for limit in limits:
        del limit["case"]
    details = {key: value for key, value in record.details.items() if key not in OF_THE_WHOLE} | own
    details["ranges"] = _as_in(case, record, record.details["ranges"])
    if case != main(record):
        details.pop("replay", None)
    decisions = _as_in(case, record, record.decisions)
    decisions |= {name: value for name, value in own["values"].items() if name in decisions}
    tables = _tables(record, case)
    return replace(record, decisions=decisions, nominal=own["nominal"], limits=limits, details=details, tables=tables)


def own_decisions(record: Record) -> dict[str, tuple[str, str]]:
    """The plain name and the case of each decision that one case takes for itself, by its name in the result."""
    names = record.details.get("per_case", ())
    return {f"{name}[{case}]": (name, case) for name in names for case in stated(record)}


def plain_name(record: Record, decision: str) -> str:
    """A decision's name, without any case."""
    own = own_decisions(record)
    return own[decision][0] if decision in own else decision


def position_within(record: Record, position: int) -> int:
    """Where the limit at this position in the result stands among those of its case."""
    case = record.limits[position]["case"]
    return sum(limit["case"] == case for limit in record.limits[:position])


def samples(record: Record, case: str) -> pd.DataFrame:
    """One case's fresh runs, with a column for each of its limits in their order, which is not that of the table."""
    columns: list[str] = []
    for position, limit in enumerate(limit for limit in record.limits if limit["case"] == case):
        name = f"{limit['variable']}.{limit['side']}"
        columns.append(f"{name}.{position}" if name in columns else name)
    return _rows(record.tables["samples"], case).reindex(columns=columns)


def _as_in(case: str, record: Record, by_decision: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of the shared decisions, and of this case's own under their plain names."""
    own = own_decisions(record)
    found = {}
    for decision, value in by_decision.items():
        name, owner = own.get(decision, (decision, case))
        if owner == case:
            found[name] = value
    return found


def _tables(record: Record, case: str) -> dict[str, pd.DataFrame]:
    """The case's rows of each table that has some, without the columns that only other cases fill."""
    renamed = {"case.": "case"} if "case" in record.details["plant"]["roles"] else {}
    tables = {}
    for name, table in record.tables.items():
        if "case" not in table:
            continue
        rows = samples(record, case) if name == "samples" else _rows(table, case).dropna(axis=1, how="all")
        if len(rows):
            tables[name] = rows.rename(columns=renamed)
    return tables


def _rows(table: pd.DataFrame, case: str) -> pd.DataFrame:
    return table[table["case"] == case].drop(columns="case").reset_index(drop=True)

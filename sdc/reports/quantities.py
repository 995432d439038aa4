"""The figures of a result that a table of several results has as its columns, and that can be plotted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sdc.reports import cases
from sdc.reports.formatting import in_case, label, objective_label, unit, with_unit
from sdc.storage.record import Record

_OF_STATISTICS = {"statistic": ("mean", "mean"), "p05": ("p05", "5 % point of"), "p95": ("p95", "95 % point of")}


class Quantity(NamedTuple):
    value: Any
    #: For an axis, with the unit.
    words: str
    #: What it may be called for short, if no other has that name.
    short: str = ""


def of(record: Record) -> dict[str, Quantity]:
    """By the names of their columns, such as cost.capital, decision.area or quantile.level.upper."""
    sense = record.details["sense"]
    found = {"objective": Quantity(record.objective, objective_label(record), sense)}
    for term, amount in record.costs.items():
        found[f"{sense}.{term}"] = Quantity(amount, with_unit(term, record.details.get("unit")), term)
    for name, value in record.decisions.items():
        found[f"decision.{name}"] = Quantity(value, label(record, name), name)
    for key in ("achieved", "lower_bound", "return_period", "return_period_bound", "quantile"):
        for limit in (limit for limit in record.limits if key in limit):
            found[f"{key}.{_column(limit)}"] = Quantity(limit[key], _describe(record, limit, key))
    holders: Mapping[Any, Any] = cases.stated(record)
    for case, details in (holders or {None: record.details}).items():
        found |= _of_statistics(record, details.get("statistics") or {}, case)
    return found


def _column(limit: Mapping[str, Any]) -> str:
    """A limit's name in the CSV file, such as level.upper, or level.upper[turndown] in an operating case."""
    return _with_case(f"{limit['variable']}.{limit['side']}", limit.get("case"))


def _with_case(name: str, case: str | None) -> str:
    return name if case is None else f"{name}[{case}]"


def _describe(record: Record, limit: Mapping[str, Any], key: str) -> str:
    variable = in_case(limit["variable"], limit.get("case"))
    which = f"the {limit['side']} limit on {variable}"
    if key == "quantile":
        return with_unit(f"{limit['side']} quantile of {variable}", unit(record, limit["variable"]))
    if key.startswith("return_period"):
        least = "least " if key.endswith("bound") else ""
        return with_unit(f"{least}return period of {which}", record.details["plant"]["time_unit"])
    return f"{'least ' if key == 'lower_bound' else ''}fraction of runs that keep {which}"


def _of_statistics(record: Record, statistics: Mapping[str, Any], case: str | None) -> dict[str, Quantity]:
    found = {}
    for name, figures in statistics.items():
        for prefix, (key, words) in _OF_STATISTICS.items():
            own = _with_case(name, case)
            axis = with_unit(f"{words} {in_case(name, case)}", unit(record, name))
            found[f"{prefix}.{own}"] = Quantity(figures.get(key), axis, own if key == "mean" else "")
    return found

"""Tables with a column for each operating case: the limits, how the plant is run, and its nominal values."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sdc.reports import cases, limit_table, loop_table, records, standings
from sdc.reports.blocks import Cell, Table
from sdc.reports.formatting import (
    JOINT,
    MISSING,
    achieved,
    achieved_text,
    asked,
    bare_limit_text,
    joint_limit,
    near_limit,
    number,
    percent,
    proven,
    unit,
)
from sdc.storage.record import Record

Entry = str | float | Cell | None
Limit = Mapping[str, Any]

MOST_COLUMNS = 6  # of cases in one table, which then still fits a terminal


def alike_limits(record: Record) -> list[dict[str, int]]:
    """For each limit that was stated, its position in the result for each case that has it."""
    groups: dict[tuple[Any, ...], dict[str, int]] = {}
    for position, limit in enumerate(record.limits):
        stated = tuple(limit[key] for key in ("variable", "side", "limit", "probability"))
        groups.setdefault(stated, {}).setdefault(limit["case"], position)
    last = {JOINT: 1, "peak sensitivity": 2}
    return [groups[stated] for stated in sorted(groups, key=lambda stated: last.get(stated[0], 0))]


def limits(record: Record) -> list[Table]:
    """What each case achieves of each limit, and how near it comes."""
    names = list(cases.stated(record))
    binding = standings.binding(record)
    rows: list[list[Entry]] = []
    for positions in alike_limits(record):
        held = [record.limits[positions[case]] if case in positions else None for case in names]
        first = next(limit for limit in held if limit)
        outcomes = [
            _outcome(record, limit, positions[case] in binding) if limit else MISSING
            for case, limit in zip(names, held, strict=True)
        ]
        rows.append(
            [bare_limit_text(record, first), "jointly" if joint_limit(record, first) else asked(first), *outcomes]
        )
        for words, read in _figures(record) if first["probability"] else ():
            entries = [read(limit) if limit else MISSING for limit in held]
            if any(entry.text != MISSING for entry in entries if isinstance(entry, Cell)):
                rows.append([Cell(f"  {words}", "quiet"), "", *entries])
    return _fitting(Table(("Limit", "Asked", *names), rows, caption=_caption(record, bool(binding))), 2)


def operation(record: Record, each_case: Mapping[str, Record]) -> list[Table]:
    """Each case's weight and values, where its loops rest, and their margins."""
    views = list(each_case.values())
    rows: list[Sequence[Entry]] = [("weight", "", *(percent(view.details["weight"]) for view in views))]
    given = dict.fromkeys(name for view in views for name in view.details["values"])
    controlled = (record.details.get("controller") or {}).get("outputs", [])
    inputs = [name for name, role in record.details["plant"]["roles"].items() if role == "input"]
    for name in given:
        if name not in (*controlled, *inputs):
            rows.append((name, unit(record, name), *(_value(view, name) for view in views)))
    for name in controlled:
        rows.append((f"set point of {name}", unit(record, name), *(_setpoint(view, name) for view in views)))
    for name in inputs:
        rows.append((f"steady {name}", unit(record, name), *(_value(view, name) for view in views)))
    rows += loop_table.rows(record, views)
    caption = "The weights average the costs over the cases. Limits hold in every case, whatever its weight."
    caption = f"{caption} {loop_table.caption(views)}".strip()
    return _fitting(Table(("Case", "Unit", *each_case), rows, caption=caption), 2)


def nominal(record: Record, each_case: Mapping[str, Record]) -> list[Table]:
    """Every variable at each case's steady state."""
    views = list(each_case.values())
    roles = record.details["plant"]["roles"]
    rows = [
        (name, unit(record, name), Cell(roles.get(name, ""), "quiet"), *(_value(view, name) for view in views))
        for name in dict.fromkeys(name for view in views for name in view.nominal)
    ]
    return _fitting(Table(("Variable", "Unit", "Role", *each_case), rows), 3)


def _fitting(table: Table, leading: int) -> list[Table]:
    """The table in parts, each with its `leading` columns and a few of the cases. The last has the caption."""
    parts = []
    for start in range(leading, len(table.columns), MOST_COLUMNS):
        own = slice(start, start + MOST_COLUMNS)
        rows = [[*row[:leading], *row[own]] for row in table.rows]
        parts.append(Table([*table.columns[:leading], *table.columns[own]], rows))
    return [*parts[:-1], replace(parts[-1], caption=table.caption)]


def _outcome(record: Record, limit: Limit, binds: bool) -> Cell:
    """The share of runs that kept a limit, or else its variable's value, after a word if it is not simply kept."""
    standing = standings.standing(limit)
    share = achieved(record, limit)
    if joint_limit(record, limit) and standing.tone == "good":
        return Cell(percent(share))
    if share is None and standing.text == "not checked":
        return standing
    figure = near_limit(limit, limit["index"]) if share is None else achieved_text(record, limit)
    if standing.tone != "good":
        return Cell(f"{standing.text}: {figure}", standing.tone)
    return Cell(f"binds: {figure}" if binds else figure, "good")


def _figures(record: Record) -> Iterator[tuple[str, Callable[[Limit], Cell]]]:
    """The lines below a limit with a probability: the name of each, and what gives a case's entry."""
    unproven = records.unproven(record)
    yield "at least", lambda limit: Cell(proven(limit))
    yield "record bound", lambda limit: Cell(records.bound_text(limit), "warning" if limit in unproven else "plain")
    for key in limit_table.estimates(record):
        yield key, partial(_estimate, key)


def _estimate(key: str, limit: Limit) -> Cell:
    return Cell(near_limit(limit, limit[key]))


def _caption(record: Record, binding: bool) -> str:
    sentences = []
    if any(limit["runs"] for limit in record.limits):
        sentences.append(
            f"The percentages are the fractions of each case's {records.drawn(record)} runs that kept the limit."
        )
        sentences.append(limit_table.meanings(record))
    if any(limit["probability"] is None and not joint_limit(record, limit) for limit in record.limits):
        sentences.append("A nominal limit shows its variable's value.")
    if binding:
        sentences.append("A limit binds where relaxing it would improve the design.")
    return " ".join([*sentences, *limit_table.joint_shares(record)])


def _value(view: Record, name: str) -> Entry:
    """A named option is stored as its position among the nominal values, so what was given comes first."""
    return (view.nominal | view.decisions | view.details["values"]).get(name)


def _setpoint(view: Record, name: str) -> Entry:
    followed = view.tables.get("trajectories", {}).get(f"setpoint.{name}")
    if followed is None:
        return _value(view, name)
    return " to ".join(dict.fromkeys([number(followed.min()), number(followed.max())]))

"""Several results on one plant, side by side."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.arrays import Array
from sdc.reports import (
    cases,
    comparability,
    distributions,
    merging,
    overview,
    rare,
    responses,
    standings,
    statistics,
    structures,
)
from sdc.reports.blocks import INK, Block, Cell, Figure, Section, Table, Text, series
from sdc.reports.formatting import (
    MISSING,
    achieved,
    asked,
    by_subset,
    heading,
    joint_limit,
    limit_text,
    number,
    objective_label,
    objective_name,
    percent,
    proven,
    signed,
    unit,
)
from sdc.reports.page import Page, Tile
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Named = dict[str, Record]


def comparison(records: Sequence[Record], names: Sequence[str] = ()) -> Page:
    """The first result is the one that the others are measured against."""
    comparability.check(records)
    named = dict(zip(names or comparability.names(records), records, strict=True))
    first = records[0]
    objective = heading(objective_name(first))
    tiles = [
        Tile(name, number(r.objective, 5), f"{objective}, {r.status}", overview.TONES[r.status])
        for name, r in named.items()
    ]
    in_each_case = partial(_in_each_case, named, comparability.shared_cases(records))
    opening: list[Block] = [
        *_differences(named),
        *(Text(f"Warning: {words}", "warning") for words in comparability.caveats(records, list(named))),
        _decisions(named, tuning=False),
        _costs(named),
        _limits(named),
        *in_each_case(lambda each: [statistics.side_by_side(each), _performance(each)]),
        _decisions(named, tuning=True),
    ]
    sections = [
        Section(f"{objective} breakdown", _cost_figures(named)),
        Section("Responses", in_each_case(_responses)),
        Section("Distributions", in_each_case(_distributions)),
        Section("Repeat these runs", [Text(r.details["command"], code=True) for r in records if r.details["command"]]),
    ]
    title = " against ".join(named) if len(named) == 2 else f"{len(named)} designs compared"
    return Page(title, f"{first.details['plant']['name']} · comparison", tiles, opening, sections)


def _in_each_case(
    named: Named, shared: dict[str, list[Record]], blocks: Callable[[Named], Sequence[Block]]
) -> list[Block]:
    """What is drawn from the results' runs. Where any has operating cases, it is drawn for those that they share."""
    if not any(map(cases.stated, named.values())):
        return list(blocks(named))
    return merging.merged({case: blocks(dict(zip(named, views, strict=True))) for case, views in shared.items()})


def _union(groups: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(entry for group in groups for entry in group))


def _differences(named: Named) -> list[Text]:
    (base_name, base), *others = named.items()
    objective, texts, sampled = objective_name(base), [], False
    for name, record in others:
        if base.objective is None or record.objective is None:
            texts.append(Text(f"{name} and {base_name} do not both have a {objective} to compare.", "warning"))
            continue
        gap = record.objective - base.objective
        relative = f" ({percent(abs(gap / base.objective))})" if base.objective else ""
        size = f"{number(abs(gap))}{relative} {'above' if gap > 0 else 'below'}" if gap else "equal to"
        found = comparability.difference(base, record)
        sampled |= found is not None and found.margin > 0
        words = f"As stored, the {objective} of {name} is {size} that of {base_name}. {_interval(found)}"
        texts.append(Text(words, "warning" if found and found.margin and found.within_noise else "plain"))
    if sampled:
        words = (
            "An interval covers the sampling error for these designs. It does not cover the search: "
            "another seed may find a better design for either study."
        )
        texts.append(Text(words, "quiet"))
    return texts


def _interval(found: comparability.Difference | None) -> str:
    if found is None:
        return "The results hold no repeated estimates of it, so the difference has no confidence interval."
    if found.margin <= 1e-9 * abs(found.mean):
        return "The difference does not depend on the runs sampled."
    ends = f"{signed(found.mean - found.margin)} to {signed(found.mean + found.margin)}"
    verdict = "it is within the noise" if found.within_noise else "it is more than sampling noise"
    interval = f"a {percent(comparability.CONFIDENCE)} confidence interval of {ends}"
    return f"{found.basis}, the difference is {signed(found.mean)}, with {interval}: {verdict}."


def _decisions(named: Named, tuning: bool) -> Table:
    """The decisions on the plant, or else the controllers' tuning."""
    records = list(named.values())
    units = {name: unit(record, name) for record in records for name in record.decisions}
    plain = {name: cases.plain_name(record, name) for record in records for name in record.decisions}
    rows = [
        (name, symbol, *(record.decisions.get(name) for record in records))
        for name, symbol in units.items()
        if _is_tuning(records[0], plain[name]) == tuning
    ]
    return Table(("Tuning" if tuning else "Decision", "Unit", *named), rows)


def _is_tuning(record: Record, decision: str) -> bool:
    """In a closed-loop study, a decision that is neither a variable of the plant nor its structure is tuning."""
    return "scenario" in record.details and decision not in (structures.CONTROLLER, *record.details["plant"]["roles"])


def _costs(named: Named) -> Table:
    records = list(named.values())
    terms = _union(record.costs for record in records)
    rows = [(term, *(number(record.costs.get(term), 5) for record in records)) for term in terms]
    rows.append(("total", *(number(record.objective, 5) for record in records)))
    return Table((heading(objective_label(records[0])), *named), rows)


def _limits(named: Named) -> Table:
    """A row for each limit that any result was held to, and one more where they asked different probabilities."""
    records = list(named.values())
    found = [{limit_text(record, limit): limit for limit in record.limits} for record in records]
    rows: list[Any] = []
    for text in _union(found):
        held = [(record, each.get(text)) for record, each in zip(records, found, strict=True)]
        wanted = [_asked(*each) for each in held]
        shared = set(wanted) - {MISSING}
        alike = len(shared) == 1
        rows.append((text, shared.pop() if alike else "", *(_achieved(*each) for each in held)))
        if not alike:
            rows.append((Cell("  asked", "quiet"), "", *(Cell(words, "quiet") for words in wanted)))
    tested = any(limit["achieved"] is not None for each in found for limit in each.values())
    if tested and len(_union(found)) > 1:
        joint = [(record.details.get("verification") or {}).get("joint") for record in named.values()]
        rows.append(("all at once", "", *map(percent, joint)))
    rows.append(("status", "", *(Cell(record.status, overview.TONES[record.status]) for record in named.values())))
    caption = "The fraction of runs that kept each limit, and in brackets its lower confidence bound."
    if any(by_subset(limit) for each in found for limit in each.values()):
        caption += " A limit that was too rare to count shows how often it is broken, and its bound is approximate."
    if len(_union(found)) > 1 and any(map(cases.stated, records)):
        caption += " All at once: in the worst case."
    return Table(("Limit", "Asked", *named), rows, caption=caption if tested else "")


def _asked(record: Record, limit: Any) -> str:
    if limit is not None and limit.get("once_in"):
        return rare.asked(record, limit)
    return MISSING if limit is None else "jointly" if joint_limit(record, limit) else asked(limit)


def _achieved(record: Record, limit: Any) -> Cell:
    if limit is None:
        return Cell(MISSING)
    if joint_limit(record, limit):
        return Cell(percent(achieved(record, limit)))
    standing = standings.standing(limit)
    if limit["achieved"] is None:
        return standing
    words = f"{percent(limit['achieved'])} ({proven(limit)})"
    if limit.get("once_in") or by_subset(limit):
        words = f"broken: {rare.found(record, limit)} ({rare.at_most(record, limit)})"
    return Cell(words if standing.tone == "good" else f"{words}, {standing.text}", standing.tone)


def _sharing(named: Named, table: str) -> Named:
    """The results that hold a table of runs, if they are several and the runs are the same."""
    holding = {name: record for name, record in named.items() if table in record.tables}
    return holding if len(holding) > 1 and comparability.same_runs(list(holding.values())) else {}


def _performance(named: Named) -> Table:
    named = _sharing(named, "performance")
    if not named:
        return Table((), [])
    tables = [record.tables["performance"].set_index("run") for record in named.values()]
    shared = sorted(set.intersection(*(set(table.index) for table in tables)))
    means, first = [table.loc[shared].mean() for table in tables], next(iter(named.values()))
    time = first.details["plant"]["time_unit"] or "time"
    measures = {"iae": "IAE", "variance": "variance", "travel": "travel", "saturated": "time saturated"}
    rows = []
    for key, words in measures.items():
        for column in (column for column in _union(tables) if column.startswith(f"{key}.")):
            name, values = column.partition(".")[2], [mean.get(column) for mean in means]
            own = unit(first, name)
            squared = f"{own}²" if own.isalpha() else f"({own})²"
            symbol = {"iae": f"{own} × {time}" if own else time, "variance": squared if own else "", "travel": own}
            if key != "saturated":
                rows.append((f"{words} of {name}", symbol[key], *values))
            elif any(values):
                rows.append((f"{name}, {words}", "", *(percent(value, 1) for value in values)))
    caption = (
        f"Means over the same {len(shared):,} runs. IAE is the integral of the absolute error from each design's own "
        "set point, and travel the sum of an input's moves."
    )
    return Table(("Control", "Unit", *named), rows if shared else [], caption=caption)


def _cost_figures(named: Named) -> list[Figure]:
    priced = {name: record for name, record in named.items() if record.objective is not None}
    if not priced:
        return []
    terms = _union(record.costs for record in priced.values())
    rows = terms if len(terms) == 1 else [*terms, "total"]
    amounts = {
        name: np.array([*(record.costs.get(term) or 0.0 for term in terms), record.objective][: len(rows)])
        for name, record in priced.items()
    }
    (base, own), *others = amounts.items()
    objective, height = objective_name(priced[base]), 1.3 + len(rows) * (0.12 + 0.19 * len(priced))
    bars = partial(_bars, list(named), rows)
    figures = [
        Figure(
            f"{objective.capitalize()} by term",
            partial(bars, amounts, objective_label(priced[base]), number),
            height=height,
        )
    ]
    if others:
        gaps = {name: values - own for name, values in others}
        figures.append(
            Figure(
                f"Difference from {base}",
                partial(bars, gaps, f"difference in {objective_label(priced[base])}", signed),
                height=height,
            )
        )
    return figures


def _bars(order: list[str], rows: list[str], amounts: dict[str, Array], words: str, written: Any, axes: "Axes") -> None:
    thickness = min(0.8 / len(amounts), 0.5)
    for count, (name, values) in enumerate(amounts.items()):
        places = np.arange(len(rows)) + (count - (len(amounts) - 1) / 2) * thickness
        bars = axes.barh(places, values, 0.92 * thickness, color=series(order.index(name))["color"], label=name)
        axes.bar_label(bars, [written(value) for value in values], padding=3, fontsize=8)
    low, high = min(0, *map(min, amounts.values())), max(0, *map(max, amounts.values()))
    room = 0.36 * (high - low) or 1.0
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_yticks(range(len(rows)), rows)
    axes.set(xlabel=words, xlim=(low - room if low < 0 else low, high + room), ylim=(len(rows) - 0.5, -0.5))
    axes.grid(False, axis="y")


def _responses(named: Named) -> list[Block]:
    sharing = _sharing(named, "trajectories")
    if not sharing:
        return []
    styles = {name: series(list(named).index(name)) for name in sharing}
    figures = responses.overlays(list(sharing.values()), styles)
    return [Text("One run, in which every design meets the same disturbances."), *figures] if figures else []


def _distributions(named: Named) -> list[Figure]:
    """One figure for each limited side of a variable. A result that has no such limit may still hold its extremes."""
    sides = {
        (each["variable"], each["side"]): (r, each) for r in named.values() for each in r.limits if each["probability"]
    }
    figures = []
    for (variable, side), (record, limit) in sides.items():
        values = {name: _values(each, variable, side) for name, each in named.items()}
        everything = np.concatenate(list(values.values()))
        if distributions.varies(everything):
            limits = {
                each["limit"]: each
                for r in named.values()
                for each in r.limits
                if (each["variable"], each["side"]) == (variable, side)
            }
            words = distributions.axis_label(record, limit)
            title = f"Distribution for {limit_text(record, limit) if len(limits) == 1 else words}"
            figures.append(Figure(title, partial(distributions.histograms, values, list(limits.values()), words)))
    return figures


def _values(record: Record, variable: str, side: str) -> Array:
    own = [i for i, limit in enumerate(record.limits) if (limit["variable"], limit["side"]) == (variable, side)]
    column = f"{'highest' if side == 'upper' else 'lowest'}.{variable}"
    values = (
        distributions.samples(record, own[0])
        if own
        else np.asarray(record.tables.get("extremes", {}).get(column, []), float)
    )
    return values[np.isfinite(values)]

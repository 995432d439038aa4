"""What a chance-constrained design adds to its report."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from sdc.reports import annealing, objective, optima
from sdc.reports.blocks import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    INK,
    ORANGE,
    Block,
    Cell,
    Figure,
    Section,
    Table,
    Text,
)
from sdc.reports.distributions import mark_limit
from sdc.reports.formatting import label, number, objective_label, percent, unit
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLERS = {"sobol": "scrambled Sobol", "latin": "Latin hypercube", "halton": "Halton", "random": "random"}
#: An input that explains less of a variance than this is not singled out.
LEAST_SHARE = 0.05


def highlights(record: Record) -> Sequence[Text | Table]:
    lines = [_method(record)]
    if interval := record.details["objective_interval"]:
        low, high = (number(end, 6) for end in interval["ends"])
        sense, runs = record.details["sense"], record.details["verification"]["runs"]
        lines.append(
            f"From {runs:,} fresh runs, the {sense} lies between {low} and {high} "
            f"with {percent(interval['confidence'])} confidence."
        )
    for name, shares in _decisive(record).items():
        cause, share = max(shares.items(), key=lambda item: item[1], default=("", 0.0))
        if len(shares) > 1 and share >= LEAST_SHARE:
            lines.append(f"{cause} matters most to {name}: it explains {percent(share, 0)} of its variance.")
    return [*map(Text, lines), *optima.highlights(record), *objective.highlights(record)]


def sections(record: Record) -> Sequence[Section]:
    parts = [objective.section(record), annealing.section(record), _series(record), _orders(record), _sobol(record)]
    found = optima.section(record)
    return [found, *parts] if len(record.details["optima"]) > 1 else [*parts, found]


def _method(record: Record) -> str:
    method = record.details["method"]
    if method["name"] == "nominal":
        return "Nothing is uncertain, so nothing was sampled."
    if method["name"] == "worst_case":
        return f"Method: the worst case within {number(method['deviations'])} standard deviations of each mean."
    points = f"on {method['runs']:,} {SAMPLERS[method['sampler']]} points" if method["runs"] else "in closed form"
    if method["name"] == "sampling":
        return f"Method: the plant itself, {points}."
    chosen = ", chosen automatically," if method["order_chosen"] else ""
    return f"Method: a series of order {method['order']}{chosen} {points}."


def _slack(record: Record, limit: Mapping[str, Any]) -> float:
    """How many standard deviations lie between a limit and its index."""
    std = record.details["spreads"].get(limit["variable"], {}).get("std")
    if limit["probability"] is None or limit["index"] is None or not std:
        return np.inf
    return (limit["limit"] - limit["index"]) * (1 if limit["side"] == "upper" else -1) / std


def _decisive(record: Record) -> dict[str, Mapping[str, float]]:
    """The inputs' shares in the variable nearest its limit, and in the objective or its only uncertain part."""
    summaries, priced, found = record.details["spreads"], objective.priced_names(record), {}
    nearest = min(record.limits, key=partial(_slack, record), default=None)
    if nearest is not None and _slack(record, nearest) < 1:
        found[nearest["variable"]] = summaries[nearest["variable"]]["importance"]
    if realised := record.details["realised"]:
        found[f"the {record.details['sense']}"] = realised["importance"]
    elif len(priced) == 1:
        found[priced[0]] = summaries[priced[0]]["importance"]
    return found


def _series(record: Record) -> Section:
    table = record.tables.get("quantiles")
    blocks: list[Block] = []
    if table is not None and "series" in table:
        words = (
            "The probability axis is stretched so that a normal distribution is a straight line. Where the series "
            "departs from the plant's points, a design by the series alone misses its probability."
        )
        names = [name for name, summary in record.details["spreads"].items() if summary["std"]]
        blocks += [
            Text(words),
            *(Figure(f"{name}: series and plant", partial(_quantiles, record, name)) for name in names),
        ]
    return Section("The series against the plant", blocks)


def _quantiles(record: Record, name: str, axes: "Axes") -> None:
    table = record.tables["quantiles"]
    rows = table[table["variable"] == name]
    scores = ndtri(rows["probability"].to_numpy(float))
    if "first_order" in rows:
        axes.plot(rows["first_order"], scores, color=GREY, linestyle=":", label="order 1")
    axes.plot(rows["series"], scores, color=ORANGE, label=f"order {record.details['method']['order']}")
    axes.plot(rows["plant"], scores, "o", color=BLUE, markersize=3, label="plant")
    low, high = rows["plant"].min(), rows["plant"].max()
    for limit in record.limits:
        if limit["variable"] == name and _slack(record, limit) < 3:
            mark_limit(axes, limit, low, high)
            score = ndtri(limit["probability"]) * (1 if limit["side"] == "upper" else -1)
            axes.plot(limit["limit"], score, "D", color=INK, markersize=4, label="required")
    ticks = [score for score in ndtri([1e-4, 0.01, 0.16, 0.5, 0.84, 0.99, 0.9999]) if abs(score) <= scores[-1] + 0.3]
    axes.set_yticks(ticks, [percent(float(ndtr(score))).removesuffix(" %") for score in ticks])
    axes.set(xlabel=label(record, name), ylabel="runs below this value (%)")


def _orders(record: Record) -> Section:
    trials, sense = record.details["orders"], record.details["sense"]
    if len(trials) < 2:
        return Section("The order of the series", [])
    rows: list[list[str | float | Cell | None]] = [
        [sense, "", *(optima.objective_cell(trial) for trial in trials)],
        *([name, unit(record, name), *(r["decisions"][name] for r in trials)] for name in record.details["ranges"]),
        ["largest move of an estimate", "standard deviations", *(number(trial["change"], 2) for trial in trials)],
    ]
    blocks: list[Block] = [
        Text("Each order's own design, before any limit was tightened."),
        Table(["", "", *(f"Order {trial['order']}" for trial in trials)], rows),
    ]
    if len({trial["objective"] for trial in trials} - {None}) > 1:
        blocks.append(Figure(f"{sense.capitalize()} against the order", partial(_objective_by_order, record)))
    if moves := _moves(record):
        blocks.append(Figure("Design against the order", partial(_design_by_order, record, moves)))
    return Section("The order of the series", blocks)


def _objective_by_order(record: Record, axes: "Axes") -> None:
    trials = record.details["orders"]
    orders = [trial["order"] for trial in trials]
    axes.plot(orders, np.array([trial["objective"] for trial in trials], float), "o-", color=BLUE, label="series alone")
    if len(record.details["verification"]["rounds"]) > 1:
        axes.axhline(
            np.nan if record.objective is None else record.objective,
            color=ORANGE,
            linestyle="--",
            label="after tightening",
        )
    axes.set(xlabel="order of the series", ylabel=record.details["sense"], xticks=orders)


def _moves(record: Record) -> dict[str, list[float]]:
    """For the decisions that the order moves most, the change in per cent from the lowest order's value."""
    moves = {}
    for name in record.details["ranges"]:
        values = [trial["decisions"][name] for trial in record.details["orders"]]
        if not isinstance(values[0], str) and values[0]:
            moves[name] = [100 * (value - values[0]) / abs(values[0]) for value in values]
    largest = sorted(moves, key=lambda name: -np.ptp(moves[name]))[: len(DASHES)]
    return {name: moves[name] for name in largest if np.ptp(moves[name]) > 1e-3}


def _design_by_order(record: Record, moves: Mapping[str, Sequence[float]], axes: "Axes") -> None:
    orders = [trial["order"] for trial in record.details["orders"]]
    for (name, changes), colour, dashes in zip(moves.items(), COLOURS, DASHES, strict=False):
        axes.plot(orders, changes, marker="o", markersize=4, color=colour, linestyle=dashes, label=name)
    axes.set(xlabel="order of the series", ylabel=f"change from order {orders[0]} (%)", xticks=orders)


def _sobol(record: Record) -> Section:
    summaries = record.details["spreads"]
    if not summaries:
        return Section("What the uncertainty does", [])
    named = [(label(record, name), summary) for name, summary in summaries.items()]
    if realised := record.details["realised"]:
        named.insert(0, (f"total {objective_label(record)}", realised | {"mean": record.objective}))
    rows: list[list[str | float | Cell | None]] = []
    for name, summary in named:
        ranked = sorted(summary["importance"].items(), key=lambda item: -item[1])
        shown = [(cause, share) for cause, share in ranked[:6] if share >= 0.005] or ranked[:1]
        for position, (cause, share) in enumerate(shown):
            head = ["", "", ""] if position else [name, summary["mean"], summary["std"]]
            rows.append([*head, cause, Cell(f"{100 * share:.0f} %", share=share)])
    caption = (
        "The first-order Sobol index: the fraction of a variable's variance in the fresh runs that knowing one input "
        "would remove. The indices sum to less than 100 % where inputs interact, and may sum to more where they are "
        "correlated."
    )
    columns = "Variable", "Mean", "Standard deviation", "Uncertain input", "Share"
    return Section("What the uncertainty does", [Table(columns, rows, caption=caption)])

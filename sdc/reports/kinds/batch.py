"""The report of a BatchOperation: its recipe, its batches, the back-offs and the ranking of the sensors."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.reports.blocks import BLUE, COLOURS, DASHES, GREY, ORANGE, RED, Block, Figure, Section, Table, Text
from sdc.reports.formatting import (
    amount,
    label,
    limit_text,
    listed,
    number,
    objective_name,
    percent,
    quantity,
    time_label,
    unit,
    with_unit,
)
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_FIGURES = 12


def highlights(record: Record) -> list[Text | Table]:
    sentences = []
    if optimum := record.details.get("nominal_optimum"):
        words = f"With nothing uncertain, the best batch takes {_time(record, optimum['duration'])}"
        if objective_name(record) != "duration":
            words += f", for a {objective_name(record)} of {amount(optimum['objective'], record.details['unit'])}"
        sentences.append(f"{words}.")
    if _sensors(record) and "duration" not in record.details["ranges"]:
        sentences.append(f"The policy re-optimises from readings of {listed(_sensors(record))}.")
    elif _sensors(record) and "batches" in record.tables:
        durations = record.tables["batches"]["duration"]
        sentences.append(
            f"The policy starts on a plan of {_time(record, record.decisions['duration'])} and re-optimises from "
            f"readings of {listed(_sensors(record))}. Its batches take {_time(record, durations.mean())} on average, "
            f"and 90 % take {number(durations.quantile(0.05))} to {_time(record, durations.quantile(0.95))}."
        )
    return [*([Text(" ".join(sentences))] if sentences else []), _ranking(record), *_messages(record)]


def sections(record: Record) -> list[Section]:
    return [
        Section("Recipe", _recipe(record)),
        Section("Batches", _batches(record)),
        Section("Back-off", _backoffs(record)),
        Section("Sensors", _comparison(record)),
    ]


def _time(record: Record, value: float) -> str:
    return amount(value, unit(record, "duration"))


def _sensors(record: Record) -> list[str]:
    chosen = record.decisions.get("sensors", "off-line")
    if chosen == "off-line":
        return []
    return [chosen] if chosen in record.details["sensors"] else chosen.split("+")


def _policies(record: Record) -> Mapping[str, Any]:
    return record.details.get("policies", {})


def _ranking(record: Record) -> Table:
    policies = {name: policy for name, policy in _policies(record).items() if policy["simulated"]}
    columns = ["Sensors", "Predicted", "Simulated", "Standard error", "Within all limits"]
    rows = []
    for name, policy in policies.items():
        found = policy["simulated"]
        simulated = found["deviation"], number(found["standard_error"], 2), percent(found["joint"], 1)
        rows.append([name, policy["predicted_deviation"], *simulated])
    objective = with_unit(objective_name(record), record.details["unit"])
    caption = (
        f"The mean deviation of the {objective} from each batch's own optimum, before any tightening: in closed form, "
        "and in the simulated loop. Negative is worse."
    )
    tightened = [policy.get("tightened_objective") for policy in policies.values()]
    if any(value is not None for value in tightened):
        columns.append("Once tightened")
        rows = [[*row, number(value, 5)] for row, value in zip(rows, tightened, strict=True)]
        caption += f" The ranking is by the last column: the mean {objective_name(record)} expected after verification."
    return Table(columns, rows, caption=caption if rows else "")


def _messages(record: Record) -> list[Text]:
    names: dict[tuple[str, str], list[str]] = {}
    for name, policy in _policies(record).items():
        if policy["message"] and policy["message"] != record.details.get("failure"):
            lacking = "prediction" if policy["simulated"] else "policy"
            names.setdefault((lacking, policy["message"]), []).append(name)
    return [Text(f"No {what} for {listed(each)}. {why}", "warning") for (what, why), each in names.items()]


def _recipe(record: Record) -> list[Block]:
    blocks: list[Block] = []
    inputs = record.details["recipe_inputs"]
    columns = ["Interval", with_unit("From", unit(record, "duration")), "Until", *(label(record, n) for n in inputs)]
    if "recipe" in record.tables:
        caption = "Stored as recipe.csv."
        if _sensors(record):
            caption += f" The rest is re-optimised after each of the first {record.details['updates']} intervals."
        blocks.append(Table(columns, record.tables["recipe"].to_numpy().tolist(), "The plan to start on", caption))
    if optimum := record.details.get("nominal_optimum"):
        caption = (
            f"Found on {optimum['elements']} collocation elements in each interval. An independent integration "
            f"agrees to {number(optimum['simulation_error'], 1)}, and keeps every limit between the points too."
        )
        rows = record.tables["nominal_recipe"].to_numpy().tolist()
        blocks.append(Table(columns, rows, "The nominal optimum, with no back-off", caption))
    return blocks


def _batches(record: Record) -> list[Block]:
    if "bands" not in record.tables:
        return []
    roles = record.details["plant"]["roles"]
    limited = [limit["variable"] for limit in record.limits if limit["variable"] in roles]
    states = [name for name, role in roles.items() if role == "state"]
    names = dict.fromkeys([*record.details["recipe_inputs"], *limited, *states])
    shown = [name for name in names if f"{name}.median" in record.tables["bands"]][:MOST_FIGURES]
    blocks: list[Block] = [
        Figure(f"Trajectory of {name}", partial(_trajectory, record, name), height=2.4) for name in shown
    ]
    if "batches" in record.tables:
        words = "Each band holds 90 % of the batches, compared at the same stage and drawn at its median time."
        blocks.insert(0, Text(words))
        if record.tables["batches"]["duration"].nunique() > 1:
            blocks.append(Figure("Batch times", partial(_durations, record), height=2.4))
    return blocks


def _trajectory(record: Record, name: str, axes: "Axes") -> None:
    bands = record.tables["bands"]
    if "batches" in record.tables:
        axes.fill_between(bands["time"], bands[f"{name}.low"], bands[f"{name}.high"], color=BLUE, alpha=0.2, lw=0)
    axes.plot(bands["time"], bands[f"{name}.median"], color=BLUE, label="median batch")
    if "nominal_course" in record.tables:
        nominal = record.tables["nominal_course"]
        axes.plot(nominal.iloc[:, 0], nominal[name], color=GREY, ls="--", lw=1.2, label="nominal optimum")
    for position, limit in enumerate(record.limits):
        if limit["variable"] == name and position < record.details["path_limits"]:
            axes.axhline(limit["limit"], color=RED, lw=1.2, label="limit")
        elif limit["variable"] == name:
            marker = "v" if limit["side"] == "upper" else "^"
            axes.plot(bands["time"].iloc[-1], limit["limit"], marker, color=RED, ms=5, label="limit at the end")
    axes.set(xlabel=time_label(record), ylabel=label(record, name))


def _durations(record: Record, axes: "Axes") -> None:
    axes.hist(record.tables["batches"]["duration"].dropna(), bins=40, color=BLUE, alpha=0.7)
    if optimum := record.details.get("nominal_optimum"):
        axes.axvline(optimum["duration"], color=GREY, ls="--", lw=1.2, label="nominal optimum")
    axes.axvline(record.decisions["duration"], color=ORANGE, lw=1.2, label="first plan")
    axes.set(xlabel=label(record, "duration"), ylabel="batches")


def _backoffs(record: Record) -> list[Block]:
    optimum, policies = record.details.get("nominal_optimum", {}), _policies(record)
    active = optimum.get("active")
    if not active:
        return []
    first = policies["off-line"]["backoffs"]
    rows = [
        (each["constraint"], each["multiplier"], _backoff(record, each, first.get(each["constraint"])))
        for each in active
    ]
    caption = f"The multiplier is what the {objective_name(record)} worsens by for each unit of back-off."
    if optimum["dependent"]:
        caption += f" The closed form keeps these constraints by {listed(optimum['dependent'])}."
    blocks: list[Block] = [Table(("Active constraint", "Multiplier", "Back-off off-line"), rows, caption=caption)]
    # Of a path limit's intervals, the last has had the most updates.
    last = {each["limit"]: each for each in active if any(first.get(each["constraint"], ()))}
    shown = list(last.values())[:MOST_FIGURES] if len(policies) > 1 else []
    return blocks + [
        Figure(f"Back-off from {each['constraint']}", partial(_shrinking, record, each), height=2.4) for each in shown
    ]


def _backoff(record: Record, active: Mapping[str, Any], backoffs: list[float] | None) -> str:
    return "" if backoffs is None else quantity(record, record.limits[active["limit"]]["variable"], backoffs[0])


def _shrinking(record: Record, active: Mapping[str, Any], axes: "Axes") -> None:
    updates = np.arange(record.details["updates"] + 1)
    for (name, policy), colour, dashes in zip(_policies(record).items(), cycle(COLOURS), cycle(DASHES)):
        backoffs = np.broadcast_to(policy["backoffs"][active["constraint"]], updates.shape)
        axes.plot(updates, backoffs, dashes, color=colour if policy["sensors"] else GREY, marker=".", label=name)
    variable = record.limits[active["limit"]]["variable"]
    axes.set(xlabel="updates made", ylabel=with_unit("back-off", unit(record, variable)))
    axes.set_xticks(updates[:: 1 + len(updates) // 10])
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()


def _comparison(record: Record) -> list[Block]:
    trials = {name: policy["simulated"] for name, policy in _policies(record).items() if policy["simulated"]}
    if not trials:
        return []
    trials["nominal recipe"] = record.details["nominal_optimum"]["simulated"]
    runs = trials["nominal recipe"]["runs"]
    limits = record.limits[: len(trials["nominal recipe"]["achieved"])]
    rows: list[list[Any]] = [[f"mean {objective_name(record)}", *(each["objective"] for each in trials.values())]]
    for level in trials["nominal recipe"]["duration_quantiles"]:
        title = with_unit(f"duration, {percent(float(level))} quantile", unit(record, "duration"))
        rows.append([title, *(each["duration_quantiles"][level] for each in trials.values())])
    for position, limit in enumerate(limits):
        rows.append([limit_text(record, limit), *(percent(each["achieved"][position], 1) for each in trials.values())])
    rows.append(["all limits", *(percent(each["joint"], 1) for each in trials.values())])
    rows.append(["failed re-optimisations", *(each["fallbacks"] for each in trials.values())])
    optimum = record.details["mean_optimum"]
    caption = (
        f"The same {runs:,} batches under each policy, before any tightening. With perfect knowledge, they would have "
        f"a mean {objective_name(record)} of {number(optimum['simulated'], 5)}"
        + (f" (predicted: {number(optimum['predicted'], 5)})." if optimum["predicted"] is not None else ".")
        + (f" For {optimum['failed']:,} of them no recipe was found even then." if optimum["failed"] else "")
    )
    figure = Figure("Loss against the optimum", partial(_losses, record), height=1.2 + 0.4 * len(trials))
    return [figure, Table(("", *trials), rows, caption=caption)]


def _losses(record: Record, axes: "Axes") -> None:
    policies = {name: policy for name, policy in _policies(record).items() if policy["simulated"]}
    places = np.arange(len(policies))
    predicted = np.array([policy["predicted_deviation"] for policy in policies.values()], float)
    simulated, errors = (
        np.array([policy["simulated"][key] for policy in policies.values()], float)
        for key in ("deviation", "standard_error")
    )
    axes.barh(places - 0.19, -predicted, 0.36, color=GREY, label="predicted")
    axes.barh(places + 0.19, -simulated, 0.36, xerr=2 * errors, color=BLUE, label="simulated, ± 2 standard errors")
    axes.set_yticks(places, list(policies))
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    axes.set_xlabel(with_unit("mean loss", record.details["unit"]))

"""An experiment design's report: each criterion's choice in money, the criteria over the settings, and the region."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.reports.blocks import BLUE, GREY, INK, ORANGE, RED, Block, Figure, Section, Table, Text
from sdc.reports.formatting import amount, label, listed, number, percent, with_unit
from sdc.storage.record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MONEY = ("economic", "worst_case")


def highlights(record: Record) -> Sequence[Text | Table]:
    details = record.details
    if "choices" not in details:
        return []
    words = f"The objective is the {_title(record, details['criterion'])}."
    if details["worth"] is not None:
        measure = "the worst case" if details["criterion"] == "worst_case" else "the cost of uncertainty"
        verdict = "it pays" if details["net_worth"] > 0 else "it does not pay"
        words += (
            f" The experiment improves {measure} by {_money(record, details['worth'], 4)} and costs "
            f"{_money(record, details['price'], 4)}, so {verdict}."
        )
    cheapest = details["choices"].get("cheapest")
    if cheapest and cheapest["price"] < details["price"]:
        words += (
            f" The cheapest one within {percent(details['shortfall'])} of its gain is "
            f"{_settings(record, cheapest['decisions'])}, at {_money(record, cheapest['price'], 4)}."
        )
    elif cheapest:
        words += f" No cheaper one comes within {percent(details['shortfall'])} of its gain."
    return [Text(words), _choices(record), *_worst_case(record), *_check(record)]


def sections(record: Record) -> Sequence[Section]:
    if "choices" not in record.details:
        return []
    return [_criteria(record), _parameters(record), _designs(record), _simulation(record)]


def _title(record: Record, criterion: str) -> str:
    return record.details["criteria"][criterion]


def _money(record: Record, value: float | None, digits: int = 5) -> str:
    """`details["unit"]` is the criterion's, which need not be money."""
    return amount(value, record.details["money_unit"], digits)


def _axis(record: Record, criterion: str) -> str:
    return with_unit(_title(record, criterion), record.details["money_unit"] if criterion in MONEY else "")


def _settings(record: Record, settings: Mapping[str, Any]) -> str:
    return listed(f"{name} = {number(settings[name], 3)}" for name in record.details["ranges"])


def _choices(record: Record) -> Table:
    details, free = record.details, list(record.details["ranges"])
    priced = [name for name in MONEY if name in details["before"]]
    rows: list[Any] = [("no experiment", *[None] * len(free), 0, *(number(details["before"][n], 5) for n in priced))]
    rows += [
        (name, *(row["decisions"][n] for n in free), row["price"], *(number(row["values"][n], 5) for n in priced))
        for name, row in details["choices"].items()
    ]
    heads = {"economic": "Cost of uncertainty", "worst_case": f"Worst-case {details['process']['sense']}"}
    caption = f"Money is in {details['money_unit']}." if details["money_unit"] else ""
    return Table(("Chosen by", *free, "Price", *(heads[name] for name in priced)), rows, caption=caption)


def _worst_case(record: Record) -> list[Text]:
    process, worst = record.details["process"], record.details.get("worst_case")
    words = f"The process's {process['sense']} is {_money(record, process['objective'])} at the estimate"
    if not worst:
        return [Text(f"{words}.")]
    if worst["objective"] is None:
        return [Text(f"{words}, but the search found no design at {_values(worst['parameters'])}.", "warning")]
    standing = "an estimate, from local searches"
    if worst["bounds"]:
        low, high = worst["bounds"]
        standing = f"certified to lie between {number(low, 5)} and {number(high, 5)}"
    words += f", and {number(worst['objective'], 5)} at worst ({standing})."
    if single := worst["single_design"]:
        words += (
            f" The best single design guarantees {number(single['objective'], 5)}, with a regret of at most "
            f"{number(worst['regret'], 3)}."
        )
    return [Text(words)]


def _values(values: Mapping[str, Any]) -> str:
    return listed(f"{name} = {number(value)}" for name, value in values.items())


def _check(record: Record) -> list[Text]:
    check = record.details.get("sampled_loss")
    if not check or check["mean"] is None:
        return []
    words = f"In {check['runs']:,} simulated experiments the loss averaged {number(check['mean'], 3)}"
    if check["truth"] == "prior":
        words += f" ± {number(check['standard_error'], 2)}"
        words += "." if check["predicted"] is None else f", against {number(check['predicted'], 3)} predicted."
        if same := check.get("same_sign"):
            words += f" Where no parameter changed sign it was {number(same['mean'], 3)}."
    else:
        words += (
            f" and reached {number(check['highest'], 3)}. What the data guaranteed came true in "
            f"{percent(check['guarantee_kept'])} of them, and the worst outcome was {number(check['worst'], 5)}."
        )
    if check["joint"] < 1:
        words += f" The design kept its limits in {percent(check['joint'])} of them."
    return [Text(words)]


def _criteria(record: Record) -> Section:
    details, survey = record.details, record.tables.get("survey")
    free, criteria = list(details["ranges"]), details["criteria"]
    blocks: list[Block] = []
    if survey is not None and free:
        grid = len(free) == 2 and np.prod([survey[f"setting.{name}"].nunique() for name in free]) == len(survey)
        if grid or len(free) == 1:
            draw = _map if grid else partial(_profile, free[0])
            blocks += [Figure(_title(record, c).capitalize(), partial(draw, record, survey, c)) for c in criteria]
        else:
            caption = f"The {_title(record, details['criterion'])} of all surveyed settings."
            blocks += [
                Figure(f"Survey over {name}", partial(_profile, name, record, survey, details["criterion"]), caption)
                for name in free
            ]
    rows = [("no experiment", *(details["before"][name] for name in criteria))]
    rows += [(name, *(row["values"][c] for c in criteria)) for name, row in details["choices"].items()]
    table = Table(("Chosen by", *criteria), rows, "Each choice by every criterion")
    return Section("The criteria over the settings", [*blocks, table])


def _marks(record: Record, criterion: str) -> list[tuple[Mapping[str, Any], dict[str, Any]]]:
    """The choices to mark on a criterion's plot, each with its style."""
    choices = record.details["choices"]
    marks = [(choices[criterion], {"marker": "*", "markersize": 15, "color": ORANGE, "label": "its choice"})]
    if criterion == record.details["criterion"] and choices["cheapest"]["price"] < choices[criterion]["price"]:
        marks.append((choices["cheapest"], {"marker": "D", "color": "white", "label": "cheapest, nearly as good"}))
    return [
        (row, style | {"linestyle": "", "markeredgecolor": INK, "clip_on": False, "zorder": 5}) for row, style in marks
    ]


def _wide(values: Any) -> bool:
    """Whether values span so many decades that they need a logarithmic scale."""
    finite = values[np.isfinite(values)]
    return bool(len(finite)) and 0 < 30 * finite.min() < finite.max()


def _profile(name: str, record: Record, survey: "pd.DataFrame", criterion: str, axes: "Axes") -> None:
    line = len(record.details["ranges"]) == 1 and "options" not in record.details["ranges"][name]
    axes.plot(survey[f"setting.{name}"], survey[criterion], "-" if line else ".", color=BLUE)
    for row, style in _marks(record, criterion):
        axes.plot([row["decisions"][name]], np.array([row["values"][criterion]], float), **style)
    if record.details["ranges"][name].get("log"):
        axes.set_xscale("log")
    axes.set_yscale("log" if _wide(survey[criterion].to_numpy(float)) else "linear")
    axes.set(xlabel=label(record, name), ylabel=_axis(record, criterion))


def _map(record: Record, survey: "pd.DataFrame", criterion: str, axes: "Axes") -> None:
    """Each surveyed setting as a cell. The darker, the better."""
    names = list(record.details["ranges"])
    levels = [list(survey[f"setting.{name}"].unique()) for name in names]
    values = survey[criterion].to_numpy(float).reshape(len(levels[0]), -1).T
    if not np.isfinite(values).any():
        return
    gain = criterion == "information" or (criterion == "worst_case" and record.details["process"]["sense"] == "profit")
    image = axes.imshow(
        values, "Blues" if gain else "Blues_r", "log" if _wide(values) else "linear", aspect="auto", origin="lower"
    )
    axes.figure.colorbar(image, ax=axes, label=record.details["money_unit"] if criterion in MONEY else "")
    for row, style in _marks(record, criterion):
        axes.plot(*(_place(row["decisions"][name], own) for name, own in zip(names, levels, strict=True)), **style)
    for axis, name, own in zip((axes.xaxis, axes.yaxis), names, levels, strict=True):
        ticks = range(0, len(own), math.ceil(len(own) / 7))
        axis.set_ticks(ticks, [number(own[tick], 3) for tick in ticks])
        axis.set_label_text(label(record, name))
    axes.grid(False)


def _place(value: Any, levels: list[Any]) -> float:
    """Where a value lies among the cells."""
    if isinstance(value, str):
        return levels.index(value) if value in levels else np.nan
    order = np.argsort(levels)
    return float(np.interp(value, np.array(levels)[order], order))


def _parameters(record: Record) -> Section:
    details = record.details
    rows = [
        (
            label(record, name),
            part["estimate"],
            *(part[when]["variance"] ** 0.5 for when in ("before", "after")),
            *(" to ".join(map(number, part[when]["range"])) for when in ("before", "after")),
        )
        for name, part in details["parameters"].items()
    ]
    caption = "Possible: all values that bounded measurement errors might not rule out, if the estimate is right."
    if details["region"] == "likelihood":
        caption = f"Possible: the {percent(details['probability'])} likelihood region, if the estimate is right."
    columns = ("Parameter", "Estimate", "Std before", "Std after", "Possible before", "Possible after")
    blocks: list[Block] = [Table(columns, rows, caption=caption)]
    for (across, up), outlines in record.tables["regions"].groupby(["across", "up"], sort=False):
        draw = partial(_region, record, outlines)
        blocks.append(Figure(f"{across} and {up}, before and after", partial(draw, ("before", "after"))))
        sizes = outlines.groupby("when")[["x", "y"]].std()
        if (4 * sizes.loc["after"] < sizes.loc["before"]).any():
            blocks.append(Figure(f"{across} and {up}, after", partial(draw, ("after",)), "The same, enlarged."))
    if len(details["parameters"]) == 1:
        blocks.append(Figure("Possible values, before and after", partial(_interval, record), height=1.8))
    return Section("The parameters before and after", blocks)


def _region(record: Record, outlines: "pd.DataFrame", stages: Sequence[str], axes: "Axes") -> None:
    names = outlines["across"].iloc[0], outlines["up"].iloc[0]
    for when in stages:
        outline, colour = outlines[outlines["when"] == when], GREY if when == "before" else BLUE
        axes.fill(outline["x"], outline["y"], facecolor=(colour, 0.25), edgecolor=colour, label=when)
    axes.plot(*(record.details["parameters"][name]["estimate"] for name in names), "+", color=INK, label="estimate")
    if worst := record.details.get("worst_case"):
        axes.plot(*(worst["parameters"][name] for name in names), "o", markersize=4, color=RED, label="worst case")
    axes.set(xlabel=label(record, names[0]), ylabel=label(record, names[1]))


def _interval(record: Record, axes: "Axes") -> None:
    ((name, part),) = record.details["parameters"].items()
    for when, colour in (("after", BLUE), ("before", GREY)):
        low, high = part[when]["range"]
        axes.barh(when, high - low, 0.5, low, color=colour)
    axes.axvline(part["estimate"], color=INK, linewidth=1, label="estimate")
    axes.set(xlabel=label(record, name))


def _designs(record: Record) -> Section:
    process, worst = record.details["process"], record.details.get("worst_case") or {}
    cases = {"For the estimate": process, "For the worst case": worst, "One for all cases": worst.get("single_design")}
    designs = {title: case for title, case in cases.items() if case and "decisions" in case}
    rows = [(label(record, name), *(d["decisions"][name] for d in designs.values())) for name in process["decisions"]]
    rows.append(
        (
            with_unit(process["sense"], record.details["money_unit"]),
            *(number(d["objective"], 5) for d in designs.values()),
        )
    )
    caption = f"The worst case is {_values(worst['parameters'])}." if worst else ""
    return Section("Designs of the process", [Table(("Decision", *designs), rows, caption=caption)])


def _simulation(record: Record) -> Section:
    check = record.details.get("sampled_loss")
    if not check or check["mean"] is None:
        return Section("Check by simulation", [])
    words = "Each run draws true parameters from the prior, simulates the measurements, and designs for their best fit."
    if check["truth"] == "region":
        words = (
            "Each run draws true parameters from those that remain possible, simulates the measurements, and takes the "
            "best single design for all that the data allow."
        )
    blocks: list[Block] = [
        Text(f"{words} The loss is against the best design for the true parameters."),
        Figure("Realised loss", partial(_losses, record)),
    ]
    if check["truth"] == "region":
        blocks.append(Figure("Guarantee and outcome", partial(_outcomes, record), "Each point is one run."))
    return Section("Check by simulation", blocks)


def _losses(record: Record, axes: "Axes") -> None:
    check, losses = record.details["sampled_loss"], np.sort(record.tables["simulation"]["loss"].dropna())
    axes.step(losses, 100 * np.arange(1, len(losses) + 1) / len(losses), where="post", color=BLUE)
    axes.axvline(check["mean"], color=BLUE, linestyle=":", label="realised mean")
    if check["predicted"] is not None:
        what = "predicted mean" if check["truth"] == "prior" else "predicted worst regret"
        axes.axvline(check["predicted"], color=ORANGE, linestyle="--", label=what)
    if 0 < 10 * np.median(losses) < losses[-1] and losses[0] > -1e-3 * np.median(losses):
        axes.set(xscale="log", xlim=(np.median(losses) / 100, None))
    axes.set(xlabel=with_unit("loss", record.details["money_unit"]), ylabel="fraction of runs below (%)", ylim=(0, 100))


def _outcomes(record: Record, axes: "Axes") -> None:
    table, sense = record.tables["simulation"], record.details["process"]["sense"]
    axes.plot(table["planned"], table["realised"], ".", color=BLUE)
    ends = [table["planned"].min(), table["planned"].max()]
    axes.plot(ends, ends, color=GREY, linewidth=1, label="as guaranteed")
    worst = record.details.get("worst_case")
    if worst and worst["objective"] is not None:
        axes.axhline(worst["objective"], color=RED, linestyle="--", label="predicted worst case")
    unit = record.details["money_unit"]
    axes.set(xlabel=with_unit(f"{sense} guaranteed by the data", unit), ylabel=with_unit(f"true {sense}", unit))

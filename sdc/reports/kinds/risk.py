"""A risk design's report: the designs side by side, the cost of uncertainty, and the checks by sampling."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from scipy.special import ndtri

from sdc.reports import optima
from sdc.reports.blocks import COLOURS, DASHES, GREY, Block, Cell, Figure, Section, Table, Text
from sdc.reports.formatting import amount, label, listed, number, percent, with_unit
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def highlights(record: Record) -> Sequence[Text | Table]:
    details, sense = record.details, record.details["sense"]
    designs, sampled = details["designs"], details["designs"][details["chosen"]]["sampled"]
    rows = [(label(record, name), *(d["decisions"][name] for d in designs.values())) for name in details["ranges"]]
    for title, key in ((f"{sense} at nominal values", "nominal"), (f"riskless {sense}", "riskless")):
        rows.append((with_unit(title, details["unit"]), *(number(d[key], 6) for d in designs.values())))
    rows.append((with_unit("true quantile", details["unit"]), *(d["sampled"]["quantile"] for d in designs.values())))
    for limit in sampled["limits_broken"]:
        broken = [d["sampled"]["limits_broken"][limit] for d in designs.values()]
        if any(broken):
            rows.append((f"samples that break {limit}", *(percent(share) for share in broken)))
    tightened = len(details["verification"]["rounds"]) > 1
    caption = f"Only the {details['chosen']} design's limits were tightened." if tightened else ""
    criterion = f"riskless {sense}" if details["criterion"] == "riskless" else "true quantile"
    words = (
        f"The objective is the {criterion}. "
        f"The riskless {sense} aims at {percent(details['probability'])}, and was met in "
        f"{percent(sampled['riskless_achieved'])} of {sampled['runs']:,} fresh samples (at least "
        f"{percent(sampled['riskless_lower_bound'])})."
    )
    blocks: list[Text | Table] = [Table(("Design", *designs), rows, caption=caption), Text(words)]
    cost, check = details["cost_of_uncertainty"], details["sampled_loss"]
    if cost is not None and cost >= 0:  # a warning explains a negative one
        ranked = sorted((details["by_parameter"] or {}).items(), key=lambda item: -item[1]["share"])
        parts = [f"{number(part['share'])} from {name}" for name, part in ranked[:4]] if cost else []
        words = f"Not knowing the parameters costs {amount(cost, details['unit'])}"
        words += f": {listed(parts)}." if parts else "."
        if parts and check and check["standard_error"] is not None:
            words += f" Sampled, it is {number(check['mean'], 3)} ± {number(check['standard_error'], 2)}."
        blocks.append(Text(words))
    return blocks


def sections(record: Record) -> Sequence[Section]:
    sense = record.details["sense"]
    worse = "lower" if sense == "profit" else "higher"
    figures = [
        Figure(f"Chance of a {worse} {sense}", partial(_curves, record, False), "Samples of the true model."),
        Figure("The bad tail", partial(_curves, record, True), "Thin lines: the normal approximation."),
    ]
    risk = Section("Risk of each design", [*figures, _checks(record)])
    return [risk, _cost_of_uncertainty(record), optima.section(record)]


def _curves(record: Record, tail: bool, axes: "Axes") -> None:
    details, table = record.details, record.tables["quantiles"]
    chance, aim = 1 - table["probability"].to_numpy(), 1 - details["probability"]
    shown = chance <= (max(0.2, 2 * aim) if tail else 0.995)
    scores = ndtri(chance[shown]) * (1 if details["sense"] == "profit" else -1)
    for (name, design), colour, dashes in zip(details["designs"].items(), COLOURS, DASHES, strict=False):
        axes.plot(table[name][shown], 100 * chance[shown], dashes, color=colour, label=f"{name} design")
        if tail and design["riskless"] is not None:
            axes.plot(design["mean"] + scores * design["spread"], 100 * chance[shown], color=colour, linewidth=0.6)
    axes.axhline(100 * aim, color=GREY, linewidth=1, label=f"{percent(aim)} allowed")
    axes.set(xlabel=with_unit(details["sense"], details["unit"]), ylabel="fraction of samples that do worse (%)")
    axes.set_yscale("log" if tail else "linear")


def _checks(record: Record) -> Table:
    rows = [
        (
            name,
            d["bias"],
            d["mean"],
            d["sampled"]["mean"],
            d["spread"],
            d["sampled"]["spread"],
            d["riskless"],
            d["sampled"]["quantile"],
        )
        for name, d in record.details["designs"].items()
    ]
    return Table(
        ("Design", "Bias", "Mean", "Sampled mean", "Std", "Sampled std", "Riskless", "Sampled quantile"),
        rows,
        with_unit("Approximations and samples", record.details["unit"]),
        "Bias and mean are to second order, and the standard deviation to first, from exact derivatives at the nominal "
        "values. The riskless value is the value at risk of a normal distribution with these moments.",
    )


def _cost_of_uncertainty(record: Record) -> Section:
    details = record.details
    cost, check = details["cost_of_uncertainty"], details["sampled_loss"]
    if cost is None:
        return Section("Cost of uncertainty", [])
    words = (
        f"Designing for the nominal parameters, and not the true ones, loses {amount(cost, details['unit'])} on "
        "average: the expected value of perfect information."
    )
    if check and check["mean"] is not None:
        words += f" Redesigning for each of {check['runs']:,} samples gives {number(check['mean'])}"
        same = check["same_sign"]
        words += f", or {number(same['mean'])} without those in which a parameter changes sign." if same else "."
    if details["active"]:
        words += f" The nominal optimum is held by {listed(details['active'])}."
    if not details["by_parameter"]:
        return Section("Cost of uncertainty", [Text(words)])
    rows = []
    for name, part in details["by_parameter"].items():
        share = part["share"] / cost if cost > 0 else math.nan
        bar = Cell(percent(share, 1), share=share if 0 <= share <= 1 else None)
        rows.append((name, part["share"], bar, part["worth_knowing"]))
    caption = "The last column is what learning that parameter exactly would save. It differs only under correlation."
    blocks: list[Block] = [Text(words), Table(("Parameter", "Cost", "Share", "Worth knowing"), rows, caption=caption)]
    return Section("Cost of uncertainty", blocks)

"""How a steady-state objective, or else each variable that it prices, is distributed over the Monte Carlo runs."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sdc.reports.blocks import BLUE, INK, RED, Block, Figure, Section, Text
from sdc.reports.distributions import BINS, histogram
from sdc.reports.formatting import label, number, percent, quantity
from sdc.storage.record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def highlights(record: Record) -> list[Text]:
    summary, sense = record.details.get("realised"), record.details["sense"]
    if not summary:
        return []
    low, high = number(summary["quantile_05"]), number(summary["quantile_95"])
    words = f"In 90 % of the runs the {sense} lies between {low} and {high}."
    if sense == "profit" and summary["below_zero"]:
        words += f" The chance of a loss is {percent(summary['below_zero'], 1)}."
    elif sense == "profit":
        words += f" None of {summary['runs']:,} runs made a loss."
    return [Text(words)]


def section(record: Record) -> Section:
    summary, sense = record.details.get("realised"), record.details["sense"]
    if not summary:
        return _parts(record)
    table = record.tables["realised"]
    caption = f"From {summary['runs']:,} fresh runs. The standard deviation is {number(summary['std'])}."
    return Section(
        f"{sense.capitalize()} from run to run",
        [
            Figure(f"Distribution of the {sense}", partial(_objective, record, table), caption),
            Figure(f"Chance of a lower {sense}", partial(_cumulative, record, table)),
        ],
    )


def _objective(record: Record, table: "pd.DataFrame", axes: "Axes") -> None:
    values = table["objective"].to_numpy(float)
    width = np.ptp(values) / BINS or 1.0
    edges = width * np.arange(np.floor(values.min() / width), np.floor(values.max() / width) + 2)  # zero is an edge
    histogram(axes, values, edges)
    if record.details["sense"] == "profit" and edges[0] < 0:
        words = f"loss: {percent(record.details['realised']['below_zero'], 1)}"
        histogram(axes, values, edges[edges <= 0], color=RED, label=words)
    axes.axvline(record.objective or 0.0, color=INK, linestyle="--", label=f"expected: {number(record.objective)}")
    axes.set_xlabel(record.details["sense"])


def _cumulative(record: Record, table: "pd.DataFrame", axes: "Axes") -> None:
    axes.plot(table["objective"], 100 * table["probability"], color=BLUE)
    if record.details["sense"] == "profit" and table["objective"].min() < 0:
        axes.plot(0, 100 * record.details["realised"]["below_zero"], "o", color=RED, label="break-even")
    axes.set(xlabel=record.details["sense"], ylabel="fraction of runs below (%)", ylim=(0, 100))


def priced_names(record: Record) -> list[str]:
    return [name for name, summary in record.details["spreads"].items() if summary["priced"]]


def _parts(record: Record) -> Section:
    """The priced variables, for an objective that has no value in a single run, such as one made of quantiles."""
    blocks: list[Block] = []
    for name in priced_names(record):
        summary = record.details["spreads"][name]
        words = f"Mean {quantity(record, name, summary['mean'])}, standard deviation {number(summary['std'])}."
        if 0 < summary["below_zero"] < 1:
            words += f" It is below zero in {percent(summary['below_zero'], 1)} of the fresh runs."
        blocks.append(Figure(f"Distribution of {name}", partial(_variable, record, name), words))
    return Section(f"What the {record.details['sense']} depends on", blocks)


def _variable(record: Record, name: str, axes: "Axes") -> None:
    values = record.tables["draws"][name].dropna().to_numpy(float)
    edges = np.histogram_bin_edges(values, BINS)
    histogram(axes, values, edges, label="fresh runs")
    axes.axvline(record.details["spreads"][name]["mean"], color=BLUE, linestyle="--", label="mean")
    if edges[0] < 0 < edges[-1]:
        axes.axvline(0, color=RED, label="zero")
    axes.set_xlabel(label(record, name))

"""Return periods, and limits that were too rare to count: their figures, their far tails and their failures."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from sdc.reports import cases, statistics
from sdc.reports.blocks import BLUE, GREY, RED, Block, Figure, Section, Table, Text, series
from sdc.reports.formatting import (
    MISSING,
    by_subset,
    in_case,
    label,
    limit_text,
    listed,
    number,
    percent,
    time_label,
)
from sdc.storage.record import Record
from sdc.uncertainty.rare.estimate import CONFIDENCE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limit = Mapping[str, Any]

#: A year of 365 days, in the time units that plants usually have.
YEAR = {"s": 31_536_000, "min": 525_600, "h": 8760, "d": 365, "day": 365}


def period(record: Record, time: float) -> str:
    """A return period, in years if it is that long."""
    unit = record.details["plant"]["time_unit"] or ""
    if unit in YEAR and time >= YEAR[unit]:
        years = number(time / YEAR[unit], 3)
        return f"{years} year{'s' * (years != '1')}"
    return f"{number(time, 3)} {unit}".strip()


def asked(record: Record, limit: Limit) -> str:
    """How often a limit may be broken."""
    if limit.get("once_in"):
        return f"once in {period(record, limit['once_in'])}"
    return f"{number(1 - limit['probability'], 3)} of runs"


def found(record: Record, limit: Limit) -> str:
    """How often it is broken, by the estimate."""
    if limit["achieved"] is None or "plateau" in limit.get("doubts", ()):
        return MISSING
    if not limit.get("once_in"):
        return f"{'below ' * limit.get('below', False)}{number(limit['failure_probability'], 2)} of runs"
    if limit["return_period"] is None:
        return "in no run"
    if not limit["return_period"]:
        return "in every run"
    return f"once in {'over ' * limit.get('below', False)}{period(record, limit['return_period'])}"


def at_most(record: Record, limit: Limit) -> str:
    """How often it is broken, by the bound."""
    if not limit["lower_bound"]:
        return "in doubt" if limit.get("doubts") else MISSING
    if limit.get("once_in"):
        return f"once in {period(record, limit['return_period_bound'])}"
    return f"{number(limit['failure_bound'], 3)} of runs"


def shortfall(record: Record, limit: Limit) -> str:
    """Why a limit with a return period, or a rare one, is not verified."""
    name = limit_text(record, limit)
    if limit.get("doubts"):
        return f"The bound for {name} is in doubt ({listed(limit['doubts'])}). A warning gives the cause and the cure."
    bound = f", and possibly as often as {_often(at_most(record, limit))}" if limit["lower_bound"] else ""
    allowed = f"It may only be broken {_often(asked(record, limit))}."
    return f"The limit {name} is broken {_often(found(record, limit))}{bound}. {allowed}"


def first_design(record: Record, limit: Limit) -> str:
    """What the design by the index made of a limit, as the end of "it broke"."""
    return f"{limit_text(record, limit)} {_often(found(record, limit))}"


def _often(words: str) -> str:
    return words if words.startswith(("once", "in ")) else f"in {words}"


def summary(record: Record) -> list[Text | Table]:
    """How often each such limit is broken, by which method that was found, and what the method can promise."""
    limits = [limit for limit in record.limits if limit.get("once_in") or by_subset(limit)]
    if not limits:
        return []
    rows = [
        (
            limit_text(record, limit),
            limit["method"],
            asked(record, limit),
            found(record, limit),
            at_most(record, limit),
            f"{limit['runs']:,}",
        )
        for limit in limits
    ]
    sentences = []
    if any(not by_subset(limit) for limit in limits):
        sentences.append("A bound from counting fresh runs is exact for the model.")
    if any(map(by_subset, limits)):
        sentences.append(
            "Subset simulation was used where failures are too rare to count. Its bound is approximate, and is stated "
            f"at {percent(CONFIDENCE)} confidence."
        )
    sentences.append("The far tail is only as good as the stated distributions.")
    columns = "Limit", "Method", "Allowed to fail", "Estimated to fail", "No more often than", "Runs"
    return [Table(columns, rows), Text(" ".join(sentences))]


def section(record: Record) -> Section:
    """For each rare limit, its probability against the level, and a few runs that break it."""
    blocks: list[Block] = []
    views: list[tuple[str | None, Record]] = [*cases.apart(record).items()]
    for case, view in views or [(None, record)]:
        for position, limit in enumerate(view.limits):
            if by_subset(limit):
                blocks += _figures(view, position, in_case(limit_text(view, limit), case))
    return Section("How it fails", blocks)


def _rows(record: Record, table: str, position: int) -> pd.DataFrame:
    stored = record.tables.get(table)
    return pd.DataFrame() if stored is None else stored[stored["limit"] == position]


def _figures(record: Record, position: int, name: str) -> list[Block]:
    limit = record.limits[position]
    blocks: list[Block] = []
    if len(curve := _rows(record, "exceedance", position)) > 1:
        caption = f"From {limit['replicates']} subset simulations, with {limit['runs']:,} runs in all."
        caption += " They stopped short of the limit, since it is far safer than asked." * limit["below"]
        blocks.append(Figure(f"{name}: far tail", partial(_far_tail, record, limit, curve), caption))
    failures = _rows(record, "failures", position)
    for variable in failures["variable"].unique() if len(failures) else ():
        runs = failures[failures["variable"] == variable]
        caption = "Typical failures, each from a subset simulation of its own."
        blocks.append(Figure(f"{name}: {variable} in failing runs", partial(_runs, record, variable, runs), caption))
    return blocks


def _far_tail(record: Record, limit: Limit, curve: pd.DataFrame, axes: "Axes") -> None:
    allowed = 1 - limit["probability"]
    axes.plot(curve["value"], curve["probability"], color=BLUE, label="estimate")
    axes.axvline(limit["limit"], color=RED, label="limit")
    axes.axhline(allowed, color=GREY, linestyle=":", label=f"allowed: {asked(record, limit)}")
    if limit["lower_bound"]:
        axes.plot(limit["limit"], limit["failure_bound"], "v", color=BLUE, label="bound")
    beyond = "above" if limit["side"] == "upper" else "below"
    axes.set(xlabel=label(record, limit["variable"]), ylabel=f"fraction of runs {beyond}", yscale="log")
    axes.set_ylim(0.2 * min(allowed, curve["probability"].min()), 1.5)


def _runs(record: Record, variable: str, runs: pd.DataFrame, axes: "Axes") -> None:
    for position, (_, run) in enumerate(runs.groupby("run")):
        axes.plot(run["time"], run["value"], linewidth=1.2, label=f"run {position + 1}", **series(position))
    for limit in record.limits:
        if limit["variable"] == variable:
            axes.axhline(limit["limit"], color=RED, linewidth=1.4, label="limit")
    if warm_up := statistics.warm_up(record):
        axes.axvspan(0, warm_up, color=GREY, alpha=0.15, lw=0, label="warm-up")
    axes.set(xlabel=time_label(record), ylabel=label(record, variable), xlim=(0, runs["time"].max()))

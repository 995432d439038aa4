"""The history of a search by simulated annealing: its objective, temperature and sample size."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sdc.reports.blocks import BLUE, GREY, ORANGE, Figure, Section, Text
from sdc.reports.formatting import number
from sdc.storage.record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def section(record: Record) -> Section:
    table = record.tables.get("search")
    if table is None or "temperature" not in table:
        return Section("Annealing", [])
    table = table[table["search"] == table.loc[table["temperature"].notna(), "search"].min()]
    cooling = table[table["temperature"].notna()]
    sense, (hottest, coldest) = record.details["sense"], cooling["temperature"].iloc[[0, -1]]
    words = f"The temperature, a difference in {sense}, fell from {number(hottest, 2)} to {number(coldest, 2)}."
    blocks: list[Text | Figure] = [
        Figure(
            f"{sense.capitalize()} along the search",
            partial(_objective, sense, table, cooling),
            "Each chain estimates a design on its current sample, and may pass through infeasible designs.",
        )
    ]
    if "evaluations" in table:
        words += f" The search took {table['evaluations'].max():,.0f} sampled evaluations of the plant."
        blocks.append(Figure("Sample size along the search", partial(_sample_size, cooling), "The chains' mean."))
    return Section("Annealing", [Text(words), *blocks])


def _objective(sense: str, table: "pd.DataFrame", cooling: "pd.DataFrame", axes: "Axes") -> None:
    best, present = table["objective"].where(table["feasible"].astype(bool)), cooling["present"].astype(float)
    axes.plot(cooling["candidates"], present, ".-", color=ORANGE, linewidth=1, label="median chain")
    axes.step(table["candidates"], best, where="post", color=BLUE, label="best feasible, on the full sample")
    shown = np.r_[best.dropna(), present.dropna()]
    if len(shown) and 0 < 20 * shown.min() < shown.max():
        axes.set_yscale("log")
    axes.set(xlabel="candidates tried", ylabel=sense, xlim=(0, None))


def _sample_size(cooling: "pd.DataFrame", axes: "Axes") -> None:
    axes.fill_between(cooling["candidates"], cooling["runs"], step="pre", color=GREY, alpha=0.2, linewidth=0)
    axes.step(cooling["candidates"], cooling["runs"], where="pre", color=BLUE)
    axes.set(xlabel="candidates tried", ylabel="runs for each candidate", xlim=(0, None), ylim=(0, None))

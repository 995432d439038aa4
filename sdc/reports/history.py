"""How a result came about: its rounds of verification, its search, and what repeats it."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sdc.reports import rare
from sdc.reports.blocks import BLUE, GREY, ORANGE, Block, Cell, Figure, Section, Table, Text
from sdc.reports.design_tables import share
from sdc.reports.formatting import (
    asked,
    by_subset,
    limit_text,
    listed,
    number,
    objective_label,
    objective_name,
    percent,
    proven,
    signed,
    unit,
)
from sdc.reports.standings import standing
from sdc.storage.record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def verification(record: Record) -> Section:
    """The designs from the method's first to the last, if the first did not do."""
    stored = record.details.get("verification") or {}
    rounds = [*stored.get("rounds", ()), *stored.get("discarded", ())]
    if len(rounds) < 2:
        return Section("Verification", [])
    rows: list[list[str | float | Cell | None]] = [
        [objective_name(record), "", *(number(each["objective"], 5) for each in rounds)]
    ]
    sizes = [max((limit["runs"] or 0 for limit in each["limits"]), default=0) for each in rounds]
    if len(set(sizes)) > 1:  # which is why equal shares have unequal bounds
        rows.append(["runs", "", *(f"{size:,.0f}" for size in sizes)])
    moved = any(each["targets"] != rounds[0]["targets"] for each in rounds)  # a refinement moves none
    for position, limit in enumerate(record.limits):
        if limit["probability"] is not None:
            shown = [each["limits"][position] for each in rounds]
            own: list[list[str | float | Cell | None]] = [
                *[["", "target", *(each["targets"][position] for each in rounds)]] * moved,
                ["", "achieved", *(percent(row["achieved"]) for row in shown)],
                ["", "at least", *(Cell(proven(row), standing(row).tone) for row in shown)],
            ]
            own[0][0] = f"{limit_text(record, limit)} at {asked(limit)}"
            rows += own
    rows += [
        [name, unit(record, name), *(each["decisions"].get(name) for each in rounds)]
        for name in record.details["ranges"]
    ]
    words = (
        "Each design was tested on separate runs. Where a limit fell short or had margin to spare, the design was "
        f"optimised again.{' The target is the corrected limit for its index.' * moved}"
    )
    columns = ["", "", "Index alone", *(f"Round {count}" for count in range(2, len(rounds) + 1))]
    if stored.get("discarded"):
        columns[len(stored["rounds"]) + 1] += ", chosen"
    return Section("Verification", [*tightening(record), Text(words), Table(columns, rows)], folded=True)


def tightening(record: Record) -> list[Text]:
    """What the design by the index alone fell short of, and what correcting it cost."""
    rounds = (record.details.get("verification") or {}).get("rounds", ())
    if len(rounds) < 2:
        return []
    first = rounds[0]
    before = first["objective"]
    after = record.objective
    short = listed(
        f"{limit_text(record, limit)} in {percent(limit['achieved'])} of runs (at least {proven(limit)})"
        for limit in first["limits"]
        if limit["achieved"] is not None and standing(limit).tone != "good" and not by_subset(limit)
    )
    words = f"The first design, from the method's own estimates, has a {objective_name(record)} of {number(before, 5)}"
    words += f", but kept {short}." if short else "."
    if missed := [limit for limit in first["limits"] if by_subset(limit) and standing(limit).tone == "bad"]:
        words += f" It broke {listed(rare.first_design(record, limit) for limit in missed)}."
    if before and after is not None:
        change = signed((after - before) / abs(before), percent)
        words += f" After correction on sampled runs, the {record.status} design has {number(after, 5)} ({change})."
    return [Text(words)]


def search(record: Record) -> Section:
    """The search's progress, and its failures by reason."""
    summary, table = record.details.get("search"), record.tables.get("search")
    if not summary or summary["candidates"] < 2:
        return Section("Search", [])
    tried, failures = summary["candidates"], summary["failures"]
    failed = sum(failures.values())
    blocks: list[Block] = [
        Text(f"{tried:,} candidates were tried, and {f'{failed:,}' if failed else 'none'} of them failed.")
    ]
    if table is not None and table["objective"].notna().sum() > 1:
        blocks.append(Figure("Progress of the search", partial(_progress, record, table)))
    rows = [(reason, count, share(count / tried)) for reason, count in failures.items()]
    return Section("Search", [*blocks, Table(("Reason for failure", "Candidates", "Of total"), rows)], folded=True)


def _progress(record: Record, table: "pd.DataFrame", axes: "Axes") -> None:
    for count, (_, part) in enumerate(table.groupby("search")):
        used, best, feasible = part["candidates"], part["objective"], part["feasible"].astype(bool)
        if feasible.any():
            axes.step(used, best.where(feasible), where="post", color=BLUE, label="best feasible")
            axes.plot(used.iloc[-1], best.iloc[-1], "o", color=BLUE, markersize=4)
        if best[~feasible].notna().any():
            axes.plot(used[~feasible], best[~feasible], "x", color=ORANGE, markersize=4, label="nearest, not feasible")
        if count:
            axes.axvline(used.iloc[0], color=GREY, linestyle=":", linewidth=1, label="next search")
    values = table["objective"].dropna().to_numpy(float)
    if 0 < 20 * values.min() < np.max(values):
        axes.set_yscale("log")
    if table["candidates"].max() > 50 * table["candidates"].min():  # most of the gain comes early
        axes.set_xscale("log")
    axes.set(xlabel="candidates tried", ylabel=objective_label(record))


def nominal(record: Record) -> Section:
    """Every variable at nominal values."""
    roles = record.details["plant"]["roles"]
    options = {name: value for name, value in record.decisions.items() if isinstance(value, str)}
    rows = [
        (name, options.get(name, value), unit(record, name), Cell(roles.get(name, ""), "quiet"))
        for name, value in record.nominal.items()
    ]
    half = (len(rows) + 1) // 2 if len(rows) > 6 else len(rows)
    tables = [Table(("Variable", "Value", "Unit", "Role"), part) for part in (rows[:half], rows[half:]) if part]
    return Section("Nominal values", tables, folded=True)


def provenance(record: Record) -> Section:
    """The command, seed, options and versions that repeat the run."""
    command = record.details.get("command")
    first = Text(command, code=True) if command else Text(f"This study was run from Python, with seed={record.seed}.")
    settings = [("seed", str(record.seed)), *((name, str(value)) for name, value in record.options.items())]
    settings += [(f"{name} time", f"{number(seconds, 3)} s") for name, seconds in record.timing.items() if seconds]
    versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
    return Section("Repeat this run", [first, Table(("This run", ""), settings), Text(versions, "quiet")], folded=True)

"""Closed-loop responses over time, for one result and for several."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.arrays import Array
from sdc.reports import statistics
from sdc.reports.blocks import BLUE, GREY, INK, ORANGE, RED, SKY, Figure
from sdc.reports.distributions import ranked
from sdc.reports.formatting import label, listed, number, quantity, time_label
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 250  # of a curve over time: finer than a figure can show
WALLS = {"limit": "-", "level": "-.", "bound": "--"}  # the style of each line
LEADING = 4  # limits that are drawn before the controller's variables


def shown(records: Sequence[Record]) -> list[str]:
    """The variables that a reviewer asks about: limited, controlled, then manipulated."""
    names = [statistics.source(record, limit["variable"]) for record in records for limit in record.limits]
    return list(dict.fromkeys([*names, *_looped(*records)]))


def _looped(*records: Record) -> list[str]:
    controllers = [record.details.get("controller") or {} for record in records]
    return [name for group in ("outputs", "sensors", "inputs") for each in controllers for name in each.get(group, ())]


def envelopes(record: Record) -> list[Figure]:
    """For each variable, the scatter of the runs, with the worst run of each of its limits."""
    return [
        Figure(f"{name} over time", partial(_envelope, record, name), _off_scale(record, name), 2.8, aside)
        for name, aside in wanted(record).items()
    ]


def wanted(record: Record) -> dict[str, bool]:
    """The variables to draw over time, each with whether its figure is set aside.

    A page has room for few, so the tightest limits and the controller's own variables come first.
    """
    limited = [statistics.source(record, limit["variable"]) for limit in record.limits]
    near = [limited[position] for position, aside in ranked(record).items() if not aside]
    first = [*near[:LEADING], *_looped(record), *near]
    drawable = stored(record)
    return {name: name not in first for name in [*first, *shown([record])] if name in drawable}


def stored(record: Record) -> set[str]:
    """The variables whose scatter over time the result holds."""
    return set(record.tables["envelopes"]["variable"]) if "envelopes" in record.tables else set()


def overlays(records: Sequence[Record], styles: Mapping[str, Any]) -> list[Figure]:
    """The results' trajectories in one run that they share, and its disturbances. `styles` is keyed by their names."""
    tables = [record.tables["trajectories"] for record in records]
    shared = set.intersection(*(set(table["run"]) for table in tables))
    if not shared:
        return []
    runs = [table[table["run"] == min(shared)] for table in tables]
    roles = records[0].details["plant"]["roles"]
    causes = [name for name in runs[0] if roles.get(name) == "disturbance" and runs[0][name].nunique() > 1]
    figures = [
        Figure(f"Response of {name}", partial(_overlay, records, styles, runs, name), height=2.7)
        for name in shown(records)
        if name not in causes and all(name in run for run in runs)
    ]
    return figures + [Figure(f"Disturbance: {n}", partial(_cause, records[0], runs[0], n), height=2.4) for n in causes]


def thinned(times: Any, values: Any) -> tuple[Array, Array]:
    """A long curve cut down to the lowest and highest point of each stretch, so that no peak is lost."""
    times, values = np.asarray(times, float), np.asarray(values, float)
    if len(values) <= 2 * BINS:
        return times, values
    ends = np.linspace(0, len(values), BINS + 1).astype(int)
    kept = {0, len(values) - 1}
    for start, stop in pairwise(ends):
        kept |= {start + values[start:stop].argmin(), start + values[start:stop].argmax()}
    return times[sorted(kept)], values[sorted(kept)]


def bands_of(record: Record, name: str) -> Any:
    """A variable's quantiles over time."""
    table = record.tables["envelopes"]
    return table[table["variable"] == name]


def walls_of(record: Record, name: str, low: float, high: float) -> list[tuple[str, float, bool]]:
    """A variable's limits, TimeOutside levels and bounds, and whether each is near data from low to high."""
    walls = [("limit", limit["limit"]) for limit in record.limits if limit["variable"] == name]
    shares = [each for each in statistics.stated(record).values() if each["variable"] == name]
    walls += [("level", each[end]) for each in shares for end in ("lower", "upper") if end in each]
    walls += [("bound", end) for end in record.details["controller"]["bounds"].get(name, ()) if end is not None]
    reach = high - low
    return [(kind, value, low - reach <= value <= high + reach) for kind, value in walls]


def _draw_walls(record: Record, name: str, axes: "Axes", low: float, high: float) -> None:
    for kind, value, near in walls_of(record, name, low, high):
        if near:
            axes.axhline(value, color=RED, linestyle=WALLS[kind], linewidth=1.4, label=kind)


def _off_scale(record: Record, name: str) -> str:
    bands = bands_of(record, name)
    walls = walls_of(record, name, bands["least"].min(), bands["most"].max())
    far = listed(f"the {kind} of {quantity(record, name, value)}" for kind, value, near in walls if not near)
    return f"Off the scale: {far}." if far else ""


def _envelope(record: Record, name: str, axes: "Axes") -> None:
    bands, runs = bands_of(record, name), record.tables["trajectories"]
    times, run = bands["time"].to_numpy(), runs[runs["run"] == runs["run"].iloc[0]]
    count = len(record.tables["performance"])
    axes.fill_between(times, bands["least"], bands["most"], color=SKY, alpha=0.25, lw=0, label=f"{number(count)} runs")
    axes.fill_between(times, bands["p05"], bands["p95"], color=SKY, alpha=0.6, lw=0, label="90 %")
    axes.plot(times, bands["median"], color=BLUE, linewidth=1.1, label="median")
    worst = record.tables.get("worst")
    limited = [statistics.source(record, limit["variable"]) for limit in record.limits]
    positions = [i for i, variable in enumerate(limited) if variable == name and worst is not None][:2]
    for count, position in enumerate(positions):
        assert worst is not None
        trajectory = worst[worst["limit"] == position]
        side = "high" if record.limits[position]["side"] == "upper" else "low"
        words = f"worst {side}" if len(positions) > 1 else "worst run"
        when, values = thinned(trajectory["time"], trajectory["value"])
        judged = np.where(when >= min(statistics.warm_up(record), when[-1]), values, np.nan)
        peaks = [int(np.nanargmax(judged) if side == "high" else np.nanargmin(judged))]
        if (own := record.limits[position]["variable"]) != name:
            words, peaks = f"worst {own}", []
        style: dict[str, Any] = {
            "color": ORANGE if count else INK,
            "marker": "^" if side == "high" else "v",
            "markersize": 5,
        }
        axes.plot(when, values, linewidth=0.6, markevery=peaks, label=words, **style)
    if not positions and name in run:
        axes.plot(*thinned(run["time"], run[name]), color=INK, linewidth=0.6, label="one run")
    if warm_up := statistics.warm_up(record):
        axes.axvspan(0, warm_up, color=GREY, alpha=0.15, lw=0, label="warm-up")
    _draw_setpoint(run, name, axes)
    _draw_walls(record, name, axes, bands["least"].min(), bands["most"].max())
    axes.set(xlabel=time_label(record), ylabel=label(record, name), xlim=(0, runs["time"].max()))


def _draw_setpoint(run: Any, name: str, axes: "Axes") -> None:
    if _tracks(run, name):
        axes.plot(*thinned(run["time"], run[f"setpoint.{name}"]), color=INK, linestyle=":", label="set point")


def _cause(record: Record, run: Any, name: str, axes: "Axes") -> None:
    axes.plot(*thinned(run["time"], run[name]), color=INK, linewidth=0.7)
    axes.set(xlabel=time_label(record), ylabel=label(record, name), xlim=(0, run["time"].max()))


def _overlay(
    records: Sequence[Record], styles: Mapping[str, Any], runs: Sequence[Any], name: str, axes: "Axes"
) -> None:
    """Designs sit at different steady states, which would hide their responses, unless the level itself matters."""
    levels = any(_level_matters(record, run, name) for record, run in zip(records, runs, strict=True))
    for (words, style), record, run in zip(styles.items(), records, runs, strict=True):
        values = run[name] - (0.0 if levels else record.nominal[name])
        axes.plot(*thinned(run["time"], values), color=style["color"], linewidth=0.9, alpha=0.9, label=words)
    if levels:
        _draw_setpoint(runs[0], name, axes)
        for record in records:
            _draw_walls(record, name, axes, min(run[name].min() for run in runs), max(run[name].max() for run in runs))
    words = label(records[0], name) + ("" if levels else "\nless its steady value")
    axes.set(xlabel=time_label(records[0]), ylabel=words, xlim=(0, runs[0]["time"].max()))


def _level_matters(record: Record, run: Any, name: str) -> bool:
    """Whether a variable has a limit, follows a set point, or reaches a bound."""
    walls = walls_of(record, name, run[name].min(), run[name].max())
    reached = any(kind != "bound" or np.isclose(run[name], value).any() for kind, value, _ in walls)
    return reached or _tracks(run, name)


def _tracks(run: Any, name: str) -> bool:
    return f"setpoint.{name}" in run and run[f"setpoint.{name}"].nunique() > 1

"""How each limited variable is distributed over the fresh Monte Carlo runs."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.arrays import Array
from sdc.reports import cases, statistics
from sdc.reports.blocks import BLUE, GREY, INK, RED, SKY, Block, Figure, Section, Text, series
from sdc.reports.formatting import asked, by_subset, joint_limit, label, limit_text, number, percent, quantity
from sdc.reports.limit_table import estimates
from sdc.reports.records import drawn
from sdc.reports.standings import standing, urgency
from sdc.storage.record import Record
from sdc.uncertainty.indices import Lognormal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 40
TAIL_POINTS = 150
FAR = 2.0  # times the range of the runs, between them and their limit


def section(record: Record) -> Section:
    """A histogram and a tail plot for each limit that has a probability, alone or jointly, the tightest first."""
    blocks = [block for position, aside in ranked(record).items() for block in of_limit(record, position, aside)]
    return Section("Limits", blocks)


def of_limit(record: Record, position: int, aside: bool) -> list[Block]:
    """The two figures of the limit at this position, or a line if all its runs are alike."""
    limit: Mapping[str, Any] = record.limits[position]
    by_index = "index" in estimates(record)
    fit = _fit(record, position) if by_index else None
    values = samples(record, position)
    if joint := joint_limit(record, limit):  # its index is only its steady value
        limit = {**limit, "probability": joint["probability"], "index": None, "quantile": None}
    elif not by_index:
        limit = {**limit, "index": None}
    if limit["probability"] is None or by_subset(joint or limit) or not np.isfinite(values).any():
        return []
    name = limit_text(record, limit)
    finite = values[np.isfinite(values)]
    if not varies(finite):
        return [Text(f"{name}: every run gave {quantity(record, limit['variable'], finite[0])}.", "quiet")]
    curve = _curve(fit)
    caption = f"{len(values):,} {drawn(record)} runs."
    if len(finite) < len(values):
        caption += f" {len(values) - len(finite):,} failed, and count as beyond the limit."
    tail = "The allowed fraction is for all limits together." if joint else _tail_caption(limit, fit)
    return [
        Figure(f"{name}: distribution", partial(_distribution, record, limit, finite, curve), caption, aside=aside),
        Figure(f"{name}: tail", partial(_tail, record, limit, values, curve), tail, aside=aside),
    ]


def fits(record: Record) -> list[Block]:
    """Each limit's tail against its lognormal fit, where the design does not rest on that."""
    figures: list[Block] = []
    for position, aside in ranked(record).items() if "index" not in estimates(record) else ():
        limit = record.limits[position]
        fit = _fit(record, position)
        values = samples(record, position)
        if (curve := _curve(fit)) and limit["probability"] and varies(values[np.isfinite(values)]):
            caption = f"The fit's index is {quantity(record, limit['variable'], limit['index'])}."
            caption += _coverage(limit, fit)
            draw = partial(_tail, record, limit, values, curve)
            figures.append(Figure(f"{limit_text(record, limit)}: fit", draw, caption, aside=aside))
    return figures


def _fit(record: Record, position: int) -> Mapping[str, Any] | None:
    return record.details["fits"][position] if record.details.get("fits") else None


def _curve(fit: Mapping[str, Any] | None) -> Lognormal | None:
    return Lognormal(fit["mu"], fit["sigma"], fit["shift"]) if fit and fit["sigma"] else None


def varies(values: Array) -> bool:
    """Whether finite values differ by more than rounding."""
    return len(values) > 0 and bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def ranked(record: Record) -> dict[int, bool]:
    """The limits' positions, tightest first, each with whether it is too far from binding to deserve a figure.

    The first always deserves one.
    """
    slacks = [_slack(limit, samples(record, position)) for position, limit in enumerate(record.limits)]
    order = sorted(
        range(len(slacks)), key=lambda k: (slacks[k] <= FAR, urgency(record.limits[k]), -slacks[k]), reverse=True
    )
    return {k: slacks[k] > FAR and k != order[0] for k in order}


def _slack(limit: Mapping[str, Any], values: Array) -> float:
    """The room between the worst run and a verified limit, in ranges of the runs. Zero if anything is in doubt."""
    if not len(values) or not np.isfinite(values).all() or standing(limit).tone != "good" or by_subset(limit):
        return 0.0
    room = limit["limit"] - values.max() if limit["side"] == "upper" else values.min() - limit["limit"]
    return float(room) / (float(np.ptp(values)) or sys.float_info.min)


def samples(record: Record, position: int) -> Array:
    """The fresh values of the limit at this position, if they were stored."""
    table = record.tables.get("samples")
    if table is not None and cases.stated(record):
        table = cases.samples(record, record.limits[position]["case"])
        position = cases.position_within(record, position)
    return np.empty(0) if table is None or position >= table.shape[1] else table.iloc[:, position].to_numpy(float)


def axis_label(record: Record, limit: Mapping[str, Any]) -> str:
    """In a study over time, a run counts by its extreme, unless the limit is on a statistic that has only one value."""
    extreme = "highest" if limit["side"] == "upper" else "lowest"
    statistic = statistics.stated(record).get(limit["variable"])
    single = "extremes" not in record.tables or (statistic is not None and "window" not in statistic)
    return label(record, limit["variable"], "" if single else extreme)


def mark_limit(axes: "Axes", limit: Mapping[str, Any], low: float, high: float) -> None:
    """Draw a limit beside data from `low` to `high`. One so far off that it would flatten them is only named."""
    if low - FAR * (high - low) <= limit["limit"] <= high + FAR * (high - low):
        axes.axvline(limit["limit"], color=RED, linewidth=1.6, label="limit")
    else:
        right = limit["limit"] > high
        words = f"limit {number(limit['limit'], 6)} →" if right else f"← limit {number(limit['limit'], 6)}"
        side = "right" if right else "left"
        axes.annotate(words, (0.99 if right else 0.01, 1.01), xycoords="axes fraction", ha=side, color=RED, fontsize=9)


def histogram(axes: "Axes", values: Array, edges: Array, **style: Any) -> None:
    """Draw the share of all `values` that lies in each bin."""
    shares = 100 * np.histogram(values, edges)[0] / len(values)
    style = {"fill": True, "color": SKY, "alpha": 0.75, **style}
    axes.stairs(shares, edges, **style)
    axes.set_ylabel("fraction of runs (%)")


def histograms(values: dict[str, Array], limits: list[Any], words: str, axes: "Axes") -> None:
    """Several samples by name, over each other, with the limits on them."""
    edges = np.histogram_bin_edges(np.concatenate(list(values.values())), 60)
    for position, (name, sample) in enumerate(values.items()):
        if len(sample):
            style = series(position)
            histogram(axes, sample, edges, color=style["color"], alpha=0.18, linewidth=0)
            histogram(axes, sample, edges, fill=False, alpha=1, linewidth=1.4, label=name, **style)
    for limit in limits:
        mark_limit(axes, limit, edges[0], edges[-1])
    axes.set(xlabel=words, ylim=(0, None))


def _distribution(record: Record, limit: Mapping[str, Any], values: Array, fit: Lognormal | None, axes: "Axes") -> None:
    edges = np.histogram_bin_edges(values, min(BINS, max(int(len(values) ** 0.5), 5)))
    histogram(axes, values, edges, label=f"{drawn(record)} runs")
    if fit is not None:
        centres, half = np.linspace(edges[0], edges[-1], 120), (edges[1] - edges[0]) / 2
        axes.plot(centres, 100 * (fit.cdf(centres + half) - fit.cdf(centres - half)), color=INK, label="lognormal fit")
    mark_limit(axes, limit, edges[0], edges[-1])
    if limit["index"] is not None:
        axes.axvline(limit["index"], color=BLUE, linestyle="--", label="index")
    elif limit.get("quantile") is not None:
        axes.axvline(limit["quantile"], color=BLUE, linestyle="--", label=f"{asked(limit)} quantile")
    axes.set(xlabel=axis_label(record, limit), ylim=(0, None))


def _tail(record: Record, limit: Mapping[str, Any], values: Array, fit: Lognormal | None, axes: "Axes") -> None:
    upper = limit["side"] == "upper"
    finite = np.sort(values[np.isfinite(values)])
    worst_first = finite[::-1] if upper else finite
    ranks = np.unique(np.geomspace(1, len(finite), TAIL_POINTS).round().astype(int))
    shares = 100 * (ranks + len(values) - len(finite)) / len(values)
    axes.plot(worst_first[ranks - 1], shares, "o", color=BLUE, markersize=2.8, label=f"{drawn(record)} runs")
    if fit is not None:
        points = np.linspace(finite[0], finite[-1], 120)
        axes.plot(points, 100 * (1 - fit.cdf(points) if upper else fit.cdf(points)), color=INK, label="lognormal fit")
    mark_limit(axes, limit, finite[0], finite[-1])
    allowed = 100 * (1 - limit["probability"])
    axes.axhline(allowed, color=GREY, linestyle=":", label="allowed")
    axes.set(xlabel=axis_label(record, limit), ylabel=f"runs {'above' if upper else 'below'} this value (%)")
    axes.set(yscale="log", ylim=(0.5 * min(shares[0], allowed), 130))


def _tail_caption(limit: Mapping[str, Any], fit: Mapping[str, Any] | None) -> str:
    return f"The limit holds if the dots meet its line below the dotted line.{_coverage(limit, fit)}"


def _coverage(limit: Mapping[str, Any], fit: Mapping[str, Any] | None) -> str:
    if not fit or fit.get("covered") is None:
        return ""
    ending = ": it is a poor guide to this tail." if fit.get("poor") else "."
    return f" The fit's {asked(limit)} point covers {percent(fit['covered'])} of the runs{ending}"

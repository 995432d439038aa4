"""A sweep's curves: any of its quantities against the option, or against another, which is a trade-off curve.

A line joins only the designs that keep their limits. Any other design has a marker of its own, and so has one that its
records cannot prove. A value without a design is named in the legend.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.reports.blocks import BLUE, GREY, INK, ORANGE, RED, Figure, series
from sdc.reports.formatting import objective_label
from sdc.reports.points import Point, Sweep
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LABELS = 12  # of the points of one curve
MOST_STATISTICS = 4  # that a report draws unasked


def plot(sweep: Sweep, quantity: str, against: str | None = None, height: float = 3.0) -> Figure:
    """`against` is by default the option."""
    y = sweep.find(quantity)
    x = sweep.find(sweep.option if against is None else against)
    title = f"{sweep.call(y)} against {sweep.call(x)}"
    if x is None:
        return Figure(title, partial(_draw_against_option, sweep, y), height=height)
    caption = f"Each point is the design for one value of {sweep.option}."
    return Figure(title, partial(_draw_trade_off, sweep, y, x), caption, height)


def trade_offs(sweep: Sweep) -> list[Figure]:
    """The two terms that change most against each other, and the objective against the first statistics."""
    if not sweep.alike or sum(point.design is not None for point in sweep.points) < 2:
        return []
    spans = {}
    for column in sweep.columns:
        values = [sweep.read(point, column) for point in sweep.points]
        numbers = [value for value in values if isinstance(value, int | float)]
        if len(set(numbers)) > 1:
            spans[column] = max(numbers) - min(numbers)
    terms = sorted((column for column in spans if column.startswith(f"{sweep.sense}.")), key=lambda c: -spans[c])
    statistics = [column for column in spans if column.startswith("statistic.")][:MOST_STATISTICS]
    pairs = [(terms[0], terms[1])] if len(terms) > 1 else []
    return [plot(sweep, y, x) for y, x in [*pairs, *(("objective", column) for column in statistics)]]


def draw_objective(sweep: Sweep, axes: "Axes") -> None:
    _draw_against_option(sweep, "objective", axes)
    if any(_untightened(record) != record.objective for record in sweep.records):
        style = "s--" if sweep.numbers else "s"
        line = _line(_place(sweep), _untightened)
        axes.plot(*line, style, color=GREY, markersize=4, lw=1.1, label="by the index alone", zorder=1.5)


def draw_terms(sweep: Sweep, axes: "Axes") -> None:
    placed = _lay_axis(sweep, axes)
    base = next(point.design for point in sweep.points if point.design)
    for position, (term, amount) in enumerate(base.costs.items()):
        places, values = _line(placed, lambda record, term=term: record.costs.get(term))
        style: dict[str, Any] = series(position) | ({} if sweep.numbers else {"linestyle": ""})
        axes.plot(places, values - (amount or 0.0), marker="osPDv"[position % 5], markersize=4, label=term, **style)
    for x, point in placed:
        if point.design and not point.good:
            axes.axvline(x, color=ORANGE, linewidth=7, alpha=0.25, label=point.verdict)
    axes.set_ylabel(f"change in {objective_label(base)}")


def _draw_against_option(sweep: Sweep, y: str | None, axes: "Axes") -> None:
    placed = _lay_axis(sweep, axes)
    _draw_designs(axes, [(x, sweep.read(point, y), point) for x, point in placed], joined=bool(sweep.numbers))
    for x, point in placed:
        if point.design is None:  # it has no figure worth the name, so it sits on the axis
            on_axis = axes.get_xaxis_transform()
            axes.plot(x, 0, "X", color=RED, label=point.status, transform=on_axis, clip_on=False)
            axes.update_datalim([(x, 0)], updatey=False)
    axes.set_ylabel(sweep.words(y))


def _draw_trade_off(sweep: Sweep, y: str | None, x: str, axes: "Axes") -> None:
    points = [point for _, point in _place(sweep)]
    spots = [(sweep.read(point, x), sweep.read(point, y), point) for point in points]
    _draw_designs(axes, spots, joined=bool(sweep.numbers))
    axes.margins(0.12)
    axes.set(xlabel=sweep.words(x), ylabel=sweep.words(y))
    shown = [spot for spot in spots if None not in spot[:2]]
    _label_points(axes, shown[:: -(-len(shown) // MOST_LABELS) or 1], sweep.option)
    left_out: dict[str, list[str]] = {}
    for point in (spot[2] for spot in spots if None in spot[:2]):
        left_out.setdefault("without this figure" if point.design else point.status, []).append(point.text)
    for reason, texts in left_out.items():
        axes.plot([], [], "X", color=RED, label=f"{reason}, not drawn: {sweep.option}={', '.join(texts)}")


def _draw_designs(axes: "Axes", spots: Sequence[tuple[Any, Any, Point]], joined: bool) -> None:
    if joined and not any(isinstance(value, str) for spot in spots for value in spot[:2]):
        line = np.array([(x, y if point.passed else None) for x, y, point in spots], float)
        axes.plot(*line.T, color=BLUE)
    textual = [any(isinstance(spot[axis], str) for spot in spots) for axis in (0, 1)]
    for x, y, point in spots:
        if x is not None and y is not None:
            marker, colour = ("o", BLUE) if point.good else ("^", ORANGE)
            axes.plot([str(x) if textual[0] else x], [str(y) if textual[1] else y], marker, color=colour)
            axes.lines[-1].set_label(point.verdict)


def _label_points(axes: "Axes", spots: Sequence[tuple[Any, Any, Point]], option: str) -> None:
    """With the option's values. Points that all but coincide share a label."""
    axes.autoscale_view()
    groups: list[tuple[Any, list[str]]] = []
    for x, y, point in spots:
        place = axes.transLimits.transform((axes.convert_xunits(x), axes.convert_yunits(y)))
        near = next((texts for other, texts in groups if np.abs(other - place).max() < 0.05), None)
        if near is None:
            groups.append((place, [point.text]))
        else:
            near.append(point.text)
    for count, (place, texts) in enumerate(groups):
        words = f"{option}={', '.join(texts)}" if not count else ", ".join(texts)
        inwards = -1 if place[0] + 0.018 * len(words) > 1 else 1
        axes.annotate(
            words,
            place,
            (5 * inwards, 5),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="left" if inwards > 0 else "right",
            fontsize=8,
            color=INK,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
        )


def _place(sweep: Sweep) -> list[tuple[float, Point]]:
    """The points in the order of the option's axis, with their places on it."""
    places = np.array(sweep.numbers or range(len(sweep.points)), float)
    if sweep.is_of_probability:
        places = -np.log10(1 - places)
    return sorted(zip(places.tolist(), sweep.points, strict=True), key=lambda pair: pair[0])


def _lay_axis(sweep: Sweep, axes: "Axes") -> list[tuple[float, Point]]:
    """Lay the option along the x axis, and return the points in its order."""
    values = sweep.numbers
    placed = _place(sweep)
    places = [x for x, _ in placed]
    if values and not sweep.is_of_probability:
        if 0 < 50 * min(values) <= max(values):
            axes.set_xscale("log")
        axes.set_xlabel(sweep.option)
        return placed
    texts = []
    last = -np.inf
    for x, point in placed:  # leave out labels that would touch
        touching = values and x - last < 0.11 * np.ptp(places)
        texts.append("" if touching else point.text)
        last = last if touching else x
    slanted = not values and sum(len(text) + 2 for text in texts) > 50
    axes.set_xticks(places, texts, rotation=30 if slanted else 0, ha="right" if slanted else "center")
    axes.set_xlabel(f"{sweep.option} (log scale of the risk)" if values else sweep.option)
    return placed


def _line(placed: list[tuple[float, Point]], read: Any) -> tuple[list[float], Any]:
    """A figure of each design, with a gap where there is none."""
    values = [read(point.design) if point.design else None for _, point in placed]
    return [x for x, _ in placed], np.array(values, float)


def _untightened(record: Record) -> float | None:
    rounds = (record.details.get("verification") or {}).get("rounds") or []
    return rounds[0]["objective"] if len(rounds) > 1 else record.objective

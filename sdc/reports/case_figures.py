"""Figures that lay the operating cases over each other. A case has the same colour in all of them."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.reports import case_tables, cases, distributions, merging, responses, statistics
from sdc.reports.blocks import GREY, RED, Block, Figure, series
from sdc.reports.formatting import bare_limit_text, in_case, label, listed, number, quantity, time_label, unit
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EachCase = Mapping[str, Record]


def limits(record: Record, each_case: EachCase) -> list[Block]:
    """For each limit, the tightest first, its distribution in all cases and its tail in the tightest of them."""
    ranked = distributions.ranked(record)
    order = list(ranked)
    blocks: list[Block] = []
    for positions in sorted(case_tables.alike_limits(record), key=lambda each: min(map(order.index, each.values()))):
        tightest = min(positions.values(), key=order.index)
        own = {
            case: distributions.of_limit(each_case[case], cases.position_within(record, position), ranked[position])
            for case, position in positions.items()
        }
        if any(isinstance(block, Figure) for each in own.values() for block in each):
            blocks.append(_distribution(record, positions, ranked[tightest]))
        blocks += merging.merged(own, partial(_is_tail_of, record.limits[tightest]["case"]))
    return blocks


def over_time(record: Record, each_case: EachCase) -> list[Figure]:
    """For each variable, the scatter of each case's runs."""
    figures = []
    for name, aside in responses.wanted(record).items():
        holding = {case: view for case, view in each_case.items() if name in responses.stored(view)}
        draw = partial(_envelopes, record, holding, name)
        figures.append(Figure(f"{name} over time", draw, _envelope_caption(record, holding, name), 3.0, aside))
    return figures


def worst_runs(record: Record, each_case: EachCase) -> list[Figure]:
    """Each case's own figures over time. The page draws those of the tightest limits."""
    near = [record.limits[position] for position, aside in distributions.ranked(record).items() if not aside]
    titles = [(f"{statistics.source(record, limit['variable'])} over time", limit["case"]) for limit in near]
    figures = {case: responses.envelopes(view) for case, view in each_case.items()}
    stored = {(figure.title, case) for case, own in figures.items() for figure in own}
    drawn = [each for each in dict.fromkeys(titles) if each in stored][: responses.LEADING]
    blocks = merging.merged(figures, lambda figure, case: (figure.title, case) in drawn)
    places = {in_case(title, case): place for place, (title, case) in enumerate(drawn)}
    found = [block for block in blocks if isinstance(block, Figure)]
    return sorted(found, key=lambda figure: places.get(figure.title, len(places)))


def sensitivity(record: Record, each_case: EachCase) -> list[Figure]:
    holding = {case: view for case, view in each_case.items() if "sensitivity" in view.tables}
    caption = (
        "For all loops together. Feedback attenuates disturbances where this is below 1, and amplifies them above."
    )
    return [Figure("Sensitivity", partial(_sensitivities, record, holding), caption)] if holding else []


def setpoint_steps(record: Record, most: int) -> list[Figure]:
    """How each controlled variable follows a step in its own set point. The page draws the first `most`."""
    if "steps" not in record.tables:
        return []
    table = record.tables["steps"]
    following = table[(table["kind"] == "setpoint") & (table["stepped"] == table["variable"])]
    figures: list[Figure] = []
    for name, rows in following.groupby("stepped", sort=False):
        draw = partial(_steps, record, rows, name)
        caption = f"Per {unit(record, name) or 'unit'} of the step."
        figures.append(Figure(f"Step in the set point of {name}", draw, caption, aside=len(figures) >= most))
    return figures


def _style(record: Record, case: str) -> dict[str, Any]:
    return series(list(cases.stated(record)).index(case))


def _in_legend(case: str) -> str:
    """Matplotlib leaves out a label that begins with an underscore."""
    return f" {case}" if case.startswith("_") else case


def _is_tail_of(tightest: str, figure: Figure, case: str) -> bool:
    return case == tightest and figure.title.endswith(": tail")


def _distribution(record: Record, positions: Mapping[str, int], aside: bool) -> Figure:
    limit = record.limits[next(iter(positions.values()))]
    finite = {_in_legend(case): np.empty(0) for case in cases.stated(record)}  # each keeps its place, for its colour
    for case, position in positions.items():
        values = distributions.samples(record, position)
        finite[_in_legend(case)] = values[np.isfinite(values)]
    draw = partial(distributions.histograms, finite, [limit], distributions.axis_label(record, limit))
    return Figure(
        f"{bare_limit_text(record, limit)}: distribution", draw, "In per cent of each case's runs.", aside=aside
    )


def _walls(holding: EachCase, name: str) -> dict[tuple[str, float, bool], list[str]]:
    """Each limit, level and bound of a variable, with whether it is near the runs, and the cases that have it."""
    bands = [responses.bands_of(view, name) for view in holding.values()]
    low = min(each["least"].min() for each in bands)
    high = max(each["most"].max() for each in bands)
    walls: dict[tuple[str, float, bool], list[str]] = {}
    for case, view in holding.items():
        for wall in dict.fromkeys(responses.walls_of(view, name, low, high)):
            walls.setdefault(wall, []).append(case)
    return walls


def _envelope_caption(record: Record, holding: EachCase, name: str) -> str:
    far = [f"the {kind} of {quantity(record, name, value)}" for kind, value, near in _walls(holding, name) if not near]
    return "Each case's median, and the range of its runs." + (f" Off the scale: {listed(far)}." if far else "")


def _envelopes(record: Record, holding: EachCase, name: str, axes: "Axes") -> None:
    for case, view in holding.items():
        style = _style(record, case)
        bands = responses.bands_of(view, name)
        outline: dict[str, Any] = {
            "facecolor": (style["color"], 0.1),
            "edgecolor": style["color"],
            "linestyle": style["linestyle"],
        }
        axes.fill_between(bands["time"], bands["least"], bands["most"], linewidth=0.7, **outline)
        axes.plot(bands["time"], bands["median"], linewidth=1.5, label=_in_legend(case), **style)
    for (kind, value, near), owners in _walls(holding, name).items():
        if near:
            words = kind if len(owners) == len(holding) else in_case(f"{kind} {number(value)}", ", ".join(owners))
            axes.axhline(value, color=RED, linestyle=responses.WALLS[kind], linewidth=1.4, label=words)
    if warm_up := statistics.warm_up(record):
        axes.axvspan(0, warm_up, color=GREY, alpha=0.15, linewidth=0, label="warm-up")
    axes.set(xlabel=time_label(record), ylabel=label(record, name), xlim=(0, record.details["scenario"]["duration"]))


def _sensitivities(record: Record, holding: EachCase, axes: "Axes") -> None:
    axes.axhline(1, color=GREY, linewidth=0.8)
    for case, view in holding.items():
        table = view.tables["sensitivity"]
        words = f"{_in_legend(case)}: peak {number(view.details['robustness']['peak_sensitivity'], 3)}"
        axes.loglog(table["frequency"], table["sensitivity"], linewidth=1.4, label=words, **_style(record, case))
    if bound := record.details["robustness"].get("max_sensitivity"):
        axes.axhline(bound, color=RED, linewidth=1.4, label="bound")
    time = record.details["plant"]["time_unit"] or "time"
    top = 1.6 * max(record.tables["sensitivity"]["sensitivity"].max(), bound or 1)
    axes.set(xlabel=f"frequency (rad/{time})", ylabel="sensitivity", ylim=(max(axes.get_ylim()[0], 0.01), top))


def _steps(record: Record, table: Any, name: str, axes: "Axes") -> None:
    axes.axhline(1, color=GREY, linewidth=0.8, label="set point")
    for case, rows in table.groupby("case", sort=False):
        axes.plot(rows["time"], rows["value"], linewidth=1.3, label=_in_legend(case), **_style(record, case))
    axes.set(xlabel=time_label(record), ylabel=f"response of {name}", xlim=(0, table["time"].max()))

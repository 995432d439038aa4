"""The control structure as a picture: sensors at the left, valves at the right, and the controller between them.

Each reading has a row. The loops that move a valve stand in the last column. One that moves a set point stands above
the loop that follows it, a column further left, so that its signal comes down into the top of that loop's box. A
controller without single loops is one box across all rows. Positions are in inches, and y runs downwards.
"""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from sdc.reports.blocks import BLUE, GREY, INK, ORANGE, PURPLE, Figure
from sdc.reports.formatting import amount, quantity
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = {"pi": "PID", "mpc": "MPC", "nmpc": "NMPC"}
WIDTH, ROW, GAP = 5.0, 0.38, 0.1
SENSOR, LAST_COLUMN, VALVE = 1.6, 3.4, 4.35
#: The distance between columns, and the most that they may all take.
PITCH, COLUMNS = 0.66, 1.32
#: Half of a box's width and height, and how far to the right of its centre a selector stands.
BOX, BOX_HEIGHT, SELECTOR = 0.16, 0.095, 0.4
LETTERS = 25  # of a name, on one line
SMALL_LETTER = 0.052  # the width of one in a remark
QUIET = "#5a6775"

Point = tuple[float, float]
Loop = Mapping[str, Any]


@dataclass
class _Rows:
    """The y of each loop and of each disturbance that it feeds forward, by its position. `end` is below them all."""

    loops: dict[int, float] = field(default_factory=dict)
    loads: dict[tuple[int, str], float] = field(default_factory=dict)
    end: float = 0.0

    def take(self) -> float:
        self.end += ROW
        return self.end - ROW / 2


def figures(record: Record) -> list[Figure]:
    """The diagram, unless nothing is moved."""
    controller = record.details["controller"]
    if not controller["inputs"]:
        return []
    if not (loops := _stored_loops(controller)):
        height = ROW * max(len(_read(controller)), len(controller["inputs"])) + 2 * GAP
        caption = "Circles are sensors. The controller reads them all, and moves every valve."
        return [Figure("Control structure", partial(_draw_as_one, record, height), caption, height + GAP)]
    rows = _laid_out(loops, controller["inputs"])
    words = ["Circles are sensors, and boxes are loops."]
    if any(loop["input"] not in controller["inputs"] for loop in loops):
        words.append("An arrow into the top of a box is its set point.")
    if any(loop.get("select") for loop in loops):
        words.append(
            "A selector passes on the lowest (<) or highest (>) request. A pale loop stands by at the steady state."
        )
    if rows.loads:
        words.append("A dashed line is feed-forward.")
    return [Figure("Control structure", partial(_draw_loops, record, loops, rows), " ".join(words), rows.end + GAP)]


def form(loop: Loop) -> str:
    """P, PI, PD or PID."""
    return "P" + "I" * bool(loop.get("integral_time")) + "D" * bool(loop.get("derivative_time"))


def _stored_loops(controller: Mapping[str, Any]) -> Sequence[Loop]:
    """The first release stored no table of loops. Its PI paired the inputs and the outputs in their order."""
    if "loops" in controller or controller["kind"] != "pi":
        return controller.get("loops") or ()
    each = zip(controller["inputs"], controller["outputs"], controller["numbers"]["integral_times"], strict=True)
    return [{"input": moved, "output": read, "integral_time": time} for moved, read, time in each]


def _read(controller: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys([*controller["outputs"], *controller["sensors"], *controller["feedforward"]]))


def _movers(loops: Sequence[Loop], name: str) -> list[int]:
    return [i for i, loop in enumerate(loops) if loop["input"] == name]


def _followers(loops: Sequence[Loop], name: str) -> list[int]:
    return [i for i, loop in enumerate(loops) if loop["output"] == name and loop.get("setpoint") is None]


def _laid_out(loops: Sequence[Loop], inputs: Sequence[str]) -> _Rows:
    """Valve by valve, with each loop just below those that move its set point."""
    rows = _Rows(end=GAP)

    def place(name: str) -> None:
        for i in _movers(loops, name):
            if i in rows.loops:
                continue
            if loops[i].get("setpoint") is None:
                place(loops[i]["output"])
            rows.loops[i] = rows.take()
            for load in loops[i].get("feedforward") or ():
                rows.loads[i, load] = rows.take()

    for name in inputs:
        place(name)
        rows.end += GAP
    return rows


def _column(loops: Sequence[Loop], name: str) -> int:
    """Of the loops that move this, counted from the valves."""
    return max((1 + _column(loops, loops[i]["input"]) for i in _followers(loops, name)), default=0)


def _draw_loops(record: Record, loops: Sequence[Loop], rows: _Rows, axes: "Axes") -> None:
    _clear(axes, rows.end)
    columns = [_column(loops, loop["input"]) for loop in loops]
    pitch = min(PITCH, COLUMNS / max(*columns, 1))
    centres = [(LAST_COLUMN - pitch * column, rows.loops[i]) for i, column in enumerate(columns)]
    for loop, (x, y) in zip(loops, centres, strict=True):
        _sensor(axes, record, loop["output"], y)
        _arrow(axes, [(SENSOR, y), (x - BOX, y)], GREY)
        _box(axes, (x, y), (BOX, BOX_HEIGHT), form(loop), loop.get("in_control", True))
        remark = _remark(record, loop)
        if SMALL_LETTER * len(remark) < x - BOX - SENSOR - 0.15:
            axes.text(x - BOX - 0.08, y - 0.035, remark, ha="right", va="bottom", size=6.5, color=QUIET)
        else:
            axes.text(SENSOR + 0.1, y - BOX_HEIGHT - 0.02, remark, va="bottom", size=6.5, color=QUIET)
    for (i, load), y in rows.loads.items():
        _sensor(axes, record, load, y)
        _arrow(axes, [(SENSOR, y), (centres[i][0], y), (centres[i][0], centres[i][1] + BOX_HEIGHT)], GREY, "--")
    for name in dict.fromkeys(loop["input"] for loop in loops):
        movers = _movers(loops, name)
        start = _joined(axes, [centres[i] for i in movers], loops[movers[0]].get("select"), SELECTOR * pitch / PITCH)
        if name in record.details["controller"]["inputs"]:
            _valve(axes, record, name, start)
        for position, centre in enumerate(sorted((centres[i] for i in _followers(loops, name)), key=lambda at: at[1])):
            _setpoint(axes, start, centre, position == 0)


def _draw_as_one(record: Record, height: float, axes: "Axes") -> None:
    controller = record.details["controller"]
    _clear(axes, height)
    x = (SENSOR + VALVE) / 2 - 0.15
    half = 0.45

    def spread(names: Sequence[str]) -> list[tuple[str, float]]:
        return [(name, height / 2 + ROW * (i - (len(names) - 1) / 2)) for i, name in enumerate(names)]

    for name, y in spread(_read(controller)):
        forward = name in controller["feedforward"]
        role = "controlled" if name in controller["outputs"] else "feed-forward" if forward else "measured"
        _sensor(axes, record, name, y)
        _arrow(axes, [(SENSOR, y), (x - half, y)], GREY, "--" if forward else "-")
        axes.text(x - half - 0.08, y - 0.035, role, ha="right", va="bottom", size=6.5, color=QUIET)
    kind = KINDS.get(controller["kind"], str(controller["kind"]))
    _box(axes, (x, height / 2), (half, height / 2 - GAP), _fitted(kind, 13), True)
    for name, y in spread(controller["inputs"]):
        _valve(axes, record, name, (x + half, y))


def _clear(axes: "Axes", height: float) -> None:
    axes.set(xlim=(0, WIDTH), ylim=(height, 0))
    axes.set_axis_off()


def _fitted(text: str, letters: int = LETTERS) -> str:
    """A long name loses its middle, since names often differ only in their ends. The tables have it in full."""
    return text if len(text) <= letters else f"{text[: letters // 2]}…{text[-(letters // 2) :]}"


def _time(record: Record, time: float) -> str:
    return amount(time, record.details["plant"]["time_unit"] or "", 3)


def _remark(record: Record, loop: Loop) -> str:
    """A loop's own name, set point and sample time."""
    words = [_fitted(loop["name"], 15)] if loop.get("name") not in (None, loop["input"]) else []
    if loop.get("setpoint") is not None:
        words.append(f"at {quantity(record, loop['output'], loop['setpoint'])}")
    if loop.get("sample_time", 0) > record.details["controller"]["sample_time"] * (1 + 1e-9):
        words.append(f"every {_time(record, loop['sample_time'])}")
    return " ".join(words)


def _sensor(axes: "Axes", record: Record, name: str, y: float) -> None:
    sensor = (record.details["scenario"].get("sensors") or {}).get(name, {})
    times = {"lag": "lag {}", "interval": "every {}", "delay": "{} late"}
    remark = ", ".join(words.format(_time(record, sensor[key])) for key, words in times.items() if sensor.get(key))
    axes.plot(SENSOR, y, "o", markersize=8, markerfacecolor="white", markeredgecolor=INK, markeredgewidth=1, zorder=4)
    axes.text(SENSOR - 0.1, y - 0.05 * bool(remark), _fitted(name), ha="right", va="center", size=7.5)
    axes.text(SENSOR - 0.1, y + 0.03, textwrap.fill(remark, 32), ha="right", va="top", size=6.5, color=QUIET)


def _box(axes: "Axes", centre: Point, half: Point, text: str, in_control: bool) -> None:
    x, y = centre
    xs = [x - half[0], x + half[0], x + half[0], x - half[0]]
    ys = [y - half[1], y - half[1], y + half[1], y + half[1]]
    axes.fill(xs, ys, facecolor=BLUE if in_control else "#e8f3fa", edgecolor=BLUE, linewidth=1, zorder=3)
    colour = "white" if in_control else BLUE
    axes.text(x, y, text, ha="center", va="center_baseline", size=7.5, weight="bold", color=colour, zorder=4)


def _joined(axes: "Axes", boxes: Sequence[Point], side: str | None, reach: float) -> Point:
    """Draw any selector after these boxes, on the row of the lowest. Returns where their one signal starts."""
    x = boxes[0][0]
    y = max(y for _, y in boxes)
    if side is None:
        return x + BOX, y
    for _, own in boxes:
        axes.plot([x + BOX, x + reach, x + reach], [own, own, y], color=INK, linewidth=1)
    axes.plot(x + reach, y, "D", markersize=10, color=PURPLE, zorder=3)
    sign = "<" if side == "low" else ">"
    axes.text(x + reach, y, sign, ha="center", va="center_baseline", size=8, weight="bold", color="white", zorder=4)
    return x + reach, y


def _setpoint(axes: "Axes", start: Point, box: Point, nearest: bool) -> None:
    """The way to any loop but the `nearest` runs down beside the boxes between."""
    top = box[0], box[1] - BOX_HEIGHT
    if nearest:
        _arrow(axes, [start, (box[0], start[1]), top], INK)
    else:
        lane = start[0] + 0.1
        above = top[1] - 0.12
        _arrow(axes, [start, (lane, start[1]), (lane, above), (box[0], above), top], INK)


def _valve(axes: "Axes", record: Record, name: str, start: Point) -> None:
    y = start[1]
    half = 0.09
    _arrow(axes, [start, (VALVE - half, y)], INK)
    xs = [VALVE - half, VALVE + half, VALVE + half, VALVE - half]
    axes.fill(xs, [y - 0.06, y + 0.06, y - 0.06, y + 0.06], facecolor=ORANGE, edgecolor=INK, linewidth=0.8)
    axes.text(VALVE, y + 0.08, _fitted(name, 23), ha="center", va="top", size=7.5)
    play = (record.details["controller"].get("play") or {}).get(name, {})
    remark = "\n".join(part for part, width in play.items() if width)
    axes.text(VALVE + half + 0.05, y + 0.05, remark, ha="left", va="bottom", size=6.5, color=QUIET)


def _arrow(axes: "Axes", points: Sequence[Point], colour: str, style: str = "-") -> None:
    """A line that is level or upright between its points, with a head whose tip is on the last."""
    (before_x, before_y), (x, y) = points[-2:]
    along = (0.0, 1.0 if y > before_y else -1.0) if x == before_x else (1.0, 0.0)
    base = x - 0.06 * along[0], y - 0.06 * along[1]
    axes.plot(*zip(*points[:-1], base, strict=True), color=colour, linewidth=1, linestyle=style)
    xs = [x, base[0] - 0.028 * along[1], base[0] + 0.028 * along[1]]
    ys = [y, base[1] - 0.028 * along[0], base[1] + 0.028 * along[0]]
    axes.fill(xs, ys, color=colour, linewidth=0)

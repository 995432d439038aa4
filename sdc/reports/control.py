"""What a co-design was verified with: its loops and sensors, their margins, and the responses to steps."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.reports import diagram, uncertainty
from sdc.reports.blocks import BLUE, GREY, INK, ORANGE, RED, Block, Figure, Section, Table, Text, series
from sdc.reports.formatting import amount, listed, number, percent, quantity, signed, time_label, unit
from sdc.reports.loop_table import drawn_peak
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 4  # of loops or variables in a sentence
MOST_CURVES = 6  # of single inputs, beside the sensitivity of all
MOST_STEPS, MOST_STRIPS = 6, 10  # figures on the page, and variables in one


def sections(record: Record) -> list[Section]:
    if not record.details.get("controller"):
        return [Section("Sensors", _sensors(record))]
    installed = [*_controller(record), *diagram.figures(record), *_loops(record), *_sensors(record), *_valves(record)]
    return [
        Section("Controller and sensors", installed),
        Section("Robustness", _robustness(record)),
        Section("Step responses", _steps(record)),
    ]


def in_brief(record: Record) -> str:
    """One sentence on a co-design's controller. Empty where there is none."""
    controller = record.details.get("controller")
    if not controller or not controller["inputs"]:
        return ""
    kind = diagram.KINDS.get(controller["kind"], controller["kind"])
    loops = controller.get("loops") or ()
    if loops:
        kind = listed(dict.fromkeys(map(diagram.form, loops)))
    words = f"The controller ({kind}) samples every {_span(record, controller['sample_time'])}"
    if max(len(loops), len(controller["inputs"]), len(controller["outputs"])) > MOST_NAMED:
        count = len(controller["inputs"])
        return f"{words}, and moves {count} {'input' if count == 1 else 'inputs'}."
    if not loops:
        return f"{words}, and moves {listed(controller['inputs'])} to {_aims(controller)}."
    pairs = (f"{_moved(controller, loop)} to hold {loop['output']}" for loop in loops)
    return f"{words}, and moves {'; '.join(pairs)}."


def _moved(controller: dict[str, Any], loop: dict[str, Any]) -> str:
    return loop["input"] if loop["input"] in controller["inputs"] else f"the set point of {loop['input']}"


def solves(record: Record) -> str:
    """How many solves of an NMPC ended badly. Empty for a controller that does not iterate."""
    found = record.details.get("solves")
    if not found or not found["solves"]:
        return ""
    unconverged, failed = (f"{found[key]:,}" if found[key] else "none" for key in ("unconverged", "failed"))
    return (
        f"Of the NMPC's {found['solves']:,} solves in {found['runs']:,} run{'s' * (found['runs'] > 1)}, {unconverged} "
        f"stopped short of convergence and {failed} failed. They took {found['iterations'] / found['solves']:.1f} "
        "iterations on average."
    )


def _span(record: Record, time: float) -> str:
    return amount(time, record.details["plant"]["time_unit"] or "", 4)


def _degrees(angle: float) -> str:
    return f"{number(angle, 3)}°"


def _range(record: Record, name: str, ends: Any) -> str:
    low, high = ends
    if low is None:
        return "" if high is None else f"up to {quantity(record, name, high)}"
    return f"from {quantity(record, name, low)}" if high is None else f"{number(low)} to {quantity(record, name, high)}"


def _controller(record: Record) -> list[Block]:
    controller = record.details["controller"]
    if not controller["inputs"]:
        return [Text("There is no controller: each input stays at its steady value, and no sensor has any effect.")]
    kind = diagram.KINDS.get(controller["kind"], controller["kind"])
    sentences = [f"{kind}, sampled every {_span(record, controller['sample_time'])}."]
    if not controller.get("loops"):
        sentences.append(f"It moves {listed(controller['inputs'])} to {_aims(controller)}.")
        if others := [*controller["sensors"], *controller["feedforward"]]:
            sentences.append(f"It also measures {listed(others)}.")
    if settings := controller.get("settings"):
        sentences.append(f"Settings: {', '.join(f'{name} {number(value)}' for name, value in settings.items())}.")
    if counted := solves(record):
        sentences.append(counted)
    if (error := (record.details.get("solves") or {}).get("prediction_error")) is not None:
        sentences.append(f"It integrates 99 % of samples to within {number(error, 2)} of each state's range.")
    return [Text(" ".join(sentences))]


def _aims(controller: dict[str, Any]) -> str:
    """Under an economic cost, a variable with no weight is only measured."""
    economic = (controller.get("settings") or {}).get("economic")
    if controller["kind"] != "nmpc" or not economic:
        return f"hold {listed(controller['outputs'])}"
    weights = zip(controller["outputs"], controller["numbers"]["output_weights"], strict=True)
    held = [name for name, weight in weights if weight]
    return f"minimise {economic}, and to hold {listed(held)}" if held else f"minimise {economic}"


def _loops(record: Record) -> list[Block]:
    controller = record.details["controller"]
    rows = []
    for loop in controller.get("loops") or ():
        moved = loop["input"]
        name = loop.get("name", moved)
        times = [loop[f"{kind}_time"] for kind in ("integral", "derivative", "tracking")]
        slow = loop.get("sample_time", 0) > controller["sample_time"] * (1 + 1e-9)
        standing_by = "" if loop.get("in_control", True) else ", stands by"
        rows.append(
            (
                loop["output"],
                "" if loop.get("setpoint") is None else quantity(record, loop["output"], loop["setpoint"]),
                moved if moved in controller["inputs"] else f"set point of {moved}",
                f"{loop['select']}{standing_by}" if loop.get("select") else "",
                "" if name == moved else name,
                diagram.form(loop),
                f"{loop['action']} ({'stated' if loop['stated'] else 'found'})",
                quantity(record, f"gain.{name}", loop["gain"]),
                *(_span(record, time) if time else "" for time in times),
                _span(record, loop["sample_time"]) if slow else "",
                ", ".join(f"{number(gain)} × {load}" for load, gain in loop["feedforward"].items()),
                _range(record, moved, loop["bounds"]),
            )
        )
    pairing = ("Holds", "At", "Moves", "Selector", "Name")
    tuning = ("Form", "Action", "Gain", "Integral time", "Derivative time", "Tracking time", "Sample time")
    caption = "Direct action raises what the loop moves when its measurement rises, and reverse action lowers it."
    return [Table((*pairing, *tuning, "Feed-forward", "Within"), rows, "Loops", caption)]


def _valves(record: Record) -> list[Block]:
    play = record.details["controller"].get("play") or {}
    rows = [
        (name, *(quantity(record, name, own[part]) if own[part] else "" for part in ("backlash", "stiction")))
        for name, own in play.items()
    ]
    caption = "At nominal parameters. The runs include them. The stability test, margins and step responses do not."
    return [Table(("Input", "Backlash", "Stiction"), rows, "Backlash and stiction", caption)] if rows else []


def _overrides(record: Record) -> list[Block]:
    peaks = record.details["robustness"].get("overrides") or {}
    rows = [(name, number(peak, 3)) for name, peak in peaks.items()]
    caption = "The margins above are for the loops in control at the steady state. Each override is also stable."
    return [Table(("Loop that stands by", "Peak sensitivity in control"), rows, "Overrides", caption)] if rows else []


def _sensors(record: Record) -> list[Block]:
    """Nothing for a result that does not say which sensors it had."""
    if (stated := record.details["scenario"].get("sensors")) is None:
        return []
    rows = []
    for name, sensor in stated.items():
        lasting = {"held for": sensor["hold"], "correlated over": sensor["correlation_time"]}
        noise = [sensor["noise"] or "none", *(f"{words} {_span(record, t)}" for words, t in lasting.items() if t)]
        times = (_span(record, sensor[key]) if sensor[key] else "" for key in ("lag", "delay", "interval"))
        rows.append((name, unit(record, name), ", ".join(noise), *times, _range(record, name, sensor["bounds"])))
    blocks: list[Block] = [
        Table(("Variable", "Unit", "Noise", "Lag", "Dead time", "Read every", "Range"), rows, "Sensors")
    ]
    controller = record.details.get("controller") or {}
    read = [name for group in ("outputs", "sensors", "feedforward") for name in controller.get(group, ())]
    if controller.get("inputs") and (exact := [name for name in dict.fromkeys(read) if name not in stated]):
        blocks.append(Text(f"Measured without error or delay: {listed(exact)}."))
    return blocks


def _robustness(record: Record) -> list[Block]:
    if not (found := record.details.get("robustness")):
        return []
    rows = [
        (
            row["input"],
            number(row["peak_sensitivity"], 3),
            "∞" if row["gain_margin"] is None else number(row["gain_margin"], 3),
            "" if not row["lower_gain_margin"] else number(row["lower_gain_margin"], 3),
            "∞" if row["phase_margin"] is None else _degrees(row["phase_margin"]),
            "∞" if row["delay_margin"] is None else _span(record, row["delay_margin"]),
        )
        for row in found["margins"]
    ]
    columns = ("Input", "Peak sensitivity", "Gain margin", "Lower gain margin", "Phase margin", "Delay margin")
    caption = (
        "For the linearised loop with its sensors, opened at one input while the other loops stay closed. It turns "
        "unstable if that input's gain is multiplied by a gain margin, or if the phase lag or dead time shown is added."
    )
    blocks: list[Block] = [Table(columns, rows, "Margins", caption), *_overrides(record)]
    if drawn := found.get("over_draws"):
        blocks.append(_drawn_margins(record, drawn))
    if "sensitivity" in record.tables:
        words = "Feedback attenuates disturbances below 1, and amplifies them above. A peak of up to 2 is usual."
        blocks.append(Figure("Sensitivity", partial(_sensitivity, record), words))
    return blocks


def _drawn_margins(record: Record, drawn: dict[str, Any]) -> Table:
    rows = [
        ("Peak sensitivity, median", drawn_peak(drawn, "median_peak")),
        ("Peak sensitivity, 95 % point", drawn_peak(drawn, "p95_peak")),
        ("Peak sensitivity, worst parameters", drawn_peak(drawn, "worst_peak")),
        (f"Runs with a stable loop and a peak above {number(drawn['poor_above'], 3)}", percent(drawn["poor"], 0)),
        ("Runs with an unstable loop", percent(drawn["unstable"], 0)),
        ("Runs with no steady state within the inputs' bounds", percent(drawn["no_steady_state"], 0)),
    ]
    for gain in drawn["reversed_gains"]:
        words = f"Runs with a reversed gain from {listed(gain['inputs'])} to {listed(gain['outputs'])}"
        rows.append((words, percent(gain["share"], 0)))
    caption = (
        "The controller and its tuning stay the same, and the plant is linearised at each draw's steady state. "
        f"Draws examined: {drawn['draws']}, each weighted by its probability."
    )
    if worst := drawn["worst_draw"]:
        caption += f" The worst has {listed(f'{name} {quantity(record, name, x)}' for name, x in worst.items())}."
    return Table(("Figure", "Value"), rows, "Margins over the uncertain parameters", caption)


def _sensitivity(record: Record, axes: "Axes") -> None:
    table, found = record.tables["sensitivity"], record.details["robustness"]
    singles = sorted((name for name in table if name.startswith("input.")), key=lambda name: -table[name].max())
    several = len(singles) > 1
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.loglog(table["frequency"], table["sensitivity"], color=INK, linewidth=1.6, label="all loops" * several)
    for position, name in enumerate(singles[:MOST_CURVES] if several else ()):
        axes.loglog(table["frequency"], table[name], linewidth=1, label=name.removeprefix("input."), **series(position))
    peak = found["peak_sensitivity"]
    if peak is not None and found["peak_frequency"]:
        axes.plot(found["peak_frequency"], peak, "o", color=INK, markersize=4, label=f"peak {number(peak, 3)}")
    if bound := found.get("max_sensitivity"):
        axes.axhline(bound, color=RED, linewidth=1.4, label="bound")
    time = record.details["plant"]["time_unit"] or "time"
    top = 1.6 * max(table["sensitivity"].max(), bound or 1)
    axes.set(xlabel=f"frequency (rad/{time})", ylabel="sensitivity", ylim=(max(axes.get_ylim()[0], 0.01), top))


def _steps(record: Record) -> list[Block]:
    if "steps" not in record.tables or record.tables["steps"].empty:
        return []
    words = (
        "Responses of the linearised loop to a step at time zero, without noise. A step is as large as the study's own "
        "disturbance: one standard deviation, the range of a schedule or the mean size of an event. Each strip shows a "
        "deviation from the steady value, on its own scale, with its largest size at the right."
    )
    blocks: list[Block] = [Text(words)]
    for (kind, stepped), table in record.tables["steps"].groupby(["kind", "stepped"], sort=False):
        names = list(dict.fromkeys(table["variable"]))
        if len(names) > MOST_STRIPS:
            names = sorted(names, key=lambda name: name != stepped)[:MOST_STRIPS]
        title = f"Step in the set point of {stepped}" if kind == "setpoint" else f"Step in {stepped}"
        size = uncertainty.step_size(record, kind, stepped)
        caption = f"Per {unit(record, stepped) or 'unit'} of the step."
        if size:
            caption = f"For a step of {quantity(record, stepped, size)}."
        draw = partial(_strips, record, table, names, stepped if kind == "setpoint" else None, size or 1.0)
        blocks.append(Figure(title, draw, caption, 0.9 + 0.5 * len(names), len(blocks) > MOST_STEPS))
    return blocks


def _strips(record: Record, table: Any, names: list[str], target: str | None, size: float, axes: "Axes") -> None:
    """One strip for each variable, since their units differ. Each fills the same height."""
    inputs = record.details["controller"]["inputs"]
    negligible = 1e-9 * table["value"].abs().max()  # round-off, which a strip would magnify
    for position, name in enumerate(names):
        times, values = (table.loc[table["variable"] == name, column].to_numpy() for column in ("time", "value"))
        values = np.where(np.abs(values) > negligible, values, 0.0)
        low, high = min(values.min(), 0.0), max(values.max(), float(name == target))
        scale = 0.78 / (high - low) if high > low else 0.0
        base = -position - scale * (high + low) / 2
        colour, words = (ORANGE, "input") if name in inputs else (BLUE, "variable")
        axes.axhline(base, color=GREY, linewidth=0.6, label="steady value")
        axes.fill_between(times, base, base + scale * values, color=colour, alpha=0.12, linewidth=0)
        axes.plot(times, base + scale * values, color=colour, linewidth=1.3, label=words)
        if name == target:
            axes.axhline(base + scale, color=INK, linestyle=":", linewidth=1, label="set point")
        peak = f" {signed(size * values[np.abs(values).argmax()], partial(number, digits=3))} {unit(record, name)}"
        axes.text(1, -position, peak, transform=axes.get_yaxis_transform(), va="center", fontsize=9)
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    axes.set_yticks(-np.arange(len(names)), [textwrap.fill(name, 16, max_lines=2, placeholder="…") for name in names])
    axes.set(xlabel=time_label(record), ylabel="response")
    axes.set(xlim=(0, table["time"].max()), ylim=(0.5 - len(names), 0.5))

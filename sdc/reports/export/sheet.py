"""PID loops as a loop sheet: a table with a row for each loop and operating case, to configure a control system from.

Most control systems take a gain in per cent of the output's span for each per cent of the measurement's. A span is
the one that is given, or else the range of the variable's sensor, or the bounds of an input. The sheet says which.
Where there is none, the gain in per cent is left blank.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from sdc import checks
from sdc.errors import InputError
from sdc.reports.export import kinds
from sdc.reports.formatting import listed, unit
from sdc.storage import tables
from sdc.storage.record import Record

MARK = "\N{BYTE ORDER MARK}loop,measurement,measurement_unit,output,"
DIGITS = 12


class Settings(NamedTuple):
    """One loop. Its `gain` on set point − measurement has a sign, and `masters` are the loops that move its set point.

    `rate` is for each unit of time. `feedforward` has each signal's gain and steady value.
    """

    name: str
    measurement: str
    moved: str
    moves_input: bool
    setpoint: float
    masters: list[str]
    selector: str | None
    gain: float
    integral_time: float | None
    derivative_time: float | None
    filter_time: float | None
    tracking_time: float | None
    sample_time: float
    bias: float
    low: float
    high: float
    rate: float | None
    feedforward: Mapping[str, tuple[float, float]]


class Span(NamedTuple):
    low: float
    high: float
    source: str


def text(record: Record, spans: Mapping[str, Any], warnings: list[str]) -> str:
    """The content of the file. `spans` has (low, high) by the variables' names."""
    kind = kinds.companion(record, "csv")
    rows = []
    missing: dict[str, None] = {}
    for case, view in kinds.each_case(record).items():
        loops = kind.loops(kinds.controller_of(view)["numbers"])
        names = list(dict.fromkeys(name for loop in loops for name in (loop.measurement, loop.moved)))
        known = _spans_of_study(view) | _checked(spans, names)
        missing |= dict.fromkeys(name for name in names if name not in known)
        rows += [_row(view, case, loop, known) for loop in loops]
    if missing:
        warnings.append(
            f"the study gives no span for {listed(map(repr, missing))}, so the gain in per cent is blank in the loops "
            "concerned. Give each as --span NAME=LOW,HIGH, or from Python as spans={NAME: (LOW, HIGH)}."
        )
    return tables.to_csv(pd.DataFrame([{name: _cell(value) for name, value in row.items()} for row in rows]))


def _checked(spans: Mapping[str, Any], names: list[str]) -> dict[str, Span]:
    found = {}
    for name, pair in checks.mapping(spans, "spans=").items():
        checks.known(name, names, "loop measurement or output", "the spans")
        low, high = checks.interval(pair, f"The span of {name!r}")
        if math.isinf(high - low):
            raise InputError(f"The span of {name!r} is open on a side. Give two numbers.")
        found[name] = Span(low, high, "given")
    return found


def _spans_of_study(record: Record) -> dict[str, Span]:
    ranges = {name: sensor["bounds"] for name, sensor in _sensors(record).items()}
    found = {}
    for source, pairs in (("sensor's range", ranges), ("input's bounds", record.details["controller"]["bounds"])):
        for name, (low, high) in pairs.items():
            if low is not None and high is not None and low < high:
                found[name] = Span(low, high, source)
    return found


def _sensors(record: Record) -> dict[str, Any]:
    """Release 0.1.0 stored none."""
    return record.details["scenario"].get("sensors") or {}


def _lag(record: Record, name: str) -> float | None:
    return _sensors(record).get(name, {}).get("lag") or None


def _row(record: Record, case: str | None, loop: Settings, spans: Mapping[str, Span]) -> dict[str, Any]:
    return {
        "loop": loop.name,
        "measurement": loop.measurement,
        "measurement_unit": unit(record, loop.measurement),
        "output": loop.moved,
        "output_unit": unit(record, loop.moved),
        **({} if case is None else {"case": case}),
        "output_to": "input" if loop.moves_input else "set point",
        "selector": loop.selector,
        "setpoint": loop.setpoint,
        "setpoint_from": listed(loop.masters),
        "action": "reverse" if loop.gain > 0 else "direct",
        "terms": "P" + "I" * bool(loop.integral_time) + "D" * bool(loop.derivative_time),
        "form": "ISA standard" + ", derivative on measurement" * bool(loop.derivative_time),
        "gain": abs(loop.gain),
        "gain_unit": _per(record, loop.moved, loop.measurement),
        **_in_per_cent(loop, spans.get(loop.measurement), spans.get(loop.moved)),
        "integral_time": loop.integral_time,
        "derivative_time": loop.derivative_time,
        "derivative_filter_time": loop.filter_time,
        "tracking_time": loop.tracking_time,
        "sample_time": loop.sample_time,
        "sensor_lag": _lag(record, loop.measurement),
        "time_unit": record.details["plant"]["time_unit"],
        "bias": loop.bias,
        "output_low": loop.low,
        "output_high": loop.high,
        "output_rate": loop.rate,
        **_span_columns("measurement", spans.get(loop.measurement)),
        **_span_columns("output", spans.get(loop.moved)),
        "design_status": record.status,
        **_feedforward_columns(record, loop),
    }


def _in_per_cent(loop: Settings, read: Span | None, moved: Span | None) -> dict[str, float | None]:
    if read is None or moved is None:
        return {"gain_percent": None, "proportional_band": None}
    gain = abs(loop.gain) * (read.high - read.low) / (moved.high - moved.low)
    return {"gain_percent": gain, "proportional_band": 100 / gain}


def _span_columns(prefix: str, span: Span | None) -> dict[str, Any]:
    names = [f"{prefix}_span_{part}" for part in ("low", "high", "from")]
    return dict(zip(names, span or (None, None, "not known"), strict=True))


def _feedforward_columns(record: Record, loop: Settings) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for number, (name, (gain, steady)) in enumerate(loop.feedforward.items(), 1):
        columns[f"feedforward_{number}"] = name
        columns[f"feedforward_{number}_gain"] = gain
        columns[f"feedforward_{number}_gain_unit"] = _per(record, loop.moved, name)
        columns[f"feedforward_{number}_steady"] = steady
        columns[f"feedforward_{number}_sensor_lag"] = _lag(record, name)
    return columns


def _per(record: Record, moved: str, read: str) -> str:
    """A variable without a unit stands for its own."""
    return " per ".join(unit(record, name) or f"unit of {name}" for name in (moved, read))


def _cell(value: Any) -> Any:
    """Numbers lose their round-off, and an open limit is blank."""
    if isinstance(value, float):
        return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None
    return value

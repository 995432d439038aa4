"""PID loops for the loop sheet: each loop's settings as a control system states them."""

import math
from collections.abc import Mapping
from typing import Any

from controllers.pi.standalone import DERIVATIVE_FILTER, completed, terms
from sdc.reports.export.sheet import Settings


def loops(numbers: Mapping[str, Any]) -> list[Settings]:
    """In the order of computing, which has outer loops first."""
    given = completed(numbers)
    every = terms(numbers)
    found = []
    for i, loop in enumerate(every):
        masters = [other.name for other in every if other.input == loop.output and loop.setpoint is None]
        derivative_time = given["derivative_times"][i] or None
        lower, upper, most = _actuator(given, loop.input)
        found.append(
            Settings(
                name=loop.name,
                measurement=loop.output,
                moved=loop.input,
                moves_input=loop.input in given["inputs"],
                setpoint=given["steady"][loop.output] if loop.setpoint is None else loop.setpoint,
                masters=masters,
                selector=given["select"].get(loop.input),
                gain=loop.gain,
                integral_time=given["integral_times"][i],
                derivative_time=derivative_time,
                filter_time=derivative_time and derivative_time / DERIVATIVE_FILTER,
                tracking_time=given["tracking_times"][i],
                sample_time=loop.period * given["sample_time"],
                bias=given["steady"][loop.input],
                low=max(loop.low, -math.inf if lower is None else lower),
                high=min(loop.high, math.inf if upper is None else upper),
                rate=None if most is None else most / given["sample_time"],
                feedforward={name: (gain, given["steady"][name]) for name, gain in loop.feedforward.items()},
            )
        )
    return found


def _actuator(numbers: Mapping[str, Any], name: str) -> list[float | None]:
    """An input's bounds and its largest move. A set point has none."""
    if name not in numbers["inputs"]:
        return [None, None, None]
    return [numbers[key][numbers["inputs"].index(name)] for key in ("lower", "upper", "max_move")]

"""One loop as the user states it."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from controllers.tuning import check_sign
from sdc import checks
from sdc.errors import InputError
from sdc.optimize import decisions
from sdc.optimize.decisions import Decision

#: The sign of a loop's gain on its error, which is the set point less the measurement.
ACTIONS = {"direct": -1.0, "reverse": 1.0}
TIMES = ("integral_time", "derivative_time", "tracking_time")


@dataclass(frozen=True)
class Loop:
    """One input that holds one output at its set point. Each number may be a decision.

    input: an input of the plant. Or another loop's output, which makes a cascade: this loop moves that set point.
    output: the variable that it measures. Several loops may read one.
    gain: in input units for each output unit. It is a magnitude, and `action` gives the direction.
    integral_time: in the plant's time unit, like the other times. None means no integral action.
    derivative_time: the derivative acts on the measurement, filtered with a tenth of this time.
    tracking_time: how fast back-calculation unwinds the integral while the input is limited. By default the integral
        time. The sample time, or less, gives the velocity form. A loop with no integral keeps its bias, unless it
        is given this time to shift that in the same way.
    action: "direct" raises the input when the measurement rises, and "reverse" lowers it. By default it is found
        for each design, with the other loops closed.
    feedforward: {disturbance: gain}, which adds the gain, with its sign, times the disturbance's measured deviation.
    bounds: (low, high) for what it may ask of its input. None leaves a side open. The input's steady value must lie
        within them, unless a selector passes this loop over.
    sample_time: the time between its own moves, a multiple of the controller's. It cannot be a decision.
    name: stands for the input in the names of its decisions, as in "gain.relief".
    setpoint: a set point of its own, as an override needs. By default it is the output's steady value. It does not
        change the steady state, which comes from the study's `decisions`.

    >>> level = Loop("valve", "level", gain=0.5, integral_time=4.0, feedforward={"feed": 0.25})
    >>> outer = Loop("oxygen", "ammonia", gain=2.0, action="direct", bounds=(0.5, 3), sample_time=0.25)
    >>> relief = Loop("valve", "pressure", gain=0.1, integral_time=2.0, name="relief", setpoint=8.5)
    """

    input: str
    output: str
    _: KW_ONLY
    gain: Decision
    integral_time: Decision | None = None
    derivative_time: Decision = 0.0
    tracking_time: Decision | None = None
    action: Literal["direct", "reverse"] | None = None
    feedforward: Mapping[str, Decision] | None = None
    bounds: tuple[Decision | None, Decision | None] | None = None
    sample_time: float | None = None
    name: str | None = None
    setpoint: Decision | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.input, str) or not isinstance(self.output, str):
            raise InputError(f"A Loop takes its input and output by name, not {self.input!r} and {self.output!r}.")
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"name= of the loop on {self.input!r} must be text, not {self.name!r}.")
        if self.action is not None:
            checks.known(self.action, ACTIONS, "action", f"the loop on {self.input!r}")
        integral_time = _unless(self.integral_time, math.inf)
        feedforward = checks.mapping({} if self.feedforward is None else self.feedforward, "A Loop's feedforward=")
        checks.set_fields(
            self,
            gain=self._checked("gain", self.gain),
            integral_time=None if integral_time is None else self._checked("integral_time", integral_time),
            derivative_time=self._checked("derivative_time", _unless(self.derivative_time, 0) or 0.0),
            tracking_time=None if self.tracking_time is None else self._checked("tracking_time", self.tracking_time),
            feedforward={n: self._checked("feedforward", gain, f".{n}") for n, gain in feedforward.items()} or None,
            bounds=self._bounds(),
            sample_time=self._sample_time(),
            setpoint=None if self.setpoint is None else self._checked("setpoint", self.setpoint),
        )

    def _sample_time(self) -> float | None:
        what = f"sample_time= of {described(self)}"
        if isinstance(self.sample_time, decisions.Free):
            raise InputError(f"{what} cannot be a decision. Give a number, and compare several with sdc sweep.")
        return None if self.sample_time is None else checks.positive(self.sample_time, what)

    def _checked(self, kind: str, setting: Any, suffix: str = "") -> Decision:
        name = f"{kind}.{label(self)}{suffix}"
        decision = decisions.checked(setting, name)
        check_value(name, min(checks.number(value, name) for value in decisions.extremes(decision)))
        return decision

    def _bounds(self) -> tuple[Decision | None, Decision | None] | None:
        if self.bounds is None:
            return None
        what = f"bounds= of the loop on {self.input!r}"
        pair = self.bounds.tolist() if isinstance(self.bounds, np.ndarray) else self.bounds
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{what} must be a pair (low, high), not {self.bounds!r}.")
        ends = {"lower": _unless(pair[0], -math.inf), "upper": _unless(pair[1], math.inf)}
        low, high = (None if end is None else self._checked(side, end) for side, end in ends.items())
        if low is not None and high is not None:
            checks.interval((min(decisions.extremes(low)), max(decisions.extremes(high))), what)
        return low, high


def label(loop: Loop) -> str:
    """What its decisions are named after."""
    return loop.name or loop.input


def described(loop: Loop) -> str:
    """For a message."""
    return f"the loop on {loop.input!r}" if label(loop) == loop.input else f"the loop {loop.name!r}"


def settings(loop: Loop) -> dict[str, Decision]:
    """The numbers that a loop was given, by their names as decisions."""
    low, high = loop.bounds or (None, None)
    given = {kind: getattr(loop, kind) for kind in ("gain", *TIMES, "setpoint")} | {"lower": low, "upper": high}
    given["derivative_time"] = loop.derivative_time or None
    named = {f"{kind}.{label(loop)}": value for kind, value in given.items() if value is not None}
    return named | {f"feedforward.{label(loop)}.{name}": gain for name, gain in (loop.feedforward or {}).items()}


def check_value(name: str, value: float) -> None:
    """Check the sign of one of `settings`."""
    kind = name.partition(".")[0]
    if kind == "gain":
        check_sign(value, name, cure="Give its magnitude. The sign is found from the plant, or stated by action=.")
    elif kind == "integral_time":
        check_sign(value, name, cure="For no integral action, leave it out.")
    elif kind in TIMES:
        check_sign(value, name, zero=kind == "derivative_time")


def _unless(setting: Any, absent: float) -> Any:
    """None in place of the number that means the same."""
    return None if isinstance(setting, int | float) and setting == absent else setting

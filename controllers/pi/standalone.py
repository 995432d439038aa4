"""PID loops, built from plain numbers. Each gain carries its sign, and outer loops come before their inner ones.

With a loop's sample time h, the error e = set point − y, and the filter's time constant Tf = derivative time / 10:

    integral += gain × h / integral time × e − min(h / tracking time, 1) × excess
    asked = integral + gain × e − gain × derivative time / (Tf + h) × (y − filtered) + Σ feed-forward gain × deviation
    filtered += h / (Tf + h) × (y − filtered)

These are backward differences. The integral starts at the input's steady value. `excess` is by how much the last
request went beyond what was applied. An outer loop's excess includes the part of its set point that the inner loop
could not act on, so that it does not wind up while the valve is at its limit. In a loop with no integral time,
`integral` is the bias. If a tracking time shifts that, it takes up the whole excess, and the outer loop gets none.

A selector applies the lowest or the highest request of its loops. The others then have an excess, and so do not wind
up either. A slow loop computes at the first sample and once in each h from then on, and repeats its request between.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

DERIVATIVE_FILTER = 10.0  # the derivative time over Tf: the usual choice, which caps the gain on noise at 11 × gain


class Terms(NamedTuple):
    """One loop's coefficients for one of its samples, which lasts `period` of the controller's.

    `smoothing` is h / (Tf + h). `setpoint` is None unless it has one of its own.
    """

    name: str
    input: str
    output: str
    gain: float
    integral: float
    tracking: float
    derivative: float
    smoothing: float
    low: float
    high: float
    feedforward: Mapping[str, float]
    #: What an excess of this loop adds to that of each loop which moves its set point.
    handed_back: float
    period: int
    setpoint: float | None


def terms(numbers: Mapping[str, Any]) -> list[Terms]:
    count = len(numbers["gains"])
    usual = {  # what numbers without these keys mean
        "loops": list(zip(numbers["inputs"], numbers["outputs"], strict=False)),
        "derivative_times": [0.0] * count,
        "tracking_times": [numbers["sample_time"] if ti else None for ti in numbers["integral_times"]],
        "feedforward_gains": [{}] * count,
        "loop_bounds": [(None, None)] * count,
        "names": [None] * count,
        "periods": [1] * count,
        "setpoints": [None] * count,
    }
    given = {**usual, **numbers}
    followed = [output for (_, output), own in zip(given["loops"], given["setpoints"], strict=True) if own is None]
    loops = []
    for i, (moved, output) in enumerate(given["loops"]):
        gain = given["gains"][i]
        low, high = given["loop_bounds"][i]
        ti, td, tt = (given[f"{kind}_times"][i] for kind in ("integral", "derivative", "tracking"))
        h = given["periods"][i] * given["sample_time"]
        integral = gain * h / ti if ti else 0.0
        lag = td / DERIVATIVE_FILTER + h
        own = given["setpoints"][i]
        hands_back = own is None and (ti or not tt)
        loops.append(
            Terms(
                name=given["names"][i] or moved,
                input=moved,
                output=output,
                gain=gain,
                integral=integral,
                tracking=min(h / tt, 1.0) if tt else 0.0,
                derivative=gain * td / lag,
                smoothing=h / lag,
                low=-np.inf if low is None else low,
                high=np.inf if high is None else high,
                feedforward=given["feedforward_gains"][i],
                handed_back=1 / ((gain + integral) * followed.count(output)) if hands_back else 0.0,
                period=given["periods"][i],
                setpoint=own,
            )
        )
    return loops


class Controller:
    """Call `step` once in each sample time. `own_setpoints` has those that loops have of their own, by their names."""

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        self.numbers = numbers
        self.loops = terms(numbers)
        self.measured = [*numbers["outputs"], *numbers.get("sensors", ()), *numbers.get("feedforward", ())]
        self.inputs = np.array([numbers["steady"][name] for name in numbers["inputs"]], float)
        self.own_setpoints = {loop.name: loop.setpoint for loop in self.loops if loop.setpoint is not None}
        self.sample = 0
        # By the loops' names.
        self.integrals = {loop.name: numbers["steady"][loop.input] for loop in self.loops}
        self.asked: dict[str, Any] = {}
        self.filtered: dict[str, Any] = {}
        # By what they move.
        self.sent: dict[str, Any] = {}

    def step(self, measured: Mapping[str, float], setpoints: Mapping[str, float] | None = None) -> dict[str, float]:
        """Take the measurements by name, and return the inputs to apply."""
        outputs = self.numbers["outputs"]
        for name in setpoints or ():
            self._check_settable(name)
        targets = {**self.numbers["steady"], **(setpoints or {})}
        readings = np.array([measured[name] for name in self.measured], float)
        wanted = np.array([targets[name] for name in outputs], float)
        if not (np.isfinite(readings).all() and np.isfinite(wanted).all()):
            raise ValueError("A measurement or set point is not finite.")
        most, asked = self._limit("max_move", np.inf), self.move(readings, wanted, self.inputs)
        reached = np.clip(asked, self.inputs - most, self.inputs + most)
        self.inputs = np.clip(reached, self._limit("lower", -np.inf), self._limit("upper", np.inf))
        return dict(zip(self.numbers["inputs"], self.inputs.tolist(), strict=True))

    def move(self, measured: np.ndarray, setpoints: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """What to ask of the actuators, given the inputs last applied. Each array has a row for each name.

        Any rows of `setpoints` after the outputs' are given the set points of the inner loops.
        """
        numbers = self.numbers
        y = dict(zip(self.measured, measured, strict=True))
        targets = dict(zip(numbers["outputs"], setpoints, strict=False))
        excess = self._excess(self.sent | dict(zip(numbers["inputs"], inputs, strict=True)))
        self.sent = {}
        for loop in self.loops:
            if self.sample % loop.period == 0:
                target = targets[loop.output] if loop.setpoint is None else self.own_setpoints[loop.name]
                self._compute(loop, target, y, excess[loop.name])
            request = np.clip(self.asked[loop.name], loop.low, loop.high)
            if loop.input in self.sent:
                pick = np.minimum if numbers["select"][loop.input] == "low" else np.maximum
                request = pick(self.sent[loop.input], request)
            self.sent[loop.input] = targets[loop.input] = request
        self.sample += 1
        for row in range(len(numbers["outputs"]), len(setpoints)):
            setpoints[row] = targets[self.measured[row]]
        return np.array([self.sent[name] for name in numbers["inputs"]])

    def _excess(self, applied: Mapping[str, Any]) -> dict[str, Any]:
        """Each loop's, with what its inner loops hand back."""
        excess = dict.fromkeys(self.integrals, 0.0)
        handed_back: dict[str, Any] = {}
        for loop in reversed(self.loops) if self.asked else ():
            excess[loop.name] = self.asked[loop.name] - applied[loop.input] + handed_back.get(loop.input, 0.0)
            if loop.setpoint is None:
                handed_back[loop.output] = handed_back.get(loop.output, 0.0) + loop.handed_back * excess[loop.name]
        return excess

    def _compute(self, loop: Terms, target: Any, y: Mapping[str, Any], excess: Any) -> None:
        name = loop.name
        reading = y[loop.output]
        error = target - reading
        change = reading - self.filtered.get(name, reading)
        self.integrals[name] += loop.integral * error - loop.tracking * excess
        self.asked[name] = self.integrals[name] + loop.gain * error - loop.derivative * change
        for load, gain in loop.feedforward.items():
            self.asked[name] += gain * (y[load] - self.numbers["steady"][load])
        self.filtered[name] = reading - (1 - loop.smoothing) * change

    def _check_settable(self, name: str) -> None:
        readers = [loop for loop in self.loops if loop.output == name]
        if readers and any(loop.input == name for loop in self.loops):
            raise ValueError(f"The set point of {name!r} is moved by another loop, and cannot be given.")
        if readers and all(loop.setpoint is not None for loop in readers):
            raise ValueError(f"The set point of {name!r} is its loop's own. Change own_setpoints[{readers[0].name!r}].")

    def _limit(self, name: str, open_side: float) -> np.ndarray:
        return np.array([open_side if value is None else value for value in self.numbers[name]])

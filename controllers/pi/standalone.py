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

A loop rests while none of the inputs that it reaches is automatic. After a bad reading it goes on from where it was.
After manual mode it takes over without a bump: its integral is set so that it asks for the input's position, or for
the reading of the inner variable whose set point it moves. A loop with a fixed bias takes up the difference in a term
that fades. A loop that its selector passes over starts as far from the position as its error keeps it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from controllers.operation import FADING, Operated, opened, usable  # exported with this file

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


def completed(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The numbers, with what earlier releases left out."""
    count = len(numbers["gains"])
    usual = {
        "sensors": [],
        "feedforward": [],
        "select": {},
        "loops": list(zip(numbers["inputs"], numbers["outputs"], strict=False)),
        "derivative_times": [0.0] * count,
        "tracking_times": [numbers["sample_time"] if ti else None for ti in numbers["integral_times"]],
        "feedforward_gains": [{}] * count,
        "loop_bounds": [(None, None)] * count,
        "names": [None] * count,
        "periods": [1] * count,
        "setpoints": [None] * count,
    }
    return {**usual, **numbers}


def terms(numbers: Mapping[str, Any]) -> list[Terms]:
    given = completed(numbers)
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


def reached_inputs(loops: list[Terms], inputs: list[str]) -> dict[str, np.ndarray]:
    """Whether each input is moved by the loops on an input or a set point, directly or through inner loops."""
    reached = {loop.input: np.array([name == loop.input for name in inputs]) for loop in loops}
    for loop in reversed(loops):
        if loop.setpoint is None and loop.output in reached:
            reached[loop.output] |= reached[loop.input]
    return reached


class Controller(Operated):
    """Call `step` once in each sample time. `own_setpoints` has those that loops have of their own, by their names."""

    returns_by_itself = True

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        measured = [*numbers["outputs"], *numbers.get("sensors", ()), *numbers.get("feedforward", ())]
        lower = opened(numbers["lower"], -np.inf)
        upper = opened(numbers["upper"], np.inf)
        super().__init__(numbers, measured, (lower, upper, opened(numbers["max_move"], np.inf)))
        self.loops = terms(numbers)
        self.own_setpoints = {loop.name: loop.setpoint for loop in self.loops if loop.setpoint is not None}
        self.sample = 0
        # By the loops' names.
        self.integrals = {loop.name: numbers["steady"][loop.input] for loop in self.loops}
        self.balances: dict[str, float] = {}
        self.asked: dict[str, Any] = {}
        self.filtered: dict[str, Any] = {}
        # By what they move. Those that are `returning` have been in manual, and take over at their next sample.
        self.sent: dict[str, Any] = {}
        self.reached = reached_inputs(self.loops, numbers["inputs"])
        self.resting: set[str] = set()
        self.returning: set[str] = set()

    def step(
        self, measured: Mapping[str, float], setpoints: Mapping[str, float] | None = None, **modes: Any
    ) -> dict[str, float]:
        """Take the measurements by name, and return the inputs to apply. `Operated.step` has the other arguments."""
        for name in setpoints or ():
            self._check_settable(name)
        return super().step(measured, setpoints, **modes)

    def affected(self, readings: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        y = dict(zip(self.measured, readings, strict=True))
        targets = dict(zip(self.numbers["outputs"], setpoints, strict=True))
        held = np.zeros(len(self.inputs), bool)
        for loop in self.loops:
            target = targets.get(loop.output, 0.0) if loop.setpoint is None else self.own_setpoints[loop.name]
            loads = [y[load] for load, gain in loop.feedforward.items() if gain]
            if np.isnan(usable([y[loop.output], target, *loads])).any():
                held |= self.reached[loop.input]
        return held

    def observe(self, readings: np.ndarray, setpoints: np.ndarray, applied: np.ndarray, manual: np.ndarray) -> None:
        if self.sample == 0:
            self._shift_integrals(dict(zip(self.numbers["inputs"], applied - self.inputs, strict=True)))
        self._rest(manual, self.affected(readings, setpoints))
        self.move(readings, setpoints, applied)

    def decide(self, applied: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        return np.array([self.sent.get(name, np.nan) for name in self.numbers["inputs"]])

    def move(self, measured: np.ndarray, setpoints: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """What to ask of the actuators, given the inputs last applied. Each array has a row for each name.

        Any rows of `setpoints` after the outputs' are given the set points of the inner loops.
        """
        numbers = self.numbers
        y = dict(zip(self.measured, measured, strict=True))
        targets = dict(zip(numbers["outputs"], setpoints, strict=False))
        applied = dict(zip(numbers["inputs"], inputs, strict=True))
        excess = self._excess(self.sent | applied)
        for moved in self.reached:
            if moved in self.resting:
                continue
            loops = [loop for loop in self.loops if loop.input == moved]
            if moved in self.returning:
                self._take_over(loops, targets, y, (y | applied)[moved])
            else:
                for loop in loops:
                    if self.sample % loop.period == 0 or loop.name not in self.asked:
                        self._compute(loop, self._target(loop, targets), y, excess[loop.name])
            self.sent[moved] = targets[moved] = self._selected(loops)
        self.sample += 1
        for row in range(len(numbers["outputs"]), len(setpoints)):
            setpoints[row] = targets[self.measured[row]]
        return np.array([(applied | self.sent)[name] for name in numbers["inputs"]])

    def _shift_integrals(self, offsets: Mapping[str, float]) -> None:
        """The first read-back stands in for the steady value. An integral that the caller has set is not lost."""
        for loop in self.loops:
            if loop.tracking and loop.input in offsets:
                self.integrals[loop.name] += offsets[loop.input]

    def _rest(self, manual: np.ndarray, held: np.ndarray) -> None:
        """Find the loops that reach no automatic input. Their derivatives start afresh when they go on."""
        self.resting = {moved for moved, reached in self.reached.items() if (manual | held)[reached].all()}
        for loop in self.loops:
            if loop.input in self.resting:
                self.filtered.pop(loop.name, None)
                follows_a_return = loop.setpoint is None and loop.output in self.returning
                if manual[self.reached[loop.input]].any() or follows_a_return:
                    self.returning.add(loop.input)

    def _excess(self, applied: Mapping[str, Any]) -> dict[str, Any]:
        """Each loop's, with what its inner loops hand back."""
        excess = dict.fromkeys(self.integrals, 0.0)
        handed_back: dict[str, Any] = {}
        for loop in reversed(self.loops):
            if loop.name not in self.asked or loop.input in self.resting or loop.input in self.returning:
                continue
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
        feedback = self.integrals[name] + loop.gain * error - loop.derivative * change
        self.asked[name] = self._fed_forward(loop, y, feedback)
        if name in self.balances:
            self.balances[name] *= FADING
            self.asked[name] += self.balances[name]
        self.filtered[name] = reading - (1 - loop.smoothing) * change

    def _take_over(self, loops: list[Terms], targets: Mapping[str, Any], y: Mapping[str, Any], position: float) -> None:
        """Start the loops on one input or set point so that together they ask for its present position."""
        moved = loops[0].input
        side = -1.0 if self.numbers.get("select", {}).get(moved) == "low" else 1.0
        actions = {}  # what each adds to its integral
        leads = {}  # how far from the position each would stand by
        for loop in loops:
            proportional = loop.gain * (self._target(loop, targets) - y[loop.output])
            actions[loop.name] = self._fed_forward(loop, y, proportional)
            unbalanced = self.integrals[loop.name] + actions[loop.name]
            leads[loop.name] = proportional if loop.tracking else unbalanced - position
        picked = max(loops, key=lambda loop: (loop.low <= position <= loop.high, side * leads[loop.name]))
        for loop in loops:
            name = loop.name
            stands_by = loop is not picked and side * leads[name] < 0
            self.asked[name] = position + leads[name] if stands_by else position
            self.filtered[name] = y[loop.output]
            if loop.tracking:
                self.integrals[name] = self.asked[name] - actions[name]
            else:
                self.balances[name] = self.asked[name] - actions[name] - self.integrals[name]
        self.returning.discard(moved)

    def _selected(self, loops: list[Terms]) -> Any:
        """The request of the loops on one input or set point."""
        requests = [np.clip(self.asked[loop.name], loop.low, loop.high) for loop in loops]
        lowest = self.numbers.get("select", {}).get(loops[0].input) == "low"
        return (np.minimum if lowest else np.maximum).reduce(requests)

    def _target(self, loop: Terms, targets: Mapping[str, Any]) -> Any:
        return targets[loop.output] if loop.setpoint is None else self.own_setpoints[loop.name]

    def _fed_forward(self, loop: Terms, y: Mapping[str, Any], request: Any) -> Any:
        for load, gain in loop.feedforward.items():
            if gain:
                request = request + gain * (y[load] - self.numbers["steady"][load])
        return request

    def _check_settable(self, name: str) -> None:
        readers = [loop for loop in self.loops if loop.output == name]
        if readers and any(loop.input == name for loop in self.loops):
            raise ValueError(f"The set point of {name!r} is moved by another loop, and cannot be given.")
        if readers and all(loop.setpoint is not None for loop in readers):
            raise ValueError(f"The set point of {name!r} is its loop's own. Change own_setpoints[{readers[0].name!r}].")

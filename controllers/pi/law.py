"""The PID loops of one candidate. `standalone` states the equations, which the kernel follows line by line."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from controllers.pi import kernel, linear, selection
from controllers.pi.loop import TIMES, Loop, label
from controllers.pi.standalone import Controller, Terms, terms
from controllers.pi.structure import Structure
from sdc.errors import SolverError
from sdc.simulation.protocol import Feedback, Kernel, Move, OperatingPoint
from sdc.storage.record import plain


@dataclass(frozen=True, eq=False)
class LoopsLaw:
    """`data` is what `numbers` returns, with infinities for open bounds.

    `picks` has the loop that each selector picks at the steady state.
    """

    wiring: Structure
    point: OperatingPoint
    data: Mapping[str, Any]
    loops: list[Terms]
    picks: selection.Picks

    def kernel(self) -> Kernel:
        return kernel.pack(self.wiring, self.loops, self.data["steady"])

    def feedback(self) -> Feedback:
        return self._under(selection.in_control(self.wiring, self.picks))

    def overrides(self) -> dict[str, Feedback]:
        """The linear law under each loop that a selector passes over at the steady state."""
        each = selection.alternatives(self.wiring, self.picks)
        return {self.loops[i].name: self._under(active) for i, active in each.items()}

    def _under(self, active: Sequence[int]) -> Feedback:
        return linear.feedback(self.wiring.only(active), [self.loops[i] for i in active], self.point)

    @property
    def setpoints(self) -> dict[str, float]:
        """Of the outputs whose loops have their own. Where several do, as on either side of a gap, it is the middle."""
        found = {}
        for name in self.wiring.own_setpoints:
            stated = [loop.setpoint for loop in self.loops if loop.output == name and loop.setpoint is not None]
            found[name] = (min(stated) + max(stated)) / 2
        return found

    def numbers(self) -> dict[str, Any]:
        """What `standalone.Controller` is built from. None stands for an open bound, or for no integral."""
        return plain(self.data)

    def pairings(self) -> list[dict[str, Any]]:
        """Each loop's pairing, direction and tuning, for the report."""
        data = self.data
        active = selection.in_control(self.wiring, self.picks)
        return [
            {
                "input": loop.input,
                "output": loop.output,
                "action": "reverse" if data["gains"][i] > 0 else "direct",
                "stated": loop.action is not None,
                "gain": abs(data["gains"][i]),
                **{kind: data[f"{kind}s"][i] for kind in TIMES},
                "feedforward": data["feedforward_gains"][i],
                "bounds": data["loop_bounds"][i],
                "name": label(loop),
                "sample_time": loop.sample_time or data["sample_time"],
                "setpoint": data["setpoints"][i],
                "select": self.wiring.select.get(loop.input),
                "in_control": i in active,
            }
            for i, loop in enumerate(self.wiring.loops)
        ]

    def start(self, runs: int) -> Move:
        return Controller(self.numbers()).move


def tuned(wiring: Structure, point: OperatingPoint, tuning: Mapping[str, float]) -> LoopsLaw:
    """The law for these values of `PI.tuning`, with each loop's direction."""
    loops = wiring.loops
    labels = [label(loop) for loop in loops]
    names = [*wiring.outputs, *wiring.sensors, *wiring.feedforward, *wiring.inputs]
    steady = dict(zip(names, point.steady[point.rows(names)].tolist(), strict=True))

    def each(kind: str, default: float | None = None) -> list[Any]:
        return [tuning.get(f"{kind}.{own}", default) for own in labels]

    data = {
        "sample_time": wiring.sample_time,
        "inputs": wiring.inputs,
        "outputs": wiring.outputs,
        "sensors": wiring.sensors,
        "feedforward": wiring.feedforward,
        "steady": steady,
        "max_move": point.max_move,
        "lower": point.lower,
        "upper": point.upper,
        "loops": [(loop.input, loop.output) for loop in loops],
        "gains": each("gain"),
        "integral_times": each("integral_time"),
        "derivative_times": each("derivative_time", 0.0),
        "tracking_times": [
            own or usual for own, usual in zip(each("tracking_time"), each("integral_time"), strict=True)
        ],
        "feedforward_gains": [
            {name: tuning[f"feedforward.{label(loop)}.{name}"] for name in loop.feedforward or ()} for loop in loops
        ],
        "loop_bounds": list(zip(each("lower", -math.inf), each("upper", math.inf), strict=True)),
        "names": labels,
        "periods": wiring.loop_periods,
        "setpoints": each("setpoint"),
        "select": wiring.select,
    }
    unsigned = terms(data)
    usual = selection.in_control(wiring, selection.usual(wiring))
    for i, (loop, term) in enumerate(zip(loops, unsigned, strict=True)):
        _check_bounds(loop, term, steady[loop.input], i in usual)
    data["gains"] = (selection.directions(wiring, unsigned, point) * data["gains"]).tolist()
    signed = terms(data)
    return LoopsLaw(wiring, point, data, signed, selection.at_steady_state(wiring, signed, point))


def _check_bounds(loop: Loop, term: Terms, steady: float, in_control: bool) -> None:
    """The bounds of a loop that is passed over may leave the steady value out."""
    nearest = min(max(steady, term.low), term.high) if in_control else steady
    if term.low >= term.high or not math.isclose(nearest, steady):
        raise SolverError(
            f"The steady value of {loop.input!r}, {steady:g}, is not within its loop's bounds, {term.low:g} to "
            f"{term.high:g}. Widen them, or change the operating point in decisions=.",
            "steady state outside a loop's bounds",
        )

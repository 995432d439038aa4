"""A plant under its controller: building each candidate's loop, and laying out blocks of runs for an engine."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.model import dead_time
from sdc.model.dead_zones import DeadZone, ZoneLinearizer
from sdc.model.equations import Model
from sdc.model.linear import Linear
from sdc.simulation import drives, jumps, protocol, wiring
from sdc.simulation.history import DelayedPlant
from sdc.simulation.linear import long_delays, spectrum, stability
from sdc.simulation.linear.sampled import Sampler, fastest_rate
from sdc.simulation.protocol import Controller, Feedback, Kernel, Law, OperatingPoint
from sdc.simulation.run_setup import Failure, RunSetup
from sdc.simulation.scenario import Scenario, Trajectories
from sdc.simulation.statistics.watching import Plan, planned
from sdc.simulation.workspace import Layout, Watched, lanes, padded


@dataclass(frozen=True, eq=False)
class TunedLoop:
    """`stiffness` is the plant's fastest rate times the step. A law with no linear form has no `stability`.

    Where the plant rests in `dead_zones`, `point` has its slopes beyond them.
    """

    point: OperatingPoint
    controller: Controller
    law: Law
    stability: stability.Stability | None
    stiffness: float
    dead_zones: Sequence[DeadZone] = ()

    @cached_property
    def targets(self) -> Array:
        """The steady state, with each set point that is the law's own in the place of its variable."""
        own = getattr(self.law, "setpoints", {}) if protocol.listed(self.controller, "own_setpoints") else {}
        targets = self.point.steady.copy()
        targets[self.point.rows(list(own))] = list(own.values())
        return targets

    @cached_property
    def kernel(self) -> Kernel | None:
        return Kernel(*self.law.kernel()) if hasattr(self.law, "kernel") else None


class Block(NamedTuple):
    """Some runs' trajectories, laid out for the loop, with each one's judged extremes as [trajectory, run]."""

    runs: int
    trajectories: Array
    values: Array
    least: Array
    greatest: Array

    def part(self, chosen: Array) -> "Block":
        """A block of some of its runs."""
        values = lanes(len(self.values))
        values[:] = self.values[:, padded(chosen)]
        return Block(len(chosen), self.trajectories, values, self.least[:, chosen], self.greatest[:, chosen])


class Runs(NamedTuple):
    """What is kept of a block. `trace` is [step, row, run], and starts at time zero.

    highest, lowest: the variables' extremes as [variable, run]. They are rows of `numbers`, which `places` indexes.
    causes: for each reason to fail other than diverging, which runs it has met.
    """

    highest: Array
    lowest: Array
    failed: Array
    trace: Array
    seconds: float
    numbers: Array
    places: Mapping[Watched, int]
    causes: Mapping[Failure, Array]

    @property
    def diverged(self) -> Array:
        """Which runs have failed for no other cause."""
        return self.failed & ~np.any([np.zeros_like(self.failed), *self.causes.values()], axis=0)

    def row(self, name: str, side: str) -> Array:
        """One of the watched numbers, for each run. NaN for a run that failed."""
        return self.numbers[self.places[name, side]]


class ClosedLoop:
    """Holds nothing that cannot be sent to a worker.

    The rows of a trace are the plant's variables, the set points, and the moved inputs' positions, before any delay.
    `jumping` has the rows of the outputs and algebraic variables that jump with a load or a move.
    """

    def __init__(self, model: Model, controller: Controller, scenario: Scenario, setup: RunSetup | None = None) -> None:
        _check_setpoints(controller, scenario)
        moving = drives.driven(model, controller.inputs, scenario.names) or controller.inputs
        model = _with_all_dead_times(model, controller, scenario, moving)
        self.delayed = model.dead_times and DelayedPlant(model, moving)
        self.model, self.controller, self.scenario, self.setup = model, controller, scenario, setup or RunSetup()
        self.layout = Layout(len(model.variables))
        self.sample = Sampler(model, controller, scenario)
        self.linearize = ZoneLinearizer(model, self.sample.parameters)
        self.wiring = wiring.connect(model, controller, scenario, self.sample)
        self.jumping = jumps.jumping(model, [*moving, *scenario.names])
        self._moved = [model.names("input").index(name) for name in controller.inputs]
        self._read = [model.index[name] for name in (*controller.outputs, *protocol.listed(controller, "sensors"))]
        self._cut_off = b"", False
        self._plans: dict[frozenset[Watched] | None, Plan] = {}

    def following(self, setup: RunSetup) -> "ClosedLoop":
        """The same loop, with another start, warm-up or statistics."""
        other = copy(self)
        other.setup, other._plans = setup, {}
        return other

    def without_play(self) -> "ClosedLoop":
        """The same loop, with no backlash and no stiction."""
        other = copy(self)
        if self.wiring.drives:
            other.wiring = replace(self.wiring, drives=self.wiring.drives.without_play())
        return other

    @property
    def trace_size(self) -> int:
        """The numbers in one run's trace."""
        return (self.scenario.steps + 1) * len(self.wiring.traced)

    @property
    def lags_derived_variable(self) -> bool:
        """Whether a sensor's lag may follow an output or an algebraic variable, which must then be kept up to date."""
        return self.wiring.derived and any(sensor.lag for sensor in self.scenario.sensors.values())

    def build(self, steady: Array, tuning: Mapping[str, Any]) -> TunedLoop:
        """Linearise at a steady state, design the law, and test the loop's stability.

        A dead zone is only looked for where it may matter: where the tangent model cuts an input or a reading off,
        gives no law, or leaves a mode that neither grows nor dies out.
        """
        with np.errstate(all="ignore"):
            linear = self.linearize(steady)
            if self._is_cut_off(self.linearize.flat_side(steady) or linear):
                return self._beyond_dead_zones(steady, linear, tuning) or self._tuned(steady, linear, tuning)
            try:
                candidate = self._tuned(steady, linear, tuning)
            except SolverError as error:
                if error.reason != stability.UNSTABLE and (beyond := self._beyond_dead_zones(steady, linear, tuning)):
                    return beyond
                raise
            if candidate.stability and not candidate.stability.stable and candidate.stability.marginal:
                return self._beyond_dead_zones(steady, linear, tuning) or candidate
            return candidate

    def point_like(self, candidate: TunedLoop, steady: Array) -> OperatingPoint:
        """The sampled model at another steady state, made as the candidate's own was."""
        linear = self.linearize(steady)
        if candidate.dead_zones:
            linear = self.linearize.beyond(steady, self.linearize.dead_zones(steady, candidate.point.scale))
        return self.sample(steady, linear, condensed=bool(candidate.point.long_lines))

    def _is_cut_off(self, linear: Linear) -> bool:
        """Whether a moved input reaches no reading, or no such input reaches some reading. Candidates mostly agree."""
        links = [matrix != 0 for matrix in (linear.A, linear.B, linear.C, linear.D)]
        key = b"".join(each.tobytes() for each in links)
        if key != self._cut_off[0]:
            A, B, C, D = links
            reach = C[self._read] @ (spectrum.paths(A | np.eye(len(A), dtype=bool)) @ B[:, self._moved])
            reach |= D[self._read][:, self._moved]
            self._cut_off = key, bool(self._moved) and not (reach.any(axis=0).all() and reach.any(axis=1).all())
        return self._cut_off[1]

    def _beyond_dead_zones(self, steady: Array, linear: Linear, tuning: Mapping[str, Any]) -> TunedLoop | None:
        zones = self.linearize.dead_zones(steady, self.sample.scale(steady, linear))
        if not zones:
            return None
        return self._tuned(steady, self.linearize.beyond(steady, zones), tuning, zones)

    def _tuned(
        self,
        steady: Array,
        linear: Linear,
        tuning: Mapping[str, Any],
        zones: Sequence[DeadZone] = (),
        condensed: bool = True,
    ) -> TunedLoop:
        point = self.sample(steady, linear, condensed)
        if zones or self.setup.states:
            names = [self.model.variables[zone.column].name for zone in zones]
            point = replace(point, start=self.setup.states, dead_zones=names)
        law = self.controller.design(point, tuning)
        stiffness = fastest_rate(linear, point.rates) * self.scenario.step
        if not hasattr(law, "feedback"):
            return TunedLoop(point, self.controller, law, None, stiffness, zones)
        feedback = Feedback(*law.feedback())
        verdict = stability.analyse(point, self.controller, feedback)
        judged = [(feedback, verdict)]
        if laws := protocol.overrides(law):
            overrides = {name: stability.analyse(point, self.controller, laws[name], overriding=True) for name in laws}
            judged += zip(laws.values(), overrides.values(), strict=True)
            verdict = replace(verdict, overrides=overrides)
        if not all(long_delays.is_faithful(point, self.controller, *each) for each in judged):
            return self._with_every_state(steady, linear, tuning, zones)
        return TunedLoop(point, self.controller, law, verdict, stiffness, zones)

    def _with_every_state(
        self, steady: Array, linear: Linear, tuning: Mapping[str, Any], zones: Sequence[DeadZone]
    ) -> TunedLoop:
        try:
            return self._tuned(steady, linear, tuning, zones, condensed=False)
        except InputError as error:
            raise SolverError(
                "The loop's gain does not fall off at frequencies far above one over its dead time, so its stability "
                f"test needs a state for each sample of that. {error} Or lower the gain, or the derivative time.",
                stability.UNSTABLE,
            ) from None

    def block(self, seed: int, purpose: str, runs: Sequence[int]) -> Block:
        """Draw up to a block of runs, by their numbers."""
        return self.laid_out(self.scenario.draw(seed, purpose, runs), len(runs))

    def laid_out(self, drawn: Trajectories, runs: int) -> Block:
        """A block of runs with these trajectories. All else stays at its steady value."""
        values, trajectories, first = lanes(sum(trajectory.values.shape[1] for trajectory in drawn.values())), [], 0
        for key, (hold, trajectory) in drawn.items():
            rows = values[first : first + trajectory.shape[1]]
            rows[:, :runs], rows[:, runs:] = trajectory.T, trajectory.T[:, :1]
            trajectories.append((self.wiring.rows[key], hold, first))
            first += len(rows)
        ends = np.empty((2, len(drawn), runs))
        for i, (hold, trajectory) in enumerate(drawn.values()):
            judged = trajectory[:, self.setup.warm_up // hold :]
            ends[0, i], ends[1, i] = judged.min(axis=1), judged.max(axis=1)
        return Block(runs, np.array(trajectories, np.int64).reshape(-1, 3), values, *ends)

    def plan(self, watched: frozenset[Watched] | None) -> Plan:
        if watched not in self._plans:
            self._plans[watched] = planned(watched, self.model, self.setup.statistics, self.wiring, self.scenario.step)
        return self._plans[watched]


def _check_setpoints(controller: Controller, scenario: Scenario) -> None:
    for name in protocol.listed(controller, "own_setpoints"):
        if ("setpoint", name) in scenario.keys:
            raise InputError(f"{name!r} is in setpoints=, but its loop has a setpoint= of its own. Drop one of them.")


def _with_all_dead_times(model: Model, controller: Controller, scenario: Scenario, moving: Sequence[str]) -> Model:
    """The loop's own delay lines serve for moves that are whole steps late. Any other delay makes all dead times."""
    late = [v for v in model.variables if v.delay and v.name in (*moving, *scenario.names)]
    steps = [v.delay / scenario.step for v in late]
    simple = all(v.name in controller.inputs for v in late) and all(abs(n - round(n)) <= 1e-9 * n for n in steps)
    return model if simple and not model.dead_times else dead_time.with_input_delays(model, [v.name for v in late])


def check_wiring(model: Model, controller: Any) -> Controller:
    """Check that a controller is one, and that its names fit the plant."""
    if not isinstance(controller, Controller) or isinstance(controller, type):
        raise InputError(
            f"controller= takes MPC(...), NMPC(...), PID(...), your own controller or None, not {controller!r}. "
            "To choose among several, give one mapping of names to those."
        )
    if not model.names("state"):
        cure = "Put a fast lag in series with its dead time." if model.dead_times else "Use sdc.ChanceDesign."
        raise InputError(f"The plant {model.name!r} has no states, so nothing to control. {cure}")
    checks.positive(controller.sample_time, "The sample time")
    seen = ("state", "algebraic", "output")
    groups: dict[str, Any] = dict.fromkeys(("outputs", "sensors", "limited"), seen)
    groups |= {"inputs": ("input",), "feedforward": ("disturbance",)}
    for group, roles in groups.items():
        names = protocol.listed(controller, group)
        for name in names:
            model.variable(name, f"the controller's {group.replace('limited', 'output_limits')}", roles)
            if names.count(name) > 1:
                raise InputError(f"{name!r} is twice among the controller's {group}. Use it once.")
    return controller

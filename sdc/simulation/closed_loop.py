"""A plant under its controller: building each candidate's loop, and simulating blocks of runs."""

import math
import time
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.model.linear import Linearizer
from sdc.simulation import delayed_loop, protocol, retry, stability, wiring
from sdc.simulation.history import DelayedPlant
from sdc.simulation.partition import Partition
from sdc.simulation.protocol import Controller, Feedback, Law, OperatingPoint
from sdc.simulation.run_setup import UNSETTLED, Failure, RunSetup, weightless
from sdc.simulation.sampled import Sampler, fastest_rate
from sdc.simulation.scenario import Scenario, Trajectories
from sdc.simulation.settled_start import Settler
from sdc.simulation.tally import Schedule
from sdc.simulation.watching import Plan, planned
from sdc.simulation.wiring import Integrator, Mover
from sdc.simulation.workspace import DIVERGENCE, Layout, Watched, lanes

MOST_EXPLICIT_SUBSTEPS = 12
IMPLICIT_SUBSTEPS = 4


class Precision(NamedTuple):
    """A multiple of the substeps that a candidate's fastest mode calls for, and whether to be implicit regardless.

    With a `partition` it is a multiple of that one's substeps, which then check themselves.
    """

    refinement: int = 1
    implicit: bool = False
    partition: Partition | None = None


@dataclass(frozen=True, eq=False)
class TunedLoop:
    """`stiffness` is the plant's fastest rate times the step. A law with no linear form has no `stability`."""

    point: OperatingPoint
    law: Law
    stability: stability.Stability | None
    stiffness: float

    def scheme(self, precision: Precision) -> tuple[str, int]:
        """The compiled engine's method and its substeps."""
        if precision.partition:
            return precision.partition.method, precision.partition.substeps * precision.refinement
        substeps = max(math.ceil(self.stiffness), 1)
        if precision.implicit or substeps > MOST_EXPLICIT_SUBSTEPS:
            return "rosenbrock", IMPLICIT_SUBSTEPS * precision.refinement
        return "rk4", substeps * precision.refinement

    def ramp(self, substeps: int) -> int:
        """How often one of these substeps must be halved to be as short as the fastest time constant."""
        return min(int(self.stiffness / substeps).bit_length(), 50)


class Block(NamedTuple):
    """Some runs' trajectories, laid out for the loop, with each one's judged extremes as [trajectory, run]."""

    runs: int
    trajectories: Array
    values: Array
    least: Array
    greatest: Array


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

    def row(self, name: str, side: str) -> Array:
        """One of the watched numbers, for each run. NaN for a run that failed."""
        return self.numbers[self.places[name, side]]


class ClosedLoop:
    """Holds nothing that cannot be sent to a worker.

    The rows of a trace are the plant's variables, the set points, and the inputs as commanded, before any delay.
    """

    def __init__(self, model: Model, controller: Controller, scenario: Scenario, setup: RunSetup | None = None) -> None:
        model = delayed_loop.with_all_dead_times(model, controller, scenario)
        self.delayed = model.dead_times and DelayedPlant(model, controller.inputs)
        self.model, self.controller, self.scenario, self.setup = model, controller, scenario, setup or RunSetup()
        self.layout = Layout(len(model.variables))
        self.sample = Sampler(model, controller, scenario)
        self.linearize = Linearizer(model, self.sample.parameters)
        self.wiring = wiring.connect(model, controller, scenario, self.sample)
        self._plans: dict[frozenset[Watched] | None, Plan] = {}

    def following(self, setup: RunSetup) -> "ClosedLoop":
        """The same loop, with another start, warm-up or statistics."""
        other = copy(self)
        other.setup, other._plans = setup, {}
        return other

    @property
    def trace_size(self) -> int:
        """The numbers in one run's trace."""
        return (self.scenario.steps + 1) * len(self.wiring.traced)

    def build(self, steady: Array, tuning: Mapping[str, Any]) -> TunedLoop:
        """Linearise at a steady state, design the law, and test the loop's stability."""
        with np.errstate(all="ignore"):
            linear = self.linearize(steady)
            point = self.sample(steady, linear)
            law = self.controller.design(point, tuning)
            feedback = Feedback(*law.feedback()) if hasattr(law, "feedback") else None
            verdict = feedback and stability.analyse(point, self.controller, feedback)
        return TunedLoop(point, law, verdict, fastest_rate(linear, point.rates) * self.scenario.step)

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

    def simulate(
        self,
        candidate: TunedLoop,
        block: Block,
        engine: str = "compiled",
        precision: Precision = Precision(),  # noqa: B008
        traced: int = 0,
        steps: int | None = None,
        watched: frozenset[Watched] | None = None,
    ) -> Runs:
        """Simulate a block, keeping whole trajectories of its first `traced` runs.

        `watched` names the numbers that may be read. By default those are all extremes and the setup's statistics.
        """
        runs = self.attempt(candidate, block, engine, precision, traced, steps, watched)
        if engine != "compiled" or not runs.failed.any() or (safest := retry.safest(self, precision)) == precision:
            return runs
        return retry.recovered(
            runs, block, lambda lost, shown: self.attempt(candidate, lost, engine, safest, shown, steps, watched)
        )

    def attempt(
        self,
        candidate: TunedLoop,
        block: Block,
        engine: str = "compiled",
        precision: Precision = Precision(),  # noqa: B008
        traced: int = 0,
        steps: int | None = None,
        watched: frozenset[Watched] | None = None,
    ) -> Runs:
        """The same with no second try for the runs that diverge."""
        layout, steady, runs = self.layout, candidate.point.steady, block.runs
        steps, plan = steps or self.scenario.steps, self.plan(watched)
        warm_up, draws = min(self.setup.warm_up, steps), (block.trajectories, block.values)
        work = lanes(plan.tally.end if plan.tally else self.wiring.end)
        work[: layout.variables] = steady[:, None]
        work[self.wiring.setpoints] = steady[candidate.point.rows(protocol.targeted(self.controller)), None]
        self.wiring.rest(work)
        trace = np.empty((steps + 1 if traced else 0, len(self.wiring.traced), traced))
        # A Python law cannot be handed a settled memory, so a settled run takes the kernel on either engine.
        law = wiring.mover(
            candidate.law, runs, engine == "compiled" or self.setup.settled, len(self.controller.outputs)
        )
        extremes = None if traced else plan.extremes
        schedule = Schedule(plan.tally, warm_up, steps - warm_up) if plan.tally else None
        if not self.delayed:
            plant = self.integrator(candidate, engine, precision, work, extremes, schedule)

        started = time.perf_counter()
        causes = {}
        if self.setup.settled or self.setup.states:
            causes = self._start(candidate, block, engine, precision, extremes, law, work)
        drawn = block.trajectories[:, 0] < layout.variables
        rows, holds, firsts = block.trajectories[drawn].T
        if self.delayed:
            first = work[: layout.variables].copy()
            first[rows] = block.values[firsts]
            plant = delayed_loop.integrator(
                self, candidate, engine, precision, work[:, :runs], first[:, :runs], schedule
            )
        if warm_up:
            self.wiring.run(plant, law, work, runs, range(warm_up), draws, trace)
        # The first judged instant counts, with the outputs that the run's own draws then give.
        before = work[: layout.variables].copy()
        work[rows] = block.values[firsts + min(warm_up, steps - 1) // holds]
        plant[0](plant[2], work, runs)
        work[layout.highest : layout.lowest] = work[layout.lowest : layout.health] = work[: layout.variables]
        if plan.tally:
            plan.tally.begin(work, steady)
        work[: layout.variables] = before
        self.wiring.run(plant, law, work, runs, range(warm_up, steps), draws, trace)
        seconds = time.perf_counter() - started

        numbers = work[:, :runs]
        highest, lowest = numbers[layout.highest : layout.lowest], numbers[layout.lowest : layout.health]
        highest[rows], lowest[rows] = block.greatest[drawn], block.least[drawn]  # the kernels do not track these
        failed = ~(numbers[layout.health] < DIVERGENCE)
        if plan.tally:
            for name, statistic in self.setup.statistics.items():
                if statistic in plan.tally.cancelled:
                    causes[weightless(name, statistic)] = (numbers[plan.tally.cancelled[statistic]] > 0) & ~failed
        for met in causes.values():
            failed |= met
        if failed.any():
            numbers[:, failed] = np.nan
        return Runs(highest, lowest, failed, trace, seconds, numbers, plan.places, causes)

    def plan(self, watched: frozenset[Watched] | None) -> Plan:
        if watched not in self._plans:
            self._plans[watched] = planned(watched, self.model, self.setup.statistics, self.wiring, self.scenario.step)
        return self._plans[watched]

    def integrator(
        self,
        candidate: TunedLoop,
        engine: str,
        precision: Precision,
        work: Array,
        watched: frozenset[Watched] | None = None,
        schedule: Schedule | None = None,
    ) -> Integrator:
        """An engine's `observe` and `advance`, and their first argument, without dead times. Sets `work`'s step."""
        if engine == "compiled":
            from sdc.simulation.compiled import plant

            method, substeps = candidate.scheme(precision)
            work[self.layout.step] = self.scenario.step / substeps
            if precision.partition:
                settings = precision.partition, precision.refinement, work, candidate.point.scale, watched, schedule
                return plant.observe, plant.advance, plant.checked_program(self.model, *settings)
            ramp = candidate.ramp(substeps) if precision.refinement > 1 else 0
            return plant.observe, plant.advance, plant.program(self.model, method, substeps, ramp, watched, schedule)
        from sdc.simulation.reference import Reference

        reference = Reference(self.model, self.scenario.step, candidate.point.scale, schedule)
        return Reference.observe, Reference.advance, reference

    def _start(
        self,
        candidate: TunedLoop,
        block: Block,
        engine: str,
        precision: Precision,
        watched: frozenset[Watched] | None,
        law: Mover,
        work: Array,
    ) -> dict[Failure, Array]:
        """Move the runs from the nominal steady state to the setup's start. Returns the causes of failure."""
        runs, point = block.runs, candidate.point
        drawn = np.array(point.rows(self.scenario.constants), np.int64)
        constant = block.trajectories[np.isin(block.trajectories[:, 0], drawn)]
        work[constant[:, 0]] = block.values[constant[:, 2]]
        work[point.rows(list(self.setup.states))] = np.reshape(list(self.setup.states.values()), (-1, 1))
        try:  # a steady state does not depend on the integrator, so either engine takes the quick one if it can
            plant = self.integrator(candidate, "compiled", precision, work, watched)
        except InputError:
            plant = self.integrator(candidate, engine, precision, work, watched)
        settler, causes = Settler(self.model, self.wiring, point, self._slowest(candidate)), {}

        def real() -> Integrator:
            """A steady state does not depend on dead times either, but the way there and its stability do."""
            now = work[:, :runs]
            return (
                delayed_loop.integrator(self, candidate, "compiled", precision, now, now, endless=True)
                if self.delayed
                else plant
            )

        if self.setup.settled and law.compiled:
            causes[UNSETTLED] = settler.solve(law, work, runs)
        elif self.setup.settled:
            causes[UNSETTLED] = settler.wait(real(), law, work, runs)
        plant[0](plant[2], work, runs)
        self.wiring.rest(work)
        if self.setup.settled and law.compiled and self.scenario.still:  # nothing in the run itself would show it
            causes[UNSETTLED] |= settler.unstable(real(), law, work, runs, self.scenario.steps)
        return causes

    def _slowest(self, candidate: TunedLoop) -> float:
        """The longest time constant in samples. The open loop's count too, since an input may saturate."""
        rates = candidate.point.rates * candidate.point.sample_time
        verdict, samples = candidate.stability, self.scenario.steps / self.sample.per_sample
        closed = 1 / (1 - verdict.radius) if verdict and verdict.stable else samples / 5
        return float(max(closed, 1 / rates[rates > 1e-8].min(initial=1.0)))


def check_wiring(model: Model, controller: Any) -> Controller:
    """Check that a controller is one, and that its names fit the plant."""
    if not isinstance(controller, Controller) or isinstance(controller, type):
        raise InputError(f"controller= takes MPC(...), PID(...), your own controller or None, not {controller!r}.")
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

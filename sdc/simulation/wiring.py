"""The rows and tables that connect a plant to its controller, and the call that steps them through time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model
from sdc.simulation import protocol, sensors
from sdc.simulation.drives import Drives, driven
from sdc.simulation.linear.sampled import Sampler
from sdc.simulation.protocol import Controller, Iterating, Kernel, Law, OperatingPoint
from sdc.simulation.scenario import Scenario
from sdc.simulation.sensors import Instruments
from sdc.simulation.workspace import Layout, lanes

#: An engine's `observe` and `advance`, and their first argument.
Integrator = tuple[Any, Any, Any]
NO_DRAWS = np.zeros((0, 3), np.int64), lanes(0)
NO_DRIVES = np.zeros((0, 3), np.int64)
NO_TRACE = np.empty((0, 0, 0))


class Mover(NamedTuple):
    """A law as the loop calls it. One that is not `compiled` keeps its memory to itself.

    One that iterates has its `counts` of solves as [count, run], and may be `iterating` as a kernel.
    """

    move: Callable[..., None]
    constants: Array
    memory: Array
    compiled: bool
    counts: Array | None = None
    iterating: Iterating | None = None


def mover(law: Law, kernel: Kernel | None, runs: int, given: int) -> Mover:
    """Start a law, by its `kernel` if one is given. It may write the set points after those `given`."""
    if kernel is not None:
        memory = lanes(kernel.memory)
        counts = None if kernel.iterating is None else memory[kernel.iterating.counts]
        return Mover(kernel.function, kernel.constants, memory, True, counts, kernel.iterating)
    move = law.start(runs)

    def call(_: Array, __: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int) -> None:
        targets = setpoints[:, :runs].copy()
        with np.errstate(all="ignore"):
            wanted[:, :runs] = move(measured[:, :runs].copy(), targets, inputs[:, :runs].copy())
        setpoints[given:, :runs] = targets[given:]

    return Mover(call, np.zeros(0), lanes(0), False, getattr(move, "counts", None))


@dataclass(frozen=True, eq=False)
class Wiring:
    """The slices are rows of the workspace, after the plant's. `loop.run` describes the tables.

    rows: where each trajectory goes. inputs: the actuators' positions, before any delay.
    solves: the counts of a controller that iterates, as they were after the last steps. Any other has no such rows.
    cycle: the samples after which all of the controller's loops are due together again.
    drives: None if the positions are always the commands. limits: None until `at` has given it a candidate's.
    """

    rows: dict[tuple[str, str], int]
    setpoints: slice
    inputs: slice
    measured: slice
    wanted: slice
    solves: slice
    line: slice
    sensors: Array
    actuators: Array
    drives: Drives | None
    instruments: Instruments
    derived: bool
    reads_derived: bool
    traced: Array
    per_sample: int
    cycle: int
    calm: int
    limits: Array | None = None

    def at(self, point: OperatingPoint) -> "Wiring":
        """The same, holding the commands to one candidate's rates and bounds."""
        return replace(self, limits=np.array([point.max_move, point.lower, point.upper]))

    @property
    def commands(self) -> slice:
        """The rows of what the controller has last asked, within the limits that it knows."""
        if self.drives is None:
            return self.inputs
        first = int(self.drives.commands[0])
        return slice(first, first + len(self.actuators))

    @property
    def end(self) -> int:
        """The first row after its own."""
        return self.instruments.end

    @property
    def period(self) -> int:
        """The steps after which the controller's samples and the sensors' readings fall together again."""
        return math.lcm(self.per_sample * self.cycle, *self.instruments.rows[:, 4].tolist())

    def rest(self, work: Array) -> None:
        """Give the loop a past in which the plant's variables always had their present values."""
        work[self.inputs] = work[self.actuators[:, 0]]
        work[self.line] = np.repeat(work[self.inputs], self.actuators[:, 1], axis=0)
        self.instruments.start(work)

    def direct(self) -> "Wiring":
        """The same without delays, lags and rate limits, none of which changes a steady state.

        It has no drives either, whose bounds are part of `Drives.commanded_model`.
        """
        assert self.limits is not None
        actuators, limits = self.actuators.copy(), self.limits.copy()
        rows, numbers = self.instruments.rows.copy(), self.instruments.numbers.copy()
        actuators[:, 1], limits[0], rows[:, 3], numbers[:, 0] = 0, np.inf, 0, -1.0
        instruments = self.instruments._replace(rows=rows, numbers=numbers)
        return replace(self, actuators=actuators, drives=None, limits=limits, instruments=instruments, derived=False)

    def run(
        self,
        plant: Integrator,
        law: Mover,
        work: Array,
        runs: int,
        steps: range,
        draws: tuple[Array, Array] = NO_DRAWS,
        trace: Array = NO_TRACE,
    ) -> None:
        """Take these steps. `draws` are a Block's trajectories and values."""
        self.bound(plant, law, work, draws, trace)(steps.start, steps.stop, runs)
        if self.solves.stop > self.solves.start and law.counts is not None:
            work[self.solves, :runs] = law.counts[:, :runs]

    def bound(
        self, plant: Integrator, law: Mover, work: Array, draws: tuple[Array, Array] = NO_DRAWS, trace: Array = NO_TRACE
    ) -> Callable[[int, int, int], None]:
        """The same as a function of the first step, the step to stop at and the runs, to be called many times."""
        from sdc.simulation.kernels import loop

        run, move = loop.run.py_func, law.move
        if law.compiled and isinstance(plant[2], np.ndarray):
            run, move, plant = loop.run, loop.pointer(move), (loop.pointer(plant[0]), loop.pointer(plant[1]), plant[2])
        assert self.limits is not None
        slices = self.measured, self.setpoints, self.commands, self.inputs, self.wanted, self.line
        signals = (work[rows] for rows in slices)
        drives = self.drives.table if self.drives else NO_DRIVES
        tables = self.sensors, self.actuators, self.limits, drives, self.instruments.rows, self.instruments.numbers
        recording = self.traced[: len(self.traced) if trace.size else 0], trace
        derived = self.derived, self.reads_derived
        arguments = *plant, move, law.constants, law.memory, work, *signals, *draws, *tables, *derived, *recording
        return partial(run, *arguments, self.calm, self.per_sample)


def connect(model: Model, controller: Controller, scenario: Scenario, sample: Sampler) -> Wiring:
    read, layout = protocol.measured(controller), Layout(len(model.variables))
    targeted = protocol.targeted(controller)
    sizes = [len(targeted), len(controller.inputs), len(read), len(read), len(controller.inputs)]
    counted = len(protocol.SOLVES) if protocol.iterates(controller) else 0
    ends = np.cumsum([layout.size, *sizes, counted, sum(sample.delays)]).tolist()
    setpoints, inputs, noise, measured, wanted, solves, line = map(slice, ends, ends[1:])
    rows = {("value", name): row for name, row in model.index.items()}
    rows |= {("setpoint", name): setpoints.start + i for i, name in enumerate(targeted)}
    rows |= {("noise", name): noise.start + i for i, name in enumerate(read)}
    dynamic = {name: sensor for name, sensor in scenario.sensors.items() if not sensors.only_noise(sensor)}
    names = driven(model, controller.inputs, scenario.names)
    drives = None
    if names:
        drives = Drives(model, names, scenario.names, scenario.constants, controller.sample_time, inputs, line.stop)
    instruments = sensors.instruments(dynamic, rows, drives.end if drives else line.stop, scenario.step)
    sources = {name: (model.index[name], rows["noise", name]) for name in read}
    sources |= {name: (row, -1) for name, row in zip(dynamic, instruments.rows[:, 2], strict=True)}
    moved, starts = [model.index[name] for name in controller.inputs], np.cumsum([0, *sample.delays])[:-1]
    return Wiring(
        rows,
        setpoints,
        inputs,
        measured,
        wanted,
        solves,
        line,
        sensors=np.array([sources[name] for name in read], np.int64).reshape(-1, 2),
        actuators=np.array([moved, sample.delays, starts], np.int64).T.copy(),
        drives=drives,
        instruments=instruments,
        derived=any(name in dynamic for name in model.names("algebraic", "output")),
        reads_derived=any(name in read or name in dynamic for name in model.names("algebraic", "output")),
        traced=np.r_[: layout.variables, setpoints.start : setpoints.start + len(controller.outputs), inputs],
        per_sample=sample.per_sample,
        cycle=protocol.cycle(controller),
        calm=layout.calm,
    )

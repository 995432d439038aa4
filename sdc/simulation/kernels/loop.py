"""The order of events in a closed loop, written once for both engines.

`run` is compiled, and takes compiled functions. `run.py_func` is the same code for Python functions.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types

from sdc.arrays import Array
from sdc.simulation.kernels.cache import inlined, kernel
from sdc.simulation.kernels.signatures import COUNT, INDICES, MOVE, NUMBERS, PLANT, ROWS, TABLE
from sdc.simulation.kernels.vectors import add, approach, assign


@cache
class pointer(types.WrapperAddressProtocol):
    """A kernel as an argument of `run`, looked up once and not at each call."""

    def __init__(self, function: Any) -> None:
        found = types.CompileResultWAP(function.overloads[function.signatures[0]])
        self._address, self._signature = found.__wrapper_address__(), found.signature()
        self._numba_type_ = types.FunctionType(self._signature)

    def __wrapper_address__(self) -> int:
        return self._address

    def signature(self) -> Any:
        return self._signature


@kernel(types.void(ROWS, TABLE, ROWS, COUNT), inline="always")
def _disturb(work: Array, trajectories: Array, values: Array, k: int) -> None:
    for i in range(len(trajectories)):
        row, hold, first = trajectories[i, 0], trajectories[i, 1], trajectories[i, 2]
        if k % hold == 0:
            assign(work, row, values, first + k // hold, 0.0)


@kernel(MOVE)
def idle(
    constants: Array, memory: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    """The move of a controller that has no inputs."""


@kernel(types.void(ROWS, TABLE, ROWS, COUNT))
def _sense(work: Array, instruments: Array, numbers: Array, k: int) -> None:
    """Take the readings that are due, and feed the delay lines."""
    for i in range(len(instruments)):
        noise, reading, delay = instruments[i, 1], instruments[i, 2], instruments[i, 3]
        newest = instruments[i, 0] if numbers[i, 0] < 0 else reading + 1
        oldest = reading + 2 + k % delay if delay else newest
        if k % instruments[i, 4] == 0:
            assign(work, reading, work, oldest, 0.0)
            add(work, reading, work, noise, 1.0)
            approach(work, reading, work, math.inf, numbers[i, 3], numbers[i, 4])
        if delay and (k + delay) % instruments[i, 4] == 0:  # no other value would ever be read
            assign(work, oldest, work, newest, 0.0)


@kernel(types.void(ROWS, TABLE, ROWS, types.boolean))
def _lag(work: Array, instruments: Array, numbers: Array, ended: bool) -> None:
    """Advance the sensors' lags by what the start of a step contributes, or its end."""
    for i in range(len(instruments)):
        variable, state = instruments[i, 0], instruments[i, 2] + 1
        if numbers[i, 0] >= 0:
            if not ended:
                add(work, state, work, state, numbers[i, 0] - 1.0)
            add(work, state, work, variable, numbers[i, 2 if ended else 1])


@kernel(types.void(ROWS, TABLE, ROWS), inline="always")
def _measure(work: Array, sensors: Array, measured: Array) -> None:
    for i in range(len(sensors)):
        assign(measured, i, work, sensors[i, 0], 0.0)
        if sensors[i, 1] >= 0:
            add(measured, i, work, sensors[i, 1], 1.0)


@inlined
def _clip(value: float, low: float, high: float) -> float:
    raised = low if value < low else value
    return high if raised > high else raised


@kernel(types.void(ROWS, ROWS, ROWS), inline="always")
def _limit(inputs: Array, wanted: Array, limits: Array) -> None:
    for i in range(len(inputs)):
        approach(inputs, i, wanted, limits[0, i], limits[1, i], limits[2, i])


@kernel(types.void(ROWS, TABLE, types.boolean))
def _drive(work: Array, drives: Array, sampled: bool) -> None:
    """Move each position towards its command, as `drives` describes. NaN gets through."""
    for i in range(len(drives)):
        commands, positions, limits = work[drives[i, 0]], work[drives[i, 1]], work[drives[i, 2] :]
        for run in range(len(positions)):
            most = limits[0, run] if sampled or limits[0, run] == math.inf else 0.0
            gap = commands[run] - positions[run]
            slack = limits[3, run] / 2
            stuck = abs(gap) <= max(slack, limits[4, run])
            pulled = positions[run] if stuck else commands[run] - math.copysign(slack, gap)
            reached = _clip(pulled, positions[run] - most, positions[run] + most)
            positions[run] = _clip(reached, limits[1, run], limits[2, run])


@kernel(types.void(ROWS, TABLE, ROWS, ROWS, COUNT), inline="always")
def _deliver(work: Array, actuators: Array, inputs: Array, line: Array, k: int) -> None:
    for i in range(len(actuators)):
        row, delay, first = actuators[i, 0], actuators[i, 1], actuators[i, 2]
        if delay:
            assign(work, row, line, first + k % delay, 0.0)
            assign(line, first + k % delay, inputs, i, 0.0)
        else:
            assign(work, row, inputs, i, 0.0)


@kernel(types.void(ROWS, INDICES, types.float64[:, :, ::1], COUNT))
def _record(work: Array, rows: Array, trace: Array, k: int) -> None:
    for i in range(len(rows)):
        for run in range(trace.shape[2]):
            trace[k, i, run] = work[rows[i], run]


@kernel(
    types.void(
        *(types.FunctionType(PLANT), types.FunctionType(PLANT), INDICES),
        *(types.FunctionType(MOVE), NUMBERS, ROWS),
        *(ROWS, ROWS, ROWS, ROWS, ROWS, ROWS, ROWS),
        *(TABLE, ROWS, TABLE, TABLE, ROWS, TABLE),
        *(TABLE, ROWS, types.boolean, types.boolean),
        *(INDICES, types.float64[:, :, ::1], COUNT, COUNT, COUNT, COUNT, COUNT),
    )
)
def run(
    observe: Callable[..., None],
    advance: Callable[..., None],
    program: Any,
    move: Callable[..., None],
    constants: Array,
    memory: Array,
    work: Array,
    measured: Array,
    setpoints: Array,
    commands: Array,
    inputs: Array,
    wanted: Array,
    line: Array,
    trajectories: Array,
    values: Array,
    sensors: Array,
    actuators: Array,
    limits: Array,
    drives: Array,
    instruments: Array,
    dynamics: Array,
    derived: bool,
    reads_derived: bool,
    traced: Array,
    trace: Array,
    calm: int,
    per_sample: int,
    first: int,
    last: int,
    runs: int,
) -> None:
    """Simulate a block of runs, from step `first` up to step `last`.

    trajectories: (row, steps that a value holds, first row in `values`) for all that is drawn or scheduled.
    sensors: (row, row of its noise or -1). actuators: (row, delay in steps, first row in the delay `line`).
    limits: the commands' largest moves, lower bounds and upper bounds. trace: [step, traced row, run].
    drives: `Drives.table`, by which `inputs` follow `commands`. Where it is empty, those two are the same rows.
    instruments, dynamics: the tables of `sensors.Instruments`. derived: whether any of those reads an output or an
    algebraic variable, which must then be brought up to date at every step. reads_derived: whether the controller
    reads one, so that it must be at each sample. calm: the row `Layout.calm`.
    """
    lagging = False
    for i in range(len(instruments)):
        lagging |= dynamics[i, 0] >= 0
    shortest = 0 if len(trajectories) else per_sample  # trajectories change only at multiples of this many steps
    for i in range(len(trajectories)):
        shortest = math.gcd(shortest, trajectories[i, 1])
    steady = math.gcd(shortest, per_sample)  # and any held variable only at multiples of this many
    for i in range(len(actuators)):
        steady = math.gcd(steady, actuators[i, 1])
    if first == 0:
        _record(work, traced, trace, 0)
    for k in range(first, last):
        if k % shortest == 0:
            _disturb(work, trajectories, values, k)
        sampled = k % per_sample == 0
        if derived or (sampled and reads_derived):
            observe(program, work, runs)
        if len(instruments):
            _sense(work, instruments, dynamics, k)
        if sampled:
            _measure(work, sensors, measured)
            move(constants, memory, measured, setpoints, commands, wanted, runs)
            _limit(commands, wanted, limits)
        if len(drives) and k % steady == 0:
            _drive(work, drives, sampled)
        _deliver(work, actuators, inputs, line, k)
        if lagging:
            if derived:
                observe(program, work, runs)
            _lag(work, instruments, dynamics, False)
        work[calm, 0] = k % steady
        advance(program, work, runs)
        if lagging:
            if derived:
                observe(program, work, runs)
            _lag(work, instruments, dynamics, True)
        if len(traced):
            _record(work, traced, trace, k + 1)

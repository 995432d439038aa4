"""The linear model that a controller sees: sampled, with its inputs' dead times and its sensors.

Inputs and disturbances are held over each sample, and the model is exact for any dead time of whole steps. The state is

    [the plant's states, the sensors' lags | the inputs last applied, older inputs | the sensors' past values]

A reading that is `a` steps old shows its variable as it was m = −a mod P steps into a sample of P steps. So each sensor
has one shift register for each m that occurs. A sensor with an interval may bring no fresh reading at some samples. Its
readings then repeat in a cycle, and the model has a row for each sample of that.

Few controllers need all those states. For one that predicts nothing, the whole samples for which a slow sensor's
reading or a slow loop's move waits are left to `transit`, and the long lines that remain are condensed by `allpass`.
For one that queues its readings, a slow sensor keeps the first state of its register, and `transit` has the rest.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.model import sizing
from sdc.model.equations import Model
from sdc.model.linear import Delayed, Linear
from sdc.simulation import protocol, transit
from sdc.simulation.linear import allpass, sampled_dead_time, spectrum
from sdc.simulation.linear.sampled_dead_time import Sampled, Slow
from sdc.simulation.protocol import Controller, OperatingPoint, listed
from sdc.simulation.scenario import Scenario
from sdc.simulation.sensors import Sensor, in_steps
from sdc.simulation.transit import Timetable, Transit
from sdc.sizes import CYCLE, LOOP_STATES


class Readout(NamedTuple):
    """A sensor with dynamics: its variable's row, its row after the lag, and its reading's age at each sample.

    The age is None at a sample that brings no fresh reading. A sensor with a timetable has that one's ages instead.
    """

    variable: int
    row: int
    ages: list[int | None]


class Sampler:
    """Builds the OperatingPoint of each candidate, for one plant, controller and scenario."""

    def __init__(self, model: Model, controller: Controller, scenario: Scenario) -> None:
        self.model, self.scenario, self.step, self.sample_time = model, scenario, scenario.step, controller.sample_time
        inputs = [model.variable(name) for name in controller.inputs]
        self.per_sample = checks.multiple(controller.sample_time, self.step, "The sample time")
        #: Each input's delay, in steps.
        self.delays = [checks.multiple(v.delay, self.step, f"The delay of {v.name!r}") for v in inputs]
        self._moved = controller.inputs
        #: The uncertain parameters. A Linear must have a column for each, after those of the disturbances.
        self.parameters = [name for name in model.names("parameter") if name in scenario.names]
        forward, given = listed(controller, "feedforward"), [*model.names("input", "disturbance"), *self.parameters]
        self._loads = tuple(name for name in given if name in scenario.names and name not in forward)
        self._inputs = [given.index(name) for name in controller.inputs]
        self._outside = [given.index(name) for name in (*forward, *self._loads)]
        self._forward, self._given = len(forward), [model.index[name] for name in given]
        self._controlled = [model.index[name] for name in controller.outputs]
        declared = np.abs([variable.value for variable in model.variables])
        self._declared = np.where(declared > 0, declared, 1.0)

        periods = protocol.periods(controller)
        self._has_slow_loops = protocol.cycle(controller) > 1
        self._queues_readings = protocol.queues_readings(controller)
        self._read = [model.index[name] for name in protocol.measured(controller)]
        self._timetables: dict[str, Timetable] = {}
        #: The part of each input's delay that the model holds.
        self._modelled_delays = list(self.delays)
        for i, name in enumerate(controller.inputs):
            if periods and name in periods:
                wait, self._modelled_delays[i] = divmod(self.delays[i], self.per_sample)
                self._timetables[name] = transit.of_input(wait, periods[name])

        self._lags: dict[int, float] = {}
        self._readouts: dict[str, Readout] = {}
        exact = {name: Sensor() for name in periods or () if name not in controller.inputs}
        for name, sensor in (exact | scenario.sensors).items():
            if name not in forward:
                self._add_readout(name, sensor, None if periods is None else periods.get(name, 1))
        self._periodic = bool(self._timetables) or any(len(readout.ages) > 1 for readout in self._readouts.values())
        self._condensable = periods is not None
        late = (age or 0 for readout in self._readouts.values() for age in readout.ages)
        self._has_long_delay = max([0, *self._modelled_delays, *late]) > allpass.LONG * self.per_sample

        # `_copied` has, for each entry of the state after the plant's, the variable whose value it keeps.
        self._copied = [*self._lags, *(model.index[name] for name in controller.inputs)]
        for name, delay in zip(controller.inputs, self._modelled_delays, strict=True):
            self._copied += [model.index[name]] * (delay // self.per_sample)
        self._past_inputs = len(self._copied) - len(self._lags)
        self._registers: dict[tuple[int, int], int] = {}  # (row, m): length
        for variable, row, ages in self._readouts.values():
            longest = {-age % self.per_sample: self._back(age) for age in sorted(filter(None, ages))}
            for offset, samples in longest.items():
                self._registers[row, offset] = samples
                self._copied += [variable] * samples

    def _add_readout(self, name: str, sensor: Sensor, period: int | None) -> None:
        """`period` is the samples from one use of its reading to the next, if the controller states that."""
        delay, interval = in_steps(sensor, self.step, name)
        ages: list[int | None]
        if period is not None and transit.is_slow(interval, self.per_sample, period):
            self._timetables[name] = transit.of_sensor(delay, interval, self.per_sample, period)
            ages = [*self._timetables[name].ages]
        elif self._queues_readings and transit.is_slow_and_late(delay, interval, self.per_sample):
            self._timetables[name] = transit.of_sensor(delay, interval, self.per_sample, 1, least_age=1)
            ages = [*self._timetables[name].ages]
        else:
            times = range(0, math.lcm(interval, self.per_sample), self.per_sample)
            ages = [delay + time % interval if time % interval < self.per_sample else None for time in times]
        row = self.model.index[name]
        if sensor.lag or ages != [0] or name in self._timetables:
            lagged = len(self.model.variables) + len(self._lags)
            self._readouts[name] = Readout(row, lagged if sensor.lag else row, ages)
        if sensor.lag:
            self._lags[row] = sensor.lag

    def __call__(self, steady: Array, linear: Linear, condensed: bool = True) -> OperatingPoint:
        """Unless the model may be `condensed`, each sample of a dead time has a state."""
        scale, poles = self.scale(steady, linear), spectrum.eigenvalues(linear.A)
        rates, growth = np.abs(poles), float(poles.real.max())
        condensed = condensed and self._condensable
        system = linear._delayed
        if system is None and condensed and self._has_long_delay:
            system = _cut_open(linear, self._inputs)
        if system is None:
            sampled, sensed = self._without_dead_times(linear, scale)
            delays, longest = linear.delays[self._inputs], max(self.delays, default=0) * self.step
        else:
            sampled, sensed, arrivals = self._with_dead_times(system, scale, fastest_rate(linear, rates), condensed)
            first = arrivals[:, self._controlled].min(axis=1, initial=np.inf)
            delays, longest = np.where(np.isfinite(first), first, 0.0), arrivals[np.isfinite(arrivals)].max(initial=0)
        transits = {name: Transit(timetable, sensed.get(name)) for name, timetable in self._timetables.items()}
        for column, wait in sampled.waits.items():  # a plant with dead times has its inputs' delays among them
            name = self._moved[column]
            transits[name] = Transit(transit.of_input(wait, len(self._timetables[name].taken)))
        (whole, seen, *_), variables, inputs = sampled, len(steady), len(self._inputs)
        size, states = len(whole), len(linear.A) + len(self._lags)
        if sampled.looped and np.isfinite(whole).all():
            radius = np.abs(spectrum.eigenvalues(whole[:, :size])).max()
            growth = math.log(max(radius, 1e-300)) / self.sample_time
        forward, loads = slice(size + inputs, size + inputs + self._forward), size + inputs + self._forward
        max_move, lower, upper = self.limits(steady)
        return OperatingPoint(
            self.model.index,
            steady,
            scale,
            states,
            rates,
            self.sample_time,
            whole[:, :size],
            whole[:, size : size + inputs],
            whole[:, forward],
            seen[:variables, :size],
            seen[:variables, forward],
            lower,
            upper,
            max_move,
            delays,
            past_inputs=sampled.past_inputs,
            state_scale=sampled.scale,
            growth=growth,
            resonant=bool((np.abs(poles.imag) > np.abs(poles.real)).any()),
            dead_time=float(longest),
            loads=self._loads,
            Bw=whole[:, loads:],
            Dw=seen[:variables, loads:],
            sensed={name: rows[:1] if name in transits else rows for name, rows in sensed.items()},
            scenario=self.scenario,
            transits=transits,
            long_lines=sampled.long_lines,
            model=self.model,
            lags=self._lags,
            registers=self._registers,
        )

    def limits(self, steady: Array) -> Array:
        """Rows of the inputs' largest moves in a sample, lower bounds and upper bounds, at a design's parameters."""
        limits = np.array([sizing.limits_at(self.model, name, steady) for name in self._moved]).reshape(-1, 3).T.copy()
        limits[0] *= self.sample_time
        return limits

    def _without_dead_times(self, linear: Linear, scale: Array) -> tuple[Sampled, dict[str, Array]]:
        lagged, inputs = _with_lags(linear, self._lags), len(self._inputs)
        plant, states = len(linear.A), len(lagged.A)
        size = plant + len(self._copied)
        LOOP_STATES.check(size, "With a state for each sample in a delay, the number of the loop's states")
        if self._condensable and self._has_long_delay and (self._periodic or self._has_slow_loops):
            _check_cycle(size - inputs - len(self._lags))
        # The columns of `whole` and `seen` are the state s, the new inputs, the feed-forward and the loads.
        whole = np.zeros((size, size + inputs + len(self._outside)))
        seen = np.zeros((len(lagged.C), whole.shape[1]))
        seen[:, :states] = lagged.C
        seen[:, size + inputs :] = np.concatenate([lagged.D, lagged.Dd], axis=1)[:, self._outside]
        lines, spare = [], states + inputs
        for i, (column, delay) in enumerate(zip(self._inputs, self._modelled_delays, strict=True)):
            line = [size + i, states + i, *range(spare, spare + delay // self.per_sample)]  # from newest to oldest
            spare += len(line) - 2
            whole[line[1:], line[:-1]] = 1.0
            seen[:, line[-1]] = lagged.D[:, column]
            lines.append(line)
        whole[:states] = self._states_after(self.per_sample, lagged, lines, size)
        sensed = self._sense(whole, seen, lagged, lines)
        return Sampled(
            whole, seen, self._past_inputs, np.concatenate([scale[:plant], scale[self._copied]]), False
        ), sensed

    def _with_dead_times(
        self, system: Delayed, scale: Array, rate: float, condensed: bool
    ) -> tuple[Sampled, dict[str, Array], Array]:
        """A reading's age is then one more dead time. Also returns when each input first reaches each variable."""
        times, *parts = system
        n, width, inputs = len(system.rates), system.rates.shape[1], len(self._inputs)
        given = n + np.array([*self._inputs, *self._outside], int)
        system = Delayed(times, *(part[:, np.r_[:n, given, width - len(times) : width]] for part in parts))
        late = list(dict.fromkeys((row, age) for _, row, ages in self._readouts.values() for age in ages if age))
        sensing = sampled_dead_time.with_sensors(system, self._lags, [(row, age * self.step) for row, age in late])
        sizes = np.concatenate([scale[:n], scale[list(self._lags)], scale[self._given][given - n]])
        slow = Slow(
            [i for i, name in enumerate(self._moved) if name in self._timetables],
            [*self._read, *range(len(system.seen), len(sensing.seen))],
        )
        sampled = sampled_dead_time.sample(sensing, inputs, self.sample_time, sizes, rate, condensed, slow)
        size, seen, sensed = len(sampled.whole), sampled.seen, {}
        if self._has_slow_loops:
            _check_cycle(size)
        for name, (_, row, ages) in self._readouts.items():
            rows = seen[[late.index((row, age)) - len(late) if age else row for age in ages]]
            rows[[age is None for age in ages]] = math.nan
            sensed[name] = np.delete(rows, slice(size, size + inputs), axis=1)
        return sampled, sensed, sampled_dead_time.first_arrivals(system, inputs)

    def _states_after(self, steps: int, linear: Linear, lines: list[list[int]], size: int) -> Array:
        """The continuous states some steps into a sample. A delayed input changes part of the way through it."""
        held, states = _discretized(linear, steps * self.step), len(linear.A)
        rows = np.zeros((states, size + len(lines) + len(self._outside)))
        rows[:, :states] = held[:, :states]
        rows[:, size + len(lines) :] = held[:, states:][:, self._outside]
        for column, delay, line in zip(self._inputs, self._modelled_delays, lines, strict=True):
            if (felt := steps - delay % self.per_sample) > 0:
                rows[:, line[-2]] = (held if felt == steps else _discretized(linear, felt * self.step))[
                    :, states + column
                ]
            rows[:, line[-1]] = held[:, states + column] - rows[:, line[-2]]
        return rows

    def _sense(self, whole: Array, seen: Array, linear: Linear, lines: list[list[int]]) -> dict[str, Array]:
        """Fill in the sensors' shift registers, and return each one's readings as [sample of its cycle, column]."""
        size, states = len(whole), len(linear.A)
        first, starts = states + self._past_inputs, {}
        for (row, offset), length in self._registers.items():
            whole[first] = seen[row]
            if offset:
                whole[first, :states] = 0.0
                for delay, line in zip(self._modelled_delays, lines, strict=True):
                    if offset > delay % self.per_sample:
                        whole[first, line[-2]], whole[first, line[-1]] = seen[row, line[-1]], 0.0
                whole[first] += linear.C[row] @ self._states_after(offset, linear, lines, size)
            whole[range(first + 1, first + length), range(first, first + length - 1)] = 1.0
            starts[row, offset], first = first, first + length
        sensed = {}
        for name, (_, row, ages) in self._readouts.items():
            rows = np.zeros((len(ages), whole.shape[1]))
            for reading, age in zip(rows, ages, strict=True):
                if age:
                    reading[starts[row, -age % self.per_sample] + self._back(age) - 1] = 1.0
                else:
                    reading[:] = math.nan if age is None else seen[row]
            sensed[name] = np.delete(rows, slice(size, size + len(lines)), axis=1)
        return sensed

    def _back(self, age: int) -> int:
        """How many samples ago the sample began in which a reading of this age was taken."""
        return -(-age // self.per_sample)

    def scale(self, steady: Array, linear: Linear) -> Array:
        """Each variable's steady size. Where that is zero, its guess stands in, or what an output is made of."""
        scale = np.abs(steady)
        scale = np.where(scale > 1e-9 * self._declared, scale, self._declared)
        outputs = self.model.span["output"]
        parts = np.abs(linear.C[outputs]) @ scale[self.model.span["state"]]
        parts += np.abs(linear.D[outputs]) @ scale[self.model.span["input"]]
        own = np.abs(steady[outputs])
        scale[outputs] = np.where(own > 1e-9 * parts, own, np.where(parts > 0, parts, 1.0))
        return scale


def fastest_rate(linear: Linear, rates: Array) -> float:
    """The largest of the poles' sizes `rates`, and of those with the delayed signals cut off, which may be faster."""
    if linear._delayed is None:
        return float(rates.max())
    return float(max(rates.max(), np.abs(np.linalg.eigvals(linear._delayed.rates[:, : len(linear.A)])).max()))


def _check_cycle(states: int) -> None:
    CYCLE.check(
        20 * states**3 / 100,
        f"The dead times give a loop with a cycle {states:,} states. 20 times the states³ / 100",
        "Lengthen the PID's sample time. A dead time takes fewer states as the delay= of a slow loop's input, "
        "or of its Sensor.",
    )


def _cut_open(linear: Linear, inputs: list[int]) -> Delayed:
    """The same model, with the delays of these inputs as its dead times."""
    columns = len(linear.A) + np.array(inputs, int)
    parts = []
    for blocks in ((linear.A, linear.B, linear.Bd), (linear.C, linear.D, linear.Dd)):
        rows = np.hstack(blocks)
        rows = np.hstack([rows, rows[:, columns]])
        rows[:, columns] = 0.0
        parts.append(rows)
    return Delayed(linear.delays[inputs], parts[0], parts[1], np.eye(parts[0].shape[1])[columns])


def _discretized(linear: Linear, time: float) -> Array:
    """[A, B, Bd] over this time, with an exact zero, and not round-off, wherever no path leads."""
    held, driven = linear.discretize(time), np.concatenate([linear.B, linear.Bd], axis=1) != 0
    reached = spectrum.paths((linear.A != 0) | np.eye(len(linear.A), dtype=bool))
    reached = np.concatenate([reached, reached @ driven.astype(np.float32) > 0], axis=1)
    return np.where(reached, np.concatenate([held.A, held.B, held.Bd], axis=1), 0.0)


def _with_lags(linear: Linear, lags: dict[int, float]) -> Linear:
    """Add a state and an output for each {row: time constant}."""
    if not lags:
        return linear
    rows, rates, count = list(lags), 1 / np.array([*lags.values()])[:, None], len(lags)
    return replace(
        linear,
        A=np.block([[linear.A, np.zeros((len(linear.A), count))], [rates * linear.C[rows], -rates * np.eye(count)]]),
        B=np.concatenate([linear.B, rates * linear.D[rows]]),
        Bd=np.concatenate([linear.Bd, rates * linear.Dd[rows]]),
        C=np.concatenate([np.pad(linear.C, ((0, 0), (0, count))), np.eye(count, len(linear.A) + count, len(linear.A))]),
        D=np.pad(linear.D, ((0, count), (0, 0))),
        Dd=np.pad(linear.Dd, ((0, count), (0, 0))),
    )

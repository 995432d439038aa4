"""Trying an FMU at import, to learn what its description does not say.

A plant's equations depend on the present states, inputs and parameters, and on nothing else. So an instance is led out
from the start and back along many rays, and must give on the way back what it gave on the way out. It is then left at
one point while time passes, and must not change. An event that schedules a time or moves a state is refused wherever it
is met. A failure far from the start only ends that ray, and so does an iteration that never ends there.

A derivative or a declared output that fails these trials is refused. Another variable that fails is only left out.
Trials cannot reach every point, so the driver goes on checking within the runs.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.importing.fmu import records
from sdc.model.importing.fmu.archive import Archive
from sdc.model.importing.fmu.description import Description, Quantity, count
from sdc.model.importing.fmu.guard import guard
from sdc.model.importing.fmu.instances import DIFFERENT, ROUND_OFF
from sdc.model.importing.fmu.program import FmuProgram, Group, Interface
from sdc.model.symbolic import foreign

#: How far a ray's points lie from the start, in the variables' sizes. None is round, as a threshold may be.
RADII = np.array([0.0031, 0.011, 0.032, 0.097, 0.21, 0.43, 0.87, 1.7, 3.7, 9.3])
NEAR = 4  # points of a ray, at which a fresh instance is asked too
MOST_AXES = 32
OBLIQUE_RAYS = 24
#: The times that are tried, after the start and beside those within the FMU's own experiment.
TIMES = 1.37 * 10.0 ** np.arange(-3, 8.1, 0.25)
#: A far point is given up after this many processor seconds, or so many times what the first initialisation took.
PATIENCE = 0.25
SLOWER = 100
_RUN = 1  # a key

TIME_DEPENDENT = (
    "depends on time itself, as through a timed source or delay(), so it has no steady state. Make such a signal an "
    "input of the model, name that in disturbances=, and give the study a Signal for it. Give a dead time to an "
    "input, through inputs=, or to a Sensor."
)


class Findings(NamedTuple):
    """`interface` reads every variable. `start` is the initialised point, and `values` are those there.

    `flaws` say why some rows are of no use. `idle` are the settings that change nothing but the states' start values.
    """

    interface: Interface
    start: Array
    values: Array
    flaws: dict[int, str]
    idle: list[Quantity]


def examine(archive: Archive, description: Description) -> Findings:
    with foreign.LOCK, np.errstate(all="ignore"):
        return _Trials(archive, description).findings()


def group(quantities: list[Quantity]) -> Group:
    return Group(tuple(each.reference for each in quantities), count(quantities))


def elements(quantities: list[Quantity]) -> list[Quantity]:
    """Each quantity as often as it has entries."""
    return [each for each in quantities for _ in range(each.count)]


class _Trials:
    def __init__(self, archive: Archive, description: Description) -> None:
        self.label = archive.label
        self.description = description
        self.columns = elements(description.arguments)
        self.rows = elements([*description.derivatives, *description.readings])
        self.states = count(description.states)
        self.moving = self.states + count(description.inputs)
        self.lower, self.upper = np.transpose([each.bounds for each in self.columns])
        self.start = np.concatenate([each.start for each in description.arguments])
        self.program = FmuProgram(archive, self._interface())
        self.program.record["checks"] = False
        self.program.free_instances()
        self.program.restart()
        began = time.process_time()
        self.start[: self.states] = self._start_states()
        self.patience = max(PATIENCE, SLOWER * (time.process_time() - began))
        nominal = np.array([each.nominal for each in self.columns])
        self.sizes = np.where(nominal > 0, nominal, np.where(self.start == 0, 1.0, np.abs(self.start)))
        self.rng = np.random.default_rng(0)
        self.floors = np.zeros(len(self.rows))
        self.flaws: dict[int, str] = {}
        #: Whether any value has depended on what came before, if only in its last digit.
        self.drifts = False

    def findings(self) -> Findings:
        rays = [self._ray(direction) for direction in self._directions()]
        near = [ray[k] for ray in rays for k in (0, NEAR - 1)]
        # OpenModelica's instances cannot be freed one at a time.
        resets = self._resets(near[-1]) or self.description.tool.startswith("OpenModelica")
        self.program.record["resets"] = resets
        values = self._evaluate(self.start)
        points, found = self._usable(near)
        self.floors = np.nan_to_num(np.abs(found), nan=0, posinf=0).max(axis=0)
        self._check_states()
        single = self.description.single or self._instances_interfere(points[0], points[-1])
        if single:
            self.program.record["lanes"] = 0
        for row in np.flatnonzero(~np.isfinite(found).any(axis=0)).tolist():
            if self.rows[row].causality != "output":
                self.flaws[row] = "is not finite near the FMU's start values."
        self._pass_time(points[0], points[-1])
        walked = [self._walk(ray) for ray in rays]
        interface = replace(
            self.program.interface,
            single=single,
            sizes=self.sizes,
            floors=self.floors,
            pattern=self._pattern(points[-1]),
            remembers=self.drifts or self.description.indicators > 0,
            resets=resets,
            completes=bool(self.program.record["objections"]),
        )
        idle = self._idle(self.description.parameters, [ray for ray in walked if len(ray)])
        self.program.check()
        return Findings(interface, self.start, values, self.flaws, idle)

    def _interface(self) -> Interface:
        """The most careful one."""
        description = self.description
        return Interface(
            version=description.version,
            identifier=description.identifier,
            token=description.token,
            single=description.single,
            start_time=description.start_time,
            states=self.states,
            indicators=description.indicators,
            variable_count=description.variable_count,
            inputs=group(description.inputs),
            parameters=group(description.parameters),
            discrete_inputs=group(description.discrete_inputs),
            outputs=group(description.readings),
            starts=self.start[self.states : self.moving].copy(),
            sizes=np.ones(len(self.columns)),
            lower=self.lower,
            upper=self.upper,
            floors=np.zeros(len(self.rows)),
            pattern=np.ones((len(self.rows), len(self.columns)), bool),
            remembers=True,
            resets=description.single,
            completes=True,
        )

    def _evaluate(self, point: Array, key: int = 0, order: int = 0) -> Array:
        """On a fresh instance, or with a `key` on the one that had it last."""
        arguments = np.array(point, float)
        values = np.empty(len(self.rows))
        self.program.bind(order, arguments, values, key)()
        if self.program.record["refusal"]:
            self.program.check()
        return values

    def _has_failed(self, values: Array) -> bool:
        return bool(np.isnan(values).all())

    def _start_states(self) -> Array:
        values = self._evaluate(self.start, order=records.INITIALISE)
        if not np.isfinite(values).all():
            raise self._failure("cannot be initialised")
        return values[: self.states]

    def _failure(self, what: str) -> InputError:
        trouble = self.program.trouble()
        how = " It crashes." if trouble.crashed else ""
        says = f" It says: {trouble.words.rstrip('.')}." if trouble.words else ""
        return InputError(
            f"{self.label} {what}.{how}{says} Give its inputs and parameters start values at which it runs, check "
            "that it has any licence and files that it needs, and try it with: fmpy simulate FILE"
        )

    def _directions(self) -> list[Array]:
        """Both ways along the states and inputs, and some that mix them."""
        axes = np.eye(self.moving)[self.rng.permutation(self.moving)[:MOST_AXES]]
        oblique = self.rng.uniform(-1, 1, (OBLIQUE_RAYS, self.moving))
        return [*axes, *-axes, *oblique]

    def _ray(self, direction: Array) -> Array:
        """Its points, which stop a little short of the bounds."""
        moving = slice(self.moving)
        start = self.start[moving]
        reach = np.maximum(np.abs(start), self.sizes[moving])
        low = start + 0.983 * np.minimum(self.lower[moving] - start, 0)
        high = start + 0.983 * np.maximum(self.upper[moving] - start, 0)
        points = np.tile(self.start, (len(RADII), 1))
        points[:, moving] = np.clip(start + RADII[:, None] * direction * reach, low, high)
        return points

    def _usable(self, points: list[Array]) -> tuple[Array, Array]:
        """Those at which the FMU gives values, and the values."""
        values = np.array([self._evaluate(point) for point in points])
        usable = ~np.isnan(values).all(axis=1)
        if not usable.any():
            raise self._failure("gives no derivatives at its start values, or near them")
        return np.array(points)[usable], values[usable]

    def _resets(self, elsewhere: Array) -> bool:
        """Whether an instance can be reset, and then starts from the same states and gives just what a new one does."""
        new = self._evaluate(elsewhere)
        self._evaluate(self._nudged(elsewhere, self.description.settings))
        self.program.record["resets"] = True
        handles = self.program.library.instances["handle"]
        used = int(handles[0])
        started = self._evaluate(self.start, order=records.INITIALISE)[: self.states]
        moved = np.abs(started - self.start[: self.states]) > ROUND_OFF * self.sizes[: self.states]
        if handles[0] != used or moved.any():
            return False
        return np.array_equal(self._evaluate(elsewhere), new, equal_nan=True)

    def _check_states(self) -> None:
        """Each state that is set as an entry of the vector must read back under its own name, above or below."""
        states = self.description.states
        pattern = np.ones((2 * self.states, len(self.columns)), bool)
        interface = replace(self.program.interface, outputs=group(states), pattern=pattern, completes=False)
        echo = FmuProgram(self.program.archive, interface)
        echo.record["resets"] = self.program.record["resets"]
        step = self._nudged(self.start, states) - self.start
        wrong = np.ones(self.states, bool)
        for point in (self.start + step, np.clip(self.start - step, self.lower, self.upper)):
            values = np.empty(len(pattern))
            echo.bind(0, point, values)()
            wrong &= np.abs(values[self.states :] - point[: self.states]) > DIFFERENT * np.abs(step[: self.states])
        if wrong.any():
            raise InputError(
                f"The state {self.columns[int(wrong.argmax())].name!r} of {self.label} does not take the value that "
                "SetContinuousStates gives it. The ModelStructure must list the derivatives in the order that this "
                "function uses. Mend the one or the other, and pack the FMU again."
            )

    def _instances_interfere(self, here: Array, there: Array) -> bool:
        """Whether a second instance cannot be had, or changes the first, though the FMU does not say so."""
        self.program.restart()
        first = self._evaluate(here, _RUN)
        alone = self._evaluate(here, _RUN)
        self._evaluate(self._nudged(there, self.description.settings), _RUN + 1)
        changed = np.abs(self._evaluate(here, _RUN) - alone) > ROUND_OFF * (np.abs(alone) + self.floors)
        return self._has_failed(first) or bool(changed.any())

    def _differ(self, one: Array, other: Array) -> Array:
        return np.abs(one - other) > DIFFERENT * (np.abs(one) + np.abs(other) + self.floors)

    def _judge(self, rows: Array, error: InputError, flaw: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            if row < self.states or self.rows[row].causality == "output":
                raise error
            self.flaws.setdefault(row, flaw)

    def _compare(self, one: Array, other: Array) -> None:
        """Two evaluations at one point."""
        self._judge(self._differ(one, other), self.program.refusal(records.MEMORY), "remembers the FMU's past.")
        sound = np.isfinite(one) & np.isfinite(other)
        sound[list(self.flaws)] = False
        self.drifts |= bool((one != other)[sound].any())

    def _walk(self, ray: Array) -> Array:
        """Returns the points of the ray that the FMU has reached."""
        self.program.restart()
        outward = []
        farthest = ray[0]
        try:
            for farthest in ray:
                with guard().limited(self.patience):
                    values = self._evaluate(farthest, _RUN)
                if self._has_failed(values):
                    break
                outward.append(values)
            for k in reversed(range(len(outward))):
                with guard().limited(self.patience):
                    again = self._evaluate(ray[k], _RUN)
                self._compare(outward[k], again)
            for point, values in zip(ray[:NEAR], outward, strict=False):
                self._compare(values, self._evaluate(point))
        except InputError as error:
            raise InputError(f"{error} {self._whereabouts(farthest)}") from None
        return ray[: len(outward)]

    def _whereabouts(self, point: Array) -> str:
        distances = np.abs(point - self.start) / self.sizes
        columns = [column for column in np.argsort(-distances)[:3].tolist() if distances[column] > 0]
        values = ", ".join(f"{self.columns[column].name} = {point[column]:.4g}" for column in columns)
        return (
            f"This showed on the way from the start values to {values or 'themselves'}. If it happens only where the "
            "plant never gets, give those variables a min and a max."
        )

    def _pass_time(self, here: Array, there: Array) -> None:
        """Stay at each of two points while time passes. Then go back and forth between them, which shows a delay."""
        error = InputError(f"{self.label} {TIME_DEPENDENT}")
        for point in (here, there):
            self.program.restart()
            first = self._evaluate(point, _RUN)
            for _ in self._times():
                values = self._evaluate(point, _RUN)
                if self.program.record["events"]:
                    raise error
                if self._has_failed(values) and not self._has_failed(first):
                    raise InputError(f"{error} It fails at the time {self.program.record['time']:.3g}.")
                self._judge(self._differ(first, values), error, "depends on time itself.")
        expected = [self._evaluate(here), self._evaluate(there)]
        self.program.restart()
        self._evaluate(there, _RUN)
        for k in self._times():
            self._compare(expected[k % 2], self._evaluate((here, there)[k % 2], _RUN))

    def _times(self) -> Iterator[int]:
        start = self.description.start_time
        span = self.description.stop_time - start
        times = np.concatenate([TIMES, np.linspace(0.013, 1.013, 41) * span])
        for k, elapsed in enumerate(np.unique(times[(times > 0) & np.isfinite(times)])):
            self.program.record["time"] = start + elapsed
            yield k
        self.program.record["time"] = start

    def _pattern(self, point: Array) -> Array:
        """The dependencies that the FMU declares, unless moving a variable shows another."""
        pattern = np.ones((len(self.rows), len(self.columns)), bool)
        for row, quantity in enumerate(self.rows):
            needs = self.description.needs.get(quantity.reference, None if quantity.varying else set())
            if needs is not None:
                pattern[row, : self.moving] = [each.reference in needs for each in self.columns[: self.moving]]
        before = self._evaluate(point)
        for column in np.flatnonzero(~pattern.all(axis=0)).tolist():
            moved = point.copy()
            moved[column] = self._stepped(point, column)
            pattern[:, column] |= np.abs(self._evaluate(moved) - before) > ROUND_OFF * (np.abs(before) + self.floors)
        return pattern

    def _stepped(self, point: Array, column: int) -> float:
        """A nearby value within the bounds."""
        step = 0.0137 * (abs(point[column]) or self.sizes[column]) * (1 + column / len(point))
        return float(point[column] + (step if point[column] + step <= self.upper[column] else -step))

    def _nudged(self, point: Array, settings: list[Quantity]) -> Array:
        moved = point.copy()
        chosen = set(settings)
        for column, quantity in enumerate(self.columns):
            if quantity in chosen:
                moved[column] = self._stepped(point, column)
        return moved

    def _idle(self, parameters: list[Quantity], rays: list[Array]) -> list[Quantity]:
        """Those of these that move the start values and nothing that varies, found by halving."""
        if not parameters or not self.states:
            return []
        usual = self._evaluate(self.start, order=records.INITIALISE)[: self.states]
        started = self._evaluate(self._nudged(self.start, parameters), order=records.INITIALISE)[: self.states]
        if np.array_equal(started, usual):
            return []
        if len(parameters) > 1:
            half = len(parameters) // 2
            return self._idle(parameters[:half], rays) + self._idle(parameters[half:], rays)
        varying = np.array([each.varying for each in self.rows])
        points = [point for ray in rays[::-1] for point in ray[::-3]]
        # Another parameter may switch this one's effect off, by starting at zero.
        points += [self._nudged(ray[0], self.description.settings) for ray in rays[-1:]]
        for point in points:
            one = self._evaluate(point)
            other = self._evaluate(self._nudged(point, parameters))
            if (np.abs(one - other) > ROUND_OFF * (np.abs(one) + self.floors))[varying].any():
                return []
        return parameters if np.isfinite(started).all() else []

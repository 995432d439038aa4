"""The linear closed loop, put together from a sampled plant, a law, and the values in transit between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.simulation.linear import cycles
from sdc.simulation.protocol import Controller, Feedback, OperatingPoint, listed
from sdc.simulation.transit import AT_ONCE, NOTHING, Timetable


class LinearLoop(NamedTuple):
    """x⁺ = A x + loads w + reading_errors e + input_errors v. Each array's first axis is the kind of sample.

    x is the operating point's state, then the law's, then the values that are in transit or held. e is added to the
    readings that are `fresh`, and v to the moves that are due, unknown to the law. `readings` are what the law reads
    and `moves` are its due moves, both in terms of x. Each input is moved once in its `periods` samples.
    """

    A: Array
    loads: Array
    reading_errors: Array
    input_errors: Array
    readings: Array
    moves: Array
    fresh: Array
    periods: Array
    stretches: cycles.Stretches

    @property
    def samples(self) -> int:
        """The length of its cycle."""
        return cycles.samples_in(self.stretches)


class _Equations:
    """The rows of x⁺ for each kind of sample, on the columns [x, w, e, v]. States are handed out from `spare` on."""

    def __init__(self, samples: Array, states: int, columns: int, spare: int) -> None:
        self.rows = np.zeros((len(samples), states, columns))
        self._samples = samples
        self._spare = spare

    def due(self, cycle: Array) -> Array:
        """The entry of an array over some part's own cycle, for each kind of sample."""
        return cycle[self._samples % len(cycle)]

    def carry(self, timetable: Timetable, taken: Array) -> Array:
        """Add a queue for these values. Returns those that it delivers, with zeros where there is none."""
        queue = self._spare + np.arange(timetable.length)
        self._spare += timetable.length
        delivered = np.zeros_like(taken)
        events = zip(self.due(timetable.taken), self.due(timetable.delivered), strict=True)
        for kind, (age, place) in enumerate(events):
            if place == AT_ONCE:
                delivered[kind] = taken[kind]
            elif place != NOTHING:
                delivered[kind, queue[place]] = 1.0
            if age == NOTHING:
                self.rows[kind, queue, queue] = 1.0
            else:
                self.rows[kind, queue[:1]] = taken[kind]
                self.rows[kind, queue[1:], queue[:-1]] = 1.0
        return delivered

    def hold(self, values: Array, fresh: Array) -> None:
        """Add a state that keeps the last of these values, and let it stand in for those that are not fresh."""
        values[:, self._spare] = ~fresh
        self.rows[:, self._spare] = values
        self._spare += 1


def state_matrices(point: OperatingPoint, controller: Controller, law: Feedback) -> tuple[Array, cycles.Stretches]:
    """The `linear_loop`'s A and stretches alone, which every candidate needs. Without a cycle they take far less."""
    changing = law.A.ndim + law.B.ndim + law.C.ndim + law.D.ndim > 8 or any(len(r) > 1 for r in point.sensed.values())
    if changing or point.transits:
        loop = linear_loop(point, controller, law)
        return loop.A, loop.stretches
    size = len(point.A)
    names = [*controller.outputs, *listed(controller, "sensors")]
    seen = point.readings_of_state(names)
    matrix = np.empty((1, size + len(law.A), size + len(law.A)))
    matrix[0, :size, :size] = point.A + point.B @ (law.D @ seen)
    matrix[0, :size, size:] = point.B @ law.C
    matrix[0, size:, :size] = law.B @ seen
    matrix[0, size:, size:] = law.A
    return matrix, cycles.ONE_SAMPLE


def linear_loop(point: OperatingPoint, controller: Controller, law: Feedback) -> LinearLoop:
    names = [*controller.outputs, *listed(controller, "sensors")]
    rows, fresh = point.cycle(names)
    slow_sensors = {i: point.transits[name] for i, name in enumerate(names) if name in point.transits}
    slow_inputs = {i: point.transits[n].timetable for i, n in enumerate(controller.inputs) if n in point.transits}
    timetables = [*(transit.timetable for transit in slow_sensors.values()), *slow_inputs.values()]
    samples, stretches = cycles.kinds(_labels(rows, fresh, law, timetables))
    A, B, C, D = _at(samples, law)
    rows = rows[samples % len(rows)]
    fresh = fresh[samples % len(fresh)]
    for i, (timetable, _) in slow_sensors.items():
        fresh[:, i] = timetable.delivered[samples % len(timetable.delivered)] != NOTHING
    held = np.flatnonzero(~fresh.all(axis=0)).tolist()

    periods = np.ones(len(controller.inputs), int)
    for i, timetable in slow_inputs.items():
        periods[i] = len(timetable.taken)
    slower = [i for i, period in enumerate(law.periods) if period > periods[i]]

    size = len(point.A)
    own = slice(size, size + A.shape[-1])
    holds = len(held) + len(slower) + len(slow_inputs)
    x = slice(0, own.stop + holds + sum(each.length for each in timetables))
    w = slice(x.stop, x.stop + len(point.loads))
    e = slice(w.stop, w.stop + len(names))
    v = slice(e.stop, e.stop + len(controller.inputs))
    equations = _Equations(samples, x.stop, v.stop, own.stop)

    def widened(rows: Array) -> Array:
        """From the point's columns to the loop's."""
        wide = np.zeros((*rows.shape[:-1], v.stop))
        wide[..., :size] = rows[..., :size]
        wide[..., w] = rows[..., rows.shape[-1] - len(point.loads) :]
        return wide

    readings = widened(rows)
    for i, (timetable, by_age) in slow_sensors.items():
        assert by_age is not None
        readings[:, i] = equations.carry(timetable, widened(by_age[equations.due(timetable.taken).clip(0)]))
    readings[:, :, e] = np.eye(len(names)) * fresh[:, :, None]
    for i in held:
        equations.hold(readings[:, i], fresh[:, i])

    moves = D @ readings
    moves[:, :, own] += C
    applied = moves.copy()
    applied[:, :, v] = np.eye(len(controller.inputs))
    for i in slower:  # a faster loop stands by on this input
        periods[i] = law.periods[i]
        due = samples % periods[i] == 0
        moves[~due, i] = 0.0
        applied[~due, i] = 0.0
        equations.hold(applied[:, i], due)
    for i, timetable in slow_inputs.items():
        moves[equations.due(timetable.taken) == NOTHING, i] = 0.0
        applied[:, i] = equations.carry(timetable, applied[:, i])
        equations.hold(applied[:, i], equations.due(timetable.delivered) != NOTHING)

    whole = equations.rows
    whole[:, :size] = point.B @ applied
    whole[:, :size, :size] += point.A
    whole[:, :size, w] += point.Bw
    whole[:, own] = B @ readings
    whole[:, own, own] += A
    return LinearLoop(
        A=whole[:, :, x],
        loads=whole[:, :, w],
        reading_errors=whole[:, :, e],
        input_errors=whole[:, :, v],
        readings=readings[:, :, x],
        moves=moves[:, :, x],
        fresh=fresh,
        periods=periods,
        stretches=stretches,
    )


def _labels(rows: Array, fresh: Array, law: Feedback, timetables: Sequence[Timetable]) -> list[Array]:
    """For each part of the loop that changes from sample to sample, a number for each sample of its cycle."""
    labels = [events for timetable in timetables for events in (timetable.taken, timetable.delivered)]
    if len(rows) > 1:
        labels.append(cycles.labelled(rows, fresh))
    if law.phases is not None:
        labels.append(law.phases)
    elif changing := [matrix for matrix in (law.A, law.B, law.C, law.D) if matrix.ndim == 3]:
        labels.append(cycles.labelled(*changing))
    return labels


def _at(samples: Array, law: Feedback) -> list[Array]:
    """The law's matrices at these samples. One that never changes stays as it is."""
    phases = samples if law.phases is None else law.phases[samples % len(law.phases)]
    return [matrix[phases % len(matrix)] if matrix.ndim == 3 else matrix for matrix in (law.A, law.B, law.C, law.D)]

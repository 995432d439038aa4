"""Values that travel between a plant and its controller less often than at every sample.

An analyser whose result takes 240 samples, and which gives one in every 120, has two values on their way and not 240.
The same holds for the moves of a slow loop behind a dead time. So the linear loop keeps a queue of just those values.
It shifts when a value is *taken*, and is read when one is *delivered*. Between deliveries the last value is held.
"""

import math
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array

#: In a timetable: nothing happens at this sample, or the value that is delivered is taken at that very sample.
NOTHING, AT_ONCE = -2, -1


class Timetable(NamedTuple):
    """What happens at each sample of a cycle.

    ages: by how many steps a value may be older than the sample that takes it. None is more than a sample.
    taken: the position in `ages` of the value that is taken, or NOTHING.
    delivered: the place in the queue of the value that is delivered, or AT_ONCE, or NOTHING.
    """

    ages: list[int]
    taken: Array
    delivered: Array

    @property
    def length(self) -> int:
        """The most values that are in the queue."""
        return int(self.delivered.max()) + 1

    def first_delivery(self) -> tuple[int, int]:
        """Of a value that the queue delivers at the first sample: its position in `ages`, and the samples it waited."""
        takings = np.flatnonzero(self.taken != NOTHING)
        cycles, which = divmod(-1 - int(self.delivered[0]), len(takings))
        return int(self.taken[takings[which]]), -int(takings[which]) - cycles * len(self.taken)


class Transit(NamedTuple):
    """For a sensor, `rows` has its variable at each of the timetable's ages, on the point's [s, d, w]."""

    timetable: Timetable
    rows: Array | None = None


def is_slow(interval: int, per_sample: int, period: int) -> bool:
    """Whether a sensor with this interval in steps, read once in `period` samples, has samples with nothing new."""
    return interval > per_sample or period > 1


def is_slow_and_late(delay: int, interval: int, per_sample: int) -> bool:
    """Whether a slow sensor's readings all wait, even if the model holds a whole sample of their age."""
    return is_slow(interval, per_sample, 1) and delay > per_sample


def of_sensor(delay: int, interval: int, per_sample: int, period: int, least_age: int = 0) -> Timetable:
    """The delay, the interval and the age are in steps. A reading is delivered at the first sample that uses it."""
    cycle = math.lcm(interval, period * per_sample) // per_sample
    samples = np.arange(0, cycle, period)
    held_for = samples * per_sample % interval
    fresh = held_for < period * per_sample
    waits, ages = np.divmod(delay + held_for[fresh] - least_age, per_sample)
    return _timetable(cycle, samples[fresh] - waits, samples[fresh], ages + least_age)


def of_input(wait: int, period: int) -> Timetable:
    """For an input that moves once in `period` samples, and arrives `wait` samples later."""
    return _timetable(period, np.array([0]), np.array([wait]), np.array([0]))


def _timetable(cycle: int, takings: Array, deliveries: Array, ages: Array) -> Timetable:
    """From the samples at which each value of one cycle is taken and delivered, which may lie in other cycles."""
    within = np.sort(takings % cycle)

    def taken_before(samples: Array) -> Array:
        return samples // cycle * len(within) + np.searchsorted(within, samples % cycle)

    distinct, positions = np.unique(ages, return_inverse=True)
    taken = np.full(cycle, NOTHING)
    taken[takings % cycle] = positions
    delivered = np.full(cycle, NOTHING)
    delivered[deliveries % cycle] = taken_before(deliveries) - taken_before(takings + 1)  # AT_ONCE with no wait
    return Timetable(distinct.tolist(), taken, delivered)

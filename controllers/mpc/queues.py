"""The readings of slow, late sensors that are on their way, as states of the observer.

The operating point's model holds such a sensor's variable as it was up to one sample ago. When the sensor takes a
value, that joins a queue, and the reading that arrives is compared with the queue's oldest. Until then other readings
correct it like any other state. A past value that no reading will ever show cannot change the estimate of anything
else, so this filter gives the estimates of one with a state for each sample of the delay.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.simulation.protocol import OperatingPoint
from sdc.simulation.transit import NOTHING, Transit


class Queues(NamedTuple):
    """All queues' places q. At sample k of the cycle, q⁺ = taken[k] @ s + kept[k] @ q, and delivered[k] @ q is read.

    owners: each place's sensor, by its position. waits: the samples that each sensor's first reading spends there.
    """

    taken: Array
    kept: Array
    delivered: Array
    owners: Array
    waits: Array


def reading_cycle(point: OperatingPoint, names: Sequence[str]) -> tuple[Array, Array, Queues | None]:
    """The point's `cycle`, with a queued sensor's reading as it would be with no wait, and the queues."""
    readings, fresh = point.cycle(names)
    transits = {i: point.transits[name] for i, name in enumerate(names) if name in point.transits}
    if not transits:
        return readings, fresh, None
    samples = np.arange(math.lcm(len(fresh), *(len(each.timetable.taken) for each in transits.values())))
    readings = readings[samples % len(readings)]
    fresh = fresh[samples % len(fresh)]
    for i, (timetable, by_age) in transits.items():
        assert by_age is not None
        fresh[:, i] = np.resize(timetable.delivered, len(samples)) != NOTHING
        readings[:, i] = fresh[:, i, None] * by_age[timetable.first_delivery()[0]]
    return readings, fresh, _queues(transits, len(samples), len(point.A), len(names))


def _queues(transits: dict[int, Transit], cycle: int, size: int, sensors: int) -> Queues:
    owners = np.repeat(list(transits), [each.timetable.length for each in transits.values()])
    taken = np.zeros((cycle, len(owners), size))
    kept = np.tile(np.eye(len(owners)), (cycle, 1, 1))
    delivered = np.zeros((cycle, sensors, len(owners)))
    waits = np.zeros(sensors)
    for i, (timetable, by_age) in transits.items():
        assert by_age is not None
        first = int(np.argmax(owners == i))
        own = slice(first, first + timetable.length)
        ages = np.resize(timetable.taken, cycle)
        taking = ages != NOTHING
        taken[taking, first] = by_age[ages[taking], :size]
        kept[taking, own, own] = np.eye(timetable.length, k=-1)
        places = np.resize(timetable.delivered, cycle)
        delivering = places != NOTHING
        delivered[delivering, i, first + places[delivering]] = 1.0
        waits[i] = timetable.first_delivery()[1]
    return Queues(taken, kept, delivered, owners, waits)

"""What stands between a variable and the controller that reads it.

A lag τ f' = y − f is advanced over each step h exactly for a y that changes linearly within the step:

    f⁺ = a f + (c − a) y + (1 − c) y⁺,    a = exp(−h / τ),    c = (1 − a) τ / h

Its error is of second order in the step, and it stays stable however short the lag is. It sees y only at the
ends of the step, so it misses when within the step a delayed jump arrives.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.uncertainty import distributions
from sdc.uncertainty.signals import Noise


@dataclass(frozen=True)
class Sensor:
    """A measurement: a first-order lag, then dead time, then noise, then a reading that is held and cut to a range.

    noise: a frozen SciPy distribution of each reading's error, in the variable's unit, or Noise for one that lasts.
    delay: the dead time, a whole number of steps. Like the other times, it is in the plant's time unit.
    lag: the time constant.
    interval: the time from one reading to the next, a whole number of steps. By default each sample has a fresh one.
    bounds: the least and the most that it can show. None leaves a side open.
    cost: its price, in the unit of the study's costs. It is charged as the term "sensors" if a controller reads it.

    >>> from scipy.stats import norm
    >>> analyser = Sensor(noise=norm(0, 0.1), delay=10, interval=5, bounds=(0, 20))
    """

    noise: Any = None
    delay: float = 0
    lag: float = 0
    interval: float | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    cost: float = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        if self.noise is not None:
            _check_noise(self.noise, "A Sensor's noise")
        for name in ("delay", "lag", "cost"):
            if checks.number(getattr(self, name), f"A Sensor's {name}") < 0:
                raise InputError(f"A Sensor's {name} must be zero or more, not {getattr(self, name)!r}.")
        low, high = (end if math.isfinite(end) else None for end in checks.interval(self.bounds, "A Sensor's bounds"))
        interval = None if self.interval is None else checks.positive(self.interval, "A Sensor's interval")
        checks.set_fields(self, delay=float(self.delay), lag=float(self.lag), interval=interval, bounds=(low, high))
        checks.set_fields(self, cost=float(self.cost))


def as_sensor(given: Any, what: str) -> Sensor:
    """A Sensor, for which its noise alone may stand."""
    if isinstance(given, Sensor):
        return given
    _check_noise(given, what)
    return Sensor(given)


def _check_noise(noise: Any, what: str) -> None:
    if isinstance(noise, Real):
        size = abs(float(noise)) or 0.1
        raise InputError(
            f"{what} must be a frozen SciPy distribution, not a bare number. "
            f"Write scipy.stats.norm(0, {size:g}) for that standard deviation."
        )
    if not isinstance(noise, Noise):
        distributions.checked(noise, what)


def error_of(sensor: Sensor) -> Noise | None:
    """Its noise, as a source of trajectories."""
    return sensor.noise if sensor.noise is None or isinstance(sensor.noise, Noise) else Noise(sensor.noise)


def only_noise(sensor: Sensor) -> bool:
    """Whether it shows the variable as it is now, apart from its noise."""
    return not (sensor.delay or sensor.lag or sensor.interval) and sensor.bounds == (None, None)


def in_steps(sensor: Sensor, step: float, name: str) -> tuple[int, int]:
    """Its delay and its interval, as numbers of steps."""
    return (
        checks.multiple(sensor.delay, step, f"The delay of the sensor on {name!r}"),
        checks.multiple(sensor.interval or step, step, f"The interval of the sensor on {name!r}"),
    )


def summary(sensor: Sensor) -> dict[str, Any]:
    """As plain data, for a result."""
    error = error_of(sensor)
    return {
        "noise": error and distributions.describe(error.distribution),
        "hold": error and error.hold,
        "correlation_time": error and error.correlation_time,
        **{name: getattr(sensor, name) for name in ("lag", "delay", "interval", "bounds")},
    }


class Instruments(NamedTuple):
    """The sensors that do more than add noise, laid out for the loop with a row of each table for each.

    rows: (the variable's row, its noise's row, the reading's row, delay, interval), with both times in steps. The lag's
        state is in the row after the reading, and the delay line follows that.
    numbers: (a, c − a, 1 − c, lower bound, upper bound). A negative a means no lag.
    end: the first row after theirs.
    """

    rows: Array
    numbers: Array
    end: int

    def start(self, work: Array) -> None:
        """Give each sensor a past in which its variable always had its present value."""
        for variable, _, reading, delay, _ in self.rows:
            work[reading : reading + 2 + delay] = work[variable]


def instruments(
    sensors: Mapping[str, Sensor], rows: Mapping[tuple[str, str], int], first: int, step: float
) -> Instruments:
    """Lay out these sensors from the workspace's row `first` on. `rows` says where values and noises are."""
    table, numbers = [], []
    for name, sensor in sensors.items():
        delay, interval = in_steps(sensor, step, name)
        table.append((rows["value", name], rows["noise", name], first, delay, interval))
        first += 2 + delay
        a = math.exp(-step / sensor.lag) if sensor.lag else -1.0
        c = -math.expm1(-step / sensor.lag) * sensor.lag / step if sensor.lag else 0.0
        numbers.append((a, c - a, 1 - c, *checks.interval(sensor.bounds, "bounds")))
    return Instruments(np.array(table, np.int64).reshape(-1, 5), np.array(numbers, float).reshape(-1, 5), first)

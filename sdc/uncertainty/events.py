"""Upsets that come at random and pass, such as trips and slugs: an alternating renewal process.

A gap G is exponential with the rate λ, and is followed by an event with a duration D and a size S. All are independent.
In the long run the share of the time spent in events is

    π = λ E[D] / (1 + λ E[D]).

A run is a window on that long run, so every instant of it is alike. With the probability π it opens inside an event,
which is more likely a long one: its duration has the density d f(d) / E[D], and a uniform share of it has passed.
Runs that always opened in a gap would understate the risk of any event that is not short beside them.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.uncertainty import distributions, normal_scores

#: The probability that a run would have more events than it is given scores for.
NEGLECTED = 1e-18
#: The cells on which the durations of the events in progress are worked out.
CELLS = 6000


@dataclass(frozen=True)
class Events:
    """Upsets that come at random, such as a pump's trips. Each adds its `size` to the variable while it lasts.

    They add to the nominal value. In a list, they add to each other, and to one Noise, Signal or Records. A step has
    the mean of what happens within it, so the shortest event still counts. A run may start in the middle of one.

    rate: how often they come, per unit of the plant's time. The gap from the end of one to the
        start of the next is exponential, with the mean 1 / rate.
    duration: how long each lasts, in the plant's time unit: a number or a frozen SciPy distribution.
    size: what each adds, in the variable's unit: a number, which may be negative, or a distribution.

    >>> from scipy.stats import expon, norm
    >>> from sdc import Noise
    >>> trips = Events(rate=4 / 8760, duration=expon(scale=0.5))
    >>> slugs = Events(rate=0.01, duration=0.1, size=norm(30, 5))
    >>> uncertainty = {"tripped": trips, "feed": [Noise(norm(20, 1)), slugs]}
    """

    rate: float
    duration: Any
    size: Any = 1.0

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            rate=_checked_rate(self.rate),
            duration=_checked_duration(self.duration),
            size=_number_or_distribution(self.size, "size"),
        )

    @cached_property
    def _mean_duration(self) -> float:
        return self.duration if isinstance(self.duration, float) else float(self.duration.mean())


def odds_in_progress(events: Events) -> float:
    """π / (1 − π), the odds that an event is in progress."""
    return events.rate * events._mean_duration


def longest_in(events: Events, period: float) -> float:
    """The duration that one event exceeds in this period, on average. It is at least their mean."""
    if isinstance(events.duration, float) or events.rate * period <= 1:
        return events._mean_duration
    return max(float(events.duration.isf(1 / (events.rate * period))), events._mean_duration)


def most_events(events: Events, time: float) -> int:
    """The events that a run of this length has room for: one in progress, and as many as if none took any time."""
    expected = events.rate * time
    ample = math.ceil(2 * expected) + 200
    return 1 + bisect_left(range(ample), True, key=lambda count: pdtrc(count, expected) < NEGLECTED)


def length_biased(duration: Any) -> tuple[Array, Array]:
    """A table from the normal score of an event in progress to the ordinary score of its duration."""
    edges = np.linspace(-normal_scores.FURTHEST, normal_scores.FURTHEST, CELLS + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    chances = np.where(middles < 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))
    weights = chances * normal_scores.values_at(duration, middles)
    weights /= weights.sum()
    below = np.cumsum(weights)[:-1]
    above = np.cumsum(weights[::-1])[-2::-1]
    scores = np.where(below < above, ndtri(below), -ndtri(above))
    known = np.isfinite(scores)
    return scores[known], edges[1:-1][known]


def separated(source: Any, key: Any) -> tuple[Any, list[Events]]:
    """One entry of `uncertainty=` as its source of the value itself, or None, and the Events that add to that.

    The Events come in an order of their own, since their random numbers go by it.
    """
    members = list(source) if isinstance(source, list | tuple) else [source]
    streams = [each for each in members if isinstance(each, Events)]
    others = [each for each in members if not isinstance(each, Events)]
    if not streams and not isinstance(source, list | tuple):
        return source, []
    if not streams or len(others) > 1:
        raise InputError(
            f"The list for {key!r} in uncertainty= must hold Events, and besides them at most one Noise, Signal or "
            "Records, which gives the value itself. To add two of those, give the plant a disturbance for each."
        )
    if isinstance(key, tuple):
        raise InputError(
            f"Events act on one variable, not on {key!r}. To upset several at once, put the Events on a disturbance "
            "of their own, and use that in each equation."
        )
    if others and distributions.frozen(others[0]) is not None:
        raise InputError(
            f"{key!r} cannot both be drawn once a run and have Events. Wrap the distribution in sdc.Noise if it varies "
            "in time. Otherwise put the Events on a disturbance of their own, and add the two in the equations."
        )
    return (others[0] if others else None), sorted(streams, key=_order)


def _order(events: Events) -> list[float]:
    """No change of unit alters it."""
    order = [events.rate]
    for part in (events.duration, events.size):
        order += [part] * 3 if isinstance(part, float) else part.ppf([0.5, 0.01, 0.99]).tolist()
    return order


def _checked_rate(rate: Any) -> float:
    if distributions.frozen(rate) is not None:
        raise InputError("The rate of Events must be one number, not a distribution. Give its mean, or a high value.")
    _refuse_decision(rate, "rate")
    if checks.number(rate, "The rate of Events") <= 0:
        raise InputError(
            f"The rate of Events must be positive, not {rate!r}. Give 1 / the mean time between them, in the plant's "
            "time unit, or leave the Events out."
        )
    return float(rate)


def _checked_duration(given: Any) -> Any:
    duration = _number_or_distribution(given, "duration")
    if isinstance(duration, float):
        if duration <= 0:
            raise InputError(
                f"The duration of Events must be positive, not {given!r}. For a sudden addition, give a short "
                "duration, and the amount divided by that as the size."
            )
        return duration
    what = f"The duration of Events, {distributions.describe(duration)},"
    mean = float(duration.mean())
    if duration.support()[0] < 0 or mean <= 0:
        raise InputError(
            f"{what} is not always positive. Take a distribution that is, such as expon, lognorm or gamma, or cut it "
            "off at zero with truncnorm."
        )
    if not math.isfinite(mean):
        raise InputError(f"{what} has no finite mean. Take a lighter tail, or cut it off at the longest outage.")
    return duration


def _number_or_distribution(given: Any, name: str) -> Any:
    if distributions.frozen(given) is not None:
        return distributions.checked(given, f"The {name} of Events")
    _refuse_decision(given, name)
    if not isinstance(given, Real | np.ndarray):
        raise InputError(
            f"The {name} of Events must be a number or a frozen SciPy distribution, such as "
            f"scipy.stats.expon(scale=2), not {given!r}."
        )
    return checks.number(given, f"The {name} of Events")


def _refuse_decision(given: Any, name: str) -> None:
    """A name, a symbol of the plant or a Range shows that the events were meant to depend on the design."""
    if isinstance(given, str) or type(given).__module__.startswith(("casadi", "sdc.optimize")):
        raise InputError(
            f"The {name} of Events cannot be {given!r}, since every design meets the same events. Give a number, and "
            "let the plant's equations say what a design makes of them, as in size * tripped."
        )

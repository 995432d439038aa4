"""The trajectories of Events: what they add to a variable, as its mean over each step.

Each event has a score for the gap before it, and one each for its duration and its size where those are distributions.
A higher score makes a shorter gap. So a small change of the scores moves or stretches an event a little, which subset
simulation needs, where a score for each step would make events appear and vanish.

The first gap's score also decides whether a run opens inside an event. As it rises, the first event slides towards time
zero and then past it.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from sdc.arrays import Array
from sdc.simulation.drawing.scores import normals, values_at
from sdc.uncertainty.events import Events, length_biased, most_events, odds_in_progress

_length_biased = lru_cache(maxsize=256)(length_biased)


def dimension(events: Events, step: float, steps: int) -> int:
    """Its scores in one run."""
    return most_events(events, step * steps) * _scores_per_event(events)


def gap_scores(events: Events, first: int, step: float, steps: int) -> slice:
    """Those that time its events, among a run's scores in which its own begin at `first`."""
    return slice(first, first + dimension(events, step, steps), _scores_per_event(events))


def add_drawn(means: Array, events: Events, rng: np.random.Generator, step: float) -> None:
    """Add independent runs to `means`. They are drawn event by event, so a longer run begins as a shorter one does."""
    runs, steps = means.shape
    add(means, events, normals(rng, (dimension(events, step, steps), runs)).T, step)


def add(means: Array, events: Events, scores: Array, step: float) -> None:
    """Add the runs that independent standard normal scores stand for to `means`, which is [run, step]."""
    from sdc.simulation.drawing import kernels

    gaps, durations, sizes = _timetable(events, scores)
    kernels.add_events(gaps / step, durations / step, sizes, means)


def hastened(gap_scores: Array, factor: float) -> Array:
    """The scores of gaps that are so many times shorter, as at so many times the rate."""
    return ndtri_exp(log_ndtr(gap_scores) / factor)


def longest_wait(events: Events, time: float) -> float:
    """−ln of the probability that a run of this length has no event, not even one in progress."""
    return events.rate * time + math.log1p(odds_in_progress(events))


def tally(events: Events, scores: Array, time: float) -> tuple[Array, Array]:
    """Each run's number of events n, and its wait w for them in mean gaps.

    At r times the rate, the run is rⁿ exp(−(r − 1) w) times as likely.
    """
    gaps, durations, _ = _timetable(events, scores)
    starts = np.cumsum(gaps + durations, axis=1) - durations
    waits = events.rate * (time - starts + gaps).clip(0.0, gaps)
    waits[:, 0] = np.minimum(-log_ndtr(scores[:, 0]), longest_wait(events, time))
    return (starts < time).sum(axis=1), waits.sum(axis=1)


def _scores_per_event(events: Events) -> int:
    return 1 + sum(not isinstance(part, float) for part in (events.duration, events.size))


def _timetable(events: Events, scores: Array) -> tuple[Array, Array, Array]:
    """The gaps, durations and sizes, as [run, event]. An event in progress has no gap, and lasts what is left."""
    each = _scores_per_event(events)
    odds = odds_in_progress(events)
    left = ndtr(-scores[:, 0]) * (1 + odds) / odds
    in_progress = left < 1

    gaps = -log_ndtr(scores[:, ::each]) / events.rate
    gaps[:, 0] = np.maximum(gaps[:, 0] - math.log1p(odds) / events.rate, 0.0)
    if isinstance(events.duration, float):
        durations = np.full(gaps.shape, events.duration)
    else:
        durations = _durations(events.duration, scores[:, 1::each], in_progress)
    durations[in_progress, 0] *= left[in_progress]
    if isinstance(events.size, float):
        return gaps, durations, np.full(gaps.shape, events.size)
    return gaps, durations, values_at(events.size, scores[:, each - 1 :: each])


def _durations(distribution: Any, scores: Array, in_progress: Array) -> Array:
    if in_progress.any():
        scores = scores.copy()
        scores[in_progress, 0] = np.interp(scores[in_progress, 0], *_length_biased(distribution))
    return values_at(distribution, scores)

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
from scipy.special import log_ndtr, ndtr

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

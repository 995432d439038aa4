"""How much each source of a scenario varies and for how long, which is all that a Kalman filter needs of it.

A stationary source is summed up by its variance σ² and its spectral density at zero frequency, σ² × persistence.
Draws that last h each, with a correlation ρ from one to the next, have a persistence of h (1 + ρ) / (1 − ρ). That is
h for independent draws, and twice the correlation time for short ones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from sdc.arrays import Array
from sdc.uncertainty.events import Events, odds_in_progress
from sdc.uncertainty.signals import Noise, Trajectory


class Variation(NamedTuple):
    """In the variable's unit and the plant's time unit. A value that stays where it goes has infinite `persistence`."""

    mean: float
    variance: float
    persistence: float = math.inf

    def sampled(self, sample_time: float) -> tuple[float, float]:
        """The variance and the correlation of an AR(1) process with the same density, held over each sample."""
        samples = self.persistence / sample_time
        return (self.variance * samples, 0.0) if samples <= 1 else (self.variance, 1 - 2 / (samples + 1))


def of_distribution(distribution: Any) -> Variation:
    """One draw that lasts. A distribution without a variance is taken for the normal with the same middle 68 %."""
    mean, variance = map(float, distribution.stats("mv"))
    if math.isfinite(mean + variance):
        return Variation(mean, variance)
    low, middle, high = distribution.ppf(ndtr([-1, 0, 1])).tolist()
    return Variation(middle, (high - low) ** 2 / 4)


def of_noise(noise: Noise, step: float) -> Variation:
    hold = noise.hold or step
    persistence = hold / math.tanh(hold / noise.correlation_time / 2) if noise.correlation_time else hold
    return of_distribution(noise.distribution)._replace(persistence=persistence)


def of_events(streams: Sequence[Events]) -> Variation:
    """Of what they add together. Their means, variances and densities add up, since they are independent."""
    parts = [_of_stream(events) for events in streams]
    mean = sum(part.mean for part in parts)
    variance = sum(part.variance for part in parts)
    density = sum(part.variance * part.persistence for part in parts if part.variance)
    return Variation(mean, variance, density / variance if variance else math.inf)


def _of_stream(events: Events) -> Variation:
    """By the renewal–reward theorem, the density is Var((S − m) D − m G) / E[D + G], where m is the mean."""
    duration, size = (
        Variation(part, 0.0) if isinstance(part, float) else of_distribution(part)
        for part in (events.duration, events.size)
    )
    odds = odds_in_progress(events)
    share = odds / (1 + odds)
    mean = share * size.mean
    variance = share * (size.variance + size.mean**2 / (1 + odds))
    in_event = size.variance * (duration.variance + duration.mean**2) + (size.mean - mean) ** 2 * duration.variance
    in_gap = (mean / events.rate) ** 2
    density = (in_event + in_gap) * events.rate / (1 + odds)
    return Variation(mean, variance, density / variance if variance else math.inf)


def of_signal(signal: Trajectory) -> Variation:
    """A schedule counts as a step from its first value, as large as its range."""
    return Variation(float(signal.values[0, 0]), float(np.ptp(signal.values)) ** 2)


def of_runs(drawn: Trajectory, step: float) -> Variation:
    """Estimated from runs. The correlation time is the lag at which the autocorrelation first falls to 1 / e."""
    mean, variance, hold = float(drawn.values.mean()), float(drawn.values.var()), drawn.hold * step
    if not np.ptp(drawn.values):
        return Variation(mean, 0.0)
    correlations = _autocovariance(drawn.values - mean) / variance
    if not (below := np.flatnonzero(correlations <= 1 / math.e)).size:
        return Variation(mean, variance)
    correlation = max(float(correlations[below[0]]), 0.0 if below[0] == 1 else math.exp(-2)) ** (1 / below[0])
    return Variation(mean, variance, float(hold * (1 + correlation) / (1 - correlation)))


def _autocovariance(deviations: Array) -> Array:
    """Over runs as [run, time], for lags up to half a run."""
    length = deviations.shape[1]
    power = (np.abs(np.fft.rfft(deviations, 2 * length)) ** 2).mean(axis=0)
    return (np.fft.irfft(power)[:length] / np.arange(length, 0, -1))[: length // 2 + 1]

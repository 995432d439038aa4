"""Between a level and the share of runs that stay below it, for distributions and for simulated samples."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm, qmc

from sdc.arrays import Array

#: Taken off every share, so that 1 has a finite quantile, and a share in a gap has the gap's lower end.
HAIR = 1e-12
#: The normal scores at which a sample's quantiles are kept.
SCORES = np.linspace(-4.5, 4.5, 451)


def inside(share: float) -> float:
    """The share, moved off 0 and 1."""
    return max(share - HAIR, HAIR)


def quantile(distribution: Any, share: float) -> float:
    return float(distribution.ppf(inside(share)))


def blend_share(level: float, normal: Any, histogram: tuple[list[float], list[float]], weight: float) -> float:
    """The chance that (1 − weight) N + weight H ≤ level, where H has the histogram's masses and edges.

    Over one bin it is the mean of a normal distribution function, whose integral is z Φ(z) + φ(z).
    """
    masses, edges = histogram
    weight = min(max(weight, 1e-7), 1 - 1e-9)
    scores = (level - (1 - weight) * normal.mean() - weight * np.array(edges)) / ((1 - weight) * normal.std())
    integrals = scores * ndtr(scores) + norm.pdf(scores)
    return float(np.average(np.diff(integrals) / np.diff(scores), weights=masses).clip(0, 1))


def wandering(steps: int, correlation_time: float, runs: int, seed: int) -> Array:
    """Standard normal noise with exponential correlation, as [step, run]. `runs` is a power of two.

    Its principal components are Sobol' points, which give quantiles a fraction of the error of random ones.
    """
    times = np.arange(steps)
    variances, shapes = np.linalg.eigh(np.exp(-np.abs(times[:, None] - times) / correlation_time))
    components = (shapes * np.copysign(np.sqrt(variances), shapes[0]))[:, ::-1]
    scores = ndtri(qmc.Sobol(steps, rng=seed).random(runs).clip(HAIR, None))
    return (components @ scores.T).astype(np.float32)


def tabulate(sample: Array) -> Array:
    """A sample's quantiles at SCORES."""
    return np.interp(ndtr(SCORES) * (len(sample) - 1), np.arange(len(sample)), np.sort(sample))


def level_at(tables: Array, share: float) -> Array:
    """The quantile of each table. Their last axis is that of SCORES."""
    place = float(np.interp(ndtri(inside(share)), SCORES, np.arange(len(SCORES))))
    below = min(math.floor(place), len(SCORES) - 2)
    return tables[..., below] + (place - below) * (tables[..., below + 1] - tables[..., below])


def share_below(table: Array, level: float) -> float:
    """The inverse of `level_at`."""
    return float(ndtr(np.interp(level, table, SCORES, left=-np.inf, right=np.inf)))

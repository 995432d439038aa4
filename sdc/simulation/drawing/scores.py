"""Standard normal scores, and the values that they stand for. Arrays are [run, draw]."""

from functools import lru_cache
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.uncertainty import distributions, normal_scores

AT_ONCE = 1_000_000  # values for SciPy's quantile functions, which make several copies of them


def normals(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """`rng.standard_normal(shape)`, but quicker."""
    from sdc.simulation.drawing import kernels

    scores = np.empty(shape)
    kernels.fill_normal(rng, scores.reshape(-1))
    return scores


def values_at(distribution: Any, scores: Array) -> Array:
    """`normal_scores.values_at`, but quicker."""
    from sdc.simulation.drawing import kernels

    if distributions.is_normal(distribution):
        mean, deviation = _moments(distribution)
        values = deviation * scores
        values += mean
        return values
    values = np.empty(scores.shape)
    if kernels.look_up(_table(distribution), normal_scores.CELLS_PER_UNIT, scores, values):
        lacking = np.flatnonzero(np.isnan(values))
        for first in range(0, len(lacking), AT_ONCE):
            part = lacking[first : first + AT_ONCE]
            values.flat[part] = normal_scores.values_at(distribution, scores.flat[part])
    return values


@lru_cache(maxsize=1024)
def _moments(distribution: Any) -> tuple[float, float]:
    return float(distribution.mean()), float(distribution.std())


@lru_cache(maxsize=1024)
def _table(distribution: Any) -> Array:
    return normal_scores.table(distribution)

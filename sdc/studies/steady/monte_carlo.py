"""Monte Carlo on a steady state: drawing samples, of shape (runs, uncertain quantities), and solving for them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sdc.arrays import Array, by_name
from sdc.studies.session import Session
from sdc.uncertainty.distributions import Joint
from sdc.uncertainty.estimates import mean_and_error
from sdc.uncertainty.samplers import unit_points

#: A fresh sample is solved in this many parts, or in more if each would exceed so many runs, which bounds the memory.
BATCHES, LARGEST_BATCH = 16, 16_384
#: The share by which an approximation may differ from its sampled counterpart without a warning.
AGREEMENT = 0.2


def draw(groups: Sequence[Joint], sampler: str, runs: int, rng: np.random.Generator) -> Array:
    """A sample of independent groups of quantities, side by side."""
    return transformed(groups, unit_points(sampler, runs, sum(len(group.names) for group in groups), rng))


def transformed(groups: Sequence[Joint], points: Array) -> Array:
    """The samples at points of the unit cube."""
    parts = np.hsplit(points, np.cumsum([len(group.names) for group in groups])[:-1])
    return np.hstack([group.transform(by_name(part, group.names)) for group, part in zip(groups, parts, strict=True)])


def fresh_runs(work: int) -> int:
    """As many runs of `work` operations as take a few seconds, so that the margin for confidence costs little."""
    return min(max(int(round(2e9 / work, -4)), 20_000), 200_000)


def in_batches(session: Session, title: str, solve: Callable[[Array], Array], samples: Array, work: int) -> Array:
    """The rows that `solve` gives for those of `samples`, each of which takes `work` operations."""
    batches = np.array_split(samples, max(min(BATCHES, len(samples)), math.ceil(len(samples) / LARGEST_BATCH)))
    with session.timed("verification"):
        return np.concatenate(session.map(title, solve, batches, work=len(batches[0]) * work))


def average(values: Array) -> dict[str, Any]:
    """The count, mean and standard error of the finite values, as a result stores them."""
    mean, error = (None if math.isnan(each) else each for each in mean_and_error(values))
    return {"runs": int(np.isfinite(values).sum()), "mean": mean, "standard_error": error}

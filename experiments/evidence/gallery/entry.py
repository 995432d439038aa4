"""One plant of the gallery, and what the references share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import beta, binom

import sdc
from sdc.arrays import Array

Design = Mapping[str, Any]
Shares = Sequence[float]


class Entry(NamedTuple):
    """A study, and its answers as found without sdc.

    true_shares: for a result's decisions, the true probability of each limit that has one, in the study's order.
        Under a joint probability it is that one alone.
    cheapest_for: the least cost of a design that keeps each of those limits in its own share. For a share that no
        design within the ranges keeps, it is infinite or the cost of a design beyond them.
    true_cost: a design's cost without sampling error, where the costs read the runs.
    """

    trait: str
    study: Callable[[], sdc.Codesign]
    true_shares: Callable[[Design], list[float]]
    cheapest_for: Callable[[Shares], float]
    true_cost: Callable[[Design], float] | None = None

    def asked(self) -> list[float]:
        """The probabilities that the study asks, in the order of `true_shares`."""
        study = self.study()
        if study.joint_probability is not None:
            return [study.joint_probability]
        return [limit.probability for limit in study.limits if limit.probability is not None]

    def cheapest(self, share: float) -> float:
        """The least cost of a design that keeps each limit in that share of all runs."""
        return self.cheapest_for([share] * len(self.asked()))


def needed_share(probability: float, runs: int = 20_000) -> float:
    """The true share at which `runs` runs show a probability at 99 % confidence, nine times in ten."""
    successes = binom.ppf(0.99, runs, probability) + 1
    return float(beta.ppf(0.9, successes, runs - successes + 1))


def least_size(excess: Callable[[float], float], low: float, high: float) -> float:
    """The least size in a range at which a falling `excess` is not positive, or infinity."""
    if excess(low) <= 0:
        return low
    if excess(high) > 0:
        return math.inf
    return float(brentq(excess, low, high, rtol=1e-9))


def minimise(cost: Callable[[float], float], low: float, high: float, points: int = 25) -> tuple[float, float]:
    """The least cost in a positive range, and where it is. A grid finds the basins, and Brent's method their floors."""
    grid = np.sort(np.geomspace(low, high, points)).tolist()
    costs = [cost(size) for size in grid]
    found = list(zip(costs, grid, strict=True))
    for n, size in enumerate(grid):
        left = max(n - 1, 0)
        right = min(n + 1, points - 1)
        if costs[n] < math.inf and costs[n] <= min(costs[left], costs[right]):
            basin = (grid[left], grid[right])
            floor = minimize_scalar(lambda x: min(cost(x), 1e30), bounds=basin, options={"xatol": 1e-6 * size})
            found.append((float(floor.fun), float(floor.x)))
    return min(found)


def lag_under_pi(loads: Array, capacity: float, loss: float, gain: float, integral_time: float, step: float) -> Array:
    """x at the end of each step, exactly, for capacity dx/dt = load − u − loss x. `loads` is [step, run]."""
    share = (1 - np.exp(-step * loss / capacity)) / loss
    x, integral, path = np.zeros(loads.shape[1]), np.zeros(loads.shape[1]), np.empty_like(loads)
    for k, load in enumerate(loads):
        integral = integral + gain * x * step / integral_time
        path[k] = x = x + share * (load - gain * x - integral - loss * x)
    return path

"""A few draws that stand for many, and see the tails of an expensive figure.

The pool holds the values that the first runs draw. If it has few distinct draws, each is examined. Otherwise probes
move one parameter at a time from its median into its tails, and the sum of their effects is a surrogate of the figure.
The pool is put in the order of that surrogate and cut into strata, which narrow towards both ends, and the middle draw
of each stands for it. The probes only order the pool, so a poor surrogate costs accuracy and adds no bias.
"""

from collections.abc import Callable

import numpy as np

from sdc.arrays import Array

TAIL = 0.02  # the probability beyond a probe
#: Figures that differ by less than this are the same.
ALIKE = 1e-6

#: The figure for each row of [draw, parameter], with NaN where there is none.
Figure = Callable[[Array], Array]


def chosen(pool: Array, count: int, figure: Figure) -> dict[int, float]:
    """Rows of a pool of [draw, parameter], each with the share that it stands for. With the probes, up to `count`."""
    _, firsts, repeats = np.unique(pool, axis=0, return_index=True, return_counts=True)
    if len(firsts) <= count:
        return dict(zip(firsts.tolist(), (repeats / len(pool)).tolist(), strict=True))
    if pool.shape[1] == 1:
        return _strata(np.argsort(pool[:, 0], kind="stable"), count)
    centre = np.quantile(pool, 0.5, axis=0, method="inverted_cdf")
    steps = _steps(pool - centre, count // 2)
    if not len(steps):
        return dict.fromkeys(range(count), 1 / count)
    effects = _effects(figure(np.vstack([centre, centre + steps])))
    predicted = _surrogate(pool - centre, steps, effects)
    return _strata(np.argsort(predicted, kind="stable"), count - len(steps) - 1)


def _steps(deviations: Array, most: int) -> Array:
    """The probes as [probe, parameter]: into both tails if that is affordable, or else into the longer one, or none."""
    low, high = np.quantile(deviations, [TAIL, 1 - TAIL], axis=0, method="inverted_cdf")
    for steps in (np.vstack([np.diag(low), np.diag(high)]), np.diag(np.where(high >= -low, high, low))):
        moving = steps[steps.any(axis=1)]
        if len(moving) <= most:
            return moving
    return np.empty((0, deviations.shape[1]))


def _effects(figures: Array) -> Array:
    """Each probe's change from the first figure. Where none changes it, whether the probe has a figure at all."""
    effects = np.nan_to_num(figures[1:] - figures[0])
    return effects if np.abs(effects).max() > ALIKE else np.isfinite(figures[1:]).astype(float) - 1


def _surrogate(deviations: Array, steps: Array, effects: Array) -> Array:
    """Linear on each side of a parameter's median. A single probe serves for both sides."""
    parameters = np.abs(steps).argmax(axis=1)
    reach = deviations[:, parameters] / steps.sum(axis=1)
    two_sided = np.bincount(parameters)[parameters] == 2
    return np.where(two_sided, reach.clip(0), reach) @ effects


def _strata(order: Array, count: int) -> dict[int, float]:
    """The edges are evenly spaced in angle, as Chebyshev's points are."""
    places = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
    edges = np.unique(np.rint(places * len(order)).astype(int))
    middles = order[(edges[:-1] + edges[1:]) // 2]
    return dict(zip(middles.tolist(), (np.diff(edges) / len(order)).tolist(), strict=True))

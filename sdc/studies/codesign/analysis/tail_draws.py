"""A few draws that stand for many, and see the tails of an expensive figure.

The pool holds the values that the first runs draw. If it has few distinct ones, each is examined. Otherwise a pilot of
its first draws gives a regression of the figure on the parameters' normal scores. The rest of the pool is put in the
order of that surrogate and cut into strata, which narrow towards both ends, and the middle draw of each stands for it.
A poor surrogate leaves a random order, so it costs accuracy and adds no bias. Scores come from ranks, and have no unit.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from sdc.arrays import Array

#: The pilot has at least this share of the draws, and at most half.
PILOT_SHARE = 0.25
#: Keeps the regression defined where the pilot has fewer draws than there are parameters.
RIDGE = 0.1

#: The figure for some rows of the pool, with NaN where a row has none.
Figure = Callable[[Sequence[int]], Array]


def chosen(pool: Array, count: int, figure: Figure) -> dict[int, float]:
    """Up to `count` rows of a pool of [draw, parameter], each with the share of the pool that it stands for."""
    _, firsts, repeats = np.unique(pool, axis=0, return_index=True, return_counts=True)
    if len(firsts) <= count:
        return dict(zip(firsts.tolist(), (repeats / len(pool)).tolist(), strict=True))
    scores = normal_scores(pool)
    parameters = pool.shape[1]
    if parameters == 1:
        return _strata(np.argsort(scores[:, 0], kind="stable"), count, len(pool))
    pilot = min(max(int(PILOT_SHARE * count), parameters + 4), count // 2)
    predicted = _surrogate(scores, figure(range(pilot)))
    order = pilot + np.argsort(predicted[pilot:], kind="stable")
    return dict.fromkeys(range(pilot), 1 / len(pool)) | _strata(order, count - pilot, len(pool))


def normal_scores(pool: Array) -> Array:
    return ndtri((rankdata(pool, axis=0) - 0.5) / len(pool))


def _surrogate(scores: Array, figures: Array) -> Array:
    """The prediction for every row, from the figures of the first ones. If those are all alike, of having one."""
    known = np.isfinite(figures)
    if not known.any() or np.ptp(figures[known]) < 1e-6:
        figures = known.astype(float)
        known = np.ones(len(figures), bool)
    curved = known.sum() >= 3 * scores.shape[1] + 2
    terms = np.hstack([scores, scores**2]) if curved else scores
    seen = terms[: len(figures)][known]
    seen = seen - seen.mean(axis=0)
    changes = figures[known] - figures[known].mean()
    return terms @ np.linalg.solve(seen.T @ seen + RIDGE * np.eye(terms.shape[1]), seen.T @ changes)


def _strata(order: Array, count: int, total: int) -> dict[int, float]:
    """The edges are evenly spaced in angle, as Chebyshev's points are."""
    places = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
    edges = np.unique(np.rint(places * len(order)).astype(int))
    middles = order[(edges[:-1] + edges[1:]) // 2]
    return dict(zip(middles.tolist(), (np.diff(edges) / total).tolist(), strict=True))

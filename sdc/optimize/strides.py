"""Long moves of one continuous decision at a time, which find what no gradient leads to.

A decision that hardly matters has too faint a gradient for a descent, and is left wherever it began. And a unit often
has one optimum where it is large and another where it is all but left out. A long move towards the other is infeasible
or needlessly safe until the other decisions have followed, so it is judged by the Lagrangian,

    cost + Σ multiplier × margin,

with the multipliers of the best design. That charges a violation, and credits a slack, at what it would cost to mend.
"""

import numpy as np
from scipy.optimize import nnls

from sdc.arrays import Array
from sdc.optimize.decisions import Range
from sdc.optimize.descent import descend, difference_steps
from sdc.optimize.trials import WORTHWHILE, Score, Trial, Trials

#: The margin within which a limit, and the distance within which a bound, may have a multiplier.
ACTIVE = 1e-3


def from_strides(trials: Trials) -> None:
    """Descend from the most promising long move of each decision in turn, while any promises a gain."""
    axes = [axis for axis, decision in enumerate(trials.space.free.values()) if isinstance(decision, Range)]
    untried = list(axes)
    while untried and trials.best and trials.best.score.feasible and trials.remaining > 8 * len(axes):
        best = trials.best
        scale = trials.cost_scale
        for axis, point in _promising(trials, best, axes, untried):
            untried.remove(axis)
            descend(trials, [point], trials.remaining)
            if (best.score.cost or 0.0) - (trials.best.score.cost or 0.0) > WORTHWHILE * scale:
                break
        else:
            return


def _promising(trials: Trials, best: Trial, axes: list[int], untried: list[int]) -> list[tuple[int, Array]]:
    """For each decision whose move to an end of its range, or half way there, lowers the Lagrangian: that move."""
    multipliers = _multipliers(trials, best, axes)
    moves = []
    for axis in untried:
        here = best.point[axis]
        for position in sorted({0.0, here / 2, (1 + here) / 2, 1.0}):
            if abs(position - here) > ACTIVE:
                moves.append((axis, np.where(np.arange(len(best.point)) == axis, position, best.point)))
    values = [_lagrangian(score, multipliers) for score in trials.score([point for _, point in moves])]
    enough = _lagrangian(best.score, multipliers) - WORTHWHILE * trials.cost_scale
    found: dict[int, Array] = {}
    for position in np.argsort(values, kind="stable"):
        if values[position] < enough:
            found.setdefault(*moves[position])
    return list(found.items())


def _lagrangian(score: Score, multipliers: Array) -> float:
    return np.inf if score.cost is None else score.cost + float(multipliers @ np.array(score.margins))


def _multipliers(trials: Trials, best: Trial, axes: list[int]) -> Array:
    """Those of the limits, by non-negative least squares on the condition of stationarity."""
    margins = np.array(best.score.margins)
    active = margins > -ACTIVE
    multipliers = np.zeros(len(margins))
    if not active.any():
        return multipliers
    steps = difference_steps(best.point[axes])
    scores = trials.score(best.point + steps[:, None] * np.eye(len(best.point))[axes])
    around = [best.score if score.cost is None else score for score in scores]
    values = np.array([[score.cost, *score.margins] for score in around])
    slopes = (values - [best.score.cost, *margins]) / steps[:, None]
    identity = np.eye(len(axes))
    bounds = [-identity[:, best.point[axes] < ACTIVE], identity[:, best.point[axes] > 1 - ACTIVE]]
    solution, _ = nnls(np.hstack([slopes[:, 1:][:, active], *bounds]), -slopes[:, 0], maxiter=1000)
    multipliers[active] = solution[: active.sum()]
    return multipliers

"""Following an optimum whose limits have moved a little, which takes a few candidates where a descent takes dozens.

At an optimum the cost's gradient is a combination of those of the binding limits. So every way of moving onto the new
limits costs the same to first order, and the shortest will do. It is found from slopes that are measured once, and
corrected by the margins that it meets (the chord method). What a descent could gain on top is of second order, as is
the error of the predicted cost. So where that error is large, a descent takes over.
"""

from dataclasses import dataclass

import numpy as np

from sdc.arrays import Array
from sdc.optimize.descent import CLEARANCE, difference_steps
from sdc.optimize.genetic import Genetic
from sdc.optimize.least_distance import shortest_step
from sdc.optimize.space import Space
from sdc.optimize.trials import WORTHWHILE, Score, Trials, descent_length

#: The finite differences are so many times a descent's, since they must hold over a whole move.
WIDER = 30
CORRECTIONS = 6
#: How far inside a limit a correction aims, relative to how far outside it starts.
OVERSHOOT = 0.2
#: The error that the predicted cost may have: this share of the predicted change, and of the cost scale.
ERROR = 0.1, 5 * WORTHWHILE


@dataclass
class Following:
    """A search from an earlier optimum, in a space whose free decisions are all continuous.

    `slopes` are those of the cost and the margins, as [value, decision], by each decision or its logarithm. They are
    measured unless they are given, and are None again after a descent.
    """

    slopes: Array | None = None
    start: None = None

    def budget(self, space: Space) -> int:
        return descent_length(space.dimension)

    def explore(self, trials: Trials, rng: np.random.Generator, start: Array | None) -> None:
        Genetic().explore(trials, rng, start)

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        spans = np.array(list(trials.space.spans.values()))
        (here,) = trials.score([start])
        if here.cost is not None and self.slopes is None:
            self.slopes = _measure(trials, start, here) / spans
        if here.cost is None or self.slopes is None or not _follow(trials, start, here, self.slopes * spans):
            self.slopes = None
            Genetic().refine(trials, rng, trials.best.point if trials.best and trials.best.score.feasible else start)


def _measure(trials: Trials, start: Array, here: Score) -> Array:
    """The Jacobian in the unit cube. A decision whose difference fails has no slope."""
    steps = WIDER * difference_steps(start)
    around = [here if score.cost is None else score for score in trials.score(start + np.diag(steps))]
    return (np.array([_values(score) for score in around]) - _values(here)).T / steps


def _follow(trials: Trials, start: Array, here: Score, jacobian: Array) -> bool:
    """Whether it found a design on the limits that costs about what was predicted."""
    scale = trials.cost_scale
    gradient = jacobian[0] / scale
    slopes = jacobian[1:]

    def step(pull: Array, margins: Array) -> Array | None:
        """The move nearest to −pull that keeps the limits, by their slopes."""
        needed = margins + CLEARANCE * slopes.any(axis=1) - slopes @ pull
        found = shortest_step(-slopes, needed, pull - start, pull + 1 - start)
        return None if found is None else found - pull

    downhill = step(gradient, np.array(here.margins))
    if downhill is None:
        return False
    pull = gradient + downhill  # the part of the gradient that limits and bounds hold. The rest is taken for noise
    move = step(pull, np.array(here.margins))
    if move is None:
        return False
    change = float(gradient @ move)
    allowed = ERROR[0] * abs(change) + ERROR[1]
    for _ in range(min(CORRECTIONS, trials.remaining)):
        (there,) = trials.score([(start + move).clip(0, 1)])
        if there.cost is None:
            return False
        margins = np.array(there.margins)
        corrected = step(pull, margins + OVERSHOOT * margins.clip(0) - slopes @ move)
        if corrected is None:
            return False
        if there.feasible and pull @ (move - corrected) < allowed / 3:
            moved = float(gradient @ move)
            bend_of_cost = (there.cost - _values(here)[0]) / scale - moved
            return abs(bend_of_cost) + abs(moved - change) < allowed
        move = corrected
    return False


def _values(score: Score) -> Array:
    return np.array([score.cost, *score.margins])

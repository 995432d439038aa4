"""Following an optimum whose limits have moved a little, which takes a few candidates where a descent takes dozens.

At an optimum the cost's gradient is a combination of those of the binding limits. So every way of moving onto the new
limits costs the same to first order, and the shortest will do. It is found from slopes that are measured once, and
corrected by the margins that it meets, by the secant method. What a descent could gain on top is of second order in the
length of the move, so a descent takes over where that is long.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdc.arrays import Array
from sdc.optimize.descent import CLEARANCE, difference_steps, differenced
from sdc.optimize.genetic import Genetic
from sdc.optimize.least_distance import shortest_step
from sdc.optimize.space import Space
from sdc.optimize.trials import WORTHWHILE, Score, Trials, descent_length

#: The finite differences are so many times a descent's, since they must hold over a whole move.
WIDER = 30
#: A limit or bound binds at the optimum if it stops a step downhill of this length.
PROBE = 0.1
#: A move is long if the decisions' effects on the cost add up to this share of the cost scale.
LONG = 0.05
CORRECTIONS = 6
#: How far inside a limit a correction aims, relative to how far outside it starts.
OVERSHOOT = 0.2
#: The slack that may be left, as a cost: this share of the move's effects, and of the cost scale.
SLACK = 0.05, 2 * WORTHWHILE


@dataclass
class Tangent:
    """What is known at an optimum: its `margins`, and once they are measured, the `slopes` there.

    Slopes are by each decision or its logarithm, so that they hold for other ranges too. Their rows are the cost's,
    each margin's, and last the part of the cost's that limits and bounds hold. The rest of it is taken for noise.
    """

    margins: Sequence[float]
    slopes: Array | None = None
    #: Whether it has been confirmed as an optimum, and is not just where one descent ended.
    converged: bool = True


class LocalSearch:
    """What searches share that differ from the usual one only in how they `refine` a design."""

    start: None = None

    def budget(self, space: Space) -> int:
        return descent_length(space.dimension)

    def explore(self, trials: Trials, rng: np.random.Generator, start: Array | None) -> None:
        Genetic().explore(trials, rng, start)


@dataclass
class Following(LocalSearch):
    """A search from an earlier optimum, in a space whose free decisions are all continuous."""

    tangent: Tangent
    longest: float = LONG
    #: Whether it has needed no descent.
    followed: bool = False

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        spans = np.array(list(trials.space.spans.values()))
        (here,) = trials.score([start])
        if here.cost is not None:
            if self.tangent.slopes is None:
                self.tangent.slopes = _measure(trials, start, np.array(self.tangent.margins)) / spans
            self.followed = _follow(trials, start, here, self.tangent.slopes * spans, self.longest)
        if not self.followed:
            trials.budget += trials.used  # the descent is not to be shorter for the attempt
            Genetic().refine(trials, rng, start)


def _measure(trials: Trials, start: Array, margins: Array) -> Array:
    """A tangent's slopes in the unit cube."""
    here, around, steps = differenced(trials.score, start, WIDER * difference_steps(start))
    jacobian = (np.array([_values(score) for score in around]) - _values(here)).T / steps
    gradient = jacobian[0]
    size = max(float(np.linalg.norm(gradient)), 1e-300) / PROBE
    downhill = _step(start, gradient / size, jacobian[1:], margins)
    return np.vstack([jacobian, gradient if downhill is None else gradient + size * downhill])


def _follow(trials: Trials, start: Array, here: Score, jacobian: Array, longest: float) -> bool:
    """Whether a short move has led to a design on the limits."""
    gradient = jacobian[0] / trials.cost_scale
    held = jacobian[-1] / trials.cost_scale
    slopes = jacobian[1:-1]
    last = np.zeros(len(start))
    margins = np.array(here.margins)
    move = _step(start, held, slopes, margins)
    for _ in range(min(CORRECTIONS, trials.remaining)):
        if move is None or (effects := float(np.abs(gradient * move).sum())) > longest:
            return False
        (there,) = trials.score([(start + move).clip(0, 1)])
        if there.cost is None:
            return False
        slopes = _rescaled(slopes, move - last, np.array(there.margins) - margins)
        last = move
        margins = np.array(there.margins)
        move = _step(start, held, slopes, margins + OVERSHOOT * margins.clip(0) - slopes @ last)
        if there.feasible and move is not None and held @ (last - move) < SLACK[0] * effects + SLACK[1]:
            return True
    return False


def _rescaled(slopes: Array, move: Array, changes: Array) -> Array:
    """The slopes, made steeper or flatter as the changes over a move show. A move along a limit shows little."""
    predicted = slopes @ move
    doubt = (0.2 * np.linalg.norm(slopes, axis=1) * np.linalg.norm(move)) ** 2 + 1e-300
    factors = (changes * predicted + doubt) / (predicted**2 + doubt)
    return slopes * factors.clip(0.5, 2)[:, None]


def _step(start: Array, gradient: Array, slopes: Array, margins: Array) -> Array | None:
    """The move nearest to −gradient that stays in the cube and keeps the limits, by their slopes."""
    needed = margins + CLEARANCE * slopes.any(axis=1) - slopes @ gradient
    found = shortest_step(-slopes, needed, gradient - start, gradient + 1 - start)
    return None if found is None else found - gradient


def _values(score: Score) -> Array:
    return np.array([score.cost, *score.margins])

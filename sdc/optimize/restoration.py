"""Restoring feasibility by cutting planes, where a descent has stalled just outside its limits.

A limit may be the greatest of several smooth functions, as the peak sensitivity is over the frequencies. An optimum
then often lies where two of them are equal. A descent knows only the slope on its own side of that kink, so each step
that mends one breaks the other. Here every linearisation is kept as a cut, and the next point is the one nearest to the
start that keeps them all. The cost is left out, since near an optimum all short ways onto the limits cost about the
same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.optimize.descent import CLEARANCE, difference_steps, differenced
from sdc.optimize.following import OVERSHOOT, LocalSearch
from sdc.optimize.least_distance import shortest_step
from sdc.optimize.trials import Trials


class Cut(NamedTuple):
    """The limits as linearised at one point: `margins` + `slopes` @ (x − start) must not be positive."""

    margins: Array
    slopes: Array


class Restoration(LocalSearch):
    """A search for a feasible design near a start, in a space whose free decisions are all continuous."""

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        cuts: list[Cut] = []
        point: Array | None = start
        while point is not None:
            (here,) = trials.score([point])
            if here.cost is None or here.feasible or trials.remaining <= 2 * len(start) + 1:
                return
            cuts.append(_linearise(trials, point, start))
            point = _nearest_point(start, cuts)


def _linearise(trials: Trials, point: Array, start: Array) -> Cut:
    """It aims inside each limit that has a slope, in proportion to the worst violation."""
    here, around, steps = differenced(trials.score, point, difference_steps(point))
    margins = np.array(here.margins)
    slopes = (np.array([each.margins for each in around]) - margins).T / steps
    spare = (CLEARANCE + OVERSHOOT * margins.max()) * slopes.any(axis=1)
    return Cut(margins + spare - slopes @ (point - start), slopes)


def _nearest_point(start: Array, cuts: Sequence[Cut]) -> Array | None:
    """Cuts of a limit that is not convex may contradict each other, so the oldest are left out until they do not."""
    for first in range(len(cuts)):
        slopes = np.vstack([cut.slopes for cut in cuts[first:]])
        margins = np.concatenate([cut.margins for cut in cuts[first:]])
        step = shortest_step(-slopes, margins, -start, 1 - start)
        if step is not None:
            return (start + step).clip(0, 1)
    return None

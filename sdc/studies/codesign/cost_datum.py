"""The costs from which a design's own is measured, so that a fixed charge steers neither the search nor the samples.

Both are those of plants at rest, and so take no runs. They need only be rough.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sdc.errors import InputError
from sdc.optimize.decisions import extremes
from sdc.optimize.genetic import Genetic
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import HOPELESS, Score, Trials, descent_length
from sdc.parallel.workers import Workers
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.scoring import SteadyScorer

#: A sample grows while that would save this share of the cost at stake, in the margin or the cost's standard error.
WORTH_ENLARGING = 0.0025


class CostDatum(NamedTuple):
    """The least cost if nothing ever moved: `floor` with no limits, and `nominal` within them."""

    floor: float = 0.0
    nominal: float = 0.0

    def scale(self, cost: float) -> float:
        """What uncertainty adds to the cost, or a hundredth of what the limits add if that is more."""
        return max(abs(cost - self.nominal), abs(cost - self.floor) / 100)

    def at_stake(self, cost: float) -> float:
        """What the decisions add to the cost. The floor may be far off, so this is a few `scale`s at most."""
        return min(abs(cost - self.floor), 4 * self.scale(cost))


def steady_scorer(cases: CaseSet) -> CaseScorer:
    """Scores designs as if nothing ever moved."""
    return CaseScorer(cases, [SteadyScorer(problem) for problem in cases.problems], range(len(cases)))


def cost_datum(cases: CaseSet, space: Space, probes: Sequence[Design], workers: Workers) -> CostDatum:
    """Both are zero if no probe has a cost at rest."""
    scorer = partial(_at_rest, steady_scorer(cases))
    priced = [(score, design) for design in probes if (score := scorer(design)).cost is not None]
    if not priced:
        return CostDatum()
    floor = _floor(scorer, space, min(priced, key=lambda each: each[0].cost or 0.0)[1])
    start = min(priced, key=lambda each: each[0].rank)[1]
    return CostDatum(floor, _nominal(scorer, space, start, floor, workers))


def _at_rest(scorer: CaseScorer, design: Design) -> Score:
    """A user's cost need not be defined at rest, where a standard deviation is zero, since no run is."""
    try:
        with np.errstate(all="ignore"):
            return scorer(design)
    except InputError:
        return Score(None, HOPELESS, "undefined cost")


def _floor(scorer: Callable[[Design], Score], space: Space, design: Design) -> float:
    """Each decision in turn goes to its cheaper end."""

    def cost(design: Design) -> float:
        found = scorer(design).cost
        return math.inf if found is None else found

    for name, decision in space.free.items():
        design = min([design, *(design | {name: end} for end in extremes(decision))], key=cost)
    return cost(design)


def _nominal(scorer: Callable[[Design], Score], space: Space, start: Design, floor: float, workers: Workers) -> float:
    """One local search over the plant's own decisions."""
    sizes = Space({**space.decisions, **{name: start[name] for name in space.tuning}})
    trials = Trials(sizes, scorer, 2 * descent_length(sizes.dimension), workers, cost_floor=floor, rough=True)
    Genetic().refine(trials, np.random.default_rng(0), sizes.point(start))
    cost = trials.best.score.cost if trials.best else None
    return floor if cost is None else cost

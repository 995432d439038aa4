"""The default way to a design: multi-start, for each combination of the discrete decisions.

The starts are screened and solved on a rough estimator. Only the best few different optima are then solved again with
the full one, at each order of a series and in each round of verification.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sdc import sizes
from sdc.arrays import by_name
from sdc.optimize import multistart
from sdc.optimize.space import Design
from sdc.studies.chance.descent import LocalOptimum, descend_each
from sdc.studies.chance.estimators import Estimator, SeriesEstimator
from sdc.studies.chance.problem import ChanceProblem
from sdc.studies.session import Session
from sdc.uncertainty.samplers import unit_points

#: The local optima of one combination that are carried on to higher orders and tighter limits.
KEPT = 3
#: The operations of an estimate below which a problem gets more starts.
CHEAP = 100_000


class MultiStart:
    """Finds local optima once with a rough estimator, and from then on improves the best few."""

    def __init__(self, session: Session) -> None:
        self.session = session
        #: A result's `details["solver"]`.
        self.summary: dict[str, Any] = {"evaluations": 0, "failures": Counter[str]()}

    def __call__(
        self, estimator: Estimator, targets: Sequence[float], earlier: Sequence[LocalOptimum]
    ) -> list[LocalOptimum]:
        """Designs whose indices keep `targets`, best first."""
        problem = estimator.problem
        if not earlier:
            rough = estimator.rough()
            starts = self._starts(rough, targets)
            found = self._descend("Solving from several starts", rough, targets, starts, False)
            if not problem.ranges:  # the starts were not screened
                self.summary["failures"].update(each.score.failure for each in found if each.score.failure)
            if shut := self._shut(rough, min(found, key=lambda each: each.score.rank).design):
                found += self._descend("Solving from lower bounds", rough, targets, shut, True)
            earlier = _distinct(problem, found)
            self.summary["starts"] = len(found)
        designs = [found.design for found in earlier]
        title = f"Solving at order {estimator.order}" if isinstance(estimator, SeriesEstimator) else "Solving"
        found = _distinct(problem, self._descend(title, estimator, targets, designs, True))
        if found[0].score.failure and not earlier[0].score.failure and problem.ranges:
            # The earlier estimator led to where this one fails, so this one must find its own way.
            starts = self._starts(estimator, targets, 2)
            found = _distinct(problem, self._descend("Solving from other starts", estimator, targets, starts, False))
        return found

    def _starts(self, estimator: Estimator, targets: Sequence[float], most: int | None = None) -> list[Design]:
        """For each combination: the plant's own design, the best of a Sobol screen, and others spread evenly."""
        problem, settings = estimator.problem, self.session.settings
        space, ranges = problem.space, problem.ranges
        combinations = multistart.combinations(space)
        own = space.design(space.point({**problem.own_design, **(settings.start or {})}))
        if not ranges:
            return [own | combination for combination in combinations]
        count = settings.candidates or (8 if estimator.work < CHEAP and len(combinations) <= 4 else 4)
        sizes.CANDIDATES.check(count, "candidates=")
        positions = by_name(unit_points("sobol", 8 * count, len(ranges), self.session.rng("starts")), ranges).tolist()
        screen = [{name: ranges[name].value(at) for name, at in zip(ranges, row, strict=True)} for row in positions]
        groups = [[own | combination | continuous for continuous in [{}, *screen]] for combination in combinations]
        task, screened = partial(estimator.score, targets=targets), list(itertools.chain(*groups))
        answers = iter(self.session.map("Screening starts", task, screened, work=estimator.work))
        starts = []
        for designs in groups:
            scores = list(itertools.islice(answers, len(designs)))
            self.summary["failures"].update(score.failure for score in scores if score.failure)
            ranked = sorted(range(len(designs)), key=lambda i: scores[i].rank)
            preferred = [i for i in [0, *ranked[: count // 2], *range(len(designs))] if not scores[i].failure]
            starts += [designs[i] for i in list(dict.fromkeys(preferred))[: most or count] or ranked[:1]]
        return starts

    def _shut(self, estimator: Estimator, best: Design) -> list[Design]:
        """The plant's own design with one decision at its lower bound, in the best combination.

        A shut valve or a unit left out often makes an optimum, which IPOPT's barrier steers other starts away from.
        """
        problem = estimator.problem
        if self.session.settings.candidates or estimator.work >= CHEAP:
            return []
        own = best | {name: problem.own_design[name] for name in problem.ranges}
        return [own | {name: each.low} for name, each in problem.ranges.items()]

    def _descend(
        self, title: str, estimator: Estimator, targets: Sequence[float], starts: Sequence[Design], near: bool
    ) -> list[LocalOptimum]:
        session, problem = self.session, estimator.problem
        with session.timed("search"):
            found = descend_each(session, title, estimator, targets, starts, near)
        self.summary["evaluations"] += sum(each.evaluations for each in found)
        session.checkpoint.best = min(found, key=lambda each: each.score.rank).summary(problem.pricing.sign)
        return found


def _distinct(problem: ChanceProblem, found: Sequence[LocalOptimum]) -> list[LocalOptimum]:
    """The best few different designs of each combination, best first. Only the best may be infeasible."""
    kept: list[LocalOptimum] = []
    for each in sorted(found, key=lambda each: each.score.rank):
        combination = multistart.combination_of(problem.space, each.design)
        rivals = [other for other in kept if multistart.combination_of(problem.space, other.design) == combination]
        if not rivals or (
            len(rivals) < KEPT and each.score.feasible and not any(_same(problem, each, r) for r in rivals)
        ):
            kept.append(each)
    return kept


def _same(problem: ChanceProblem, one: LocalOptimum, other: LocalOptimum) -> bool:
    """Whether two feasible designs lie close together, or on one flat valley."""
    apart = np.abs(problem.space.point(one.design) - problem.space.point(other.design)).max(initial=0)
    return bool(apart < 0.02) or math.isclose(one.score.cost or 0.0, other.score.cost or 0.0, rel_tol=1e-6)

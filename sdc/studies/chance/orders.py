"""Raising the order of a series until its estimates settle."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sdc.errors import SolverError
from sdc.studies.chance.descent import Found
from sdc.studies.chance.estimators import Estimator, SeriesEstimator
from sdc.studies.chance.statistics import Statistic, index_of
from sdc.studies.chance.taylor import MOST_TERMS, term_count

Finder = Callable[[Estimator, Sequence[float], Sequence[Found]], list[Found]]

#: A series has settled when one more order moves no estimate by more than this many standard deviations.
SETTLED = 0.02
#: The highest order that is chosen unasked, the most numbers in its table of terms, and its most operations.
HIGHEST, LARGEST_TABLE, MOST_WORK = 6, 2**25, 5e6


@dataclass(frozen=True)
class Rung:
    """The designs of one order, best first, and how far that order moved the estimates at the best."""

    estimator: SeriesEstimator
    found: list[Found]
    change: float


def climb(
    estimator: SeriesEstimator, find: Finder, targets: Sequence[float], orders: range, choose: bool
) -> list[Rung]:
    """Design at each of `orders` in turn. If the order is ours to `choose`, stop once it settles or costs too much."""
    rungs: list[Rung] = []
    for order in orders:
        if choose and rungs and not _affordable(replace(estimator, order=order)):
            break
        current = replace(estimator, order=order)
        found = find(current, targets, rungs[-1].found if rungs else [])
        rungs.append(Rung(current, found, _change(current, found[0])))
        # Symmetry can cancel every second-order term, so the second order proves nothing.
        if choose and ((order > 2 and rungs[-1].change <= SETTLED) or math.isnan(rungs[-1].change)):
            break
    return rungs


def steadiest(rungs: Sequence[Rung]) -> Rung:
    """The last order if it has settled, or else the one that moved the estimates least."""
    if rungs[-1].change <= SETTLED:
        return rungs[-1]
    return min(reversed([rung for rung in rungs if not math.isnan(rung.change)] or rungs), key=lambda rung: rung.change)


def _affordable(estimator: SeriesEstimator) -> bool:
    terms = term_count(len(estimator.problem.drawn), estimator.order)
    if terms > MOST_TERMS or terms * len(estimator.draws) > LARGEST_TABLE:
        return False
    return estimator.order <= 2 or replace(estimator, order=estimator.order - 1).work * 3 <= MOST_WORK


def _change(estimator: SeriesEstimator, found: Found) -> float:
    """The largest move from the order below, in standard deviations. NaN if there is nothing to estimate."""
    problem = estimator.problem
    try:
        point = problem.point(found.design, thorough=True)
    except SolverError:
        return math.nan
    estimate = estimator.estimate(point)
    limits = [(index_of(requirement), requirement) for requirement in problem.requirements]
    watched = [(s, r) for s, r in [*limits, *((s, None) for s in estimate.priced)] if s.kind != "nominal"]
    if not watched or not estimate.complete:
        return math.nan
    if estimator.order == 1:
        return math.inf
    high, low = estimate.response, replace(estimator, order=estimator.order - 1).response(point)
    change = 0.0
    for statistic, requirement in watched:
        now, before = high.value(statistic), low.value(statistic)
        std = high.value(Statistic("std", statistic.name))
        room = 0.0 if requirement is None else requirement.sign * (requirement.limit - now)
        if std > 1e-12 * abs(now) and room < std + 3 * abs(now - before):
            change = max(change, abs(now - before) / std)
    return change

"""Raising the order of a series until its estimates converge, and judging it against the plant.

The change of an order is the largest move of a watched statistic from the order below, at the best design, in
standard deviations of its variable. A limit that lies far off is not watched.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from sdc.errors import SolverError
from sdc.studies.chance.descent import LocalOptimum
from sdc.studies.chance.estimators import Estimate, Estimator, SeriesEstimator
from sdc.studies.chance.propagation import SampledPlant
from sdc.studies.chance.statistics import SteadyStatistic, index_of
from sdc.studies.chance.taylor import MOST_TERMS, term_count
from sdc.studies.limits import Requirement

Finder = Callable[[Estimator, Sequence[float], Sequence[LocalOptimum]], list[LocalOptimum]]

#: A series has settled when one more order moves no estimate by more than this many standard deviations.
SETTLED = 0.02
#: A series matches the plant if its quantiles are the plant's at probabilities within this distance, in normal scores.
MATCHING = 0.1
#: The highest order that is chosen unasked, the most numbers in its table of terms, and its most operations.
HIGHEST, LARGEST_TABLE, MOST_WORK = 6, 2**25, 5e6


@dataclass(frozen=True)
class OrderTrial:
    """The designs of one order, best first, and how far that order moved the estimates at the best."""

    estimator: SeriesEstimator
    found: list[LocalOptimum]
    change: float


def raise_order(
    estimator: SeriesEstimator, find: Finder, targets: Sequence[float], orders: range, choose: bool
) -> list[OrderTrial]:
    """Design at each of `orders` in turn. If the order is ours to `choose`, stop once it settles or costs too much."""
    trials: list[OrderTrial] = []
    for order in orders:
        if choose and trials and not affordable(estimator, order):
            break
        current = replace(estimator, order=order)
        found = find(current, targets, trials[-1].found if trials else [])
        trials.append(OrderTrial(current, found, _change(current, found[0])))
        # Symmetry can cancel every second-order term, so the second order proves nothing.
        if choose and ((order > 2 and trials[-1].change <= SETTLED) or math.isnan(trials[-1].change)):
            break
    return trials


def most_converged(trials: Sequence[OrderTrial]) -> OrderTrial:
    """The last order if it has settled, or else the one that moved the estimates least."""
    if trials[-1].change <= SETTLED:
        return trials[-1]
    return min(
        reversed([trial for trial in trials if not math.isnan(trial.change)] or trials), key=lambda trial: trial.change
    )


def matches_plant(trial: OrderTrial, runs: int) -> bool:
    """Whether the series agrees with the plant itself at its best design, on the first `runs` points of its sample."""
    estimator = trial.estimator.first(runs)
    try:
        point = estimator.problem.point(trial.found[0].design, thorough=True)
    except SolverError:
        return True
    estimate, plant = estimator.estimate(point), SampledPlant(estimator.problem, point, estimator.draws)
    for statistic, requirement in _watched(estimate):
        value = estimate.propagation.value(statistic)
        if statistic.kind in ("mean", "std"):
            allowed = SETTLED * plant.value(SteadyStatistic("std", statistic.name))
            low, high = plant.value(statistic) - allowed, plant.value(statistic) + allowed
        else:
            shares = ndtr(ndtri(statistic.probability) + np.array([-MATCHING, MATCHING])).tolist()
            ends = [plant.value(statistic._replace(probability=share)) for share in shares]
            low, high = np.sort(ends)
            # An error does no harm to a limit that is much further off than the error is large.
            if requirement and requirement.kept(value + 3 * requirement.sign * np.abs(np.array(ends) - value).max()):
                continue
        if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
            return False
    return True


def _watched(estimate: Estimate) -> list[tuple[SteadyStatistic, Requirement | None]]:
    """The uncertain statistics that the design rests on, each with its limit if it has one."""
    problem = estimate.problem
    asked = [*((index_of(r), r) for r in problem.requirements), *((s, None) for s in estimate.priced)]
    return [(s, r) for s, r in asked if problem.varies(s)]


def affordable(estimator: SeriesEstimator, order: int) -> bool:
    """Whether an order may be chosen unasked. Each takes about three times the work of the one before."""
    terms = term_count(len(estimator.problem.centre), order)
    if terms > MOST_TERMS or terms * len(estimator.draws) > LARGEST_TABLE:
        return False
    return order <= 2 or 3 * replace(estimator, order=order - 1).work <= MOST_WORK


def _change(estimator: SeriesEstimator, found: LocalOptimum) -> float:
    """The largest move from the order below, in standard deviations. NaN if there is nothing to estimate."""
    try:
        point = estimator.problem.point(found.design, thorough=True)
    except SolverError:
        return math.nan
    estimate = estimator.estimate(point)
    watched = _watched(estimate)
    if not watched or not estimate.complete:
        return math.nan
    if estimator.order == 1:
        return math.inf
    high, low = estimate.propagation, replace(estimator, order=estimator.order - 1).propagate(point)
    change = 0.0
    for statistic, requirement in watched:
        now, before = high.value(statistic), low.value(statistic)
        stds = [each.value(SteadyStatistic("std", statistic.name)) for each in (low, high)]
        std = min((each for each in stds if each > 1e-12 * abs(now)), default=0.0)
        room = 0.0 if requirement is None else requirement.sign * (requirement.limit - now)
        if std and room < std + 3 * abs(now - before):
            change = max(change, abs(now - before) / std)
    return change

"""The worst that a region Θ of parameters can do to a process (Walz, Djelassi and Mitsos, 2019), by local searches.

worst case      max over θ of  min over d of  cost(d, θ)      the designer learns the truth
single design   min over d of  max over θ of  cost(d, θ)      with the limits kept all over Θ
regret of d     max over θ of  cost(d, θ) − min over d′ of cost(d′, θ)
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.nlp import INFEASIBLE
from sdc.studies.experiment.confidence_region import Maximum, Region
from sdc.studies.steady.nlp import Optimiser, ScenarioOptimum
from sdc.studies.steady.process import Process

#: Of the cost's scale.
TOLERANCE = 1e-6
#: The most local optima of the process that are followed, and the most scenarios that a single design must meet.
MOST_BRANCHES, MOST_SCENARIOS = 4, 20


class SingleDesign(NamedTuple):
    """One design for a whole region, and its highest cost there."""

    point: Array
    cost: float


def worst_case(optimiser: Optimiser, region: Region) -> tuple[Maximum, ScenarioOptimum | None]:
    """Max–min: the parameters whose own best design costs most, and that design. None if none was found.

    The search follows local optima from the nominal one. Whenever a wider search finds a better design at the maximum,
    that design's branch is followed too.
    """
    branches = [optimiser.nominal]
    while True:
        maximum = region.maximise(partial(_least_cost, optimiser, branches), ascents=2)
        if maximum.value == math.inf:
            return maximum, None
        best = optimiser.best(maximum.sample, branches, starts=3)
        if best.cost >= maximum.value - TOLERANCE * optimiser.process.cost_scale or len(branches) == MOST_BRANCHES:
            return maximum._replace(value=best.cost), best
        branches.append(best)


def single_design(optimiser: Optimiser, region: Region, first: Array) -> SingleDesign:
    """Min–max: the design that keeps the limits all over the region at the least highest cost.

    Each round designs for the scenarios so far, beginning with `first`, and adds the parameters that are worst for
    that design. Raises a SolverError if there is no such design.
    """
    process, scenarios, solution = optimiser.process, [first], optimiser.nominal
    tolerances = np.append(TOLERANCE * process.cost_scale, 100 * process.margins * process.scales)
    while True:
        solution = optimiser.best(np.array(scenarios), [solution], starts=1)
        maxima = [region.maximise(partial(_value, process, solution.point, row), 2) for row in range(len(tolerances))]
        beyond = (
            np.array([maximum.value for maximum in maxima]) - np.append(solution.cost, process.ceilings) > tolerances
        )
        if not beyond.any() or len(scenarios) >= MOST_SCENARIOS:
            if beyond[1:].any() or maxima[0].value == math.inf:
                raise SolverError("No single design was found that keeps the limits for all possible parameters.")
            return SingleDesign(solution.point, maxima[0].value)
        scenarios += list(
            np.unique([maximum.sample for maximum, bad in zip(maxima, beyond, strict=True) if bad], axis=0)
        )


def worst_regret(optimiser: Optimiser, region: Region, point: Array) -> float:
    """The most that a design can lose against the best one for the true parameters."""

    def regret(sample: Array) -> tuple[float, Array]:
        own, least = _value(optimiser.process, point, 0, sample), _least_cost(optimiser, [optimiser.nominal], sample)
        return own[0] - least[0], own[1] - least[1]

    maximum = region.maximise(regret, ascents=2 * len(optimiser.process.parameters.names))
    least = optimiser.best(maximum.sample, [optimiser.nominal]).cost
    return max(_value(optimiser.process, point, 0, maximum.sample)[0] - least, 0.0)


def _least_cost(optimiser: Optimiser, branches: list[ScenarioOptimum], sample: Array) -> tuple[float, Array]:
    try:
        best = optimiser.best(sample, branches, starts=0)
    except SolverError as error:
        return math.inf if error.reason == INFEASIBLE else math.nan, np.zeros(len(sample))
    return best.cost, optimiser.gradient(best, sample)


def _value(process: Process, point: Array, row: int, sample: Array) -> tuple[float, Array]:
    """One of a design's values. Having no steady state is worse than any."""
    roots = process.roots(point, sample)
    value = float(process.values(point, sample, roots)[0, row])
    if math.isnan(value):
        return math.inf, np.zeros(len(sample))
    return value, process.jacobian_by_sample(point, sample, roots[0])[row]

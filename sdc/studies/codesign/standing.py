"""What an alternative's best design costs on one sample, and how surely two such costs differ.

A sample is wrong about a cost in two ways: in the estimates that the cost reads, and in the quantiles by which the
limits have sized the design. To first order, both are the error of the Lagrangian

    L = cost + Σ shadow price × (the limit's quantile − its bound),

which is also the cost of the design that would lie exactly on its limits. Its error comes from balanced half-samples
(McCarthy, 1969). Run n belongs to group n mod 32, and each row of a Hadamard matrix picks half of the groups. An
estimate from half of the runs scatters about the whole sample's as that does about the truth, also for a quantile.
Alternatives meet the same runs and are halved alike, so whatever error they share cancels in their difference.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard
from scipy.special import stdtrit

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.optimize.decisions import Range
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score, Trial
from sdc.studies.codesign.acceptance import ATTEMPTS
from sdc.studies.codesign.analysis.explanation import SECONDS
from sdc.studies.codesign.analysis.shadow_prices import TOUCHING, UnpricedError, Winner, shadow_prices
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.problem import Shares
from sdc.studies.codesign.refinement import Target
from sdc.studies.codesign.solve import margins_at_optimum
from sdc.studies.codesign.values import RunValues

GROUPS = 32
#: Which groups each half-sample holds, as [half, group].
HALVES = hadamard(GROUPS)[1:] > 0
#: That of the interval on a difference.
CONFIDENCE = 0.95

#: A case's values, from its position and its runs.
Estimate = Callable[[int, RunSample], RunValues]


@dataclass(frozen=True, eq=False)
class Standing:
    """The `score` of a design on so many `runs`. It holds no runs itself.

    hopeful: whether it may keep its limits, as far as so few runs can tell.
    deviations: those of each half-sample's cost from the score's. None where they cannot be told.
    """

    design: Design
    score: Score
    runs: int = 0
    hopeful: bool = False
    costs: Mapping[str, float] = field(default_factory=dict)
    deviations: Array | None = None


class Difference(NamedTuple):
    """One cost less another, with its standard error where that is known."""

    amount: float
    error: float | None

    @property
    def half_width(self) -> float | None:
        return None if self.error is None else float(stdtrit(GROUPS - 1, (1 + CONFIDENCE) / 2)) * self.error


def difference(one: Standing, other: Standing) -> Difference:
    """Both must have a cost."""
    assert one.score.cost is not None and other.score.cost is not None
    amount = one.score.cost - other.score.cost
    if one.deviations is None or other.deviations is None:
        return Difference(amount, None)
    return Difference(amount, math.sqrt(np.mean((one.deviations - other.deviations) ** 2)))


def by_sample(found: CaseSamples, target: Target, space: Space) -> Standing:
    """Of a design that was refined in this space for a target."""
    score = found.score(target.shares)
    if score.cost is None:
        return Standing(found.design, score, len(found))
    bare = Target([need.probability for need in found.cases.constraints], len(found), target.rare)
    hopeful = found.score(bare.shifted(-ATTEMPTS[0][1])).feasible
    standing = Standing(found.design, score, len(found), hopeful, found.cases.amounts(found.values()))

    def estimate(case: int, sample: RunSample) -> RunValues:
        return sample.judged(found.cases.shares_of(case, target.shares))

    if not target.accepts(found):
        return _with_deviations(standing, partial(_lagrangian, estimate, target.shares, {}), found)
    standing = replace(standing, score=score._replace(violation=0.0), hopeful=True)
    prices = _prices(found, Winner(margins_at_optimum(found, target), _ranges(space), by_index=False))
    if prices is None:
        return standing
    return _with_deviations(standing, partial(_lagrangian, estimate, target.shares, prices), found)


def by_index(found: CaseSamples, winner: Trial, space: Space) -> Standing:
    """Of the winner by the index, from the search's own runs."""
    costs = found.cases.amounts([sample.indices() for sample in found.samples])
    standing = Standing(winner.design, winner.score, len(found), winner.score.feasible, costs)
    prices = _prices(found, Winner(winner.score.margins, _ranges(space), by_index=True)) if standing.hopeful else None
    if prices is None:
        return standing
    return _with_deviations(standing, partial(_lagrangian, lambda _, sample: sample.indices(), (), prices), found)


def _ranges(space: Space) -> dict[str, Range]:
    return {name: each for name, each in space.free.items() if isinstance(each, Range)}


def _prices(found: CaseSamples, optimum: Winner) -> dict[int, float] | None:
    """The shadow price of each limit that binds with a probability, by its position. None if they cannot be found."""
    pairs = enumerate(zip(found.cases.constraints, optimum.margins, strict=False))
    binding = {position for position, (need, margin) in pairs if need.probability and margin > -TOUCHING}
    if not (binding and optimum.ranges):
        return {}
    if not all(sample.runner.engine.quick for sample in found.samples):
        return None
    try:
        limits = shadow_prices(found, optimum, SECONDS)["limits"]
    except UnpricedError:
        return None
    return {each["limit"]: float(each["price"]) for each in limits if each["limit"] in binding}


def _lagrangian(estimate: Estimate, shares: Shares, prices: Mapping[int, float], found: CaseSamples) -> float:
    cases = found.cases
    values = [estimate(case, sample) for case, sample in enumerate(found.samples)]
    total = cases.sign * sum(cases.amounts(values).values())
    for position, price in prices.items():
        need = cases.constraints[position]
        quantile = values[cases.names.index(need.case)].ranking(need, shares[position] if shares else None)
        total += price * need.sign * (quantile - need.limit)
    return total


def _with_deviations(standing: Standing, lagrangian: Callable[[CaseSamples], float], found: CaseSamples) -> Standing:
    if min(map(len, found.samples)) < GROUPS:
        return standing
    try:
        whole = lagrangian(found)
        halves = (replace(found, samples=[_half(sample, groups) for sample in found.samples]) for groups in HALVES)
        deviations = np.array([lagrangian(half) - whole for half in halves])
    except (SolverError, InputError, KeyError):  # the last: a cost's `if` reads a row that is not watched
        return standing
    return replace(standing, score=standing.score._replace(cost=whole), deviations=deviations)


def _half(sample: RunSample, groups: Array) -> RunSample:
    kept = groups[np.arange(len(sample)) % GROUPS]
    return replace(sample, rows=sample.rows[:, kept], failed=sample.failed[kept])

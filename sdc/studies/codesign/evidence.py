"""A design's runs as the evidence that all kinds of study share."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design
from sdc.studies import verification
from sdc.studies.codesign import robustness
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.values import RunValues
from sdc.studies.limits import Requirement
from sdc.studies.verification import Bound, Evidence, Round


@dataclass(frozen=True, eq=False)
class Simulated:
    """What is kept of one design: its steady state, and its costs and sample or the reason why it has none.

    margins: those of the limits in the optimisation that chose it, if one did and it keeps them all.
    """

    nominal: dict[str, Any]
    costs: dict[str, float] = field(default_factory=dict)
    sample: RunSample | None = None
    failure: str | None = None
    margins: Sequence[float] | None = None


def tested(
    sample: RunSample,
    feasible: bool,
    margins: Sequence[float] | None = None,
    indices: RunValues | None = None,
    bound: Bound = verification.fixed_bound,
) -> Round[Simulated]:
    """The test of one sample. Its `indices` are the search's, or else the sample's own."""
    runner = sample.runner
    problem = runner.problem
    costs = problem.pricing.amounts(sample.values())
    kept = Simulated(problem.nominal({}, runner.candidate.point.steady), costs, sample, margins=margins)
    values = list(map((indices or sample.indices()).limited, problem.requirements))
    needs = problem.requirements
    fresh = sample.limited
    if problem.max_sensitivity:  # one more limit, which has the same value in every run
        peak = robustness.peak_sensitivity(runner.candidate)
        values.append(peak)
        needs = (*needs, Requirement(robustness.PEAK, "upper", problem.max_sensitivity, None))
        fresh = np.vstack([fresh, np.full(len(sample), peak)])
    evidence = Evidence(kept, runner.design, sum(costs.values()), feasible, values, fresh, bound)
    return verification.single(needs, evidence).final


def unsimulated(problem: Problem, design: Design, failure: str) -> Round[Simulated]:
    """A design that has no runs."""
    nominal = {}
    with suppress(SolverError):
        nominal = problem.nominal({}, problem.steady(design))
    values = [nominal.get(requirement.variable) for requirement in problem.requirements]
    evidence = Evidence(Simulated(nominal, failure=failure), design, None, False, values, np.empty((len(values), 0)))
    return verification.single(problem.requirements, evidence).final

"""A design's runs as the evidence that all kinds of study share."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design
from sdc.studies import verification
from sdc.studies.codesign import robustness
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.values import RunValues
from sdc.studies.limits import Requirement
from sdc.studies.verification import Bound, Evidence, Round


@dataclass(frozen=True, eq=False)
class Simulated:
    """What is kept of one design: each case's steady state, and its costs and samples or the reason why it has none.

    margins: those of the limits in the optimisation that chose it, if one did and it keeps them all.
    """

    nominals: Sequence[dict[str, Any]]
    costs: dict[str, float] = field(default_factory=dict)
    samples: CaseSamples | None = None
    failure: str | None = None
    margins: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class CasesRound(Round[Simulated]):
    """The test of one design in all its cases, each of which has a round of its own among the `parts`."""

    parts: Sequence[Round[Simulated]]

    @cached_property
    def limits(self) -> list[dict[str, Any]]:
        return [row for part in self.parts for row in part.limits]

    @property
    def shares(self) -> list[float | None]:
        return [share for part in self.parts for share in part.shares]

    @property
    def bands(self) -> list[dict[str, Any]]:
        return [band | {"case": part.requirements[0].case} for part in self.parts for band in part.bands]

    @property
    def joint(self) -> float | None:
        """That of the case in which it is least."""
        return min((part.joint for part in self.parts if part.joint is not None), default=None)


def tested(
    found: CaseSamples,
    feasible: bool,
    margins: Sequence[float] | None = None,
    indices: Sequence[RunValues] | None = None,
    bound: Bound = verification.fixed_bound,
) -> Round[Simulated]:
    """The test of one design's samples. Their `indices` are the search's, or else the samples' own."""
    costs = found.cases.amounts(found.values())
    nominals = [each.runner.problem.nominal({}, each.runner.candidate.point.steady) for each in found.samples]
    kept = Simulated(nominals, costs, found, margins=margins)
    parts = []
    for case, sample in enumerate(found.samples):
        problem = sample.runner.problem
        values = list(map((indices[case] if indices else sample.indices()).limited, problem.requirements))
        fresh = sample.limited
        if problem.max_sensitivity:  # one more limit, which has the same value in every run
            values.append(robustness.peak_sensitivity(sample.runner.candidate))
            fresh = np.vstack([fresh, np.full(len(sample), values[-1])])
        estimated = {position: each.figures for position, each in sample.rare.items()}
        evidence = Evidence(kept, found.design, sum(costs.values()), feasible, values, fresh, bound, estimated)
        parts.append(verification.single(problem.constraints, evidence).final)
    return _joined(found.cases, parts)


def unsimulated(cases: CaseSet, design: Design, failure: str) -> Round[Simulated]:
    """A design that has no runs."""
    nominals: list[dict[str, Any]] = []
    for problem, own in zip(cases.problems, cases.own_designs(design), strict=True):
        nominals.append({})
        with suppress(SolverError):
            nominals[-1] = problem.nominal({}, problem.steady(own))
    kept = Simulated(nominals, failure=failure)
    parts = []
    for problem, nominal in zip(cases.problems, nominals, strict=True):
        values = [nominal.get(requirement.variable) for requirement in problem.requirements]
        evidence = Evidence(kept, design, None, False, values, np.empty((len(values), 0)))
        parts.append(verification.single(problem.requirements, evidence).final)
    return _joined(cases, parts)


def _joined(cases: CaseSet, parts: Sequence[Round[Simulated]]) -> Round[Simulated]:
    if not cases.named:
        return parts[0]
    requirements: list[Requirement] = [each for part in parts for each in part.requirements]
    indices = [index for part in parts for index in part.evidence.indices]
    evidence = replace(parts[0].evidence, indices=indices, fresh=np.empty((len(indices), 0)))
    return CasesRound(requirements, [each.limit for each in requirements], evidence, parts)

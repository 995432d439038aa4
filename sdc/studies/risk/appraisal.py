"""Judging designs of a process: by their moments, by their quantiles, and on fresh samples of the true model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.nlp import INFEASIBLE
from sdc.studies.limits import Requirement
from sdc.studies.risk.moments import Moments
from sdc.studies.risk.optimum import Optimiser
from sdc.studies.risk.process import Process
from sdc.studies.risk.quantiles import Quantiles
from sdc.studies.session import Session
from sdc.uncertainty.confidence import lower_bound
from sdc.uncertainty.distributions import Joint, square_root
from sdc.uncertainty.samplers import unit_points


@dataclass(frozen=True, eq=False)
class Checked:
    """A design with its fresh sample, as `verification.Evidence`."""

    point: Array
    objective: float
    feasible: bool
    indices: Sequence[float | None]
    fresh: Array


@dataclass(frozen=True, eq=False)
class Appraisal:
    """`runs` samples make the quantiles that are optimised, and `fresh_runs` others check any design."""

    process: Process
    requirements: Sequence[Requirement]
    parameters: Joint
    errors: Joint
    probability: float
    runs: int
    fresh_runs: int
    session: Session

    @cached_property
    def optimiser(self) -> Optimiser:
        return Optimiser(self.process)

    @cached_property
    def moments(self) -> Moments:
        groups = [group for group in (self.parameters, self.errors) if group.names]
        roots = [square_root(group.covariance, group.names, "The covariance") for group in groups]
        return Moments(self.process, block_diag(*roots), self._levels)

    @cached_property
    def quantiles(self) -> Quantiles:
        return Quantiles(self.process, self.draw("sobol", self.runs, "quantiles"), self._levels)

    def draw(self, sampler: str, count: int, *labels: str | int) -> Array:
        """Samples of the parameters and the setting errors."""
        points = unit_points(sampler, count, len(self.process.centre), self.session.rng(*labels))
        parameters, errors = np.hsplit(points, [len(self.parameters.names)])
        return np.hstack([self.parameters.transform(parameters), self.errors.transform(errors)])

    def best(self, objective: str, targets: Sequence[float], starts: Sequence[Array]) -> Array:
        """The best point for an objective, with the indices of the user's limits held to `targets`."""
        ceilings = self.process.ceilings.copy()
        ceilings[: len(targets)] = self.process.signs[1 : len(targets) + 1] * targets
        if objective == "riskless":
            return self.moments.best(ceilings, starts[-1])
        return self.quantiles.best(ceilings, starts)

    def attempt(self, objective: str, targets: Sequence[float], starts: Sequence[Array], number: int) -> Checked:
        """One round of verification. If no design keeps the targets, the last start stands in."""
        try:
            return self.checked(objective, self.best(objective, targets, starts), number)
        except SolverError as error:
            if error.reason != INFEASIBLE:
                raise
            return self.checked(objective, starts[-1], number, feasible=False)

    def checked(self, objective: str, point: Array, number: int | str = 0, feasible: bool = True) -> Checked:
        """A design's indices by the objective's own method, and its limited values in independent samples."""
        signs, rows = self.process.signs, slice(1, len(self.requirements) + 1)
        indices = (self.moments if objective == "riskless" else self.quantiles).indices(point)
        count = self.fresh_runs if any(limit.probability for limit in self.requirements) else 0
        fresh = np.zeros((len(self.requirements), 0))
        if count:
            fresh = (signs * self.process.values(point, self.draw("random", count, "verification", number))).T[rows]
        own = [index if math.isfinite(index) else None for index in (signs * indices)[rows].tolist()]
        keeps = all(i is not None and not r.violation(i) for r, i in zip(self.requirements, own, strict=True))
        return Checked(point, self.process.sign * indices[0], feasible and keeps, own, fresh)

    def values(self, point: Array) -> Array:
        """A design's values on evenly spread samples that no search has seen."""
        return self.process.values(point, self._even)

    def figures(self, point: Array) -> dict[str, Any]:
        """A design's approximate figures and their sampled counterparts, in the study's own sign."""
        process, sign = self.process, self.process.sign
        nominal, bias, spread = (part[0] for part in self.moments.at(point))
        riskless = nominal + bias + ndtri(self.probability) * spread
        values = self.values(point)
        costs = np.sort(values[:, 0])  # failed samples sort last, as the worst
        solved = costs[np.isfinite(costs)]
        reached = int((process.values(point, self._random)[:, 0] <= riskless).sum())
        broken = (process.excess(values) > 1e-7).mean(axis=0)
        return {
            "decisions": process.design(point),
            "nominal": sign * nominal,
            "bias": sign * bias,
            "spread": spread,
            "mean": sign * (nominal + bias),
            "riskless": sign * riskless,
            "sampled": {
                "runs": len(costs),
                "failed": len(costs) - len(solved),
                "mean": sign * solved.mean() if len(solved) else math.nan,
                "spread": solved.std() if len(solved) else math.nan,
                "quantile": sign * costs[math.ceil(self.probability * len(costs)) - 1],
                "riskless_achieved": reached / len(costs),
                "riskless_lower_bound": lower_bound(reached, len(costs)),
                "limits_broken": dict(zip(map(str, process.limits), broken, strict=True)),
            },
        }

    @cached_property
    def _levels(self) -> Array:
        return np.array([self.probability, *(limit.probability or math.nan for limit in self.process.limits)])

    @cached_property
    def _even(self) -> Array:
        return self.draw("sobol", self.fresh_runs, "check")

    @cached_property
    def _random(self) -> Array:
        return self.draw("random", self.fresh_runs, "share")

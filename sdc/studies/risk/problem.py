"""The two criteria of a risk design, for one combination of the discrete decisions.

Each turns a process's random row of values, the cost and then the limited variables, into a row of *indices*: the
level that each value stays below with its probability. The best design has the least index of the cost, which is its
value at risk, among those whose other indices keep their ceilings. "riskless" takes the indices from `moments`, and
"quantile" from a fixed Sobol sample (sample average approximation).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sdc.arrays import Array, remembering
from sdc.errors import SolverError
from sdc.optimize.local import slsqp, snap_to_bounds
from sdc.optimize.nlp import INFEASIBLE
from sdc.optimize.space import Design
from sdc.studies.risk.moments import Moments
from sdc.studies.session import Session
from sdc.studies.steady.monte_carlo import draw
from sdc.studies.steady.nlp import EDGE, Optimiser
from sdc.studies.steady.process import Process
from sdc.uncertainty.distributions import square_root
from sdc.uncertainty.estimates import smoothed_quantile

CRITERIA = ("riskless", "quantile")


class Quantiles:
    """Smoothed quantiles over `samples`, with `levels` as for `Moments`. A failed run is worse than any other."""

    def __init__(self, process: Process, samples: Array, levels: Array) -> None:
        self.process, self._levels = process, levels
        self._samples = np.vstack([samples, process.centre])

    def indices(self, point: Array) -> Array:
        """NaN where too many runs fail."""
        return self._evaluate(point)[0]

    def best(self, ceilings: Array, starts: Sequence[Array]) -> Array:
        """The best point that SLSQP meets from these starts."""
        process = self.process
        scales, offsets = np.append(process.cost_scale, process.scales), np.append(0.0, ceilings)
        evaluate = remembering(self._evaluate)
        aim = np.append(0.0, 100 * process.margins)  # further inside than IPOPT, since SLSQP arrives from outside

        def scaled(point: Array) -> Array:
            return (evaluate(point)[0] - offsets) / scales

        def jacobian(point: Array) -> Array:
            return evaluate(point)[1] / scales[:, None]

        met = list(starts)
        for start in starts if process.ranges else ():
            end = slsqp(lambda point: scaled(point) + aim, jacobian, start, (EDGE, 1 - EDGE))
            met += [*end.met, snap_to_bounds(end.point)]
        kept = [point for point in met if np.isfinite(scaled(point)[0]) and (scaled(point)[1:] <= 0).all()]
        if not kept:
            raise SolverError("No design was found with a steady state that keeps the limits often enough.", INFEASIBLE)
        return min(kept, key=lambda point: scaled(point)[0])

    def _evaluate(self, point: Array) -> tuple[Array, Array]:
        """The indices, and their Jacobian by the point."""
        process, samples = self.process, self._samples
        roots = process.roots(point, samples)
        values = process.values(point, samples, roots)
        indices, jacobian = np.zeros(len(self._levels)), np.zeros((len(self._levels), len(point)))
        for row, level in enumerate(self._levels.tolist()):
            nominal = values[-1, row], np.array([-1]), np.ones(1)
            indices[row], runs, weights = nominal if math.isnan(level) else smoothed_quantile(values[:-1, row], level)
            if len(point) and np.isfinite(indices[row]):
                jacobian[row] = weights @ process.jacobian_by_point(point, samples[runs], roots[runs])[:, row]
        return indices, jacobian


@dataclass(frozen=True, eq=False)
class RiskProblem:
    """`runs` samples make the quantiles that are optimised, and `fresh_runs` others check any design."""

    process: Process
    probability: float
    runs: int
    fresh_runs: int
    session: Session

    @cached_property
    def optimiser(self) -> Optimiser:
        return Optimiser(self.process)

    @cached_property
    def moments(self) -> Moments:
        groups = [group for group in self.process.groups if group.names]
        roots = [square_root(group.covariance, group.names, "The covariance") for group in groups]
        return Moments(self.process, block_diag(*roots), self._levels)

    @cached_property
    def quantiles(self) -> Quantiles:
        return Quantiles(self.process, self.draw("sobol", self.runs, "quantiles"), self._levels)

    def draw(self, sampler: str, runs: int, *labels: str | int) -> Array:
        """Samples of the parameters and the setting errors."""
        return draw(self.process.groups, sampler, runs, self.session.rng(*labels))

    def best(self, criterion: str, targets: Sequence[float], starts: Sequence[Array]) -> Array:
        """The best point by a criterion, with the indices of the user's limits held to `targets`."""
        ceilings = self.process.ceilings.copy()
        ceilings[: len(targets)] = self.process.signs[1 : len(targets) + 1] * targets
        if criterion == "riskless":
            return self.moments.best(ceilings, starts[-1])
        return self.quantiles.best(ceilings, starts)

    @cached_property
    def _levels(self) -> Array:
        return np.array([self.probability, *(limit.probability or math.nan for limit in self.process.limits)])


@dataclass(frozen=True, eq=False)
class RiskCandidate:
    """A design: the problem of its discrete decisions, and the point of its continuous ones.

    `given` holds the user's own values, which the point returns only to within rounding.
    """

    problem: RiskProblem
    point: Array
    given: Design | None = None

    @property
    def process(self) -> Process:
        return self.problem.process

    @property
    def design(self) -> Design:
        return self.given or self.process.design(self.point)

    def indices(self, criterion: str) -> Array:
        """The row of indices by a criterion. For "nominal", the values at the mean of the parameters."""
        if criterion == "nominal":
            return self.process.values(self.point, self.process.centre)[0]
        return (self.problem.moments if criterion == "riskless" else self.problem.quantiles).indices(self.point)

    def cost(self, criterion: str) -> float:
        """The figure that a criterion minimises, which is infinite where there is none."""
        cost = float(self.indices(criterion)[0])
        return math.inf if math.isnan(cost) else cost

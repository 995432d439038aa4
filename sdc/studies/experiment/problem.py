"""Design of experiments: an experiment and a process joined by their parameters, and what any settings would achieve.

With J the Jacobian of the measured values at the estimate, of shape (readings, parameters), and σ their errors' std,

    Fisher information   F = Jᵀ diag(σ⁻²) J,        covariance afterwards   Σ⁺ = (Σ⁻¹ + F)⁻¹.

The local criteria are tr Σ⁺ (A-optimal), det Σ⁺ (D-optimal), tr F, and the remaining cost of uncertainty tr(M Σ⁺)
(Pinto, 1998). The regional ones search the confidence region itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.multistart import spanning_points
from sdc.optimize.space import Design
from sdc.studies.experiment.confidence_region import Region, Residuals
from sdc.studies.experiment.measurements import ExperimentSpec
from sdc.studies.experiment.response import Response, response
from sdc.studies.experiment.worst_case import worst_case
from sdc.studies.steady.nlp import Optimiser
from sdc.uncertainty.distributions import Joint

#: The criteria that need only derivatives at the estimate, and those that search the region of possible parameters.
LOCAL = ("trace", "determinant", "information", "economic")
REGIONAL = ("box", "worst_case")
CRITERIA = (*LOCAL, *REGIONAL)


@dataclass(frozen=True, eq=False)
class ExperimentProblem:
    """`bounded` says whether the region rests on hard error bounds, or on the likelihood at `probability`.

    Wherever a design is None, no experiment is run, which gives the state of knowledge before. The fields from
    `probability` on are the study's.
    """

    spec: ExperimentSpec
    prior: Joint
    estimate: Array
    optimiser: Optimiser
    bounded: bool
    probability: float
    criterion: str
    compare: Sequence[str]
    shortfall: float
    certify: bool
    verification_runs: int
    unit: str

    @cached_property
    def radius(self) -> float:
        """The length of the residuals at the edge of a likelihood region."""
        return math.sqrt(chdtri(len(self.estimate), 1 - self.probability))

    @cached_property
    def box(self) -> Array:
        """The support, with an infinite end cut where the prior's own likelihood region would reach."""
        tails = np.array([marginal.ppf(ndtr([-self.radius, self.radius])) for marginal in self.prior.marginals]).T
        return np.where(np.isfinite(self.prior.support), self.prior.support, tails + self.estimate - self.prior.mean)

    @cached_property
    def response(self) -> Response:
        space, (low, high) = self.spec.space, self.box
        designs = [space.design(point) for point in spanning_points(4, space.dimension)]
        designs += [space.design(np.full(space.dimension, end)) for end in (0.0, 1.0)]
        trials = np.unique(np.vstack([self.spec.conditions(design) for design in designs]), axis=0)
        samples = np.vstack([self.estimate, low, high, low + (high - low) * spanning_points(4, len(low))])
        return response(self.spec, self.prior.names, trials, samples)

    def conditions(self, design: Design | None) -> Array:
        return np.zeros((0, 0)) if design is None else self.spec.conditions(design)

    def predicted(self, design: Design | None) -> tuple[Array, Array]:
        """The measured values at the estimate, and their derivatives."""
        values, jacobian = self.response.linear(self.conditions(design), self.estimate)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            raise SolverError(
                f"The experiment's plant {self.spec.model.name!r} has no finite solution, or none with "
                f"derivatives, at {design}. Check its equations and guesses, and the ranges of the settings."
            )
        return values, jacobian

    def information(self, design: Design | None) -> Array:
        """Fisher's information matrix at the estimate."""
        jacobian = self.predicted(design)[1]
        weighted = jacobian / self.spec.stds[: len(jacobian), None]
        return weighted.T @ weighted

    def posterior(self, information: Array) -> Array:
        """The covariance once this information is added to the prior's."""
        root = np.linalg.cholesky(self.prior.covariance)
        return root @ np.linalg.solve(np.eye(len(root)) + root.T @ information @ root, root.T)

    def region(self, design: Design | None, seeds: Array | None = None) -> Region:
        """The parameters that the experiment may fail to exclude, if the estimate is the truth.

        With hard bounds, two parameter values can give the same data if their predictions differ by up to the whole
        width of the error, which is twice the bound.
        """
        values = self.predicted(design)[0]
        widths = np.ptp(self.spec.supports, axis=0) if self.bounded else self.spec.stds
        residuals = self._residuals(design, values, widths[: len(values)])
        seeds = self.estimate[None] if seeds is None else np.vstack([self.estimate, seeds])
        return Region(residuals, None if self.bounded else self.radius, seeds)

    def allowed(self, design: Design, data: Array) -> Region:
        """The parameters that these measurements leave possible."""
        if self.bounded:
            least, most = self.spec.supports
            residuals = self._residuals(design, data - (least + most) / 2, (most - least) / 2)
            return Region(residuals, None, residuals.fit(self.estimate)[None])
        residuals = self._residuals(design, data - self.spec.offsets, self.spec.stds)
        best = residuals.fit(self.estimate)[None]
        return Region(residuals, math.hypot(self.radius, np.linalg.norm(residuals.at(best))), best)

    def fitted(self, design: Design, data: Array) -> Array:
        """The least-squares estimate from these measurements and the prior's mean and covariance."""
        weights = np.linalg.inv(np.linalg.cholesky(self.prior.covariance))
        target, widths = data - self.spec.offsets, self.spec.stds
        residuals = Residuals(
            self.response, self.conditions(design), target, widths, self.prior.mean, weights, *self.prior.support
        )
        return residuals.fit(self.estimate)

    def local(self, design: Design | None, loss_matrix: Array | None) -> dict[str, float]:
        """The local criteria, each as a score to be minimised. The determinant's is its logarithm."""
        information = self.information(design)
        after = self.posterior(information)
        scores = {
            "trace": float(np.trace(after)),
            "determinant": float(np.linalg.slogdet(after)[1]),
            "information": -float(np.trace(information)),
        }
        return scores if loss_matrix is None else scores | {"economic": float(np.trace(loss_matrix @ after))}

    def regional(self, criteria: tuple[str, ...], design: Design | None) -> dict[str, Any]:
        """These criteria as plain data. The worst case is None if no design was found for some parameters."""
        region = self.region(design)
        scores: dict[str, Any] = {"box": float(region.widths.sum()), "failures": 0}
        if "worst_case" in criteria:
            maximum = worst_case(self.optimiser, region)[0]
            scores |= {
                "worst_case": maximum.value if math.isfinite(maximum.value) else None,
                "failures": maximum.failures,
            }
        return scores

    def _residuals(self, design: Design | None, target: Array, widths: Array) -> Residuals:
        """A bounded prior only confines the region. In a likelihood region, an unbounded one also adds its weight."""
        soft = np.isinf(np.ptp(self.prior.support, axis=0)) & (not self.bounded)
        weights = np.zeros((soft.sum(), len(soft)))
        weights[:, soft] = np.linalg.inv(np.linalg.cholesky(self.prior.covariance[np.ix_(soft, soft)]))
        return Residuals(self.response, self.conditions(design), target, widths, self.estimate, weights, *self.box)

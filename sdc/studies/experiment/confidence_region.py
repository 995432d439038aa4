"""The confidence region: the parameters θ that measurements fail to exclude, and local searches over it.

    r(θ) = [(predicted(θ) − target) / widths,  W (θ − prior)]

Under hard error bounds it is {θ: |rᵢ| ≤ 1 for all i}, as in set-membership estimation (Walz and others, 2019).
A likelihood region is {θ: ‖r‖ ≤ radius}. Neither is linearised, so it may be curved or in pieces. Samples have the
shape (samples, parameters), and the Jacobian of r is (residuals, parameters).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sdc.arrays import Array, remembering
from sdc.errors import SolverError
from sdc.optimize.local import slsqp
from sdc.optimize.multistart import spanning_points
from sdc.studies.experiment.response import Response

#: A value and its gradient. Infinity ends a search, and NaN marks a point where a solver failed.
Function = Callable[[Array], tuple[float, Array]]
#: How far outside the region a point may lie, as a share of the residuals' bound.
TOLERANCE = 1e-6
#: The local fits that look for further pieces of the region.
SCOUTS = 4


class Maximum(NamedTuple):
    """The highest value found, where, and at how many of the region's points the function was NaN."""

    value: float
    sample: Array
    failures: int


@dataclass(frozen=True, eq=False)
class Residuals:
    """r(θ), with `weights` as W. The parameters stay between `low` and `high`."""

    response: Response
    conditions: Array
    target: Array
    widths: Array
    prior: Array
    weights: Array
    low: Array
    high: Array

    def at(self, samples: Array) -> Array:
        """A row of residuals for each sample."""
        measured = (self.response.values(self.conditions, samples) - self.target) / self.widths
        return np.hstack([measured, (samples - self.prior) @ self.weights.T])

    def linear(self, sample: Array) -> tuple[Array, Array]:
        """The residuals and their derivatives."""
        values, jacobian = self.response.linear(self.conditions, sample)
        residuals = np.append((values - self.target) / self.widths, self.weights @ (sample - self.prior))
        return residuals, np.vstack([jacobian / self.widths[:, None], self.weights])

    def fit(self, start: Array, evaluations: int = 200) -> Array:
        """The least-squares parameters that are reached from `start`."""
        linear = remembering(self.linear)
        try:
            with np.errstate(all="ignore"):
                return least_squares(
                    lambda sample: linear(sample)[0],
                    start,
                    lambda sample: linear(sample)[1],
                    (self.low, self.high),
                    x_scale="jac",
                    max_nfev=evaluations,
                ).x
        except (ValueError, np.linalg.LinAlgError):
            raise SolverError("The experiment's model is not finite where the parameters were sought.") from None


@dataclass(frozen=True, eq=False)
class Region:
    """Without a `radius`, the region of hard bounds. `seeds` are points that are known to lie in it, or near it.

    Pieces apart from theirs are sought by local fits from the best of a Sobol sample, so a small one may be missed.
    """

    residuals: Residuals
    radius: float | None
    seeds: Array

    def slack(self, samples: Array) -> Array:
        """Each sample's least margin, which is negative outside, and minus infinity where the model fails."""
        with np.errstate(all="ignore"):
            residuals = self.residuals.at(samples)
            used = np.abs(residuals).max(axis=1, initial=0)
            if self.radius is not None:
                used = np.linalg.norm(residuals, axis=1) / self.radius
        within = ((samples >= self.residuals.low) & (samples <= self.residuals.high)).all(axis=1)
        return np.where(within & np.isfinite(used), 1 - used, -np.inf)

    @cached_property
    def support_points(self) -> Array:
        """Points all over the region, among them those with each parameter's least and greatest value."""
        low, high = self.residuals.low, self.residuals.high
        axes = np.vstack([np.eye(len(low)), -np.eye(len(low))])

        def extremes(start: Array) -> list[Array]:
            maxima = [self._ascend(partial(_along, axis), start, self._reach(start)) for axis in axes]
            return [maximum.sample for maximum in maxima if maximum.value > -math.inf]

        points = [point for seed in self.seeds for point in extremes(seed)]
        if not points:
            raise SolverError("No parameters agree with the measurements.", "empty region")
        samples = low + (high - low) * spanning_points(64, len(low))
        slack = self.slack(samples)
        inside = samples[slack >= 0]
        for row in np.argsort(-slack, kind="stable")[len(inside) :][:SCOUTS]:
            if np.isfinite(slack[row]) and not _within(samples[row], points):
                end = self.residuals.fit(samples[row], 15)
                if not _within(end, points) and self.slack(end[None])[0] >= 0:
                    points += extremes(end)
        for sample in inside:
            if not _within(sample, points):
                points += extremes(sample)
        points += [*self.seeds[self.slack(self.seeds) >= 0], *inside[:12]]
        _, distinct = np.unique(((np.array(points) - low) / (high - low)).round(9), axis=0, return_index=True)
        return np.array(points)[np.sort(distinct)]

    @property
    def box(self) -> Array:
        """Rows of each parameter's least and greatest value."""
        return np.array([self.support_points.min(axis=0), self.support_points.max(axis=0)])

    @property
    def widths(self) -> Array:
        return np.ptp(self.support_points, axis=0)

    def maximise(self, function: Function, ascents: int = 3) -> Maximum:
        """Evaluate a function at every support point, and ascend from the highest few."""
        function = remembering(function)
        values = np.empty(len(self.support_points))
        for row, sample in enumerate(self.support_points):
            values[row] = function(sample)[0]
            if values[row] == math.inf:
                return Maximum(math.inf, sample, 0)
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        if not len(order):
            raise SolverError("The process could not be solved anywhere among the parameters that remain possible.")
        scale = np.maximum(self.widths, 1e-9 * (self.residuals.high - self.residuals.low))
        maxima = [Maximum(float(values[order[0]]), self.support_points[order[0]], len(values) - len(order))]
        maxima += [self._ascend(function, self.support_points[row], scale) for row in order[:ascents]]
        return max(maxima, key=lambda maximum: maximum.value)._replace(
            failures=sum(maximum.failures for maximum in maxima)
        )

    def outline(self, first: int, second: int, count: int = 32) -> Array:
        """Corners of the convex hull of the region's shadow on the plane of two parameters."""
        plane = self.support_points[:, [first, second]]
        variances, turn = np.linalg.eigh(
            np.cov(plane.T) + 1e-6 * np.diag(np.ptp(plane, axis=0) ** 2) + 1e-300 * np.eye(2)
        )
        whitening = turn / np.sqrt(variances.clip(1e-16 * variances[1])) @ turn.T
        corners = []
        for angle in np.linspace(0, 2 * math.pi, count, endpoint=False) + 1e-3:
            direction = np.zeros(len(self.residuals.low))
            direction[[first, second]] = whitening @ [math.cos(angle), math.sin(angle)]
            corners.append(self.maximise(partial(_along, direction), 1).sample[[first, second]])
        return np.array(corners)

    def walk(self, count: int, rng: np.random.Generator, steps: int = 120) -> Array:
        """Points that are about uniform over the region: the ends of `count` random walks from its support points."""
        support = self.support_points
        points = support[rng.integers(len(support), size=count)]
        moves = (support - support.mean(axis=0)) / math.sqrt(len(support))
        for _ in range(steps):
            along = rng.standard_normal((count, len(support))) @ moves
            across = 0.1 * np.ptp(support, axis=0) * rng.standard_normal(points.shape)
            trial = points + (along + across * rng.integers(2, size=(count, 1))) * 10 ** rng.uniform(-1, 0, (count, 1))
            moved = self.slack(trial) >= 0
            points[moved] = trial[moved]
        return points

    def _reach(self, sample: Array) -> Array:
        """About how far each parameter can move on its own."""
        pull = np.nan_to_num(np.abs(self.residuals.linear(sample)[1])).max(axis=0, initial=0) / (self.radius or 1.0)
        return 1 / np.maximum(pull, 1 / (self.residuals.high - self.residuals.low))

    def _constraints(self, sample: Array) -> tuple[Array, Array]:
        """The rows that are not positive inside the region, and their Jacobian."""
        residuals, jacobian = self.residuals.linear(sample)
        if self.radius is None:
            return np.append(residuals - 1, -residuals - 1), np.vstack([jacobian, -jacobian])
        return np.array([residuals @ residuals / self.radius**2 - 1]), 2 * (residuals @ jacobian)[None] / self.radius**2

    def _ascend(self, function: Function, start: Array, scale: Array) -> Maximum:
        """The highest point of the region that SLSQP meets. Its value is minus infinity if it meets none."""
        low, high = self.residuals.low, self.residuals.high
        constraints = remembering(self._constraints)
        base, gradient = function(start)
        size = float(np.linalg.norm(gradient * scale))

        def at(step: Array) -> Array:
            return (start + scale * step).clip(low, high)

        def values(step: Array) -> Array:
            return np.append((base - function(at(step))[0]) / size, constraints(at(step))[0])

        def jacobian(step: Array) -> Array:
            return np.vstack([-function(at(step))[1] / size, constraints(at(step))[1]]) * scale

        steps = [np.zeros(len(start))]
        if 1e-9 * abs(base) < size < math.inf:
            steps = slsqp(values, jacobian, steps[0], ((low - start) / scale, (high - start) / scale)).met
        met = [(function(each)[0], each) for each in map(at, steps) if (constraints(each)[0] <= TOLERANCE).all()]
        solved = [(value, sample) for value, sample in met if not math.isnan(value)]
        return Maximum(*max(solved, key=lambda each: each[0], default=(-math.inf, start)), len(met) - len(solved))


def _along(direction: Array, sample: Array) -> tuple[float, Array]:
    return float(direction @ sample), direction


def _within(sample: Array, points: list[Array]) -> bool:
    """Whether a sample lies in the box around some points."""
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    return bool((np.abs(sample - (low + high) / 2) <= (0.5 + TOLERANCE) * (high - low)).all())

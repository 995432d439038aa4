"""Shrinking-horizon NMPC with back-offs: run an interval, measure, estimate, and re-optimise the rest of the batch.

The uncertain quantities are p = mean + root ξ. After each update, with all readings y so far and their weights w:

    estimate     ξ̂ = argmin |w (y − ŷ(ξ))|² + |ξ|²      (maximum a posteriori, by Gauss-Newton)
    covariance   P = (I + Jᵀ J)⁻¹,   J = w ∂ŷ/∂ξ
    back-off     β = Φ⁻¹(probability) √diag(G P Gᵀ),   G = ∂g/∂ξ along the present plan

The plan is then optimised for ξ̂ with g + β + margin ≤ 0. The margins are what verification adds or gives back.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.studies.batch.planning import Planner, WarmStart
from sdc.studies.batch.problem import ACCURACY, FULLEST, BatchProblem, Recipe
from sdc.studies.batch.shooting import Discretisation, Shooting, fitted_scheme
from sdc.studies.batch.simulation import FINENESS, Scales, Simulator, scales_of, times

#: The least back-off, relative to the scale of the limited variable: twice the error of the planning model.
LEAST_BACKOFF = 2 * ACCURACY
TOO_NARROW = "window too narrow"


@dataclass(frozen=True, eq=False)
class Policy:
    """Start on `recipe`, and re-optimise once for each of `warm_starts` from what `sensors` read.

    `margins` widen each requirement's back-off, or narrow it. `expected` is each constraint of the first recipe with
    its back-off, and `stds` is each requirement's standard deviation when it is last planned for in a typical batch.
    """

    sensors: tuple[str, ...]
    recipe: Recipe
    margins: Array
    warm_starts: tuple[WarmStart | None, ...]
    expected: Array
    stds: Array
    #: Whether the first recipe keeps its back-offs, less any that the margins give back.
    feasible: bool


class Batch(NamedTuple):
    """One batch. `values` and `indices` have an entry for each requirement: what happened, and what was planned for.

    `trajectory` has the times in its first row, and the variables below. All is NaN if integration failed.
    """

    duration: float
    terms: Array
    values: Array
    indices: Array
    fallbacks: int
    trajectory: Array


class ShrinkingHorizon:
    """Prepares policies and runs them. A copy in another process builds its own functions, once."""

    def __init__(self, problem: BatchProblem, scales: Scales, scheme: Discretisation) -> None:
        self.problem, self.scales, self.scheme = problem, scales, scheme
        self.shooting = Shooting(problem, scales, scheme)
        self._quick, self._precise = Simulator(problem, tolerance=1e-8), Simulator(problem)
        self._planners: dict[int, Planner] = {}

    @classmethod
    def around(cls, problem: BatchProblem, recipe: Recipe) -> "ShrinkingHorizon":
        """The controller that is scaled for recipes like this one, and integrates them accurately."""
        trajectory = Simulator(problem).trajectory(recipe, problem.mean)
        scales = scales_of(problem, recipe, trajectory)
        return cls(problem, scales, fitted_scheme(problem, scales, recipe, trajectory))

    def __reduce__(self) -> tuple[Any, ...]:
        return ShrinkingHorizon, (self.problem, self.scales, self.scheme)

    def planner(self, done: int) -> Planner:
        if done not in self._planners:
            self._planners[done] = Planner(self.shooting, done)
        return self._planners[done]

    def stds(self, recipe: Recipe, scores: Array, covariance: Array) -> Array:
        """Each constraint's standard deviation, to first order, given the mean and covariance of the scores."""
        jacobian = self.shooting.constraints(recipe, self._uncertain(scores))[1] @ self.problem.root
        return np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(axis=1), 0.0))

    def backoffs(self, stds: Array, margins: Array | None = None) -> Array:
        """Each constraint's back-off, with its share of the requirements' `margins`.

        A negative margin is taken off in proportion to the standard deviations, which differ along a path limit.
        A constraint that nothing uncertain moves is still backed off by the error of the planning model.
        """
        problem = self.problem
        least = problem.by_row(LEAST_BACKOFF * self.scales.requirements)
        backoffs = problem.quantiles * stds
        backoffs = np.where(np.abs(backoffs) < least, least, backoffs)
        if margins is None:
            return backoffs
        extra, largest = problem.by_row(margins), problem.by_row(problem.by_requirement(stds))
        return backoffs + np.where(extra < 0, extra * stds / np.where(largest > 0, largest, 1.0), extra)

    def policy(self, sensors: tuple[str, ...], recipe: Recipe, margins: Array, *, optimise: bool) -> Policy:
        """The policy that starts on `recipe`, or on the best recipe that keeps the back-offs found along it.

        One batch that turns out as expected gives the warm starts for all others. Early plans may aim at the middle
        of a window that is too narrow for their back-offs, provided that the last ones fit.
        """
        problem, scores = self.problem, np.zeros(len(self.problem.mean))
        stds = self.stds(recipe, scores, np.eye(len(scores)))
        backoffs, wanted = self.backoffs(stds), self.backoffs(stds, margins)
        fitted = problem.fitted(wanted)
        if optimise:
            recipe = self.planner(0).prepare(recipe, problem.mean, fitted)[0]
        plan = recipe
        warm_starts: list[WarmStart | None] = []
        for done in range(1, problem.updates + 1) if sensors else ():
            planner, readings = self.planner(done), self.shooting.readings(plan, done, problem.mean)[0]
            try:
                now = self.stds(plan, *self._estimate(sensors, plan, readings, scores))
                plan, warm_start = planner.prepare(plan, problem.mean, problem.fitted(self.backoffs(now, margins)))
                stds = np.where(planner.ahead, now, stds)
            except SolverError:
                warm_start = None
            warm_starts.append(warm_start)
        overfull = self._overfull(sensors, self.backoffs(stds, margins))
        if overfull and optimise:
            raise SolverError(overfull, TOO_NARROW)
        if not overfull:
            backoffs = np.where(fitted < wanted, np.minimum(backoffs, fitted), backoffs)
        constraints = self.shooting.constraints(recipe, problem.mean)[0]
        broken = constraints + np.minimum(backoffs, wanted) > 2 * LEAST_BACKOFF * self.scales.constraints
        expected = constraints + backoffs
        return Policy(
            sensors, recipe, margins, tuple(warm_starts), expected, problem.by_requirement(stds), not broken.any()
        )

    def run(self, policy: Policy, truth: Array, errors: Array, *, precisely: bool = False) -> Batch:
        """One batch with the uncertain quantities at `truth`. `errors` are the readings', by update and sensor."""
        problem, simulator = self.problem, self._precise if precisely else self._quick
        recipe, expected, fallbacks = policy.recipe, policy.expected, 0
        scores, now = np.zeros(len(truth)), problem.initial(truth)
        intervals, readings = [], []
        for k in range(problem.intervals):
            try:
                intervals.append(simulator.interval(now, recipe, k))
            except SolverError:
                return self._lost(fallbacks)
            now = intervals[-1][:, -1]
            if k < len(policy.warm_starts):
                readings.append(now[problem.sensor_rows] + errors[k])
                try:
                    recipe, scores, planned = self._update(policy, recipe, np.array(readings), scores)
                    expected = np.where(self.planner(k + 1).ahead, planned, expected)
                except SolverError:
                    fallbacks += 1
        trajectory = np.array(intervals)
        terms = problem.price(now, recipe.duration).full().ravel()
        indices = problem.limits + problem.signs * problem.by_requirement(expected)
        shown = np.concatenate([times(recipe, trajectory)[:, None], trajectory], axis=1)[:, :, :: problem.points]
        return Batch(recipe.duration, terms, problem.extremes(trajectory), indices, fallbacks, np.hstack(list(shown)))

    def best_costs(self, near: Recipe, truths: Array) -> list[float]:
        """The optimum for one who knows the uncertain quantities, or NaN where none is found."""
        planner, none = self.planner(0), np.zeros(len(self.scales.constraints))
        costs, warm_start = [], None
        with suppress(SolverError):
            warm_start = planner.prepare(near, self.problem.mean, none)[1]
        for truth in truths:
            try:
                costs.append(planner.predict(planner.solve(near, truth, none, warm_start), truth)[0])
            except SolverError:
                costs.append(np.nan)
        return costs

    def expected_batch(self, policy: Policy) -> Batch:
        """The batch at the prior's mean, with sensors that read true."""
        errors = np.zeros((self.problem.updates, len(self.problem.sensors)))
        return self.run(policy, self.problem.mean, errors, precisely=True)

    def _update(self, policy: Policy, recipe: Recipe, readings: Array, scores: Array) -> tuple[Recipe, Array, Array]:
        """The revised recipe, the estimate, and the constraints that it expects with their back-offs."""
        done = len(readings)
        scores, covariance = self._estimate(policy.sensors, recipe, readings, scores)
        stds, estimate, planner = self.stds(recipe, scores, covariance), self._uncertain(scores), self.planner(done)
        tightened = self.problem.fitted(self.backoffs(stds, policy.margins))
        recipe = planner.solve(recipe, estimate, tightened, policy.warm_starts[done - 1])
        return recipe, scores, planner.predict(recipe, estimate)[1] + self.backoffs(stds)

    def _estimate(
        self, sensors: tuple[str, ...], recipe: Recipe, readings: Array, scores: Array
    ) -> tuple[Array, Array]:
        """The most probable scores and their covariance, by damped Gauss-Newton steps from the last estimate."""
        weights = self.problem.weights(sensors)
        least, step = np.inf, np.zeros(len(scores))
        for _ in range(60):
            trial = scores + step
            predicted, jacobian = self.shooting.readings(recipe, len(readings), self._uncertain(trial))
            residuals = (weights * (readings - predicted)).ravel()
            jacobian = (weights[:, None] * jacobian).reshape(-1, len(scores)) @ self.problem.root
            squares = residuals @ residuals + trial @ trial
            if not (squares <= least and np.isfinite(jacobian).all()):
                step = step / 2
                continue
            scores, least = trial, squares
            covariance = np.linalg.inv(np.eye(len(scores)) + jacobian.T @ jacobian)
            gradient = jacobian.T @ residuals - scores
            step = covariance @ gradient
            if step @ gradient < 1e-3:  # the step is a thirtieth of a standard deviation
                return scores + step, covariance
        raise SolverError("The uncertain quantities could not be fitted to the readings.")

    def _overfull(self, sensors: tuple[str, ...], backoffs: Array) -> str | None:
        """Why a window is too narrow for these back-offs, if one is."""
        problem = self.problem
        for upper, lower, width in problem.windows:
            both = backoffs[upper] + backoffs[lower]
            if both > FULLEST * width:
                above, below = (problem.label(problem.rows.owner[row]) for row in (upper, lower))
                when = f"even with readings of {' and '.join(sensors)}" if sensors else "off-line"
                return (
                    f"{below} and {above} leave a window of {width:.3g}, and {when} the back-offs from them take "
                    f"{both:.3g}. Widen it, lower its probability, or measure better or more often."
                )
        return None

    def _uncertain(self, scores: Array) -> Array:
        return self.problem.mean + self.problem.root @ scores

    def _lost(self, fallbacks: int) -> Batch:
        problem = self.problem
        values = np.full(len(problem.requirements), np.nan)
        trajectory = np.full((1 + len(problem.model.variables), problem.intervals * (FINENESS + 1)), np.nan)
        return Batch(np.nan, np.full(len(problem.terms), np.nan), values, values, fallbacks, trajectory)

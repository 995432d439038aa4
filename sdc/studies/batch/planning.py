"""Optimising the rest of a batch: once by IPOPT, and then for each simulated batch by preconditioned SLSQP.

    minimise c(z, p̂)   subject to   g(z, p̂) + β ≤ 0

z is the recipe's rest, p̂ the estimate and β the back-offs. SLSQP takes the identity for its first Hessian. So it works
on s in z = z₀ + D s, where Dᵀ H D = I for the Hessian H of the Lagrangian at IPOPT's solution. It then starts as
Newton's method would, and needs a handful of first derivatives where IPOPT takes dozens of second ones.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.symbolic.buffered import Buffered, symbols, with_jacobian
from sdc.optimize import nlp
from sdc.optimize.local import slsqp, snap_to_bounds
from sdc.studies.batch.problem import ON_BOUND, Recipe
from sdc.studies.batch.shooting import Shooting

#: Of the scaled cost and constraints. Ten times this is still a quarter of the least back-off.
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a typical re-optimisation adds to the rest of a recipe, and the `directions` D, (entries, free entries)."""

    shift: Array
    directions: Array


class Planner:
    """Re-optimises a recipe after `done` intervals. `backoffs` tighten the problem's constraints, past ones aside."""

    def __init__(self, shooting: Shooting, done: int) -> None:
        problem, scales = shooting.problem, shooting.scales
        self.problem, self.done = problem, done
        self.ahead = problem.rows.interval >= done
        self._entry_scales = scales.entries[done * len(problem.inputs) :]
        self._cost_scale, self._row_scales = scales.cost, scales.constraints[self.ahead]
        prediction = shooting.prediction(done)
        rest, *known = symbols(prediction)
        rows = [0, *(1 + np.flatnonzero(self.ahead)).tolist()]
        scaled = prediction(rest * self._entry_scales, *known)[rows] / np.append(scales.cost, self._row_scales)
        self._scaled = ca.Function("scaled", [rest, *known], [scaled])
        self._values, self._jacobian = Buffered(self._scaled), Buffered(with_jacobian(self._scaled, 0))

    def prepare(self, recipe: Recipe, uncertain: Array, backoffs: Array) -> tuple[Recipe, WarmStart]:
        """Solve by IPOPT, and return with the recipe a warm start for problems like this one."""
        optimum = self._optimum(recipe, uncertain, backoffs)
        better = self._revised(recipe, optimum.variables)
        known = np.append(recipe.past(self.done), uncertain)
        hessian = self._hessian(optimum.variables, known, np.append(1.0, optimum.multipliers)).full()
        jacobian = self._jacobian(optimum.variables, recipe.past(self.done), uncertain)[1][1:]
        held = np.abs(optimum.bound_multipliers) > 1e-5
        normals = np.vstack([jacobian[optimum.multipliers > 1e-5], np.eye(len(held))[held]])
        free = np.less(*self._bounds(recipe))
        directions = np.eye(len(free))[:, free] @ _preconditioner(hessian[np.ix_(free, free)], normals[:, free])
        return better, WarmStart(better.rest(self.done) - recipe.rest(self.done), directions)

    def solve(self, recipe: Recipe, uncertain: Array, backoffs: Array, warm_start: WarmStart | None) -> Recipe:
        """The best rest of the recipe. Raises a SolverError if neither the SQP nor IPOPT finds one."""
        rest = None if warm_start is None else self._preconditioned(recipe, uncertain, backoffs, warm_start)
        return self._revised(recipe, self._optimum(recipe, uncertain, backoffs).variables if rest is None else rest)

    def predict(self, recipe: Recipe, uncertain: Array) -> tuple[float, Array]:
        """A recipe's cost and constraints. Those that are past are NaN."""
        scaled = self._values(recipe.rest(self.done) / self._entry_scales, recipe.past(self.done), uncertain)[0][:, 0]
        constraints = np.full(len(self.ahead), np.nan)
        constraints[self.ahead] = scaled[1:] * self._row_scales
        return scaled[0] * self._cost_scale, constraints

    def _preconditioned(self, recipe: Recipe, uncertain: Array, backoffs: Array, warm_start: WarmStart) -> Array | None:
        past, directions = recipe.past(self.done), warm_start.directions
        lower, upper = self._bounds(recipe)
        origin = np.clip((recipe.rest(self.done) + warm_start.shift) / self._entry_scales, lower, upper)
        low, high = np.isfinite(lower) & (lower < upper), np.isfinite(upper) & (lower < upper)
        # In the preconditioned variables, the bounds are linear constraints.
        bound_values = np.concatenate([(lower - origin)[low], (origin - upper)[high]])
        bound_jacobian = np.vstack([-directions[low], directions[high]])
        tightening = np.append(0.0, backoffs[self.ahead] / self._row_scales)

        def at(step: Array) -> Array:
            return np.minimum(np.maximum(origin + directions @ step, lower), upper)

        def values(step: Array) -> Array:
            rows = self._values(at(step), past, uncertain)[0][:, 0]
            return np.concatenate([rows + tightening, bound_values + bound_jacobian @ step])

        def jacobian(step: Array) -> Array:
            return np.vstack([self._jacobian(at(step), past, uncertain)[1] @ directions, bound_jacobian])

        found = slsqp(values, jacobian, np.zeros(directions.shape[1]), tolerance=TOLERANCE, max_iterations=40)
        return at(found.point) if found.converged and (values(found.point)[1:] <= 10 * TOLERANCE).all() else None

    def _optimum(self, recipe: Recipe, uncertain: Array, backoffs: Array) -> nlp.Optimum:
        return self._programme.solve(
            recipe.rest(self.done) / self._entry_scales,
            np.append(recipe.past(self.done), uncertain),
            bounds=self._bounds(recipe),
            constraints=(-np.inf, -backoffs[self.ahead] / self._row_scales),
        )

    def _bounds(self, recipe: Recipe) -> tuple[Array, Array]:
        lower, upper = self.problem.bounds(self.done, recipe.lengths[: self.done].sum())
        return lower / self._entry_scales, upper / self._entry_scales

    def _revised(self, recipe: Recipe, scaled: Array) -> Recipe:
        bounds = self.problem.bounds(self.done, recipe.lengths[: self.done].sum())
        rest = snap_to_bounds(scaled * self._entry_scales, *bounds, ON_BOUND * self._entry_scales)
        return recipe.revised(self.done, rest)

    @cached_property
    def _programme(self) -> nlp.Programme:
        rest, past, uncertain = self._scaled.mx_in()
        cost, constraints = ca.vertsplit(self._scaled(rest, past, uncertain), [0, 1, 1 + len(self._row_scales)])
        options = {"tol": 1e-8, "max_iter": 100, "mu_init": 1e-3, "expect_infeasible_problem": "yes"}
        return nlp.Programme(rest, cost, constraints, ca.vertcat(past, uncertain), what="a recipe", options=options)

    @cached_property
    def _hessian(self) -> ca.Function:
        rest, past, uncertain = self._scaled.mx_in()
        weights = ca.MX.sym("weights", self._scaled.numel_out(0))
        hessian = ca.hessian(ca.dot(weights, self._scaled(rest, past, uncertain)), rest)[0]
        return ca.Function("hessian", [rest, ca.vertcat(past, uncertain), weights], [hessian])


def _preconditioner(hessian: Array, normals: Array) -> Array:
    """D for the augmented Hessian H + ρ AᵀA, with the least ρ that makes it positive across the active constraints A.

    An eigenvalue counts as 1e-4 of the largest at least, which bounds the step along a flat direction.
    """
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    size = max(float(np.linalg.norm(hessian, 2)), 1e-2)
    for weight in (0.1, 1.0, 10.0):
        values, vectors = np.linalg.eigh(hessian + weight * size * normals.T @ normals)
        if values[0] > 0:
            break
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-4 * size))

"""Optimising the rest of a batch: once by IPOPT, and then for each simulated batch by a guided SQP.

The guide is the exact curvature at the first solution. In variables that make it the identity, SLSQP starts as
Newton's method would, and needs a handful of first derivatives where IPOPT takes dozens of second ones.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from sdc.arrays import Array, remembering
from sdc.model import nlp
from sdc.model.buffered import Buffered
from sdc.studies.batch.problem import Recipe, snapped
from sdc.studies.batch.shooting import Shooting, symbols, with_jacobian

TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Guide:
    """What a typical re-optimisation adds to the rest of a recipe, and directions in which its curvature is 1."""

    shift: Array
    directions: Array


class Planner:
    """Re-optimises a recipe after `done` intervals. `backoffs` tighten the problem's constraints, past ones aside."""

    def __init__(self, shooting: Shooting, done: int) -> None:
        problem, sizes = shooting.problem, shooting.sizes
        self.problem, self.done = problem, done
        self.ahead = problem.rows.interval >= done
        self._entry_sizes = sizes.entries[done * len(problem.inputs) :]
        self._cost_size, self._row_sizes = sizes.cost, sizes.constraints[self.ahead]
        outlook = shooting.outlook(done)
        rest, *known = symbols(outlook)
        rows = [0, *(1 + np.flatnonzero(self.ahead)).tolist()]
        scaled = outlook(rest * self._entry_sizes, *known)[rows] / np.append(sizes.cost, self._row_sizes)
        self._scaled = ca.Function("scaled", [rest, *known], [scaled])
        self._values, self._slopes = Buffered(self._scaled), with_jacobian(self._scaled, 0)

    def explore(self, recipe: Recipe, uncertain: Array, backoffs: Array) -> tuple[Recipe, Guide]:
        """Solve by IPOPT, and learn how to solve the like quickly."""
        optimum = self._optimum(recipe, uncertain, backoffs)
        better = self._revised(recipe, optimum.variables)
        known = np.append(recipe.past(self.done), uncertain)
        curvature = self._hessian(optimum.variables, known, np.append(1.0, optimum.multipliers)).full()
        slopes = self._slopes(optimum.variables, recipe.past(self.done), uncertain)[1][1:]
        held = np.abs(optimum.bound_multipliers) > 1e-5
        normals = np.vstack([slopes[optimum.multipliers > 1e-5], np.eye(len(held))[held]])
        free = np.less(*self._bounds(recipe))
        directions = np.eye(len(free))[:, free] @ _whitening(curvature[np.ix_(free, free)], normals[:, free])
        return better, Guide(better.rest(self.done) - recipe.rest(self.done), directions)

    def solve(self, recipe: Recipe, uncertain: Array, backoffs: Array, guide: Guide | None) -> Recipe:
        """The best rest of the recipe. Raises a SolverError if neither the SQP nor IPOPT finds one."""
        rest = None if guide is None else self._guided(recipe, uncertain, backoffs, guide)
        return self._revised(recipe, self._optimum(recipe, uncertain, backoffs).variables if rest is None else rest)

    def predict(self, recipe: Recipe, uncertain: Array) -> tuple[float, Array]:
        """A recipe's cost and constraints. Those that are past are NaN."""
        scaled = self._values(recipe.rest(self.done) / self._entry_sizes, recipe.past(self.done), uncertain)[0][:, 0]
        constraints = np.full(len(self.ahead), np.nan)
        constraints[self.ahead] = scaled[1:] * self._row_sizes
        return scaled[0] * self._cost_size, constraints

    def _guided(self, recipe: Recipe, uncertain: Array, backoffs: Array, guide: Guide) -> Array | None:
        past, directions = recipe.past(self.done), guide.directions
        lower, upper = self._bounds(recipe)
        origin = np.clip((recipe.rest(self.done) + guide.shift) / self._entry_sizes, lower, upper)
        low, high = np.isfinite(lower) & (lower < upper), np.isfinite(upper) & (lower < upper)
        walls = np.vstack([directions[low], -directions[high]])
        gaps = np.concatenate([(origin - lower)[low], (upper - origin)[high]])
        highest = -backoffs[self.ahead] / self._row_sizes

        def at(step: Array) -> Array:
            return np.minimum(np.maximum(origin + directions @ step, lower), upper)

        values = remembering(lambda step: self._values(at(step), past, uncertain)[0][:, 0].copy())
        slopes = remembering(lambda step: self._slopes(at(step), past, uncertain)[1] @ directions)
        room = {
            "type": "ineq",
            "fun": lambda step: np.concatenate([highest - values(step)[1:], gaps + walls @ step]),
            "jac": lambda step: np.concatenate([-slopes(step)[1:], walls]),
        }
        found = minimize(
            lambda step: values(step)[0],
            np.zeros(directions.shape[1]),
            jac=lambda step: slopes(step)[0].copy(),
            method="SLSQP",
            constraints=room,
            options={"ftol": TOLERANCE, "maxiter": 40},
        )
        reached = values(found.x)
        sound = found.success and np.isfinite(reached[0]) and (reached[1:] <= highest + 10 * TOLERANCE).all()
        return at(found.x) if sound else None

    def _optimum(self, recipe: Recipe, uncertain: Array, backoffs: Array) -> nlp.Optimum:
        return self._programme.solve(
            recipe.rest(self.done) / self._entry_sizes,
            np.append(recipe.past(self.done), uncertain),
            bounds=self._bounds(recipe),
            constraints=(-np.inf, -backoffs[self.ahead] / self._row_sizes),
        )

    def _bounds(self, recipe: Recipe) -> tuple[Array, Array]:
        lower, upper = self.problem.bounds(self.done, recipe.lengths[: self.done].sum())
        return lower / self._entry_sizes, upper / self._entry_sizes

    def _revised(self, recipe: Recipe, scaled: Array) -> Recipe:
        bounds = self.problem.bounds(self.done, recipe.lengths[: self.done].sum())
        return recipe.revised(self.done, snapped(scaled * self._entry_sizes, bounds, self._entry_sizes))

    @cached_property
    def _programme(self) -> nlp.Programme:
        rest, past, uncertain = self._scaled.mx_in()
        cost, constraints = ca.vertsplit(self._scaled(rest, past, uncertain), [0, 1, 1 + len(self._row_sizes)])
        options = {"tol": 1e-8, "max_iter": 100, "mu_init": 1e-3, "expect_infeasible_problem": "yes"}
        return nlp.Programme(rest, cost, constraints, ca.vertcat(past, uncertain), what="a recipe", options=options)

    @cached_property
    def _hessian(self) -> ca.Function:
        rest, past, uncertain = self._scaled.mx_in()
        weights = ca.MX.sym("weights", self._scaled.numel_out(0))
        hessian = ca.hessian(ca.dot(weights, self._scaled(rest, past, uncertain)), rest)[0]
        return ca.Function("hessian", [rest, ca.vertcat(past, uncertain), weights], [hessian])


def _whitening(curvature: Array, normals: Array) -> Array:
    """Directions in which the curvature is the identity, once it is made positive across the active constraints."""
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    size = max(float(np.linalg.norm(curvature, 2)), 1e-2)
    for weight in (0.1, 1.0, 10.0):
        values, vectors = np.linalg.eigh(curvature + weight * size * normals.T @ normals)
        if values[0] > 0:
            break
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-4 * size))

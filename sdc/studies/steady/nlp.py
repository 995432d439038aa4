"""The best design of a process whose parameters are known, or known to be among a few scenarios θₛ.

    minimise maxₛ cost(d, zₛ, θₛ)   subject to   F(zₛ, d, θₛ) = 0,   limits(d, zₛ, θₛ) ≤ ceilings   for each s

IPOPT solves for the point d and the steady states zₛ together, from several starts, with exact Hessians. Each answer
is then solved again on the anchor's branch. IPOPT's "infeasible" is local, so it is believed only after a wider search.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.local import snap_to_bounds
from sdc.optimize.multistart import best_first
from sdc.optimize.nlp import INFEASIBLE, NOT_CONVERGED, Optimum, Programme
from sdc.studies.steady.process import Process
from sdc.studies.steady.smoothing import WIDTHS, Kinks, has_kinks

#: IPOPT stays this far inside the cube, since a cost such as size ** 0.6 has no derivative at zero.
EDGE = 1e-9
#: The size that costs are scaled to. Were it 1, IPOPT's first barrier would pull all starts to the same place.
WEIGHT = 30.0
STARTS = 5
#: Before the limits are called out of reach, so many points are screened, and so many more starts are tried.
WIDE_SCREEN, WIDE_STARTS = 2048, 12
NOT_SMOOTH = (
    "The usual cause is an optimum where a cost or an equation jumps or turns sharply, as in if_else or a table. "
    "Write a corner with casadi.fmin, fmax or fabs, keep the design to one side of it with a Limit, or use "
    "sdc.ChanceDesign with search=sdc.Genetic(), which needs no derivatives."
)


@dataclass(frozen=True, eq=False)
class ScenarioOptimum:
    """A design that keeps the limits, its highest cost over the scenarios, and its unknowns in each.

    `prices` is what one unit more of each limited value would save in the first scenario. `optimum` is None for a
    screened design that no solve improved on. `rounded` says that the solve needed the process's kinks rounded.
    """

    point: Array
    cost: float
    roots: Array
    prices: Array
    optimum: Optimum | None
    rounded: bool = False


def variable_bounds(process: Process, copies: int, unbounded: int) -> tuple[Array, Array]:
    """Bounds of a point, `copies` of the scaled unknowns, and further variables that have none."""
    size, balance = process.space.dimension, process.balance
    lower = [np.full(size, EDGE), *[balance.lower / process.root_scale] * copies, np.full(unbounded, -np.inf)]
    upper = [np.full(size, 1 - EDGE), *[balance.upper / process.root_scale] * copies, np.full(unbounded, np.inf)]
    return np.concatenate(lower), np.concatenate(upper)


def constraint_bounds(ceilings: Array, equations: int) -> tuple[Array, Array]:
    """Bounds of rows that stay below `ceilings`, and then of `equations` rows that are zero."""
    zeros = np.zeros(equations)
    return np.append(np.full(len(ceilings), -np.inf), zeros), np.append(ceilings, zeros)


class Optimiser:
    """Minimises a process's cost by IPOPT, from the best designs of its screen and from earlier solutions."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self._programmes: dict[tuple[int, bool], Programme] = {}

    @cached_property
    def kinks(self) -> Kinks | None:
        return Kinks(self.process) if has_kinks(self.process) else None

    @cached_property
    def nominal(self) -> ScenarioOptimum:
        """The best design at the nominal parameters."""
        return self.best(self.process.centre, starts=2 * STARTS)

    def near(self, sample: Array) -> ScenarioOptimum:
        """The best design for other parameters, found from the nominal one."""
        return self.best(sample, [self.nominal], starts=0, wide=False)

    def best(
        self, scenarios: Array, earlier: Sequence[ScenarioOptimum] = (), starts: int = STARTS, wide: bool = True
    ) -> ScenarioOptimum:
        """The design whose highest cost over the scenarios is least, and that keeps the limits in all of them.

        Solves start from the `earlier` optima and from the screen's best `starts` designs, and also from its very best
        if that beats what they found. Raises a SolverError, with the reason INFEASIBLE if none keeps the limits.
        """
        process, scenarios = self.process, np.atleast_2d(scenarios)
        if not process.space.dimension:
            if (fixed := self._judged(np.zeros(0), scenarios, None)) is None:
                raise SolverError("The fixed design breaks a limit, or has no steady state.", INFEASIBLE)
            return fixed
        found: list[ScenarioOptimum] = []
        failures: list[SolverError] = []

        def attempt(start: ScenarioOptimum | Array, rounded: bool = False) -> None:
            rounded = rounded or any(solution.rounded for solution in (*earlier, *found))
            try:
                found.append(self._solved(start, scenarios, rounded))
            except SolverError as error:
                failures.append(error)
                if error.reason == NOT_CONVERGED and not rounded and self.kinks:
                    attempt(start, True)

        points, leading = self._screened(process.screen, scenarios)
        for start in (*earlier, *points[:starts]):
            attempt(start)
        for rank in range(starts, min(STARTS, len(points))):
            if not found or (rank == 0 and leading < min(solution.cost for solution in found)):
                attempt(points[rank])
        if wide and not found and leading == math.inf:
            # The least violations crowd into one basin, so the other starts are spread over the cube.
            points, leading = self._screened(process.solvable(WIDE_SCREEN), scenarios)
            for start in (*points[:2], *process.screen[-WIDE_STARTS:]):
                attempt(start)
        if not found:
            infeasible = [error for error in failures if error.reason == INFEASIBLE and leading == math.inf]
            cure = f" {NOT_SMOOTH}" if failures[0].reason == NOT_CONVERGED else ""
            raise (infeasible or [SolverError(f"{failures[0]}{cure}", "no optimum")])[0]
        best = min(found, key=lambda solution: solution.cost)
        if leading < best.cost - (1e-3 if best.rounded else 1e-7) * process.cost_scale:
            return self._judged(points[0], scenarios, None) or best
        return best

    def gradient(self, solution: ScenarioOptimum, sample: Array) -> Array:
        """Of the least cost by the parameters, from the envelope theorem."""
        jacobian = self.process.jacobian_by_sample(solution.point, sample, solution.roots[0])
        return np.append(1.0, solution.prices) @ jacobian

    def loss(self, point: Array, sample: Array, best: ScenarioOptimum) -> float:
        """What a design loses against the `best` one for a sample, with each limit charged at its shadow price."""
        values = self.process.values(point, sample)[0]
        return float(values[0] - best.cost + best.prices @ (values[1:] - self.process.ceilings))

    def programme(self, count: int, rounded: bool) -> Programme:
        """Variables: the point, each scenario's unknowns and, with several, the highest cost. Constraints: the
        limits, the excess of each cost over the highest, and the equations. Parameters: the scenarios and, if
        `rounded`, the width of the kinks."""
        if (count, rounded) not in self._programmes:
            process = self.process
            equations = self.kinks.equations if rounded and self.kinks else process.equations
            point = ca.SX.sym("point", process.space.dimension)
            unknowns = [ca.SX.sym("unknown", len(process.root_scale)) for _ in range(count)]
            samples = [ca.SX.sym("sample", len(process.centre)) for _ in range(count)]
            width = [ca.SX.sym("width")] if rounded else []
            each = [equations(point, *scenario, *width) for scenario in zip(unknowns, samples, strict=True)]
            rows, residuals = zip(*each, strict=True)
            costs = [WEIGHT * row[0] / process.cost_scale for row in rows]
            limits = [
                value / size for row in rows for value, size in zip(row.elements()[1:], process.scales, strict=True)
            ]
            highest = [ca.SX.sym("highest")] if count > 1 else []
            self._programmes[count, rounded] = Programme(
                ca.vertcat(point, *unknowns, *highest),
                (highest or costs)[0],
                ca.vertcat(*limits, *(cost - top for top in highest for cost in costs), *residuals),
                ca.vertcat(*samples, *width),
                what=f"the best design of {process.model.name!r}",
                options={"max_iter": 200} | ({"tol": 1e-6} if rounded else {}),  # gradients are noisy in a corner
            )
        return self._programmes[count, rounded]

    def _screened(self, points: Array, scenarios: Array) -> tuple[Array, float]:
        """The points, best first, and the cost of the first, which is infinite unless it keeps the limits."""
        values = np.max([self.process.values(points, sample) for sample in scenarios], axis=0)
        values[np.isnan(values)] = np.inf
        violations = self.process.violations(values).max(axis=1, initial=0)
        order = best_first(violations, values[:, 0])
        return points[order], math.inf if violations[order[0]] else values[order[0], 0]

    def _solved(self, start: ScenarioOptimum | Array, scenarios: Array, rounded: bool) -> ScenarioOptimum:
        process, count = self.process, len(scenarios)
        several = int(count > 1)
        guess: Optimum | Array
        if isinstance(start, ScenarioOptimum) and start.optimum is not None and len(start.roots) == count:
            guess = start.optimum
        else:
            point = start.point if isinstance(start, ScenarioOptimum) else start
            roots = process.roots(point, scenarios)
            top = WEIGHT * process.values(point, scenarios, roots)[:, 0].max() / process.cost_scale
            guess = np.nan_to_num(np.concatenate([point, *(roots / process.root_scale), [top] * several]), nan=1.0)
        ceilings = np.tile(process.ceilings / process.scales - process.margins, count)
        ceilings = np.append(ceilings, np.zeros(count * several))
        for parameters in [np.append(scenarios, width) for width in WIDTHS] if rounded else [scenarios]:
            guess = optimum = self.programme(count, rounded).solve(
                guess,
                parameters,
                bounds=variable_bounds(process, count, several),
                constraints=constraint_bounds(ceilings, count * len(process.root_scale)),
            )
        point = optimum.variables[: process.space.dimension]
        solution = self._judged(snap_to_bounds(point), scenarios, optimum)
        if solution is None or solution.cost > (optimum.objective + 1e-6) * process.cost_scale / WEIGHT:
            solution = self._judged(point, scenarios, optimum)
        if solution is None:
            raise SolverError("The best design lies on another branch of steady states than the plant's guesses.")
        return replace(solution, rounded=rounded)

    def _judged(self, point: Array, scenarios: Array, optimum: Optimum | None) -> ScenarioOptimum | None:
        """A design on the plant's own branch of steady states, or None if it breaks a limit there."""
        process, samples = self.process, scenarios[0] if len(scenarios) == 1 else scenarios
        roots = process.roots(point, samples)
        values = process.values(point, samples, roots)
        if np.isnan(values).any() or process.violations(values).any():
            return None
        multipliers = np.zeros(len(process.limits)) if optimum is None else optimum.multipliers[: len(process.limits)]
        prices = multipliers * process.cost_scale / WEIGHT / process.scales
        return ScenarioOptimum(point, float(values[:, 0].max()), roots, prices, optimum)

"""A priced plant at steady state, as a function of its continuous decisions and its uncertain parameters.

    point    (decisions,)     a design, in the unit cube
    values   (1 + limits,)    the cost, which for profits is minus their sum, then sign × each limited variable

These, samples and roots may have a leading axis. Derivatives are exact, by the implicit function theorem.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array, by_name
from sdc.errors import InputError, SolverError
from sdc.model.equations import Model, Variable, take
from sdc.model.steady.continuation import follow
from sdc.model.steady.ensemble import Ensemble
from sdc.model.steady.system import NO_STEADY_STATE
from sdc.optimize.multistart import spanning_points
from sdc.optimize.space import Design, Space
from sdc.studies.limits import Requirement
from sdc.studies.objective import Pricing
from sdc.studies.steady.problem import Anchor, SteadyProblem, input_bounds
from sdc.uncertainty.distributions import Joint

_COST = "\0cost"  # no variable of a plant can have this name
#: Designs far from the anchor need continuation in adaptive steps, which is too slow for more than this many at once.
MOST_FOLLOWED = 64


class Process(SteadyProblem):
    """Each limited value must stay below its entry of `ceilings`. An `estimate` takes the place of the centre.

    The bounds of an input that is solved for count as `limits`, after the user's `requirements`.
    """

    def __init__(
        self,
        model: Model,
        space: Space,
        pricing: Pricing,
        requirements: Sequence[Requirement],
        groups: Sequence[Joint],
        estimate: Array | None = None,
    ) -> None:
        given = {*space.decisions, *groups[0].names}
        solved = [model.variable(name) for name in model.names("input") if name not in given]
        varied = {*space.free, *(name for group in groups for name in group.names)}
        fixed = {name: value for name, value in space.decisions.items() if name not in varied}
        limits = (*requirements, *input_bounds(model, given))
        super().__init__(_priced(model, pricing, solved, fixed), space, limits, groups)
        assert len(self.ranges) == space.dimension, "a study fixes its discrete decisions first"
        self.model, self.requirements, self.pricing, self.sign = model, requirements, pricing, pricing.sign
        self.centre = self.centre if estimate is None else estimate
        self.ceilings = np.array([limit.sign * limit.limit for limit in limits])
        self.signs = np.array([1.0, *(limit.sign for limit in limits)])
        self.ensemble = Ensemble(self.balance, [_COST, *(limit.variable for limit in limits)])
        self._base = self.balance.known(space.design(np.zeros(space.dimension)))
        self._base[self.decided] = 0.0

    def design(self, point: Array) -> Design:
        """Every decision's value. Unlike a search, an evaluation may lie outside the cube."""
        inside = self.space.design(point)
        beyond = zip(self.ranges, self._decisions(point), (point < 0) | (point > 1), strict=True)
        return inside | {name: float(value) for name, value, outside in beyond if outside}

    def point(self, design: Mapping[str, Any]) -> Array:
        """The point of a design, wherever it lies."""
        positions = []
        for name, span in self.ranges.items():
            value = self.model.variable(name).number(design[name])
            if span.log and value <= 0:
                raise InputError(f"{name!r} has a logarithmic range, so it cannot be {value:g}. Give a positive value.")
            positions.append(span.inverse(value))
        return np.array(positions)

    def knowns(self, points: Array, samples: Array) -> Array:
        """The balance's knowns, a row for each pair. One point, or one sample, goes with all of the others."""
        points, samples = np.atleast_2d(points), np.atleast_2d(samples)
        knowns = self.perturbed(self._base, samples) + np.zeros((len(points), 1))
        if self.ranges:
            knowns[:, self.decided] += np.column_stack(self._decisions(points.T))
        return knowns

    def roots(self, points: Array, samples: Array) -> Array:
        """The steady state's unknowns, a row for each pair, all on the anchor's branch."""
        anchor, knowns = self._priced_anchor, self.knowns(points, samples)
        if len(anchor.root) and np.ndim(points) == 1 and np.ndim(samples) == 2:
            nominal = Anchor(self.knowns(points, self.centre)[0], self.roots(points, self.centre)[0])
            return self.ensemble.roots(knowns, *(nominal if np.isfinite(nominal.root).all() else anchor))
        roots = self.ensemble.roots(knowns, *anchor)
        missed = np.flatnonzero(np.isnan(roots).any(axis=1))
        for row in missed if len(missed) <= MOST_FOLLOWED else ():
            with suppress(SolverError):
                roots[row] = follow(self.balance, anchor.root, anchor.known, knowns[row])
        return roots

    def values(self, points: Array, samples: Array, roots: Array | None = None) -> Array:
        """A row of values for each pair, which is NaN where there is no steady state."""
        roots = self.roots(points, samples) if roots is None else roots
        return self.signs * self.ensemble.variables(roots, self.knowns(points, samples))

    def jacobian_by_sample(self, point: Array, sample: Array, root: Array) -> Array:
        """Of one row of values, as (values, uncertain)."""
        columns = np.flatnonzero(self._felt.any(axis=0)).tolist()
        jacobian = self.ensemble.jacobians(root[None], self.knowns(point, sample), columns)[0]
        return self.signs[:, None] * jacobian @ self._felt[:, columns].T

    def jacobian_by_point(self, point: Array, samples: Array, roots: Array) -> Array:
        """Of a row of values for each sample, as (samples, values, decisions)."""
        jacobians = self.ensemble.jacobians(roots, self.knowns(point, samples), self.decided)
        return self.signs[:, None] * jacobians * self.stretch(point)

    def violations(self, values: Array, ceilings: Array | None = None) -> Array:
        """How far rows of values break each limit, in its scale. Zero if by no more than a solver's error."""
        excess = (values[..., 1:] - (self.ceilings if ceilings is None else ceilings)) / self.scales
        return np.maximum(excess - 10 * self.margins, 0.0)

    def describe(self, point: Array, sample: Array) -> tuple[dict[str, float], dict[str, float]]:
        """The plant's variables, and the costs or profits, by name."""
        values = self.balance.variables(self.roots(point, sample)[0], self.knowns(point, sample)[0]).tolist()
        count = len(self.model.variables)
        variables, terms = values[:count], values[count:-1]
        return dict(zip(self.model.index, variables, strict=True)), dict(zip(self.pricing.terms, terms, strict=True))

    def solvable(self, count: int) -> Array:
        """Those of about `count` points all over the cube that have a steady state."""
        points = by_name(spanning_points(count, self.space.dimension), self.ranges)
        return points[np.isfinite(self.values(points, self.centre)[:, 0])]

    @cached_property
    def screen(self) -> Array:
        """The points among which solves find their starts, and from which the cost's and roots' scales are taken."""
        points = self.solvable(max(32, 8 * self.space.dimension))
        return points if len(points) else self.space.point(self.own_design).clip(0.01, 0.99)[None]

    @cached_property
    def margins(self) -> Array:
        """How far inside each limit solvers aim, in its scale: ten times IPOPT's and the steady state's errors."""
        return 1e-8 + 1e-9 * np.abs(self.ceilings) / self.scales

    @cached_property
    def cost_scale(self) -> float:
        """By how much the cost typically differs between designs."""
        costs = self.values(self.screen, self.centre)[:, 0]
        better = np.median(costs) - np.quantile(costs, 0.1)
        return float(max(better, 1e-6 * abs(np.median(costs))) or np.ptp(costs) or 1.0)

    @cached_property
    def root_scale(self) -> Array:
        """The typical size of each unknown."""
        return np.maximum(np.median(np.abs(self.roots(self.screen, self.centre)), axis=0), self.balance.floor)

    @cached_property
    def equations(self) -> ca.Function:
        """Maps (point, unknowns / root_scale, sample) to a row of values and to residuals of a size near 1."""
        point, scaled = ca.SX.sym("point", self.space.dimension), ca.SX.sym("unknown", len(self.root_scale))
        sample = ca.SX.sym("sample", len(self.centre))
        known = ca.densify(self._base * self._kept + ca.sparsify(ca.DM(self._felt.T)) @ sample)
        for column, value in zip(self.decided, self._decisions(point.elements()), strict=True):
            known[column] += value
        residual, variables = self.balance.function(scaled * ca.DM(self.root_scale), known)
        rows = take(variables, [self.balance.model.index[name] for name in self.ensemble.names])
        centre, root = self._priced_anchor
        terms = np.abs(self.balance.system(centre).evaluate(root)[1]) @ self.root_scale if len(root) else np.zeros(0)
        weights = ca.DM(1 / np.where(np.isfinite(terms) & (terms > 0), terms, 1.0))
        return ca.Function("process", [point, scaled, sample], [self.signs * rows, weights * residual])

    @cached_property
    def _priced_anchor(self) -> Anchor:
        if self.anchor is None:
            raise SolverError(
                f"No steady state of {self.model.name!r} was found at any design tried. Check that one exists, and "
                "give the states and algebraic variables better guesses.",
                NO_STEADY_STATE,
            )
        if names := [name.lstrip("\0") for name in self.not_finite(self.anchor)]:
            raise InputError(
                f"{names[0]!r} is not a finite number at any design tried. Check its roots and logarithms, and write "
                "casadi.exp, casadi.sqrt and so on in place of math.exp and math.sqrt."
            )
        return self.anchor

    def _decisions(self, positions: Any) -> list[Any]:
        return [span.at(position) for span, position in zip(self.ranges.values(), positions, strict=True)]


def _priced(model: Model, pricing: Pricing, solved: Sequence[Variable], fixed: Mapping[str, Any]) -> Model:
    """The model with each term and the whole cost as further outputs, and the `solved` inputs unbounded."""
    if not pricing.terms:
        raise InputError(f"{pricing.sense}s= is empty, so there is nothing to put a price on. Add a term.")
    argument, rates, residuals, outputs = model.symbols()
    terms = pricing.traced(model, fixed)(ca.vertcat(argument, outputs))
    extended = ca.vertcat(outputs, terms, pricing.sign * ca.sum1(terms))
    kept = [replace(v, bounds=(-math.inf, math.inf)) if v in solved else v for v in model.variables]
    added = [Variable(f"\0{name}", "output") for name in (*(f"\0{term}" for term in pricing.terms), "cost")]
    function = ca.Function("priced", [argument], [rates, residuals, extended])
    return Model(model.name, model.time_unit, (*kept, *added), function)

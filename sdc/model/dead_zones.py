"""The linear model of a plant that rests in a dead zone, as behind a valve whose backlash is in its equations.

There an equation does not respond to a small change of some variable, but does to a larger one in either direction. The
tangent has no gain, so it would call any loop through that equation open. Yet a run only drifts to the zone's edge, and
what happens next depends on the slope beyond. So that slope takes the tangent's place.

Each variable on which some equation depends with no slope is moved both ways, in steps that double, until the slope has
come back with one sign on both sides and has stopped growing. The equation then gets the mean of its two Jacobians
there, in which the first-order effect of the step on its smooth terms cancels. An equation that jumps and is flat
again, as a relay's or a quantiser's does, gets the secant over twice the way to the jump.

Newton's method often ends on the very edge of a zone, where the flat side then counts.

A saturation is flat on one side for good, and an extremum has slopes of opposite signs. Neither is a dead zone.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.linear import Linear, Linearizer
from sdc.model.symbolic.buffered import Buffered, Scattered

#: The steps that are tried, as multiples of a variable's size.
STEPS = 2.0 ** np.arange(-20, 11)
#: A slope has stopped growing once a doubling adds less than this share.
LEVEL = 0.1
ROUND_OFF = 1e-9  # of the sum of an equation's terms
HALVINGS = 20


class DeadZone(NamedTuple):
    """A `step` of the variable in this `column` leaves it, for these `rows` of the Jacobian.

    `secants` are their slopes if they jump, and otherwise None.
    """

    column: int
    step: float
    rows: Array
    secants: Array | None = None


class ZoneLinearizer(Linearizer):
    """A Linearizer that can also find dead zones, and linearise beyond them."""

    #: None for the plain tangent.
    _zones: Sequence[DeadZone] | None = None

    def flat_side(self, values: Array) -> Linear | None:
        """On a kink, the model without the slopes that only one side has. None anywhere else."""
        if not self._sides(self._jacobian, values[: self.model.size]):
            return None
        try:
            return self.beyond(values, [])
        except SolverError:  # those slopes determine an algebraic variable
            return None

    def dead_zones(self, values: Array, scale: Array) -> list[DeadZone]:
        """Those that a steady state lies in. `scale` has each variable's size."""
        point = values[: self.model.size]
        jacobian = self._tangent(self._jacobian, point)
        columns = self._pattern.shape[1]
        noise = ROUND_OFF * (np.abs(jacobian[:, :columns]) @ scale[:columns] + np.abs(self._values(point)))
        zones = []
        # A relay's secant has no column to go to where its argument is delayed.
        for search in (self._sloping,) if self.model.dead_times else (self._sloping, self._jumping):
            for column in reversed(range(columns)):  # inputs first, whose zones are known by their names
                while len(rows := np.flatnonzero(self._pattern[:, column] & (jacobian[:, column] == 0))):
                    zone = search(point, column, rows, self._steps(point, column, scale[column]), noise[rows])
                    if zone is None:
                        break
                    zones.append(zone)
                    self._leave(zone, jacobian, self._jacobian, point)
        return zones

    def beyond(self, values: Array, zones: Sequence[DeadZone]) -> Linear:
        other = copy(self)
        other._zones = zones
        return other(values)

    def _slopes(self, function: Buffered | Scattered, values: Array) -> Array:
        if self._zones is None:
            return super()._slopes(function, values)
        jacobian = self._tangent(function, values)
        for zone in self._zones:
            self._leave(zone, jacobian, function, values[: self.model.size])
        return jacobian

    def _tangent(self, function: Buffered | Scattered, values: Array) -> Array:
        jacobian = super()._slopes(function, values).copy()
        for side in self._sides(function, values[: self.model.size]) or ():
            jacobian[side == 0] = 0.0
        return jacobian

    def _leave(self, zone: DeadZone, jacobian: Array, function: Buffered | Scattered, point: Array) -> None:
        """Change a Jacobian by what leaving one zone changes. Where dead times cut it open, other rows may respond."""
        if zone.secants is not None:
            jacobian[zone.rows, zone.column] = zone.secants
            return
        above, below = (function(moved)[0].copy() for moved in _both_ways(point, zone.column, zone.step))
        inside = self._tangent(function, point)
        rows = zone.rows
        if function is not self._jacobian:
            rows = np.flatnonzero(((jacobian == 0) & (above * below > 0)).any(axis=1))
        jacobian[rows] += (above[rows] + below[rows]) / 2 - inside[rows]

    def _steps(self, point: Array, column: int, size: float) -> Array:
        """No zone counts that is wider than the variable's bounds allow it to go."""
        low, high = self.model.variables[column].bounds
        room = max(point[column] - low, high - point[column])
        return np.unique(np.minimum(STEPS * size, room))

    def _sloping(self, point: Array, column: int, rows: Array, steps: Array, noise: Array) -> DeadZone | None:
        """The narrowest zone beyond which some of these rows have a slope. If that never levels off, its very edge."""
        edge = last = None
        slope = 0.0
        for step in steps.tolist():
            above, below = (self._jacobian(moved)[0][rows] for moved in _both_ways(point, column, step))
            slopes = np.abs(above[:, column] + below[:, column]) / 2
            back = (above[:, column] * below[:, column] > 0) & (slopes * step > noise)
            back &= np.isfinite(above + below).all(axis=1)
            if edge is None and back.any():
                edge = DeadZone(column, step, rows[back])
            if edge is not None:
                which = np.isin(rows, edge.rows)
                if not back[which].all() or slopes[which].sum() <= (1 + LEVEL) * slope:
                    return last
                last = edge._replace(step=step)
                slope = slopes[which].sum()
        return edge

    def _jumping(self, point: Array, column: int, rows: Array, steps: Array, noise: Array) -> DeadZone | None:
        """The narrowest zone at whose edges some of these rows jump, up on one side and down on the other."""
        inside = self._values(point)[rows]

        def changes(step: float) -> tuple[Array, Array]:
            """Which rows have jumped, and the secants."""
            above, below = (self._values(moved)[rows] - inside for moved in _both_ways(point, column, step))
            jumped = (above * below < 0) & (np.minimum(np.abs(above), np.abs(below)) > noise)
            return jumped & np.isfinite(above - below), (above - below) / (2 * step)

        outer = next((step for step in steps.tolist() if changes(step)[0].any()), None)
        if outer is None or outer == steps[0]:  # a jump at the point itself has no zone, and no finite gain
            return None
        inner = outer / 2
        for _ in range(HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = (inner, middle) if changes(middle)[0].any() else (middle, outer)
        jumped, secants = changes(2 * outer)
        return DeadZone(column, 2 * outer, rows[jumped], secants[jumped]) if jumped.any() else None

    def _values(self, point: Array) -> Array:
        """What the Jacobian's rows are the slopes of."""
        return self._rows(point)[0][:, 0].copy()

    @cached_property
    def _stacked(self) -> ca.Function:
        argument, rates, residuals, outputs = self.model.symbols()
        return ca.Function("rows", [argument], [ca.densify(ca.vertcat(rates, residuals, argument, outputs))])

    @cached_property
    def _rows(self) -> Buffered:
        return Buffered(self._stacked)

    @cached_property
    def _pattern(self) -> Array:
        """Which rows depend on which states, algebraic variables and inputs."""
        pattern = np.zeros((self._stacked.numel_out(0), self.model.size), bool)
        pattern[tuple(self._stacked.jac_sparsity(0, 0).get_triplet())] = True
        return pattern[:, : self.model.span["input"].stop]


def _both_ways(point: Array, column: int, step: float) -> Iterator[Array]:
    for sign in (1, -1):
        moved = point.copy()
        moved[column] += sign * step
        yield moved

"""Carrying a steady state across kinks, by `relaxation` on a square system."""

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.matrices import factorise
from sdc.model.steady.relaxation import ATTEMPTS, Relaxation
from sdc.model.symbolic import kinks
from sdc.model.symbolic.buffered import Scattered


class Crossing:
    """`function` maps (unknown, known) to the residuals, of which the first `states` are derivatives."""

    def __init__(self, function: ca.Function, states: int, floor: Array) -> None:
        (unknown, known), width, narrower = function.sx_in(), ca.SX.sym("width"), ca.SX.sym("narrower")
        residual = kinks.rounded(function, [unknown, known], width)[0]
        right = residual + ca.jtimes(residual, width, narrower - width)
        results = [right, -ca.jacobian(residual, unknown)]
        self._terms = Scattered(ca.Function("rounded", [unknown, known, width, narrower], results, {"cse": True}))
        self._states, self._floor = states, floor

    def orientation(self, root: Array, known: Array) -> float:
        """The sign of the determinant, which changes at a fold, with any kink that the root lies on rounded."""
        return factorise(self._terms(root, known, kinks.ON_KINK, 0.0)[1]).sign()

    def root(self, start: Array, known: Array, attempts: int) -> Array | None:
        """Where the iteration ends, if it does. That has yet to pass as a root of the equations as written."""
        states, scale = np.arange(self._states), np.maximum(np.abs(start), self._floor)

        def step(points: Array, _: Array, length: Array, width: Array, narrower: Array) -> tuple[Array, Array]:
            right, matrix = self._terms(points[:, 0], known, width, narrower)
            matrix = matrix.copy(order="F")
            matrix[states, states] += 1 / length[0]
            return factorise(matrix).solve(right), np.zeros(1, bool)

        slowest = self._slowest(start, known, scale)
        relaxation = Relaxation(step, scale, self._states, len(start), slowest, 1e8 * slowest, True)
        points, left = relaxation.roots(start[:, None], ATTEMPTS[:attempts])
        return None if left[0] else points[:, 0]

    def _slowest(self, point: Array, known: Array, scale: Array) -> float:
        """About the longest time constant, by inverse iteration."""
        factors = factorise(self._terms(point, known, ATTEMPTS[0].width, 0.0)[1])
        vector, time = scale.copy(), 1.0
        for _ in range(4):
            vector[self._states :] = 0.0
            vector = factors.solve(vector / time)
            time = float(np.abs(vector / scale)[: self._states].max(initial=0))
        return time if 0 < time < np.inf else 1.0

"""Lagrange multipliers at a point that is nearly optimal, from one step of sequential quadratic programming.

    minimise  cᵀd + ½ dᵀH d    subject to    g + A d ≤ 0

c is the cost's gradient, g are the constraints' margins and A their Jacobian, as [constraint, variable]. H is the
diagonal of the Lagrangian's Hessian. At an exact optimum d = 0, and the multipliers solve c + Aᵀλ = 0 whatever H is.
Elsewhere H weighs what is left of each derivative by what could be gained along it. Plain least squares would let a
sharply curved or kinked variable, whose derivative never quite vanishes, pull every multiplier towards zero.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from sdc.arrays import Array

#: The least curvature, as a share of the largest derivative of the cost. Variables must have a range of about 1.
FLATTEST = 0.1
#: A variable that takes up less than this share of an easing may meet its bound without changing the price much.
IDLE = 0.1
SWEEPS = 3  # between the multipliers and the Hessian, which depends on them


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """Row 0 of `gradients` and `curvatures` is the cost's, and the others are those of the `margins`."""

    margins: Array
    gradients: Array
    curvatures: Array

    @cached_property
    def _scale(self) -> float:
        return float(np.abs(self.gradients[0]).max(initial=0.0))

    @cached_property
    def hessian(self) -> Array:
        multipliers = np.zeros(len(self.margins))
        for _ in range(SWEEPS):
            hessian = np.abs(self.curvatures[0] + multipliers @ self.curvatures[1:]).clip(FLATTEST * self._scale)
            multipliers = np.nan_to_num(self._solve(hessian)[1])
        return hessian

    @cached_property
    def multipliers(self) -> Array:
        """What the least cost falls by for each unit that a margin is eased. NaN if no step keeps them all."""
        return self._solve(self.hessian)[1]

    def stiffer(self) -> "QuadraticModel":
        """The model that trusts shorter steps only. Its multipliers are the same if the point is an optimum."""
        curvatures = np.zeros_like(self.curvatures)
        curvatures[0] = 4 * self.hessian
        return replace(self, curvatures=curvatures)

    def takeover(self, constraint: int) -> tuple[int | None, float]:
        """The constraint that begins to bind first as this one is eased, and after how much: the ratio test."""
        step, multipliers = self._solve(self.hessian)
        active, jacobian = multipliers > 0, self.gradients[1:]
        eased = (np.arange(len(active)) == constraint)[active].astype(float)
        root = np.sqrt(self.hessian)
        direction = np.linalg.lstsq(jacobian[active] / root, eased)[0] / root
        rates, busy = jacobian @ direction, np.abs(jacobian[active] * direction).max(axis=0, initial=0.0) > IDLE
        nearing = ~active & (rates > 1e-9 * np.abs(rates).max()) & jacobian[:, busy].any(axis=1)
        room = np.where(nearing, -(self.margins + jacobian @ step).clip(max=0) / np.where(nearing, rates, 1), np.inf)
        return (int(room.argmin()), float(room.min())) if nearing.any() else (None, math.inf)

    def saving(self, constraint: int, by: float) -> float:
        """What easing one margin saves, to first order, until other constraints take over."""
        price, (_, room) = float(self.multipliers[constraint]), self.takeover(constraint)
        if by <= room:
            return price * by
        eased = replace(self, margins=self.margins - by * (np.arange(len(self.margins)) == constraint))
        before, after = (self.gradients[0] @ each._solve(self.hessian)[0] for each in (self, eased))
        return float(np.clip(before - after, price * room, price * by))

    def _solve(self, hessian: Array) -> tuple[Array, Array]:
        """The step and the multipliers, by Lawson and Hanson's reduction of the least-distance problem in √H d."""
        if not self._scale or not len(self.margins):
            return np.zeros(len(hessian)), np.zeros(len(self.margins))
        root = np.sqrt(hessian / self._scale)
        cost, jacobian = self.gradients[0] / self._scale / root, self.gradients[1:] / root
        system = np.vstack([-jacobian.T, self.margins - jacobian @ cost])
        lengths = np.linalg.norm(system, axis=0).clip(1e-300)
        weights = np.full(len(lengths), np.nan)
        with suppress(RuntimeError, ValueError):  # too many iterations, or derivatives that overflow
            weights = nnls(system / lengths, np.eye(len(system))[-1], maxiter=100 * len(lengths))[0] / lengths
        rest = 1 - system[-1] @ weights
        multipliers = weights / rest if rest > 1e-10 else np.full(len(weights), np.nan)
        return -(cost + multipliers @ jacobian) / root, multipliers * self._scale

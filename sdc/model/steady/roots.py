"""Root finders for a square system. None is trusted: a root is whatever passes `is_root`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdc.arrays import Array
from sdc.model.matrices import factorise

TOLERANCE = 1e-10


@dataclass(frozen=True)
class System:
    """`evaluate` gives residuals and Jacobian. `floor` is the size below which an unknown counts as near zero."""

    evaluate: Callable[[Array], tuple[Array, Array]]
    floor: Array
    lower: Array
    upper: Array

    def scale(self, x: Array) -> Array:
        return np.maximum(np.abs(x), self.floor)

    def inside(self, x: Array, step: Array) -> Array:
        """Take a step, stopping each unknown short of its bound."""
        return np.clip(x + step, x + 0.99 * (self.lower - x), x + 0.99 * (self.upper - x))

    def is_root(self, x: Array) -> bool:
        """Whether each residual is tiny beside the terms that make it up, whatever its units."""
        residual, jacobian = self.evaluate(x)
        scale = self.scale(x)
        terms = np.where(np.isfinite(jacobian), np.abs(jacobian), 0.0) @ scale
        within = (x >= self.lower - TOLERANCE * scale) & (x <= self.upper + TOLERANCE * scale)
        return bool((within & np.isfinite(x) & (np.abs(residual) <= TOLERANCE * terms)).all())


def newton(system: System, x: Array) -> Array:
    """Newton's method, damped until the next correction shrinks (Deuflhard's natural monotonicity test)."""
    residual, jacobian = system.evaluate(x)
    for _ in range(100):
        factors = factorise(jacobian)
        step = -factors.solve(residual)
        scale = system.scale(x)
        length = np.linalg.norm(step / scale)
        if not np.isfinite(length):
            break
        if length < 1e-11:
            return x + step
        for damping in 0.5 ** np.arange(30):
            trial = system.inside(x, damping * step)
            residual, jacobian = system.evaluate(trial)
            if np.linalg.norm(factors.solve(residual) / scale) <= (1 - damping / 4) * length:
                break
        else:
            break
        x = trial
    return x


def points_at(system: System, x: Array, root: Array) -> bool:
    """Whether one Newton step from x lands within a third of each of this root's values."""
    residual, jacobian = system.evaluate(x)
    miss = x - factorise(jacobian).solve(residual) - root
    return bool((np.abs(miss) <= system.scale(root) / 3).all())


def relax(system: System, x: Array, states: int) -> Array:
    """Let the first `states` unknowns settle as they would in time: implicit Euler steps that grow."""
    mass = np.diag((np.arange(len(x)) < states).astype(float))
    residual, jacobian = (np.array(part) for part in system.evaluate(x))
    span = 0.1 / max(np.abs(np.nan_to_num(np.diag(jacobian)[:states], posinf=0, neginf=0)).max(initial=0), 1e-6)
    for _ in range(2000):
        step = factorise(mass / span - jacobian).solve(residual)
        change = np.abs(step / system.scale(x))[:states].max(initial=0)
        trial = system.inside(x, step)
        after = system.evaluate(trial)
        if change < 0.9 and np.isfinite(after[0]).all() and np.isfinite(after[1]).all():
            x, residual, jacobian = trial, np.array(after[0]), np.array(after[1])
            span *= min(3.0, 0.5 / max(change, 1e-9))
            if change < 1e-6 and system.is_root(x):
                break
        else:
            span /= 4
        if not 1e-30 < span < 1e30:
            break
    return x


def least_squares(system: System, x: Array) -> Array:
    """Minimise the scaled residuals by a trust-region method, which copes with a singular Jacobian."""
    from scipy.optimize import least_squares as minimise

    scale = system.scale(x)
    terms = np.abs(system.evaluate(x)[1]) @ scale
    weight = 1 / np.where(terms > 0, terms, 1.0)
    try:
        fit = minimise(
            lambda y: weight * system.evaluate(y * scale)[0],
            x / scale,
            lambda y: weight[:, None] * system.evaluate(y * scale)[1] * scale,
            (system.lower / scale, system.upper / scale),
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
            max_nfev=200,
        )
    except (ValueError, np.linalg.LinAlgError):  # the equations are not finite here
        return x
    return fit.x * scale

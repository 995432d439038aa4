"""Local optimisers for a problem that is given as Python functions of one vector.

    minimise f(x)   subject to   g(x) ≤ 0,   lower ≤ x ≤ upper

`values(x)` returns [f, g₁, …, gₘ], of shape (1 + m,), and `jacobian(x)` their derivatives, of shape (1 + m, n). The
caller scales x and the rows to about 1, since all tolerances are absolute. A row that is not finite marks a point
where the model failed. For a problem that is a CasADi expression, see `sdc.optimize.nlp`.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, minimize

from sdc.arrays import Array, remembering
from sdc.errors import SolverError
from sdc.optimize.decisions import Range
from sdc.optimize.nlp import Programme
from sdc.optimize.space import Design, Space

VectorFunction = Callable[[Array], Array]
#: What SLSQP is told at a failed point: so high, beside rows of about 1, that its line search backs away.
FAILED = 1e6


class LocalMinimum(NamedTuple):
    """Where a solver ended, and all points that it `met`: one that stopped short may have passed a better one."""

    point: Array
    converged: bool
    met: list[Array]


def snap_to_bounds(x: Array, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0, tolerance: ArrayLike = 1e-6) -> Array:
    """Put on its bound each entry that is within `tolerance` of it, or beyond it. A barrier method ends just short."""
    return np.where(x < np.add(lower, tolerance), lower, np.where(x > np.subtract(upper, tolerance), upper, x))


def slsqp(
    values: VectorFunction,
    jacobian: VectorFunction,
    start: Array,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    tolerance: float = 1e-8,
    max_iterations: int = 60,
) -> LocalMinimum:
    """Sequential quadratic programming (Kraft's SLSQP). Each function is called at most once at a point."""
    met: list[Array] = []

    def inside(x: Array) -> Array:  # SLSQP can overstep a bound by a rounding error
        return x.copy() if bounds is None else np.clip(x, *bounds)

    @remembering
    def rows(x: Array) -> Array:
        met.append(inside(x))
        found = values(met[-1])
        return np.where(np.isfinite(found), found, FAILED)

    @remembering
    def derivatives(x: Array) -> Array:
        found = jacobian(inside(x))
        return np.where(np.isfinite(found), found, 0.0)

    start = inside(start)
    constraints = {"type": "ineq", "fun": lambda x: -rows(x)[1:], "jac": lambda x: -derivatives(x)[1:]}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        end = minimize(
            lambda x: rows(x)[0],
            start,
            jac=lambda x: derivatives(x)[0].copy(),
            method="SLSQP",
            bounds=None if bounds is None else Bounds(*bounds),
            constraints=[constraints] if len(rows(start)) > 1 else [],
            options={"ftol": tolerance, "maxiter": max_iterations},
        )
        return LocalMinimum(inside(end.x), bool(end.success and rows(end.x)[0] != FAILED), met)


def ipopt(
    values: VectorFunction, jacobian: VectorFunction, start: Array, upper: Array, options: Mapping[str, Any]
) -> bool:
    """IPOPT with a quasi-Newton Hessian, in the unit cube and with g ≤ `upper`. Returns whether it converged.

    The caller keeps the best point that it is asked about, and can end the solve by answering NaN.
    """
    errors: list[BaseException] = []

    def guarded(function: VectorFunction, *shape: int) -> VectorFunction:
        """CasADi would print an exception and swallow it, so it is kept and raised afterwards."""

        def call(x: Array) -> Array:
            try:
                if not errors:
                    with np.errstate(all="ignore"):
                        return function(x)
            except BaseException as error:
                errors.append(error)
            return np.full(shape, np.nan)

        return call

    size, count = len(start), 1 + len(upper)
    callback = _Callback(size, count, guarded(values, count), guarded(jacobian, count, size))
    x = ca.MX.sym("x", size)
    cost, *constraints = ca.vertsplit(callback(x))
    options = {"hessian_approximation": "limited-memory", **options}
    try:
        Programme(x, cost, ca.vertcat(*constraints), options=options).solve(
            start, bounds=(0, 1), constraints=(-np.inf, upper)
        )
        converged = True
    except SolverError:
        converged = False
    if errors:
        raise errors[0]
    return converged


def nelder_mead(cost: Callable[[Array], float], start: Array, lower: float, upper: float) -> Array:
    """Nelder and Mead's simplex search within a cube, for a minimum on a kink, which gradients only circle."""
    point = start.clip(lower, upper)
    for size in (0.1, 0.01, 0.001):  # a simplex can collapse on a ridge, so it is set up afresh
        simplex = np.vstack([point, point + np.diag(np.where(point < 0.5, size, -size))])
        options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-9, "adaptive": len(point) > 2}
        point = minimize(cost, point, method="Nelder-Mead", bounds=[(lower, upper)] * len(point), options=options).x
    return point


def compass(
    space: Space, start: Design, leader: Callable[[list[Design]], Design], step: float, least_step: float, polls: int
) -> Design:
    """Compass search: poll one step either way along each axis, move to the best, and halve the step if none is better.

    It needs no gradient, takes discrete decisions, and needs only the `leader` among some designs, which is the first
    unless another beats it.
    """
    best = start
    grain = np.array([0.0 if isinstance(each, Range) else 1 / len(each.options) for each in space.free.values()])
    for _ in range(polls):
        moves = np.diag(np.maximum(grain, step))
        points = (space.point(best) + np.vstack([moves, -moves])).clip(0, 1)
        ahead = leader([best, *map(space.design, points)])
        best, step = ahead, step / 2 if ahead == best else step
        if step < least_step:
            break
    return best


class _Callback(ca.Callback):
    """A Python function of one vector as a CasADi function. Without `jacobian` it is the Jacobian of such a one."""

    def __init__(self, size: int, count: int, values: VectorFunction, jacobian: VectorFunction | None) -> None:
        super().__init__()
        self._size, self._count, self._values = size, count, values
        self._jacobian = None if jacobian is None else _Callback(size, count, jacobian, None)
        self.construct("jac_values" if jacobian is None else "values", {})

    def get_n_in(self) -> int:
        return 1 if self.has_jacobian() else 2

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity(self._count, 1) if i else ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._count, 1 if self.has_jacobian() else self._size)

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, *naming: Any) -> ca.Function:
        return self._jacobian

    def eval(self, arguments: list[ca.DM]) -> list[Array]:
        return [self._values(arguments[0].full().ravel())]

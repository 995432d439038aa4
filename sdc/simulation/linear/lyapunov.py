"""The search for one quadratic Lyapunov function that several linear loops share."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, matrix_balance, solve_discrete_lyapunov

from sdc.arrays import Array

SMALL = 16  # states; beyond this an interior-point solver takes minutes, and a first-order one seconds


def common_lyapunov(matrices: Sequence[Array]) -> Array | None:
    """Return P ≻ 0 with AᵀPA ≺ P for every A, checked by its eigenvalues, or None if none is found.

    Unless the first loop's own function serves all, that takes CVXPY, and raises ImportError without it.
    """
    if any(np.abs(np.linalg.eigvals(matrix)).max() >= 1 for matrix in matrices):
        return None
    size = len(matrices[0])
    identity = np.eye(size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # In coordinates where the first loop's own function is the identity, the problem is well scaled.
        scale = matrix_balance(np.abs(matrices).sum(axis=0), permute=False, separate=True)[1][0]
        try:
            own = solve_discrete_lyapunov((matrices[0] * scale / scale[:, None]).T, identity)
            change = cholesky((own + own.T) / 2) / scale
        except np.linalg.LinAlgError:
            return None
        loops = [np.linalg.solve(change.T, (change @ matrix).T).T for matrix in matrices]
        if _proves(identity, loops):
            return change.T @ change
        import cvxpy

        weight, margin = cvxpy.Variable((size, size), symmetric=True), cvxpy.Variable()
        decreases = [weight - loop.T @ weight @ loop >> margin * identity for loop in loops]
        problem = cvxpy.Problem(cvxpy.Maximize(margin), [cvxpy.trace(weight) == size, *decreases])
        try:
            problem.solve(**({"solver": "CLARABEL"} if size <= SMALL else {"solver": "SCS", "max_iters": 1000}))
        except cvxpy.SolverError:
            return None
    return change.T @ weight.value @ change if weight.value is not None and _proves(weight.value, loops) else None


def _proves(weight: Array, loops: Sequence[Array]) -> bool:
    return all(np.linalg.eigvalsh(m)[0] > 1e-12 for m in (weight, *(weight - a.T @ weight @ a for a in loops)))

"""The factors and the exponential of a plant's Jacobian, with work that follows its non-zeros where they are few."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance
from scipy.linalg.lapack import dgetrf, dgetrs

from sdc.arrays import Array

#: The states beyond which the exponential is taken of A alone.
LARGE = 40
#: A matrix is treated as sparse from so many rows on, and up to this share of non-zeros.
SPARSE_ROWS, SPARSE_SHARE = 200, 0.1


class Factors(NamedTuple):
    """`solve` divides by the matrix. `sign` gives its determinant's, or 0 if it is singular or not finite."""

    solve: Callable[[Array], Array]
    sign: Callable[[], float]


def factorise(matrix: Array) -> Factors:
    """An LU decomposition. That of a singular matrix solves to numbers that are not finite."""
    packed = _packed(matrix)
    if packed is not matrix and (factors := _sparse_factors(packed)):
        return factors
    lu, pivots, _ = dgetrf(matrix)
    return Factors(lambda right: dgetrs(lu, pivots, right)[0], lambda: _determinant_sign(lu, pivots))


def _determinant_sign(factors: Array, pivots: Array) -> float:
    """From the results of dgetrf."""
    sign = 1.0
    for i, (diagonal, pivot) in enumerate(zip(factors.diagonal().tolist(), pivots.tolist(), strict=True)):
        sign *= ((diagonal > 0) - (diagonal < 0)) * (1 if pivot == i else -1)
    return sign


def hold_exponential(top: Array) -> Array:
    """The first rows of the exponential of [[A, B], [0, 0]], which are [exp A, φ(A) B] for φ(z) = (exp z − 1) / z.

    For a large A, that is by scaling and squaring. Balancing keeps the units of the states from adding squarings.
    """
    states = len(top)
    if states <= LARGE or not np.isfinite(top).all():
        square = np.zeros((top.shape[1], top.shape[1]))
        square[:states] = top
        return expm(square)[:states]
    A, (scale, _) = matrix_balance(top[:, :states], permute=False, separate=True)
    squarings = max(math.frexp(np.abs(A).sum(axis=0).max() / 0.75)[1], 0)
    small = _packed(np.hstack([A, top[:, states:] / scale[:, None]])) / 2**squarings
    # The identity is left out until the end, or a slow mode's digits would be lost in it.
    change = _product(_phi(small[:, :states]), small)
    for _ in range(squarings):
        change = 2 * change + _product(change[:, :states], change)
    change = change if isinstance(change, np.ndarray) else change.toarray()
    change[:, :states] /= scale
    change *= scale[:, None]
    change[range(states), range(states)] += 1
    return change


def _phi(A: Any) -> Any:
    """16 terms of its series, by Paterson and Stockmeyer's rule."""
    square = _product(A, A)
    powers = [_packed(np.eye(A.shape[0])) if _is_sparse(A) else np.eye(len(A)), A, square, _product(square, A)]
    fourth = _product(square, square)
    series = None
    for coefficients in (1 / np.cumprod(np.arange(1.0, 17))).reshape(4, 4)[::-1]:
        part = sum(coefficient * power for coefficient, power in zip(coefficients.tolist(), powers, strict=True))
        series = part if series is None else part + _product(fourth, series)
    return series


def _product(left: Any, right: Any) -> Any:
    """It stays sparse only while that pays."""
    product = left @ right
    filled = _is_sparse(product) and product.nnz > SPARSE_SHARE * math.prod(product.shape)
    return product.toarray() if filled else product


def _is_sparse(matrix: Any) -> bool:
    return not isinstance(matrix, np.ndarray)


def _packed(matrix: Array) -> Any:
    """The matrix in compressed columns if it is large and sparse, and else itself."""
    if len(matrix) < SPARSE_ROWS:
        return matrix
    places = np.flatnonzero((matrix != 0).T)
    if len(places) > SPARSE_SHARE * matrix.size:
        return matrix
    from scipy.sparse import csc_array

    columns, rows = np.divmod(places, len(matrix))
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return csc_array((matrix[rows, columns], rows.astype(np.int32), starts.astype(np.int32)), shape=matrix.shape)


def _sparse_factors(packed: Any) -> Factors | None:
    """None for a matrix that is singular or not finite."""
    from scipy.sparse.linalg import splu

    if not np.isfinite(packed.data).all():
        return None
    try:
        lu = splu(packed)
    except RuntimeError:
        return None
    return Factors(lu.solve, lambda: float(np.sign(lu.U.diagonal()).prod()) * _parity(lu.perm_r) * _parity(lu.perm_c))


def _parity(permutation: Array) -> int:
    """+1 if it takes an even number of swaps to sort, and else −1."""
    order = permutation.tolist()
    parity = 1
    for position in range(len(order)):
        while (target := order[position]) != position:
            order[position] = order[target]
            order[target] = target
            parity = -parity
    return parity

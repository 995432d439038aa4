"""Which states of a linear model reach which, and its eigenvalues taken group by group."""

from functools import lru_cache

import numpy as np
from scipy.linalg import matrix_balance
from scipy.linalg.lapack import dgeev

from sdc.arrays import Array

SMALL = 24  # states, up to which finding the groups takes longer than it saves
LARGE = 200  # states, from which the last eigenvalues are kept: a design's checks ask for the same ones many times


def paths(links: Array) -> Array:
    """Whether a chain of one or more links leads from j to i. The result must not be changed."""
    return _paths(links.tobytes(), len(links))


@lru_cache(16)
def _paths(pattern: bytes, size: int) -> Array:
    links = np.frombuffer(pattern, bool).reshape(size, size)
    while True:
        weights = links.astype(np.float32)
        longer = links | (weights @ weights > 0)
        if (longer == links).all():
            return links
        links = longer


def balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix in units of the states that give its rows and columns like sizes, and those units."""
    with np.errstate(invalid="ignore"):  # SciPy also casts the units to integers, which those of a long cycle overflow
        similar, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
    return similar, scale


def eigenvalues(matrix: Array) -> Array:
    """Those of each group of states that all reach each other. The work is the cube of a group's size."""
    if len(matrix) <= SMALL:
        return _eigenvalues(matrix)
    reached = paths(matrix != 0)
    groups = ((reached & reached.T) | np.eye(len(matrix), dtype=bool)).argmax(axis=1)
    values = matrix.diagonal().astype(complex)
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group)
        values[members] = _eigenvalues(matrix[members][:, members])
    return values


def _eigenvalues(matrix: Array) -> Array:
    return _kept(np.asarray(matrix, float).tobytes(), len(matrix)).copy() if len(matrix) >= LARGE else _solved(matrix)


@lru_cache(2)
def _kept(entries: bytes, size: int) -> Array:
    return _solved(np.frombuffer(entries).reshape(size, size))


def _solved(matrix: Array) -> Array:
    real, imaginary, *_ = dgeev(matrix, compute_vl=0, compute_vr=0)
    return real + 1j * imaginary

"""The shortest vector within two-sided linear constraints, by the dual active-set method of Goldfarb and Idnani.

The active normals are kept as an orthonormal basis and a triangle. A constraint that depends on them takes the
place of one of them, so no more are ever active than there are unknowns, however degenerate the problem.
Everything lies in flat arrays, padded to whole vectors.
"""

import math

import numpy as np
from numba import types

from sdc.arrays import Array
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.processor import WIDTH
from sdc.simulation.kernels.signatures import COUNT, NUMBERS
from sdc.simulation.kernels.vectors import accumulate, dot, most_outside

DEPENDENT = 1e-22  # the squared distance from the active normals' span at which a unit normal lies in it
TOLERANCE = 1e-11  # the share of its variable's size by which a row may pass its bound, and count as kept


def pack(normals: Array, lower: Array, upper: Array, tolerance: Array) -> tuple[Array, int]:
    """The problem as `solve` reads it, and the scratch space that it needs. `normals` has rows of unit length."""
    count, unknowns = normals.shape
    m, n = (-(-size // WIDTH) * WIDTH for size in normals.shape)
    rows, columns = np.zeros((m, n)), np.zeros((unknowns + 4, m))
    rows[:count, :unknowns] = normals
    columns[:, :count] = [lower, upper, lower - tolerance, upper + tolerance, *normals.T]
    return np.concatenate([[m, n, unknowns], columns.ravel(), rows.ravel()]), 3 * m + n * (2 * unknowns + 6)


@kernel(types.void(NUMBERS, COUNT, COUNT, COUNT, COUNT, COUNT))
def _retriangulate(work: Array, basis: int, triangle: int, n: int, active: int, leaving: int) -> None:
    """Remove a column from the triangle, and restore its shape by Givens rotations."""
    for j in range(leaving, active - 1):
        for i in range(j + 2):
            work[triangle + i * n + j] = work[triangle + i * n + j + 1]
    for j in range(leaving, active - 1):
        a, b = work[triangle + j * n + j], work[triangle + (j + 1) * n + j]
        length = math.sqrt(a * a + b * b)
        cosine, sine = a / length, b / length
        for row, first, last in ((triangle + j * n, j, active - 1), (basis + j * n, 0, n)):
            for i in range(row + first, row + last):
                a, b = work[i], work[i + n]
                work[i], work[i + n] = cosine * a + sine * b, cosine * b - sine * a


@kernel(types.boolean(NUMBERS, NUMBERS))
def solve(problem: Array, work: Array) -> bool:
    """Minimise |v|² subject to lower ≤ values + N v ≤ upper, where `work` begins with the values.

    Leaves values + N v in their place. Returns False if the problem is infeasible, is not finite, or takes too
    many iterations.
    """
    m, n, unknowns = int(problem[0]), int(problem[1]), int(problem[2])
    lower, upper, columns = 3, 3 + m, 3 + 4 * m
    rows = columns + unknowns * m
    floors, basis = m, 3 * m  # floors and ceilings are the bounds with their tolerance, and open while active
    triangle = basis + unknowns * n
    multipliers = triangle + unknowns * n
    members, direction, along = multipliers + n, multipliers + 2 * n, multipliers + 3 * n
    shares, step_row = along + n, along + 2 * n
    for i in range(2 * m):
        work[floors + i] = problem[3 + 2 * m + i]

    active, entering, sign, multiplier = 0, -1, 0.0, 0.0
    for _ in range(20 * (m + n)):
        if entering < 0:
            entering = most_outside(work, floors, floors + m, m)
            if entering < 0:
                return math.isfinite(dot(work, 0, work, 0, m))
            sign, multiplier = (1.0 if work[entering] < problem[lower + entering] else -1.0), 0.0

        # Split the entering normal into its part along the basis and the direction across it. Twice is enough.
        for i in range(n):
            work[direction + i], work[along + i] = sign * problem[rows + entering * n + i], 0.0
        across = 1.0
        for _ in range(2 if active else 0):
            for j in range(active):
                work[shares + j] = -dot(work, basis + j * n, work, direction, n)
                work[along + j] -= work[shares + j]
            accumulate(work, direction, work, shares, active, work, basis, n)
            across = dot(work, direction, work, direction, n)
            if across > 0.1:
                break

        step, leaving = math.inf, -1
        for j in range(active - 1, -1, -1):
            share = work[along + j]
            for i in range(j + 1, active):
                share -= work[triangle + j * n + i] * work[shares + i]
            share /= work[triangle + j * n + j]
            work[shares + j] = share
            if share > 1e-13 and work[multipliers + j] < step * share:
                step, leaving = work[multipliers + j] / share, j
        if across > DEPENDENT and active < unknowns:
            gap = sign * (problem[(lower if sign > 0 else upper) + entering] - work[entering])
            if gap <= step * across:
                step, leaving = gap / across, -1
            for i in range(n):
                work[step_row + i] = step * work[direction + i]
            accumulate(work, 0, work, step_row, unknowns, problem, columns, m)
        elif leaving < 0:
            return False
        for j in range(active):
            work[multipliers + j] = max(work[multipliers + j] - step * work[shares + j], 0.0)
        multiplier += step

        if leaving >= 0:
            for side in (int(work[members + leaving]), int(work[members + leaving]) + m):
                work[floors + side] = problem[3 + 2 * m + side]
            for j in range(leaving, active - 1):
                work[multipliers + j], work[members + j] = work[multipliers + j + 1], work[members + j + 1]
            _retriangulate(work, basis, triangle, n, active, leaving)
            active -= 1
        else:
            length = math.sqrt(across)
            for i in range(n):
                work[basis + active * n + i] = work[direction + i] * (1 / length)
            for j in range(active):
                work[triangle + j * n + active] = work[along + j]
            work[triangle + active * n + active] = length
            work[multipliers + active], work[members + active] = multiplier, entering
            work[floors + entering], work[floors + m + entering] = -math.inf, math.inf
            active, entering = active + 1, -1
    return False

"""The shortest vector within two-sided linear constraints, by the dual active-set method of Goldfarb and Idnani.

The active normals are kept as an orthonormal basis and a triangle. A constraint that depends on them takes the
place of one of them, so at most `unknowns` are ever active, however degenerate the problem.
"""

import math

from numba import types

from sdc.arrays import Array
from sdc.simulation.compiled.cache import kernel
from sdc.simulation.loop import COUNT, NUMBERS, ROWS

DEPENDENT = 1e-22  # the squared distance from the active normals' span at which a unit normal lies in it
_FAST = {"contract", "reassoc", "nsz"}


def scratch_rows(unknowns: int) -> int:
    """The rows of scratch space that `solve` needs, each at least `unknowns` long."""
    return 2 * unknowns + 6


@kernel(types.void(ROWS, COUNT, COUNT, COUNT), fastmath=_FAST, _nrt=False)
def _drop(scratch: Array, n: int, active: int, leaving: int) -> None:
    """Remove an active constraint, and restore the triangle by Givens rotations."""
    multipliers, members = 2 * n, 2 * n + 1
    for j in range(leaving, active - 1):
        scratch[multipliers, j], scratch[members, j] = scratch[multipliers, j + 1], scratch[members, j + 1]
        for i in range(j + 2):
            scratch[n + i, j] = scratch[n + i, j + 1]
    for j in range(leaving, active - 1):
        a, b = scratch[n + j, j], scratch[n + j + 1, j]
        length = math.sqrt(a * a + b * b)
        cosine, sine = a / length, b / length
        for row, first, last in ((n + j, j, active - 1), (j, 0, n)):
            for i in range(first, last):
                a, b = scratch[row, i], scratch[row + 1, i]
                scratch[row, i], scratch[row + 1, i] = cosine * a + sine * b, cosine * b - sine * a


@kernel(types.boolean(NUMBERS, NUMBERS, NUMBERS, NUMBERS, NUMBERS, COUNT, ROWS), fastmath=_FAST, _nrt=False)
def solve(normals: Array, lower: Array, upper: Array, tolerance: Array, values: Array, n: int, scratch: Array) -> bool:
    """Minimise |v|² subject to lower ≤ values + N v ≤ upper, and leave values + N v in `values`.

    `normals` is Nᵀ, flattened, and N has rows of unit length. Returns False if the problem is infeasible, is not
    finite, or takes too many iterations.
    """
    m = len(values)
    multipliers, members, normal, direction, along, shares = (
        2 * n,
        2 * n + 1,
        2 * n + 2,
        2 * n + 3,
        2 * n + 4,
        2 * n + 5,
    )
    active, entering, sign, multiplier = 0, -1, 0.0, 0.0
    for _ in range(20 * (m + n)):
        if entering < 0:
            worst, total = 0.0, 0.0
            for i in range(m):
                total += values[i]
                excess = max(lower[i] - values[i], values[i] - upper[i])
                if excess > tolerance[i] and excess > worst:
                    member = False
                    for j in range(active):
                        member |= scratch[members, j] == i
                    if not member:
                        worst, entering = excess, i
            if entering < 0 or not math.isfinite(total):
                return math.isfinite(total)
            sign, multiplier = (1.0 if values[entering] < lower[entering] else -1.0), 0.0
            for i in range(n):
                scratch[normal, i] = sign * normals[i * m + entering]

        # Split the entering normal into its part along the basis and the direction across it. Twice is enough.
        for i in range(n):
            scratch[direction, i], scratch[along, i] = scratch[normal, i], 0.0
        for _ in range(2):
            for j in range(active):
                dot = 0.0
                for i in range(n):
                    dot += scratch[j, i] * scratch[direction, i]
                scratch[along, j] += dot
                for i in range(n):
                    scratch[direction, i] -= dot * scratch[j, i]
            across = 0.0
            for i in range(n):
                across += scratch[direction, i] ** 2
            if across > 0.01:
                break
        independent = across > DEPENDENT and active < n

        step, leaving = math.inf, -1
        for j in range(active - 1, -1, -1):
            share = scratch[along, j]
            for i in range(j + 1, active):
                share -= scratch[n + j, i] * scratch[shares, i]
            share /= scratch[n + j, j]
            scratch[shares, j] = share
            if share > 1e-13 and scratch[multipliers, j] < step * share:
                step, leaving = scratch[multipliers, j] / share, j
        if independent:
            gap = lower[entering] - values[entering] if sign > 0 else values[entering] - upper[entering]
            if gap <= step * across:
                step, leaving = gap / across, -1
            for j in range(n):
                change, column = step * scratch[direction, j], normals[j * m : (j + 1) * m]
                for i in range(m):
                    values[i] += change * column[i]
        elif leaving < 0:
            return False
        for j in range(active):
            scratch[multipliers, j] = max(scratch[multipliers, j] - step * scratch[shares, j], 0.0)
        multiplier += step

        if leaving >= 0:
            _drop(scratch, n, active, leaving)
            active -= 1
        else:
            length = math.sqrt(across)
            for i in range(n):
                scratch[active, i] = scratch[direction, i] / length
            for j in range(active):
                scratch[n + j, active] = scratch[along, j]
            scratch[n + active, active] = length
            scratch[multipliers, active], scratch[members, active] = multiplier, entering
            active, entering = active + 1, -1
    return False

"""Sparse Gaussian elimination on the diagonal, which unlike CasADi's QR does not depend on the variables' units."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import casadi as ca

from sdc.simulation.kernels import markowitz


class Elimination(NamedTuple):
    """The pivots in order, the multiplications that factorising takes, and those of one solve."""

    order: list[int]
    factorising: float
    solving: float


def planned(size: int, entries: Iterable[tuple[int, int]], most: float = math.inf) -> Elimination:
    """For a matrix with these (row, column) and a full diagonal. Gives up at `most` products, with infinite costs."""
    order, factorising, solving = [], 0, 0
    for k, below, beside in markowitz.pivots(entries, size):
        order.append(k)
        factorising, solving = factorising + (len(beside) + 1) * len(below) + 1, solving + len(beside) + len(below) + 1
        if factorising > most:
            return Elimination([], math.inf, math.inf)
    return Elimination(order, factorising, solving)


def factorised(matrix: ca.SX) -> tuple[Callable[[ca.SX], ca.SX], list[ca.SX]]:
    """The function that solves matrix @ x = right, and the pivots."""
    size, entries = matrix.size1(), list(zip(*matrix.sparsity().get_triplet(), strict=True))
    order = planned(size, entries).order
    place = {row: k for k, row in enumerate(order)}
    rows: list[dict[int, ca.SX]] = [{} for _ in range(size)]
    for (i, j), entry in zip(entries, matrix.nonzeros(), strict=True):
        rows[place[i]][place[j]] = entry
    pivots = []
    for k in range(size):
        pivots.append(rows[k][k])
        rows[k][k] = 1 / rows[k][k]
        for row in (row for row in rows[k + 1 :] if k in row):
            row[k] *= rows[k][k]
            for j in (j for j in rows[k] if j > k):
                row[j] = row.get(j, 0) - row[k] * rows[k][j]

    def solve(right: ca.SX) -> ca.SX:
        given = right.elements()
        y = [given[row] for row in order]
        for i in range(size):
            for j in sorted(j for j in rows[i] if j < i):
                y[i] -= rows[i][j] * y[j]
        for i in reversed(range(size)):
            for j in sorted((j for j in rows[i] if j > i), reverse=True):  # the latest unknown last: a shorter chain
                y[i] -= rows[i][j] * y[j]
            y[i] *= rows[i][i]
        return ca.vertcat(ca.SX(0, 1), *(y[place[row]] for row in range(size)))

    return solve, pivots

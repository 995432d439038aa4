"""Gaussian elimination of one sparse pattern, for a block of runs at once.

Pivots are taken on the diagonal, in Markowitz's order, which depends on the pattern alone. They are those of states in
I/δ − J, so none is zero by structure. What cannot be eliminated like that, or has filled in, is left as a dense Schur
complement for a solver that pivots. The last column is the right-hand side. Values are [entry, run].
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numba import types

from sdc.arrays import Array
from sdc.simulation.kernels import markowitz
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.signatures import COUNT, INDICES, ROWS

#: The updates that one pivot may take. Beyond that a dense solver is quicker, and the program would grow as n³.
MOST_UPDATES = 900


class SchurProgram(NamedTuple):
    """`places` gives each (row, column) its row of values: first those that were given, then the fill.

    forward: for each pivot its place, the numbers of entries below it and beside it, their places, and those updated.
    backward: for each pivot from the last its column, its place, its entries' number, and their columns and places.
    rest: the places of the Schur complement, whose `rows` and `columns` are those that are left.
    """

    places: dict[tuple[int, int], int]
    pivots: Array
    forward: Array
    backward: Array
    rows: Array
    columns: Array
    rest: Array


def planned(entries: Iterable[tuple[int, int]], shape: tuple[int, int], states: int) -> SchurProgram:
    """Eliminate as many of the first `states` unknowns as pays."""
    places = {entry: place for place, entry in enumerate(entries)}

    def place(row: int, column: int) -> int:
        return places.setdefault((row, column), len(places))

    for i in range(states):
        place(i, i)
    pivots, forward, backward = [], list[int](), list[list[int]]()
    for k, below, beside in markowitz.pivots(list(places), states):
        if len(below) * len(beside) > MOST_UPDATES:
            break
        forward += [place(k, k), len(below), len(beside), *(place(i, k) for i in below), *(place(k, j) for j in beside)]
        forward += [place(i, j) for i in below for j in beside]
        backward.append([k, place(k, k), len(beside), *(each for j in beside for each in (j, place(k, j)))])
        pivots.append(k)
    rows, columns = (np.setdiff1d(range(size), pivots).astype(int) for size in shape)
    rest = np.array([[place(i, j) for j in columns.tolist()] for i in rows.tolist()], int).reshape(-1, len(columns))
    down, up = (np.array(each, np.int64) for each in (forward, [n for record in backward[::-1] for n in record]))
    return SchurProgram(places, np.array([places[k, k] for k in pivots], int), down, up, rows, columns, rest)


@kernel(types.void(INDICES, ROWS, COUNT))
def eliminate(program: Array, values: Array, runs: int) -> None:
    """Carry out `forward`. Each pivot is replaced by its reciprocal."""
    at = 0
    while at < len(program):
        pivot, below, beside = values[program[at]], program[at + 1], program[at + 2]
        for run in range(runs):
            pivot[run] = 1.0 / pivot[run]
        updated = at + 3 + below + beside
        for i in range(below):
            factor = values[program[at + 3 + i]]
            for run in range(runs):
                factor[run] *= pivot[run]
            for j in range(beside):
                target, source = values[program[updated]], values[program[at + 3 + below + j]]
                for run in range(runs):
                    target[run] -= factor[run] * source[run]
                updated += 1
        at = updated


@kernel(types.void(INDICES, ROWS, ROWS, COUNT))
def substitute(program: Array, values: Array, solution: Array, runs: int) -> None:
    """Carry out `backward`. `solution` comes with zeros, but for the columns that were left, and −1 for the last."""
    at = 0
    while at < len(program):
        unknown, pivot = solution[program[at]], values[program[at + 1]]
        for j in range(program[at + 2]):
            known, entry = solution[program[at + 3 + 2 * j]], values[program[at + 4 + 2 * j]]
            for run in range(runs):
                unknown[run] -= entry[run] * known[run]
        for run in range(runs):
            unknown[run] *= pivot[run]
        at += 3 + 2 * program[at + 2]

"""From implicit equations F(unknowns) = 0 to assignments, leaving as few implicit as a greedy tearing can.

Each equation is matched to an unknown, and the strongly connected components of what depends on what are the blocks
that must be solved together: the block triangular form. Within a block, an equation that is linear in one
unknown is solved for it and substituted into the others, the simplest first.
"""

from collections.abc import Callable, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from sdc.arrays import Array
from sdc.model.symbolic import tape

LARGEST_TESTED = 1000  # unknowns of a block whose rank is tested
_SWITCHES = {ca.OP_IF_ELSE_ZERO, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}


class Sorted(NamedTuple):
    """`solved` has (unknown's number, expression), each in terms of earlier ones and of those left `implicit`."""

    solved: list[tuple[int, ca.SX]]
    implicit: list[int]
    residuals: list[ca.SX]
    #: The numbers of the equations and of the unknowns of each block that has several.
    loops: list[tuple[list[int], list[int]]]


class Singular(NamedTuple):
    """Equations that have too few unknowns among them, and unknowns that have too few equations."""

    equations: list[int]
    unknowns: list[int]


def sort(
    residuals: Sequence[ca.SX], unknowns: Sequence[ca.SX], reluctance: Sequence[int], safe: Callable[[ca.SX], bool]
) -> Sorted | Singular:
    """Unknowns of more `reluctance` are eliminated later. Within a loop, only `safe` coefficients are divided by."""
    numbers = {symbol.element_hash(): j for j, symbol in enumerate(unknowns)}

    def among(expression: ca.SX) -> list[int]:
        return [numbers[key] for symbol in ca.symvar(expression) if (key := symbol.element_hash()) in numbers]

    held = [among(residual) for residual in residuals]
    rows = np.repeat(np.arange(len(held)), [len(each) for each in held])
    columns = np.array([j for each in held for j in each], int)
    pattern = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(held), len(unknowns)))
    owner = csgraph.maximum_bipartite_matching(pattern)  # the equation of each unknown
    if (owner < 0).any() or len(residuals) != len(unknowns):
        crowded = [i for i in range(len(held)) if i not in owner]
        for i in crowded:  # grows as it goes, along alternating paths
            crowded += [int(owner[j]) for j in held[i] if owner[j] not in crowded]
        return Singular(crowded, np.flatnonzero(owner < 0).tolist())

    labels = csgraph.connected_components(pattern[owner], connection="strong")[1]
    needs: dict[int, set[int]] = {label: set() for label in labels}
    for j, label in enumerate(labels):
        needs[label] |= set(labels[held[owner[j]]]) - {label}
    result = Sorted([], [], [], [])
    for label in TopologicalSorter(needs).static_order():
        block = np.flatnonzero(labels == label).tolist()
        equations, solved = [residuals[owner[j]] for j in block], []
        if len(block) > 1:
            result.loops.append((owner[block].tolist(), list(block)))
        while block:
            inside = [[j for j in among(equation) if j in block] for equation in equations]
            pairs = sorted((len(each), reluctance[j], i, j) for i, each in enumerate(inside) for j in each)
            for _, _, i, j in pairs:
                if _degree(equations[i], unknowns[j]) == 1:
                    coefficient = ca.jacobian(equations[i], unknowns[j])
                    if not coefficient.is_zero() and (len(block) == 1 or safe(coefficient)):
                        break
            else:
                break
            value = -ca.substitute(equations.pop(i), unknowns[j], 0) / coefficient
            equations = [ca.substitute(equation, unknowns[j], value) for equation in equations]
            solved.append((j, value))
            block.remove(j)
        result.solved.extend(reversed(solved))
        result.implicit.extend(block)
        result.residuals.extend(equations)
    return result


def is_dependent(residuals: Sequence[ca.SX], unknowns: Sequence[ca.SX], usual: Callable[[ca.SX], float]) -> bool:
    """Whether equations repeat or contradict each other, as those of a network without a datum do.

    Their Jacobian is then singular everywhere. It is tested at three points near each symbol's `usual` value, with rows
    and columns scaled. Equations that switch, or that are flat at such a point, are given the benefit of the doubt.
    """
    if len(unknowns) > LARGEST_TESTED:
        return False
    together = ca.vertcat(*residuals)
    symbols = ca.symvar(together)
    written = ca.Function("loop", [ca.vertcat(*symbols)], [together])
    if any(written.instruction_id(k) in _SWITCHES for k in range(written.n_instructions())):
        return False
    jacobian = ca.Function("slopes", [ca.vertcat(*symbols)], [ca.jacobian(together, ca.vertcat(*unknowns))])
    centre = np.array([usual(symbol) or 1.0 for symbol in symbols])
    for factors in np.random.default_rng(0).uniform(0.8, 1.2, (3, len(symbols))):
        slopes = jacobian(centre * factors).full()
        if not (np.isfinite(slopes).all() and slopes.any(axis=0).all() and slopes.any(axis=1).all()):
            return False
        if np.linalg.matrix_rank(_without_units(slopes)) == len(unknowns):
            return False
    return True


def _without_units(matrix: Array) -> Array:
    """With rows and columns scaled so that the logarithms of its entries are least, in the sense of least squares."""
    rows, columns = np.nonzero(matrix)
    logarithms = np.log(np.abs(matrix[rows, columns]))
    numbers = np.tile(np.arange(len(rows)), 2)
    design = sparse.csr_matrix((np.ones(len(numbers)), (numbers, np.concatenate([rows, len(matrix) + columns]))))
    scales = linalg.lsqr(design, logarithms)[0]
    return matrix * np.exp(-scales[: len(matrix), None]) * np.exp(-scales[len(matrix) :])


def _degree(expression: ca.SX, symbol: ca.SX) -> int:
    """0 if it is free of the symbol, 1 if linear, and else 2. A derivative would miss a jump, such as sign(x)."""

    def degree(operation: int, operands: list[int]) -> int:
        if operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
            return max(operands)
        if operation == ca.OP_MUL:
            return min(sum(operands), 2)
        if operation in (ca.OP_DIV, ca.OP_IF_ELSE_ZERO):
            linear, other = operands if operation == ca.OP_DIV else operands[::-1]
            return 2 if other else linear
        return 2 if any(operands) else 0

    symbols = ca.symvar(expression)
    function = ca.Function("degree", [ca.vertcat(*symbols)], [ca.densify(expression)])
    return tape.replay(function, [int(ca.is_equal(each, symbol)) for each in symbols], lambda _: 0, degree)[0][0]

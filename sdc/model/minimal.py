"""Leaving out the copies of a linear system's modes that do not die out, since no controller could hold those.

Which states can go is a decision on a matrix's rank, which widely different sizes or time scales can mislead. So there
are several ways, and what each gives is taken only if it keeps the source's frequency response on every path.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, matrix_balance, schur, solve_sylvester
from scipy.sparse.csgraph import connected_components

from sdc.arrays import Array
from sdc.model.frequency_response import Response, StateSpace

#: A direction counts as reached above this share of the matrix's size: well over rounding, and under any real mode.
RANK_TOLERANCE = 1e-10
#: A mode persists if it decays at less than this share of the fastest one's rate.
SLOWEST = 1e-9
#: An entry that a change of basis leaves below this share of the matrix's size is a zero.
ROUNDING = 1e-14

Scaling = Callable[[StateSpace], Array]


def persists(A: Array) -> bool:
    """Whether a mode integrates or grows."""
    return _count_persisting(A) > 0


def paths_of(system: StateSpace) -> Array:
    """Whether each input reaches each output, by the pattern of the matrices."""
    reached = system.B != 0
    for _ in system.A:
        reached = reached | ((system.A != 0) @ reached)
    return ((system.C != 0) @ reached) | (system.D != 0)


def minimal(system: StateSpace, response: Response) -> StateSpace:
    """Without the states that no input reaches or no output shows. The others are kept as they are, if they can be."""
    connected = _dual(_driven(_dual(_driven(system))))
    if not persists(connected.A):
        return connected
    candidates = sorted([connected, *_reductions(connected)], key=lambda each: (_count_persisting(each.A), len(each.A)))
    return next(each for each in candidates if each is connected or not response.mismatch(each))


def _count_persisting(A: Array) -> int:
    poles = np.linalg.eigvals(A)
    return int((poles.real >= -SLOWEST * np.abs(poles).max(initial=0)).sum())


def _reductions(system: StateSpace) -> Iterator[StateSpace]:
    """Smaller systems that may have the same response: from all modes together, and from those that persist alone."""
    for scaling in (_balancing, _equilibration):
        reduced = _reduce(system, scaling)
        if len(reduced.A) < len(system.A):
            yield reduced
    lasting, decaying = _split(system)
    for scaling in (_balancing, _equilibration):
        reduced = _reduce(lasting, scaling)
        if len(reduced.A) < len(lasting.A):
            yield _add([reduced, decaying], system.D)


def _reduce(system: StateSpace, scaling: Scaling) -> StateSpace:
    return _dual(_controllable(_dual(_controllable(system, scaling)), scaling))


def _add(parts: list[StateSpace], D: Array) -> StateSpace:
    """The parts side by side, with this direct term."""
    As, Bs, Cs, _ = zip(*parts, strict=True)
    return StateSpace(block_diag(*As), np.vstack(Bs), np.hstack(Cs), D)


def _split(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """The modes that persist, and the others. Each group of linked states is split alone, so that no units mix."""
    A, B, C, D = system
    count, groups = connected_components(A != 0, directed=False)
    members = [groups == group for group in range(count)]
    parts = [_split_group(StateSpace(A[own][:, own], B[own], C[:, own], D)) for own in members]
    return _add([part[0] for part in parts], D), _add([part[1] for part in parts], D)


def _split_group(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """An ordered Schur form puts the persisting modes first, and a Sylvester equation uncouples them from the rest."""
    A, B, C, D = _scale(system, _balancing(system))
    slowest = SLOWEST * np.abs(np.linalg.eigvals(A)).max()
    T, basis, count = schur(A, sort=lambda real, imaginary: real >= -slowest)
    T[np.abs(T) < ROUNDING * np.abs(A).max()] = 0.0
    first = slice(count)
    rest = slice(count, None)
    coupling = T[first, rest]
    if coupling.size:
        coupling = solve_sylvester(T[first, first], -T[rest, rest], -coupling)
    B = basis.T @ B
    C = C @ basis
    lasting = StateSpace(T[first, first], B[first] - coupling @ B[rest], C[:, first], D)
    decaying = StateSpace(T[rest, rest], B[rest], C[:, rest] + C[:, first] @ coupling, D)
    return lasting, decaying


def _scale(system: StateSpace, sizes: Array) -> StateSpace:
    """With each state divided by its size."""
    return StateSpace(system.A * sizes / sizes[:, None], system.B / sizes[:, None], system.C * sizes, system.D)


def _dual(system: StateSpace) -> StateSpace:
    return StateSpace(system.A.T, system.C.T, system.B.T, system.D.T)


def _driven(system: StateSpace) -> StateSpace:
    """Without the states that no input reaches, by the pattern of the matrices."""
    A, B, C, D = system
    kept = paths_of(StateSpace(A, B, np.eye(len(A)), np.zeros((len(A), B.shape[1])))).any(axis=1)
    return StateSpace(A[kept][:, kept], B[kept], C[:, kept], D)


def _controllable(system: StateSpace, scaling: Scaling) -> StateSpace:
    """Without the directions that no input reaches, judged with each state divided by its `scaling`."""
    system = _driven(system)
    if not persists(system.A):
        return system
    A, B, C, D = _scale(system, scaling(system))
    basis = _reached(A, B)
    if basis.shape[1] == len(A):
        return system
    reduced = basis.T @ A @ basis
    reduced[np.abs(reduced) < ROUNDING * np.abs(A).max()] = 0.0
    return StateSpace(reduced, basis.T @ B, C @ basis, D)


def _balancing(system: StateSpace) -> Array:
    """The scales that give A's rows and columns like sizes. Parts that do not act on each other keep their units."""
    return matrix_balance(system.A, permute=False, separate=True)[1][0]


def _equilibration(system: StateSpace) -> Array:
    """The scales that bring the entries of A, B and C nearest to one size, in whatever units the system came.

    They are the least-squares solution in logarithms (Curtis and Reid, 1972), in which each input, each output and the
    time have a free scale too. They are powers of two, so scaling rounds nothing.
    """
    A, B, C, _ = system
    states = len(A)
    size = states + B.shape[1] + len(C)
    links = np.zeros((size, size))  # among the states, the inputs and the outputs
    links[:states, : size - len(C)] = np.hstack([A, B])
    links[size - len(C) :, :states] = C
    rows, columns = np.nonzero(links)
    nodes = sparse.eye_array(size, format="csr")
    equations = sparse.hstack([nodes[rows] - nodes[columns], (rows < states)[:, None].astype(float)])
    sizes = np.log2(np.abs(links[rows, columns]))
    logarithms = np.linalg.lstsq((equations.T @ equations).toarray(), equations.T @ sizes)[0][:states]
    return 2.0 ** np.round(logarithms - logarithms.mean())


def _reached(A: Array, B: Array) -> Array:
    """An orthonormal basis of the controllable subspace, by the staircase algorithm."""
    lengths = np.linalg.norm(B, axis=0)
    basis, new, size = np.zeros((len(A), 0)), B[:, lengths > 0] / lengths[lengths > 0], np.linalg.norm(A, 2) or 1.0
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):  # twice is enough for Gram–Schmidt
            new = new - basis @ (basis.T @ new)
        directions, sizes, _ = np.linalg.svd(new, full_matrices=False)
        directions = directions[:, sizes > RANK_TOLERANCE]
        basis, new = np.hstack([basis, directions]), A @ directions / size
    return basis

"""A smaller model of a large plant for the MPC, by balanced truncation (Moore, 1981).

The observer, the terminal cost and every sample cost the square or the cube of the number of states, and the few
variables that an MPC reads show few of a large plant's modes. With the Gramians P = Lp Lpᵀ and Q = Lq Lqᵀ, and
Lqᵀ Lp = U Σ Vᵀ, the states that are kept are Σ^(−1/2) Uᵀ Lqᵀ x, for the largest Hankel singular values Σ. At no
frequency is the error above twice the sum of the others (Al-Saggaf and Franklin, 1987).

Only the continuous states are reduced. To them the inputs, the loads and the delay lines are all inputs, and the
predicted variables and the sensors' registers are outputs. Those are weighted so that each matters alike, whatever its
unit. A plant that is unstable or integrates is balanced with its response discounted.

The stability test and the margins still close the loop around the whole plant.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from sdc.arrays import Array
from sdc.simulation.protocol import OperatingPoint

#: Up to so many states, a reduction would take longer than it saves.
SMALL = 40
#: The bound on the error, as a share of the largest Hankel singular value.
TOLERANCE = 1e-6
#: A slower mode than this, in horizons, is discounted. Its gain would make the tolerance too wide for the others.
SLOWEST = 100
DOUBLINGS = 30


def reduced(point: OperatingPoint, predicted: Sequence[str], horizon: int) -> OperatingPoint:
    """The same point with fewer states. Of the variables' rows, only those that are `predicted` stay accurate."""
    n = point.states
    if n <= SMALL:
        return point
    sensed = [np.nan_to_num(rows[:, :n]) for rows in point.sensed.values()]
    outputs = np.concatenate([point.C[point.rows(predicted), :n], point.A[n:, :n], *sensed])
    inputs = np.concatenate([point.A[:n, n:], point.B[:n], point.Bd[:n], point.Bw[:n]], axis=1)
    inputs, outputs = inputs[:, inputs.any(axis=0)], outputs[outputs.any(axis=1)]
    seen = outputs.any(axis=0)
    while (more := seen | point.A[:n, :n][seen].any(axis=0)).sum() > seen.sum():
        seen = more
    discount = math.exp(-max(point.growth * point.sample_time + 1 / (SLOWEST * horizon), 0.0))
    projection = _balancing(discount * point.A[:n, :n][seen][:, seen], inputs[seen], outputs[:, seen])
    if projection is None or len(projection[0]) == n:
        return point

    order, size = len(projection[0]), len(point.A)
    into, back = np.eye(size - n + order, size, n - order), np.eye(size, size - n + order, order - n)
    into[:order], back[:, :order] = 0.0, 0.0
    into[:order, np.flatnonzero(seen)], back[np.flatnonzero(seen), :order] = projection
    # A state has the size at which it moves some state of the plant by that one's own.
    sizes = 1 / np.abs(back / point.state_scale[:, None]).max(axis=0)

    def projected(rows: Array) -> Array:
        return np.hstack([rows[:, :size] @ back, rows[:, size:]])

    transits = point.transits.items()
    return replace(
        point,
        states=order,
        A=into @ point.A @ back,
        B=into @ point.B,
        Bd=into @ point.Bd,
        Bw=into @ point.Bw,
        C=point.C @ back,
        state_scale=sizes,
        sensed={name: projected(rows) for name, rows in point.sensed.items()},
        transits={name: each._replace(rows=projected(each.rows)) for name, each in transits if each.rows is not None},
    )


def _balancing(A: Array, B: Array, C: Array) -> tuple[Array, Array] | None:
    """The maps to the kept states and back. None if the response is zero or does not die out."""
    powers, energy = [A], (C @ B) ** 2
    for doubling in range(DOUBLINGS):
        energy += 2**doubling * (C @ powers[-1] @ B) ** 2  # roughly, from one sample of each octave
        square = powers[-1] @ powers[-1]
        if np.abs(square * square.T).sum() < 1e-14 and 2**doubling >= len(A) / 4:
            break
        square[np.abs(square) < 1e-100] = 0.0  # subnormal numbers are slow
        powers.append(square)
    else:
        return None
    if not 0 < energy.sum() < math.inf:
        return None
    rows, columns = np.ones(len(C)), np.ones(B.shape[1])
    for _ in range(20):
        columns = 1 / np.where((total := rows @ energy) > 0, total, math.inf)
        rows = 1 / np.where((total := energy @ columns) > 0, total, math.inf)
    reach, sight = (B * columns) @ B.T, (C.T * rows) @ C
    for power in powers:
        reach += power @ reach @ power.T
        sight += power.T @ sight @ power
    reach, sight = _root(reach), _root(sight)
    left, values, right = np.linalg.svd(sight.T @ reach, full_matrices=False)
    order = np.count_nonzero(2 * np.cumsum(values[::-1]) > TOLERANCE * values[0])
    weights = values[:order] ** -0.5
    return (sight @ (left[:, :order] * weights)).T, reach @ (right[:order].T * weights)


def _root(gramian: Array) -> Array:
    """L with L Lᵀ = gramian, and as many columns as its rank, whatever the units of the states."""
    sizes = np.sqrt(gramian.diagonal().clip(1e-200))
    factor, pivots, rank, _ = dpstrf(gramian / sizes / sizes[:, None], lower=1)
    return sizes[:, None] * np.tril(factor)[np.argsort(pivots), :rank]

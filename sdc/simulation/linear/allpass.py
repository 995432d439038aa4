"""A long dead time in a few states: Thiran's all-pass filter, which is to a sampled delay what Padé's is to e^(−sτ).

A loop around a dead time of d samples can only act below about 2 / d radians a sample. The filter of order 32 has the
delay's gain at every frequency, and its phase to 10⁻¹⁰ up to 32 / d, which is five whole turns. `long_delays` checks
that nothing of a loop depends on higher frequencies.

With p = (z + 1) / (z − 1), z⁻ᵈ = (1 − t) / (1 + t) for the continued fraction

    t = d / (p + (d² − 1) / (3 p + (d² − 4) / (5 p + ...))) = d e₁ᵀ (p I − J)⁻¹ e₁,

where J is tridiagonal and skew. The filter cuts that short. Its [[A, B], [C, D]] is orthogonal, so it stays accurate
for any d, which the filter's polynomials do not.
"""

from collections.abc import Sequence

import numpy as np

from sdc.arrays import Array
from sdc.simulation.protocol import LongLine

ORDER = 32
#: The filter follows a delay of d samples up to the frequency BAND / d.
BAND = ORDER
#: Up to so many samples, a state for each costs only a few milliseconds.
LONG = 150


def realisation(samples: int, order: int = ORDER) -> tuple[Array, Array, Array, float]:
    """A, B, C and D."""
    k = np.arange(1, order)
    links = np.sqrt((float(samples) ** 2 - k**2) / (4 * k**2 - 1))
    damped = np.diag(links, 1) - np.diag(links, -1)
    damped[0, 0] = -samples
    inverse = np.linalg.inv(np.eye(order) - damped)
    weight = 2 * np.sqrt(samples)
    return np.eye(order) - 2 * inverse, weight * inverse[:, 0], weight * inverse[0], 1 - 2 * samples * inverse[0, 0]


def spliced(whole: Array, seen: Array, scale: Array, lines: Sequence[LongLine]) -> tuple[Array, Array, Array]:
    """A sampled model's next state, outputs and sizes, with the states of each line's filter after its own."""
    size = len(whole)
    added = ORDER * len(lines)
    whole = np.pad(np.insert(whole, [size] * added, 0.0, axis=1), ((0, added), (0, 0)))
    _connect(whole, size, lines, ORDER)
    sizes = np.repeat([scale[line.source] * np.sqrt(line.samples) for line in lines], ORDER)
    return whole, np.insert(seen, [size] * added, 0.0, axis=1), np.concatenate([scale, sizes])


def refined(matrices: Array, end: int, lines: Sequence[LongLine]) -> Array:
    """A loop's matrices with filters of twice the order, in place of those whose states `end` there."""
    old = slice(end - ORDER * len(lines), end)
    matrices = np.delete(np.delete(matrices, old, axis=1), old, axis=2)
    size = matrices.shape[1]
    added = 2 * ORDER * len(lines)
    matrices = np.pad(matrices, ((0, 0), (0, added), (0, added)))
    _connect(matrices, size, lines, 2 * ORDER)
    return matrices


def _connect(matrix: Array, first: int, lines: Sequence[LongLine], order: int) -> None:
    """Give each line a filter, whose states are those from `first` on."""
    for position, line in enumerate(lines):
        own = slice(first + order * position, first + order * (position + 1))
        A, B, C, D = realisation(line.samples, order)
        matrix[..., own, own] = A
        matrix[..., own, line.source] = B
        matrix[..., line.target, own] = C
        matrix[..., line.target, line.source] = D

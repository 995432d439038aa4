"""The frequency response of x⁺ = A x + entry v, y = exit x, where most states only hold another for one sample.

Such a state is z⁻ᵏ times the `source` at the head of its line, k samples up. That leaves

    (z I − A(z)) x = entry,    y = exit(z) x

in the other states alone, where A(z) and exit(z) add each held state's column, times z⁻ᵏ, to that of its source. This
is exact, and a delay of a thousand samples costs no more at a frequency than one of ten.
"""

from dataclasses import dataclass, replace

import numpy as np

from sdc.arrays import Array

#: With fewer states than this, a Schur form of them all takes a few milliseconds.
FEWEST = 100


@dataclass(frozen=True, eq=False)
class Folded:
    """`columns` are those of [A; exit] that are not zero, in the rows that are left. Each has a source and a lag."""

    columns: Array
    sources: Array
    lags: Array
    entry: Array

    def at(self, i: int) -> "Folded":
        """From one input to the output of the same position."""
        size = len(self.entry)
        return replace(self, columns=self.columns[[*range(size), size + i]], entry=self.entry[:, [i]])

    def __call__(self, frequencies: Array) -> Array:
        """As [frequency, output, input]."""
        size = len(self.entry)
        rows = np.zeros((len(frequencies), len(self.columns), size), complex)
        for source in np.unique(self.sources):
            line = self.sources == source
            rows[:, :, source] = np.exp(-1j * np.outer(frequencies, self.lags[line])) @ self.columns[:, line].T
        matrices = np.exp(1j * frequencies)[:, None, None] * np.eye(size) - rows[:, :size]
        return rows[:, size:] @ np.linalg.solve(matrices, self.entry[None])


def folded(A: Array, entry: Array, exit: Array) -> Folded | None:
    """None where that saves nothing: a frequency costs the cube of the states left, or else the square of them all."""
    if len(A) < FEWEST:
        return None
    held = (np.count_nonzero(A, axis=1) == 1) & (A.max(axis=1) == 1) & ~entry.any(axis=1)
    before, sources, lags = A.argmax(axis=1), np.arange(len(A)), np.zeros(len(A), int)
    for _ in range(held.sum()):
        moving = held[sources]
        sources, lags = np.where(moving, before[sources], sources), lags + moving
    left = ~held | held[sources]  # a ring of held states has no head
    if int(left.sum()) ** 3 > 2 * len(A) ** 2:
        return None
    sources[left], lags[left] = np.flatnonzero(left), 0
    columns = np.vstack([A[left], exit])
    used = columns.any(axis=0)
    return Folded(columns[:, used], (np.cumsum(left) - 1)[sources[used]], lags[used], entry[left])

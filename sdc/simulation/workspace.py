"""The array in which a block of runs lives: a row for each quantity, a column (lane) for each run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from sdc.arrays import Array

BLOCK = 100  # runs that are drawn and simulated together
LINE = 8  # lanes in one cache line
LANES = -(-BLOCK // LINE) * LINE
DIVERGENCE = 1e300
TRACE_BUDGET = 6_000_000  # the numbers of whole trajectories that are held at once

#: A number for each run: a variable's or a statistic's name, and "upper", "lower", "mean" or "variance". Those are
#: its highest, lowest, mean and variance over the judged time, or over the windows of a statistic.
Watched = tuple[str, str]
#: Gives such a number, by the name and the side.
Row = Callable[[str, str], Array]


def lanes(rows: int) -> Array:
    """Rows of zeros that start on cache lines."""
    raw = np.zeros(rows * LANES + LINE)
    skip = -raw.ctypes.data % (8 * LINE) // 8
    return raw[skip : skip + rows * LANES].reshape(rows, LANES)


def padded(chosen: Array) -> Array:
    """The lanes from which to fill a block with some runs of another. The spare lanes repeat the first run."""
    return np.concatenate([chosen, np.full(LANES - len(chosen), chosen[0])])


class Update(NamedTuple):
    """`function` gives new values for `rows`, then new maxima for those `raised` and minima for those `lowered`.

    It may have a second result: the values on the way that are approximate anyhow, as `kernels.graphs` explains.
    """

    function: ca.Function
    rows: Sequence[int]
    raised: Sequence[int] = ()
    lowered: Sequence[int] = ()


@dataclass(frozen=True)
class Layout:
    """The rows that a plant's kernels use. Its variables come first, in the model's order."""

    variables: int

    @property
    def highest(self) -> int:
        """The first row of the variables' maxima."""
        return self.variables

    @property
    def lowest(self) -> int:
        return 2 * self.variables

    @property
    def health(self) -> int:
        """Below DIVERGENCE until any variable of the run is huge or not finite, and never again from then on."""
        return 3 * self.variables

    @property
    def unsettled(self) -> int:
        """Nonzero while Newton's method still moves the algebraic variables."""
        return self.health + 1

    @property
    def step(self) -> int:
        """The length of one integration step."""
        return self.health + 2

    @property
    def estimate(self) -> int:
        """A checked step's squared error.

        Three rows follow: the substep's share that is left, its next piece, and its length.
        """
        return self.health + 3

    @property
    def pace(self) -> int:
        """The share of a substep that a checked step tries."""
        return self.estimate + 2

    @property
    def calm(self) -> int:
        """Its first lane is nonzero in a step at whose start no held variable can have changed."""
        return self.health + 7

    @property
    def weights(self) -> int:
        """The first row of the reciprocals of the errors that a checked step allows in each state."""
        return self.health + 8

    @property
    def size(self) -> int:
        return self.weights + self.variables

"""How a quantile of a sample moves when something changes a little, from the few runs that lie at it.

    dq/dx = E[ ∂y/∂x | y = q ]

where y is one run's value. The runs nearest q are simulated again with x changed, and a straight line through their
changes, against y, is read at q. The line takes out the bias of a window that is wide or lopsided, as it must be far
out in a tail. The standard errors are a jackknife's, so each estimate comes as [replicate]: first that from all the
runs, and then one without each of the GROUPS.
"""

import math
from dataclasses import dataclass

import numpy as np

from sdc.arrays import Array
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.values import Estimand

GROUPS = 12
#: The runs in a window: whatever the effort allows, within these ends.
FEWEST, MOST = 16, 600
#: A window takes in at most this share of the runs on the quantile's nearer side, if the sample is large enough.
WIDTH = 0.8


@dataclass(frozen=True, eq=False)
class Window:
    """The runs with these `numbers` and `values` lie about the quantile `value`. `weights` are [replicate, run].

    `decay` is the distance over which the share of runs beyond a value falls by e, with the sign of the tail.
    """

    value: float
    numbers: Array
    values: Array
    weights: Array
    decay: float

    def change(self, values: Array) -> Array:
        """The quantile's change, if these runs took other values. Those that fail are left out.

        Changes that differ from run to run also widen the distribution, which moves a tail by their variance over
        twice its decay. That is no part of the gradient, but much of the curvature.
        """
        changes = self.differences(values)
        return self.weights @ changes + (changes.var() / (2 * self.decay) if self.decay else 0.0)

    def differences(self, values: Array) -> Array:
        changes = values - self.values
        lost = np.isnan(changes)
        return np.where(lost, changes[~lost].mean(), changes) if lost.any() and not lost.all() else changes


def window_size(runs: float) -> int:
    return int(np.clip(runs, FEWEST, MOST))


def window(sample: RunSample, estimand: Estimand, size: int, value: float | None = None) -> Window:
    """Up to `size` runs about a quantile, or about a `value` that lies near it.

    They come from the sample's first runs where those suffice, since runs are drawn in blocks.
    """
    sign = estimand.sign if estimand.probability >= 0.5 else -estimand.sign
    row = sign * sample.row(estimand.name, estimand.kind)
    alive = np.flatnonzero(~sample.failed)
    centre = float(np.quantile(row[alive], 1 - estimand.tail)) if value is None else sign * value
    tail = max(float((row[alive] >= centre).mean()), 1 / len(alive))
    if row[alive].min() == row[alive].max():  # nothing random reaches it, unless by a change
        size = 2
    pool = alive[: math.ceil(size / (WIDTH * tail))]
    ranked = pool[np.argsort(-row[pool], kind="stable")]
    size = min(size, max(FEWEST, round(2 * tail * len(pool))), len(pool))
    first = int(np.clip((row[pool] > centre).sum() - size // 2, 0, len(pool) - size))
    numbers = ranked[first : first + size]
    values = row[numbers]
    decay = (values[0] - values[-1]) / math.log((first + size) / (first + 1))
    weights = np.array([_line(values, kept, float(np.clip(centre, values[-1], values[0]))) for kept in kept_runs(size)])
    resolved = decay > 1e-9 * abs(centre)
    return Window(sign * centre, numbers, sign * values, weights, sign * float(decay) if resolved else 0.0)


def kept_runs(count: int) -> Array:
    """Which runs each replicate keeps, as [replicate, run]."""
    return np.arange(count) % GROUPS != np.arange(-1, GROUPS)[:, None]


def standard_error(replicates: Array) -> Array:
    """Of an estimate that comes as [replicate, ...]."""
    return np.sqrt((GROUPS - 1) * replicates[1:].var(axis=0))


def _line(values: Array, kept: Array, at: float) -> Array:
    """The weights that read a least-squares line through the kept runs."""
    mean = values[kept].mean()
    offsets = (values - mean) * kept
    squares = float(offsets @ offsets)
    sloped = kept.sum() > 4 and math.sqrt(squares) > 1e-9 * abs(mean)
    return kept / kept.sum() + (offsets * (at - mean) / squares if sloped else 0.0)

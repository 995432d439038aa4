"""The far tail of g that some replicates show together, and what a change of g does to it.

The replicates' states are pooled, each with its weight over their number. Near one probability the tail is about
exponential: P(g > x) falls by e over a distance λ, its *decay*.

Let another design turn g into a + b g + r in the states that lie there, where r is what no line explains. Those
states were chosen for being bad in the first design, so their own order statistics would flatter the second. But r also
lifts runs into the tail that lay below it, and in an exponential tail their number is known. A quantile x becomes

    a + b x + b λ ln E[exp(r / (b λ))].

The last term is the *tilt*. It is of second order in the change, and to that order it is exact for a linear plant with
normal loads. It gives a search the curvature that fixed runs lack.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sdc.arrays import Array
from sdc.uncertainty.rare.lineage import States
from sdc.uncertainty.rare.subset import Replicate

#: The points of a tail for each factor of ten.
POINTS = 40
#: A level resolves probabilities down to this share of its own.
RESOLVED = 0.01
#: The critical states lie between these multiples of the probability that a limit allows.
NEAREST, FURTHEST = 0.25, 3.0


class Change(NamedTuple):
    """A quantile x of g becomes `offset` + `slope` x + `tilt`."""

    offset: float = 0.0
    slope: float = 1.0
    tilt: float = 0.0

    def of(self, excess: float) -> float:
        return self.offset + self.slope * excess + self.tilt


@dataclass(frozen=True, eq=False)
class FarTail:
    """The `excess` that g passes with each of these rising `probabilities`. Below them, the tail is exponential.

    The `decay` is that between the two `critical` probabilities.
    """

    probabilities: Array
    excess: Array
    critical: tuple[float, float]
    decay: float = 0.0

    def quantile(self, probability: float) -> float:
        """The value that g passes with this probability."""
        logs = np.log(self.probabilities)
        beyond = max(logs[0] - math.log(probability), 0.0)
        return float(np.interp(math.log(probability), logs, self.excess) + self.decay * beyond)

    @property
    def failing(self) -> float:
        """P(g > 0)."""
        if self.excess[0] > 0:
            return math.exp(np.interp(0.0, -self.excess, np.log(self.probabilities)))
        return float(self.probabilities[0] * math.exp(self.excess[0] / self.decay)) if self.decay else 0.0

    def changed(self, change: Change) -> "FarTail":
        excess = change.offset + change.slope * self.excess + change.tilt
        return replace(self, excess=excess, decay=change.slope * self.decay)


def pooled(replicates: Sequence[Replicate], allowed: float, ceiling: float) -> FarTail:
    """The tail, for a limit that may be broken with the probability `allowed`.

    States at the `ceiling`, or on a plateau beyond the limit, fail with no measure of how badly. Where they are too
    many, the tail is continued from the states below them.
    """
    every = [each.worst() for each in replicates]
    excess = np.concatenate([each.excess for each in every]).clip(max=ceiling)
    order = np.argsort(-excess, kind="stable")
    excess = excess[order]
    passed = np.cumsum(np.concatenate([each.weights for each in every])[order]) / len(replicates)

    if excess[0] > 0 and any(each.plateau for each in replicates):
        ceiling = excess[0]
    unmeasured = float(passed[excess >= ceiling].max(initial=0.0))
    resolved = RESOLVED * float(np.median([each.levels[-1].probability for each in replicates]))
    least = min(max(resolved, unmeasured), NEAREST)
    probabilities = np.geomspace(least, 1.0, math.ceil(-POINTS * math.log10(least)))
    values = excess[np.searchsorted(passed, probabilities, "right").clip(max=len(excess) - 1)]
    if unmeasured >= least:
        values[0] = max(values[0], 0.0)

    nearest = max(NEAREST * allowed, 1.5 * least)
    furthest = min(max(FURTHEST * allowed, 4 * nearest), 1.0)
    tail = FarTail(probabilities, values, (nearest, furthest))
    return replace(tail, decay=(tail.quantile(nearest) - tail.quantile(furthest)) / math.log(furthest / nearest))


def critical_states(replicate: Replicate, tail: FarTail, count: int) -> States:
    """So many of a replicate's states between the tail's critical probabilities, each standing for an equal part."""
    nearest, furthest = tail.critical
    return replicate.worst().at(nearest + (furthest - nearest) * (np.arange(count) + 0.5) / count)


def fitted_change(before: Array, after: Array, decay: float) -> Change:
    """From the critical states' g in the design that they were found in, and in another."""
    deviations = before - before.mean()
    squares = float(deviations @ deviations)
    slope = max(1 + float(deviations @ (after - before)) / squares, 0.0) if squares else 1.0
    offset = float(np.mean(after - slope * before))
    residuals = after - slope * before - offset
    width = slope * decay
    if width <= 1e-9 * np.abs(residuals).max():
        return Change(offset, slope, float(residuals.max()))
    return Change(offset, slope, width * float(logsumexp(residuals / width) - math.log(len(residuals))))

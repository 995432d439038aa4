"""A second opinion on P(g > 0), which looks for a way to fail that hides in the values drawn once a run.

Subset simulation follows the runs that come nearest to failing. A cliff in a parameter gives no such sign: runs are
harmless right up to it. The probe is importance sampling of those parameters' scores, from N(μ, w²). It begins wide,
and moves μ to the near edge of whatever failed. All other scores keep their own distribution, so it finds no cliff in
a noise, and mostly understates a probability that noise takes part in. It can only raise a doubt.
"""

import math

import numpy as np

from sdc.arrays import Array
from sdc.uncertainty.rare.lineage import CHAINS, Randomness
from sdc.uncertainty.rare.subset import Excess

#: w in each round. The last is 1, so that the weights depend on one direction alone, however many parameters there are.
WIDTHS = 3.0, 1.5, 1.0
ROUND = 1000
#: The share of the failing runs that lie nearer than the next μ.
NEARER = 0.1
RUNS = ROUND * len(WIDTHS)


def probe(g: Excess, randomness: Randomness, once: int) -> float:
    """A low estimate: the last round's less two standard errors. The first `once` scores are those drawn once a run."""
    if not once:
        return 0.0
    rng = randomness.stream("probe")
    centre = np.zeros(once)
    for width in WIDTHS[:-1]:
        scores, failed = _round(g, randomness, rng, centre, width)
        if failed.any():
            centre = _near_edge(scores[failed])
    scores, failed = _round(g, randomness, rng, centre, WIDTHS[-1])
    weighted = failed * np.exp(centre @ centre / 2 - scores @ centre)
    return max(float(weighted.mean() - 2 * weighted.std(ddof=1) / math.sqrt(ROUND)), 0.0)


def _round(
    g: Excess, randomness: Randomness, rng: np.random.Generator, centre: Array, width: float
) -> tuple[Array, Array]:
    """The scores that were drawn once a run, and which runs failed."""
    once = len(centre)
    drawn = []
    failed = []
    for _ in range(ROUND // CHAINS):
        scores = randomness.block(rng)
        drawn.append(centre + width * scores[:, :once])
        scores[:, :once] = drawn[-1]
        failed.append(~(g(scores) <= 0))
    return np.concatenate(drawn), np.concatenate(failed)


def _near_edge(failing: Array) -> Array:
    mean = failing.mean(axis=0)
    direction = mean / np.linalg.norm(mean)
    return direction * np.quantile(failing @ direction, NEARER)

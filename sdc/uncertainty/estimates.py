"""Monte Carlo estimates from one sample, of shape (runs,): a mean with its standard error, and a smoothed quantile.

One order statistic changes its gradient whenever two runs swap places, which stalls an optimiser. So a quantile is a
kernel L-estimator, a weighted mean of the order statistics x₍ᵢ₎:

    q(p) = Σ wᵢ x₍ᵢ₎,   wᵢ = K(zᵢ) − K(zᵢ₋₁),   zᵢ = (Φ⁻¹(i / n) − Φ⁻¹(p)) / BANDWIDTH

K is the integral of the biweight kernel. In normal scores, one bandwidth serves the median and the far tail alike,
and the estimate of a normal variable has no bias.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from sdc.arrays import Array

#: In normal scores. It takes in eight runs of a thousand at 99 %, and biases a lognormal of σ = 1 by 0.2 %.
BANDWIDTH = 0.15


def mean_and_error(values: Array) -> tuple[float, float]:
    """The mean of the finite values and its standard error. Each is NaN where they are too few for it."""
    values = values[np.isfinite(values)]
    mean = float(values.mean()) if len(values) else math.nan
    return mean, float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def smoothed_quantile(values: Array, probability: float, bandwidth: float = BANDWIDTH) -> tuple[float, Array, Array]:
    """The quantile, the runs that it draws on, and their weights, which are its derivatives by those runs' values.

    NaN marks a failed run, which lies above all others. The quantile is NaN if it draws on one.
    """
    first, weights = rank_weights(probability, len(values), bandwidth)
    runs = np.argpartition(values, first)[first:]
    runs = runs[np.argpartition(values[runs], len(weights) - 1)[: len(weights)]]
    runs = runs[np.argsort(values[runs], kind="stable")]
    least = values[runs[0]]  # taken out, so that equal values give exactly that value
    return float(least + weights @ (values[runs] - least)), runs, weights


@lru_cache(maxsize=256)
def rank_weights(probability: float, count: int, bandwidth: float) -> tuple[int, Array]:
    """The first rank that has a weight, and the weights from there on."""
    low, high = count * ndtr(ndtri(probability) + np.array([-bandwidth, bandwidth]))
    ranks = np.arange(max(int(low) - 1, 0), min(int(high) + 2, count) + 1)
    edges = ((ndtri(ranks / count) - ndtri(probability)) / bandwidth).clip(-1, 1)
    weights = np.diff(edges * (15 - 10 * edges**2 + 3 * edges**4) / 16)
    used = np.flatnonzero(weights > 0)
    return int(ranks[used[0]]), weights[used[0] : used[-1] + 1]

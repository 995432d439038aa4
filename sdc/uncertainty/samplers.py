"""Points of the unit cube, random or evenly spread."""

import math

import numpy as np

from sdc import checks
from sdc.arrays import Array

SAMPLERS = ("sobol", "latin", "halton", "random")


def unit_points(sampler: str, count: int, dimension: int, rng: np.random.Generator) -> Array:
    """`count` rows. Only "random" rows are independent, as a confidence bound on a share needs."""
    if checks.known(sampler, SAMPLERS, "sampler") == "random" or dimension == 0:
        return rng.random((count, dimension))
    from scipy.stats import qmc

    if sampler == "sobol":
        return qmc.Sobol(dimension, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return (qmc.LatinHypercube if sampler == "latin" else qmc.Halton)(dimension, rng=rng).random(count)

"""A limit that is flat at the cheapest design must not keep the search from a feasible one.

A buffer of volume V passes on 1 − exp(−10 / V) of a step within a run. At V = 1 that is all of it, whatever V does, and
the limit holds in 84.1 % of the runs. A small sample may take that for the 86 % asked.
"""

import math

import pytest
from scipy.stats import norm

import sdc


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_design_that_only_a_small_sample_passed_is_left(seed):
    plant = sdc.Plant("buffer", time_unit="h")
    salt = plant.state("salt", guess=1.0)
    plant.ode(salt, (plant.disturbance("feed salt", 1.0) - salt) / plant.parameter("volume", 10.0))
    study = sdc.Codesign(
        plant,
        decisions={"volume": sdc.Range(1, 5)},
        controller=None,
        uncertainty={"feed salt": norm(1, 0.1)},
        limits=[sdc.Limit("salt", upper=1.1, probability=0.86)],
        costs={"tank": lambda v: 100 * v["volume"]},
        duration=10,
        step=0.5,
    )
    result = study.run(seed=seed, workers=1, budget=2)
    least = -10 / math.log(1 - 1 / norm.ppf(0.86))
    assert result.status == "verified"
    assert least < result.decisions["volume"] < 1.15 * least

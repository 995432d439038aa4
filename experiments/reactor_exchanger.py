"""Size a reactor and its heat exchanger under an uncertain feed and rate constant (Bahakim 2014, chapter 3)."""

from typing import Literal

from scipy.stats import norm

import sdc
from experiments.chance_methods import MethodName, named_method
from plants.reactor_exchanger import reactor_exchanger_plant
from sdc import checks

#: The probabilities of the limits on conversion, on the cooled stream, and on the water.
RANKS = {"A": (0.80, 0.68, 0.99), "B": (0.95, 0.68, 0.99)}


def study(
    probability: float = 0.9545,
    case: Literal["equal", "A", "B"] = "equal",
    method: MethodName = "series",
    order: int | None = None,
    sampler: Literal["sobol", "latin", "halton", "random"] = "sobol",
) -> sdc.ChanceDesign:
    """Size a reactor and its heat exchanger, with one probability for all limits or the ranked cases A and B."""
    product, cooling, water = (
        (probability,) * 3 if case == "equal" else RANKS[checks.known(case, ("equal", *RANKS), "case")]
    )
    return sdc.ChanceDesign(
        reactor_exchanger_plant(),
        decisions={
            "volume": sdc.Range(20, 300),
            "area": sdc.Range(1, 20),
            "reactor_temperature": sdc.Range(311, 389),
            "water_outlet": sdc.Range(301, 355),
        },
        uncertainty={
            "feed": norm(45.36, 1.506),
            "feed_concentration": norm(32.04, 1.266),
            "rate_constant": norm(0.6242, 0.079),
        },
        limits=[
            sdc.Limit("conversion", lower=0.9, upper=1, probability=product),
            sdc.Limit("temperature_drop", lower=0, probability=cooling),
            sdc.Limit("return_temperature", lower=311, upper=389, probability=cooling),
            sdc.Limit("cold_approach", lower=11.1, probability=cooling),
            sdc.Limit("water_rise", lower=0, probability=water),
            sdc.Limit("hot_approach", lower=11.1, probability=water),
        ],
        costs={
            "reactor": lambda v: 691.2 * v["volume"] ** 0.7,
            "exchanger": lambda v: 873.6 * v["area"] ** 0.6,
            "water": lambda v: 1.76 * v["water"],
            "pumping": lambda v: 7.056 * v["recycle"],
        },
        method=named_method(method, order, sampler),
        unit="$/y",
    )


if __name__ == "__main__":
    print(study().run(progress=True))

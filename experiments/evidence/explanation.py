"""Shadow prices and the sources' shares: against a closed form on many seeds, and against designing a loop again."""

from collections.abc import Iterator

import casadi as ca
import numpy as np
import scipy.stats as st

import sdc
from controllers import PI, Loop
from experiments.tables import print_table

SEEDS, PROBABILITY, LIMIT = 10, 0.99, 0.5
#: Loads of 3, 2 and 1 and eleven small ones, so as many as BSM1 has uncertain parameters.
SIGMAS = np.array([3.0, 2.0, 1.0, *[0.2] * 11])


def vessel() -> sdc.Codesign:
    """Its level settles at the sum of the loads over its size, so the least cost is inverse to the limit."""
    plant = sdc.Plant("vessel")
    loads, level = plant.disturbance("load", 0.0, size=len(SIGMAS)), plant.state("level")
    plant.ode(level, 2 * (ca.sum1(loads) / plant.parameter("size", 5.0) - level))
    return sdc.Codesign(
        plant,
        decisions={"size": sdc.Range(1, 100)},
        controller=None,
        uncertainty={f"load[{i}]": st.norm(0, sigma) for i, sigma in enumerate(SIGMAS)},
        limits=[sdc.Limit("level", upper=LIMIT, probability=PROBABILITY)],
        costs={"capital": lambda v: v["size"]},
        duration=8,
        warm_up=7,
        step=1,
        verification_runs=10_000,
        search=sdc.Genetic(population=8, candidates=40),
    )


def tank(level: float = 1.15, outflow: float = 2.5) -> sdc.Codesign:
    """A nonlinear surge tank under PI, in which two limits bind and the tuning trades one for the other."""
    plant = sdc.Plant("surge tank")
    height, valve = plant.state("level", guess=1.0), plant.input("valve", bounds=(0, 1))
    out = plant.output("outflow", plant.parameter("k", 4.0) * valve * ca.sqrt(height))
    plant.ode(height, (plant.disturbance("feed", 2.0) - out) / plant.parameter("area", 5.0))
    loop = Loop("valve", "level", gain=sdc.Range(0.05, 10, log=True), integral_time=sdc.Range(0.5, 50, log=True))
    return sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(0.5, 40), "valve": 0.5},
        controller=PI([loop], sample_time=0.5),
        uncertainty={"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5), "k": st.norm(4, 0.2)},
        sensors={"level": st.norm(0, 0.02)},
        limits=[
            sdc.Limit("level", upper=level, probability=0.95),
            sdc.Limit("outflow", upper=outflow, probability=0.9),
        ],
        costs={"capital": lambda v: 900 * v["area"] ** 0.6},
        duration=20,
        step=0.25,
        verification_runs=10_000,
        search=sdc.Genetic(candidates=300),
    )


def closed_form() -> Iterator[tuple[str, ...]]:
    shares, found = SIGMAS**2 / (SIGMAS**2).sum(), dict[str, list[tuple[float, float]]]()
    saving = np.linalg.norm(SIGMAS) / LIMIT * (st.norm.ppf(PROBABILITY) - st.norm.ppf(2 * PROBABILITY - 1))
    for seed in range(SEEDS):
        result = vessel().run(seed=seed, workers=1)
        [price], [ranked] = result.details["shadow_prices"]["limits"], result.details["sources"]
        lower, truth = price["lower_probability"], (result.objective or 0.0) / LIMIT
        figures = [
            ("shadow price, % of it", price["price"] / truth - 1, price["error"] / truth),
            ("saving at 98 %, % of it", lower["saving"] / saving - 1, lower["error"] / saving),
        ]
        for each in ranked["sources"]:
            share = shares[int(each["name"][5:-1])]
            figures.append(("share, points", each["share"] - share, each["share_error"]))
            figures.append(("Sobol index, points", each["sobol"] - share, each["sobol_error"]))
        for name, miss, error in figures:
            found.setdefault(name, []).append((miss, error))
    for name, pairs in found.items():
        misses, errors = 100 * np.transpose(pairs)
        yield name, *(f"{size:.2f}" for size in (*np.sqrt([(misses**2).mean(), (errors**2).mean()]), abs(misses).max()))


def designed_again() -> Iterator[tuple[str, ...]]:
    stated = {"level": 1.15, "outflow": 2.4}
    prices = tank(**stated).run(workers=1).details["shadow_prices"]["limits"]
    for (name, limit), price in zip(stated.items(), prices, strict=True):
        tight, loose = (tank(**stated | {name: limit + step}).run(workers=1).objective or 0.0 for step in (-0.01, 0.01))
        yield f"{name} ≤ {limit}", f"{price['price']:,.0f} ± {price['error']:,.0f}", f"{(tight - loose) / 0.02:,.0f}"


if __name__ == "__main__":
    print_table(("figure", "root-mean-square miss", "stated standard error", "largest miss"), closed_form())
    print_table(("limit", "shadow price", "by designing again at ± 0.01"), designed_again())

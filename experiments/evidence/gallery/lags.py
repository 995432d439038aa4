"""Plants that are hard to search, made of lags that each meet one step in their load.

From rest, a lag with the time constant V reaches load × (1 − exp(−T / V)) by the end T of a run.
"""

import math
from functools import partial
from itertools import product
from typing import Any

import casadi as ca
import scipy.stats as st

import sdc
from experiments.evidence.gallery.entry import Design, Entry, Shares, minimise
from experiments.evidence.gallery.shares import blend_share, quantile

DURATION = 5
LININGS = {1.0: 0.0, 0.85: 2.4, 0.7: 5.2, 0.55: 8.3, 0.4: 12.0, 0.3: 16.5}  # the share of the heat let through: price
PRICES = 0.5, 1.0, 2.0  # of each stage's volume


def _study(plant: sdc.Plant, limits: dict[str, float], probability: float = 0.95, **rest: Any) -> sdc.Codesign:
    needs = [sdc.Limit(name, upper=upper, probability=probability) for name, upper in limits.items()]
    return sdc.Codesign(plant, controller=None, limits=needs, duration=DURATION, step=1.0, **rest)


def _least_lag(load: float) -> float:
    """The time constant, of at least 1, that keeps the response to this load below 1."""
    return max(-DURATION / math.log(1 - 1 / load), 1.0) if load > 1 else 1.0


def _reached(lag: float) -> float:
    """The response to a unit load at the end of a run."""
    return -math.expm1(-DURATION / lag)


def trains(surge: Any, heat: Any) -> sdc.Codesign:
    """Parallel trains share a surge, and a lined wall keeps off the heat."""
    plant = sdc.Plant("trains")
    level, wall = plant.state("level"), plant.state("wall")
    each = plant.disturbance("surge", 0.0) / plant.parameter("trains", 1.0)
    plant.ode(level, (each - level) / plant.parameter("volume", 5.0))
    passed = plant.disturbance("heat", 0.0) * plant.parameter("lining", 1.0)
    plant.ode(wall, (passed - wall) / plant.parameter("mass", 5.0))
    sizes = {"volume": sdc.Range(1, 300), "mass": sdc.Range(1, 100)}
    return _study(
        plant,
        {"level": 1, "wall": 1},
        decisions={"trains": sdc.Integer(1, 40), "lining": sdc.Choice(list(LININGS)), **sizes},
        uncertainty={"surge": surge, "heat": heat},
        costs={
            "trains": lambda v: v["trains"] * (1 + 0.05 * v["volume"] ** 2),
            "wall": lambda v: v["mass"] + LININGS[v["lining"]],
        },
    )


def _trains_shares(surge: Any, heat: Any, design: Design) -> list[float]:
    most = design["trains"] / _reached(design["volume"])
    hottest = 1 / (design["lining"] * _reached(design["mass"]))
    return [float(surge.cdf(most)), float(heat.cdf(hottest))]


def _cheapest_trains(surge: Any, heat: Any, shares: Shares) -> float:
    most = quantile(surge, shares[0])
    hottest = quantile(heat, shares[1])
    return min(
        count * (1 + 0.05 * _least_lag(most / count) ** 2) + _least_lag(hottest * lining) + LININGS[lining]
        for count, lining in product(range(1, 41), LININGS)
    )


LOADS = st.norm(0, 2), st.t(4, 0, 2), st.uniform(-4, 8)


def stages() -> sdc.Codesign:
    """Three stages each trade a back-off against a volume, and shared dampers divide all their loads."""
    plant, decisions = sdc.Plant("stages"), dict[str, Any](dampers=sdc.Integer(1, 10))
    dampers = plant.parameter("dampers", 1.0)
    for n in range(3):
        x, feed = plant.state(f"x {n}"), plant.input(f"feed {n}") + plant.disturbance(f"load {n}", 0.0) / dampers
        plant.ode(x, (feed - x) / plant.parameter(f"volume {n}", 5.0))
        decisions |= {f"feed {n}": sdc.Range(-8, 0), f"volume {n}": sdc.Range(1, 100, log=True)}
    return _study(
        plant,
        {f"x {n}": 0 for n in range(3)},
        decisions=decisions,
        uncertainty={f"load {n}": load for n, load in enumerate(LOADS)},
        costs={
            "give-away": lambda v: -20 * sum(v[f"feed {n}"] for n in range(3)),
            "equipment": lambda v: 12 * v["dampers"] + sum(p * v[f"volume {n}"] for n, p in enumerate(PRICES)),
        },
    )


def _stages_shares(design: Design) -> list[float]:
    return [
        float(load.cdf(-design[f"feed {n}"] * design["dampers"] / _reached(design[f"volume {n}"])))
        for n, load in enumerate(LOADS)
    ]


def _cheapest_stages(shares: Shares) -> float:
    def stage(load: float, price: float) -> float:
        least = _least_lag(load / 8)  # the back-off is at most 8
        return minimise(lambda volume: 20 * load * _reached(volume) + price * volume, least, max(least, 100))[0]

    loads = [max(quantile(load, share), 0) for load, share in zip(LOADS, shares, strict=True)]
    pairs = list(zip(loads, PRICES, strict=True))
    return min(12 * count + sum(stage(load / count, price) for load, price in pairs) for count in range(1, 11))


def running_dry() -> sdc.Codesign:
    """A tank whose runs fail once it is empty, and give no sign of it before."""
    plant = sdc.Plant("running dry")
    drawn = plant.state("drawn")
    plant.output("outflow", ca.sqrt(1 - drawn))
    plant.ode(drawn, (plant.disturbance("load", 0.0) - drawn) / plant.parameter("volume", 5.0))
    sizes, costs = {"volume": sdc.Range(1, 50)}, {"tank": lambda v: v["volume"]}
    return _study(plant, {"outflow": 3}, 0.9, decisions=sizes, uncertainty={"load": st.norm()}, costs=costs)


def _dry_shares(design: Design) -> list[float]:
    return [float(st.norm.cdf(1 / _reached(design["volume"])))]


def _cheapest_dry(shares: Shares) -> float:
    return _least_lag(quantile(st.norm, shares[0]))


STEADY = st.norm(3, 0.5)
UPSET_BINS: tuple[list[float], list[float]] = ([0.97, 0, 0.03], [-2, 2, 60, 62])
UPSETS = st.rv_histogram(UPSET_BINS, density=False)()


def two_feeds() -> sdc.Codesign:
    """Blending is dear. The better feed has rare upsets, which the limit allows and the index takes fright at."""
    plant = sdc.Plant("two feeds")
    x, share = plant.state("x"), plant.parameter("share", 0.0)
    feed = (1 - share) * plant.disturbance("steady", 0.0) + share * plant.disturbance("upset", 0.0)
    plant.ode(x, (feed - x) / plant.parameter("volume", 5.0))
    return _study(
        plant,
        {"x": 1},
        decisions={"volume": sdc.Range(1, 200), "share": sdc.Range(0, 1)},
        uncertainty={"steady": STEADY, "upset": UPSETS},
        costs={"all": lambda v: v["volume"] + 100 * v["share"] * (1 - v["share"])},
    )


def _feeds_shares(design: Design) -> list[float]:
    return [blend_share(1 / _reached(design["volume"]), STEADY, UPSET_BINS, design["share"])]


def _cheapest_feed(shares: Shares) -> float:
    """No blend saves as much volume as it costs."""
    return min(_least_lag(quantile(feed, shares[0])) for feed in (STEADY, UPSETS))


def _trains(trait: str, *loads: Any) -> Entry:
    return Entry(trait, partial(trains, *loads), partial(_trains_shares, *loads), partial(_cheapest_trains, *loads))


ENTRIES = {
    "trains": _trains("an integer, a choice and two limits", st.norm(10, 3), st.norm(3, 0.6)),
    "skewed trains": _trains("the same, and loads that mislead the index", st.norm(0, 9), st.t(3, 0, 1.6)),
    "stages": Entry("an integer, six sizes and three limits", stages, _stages_shares, _cheapest_stages),
    "running dry": Entry("runs that fail", running_dry, _dry_shares, _cheapest_dry),
    "two feeds": Entry("a basin that the index shuns", two_feeds, _feeds_shares, _cheapest_feed),
}

"""Plants whose load is drawn once a run. A run's peak rises with its load, so its quantile is that load's peak."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import scipy.stats as st
from scipy.integrate import solve_ivp

import sdc
from controllers import PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares, lag_under_pi, least_size, minimise
from experiments.evidence.gallery.shares import inside, quantile

STEP, STEPS, GAIN, INTEGRAL_TIME, ROOM = 0.5, 60, 1.0, 5.0, 5.0
NORMAL, HEAVY = st.norm(50, 5), st.t(3, 50, 3)
#: 96 % of the runs are ordinary, and 4 % meet an upset of ten times their scatter.
HUMPS = st.rv_histogram(([8, 40, 40, 8, 0, 4], [38, 44, 50, 56, 62, 100, 112]), density=False)()
JACKETS = {0.5: 0.0, 1.0: 1.0, 2.0: 6.0, 4.0: 14.0}  # heat-transfer coefficient: price


def vessel(
    load: Any, limits: list[sdc.Limit], costs: Any = None, joint: float | None = None, **more: Any
) -> sdc.Codesign:
    """A cooled vessel, whose mass buffers a change of the heat load."""
    plant = sdc.Plant("cooled vessel")
    temperature, cooling = plant.state("T", guess=20.0), plant.input("cooling")
    gained = plant.disturbance("load", 50.0) - cooling - plant.parameter("jacket", 1.0) * (temperature - 20)
    plant.ode(temperature, gained / plant.parameter("mass", 5.0))
    plant.output("deviation", ca.fabs(temperature - 20))
    return sdc.Codesign(
        plant,
        decisions={"T": 20.0, "mass": sdc.Range(1, 100), **more},
        controller=PI([Loop("cooling", "T", gain=GAIN, integral_time=INTEGRAL_TIME)], sample_time=STEP),
        uncertainty={"load": load},
        limits=limits,
        joint_probability=joint,
        costs=costs or {"vessel": lambda v: v["mass"]},
        duration=STEP * STEPS,
        step=STEP,
    )


def peak(mass: float, jacket: float = 1.0) -> float:
    """The vessel's highest rise after a unit step in the load."""
    return float(lag_under_pi(np.ones((STEPS, 1)), mass, jacket, GAIN, INTEGRAL_TIME, STEP).max())


def least_mass(excess: float, jacket: float = 1.0) -> float:
    return least_size(lambda mass: excess * peak(mass, jacket) - ROOM, 1, 1000)


def _both_ways(load: Any, share: float) -> float:
    return float(load.isf((1 - inside(share)) / 2)) - 50


def _share_below(load: Any, room: float, design: Design) -> list[float]:
    """A fall in the load is taken to be harmless, since the loop hardly overshoots."""
    return [float(load.cdf(50 + room / peak(design["mass"])))]


def _share_within(load: Any, room: float, design: Design) -> list[float]:
    excess = room / peak(design["mass"], design.get("jacket", 1.0))
    return [float(1 - 2 * load.sf(50 + excess))]


def _cheapest_below(load: Any, room: float, shares: Shares) -> float:
    return least_mass((quantile(load, shares[0]) - 50) * ROOM / room)


def _cheapest_within(load: Any, room: float, shares: Shares) -> float:
    return least_mass(_both_ways(load, shares[0]) * ROOM / room)


def _cheapest_jacket(shares: Shares) -> float:
    excess = _both_ways(st.norm(50, 6), shares[0])
    return min(least_mass(excess, jacket) + price for jacket, price in JACKETS.items())


def _priced_cost(mass: float) -> float:
    return mass + 20 * _both_ways(NORMAL, 0.98) * peak(mass)


def _cheapest_priced(shares: Shares) -> float:
    return minimise(_priced_cost, _cheapest_within(NORMAL, 2 * ROOM, shares), 1000)[0]


FEED = st.lognorm(0.25, scale=2.0)


def draining_tank() -> sdc.Codesign:
    """A tank that drains by gravity, through a valve that saturates in the runs that matter."""
    plant = sdc.Plant("draining tank")
    level, valve = plant.state("level", guess=1.0), plant.input("valve", bounds=(0, 0.7))
    plant.ode(level, (plant.disturbance("feed", 2.0) - 4 * valve * ca.sqrt(level)) / plant.parameter("area", 5.0))
    return sdc.Codesign(
        plant,
        decisions={"valve": 0.5, "area": sdc.Range(2, 200, log=True)},
        controller=PI([Loop("valve", "level", gain=1.0)], sample_time=0.5),
        uncertainty={"feed": FEED},
        limits=[sdc.Limit("level", upper=1.4, probability=0.99)],
        costs={"tank": lambda v: v["area"]},
        duration=10,
        step=0.5,
    )


def _overflow(area: float, feed: float) -> float:
    """How far the draining tank's highest level is above its limit."""
    levels = [1.0]
    for _ in range(20):
        valve = min(0.5 + levels[-1] - 1, 0.7)
        path = solve_ivp(
            lambda _, h, u: (feed - 4 * u * h**0.5) / area, (0, 0.5), levels[-1:], args=(valve,), rtol=1e-9
        )
        levels.append(path.y[0, -1])
    return max(levels) - 1.4


def _draining_shares(design: Design) -> list[float]:
    return [float(FEED.cdf(least_size(lambda feed: -_overflow(design["area"], feed), 2, 20)))]


def _least_area(shares: Shares) -> float:
    feed = max(quantile(FEED, shares[0]), 2.0)
    return least_size(lambda area: _overflow(area, feed), 2, 200)


ENTRIES = {
    "vessel": Entry(
        "an absolute deviation",
        partial(vessel, NORMAL, [sdc.Limit("deviation", upper=ROOM, probability=0.99)]),
        partial(_share_within, NORMAL, ROOM),
        partial(_cheapest_within, NORMAL, ROOM),
    ),
    "heavy load": Entry(
        "a heavy tail: Student's t with three degrees of freedom",
        partial(vessel, HEAVY, [sdc.Limit("T", upper=20 + ROOM, probability=0.99)]),
        partial(_share_below, HEAVY, ROOM),
        partial(_cheapest_below, HEAVY, ROOM),
    ),
    "upsets": Entry(
        "two humps, with the quantile just below the gap",
        partial(vessel, HUMPS, [sdc.Limit("T", upper=20 + 0.8 * ROOM, probability=0.95)]),
        partial(_share_below, HUMPS, 0.8 * ROOM),
        partial(_cheapest_below, HUMPS, 0.8 * ROOM),
    ),
    "jackets": Entry(
        "a discrete choice, which the index gets wrong",
        partial(
            vessel,
            st.norm(50, 6),
            [sdc.Limit("deviation", upper=ROOM, probability=0.99)],
            {"vessel": lambda v: v["mass"], "jacket": lambda v: JACKETS[v["jacket"]]},
            jacket=sdc.Choice(list(JACKETS)),
        ),
        partial(_share_within, st.norm(50, 6), ROOM),
        _cheapest_jacket,
    ),
    "band": Entry(
        "a joint probability",
        partial(vessel, st.norm(50, 8), [sdc.Limit("T", lower=20 - ROOM, upper=20 + ROOM)], None, 0.95),
        partial(_share_within, st.norm(50, 8), ROOM),
        partial(_cheapest_within, st.norm(50, 8), ROOM),
    ),
    "priced peak": Entry(
        "a quantile in the cost",
        partial(
            vessel,
            NORMAL,
            [sdc.Limit("deviation", upper=2 * ROOM, probability=0.9)],
            {"vessel": lambda v: v["mass"], "quality": lambda v: 20 * v.highest("deviation", 0.98)},
        ),
        partial(_share_within, NORMAL, 2 * ROOM),
        _cheapest_priced,
        lambda design: _priced_cost(design["mass"]),
    ),
    "draining tank": Entry("a nonlinear plant with a saturating valve", draining_tank, _draining_shares, _least_area),
}

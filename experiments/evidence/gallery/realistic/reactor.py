"""A stirred tank makes B from A at second order, and B decays to a by-product. Both rate constants are uncertain.

A PI loop holds the unconverted A with a catalyst, whose dose saturates when the kinetics are slow. Each run starts
settled and nothing varies during it, so the references are integrals of the steady state over the two constants.
"""

from typing import Any

import numpy as np
import scipy.stats as st
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

import sdc
from controllers import PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares
from experiments.evidence.gallery.shares import inside
from sdc.arrays import Array

FLOW = 10.0  # m³/h
FEED = 2.0  # kmol/m³
MOST_CATALYST = 3.0  # kg/m³
MOST_UNCONVERTED = 0.2
MOST_BY_PRODUCT = 0.12
ACTIVITY_SPREAD = 0.3  # the standard deviations of the constants' logarithms
DECAY_SPREAD = 0.25
RANGES = {"volume": (5.0, 100.0), "temperature": (320.0, 380.0), "A": (0.06, 0.19)}
SCORES = np.linspace(-7, 7, 2801)  # of the activity
WEIGHTS = st.norm.pdf(SCORES) / st.norm.pdf(SCORES).sum()


def _rate_constant(temperature: Any) -> Any:
    return 12.0 * np.exp(6000 * (1 / 350 - 1 / temperature))


def _decay_constant(temperature: Any) -> Any:
    return 0.02 * np.exp(11_000 * (1 / 350 - 1 / temperature))


def _vessel_cost(design: Any) -> float:
    return 45 * design["volume"] ** 0.6


def _heating_cost(design: Any) -> float:
    return 2.0 * (design["temperature"] - 300)


def _material_cost(catalyst: float, unconverted: float) -> float:
    return 60 * catalyst + 1800 * unconverted


def study() -> sdc.Codesign:
    plant = sdc.Plant("catalytic reactor", time_unit="h")
    a = plant.state("A", guess=0.15, unit="kmol/m³")
    b = plant.state("B", guess=1.8, unit="kmol/m³")
    c = plant.state("by-product", guess=0.05, unit="kmol/m³")
    catalyst = plant.input("catalyst", bounds=(0, MOST_CATALYST), unit="kg/m³")
    temperature = plant.parameter("temperature", 350.0, unit="K")
    dilution = FLOW / plant.parameter("volume", 30.0, unit="m³")
    made = plant.parameter("activity", 1.0) * _rate_constant(temperature) * catalyst * a**2
    lost = plant.parameter("decay", 1.0) * _decay_constant(temperature) * b
    plant.ode(a, dilution * (FEED - a) - made)
    plant.ode(b, made - lost - dilution * b)
    plant.ode(c, lost - dilution * c)
    return sdc.Codesign(
        plant,
        decisions={name: sdc.Range(*ends) for name, ends in RANGES.items()},
        controller=PI([Loop("catalyst", "A", gain=5.0, integral_time=0.5)], sample_time=0.05),
        uncertainty={"activity": st.lognorm(ACTIVITY_SPREAD), "decay": st.lognorm(DECAY_SPREAD)},
        limits=[
            sdc.Limit("A", upper=MOST_UNCONVERTED, probability=0.99),
            sdc.Limit("by-product", upper=MOST_BY_PRODUCT, probability=0.95),
        ],
        costs={
            "vessel": _vessel_cost,
            "heating": _heating_cost,
            "materials": lambda v: _material_cost(v.mean("catalyst"), v.mean("A")),
        },
        initial="settled",
        duration=1.0,
        step=0.05,
        unit="k$/y",
    )


def _needed_dose(design: Design, unconverted: Any) -> Any:
    """The catalyst that leaves this much of A, at the nominal activity."""
    return FLOW * (FEED - unconverted) / (design["volume"] * _rate_constant(design["temperature"]) * unconverted**2)


def _settle(design: Design) -> tuple[Array, Array]:
    """The catalyst and the unconverted A, at each of SCORES."""
    activity = np.exp(ACTIVITY_SPREAD * SCORES)
    catalyst = np.minimum(_needed_dose(design, design["A"]) / activity, MOST_CATALYST)
    speed = activity * _rate_constant(design["temperature"]) * catalyst * design["volume"] / FLOW
    return catalyst, 2 * FEED / (1 + np.sqrt(1 + 4 * speed * FEED))


def _limit_scores(design: Design) -> Array:
    """The normal score of each limit's share."""
    converting = np.log(MOST_CATALYST / _needed_dose(design, MOST_UNCONVERTED)) / ACTIVITY_SPREAD
    left = np.maximum(FEED - _settle(design)[1] - MOST_BY_PRODUCT, 1e-12)  # of B, with the by-product at its limit
    most_decay = MOST_BY_PRODUCT * FLOW / (design["volume"] * _decay_constant(design["temperature"]) * left)
    broken = WEIGHTS @ ndtr(-np.log(most_decay) / DECAY_SPREAD)
    return np.array([converting, -ndtri(np.clip(broken, 1e-300, 1 - 1e-15))])


def true_shares(design: Design) -> list[float]:
    return ndtr(_limit_scores(design)).tolist()


def true_cost(design: Design) -> float:
    catalyst, unconverted = _settle(design)
    materials = _material_cost(float(WEIGHTS @ catalyst), float(WEIGHTS @ unconverted))
    return _vessel_cost(design) + _heating_cost(design) + materials


def optimum(shares: Shares) -> tuple[float, Design]:
    needed = ndtri([inside(share) for share in shares])

    def named(point: Array) -> Design:
        return dict(zip(RANGES, np.exp(point).tolist(), strict=True))

    def room(point: Array) -> Array:
        """To each limit, and to the most catalyst at the nominal steady state, which must exist."""
        design = named(point)
        return np.append(_limit_scores(design) - needed, np.log(MOST_CATALYST / _needed_dose(design, design["A"])))

    found = minimize(
        lambda point: np.log(true_cost(named(point))),
        np.log([40, 345, 0.15]),
        method="SLSQP",
        bounds=np.log(list(RANGES.values())),
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-9},
    )
    design = named(found.x)
    return (true_cost(design) if room(found.x).min() > -1e-4 else np.inf), design


ENTRY = Entry("uncertain kinetics and a priced mean", study, true_shares, lambda shares: optimum(shares)[0], true_cost)

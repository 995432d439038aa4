"""Plants with several operating cases. The shares are those of the case that binds, since the others keep theirs."""

from functools import cache

import control
import numpy as np
import scipy.stats as st
from scipy.optimize import brentq

import sdc
from controllers import PID, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares
from experiments.evidence.gallery.shares import quantile

DUTY = st.norm(3, 0.3)
#: The load and the weight of each case.
LOADS = {"turndown": (0.5, 0.2), "normal": (1.0, 0.8), "peak": (1.2, 0.0)}
MEAN_LOAD = sum(load * weight for load, weight in LOADS.values())
SAMPLE_TIME, LAG, DEAD_TIME, TURNDOWN, MOST_PEAK = 0.5, 2.0, 1.0, 0.4, 1.6


def cooler() -> sdc.Codesign:
    """A cooler, whose temperature settles at load × duty / area. Its steady temperature is priced in each case."""
    plant = sdc.Plant("cooler")
    temperature = plant.state("T", guess=1.0)
    heat = plant.parameter("load", 1.0) * plant.disturbance("duty", 3.0)
    plant.ode(temperature, heat - plant.parameter("area", 5.0) * temperature)
    return sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(1, 20)},
        controller=None,
        cases={name: sdc.Case({"load": load}, weight) for name, (load, weight) in LOADS.items()},
        uncertainty={"duty": DUTY},
        limits=[sdc.Limit("T", upper=1, probability=0.99)],
        costs={"capital": lambda v: v["area"], "losses": lambda v: 2 * v["T"]},
        duration=5,
        step=0.1,
    )


def _cooler_shares(design: Design) -> list[float]:
    return [float(DUTY.cdf(design["area"] / LOADS["peak"][0]))]


def _cheapest_cooler(shares: Shares) -> float:
    area = LOADS["peak"][0] * quantile(DUTY, shares[0])
    return area + 2 * MEAN_LOAD * float(DUTY.mean()) / area


def heater() -> sdc.Codesign:
    """A heater whose gain is the inverse of its flow. After a load step, PI's summed error is step × Ti / gain."""
    plant = sdc.Plant("heater")
    outlet = plant.state("T", guess=1.0)
    heat = plant.input("valve", bounds=(-5, 5), delay=DEAD_TIME) / plant.parameter("flow", 1.0)
    plant.ode(outlet, (heat + plant.disturbance("load", 0.0) - outlet) / LAG)
    return sdc.Codesign(
        plant,
        decisions={"T": 1.0},
        controller=PID([Loop("valve", "T", gain=sdc.Range(0.05, 3), integral_time=LAG)], sample_time=SAMPLE_TIME),
        cases={"turndown": sdc.Case({"flow": TURNDOWN}, weight=0), "normal": sdc.Case({"flow": 1.0})},
        uncertainty={"load": sdc.Signal(lambda t: 0.1 * (t >= 1))},
        statistics={"error": sdc.IAE("T")},
        max_sensitivity=MOST_PEAK,
        costs={"off specification": lambda v: v["error"]},
        duration=200,
        step=SAMPLE_TIME,
    )


def _peak_at_turndown(gain: float) -> float:
    z = control.tf("z")
    plant = control.c2d(control.tf(1 / TURNDOWN, [LAG, 1]), SAMPLE_TIME) / z ** round(DEAD_TIME / SAMPLE_TIME)
    law = gain * (1 + SAMPLE_TIME / LAG * z / (z - 1))
    return float(np.abs(control.feedback(1, plant * law)(np.exp(1j * np.linspace(1e-3, np.pi, 5000)))).max())


@cache
def _least_error() -> float:
    return 0.1 * LAG / float(brentq(lambda gain: _peak_at_turndown(gain) - MOST_PEAK, 0.05, 0.6))


ENTRIES = {
    "three loads": Entry("three cases, one of weight zero", cooler, _cooler_shares, _cheapest_cooler),
    "turndown": Entry("a gain that the margin at turndown limits", heater, lambda _: [], lambda _: _least_error()),
}

"""An effluent is heated for a stripper, and its acid is neutralised. Each tank has a PI loop on a late sensor.

Both are linear, and each meets one upset that is drawn once a run. So every limited quantity is that upset times a
number that the unit step response gives. The set points and the sizes of the boiler and the pump then follow from
their limits, which leaves a volume and two settings to search for in each tank.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.stats as st
from scipy.optimize import minimize
from scipy.signal import lfilter

import sdc
from controllers import PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares
from experiments.evidence.gallery.shares import quantile
from sdc.arrays import Array

FLOW = 2.0  # m³/min
STEP = 0.5
STEPS = 80
FEED_TEMPERATURE = 45.0  # °C
COLDEST = 70.0
KW_PER_KELVIN = 140.0
CHILL = st.weibull_min(2, scale=9)  # K
HEATER_DELAY = 2  # steps
FEED_ACID = 40.0  # mol/m³
MOST_ACID = 12.0
MOST_MEAN_ACID = 6.0
SPILL = st.lognorm(0.45, scale=14)  # mol/m³
ANALYSER_DELAY = 4  # steps
HEATER = {"heater": (4, 120), "gain.steam": (50, 5000), "integral_time.steam": (2, 200)}
NEUTRALISER = {"neutraliser": (4, 120), "gain.caustic": (0.5, 40), "integral_time.caustic": (2, 200)}
HEATER_COSTS = {
    "heater": lambda v: 14 * v["heater"] ** 0.6,
    "boiler": lambda v: 0.2 * v["boiler"] ** 0.75,
    "steam": lambda v: 0.1 * KW_PER_KELVIN * (v["temperature"] - FEED_TEMPERATURE),
}
NEUTRALISER_COSTS = {
    "neutraliser": lambda v: 12 * v["neutraliser"] ** 0.6,
    "dosing": lambda v: 2.0 * v["pump"] ** 0.6,
    "caustic": lambda v: 4.0 * FLOW * (FEED_ACID - v["acid"]),
}


def _plant() -> sdc.Plant:
    plant = sdc.Plant("pretreatment", time_unit="min")
    temperature = plant.state("temperature", guess=75.0, unit="°C")
    steam = plant.input("steam", guess=4000, unit="kW")
    heated = FEED_TEMPERATURE - plant.disturbance("chill", 0.0, unit="K") + steam / KW_PER_KELVIN
    plant.ode(temperature, FLOW * (heated - temperature) / plant.parameter("heater", 30.0, unit="m³"))
    plant.output("boiler load", steam / plant.parameter("boiler", 7000.0, unit="kW"))

    acid = plant.state("acid", guess=4.0, unit="mol/m³")
    caustic = plant.input("caustic", guess=70, unit="mol/min")
    fed = FEED_ACID + plant.disturbance("spill", 0.0, unit="mol/m³")
    plant.ode(acid, (FLOW * (fed - acid) - caustic) / plant.parameter("neutraliser", 30.0, unit="m³"))
    plant.output("pump load", caustic / plant.parameter("pump", 150.0, unit="mol/min"))
    return plant


def study() -> sdc.Codesign:
    free = {name: sdc.Range(low, high, log=True) for name, (low, high) in (HEATER | NEUTRALISER).items()}
    loops = [
        Loop("steam", "temperature", gain=free["gain.steam"], integral_time=free["integral_time.steam"]),
        Loop("caustic", "acid", gain=free["gain.caustic"], integral_time=free["integral_time.caustic"]),
    ]
    return sdc.Codesign(
        _plant(),
        decisions={
            "heater": free["heater"],
            "temperature": sdc.Range(COLDEST, 90),
            "boiler": sdc.Range(4000, 15_000),
            "neutraliser": free["neutraliser"],
            "acid": sdc.Range(0, MOST_MEAN_ACID),
            "pump": sdc.Range(80, 400),
        },
        controller=PI(loops, sample_time=STEP),
        sensors={"temperature": sdc.Sensor(delay=HEATER_DELAY * STEP), "acid": sdc.Sensor(delay=ANALYSER_DELAY * STEP)},
        uncertainty={"chill": CHILL, "spill": SPILL},
        statistics={"composite sample": sdc.Mean("acid")},
        limits=[
            sdc.Limit("temperature", lower=COLDEST, probability=0.99),
            sdc.Limit("boiler load", upper=1, probability=0.95),
            sdc.Limit("acid", upper=MOST_ACID, probability=0.98),
            sdc.Limit("composite sample", upper=MOST_MEAN_ACID, probability=0.95),
            sdc.Limit("pump load", upper=1, probability=0.97),
        ],
        costs=HEATER_COSTS | NEUTRALISER_COSTS,
        duration=STEP * STEPS,
        step=STEP,
        unit="k$/y",
    )


class Response(NamedTuple):
    """To a unit upset: the deviation's peak and mean, and the input's peak in the upset's unit."""

    peak: float
    mean: float
    effort: float


def _respond(volume: float, gain: float, integral_time: float, delay: int) -> Response:
    """Exactly, for lag dx/dt = 1 − u − x. The polynomials are in powers of 1 / z."""
    lag = volume / FLOW
    decay = math.exp(-STEP / lag)
    law = np.array([0.0] * delay + [gain * (1 + STEP / integral_time), -gain])  # over 1 − 1 / z
    closed = np.convolve([0, 1 - decay], law)
    closed[:3] += [1, -1 - decay, decay]
    deviation = lfilter([0, 1 - decay, decay - 1], closed, np.ones(STEPS + 1))
    moves = lfilter(law, [1, -1], deviation)[:-1]
    mean = 1 - moves.mean() - lag * deviation[-1] / (STEP * STEPS)  # by the balance over the whole run
    return Response(float(deviation.max()), float(mean), float(moves.max()))


def _heater_response(design: Design) -> Response:
    gain = design["gain.steam"] / KW_PER_KELVIN
    return _respond(design["heater"], gain, design["integral_time.steam"], HEATER_DELAY)


def _neutraliser_response(design: Design) -> Response:
    gain = design["gain.caustic"] / FLOW
    return _respond(design["neutraliser"], gain, design["integral_time.caustic"], ANALYSER_DELAY)


def true_shares(design: Design) -> list[float]:
    heater = _heater_response(design)
    spare_heat = design["boiler"] / KW_PER_KELVIN - (design["temperature"] - FEED_TEMPERATURE)
    chills = [(design["temperature"] - COLDEST) / heater.peak, spare_heat / heater.effort]
    neutraliser = _neutraliser_response(design)
    spare_caustic = design["pump"] / FLOW - (FEED_ACID - design["acid"])
    spills = [
        (MOST_ACID - design["acid"]) / neutraliser.peak,
        (MOST_MEAN_ACID - design["acid"]) / max(neutraliser.mean, 1e-12),
        spare_caustic / neutraliser.effort,
    ]
    return [*CHILL.cdf(chills).tolist(), *SPILL.cdf(spills).tolist()]


def _size_heater(chills: list[float], free: Design) -> tuple[float, Design]:
    response = _heater_response(free)
    temperature = COLDEST + chills[0] * response.peak
    boiler = KW_PER_KELVIN * (temperature - FEED_TEMPERATURE + chills[1] * response.effort)
    design = {**free, "temperature": temperature, "boiler": boiler}
    return sum(term(design) for term in HEATER_COSTS.values()), design


def _size_neutraliser(spills: list[float], free: Design) -> tuple[float, Design]:
    response = _neutraliser_response(free)
    acid = min(MOST_ACID - spills[0] * response.peak, MOST_MEAN_ACID - spills[1] * max(response.mean, 0))
    design = {**free, "acid": acid, "pump": FLOW * (FEED_ACID - acid + spills[2] * response.effort)}
    below_range = max(-acid, 0)  # an exact penalty: it is far steeper than the costs
    return sum(term(design) for term in NEUTRALISER_COSTS.values()) + 1000 * below_range, design


def _search(size: Callable[[Design], tuple[float, Design]], ranges: Design) -> tuple[float, Design]:
    """Nelder–Mead from the best point of a grid. It can stall where two limits meet, so it is restarted."""
    bounds = np.log(list(ranges.values()))

    def sized(point: Array) -> tuple[float, Design]:
        return size(dict(zip(ranges, np.exp(point).tolist(), strict=True)))

    grid = np.array(list(product(*(np.linspace(low, high, 7) for low, high in bounds))))
    best = min(grid, key=lambda point: sized(point)[0])
    for width in (0.4, 0.2, 0.1):
        inwards = np.where(best < bounds.mean(axis=1), width, -width)
        options = {"initial_simplex": [best, *(best + np.diag(inwards))], "xatol": 1e-3, "fatol": 1e-3}
        best = minimize(lambda point: sized(point)[0], best, method="Nelder-Mead", bounds=bounds, options=options).x
    return sized(best)


def optimum(shares: Shares) -> tuple[float, Design]:
    chills = [quantile(CHILL, share) for share in shares[:2]]
    spills = [quantile(SPILL, share) for share in shares[2:]]
    heating, heater = _search(partial(_size_heater, chills), HEATER)
    neutralising, neutraliser = _search(partial(_size_neutraliser, spills), NEUTRALISER)
    return heating + neutralising, {**heater, **neutraliser}


ENTRY = Entry("ten decisions and five limits", study, true_shares, lambda shares: optimum(shares)[0])

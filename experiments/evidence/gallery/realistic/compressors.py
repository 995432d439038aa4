"""A station of identical air compressors and a receiver must ride through six minutes of high demand.

The lowest pressure falls as the demand rises, so its quantile is the response to the demand's quantile.
"""

from itertools import product
from typing import NamedTuple

import scipy.stats as st

import sdc
from controllers import PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares, least_size
from experiments.evidence.gallery.shares import quantile


class Kind(NamedTuple):
    price: float  # k$ a year, for (m³/min)^0.7
    power: float  # kW for each m³/min


#: By the free air that one machine delivers, in m³/min: two screw compressors and a centrifugal one.
KINDS = {13.0: Kind(1.5, 6.4), 20.0: Kind(1.9, 6.3), 34.0: Kind(2.42, 5.8)}
MOST_MACHINES = 10
VOLUMES = (15.0, 400.0)  # m³
USUAL = 60.0  # m³/min
DEMAND = st.gamma(4, loc=USUAL, scale=5)
PRESSURE = 7.5  # bar
LOWEST = 6.0
ATMOSPHERE = 1.013
GAIN = 1.5
INTEGRAL_TIME = 3.0
STEP = 0.1
STEPS = 60
COSTS = {
    "machines": lambda v: v["machines"] * KINDS[v["capacity"]].price * v["capacity"] ** 0.7,
    "receiver": lambda v: 0.9 * v["volume"] ** 0.75,
    "electricity": lambda v: 0.32 * USUAL * KINDS[v["capacity"]].power,
}


def study() -> sdc.Codesign:
    plant = sdc.Plant("compressor station", time_unit="min")
    pressure = plant.state("pressure", guess=PRESSURE, unit="bar")
    installed = plant.parameter("machines", 5.0) * plant.parameter("capacity", 20.0, unit="m³/min")
    supply = installed * plant.input("loading", bounds=(0, 1))
    demand = plant.disturbance("demand", USUAL, unit="m³/min")
    plant.ode(pressure, ATMOSPHERE * (supply - demand) / plant.parameter("volume", 50.0, unit="m³"))
    return sdc.Codesign(
        plant,
        decisions={
            "pressure": PRESSURE,
            "capacity": sdc.Choice(list(KINDS)),
            "machines": sdc.Integer(1, MOST_MACHINES),
            "volume": sdc.Range(*VOLUMES, log=True),
        },
        controller=PI([Loop("loading", "pressure", gain=GAIN, integral_time=INTEGRAL_TIME)], sample_time=STEP),
        uncertainty={"demand": DEMAND},
        limits=[sdc.Limit("pressure", lower=LOWEST, probability=0.99)],
        costs=COSTS,
        duration=STEP * STEPS,
        step=STEP,
        unit="k$/y",
    )


def _shortfall(installed: float, volume: float, demand: float) -> float:
    """How far the pressure falls below its limit."""
    drop = 0.0
    deepest = 0.0
    integral = USUAL / installed
    for _ in range(STEPS):
        integral += GAIN * drop * STEP / INTEGRAL_TIME
        asked = integral + GAIN * drop
        loading = min(max(asked, 0.0), 1.0)
        integral += (loading - asked) * STEP / INTEGRAL_TIME
        drop += STEP * ATMOSPHERE * (demand - installed * loading) / volume
        deepest = max(deepest, drop)
    return deepest - (PRESSURE - LOWEST)


def true_shares(design: Design) -> list[float]:
    installed = design["machines"] * design["capacity"]
    most = least_size(lambda demand: -_shortfall(installed, design["volume"], demand), USUAL, 1000)
    return [float(DEMAND.cdf(most))]


def station(capacity: float, machines: int, demand: float) -> tuple[float, Design]:
    """The cost and design of these machines, with the least receiver that meets the demand."""
    volume = least_size(lambda volume: _shortfall(machines * capacity, volume, demand), *VOLUMES)
    design = {"capacity": capacity, "machines": machines, "volume": volume}
    return sum(term(design) for term in COSTS.values()), design


def optimum(shares: Shares) -> tuple[float, Design]:
    demand = quantile(DEMAND, shares[0])
    options = product(KINDS, range(1, MOST_MACHINES + 1))
    stations = [station(capacity, machines, demand) for capacity, machines in options if capacity * machines > USUAL]
    return min(stations, key=lambda found: found[0])


ENTRY = Entry("a close rival of another kind and count", study, true_shares, lambda shares: optimum(shares)[0])

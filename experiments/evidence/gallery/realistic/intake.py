"""A waterworks blends river water with well water, and a clarifier with a coagulant takes out the solids.

Both sources have economies of scale, so there is a basin at either end of the blend. The river's is the cheaper.
Its rare floods are within what the limit allows, but they widen the lognormal that the index fits.

The outlet moves steadily from its nominal value towards that of the run's feed, so a run keeps the limit if its
feed is below a level that the design sets.
"""

import math

import numpy as np
import scipy.stats as st
from scipy.optimize import brentq

import sdc
from experiments.evidence.gallery.entry import Design, Entry, Shares, least_size, minimise
from experiments.evidence.gallery.shares import blend_share, inside

FLOW = 500.0  # m³/h
DURATION = 8.0
MOST_SOLIDS = 5.0  # g/m³
RIVER_BINS: tuple[list[float], list[float]] = ([20, 45, 25, 7, 0, 3], [16, 22, 28, 34, 40, 300, 900])
RIVER = st.rv_histogram(RIVER_BINS, density=False)()
USUAL_RIVER = 26.0
USUAL_WELL = 20.0
WELL = st.norm(USUAL_WELL, 2)
BLENDS = (0.05, 0.95)  # the river's share: both sources stay in service
VOLUMES = (200.0, 8000.0)  # m³
DOSES = (2.0, 80.0)  # g/m³
COSTS = {
    "river intake": lambda v: 150 * v["river share"] ** 0.6,
    "well field": lambda v: 165 * (1 - v["river share"]) ** 0.6,
    "well pumping": lambda v: 60 * (1 - v["river share"]),
    "clarifier": lambda v: 2.2 * v["volume"] ** 0.6,
    "coagulant": lambda v: 3.0 * v["dose"],
}


def study() -> sdc.Codesign:
    plant = sdc.Plant("waterworks", time_unit="h")
    solids = plant.state("solids", guess=4.0, unit="g/m³")
    share = plant.parameter("river share", 0.5)
    river = plant.disturbance("river", USUAL_RIVER, unit="g/m³")
    well = plant.disturbance("well", USUAL_WELL, unit="g/m³")
    dilution = FLOW / plant.parameter("volume", 2000.0, unit="m³")
    settling = 0.5 * plant.input("dose", unit="g/m³") ** 0.5
    plant.ode(solids, dilution * (share * river + (1 - share) * well - solids) - settling * solids)
    return sdc.Codesign(
        plant,
        decisions={
            "river share": sdc.Range(*BLENDS),
            "volume": sdc.Range(*VOLUMES, log=True),
            "dose": sdc.Range(*DOSES, log=True),
        },
        controller=None,
        uncertainty={"river": RIVER, "well": WELL},
        limits=[sdc.Limit("solids", upper=MOST_SOLIDS, probability=0.95)],
        costs=COSTS,
        duration=DURATION,
        step=0.25,
        unit="k$/y",
    )


def _most_feed(blend: float, volume: float, dose: float) -> float:
    """The feed at which the outlet ends at its limit, or zero if it starts above it."""
    usual = blend * USUAL_RIVER + (1 - blend) * USUAL_WELL
    rate = FLOW / volume + 0.5 * dose**0.5
    passed = FLOW / volume / rate
    room = MOST_SOLIDS / passed - usual
    return usual - room / math.expm1(-rate * DURATION) if room >= 0 else 0.0


def true_shares(design: Design) -> list[float]:
    blend = design["river share"]
    return [blend_share(_most_feed(blend, design["volume"], design["dose"]), WELL, RIVER_BINS, blend)]


def works(blend: float, share: float) -> tuple[float, Design]:
    """The cheapest works for one blend."""
    feed = brentq(lambda level: blend_share(level, WELL, RIVER_BINS, blend) - min(inside(share), 1 - 1e-9), -100, 1000)

    def sized(dose: float) -> Design:
        volume = least_size(lambda volume: feed - _most_feed(blend, volume, dose), *VOLUMES)
        return {"river share": blend, "volume": volume, "dose": dose}

    def cost(dose: float) -> float:
        design = sized(dose)
        return sum(term(design) for term in COSTS.values())

    least, dose = minimise(cost, *DOSES)
    return least, sized(dose)


def optimum(shares: Shares) -> tuple[float, Design]:
    return min((works(blend, shares[0]) for blend in np.linspace(*BLENDS, 10).tolist()), key=lambda found: found[0])


ENTRY = Entry("two basins, which the index ranks wrongly", study, true_shares, lambda shares: optimum(shares)[0])

"""Wastewater scenario D."""

import scipy.stats as st

import sdc
from experiments.wastewater import design, mpc


def study(
    probability: float = 0.9973, inflow_swing: float = 224.0, substrate_swing: float = 55.0, biomass_swing: float = 12.0
) -> sdc.Codesign:
    """Wastewater plant and MPC, with three uniform disturbances."""
    ranges = {
        "inflow": (1492, inflow_swing),
        "inflow_substrate": (367, substrate_swing),
        "inflow_biomass": (80, biomass_swing),
    }
    feed = {
        name: sdc.Noise(st.uniform(middle - swing, 2 * swing), hold=1.0)
        for name, (middle, swing) in ranges.items()
        if swing
    }
    return design(mpc(), feed, probability)


if __name__ == "__main__":
    print(study().run(progress=True))

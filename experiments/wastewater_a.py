"""Wastewater scenario A."""

import sdc
from experiments.wastewater import design, hourly_normal, mpc


def study(probability: float = 0.5, inflow_sd: float = 70.0) -> sdc.Codesign:
    """Wastewater plant and MPC, with a varying inflow."""
    return design(mpc(), hourly_normal(inflow=inflow_sd), probability)


if __name__ == "__main__":
    print(study().run(progress=True))

"""Wastewater scenario B, with MPC."""

import sdc
from experiments.wastewater import design, hourly_normal, mpc


def study(probability: float = 0.9973, inflow_sd: float = 70.0, substrate_sd: float = 20.0) -> sdc.Codesign:
    """Wastewater plant and MPC, with varying inflow and substrate."""
    feed = hourly_normal(inflow=inflow_sd, inflow_substrate=substrate_sd)
    return design(mpc(), feed, probability)


if __name__ == "__main__":
    print(study().run(progress=True))

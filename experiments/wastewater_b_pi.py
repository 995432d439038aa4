"""Wastewater scenario B, with PI loops."""

import sdc
from experiments.wastewater import design, hourly_normal, pi


def study(probability: float = 0.9973, inflow_sd: float = 70.0, substrate_sd: float = 20.0) -> sdc.Codesign:
    """Wastewater plant and PI loops, with varying inflow and substrate."""
    feed = hourly_normal(inflow=inflow_sd, inflow_substrate=substrate_sd)
    return design(pi(), feed, probability)


if __name__ == "__main__":
    print(study().run(progress=True))

"""Wastewater scenario C, with PI loops."""

import sdc
from experiments.wastewater import BIOMASS_BAND, design, hourly_normal, pi


def study(
    probability: float = 0.9973, inflow_sd: float = 70.0, substrate_sd: float = 20.0, band_probability: float = 0.5
) -> sdc.Codesign:
    """Wastewater plant and PI loops, with the biomass held in a narrow band."""
    feed = hourly_normal(inflow=inflow_sd, inflow_substrate=substrate_sd)
    band = sdc.Limit("biomass", lower=BIOMASS_BAND[0], upper=BIOMASS_BAND[1], probability=band_probability)
    return design(pi(), feed, probability, [band])


if __name__ == "__main__":
    print(study().run(progress=True))

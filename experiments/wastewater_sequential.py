"""Wastewater scenario A, designed the traditional way. No tuning can keep its limits."""

import sdc
from experiments.wastewater import design, hourly_normal, mpc


def study(probability: float = 0.5, inflow_sd: float = 70.0) -> sdc.Codesign:
    """Wastewater plant sized at steady state, with its MPC tuned afterwards."""
    return design(mpc(), hourly_normal(inflow=inflow_sd), probability, sequential=True)


if __name__ == "__main__":
    print(study().run(progress=True))

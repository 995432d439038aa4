"""What two uncertain rate constants cost a stirred tank, and its safest design (Pinto, 1998, example 1)."""

from typing import Literal

import scipy.stats as st

import sdc
from plants.stirred_tank import stirred_tank_plant

HOURS = 2 * 8760  # the plant's life
MILLION = 1e6


def study(
    spreads: float = 2.35, criterion: Literal["riskless", "quantile"] = "riskless", correlation: float = 0.0
) -> sdc.RiskDesign:
    """Price the uncertainty in a stirred tank's kinetics, and find the design with the best riskless profit."""
    return sdc.RiskDesign(
        stirred_tank_plant(),
        decisions={"volume": sdc.Range(0.1, 10), "residence_time": sdc.Range(0.05, 1)},
        uncertainty={("k1", "k2"): sdc.Correlated([st.norm(2.5, 0.3), st.norm(1.0, 0.4)], correlation)},
        profits={
            "sales": lambda v: (20 * v["b"] + 3 * v["c"]) * v["flow"] * HOURS / MILLION,
            "raw material": lambda v: -4 * v["feed"] * v["flow"] * HOURS / MILLION,
            "operation": lambda v: -0.5 * v["flow"] * HOURS / MILLION,
            "capital": lambda v: -20 * v["volume"] ** 2,
        },
        probability=st.norm.cdf(spreads),
        criterion=criterion,
        loss_runs=1024,
        unit="M$",
    )


if __name__ == "__main__":
    print(study().run(progress=True))

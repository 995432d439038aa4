"""The diketene reactor of Loeblein and others (1997): its shortest batch, and which sensor pays."""

import scipy.stats as st

import sdc
from plants.diketene import diketene_plant

SENSORS = {"diketene": st.norm(0, 0.001), "pyrrole": st.norm(0, 0.005), "product": st.norm(0, 0.003)}  # mol/L


def study(
    probability: float = 0.99,
    sensors: str = "diketene,pyrrole,product",
    updates: int = 4,
    joint: bool = False,
    runs: int = 1000,
) -> sdc.BatchOperation:
    """Shortest diketene batch under uncertain kinetics, and the worth of each sensor."""
    return sdc.BatchOperation(
        diketene_plant(),
        initial={"diketene": 0.09, "pyrrole": 0.72, "product": 0.10, "byproduct": 0.02, "volume": 1.0},
        duration=sdc.Range(30, 600),
        intervals=8,
        uncertainty={"acetoacetylation": st.norm(0.053, 0.003), "dimerisation": st.norm(0.128, 0.007)},
        end_limits=[
            sdc.Limit("product_amount", lower=0.42, probability=probability),
            sdc.Limit("byproduct", upper=0.15, probability=probability),
            sdc.Limit("diketene", upper=0.025, probability=probability),
        ],
        joint_probability=probability if joint else None,
        sensors=SENSORS,
        # "pyrrole,diketene+product" compares one sensor with a pair, and "none" leaves only off-line operation.
        sensor_sets=[each.split("+") for each in sensors.replace(" ", "").split(",") if each not in ("", "none")],
        updates=updates,
        runs=runs,
    )


if __name__ == "__main__":
    print(study().run(progress=True))

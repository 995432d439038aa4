"""Size a CO2 capture pilot plant for an uncertain flue gas (Bahakim 2014, chapter 4)."""

from typing import Literal

from scipy.stats import norm, uniform

import sdc
from experiments.chance_methods import MethodName, named_method
from plants.co2_capture import co2_capture_plant
from sdc import checks

CO2 = {"flue_gas_co2": norm(0.175, 0.00175)}
#: The uncertain inputs, and the probabilities of the limits on capture, purity, reboiler and lean temperature.
SCENARIOS = {
    "a": ({}, (None, None, None, None)),
    "b": (CO2, (0.85, 0.85, 0.85, 0.85)),
    "c": ({"flue_gas_co2": uniform(0.1575, 0.035)}, (0.85, 0.95, 0.75, 0.90)),
    "d": (CO2 | {"flue_gas_temperature": norm(319, 16), "flue_gas_flow": norm(4.01, 0.2)}, (0.95, 0.85, 0.75, 0.90)),
}


def study(
    scenario: Literal["a", "b", "c", "d"] = "d", method: MethodName = "series", order: int | None = None
) -> sdc.ChanceDesign:
    """Size the columns, exchangers and reboiler of a plant that must capture 95 % of the CO2 at 95 % purity."""
    uncertainty, (capture, purity, reboiler, lean) = SCENARIOS[checks.known(scenario, SCENARIOS, "scenario")]
    return sdc.ChanceDesign(
        co2_capture_plant(),
        decisions={
            "reboiler_duty": sdc.Range(80, 300),
            "absorber_height": sdc.Range(3.05, 12.2),
            "absorber_diameter": sdc.Range(0.25, 1),
            "stripper_height": sdc.Range(3.05, 12.2),
            "stripper_diameter": sdc.Range(0.25, 1),
            "exchanger_area": sdc.Range(5, 40),
            "condenser_area": sdc.Range(2, 40),
            "amine_flow": sdc.Range(2.5, 6),
        },
        uncertainty=uncertainty,
        limits=[
            sdc.Limit("capture", lower=0.95, probability=capture),
            sdc.Limit("purity", lower=0.95, probability=purity),
            sdc.Limit("reboiler_temperature", lower=383, upper=393, probability=reboiler),
            sdc.Limit("lean_temperature", lower=313, upper=315, probability=lean),
            sdc.Limit("absorber_flooding", upper=0.8),
            sdc.Limit("stripper_flooding", upper=0.8),
            sdc.Limit("lean_loading", lower=0.15),
            sdc.Limit("reflux", lower=0),
            sdc.Limit("cooler_duty", lower=0),
        ],
        costs={"capital": lambda v: v["capital_cost"], "steam": lambda v: v["operating_cost"]},
        method=named_method(method, order),
        unit="$/y",
    )


if __name__ == "__main__":
    print(study().run(progress=True))

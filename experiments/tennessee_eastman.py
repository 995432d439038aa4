"""Choose the Tennessee Eastman plant's operating point when its catalyst and feed are uncertain."""

from typing import Any, Literal, get_args

from scipy.stats import norm

import sdc
from experiments.chance_methods import MethodName, named_method
from plants.tennessee_eastman import tennessee_eastman_plant
from sdc import checks

Case = Literal["physical", "pressure-control", "nominal", "scenario-1"]
PRODUCTION = 7038  # kg/h of each product


def study(
    probability: float = 0.9545,
    case: Case = "physical",
    method: MethodName = "series",
    order: int | None = None,
    most_recycle: float = 100.0,
    holdup_spread: float = 3.384,
) -> sdc.ChanceDesign:
    """Find the cheapest steady operation that keeps the reactor's pressure below 2800 kPa."""
    decisions: dict[str, Any] = {
        "recycle_valve": sdc.Range(1, most_recycle),
        "purge_valve": sdc.Range(1, 100),
        "condenser_coolant_valve": sdc.Range(1, 100),
        "reactor_temperature": sdc.Range(115, 135),
        "reactor_feed_a": sdc.Range(25, 45),
        **{"g_production": PRODUCTION, "h_production": PRODUCTION, "steam_valve": 1, "agitator": 100},
        **{"reactor_level": 65, "separator_level": 50, "stripper_level": 50},
    }
    uncertainty = {"g_activity": norm(1, 0.05), "h_activity": norm(1, 0.05), "ac_feed_b": norm(0.005, 0.0005)}
    limits = [sdc.Limit("reactor_pressure", upper=2800, probability=probability)]
    terms = ("purge", "product_loss", "compressor", "steam")
    costs = {term: lambda v, term=term: v[f"{term}_cost"] for term in terms}
    if checks.known(case, get_args(Case), "case") == "nominal":
        uncertainty, limits = {}, [sdc.Limit("reactor_pressure", upper=2800)]
    elif case == "pressure-control":  # the purge valve holds the pressure, so only the mean cost is left to judge
        del decisions["purge_valve"]
        decisions["reactor_pressure"], limits = 2800, [sdc.Limit("purge_valve", lower=1, probability=probability)]
        costs = {term: lambda v, term=term: v.mean(f"{term}_cost") for term in terms}
    elif case == "scenario-1":  # the reactor's holdup of G is off by a normal error, and every other state stays put
        del decisions["reactor_level"]
        decisions |= {"reactor_g": 135.363} | dict.fromkeys(
            ("g_production", "h_production"), sdc.Range(PRODUCTION, 7300)
        )
        uncertainty = {"extra_reactor_g": norm(0, holdup_spread)}
        limits = [
            sdc.Limit("snapshot_pressure", upper=2800, probability=probability),
            sdc.Limit("snapshot_level", lower=65, probability=probability),
        ]
    plant = tennessee_eastman_plant(smooth=True, snapshot=case == "scenario-1")
    return sdc.ChanceDesign(
        plant,
        decisions=decisions,
        uncertainty=uncertainty,
        limits=limits,
        costs=costs,
        method=named_method(method, order),
        unit="$/h",
    )


if __name__ == "__main__":
    print(study().run(progress=True))

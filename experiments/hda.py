"""The HDA synthesis problem of Chaudhuri and Diwekar (1996): four flowsheets and six uncertain prices."""

from typing import Literal

import sdc
from plants.hda.flowsheet import hda_plant


def study(
    purity: float = 0.9,
    heat_recovery: bool = True,
    separation_utilities: bool = True,
    schedule: Literal["growing", "published", "fixed"] = "growing",
) -> sdc.ChanceDesign:
    """Choose the reactor, the separator and the operating point of a benzene plant for the best expected profit."""
    return sdc.ChanceDesign(
        hda_plant(heat_recovery, separation_utilities),
        decisions={
            "reactor": sdc.Choice(["adiabatic", "isothermal"]),
            "separator": sdc.Choice(["flash", "stabiliser"]),
            "conversion": sdc.Range(0.3, 0.9),
            "furnace_temperature": sdc.Range(894, 974),
            "hydrogen_feed": sdc.Range(180, 400),
            "toluene_feed": sdc.Range(100, 140),
            "hydrogen_ratio": sdc.Range(5, 8),
        },
        uncertainty={
            "hydrogen_price_factor": sdc.from_quantiles("normal", 0.6, 1.4),
            "toluene_price_factor": sdc.from_quantiles("triangular", 0.6, 1.4),
            "benzene_price_factor": sdc.from_quantiles("normal", 0.7, 1.3),
            "diphenyl_price_factor": sdc.from_quantiles("lognormal", 0.6, 1.1),
            "compressor_charge_factor": sdc.from_quantiles("normal", 0.8, 1.2),
            "stabiliser_charge_factor": sdc.from_quantiles("uniform", 0.6, 1.4),
        },
        limits=[
            sdc.Limit("outlet_temperature", upper=974),
            sdc.Limit("purity", lower=purity),
            sdc.Limit("product", upper=124.8),
            sdc.Limit("purge_fraction", lower=0.01, upper=1),
        ],
        profits={
            "sales": lambda v: v.mean("sales"),
            "feedstock": lambda v: -v.mean("feedstock"),
            "utilities": lambda v: -v.mean("utilities"),
            "equipment": lambda v: -v.mean("equipment"),
        },
        search=sdc.Annealing(schedule),
        runs=128,
        unit="k$/y",
    )


if __name__ == "__main__":
    print(study().run(progress=True))

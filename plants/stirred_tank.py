"""A stirred tank with the first-order reactions A → B → C, after Pinto (1998), example 1. Hours, m³ and kg."""

import sdc


def stirred_tank_plant() -> sdc.Plant:
    """The tank at steady state, with sizes `volume` and `residence_time` and rate constants `k1` and `k2`."""
    plant = sdc.Plant("stirred tank", time_unit="h")
    volume = plant.parameter("volume", 4.0, unit="m³")
    residence_time = plant.parameter("residence_time", 0.3, unit="h")
    k1 = plant.parameter("k1", 2.5, unit="1/h")
    k2 = plant.parameter("k2", 1.0, unit="1/h")
    feed = plant.parameter("feed", 1000.0, unit="kg/m³")

    a = plant.output("a", feed / (1 + k1 * residence_time), unit="kg/m³")
    b = plant.output("b", k1 * residence_time * a / (1 + k2 * residence_time), unit="kg/m³")
    plant.output("c", k2 * residence_time * b, unit="kg/m³")
    plant.output("flow", volume / residence_time, unit="m³/h")
    return plant

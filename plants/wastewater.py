"""An activated-sludge reactor and its three-layer clarifier (Manresa), after Bahakim (2014), chapter 5.

Hours, m³ and mg/L. docs/plants/wastewater.md lists the assumptions and the corrections to the thesis.
"""

import casadi as ca

import sdc

YIELD = 0.5948
MAX_UPTAKE = 0.1824  # 1/h
HALF_SATURATION = 300.0  # mg/L
DEATH = 5e-5  # 1/h
RESPIRATION = 1.3333e-4  # 1/h
RECYCLED_FRACTION = 0.2  # of decayed biomass, back to substrate
OXYGEN_TRANSFER = 0.7  # 1/h at full aeration
OXYGEN_SATURATION = 8.0  # mg/L
OXYGEN_DEMAND = 1e-4
TOP_DEPTH, MIDDLE_DEPTH, BOTTOM_DEPTH = 2.0, 1.0, 0.5  # m


def settling_flux(solids: ca.SX) -> ca.SX:
    """Hindered settling, in g/(m² h)."""
    return 3.1563 * solids * ca.exp(-7.8567e-4 * solids)


def wastewater_plant() -> sdc.Plant:
    """The reactor and clarifier, with sizes `volume` and `area` and inputs `underflow`, `purge` and `aeration`.

    Time is in h, the sizes in m³ and m², flows in m³/h and concentrations in mg/L.

    >>> round(wastewater_plant().steady_state(underflow=490, purge=16.3, aeration=0.1)["substrate"])
    44
    """
    plant = sdc.Plant("wastewater", time_unit="h")
    volume = plant.parameter("volume", 6500.0, unit="m³")
    area = plant.parameter("area", 4350.0, unit="m²")

    biomass = plant.state("biomass", guess=2400.0, unit="mg/L", bounds=(0, None))
    substrate = plant.state("substrate", guess=50.0, unit="mg/L", bounds=(0, None))
    top = plant.state("top_solids", guess=80.0, unit="mg/L", bounds=(0, None))
    middle = plant.state("middle_solids", guess=650.0, unit="mg/L", bounds=(0, None))
    bottom = plant.state("bottom_solids", guess=9000.0, unit="mg/L", bounds=(0, None))
    oxygen = plant.state("oxygen", guess=3.0, unit="mg/L")

    underflow = plant.input("underflow", bounds=(50, 3500), max_rate=200, unit="m³/h")
    purge = plant.input("purge", bounds=(1, 200), max_rate=10, unit="m³/h")
    aeration = plant.input("aeration", bounds=(0.01, 1), max_rate=0.2)

    inflow = plant.disturbance("inflow", 1492.0, unit="m³/h")
    inflow_substrate = plant.disturbance("inflow_substrate", 366.0, unit="mg/L")
    inflow_biomass = plant.disturbance("inflow_biomass", 80.0, unit="mg/L")

    recycle = underflow - purge
    flow = inflow + recycle
    uptake = MAX_UPTAKE * biomass * substrate / (HALF_SATURATION + substrate)
    decay = DEATH * biomass**2 / substrate + RESPIRATION * biomass
    top_flux, middle_flux = settling_flux(top), settling_flux(middle)

    plant.ode(biomass, YIELD * uptake - decay + (inflow * inflow_biomass + recycle * bottom - flow * biomass) / volume)
    plant.ode(substrate, -uptake + RECYCLED_FRACTION * decay + inflow * (inflow_substrate - substrate) / volume)
    plant.ode(top, ((inflow - purge) * (middle - top) / area - top_flux) / TOP_DEPTH)
    plant.ode(middle, (flow * (biomass - middle) / area + top_flux - middle_flux) / MIDDLE_DEPTH)
    plant.ode(bottom, (underflow * (middle - bottom) / area + middle_flux) / BOTTOM_DEPTH)
    transfer = OXYGEN_TRANSFER * aeration * (OXYGEN_SATURATION - oxygen)
    plant.ode(oxygen, transfer - OXYGEN_DEMAND * uptake - flow * oxygen / volume)

    plant.output("purge_ratio", purge / underflow)
    plant.output("sludge_age", (volume * biomass + area * BOTTOM_DEPTH * bottom) / (24 * purge * bottom), unit="d")
    return plant

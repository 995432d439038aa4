"""The van de Vusse reactions A → B → C and 2 A → D, in a batch flask and in a stirred tank with recycle.

The layout follows Walz, Djelassi and Mitsos (2019), and all numbers are ours. Minutes, m³ and kmol.
"""

import casadi as ca

import sdc

CONCENTRATION = "kmol/m³"


def _rate_constants(plant: sdc.Plant) -> tuple[ca.SX, ca.SX, ca.SX]:
    return (
        plant.parameter("k1", 0.8, unit="1/min"),
        plant.parameter("k2", 0.4, unit="1/min"),
        plant.parameter("k3", 0.05, unit="m³/(kmol min)"),
    )


def van_de_vusse_batch_plant() -> sdc.Plant:
    """The isothermal flask, with the concentrations `c_a`, `c_b` and `c_c`."""
    plant = sdc.Plant("van de Vusse flask", time_unit="min")
    k1, k2, k3 = _rate_constants(plant)
    a = plant.state("c_a", guess=6.0, unit=CONCENTRATION)
    b = plant.state("c_b", guess=0.0, unit=CONCENTRATION)
    c = plant.state("c_c", guess=0.0, unit=CONCENTRATION)

    plant.ode(a, -k1 * a - 2 * k3 * a**2)
    plant.ode(b, k1 * a - k2 * b)
    plant.ode(c, k2 * b)
    return plant


def van_de_vusse_process_plant() -> sdc.Plant:
    """The tank at steady state, sized by `volume` and `residence_time`. All unreacted A is separated and returned."""
    plant = sdc.Plant("van de Vusse process", time_unit="min")
    k1, k2, k3 = _rate_constants(plant)
    volume = plant.parameter("volume", 1.0, unit="m³")
    residence_time = plant.parameter("residence_time", 0.4, unit="min")
    inlet = plant.parameter("inlet", 6.0, unit=CONCENTRATION)

    first_order = 1 + k1 * residence_time
    root = ca.sqrt(first_order**2 + 8 * k3 * residence_time * inlet)
    a = plant.output("outlet_a", 2 * inlet / (first_order + root), unit=CONCENTRATION)
    b = plant.output("outlet_b", k1 * residence_time * a / (1 + k2 * residence_time), unit=CONCENTRATION)

    flow = plant.output("flow", 60 * volume / residence_time, unit="m³/h")
    plant.output("fresh_feed", flow * (inlet - a), unit="kmol/h")
    plant.output("product", flow * b, unit="kmol/h")
    return plant

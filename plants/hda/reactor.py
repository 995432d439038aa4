"""The plug-flow reactor: toluene + H₂ → benzene + CH₄, and 2 benzene ⇌ diphenyl + H₂."""

from typing import NamedTuple

import casadi as ca
from numpy.polynomial.legendre import leggauss

import sdc
from plants.hda.properties import GAS_CONSTANT, HYDROGEN, TOLUENE, gas_enthalpy

PRESSURE = 3450.0  # kPa


class Reactor(NamedTuple):
    outlet: ca.SX
    temperature: ca.SX
    cooling: ca.SX  # kJ/h
    charge: ca.SX  # k$/y


def rate_constant(temperature: ca.SX) -> ca.SX:
    """For a rate in kmol/(m³ s) of first order in toluene and half order in hydrogen."""
    return 6.3e10 * ca.exp(-26167 / temperature)


def add_reactor(plant: sdc.Plant, inlet: ca.SX, inlet_temperature: ca.SX, conversion: ca.SX) -> Reactor:
    """Declare the choice `reactor`, and size it for the given conversion of toluene."""
    choose = plant.choice("reactor", ["adiabatic", "isothermal"])
    selectivity = plant.output("selectivity", 1 - 0.0036 * (1 - conversion) ** -1.544)
    entering = gas_enthalpy(inlet, inlet_temperature)

    def section(name: str, converted: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The flows and the temperature where this share of the toluene has reacted."""
        main = inlet[TOLUENE] * converted
        side = main * (1 - selectivity) / 2
        flows = inlet + ca.vertcat(side - main, main, main - 2 * side, -main, side)
        temperature = plant.algebraic(name, 920.0, "K", bounds=(300, 1500))
        heat_gained = (gas_enthalpy(flows, temperature) - entering) / 1e5
        plant.equation(choose({"adiabatic": heat_gained, "isothermal": temperature - inlet_temperature}))
        return flows, temperature

    # Gauss–Legendre quadrature over the logarithm of the toluene that is left.
    total, residence = ca.sum1(inlet), 0.0
    for number, (node, weight) in enumerate(zip(*leggauss(5), strict=True), 1):
        flows, temperature = section(f"reactor_temperature_{number}", 1 - (1 - conversion) ** ((node + 1) / 2))
        density = PRESSURE / (GAS_CONSTANT * temperature)
        residence += weight / 2 / (rate_constant(temperature) * density**1.5 * ca.sqrt(flows[HYDROGEN] / total))
    volume = plant.output("reactor_volume", -ca.log(1 - conversion) * total / 3600 * residence, "m³")

    outlet, temperature = section("outlet_temperature", conversion)
    cooling = choose({"adiabatic": 0, "isothermal": entering - gas_enthalpy(outlet, temperature)})
    charge = choose({"adiabatic": 74.3 + 1.257 * volume, "isothermal": 92.875 + 1.571 * volume})
    return Reactor(outlet, temperature, cooling, charge)

"""Ideal mixtures of the components A to H, in the benchmark's units: lbmol, lb, ft³, mmHg, MBtu (10⁶ Btu) and °C.

A mixture maps components to amounts, flows or fractions, and each property is the total for what it holds.
The rounded constants define the benchmark: do not improve them.
"""

from collections.abc import Mapping

import casadi as ca

Mixture = Mapping[str, ca.SX]

GASES, CONDENSABLES = "abc", "defgh"
COMPONENTS = GASES + CONDENSABLES

GAS_CONSTANT = 998.9  # mmHg ft³/(lbmol K)
ATMOSPHERE = 760.0  # mmHg

MOLAR_MASS = {"a": 2.0, "b": 25.4, "c": 28.0, "d": 32.0, "e": 46.0, "f": 48.0, "g": 62.0, "h": 76.0}
LATENT_HEAT = {"a": 1.0, "b": 1.0, "c": 1.0, "d": 86.7, "e": 160.0, "f": 160.0, "g": 225.0, "h": 209.0}  # Btu/lb, 0 °C
ANTOINE = {
    "d": (15.92, -1444.0, 259.0),
    "e": (16.35, -2114.0, 265.5),
    "f": (16.35, -2114.0, 265.5),
    "g": (16.43, -2748.0, 232.9),
    "h": (17.21, -3318.0, 249.6),
}

# Coefficients of quadratics in the temperature.
LIQUID_DENSITY = {  # lb/ft³
    **dict.fromkeys(GASES, (1.0, 0.0, 0.0)),
    "d": (23.3, -0.0700, -2.00e-4),
    "e": (33.9, -0.0957, -1.52e-4),
    "f": (32.8, -0.0995, -2.33e-4),
    "g": (49.9, -0.0191, -4.25e-4),
    "h": (50.5, -0.0541, -1.50e-4),
}
LIQUID_HEAT_CAPACITY = {  # Btu/(lb °F)
    **dict.fromkeys(GASES, (1.0, 0.0, 0.0)),
    "d": (0.960, 8.70e-3, 4.81e-5),
    "e": (0.573, 2.41e-3, 1.82e-5),
    "f": (0.652, 2.18e-3, 1.94e-5),
    "g": (0.515, 5.65e-4, 3.82e-6),
    "h": (0.471, 8.70e-4, 2.62e-6),
}
GAS_HEAT_CAPACITY = {  # Btu/(lb °F)
    "a": (3.411, 7.18e-4, 6.0e-7),
    "b": (0.3799, 1.08e-3, -3.98e-7),
    "c": (0.2491, 1.36e-5, -3.93e-8),
    "d": (0.3567, 8.51e-4, -3.12e-7),
    "e": (0.3463, 8.96e-4, -3.27e-7),
    "f": (0.3930, 1.02e-3, -3.12e-7),
    "g": (0.170, 0.0, 0.0),
    "h": (0.150, 0.0, 0.0),
}


def kelvin(temperature: ca.SX) -> ca.SX:
    return temperature + 273.15


def total(mixture: Mixture) -> ca.SX:
    return sum(mixture.values())


def fractions(mixture: Mixture) -> Mixture:
    whole = total(mixture)
    return {component: amount / whole for component, amount in mixture.items()}


def mass(mixture: Mixture) -> ca.SX:
    return sum(amount * MOLAR_MASS[component] for component, amount in mixture.items())


def vapour_pressure(component: str, temperature: ca.SX) -> ca.SX:
    constant, slope, offset = ANTOINE[component]
    return ca.exp(constant + slope / (temperature + offset))


def liquid_volume(mixture: Mixture, temperature: ca.SX) -> ca.SX:
    return sum(n * MOLAR_MASS[c] / _quadratic(LIQUID_DENSITY[c], temperature) for c, n in mixture.items())


def liquid_enthalpy(mixture: Mixture, temperature: ca.SX) -> ca.SX:
    """Measured from the liquid at 0 °C."""
    return 1e-6 * sum(n * MOLAR_MASS[c] * _heating(LIQUID_HEAT_CAPACITY[c], temperature) for c, n in mixture.items())


def gas_enthalpy(mixture: Mixture, temperature: ca.SX) -> ca.SX:
    """Measured from the liquid at 0 °C."""
    return 1e-6 * sum(
        n * MOLAR_MASS[c] * (LATENT_HEAT[c] + _heating(GAS_HEAT_CAPACITY[c], temperature)) for c, n in mixture.items()
    )


def gas_internal_energy(mixture: Mixture, temperature: ca.SX) -> ca.SX:
    return gas_enthalpy(mixture, temperature) - 3.57696e-6 * total(mixture) * kelvin(temperature)


def _quadratic(coefficients: tuple[float, float, float], temperature: ca.SX) -> ca.SX:
    constant, linear, square = coefficients
    return constant + temperature * (linear + temperature * square)


def _heating(heat_capacity: tuple[float, float, float], temperature: ca.SX) -> ca.SX:
    """The heat that takes a pound from 0 °C to this temperature, in Btu."""
    constant, linear, square = heat_capacity
    return temperature * _quadratic((1.8 * constant, 1.8 * linear / 2, 1.8 * square / 3), temperature)

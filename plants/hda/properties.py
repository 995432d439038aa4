"""Ideal gases and liquids of the five components. kmol/h, kJ/kmol, K and MPa.

Heat capacities and heats of formation and vaporisation are from Poling et al. (2001) and Perry's handbook, as the
Chemicals library tabulates them. Antoine constants are from the HDA model in GDPlib.
"""

from typing import Any

import casadi as ca

#: A stream is a column of five flows in this order.
COMPONENTS = ("hydrogen", "methane", "benzene", "toluene", "diphenyl")
HYDROGEN, METHANE, BENZENE, TOLUENE, DIPHENYL = range(5)
AROMATICS = (BENZENE, TOLUENE, DIPHENYL)

GAS_CONSTANT = 8.314  # kJ/(kmol K)
ATMOSPHERE = 0.101325
FORMATION = (0.0, -74534.0, 83180.0, 50410.0, 181400.0)  # of the gas at 298.15 K
HEAT_CAPACITY = (  # c_p/R, by rising power of the temperature
    (2.883, 3.681e-3, -0.772e-5, 0.692e-8, -0.213e-11),
    (4.568, -8.975e-3, 3.631e-5, -3.407e-8, 1.091e-11),
    (3.551, -6.184e-3, 14.365e-5, -19.807e-8, 8.234e-11),
    (3.866, 3.558e-3, 13.356e-5, -18.659e-8, 7.690e-11),
    (-0.843, 61.392e-3, 6.352e-5, -13.754e-8, 6.169e-11),
)
HENRY = {HYDROGEN: 320.0, METHANE: 64.0}
ANTOINE = {  # mmHg
    BENZENE: (15.9008, 2788.51, -52.36),
    TOLUENE: (16.0137, 3096.52, -53.67),
    DIPHENYL: (16.6832, 4602.23, -70.42),
}
VAPORISATION = {  # scale, critical temperature, exponent
    BENZENE: (45346.0, 562.05, 0.39053),
    TOLUENE: (49507.0, 591.75, 0.37742),
    DIPHENYL: (76350.0, 773.0, 0.39182),
}
BOILING_POINT = {BENZENE: 353.25, TOLUENE: 383.78, DIPHENYL: 528.36}


def vapour_pressure(component: int, temperature: Any) -> Any:
    """For a dissolved gas, its Henry constant."""
    if component in HENRY:
        return HENRY[component]
    a, b, c = ANTOINE[component]
    return ca.exp(a - b / (temperature + c)) / 7500.6168


def latent_heat(stream: ca.SX, temperature: Any) -> ca.SX:
    """The heat that would evaporate a liquid stream, in kJ/h."""
    return sum(stream[i] * scale * (1 - temperature / top) ** power for i, (scale, top, power) in VAPORISATION.items())


def gas_enthalpy(stream: ca.SX, temperature: Any) -> ca.SX:
    """In kJ/h, counted from the elements, so that balances need no heat of reaction."""
    mixture = GAS_CONSTANT * ca.DM(HEAT_CAPACITY).T @ stream
    sensible = sum(mixture[k - 1] * (temperature**k - 298.15**k) / k for k in range(1, 6))
    return ca.dot(ca.DM(FORMATION), stream) + sensible


def liquid_enthalpy(stream: ca.SX, temperature: Any) -> ca.SX:
    return gas_enthalpy(stream, temperature) - latent_heat(stream, temperature)


def flash(feed: ca.SX, vapour_fraction: ca.SX, temperature: float, pressure: float) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The vapour, the liquid, and the Rachford–Rice residual, which is zero at the true vapour fraction."""
    ratio = ca.DM([vapour_pressure(i, temperature) / pressure for i in range(len(COMPONENTS))])
    share = feed / (1 + vapour_fraction * (ratio - 1))
    return vapour_fraction * ratio * share, (1 - vapour_fraction) * share, ca.dot(ratio - 1, share) / ca.sum1(feed)


def boiling_residual(liquid: ca.SX, temperature: ca.SX, pressure: float) -> ca.SX:
    """Zero at the bubble point of a liquid's aromatics."""
    total = sum(liquid[i] * vapour_pressure(i, temperature) for i in AROMATICS)
    return ca.log(total / (pressure * sum(liquid[i] for i in AROMATICS)))

"""The liquid train: light-gas removal, the benzene column and the toluene column, by shortcut methods."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

import sdc
from plants.hda.properties import (
    ATMOSPHERE,
    BENZENE,
    BOILING_POINT,
    COMPONENTS,
    DIPHENYL,
    HYDROGEN,
    METHANE,
    TOLUENE,
    boiling_residual,
    flash,
    gas_enthalpy,
    latent_heat,
    liquid_enthalpy,
    vapour_pressure,
)

FEED_TEMPERATURE = 300.0  # K, that of the main flash
STABILISER_PRESSURE = 1.02  # MPa
STABILISER_TOP = 320.0  # K
REFLUX_FACTOR = 1.2  # times the minimum
#: The share of the light key that goes to the top, and of the heavy key that goes to the bottom.
BENZENE_RECOVERIES = (0.995, 0.9997)
TOLUENE_RECOVERIES = (0.9995, 0.995)


class Unit(NamedTuple):
    """A separator's products, the enthalpy of its bottoms and its duties in kJ/h, and its charge in k$/y."""

    top: ca.SX
    bottom: ca.SX
    bottom_enthalpy: ca.SX
    heating: ca.SX
    cooling: ca.SX
    charge: ca.SX


def trays(separation_factor: ca.SX, volatility: ca.SX) -> ca.SX:
    """Twice Fenske's minimum, at a tray efficiency of one half."""
    return 4 * ca.log(separation_factor) / ca.log(volatility)


def add_light_gas_removal(plant: sdc.Plant, feed: ca.SX) -> Unit:
    """Declare the choice `separator`. The unknown of the unit that is not built is pinned."""
    choose = plant.choice("separator", ["flash", "stabiliser"])
    charge_factor = plant.parameter("stabiliser_charge_factor", 1.0)
    entering = liquid_enthalpy(feed, FEED_TEMPERATURE)

    fraction = plant.algebraic("vent_fraction", 0.03, bounds=(0, 1))
    vent, liquid, residual = flash(feed, fraction, FEED_TEMPERATURE, ATMOSPHERE)
    plant.equation(choose({"flash": residual, "stabiliser": fraction - 0.03}))
    leaving = liquid_enthalpy(liquid, FEED_TEMPERATURE)
    drum = Unit(vent, liquid, leaving, gas_enthalpy(vent, FEED_TEMPERATURE) + leaving - entering, 0, 0)

    # All the gas leaves the stabiliser at its top, saturated with benzene.
    gas, saturation = feed[HYDROGEN] + feed[METHANE], vapour_pressure(BENZENE, STABILISER_TOP)
    vent = ca.vertcat(feed[:BENZENE], gas * saturation / (STABILISER_PRESSURE - saturation), 0, 0)
    liquid = feed - vent
    boiling = plant.algebraic("stabiliser_temperature", 460.0, "K", bounds=(300, 560))
    residual = boiling_residual(liquid, boiling, STABILISER_PRESSURE)
    plant.equation(choose({"flash": boiling - 460, "stabiliser": residual}))
    volatility = vapour_pressure(METHANE, boiling) / ca.sqrt(saturation * vapour_pressure(BENZENE, boiling))
    reflux = REFLUX_FACTOR * ca.sum1(feed) / ((volatility - 1) * gas)
    cooling = latent_heat(ca.vertcat(0, 0, reflux * ca.sum1(vent), 0, 0), STABILISER_TOP)
    leaving = liquid_enthalpy(liquid, boiling)
    heating = gas_enthalpy(vent, STABILISER_TOP) + leaving + cooling - entering
    charge = 1.126 * charge_factor + 0.375 * trays(999 * liquid[BENZENE] / vent[BENZENE], volatility)
    column = Unit(vent, liquid, leaving, heating, cooling, charge)

    return Unit(*(choose({"flash": one, "stabiliser": other}) for one, other in zip(drum, column, strict=True)))


def add_benzene_column(plant: sdc.Plant, feed: ca.SX, entering: ca.SX) -> Unit:
    """The feed is cold after a flash and hot after a stabiliser, which Underwood's equation accounts for."""
    top, bottom, volatility, light, count = _split(feed, BENZENE, BENZENE_RECOVERIES)
    boiling = plant.algebraic("benzene_feed_bubble_point", 360.0, "K", bounds=(300, 560))
    plant.equation(boiling_residual(feed, boiling, ATMOSPHERE))
    reboiler = plant.algebraic("benzene_reboiler_temperature", 385.0, "K", bounds=(300, 560))
    plant.equation(boiling_residual(bottom, reboiler, ATMOSPHERE))

    vaporised = (entering - liquid_enthalpy(feed, boiling)) / latent_heat(feed, boiling)
    middle = 1 + (volatility - 1) * light - vaporised * (volatility + 1)
    root = (
        2 * volatility * (1 - vaporised) / (middle + ca.sqrt(middle**2 + 4 * vaporised * volatility * (1 - vaporised)))
    )
    leaving = liquid_enthalpy(bottom, reboiler)
    duties = _duties(top, BOILING_POINT[BENZENE], root / (volatility - root), leaving - entering)
    return Unit(top, bottom, leaving, *duties, 16.3 + 1.55 * plant.output("benzene_trays", count))


def add_toluene_column(plant: sdc.Plant, feed: ca.SX, entering: ca.SX) -> Unit:
    """The feed is at its bubble point."""
    top, bottom, volatility, light, count = _split(feed, TOLUENE, TOLUENE_RECOVERIES)
    leaving = liquid_enthalpy(bottom, BOILING_POINT[DIPHENYL])
    duties = _duties(top, BOILING_POINT[TOLUENE], 1 / ((volatility - 1) * light), leaving - entering)
    return Unit(top, bottom, leaving, *duties, 3.90 + 1.12 * plant.output("toluene_trays", count))


def _split(feed: ca.SX, key: int, recoveries: Sequence[float]) -> tuple[ca.SX, ca.SX, float, ca.SX, float]:
    """Cut below the light `key`: top, bottom, the keys' volatility, the feed's light fraction, and the trays."""
    up, down = recoveries
    top = feed * ca.DM([1.0] * key + [up, 1 - down] + [0.0] * (len(COMPONENTS) - key - 2))
    first, second = (
        vapour_pressure(key, t) / vapour_pressure(key + 1, t) for t in map(BOILING_POINT.get, (key, key + 1))
    )
    volatility = (first * second) ** 0.5
    count = trays(up / (1 - up) * down / (1 - down), volatility)
    return top, feed - top, volatility, ca.sum1(feed[: key + 1]) / ca.sum1(feed), count


def _duties(top: ca.SX, temperature: float, least_reflux: ca.SX, bottom_less_feed: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The duties of the reboiler, which closes the enthalpy balance, and of a total condenser."""
    cooling = (REFLUX_FACTOR * least_reflux + 1) * latent_heat(top, temperature)
    return liquid_enthalpy(top, temperature) + bottom_less_feed + cooling, cooling

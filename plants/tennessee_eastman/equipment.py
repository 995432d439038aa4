"""The vessels, and the laws of the equipment between them. Time is in hours, and valve positions in per cent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

import sdc
from plants.tennessee_eastman import properties
from plants.tennessee_eastman.properties import COMPONENTS, CONDENSABLES, GAS_CONSTANT, Mixture, kelvin

STRIPPING_CONSTANT = {"d": 8.5010, "e": 11.402, "f": 11.795, "g": 0.0480, "h": 0.0242}
GAS_OVERHEAD = {"a": 0.995, "b": 0.991, "c": 0.990}
DRY_OVERHEAD = {"d": 0.9999, "e": 0.999, "f": 0.999, "g": 0.99, "h": 0.98}


@dataclass(frozen=True)
class Switches:
    """Every saturation and change of regime in the model. A smooth model stays in the regime of normal operation."""

    smooth: bool

    def at_least(self, value: ca.SX, floor: float = 0.0) -> ca.SX:
        return value if self.smooth else ca.fmax(value, floor)

    def clip(self, value: ca.SX, low: float, high: float) -> ca.SX:
        """At either end the slope is that of the inside."""
        return self.unless(value < low, low, self.unless(value > high, high, value))

    def unless(self, upset: ca.SX, value: ca.SX, normal: ca.SX) -> ca.SX:
        """`normal`, unless the condition `upset` holds."""
        return normal if self.smooth else ca.if_else(upset, value, normal)

    def root(self, pressure_drop: ca.SX) -> ca.SX:
        """Turbulent flow follows the root of the pressure drop, and never runs backwards."""
        return self.unless(pressure_drop <= 0, 0.0, ca.sqrt(pressure_drop))


@dataclass(frozen=True, eq=False)
class Stream:
    """A flow in lbmol/h, with its mole fractions and its enthalpy in MBtu/lbmol."""

    flow: ca.SX
    composition: Mixture
    enthalpy: ca.SX

    def of(self, component: str) -> ca.SX:
        return self.flow * self.composition.get(component, 0.0)


def gas_stream(flow: ca.SX, composition: Mixture, temperature: ca.SX) -> Stream:
    return Stream(flow, composition, properties.gas_enthalpy(composition, temperature))


@dataclass(frozen=True, eq=False)
class Vessel:
    """A well-mixed vessel. The components in `condensed` are held as liquid, and the others as gas.

    Beside a liquid, the energy of the gas and its holdup of the liquid's vapour are neglected.
    """

    holdup: Mixture
    energy: ca.SX
    temperature: ca.SX
    condensed: str
    volume: float

    @cached_property
    def liquid_holdup(self) -> Mixture:
        return {component: self.holdup[component] for component in self.condensed}

    @cached_property
    def liquid(self) -> Mixture:
        return properties.fractions(self.liquid_holdup)

    @cached_property
    def liquid_volume(self) -> ca.SX:
        return properties.liquid_volume(self.liquid_holdup, self.temperature)

    @cached_property
    def gas_volume(self) -> ca.SX:
        return self.volume - self.liquid_volume

    @cached_property
    def partial_pressures(self) -> Mixture:
        """The ideal gas law for the gases, and Raoult's law for the liquid."""
        per_mole = GAS_CONSTANT * kelvin(self.temperature) / self.gas_volume
        gases = {c: amount * per_mole for c, amount in self.holdup.items() if c not in self.condensed}
        return gases | {c: x * properties.vapour_pressure(c, self.temperature) for c, x in self.liquid.items()}

    @cached_property
    def pressure(self) -> ca.SX:
        return properties.total(self.partial_pressures)

    @cached_property
    def gas(self) -> Mixture:
        return properties.fractions(self.partial_pressures if self.condensed else self.holdup)

    @cached_property
    def gas_molar_mass(self) -> ca.SX:
        return properties.mass(self.gas)

    @cached_property
    def gas_enthalpy(self) -> ca.SX:
        return properties.gas_enthalpy(self.gas, self.temperature)

    @property
    def energy_residual(self) -> ca.SX:
        """Zero at the temperature that the vessel's energy implies."""
        if self.condensed:
            return properties.liquid_enthalpy(self.liquid_holdup, self.temperature) - self.energy
        return properties.gas_internal_energy(self.holdup, self.temperature) - self.energy

    def vent(self, mass_flow: ca.SX) -> Stream:
        """Gas that leaves at this rate in lb/h."""
        return Stream(mass_flow / self.gas_molar_mass, self.gas, self.gas_enthalpy)

    def drain(self, flow: ca.SX) -> Stream:
        """Liquid that leaves at this rate in lbmol/h."""
        return Stream(flow, self.liquid, properties.liquid_enthalpy(self.liquid, self.temperature))


def balance(
    plant: sdc.Plant,
    vessel: Vessel,
    inflows: Sequence[Stream],
    outflows: Sequence[Stream],
    heat: ca.SX,
    formed: Mixture | None = None,
) -> None:
    """Give a vessel its eight component balances, its energy balance and its temperature."""
    for c in COMPONENTS:
        net = sum(stream.of(c) for stream in inflows) - sum(stream.of(c) for stream in outflows)
        plant.ode(vessel.holdup[c], net + (formed or {}).get(c, 0.0))
    entering, leaving = (sum(stream.flow * stream.enthalpy for stream in side) for side in (inflows, outflows))
    plant.ode(vessel.energy, entering - leaving + heat)
    plant.equation(vessel.energy_residual)


def reactions(reactor: Vessel, activity: Mapping[str, ca.SX], switches: Switches) -> tuple[Mixture, ca.SX]:
    """What the four gas-phase reactions form, in lbmol/h, and the heat that they release, in MBtu/h."""
    p = reactor.partial_pressures

    def rate_constant(log_factor: float, activation_energy: float) -> ca.SX:
        return reactor.gas_volume * ca.exp(log_factor - activation_energy / (1.987 * kelvin(reactor.temperature)))

    drive = switches.unless(ca.fmin(p["a"], p["c"]) <= 0, 0.0, p["a"] ** 1.1544 * p["c"] ** 0.3735)
    to_g = activity["g"] * rate_constant(31.5859536, 40000) * drive * p["d"]  # A + C + D → G
    to_h = activity["h"] * rate_constant(3.00094014, 20000) * drive * p["e"]  # A + C + E → H
    side = rate_constant(53.4060443, 60000) * p["a"]
    from_e = side * p["e"]  # A + E → F
    from_d = 0.767488334 * side * p["d"]  # 1.5 D → F, which needs A but consumes none
    formed = {
        "a": -to_g - to_h - from_e,
        "c": -to_g - to_h,
        "d": -to_g - 1.5 * from_d,
        "e": -to_h - from_e,
        "f": from_e + from_d,
        "g": to_g,
        "h": to_h,
    }
    return formed, 0.06899381054 * to_g + 0.05 * to_h


def coil_conductance(reactor: Vessel, agitator: ca.SX, switches: Switches) -> ca.SX:
    """Of the reactor's cooling coil, in MBtu/(h °C). Only its wetted share counts."""
    wetted = 1.0 if switches.smooth else switches.clip((reactor.liquid_volume - 78) / 312, 0, 1)
    speed = 1.5 + agitator / 100
    return 0.85549 * wetted * (-0.5 * speed**2 + 2.75 * speed - 2.5)


def condenser_conductance(effluent: Stream) -> ca.SX:
    """In MBtu/(h °C). It rises with the throughput."""
    load = (effluent.flow / 3528.73) ** 4
    return 0.404655 * load / (1 + load)


def water_heating(gallons_per_minute: ca.SX, supply: ca.SX, outlet: ca.SX, duty: ca.SX) -> ca.SX:
    """The heat balance of cooling water: its heat capacity in Btu/°F times the rise of its temperature in °C/h."""
    return 500.53 * gallons_per_minute * (supply - outlet) + 1e6 * duty / 1.8


def compress(suction: Vessel, discharge: Vessel, spillback: ca.SX, switches: Switches) -> tuple[Stream, ca.SX]:
    """The gas that the compressor delivers after its recycle valve, and its power in MBtu/h."""
    rise = discharge.pressure - suction.pressure
    ratio = switches.clip(discharge.pressure / suction.pressure, 1, 1.3)
    gross = 280275 * (1 + (1 - ratio**3) / 1.197)
    power = 1.8e-6 * 1.9872 * kelvin(suction.temperature) * gross / suction.gas_molar_mass * rise / suction.pressure
    return suction.vent(switches.at_least(gross - 53.349 * spillback * switches.root(rise), 1e-3)), power


def strip(gas: Stream, liquid: Stream, temperature: ca.SX, switches: Switches) -> Stream:
    """The stripper's overhead: a share of each component that enters, set by the stripping factor."""
    volatility = 363.744 / (177 - temperature) - 2.22579488
    volatility = switches.unless(temperature < 5.292, 0.1, volatility)
    volatility = switches.unless(temperature > 170, temperature - 120.262, volatility)
    factor = volatility * gas.flow / liquid.flow
    share = dict(GAS_OVERHEAD)
    for c in CONDENSABLES:
        stripping = STRIPPING_CONSTANT[c] * factor
        share[c] = switches.unless(liquid.flow <= 0.1, DRY_OVERHEAD[c], stripping / (1 + stripping))
    overhead = {c: share[c] * (gas.of(c) + liquid.of(c)) for c in COMPONENTS}
    return gas_stream(properties.total(overhead), properties.fractions(overhead), temperature)

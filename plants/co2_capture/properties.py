"""Loaded aqueous monoethanolamine (MEA) and the gas above it, in SI units. Enthalpies count from gases at 25 °C."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

GAS_CONSTANT = 8.314  # J/(mol K)
DATUM = 298.15  # K
MOLAR_MASS = {"co2": 44.01e-3, "water": 18.02e-3, "nitrogen": 28.01e-3, "amine": 61.08e-3}  # kg/mol
GAS_HEAT_CAPACITY = {"co2": 40.0, "water": 34.0, "nitrogen": 29.2}  # J/(mol K)
LIQUID_HEAT_CAPACITY = {"co2": 40.0, "water": 75.5, "amine": 178.0}  # J/(mol K)
DIFFUSION_VOLUME = {"co2": 26.7, "water": 13.1, "nitrogen": 18.5}
LATENT_HEAT = 43990.0  # J/mol, of water at the datum
SOLVENT_DENSITY = 1000.0  # kg/m³, without the CO2, which takes no room


def saturation_pressure(temperature: ca.SX) -> ca.SX:
    """Of pure water."""
    return ca.exp(72.55 - 7206.7 / temperature - 7.1385 * ca.log(temperature) + 4.05e-6 * temperature**2)


def gas_diffusivity(solute: str, medium: str, temperature: ca.SX, pressure: float) -> ca.SX:
    """Fuller's correlation for a binary gas."""
    masses = sum(1e-3 / MOLAR_MASS[gas] for gas in (solute, medium))
    size = sum(DIFFUSION_VOLUME[gas] ** (1 / 3) for gas in (solute, medium))
    return 0.01013 * masses**0.5 / (pressure * size**2) * temperature**1.75


@dataclass(frozen=True, eq=False)
class Gas:
    """An ideal gas, with its flows in mol/s."""

    co2: ca.SX
    water: ca.SX
    nitrogen: ca.SX
    temperature: ca.SX

    @cached_property
    def flow(self) -> ca.SX:
        return self.co2 + self.water + self.nitrogen

    @cached_property
    def mass_flow(self) -> ca.SX:
        return sum(MOLAR_MASS[gas] * getattr(self, gas) for gas in GAS_HEAT_CAPACITY)

    @cached_property
    def heat_capacity_flow(self) -> ca.SX:
        return sum(capacity * getattr(self, gas) for gas, capacity in GAS_HEAT_CAPACITY.items())

    @cached_property
    def enthalpy(self) -> ca.SX:
        return self.heat_capacity_flow * (self.temperature - DATUM)

    def density(self, pressure: float) -> ca.SX:
        return pressure * self.mass_flow / (GAS_CONSTANT * self.temperature * self.flow)


@dataclass(frozen=True, eq=False)
class Solvent:
    """A liquid, with its flows in mol/s. `loading` is in moles of CO2 for each mole of amine, free or bound."""

    amine: ca.SX
    water: ca.SX
    loading: ca.SX
    temperature: ca.SX

    @cached_property
    def co2(self) -> ca.SX:
        return self.amine * self.loading

    @cached_property
    def volume_flow(self) -> ca.SX:
        return (MOLAR_MASS["amine"] * self.amine + MOLAR_MASS["water"] * self.water) / SOLVENT_DENSITY

    @cached_property
    def mass_flow(self) -> ca.SX:
        return SOLVENT_DENSITY * self.volume_flow + MOLAR_MASS["co2"] * self.co2

    @cached_property
    def density(self) -> ca.SX:
        return self.mass_flow / self.volume_flow

    @cached_property
    def concentration(self) -> ca.SX:
        """Of all the amine, in mol/m³."""
        return self.amine / self.volume_flow

    @cached_property
    def strength(self) -> ca.SX:
        """The mass fraction of amine, without the CO2."""
        return MOLAR_MASS["amine"] / SOLVENT_DENSITY * self.concentration

    @cached_property
    def heat_capacity_flow(self) -> ca.SX:
        return sum(capacity * getattr(self, part) for part, capacity in LIQUID_HEAT_CAPACITY.items())

    @cached_property
    def enthalpy(self) -> ca.SX:
        """The heat of absorption is the temperature slope of `co2_pressure`, integrated over the loading."""
        absorption = GAS_CONSTANT * self.co2 * (12155 - 552.5 * self.loading - 12800 / 3 * self.loading**2)
        return self.heat_capacity_flow * (self.temperature - DATUM) - LATENT_HEAT * self.water - absorption

    @cached_property
    def co2_pressure(self) -> ca.SX:
        """At equilibrium (Xu and Rochelle, 2011)."""
        loading = self.loading
        return ca.exp(39.3 - 19.0 * loading**2 + (-12155 + 1105 * loading + 12800 * loading**2) / self.temperature)

    @cached_property
    def water_pressure(self) -> ca.SX:
        """At equilibrium, by Raoult's law."""
        return saturation_pressure(self.temperature) * self.water / (self.water + self.amine)

    @cached_property
    def free_amine(self) -> ca.SX:
        """In mol/m³. Carbamate binds two amines for each CO2, and its hydrolysis to bicarbonate frees one."""
        kelvin, loading = self.temperature, self.loading
        hydrolysis = self.water / self.amine * ca.exp(-56.68 + 501 / kelvin + 8.34 * ca.log(kelvin))
        linear = 1 - 2 * loading + hydrolysis
        bicarbonate = (ca.sqrt(linear**2 + 4 * hydrolysis * loading) - linear) / 2
        return self.concentration * (1 - 2 * loading + bicarbonate)

    @cached_property
    def rate_constant(self) -> ca.SX:
        """Of CO2 with free amine, in m³/(mol s), with amine and water as bases (Putta and others, 2017)."""
        by_amine = 3173.2 * self.free_amine * ca.exp(-4936.6 / self.temperature)
        return by_amine + 108.82 * self.water / self.volume_flow * ca.exp(-3900 / self.temperature)

    @cached_property
    def henry_constant(self) -> ca.SX:
        """Of CO2, in Pa m³/mol, by analogy with N2O (Jiru and others, 2012)."""
        kelvin, celsius, strength = self.temperature, self.temperature - 273.15, self.strength
        ideal = -2113 / kelvin + strength * (ca.log(2.448e5 / 8.449e6) + 935 / kelvin)
        excess = 1.70981 + 0.03972 * celsius - 4.3e-4 * celsius**2 - 2.20377 * (1 - strength)
        return 3.52e6 * ca.exp(ideal + strength * (1 - strength) * excess)

    @cached_property
    def viscosity(self) -> ca.SX:
        kelvin, percent = self.temperature, 100 * self.strength
        warming = kelvin - 293.15
        of_water = 1.002e-3 * 10 ** (-1.3272 * (warming + 0.001053 * warming**2) / (kelvin - 168.15))
        by_amine = percent * (kelvin * (2.8817 - 0.0838 * percent) + 33.651 * percent + 1817)
        by_loading = self.loading * (0.00847 * percent + 0.0103 * kelvin - 2.389) + 1
        return of_water * ca.exp(by_amine * by_loading / kelvin**2)

    @cached_property
    def surface_tension(self) -> ca.SX:
        """That of water."""
        reduced = self.temperature / 647.13
        return 0.18548 * (1 - reduced) ** (2.717 - 3.554 * reduced + 2.047 * reduced**2)

    @cached_property
    def co2_diffusivity(self) -> ca.SX:
        molarity = self.concentration / 1000
        factor = 2.35e-6 + 2.9837e-8 * molarity - 9.7078e-9 * molarity**2
        return factor * ca.exp(-(2119 + 20.132 * molarity) / self.temperature)

    @cached_property
    def amine_diffusivity(self) -> ca.SX:
        return ca.exp(-13.275 - 2198.3 / self.temperature - 0.078142e-3 * self.concentration)

    @cached_property
    def ion_diffusivity(self) -> ca.SX:
        return ca.exp(-22.64 - 1000 / self.temperature - 0.7 * ca.log(self.viscosity))


def liquid_water(flow: ca.SX, temperature: ca.SX) -> Solvent:
    return Solvent(0.0, flow, 0.0, temperature)

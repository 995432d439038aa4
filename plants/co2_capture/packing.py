"""Mass transfer, heat transfer and flooding in a column of IMTP 40 random packing, in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from plants.co2_capture.properties import DATUM, GAS_CONSTANT, GAS_HEAT_CAPACITY, Gas, Solvent, gas_diffusivity

GRAVITY = 9.81  # m/s²
SPECIFIC_AREA = 145.0  # m²/m³
NOMINAL_SIZE = 0.04  # m
PACKING_FACTOR = 24.0  # 1/ft
CRITICAL_TENSION = 0.075  # N/m
FOOT = 0.3048  # m


@dataclass(frozen=True, eq=False)
class Column:
    """`media` names the gas through which CO2 and water each diffuse. `area_factor` scales the wetted area."""

    name: str
    height: ca.SX
    diameter: ca.SX
    pressure: float
    gas_viscosity: float
    media: Mapping[str, str]
    area_factor: ca.SX

    @cached_property
    def section(self) -> ca.SX:
        return ca.pi / 4 * self.diameter**2


@dataclass(frozen=True, eq=False)
class Contact:
    """A liquid and a gas that meet on a column's packing."""

    column: Column
    liquid: Solvent
    gas: Gas

    @cached_property
    def liquid_flux(self) -> ca.SX:
        return self.liquid.mass_flow / self.column.section

    @cached_property
    def gas_flux(self) -> ca.SX:
        return self.gas.mass_flow / self.column.section

    @cached_property
    def gas_density(self) -> ca.SX:
        return self.gas.density(self.column.pressure)

    @cached_property
    def wetted_area(self) -> ca.SX:
        """In m²/m³ (Onda and others, 1968)."""
        liquid, flux = self.liquid, self.liquid_flux
        reynolds = flux / (SPECIFIC_AREA * liquid.viscosity)
        froude = flux**2 * SPECIFIC_AREA / (liquid.density**2 * GRAVITY)
        weber = flux**2 / (liquid.density * liquid.surface_tension * SPECIFIC_AREA)
        wetting = (CRITICAL_TENSION / liquid.surface_tension) ** 0.75 * reynolds**0.1 * froude**-0.05 * weber**0.2
        return SPECIFIC_AREA * (1 - ca.exp(-1.45 * wetting))

    @cached_property
    def liquid_film(self) -> ca.SX:
        """The coefficient for CO2 without reaction, in m/s (Onda)."""
        liquid = self.liquid
        reynolds = self.liquid_flux / (self.wetted_area * liquid.viscosity)
        schmidt = liquid.viscosity / (liquid.density * liquid.co2_diffusivity)
        velocity = (liquid.viscosity * GRAVITY / liquid.density) ** (1 / 3)
        return 0.0051 * (SPECIFIC_AREA * NOMINAL_SIZE) ** 0.4 * reynolds ** (2 / 3) / ca.sqrt(schmidt) * velocity

    def gas_film(self, solute: str) -> ca.SX:
        """The coefficient in mol/(m² s Pa) (Onda)."""
        column, temperature = self.column, self.gas.temperature
        diffusivity = gas_diffusivity(solute, column.media[solute], temperature, column.pressure)
        reynolds = self.gas_flux / (SPECIFIC_AREA * column.gas_viscosity)
        schmidt = column.gas_viscosity / (self.gas_density * diffusivity)
        sherwood = 5.23 / (SPECIFIC_AREA * NOMINAL_SIZE) ** 2 * reynolds**0.7 * schmidt ** (1 / 3)
        return sherwood * SPECIFIC_AREA * diffusivity / (GAS_CONSTANT * temperature)

    def enhancement(self, co2_pressure: ca.SX) -> ca.SX:
        """How much the reversible reaction speeds up the liquid film, whichever way the CO2 goes."""
        liquid = self.liquid
        hatta = ca.sqrt(liquid.rate_constant * liquid.free_amine * liquid.co2_diffusivity) / self.liquid_film
        departure = ca.sqrt(co2_pressure / liquid.co2_pressure)
        supply = liquid.amine_diffusivity * liquid.free_amine
        removal = 2 * liquid.ion_diffusivity * liquid.concentration * liquid.loading
        demand = 2 * liquid.co2_diffusivity * liquid.co2_pressure / liquid.henry_constant
        instantaneous = supply / (demand * (departure + 1) * (departure + supply / removal))
        return 1 + (hatta - 1) / (1 + hatta / instantaneous)

    def transfer(self, height: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The CO2 and water, in mol/s, and the energy, in W, that this height of packing passes to the liquid."""
        column, liquid, gas = self.column, self.liquid, self.gas
        area = column.area_factor * column.section * height * self.wetted_area
        per_mole = column.pressure / gas.flow
        co2_pressure, water_pressure = per_mole * gas.co2, per_mole * gas.water
        liquid_resistance = liquid.henry_constant / (self.enhancement(co2_pressure) * self.liquid_film)
        co2 = area * (co2_pressure - liquid.co2_pressure) / (1 / self.gas_film("co2") + liquid_resistance)
        conductance = area * self.gas_film("water")
        water = conductance * (water_pressure - liquid.water_pressure)
        # The Lewis number is 1.
        heat = conductance * per_mole * gas.heat_capacity_flow * (gas.temperature - liquid.temperature)
        carried = (GAS_HEAT_CAPACITY["co2"] * co2 + GAS_HEAT_CAPACITY["water"] * water) * (gas.temperature - DATUM)
        return co2, water, heat + carried

    def flooding(self) -> ca.SX:
        """The gas velocity as a fraction of that at flooding: Kister's chart, as Wolf-Zöllner and others fitted it."""
        liquid, gas_density = self.liquid, self.gas_density
        flow_parameter = self.liquid_flux / self.gas_flux * ca.sqrt(gas_density / liquid.density)
        drop = 0.12 * PACKING_FACTOR**0.7  # at flooding, in inches of water for each foot
        capacity = 3 * drop**0.5778 * (1 - ca.exp(-1.4234 * flow_parameter**-0.6022))
        capacity /= (1 + 5.3597 * drop ** (0.5778 / 0.5545) * flow_parameter**0.4046) ** 0.5545
        centistokes = 1e6 * liquid.viscosity / liquid.density
        buoyancy = (liquid.density - gas_density) / gas_density
        velocity = FOOT * capacity * ca.sqrt(buoyancy / PACKING_FACTOR) / centistokes**0.05
        return self.gas_flux / (gas_density * velocity)

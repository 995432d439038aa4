"""The solvent loop: absorber, cross exchanger, stripper with reboiler and condenser, make-up and trim cooler."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca

import sdc
from plants.co2_capture.packing import FOOT, Column, Contact
from plants.co2_capture.properties import MOLAR_MASS, Gas, Solvent, liquid_water, saturation_pressure
from sdc import checks

ABSORBER_PRESSURE, STRIPPER_PRESSURE, CONDENSER_PRESSURE = 102e3, 160e3, 159.5e3  # Pa
LEAN_TEMPERATURE, COOLANT_TEMPERATURE = 314.0, 298.15  # K
FLUE_GAS_WATER = 0.025  # mole fraction
LEAN_DILUTION = 0.7 / 0.3 * MOLAR_MASS["amine"] / MOLAR_MASS["water"]  # mol of water to one of amine, at 30 wt %

# The residuals are divided by these, so that an optimiser finds them all of about one size.
LIQUID_DUTY, GAS_DUTY, APPROACH = 4e4, 4e3, 10.0  # W, W, K

POSITIVE = (0, None)
TEMPERATURE_RANGE = (250, 450)  # K


def co2_capture_plant(*, cells: int = 20) -> sdc.Plant:
    """The steady-state plant, with the inputs `reboiler_duty` and `amine_flow` and six sizes as parameters.

    Each column is a stack of well-mixed `cells`, numbered from the top. There are 12 equations for each cell and
    9 more, so 249 by default. The nominal values are the base case of Bahakim (2014), chapter 4.

    The duty is in kW, flows in mol/s and temperatures in K.

    >>> round(co2_capture_plant().steady_state(capture=0.9, amine_flow=3.5)["capture"], 2)
    0.9
    """
    cells = checks.whole(cells, "cells=")
    plant = sdc.Plant("CO2 capture", time_unit="s")
    duty = plant.input("reboiler_duty", bounds=POSITIVE, guess=153.6, unit="kW")
    amine = plant.input("amine_flow", bounds=POSITIVE, guess=3.5, unit="mol/s")
    flow = plant.disturbance("flue_gas_flow", 4.01, unit="mol/s")
    co2 = plant.disturbance("flue_gas_co2", 0.175)
    temperature = plant.disturbance("flue_gas_temperature", 319.0, unit="K")
    flue_gas = Gas(flow * co2, flow * FLUE_GAS_WATER, flow * (1 - co2 - FLUE_GAS_WATER), temperature)

    absorber, stripper = _columns(plant)
    exchanger_area = plant.parameter("exchanger_area", 22.47, unit="m²")
    condenser_area = plant.parameter("condenser_area", 14.40, unit="m²")
    exchanger_conductance = exchanger_area * plant.parameter("exchanger_coefficient", 500.0, unit="W/(m² K)")
    condenser_conductance = condenser_area * plant.parameter("condenser_coefficient", 150.0, unit="W/(m² K)")

    absorbing, stripping = [], []
    for cell in range(1, cells + 1):
        depth = cell / cells
        guess = 0.25 + 0.2 * depth, 330.0, 0.07 + 0.63 * (depth - 1 / cells), 0.4
        absorbing.append(Contact(absorber, *_stage(plant, f"absorber_{cell}", amine, flue_gas.nitrogen, *guess)))
        guess = 0.42 - 0.14 * depth, 375 + 10 * depth, 0.6 - 0.4 * depth, 1 + depth
        stripping.append(Contact(stripper, *_stage(plant, f"stripper_{cell}", amine, 0.0, *guess)))
    bottoms, boilup = _stage(plant, "reboiler", amine, 0.0, 0.25, 388, 0.2, 2.0, equilibrium=True)

    lean = Solvent(amine, LEAN_DILUTION * amine, bottoms.loading, LEAN_TEMPERATURE)
    rich, vent = _countercurrent(plant, absorbing, [lean], flue_gas)
    hot_rich, cool_lean = _cross_exchanger(plant, rich, bottoms, exchanger_conductance)
    product, reflux = _condenser(plant, stripping[0].gas, condenser_conductance)
    stripped, _ = _countercurrent(plant, stripping, [hot_rich, reflux], boilup)
    _reboiler(plant, stripped, bottoms, boilup, 1e3 * duty)
    makeup = liquid_water(lean.water - bottoms.water, LEAN_TEMPERATURE)

    plant.output("capture", 1 - vent.co2 / flue_gas.co2)
    plant.output("purity", product.co2 / product.flow)
    plant.output("product_co2", product.co2, unit="mol/s")
    plant.output("product_water", product.water, unit="mol/s")
    plant.output("specific_duty", 1e-3 * duty / (MOLAR_MASS["co2"] * product.co2), unit="GJ/t")
    plant.output("lean_loading", lean.loading)
    plant.output("rich_loading", rich.loading)
    plant.output("lean_temperature", lean.temperature, unit="K")
    plant.output("makeup_water", makeup.water, unit="mol/s")
    plant.output("cooler_duty", 1e-3 * (cool_lean.enthalpy + makeup.enthalpy - lean.enthalpy), unit="kW")
    _costs(plant, [absorber, stripper], [exchanger_area, condenser_area], duty)
    return plant


def _columns(plant: sdc.Plant) -> tuple[Column, Column]:
    area_factor = plant.parameter("wetted_area_factor", 1.0)

    def column(name: str, pressure: float, gas_viscosity: float, media: dict[str, str]) -> Column:
        height = plant.parameter(f"{name}_height", 6.1, unit="m")
        diameter = plant.parameter(f"{name}_diameter", 0.43, unit="m")
        return Column(name, height, diameter, pressure, gas_viscosity, media, area_factor)

    return (
        column("absorber", ABSORBER_PRESSURE, 1.8e-5, {"co2": "nitrogen", "water": "nitrogen"}),
        column("stripper", STRIPPER_PRESSURE, 1.4e-5, {"co2": "water", "water": "co2"}),
    )


def _stage(
    plant: sdc.Plant,
    name: str,
    amine: ca.SX,
    nitrogen: ca.SX,
    loading: float,
    temperature: float,
    co2: float,
    steam: float,
    *,
    equilibrium: bool = False,
) -> tuple[Solvent, Gas]:
    """Declare the liquid and the gas that leave a stage, with these guesses. At equilibrium they are equally warm."""
    liquid = Solvent(
        amine,
        amine * plant.algebraic(f"{name}_dilution", LEAN_DILUTION, bounds=POSITIVE),
        plant.algebraic(f"{name}_loading", loading, bounds=(0, 1)),
        _temperature(plant, f"{name}_temperature", temperature),
    )
    gas = Gas(
        plant.algebraic(f"{name}_gas_co2", co2, unit="mol/s", bounds=POSITIVE),
        plant.algebraic(f"{name}_gas_water", steam, unit="mol/s", bounds=POSITIVE),
        nitrogen,
        liquid.temperature if equilibrium else _temperature(plant, f"{name}_gas_temperature", temperature),
    )
    return liquid, gas


def _temperature(plant: sdc.Plant, name: str, guess: float) -> ca.SX:
    return plant.algebraic(name, guess, unit="K", bounds=TEMPERATURE_RANGE)


def _conserve(
    plant: sdc.Plant,
    inflows: Sequence[Solvent | Gas],
    outflows: Sequence[Solvent | Gas],
    gains: Sequence[ca.SX],
    typical_duty: float,
) -> None:
    """Balance CO2, water and energy. `gains` is what enters of each by other ways than the streams."""
    for quantity, gain, scale in zip(("co2", "water", "enthalpy"), gains, (1, 1, typical_duty), strict=True):
        entering, leaving = (sum(getattr(stream, quantity) for stream in side) for side in (inflows, outflows))
        plant.equation((entering - leaving + gain) / scale)


def _countercurrent(
    plant: sdc.Plant, cells: Sequence[Contact], top_feeds: Sequence[Solvent], bottom_feed: Gas
) -> tuple[Solvent, Gas]:
    """Balance both phases of every cell, with the rates at its outlet state. Returns what leaves the column."""
    column = cells[0].column
    from_above = [top_feeds, *([cell.liquid] for cell in cells[:-1])]
    from_below = [*(cell.gas for cell in cells[1:]), bottom_feed]
    for cell, liquids, gas in zip(cells, from_above, from_below, strict=True):
        transfer = cell.transfer(column.height / len(cells))
        _conserve(plant, liquids, [cell.liquid], transfer, LIQUID_DUTY)
        _conserve(plant, [gas], [cell.gas], [-rate for rate in transfer], GAS_DUTY)
    flooding = [plant.output(f"{column.name}_{i}_flooding", cell.flooding()) for i, cell in enumerate(cells, 1)]
    plant.output(f"{column.name}_flooding", ca.mmax(ca.vertcat(*flooding)))
    return cells[-1].liquid, cells[0].gas


def _cross_exchanger(plant: sdc.Plant, rich: Solvent, lean: Solvent, conductance: ca.SX) -> tuple[Solvent, Solvent]:
    """Countercurrent, with both sides liquid. Returns the heated rich solvent and the cooled lean solvent."""
    hot_rich = replace(rich, temperature=_temperature(plant, "exchanger_rich_outlet", 375))
    cool_lean = replace(lean, temperature=_temperature(plant, "exchanger_lean_outlet", 335))
    duty = hot_rich.enthalpy - rich.enthalpy
    plant.equation((lean.enthalpy - cool_lean.enthalpy - duty) / LIQUID_DUTY)
    # The log-mean law as a series about equal heat-capacity flows, where its usual form is 0/0.
    imbalance = conductance * (1 / lean.heat_capacity_flow - 1 / rich.heat_capacity_flow) / 2
    mean_difference = (lean.temperature - hot_rich.temperature + cool_lean.temperature - rich.temperature) / 2
    plant.equation((duty * (1 + imbalance**2 / 3) - conductance * mean_difference) / LIQUID_DUTY)
    plant.output("exchanger_duty", 1e-3 * duty, unit="kW")
    return hot_rich, cool_lean


def _condenser(plant: sdc.Plant, overhead: Gas, conductance: ca.SX) -> tuple[Gas, Solvent]:
    """Returns the product, which is CO2 saturated with water, and the reflux, which is pure water."""
    temperature = _temperature(plant, "condenser_temperature", 310)
    reflux = liquid_water(plant.algebraic("reflux", 1.0, unit="mol/s"), temperature)
    product = Gas(overhead.co2, overhead.water - reflux.water, 0.0, temperature)
    plant.equation(product.water - product.flow * saturation_pressure(temperature) / CONDENSER_PRESSURE)
    duty = overhead.enthalpy - product.enthalpy - reflux.enthalpy
    transfer_units = conductance * (overhead.temperature - temperature) / duty
    approach = (overhead.temperature - COOLANT_TEMPERATURE) * ca.exp(-transfer_units)
    plant.equation((temperature - COOLANT_TEMPERATURE - approach) / APPROACH)
    plant.output("condenser_duty", 1e-3 * duty, unit="kW")
    return product, reflux


def _reboiler(plant: sdc.Plant, feed: Solvent, bottoms: Solvent, boilup: Gas, duty: ca.SX) -> None:
    """An equilibrium stage."""
    _conserve(plant, [feed], [bottoms, boilup], (0.0, 0.0, duty), LIQUID_DUTY)
    plant.equation(ca.log(STRIPPER_PRESSURE * boilup.co2 / boilup.flow / bottoms.co2_pressure))
    plant.equation(ca.log(STRIPPER_PRESSURE * boilup.water / boilup.flow / bottoms.water_pressure))


def _costs(plant: sdc.Plant, columns: Sequence[Column], areas: Sequence[ca.SX], duty: ca.SX) -> None:
    """A fifth of the purchased and installed cost each year, by correlations in feet, and steam for 8400 h."""
    shells = 4.18 * 101.9 * sum((c.diameter / FOOT) ** 1.066 * (c.height / FOOT) ** 0.82 for c in columns)
    exchangers = 4.49 * 101.3 * sum((area / FOOT**2) ** 0.65 for area in areas)
    cost_index = 1536.5 / 280
    steam = 3600 * 8400 * duty / 2257  # kg/y
    plant.output("capital_cost", 0.2 * cost_index * (shells + exchangers), unit="$/y")
    plant.output("operating_cost", 0.003 * steam, unit="$/y")

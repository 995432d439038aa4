"""The HDA superstructure of Chaudhuri and Diwekar (1996), with unit models after Douglas (1988).

Feeds and recycles → exchanger → furnace → reactor → exchanger → cooler → flash. The vapour is purged or recycled;
the liquid is freed of gas and distilled twice. docs/plants/hda.md lists the assumptions and the sources.
"""

import casadi as ca

import sdc
from plants.hda import separation
from plants.hda.properties import (
    BENZENE,
    BOILING_POINT,
    COMPONENTS,
    GAS_CONSTANT,
    HYDROGEN,
    METHANE,
    TOLUENE,
    flash,
    gas_enthalpy,
    liquid_enthalpy,
)
from plants.hda.reactor import add_reactor

AMBIENT = separation.FEED_TEMPERATURE  # K, of the feeds and the main flash
FEED_PRESSURE, FLASH_PRESSURE = 3.93, 3.24  # MPa
PREHEATED = 894.0 - 25.0  # K: the quenched effluent, less the exchanger's approach
HEAT_CAPACITY_RATIO, COMPRESSOR_EFFICIENCY = 1.3, 0.75
ANNUAL = 8500 / 1000  # from $/h to k$/y
MONEY = "k$/y"


def hda_plant(heat_recovery: bool = True, separation_utilities: bool = True) -> sdc.Plant:
    """The flowsheet, with the choices `reactor` and `separator`. Its nominal design is the paper's.

    Without `heat_recovery` the furnace does all the preheating. Without `separation_utilities` the steam and
    cooling water of the liquid train are free.

    Flows are in kmol/h, temperatures in K, duties in GJ/h and money in k$/y.

    >>> hda_plant().steady_state(reactor="adiabatic", separator="stabiliser", conversion=0.7)["purity"] > 0.9
    True
    """
    plant = sdc.Plant("HDA process")
    conversion = plant.parameter("conversion", 0.609)
    furnace_temperature = plant.parameter("furnace_temperature", 893.0, "K")
    hydrogen_feed = plant.parameter("hydrogen_feed", 252.62, "kmol/h")
    toluene_feed = plant.parameter("toluene_feed", 127.31, "kmol/h")
    hydrogen_ratio = plant.parameter("hydrogen_ratio", 5.0)

    guesses = zip(COMPONENTS, (1100.0, 1000.0, 8.0, 200.0, 0.01), strict=True)
    inlet = ca.vertcat(
        *(plant.algebraic(f"inlet_{name}", guess, "kmol/h", bounds=(0, None)) for name, guess in guesses)
    )
    plant.equation(inlet[HYDROGEN] - hydrogen_ratio * ca.sum1(inlet[BENZENE:]))
    reactor = add_reactor(plant, inlet, furnace_temperature, conversion)

    condensed = plant.algebraic("liquid_flow", 200.0, "kmol/h", bounds=(0, None))
    vapour, liquid, residual = flash(reactor.outlet, 1 - condensed / ca.sum1(inlet), AMBIENT, FLASH_PRESSURE)
    plant.equation(residual)
    purge = plant.algebraic("purge_fraction", 0.1, bounds=(0, None))
    recycle = (1 - purge) * vapour
    plant.output("recycle_hydrogen_fraction", vapour[HYDROGEN] / ca.sum1(vapour))
    exponent = 1 - 1 / HEAT_CAPACITY_RATIO
    work = GAS_CONSTANT * AMBIENT / exponent * ((FEED_PRESSURE / FLASH_PRESSURE) ** exponent - 1)  # kJ/kmol
    recycled = plant.output("gas_recycle", ca.sum1(recycle), "kmol/h")
    power = plant.output("compressor_power", recycled / 3600 * work / COMPRESSOR_EFFICIENCY, "kW")

    degasser = separation.add_light_gas_removal(plant, liquid)
    benzene = separation.add_benzene_column(plant, degasser.bottom, degasser.bottom_enthalpy)
    toluene = separation.add_toluene_column(plant, benzene.bottom, benzene.bottom_enthalpy)
    train = (degasser, benzene, toluene)
    product = plant.output("product", ca.sum1(benzene.top), "kmol/h")
    plant.output("purity", benzene.top[BENZENE] / product)
    byproduct = plant.output("byproduct", ca.sum1(toluene.bottom), "kmol/h")
    fuel_gas = purge * vapour + degasser.top
    carbon_out = ca.dot(ca.DM([0, 1, 6, 7, 12]), fuel_gas + benzene.top + toluene.bottom)
    plant.output("carbon_out", carbon_out, "kmol/h")

    fresh_gas, fresh_liquid = hydrogen_feed * ca.DM([0.95, 0.05, 0, 0, 0]), toluene_feed * ca.DM([0, 0, 0, 1, 0])
    for balance in (fresh_gas + fresh_liquid + recycle + toluene.top - inlet).elements():
        plant.equation(balance)
    mixed = gas_enthalpy(fresh_gas + recycle, AMBIENT) + 3600 * power + liquid_enthalpy(fresh_liquid, AMBIENT)
    mixed += liquid_enthalpy(toluene.top, BOILING_POINT[TOLUENE])

    def duty(name: str, heat: ca.SX) -> ca.SX:
        return plant.output(f"{name}_duty", heat / 1e6, "GJ/h")

    recovered = gas_enthalpy(inlet, PREHEATED) - mixed if heat_recovery else 0.0
    duty("exchanger", recovered)
    furnace = duty("furnace", gas_enthalpy(inlet, furnace_temperature) - mixed - recovered)
    flashed = gas_enthalpy(vapour, AMBIENT) + liquid_enthalpy(liquid, AMBIENT)
    cooler = duty("cooler", gas_enthalpy(reactor.outlet, reactor.temperature) - recovered - flashed + reactor.cooling)
    steam = duty("steam", sum(unit.heating for unit in train))
    condensers = duty("condenser", sum(unit.cooling for unit in train))

    def price(name: str, dollars: float) -> ca.SX:
        return dollars * plant.parameter(f"{name}_price_factor", 1.0)

    sales = price("benzene", 19.90) * product + price("diphenyl", 11.84) * byproduct
    sales += 1.08 * fuel_gas[HYDROGEN] + 3.37 * fuel_gas[METHANE]
    feedstock = price("hydrogen", 2.50) * hydrogen_feed + price("toluene", 14.0) * toluene_feed
    utilities = 0.04 * power + 4.0 * furnace + 0.7 * cooler
    if separation_utilities:
        utilities += 8.0 * steam + 0.7 * condensers
    compressor_charge = 7.155 * plant.parameter("compressor_charge_factor", 1.0) + 0.815 * power
    furnace_charge = 6.20 + 1172 * furnace * ANNUAL / 1000
    equipment = compressor_charge + furnace_charge + reactor.charge + sum(unit.charge for unit in train)

    profit = plant.output("sales", ANNUAL * sales, MONEY) - plant.output("feedstock", ANNUAL * feedstock, MONEY)
    profit -= plant.output("utilities", ANNUAL * utilities, MONEY) + plant.output("equipment", equipment, MONEY)
    plant.output("profit", profit, MONEY)
    return plant

"""The flowsheet with its balances, measurements and operating cost. Every guess is the published base case."""

from dataclasses import replace

import casadi as ca

import sdc
from plants.tennessee_eastman import equipment, properties
from plants.tennessee_eastman.equipment import Stream, Switches, Vessel, balance, gas_stream
from plants.tennessee_eastman.properties import ATMOSPHERE, COMPONENTS, CONDENSABLES

VESSELS = ("reactor", "separator", "stripper", "mixer")
HOLDUPS = {  # lbmol, in each vessel
    "a": (10.40491389, 63.75581199, 0.4306056376, 107.7562698),
    "b": (4.363996017, 26.74026066, 0.0079906200783, 29.77250546),
    "c": (7.570059737, 46.38532432, 0.9056036089, 88.32481135),
    "d": (0.4230042431, 0.2464521543, 0.016054258216, 23.03929507),
    "e": (24.15513437, 15.20484404, 0.7509759687, 62.85848794),
    "f": (2.942597645, 1.852266172, 0.088582855955, 5.546318688),
    "g": (154.3770655, 52.44639459, 48.27726193, 11.92244772),
    "h": (159.186596, 41.20394008, 39.38459028, 5.555448243),
}
VALVES = {  # lag in s, position in %
    "d_feed_valve": (8, 63.05263039),
    "e_feed_valve": (8, 53.97970677),
    "a_feed_valve": (6, 24.64355755),
    "ac_feed_valve": (9, 61.30192144),
    "recycle_valve": (7, 22.21),
    "purge_valve": (5, 40.06374673),
    "separator_valve": (5, 38.10034370),
    "product_valve": (5, 46.53415582),
    "steam_valve": (120, 47.44573456),
    "reactor_coolant_valve": (5, 41.10581288),
    "condenser_coolant_valve": (5, 18.11349055),
    "agitator": (5, 50.0),
}
PRICES = {"c": 6.177, "d": 22.06, "e": 14.56, "f": 17.89, "g": 30.44, "h": 22.94}  # $/kmol

KG_PER_LB = 0.454
FT3_PER_M3 = 35.3145
KSCM_PER_LBMOL = 0.359 / FT3_PER_M3


def tennessee_eastman_plant(*, smooth: bool = False, snapshot: bool = False) -> sdc.Plant:
    """The noise-free plant, with 50 states and 12 inputs in the benchmark's order, and four implicit temperatures.

    It is unstable, and two of its levels integrate: a steady state needs `separator_level` and `stripper_level`.

    `smooth` leaves out every saturation and change of regime, as an optimiser needs. Nothing changes in normal
    operation. `snapshot` adds `snapshot_pressure` and `snapshot_level`: what the reactor would show if it held
    `extra_reactor_g` more lbmol of G and every other state stayed put, as in Scenario 1 of Bahakim (2014).

    Time is in h, temperatures in °C, pressures in kPa gauge, levels and valves in %, and holdups in lbmol.

    >>> tennessee_eastman_plant(smooth=True).time_unit
    'h'
    """
    plant = sdc.Plant("Tennessee Eastman", time_unit="h")
    switches = Switches(smooth)
    activity = {product: plant.parameter(f"{product}_activity", 1.0) for product in "gh"}
    reactor_supply = plant.disturbance("reactor_coolant_supply", 35.0, unit="°C")
    condenser_supply = plant.disturbance("condenser_coolant_supply", 40.0, unit="°C")

    reactor = _vessel(plant, "reactor", CONDENSABLES, volume=1300, energy=2.808522723, temperature=120.4)
    separator = _vessel(plant, "separator", CONDENSABLES, volume=3500, energy=0.5699317760, temperature=80.1094)
    stripper = _vessel(plant, "stripper", COMPONENTS, volume=ca.inf, energy=0.3755297257, temperature=65.731)
    mixer = _vessel(plant, "mixer", "", volume=5000, energy=0.9218489762, temperature=86.12)
    reactor_water = plant.state("reactor_coolant_outlet", guess=94.59927549, unit="°C")
    condenser_water = plant.state("condenser_coolant_outlet", guess=77.29698353, unit="°C")
    valve = {name: _valve(plant, name, switches) for name in VALVES}

    a_feed, d_feed, e_feed, ac_feed = _feeds(plant, valve)
    reactor_feed = mixer.vent(1937.6 * switches.root(mixer.pressure - reactor.pressure))
    effluent = reactor.vent(4574.21 * switches.root(reactor.pressure - separator.pressure))
    recycle, power = equipment.compress(separator, mixer, valve["recycle_valve"], switches)
    purge = separator.vent(0.151169 * valve["purge_valve"] * switches.root(separator.pressure - ATMOSPHERE))
    underflow = separator.drain(15 * valve["separator_valve"])
    overhead = equipment.strip(ac_feed, underflow, stripper.temperature, switches)
    product = stripper.drain(10 * valve["product_valve"])

    formed, reaction_heat = equipment.reactions(reactor, activity, switches)
    cooling = equipment.coil_conductance(reactor, valve["agitator"], switches) * (reactor.temperature - reactor_water)
    condensing = equipment.condenser_conductance(effluent) * (reactor.temperature - condenser_water)
    steam = 3e-4 * valve["steam_valve"] * switches.at_least(100 - stripper.temperature)

    balance(plant, reactor, [reactor_feed], [effluent], reaction_heat - cooling, formed)
    # The compressor's work comes out of the separator. That is unphysical, but every published figure rests on it.
    balance(plant, separator, [effluent], [recycle, purge, underflow], -power - condensing)
    balance(plant, stripper, [ac_feed, underflow], [overhead, product], steam)
    balance(plant, mixer, [a_feed, d_feed, e_feed, overhead, recycle], [reactor_feed], power)
    coil_flow, condenser_flow = 10 * valve["reactor_coolant_valve"], 12 * valve["condenser_coolant_valve"]
    plant.ode(reactor_water, equipment.water_heating(coil_flow, reactor_supply, reactor_water, cooling) / 7060)
    plant.ode(
        condenser_water, equipment.water_heating(condenser_flow, condenser_supply, condenser_water, condensing) / 11138
    )

    for name, stream in {
        "a_feed": a_feed,
        "ac_feed": ac_feed,
        "recycle": recycle,
        "reactor_feed": reactor_feed,
    }.items():
        plant.output(f"{name}_flow", KSCM_PER_LBMOL * stream.flow, unit="kscm/h")
    for name, stream in {"d_feed": d_feed, "e_feed": e_feed}.items():
        plant.output(f"{name}_flow", KG_PER_LB * stream.flow * properties.mass(stream.composition), unit="kg/h")
    for name, stream, vessel in (("separator_underflow", underflow, separator), ("product_flow", product, stripper)):
        molar_volume = properties.liquid_volume(stream.composition, vessel.temperature)
        plant.output(name, stream.flow * molar_volume / FT3_PER_M3, unit="m³/h")
    for name, vessel in {"reactor": reactor, "separator": separator, "stripper": mixer}.items():
        plant.output(f"{name}_pressure", _gauge(vessel), unit="kPa")
    plant.output("reactor_level", _reactor_level(reactor), unit="%")
    plant.output("separator_level", 100 * (separator.liquid_volume - 27.5) / 290, unit="%")
    plant.output("stripper_level", 100 * (stripper.liquid_volume - 78.25) / 156.5, unit="%")
    _analyser(plant, "reactor_feed", reactor_feed, "abcdef")
    _analyser(plant, "purge", purge, COMPONENTS)
    _analyser(plant, "product", product, CONDENSABLES)
    _economics(plant, purge, product, power, steam)
    if snapshot:
        _snapshot(plant, reactor)
    return plant


def _vessel(plant: sdc.Plant, name: str, condensed: str, *, volume: float, energy: float, temperature: float) -> Vessel:
    holdup = {
        component: plant.state(f"{name}_{component}", guesses[VESSELS.index(name)], unit="lbmol", bounds=(0, None))
        for component, guesses in HOLDUPS.items()
    }
    return Vessel(
        holdup,
        plant.state(f"{name}_energy", energy, unit="MBtu"),
        plant.algebraic(f"{name}_temperature", temperature, unit="°C"),
        condensed,
        volume,
    )


def _valve(plant: sdc.Plant, name: str, switches: Switches) -> ca.SX:
    """The position of a valve, which lags behind its command."""
    lag, base = VALVES[name]
    command = plant.input(name, bounds=(0, 100), guess=base, unit="%")
    position = plant.state(f"{name}_position", base, unit="%")
    plant.ode(position, (switches.clip(command, 0, 100) - position) * 3600 / lag)
    return position


def _feeds(plant: sdc.Plant, valve: dict[str, ca.SX]) -> tuple[Stream, Stream, Stream, Stream]:
    """The feeds of A, of D, of E, and of A with C, which brings most of the inert B."""
    a, b = plant.disturbance("ac_feed_a", 0.485), plant.disturbance("ac_feed_b", 0.005)
    d_temperature = plant.disturbance("d_feed_temperature", 45.0, unit="°C")
    ac_temperature = plant.disturbance("ac_feed_temperature", 45.0, unit="°C")
    a_flow = valve["a_feed_valve"] * plant.disturbance("a_feed_availability", 1.0)
    ac_flow = 15 * valve["ac_feed_valve"] * plant.disturbance("ac_feed_availability", 1.0) + 1e-10
    return (
        gas_stream(a_flow, {"a": 0.9999, "b": 0.0001}, 45.0),
        gas_stream(4 * valve["d_feed_valve"], {"d": 0.9999, "b": 0.0001}, d_temperature),
        gas_stream(4 * valve["e_feed_valve"], {"e": 0.9999, "f": 0.0001}, 45.0),
        gas_stream(ac_flow, {"a": a, "b": b, "c": 1 - a - b}, ac_temperature),
    )


def _gauge(vessel: Vessel) -> ca.SX:
    return 101.325 * (vessel.pressure - ATMOSPHERE) / ATMOSPHERE


def _reactor_level(reactor: Vessel) -> ca.SX:
    return 100 * (reactor.liquid_volume - 84.6) / 666.7


def _analyser(plant: sdc.Plant, name: str, stream: Stream, components: str) -> None:
    for component in components:
        plant.output(f"{name}_{component}", 100 * stream.composition[component], unit="mol %")


def _economics(plant: sdc.Plant, purge: Stream, product: Stream, power: ca.SX, steam: ca.SX) -> None:
    """The production rates and the operating cost of Ricker (1995), with the meters that are priced."""
    purge_flow = plant.output("purge_flow", KSCM_PER_LBMOL * purge.flow, unit="kscm/h")
    kilowatts = plant.output("compressor_power", 293.07 * power, unit="kW")
    steam_flow = plant.output("steam_flow", KG_PER_LB * 1040 * steam, unit="kg/h")
    plant.output("g_production", 28.153 * product.of("g"), unit="kg/h")
    plant.output("h_production", 34.510 * product.of("h"), unit="kg/h")

    prices = {"a": plant.parameter("a_price", 2.209, unit="$/kmol"), **PRICES}
    costs = {
        "purge": 44.791 * purge_flow * sum(price * purge.composition[c] for c, price in prices.items()),
        "product_loss": 0.4541 * sum(prices[c] * product.of(c) for c in "def"),
        "compressor": 0.0536 * kilowatts,
        "steam": 0.0318 * steam_flow,
    }
    for name, cost in costs.items():
        plant.output(f"{name}_cost", cost, unit="$/h")
    plant.output("operating_cost", sum(costs.values()), unit="$/h")


def _snapshot(plant: sdc.Plant, reactor: Vessel) -> None:
    """A copy of the reactor with more G and the same energy. No balance feels it."""
    holdup = {**reactor.holdup, "g": reactor.holdup["g"] + plant.disturbance("extra_reactor_g", 0.0, unit="lbmol")}
    frozen = replace(reactor, holdup=holdup, temperature=plant.algebraic("snapshot_temperature", 120.4, unit="°C"))
    plant.equation(frozen.energy_residual)
    plant.output("snapshot_pressure", _gauge(frozen), unit="kPa")
    plant.output("snapshot_level", _reactor_level(frozen), unit="%")

"""The flowsheet against an independent calculation of the same model, and against the published figures."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

from plants.hda.flowsheet import hda_plant
from plants.hda.properties import ATMOSPHERE, BOILING_POINT, gas_enthalpy, vapour_pressure
from plants.hda.reactor import rate_constant
from sdc.model.plant import freeze
from sdc.model.steady.system import SteadyStateSystem
from sdc.uncertainty.samplers import unit_points

OPERATING = ("conversion", "furnace_temperature", "hydrogen_feed", "toluene_feed", "hydrogen_ratio")
PRINTED = [(0.603, 891.9, 252.44, 126.84, 5), (0.609, 893, 252.62, 127.31, 5)]


def at_mean_prices(point, **variant):
    return hda_plant(**variant).steady_state(diphenyl_price_factor=0.8163, **dict(zip(OPERATING, point, strict=True)))


@pytest.fixture(scope="module")
def printed():
    return at_mean_prices(PRINTED[1])


def test_heat_of_reaction():
    heat = float(gas_enthalpy(ca.DM([-1, 1, 1, -1, 0]), 900))
    assert heat == pytest.approx(-50100, rel=0.02)
    assert heat == pytest.approx(-49306, abs=1)


def test_aromatics_boil_at_one_atmosphere():
    for component, temperature in BOILING_POINT.items():
        assert vapour_pressure(component, temperature) == pytest.approx(ATMOSPHERE, rel=1e-3)


def test_rate_constant():
    assert rate_constant(920) == pytest.approx(0.0280, abs=5e-5)


@pytest.mark.parametrize("point", PRINTED)
def test_printed_designs_make_the_published_production(point):
    assert point[3] * at_mean_prices(point)["selectivity"] == pytest.approx(124.8, rel=0.01)


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "product": pytest.approx(124.12, abs=0.05),
        "purity": pytest.approx(0.9977, abs=2e-4),
        "purge_fraction": pytest.approx(0.12, rel=0.003),
        "gas_recycle": pytest.approx(1815, rel=0.003),
        "recycle_hydrogen_fraction": pytest.approx(0.4564, rel=0.003),
        "outlet_temperature": pytest.approx(933.9, abs=0.2),
        "reactor_volume": pytest.approx(124.2, rel=0.003),
        "compressor_power": pytest.approx(331.1, rel=0.003),
        "exchanger_duty": pytest.approx(75.0, rel=0.005),
        "furnace_duty": pytest.approx(3.622, rel=0.005),
        "steam_duty": pytest.approx(13.55, rel=0.005),
        "benzene_trays": pytest.approx(59.3, abs=0.1),
        "toluene_trays": pytest.approx(13.8, abs=0.1),
    }.items(),
)
def test_printed_design(printed, name, expected):
    assert printed[name] == expected


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        ({}, pytest.approx([3606.4, 3634.0], rel=0.002)),
        ({"heat_recovery": False}, pytest.approx([-152.4, -109.6], abs=10)),
        ({"heat_recovery": False, "separation_utilities": False}, pytest.approx([843.1, 879.5], abs=10)),
    ],
)
def test_expected_profit_of_the_printed_designs(variant, expected):
    assert [at_mean_prices(point, **variant)["profit"] for point in PRINTED] == expected


def test_isothermal_volume_against_adaptive_quadrature():
    state = hda_plant().steady_state(reactor="isothermal", furnace_temperature=920)
    total = sum(value for name, value in state.items() if name.startswith("inlet_"))
    toluene, density = state["inlet_toluene"], 3450 / (8.314 * 920)

    def volume_per_conversion(x):
        hydrogen = state["inlet_hydrogen"] - toluene * x * (1 + state["selectivity"]) / 2
        rate = rate_constant(920) * density * toluene * (1 - x) / total * (density * hydrogen / total) ** 0.5
        return toluene / 3600 / rate

    assert state["reactor_volume"] == pytest.approx(quad(volume_per_conversion, 0, state["conversion"])[0], rel=1e-6)


@pytest.mark.parametrize("separator", ["flash", "stabiliser"])
@pytest.mark.parametrize("reactor", ["adiabatic", "isothermal"])
def test_each_structure_converges_everywhere_and_conserves_carbon(reactor, separator):
    model = freeze(hda_plant())
    balance = SteadyStateSystem(model, [])
    low, high = np.array([[0.3, 894, 180, 100, 5], [0.9, 974, 400, 140, 8]])
    for point in low + (high - low) * unit_points("latin", 300, 5, np.random.default_rng(0)):
        values = balance.at(dict(zip(OPERATING, point, strict=True), reactor=reactor, separator=separator))
        assert values[model.index["carbon_out"]] == pytest.approx(0.05 * point[2] + 7 * point[3], abs=1e-6)

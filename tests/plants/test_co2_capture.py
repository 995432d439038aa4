from functools import cache

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.optimize import brentq
from scipy.stats import qmc

import sdc
from plants.co2_capture import co2_capture_plant
from plants.co2_capture.properties import GAS_CONSTANT, Gas, Solvent, liquid_water, saturation_pressure
from sdc.model.plant import freeze
from sdc.model.steady.ensemble import Ensemble
from sdc.model.steady.system import SteadyStateSystem
from sdc.optimize.nlp import Programme

RANGES = {
    "reboiler_duty": (80, 300),
    "absorber_height": (3.05, 12.2),
    "absorber_diameter": (0.25, 1),
    "stripper_height": (3.05, 12.2),
    "stripper_diameter": (0.25, 1),
    "exchanger_area": (5, 40),
    "condenser_area": (2, 40),
    "amine_flow": (2.5, 6),
}
# The designs of Bahakim (2014), who gives no amine flow.
PRINTED = {
    name: dict(zip(RANGES, (*sizes, 3.5), strict=True))
    for name, sizes in {
        "base": (153.6, 6.1, 0.43, 6.1, 0.43, 22.47, 14.40),
        "a": (172.12, 6.1, 0.3005, 3.05, 0.3011, 19.80, 11.10),
        "b": (194.2464, 6.1, 0.3401, 5.3375, 0.6365, 10.8553, 20.3930),
        "c": (180.5022, 6.1, 0.39, 6.1, 0.8722, 10.8933, 20.4159),
        "d": (252, 7.625, 0.837, 6.1, 0.555, 10.8855, 21.2527),
    }.items()
}
UNCERTAINTY = {
    "b": {"flue_gas_co2": stats.norm(0.175, 0.00175)},
    "c": {"flue_gas_co2": stats.uniform(0.1575, 0.035)},
    "d": {
        "flue_gas_co2": stats.norm(0.175, 0.00175),
        "flue_gas_temperature": stats.norm(319, 16),
        "flue_gas_flow": stats.norm(4.01, 0.2),
    },
}


@cache
def balance(cells=20):
    return SteadyStateSystem(freeze(co2_capture_plant(cells=cells)), RANGES)


def solved(design="base", cells=20, **changes):
    return dict(zip(balance(cells).model.index, balance(cells).at(PRINTED[design] | changes), strict=True))


def cost(v):
    return v["capital_cost"] + v["operating_cost"]


def small_design(duty, diameter, condenser, amine):
    """A design with its four other sizes on the bounds at which every optimum has them."""
    return dict(zip(RANGES, (duty, 12.2, diameter, 3.05, 0.25, 5, condenser, amine), strict=True))


@cache
def programme():
    """The cheapest design that meets the capture at one CO2 fraction, the purity at another, and the rest nominally."""
    system = balance()
    design, fractions = ca.SX.sym("design", len(RANGES)), ca.SX.sym("fractions", 3)
    unknowns = ca.SX.sym("unknowns", len(system.unknowns), 3)
    residuals, cases = [], []
    for i in range(3):
        given = dict(zip(RANGES, ca.vertsplit(design), strict=True)) | {"flue_gas_co2": fractions[i]}
        known = ca.vertcat(*(given.get(name, system.model.variable(name).value) for name in system.knowns))
        residual, variables = system.function(unknowns[:, i], known)
        residuals.append(residual)
        cases.append(dict(zip(system.model.index, ca.vertsplit(variables), strict=True)))
    v = cases[2]
    margins = [cases[0]["capture"] - 0.95, cases[1]["purity"] - 0.95, v["lean_loading"] - 0.15]
    margins += [v["reboiler_temperature"] - 383, 393 - v["reboiler_temperature"], v["reflux"], v["cooler_duty"]]
    margins += [0.8 - v["absorber_flooding"], 0.8 - v["stripper_flooding"]]
    variables = ca.vertcat(design, ca.vec(unknowns))
    return Programme(variables, cost(v) / 1e4, ca.vertcat(*residuals, *margins), fractions), len(margins)


def cheapest(for_capture=0.175, for_purity=0.175, **ranges):
    system, (problem, margins) = balance(), programme()
    root = system.solve(system.known(PRINTED["base"]))
    lower, upper = np.transpose(list((RANGES | ranges).values()))
    unbounded = np.full(3 * len(root), np.inf)
    optimum = problem.solve(
        [*PRINTED["base"].values(), *np.tile(root, 3)],
        [for_capture, for_purity, 0.175],
        bounds=([*lower, *-unbounded], [*upper, *unbounded]),
        constraints=(0, [0] * 3 * len(root) + [np.inf] * margins),
    )
    return dict(zip(RANGES, optimum.variables, strict=False))


def test_size():
    assert len(balance().unknowns) == 249
    with pytest.raises(sdc.InputError, match="cells="):
        co2_capture_plant(cells=0)


def test_water_boils_at_one_atmosphere():
    assert saturation_pressure(373.15) == approx(101325, rel=0.005)


@pytest.mark.parametrize("loading", [0.1, 0.3, 0.5])
def test_heat_of_absorption_obeys_van_t_hoff(loading):
    alpha, temperature = ca.SX.sym("loading"), ca.SX.sym("temperature")
    liquid = Solvent(1.0, 7.9, alpha, temperature)
    released = Gas(1.0, 0.0, 0.0, temperature).enthalpy - ca.jacobian(liquid.enthalpy, alpha)
    implied = GAS_CONSTANT * temperature**2 * ca.jacobian(ca.log(liquid.co2_pressure), temperature)
    assert float(ca.Function("ratio", [alpha, temperature], [released / implied])(loading, 340)) == approx(1)


@pytest.mark.parametrize(
    ("design", "printed", "recomputed"),
    [
        ("base", (46600, 6170), (46673, 6174)),
        ("a", (35800, 6918), (35893, 6918)),  # the printed 7420 belongs to another duty
        ("b", (44300, 7810), (44475, 7808)),
        ("c", (51400, 7260), (51489, 7255)),
        ("d", (57600, 10100), (57660, 10129)),
    ],
)
def test_costs_of_the_printed_designs(design, printed, recomputed):
    v = solved(design)
    assert (v["capital_cost"], v["operating_cost"]) == approx(printed, rel=0.005)
    assert (v["capital_cost"], v["operating_cost"]) == approx(recomputed, abs=1)


def test_base_case_against_the_thesis():
    v = solved()
    assert v["capture"] == approx(0.9504, abs=0.04)
    assert v["reboiler_temperature"] == approx(386.9, abs=2)
    assert v["specific_duty"] == approx(5.23, rel=0.05)


def test_base_case():
    v = solved()
    assert [v["capture"], v["purity"]] == approx([0.9200, 0.9682], abs=0.001)
    assert [v["lean_loading"], v["rich_loading"]] == approx([0.2185, 0.4030], abs=0.001)
    assert v["reboiler_temperature"] == approx(388.04, abs=0.05)
    assert v["condenser_temperature"] == approx(306.2, abs=0.2)
    assert v["condenser_duty"] == approx(67, abs=0.5)
    assert v["lean_temperature"] == 314


@pytest.mark.parametrize(("design", "flooding"), [("base", [0.312, 0.183]), ("a", [0.621, 0.409])])
def test_flooding(design, flooding):
    v = solved(design)
    assert [v["absorber_flooding"], v["stripper_flooding"]] == approx(flooding, abs=0.005)


def test_the_narrowest_printed_absorber_is_too_small_but_does_not_flood():
    flooding = [solved("a", absorber_diameter=diameter)["absorber_flooding"] for diameter in (0.263, 0.235)]
    assert flooding == approx([0.8, 1.0], abs=0.005)
    assert solved("a", wetted_area_factor=1.186)["capture"] == approx(0.864, abs=0.002)


@pytest.mark.parametrize(
    ("design", "capture", "purity", "purity_if_areas_swap"),
    [("a", 0.811, 0.902, 0.976), ("b", 0.889, 0.972, 0.815), ("c", 0.920, 0.976, 0.887), ("d", 0.999, 0.942, 0.476)],
)
def test_no_printed_design_meets_both_limits(design, capture, purity, purity_if_areas_swap):
    v = solved(design)
    assert [v["capture"], v["purity"]] == approx([capture, purity], abs=0.002)
    swapped = solved(design, exchanger_area=v["condenser_area"], condenser_area=v["exchanger_area"])
    assert swapped["purity"] == approx(purity_if_areas_swap, abs=0.002)


@pytest.mark.parametrize("design", PRINTED)
def test_balances_close_around_the_whole_plant(design):
    v = solved(design)
    flue_gas = Gas(4.01 * 0.175, 4.01 * 0.025, 4.01 * 0.8, 319)
    vent = Gas(v["absorber_1_gas_co2"], v["absorber_1_gas_water"], flue_gas.nitrogen, v["absorber_1_gas_temperature"])
    product = Gas(v["product_co2"], v["product_water"], 0, v["condenser_temperature"])
    makeup = liquid_water(v["makeup_water"], 314)
    heat = 1e3 * (v["reboiler_duty"] - v["condenser_duty"] - v["cooler_duty"])
    assert flue_gas.co2 == approx(vent.co2 + product.co2, abs=1e-9)
    assert flue_gas.water + makeup.water == approx(vent.water + product.water, abs=1e-9)
    assert flue_gas.enthalpy + makeup.enthalpy + heat == approx(vent.enthalpy + product.enthalpy, abs=1e-5)


@pytest.mark.parametrize("design", PRINTED)
def test_exchanger_follows_the_log_mean_law(design):
    v = solved(design)
    hot_end = v["reboiler_temperature"] - v["exchanger_rich_outlet"]
    cold_end = v["exchanger_lean_outlet"] - v["absorber_20_temperature"]
    log_mean = (hot_end - cold_end) / np.log(hot_end / cold_end)
    assert v["exchanger_duty"] == approx(0.5 * v["exchanger_area"] * log_mean, rel=0.005)


@pytest.mark.parametrize(
    ("name", "value", "capture"),
    [
        ("wetted_area_factor", 0.8, 0.864),
        ("wetted_area_factor", 1.2, 0.952),
        ("wetted_area_factor", 1.186, 0.9504),
        ("amine_flow", 3, 0.903),
        ("amine_flow", 4, 0.922),
        ("exchanger_coefficient", 250, 0.914),
        ("exchanger_coefficient", 1000, 0.923),
    ],
)
def test_capture_against_the_assumptions(name, value, capture):
    assert solved(**{name: value})["capture"] == approx(capture, abs=0.001)


def test_printed_condenser_temperature_gives_the_printed_purity():
    fitted = brentq(lambda u: solved(condenser_coefficient=u)["condenser_temperature"] - 314.3, 100, 150)
    assert fitted == approx(116.5, abs=0.1)
    assert solved(condenser_coefficient=fitted)["purity"] == approx(0.95, abs=0.001)


@pytest.mark.full_size
def test_a_finer_grid_keeps_the_base_capture_but_not_the_profile():
    coarse, fine = solved(), solved(cells=160)
    assert fine["capture"] - coarse["capture"] == approx(-0.002, abs=0.001)
    assert max(coarse[f"absorber_{i + 1}_temperature"] for i in range(20)) == approx(343, abs=0.5)
    assert max(fine[f"absorber_{i + 1}_temperature"] for i in range(160)) == approx(354, abs=0.5)


def test_the_duty_can_be_solved_for():
    v = co2_capture_plant().steady_state(capture=0.95, amine_flow=3.5)
    assert solved(reboiler_duty=v["reboiler_duty"])["capture"] == approx(0.95)


def test_the_guesses_serve_every_design_in_range():
    ranges = RANGES | {"flue_gas_co2": (0.14, 0.21), "flue_gas_temperature": (271, 367), "flue_gas_flow": (3.4, 4.6)}
    for point in qmc.scale(qmc.LatinHypercube(len(ranges), seed=0).random(100), *np.transpose(list(ranges.values()))):
        v = solved(**dict(zip(ranges, point, strict=True)))
        assert v["product_co2"] == approx(v["capture"] * v["flue_gas_flow"] * v["flue_gas_co2"], abs=1e-8)
        assert 0 < v["lean_loading"] < v["rich_loading"]


def test_nominal_optimum():
    design = cheapest()
    assert design == approx(small_design(195.7, 0.307, 2.705, 4.637), rel=0.002)
    assert cost(solved(**design)) == approx(31201, rel=0.003)


def test_nominal_optimum_within_the_range_of_the_printed_designs():
    narrow = {"height": (3.05, 7.625), "diameter": (0.3, 1), "area": (10.8, 40)}
    design = cheapest(**{name: narrow[kind] for name in RANGES if (kind := name.split("_")[1]) in narrow})
    assert list(design.values()) == approx([177.6, 7.625, 0.408, 3.05, 0.30, 10.8, 10.8, 4.04], rel=0.002)
    assert cost(solved(**design)) == approx(41087, rel=0.003)


@pytest.mark.parametrize(
    ("scenario", "capture", "purity", "expected", "sizes"),
    [("b", 0.85, 0.85, 31313, (197.8, 0.3075, 2.719, 4.682)), ("c", 0.85, 0.95, 32041, (210.7, 0.3095, 2.851, 4.959))],
)
def test_optima_at_the_exact_quantiles_of_the_co2_fraction(scenario, capture, purity, expected, sizes):
    fraction = UNCERTAINTY[scenario]["flue_gas_co2"]
    design = cheapest(for_capture=fraction.ppf(capture), for_purity=fraction.ppf(1 - purity))
    assert design == approx(small_design(*sizes), rel=0.002)
    assert cost(solved(**design)) == approx(expected, rel=0.003)


@pytest.mark.parametrize(
    ("scenario", "sizes", "expected", "probabilities"),
    [
        ("b", (197.8, 0.3075, 2.719, 4.682), 31313, (0.850, 0.850)),
        ("c", (210.7, 0.3095, 2.851, 4.959), 32041, (0.850, 0.950)),
        ("d", (213.8, 0.323, 3.125, 4.990), 32905, (0.955, 0.847)),
    ],
)
def test_probabilities_at_the_optima(scenario, sizes, expected, probabilities):
    design, uncertainty = small_design(*sizes), UNCERTAINTY[scenario]
    centre = balance().known(design)
    knowns = np.tile(centre, (1000, 1))
    for name, points in zip(uncertainty, qmc.LatinHypercube(len(uncertainty), seed=0).random(1000).T, strict=True):
        knowns[:, balance().knowns.index(name)] = uncertainty[name].ppf(points)
    values = Ensemble(balance(), ["capture", "purity"]).solve(knowns, centre)
    assert np.isfinite(values).all()
    assert (values >= 0.95).mean(axis=0) == approx(probabilities, abs=0.02)
    assert cost(solved(**design)) == approx(expected, rel=0.003)

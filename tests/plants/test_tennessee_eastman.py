import csv
from functools import cache

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.stats import qmc

from plants.tennessee_eastman import tennessee_eastman_plant
from sdc.model.plant import freeze
from sdc.model.steady.ensemble import Ensemble
from sdc.model.steady.system import SteadyStateSystem
from sdc.optimize.nlp import Programme

# The 41 measurements of Downs and Vogel (1993), in their order, at the base case.
MEASUREMENTS = {
    "a_feed_flow": 0.250521,
    "d_feed_flow": 3664.04,
    "e_feed_flow": 4509.27,
    "ac_feed_flow": 9.34774,
    "recycle_flow": 26.9024,
    "reactor_feed_flow": 42.3388,
    "reactor_pressure": 2705,
    "reactor_level": 75,
    "reactor_temperature": 120.4,
    "purge_flow": 0.337117,
    "separator_temperature": 80.1094,
    "separator_level": 50,
    "separator_pressure": 2633.73,
    "separator_underflow": 25.1602,
    "stripper_level": 50,
    "stripper_pressure": 3102.21,
    "product_flow": 22.9487,
    "stripper_temperature": 65.731,
    "steam_flow": 230.308,
    "compressor_power": 341.434,
    "reactor_coolant_outlet": 94.5993,
    "condenser_coolant_outlet": 77.297,
}
for stream, components, analysis in (
    ("reactor_feed", "abcdef", (32.1876, 8.89327, 26.3833, 6.88201, 18.7763, 1.65673)),
    ("purge", "abcdefgh", (32.9575, 13.8229, 23.9781, 1.25654, 18.5793, 2.26334, 4.84364, 2.29858)),
    ("product", "defgh", (0.0178655, 0.835702, 0.0985769, 53.724, 43.828)),
):
    MEASUREMENTS |= {f"{stream}_{c}": value for c, value in zip(components, analysis, strict=True)}

HELD = {"g_production": 7038, "h_production": 7038, "separator_level": 50, "stripper_level": 50, "agitator": 100}
FIXED_PURGE = HELD | {"reactor_level": 65, "steam_valve": 1}
DECISIONS = ("recycle_valve", "purge_valve", "condenser_coolant_valve", "reactor_temperature", "reactor_feed_a")
UNCERTAIN = {"g_activity": 0.05, "h_activity": 0.05, "ac_feed_b": 0.0005}


@cache
def model(smooth=True, snapshot=False):
    return freeze(tennessee_eastman_plant(smooth=smooth, snapshot=snapshot))


def evaluate(frozen, values):
    """The derivatives and every variable, with the temperatures that the energies imply."""
    argument = np.array([values.get(v.name, v.value) for v in frozen.variables[: frozen.size]], dtype=float)
    temperatures = frozen.span["algebraic"]
    for _ in range(30):
        warmer = argument.copy()
        warmer[temperatures] += 1e-3
        here, there = (frozen.function(point)[1].full().ravel() for point in (argument, warmer))
        argument[temperatures] -= 1e-3 * here / (there - here)
    rates, _, outputs = (part.full().ravel() for part in frozen.function(argument))
    return rates, dict(zip(frozen.index, [*argument, *outputs], strict=True))


class Operation:
    """The cheapest steady state: every unknown of a balance is a variable, and so is each known in `free`."""

    def __init__(self, balance, free):
        self.balance, self.free = balance, tuple(free)
        self.unknown, self.known = ca.SX.sym("unknown", len(balance.unknowns)), ca.SX.sym("known", len(balance.knowns))
        self.residual, variables = balance.function(self.unknown, self.known)
        self.v = dict(zip(balance.model.index, variables.elements(), strict=True))
        self.variables = ca.vertcat(self.unknown, self.known)
        self.equations = [self.residual]

    def response(self, name):
        """Add the steady state's derivative by a known as variables. Returns the derivative of any variable."""
        slope = ca.SX.sym("slope", self.unknown.numel())
        direction = ca.vertcat(slope, ca.DM([known == name for known in self.balance.knowns]))
        point = ca.vertcat(self.unknown, self.known)
        self.variables = ca.vertcat(self.variables, slope)
        self.equations.append(ca.jtimes(self.residual, point, direction))
        return lambda variable: ca.jtimes(self.v[variable], point, direction)

    def solver(self, margins, parameter=None):
        """A function from a start, by name, to the optimum at which no margin is negative."""
        frozen, names = self.balance.model, (*self.balance.unknowns, *self.balance.knowns)
        equations = ca.vertcat(*self.equations)
        programme = Programme(self.variables, self.v["operating_cost"], ca.vertcat(equations, *margins), parameter)
        everything = ca.Function("everything", [self.variables], [ca.vertcat(*self.v.values())])
        first_guess = ca.Function("slopes", [self.variables], [equations, ca.jacobian(equations, self.variables)])

        def solve(start, parameters=(), **ranges):
            guess = np.zeros(self.variables.numel())
            guess[: len(names)] = [start[name] for name in names]
            if len(guess) > len(names):
                residual, jacobian = (part.full()[self.unknown.numel() :] for part in first_guess(guess))
                guess[len(names) :] = -np.linalg.solve(jacobian[:, len(names) :], residual[:, 0])
            bounds = np.tile([-np.inf, np.inf], (len(guess), 1))
            for i, name in enumerate(names):
                if i >= self.unknown.numel() and name not in self.free:
                    bounds[i] = start[name]
                else:
                    default = (1, 100) if name in frozen.names("input") else frozen.variable(name).bounds
                    bounds[i] = ranges.get(name, default)
            upper = [0] * equations.numel() + [np.inf] * len(margins)
            optimum = programme.solve(guess, parameters, bounds=bounds.T, constraints=(0, upper))
            return dict(zip(frozen.index, everything(optimum.variables).full().ravel(), strict=True))

        return solve


@cache
def fixed_purge():
    return SteadyStateSystem(model(), [*FIXED_PURGE, *DECISIONS])


@cache
def nominal_solver():
    problem = Operation(fixed_purge(), [*DECISIONS, "reactor_level", "steam_valve"])
    return problem.solver([2800 - problem.v["reactor_pressure"], problem.v["reactor_level"] - 65])


@cache
def optimum():
    return nominal_solver()(evaluate(model(), {})[1] | HELD)


def sampled(balance, design, names):
    """The variables in `names` at 8192 Sobol samples of the uncertain parameters."""
    centre = balance.known(design)
    knowns = np.tile(centre, (8192, 1))
    normal = stats.norm.ppf(qmc.Sobol(3, seed=0).random(len(knowns)))
    knowns[:, [balance.knowns.index(name) for name in UNCERTAIN]] += normal * list(UNCERTAIN.values())
    values = Ensemble(balance, names).solve(knowns, centre)
    assert np.isfinite(values).all()
    return values.T


@pytest.mark.parametrize("smooth", [False, True])
def test_matches_the_original_program_away_from_steady_state(third_party, smooth):
    frozen = model(smooth)
    with (third_party / "tennessee-eastman-points.csv").open() as file:
        points = [row for row in csv.DictReader(file) if not smooth or row["regime"] == "interior"]
    assert len(points) == (8 if smooth else 12)
    for point in points:
        x, u, d, kappa, rates, measurements = (
            np.array([float(point[f"{prefix}{i + 1}"]) for i in range(count)])
            for prefix, count in {"x": 50, "u": 12, "d": 7, "kappa": 2, "dx": 50, "y": 41}.items()
        )
        values = dict(zip(frozen.names("state", "input"), [*x, *u], strict=True)) | {
            "ac_feed_a": 0.485 - 0.03 * d[0] - 0.00243719 * d[1],
            "ac_feed_b": 0.005 + 0.005 * d[1],
            "d_feed_temperature": 45 + 5 * d[2],
            "reactor_coolant_supply": 35 + 5 * d[3],
            "condenser_coolant_supply": 40 + 5 * d[4],
            "a_feed_availability": 1 - d[5],
            "ac_feed_availability": 1 - 0.2 * d[6],
            "g_activity": kappa[0],
            "h_activity": kappa[1],
        }
        computed, v = evaluate(frozen, values)
        np.testing.assert_allclose(computed, rates, rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose([v[name] for name in MEASUREMENTS], measurements, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("smooth", [False, True])
def test_base_case(smooth):
    rates, v = evaluate(model(smooth), {})
    assert len(rates) == 50
    assert np.abs(rates).max() == approx(9.3e-4, abs=1e-5)
    assert {name: v[name] for name in MEASUREMENTS} == approx(MEASUREMENTS, rel=1e-5)
    assert v["operating_cost"] == approx(170.626, abs=0.005)
    assert evaluate(model(smooth), {"a_price": 2.206})[1]["operating_cost"] == approx(170.611, abs=0.005)


def test_base_case_is_stiff_unstable_and_has_two_integrators():
    valves = {v.name: v.value for v in model().variables if v.role == "input"}
    del valves["separator_valve"], valves["product_valve"]
    linear = tennessee_eastman_plant().linearize(**valves, separator_level=50, stripper_level=50)
    eigenvalues = np.sort_complex(np.linalg.eigvals(linear.A))
    assert eigenvalues[0] == approx(-1968.07, abs=0.1)
    assert eigenvalues[-6:] == approx([0, 0, 0.025 - 0.155j, 0.025 + 0.155j, 3.065 - 5.084j, 3.065 + 5.084j], abs=1e-3)


@pytest.mark.parametrize(
    "upset",
    [{"reactor_a": 0}, {"reactor_c": 0}, {"separator_valve_position": 0}, {"mixer_a": 1}, {"separator_a": 200}],
    ids=str,
)
def test_derivatives_stay_finite_beyond_the_switches(upset):
    frozen = model(smooth=False)
    v = evaluate(frozen, upset)[1]
    argument, rates, _, _ = frozen.symbols()
    slopes = ca.Function("slopes", [argument], [rates, ca.jacobian(rates, argument)])
    assert all(np.isfinite(part.full()).all() for part in slopes(list(v.values())[: frozen.size]))


def test_minimum_of_the_thesis():
    v = optimum()
    valves = [62.782, 53.219, 27.597, 60.505, 63.706, 20.996, 36.813, 46.616, 1, 34.746, 100, 100]
    assert v["operating_cost"] == approx(112.580, abs=0.005)
    assert [v[name] for name in model().names("input")] == approx(valves, abs=0.05)
    assert [v["reactor_g"], v["reactor_b"], v["reactor_energy"]] == approx([135.362, 7.522, 2.580], abs=0.002)
    assert [v["reactor_pressure"], v["reactor_level"]] == approx([2800, 65])
    costs = [v[f"{name}_cost"] for name in ("purge", "product_loss", "compressor", "steam")]
    assert costs == approx([56.825, 37.971, 17.575, 0.209], abs=0.002)


@pytest.mark.parametrize(("price", "cost"), [(2.209, 114.323), (2.206, 114.314)])
def test_minimum_of_ricker(price, cost):
    shut = nominal_solver()(evaluate(model(), {"a_price": price})[1] | HELD, recycle_valve=(1, 1))
    v = nominal_solver()(shut)
    valves = [62.935, 53.147, 26.248, 60.566, 1, 25.770, 37.266, 46.444, 1, 35.992, 12.431, 100]
    assert v["operating_cost"] == approx(cost, abs=0.005)
    assert [v[name] for name in model().names("input")] == approx(valves, abs=0.01)


@pytest.mark.parametrize(("recycle", "cost"), [((0, 0), 114.044), ((0, 100), 112.496)])
def test_minima_if_valves_may_shut(recycle, cost):
    v = nominal_solver()(evaluate(model(), {})[1] | HELD, recycle_valve=recycle, steam_valve=(0, 100))
    assert v["operating_cost"] == approx(cost, abs=0.005)


@pytest.mark.parametrize(("opening", "cost"), [(10, 115.37), (20, 115.47), (40, 114.04)])
def test_a_ridge_parts_the_two_minima(opening, cost):
    v = nominal_solver()(evaluate(model(), {})[1] | HELD, recycle_valve=(opening, opening))
    assert v["operating_cost"] == approx(cost, abs=0.01)


@pytest.mark.parametrize("smooth", [False, True])
def test_steady_state_reaches_the_optimum_from_the_base_case(smooth):
    decisions = dict(zip(DECISIONS, (63.706, 20.996, 100, 125.183, 36.085), strict=True))
    v = tennessee_eastman_plant(smooth=smooth).steady_state(**FIXED_PURGE, **decisions)
    assert v["operating_cost"] == approx(112.580, abs=0.005)
    assert v["reactor_pressure"] == approx(2800, abs=0.1)


@cache
def snapshot_solver():
    free = ["g_production", "h_production", "reactor_level", "steam_valve", *DECISIONS]
    problem = Operation(SteadyStateSystem(model(snapshot=True), [*FIXED_PURGE, *DECISIONS]), free)
    response, v, shift = problem.response("extra_reactor_g"), problem.v, ca.SX.sym("shift")
    margins = [
        2800 - v["snapshot_pressure"] + shift * response("snapshot_pressure"),
        v["snapshot_level"] - shift * response("snapshot_level") - 65,
        v["g_production"] - 7038,
        v["h_production"] - 7038,
    ]
    return problem.solver(margins, shift)


@pytest.mark.parametrize(
    ("deviation", "probability", "pressure", "level", "cost"),
    [
        (3.384, 0.6827, 2788.1, 65.238, 113.870),
        (3.384, 0.9545, 2755.6, 65.839, 118.224),
        (3.384, 0.9973, 2727.0, 66.380, 122.961),
        (1.8396, 0.6827, 2793.6, 65.130, 113.250),
        (1.8396, 0.9545, 2776.5, 65.459, 115.293),
        (1.8396, 0.9973, 2760.5, 65.752, 117.500),
    ],
)
def test_first_order_back_off_from_a_snapshot(deviation, probability, pressure, level, cost):
    start = optimum() | {"extra_reactor_g": 0, "snapshot_temperature": optimum()["reactor_temperature"]}
    v = snapshot_solver()(start, [deviation * stats.norm.ppf(probability)], reactor_g=(135.363, 135.363))
    assert v["reactor_pressure"] == approx(pressure, abs=0.3)
    assert v["reactor_level"] == approx(level, abs=0.003)
    assert v["operating_cost"] == approx(cost, abs=0.02)


def test_pressure_sensitivities_at_the_optimum():
    balance = fixed_purge()
    known = balance.known(optimum())
    columns = [balance.knowns.index(name) for name in UNCERTAIN]
    slopes = Ensemble(balance, ["reactor_pressure"]).jacobians(balance.solve(known)[None], known[None], columns)
    assert slopes[0, 0] * list(UNCERTAIN.values()) == approx([-0.84, -27.88, 28.52], abs=0.05)


def test_the_optimum_breaks_the_pressure_limit_half_the_time():
    pressure, cost = sampled(fixed_purge(), optimum(), ["reactor_pressure", "operating_cost"])
    assert np.mean(pressure <= 2800) == approx(0.484, abs=0.01)
    assert np.mean(pressure > 2895) == approx(0.017, abs=0.002)
    assert cost.mean() == approx(113.06, abs=0.05)


@cache
def first_order_solver():
    problem, quantile = Operation(fixed_purge(), DECISIONS), ca.SX.sym("quantile")
    variance = sum((sd * problem.response(name)("reactor_pressure")) ** 2 for name, sd in UNCERTAIN.items())
    return problem.solver([2800 - problem.v["reactor_pressure"] - quantile * ca.sqrt(variance)], quantile)


@pytest.mark.parametrize(
    ("probability", "cost", "reached", "tolerance"),
    [(0.6827, 114.239, 0.664, 0.01), (0.9545, 118.708, 0.939, 0.005), (0.9973, 123.036, 0.9928, 0.002)],
)
def test_first_order_designs_miss_their_probability(probability, cost, reached, tolerance):
    design = first_order_solver()(optimum(), [stats.norm.ppf(probability)])
    assert design["operating_cost"] == approx(cost, abs=0.02)
    assert np.mean(sampled(fixed_purge(), design, ["reactor_pressure"]) <= 2800) == approx(reached, abs=tolerance)


@pytest.mark.parametrize(
    ("decisions", "cost", "reached", "tolerance"),
    [
        ((62.96, 21.72, 100, 125.16, 35.96), 114.43, 0.6827, 0.01),
        ((61.22, 23.65, 100, 125.12, 35.68), 119.38, 0.9545, 0.005),
        ((59.67, 25.67, 100, 125.10, 35.45), 124.66, 0.9973, 0.001),
    ],
)
def test_designs_found_by_quadrature_reach_their_probability(decisions, cost, reached, tolerance):
    design = FIXED_PURGE | dict(zip(DECISIONS, decisions, strict=True))
    assert fixed_purge().at(design)[model().index["operating_cost"]] == approx(cost, abs=0.1)
    assert np.mean(sampled(fixed_purge(), design, ["reactor_pressure"]) <= 2800) == approx(reached, abs=tolerance)


def test_pressure_control_by_the_purge_costs_little():
    balance = SteadyStateSystem(model(), {*FIXED_PURGE, *DECISIONS, "reactor_pressure"} - {"purge_valve"})
    (cost,) = sampled(balance, optimum(), ["operating_cost"])
    assert cost.mean() == approx(113.36, abs=0.05)

"""Risk designs whose answers are known in closed form."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from experiments import stirred_tank_risk
from sdc.studies import session
from tests.coded import warned

approx = pytest.approx
QUICK = {"runs": 1024, "verification_runs": 2048, "loss_runs": 0}


def bowl(**changes):
    """The best (x, y) is (a, b), so the loss is the squared error of the parameters."""
    plant = sdc.Plant("bowl")
    x, y, a, _ = (plant.parameter(name, 1.0) for name in "xyab")
    plant.output("sum", x + y)
    plant.output("gap", x - a)
    arguments = {
        "decisions": {"x": sdc.Range(-10, 10), "y": sdc.Range(-10, 10)},
        "uncertainty": {"a": st.norm(2, 0.3), "b": st.norm(3, 0.4)},
        "costs": {"miss": lambda v: (v["x"] - v["a"]) ** 2 + (v["y"] - v["b"]) ** 2},
    }
    return sdc.RiskDesign(plant, **arguments | QUICK | changes)


def dynamic_tank():
    plant = sdc.Plant("tank with balances")
    volume, k1, k2 = plant.parameter("volume", 4), plant.parameter("k1", 2.5), plant.parameter("k2", 1)
    feed, flow = plant.parameter("feed", 1000), plant.input("flow", guess=10)
    a, b, c = (plant.state(name, 300, bounds=(0, None) if name == "a" else (None, None)) for name in "abc")
    plant.output("residence_time", volume / flow)
    plant.ode(a, flow / volume * (feed - a) - k1 * a)
    plant.ode(b, -flow / volume * b + k1 * a - k2 * b)
    plant.ode(c, -flow / volume * c + k2 * b)
    return plant


@pytest.mark.slow
def test_states_and_a_solved_input_are_eliminated_exactly():
    explicit = replace(stirred_tank_risk.study(correlation=0.4), **QUICK)
    expected, result = explicit.run(workers=1), replace(explicit, plant=dynamic_tank()).run(workers=1)
    assert result.decisions == approx(expected.decisions, rel=1e-6)
    assert result.costs == approx(expected.costs, rel=1e-6)
    for name, row in expected.details["loss_matrix"].items():
        assert result.details["loss_matrix"][name] == approx(row, rel=1e-6)
    quantile = [r.details["designs"]["quantile"]["decisions"] for r in (result, expected)]
    assert quantile[0] == approx(quantile[1], rel=1e-2)


@settings(max_examples=6)
@given(some.integers(0, 10**6), some.booleans())
def test_a_quadratic_profit_has_exact_moments_and_loss(seed, log):
    rng = np.random.default_rng(seed)
    coupling, root = rng.uniform(0.2, 1, (2, 2)), rng.normal(0, 0.2, (2, 2))
    covariance, mean = root @ root.T + 1e-3 * np.eye(2), np.array([2.0, 3.0])

    def profit(v):
        z = ca.vertcat(v["x"], v["y"])
        return ca.dot(z, coupling @ ca.vertcat(v["a"], v["b"])) - ca.sumsqr(z) / 2 + v["a"] * v["b"]

    details = (
        bowl(
            decisions=dict.fromkeys("xy", sdc.Range(0.01, 50, log=log)),
            uncertainty={("a", "b"): st.multivariate_normal(mean, covariance)},
            costs=None,
            profits={"all": profit},
        )
        .run(workers=1)
        .details
    )
    best, nominal = coupling @ mean, details["designs"]["nominal"]
    slope = coupling.T @ best + mean[::-1]
    assert list(nominal["decisions"].values()) == approx(best, rel=1e-6)
    assert nominal["bias"] == approx(covariance[0, 1], rel=1e-6)
    assert nominal["spread"] == approx(math.sqrt(slope @ covariance @ slope), rel=1e-6)
    assert details["cost_of_uncertainty"] == approx(np.trace(coupling.T @ coupling @ covariance) / 2, rel=1e-6)


def test_learning_one_of_two_correlated_parameters_tells_about_the_other():
    joined = sdc.Correlated([st.norm(2, 0.3), st.norm(3, 0.4)], 0.5)
    part = bowl(uncertainty={("a", "b"): joined}).run(workers=1).details["by_parameter"]["a"]
    assert part == approx({"share": 0.09, "worth_knowing": 0.09 + 0.25 * 0.16})


def test_setting_errors_add_bias_and_spread_but_no_cost_of_uncertainty():
    result = bowl(setting_errors={"x": st.norm(0, 0.5)}).evaluate({"x": 3, "y": 3}, workers=1)
    figures = result.details["designs"]["given"]
    assert [figures["bias"], figures["spread"]] == approx([0.09 + 0.16 + 0.25, 2 * math.sqrt(0.09 + 0.25)])
    assert figures["sampled"]["mean"] == approx(figures["mean"], rel=0.01)
    assert result.details["cost_of_uncertainty"] == approx(0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "loss", "active"),
    [
        ({"limits": [sdc.Limit("sum", upper=1)]}, 0.25 / 2, "sum ≤ 1"),
        ({"decisions": {"x": sdc.Range(-10, 0), "y": sdc.Range(-10, 10)}}, 0.16, "x at its upper bound"),
        ({"limits": [sdc.Limit("gap", upper=-2)]}, 0.25, "gap ≤ -2"),
    ],
)
def test_what_binds_at_the_optimum_shapes_the_loss(changes, loss, active):
    details = bowl(loss_runs=128, **changes).run(workers=1).details
    assert details["cost_of_uncertainty"] == approx(loss, rel=1e-6)
    assert details["sampled_loss"]["mean"] == approx(loss, rel=0.1)
    assert details["active"] == [active]


@pytest.mark.slow
def test_a_curved_limit_enters_through_the_lagrangian():
    """The best point of the unit circle follows the direction of (a, b), and loses |(a, b)| × angle² / 2."""
    study = bowl(costs={"all": lambda v: -v["a"] * v["x"] - v["b"] * v["y"]})
    x, y = (study.plant._expressions[name] for name in "xy")
    study.plant.output("square", x**2 + y**2)
    uncertainty = {"a": st.norm(3, 0.1), "b": st.norm(4, 0.1)}
    details = replace(study, uncertainty=uncertainty, limits=[sdc.Limit("square", upper=1)]).run(workers=1).details
    assert details["cost_of_uncertainty"] == approx(5 * (0.1 / 5) ** 2 / 2, rel=1e-5)


@pytest.mark.slow
def test_a_limit_that_binds_only_sometimes_is_warned_of():
    result = bowl(limits=[sdc.Limit("sum", upper=5.05)], loss_runs=64).run(workers=1)
    changes = result.details["sampled_loss"]["active_set_changes"]
    assert any(f"{100 * changes:.0f} %" in text for text in warned(result, "poor-approximation"))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["riskless", "quantile"])
def test_a_limit_with_a_probability_is_backed_off_and_verified(criterion):
    study = bowl(
        decisions={"x": sdc.Range(-10, 10), "y": 3},
        costs={"shortfall": lambda v: 10 - v["x"]},
        limits=[sdc.Limit("gap", upper=0, probability=0.95)],
        criterion=criterion,
        verification_runs=20_000,
    )
    exact = st.norm(2, 0.3).ppf(0.05)
    assert study.run(workers=1, tighten=False).decisions["x"] == approx(exact, abs=0.005)
    result = study.run(workers=1)
    assert result.status == "verified" and exact - 0.04 < result.decisions["x"] < exact
    assert result.figures()


@pytest.mark.slow
def test_limits_that_no_design_keeps():
    result = bowl(limits=[sdc.Limit("sum", lower=30)]).run(workers=1)
    assert result.status == "infeasible" and result.figures() and "sum ≥ 30" in str(result)
    assert "nominal-limit" not in result.warning_codes
    narrow = bowl(limits=[sdc.Limit("gap", lower=-0.1, upper=0.1, probability=0.9)]).run(workers=1)
    assert narrow.status == "infeasible"


def test_a_fixed_design_has_risk_but_nothing_to_regret():
    result = bowl(decisions={"x": 1, "y": 3}, loss_runs=4).run(workers=1)
    assert result.details["cost_of_uncertainty"] == 0
    assert result.objective == approx(1 + 0.25 + st.norm.ppf(0.99) * 0.6)


@pytest.mark.slow_variants
@pytest.mark.parametrize(("runs", "trusted"), [(4, False), (64, True)])
def test_only_enough_samples_overrule_the_second_order(runs, trusted):
    costs = {"steep": lambda v: (v["x"] - v["a"]) ** 2 + 30 * (v["x"] - v["a"]) ** 4}
    result = bowl(decisions={"x": sdc.Range(-10, 10)}, costs=costs, loss_runs=runs).run(workers=1)
    assert ("poor-approximation" in result.warning_codes) == trusted
    assert any("loss_runs=" in text for text in result.details["notes"]) != trusted


@pytest.mark.slow
def test_workers_give_the_same_samples(monkeypatch):
    monkeypatch.setattr(session, "WORTH_WORKERS", 0)
    study = bowl(limits=[sdc.Limit("gap", upper=0, probability=0.9)], loss_runs=4)
    alone, shared = study.run(workers=1), study.run(workers=2)
    assert (alone.limits, alone.details["designs"]) == (shared.limits, shared.details["designs"])


@pytest.mark.filterwarnings("error")
def test_numpy_functions_in_a_cost_are_silent():
    costs = {"all": lambda v: np.exp(v["x"]) - v["a"] * v["x"]}
    designs = bowl(decisions={"x": sdc.Range(-3, 3)}, costs=costs).run(workers=1).details["designs"]
    assert designs["nominal"]["decisions"]["x"] == approx(math.log(2))


def test_a_skewed_cost_is_caught_by_the_samples():
    result = bowl().run(workers=1)
    assert "poor-fit" in result.warning_codes


def test_samples_without_a_steady_state_count_as_the_worst():
    costs = {"root": lambda v: (v["x"] - 1) ** 2 + (v["y"] - 1) ** 2 - ca.sqrt(v["a"] - 1.2)}
    result = bowl(costs=costs, criterion="quantile", probability=0.9).run(workers=1)
    assert result.objective == approx(-math.sqrt(st.norm(2, 0.3).ppf(0.1) - 1.2), abs=0.005)
    assert "failed-runs" in result.warning_codes
    with pytest.raises(sdc.SolverError, match="no steady state"):
        bowl(costs=costs, criterion="quantile", probability=0.999, runs=8192).run(workers=1)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda v: (v["x"] - v["a"]) ** 2, "moving 'y' loses nothing"),
        (lambda v: (v["x"] + v["y"] - v["a"]) ** 2, "moving 'x' and 'y' loses nothing"),
        (lambda v: (v["x"] - v["a"]) ** 4 + (v["y"] - v["b"]) ** 2, "moving 'x' loses nothing"),
    ],
)
def test_a_point_that_is_no_strict_optimum_is_refused(cost, message):
    with pytest.raises(sdc.InputError, match=f"no strict optimum: {message}"):
        bowl(costs={"cost": cost}).run(workers=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uncertainty": {}}, "uncertainty= is empty"),
        ({"uncertainty": {"aa": st.norm()}}, "Did you mean 'a'"),
        ({"uncertainty": {"a": st.cauchy()}}, "'a'.*no finite, positive variance"),
        ({"uncertainty": {"x": st.norm()}}, "'x' is both a decision and uncertain"),
        ({"setting_errors": {"a": st.norm()}}, "'a' in setting_errors="),
        ({"decisions": {"x": sdc.Integer(0, 99)}}, "have 100 combinations"),
        ({"decisions": {"x": 1, "a": 2}}, "'a' is both a decision and uncertain"),
        ({"costs": {}}, "costs= is empty"),
        ({"costs": {"text": lambda v: "3"}}, "'text'.* returned '3'"),
        ({"costs": {"branch": lambda v: max(v["x"], 0)}}, "'branch'.*Write casadi.if_else, casadi.fmin"),
        ({"costs": {"mean": lambda v: v.mean("x")}}, r"has no v.mean\(\). Price one outcome with v\[name\]"),
        ({"costs": {"dot": lambda v: v.x}}, r"Write v\['x'\]"),
        ({"criterion": "mean"}, "Unknown criterion"),
        ({"probability": 0.01}, "Did you mean 0.99"),
        ({"criterion": "quantile", "runs": 100}, "at least 500"),
    ],
)
def test_mistakes_are_named_at_once(changes, message):
    with pytest.raises(sdc.InputError, match=message):
        bowl(**changes)


def test_a_covariance_that_is_not_positive_semidefinite_is_named():
    with pytest.raises(sdc.InputError, match="not positive semidefinite"):
        bowl(uncertainty={("a", "b"): sdc.Correlated([st.norm(2, 1), st.norm(3, 1)], 1.2)})


def test_the_math_module_in_a_cost_is_named():
    with pytest.raises(sdc.InputError, match=r"'growth'.*casadi"):
        bowl(costs={"growth": lambda v: math.exp(v["x"])}).run(workers=1)


@pytest.mark.slow_variants
@pytest.mark.parametrize("criterion", ["riskless", "quantile"])
def test_the_nearest_design_is_nearest_to_the_probability_asked(criterion):
    """The nominal optimum has x = 2, but x = 1.9 misses the limit by less."""
    decisions, limits = {"x": sdc.Range(1.9, 10), "y": 3}, [sdc.Limit("gap", upper=0.1, probability=0.95)]
    result = bowl(decisions=decisions, limits=limits, criterion=criterion).run(workers=1)
    assert (result.status, result.decisions["x"]) == ("infeasible", 1.9)
    assert result.limits[0].index == approx(1.9 - st.norm(2, 0.3).ppf(0.05), abs=0.01)


@pytest.mark.slow
def test_the_summary_shows_what_a_better_looking_design_breaks():
    result = bowl(limits=[sdc.Limit("gap", upper=0, probability=0.9)], loss_runs=4).run(workers=1)
    row = next(line for line in str(result).splitlines() if line.startswith("samples that break gap ≤ 0"))
    nominal, riskless, _ = (float(share) for share in row.split("≤ 0")[1].split("%")[:3])
    assert nominal == approx(50, abs=0.5) and riskless < 10
    assert "Sampled, it is" in " ".join(str(result).split())


def test_an_evaluation_returns_the_very_values_given():
    assert bowl().evaluate({"x": 0.1, "y": 12.3}, workers=1).decisions == {"x": 0.1, "y": 12.3}

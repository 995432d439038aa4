import json
import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.studies import session
from sdc.studies.chance import descent

Z90 = st.norm.ppf(0.9)


def design(response, **arguments):
    """The least z for which y = response(x, a) − z stays below zero in nine runs of ten."""
    plant = sdc.Plant("toy")
    x, z, a = (plant.parameter(name, 1.0) for name in "xza")
    plant.output("y", response(x, a) - z)
    defaults = {
        "decisions": {"z": sdc.Range(-5, 5)},
        "uncertainty": {"a": st.norm(0, 1)},
        "limits": [sdc.Limit("y", upper=0, probability=0.9)],
        "costs": {"z": lambda v: v["z"]},
        "runs": 4096,
        "verification_runs": 20_000,
    }
    return sdc.ChanceDesign(plant, **defaults | arguments)


def run(study, **flags):
    return study.run(**{"workers": 1, "candidates": 2} | flags)


def tank(**arguments):
    plant = sdc.Plant("tank")
    level, valve = plant.state("level", unit="m"), plant.input("valve", bounds=(0, 1))
    plant.ode(level, plant.disturbance("feed", 2.0) - plant.parameter("size", 4.0) * valve * ca.sqrt(level))
    defaults = {
        "decisions": {"size": sdc.Range(0.5, 10), "level": sdc.Range(0.5, 4)},
        "uncertainty": {"feed": st.norm(2, 0.2)},
        "costs": {"capital": lambda v: v["size"] + v["level"] / 2},
        "runs": 4096,
        "verification_runs": 20_000,
    }
    return sdc.ChanceDesign(plant, **defaults | arguments)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (sdc.Series(), 0.01),
        (sdc.Series(6, "latin"), 0.01),
        (sdc.Sampling("halton"), 0.01),
        (sdc.Sampling("random"), 0.05),
    ],
    ids=repr,
)
def test_each_method_finds_a_lognormal_quantile(method, tolerance):
    result = run(design(lambda x, a: ca.exp(a / 2), method=method), tighten=False)
    assert result.decisions["z"] == pytest.approx(math.exp(Z90 / 2), rel=tolerance)


@pytest.mark.slow
def test_tightening_makes_a_first_order_design_true():
    study = design(lambda x, a: ca.exp(a / 2), method=sdc.Series(1))
    alone, tightened = run(study, tighten=False), run(study)
    assert (alone.status, alone.decisions["z"]) == ("unverified", pytest.approx(1 + Z90 / 2))
    assert tightened.status == "verified"
    assert 0.9 < st.lognorm(0.5).cdf(tightened.decisions["z"]) < 0.915


def test_the_default_samples_a_plant_that_no_series_fits():
    result = run(design(lambda x, a: ca.fabs(a)), tighten=False)
    assert result.details["method"]["name"] == "sampling"
    assert result.decisions["z"] == pytest.approx(st.norm.ppf(0.95), abs=0.01)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "source", [st.uniform(0, 2), st.cauchy(), st.poisson(2), st.gamma(2)], ids=lambda d: d.dist.name
)
def test_any_distribution(source):
    result = run(design(lambda x, a: a, uncertainty={"a": source}), tighten=False)
    assert result.decisions["z"] == pytest.approx(source.ppf(0.9), rel=0.01)


@pytest.mark.slow_variants
@pytest.mark.parametrize("method", [sdc.Series(1), sdc.Series(2), sdc.Sampling()], ids=repr)
def test_correlated_inputs(method):
    uncertainty = {("x", "a"): st.multivariate_normal([0, 0], [[1, -1.2], [-1.2, 4]])}
    result = run(design(lambda x, a: x + a, uncertainty=uncertainty, method=method), tighten=False)
    assert result.decisions["z"] == pytest.approx(Z90 * math.sqrt(2.6), abs=0.02)


def test_a_worst_case_whose_optimum_lies_between_two_corners():
    decisions = {"x": sdc.Range(-5, 5), "z": sdc.Range(-5, 5)}
    result = run(design(lambda x, a: (x - a) ** 2 / 10, decisions=decisions, method=sdc.WorstCase()))
    assert result.decisions == pytest.approx({"x": 0, "z": 0.9}, abs=1e-4)
    assert not result.details["warnings"]


@pytest.mark.slow
def test_several_starts_find_the_better_of_two_minima():
    study = design(lambda x, a: a + (x**2 - 1) ** 2 + x / 5, decisions={"x": sdc.Range(-2, 2), "z": sdc.Range(-5, 5)})
    optima = run(study, candidates=8, tighten=False).details["optima"]
    least, _, other = np.sort(np.roots([4, 0, -4, 0.2]))
    assert [each["decisions"]["x"] for each in optima] == pytest.approx([least, other], abs=1e-3)


def test_costs_made_of_statistics_get_a_confidence_interval():
    profits = {
        "mean": lambda v: -v.mean("y"),
        "spread": lambda v: -v.std("y"),
        "tail": lambda v: v.lowest("a", 0.9) + max(v.highest("a", 0.9), 0),
    }
    decisions = {"x": sdc.Range(0.01, 100, log=True), "z": 0}
    result = run(design(lambda x, a: x * a + 4 / x, decisions=decisions, limits=[], costs=None, profits=profits))
    low, high = result.details["objective_interval"]["ends"]
    assert (result.status, result.decisions["x"]) == ("solved", pytest.approx(2, abs=0.01))
    assert -4.02 < low < -4 < high < -3.98


def test_named_options_and_integers_are_enumerated():
    plant = sdc.Plant("pumps")
    kind = plant.choice("kind", ["small", "large"])
    plant.output("flow", plant.parameter("count", 1) * kind({"small": 1, "large": 2.5}) * plant.parameter("wear", 1))
    study = sdc.ChanceDesign(
        plant,
        decisions={"kind": sdc.Choice(["small", "large"]), "count": sdc.Integer(1, 8)},
        uncertainty={"wear": st.uniform(0.7, 0.3)},
        limits=[sdc.Limit("flow", lower=4, probability=0.9)],
        costs={"pumps": lambda v: v["count"] * (2.1 if v["kind"] == "large" else 1)},
        runs=1024,
    )
    assert run(study).decisions == {"kind": "small", "count": 6}


@pytest.mark.slow
@pytest.mark.parametrize("method", [sdc.Series(), sdc.Sampling()], ids=repr)
def test_a_held_level_whose_valve_may_seldom_saturate(method):
    result = run(tank(limits=[sdc.Limit("valve", upper=1, probability=0.95)], method=method))
    size, level = result.decisions["size"], result.decisions["level"]
    assert (result.status, size) == ("verified", pytest.approx(level, rel=1e-4))
    assert 0.95 < st.norm(2, 0.2).cdf(size * math.sqrt(level)) < 0.96


def test_limits_that_nothing_uncertain_moves_need_no_sample():
    limits = [sdc.Limit("size", upper=3, probability=0.999999), sdc.Limit("level", lower=1, probability=0.9)]
    result = run(tank(limits=[*limits, sdc.Limit("valve", lower=0.1)]))
    assert result.status == "verified"
    assert [(row.achieved, row.runs) for row in result.limits] == [(1, 0), (1, 0), (None, 0)]
    assert result.objective == pytest.approx(1.5 * 2 ** (2 / 3))  # the valve is fully open, at its own bound


@pytest.mark.slow
def test_a_failed_sample_counts_as_a_violation():
    result = run(design(lambda x, a: ca.sqrt(a + st.norm.ppf(0.95))), tighten=False)
    assert result.decisions["z"] == pytest.approx(math.sqrt(2 * st.norm.ppf(0.95)), abs=0.01)
    assert result.details["verification"]["failed"] == pytest.approx(1000, abs=120)
    assert result.warning_codes[0] == "failed-runs"


def test_the_joint_probability():
    limits = [sdc.Limit("y", lower=-1, upper=1, probability=0.5)]
    result = design(lambda x, a: a, limits=limits).evaluate({"z": 0}, workers=1)
    assert result.details["verification"]["joint"] == pytest.approx(0.6827, abs=0.01)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "response", [lambda x, a: 10 * a, lambda x, a: ca.sqrt(a + 1)], ids=["too wide", "fails often"]
)
def test_a_probability_out_of_reach_is_infeasible_and_named(response):
    result = run(design(response))
    assert (result.status, result.details["verification"]["short"]) == ("infeasible", ["y ≤ 0"])
    assert "y ≤ 0" in str(result)
    assert result.figures()


@pytest.mark.slow
def test_the_report_shows_the_series_the_orders_and_the_inputs(tmp_path, no_report):
    uncertainty = {"a": st.norm(0, 1), "x": st.norm(0, 0.1)}
    run(design(lambda x, a: ca.exp(a / 2) + x, uncertainty=uncertainty), out=tmp_path / "run")
    result = sdc.load(tmp_path / "run")
    assert {"y: series and plant", "Design against the order"} <= set(result.figures())
    assert "a matters most" in str(result)


@pytest.mark.slow
def test_workers_and_resuming_give_the_same_answer(tmp_path, monkeypatch, no_report):
    study = tank(limits=[sdc.Limit("valve", upper=0.8, probability=0.95)], method=sdc.Series(2))
    monkeypatch.setattr(session, "WORTH_WORKERS", 0)
    alone, shared = run(study, out=tmp_path / "run"), run(study, workers=2)
    assert (alone.decisions, alone.limits) == (shared.decisions, shared.limits)
    (tmp_path / "run" / "result.json").unlink()
    monkeypatch.setattr(descent, "descend", lambda *given, **more: pytest.fail("a stored step was solved again"))
    resumed = run(study, out=tmp_path / "run", resume=True)
    assert json.loads(resumed.to_json())["limits"] == alone.limits


def test_an_interrupt_inside_the_solver_is_not_lost(capfd):
    calls = iter(range(25))

    def cost(v):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return v["z"]

    with pytest.raises(KeyboardInterrupt):
        run(design(lambda x, a: a, costs={"z": cost}))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": sdc.Series(80), "uncertainty": {"a": st.norm(), "x": st.norm()}}, "3,321 terms"),
        ({"method": "series"}, "method= takes"),
        ({"method": sdc.Series}, "method= takes"),
        ({"uncertainty": {"z": st.norm()}}, "both a decision and uncertain"),
        ({"uncertainty": {"y": st.norm()}}, "takes only"),
        ({"uncertainty": {"a": sdc.Noise(st.norm(), hold=1)}}, "frozen SciPy distribution"),
        ({"runs": 1}, "runs="),
        ({"costs": {"c": lambda v: v.mean("yy")}}, "Did you mean 'y'"),
        ({"costs": {"c": lambda v: v.highest("y", 99)}}, "between 0 and 1"),
        ({"costs": {"c": lambda v: math.nan}}, "finite number"),
        ({"limits": [sdc.Limit("y", upper=0, probability=0.99999)]}, "cannot be verified"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(sdc.InputError, match=words):
        run(design(lambda x, a: a, **arguments))


def test_equations_and_unknowns_must_match():
    study = tank()
    study.plant.algebraic("spare")
    with pytest.raises(sdc.InputError, match="fewer equations than unknowns"):
        replace(study)


def test_a_plant_without_any_steady_state_is_no_result():
    with pytest.raises(sdc.SolverError, match="No design that was tried"):
        run(design(lambda x, a: ca.sqrt(-x)))


def test_the_objective_is_labelled_with_its_unit():
    result = tank(unit="$/y").evaluate({"size": 4, "level": 1}, workers=1)
    assert result.details["unit"] == "$/y"
    assert "Cost ($/y)" in str(result)


def test_the_input_that_matters_most_is_that_of_the_whole_objective():
    """`a` rules both terms, but cancels from their sum."""
    result = design(
        lambda x, a: 10 * a + x,
        uncertainty={"a": st.norm(0, 1), "x": st.norm(0, 1)},
        limits=[],
        costs={"bought": lambda v: v.mean("y"), "sold": lambda v: -10.5 * v.mean("a")},
    ).evaluate({"z": 0}, workers=1)
    assert result.details["realised"]["importance"] == pytest.approx({"a": 0.2, "x": 0.8}, abs=0.02)
    assert "x matters most to the cost" in str(result)


def test_a_unit_that_is_best_left_out_is_found_on_its_bound():
    """Any size above zero pays a steep first cost, so all but a sliver of the range leads to the inner optimum."""
    costs = {"all": lambda v: 1 - math.exp(-v["z"] / 1e-3) + 0.1 * (v["z"] - 2) ** 2}
    result = run(design(lambda x, a: a, decisions={"z": sdc.Range(0, 10)}, limits=[], costs=costs), candidates=None)
    assert [each["decisions"]["z"] for each in result.details["optima"]] == pytest.approx([0, 2], abs=1e-4)


def test_a_choice_that_nobody_decides_is_noted():
    plant = sdc.Plant("heater")
    plant.output("price", plant.choice("fuel", ["gas", "oil"])({"gas": 3.0, "oil": 2.0}) * plant.parameter("duty", 1.0))
    study = sdc.ChanceDesign(plant, decisions={"duty": 2}, uncertainty={}, costs={"fuel": lambda v: v["price"]})
    result = study.evaluate(workers=1)
    assert result.objective == 6 and "stays at its first option, 'gas'" in result.details["notes"][0]
    assert not replace(study, decisions={"duty": 2, "fuel": "gas"}).evaluate(workers=1).details["notes"]

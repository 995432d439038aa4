"""Experiment designs on small plants whose answers are known in closed form."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.optimize import linprog, minimize_scalar

import sdc
from sdc.reports.comparison import comparison
from sdc.studies.experiment import result as reporting
from sdc.studies.experiment.response import Integrated
from tests.coded import warned
from tests.interface.schema import faults

approx = pytest.approx


def within(bound):
    return st.uniform(-bound, 2 * bound)


def workshop():
    """A process whose best `size` is a + b, at a cost of a."""
    plant = sdc.Plant("workshop")
    size, a, _ = plant.parameter("size", 1), plant.parameter("a", 1), plant.parameter("b", 1)
    plant.output("spare", size - a)
    return plant


def bench(reading, **changes):
    plant = sdc.Plant("bench")
    plant.output("y", reading(plant.parameter("x", 1), plant.parameter("a", 1), plant.parameter("b", 1)))
    return sdc.Experiment(plant, **{"settings": {"x": sdc.Range(0, 1)}, "sensors": {"y": within(0.05)}} | changes)


def study(experiment, **changes):
    arguments = {
        "decisions": {"size": sdc.Range(-20, 20)},
        "uncertainty": {"a": st.uniform(0, 2), "b": st.uniform(0, 2)},
        "costs": {"miss": lambda v: (v["size"] - v["a"] - v["b"]) ** 2, "fixed": lambda v: v["a"]},
        "compare": [],
        "candidates": 9,
        "verification_runs": 0,
        "certify": False,
    }
    return sdc.ExperimentDesign(workshop(), experiment=experiment, **arguments | changes)


def decay(**changes):
    plant = sdc.Plant("decay", time_unit="s")
    amount = plant.state("amount", 1.0)
    plant.ode(amount, -plant.parameter("a", 1) * amount)
    return sdc.Experiment(plant, **{"settings": {}, "sensors": {"amount": within(0.01)}, "times": [1]} | changes)


def test_the_latest_sample_is_not_the_best():
    """A decay tells most after one time constant, and almost nothing at the end."""
    result = study(
        decay(times=[sdc.Range(0, 8)]), uncertainty={"a": st.uniform(0, 2)}, criterion="worst_case", compare=["trace"]
    ).run(workers=1)
    best = minimize_scalar(lambda t: -math.log(math.exp(-t) - 0.02) / t, bounds=(0.1, 3))
    assert result.decisions["time.1"] == approx(best.x, abs=0.03)
    assert result.objective == approx(best.fun, rel=1e-4)
    assert result.details["choices"]["trace"]["decisions"]["time.1"] == approx(1, abs=1e-3)
    assert result.tables["survey"]["worst_case"].iloc[-1] == approx(2)
    assert "Possible values, before and after" in result.figures()


@pytest.mark.slow
def test_the_realised_loss_of_a_linear_model_is_the_predicted_one():
    experiment = bench(lambda x, a, b: x * a + (1 - x) * b, sensors={"y": st.norm(0.3, 0.2)})
    result = study(experiment, uncertainty={"a": st.norm(5, 0.5), "b": st.norm(5, 0.5)}, verification_runs=300).run(
        workers=1
    )
    check = result.details["sampled_loss"]
    assert result.decisions["x"] == approx(0.5, abs=1e-4)
    assert result.objective == check["predicted"] == approx(1 / (1 / 0.5 + 0.25 / 0.04))
    assert abs(check["mean"] - check["predicted"]) < 3 * check["standard_error"] < 0.3 * check["predicted"]
    assert any("'a' and 'b'" in text for text in warned(result, "unidentifiable"))


def test_two_trials_take_the_two_ends_of_a_line():
    experiment = bench(lambda x, a, b: a + b * x, trials=2, price=lambda v: 1 + v["x"])
    result = study(experiment, criterion="determinant").run(workers=1)
    assert sorted(result.decisions.items()) in ([("x.1", 0), ("x.2", 1)], [("x.1", 1), ("x.2", 0)])
    assert result.details["price"] == 3
    assert not result.details["warnings"]


def test_discrete_settings_and_more_than_two():
    plant = sdc.Plant("bench")
    probe = plant.choice("probe", ["coarse", "fine"])
    gain = probe({"coarse": 1, "fine": 3}) * plant.parameter("layers", 1) * ca.sin(plant.parameter("angle", 1))
    plant.output("y", gain * plant.parameter("a", 1))
    choices = {"probe": sdc.Choice(["coarse", "fine"]), "layers": sdc.Integer(1, 4), "angle": sdc.Range(0, 3)}
    experiment = sdc.Experiment(plant, settings=choices, sensors={"y": within(1.0)})
    result = study(experiment, criterion="information").run(workers=1)
    assert result.decisions == {"probe": "fine", "layers": 4, "angle": approx(math.pi / 2, abs=1e-4)}
    assert result.objective == approx(144 * 3)
    assert "Survey over probe" in result.figures()


@settings(max_examples=10)
@given(some.integers(0, 10**6))
def test_the_box_of_a_linear_model_is_a_linear_programmes(seed):
    rows = np.random.default_rng(seed).normal(size=(3, 2))
    plant = sdc.Plant("linear")
    a, b = plant.parameter("a", 1), plant.parameter("b", 1)
    for i, row in enumerate(rows):
        plant.output(f"y{i}", row[0] * a + row[1] * b)
    experiment = sdc.Experiment(plant, settings={}, sensors={f"y{i}": within(0.1) for i in range(3)})
    widths = [-2 * linprog(axis, np.vstack([rows, -rows]), [0.2] * 6, bounds=(-1, 1)).fun for axis in np.eye(2)]
    assert study(experiment)._build_problem().regional(("box",), {})["box"] == approx(sum(widths), rel=1e-5)


@pytest.mark.slow
def test_a_likelihood_region_is_the_posteriors_ellipse():
    experiment = bench(lambda x, a, b: a + x * b, sensors={"y": st.norm(0, 0.1)})
    prior = {("a", "b"): st.multivariate_normal([5, 5], [[0.25, 0.1], [0.1, 0.25]])}
    details = (
        study(experiment, uncertainty=prior, criterion="worst_case", verification_runs=3)
        .evaluate({"x": 1}, workers=1)
        .details
    )
    reach = math.sqrt(st.chi2(2).ppf(0.95) * details["covariance"]["a"]["a"])
    assert details["region"] == "likelihood"
    assert details["parameters"]["a"]["after"]["range"] == approx([5 - reach, 5 + reach], rel=1e-5)
    assert details["worst_case"]["objective"] == approx(5 + reach, rel=1e-5)


@pytest.mark.slow
def test_a_second_piece_of_the_region_is_found():
    experiment = bench(lambda x, a, b: x * (a - 1) ** 2, sensors={"y": within(0.001)})
    result = study(experiment, estimate={"a": 0.3}, criterion="worst_case").evaluate({"x": 1}, workers=1)
    assert result.objective == approx(1 + math.sqrt(0.49 + 0.002), rel=1e-5)


def pinned(**changes):
    """The size must cover a, so the limit binds and moves with the parameter."""
    arguments = {
        "costs": {"capital": lambda v: v["size"] + 0.1 * v["b"]},
        "limits": [sdc.Limit("spare", lower=0)],
        "criterion": "worst_case",
    }
    return study(bench(lambda x, a, b: x * a), **arguments | changes)


@pytest.mark.slow
def test_a_limit_that_moves_with_the_parameters():
    details = pinned(verification_runs=5).evaluate({"x": 1}, workers=1).details
    worst = details["worst_case"]
    assert [worst["objective"], worst["single_design"]["objective"], worst["regret"]] == approx(
        [1.3, 1.3, 0.2], rel=1e-5
    )
    assert details["sampled_loss"]["joint"] == 1


@pytest.mark.slow
def test_parameters_that_allow_no_design():
    tight = pinned(decisions={"size": sdc.Range(0, 1.15)})
    result = tight.evaluate({"x": 0.2}, workers=1)
    assert (result.status, result.objective) == ("infeasible", None)
    assert "no design at a = 1.5" in " ".join(str(result).split()) and result.figures()
    chosen = replace(tight, candidates=4).run(workers=1)
    assert chosen.decisions == {"x": 1} and chosen.details["worth"] is None and chosen.figures()


@pytest.mark.slow
def test_profits_keep_their_own_sign():
    result = pinned(costs=None, profits={"margin": lambda v: 5 - v["size"]}).evaluate({"x": 1}, workers=1)
    assert [result.objective, result.details["process"]["objective"], result.details["worth"]] == approx([3.9, 4, 0.9])
    assert result.details["sense"] == "profit"


def overflow(bounds=(0, 100)):
    """A tank whose steady level is (feed / a)²."""
    plant = sdc.Plant("overflow")
    level = plant.state("level", 1, bounds=bounds)
    plant.ode(level, plant.input("feed") - plant.parameter("a", 1) * ca.sqrt(level))
    return plant


def levels(bounds=(0.01, 100), **changes):
    experiment = sdc.Experiment(overflow(bounds), settings={"feed": sdc.Range(0.5, 1)}, sensors={"level": within(0.05)})
    return sdc.ExperimentDesign(
        overflow(bounds),
        experiment=experiment,
        decisions={"feed": sdc.Range(0.5, 4)},
        uncertainty={"a": st.uniform(0.5, 1)},
        profits={"sales": lambda v: 2 * v["feed"], "head": lambda v: -v["level"]},
        criterion="worst_case",
        **{"verification_runs": 0} | changes,
    )


@pytest.mark.slow
def test_steady_states_that_are_solved_for():
    """The best profit is a², and the least a that remains possible has 1 / a² = 1.1."""
    result = levels(certify=False, verification_runs=3).evaluate({"feed": 1}, workers=1)
    assert result.objective == approx(1 / 1.1, rel=1e-5)
    assert result.details["information"] == {"a": {"a": approx(4 * 3 / 0.05**2)}}
    assert result.details["sampled_loss"]["guarantee_kept"] == 1


@pytest.mark.slow
def test_a_stiff_experiment_with_an_algebraic_variable():
    plant = sdc.Plant("stiff")
    amount, sensor, rate = plant.state("amount", 1.0), plant.state("sensor", 0.0), plant.algebraic("rate")
    plant.equation(rate - plant.parameter("a", 1) * amount)
    plant.ode(amount, -rate)
    plant.ode(sensor, 1e6 * (amount - sensor))
    experiment = sdc.Experiment(plant, settings={}, sensors={"sensor": within(0.01)}, times=[0, 1])
    problem = study(experiment, uncertainty={"a": st.uniform(0, 2)})._build_problem()
    assert isinstance(problem.response, Integrated)
    assert problem.regional(("worst_case",), {})["worst_case"] == approx(-math.log(math.exp(-1) - 0.02), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "settings", "exact"),
    [
        (levels(), {"feed": 1}, 1 / 1.1),
        (pinned(certify=True), {"x": 1}, 1.3),
        (
            study(decay(), uncertainty={"a": st.uniform(0, 2)}, criterion="worst_case", certify=True),
            {},
            -math.log(math.exp(-1) - 0.02),
        ),
    ],
)
def test_certified_bounds_enclose_the_closed_form(design, settings, exact, capfd):
    pytest.importorskip("maingopy")
    details = design.evaluate(settings, workers=1).details
    assert details["worst_case"]["standing"] == "certified", details["notes"]
    low, high = details["worst_case"]["bounds"]
    assert low <= exact <= high and high - low < 0.03
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_the_certificate_finds_a_peak_that_local_searches_miss():
    pytest.importorskip("maingopy")
    spike = {"size": lambda v: (v["size"] / 20) ** 2, "spike": lambda v: ca.exp(-(((v["a"] - 1.063) / 5e-4) ** 2))}
    design = study(
        bench(lambda x, a, b: x * a), costs=spike, uncertainty={"a": st.uniform(0, 2)}, criterion="worst_case"
    )
    assert design.evaluate({"x": 1}, workers=1).objective < 0.01
    result = replace(design, certify=True).evaluate({"x": 1}, workers=1)
    assert result.objective == approx(1, abs=1e-4)
    assert "local-worst-case" in result.warning_codes


@pytest.mark.slow
def test_without_a_certificate_the_result_is_an_estimate_and_says_why(monkeypatch):
    pytest.importorskip("maingopy")
    details = levels(bounds=(0, None)).evaluate({"feed": 1}, workers=1).details
    assert details["worst_case"]["standing"] == "estimate" and "'level'" in details["notes"][0]
    monkeypatch.setattr(reporting, "find_spec", lambda name: None)
    details = pinned(certify=True).evaluate({"x": 1}, workers=1).details
    assert details["worst_case"]["bounds"] is None and "pip install maingopy" in details["notes"][0]


def test_an_experiment_that_feels_no_parameter_is_refused():
    with pytest.raises(sdc.InputError, match="cannot identify 'a', 'b'"):
        study(bench(lambda x, a, b: x)).run(workers=1)


def test_forgetting_the_times_is_named():
    with pytest.raises(sdc.InputError, match=r"Without times=.*add times=\[...\]"):
        decay(settings={"amount": sdc.Range(0, 2)}, times=None)
    with pytest.raises(sdc.InputError, match="or add times="):
        study(decay(times=None)).run(workers=1)


def test_an_experiment_that_cannot_improve_the_design_says_so():
    experiment = bench(lambda x, a, b: x * a + b, price=lambda v: 2 - v["x"])
    assert "useless-experiment" not in study(experiment).run(workers=1).warning_codes
    at_its_bound = study(experiment, decisions={"size": sdc.Range(10, 20)}).run(workers=1)
    assert (at_its_bound.objective, at_its_bound.decisions) == (approx(0), {"x": 1})
    assert "useless-experiment" in at_its_bound.warning_codes


def test_only_the_economic_criterion_needs_a_strict_optimum():
    flat = study(bench(lambda x, a, b: x * a), costs={"fixed": lambda v: v["a"]}, compare=["economic"])
    with pytest.raises(sdc.InputError, match="no strict optimum"):
        flat.run(workers=1)
    result = replace(flat, criterion="trace").run(workers=1)
    assert list(result.details["criteria"]) == ["trace"] and "no strict optimum" in result.details["notes"][0]
    assert result.figures() and str(result)


def test_settings_where_the_model_fails_are_passed_over():
    result = study(bench(lambda x, a, b: ca.sqrt(0.8 - x) * x * a), criterion="trace").run(workers=1)
    assert result.decisions["x"] == approx(1.6 / 3, abs=1e-4)
    assert "failed-solves" in result.warning_codes


@pytest.mark.slow
def test_a_resumed_run_gives_the_same_answer(tmp_path, no_report):
    design = pinned(candidates=3, verification_runs=2)
    first = design.run(workers=1, out=tmp_path)
    (tmp_path / "result.json").unlink()
    assert design.run(workers=1, out=tmp_path, resume=True).details == first.details


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": {}}, "sensors= is empty"),
        ({"sensors": {"amont": within(0.1)}}, "Did you mean 'amount'"),
        ({"sensors": {"amount": 1}}, "not a bare number"),
        ({"sensors": {"amount": (-1, 1)}}, "frozen SciPy distribution"),
        ({"times": [-1]}, "none below 0"),
        ({"times": []}, "at least one time"),
        ({"price": -1}, "zero or more"),
        ({"trials": 0}, "trials="),
    ],
)
def test_mistakes_in_an_experiment(changes, message):
    with pytest.raises(sdc.InputError, match=message):
        decay(**changes)


@pytest.mark.parametrize(
    ("experiment", "changes", "message"),
    [
        (None, {}, "takes an sdc.Experiment"),
        (decay(), {"criterion": "worst case"}, "Did you mean 'worst_case'"),
        (decay(), {"uncertainty": {"b": st.norm(1, 0.1)}}, "share no uncertain parameter"),
        (decay(), {"estimate": {"a": 3}}, "outside its distribution's range"),
        (decay(), {"limits": [sdc.Limit("spare", lower=0, probability=0.9)]}, "has a probability"),
        (decay(), {"uncertainty": {("a", "b"): sdc.Correlated([st.norm(), st.norm()], 1)}}, "singular"),
        (decay(), {"decisions": {"size": 1}}, "leaves nothing to choose"),
        (decay(), {"decisions": {"size": sdc.Integer(1, 3)}}, "'size' cannot do smoothly"),
        (decay(), {"shortfall": 5}, "write 0.05"),
        (decay(settings={"a": 1}), {}, "both uncertain and a setting"),
        (decay(price=lambda v: v["amont"]), {}, "price of the experiment"),
        (decay(sensors={"amount": st.norm(0, 1)}), {"region": "bounds"}, "'amount' has none"),
    ],
)
def test_mistakes_in_a_study(experiment, changes, message):
    with pytest.raises(sdc.InputError, match=message):
        study(experiment, **changes)


def test_a_criterion_that_is_no_money_is_not_called_a_cost():
    trace, economic = (
        study(bench(lambda x, a, b: x * a + b), criterion=name, unit="$").evaluate({"x": 1}, workers=1)
        for name in ("trace", "economic")
    )
    assert "Trace of the covariance " in str(trace)
    assert "Remaining cost of uncertainty ($)" in str(economic)
    assert (trace.details["unit"], economic.details["unit"]) == ("", "$")
    with pytest.raises(sdc.InputError, match="one optimises the trace of the covariance and the other the remaining"):
        comparison([trace, economic])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "criterion"), [(sdc.Range(-20, 20), "economic"), (20, "worst_case")])
def test_a_process_without_a_design_is_infeasible(size, criterion, tmp_path, no_report):
    experiment = bench(lambda x, a, b: x * a + b)
    hopeless = study(experiment, decisions={"size": size}, limits=[sdc.Limit("spare", lower=30)], criterion=criterion)
    hopeless.run(workers=1, out=tmp_path / "run")
    found, given = sdc.load(tmp_path / "run"), hopeless.evaluate({"x": 0.5}, workers=1)
    assert (found.decisions, given.decisions) == ({}, {"x": 0.5})
    for result in (found, given):
        assert (result.status, result.objective, faults(result), result.figures()) == ("infeasible", None, [], {})
        assert "breaks spare ≥ 30, with 19." in " ".join(str(result).split())
    assert ["This design" in str(result) for result in (found, given)] == [False, True]


def test_a_price_may_use_a_fixed_time():
    experiment = decay(times=[2, sdc.Range(0, 8)], price=lambda v: 10 * v["time.1"] + v["time.2"])
    result = study(experiment, uncertainty={"a": st.uniform(0, 2)}).evaluate({"time.2": 1}, workers=1)
    assert result.details["price"] == 21


@pytest.mark.parametrize(("width", "biased"), [(0.05, True), (0.1, False)])
def test_a_uniform_error_written_by_its_ends_gets_a_warning(width, biased):
    result = study(bench(lambda x, a, b: x * a + b, sensors={"y": st.uniform(-0.05, width)})).evaluate({"x": 1})
    assert ["uniform(-0.05, 0.1)" in text for text in warned(result, "biased-sensor")] == ([True] if biased else [])

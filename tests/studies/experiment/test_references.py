"""The three bundled studies, against closed forms and figures recomputed independently of this package."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.stats as st
from scipy.optimize import brentq

import sdc
from experiments import exponential_experiment, extractor_experiment, van_de_vusse_experiment
from tests import commands
from tests.coded import warned

pytestmark = pytest.mark.slow

approx = pytest.approx
LOCAL = ["trace", "determinant", "information", "economic"]


@cache
def inquiry(module, error=None):
    return (module.study() if error is None else module.study(error=error))._build_problem()


@cache
def exponential(y1, y2):
    return inquiry(exponential_experiment).regional(("worst_case",), {"y1": y1, "y2": y2})


@cache
def flask(c_a, c_b, error=None):
    return inquiry(van_de_vusse_experiment, error).regional(("worst_case",), {"c_a": c_a, "c_b": c_b})


@pytest.fixture(scope="module")
def extractor():
    return replace(extractor_experiment.study(), compare=LOCAL, verification_runs=0).run(workers=1)


@pytest.fixture(scope="module")
def full_charge():
    return replace(van_de_vusse_experiment.study(certify=False), verification_runs=4).evaluate(
        {"c_a": 6, "c_b": 6}, workers=1
    )


@pytest.mark.parametrize(
    ("criterion", "feed", "remaining", "saving", "variances"),
    [
        ("economic", 0.0325, 0.749, 0.410, None),
        ("trace", 0, 0.792, 0.367, [0.1, 0.5614]),
        ("determinant", 0.1, 0.858, 0.300, [0.00682, 1]),
    ],
)
def test_the_extractors_criteria(extractor, criterion, feed, remaining, saving, variances):
    choice = extractor.details["choices"][criterion]
    assert choice["decisions"]["feed_a"] == approx(feed, abs=1e-4 if variances else 5e-4)
    assert [choice["values"]["economic"], choice["worth"]["economic"]] == approx([remaining, saving], abs=0.002)
    assert variances is None or list(choice["variances"].values()) == approx(variances, abs=1e-4)


def test_the_extractors_result(extractor):
    assert (extractor.kind, extractor.status) == ("experiment", "solved")
    assert extractor.decisions["feed_a"] == approx(0.0325, abs=5e-4)
    assert extractor.objective == approx(sum(extractor.costs.values()))
    assert extractor.details["before"]["economic"] == approx(1.158, abs=0.002)
    assert extractor.details["net_worth"] == approx(0.410 - 0.05, abs=0.002)
    assert any("'k_a'" in text and "0.38" in text for text in warned(extractor, "sign-change"))
    assert {"Remaining cost of uncertainty", "k_a and k_b, before and after"} <= set(extractor.figures())


@pytest.mark.parametrize(
    ("y1", "cost"), [(10, 3.749094), (5, 3.804059), (1, 4.258184), (0.1, 11.131092), (0, 27.299075)]
)
def test_the_exponentials_worst_case(y1, cost):
    rate = min(2, *(math.log(math.exp(t) + 0.2 / y1) / t for t in (0.25, 0.5, 0.75, 1))) if y1 else 2
    assert exponential(y1, 10)["worst_case"] == approx(cost, rel=1e-5)
    assert exponential(y1, 10)["worst_case"] == approx(0.5 * math.exp(2 * rate), rel=1e-5)
    assert exponential(y1, 0)["worst_case"] == approx(exponential(y1, 10)["worst_case"], rel=1e-6)


def test_the_exponentials_box():
    assert [exponential(10, 10)["box"], exponential(10, 0)["box"]] == approx([0.038978, 2.014715], abs=1e-5)


def test_the_process_needs_only_one_of_the_exponentials():
    study = replace(exponential_experiment.study(certify=False), candidates=9, verification_runs=0, shortfall=0)
    result = study.run(workers=1)
    details = result.details
    assert result.decisions == {"y1": 10, "y2": 0}
    assert details["worst_case"]["decisions"]["size"] == approx(10, abs=1e-4)
    assert details["process"]["objective"] == approx(3.694528, rel=1e-5)
    assert (
        details["choices"]["box"]["decisions"] == details["choices"]["determinant"]["decisions"] == {"y1": 10, "y2": 10}
    )
    assert any("'p2'" in text for text in warned(result, "unidentifiable"))
    assert "Worst-case cost" in result.figures()

    alone = replace(study, experiment=replace(study.experiment, sensors={"y1": st.uniform(-0.1, 0.2)}))
    assert alone.evaluate({"y1": 10, "y2": 10}, workers=1).objective == approx(result.objective, rel=1e-6)


def test_max_min_is_not_min_max():
    """Knowing p1, a designer always matches it. One design for all of them misses by half the interval."""
    result = replace(
        exponential_experiment.study(certify=False),
        decisions={"size": sdc.Range(0.01, 2)},
        costs={"miss": lambda v: (v["size"] - v["p1"]) ** 2},
        verification_runs=0,
    ).evaluate({"y1": 1, "y2": 0}, workers=1)
    low, high = math.log(math.e - 0.2), math.log(math.e + 0.2)
    worst = result.details["worst_case"]
    assert result.objective == approx(0, abs=1e-9)
    assert worst["single_design"]["decisions"]["size"] == approx((low + high) / 2, rel=1e-4)
    assert [worst["single_design"]["objective"], worst["regret"]] == approx([((high - low) / 2) ** 2] * 2, rel=1e-3)


def test_the_flasks_concentrations():
    values = inquiry(van_de_vusse_experiment).predicted({"c_a": 6, "c_b": 6})[0]
    assert values[:3] == approx([1.90797, 6.21691, 2.54883], abs=1e-4)


def test_van_de_vusse_at_the_estimate(full_charge):
    assert full_charge.details["process"]["objective"] == approx(-66.426, abs=0.005)
    assert full_charge.nominal["residence_time"] == approx(0.4081, abs=0.002)
    assert full_charge.nominal["product"] == approx(166.09, abs=0.5)


def test_van_de_vusse_at_worst(full_charge):
    worst = full_charge.details["worst_case"]
    assert full_charge.objective == approx(-46.645, abs=0.02)
    assert full_charge.objective == approx(sum(full_charge.costs.values()))
    assert list(worst["parameters"].values()) == approx([0.7696, 0.4015, 0.05497], rel=0.005)
    assert worst["decisions"]["volume"] == approx(1, abs=1e-6)
    assert worst["decisions"]["residence_time"] == approx(0.4510, abs=0.002)
    assert worst["variables"]["product"] == approx(152.31, abs=0.5)
    assert worst["single_design"]["objective"] == approx(full_charge.objective, abs=1e-3)
    assert worst["standing"] == "estimate" and "an estimate" in str(full_charge)
    assert full_charge.details["sampled_loss"]["guarantee_kept"] == 1
    assert {"k1 and k3, after", "Guarantee and outcome"} <= set(full_charge.figures())


def test_the_rate_constants_that_remain_possible(full_charge):
    ranges = [end for part in full_charge.details["parameters"].values() for end in part["after"]["range"]]
    assert ranges == approx([0.74431, 0.85922, 0.38784, 0.41254, 0.04149, 0.05941], abs=2e-4)
    assert [flask(6, 6)["box"], flask(6, 0)["box"]] == approx([0.15753, 0.19622], abs=5e-4)


def test_van_de_vusse_over_the_settings():
    assert [flask(c_a, 6)["worst_case"] for c_a in (3, 4, 5)] == approx([-16.223, -33.152, -41.887], abs=0.02)
    assert [flask(a, 0)["worst_case"] for a in (3, 4, 5, 6)] == approx([-14.832, -32.180, -40.987, -45.883], abs=0.02)
    assert [flask(*charge)["worst_case"] for charge in ((0, 0), (1, 3), (2, 6))] == approx([0, 0, 0], abs=1e-6)
    assert flask(6, 6, error=0.025)["worst_case"] == approx(-56.39, abs=0.02)


@pytest.mark.parametrize(("c_b", "least"), [(6, 2.442), (0, 2.491)])
def test_the_least_charge_that_secures_a_profit(c_b, least):
    assert flask(least - 0.01, c_b)["worst_case"] == approx(0, abs=1e-6)
    assert flask(least + 0.01, c_b)["worst_case"] < -0.01


def test_around_another_estimate_the_largest_charge_is_not_the_best():
    faster = replace(van_de_vusse_experiment.study(), estimate={"k1": 1.5, "k2": 0.2, "k3": 0.02})._build_problem()
    full, lean = ({"c_a": 6, "c_b": c_b} for c_b in (6, 0))
    assert faster.regional(("worst_case",), lean)["worst_case"] < faster.regional(("worst_case",), full)["worst_case"]
    assert faster.local(full, None)["determinant"] < faster.local(lean, None)["determinant"]


def test_leaving_out_b_costs_much_information_and_little_money():
    full, lean = (inquiry(van_de_vusse_experiment).information({"c_a": 6, "c_b": c_b}) for c_b in (6, 0))
    assert 1 - flask(6, 0)["worst_case"] / flask(6, 6)["worst_case"] == approx(0.016, abs=0.001)
    assert 1 - np.trace(lean) / np.trace(full) == approx(0.343, abs=0.003)
    assert 1 - np.linalg.det(lean) / np.linalg.det(full) == approx(0.861, abs=0.003)
    assert np.trace(np.linalg.inv(lean)) / np.trace(np.linalg.inv(full)) - 1 == approx(0.199, abs=0.003)


@pytest.mark.parametrize(("c_b", "cost"), [(6, -46.597), (0, -45.834)])
def test_the_midpoint_rule_as_the_experiments_model(c_b, cost):
    plant = sdc.Plant("midpoint rule")
    k1, k2, k3 = (plant.parameter(name, 0.5) for name in ("k1", "k2", "k3"))

    def moved(start, a, b, step):
        rates = -k1 * a - 2 * k3 * a**2, k1 * a - k2 * b, k2 * b
        return [amount + step * rate for amount, rate in zip(start, rates, strict=True)]

    amounts, measured = [6.0, c_b, 0.0], {}
    for step in range(1, 41):
        amounts = moved(amounts, *moved(amounts, *amounts[:2], 0.05)[:2], 0.1)
        for name, amount in zip("abc", amounts, strict=True) if step % 10 == 0 else ():
            plant.output(f"{name}{step}", amount)
            measured[f"{name}{step}"] = st.uniform(-0.05, 0.1)
    experiment = sdc.Experiment(plant, settings={}, sensors=measured)
    study = replace(van_de_vusse_experiment.study(), experiment=experiment)
    assert study._build_problem().regional(("worst_case",), {})["worst_case"] == approx(cost, abs=0.02)


def test_the_cheapest_experiment_uses_up_its_shortfall():
    result = replace(exponential_experiment.study(certify=False), compare=[], candidates=9, verification_runs=0).run(
        workers=1
    )
    allowed = 3.749094 + 0.01 * (27.299075 - 3.749094)
    least = brentq(lambda y1: 0.5 * (math.e + 0.2 / y1) ** 2 - allowed, 0.5, 10)
    assert result.details["choices"]["cheapest"]["decisions"] == {"y1": approx(least + 0.02, abs=0.02), "y2": 0}


def run(name, folder):
    done = commands.sdc("run", name, "--out", folder, "--workers", 2, "--json")
    assert done.returncode == 0
    assert "The parameters before and after" in (folder / "report.html").read_text()
    return json.loads(done.stdout)


@pytest.mark.full_size
def test_the_extractor_from_the_command_line(tmp_path):
    result = run("extractor-experiment", tmp_path)
    check = result["details"]["sampled_loss"]
    assert result["decisions"]["feed_a"] == approx(0.0325, abs=5e-4)
    assert check["predicted"] == approx(0.749, abs=0.002) and check["runs"] + check["failed"] == 500


@pytest.mark.full_size
def test_near_its_estimate_the_extractors_loss_is_as_predicted():
    """The prediction is a second-order one. Under the paper's wide prior, one test in 500 can move the mean by 15 %."""
    prior = {"k_a": st.norm(0.1, 0.1**1.5), "k_b": st.norm(3.0, 0.1)}
    study = replace(extractor_experiment.study(error=0.001), uncertainty=prior, compare=[])
    check = study.evaluate({"feed_a": 0.0325}, runs=1000).details["sampled_loss"]
    assert check["failed"] == 0 and check["mean"] == approx(check["predicted"], rel=0.15)


@pytest.mark.full_size
def test_the_exponentials_from_the_command_line(tmp_path):
    result = run("exponential-experiment", tmp_path)
    assert result["decisions"] == {"y1": 10, "y2": 0}
    assert result["objective"] == approx(3.749094, rel=1e-5)


@pytest.mark.full_size
def test_van_de_vusse_from_the_command_line(tmp_path):
    pytest.importorskip("maingopy")
    result = run("van-de-vusse-experiment", tmp_path)
    worst, survey = result["details"]["worst_case"], sdc.load(tmp_path).tables["survey"]
    assert result["decisions"] == {"c_a": 6, "c_b": 6}
    assert worst["bounds"][0] <= result["objective"] <= worst["bounds"][1]
    assert worst["bounds"] == approx([-46.645, -46.645], abs=0.02)
    assert list(survey["worst_case"][survey["setting.c_a"] < 2.5]) == approx([0] * 21, abs=1e-6)
    assert result["details"]["sampled_loss"]["guarantee_kept"] == 1

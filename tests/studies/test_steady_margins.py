"""Steady-state designs carry the margin that verification needs and no more, and claim only what was shown."""

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from scipy.optimize import minimize_scalar

import sdc
from tests.interface.schema import faults
from tests.studies.chance.test_study import design, run
from tests.studies.experiment.test_study import bench, pinned, study
from tests.studies.risk.test_study import bowl

approx = pytest.approx


@pytest.mark.slow_variants
@pytest.mark.parametrize("highest", [5, 1.5], ids=["dear", "out of range"])
def test_a_pessimistic_series_gives_its_margin_back(highest):
    """The first order of tanh(2 a) asks for 2.56, where 0.988 will do."""
    cautious = design(lambda x, a: ca.tanh(2 * a), method=sdc.Series(1), decisions={"z": sdc.Range(-5, highest)})
    assert run(cautious, tighten=False).decisions["z"] == approx(min(2.563, highest), abs=1e-3)
    result = run(cautious)
    assert result.status == "verified" and 0.9 < st.norm.cdf(np.arctanh(result.decisions["z"]) / 2) < 0.915
    assert result.details["optima"][0]["decisions"] == result.decisions


@pytest.mark.slow
@pytest.mark.parametrize("lowest", [-10, 0.9], ids=["dear", "out of range"])
def test_a_pessimistic_riskless_design_gives_its_margin_back(lowest):
    """Taken for normal, the 1 % point of a is 0.657. It is 1.02."""
    result = bowl(
        decisions={"x": sdc.Range(lowest, 10), "y": 3},
        uncertainty={"a": st.uniform(1, 2)},
        costs={"shortfall": lambda v: 10 - v["x"]},
        limits=[sdc.Limit("gap", upper=0, probability=0.99)],
        verification_runs=20_000,
    ).run(workers=1)
    assert (result.status, result.details["chosen"]) == ("verified", "riskless") and 1.012 < result.decisions[
        "x"
    ] < 1.02
    assert result.details["optima"][0]["decisions"] == result.decisions and not faults(result)


def two_stores(**changes):
    """Two independent demands, each met from its own store. The second store is five times as dear."""
    plant = sdc.Plant("stores")
    for name, unit in (("a", 1.0), ("b", 1000.0)):
        plant.output(f"short_{name}", unit * (plant.parameter(name, 0.0) - plant.parameter(f"store_{name}", 1.0)))
    arguments = {
        "decisions": dict.fromkeys(["store_a", "store_b"], sdc.Range(0, 6)),
        "uncertainty": dict.fromkeys("ab", st.norm()),
        "limits": [sdc.Limit("short_a", upper=0), sdc.Limit("short_b", upper=0)],
        "costs": {"stores": lambda v: v["store_a"] + 5 * v["store_b"]},
        "joint_probability": 0.9,
        "runs": 16_384,
        "verification_runs": 20_000,
    }
    return sdc.ChanceDesign(plant, **arguments | changes)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sdc.Series(1), sdc.Sampling()], ids=repr)
def test_a_joint_probability_puts_the_risk_where_it_saves_most(method):
    exact = minimize_scalar(lambda a: a + 5 * st.norm.ppf(0.9 / st.norm.cdf(a)), bounds=(1.5, 5))
    result = run(two_stores(method=method))
    assert result.details["verification"]["rounds"][0]["objective"] == approx(exact.fun, rel=0.005)
    assert result.decisions["store_a"] == approx(exact.x, abs=0.15)
    assert result.status == "verified" and 0.9 < st.norm.cdf(list(result.decisions.values())).prod() < 0.915
    assert [row.variable for row in result.limits] == ["short_a", "short_b", "joint excess"]
    assert result.limits[-1].achieved == result.details["verification"]["joint"]
    assert result.figures() and not faults(result)


def test_a_joint_probability_makes_a_band_hold():
    band = design(
        lambda x, a: a / 1.5, limits=[sdc.Limit("y", lower=-1, upper=1, probability=0.9)], joint_probability=0.9
    )
    result = band.evaluate({"z": 0}, workers=1)
    assert result.details["verification"]["short"] == ["joint excess ≤ 0"]
    assert result.limits[-1].achieved == approx(2 * st.norm.cdf(1.5) - 1, abs=0.01)


def test_a_joint_probability_beside_a_box_and_a_certain_limit():
    limits = [*two_stores().limits, sdc.Limit("store_a", upper=5)]
    result = run(two_stores(method=sdc.WorstCase(1.3), limits=limits))
    assert result.status == "verified" and 0.9 < st.norm.cdf(list(result.decisions.values())).prod() < 0.92


@pytest.mark.parametrize(
    ("changes", "words"), [({"limits": []}, "there are none"), ({"joint_probability": 90}, "0 and 1")]
)
def test_a_joint_probability_is_checked(changes, words):
    with pytest.raises(sdc.InputError, match=words):
        two_stores(**changes)


def test_limits_that_nothing_uncertain_reaches_claim_no_runs():
    result = run(two_stores(limits=[sdc.Limit("store_a", lower=1)]))
    assert result.status == "verified" and "0 fresh runs" not in " ".join(str(result).split())


@pytest.mark.slow
def test_a_narrow_window_of_designs_is_not_taken_for_none():
    """Descents on the violation lead to the broad hump at x = −5, which falls short. Only 6.3 ± 0.08 will do."""
    plant = sdc.Plant("window")
    x, _, _ = (plant.parameter(name, 1.0) for name in ("size", "a", "b"))
    plant.output("yield", 0.9 / (1 + (x + 5) ** 2 / 200) + ca.exp(-(((x - 6.3) / 0.08) ** 2)))
    result = sdc.ExperimentDesign(
        plant,
        experiment=bench(lambda x, a, b: x * a),
        decisions={"size": sdc.Range(-20, 20)},
        uncertainty={"a": st.uniform(0, 2)},
        costs={"all": lambda v: v["size"] + v["a"]},
        limits=[sdc.Limit("yield", lower=1)],
        criterion="worst_case",
        compare=[],
        verification_runs=0,
        certify=False,
    ).evaluate({"x": 1}, workers=1)
    assert result.status == "solved" and result.objective == approx(6.23 + 1.1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("money", [1e-9, 1e9])
def test_a_certificate_in_any_money(money):
    pytest.importorskip("maingopy")
    costs = {"miss": lambda v: money * ((v["size"] - v["a"]) ** 2 + v["a"])}
    design = study(
        pinned().experiment, costs=costs, uncertainty={"a": st.uniform(0, 2)}, criterion="worst_case", certify=True
    )
    low, high = np.divide(design.evaluate({"x": 1}, workers=1).details["worst_case"]["bounds"], money)
    assert low <= 1.1 <= high < low + 1e-3

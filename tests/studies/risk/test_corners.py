"""Risk designs whose optimum is not smooth: on a kink, without spread, or among discrete options."""

import casadi as ca
import pytest
import scipy.stats as st

import sdc
from tests.coded import warned
from tests.studies.risk.test_study import QUICK, bowl

approx = pytest.approx
ONLY_X = {"x": sdc.Range(0, 20), "y": 1}


@pytest.mark.slow
def test_a_kink_that_stays_put_holds_the_optimum_as_a_limit_does():
    def capped(v):
        return 0.1 * (v["x"] - v["b"]) ** 2 + 0.1 * v["y"] ** 2 - v["a"] * ca.fmin(v["x"] + v["y"], 4)

    result = bowl(costs={"all": capped}, loss_runs=8).run(workers=1)
    details = result.details
    assert details["designs"]["nominal"]["decisions"] == approx({"x": 3.5, "y": 0.5}, abs=1e-4)
    assert result.decisions["x"] + result.decisions["y"] == approx(4, abs=1e-6)
    # Along the kink, x and y each move by half of b's error.
    assert details["cost_of_uncertainty"] == approx(0.1 * 2 * (0.4 / 2) ** 2, rel=1e-3)
    assert details["active"] == ["a kink"] and not details["sampled_loss"]["failed"]


@pytest.mark.slow
def test_a_kink_that_moves_is_priced_by_sampling():
    """The newsvendor: a unit too many loses 2 and one too few 3, and the safest stock is demand's low quantile."""
    profits = {"margin": lambda v: 5 * ca.fmin(v["x"], v["a"]) - 2 * v["x"]}
    study = bowl(decisions=ONLY_X, costs=None, profits=profits, criterion="quantile", probability=0.9, loss_runs=32)
    result = study.run(workers=1)
    assert result.decisions["x"] == approx(st.norm(2, 0.3).ppf(0.1), abs=0.02)
    assert result.details["cost_of_uncertainty"] == approx((2 + 3) * 0.3 * st.norm.pdf(0), rel=0.05)
    assert any("kink" in text and "'a'," in text for text in warned(result, "no-strict-optimum"))
    assert result.details["by_parameter"] is None and result.figures() and "Not knowing" in str(result)


@pytest.mark.slow
def test_a_corner_that_cannot_be_rounded_is_named_with_its_cure():
    costs = {"all": lambda v: 0.05 * v["x"] ** 2 - v["a"] * ca.if_else(v["x"] < 8, v["x"], 8)}
    with pytest.raises(sdc.SolverError, match=r"as in if_else.*casadi\.fmin"):
        bowl(decisions=ONLY_X, costs=costs).run(workers=1)


def test_a_design_that_cancels_all_spread_is_found():
    costs = {"hedged": lambda v: (v["a"] - 2) * (v["x"] - 7.3) + 0.1 * (v["x"] - 5) ** 2}
    result = bowl(decisions=ONLY_X, uncertainty={"a": st.norm(2, 1)}, costs=costs).run(workers=1)
    assert [result.decisions["x"], result.objective] == approx([7.3, 0.1 * 2.3**2], abs=1e-6)


def boiler(**changes):
    """Gas is cheaper at its mean price, and oil safer. Each of the burners adds a fixed cost."""
    plant = sdc.Plant("boiler")
    steam, burners = plant.parameter("steam", 1.0), plant.parameter("burners", 1.0)
    price = plant.choice("fuel", ["oil", "gas"])({"oil": 3.0, "gas": plant.parameter("gas_price", 2.5)})
    plant.output("margin", (7 - price) * steam - steam**2 / (2 * burners))
    arguments = {
        "decisions": {"fuel": sdc.Choice(["oil", "gas"]), "burners": sdc.Integer(1, 2), "steam": sdc.Range(0, 20)},
        "uncertainty": {"gas_price": st.norm(2.5, 0.5)},
        "profits": {
            "margin": lambda v: v["margin"],
            "burners": lambda v: -{1: 1.0, 2: 10.0}[v["burners"]],
            "tank": lambda v: -0.25 * (v["fuel"] == "oil"),
        },
    }
    return sdc.RiskDesign(plant, **arguments | QUICK | changes)


@pytest.mark.slow
def test_each_criterion_takes_its_own_discrete_decisions():
    result = boiler(loss_runs=64).run(workers=1)
    details = result.details
    assert details["designs"]["nominal"]["decisions"] == {"fuel": "gas", "burners": 2, "steam": approx(9)}
    assert result.decisions == {"fuel": "oil", "burners": 1, "steam": approx(4)}
    gas = (4.5 - 0.5 * st.norm.ppf(0.99)) ** 2
    assert [each["objective"] for each in details["optima"]] == approx([6.75, 5.75, gas / 2 - 1, gas - 10], abs=1e-5)
    assert details["cost_of_uncertainty"] == approx(2 * 0.5**2 / 2)

    def loss(price):
        return max(6.75, (7 - price) ** 2 / 2 - 1, (7 - price) ** 2 - 10) - ((7 - price) * 9 - 81 / 4 - 10)

    assert details["sampled_loss"]["mean"] == approx(st.norm(2.5, 0.5).expect(loss, lb=0, ub=5), rel=0.15)
    assert result.figures()


def test_a_design_with_other_discrete_decisions_is_evaluated():
    result = boiler().evaluate({"fuel": "oil", "burners": 2, "steam": 6}, workers=1)
    assert result.objective == approx(4 * 6 - 9 - 10.25)
    assert result.details["designs"]["given"]["sampled"]["riskless_achieved"] == 1
    assert result.details["designs"]["nominal"]["decisions"]["fuel"] == "gas"


@pytest.mark.slow
def test_a_combination_that_cannot_keep_a_limit_is_passed_over():
    result = boiler(limits=[sdc.Limit("margin", lower=12, probability=0.99)]).run(workers=1)
    assert result.status == "verified" and (result.decisions["fuel"], result.decisions["burners"]) == ("oil", 2)

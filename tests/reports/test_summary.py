import math
import re
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as hs
from scipy.stats import norm, uniform

import sdc
from sdc.reports import design_tables, explanation, history, overview, page, relaxing
from sdc.reports.blocks import Table
from sdc.reports.formatting import near_limit
from sdc.reports.terminal import text
from tests.reports.stored import Html, changed, designed, evaluated, flat
from tests.reports.tank import HOSTILE


def test_the_summary_gives_the_design_with_units_its_cost_and_its_limits():
    result = designed()
    rows = {line.split()[0]: flat(line) for line in str(result).splitlines() if line}
    assert result.status == "verified"
    assert rows["area"].startswith(f"area {result.decisions['area']:.4g} m² 1 to 20")
    assert rows["valve"] == "valve 0.5 fixed"
    assert rows["total"] == f"total {result.objective:,.5g}"
    assert f"level ≤ 1.1 m verified 90 % {100 * result.limits[0].achieved:.4g} %" in flat(str(result))


def test_the_index_only_design_stands_beside_the_verified_one():
    result = designed()
    short = [result.limits[0] | {"achieved": 0.88, "lower_bound": 0.85}]
    rounds = [{"objective": result.objective / 1.02, "limits": short}, {}]
    summary = flat(text(history.tightening(changed(result, {"verification": {"rounds": rounds}}))))
    assert f"own estimates, has a cost of {result.objective / 1.02:,.5g}, but kept level ≤ 1.1 m in 88 %" in summary
    assert "(+2 %)" in summary


def test_an_infeasible_search_shows_the_nearest_design_and_its_miss():
    result = designed(most=1.001)
    gap = result.limits[0].quantile - 1.001
    assert result.status == "infeasible"
    assert f"came nearest. It misses level ≤ 1.001 m by {gap:.4g} m" in flat(str(result))


def test_the_advice_after_infeasible_leads_to_a_feasible_design():
    advice, ranges = relaxing.advice(designed(most=1.001))
    limit, relaxed, *_ = advice.rows[0]
    assert limit == "level ≤ 1.001 m"
    assert "area above 20 m²" in ranges.text
    level = float(relaxed.split()[0])
    assert designed(most=level).status == "verified"
    assert designed(most=level - 0.3 * (level - 1)).status != "verified"


def lag(limits=(), datum=0.0, **arguments):
    """After 20 min, x has covered 1 − exp(−20 / 7) of a step in the load, whose standard deviation is 0.1."""
    plant = sdc.Plant("lag", time_unit="min")
    x = plant.state("x", guess=datum + 1)
    plant.ode(x, (plant.disturbance("load", datum + 1) - x) / 7)
    uncertainty = {"load": norm(datum + 1, 0.1)}
    return sdc.Codesign(
        plant,
        decisions={},
        controller=None,
        uncertainty=uncertainty,
        limits=limits,
        costs={},
        duration=20,
        step=1,
        **arguments,
    )


SCATTER = 0.1 * (1 - math.exp(-20 / 7))


@pytest.mark.parametrize("datum", [0.0, 101_325.0])
@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_the_relaxed_limit_lies_a_little_beyond_the_true_quantile_on_any_datum(datum, side, sign):
    limit = sdc.Limit("x", probability=0.95, **{side: datum + 1 + sign * 0.1})
    (advice,) = relaxing.advice(lag([limit], datum).evaluate(runs=2000, workers=1))
    _, value, _, probability = advice.rows[0]
    distance = sign * (float(value.replace(",", "")) - datum - 1)
    assert 0.95 < norm.cdf(distance / SCATTER) < 0.98
    assert -0.05 < float(probability.split()[0]) / 100 - norm.cdf(0.1 / SCATTER) < 0


def test_too_few_runs_give_no_exact_value_and_a_return_period_is_relaxed_as_one():
    result = lag([sdc.Limit("x", upper=1.1, once_in=20_000)]).evaluate(runs=500, workers=1)
    (advice,) = relaxing.advice(result)
    _, value, _, period = advice.rows[0]
    assert value.startswith("beyond")
    assert 0.6 < float(period.split()[2]) / (-20 / norm.logcdf(0.1 / SCATTER)) < 1


def test_the_index_of_a_rare_limit_is_not_offered_as_its_value():
    result = lag([sdc.Limit("x", upper=1.1, probability=0.95)]).evaluate(runs=500, workers=1)
    figures = {"method": "subset", "probability": 1 - 1e-7, "quantile": None, "index": 1.2345, "below": False}
    figures |= {"failure_probability": 0.14, "failure_bound": 0.18}
    result = changed(result, limits=[result.limits[0] | figures])
    assert "1.234" not in text([overview.verdict(result), *relaxing.advice(result)])


def test_an_unverified_design_that_misses_a_limit_gets_advice_but_none_on_its_ranges():
    (advice,) = relaxing.advice(changed(designed(most=1.001), status="unverified"))
    assert advice.rows[0][0] == "level ≤ 1.001 m"


def test_a_joint_probability_is_relaxed_as_a_probability():
    result = lag([sdc.Limit("x", lower=0.9, upper=1.1)], joint_probability=0.95).evaluate(runs=2000, workers=1)
    name, probability, *_ = relaxing.advice(result)[0].rows[0]
    assert name == "the joint probability"
    assert -0.05 < float(probability.split()[0]) / 100 - (2 * norm.cdf(0.1 / SCATTER) - 1) < 0


@given(hs.floats(-1e6, 1e6), hs.floats(1e-7, 1.0), hs.sampled_from([-1, 1]))
def test_a_value_is_never_rounded_back_within_its_limit(bound, excess, sign):
    bound = float(f"{bound:.6g}")
    limit = {"limit": bound, "side": "upper" if sign > 0 else "lower"}
    shown = near_limit(limit, bound + sign * excess * max(abs(bound), 1))
    assert sign * (float(shown.replace(",", "")) - bound) > 0


def test_a_decision_has_the_digits_that_its_range_needs():
    result = changed(evaluated(), {"ranges": {"area": {"low": 349.95, "high": 350.25}}}, decisions={"area": 350.0617})
    assert "area 350.062 m² 349.95 to 350.25" in flat(text([design_tables.decisions(result)]))


def test_a_shadow_price_is_given_for_a_change_that_is_small_against_the_back_off():
    result = designed()
    (table,) = explanation.highlights(result)
    money, step = table.rows[0][1].split(" per ")
    assert step == "0.01 m"
    price = result.details["shadow_prices"]["limits"][0]["price"]
    assert float(money.replace(",", "")) == pytest.approx(0.01 * price, rel=0.01)


def test_the_summary_names_the_controller():
    assert "(PI) samples every 0.5 h, and moves valve to hold level" in flat(str(evaluated()))
    assert "(MPC) samples every 0.5 h, and moves valve to hold level" in flat(str(evaluated(controller="mpc")))


def test_the_first_screen_shows_that_there_are_warnings():
    result = changed(evaluated(), {"warnings": ["Mind this.", "And this."], "warning_codes": ["band", "replay"]})
    report = page.report(result)
    assert report.tiles[-1] == page.Tile("Warnings", "2", "band, replay", "warning")
    assert "2 warnings" in report.opening[0].text


def test_the_summary_answers_a_design_review_in_its_order_and_leaves_the_method_to_the_report():
    result = designed()
    summary = flat(str(result))
    parts = ["Decision", "Cost", "one whole run of 10 h", "What binds", "slowest time constant", "Uncertain"]
    assert sorted(parts, key=summary.index) == parts
    assert "feed normal, mean 2 m³/h, standard deviation 0.2 m³/h; drawn every 0.5 h" in summary
    assert not re.search("index|spectral|replay|gain.valve", summary, re.IGNORECASE)
    folded = [block for section in page.report(result).sections if section.folded for block in section.blocks]
    assert "Spectral radius" in text(folded)


def test_the_slowest_time_constant_of_a_lag_is_its_own():
    study = replace(lag(), uncertainty={"load": uniform(0.95, 0.1)})
    summary = flat(str(study.evaluate(runs=20, workers=1)))
    assert "slowest time constant 7 min" in summary
    assert "load uniform, 0.95 to 1.05; drawn once a run" in summary
    assert "longer than a run" not in summary
    assert "longer than a run" in flat(str(replace(study, duration=5).evaluate(runs=20, workers=1)))


def test_an_integrator_without_control_has_no_finite_time_constant():
    plant = sdc.Plant("drum", time_unit="h")
    plant.ode(plant.state("level"), plant.disturbance("feed", 1.0) - plant.input("draw"))
    uncertainty = {"feed": norm(1, 0.1)}
    study = sdc.Codesign(
        plant, decisions={"level": 1.0}, controller=None, uncertainty=uncertainty, costs={}, duration=5, step=1
    )
    assert "slowest time constant ∞ h" in flat(str(study.evaluate(runs=20, workers=1)))


def test_a_step_response_is_as_large_as_the_studys_disturbance():
    result = designed()
    steps = result.tables["steps"].query("stepped == 'feed' and variable == 'level'")
    peaks = [label.get_text() for label in result.figures()["Step in feed"].axes[0].texts]
    assert float(peaks[0].split()[0]) == pytest.approx(0.2 * steps["value"].max(), rel=0.01)


def test_an_unverified_result_names_only_the_limit_that_fell_short():
    result = evaluated()
    short = result.limits[0] | {"variable": "outflow", "limit": 3.0, "achieved": 0.91, "lower_bound": 0.88}
    remarks = {"warnings": ["Mind this."], "warning_codes": ["band"], "notes": ["Know this."]}
    remarks |= {"verification": {"joint": 0.905}}
    result = changed(result, remarks, status="unverified", limits=[result.limits[0], short])
    verdict, summary = overview.verdict(result).text, flat(str(result))
    assert "outflow ≤ 3 m³/h held in 91 % of the runs. That proves only 88 %, and 90 % was asked" in verdict
    assert "level" not in verdict
    assert "All limits held at once in 90.5 %" in summary
    assert summary.endswith("Warning [band]: Mind this. Note: Know this.")


@pytest.mark.parametrize(
    ("span", "value", "mark"),
    [
        ({"low": 1, "high": 20}, 20.0, "on upper bound"),
        ({"low": 1, "high": 20}, 25.0, "outside"),
        ({"kind": "integer", "low": 1, "high": 4}, 1.5, "not whole"),
        ({"kind": "integer", "low": 1, "high": 4}, 2.0, ""),
        ({"low": 1e-4, "high": 1e4, "log": True}, 1e-4, "on lower bound"),
        ({"low": 1e-4, "high": 1e4, "log": True}, 1e-2, ""),
        ({"low": 0, "high": None}, 0.0, "on lower bound"),
        ({"low": None, "high": None}, 0.0, ""),
        ({"options": ["a", "b"]}, "a", ""),
    ],
)
def test_decisions_on_a_bound_are_marked(span, value, mark):
    result = changed(evaluated(), {"ranges": {"area": span}}, decisions={"area": value})
    assert design_tables.decisions(result).rows[0][-1].text == mark


def test_columns_line_up_and_control_characters_are_dropped():
    table = Table(("Name", "Unit", "Value"), [("液位", "", 1.5), ("a\x1b[2Jb", "", 1200.0)])
    assert text([table]).splitlines() == ["Name    Value", "──────  ─────", "液位      1.5", "a [2Jb  1,200"]


def test_a_notebook_gets_tables_in_which_names_stay_text():
    shown = Html(evaluated(level=HOSTILE)._repr_html_())
    assert "table" in shown.tags
    assert not shown.tags & {"script", "style"}
    assert HOSTILE in shown.text


def test_a_choice_is_named_among_the_nominal_values():
    result = changed(evaluated(), decisions={"shape": "lying"}, nominal={"shape": 1.0})
    assert "shape lying" in flat(text(history.nominal(result).blocks))

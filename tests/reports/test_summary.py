import re

import pytest
from scipy.stats import uniform

import sdc
from sdc.reports import design_tables, history, overview, page, relaxing
from sdc.reports.blocks import Table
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
    assert f"index alone has a cost of {result.objective / 1.02:,.5g}, but kept level ≤ 1.1 m in 88 %" in summary
    assert "(+2 %)" in summary


def test_an_infeasible_search_shows_the_nearest_design_and_its_miss():
    result = designed(most=1.001)
    gap = result.limits[0].quantile - 1.001
    assert result.status == "infeasible"
    assert f"Shown is the nearest. It misses level ≤ 1.001 m by {gap:.4g} m" in flat(str(result))


def test_the_advice_after_infeasible_leads_to_a_feasible_design():
    advice, ranges = relaxing.advice(designed(most=1.001))
    limit, relaxed, *_ = advice.rows[0]
    assert limit == "level ≤ 1.001 m"
    assert "area above 20 m²" in ranges.text
    level = float(relaxed.split()[0])
    assert designed(most=level + 0.2 * (level - 1)).status == "verified"
    assert designed(most=level - 0.2 * (level - 1)).status != "verified"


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
    plant = sdc.Plant("lag", time_unit="min")
    x = plant.state("x")
    plant.ode(x, (plant.disturbance("load", 1.0) - x) / 7)
    study = sdc.Codesign(
        plant, decisions={}, controller=None, uncertainty={"load": uniform(0.95, 0.1)}, costs={}, duration=20, step=0.5
    )
    summary = flat(str(study.evaluate(runs=20, workers=1)))
    assert "slowest time constant 7 min" in summary
    assert "load uniform, 0.95 to 1.05; drawn once a run" in summary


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
    assert "outflow ≤ 3 m³/h held in 91 % of them, which proves 88 % and not the 90 % asked" in verdict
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

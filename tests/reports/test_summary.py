import pytest

from sdc.reports import history, overview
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
    summary = flat(str(changed(result, {"verification": {"rounds": rounds}})))
    assert f"index alone has a cost of {result.objective / 1.02:,.5g}, but kept level ≤ 1.1 m in 88 %" in summary
    assert "(+2 %)" in summary


def test_an_infeasible_search_shows_the_nearest_design_and_its_miss():
    result = designed(most=1.001)
    gap = result.limits[0].index - 1.001
    assert result.status == "infeasible"
    assert f"Shown is the nearest. It misses level ≤ 1.001 m by {gap:.4g} m" in flat(str(result))


def test_an_unverified_result_names_only_the_limit_that_fell_short():
    result = evaluated()
    short = result.limits[0] | {"variable": "outflow", "limit": 3.0, "achieved": 0.91, "lower_bound": 0.88}
    remarks = {"warnings": ["Mind this."], "notes": ["Know this."], "verification": {"joint": 0.905}}
    result = changed(result, remarks, status="unverified", limits=[result.limits[0], short])
    verdict, summary = overview.verdict(result).text, flat(str(result))
    assert "outflow ≤ 3 m³/h held in 91 % of them, which proves 88 % and not the 90 % asked" in verdict
    assert "level" not in verdict
    assert "All limits held at once in 90.5 %" in summary
    assert summary.endswith("Warning: Mind this. Note: Know this.")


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
    assert overview.decisions(result).rows[0][-1].text == mark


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

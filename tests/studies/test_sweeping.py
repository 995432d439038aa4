"""Sweeps and comparisons from Python, on a store whose right size is known in closed form."""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from sdc.reports import points
from sdc.reports.sweep import report
from sdc.studies import sweeping, varying
from tests.interface import program
from tests.reports import tank
from tests.reports.stored import Html, changed, designed, flat, invoke
from tests.storage.write_samples import RELEASES


def study(load=5.0, price=100.0):
    """The best size is the load."""
    plant = sdc.Plant("store")
    size = plant.parameter("size", 10.0, unit="t")
    plant.output("spare", size - plant.parameter("load", load) - plant.disturbance("returns", 0.0), unit="t")
    return sdc.ChanceDesign(
        plant,
        decisions={"size": sdc.Range(1, 20)},
        limits=[sdc.Limit("spare", lower=0)],
        costs={"capital": lambda v: price * v["size"], "trips": lambda v: 60 / v["size"]},
        unit="k$",
    )


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def swept():
    return sdc.sweep(study, "load", np.array([4, 30, 10.0]), options={"price": 50}, workers=1)


def test_a_function_is_swept_and_an_infeasible_value_has_no_figures(swept):
    table = swept.table
    assert list(table["status"]) == ["solved", "infeasible", "solved"]
    np.testing.assert_allclose(table["cost.capital"], [200, np.nan, 500], rtol=1e-5)
    assert table.drop(columns=["load", "status"]).loc[1].isna().all()
    assert (swept.results["30"].status, swept.results["4"].options) == ("infeasible", {"load": 4, "price": 50})
    assert "30 infeasible" in flat(str(swept))
    assert "30 infeasible" in repr(swept)


@pytest.mark.parametrize(("option", "size"), [("spare.lower", 11), ("load", 6), ("returns", 11), ("size", 6)])
def test_a_study_is_swept_by_a_bound_or_a_variable_and_nothing_is_written(option, size, tmp_path):
    table = sdc.sweep(study(), option, [6], workers=1).table
    assert table["decision.size"][0] == pytest.approx(size, rel=1e-5)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_probability_is_swept_to_the_normal_quantile():
    limits = [sdc.Limit("spare", lower=0, probability=0.5)]
    uncertain = replace(study(), uncertainty={"load": st.norm(5, 1)}, limits=limits)
    table = sdc.sweep(uncertain, "probability", [0.8, 0.95], workers=1, tighten=False).table
    np.testing.assert_allclose(table["decision.size"], st.norm(5, 1).ppf([0.8, 0.95]), rtol=1e-3)
    with pytest.raises(sdc.InputError, match=r"'load' is uncertain.*Write a function"):
        sdc.sweep(uncertain, "load", [1])


def test_values_that_are_objects_go_by_their_names():
    costs = {"cheap": {"capital": lambda v: v["size"]}, "dear": {"capital": lambda v: 3 * v["size"]}}
    done = sdc.sweep(study(), "costs", costs, workers=1)
    assert dict(zip(done.table["costs"], done.table["objective"], strict=True)) == pytest.approx(
        {"cheap": 5, "dear": 15}
    )
    assert done.results["dear"].options == {"costs": "dear"}


def test_a_result_is_found_by_the_number_in_the_table(swept):
    assert [swept.results[load].options["load"] for load in swept.table["load"]] == [4, 30, 10]
    assert sdc.sweep(study, "load", [4.1 + 0.1], workers=1).results[4.1 + 0.1].status == "solved"
    with pytest.raises(KeyError, match="Choose from: 4, 30, 10"):
        swept.results[5]


def test_arrays_stay_arrays_and_numpys_numbers_are_stored_as_numbers():
    doubled = sdc.sweep(lambda loads: study(load=max(2 * loads)), "loads", np.array([[1, 3], [4, 2]]), workers=1)
    assert list(doubled.results) == ["[1, 3]", "[4, 2]"]
    np.testing.assert_allclose(doubled.table["decision.size"], [6, 8], rtol=1e-5)
    assert sdc.sweep(study, "load", {"low": np.int64(4)}, workers=1).results["low"].options["load"] == 4


def test_a_study_file_leaves_the_callers_import_path_as_it_was():
    before = list(sys.path)
    assert sdc.sweep(__file__, "load", [4], workers=1).results[4].status == "solved"
    assert sys.path == before


def test_the_limits_of_cases_follow_unless_they_differ():
    base = tank.study()
    both = replace(
        base, cases={"a": sdc.Case({}), "b": sdc.Case({}, limits=[sdc.Limit("outflow", upper=3, probability=0.9)])}
    )
    varied = varying.vary(both, "probability")(0.95)
    assert [each.probability for each in (*varied.limits, *varied.cases["b"].limits)] == [0.95, 0.95]
    unlike = varying.vary(both, "outflow.probability")(0.8)
    with pytest.raises(sdc.InputError, match=r"differ in probability=.*'level\.probability'"):
        varying.vary(unlike, "probability")(0.95)


def test_a_studys_own_probability_comes_before_that_of_its_limits():
    risky = program.study("risk")
    varied = varying.vary(risky, "probability")(0.7)
    assert (varied.probability, varied.limits) == (0.7, risky.limits)


def test_python_and_the_command_share_a_folder(tmp_path, monkeypatch, no_figures):
    first = sdc.sweep(__file__, "load", [4, 6], out="s", workers=1)
    assert json.loads((tmp_path / "s" / "sweep.json").read_text())["command"].endswith("load=4,6 --seed 0")
    solved = []
    execute = sweeping.execute
    monkeypatch.setattr(sweeping, "execute", lambda s, own: solved.append(own.options["load"]) or execute(s, own))
    done = invoke("sweep", __file__, "load=4,6,8", "--out", "s", "--resume", "--workers", 1)
    again = sdc.load_sweep("s")
    assert (solved, done.stdout.strip()) == ([8], str(again))
    pd.testing.assert_frame_equal(again.table[:2], first.table)


@pytest.mark.slow
def test_the_command_draws_a_trade_off_and_keeps_the_sweep_if_a_name_is_wrong(tmp_path):
    words = ["sweep", __file__, "load=4,6", "--workers", 1, "--out", "s"]
    wrong = invoke(*words, "--plot", "capitol")
    assert wrong.exit_code == 2
    assert "Did you mean 'capital'? Choose from: load, cost, capital, trips, size" in wrong.stderr
    assert (tmp_path / "s" / "report.html").is_file()
    assert invoke(*words, "--resume", "--plot", "trips", "--against", "size").exit_code == 0
    assert {"trips (k$)", "size (t)", "load=4"} <= set(
        Html(tmp_path / "s" / "report.html").figures["trips against size"]
    )


def test_a_trade_off_has_the_designs_and_names_the_values_without_one(swept):
    drawn = swept.plot("trips", against="cost.capital")
    np.testing.assert_allclose(drawn.axes[0].lines[0].get_xydata()[:2], [[200, 15], [500, 6]], rtol=1e-5)
    assert [text.get_text() for text in drawn.legends[0].get_texts()] == ["solved", "infeasible, not drawn: load=30"]
    assert swept.plot("load", against="size").axes[0].get_ylabel() == "load"


def test_an_unverified_design_is_off_the_line_and_is_never_the_lowest():
    def point(text, cost, wear, status):
        details = designed().details | {"statistics": {"wear": {"mean": wear}}}
        return points.Point(text, changed(designed(), objective=cost, status=status, details=details))

    data = points.Sweep(
        "tank",
        "x",
        "",
        [point("1", 9.0, 1.0, "verified"), point("2", 5.0, 2.0, "unverified"), points.Point("3", None, "")],
    )
    line, good, doubted, failed = sweeping.Sweep(data).plot("cost", against="wear").axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), [9, np.nan, np.nan])
    assert (doubted.get_label(), failed.get_label()) == ("unverified", "failed, not drawn: x=3")
    assert doubted.get_marker() != good.get_marker()
    assert [tile.value for tile in report(data).tiles] == ["2 of 3", "9", "9"]
    assert "cost against wear" in report(data).figures


@pytest.mark.slow
def test_a_notebook_gets_tables_and_curves_that_need_nothing_else(swept, tmp_path):
    shown = swept._repr_html_()
    assert "<svg" in shown and "infeasible" in shown and "<script" not in shown and "src=" not in shown
    swept.report("out/trade.html", plot=["trips"], against="size")
    assert {"trips against size", "capital against trips"} <= set(Html(tmp_path / "out" / "trade.html").figures)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_sweeps_of_earlier_releases_open(release):
    stored = sdc.load_sweep(release / "sweep")
    assert list(stored.table["status"]) == list(pd.read_csv(release / "sweep" / "sweep.csv")["status"])
    assert stored.plot("objective").axes[0].get_xlabel() == "room"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((study, "lod", [1]), "Did you mean 'load'"),
        ((study(), "price", [1]), r"Choose from: spare\.lower, size, load.*Write a function"),
        ((study, "load", 4), "a list of values"),
        ((study, "load", "4,5"), "a list of values"),
        ((study, "load", []), "at least one"),
        ((study, "load", [4, 4.0]), "twice"),
        ((study, [4, 5], "load"), "name second"),
        ((study(), "search", [sdc.Genetic()]), "in a dictionary"),
        ((study().plant, "load", [4]), "takes a study"),
        ((lambda load: None, "load", [4]), "returned None"),
        (("reactor-exchangr", "probability", [0.9]), "Did you mean 'reactor-exchanger'"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message, tmp_path):
    with pytest.raises(sdc.InputError, match=message):
        sdc.sweep(*arguments, out="s")
    assert not list(tmp_path.iterdir())


def test_results_and_folders_are_compared(swept, tmp_path, no_figures):
    study(load=6, price=50).run(out="six", workers=1)
    three = sdc.compare(swept.results["4"], "six", swept.results["30"], names=["four", "<six>", "thirty"])
    np.testing.assert_allclose(three.table["objective"], [215, 310, np.nan], rtol=1e-5)
    np.testing.assert_allclose(three.differences["difference"], [95, np.nan], rtol=1e-5)
    assert "the cost of <six> is 95" in flat(str(three))
    assert "&lt;six&gt;" in three._repr_html_()
    three.report("three.html")
    assert (tmp_path / "three.html").read_text("utf-8").count("thirty") > 1


def test_a_comparison_refuses_what_it_cannot_use(swept):
    one = swept.results["4"]
    for call, message in [
        (lambda: sdc.compare(one), "at least two"),
        (lambda: sdc.compare([one, one]), r"compare\(\*results\)"),
        (lambda: sdc.compare(swept), r"compare\(\*swept\.results\.values"),
        (lambda: sdc.compare(swept.results), "names=list"),
        (lambda: sdc.compare(one, None), "a solver failed"),
        (lambda: sdc.compare(one, study()), "Run a study"),
        (lambda: sdc.compare(one, one, names=["a", "a"]), "2 different names"),
        (lambda: sdc.compare(one, one).report("result.json"), r"ends in \.html"),
        (lambda: sdc.load_sweep("nowhere"), "no finished sweep"),
    ]:
        with pytest.raises(sdc.InputError, match=message):
            call()

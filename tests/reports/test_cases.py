"""What is shown, compared and exported of a result with operating cases."""

import json
import runpy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from controllers import PI, Loop
from sdc.cli.loading import pairs
from sdc.reports import cases, comparability, explanation, page, sweep, terminal
from sdc.reports.blocks import Table, Text
from sdc.reports.comparison import comparison
from sdc.reports.merging import merged
from tests.interface.schema import faults
from tests.reports import loads
from tests.reports.stored import Html, changed, flat, invoke, store

NAMES = ["turndown", "normal", "peak"]
GAINS = {"gain.valve[turndown]": 0.9, "gain.valve[normal]": 0.5, "gain.valve[peak]": 0.8}


@cache
def designed():
    return loads.study().run(workers=1, budget=3)


@cache
def evaluated(area=3.0, **options):
    study = loads.study(**options)
    tuning = GAINS if study.per_case else {"gain.valve": 0.4} if options.get("controller", "pi") == "pi" else {}
    return study.evaluate({"area": area} | tuning, runs=400, workers=1)


def awkward():
    return evaluated(cases="awkward", level="case")


@cache
def unsimulated():
    """The gain is far too high for a stable loop."""
    controller = PI([Loop("valve", "level", gain=500.0, integral_time=5.0)], sample_time=0.5)
    study = replace(loads.study(), controller=controller, per_case=[], search=sdc.Genetic(population=4, candidates=8))
    return study.run(workers=1, budget=3)


@cache
def intricate():
    """Cases with unlike limits and sources, under a joint probability."""
    log = pd.DataFrame({"hour": range(200), "ripple": [1 + (i * i % 17 - 8) / 80 for i in range(200)]})
    stated = {
        "drawn": sdc.Case({}, uncertainty={"load": st.uniform(1.5, 1)}),
        "logged": sdc.Case(
            {}, uncertainty={"ripple": sdc.Records(log, ["ripple"], time="hour", time_unit="h", block=3)}
        ),
        "_moved": sdc.Case(
            {},
            limits=[sdc.Limit("valve", upper=0.9, probability=0.8), sdc.Limit("level", upper=1.3, probability=0.95)],
            setpoints={"level": sdc.Signal(lambda time: 1.0 if time < 3 else 0.9)},
        ),
    }
    limits = [sdc.Limit("level", lower=0.5, upper=1.25)]
    study = replace(
        loads.study(), cases=stated, limits=limits, joint_probability=0.9, statistics={"m": sdc.Mean("level")}
    )
    return study.evaluate({"area": 3, "gain.valve": 0.5}, runs=200, workers=1)


def line(text, beginning):
    return next(flat(each) for each in text.splitlines() if each.strip().startswith(beginning))


@pytest.mark.slow
def test_one_case_of_a_result_is_the_result_of_that_case_alone():
    study = loads.study()
    alone = replace(study, cases=None, per_case=[], costs={"capital": study.costs["capital"]})
    turndown = study.cases["turndown"]
    alone = replace(alone, decisions=study.decisions | turndown.values, limits=[*study.limits, *turndown.limits])
    expected = alone.evaluate({"area": 3.0, "gain.valve": 0.9}, runs=400, workers=1)
    found = cases.alone(evaluated(), "turndown")
    assert (found.limits, found.nominal) == (expected.limits, expected.nominal)
    assert found.decisions.items() <= expected.decisions.items() and "gain.valve" in found.details["ranges"]
    assert found.details["controller"] == expected.details["controller"]
    for name in ("samples", "worst", "envelopes", "trajectories", "performance", "sensitivity", "steps"):
        pd.testing.assert_frame_equal(found.tables[name], expected.tables[name])


@pytest.mark.slow
def test_the_summary_sets_the_limits_against_the_cases():
    result = designed()
    text = str(result)
    assert max(map(len, text.splitlines())) <= terminal.WIDTH
    assert line(text, "Limit") == "Limit Asked turndown normal peak"
    assert line(text, "level ≤ 1.15 m").split("%")[3].strip().startswith("binds: 9")
    assert line(text, "level ≥ 0.7 m").endswith("% – –")
    quantiles = [f"{row.quantile:.4g}" for row in result.limits if row.limit == 1.15]
    assert line(text, "quantile").split()[1:] == quantiles
    assert line(text, "weight") == "weight 10 % 90 % 0 %"
    assert line(text, "set point of level") == "set point of level m 0.8 1 1"
    assert line(text, "steady valve") == "steady valve 0.2795 0.5 0.65"
    assert '<th class="number">turndown</th>' in result._repr_html_()


@pytest.mark.slow
def test_the_summary_names_the_case_that_sizes_each_part():
    text = str(designed())
    assert line(text, "area").endswith("peak: level ≤ 1.15 m")
    assert line(text, "valve").endswith("% peak")
    assert "fixed replaced in turndown" in flat(text)
    assert text[text.index("What binds") :].splitlines()[2].startswith("level ≤ 1.15 m (peak)")


@pytest.mark.slow
def test_a_missed_limit_is_named_with_its_case():
    text = flat(str(evaluated(most=1.1)))
    assert "level ≤ 1.1 m (peak)" in text and "missed: " in text and "(turndown) by" not in text


@pytest.mark.slow
def test_the_limit_called_tightest_is_so_over_all_cases():
    (table,) = explanation.highlights(awkward())
    assert (table.columns[0], table.rows[0][0]) == ("Tightest limit", "case ≤ 1.15 m (=cmd)")


@pytest.mark.slow
def test_many_cases_continue_in_a_further_table():
    stated = {f"load {count}": sdc.Case({"load": 1 + count / 10}) for count in range(7)}
    study = replace(loads.study("none"), cases=stated)
    text = str(study.evaluate({"area": 3}, runs=100, workers=1))
    assert [flat(each).count("load") for each in text.splitlines() if each.startswith("Limit")] == [6, 1]


def test_the_page_overlays_the_cases_and_stays_small():
    html, failures = page.render(page.report(awkward()))
    found = Html(html.decode())
    assert not failures and "b" not in found.tags
    assert len(html) < 400_000 and len(found.figures) <= 16
    for title in ("case over time", "case ≤ 1.15 m: distribution", "Step in the set point of case"):
        assert set(loads.AWKWARD) <= set(found.figures[title])
    assert "case over time (=cmd)" in found.figures and "case ≤ 1.15 m: tail (=cmd)" in found.figures
    assert "case (=cmd); 90 % asked" in found.text


@pytest.mark.slow
def test_each_case_has_figures_of_its_own():
    figures = evaluated().figures()
    for case, level in zip(NAMES, (0.8, 1, 1), strict=True):
        [median] = (each for each in figures[f"level over time ({case})"].axes[0].lines if each.get_label() == "median")
        assert median.get_ydata()[0] == level
        assert f"Sensitivity ({case})" in figures


@pytest.mark.slow
def test_cases_with_unlike_limits_and_sources():
    result = intricate()
    text = str(result)
    assert line(text, "set point of level").endswith("1 1 0.9 to 1")
    assert line(text, "peak sensitivity, worst parameters").endswith("– –")
    assert line(text, "peak sensitivity ≤ 2").split()[4] == "nominal"  # which the next case's joint limit leaves alone
    assert line(text, "record bound").count("–") == 2
    for view in cases.apart(result).values():
        for position, share in enumerate(view.details["verification"]["shares"]):
            limit = view.limits[position]
            values = view.tables["samples"].iloc[:, position]
            assert (values <= limit.limit if limit.side == "upper" else values >= limit.limit).mean() == share
    html, failures = page.render(page.report(result))
    assert not failures and " _moved" in Html(html.decode()).figures["level over time"]


@pytest.mark.slow
def test_a_design_that_could_not_be_simulated_has_a_report(tmp_path):
    folder = store(unsimulated(), tmp_path / "result")
    assert "controller" not in unsimulated().details
    shown = invoke("report", folder)
    assert shown.exit_code == 0 and line(shown.stdout, "load") == "load m³/h 1 2 2.6"
    Html(folder / "report.html")
    assert invoke("compare", folder, store(evaluated(), tmp_path / "other")).exit_code == 0
    assert "no design could be simulated" in invoke("export", folder).stderr


def test_merging_says_once_what_all_cases_share():
    def blocks(value, *more):
        return [Text("Both."), Table(("Name", "Value"), [("same", 1), ("own", value)], caption=f"All. {value}."), *more]

    text = terminal.text(merged({"a": blocks(2), "b": blocks(3, Text("One."))}))
    assert flat(text.replace("─", "")) == (
        "Both. Name Case Value same all 1 own a 2 own b 3 All. In a: 2. In b: 3. In b: One."
    )


@pytest.mark.slow_variants
@pytest.mark.parametrize("result", [awkward, designed, intricate, unsimulated])
def test_the_schema_describes_it_and_it_loads_as_it_was(result, tmp_path):
    assert faults(result()) == []
    loaded = sdc.load(store(result(), tmp_path / "result"))
    assert str(loaded) == str(result()) and loaded.tables.keys() == result().tables.keys()
    for name, table in result().tables.items():
        if "case" in table:
            pd.testing.assert_frame_equal(loaded.tables[name], table)


def test_a_spreadsheet_takes_no_case_for_a_formula(tmp_path):
    text = (store(awkward(), tmp_path / "result") / "limits.csv").read_text("utf-8-sig")
    assert "\n'=cmd," in text and "\n=" not in text


def compared(*results):
    return flat(terminal.text(comparison(results).opening))


@pytest.mark.slow
def test_designs_for_the_same_cases_are_compared_in_each():
    drawn = comparison([evaluated(), evaluated(controller="mpc")])
    text = flat(terminal.text(drawn.opening))
    assert "On 4 batches of the same runs" in text and "cases differ" not in text
    assert all(f"level ≤ 1.15 m ({case})" in text and f"IAE of level {case}" in text for case in NAMES)
    assert {f"Response of level ({case})" for case in NAMES} <= set(drawn.figures)
    assert not page.render(drawn)[1]


@pytest.mark.slow
def test_the_paired_difference_is_that_of_the_shared_runs_whatever_the_seed():
    """The cost is a sum over the cases, so nothing of either result's fresh runs may remain in it."""
    study = replace(loads.study(), costs={"pumping": lambda v: 500 * v.mean("valve") + v.std("level")})
    one, other = (study.evaluate({"area": 3} | GAINS, runs=400, workers=1, seed=seed) for seed in (1, 2))
    found = comparability.difference(one, other)
    assert abs(one.objective - other.objective) > 1e-3
    assert (found.mean, found.margin) == pytest.approx((0, 0), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"peak": 2.4}, "In peak: The values differ (load is 2.6 against 2.4)"),
        ({"weight": 3.0}, "weigh the cases differently (turndown 10 % against 25 %; normal 90 % against 75 %)"),
        ({"cases": "none"}, "has turndown, normal and peak; tank (2) has none)"),
    ],
)
def test_a_comparison_says_how_the_cases_differ(options, words):
    assert words in compared(evaluated(), evaluated(**options))
    assert "Warning" in compared(evaluated(**options), evaluated())


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["pi", "mpc"])
def test_the_exported_file_makes_each_cases_moves(controller, tmp_path):
    result = evaluated(controller=controller)
    assert invoke("export", store(result, tmp_path / "result")).exit_code == 0
    names = runpy.run_path(str(tmp_path / "result" / "controller.py"), run_name="__main__")
    assert (names["MAIN_CASE"], names["SETPOINTS"]) == ("normal", {"level": 1.0})
    assert names["CASES"]["turndown"]["SETPOINTS"] == {"level": pytest.approx(0.8)}
    assert names["build"]().step(names["MEASURED"]) == {"valve": pytest.approx(0.5)}
    for case, run in result.tables["trajectories"].query("run == 0").groupby("case"):
        tuned = names["build"](case=case)
        moves = [tuned.step({"level": level})["valve"] for level in run["level"].iloc[:10]]
        assert moves == pytest.approx(list(run["valve"].iloc[1:11]), rel=1e-5)
    with pytest.raises(ValueError, match=r"no case 'peek'\. The cases are 'turndown', 'normal', 'peak'"):
        names["build"]("peek")


def test_exported_names_of_cases_stay_text(tmp_path):
    invoke("export", store(awkward(), tmp_path / "result"))
    names = runpy.run_path(str(tmp_path / "result" / "controller.py"))
    assert (tuple(names["CASES"]), names["MAIN_CASE"]) == (loads.AWKWARD, "1")


def evaluate(out, *arguments):
    done = invoke("evaluate", loads.__file__, "--runs", 100, "--out", out, "--force", "--json", *arguments)
    assert done.exit_code == 0, done.stderr
    decisions = json.loads(done.stdout)["decisions"]
    return [value for name, value in decisions.items() if name.startswith("gain")], done.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_evaluate_takes_a_value_for_one_case_or_for_all(tmp_path):
    out = tmp_path / "out"
    assert evaluate(out, "--at", "area=3", "gain.valve[peak]=0.7", "gain.valve=0.5")[0] == [0.5, 0.5, 0.7]
    origin = store(evaluated(), tmp_path / "cases")
    assert evaluate(out, "--from", origin, "--at", "gain.valve[peak]=0.7")[0] == [0.9, 0.5, 0.7]
    assert evaluate(out, "--from", origin, "--at", "gain.valve=0.6")[0] == [0.6, 0.6, 0.6]
    joined = invoke("evaluate", loads.__file__, "--at", "area=3,gain.valve[peak]=1", "--out", out)
    assert "Put spaces between decisions" in flat(joined.stderr)


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_evaluate_carries_a_design_between_studies_with_and_without_cases(tmp_path):
    out = tmp_path / "out"
    assert evaluate(out, "--from", store(evaluated(cases="none"), tmp_path / "plain"))[0] == [0.4, 0.4, 0.4]
    assert sdc.load(out).details["cases"]["turndown"]["nominal"]["level"] == pytest.approx(0.8)
    gains, said = evaluate(out, "--from", store(evaluated(), tmp_path / "cases"), "--set", "cases=none")
    assert gains == [0.5] and "the value of gain.valve[normal] is used instead" in said


def test_an_equals_sign_in_the_name_of_a_case_belongs_to_it():
    assert pairs(["z[load=50]=0.3", "list=[1]", "a[b]=[c]=d"], "--at") == {
        "z[load=50]": "0.3",
        "list": "[1]",
        "a[b]": "[c]=d",
    }


@pytest.mark.slow
def test_a_sweep_without_a_design_names_the_cases_that_conflict():
    conflicting = changed(unsimulated(), {"conflict": ["turndown", "peak"]})
    points = [sweep.Point("1", evaluated()), sweep.Point("2", conflicting), sweep.Point("3", None, "It failed.")]
    swept = sweep.Sweep("tank", "option", "", [*points, sweep.Point("4", evaluated(cases="none"))])
    assert list(swept.frame()["weakest_case"].fillna("")) == ["peak", "turndown and peak", "", ""]
    assert "turndown and peak" in line(terminal.text(sweep.report(swept).opening), "2 ")
    assert not page.render(sweep.report(swept))[1]


@pytest.mark.slow
@pytest.mark.usefixtures("no_report", "no_figures")
def test_a_sweep_names_the_weakest_case(tmp_path):
    done = invoke("sweep", loads.__file__, "peak=2.6,1.2", "--set", "controller=mpc", "--budget", 3, "--out", tmp_path)
    assert done.exit_code == 0 and "Weakest case" in done.stdout
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert list(table["weakest_case"]) == ["peak", "normal"]
    assert np.all(table["achieved.level.upper[turndown]"] > table["achieved.level.upper[normal]"])
    assert invoke("report", tmp_path).stdout == done.stdout

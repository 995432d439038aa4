"""Return periods and designs for rare limits, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from controllers import PID, Loop
from experiments.evidence import rare_designs
from sdc.reports.formatting import asked
from sdc.studies.codesign import rare_runs
from tests.coded import warned
from tests.interface.schema import faults
from tests.reports.stored import invoke
from tests.small import tank_study

YEAR = 8760
RARE = 1 - 1e-6


def lag(limits=None, **more):
    """In each step it forgets all but the last load, so that `use` is ten independent draws over the size."""
    plant = sdc.Plant("lag", time_unit="h")
    size = plant.parameter("size", 5.0)
    plant.ode(state := plant.state("x", 0.0), plant.input("trim") - 4 * state)
    plant.output("use", plant.parameter("duty", 1.0) * plant.disturbance("load", 0.0) / size + state)
    settings = {
        "decisions": {"size": sdc.Range(1, 20), "trim": 0},
        "controller": None,
        "uncertainty": {"load": sdc.Noise(st.norm())},
        "limits": limits or [sdc.Limit("use", upper=1, probability=RARE)],
        "costs": {"size": lambda v: v["size"]},
        "duration": 10,
        "step": 1,
    }
    return sdc.Codesign(plant, **settings | more)


def true_tail(size):
    return -math.expm1(10 * st.norm.logcdf(size))


def text(result):
    return " ".join(str(result).split())


def sump(years, duration, warm_up=0):
    """A trip brings its duration in hours, and the sump drains with a time constant of an hour between trips."""
    plant = sdc.Plant("sump", time_unit="h")
    tripped = plant.disturbance("tripped", 0.0)
    held = plant.state("held", 0.0)
    plant.ode(held, tripped - (1 - tripped) * held)
    plant.output("level", held / plant.parameter("volume", 5.0))
    return sdc.Codesign(
        plant,
        decisions={"volume": sdc.Range(1, 40)},
        controller=None,
        uncertainty={"tripped": sdc.Events(rate=12 / YEAR, duration=st.expon(scale=2))},
        limits=[sdc.Limit("level", upper=1, once_in=years * YEAR)],
        costs={"sump": lambda v: v["volume"]},
        duration=duration,
        warm_up=warm_up,
        step=0.125,
    )


def true_years(volume):
    """Twelve trips a year, of which those overflow that outlast the volume."""
    return math.exp(volume / 2) / 12


@pytest.mark.slow
@pytest.mark.parametrize(("duration", "method"), [(120, "count"), (28, "subset")])
def test_an_overflow_once_in_ten_years_has_its_closed_form(duration, method):
    result = sump(10, duration, 20).run(workers=1, budget=25)
    (row,) = result.limits
    assert (result.status, row["method"], row["once_in"]) == ("verified", method, 10 * YEAR)
    assert row["probability"] == pytest.approx(math.exp(-(duration - 20) / (10 * YEAR)), abs=1e-15)
    volume = result.decisions["volume"]
    assert 1 < volume / (2 * math.log(120)) < 1.12
    assert 10 * YEAR <= row["return_period_bound"] < row["return_period"]
    assert row["return_period"] / YEAR == pytest.approx(true_years(volume), rel=0.35)
    assert "once in 10 years" in text(result) and not result.warnings and faults(result) == []


def test_a_counted_return_period_follows_from_the_share():
    result = lag([sdc.Limit("use", upper=1, once_in=200)]).evaluate({"size": 3}, runs=4000, workers=1)
    (row,) = result.limits
    assert row["method"] == "count" and result.status == "verified"
    assert row["return_period"] == pytest.approx(-10 / math.log(row["achieved"]))
    assert row["return_period"] == pytest.approx(10 / true_tail(3), rel=0.3)
    assert result.tables["limits"]["return_period_bound"][0] == row["return_period_bound"] > 200
    assert "once in 200 h" in text(result) and "is exact" in text(result)


def test_an_evaluation_says_what_its_bound_is_and_shows_how_the_design_fails(tmp_path, no_report):
    result = lag().evaluate({"size": 5.4}, workers=1, out=tmp_path)
    (row,) = sdc.load(tmp_path).limits
    assert (result.status, row["method"]) == ("verified", "subset")
    assert row["failure_probability"] == pytest.approx(true_tail(5.4), rel=0.3)
    assert true_tail(5.4) < row["failure_bound"] == pytest.approx(1 - row["lower_bound"])
    assert row["quantile"] == pytest.approx(st.norm.isf(1e-7) / 5.4, rel=0.01)
    assert "bound is approximate" in text(result) and "only as good as the stated distributions" in text(result)

    curve = result.tables["exceedance"]
    np.testing.assert_allclose(curve["probability"], [true_tail(5.4 * value) for value in curve["value"]], rtol=0.3)
    failures = result.tables["failures"].groupby(["variable", "run"])["value"].max()
    assert curve["value"].max() == 1 and len(failures["use"]) == 3 and (failures["use"] > 1).all()
    assert {"use ≤ 1: far tail", "use ≤ 1: load in failing runs"} <= result.figures().keys()


@pytest.mark.slow
def test_the_rarest_limit_keeps_its_digits_and_a_safer_design_is_below_it():
    result = lag([sdc.Limit("use", upper=1, probability=1 - 1e-12)]).evaluate({"size": 12}, workers=1)
    (row,) = result.limits
    assert result.status == "verified" and row["below"] and asked(row) == "99.9999999999 %"
    assert "below 1e-13 of runs" in text(result)


@pytest.mark.slow
def test_a_doubt_withholds_verified_and_the_other_side_is_still_designed_for():
    limits = [sdc.Limit("use", upper=1, probability=RARE), sdc.Limit("x", lower=-1, upper=1, probability=RARE)]
    result = lag(limits).run(workers=1, budget=8)
    assert result.status == "unverified" and [row["doubts"] for row in result.limits] == [[], ["plateau"], ["plateau"]]
    assert result.limits[1]["lower_bound"] == 0 and 1e-7 < true_tail(result.decisions["size"]) < 1e-6
    assert any("plateau" in each and "no probability" in each for each in warned(result, "rare-bound"))
    assert "in doubt (plateau)" in text(result) and result.figures()


@pytest.mark.full_size
@pytest.mark.parametrize("name", ["tank", "two limits", "parameters", "pumps"])
def test_designs_truly_keep_one_in_a_million_near_their_optimum(name):
    trial = rare_designs.TRIALS[name]()
    result = trial.study.run(seed=7)
    assert result.status == "verified" and max(trial.tails(result.decisions)) < 1e-6
    assert 1 < result.objective / trial.optimum < 1.06


@pytest.mark.slow
def test_a_band_a_counted_limit_a_statistic_and_a_cost_of_the_runs():
    limits = [
        sdc.Limit("use", lower=-0.8, upper=1, probability=RARE),
        sdc.Limit("use", upper=0.5, probability=0.9),
        sdc.Limit("average", upper=0.3, once_in=1e7),
    ]
    costs = {"size": lambda v: v["size"] + v.std("use")}
    result = lag(limits, statistics={"average": sdc.Mean("use")}, costs=costs).run(workers=1, budget=8)
    assert result.status == "verified"
    assert [row["method"] for row in result.limits] == ["subset", "subset", "count", "subset"]
    assert 2e-7 < true_tail(0.8 * result.decisions["size"]) < 1e-6
    assert result.details["shadow_prices"] is None and any("too rare" in note for note in result.details["notes"])


@pytest.mark.slow
def test_a_rare_limit_that_does_not_bind_leaves_the_shadow_prices():
    limits = [sdc.Limit("use", upper=1, probability=RARE), sdc.Limit("use", upper=0.2, probability=0.9)]
    result = lag(limits).run(workers=1, budget=5)
    assert result.status == "verified" and result.limits[0]["replicates"] == 10
    assert [each["limit"] for each in result.details["shadow_prices"]["limits"]] == [1]


@pytest.mark.slow
def test_a_joint_probability():
    result = lag([sdc.Limit("use", lower=-1, upper=1)], joint_probability=RARE).run(workers=1, budget=5)
    assert result.status == "verified" and result.limits[-1]["method"] == "subset"
    assert 2e-7 < 2 * true_tail(result.decisions["size"]) < 1e-6 and result.figures()


@pytest.mark.slow
def test_the_case_that_binds_sizes_the_plant():
    cases = {"light": sdc.Case({"duty": 0.5}), "peak": sdc.Case({"duty": 1.5}, weight=0)}
    result = lag(cases=cases).run(workers=1, budget=5)
    assert result.status == "verified" and 2e-7 < true_tail(result.decisions["size"] / 1.5) < 1e-6
    assert [row["below"] for row in result.limits] == [True, False] and faults(result) == []
    assert "use ≤ 1 (peak): far tail" in result.figures() and "use ≤ 1 (light)" in text(result)


@pytest.mark.slow
def test_a_race_of_controllers():
    trimming = PID([Loop("trim", "x", gain=1)], sample_time=1)
    costs = {"size": lambda v: v["size"] * (0.8 if v["controller"] == "trimming" else 1)}
    result = lag(controller={"none": None, "trimming": trimming}, costs=costs).run(workers=1, budget=10)
    assert (result.status, result.decisions["controller"]) == ("verified", "trimming")
    assert result.tables["structures"]["objective"][1] == pytest.approx(st.norm.isf(1e-7), rel=0.05)
    assert result.figures()


@pytest.mark.slow
def test_the_design_by_the_index_is_tested_as_it_is():
    result = lag().run(workers=1, tighten=False)
    (row,) = result.limits
    assert row["method"] == "subset"
    assert row["below"] or row["failure_probability"] == pytest.approx(true_tail(result.decisions["size"]), rel=0.3)


@pytest.mark.slow
def test_a_budget_too_small_to_count_gets_subset_simulation():
    result = sump(10, 28, 20)
    limits = [sdc.Limit("level", upper=1, probability=1 - 1e-5)]
    assert replace(result, limits=limits).run(workers=1, budget=8).limits[0]["method"] == "subset"


@pytest.mark.slow
def test_one_seed_gives_one_design_on_any_workers_and_after_a_resume(tmp_path, monkeypatch, no_report):
    study = lag()
    whole = study.run(workers=1, budget=3)
    shared = study.run(workers=2, budget=3)
    with monkeypatch.context() as patch:
        patch.setattr(rare_runs.probe, "probe", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            study.run(workers=1, budget=3, out=tmp_path)
    resumed = study.run(workers=1, budget=3, out=tmp_path, resume=True)
    assert resumed.timing["simulation"] < whole.timing["simulation"] / 2
    for other in (shared, resumed):
        assert (other.decisions, other.limits) == (whole.decisions, whole.limits)


@pytest.mark.slow
def test_sweep_compare_and_export(tmp_path):
    (tmp_path / "rare.py").write_text(
        "import sdc\nfrom controllers import PID, Loop\nfrom tests.studies.codesign.test_rare_limits import lag\n"
        "def study(hours=1e7):\n"
        "    pi = PID([Loop('trim', 'x', gain=1, integral_time=1)], sample_time=1)\n"
        "    return lag([sdc.Limit('use', upper=1, once_in=hours)], controller=pi)\n"
    )
    out = tmp_path / "sweep"
    flags = ["--out", str(out), "--budget", "3", "--workers", "1"]
    assert invoke("sweep", str(tmp_path / "rare.py"), "hours=1e6,1e8", *flags).exit_code == 0
    assert (pd.read_csv(out / "sweep.csv").filter(like="return_period_bound").iloc[:, 0] > [1e6, 1e8]).all()
    folders = sorted(map(str, out.glob("hours*")))
    compared = invoke("compare", *folders, "--out", str(tmp_path / "both.html"))
    assert compared.exit_code == 0 and "once in 114 years" in compared.output
    assert invoke("export", folders[0], "--out", str(tmp_path / "controller.py")).exit_code == 0


def test_runs_that_remember_their_start_get_a_warning():
    result = sump(0.1, 10).evaluate({"volume": 5}, runs=200, workers=1)
    assert any("once_in=" in each and "warm_up=4" in each for each in warned(result, "return-period"))
    drawn = {"load": sdc.Noise(st.norm()), "duty": st.uniform(0.5, 1)}
    result = lag([sdc.Limit("use", upper=1, once_in=200)], uncertainty=drawn).evaluate({"size": 5}, runs=200, workers=1)
    assert any("'duty'" in each for each in warned(result, "return-period"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"once_in": 1e5, "probability": 0.9}, "'use' has both once_in= and probability=.*Keep one"),
        ({"once_in": 0}, "once_in= of the limit on 'use' must be positive"),
        ({"once_in": "100 years"}, "once_in= of the limit on 'use'"),
        ({"once_in": 5}, "'use' is 5, which is shorter than the 10 for which a run is judged.*time unit"),
        ({"once_in": 1e15}, "the least that sdc takes is 1e-12. Give at most 1e.13"),
        ({"probability": 1 - 1e-14}, "use ≤ 1 lets only 1e-14 of the runs fail.*Give at most"),
    ],
)
def test_bad_limits_are_refused(settings, words):
    with pytest.raises(sdc.InputError, match=words):
        lag([sdc.Limit("use", upper=1, **settings)])


def test_what_cannot_be_estimated_is_refused():
    log = pd.DataFrame({"hour": range(400), "feed": [2 + (i * i % 17 - 8) / 25 for i in range(400)]})
    records = sdc.Records(log, ["feed"], time="hour", time_unit="h", block=5)
    with pytest.raises(sdc.InputError, match=r"level ≤ 2 .*Records of 'feed'.*Noise and Events"):
        tank_study(uncertainty=records, limits=[sdc.Limit("level", upper=2, once_in=1e9)]).run(workers=1)
    with pytest.raises(sdc.InputError, match=r"A cost reads 'use'.*make the size"):
        lag(costs={"peak": lambda v: v.highest("use", RARE)}).run(workers=1)
    with pytest.raises(sdc.InputError, match=r"use ≤ 1 .*do-mpc engine.*compiled"):
        lag().evaluate({"size": 5}, engine="do-mpc", workers=1)

    plant = sdc.Plant("store")
    plant.output("spare", plant.parameter("size", 10.0) - plant.parameter("load", 5.0))
    limits = [sdc.Limit("spare", lower=0, once_in=100)]
    with pytest.raises(sdc.InputError, match=r"once_in=.*only a Codesign.*probability="):
        sdc.ChanceDesign(plant, decisions={"size": 8}, uncertainty={"load": st.norm(5)}, limits=limits, costs={})

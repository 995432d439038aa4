"""Statistics, warm-up and starts in whole studies: limits, costs, results, reports, warnings and bad input."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import PID, Loop
from sdc.reports import comparability, statistics
from sdc.reports.kinds import codesign
from sdc.simulation.engines.selection import CompiledEngine
from sdc.studies.codesign import monte_carlo
from sdc.studies.codesign.analysis import start_dependence
from sdc.studies.codesign.solve import _runner
from sdc.studies.session import Session
from tests.coded import warned


def lag_study(time=1.0, **changes):
    plant = sdc.Plant("lag", time_unit="h")
    y = plant.state("y", unit="K")
    plant.ode(y, (plant.input("u", unit="kW") + plant.disturbance("d", 0.0) - y) / plant.parameter("time", time))
    settings = {
        "decisions": {"u": 0.0},
        "controller": None,
        "uncertainty": {"d": sdc.Noise(st.norm(0, 1))},
        "costs": {},
        "duration": 20,
        "step": 0.5,
        "search": sdc.Genetic(population=8, candidates=80),
        "verification_runs": 2000,
    }
    return sdc.Codesign(plant, **settings | changes)


@pytest.mark.slow
def test_costs_take_means_and_spreads_over_time_and_runs():
    """d is 3 on average with a spread of 2 between runs, and y follows it from the first instant."""
    costs = {
        "mean": lambda v: v.mean("y"),
        "std": lambda v: v.std("y"),
        "pooled": lambda v: v.std("u"),
        "bare": lambda v: v["average"],
        "between": lambda v: v.std("average"),
        "high": lambda v: v.highest("average", 0.9),
        "hidden": lambda v: v.mean("time") if v["y"] < 0.5 else 0.0,
    }
    plant = sdc.Plant("sum")
    y, d = plant.state("y"), plant.disturbance("d", 0.0)
    plant.ode(y, d - y)
    plant.output("u", d + plant.disturbance("e", 0.0))
    plant.parameter("time", 7.0)
    study = sdc.Codesign(
        plant,
        decisions={},
        controller=None,
        uncertainty={"d": st.norm(3, 2), "e": sdc.Noise(st.norm(0, 1.5))},
        statistics={"average": sdc.Mean("y")},
        costs=costs,
        initial="settled",
        duration=10,
        step=0.5,
    )
    found = study.evaluate(runs=10_000, workers=1).costs
    expected = {"mean": 3, "std": 2, "pooled": 2.5, "bare": 3, "between": 2, "high": 3 + 2 * 1.2816, "hidden": 7}
    assert found == pytest.approx(expected, rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("allowed", [0.0, 0.02])
def test_a_search_finds_a_share_that_is_zero_in_most_runs(allowed):
    """Nearly all of the range is flat: the level is passed either never or always."""
    study = lag_study(
        decisions={"u": sdc.Range(-300, 500)},
        statistics={"over": sdc.TimeOutside("y", upper=0)},
        limits=[sdc.Limit("over", upper=allowed, probability=0.9)],
        costs={"give-away": lambda v: -v["u"], "off-spec": lambda v: 1e-9 * v.lowest("over", 0.9)},
    )
    result = study.run(workers=1)
    shares = result.tables["samples"]["over.upper"]
    assert result.status == "verified" and result.limits[0]["achieved"] < 0.945
    assert shares.min() == 0 and (shares == 0).mean() > 0.6 and result.costs["off-spec"] == 0
    assert result.limits[0]["index"] >= 0 and result.tables["extremes"]["highest.over"].min() == 0


@pytest.fixture(scope="module")
def judged():
    return lag_study(
        controller=PID([Loop("u", "y", gain=0.5, integral_time=2)], sample_time=0.5),
        statistics={
            "<b>5 h</b>": sdc.Mean("y", window=5),
            "error": sdc.IAE("y"),
            "wear": sdc.Travel("u"),
            "off": sdc.TimeOutside("y", lower=-1, upper=1),
        },
        limits=[sdc.Limit("<b>5 h</b>", lower=-1, upper=1, probability=0.9), sdc.Limit("wear", upper=20)],
        warm_up=5,
    )


@pytest.mark.slow
def test_statistics_are_stored_drawn_and_compared(judged, tmp_path):
    judged.evaluate(runs=200, workers=1, out=tmp_path / "a")
    result, other = sdc.load(tmp_path / "a"), replace(judged, warm_up=10).evaluate(runs=200, workers=1)
    assert result.status == "verified" and result.limits[2]["probability"] == 0.5
    assert result.details["units"]["error"] == "K·h" and result.details["scenario"]["warm_up"] == 5
    extremes, performance = result.tables["extremes"][:100], result.tables["performance"]
    np.testing.assert_allclose(performance["iae.y"], extremes["highest.error"], rtol=1e-5)
    np.testing.assert_allclose(performance["travel.u"], extremes["highest.wear"], rtol=1e-5)
    page = (tmp_path / "a" / "report.html").read_text()
    assert "time average of y, over each 5 h" in page and "y over time" in page and "<b>5 h</b>" not in page
    assert "Their warm-ups differ" in " ".join(comparability.caveats([result, other], "ab"))
    assert len(statistics.side_by_side({"a": result, "b": other}).rows) == 4
    (closed_loop,) = (each for each in codesign.sections(result) if each.title == "Closed loop")
    assert closed_loop.blocks[0].rows[3][1] == "fraction of the time with y below -1 K or above 1 K"


def test_both_engines_judge_the_same_statistics(judged):
    ours, theirs = (judged.evaluate(runs=3, workers=1, engine=e).tables["samples"] for e in ("compiled", "do-mpc"))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def gathering(study, runs=1000, seed=0):
    """Where each limit's violations gather, and the warnings."""
    session = Session()
    runner = replace(_runner(study._problem, study._space.complete({}), "test", CompiledEngine(), session), seed=seed)
    found = start_dependence.findings(
        monte_carlo.simulated(monte_carlo.RunSample.empty(runner), [runs], "", session), session
    )
    assert set(session.warnings.values()) <= {"start-dependence"}
    return [each["where"] for each in found], list(session.warnings)


def limited(name="y", upper=1.0):
    return [sdc.Limit(name, upper=upper, probability=0.9)]


PI = PID([Loop("u", "y", gain=1, integral_time=2)], sample_time=0.5)
JOLTED = {"controller": PI, "uncertainty": {"d": st.norm(0, 2)}, "duration": 100}


def test_violations_that_crowd_into_the_beginning_are_told_with_a_cure_that_works():
    study = lag_study(limits=limited(), **JOLTED)
    where, [text] = gathering(study)
    assert where == ["beginning"] and "y ≤ 1" in text and "beginning" in text
    assert "initial='settled'" in text and "warm_up=10," in text
    assert gathering(replace(study, initial="settled")) == ([], [])
    assert gathering(replace(study, warm_up=10, duration=110)) == ([], [])


@pytest.mark.slow_variants
@pytest.mark.parametrize("statistic", [None, sdc.Mean("y", window=2), sdc.IAE("y")], ids=["y", "windows", "whole"])
def test_violations_that_grow_towards_the_end_are_told(statistic):
    limits = limited("s" if statistic else "y", 1.0 if isinstance(statistic, sdc.IAE) else 0.08)
    study = lag_study(30, limits=limits, statistics={"s": statistic} if statistic else {})
    where, [text] = gathering(study)
    assert where == ["end"] and "the end" in text and "warm_up=20," in text
    assert gathering(replace(study, warm_up=100, duration=120)) == ([], [])


def test_a_stationary_study_is_not_warned():
    study = lag_study(limits=limited(upper=1.3), duration=50)
    assert sum(bool(gathering(study, 400, seed)[0]) for seed in range(20)) <= 1


@pytest.mark.parametrize("time", [1, 45])
def test_a_signal_that_times_the_violations_is_not_blamed_on_the_start(time):
    pulse = {"y": sdc.Signal(lambda t: 3.0 * (time <= t < time + 2))}
    assert gathering(lag_study(limits=limited(upper=2), controller=PI, setpoints=pulse, duration=50)) == ([], [])


def overfed(loads):
    plant = sdc.Plant("overfed")
    stock = plant.state("stock", guess=1.0)
    plant.ode(stock, plant.disturbance("d", 0.0) - ca.tanh(stock - 1))
    limits = [sdc.Limit("stock", upper=1e9, probability=0.9)]
    course = {"initial": "settled", "duration": 5, "step": 0.5}
    return sdc.Codesign(
        plant, decisions={}, controller=None, uncertainty={"d": loads}, limits=limits, costs={}, **course
    )


@pytest.mark.slow
def test_a_run_with_no_settled_state_breaks_every_limit():
    result = overfed(st.uniform(0, 1.25)).evaluate(runs=200, workers=1)
    assert result.status != "verified" and result.limits[0]["achieved"] == pytest.approx(0.8, abs=0.08)
    assert result.limits[0]["achieved"] == 1 - result.details["failed_runs"] / 200
    assert any("settled" in text and "warm_up=" in text for text in warned(result, "failed-runs"))
    hopeless = overfed(st.uniform(2, 1))
    for attempt in (hopeless.simulate, lambda: hopeless.evaluate(runs=10, workers=1)):
        with pytest.raises(sdc.SolverError, match="no settled state"):
            attempt()


def test_a_weight_that_sums_to_zero_is_refused_by_name():
    study = lag_study(
        decisions={"u": 0.0, "time": sdc.Range(1, 2)},
        uncertainty={"d": sdc.Signal(lambda time: math.sin(math.pi * time / 5))},
        statistics={"load": sdc.Mean("y", weight="d")},
    )
    for attempt in (lambda: study.run(workers=1), lambda: study.evaluate({"time": 1}, runs=10, workers=1)):
        with pytest.raises(sdc.InputError, match=r"'load'.*'d' sums to zero.*leave weight= out"):
            attempt()


SHARE = {"s": sdc.TimeOutside("y", upper=1)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"warm_up": 20}, r"warm_up= \(20\) leaves nothing.*lengthen"),
        ({"warm_up": 0.7}, r"warm_up= \(0.7\) is not a whole multiple of the step"),
        ({"warm_up": -1}, "zero or more"),
        ({"warm_up": "1"}, "finite number"),
        ({"statistics": {"s": sdc.Mean("y", window=30)}}, r"'s' \(30\) is longer than the duration"),
        ({"statistics": {"s": sdc.Mean("y", window=0.2)}}, r"'s' \(0.2\) is not a whole multiple"),
        ({"statistics": {"s": sdc.Mean("y", window=5)}, "warm_up": 2}, "'s'.*does not divide.*duration by 2,.*by 3"),
        ({"statistics": {"y": sdc.Mean("y")}}, "'y' names both a statistic and a variable. Rename"),
        ({"statistics": {"s": sdc.Mean("y", weight="flow")}}, "'flow' in the statistic 's'"),
        ({"statistics": {"s": sdc.Mean("y"), "t": sdc.Std("s")}}, "another statistic"),
        ({"statistics": {"s": sdc.Mean}}, "maps names to sdc.Mean"),
        ({"statistics": [sdc.Mean("y")]}, "dictionary"),
        ({"statistics": SHARE, "limits": limited("s", 5)}, "For 5 % write 0.05"),
        ({"statistics": SHARE, "limits": limited("ss")}, "Did you mean 's'"),
        ({"statistics": SHARE, "costs": {"c": lambda v: v.mean("ss")}}, "Did you mean 's'"),
        ({"initial": "steady"}, "takes 'settled' or"),
        ({"initial": {"u": 1}}, "initial= takes only: state"),
        ({"initial": {"y": math.nan}}, "finite number"),
    ],
)
def test_bad_input_gets_its_name_and_cure(changes, words):
    with pytest.raises(sdc.InputError, match=words):
        lag_study(**changes)


@pytest.mark.parametrize(
    "make",
    [lambda: sdc.TimeOutside("y"), lambda: sdc.TimeOutside("y", 2, 1), lambda: sdc.Mean("y", 24), lambda: sdc.Std(1)],
)
def test_a_statistic_checks_its_own_arguments(make):
    with pytest.raises(sdc.InputError):
        make()


@pytest.mark.slow
def test_after_a_warm_up_the_nominal_steady_state_rules_no_design_out():
    """The load is centred on 3, and its nominal value is 3.8. After five hours, T is the load over the area."""
    plant = sdc.Plant("cooler")
    temperature = plant.state("T", guess=1.0)
    plant.ode(temperature, plant.disturbance("load", 3.8) - plant.parameter("area", 5.0) * temperature)
    study = sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(0.5, 20)},
        controller=None,
        uncertainty={"load": st.norm(3, 0.3)},
        limits=[sdc.Limit("T", upper=1, probability=0.9)],
        costs={"capital": lambda v: v["area"]},
        warm_up=5,
        duration=6,
        step=0.1,
    )
    assert study.run(workers=1, budget=2).objective == pytest.approx(st.norm(3, 0.3).ppf(0.9), rel=0.01)

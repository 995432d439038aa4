"""A mode that far outlasts a run is warned of where it matters, and nowhere else."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import PID, Loop
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.linear import drift
from sdc.simulation.linear.stability import Stability
from sdc.studies.codesign import monte_carlo
from sdc.studies.codesign.analysis import slow_modes
from sdc.studies.codesign.solve import _runner
from sdc.studies.session import Session

SLOW = 200.0
#: The stationary standard deviation of `slow` under unit draws that last 1 each.
SPREAD = math.sqrt(math.tanh(0.5 / SLOW))


def study(unit=1.0, datum=0.0, **changes):
    """A fast lag, a slow lag and an integrator, each with a load of its own. The gauge reads the slow one."""
    plant = sdc.Plant("three modes", time_unit="h")
    fast, slow, total = (plant.state(name, guess=0.0) for name in ("fast", "slow", "total"))
    plant.ode(fast, plant.disturbance("a", 0.0) + plant.input("u") - fast)
    plant.ode(slow, (plant.disturbance("b", 0.0) - slow) / SLOW)
    plant.ode(total, plant.parameter("intake", 0.0) * slow - plant.parameter("leak", 1.0) * total)
    plant.output("gauge", datum + unit * slow)
    plant.output("both", fast + slow)
    noise = sdc.Noise(st.norm(0, 1), hold=1)
    settings = {
        "decisions": {"u": 0.0},
        "controller": None,
        "uncertainty": {"a": noise, "b": noise},
        "limits": [sdc.Limit("gauge", upper=datum + unit * 0.04, probability=0.95)],
        "costs": {},
        "duration": 10,
        "step": 1,
    }
    return sdc.Codesign(plant, **settings | changes)


def sample_of(study, runs=2000):
    runner = _runner(study._problem, study._space.complete({}), "test", CompiledEngine(), Session())
    return monte_carlo.simulated(monte_carlo.RunSample.empty(runner), [runs], "", Session())


def found(study):
    session = Session()
    finding = slow_modes.findings(sample_of(study), session)
    assert set(session.warnings.values()) <= {"slow-drift"}
    return finding, list(session.warnings)


@pytest.mark.slow_variants
@pytest.mark.parametrize(("unit", "datum"), [(1, 0), (1e-6, 0), (1e3, 1e5)])
def test_a_limit_that_later_runs_break_is_told_with_their_share(unit, datum):
    now = study(unit, datum)
    finding, [text] = found(now)
    assert sample_of(now).shares()[0] > 0.95
    later = sample_of(replace(now, warm_up=1000, duration=1010)).shares()[0]
    assert finding["time_constant"] == pytest.approx(SLOW)
    assert finding["limits"] == [{"limit": 0, "share": pytest.approx(later, abs=0.03)}]
    assert "200 h" in text


@pytest.mark.parametrize(
    "changes",
    [
        {"limits": [sdc.Limit("fast", upper=2, probability=0.9)]},
        {"limits": [sdc.Limit("both", upper=2, probability=0.9)]},
        {"limits": [sdc.Limit("gauge", upper=5 * SPREAD, probability=0.95)]},
        {"uncertainty": {"a": sdc.Noise(st.norm(0, 1))}},
        {"uncertainty": {"b": st.norm(0, 0.02)}, "initial": "settled"},
        {"uncertainty": {"b": sdc.Signal(lambda time: 0.5 * (time < 2))}},
        {"uncertainty": {}, "initial": {"slow": 0.03}},
        {"limits": [], "costs": {"level": lambda v: v.mean("gauge")}},
        {"limits": [], "costs": {"ripple": lambda v: v.std("both")}},
        {"warm_up": 600, "duration": 610},
        {"limits": [], "costs": {"heat": lambda v: v.mean("fast")}, "initial": {"fast": -20.0}},
    ],
    ids=["unseen", "faint", "far", "unexcited", "settled", "pulse", "receding", "mean", "ripple", "waited", "start"],
)
def test_a_slow_mode_that_does_not_matter_is_not_told(changes):
    assert found(study(**changes)) == (None, [])


@pytest.mark.parametrize(
    "changes",
    [
        {"uncertainty": {"b": st.norm(0, 0.1)}},
        {"uncertainty": {"b": sdc.Noise(st.norm(0.1, 0.01))}},
        {"statistics": {"s": sdc.Mean("slow")}, "limits": [sdc.Limit("s", lower=-0.03, probability=0.9)]},
        {"statistics": {"s": sdc.IAE("slow")}, "limits": [sdc.Limit("s", upper=0.3, probability=0.9)]},
        {
            "statistics": {"s": sdc.TimeOutside("slow", upper=0.03)},
            "limits": [sdc.Limit("s", upper=0.2, probability=0.9)],
        },
        {"limits": [sdc.Limit("gauge", upper=0.04)], "joint_probability": 0.9},
    ],
    ids=["constant", "bias", "mean", "error", "time outside", "joint"],
)
def test_each_kind_of_source_and_limit_is_followed(changes):
    finding, _ = found(study(**changes))
    assert finding["limits"][0]["share"] < 0.85


def test_a_drift_that_only_the_curvature_causes_is_told():
    plant = sdc.Plant("fouling")
    deposit = plant.state("deposit", guess=0.0)
    plant.ode(deposit, (plant.disturbance("b", 0.0) ** 2 - deposit) / 50)
    limits = [sdc.Limit("deposit", upper=0.8, probability=0.95)]
    fouling = replace(study(), plant=plant, decisions={}, uncertainty={"b": sdc.Noise(st.norm(0, 1))}, limits=limits)
    assert sample_of(fouling).shares()[0] > 0.99
    assert found(fouling)[0]["limits"][0]["share"] < 0.2


def test_a_cost_that_grows_is_told():
    finding, [text] = found(study(limits=[], costs={"spread": lambda v: v.std("gauge")}))
    assert finding["objective"] == pytest.approx(SPREAD, rel=0.05) and "the cost is about" in text


def test_a_small_rise_in_cost_is_a_note_and_no_warning():
    session = Session()
    sample = sample_of(study(limits=[], costs={"capital": lambda v: 10.0, "spread": lambda v: v.std("gauge")}))
    assert slow_modes.findings(sample, session)["objective"] == pytest.approx(10 + SPREAD, abs=0.05 * SPREAD)
    assert (session.warnings, len(session.notes)) == ({}, 1)


def test_a_limit_that_only_the_curvature_breaks_is_told_beside_one_that_the_linear_loop_breaks():
    plant = sdc.Plant("fouling")
    deposit = plant.state("deposit", guess=0.0)
    slow = plant.state("slow", guess=0.0)
    plant.ode(deposit, (plant.disturbance("a", 0.0) ** 2 - deposit) / 50)
    plant.ode(slow, (plant.disturbance("b", 0.0) - slow) / SLOW)
    limits = [sdc.Limit("slow", upper=0.04, probability=0.95), sdc.Limit("deposit", upper=0.8, probability=0.95)]
    finding, _ = found(replace(study(), plant=plant, decisions={}, limits=limits))
    assert [each["limit"] for each in finding["limits"]] == [0, 1]


@pytest.mark.parametrize("probability", [0.2, 0.5])
def test_a_limit_with_a_low_probability_is_told_too(probability):
    later = 0.75 * probability
    limits = [sdc.Limit("s", upper=0.1 + SPREAD * st.norm.ppf(later), probability=probability)]
    biased = {"b": sdc.Noise(st.norm(0.1, 1), hold=1)}
    finding, _ = found(study(uncertainty=biased, statistics={"s": sdc.Mean("slow")}, limits=limits))
    assert finding["limits"] == [{"limit": 0, "share": pytest.approx(later, abs=0.04)}]


def test_a_limit_that_only_the_end_of_a_drift_breaks_is_told_and_the_advised_check_shows_it():
    near = study(uncertainty={"b": st.norm(1, 0.005)}, limits=[sdc.Limit("slow", upper=0.99, probability=0.95)])
    finding, [text] = found(near)
    assert finding["limits"] == [{"limit": 0, "share": pytest.approx(st.norm.cdf(-2), abs=0.02)}]
    warm_up, duration = map(float, re.findall(r"warm_up=(\d+) and duration=(\d+)", text)[0])
    assert sample_of(replace(near, warm_up=warm_up, duration=duration)).shares()[0] < 0.1


@pytest.mark.parametrize(
    "stated",
    [{"initial": {"fast": 1.0}}, {"uncertainty": {"b": sdc.Signal(lambda time: 0.1 * (time > 2))}}],
    ids=["start", "step"],
)
def test_no_warm_up_is_advised_over_a_stated_start_or_upset(stated):
    _, [text] = found(study(**stated))
    assert "warm_up" not in text


def test_an_integrator_is_split_off_from_the_slow_mode_that_feeds_it():
    loop = drift.DrivenLoop(
        np.array([[0.99, 0], [1e6, 1]]), np.array([[0.01], [0]]), np.eye(2), np.zeros((2, 1)), 1.0, [], np.zeros(2)
    )
    stability = Stability(np.array([0.99, 1]), 1, 0.99)
    dying = drift.without_neutral_modes(loop, stability, 1.0)
    assert pytest.approx(0.99) == dying.A and (dying.C @ dying.B)[0, 0] == pytest.approx(0.01)


def test_the_linear_variance_is_that_of_the_runs_under_a_late_and_noisy_sensor():
    controlled = study(
        controller=PID([Loop("u", "both", gain=0.2, integral_time=30)], sample_time=1),
        sensors={"both": sdc.Sensor(st.norm(0, 0.5), delay=1, lag=0.5)},
        uncertainty={"a": sdc.Noise(st.norm(0, 0.1), correlation_time=5), "b": st.norm(1, 1)},
        limits=[],
        costs={"both": lambda v: v.mean("fast") + v.std("fast")},
        warm_up=99,
        duration=100,
    )
    sample = sample_of(controlled, 10_000)
    [moments] = slow_modes._moments(sample.runner, 100, 100)
    row = sample.runner.loop.model.index["fast"]
    assert moments.mean[row] == pytest.approx(sample.values().mean("fast"), rel=0.05)
    assert math.sqrt(moments.variance[row]) == pytest.approx(sample.values().std("fast"), rel=0.05)

"""Rare limits under events that few runs have, against closed forms."""

import math

import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.simulation.drawing import events as drawn_events
from sdc.studies.codesign import rare_crowding, rare_runs
from sdc.studies.session import Session
from tests.coded import warned
from tests.studies.codesign.test_rare_runs import excess_of


def exposed(upsets, limit=7.0, **more):
    """The load is a noise, and 20 more while the main pump and its spare are both down."""
    plant = sdc.Plant("exposed", time_unit="h")
    plant.ode(state := plant.state("x", 0.0), -state)
    down = plant.disturbance("main", 0.0) * plant.disturbance("spare", float("spare" not in upsets))
    plant.output("load", plant.disturbance("noise", 0.0) + 20 * down + state)
    settings = {"decisions": {}, "controller": None, "costs": {}, "duration": 20, "step": 1}
    settings["limits"] = [sdc.Limit("load", upper=limit, probability=1 - 1e-7)]
    return sdc.Codesign(plant, uncertainty={"noise": sdc.Noise(st.norm()), **upsets}, **settings | more)


@pytest.mark.parametrize("duration", [3.0, st.expon(scale=30)])
def test_hastened_runs_and_their_ratios_give_the_poisson_chance_of_no_event(duration):
    events = sdc.Events(rate=0.01, duration=duration)
    scores = np.random.default_rng(0).standard_normal((40_000, drawn_events.dimension(events, 1, 20)))
    usual = drawn_events.tally(events, scores, 20)[0]
    gaps = drawn_events.gap_scores(events, 0, 1, 20)
    scores[:, gaps] = drawn_events.hastened(scores[:, gaps], 4)
    counts, waits = drawn_events.tally(events, scores, 20)
    ratios = np.exp(3 * waits) / 4.0**counts
    assert ratios.mean() == pytest.approx(1, rel=0.03)
    assert np.mean(ratios * (counts == 0)) == pytest.approx(math.exp(-0.2) / (1 + 0.01 * events._mean_duration), 0.03)
    assert np.mean(ratios * (counts == 2)) == pytest.approx(np.mean(usual == 2), rel=0.15)


def test_crowded_runs_have_the_probability_of_a_blackout():
    excess = excess_of(exposed({"main": sdc.Events(rate=1e-8, duration=2)}))
    failures = rare_crowding.Crowding(excess, rare_crowding._seldom_streams(excess), 1e-8)(0)
    assert failures.weights.sum() == pytest.approx(1e-8 * (20 + 2 - 2 * 7 / 20), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "upsets",
    [
        {"main": sdc.Events(rate=2e-8, duration=2)},
        {"main": sdc.Events(rate=3e-5, duration=2), "spare": sdc.Events(rate=3e-5, duration=30)},
    ],
)
def test_failures_that_no_ordinary_run_shows_withhold_verified(upsets):
    result = exposed(upsets).evaluate({}, workers=1)
    assert result.status == "unverified" and "hidden mode" in result.limits[0]["doubts"]
    assert any(all(repr(name) in each for name in upsets) and "Case" in each for each in warned(result, "rare-bound"))


@pytest.mark.slow
def test_a_seldom_event_that_does_no_harm_raises_no_doubt():
    assert exposed({"main": sdc.Events(rate=2e-8, duration=2)}, limit=40).evaluate({}, workers=1).status == "verified"


@pytest.mark.slow
def test_events_in_one_run_of_a_thousand_leave_the_chains_free():
    trips = sdc.Events(rate=5e-5, duration=1e-3, size=st.expon(scale=500))
    study = exposed({"main": trips}, limit=50)
    _, found = rare_runs.estimated(excess_of(study), 1e-6, "", Session(), 10)
    assert found.probability == pytest.approx(1e-3 * math.exp(-5), rel=0.25) and not found.doubts
    assert found.scatter < 0.5


@pytest.mark.slow
def test_the_warm_up_must_outlast_the_longest_event_of_a_return_period():
    trips = {"main": sdc.Events(rate=0.01, duration=st.expon(scale=1))}
    limits = [sdc.Limit("load", upper=30, once_in=100 * math.exp(6.5))]
    result = exposed(trips, limits=limits, warm_up=3).evaluate({}, workers=1)
    assert any("warm_up=9 " in each for each in warned(result, "return-period"))

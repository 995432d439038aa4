"""Events as they are drawn, against the closed forms of an alternating renewal process."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as hs

import sdc
from sdc.model.plant import freeze
from sdc.simulation import variation
from sdc.simulation.drawing import events as drawing
from sdc.simulation.scenario import Scenario
from sdc.uncertainty.events import most_events
from tests.small import tank

SLUGS = sdc.Events(rate=0.2, duration=st.expon(scale=0.5), size=st.norm(1, 0.3))
TRIPS = sdc.Events(rate=0.05, duration=3, size=-2)


def drawn(events, runs, step, steps):
    means = np.zeros((runs, steps))
    drawing.add_drawn(means, events, np.random.default_rng(0), step)
    return means


def scenario(source, name="feed"):
    return Scenario(freeze(tank()), {name: source}, {}, {}, 0.5, 20)


def feed(source):
    return scenario(source).draw(0, "test", range(100))["value", "feed"].values


@pytest.mark.parametrize(
    "duration", [2.0, st.expon(scale=2), st.lognorm(1.2, scale=2 / np.exp(0.72)), st.randint(1, 4)]
)
def test_every_instant_is_in_an_event_as_often_as_the_long_run(duration):
    means = drawn(sdc.Events(rate=0.25, duration=duration), 20_000, 1.0, 8)
    np.testing.assert_allclose(means.mean(axis=0), 1 / 3, atol=0.012)
    assert means.min() == 0 and means.max() == pytest.approx(1)


def test_an_event_in_progress_has_the_remaining_time_of_renewal_theory():
    """Its mean is E[D²] / 2 E[D]. The scores put every run inside an event, and any further event far off."""
    events = sdc.Events(rate=0.001, duration=st.gamma(2, scale=1.5))
    rng = np.random.default_rng(0)
    scores = np.full((20_000, drawing.dimension(events, 20.0, 5)), -3.0)
    scores[:, 0] = st.norm.isf(rng.random(len(scores)) * 0.003 / 1.003)
    scores[:, 1] = rng.standard_normal(len(scores))
    means = np.zeros((len(scores), 5))
    drawing.add(means, events, scores, 20.0)
    assert 20 * means.sum(axis=1).mean() == pytest.approx(13.5 / 6, rel=0.02)


def test_events_far_shorter_than_a_step_add_a_poisson_number_of_their_amounts():
    amounts = drawn(sdc.Events(rate=0.3, duration=1e-9, size=5e9), 10_000, 2.5, 4).sum(axis=1) * 2.5
    np.testing.assert_allclose(amounts / 5, np.round(amounts / 5), atol=1e-6)
    shares = np.bincount(np.round(amounts / 5).astype(int))[:8] / len(amounts)
    np.testing.assert_allclose(shares, st.poisson.pmf(range(8), 3), atol=0.012)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(hs.floats(0.01, 3), hs.floats(0.001, 20), hs.integers(2, 9))
def test_a_step_has_the_mean_of_the_finer_steps_within_it(rate, duration, finer):
    events = sdc.Events(rate=rate, duration=duration, size=-3)
    fine = drawn(events, 20, 1 / finer, 10 * finer)
    np.testing.assert_allclose(fine.reshape(20, 10, finer).mean(axis=2), drawn(events, 20, 1.0, 10), atol=1e-10)


@pytest.mark.parametrize("expected", [1e-9, 0.1, 3, 5000])
def test_a_run_has_room_for_all_events_that_matter(expected):
    room = most_events(sdc.Events(rate=expected, duration=1), 1.0) - 1
    assert st.poisson.sf(room, expected) < 1e-18 <= st.poisson.sf(room - 1, expected)


def test_the_variation_of_a_two_state_markov_chain():
    found = variation.of_events([sdc.Events(rate=0.5, duration=st.expon(scale=0.25), size=3)])
    assert tuple(found) == pytest.approx((3 / 9, 9 * 8 / 81, 2 / 4.5))


def test_the_variation_of_two_streams_is_that_of_their_runs():
    found = variation.of_events([SLUGS, TRIPS])
    means = drawn(TRIPS, 4000, 0.1, 1000)
    drawing.add_drawn(means, SLUGS, np.random.default_rng(1), 0.1)
    assert (means.mean(), means.var()) == pytest.approx(found[:2], rel=0.03)
    assert 100 * means.mean(axis=1).var() == pytest.approx(found.variance * found.persistence, rel=0.08)


def test_events_add_to_the_nominal_value_or_to_another_source_which_keeps_its_numbers():
    added = feed(SLUGS) - 2
    assert added.any() and np.median(added) == 0
    log = pd.DataFrame({"hour": range(400), "feed": [2 + (i * i % 17 - 8) / 25 for i in range(400)]})
    records = sdc.Records(log, ["feed"], time="hour", time_unit="h", block=5)
    for base in sdc.Noise(st.norm(5, 1), hold=1.5), sdc.Signal(lambda time: time // 5), records:
        hold, values = scenario(base).draw(0, "test", range(100))["value", "feed"]
        np.testing.assert_allclose(feed([SLUGS, base]), np.repeat(values, hold, axis=1)[:, :20] + added, atol=1e-12)


def test_the_order_of_a_list_does_not_matter_and_equal_streams_are_independent():
    np.testing.assert_array_equal(feed([SLUGS, TRIPS]), feed((TRIPS, SLUGS)))
    assert {2.0, 0.0, -2.0} <= set(feed([TRIPS, TRIPS]).ravel())


def test_runs_from_scores_are_like_the_drawn_ones():
    both = scenario([sdc.Noise(st.norm(2, 0.1)), SLUGS, TRIPS])
    scores = np.random.default_rng(0).standard_normal((2000, both.dimension))
    assert [(each.start, each.step) for each in both.gap_scores] == [(20, 1), (both.gap_scores[0].stop, 3)]
    assert both.gap_scores[-1].stop == both.dimension
    given = both.from_normals(scores)["value", "feed"].values
    counted = np.vstack([both.draw(0, "test", range(n, n + 100))["value", "feed"].values for n in range(0, 2000, 100)])
    assert st.ks_2samp(given.mean(axis=1), counted.mean(axis=1)).pvalue > 0.01


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rate": 0}, "rate of Events must be positive.*mean time between"),
        ({"rate": float("nan")}, "rate of Events must be a finite number"),
        ({"rate": st.expon()}, "rate of Events must be one number"),
        ({"rate": sdc.Range(1, 2)}, "every design meets the same events"),
        ({"duration": -1}, "duration of Events must be positive.*short"),
        ({"duration": st.norm(2, 1)}, r"duration of Events, norm\(2, 1\), is not always positive.*truncnorm"),
        ({"duration": st.pareto(0.9)}, "no finite mean"),
        ({"duration": st.expon(scale=-1)}, "invalid parameters"),
        ({"duration": "repair_time"}, "plant's equations"),
        ({"duration": (5, 20)}, "number or a frozen SciPy distribution"),
        ({"size": ca.SX.sym("size")}, "size of Events cannot be"),
        ({"size": True}, "finite number"),
    ],
)
def test_bad_arguments_get_the_name_and_the_cure(arguments, words):
    with pytest.raises(sdc.InputError, match=words):
        sdc.Events(**{"rate": 1, "duration": 1} | arguments)


@pytest.mark.parametrize(
    ("name", "source", "words"),
    [
        ("feed", [], "must hold Events"),
        ("feed", [sdc.Noise(st.norm()), sdc.Noise(st.norm()), TRIPS], "a disturbance for each"),
        ("feed", [st.norm(2, 1), TRIPS], "once a run"),
        ("feed", [2.0, TRIPS], "Fix a number in decisions="),
        (("feed", "k"), TRIPS, "one variable"),
        ("valve", TRIPS, "no nominal value"),
        ("feed", sdc.Events(rate=1e30, duration=1), "Events on 'feed' in one run.*time unit"),
    ],
)
def test_events_in_the_wrong_place_get_the_cure(name, source, words):
    with pytest.raises(sdc.InputError, match=words):
        scenario(source, name)

"""Subset simulation against closed forms, and each of its diagnostics on a problem that calls for it."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.stats as st

from sdc.uncertainty.rare import subset
from sdc.uncertainty.rare.estimate import Estimate
from sdc.uncertainty.rare.lineage import Randomness
from sdc.uncertainty.rare.probe import probe

DIMENSION = 6
FAR = st.norm.isf(1e-6)


def plane(scores):
    """Standard normal less FAR, so it fails once in a million."""
    return scores.sum(axis=1) / np.sqrt(scores.shape[1]) - FAR


def randomness(number=0, dimension=DIMENSION):
    return Randomness(dimension, 0, (number,))


@cache
def estimated(g, dimension=DIMENSION, count=10, floor=subset.FLOOR):
    return Estimate([subset.replicate(g, randomness(number, dimension), floor) for number in range(count)])


def names(estimate):
    return [doubt.name for doubt in estimate.doubts]


def test_a_plane_is_estimated_and_bounded_in_few_runs():
    found = estimated(plane, count=20)
    assert found.probability == pytest.approx(1e-6, rel=0.3) and 1e-6 < found.bound < 2e-6
    assert found.runs < 20 * 12_000 and found.verifies(2e-6) and not found.verifies(1e-6)


def test_a_sphere_has_the_tail_of_chi_square():
    found = estimated(lambda scores: (scores**2).sum(axis=1) - st.chi2.isf(1e-5, DIMENSION))
    assert found.probability == pytest.approx(1e-5, rel=0.35) and not found.doubts


def test_ties_do_not_bias_it():
    """Constant in 99 % of the runs, and in steps beyond."""
    found = estimated(lambda scores: np.maximum(np.ceil(2 * scores[:, 0]), 5) - 9)
    assert found.probability == pytest.approx(st.norm.sf(4.5), rel=0.3) and not found.doubts


def test_two_times_that_must_coincide_do_not_hold_up_the_other_scores():
    """A run fails if they are within 0.02 of each other, and a third score is above 4."""

    def coinciding(scores):
        return np.minimum(100 * (0.02 - np.abs(scores[:, 0] - scores[:, 1])), 0.0) + scores[:, 2] - 4

    gaps = np.linspace(0, 0.2, 2001)
    truth = np.sum(2 * st.norm.pdf(gaps, scale=np.sqrt(2)) * st.norm.sf(4 + 100 * (gaps - 0.02).clip(0))) * 1e-4
    found = Estimate([subset.replicate(coinciding, Randomness(3, 0, (n,), [slice(2)])) for n in range(10)])
    assert found.probability == pytest.approx(truth, rel=0.35) and not found.doubts


def test_a_common_failure_is_counted():
    found = subset.replicate(lambda scores: scores[:, 0], randomness())
    assert found.runs == 1000 and found.probability == pytest.approx(0.5, abs=0.05)


def test_the_bound_follows_its_formula():
    one = estimated(plane).replicates[0]
    even = Estimate([replace(one, probability=1e-4)] * 10)
    assert even.bound == pytest.approx(1e-4 * np.exp(2.8214 * 0.3 / np.sqrt(10)), rel=1e-4)
    scattered = Estimate([replace(one, probability=each) for each in [0.5e-4, 1.5e-4] * 5])
    assert scattered.bound == pytest.approx(1e-4 * np.exp(2.8214 * 0.5 / 3), rel=1e-4)
    with pytest.raises(ValueError, match="10 replicates"):
        Estimate([one] * 9)


def test_only_the_order_of_the_values_matters():
    stretched = subset.replicate(lambda scores: np.expm1(plane(scores)), randomness())
    assert stretched.probability == estimated(plane).replicates[0].probability


def test_no_runs_are_spent_below_the_floor():
    found = estimated(lambda scores: plane(scores) - 20, floor=2e-3)
    assert found.probability == pytest.approx(2e-3) and found.runs < 10 * 5000 and found.verifies(1e-2)
    assert found.curve()[0].max() < -20 and not found.failing()


def test_a_run_without_a_value_fails():
    found = estimated(lambda scores: np.where(scores[:, 0] > 3.5, np.nan, scores[:, 0] - 100))
    assert found.probability == pytest.approx(st.norm.sf(3.5), rel=0.3)


def test_the_curve_is_the_normal_tail():
    excess, probabilities = estimated(plane, count=20).curve()
    assert excess[-1] == 0 and len(excess) > 40 and probabilities[0] > 0.9
    np.testing.assert_allclose(probabilities, st.norm.sf(excess + FAR), rtol=0.3)


def test_a_small_lineage_gives_every_state_again():
    found = subset.replicate(plane, Randomness(300, 0, sharp=[slice(1, 20, 2)]))
    states = found.worst()
    assert states.weights.sum() == pytest.approx(1) and (np.diff(states.excess) <= 0).all()
    assert len(pickle.dumps(states.lineage)) < 20_000
    scores = pickle.loads(pickle.dumps(states)).scores()
    np.testing.assert_array_equal(plane(scores), states.excess)
    assert len(np.unique(scores[:, 0])) == len(states)


def test_states_that_are_drawn_again_or_played_back_are_the_same(monkeypatch):
    kept = estimated(plane).replicates[0]
    monkeypatch.setattr(subset, "KEPT_SCORES", 0)
    np.testing.assert_array_equal(subset.replicate(plane, randomness()).answers, kept.answers)
    again = subset.played_back(subset.replicate, kept.answers, randomness())
    assert again.probability == kept.probability
    np.testing.assert_array_equal(again.worst(1e-5).scores(), kept.worst(1e-5).scores())


@pytest.mark.parametrize("shift", [-3, 0, 4], ids=["far safer", "at the limit", "far beyond"])
def test_the_critical_runs_give_the_far_quantile(shift):
    quantiles = []
    for number in range(5):
        found = subset.reach(lambda scores: plane(scores) + shift, randomness(number), 4e-6)
        assert found.probability == pytest.approx(4e-6, rel=0.2)
        states = found.worst(0.4 * found.probability)
        assert 50 < len(states) <= 0.41 * len(found.levels[-1].excess)
        quantiles.append(states.excess[np.searchsorted(np.cumsum(states.weights), 1e-6)])
    assert np.mean(quantiles) == pytest.approx(shift, abs=0.1)


def test_a_few_independent_failures_are_kept():
    scores = np.vstack([each.scores() for each in estimated(plane).failing(3)])
    assert len(np.unique(scores[:, 0])) == 3 and (plane(scores) > 0).all()


def test_a_clipped_variable_is_a_plateau():
    found = estimated(lambda scores: np.minimum(scores[:, 0], 0.0) - 1, dimension=1)
    assert names(found) == ["plateau"] and not found.verifies(0.5)
    assert "before it is clipped" in found.doubts[0].cure


def test_a_mode_that_shows_late_makes_the_replicates_disagree():
    """The likelier way to fail gives no sign before its last stretch."""
    found = estimated(lambda scores: np.maximum(scores[:, 0] - 5.8, 30 * (scores[:, 1] - 4.0)), dimension=2, count=20)
    assert "competing modes" in names(found)


@pytest.mark.slow
def test_events_with_a_score_for_each_step_leave_the_chains_stuck():
    def coinciding(scores):
        """The most events in any five steps. A move that keeps them all is too small to bring another."""
        counts = np.cumsum(scores > 2.6, axis=1)
        return (counts[:, 5:] - counts[:, :-5]).max(axis=1) + 0.01 * np.tanh(scores.max(axis=1)) - 4.5

    assert "stuck chains" in names(estimated(coinciding, dimension=20, floor=1e-12))


def test_the_probe_finds_a_cliff_in_a_parameter():
    def cliff(scores):
        return np.where(scores[:, 0] > 5.3, 1.0, scores[:, 1] - 6.5)

    missed = estimated(cliff)
    assert missed.bound < st.norm.sf(5.3) / 10
    probed = probe(cliff, randomness(), 1)
    assert 0.5 < probed / st.norm.sf(5.3) < 1.05
    assert "hidden mode" in names(replace(missed, probed=probed))


def test_the_probe_leaves_a_sound_bound_alone():
    found = estimated(plane, count=20)
    assert 0.5e-6 < probe(plane, randomness(), DIMENSION) < found.bound
    assert probe(plane, randomness(), 0) == 0 == probe(lambda scores: -np.ones(len(scores)), randomness(), 2)

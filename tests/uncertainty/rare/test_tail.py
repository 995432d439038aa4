"""Pooled tails and their changes, against a linear function of normal scores."""

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

from sdc.uncertainty.rare import subset
from sdc.uncertainty.rare.lineage import Randomness
from sdc.uncertainty.rare.tail import critical_states, fitted_change, pooled

TAIL = 1e-6
BETA = st.norm.isf(TAIL)


def replicates(g, count=8):
    return [subset.reach(g, Randomness(2, 0, (number,)), 4 * TAIL) for number in range(count)]


@pytest.fixture(scope="module")
def found():
    return replicates(lambda z: z[:, 0] - BETA)


def test_pooled_replicates_have_the_normal_tail(found):
    tail = pooled(found, TAIL, 100.0)
    for probability in (0.1, 1e-3, TAIL):
        assert tail.quantile(probability) == pytest.approx(st.norm.isf(probability) - BETA, abs=0.07)
    assert tail.failing == pytest.approx(TAIL, rel=0.35)
    assert tail.decay == pytest.approx(1 / BETA, rel=0.2)


def test_the_tilt_makes_up_for_what_fixed_runs_miss(found):
    """Turning the direction of failure leaves the quantile as it is, while the critical runs all get milder."""
    tail = pooled(found, TAIL, 100.0)
    scores = np.vstack([critical_states(each, tail, 100).scores() for each in found])
    before = scores[:, 0] - BETA
    after = scores @ [np.cos(0.25), np.sin(0.25)] - BETA
    assert np.mean(after - before) < -0.11
    assert fitted_change(before, after, tail.decay).of(0.0) == pytest.approx(0.0, abs=0.05)


def test_a_tail_that_is_clipped_beyond_the_limit_is_continued():
    tail = pooled(replicates(lambda z: np.minimum(z[:, 0] - 2, 0.5), 2), TAIL, 100.0)
    assert tail.failing == pytest.approx(st.norm.sf(2), rel=0.3)
    assert BETA - 2 < tail.quantile(TAIL) < 2 * (BETA - 2)


@given(some.floats(-10, 10), some.floats(0.01, 100), some.floats(0, 2))
def test_a_change_of_unit_and_datum_has_no_tilt(offset, slope, decay):
    before = np.random.default_rng(0).exponential(size=50)
    change = fitted_change(before, offset + slope * before, decay)
    assert change.of(3.0) == pytest.approx(offset + 3 * slope, abs=1e-8)

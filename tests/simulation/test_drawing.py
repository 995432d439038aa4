"""Values from normal scores against SciPy, and counted draws against NumPy."""

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as hs
from scipy.signal import lfilter
from scipy.special import ndtr

import sdc
from sdc.simulation.drawing import noise
from sdc.simulation.drawing.scores import normals, values_at
from sdc.uncertainty import distributions, normal_scores

SCORES = np.random.default_rng(0).uniform(-6.5, 6.5, (20, 200))


def test_the_quick_normals_are_numpys():
    ours = normals(np.random.default_rng(1), (100, 5000))
    np.testing.assert_array_equal(ours, np.random.default_rng(1).standard_normal((100, 5000)))


@pytest.mark.parametrize(
    ("distribution", "closed_form"),
    [
        (st.lognorm(0.7, scale=3), lambda z: 3 * np.exp(0.7 * z)),
        (st.expon(), lambda z: -st.norm.logsf(z)),
        (st.pareto(3), lambda z: st.norm.sf(z) ** (-1 / 3)),
        (st.cauchy(), lambda z: np.sign(z) / np.tan(np.pi * st.norm.sf(abs(z)))),
    ],
)
def test_both_far_tails_keep_their_digits(distribution, closed_form):
    scores = np.linspace(-11, 11, 400)[None]
    np.testing.assert_allclose(values_at(distribution, scores), closed_form(scores), rtol=1e-9)


@pytest.mark.parametrize(
    "distribution",
    [
        st.t(5),
        st.triang(0.3, 5, 2),
        st.uniform(1e6, 1),
        st.truncnorm(-1, 2),
        st.randint(5, 21),
        st.poisson(400),
        st.bernoulli(1e-4, loc=0.5),
        st.rv_histogram(([3, 0, 1], [0, 1, 2, 3]), density=True),
    ],
)
def test_the_table_gives_scipys_values_across_kinks_and_jumps(distribution):
    frozen = distributions.frozen(distribution)
    scores = SCORES[:4]
    exact = np.where(scores > 0, frozen.isf(ndtr(-scores)), frozen.ppf(ndtr(scores)))
    np.testing.assert_allclose(values_at(frozen, scores), exact, rtol=1e-12, atol=1e-13)
    assert np.isfinite(values_at(frozen, np.array([[-40.0, 9.0, 40.0]]))).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(hs.floats(0.5, 50), hs.floats(-6, 6))
def test_a_smooth_distribution_is_tabulated_in_any_unit(shape, digits):
    distribution = st.gamma(shape, scale=10**digits)
    assert np.isfinite(normal_scores.table(distribution)[64:]).all()
    exact = normal_scores.values_at(distribution, SCORES[:2])
    np.testing.assert_allclose(values_at(distribution, SCORES[:2]), exact, rtol=1e-10)


@pytest.mark.parametrize("distribution", [st.norm(3, 0.7), st.lognorm(0.3)])
def test_counted_noise_has_the_numbers_of_numpy_and_scipy(distribution):
    plain = noise.draw(sdc.Noise(distribution), np.random.default_rng(2), 10, 1.0, 50).values
    np.testing.assert_array_equal(plain, distribution.rvs((10, 50), np.random.default_rng(2)))
    shocks = np.random.default_rng(2).standard_normal((10, 50))
    shocks[:, 1:] *= np.sqrt(1 - np.exp(-0.5))
    expected = distribution.ppf(ndtr(lfilter([1], [1, -np.exp(-0.25)], shocks)))
    found = noise.draw(sdc.Noise(distribution, correlation_time=4), np.random.default_rng(2), 10, 1.0, 50).values
    np.testing.assert_allclose(found, expected, rtol=1e-12)

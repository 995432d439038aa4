import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.simulation.drawing.noise import draw as draw_noise
from sdc.uncertainty import confidence, distributions, indices


def test_index_is_the_published_formula():
    extremes = np.random.default_rng(0).lognormal(1, 0.2, 100)
    mu, sigma, z = np.log(extremes).mean(), np.log(extremes).std(ddof=1), st.norm.ppf(0.9973)
    fit = indices.fit(extremes)
    assert fit.index(0.9973, "upper") == pytest.approx(np.exp(mu + z * sigma))
    assert fit.index(0.9973, "lower") == pytest.approx(np.exp(mu - z * sigma))
    theirs = st.kstest(extremes, st.lognorm(sigma, scale=np.exp(mu)).cdf).statistic
    assert indices.distance(extremes) == pytest.approx(theirs)


@given(some.lists(some.floats(-1e6, 1e6), min_size=2, max_size=30))
def test_any_extremes_give_finite_ordered_indices(values):
    fit, slack = indices.fit(np.array(values)), 1e-6
    low, middle, high = fit.index(0.99, "lower"), fit.index(0.5, "upper"), fit.index(0.99, "upper")
    assert np.isfinite([low, high]).all() and low <= middle <= high
    assert min(values) - slack <= middle <= max(values) + slack


@pytest.mark.parametrize("value", [0.0, -3.0, 58.0])
def test_constant_extremes_are_their_own_index(value):
    assert indices.fit(np.full(100, value)).index(0.9973, "upper") == value


def test_negative_extremes_are_fitted_after_a_shift():
    extremes = np.random.default_rng(0).normal(-5, 0.5, 20_000)
    assert indices.fit(extremes).index(0.99, "lower") == pytest.approx(st.norm(-5, 0.5).ppf(0.01), abs=0.1)


@given(runs=some.integers(1, 50_000), share=some.floats(0, 1))
def test_lower_bound_is_clopper_pearson(runs, share):
    successes = round(share * runs)
    theirs = st.binomtest(successes, runs, alternative="greater").proportion_ci(0.99).low
    assert confidence.lower_bound(successes, runs) == pytest.approx(theirs, abs=1e-9)


def test_the_passing_share_passes_nine_times_in_ten():
    aim = confidence.passing_share(0.9973, 20_000)
    counts = np.arange(19_900, 20_001)
    passing = [confidence.lower_bound(count, 20_000) >= 0.9973 for count in counts]
    assert st.binom.pmf(counts[passing], 20_000, aim).sum() == pytest.approx(0.9)


def test_correlated_noise_keeps_its_distribution_and_decays_as_stated():
    noise = sdc.Noise(st.norm(3, 2), hold=0.5, correlation_time=2.0)
    hold, values = draw_noise(noise, np.random.default_rng(0), 4000, 0.25, 40)
    assert (hold, values.shape) == (2, (4000, 20))
    assert st.kstest(values[:, -1], st.norm(3, 2).cdf).pvalue > 0.01
    assert np.corrcoef(values[:, 5], values[:, 9])[0, 1] == pytest.approx(np.exp(-1), abs=0.04)


def test_a_multivariate_normal_keeps_its_covariance():
    covariance = [[4e-8, -1e-2], [-1e-2, 1e4]]
    pair = sdc.Correlated([st.norm(0, 2e-4), st.norm(5, 100)], -0.5)
    values = distributions.joint({("a", "b"): pair}).transform(np.random.default_rng(0).random((50_000, 2)))
    np.testing.assert_allclose(np.cov(values.T), covariance, rtol=0.04)
    with pytest.raises(sdc.InputError, match="not positive semidefinite"):
        sdc.Correlated([st.norm()] * 3, -0.9)

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import sdc
from sdc.simulation import variation
from sdc.simulation.drawing.noise import draw as draw_noise
from sdc.studies.fingerprint import describe
from sdc.uncertainty import distributions

COUNTS = ([1, 3], [0.0, 1.0, 2.0])
KINDS = {
    "Normal": (stats.Normal(mu=2, sigma=0.5), stats.norm(2, 0.5)),
    "standard Normal": (stats.Normal(), stats.norm()),
    "Uniform": (stats.Uniform(a=1, b=4), stats.uniform(1, 3)),
    "truncated": (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
    "transformed": (stats.exp(0.3 * stats.Normal()), stats.lognorm(0.3)),
    "histogram": (stats.rv_histogram(COUNTS, density=False), stats.rv_histogram(COUNTS, density=False)()),
    "shifted Normal": (2 * stats.Normal(mu=2, sigma=0.1) + 1, stats.norm(5, 0.2)),
    "truncated Normal": (stats.truncate(stats.Normal(mu=2, sigma=0.5), 1, 4), stats.truncnorm(-2, 4, 2, 0.5)),
    "mixture": (stats.Mixture([stats.Normal(mu=2, sigma=0.5)] * 2), stats.norm(2, 0.5)),
    "made": (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
    "trials": (stats.poisson_binom([0.3, 0.3], loc=0.5), stats.binom(2, 0.3, loc=0.5)),
    "values": (stats.rv_discrete(values=([0, 1], [0.7, 0.3])), stats.bernoulli(0.3)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_of_scipys_kinds_acts_as_its_frozen_twin(kind):
    source, twin = KINDS[kind]
    joint, points = (
        cloudpickle.loads(cloudpickle.dumps(distributions.joint({"x": source}))),
        np.array([[0.01], [0.4], [0.9]]),
    )
    np.testing.assert_allclose(joint.transform(points), twin.ppf(points))
    assert [joint.mean.item(), joint.covariance.item()] == pytest.approx([twin.mean(), twin.var()], abs=1e-8)
    assert variation.of_distribution(joint.marginals[0])[:2] == pytest.approx((twin.mean(), twin.var()), abs=1e-8)
    assert joint.marginals[0].support() == pytest.approx(twin.support())
    drawn = draw_noise(sdc.Noise(source), np.random.default_rng(0), 100, 1.0, 40).values
    assert drawn.mean() == pytest.approx(twin.mean(), abs=0.05 * twin.std())
    assert sdc.Correlated([source, source], 0.5).distributions[0].ppf(0.4) == pytest.approx(twin.ppf(0.4))


@pytest.mark.parametrize(
    "source",
    [stats.bernoulli(0.5, loc=1.5), stats.bernoulli(0.5, -1.5), stats.randint(low=1, high=4, loc=0.25)],
)
def test_a_shifted_discrete_distribution_has_the_same_values_in_every_source(source):
    values = np.unique(distributions.joint({"x": source}).transform(np.linspace(0, 1, 50)[:, None]))
    for noise in (sdc.Noise(source), sdc.Noise(source, correlation_time=1)):
        np.testing.assert_array_equal(
            np.unique(draw_noise(noise, np.random.default_rng(0), 20, 1.0, 20).values), values
        )
    assert (values % 1).all()


def test_a_circular_distribution_is_drawn_around_its_centre():
    drawn = draw_noise(sdc.Noise(stats.vonmises(50, loc=10)), np.random.default_rng(0), 20, 1.0, 20).values
    assert drawn.mean() == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize("source", [stats.norm(2, 0.1), stats.gamma(2, 1, scale=3), stats.poisson(mu=4, loc=2)])
def test_other_distributions_draw_what_scipy_does(source):
    drawn = distributions.draw(source, (3, 4), np.random.default_rng(0))
    np.testing.assert_array_equal(drawn, source.rvs((3, 4), random_state=np.random.default_rng(0)))


def test_the_users_own_normal_survives_the_way_to_a_worker():
    source = stats.Normal(mu=2, sigma=0.5)
    distributions.checked(source, "It")
    assert cloudpickle.loads(cloudpickle.dumps(source)).icdf(0.9) == source.icdf(0.9)


def test_a_checkpoint_tells_them_apart():
    others = [stats.rv_histogram(([3, 1], COUNTS[1]), density=False), stats.truncate(stats.Normal(), -1, 3)]
    texts = [describe(source) for source in (*others, *(source for source, _ in KINDS.values()))]
    assert len(set(texts)) == len(texts) and not any("0x" in text for text in texts)


@pytest.mark.parametrize("source", [stats.norm, stats.Normal, stats.Normal(mu=[1, 2], sigma=1), stats.Normal(sigma=-1)])
def test_what_is_no_single_distribution_is_refused(source):
    with pytest.raises(sdc.InputError, match=r"must be a frozen SciPy|invalid parameters"):
        distributions.checked(source, "It")

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdc
from sdc.uncertainty.distributions import joint
from sdc.uncertainty.quantiles import SHAPES


def test_normal_ranges_are_the_outer_thousandths():
    price = sdc.from_quantiles("normal", 0.6, 1.4)
    assert (price.mean(), price.std()) == pytest.approx((1, 0.4 / 3.090232))


def test_lognormal_moments():
    price = sdc.from_quantiles("lognormal", 0.6, 1.1)
    assert (np.log(price.median()), price.args[0], price.mean()) == pytest.approx((-0.20776, 0.09807, 0.8163), abs=3e-5)


@pytest.mark.parametrize(("family", "median"), [("uniform", 5), ("triangular", 5), ("loguniform", 4)])
def test_bounded_families_end_at_their_range(family, median):
    assert sdc.from_quantiles(family, 2, 8).ppf([0, 0.5, 1]) == pytest.approx([2, median, 8])


@given(
    st.sampled_from(list(SHAPES)),
    st.floats(0.01, 100),
    st.floats(1.01, 50),
    st.floats(0.001, 0.6),
    st.floats(0.7, 0.999),
)
def test_any_two_quantiles_are_met(family, low, ratio, first, last):
    distribution = sdc.from_quantiles(family, low, low * ratio, probabilities=(first, last))
    assert distribution.cdf([low, low * ratio]) == pytest.approx([first, last])


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_cutting_conditions_on_the_range(family):
    whole, cut = (sdc.from_quantiles(family, 1, 3, probabilities=(0.1, 0.8), cut=each) for each in (False, True))
    cut = pickle.loads(pickle.dumps(cut))
    assert cut.support() == pytest.approx((1, 3))
    assert cut.pdf(2) == pytest.approx(whole.pdf(2) / 0.7)
    assert cut.cdf(2) == pytest.approx((whole.cdf(2) - 0.1) / 0.7)
    assert cut.mean() == pytest.approx(whole.expect(lb=1, ub=3, conditional=True))
    assert joint({"price": cut}).transform(np.array([[0.5]])) == pytest.approx(whole.ppf(0.45))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("lognorm", 1, 2), {}, "Did you mean 'lognormal'"),
        (("normal", 2, 1), {}, "reversed"),
        (("normal", 1, float("inf")), {}, "finite number"),
        (("lognormal", 0, 1), {}, "positive"),
        (("normal", 1, 2), {"probabilities": (5, 95)}, r"write \(0.05, 0.95\)"),
        (("normal", 1, 2), {"probabilities": (0, 1)}, "strictly"),
        (("normal", 1, 2), {"probabilities": 0.9}, "pair"),
        (("uniform", 1, 2), {"cut": True}, "no tails"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(sdc.InputError, match=message):
        sdc.from_quantiles(*arguments, **options)

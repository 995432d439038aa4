"""The words for a distribution must show its spread, whatever its datum and however far off its bounds are."""

import re

import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as hs

from sdc.uncertainty import distributions, words


def numbers(distribution):
    text = words.of_distribution(distributions.frozen(distribution)).replace("95 % within", "")
    return [float(each.replace(",", "")) for each in re.findall(r"-?\d(?:,?\d)*(?:\.\d+)?(?:e[-+]\d+)?", text)]


@given(hs.floats(-1e6, 1e6), hs.floats(1e-4, 1e3))
def test_a_normal_mean_is_given_to_a_tenth_of_its_standard_deviation(mean, deviation):
    assert numbers(st.norm(mean, deviation))[0] == pytest.approx(mean, abs=deviation / 10, rel=0)


def test_distant_bounds_do_not_hide_where_the_values_lie():
    assert numbers(st.truncnorm(-10, 1000, 10, 1)) == pytest.approx([0, 1010, 10, 8.04, 11.96], abs=0.005)


def test_round_off_in_a_mean_is_not_shown():
    assert numbers(st.truncate(st.Normal(), -1, 1)) == [-1, 1, 0]

import pytest
import scipy.stats as st

import sdc
from sdc.uncertainty import distributions, words


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (st.uniform(0.95, 0.1), "uniform, 0.95 to 1.05 m"),
        (st.uniform(101325, 0.5), "uniform, 101,325 to 101,325.5 m"),
        (st.Normal(mu=18446, sigma=2), "normal, mean 18,446 m, standard deviation 2 m"),
        (st.triang(0.5, loc=1, scale=2), "triangular, 1 to 3 m, mean 2 m"),
        (st.lognorm(0.5, scale=3), "lognormal, median 3 m, 95 % within 1.126 to 7.993 m"),
        (st.cauchy(), "Cauchy, median 0 m, 95 % within -12.71 to 12.71 m"),
        (st.rv_discrete(values=([2, 4], [0.25, 0.75])), "discrete, 2 to 4 m, mean 3.5 m"),
        (st.rv_histogram(([1, 1], [0, 1, 2])), "histogram, 0 to 2 m, mean 1 m"),
    ],
)
def test_a_distribution_is_told_by_where_its_values_lie(distribution, expected):
    assert words.of_distribution(distributions.frozen(distribution), "m") == expected


def test_correlated_quantities_name_each_other():
    joint = distributions.joint({("a", "b"): sdc.Correlated([st.uniform(), st.uniform()], -0.6), "c": st.uniform()})
    found = words.of_joint(joint, {})
    assert found == {
        "a": "uniform, 0 to 1; correlated with b (-0.6)",
        "b": "uniform, 0 to 1; correlated with a (-0.6)",
        "c": "uniform, 0 to 1",
    }


def test_events_give_their_spacing_size_and_duration():
    found = words.of_events(sdc.Events(rate=0.01, duration=st.uniform(1, 2), size=30), "m³/h", "h")
    assert found == "events 100 h apart on average; duration (uniform, 1 to 3 h); size 30 m³/h"

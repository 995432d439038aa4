import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdc.reports.formatting import asked, number, percent, proven
from sdc.reports.responses import BINS, thinned


@pytest.mark.parametrize(
    ("value", "text"),
    [(6031234.4, "6,031,234"), (999.96, "1,000"), (0.030441, "0.03044"), (-0.0, "0"), (1.3e-6, "1.3e-6"), (None, "–")],
)
def test_numbers(value, text):
    assert number(value) == text


@pytest.mark.slow
@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_number_reads_back_to_four_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5.001e-4, abs=0)


@given(st.integers(1, 1_999_999))
def test_a_share_never_rounds_to_all_or_nothing(count):
    assert 0 < float(percent(count / 2_000_000)[:-2]) < 100


@given(st.sampled_from([0.5, 0.9, 0.9973, 0.99865]), st.integers(-1000, 1000), st.sampled_from([1e-6, 1e-9]))
def test_a_bound_is_shown_on_its_true_side_of_the_probability(probability, steps, size):
    limit = {"probability": probability, "lower_bound": probability + steps * size}
    assert (float(proven(limit)[:-2]) >= float(asked(limit)[:-2])) == (steps >= 0)


def test_thinning_keeps_the_peaks_and_the_ends():
    values = np.random.default_rng(0).normal(size=5003)
    times, kept = thinned(np.arange(5003), values)
    assert len(kept) <= 2 * BINS + 2
    assert (kept.min(), kept.max(), times[0], times[-1]) == (values.min(), values.max(), 0, 5002)
    assert np.array_equal(kept, values[times.astype(int)])

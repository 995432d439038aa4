"""A mean is over time, at any spacing of the rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdc


def read(hours, values, **options):
    log = pd.DataFrame({"hour": np.asarray(hours, float), "q": values})
    return sdc.Records(log, ["q"], **{"block": None} | options)


def with_spell(usual, spell, start, end, until):
    """Rows of 5 at the usual spacing, and of 50 at another from `start` to `end`."""
    hours = np.r_[np.arange(0, start, usual), np.arange(start, end, spell), np.arange(end, until, usual)]
    return hours, np.where((hours >= start) & (hours < end), 50.0, 5.0)


@pytest.mark.parametrize("interpolation", [None, "hold", "linear"])
@pytest.mark.parametrize(
    ("usual", "spell", "length", "step"),
    [
        (24, 1, 48, 1),
        (24, 1, 48, 24),
        (1, 0.1, 8, 24),
        (1, 0.1, 8, 1),
        (1, 24, 480, 1),
        (1, 2, 400, 1),
        (1, 3, 600, 24),
    ],
)
def test_a_spell_of_faster_or_slower_logging_counts_by_its_length(usual, spell, length, step, interpolation):
    hours, values = with_spell(usual, spell, 2400, 2400 + length, 4800)
    records = read(hours, values, step=step, max_gap=24, interpolation=interpolation)
    sloped = np.trapezoid(values, hours) / hours[-1]
    moves = interpolation == "linear" or (interpolation is None and max(usual, spell) > step)
    assert records.mean["q"] == pytest.approx(sloped if moves else 5 + 45 * length / 4800, rel=2e-3)


def test_a_short_burst_counts_by_its_length_within_its_step():
    hours, values = with_spell(1, 0.1, 48, 50, 2400)
    records = read(hours, values, step=24)
    assert records.draw(np.random.default_rng(0), 1, 24, 3, "h")["q"].values[0] == pytest.approx([5, 5, 5 + 45 / 12])


def test_blank_cells_count_as_absent_rows_do():
    hours, values = with_spell(1, 24, 2400, 2640, 4800)
    blanks = pd.Series(values, hours).reindex(range(4800))
    absent = read(hours, values, max_gap=24).mean["q"]
    assert read(blanks.index, blanks.to_numpy(), max_gap=24).mean["q"] == pytest.approx(absent)
    assert absent == pytest.approx(np.trapezoid(values, hours) / hours[-1], rel=2e-3)


@pytest.mark.slow
@given(st.dictionaries(st.integers(1, 199), st.integers(1, 50), min_size=1, max_size=30))
def test_the_mean_of_held_values_is_that_of_the_full_series(changes):
    stored = pd.Series({0: 1} | changes, dtype=float).sort_index()
    records = read(stored.index, stored.to_numpy(), step=1, max_gap=200, interpolation="hold")
    assert records.mean["q"] == pytest.approx(stored.reindex(range(stored.index[-1] + 1)).ffill().mean())


def test_a_jump_that_is_drawn_as_two_values_at_one_time_stays_a_jump():
    records = read([0, 90, 90, 100, 100, 199], [5, 5, 50, 50, 5, 5], step=1, max_gap=200)
    assert records.mean["q"] == pytest.approx(5 + 45 / 20)


@pytest.mark.parametrize("days", [(0, 1, 2, 3, 4), (0, 2, 4)])
def test_samples_on_some_days_of_the_week_keep_their_plain_mean(days):
    hours = [24 * day for day in range(140) if day % 7 in days]
    values = np.random.default_rng(0).normal(20, 2, len(hours))
    assert read(hours, values, max_gap=48).mean["q"] == pytest.approx(values.mean(), rel=1e-12)


def test_rows_of_two_overlapping_exports_count_once():
    assert read([*range(40), 38, 39], [*range(40), 38, 39]).mean["q"] == 19.5


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize("block", [48, None])
def test_a_record_that_is_mostly_filled_in_says_so(interpolation, block):
    hours = np.concatenate([start + np.arange(100) for start in (0, 3000, 9000)])
    values = np.sin(hours)
    assert not read(hours, values, block=block).summary()["warnings"]
    (warning,) = read(hours, values, block=block, max_gap=9000, interpolation=interpolation).summary()["warnings"]
    assert "97 % of the record is filled in" in warning

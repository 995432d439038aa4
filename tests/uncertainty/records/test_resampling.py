import pickle
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import sdc
from sdc.studies.fingerprint import describe


def hourly(hours, **options):
    """Records whose value is their own time, so that a run shows which rows it came from."""
    hours = np.asarray(hours, float)
    return sdc.Records(pd.DataFrame({"time (h)": hours, "q": hours}), ["q"], **options)


def runs(records, steps, step=1.0, count=200, unit="h", name="q"):
    course = records.draw(np.random.default_rng(1), count, step, steps, unit)[name]
    return np.repeat(course.values, course.hold, axis=1)[:, :steps]


def test_correlation_and_persistence_survive():
    shared, own = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((2, 20_000)))
    frame = pd.DataFrame({"hour": np.arange(20_000), "q": shared, "c": -0.6 * shared + 0.8 * own})
    records = sdc.Records(frame, ["q", "c"], block=50)
    q, c = runs(records, 500), runs(records, 500, name="c")
    assert np.corrcoef(q.ravel(), c.ravel())[0, 1] == pytest.approx(-0.6, abs=0.03)
    assert np.corrcoef(q[:, 1:].ravel(), q[:, :-1].ravel())[0, 1] == pytest.approx(0.8 * 49 / 50, abs=0.015)


@pytest.mark.slow
@given(st.sets(st.integers(6, 60), max_size=20), st.integers(0, 3), st.integers(1, 6), st.booleans())
def test_blocks_are_all_those_that_bridge_no_long_gap(absent, max_gap, block, as_rows):
    present = [hour for hour in range(62) if hour not in absent]
    known = {h for a, b in pairwise(present) for h in (range(a, b + 1) if b - a - 1 <= max_gap else (a, b))}
    frame = pd.DataFrame({"hour": range(62), "q": [np.nan if hour in absent else hour for hour in range(62)]})
    records = sdc.Records(frame.dropna() if as_rows else frame, ["q"], block=block, max_gap=max_gap)
    possible = {tuple(range(h, h + block)) for h in known if known >= set(range(h, h + block))}
    assert set(map(tuple, runs(records, 10 * block).reshape(-1, block))) == possible
    assert records.summary()["blocks"] == len(possible)


def test_a_gap_in_one_column_breaks_the_blocks_of_all():
    frame = pd.DataFrame({"hour": range(8), "q": range(8), "c": [1, 1, 1, None, None, 1, 1, 1]})
    assert set(runs(sdc.Records(frame, ["q", "c"], block=3, max_gap=1), 30).ravel()) == {0, 1, 2, 5, 6, 7}


def test_blocks_of_whole_days_join_at_the_same_time_of_day():
    hours = runs(hourly(range(240), block="2 d"), 200)
    assert np.all(np.diff(hours) % 24 == 1)
    assert np.any(np.diff(hours) != 1)
    assert len(set(hours[:, 0] % 24)) == 24


@pytest.mark.slow
@given(st.integers(1, 40), st.integers(1, 12), st.integers(1, 30))
def test_each_step_gets_the_time_average_of_the_held_values(numerator, denominator, steps):
    records = hourly(range(20), block=5)
    coarse = runs(records, steps, numerator / denominator, count=3)
    fine = runs(records, steps * numerator, 1 / denominator, count=3)
    np.testing.assert_allclose(coarse, fine.reshape(3, steps, numerator).mean(axis=2), atol=1e-9)


@pytest.mark.parametrize(("unit", "step"), [("s", 900), ("Minutes", 15), ("hr", 0.25), ("d", 1 / 96)])
def test_time_is_converted_to_the_plants_unit(unit, step):
    frame = pd.DataFrame({"q": [24.0, 48.0, 72.0]}, pd.date_range("2024-01-01", periods=3))
    records = sdc.Records(frame, ["q"], block=timedelta(days=3), scale={"q": 1 / 24})
    course = records.draw(np.random.default_rng(0), 1, step, 200, unit)["q"]
    assert (course.hold, course.values.tolist()) == (96, [[1, 2, 3]])


@pytest.mark.parametrize(
    ("own", "plants", "message"),
    [("h", "", "Give the Plant a time_unit"), ("h", "shift", "'shift'"), (None, "h", "Give Records time_unit='h'")],
)
def test_a_unit_of_time_is_never_assumed(own, plants, message):
    records = sdc.Records(pd.DataFrame({"t": [0, 1], "q": [1, 2]}), ["q"], block=2, time_unit=own)
    with pytest.raises(sdc.InputError, match=message):
        runs(records, 2, unit=plants)
    assert runs(records, 2, count=1, unit=own or "").tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("hours", "step", "open_gaps"),
    [
        (24 * np.arange(200) + np.random.default_rng(0).uniform(-2, 2, 200), "1 d", 0),
        ((np.arange(500) / 60).round(2), "1 min", 0),
        (np.arange(500) / 36_000, "0.1 s", 0),
        ([24 * day for day in range(28) if day % 7 in (0, 2, 4)], "1 d", 11),
        ([0, 1, 3, 5, 7], "1 h", 3),
        ([0, 1, 2, 3, 1e9], "1 h", 1),
    ],
)
def test_the_step_is_found_despite_lateness_rounding_and_gaps(hours, step, open_gaps):
    summary = hourly(hours, block=step).summary()
    assert (summary["step"], summary["gaps"]["open"], summary["rows"]["merged"]) == (step, open_gaps, 0)


def test_uneven_rows_need_a_step_over_which_to_average():
    hours = np.sort(np.random.default_rng(0).uniform(0, 100, 2000))
    with pytest.raises(sdc.InputError, match=r"not evenly spaced.*step="):
        hourly(hours, block=1)
    assert runs(hourly(range(8), block=8, step=4), 2, step=4, count=1).tolist() == [[1.5, 5.5]]
    assert hourly(hours, block=10, step="1 h").summary()["gaps"]["open"] == 0


def test_a_clock_change_is_reported_but_two_stations_in_one_column_are_refused():
    local = pd.date_range("2024-10-26", periods=48, freq="h", tz="Europe/Paris").tz_localize(None)
    records = sdc.Records(pd.DataFrame({"q": range(48)}, local), ["q"], block="1 d")
    assert "1 averaged with another" in str(records)
    with pytest.raises(sdc.InputError, match="repeat the time of another"):
        sdc.Records(pd.DataFrame({"q": range(48)}, local[:24].repeat(2)), ["q"], block="1 d")


def test_it_reports_what_it_read():
    days = pd.to_datetime([f"2024-01-{day:02}" for day in (1, 2, 4, 5, 6, 10, 11, 20, 21, 22)])
    frame = pd.DataFrame({"Day": days, "Flow": [1, 2, 4, None, 6, 10, 11, 20, 21, 15]})
    records = sdc.Records(frame, {"feed": "flow"}, block="3 d", max_gap="1 d", scale={"feed": 2}, label="the log")
    assert str(records).splitlines() == [
        "Records from the log",
        "  span    2024-01-01 to 2024-01-22",
        "  step    1 d",
        "  rows    8 used of 10",
        "  gaps    2 interpolated (up to 1 d), 2 left open; the longest is 8 d from 2024-01-12",
        "  blocks  5 of 3 d",
        "  feed    2 to 42, mean 20 (column 'Flow' × 2, 1 missing)",
    ]
    assert "for runs resampled from these records (the log, " in records.note


def test_it_maps_each_variable_to_itself_and_travels_without_its_file(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("hour,q,c\n0,1,5\n1,2,6\n2,4,7\n")
    records, again = (sdc.Records(path, ["q", "c"], block=2) for _ in range(2))
    path.write_text("hour,q,c\n0,1,5\n1,3,6\n2,4,7\n")
    changed = sdc.Records(path, ["q", "c"], block=2)
    path.unlink()
    assert {**records} == {"q": records, "c": records}
    assert len({records, again, records["q"]}) == 2
    assert describe(records) == describe(again) != describe(changed)
    np.testing.assert_array_equal(runs(pickle.loads(pickle.dumps(records)), 9), runs(records, 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 7}, "block needs a unit"),
        ({"block": "a week"}, "such as '7 d'"),
        ({"block": "0 d"}, "longer than zero"),
        ({"block": "1 h"}, r"shorter than the step.*\(1 d\)"),
        ({"block": "11 d"}, "longest stretch without a gap in any column is 10 d"),
        ({"max_gap": -1}, "must not be negative"),
        ({"scale": {"fed": 2}}, "Did you mean 'feed'"),
        ({"scale": {"feed": float("nan")}}, "finite number"),
        ({"columns": {}}, "a column for each variable"),
        ({"columns": "q"}, r"such as \['q'\]"),
        ({"columns": {"feed": 2}}, "from 0 to 1"),
        ({"columns": {"feed": 0}, "time": 0}, "not a finite number"),
        ({"time": "dates"}, "Did you mean 'date'"),
        ({"decimal": "comma"}, "decimal must be"),
        ({"source": [1, 2]}, "a path or a pandas DataFrame"),
    ],
)
def test_mistakes_name_their_cure(options, message):
    frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=10), "q": 1.0})
    with pytest.raises(sdc.InputError, match=message):
        sdc.Records(**{"source": frame, "columns": {"feed": "q"}, "block": "2 d"} | options)


@pytest.mark.parametrize("first", ["2024-03-01", "2024-10-01"])
def test_daily_records_stay_daily_when_the_clocks_change(first):
    log = pd.DataFrame({"Date": pd.date_range(first, periods=72, tz="Europe/Berlin"), "flow": np.arange(72.0)})
    summary = sdc.Records(log, ["flow"], block="7 d").summary()
    assert (summary["step"], summary["blocks"]) == ("1 d", 66)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Toronto"])
def test_dates_with_a_zone_join_a_column_of_clock_times(zone):
    local = pd.date_range("2024-06-01", periods=72, freq="h", tz=zone)
    log = pd.DataFrame({"Date": local.normalize(), "Time": local.strftime("%H:%M"), "flow": np.arange(72.0)})
    assert "2024-06-01 to 2024-06-03 23:00" in str(sdc.Records(log, ["flow"], block="1 d"))

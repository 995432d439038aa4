import numpy as np
import pandas as pd
import pytest

import sdc

TIMES = pd.date_range("2021-01-02", periods=96, freq="30min")
SPAN = {"from": "2021-01-02", "to": "2021-01-03 23:30:00"}


@pytest.fixture(params=["csv", "xlsx", "frame"])
def load(request, tmp_path):
    def load(times, **options):
        source = pd.DataFrame({**times, "q": np.arange(96.0)})
        if request.param != "frame":
            path = tmp_path / f"log.{request.param}"
            (source.to_csv if request.param == "csv" else source.to_excel)(path, index=False)
            source = path
        return sdc.Records(source, ["q"], block=None, **options)

    return load


def assert_in_order(records):
    np.testing.assert_array_equal(records.draw(np.random.default_rng(0), 1, 30, 96, "min")["q"].values, [range(96)])


@pytest.mark.parametrize("written", ["%Y%m%d:%H%M", "%d%b%Y:%H:%M:%S", "%y%j %H%M", "%m/%d/%Y %H:%M", "%d%m%y%H%M"])
def test_a_stated_format_finds_its_column_and_settles_the_order(written, load):
    records = load({"Station": 260, "When": TIMES.strftime(written)}, time_format=written)
    assert records.summary()["span"] == SPAN
    assert_in_order(records)


def test_parts_get_back_the_zeros_that_numbers_lack(load):
    parts = {"Year": TIMES.year, "Day": TIMES.day_of_year, "HHMM": 100 * TIMES.hour + TIMES.minute}
    records = load(parts, time=tuple(parts), time_format="%Y %j %H%M")
    assert records.summary()["span"] == SPAN
    assert_in_order(records)


def test_the_hour_24_ends_its_day(load):
    before = TIMES - pd.Timedelta("1min")
    clocks = np.where(TIMES.normalize() == TIMES, "24:00", TIMES.strftime("%H:%M"))
    records = load(
        {"Day": before.strftime("%Y%m%d"), "Clock": clocks}, time=("Day", "Clock"), time_format="%Y%m%d %H:%M"
    )
    assert records.summary()["span"] == SPAN


def test_an_offset_converts_to_utc(load):
    local = TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo").strftime("%d_%m_%Y %H%M%z")
    assert load({"Time": local}, time_format="%d_%m_%Y %H%M%z").summary()["span"] == SPAN


def test_a_clock_alone_runs_on_past_midnight(load):
    assert_in_order(load({"Time": TIMES.strftime("%Hh%M")}, time_format="%Hh%M"))


def test_a_file_without_a_header_takes_a_format(tmp_path):
    (tmp_path / "log.csv").write_text("".join(f"{time:%Y%m%d:%H%M},{k}\n" for k, time in enumerate(TIMES)))
    assert_in_order(sdc.Records(tmp_path / "log.csv", {"q": 1}, block=None, time_format="%Y%m%d:%H%M"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "time_format="),
        ({"time_format": "%Y-%m-%d"}, "'20210102:0000' does not fit time_format='%Y-%m-%d'"),
        ({"time_format": "yyyymmdd"}, "strptime's codes"),
        ({"time_format": "%Q"}, "cannot be used"),
        ({"time_format": "%Y %Y"}, "cannot be used"),
        ({"time_format": 3}, "strptime's codes"),
    ],
)
def test_a_format_that_is_lacking_or_wrong_is_named(options, message, load):
    with pytest.raises(sdc.InputError, match=message):
        load({"Time": TIMES.strftime("%Y%m%d:%H%M")}, **options)


def test_a_column_that_cannot_be_the_time_is_not_offered_as_it(load):
    with pytest.raises(sdc.InputError, match=r"Name its column with time=\. If it is in parts"):
        load({"Station": 260, "YYMMDD": TIMES.strftime("%y%m%d"), "HHMM": TIMES.strftime("%H%M")})


def test_dates_without_a_year_run_on_past_new_year(load):
    times = TIMES - pd.Timedelta("48h")
    records = load({"Time": times.strftime("%b %d %H:%M")}, time_format="%b %d %H:%M")
    assert records.summary()["span"] == {"from": "1900-12-31", "to": "1901-01-01 23:30:00"}
    assert_in_order(records)


@pytest.mark.parametrize("apart", [False, True])
def test_a_workbook_s_true_dates_fit_the_format_in_which_they_are_shown(apart, tmp_path):
    times = {"Date": TIMES.normalize(), "Time": TIMES.strftime("%H%M")} if apart else {"Date": TIMES}
    pd.DataFrame({**times, "q": np.arange(96.0)}).to_excel(tmp_path / "log.xlsx", index=False)
    records = sdc.Records(tmp_path / "log.xlsx", ["q"], block=None, time=tuple(times), time_format="%d/%m/%Y %H%M")
    assert records.summary()["span"] == SPAN
    assert_in_order(records)

"""Every row of an ordinary log counts, whatever its other columns are called and hold."""

import numpy as np
import pandas as pd
import pytest

import sdc

ROWS = 60
TIMES = pd.date_range("2025-02-03", periods=ROWS, freq="12h")
FLOW = (30 + 3 * np.sin(np.arange(ROWS) * 1.3)).round(2) + 0.001
PATTERNS = {
    "in turn": np.arange(ROWS) % 2,
    "now and then": (np.arange(ROWS) % 9 == 4).astype(int),
    "after a change": (np.arange(ROWS) > 35).astype(int),
}
LABELS = {
    "Weather": ("good", "bad"),
    "Quality": ("Good", "Poor"),
    "Effluent quality": ("OK", "Turbid"),
    "Status": ("OK", "Alarm"),
    "Name": ("Ida", "Max"),
    "Location": ("East", "West"),
    "Tariff": ("low", "$high$"),
}


@pytest.fixture
def load(tmp_path):
    def load(text, column="Flow", **options):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return sdc.Records(tmp_path / "log.csv", {"x": column}, block="1 d", **options)

    return load


def write(values=FLOW, **columns):
    return pd.DataFrame({"Date": TIMES, "Flow": values, **columns}).to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize("column", ["Flow", "Result"])
def test_a_column_that_the_user_did_not_name_takes_no_row_away(pattern, name, column):
    peaked = FLOW + 40 * pattern
    log = pd.DataFrame({"Date": TIMES, column: peaked, name: np.array(LABELS[name])[pattern]})
    records = sdc.Records(log, {"x": column}, block="1 d")
    assert records.mean["x"] == pytest.approx(peaked.mean())
    assert records.summary()["rows"]["used"] == ROWS


def test_two_samples_under_one_date_are_averaged_where_a_step_asks_for_it(load):
    text = write(FLOW + 20 * PATTERNS["in turn"], Date=TIMES.date, Sample=["AM", "PM"] * 30)
    assert load(text, step="1 d").mean["x"] == pytest.approx(FLOW.mean() + 10)


@pytest.mark.parametrize("last", [0, 7, 95])
@pytest.mark.parametrize("more", [{}, {"Remark": "fine"}])
def test_a_whole_number_at_the_very_end_is_a_value(last, more, load):
    text = f"{write(**more)}2025-03-05 00:00:00,{last}"
    assert load(text).mean["x"] == pytest.approx(np.append(FLOW, last).mean())


@pytest.mark.parametrize("peak", [2.6e9, 1e10])
def test_a_large_count_is_no_sentinel(peak, load):
    counts = np.append(FLOW[1:] * 1e7, peak)
    assert load(write(counts)).mean["x"] == pytest.approx(counts.mean())


@pytest.mark.parametrize("code", [2**31 - 1, -(2**31), 9.99e9, 9.9e37])
def test_a_large_sentinel_still_is_one(code, load):
    with pytest.raises(sdc.InputError, match="missing="):
        load(write(np.append(FLOW[1:], code)))


@pytest.mark.parametrize("line", ["Date of service,done", "Date,Flow (m3/h)"])
def test_a_line_of_text_among_the_rows_does_not_end_them(line, load):
    text = write().replace("2025-02-20 00", f"{line}\n2025-02-20 00")
    assert load(text).mean["x"] == pytest.approx(FLOW.mean())


def test_a_last_column_of_remarks_needs_no_name(load):
    text = write(Operator="Ida", Remark="dry").replace(",Remark", "")
    assert load(text).mean["x"] == pytest.approx(FLOW.mean())


def test_the_day_of_an_analysis_does_not_replace_the_time_that_was_named(load):
    analysed = TIMES.normalize() + pd.Timedelta("48h")
    summary = load(write(**{"Date 2": analysed, "COD": FLOW}), "COD", time="Date").summary()
    assert (summary["span"]["from"], summary["rows"]["used"]) == ("2025-02-03", ROWS)


def test_times_that_are_paired_with_a_column_on_a_guess_are_pointed_out(load):
    text = write(Analysed=TIMES + pd.Timedelta("48h"), COD=FLOW).replace("Date", "Sampled")
    assert "name it with time=" in load(text, "COD").summary()["warnings"][0]
    assert load(text, "COD", time="Sampled").summary()["span"]["from"] == "2025-02-03"


@pytest.mark.parametrize(("usual", "peak"), [(100, 9990), (100, 7999), (60, 9999), (-1, -99.9), (1, -99.9)])
def test_one_peak_that_happens_to_be_a_customary_code_is_read_with_a_warning(usual, peak, load):
    values = np.append(FLOW[1:] * usual, peak)
    records = load(write(values))
    assert records.mean["x"] == pytest.approx(values.mean())
    assert f"missing=[{peak}]" in records.summary()["warnings"][0]


@pytest.mark.parametrize("codes", [[7999, 7999], [-99.9, -99.9], [-9999]])
def test_a_code_that_recurs_or_is_far_across_zero_is_no_peak(codes, load):
    text = write(np.append(FLOW[len(codes) :] * 100, codes))
    with pytest.raises(sdc.InputError, match="missing="):
        load(text)
    assert load(text, missing=codes).mean["x"] == pytest.approx(100 * FLOW[len(codes) :].mean())


def test_morning_and_evening_samples_may_have_a_table_each(load):
    header, *rows = write().splitlines()
    records = load("\n".join(["Morning", header, *rows[::2], "", "Evening", header, *rows[1::2], ""]))
    assert records.mean["x"] == pytest.approx(FLOW.mean())
    assert records.summary()["rows"]["used"] == ROWS

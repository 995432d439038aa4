"""Exports of historians, loggers and laboratories give the right series, or a message whose cure does."""

import ast
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdc

TIMES = pd.date_range("2023-05-13", periods=48, freq="h")
STEAM = (40 + 5 * np.cos(np.arange(48) * 0.7)).round(2)
LEVEL = (2 + 0.01 * np.arange(48)).round(2)
WIDE = pd.DataFrame({"Time": TIMES, "Steam": STEAM, "Level": LEVEL})
LONG = WIDE.melt("Time", var_name="Tag", value_name="Value")


@pytest.fixture
def load(tmp_path):
    def load(content, columns=("Steam",), **options):
        path = tmp_path / "log.csv"
        path.write_text(content if isinstance(content, str) else csv(content), "utf-8")
        return sdc.Records(path, columns, **{"block": None} | options)

    return load


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def replayed(records, name="Steam", steps=48, step=1.0):
    course = records.draw(np.random.default_rng(0), 1, step, steps, "h")[name]
    return np.repeat(course.values[0], course.hold)[:steps]


def spoilt(cells, frame=WIDE, column="Steam"):
    frame = frame.astype({column: object})
    frame.loc[list(cells), column] = list(cells.values())
    return frame


def refusal(make):
    with pytest.raises(sdc.InputError) as caught:
        make()
    return str(caught.value)


def advised(message, argument):
    """The value that a message offers for an argument."""
    return {argument: ast.literal_eval(re.search(rf"{argument}=(\[.*\]|\{{.*?\}})", message)[1])}


LONG_FILES = {
    "by tag": LONG,
    "by time": LONG.sort_values("Time"),
    "newest first": LONG[::-1],
    "staggered": LONG.assign(Time=LONG["Time"] + LONG.index // 48 * pd.Timedelta("20 min")),
    "other names": LONG.rename(columns={"Tag": "Messpunkt", "Value": "Avg"}).sort_values("Time"),
    "units and quality": LONG.assign(Unit=LONG["Tag"].map({"Steam": "t/h", "Level": "m"}), Status="Good"),
}


@pytest.mark.slow_variants
@pytest.mark.parametrize("frame", LONG_FILES.values(), ids=LONG_FILES)
def test_a_row_for_each_tag_is_read_by_tag_and_never_as_one_series(frame, load):
    records = load(frame, ["Level", "Steam"])
    np.testing.assert_array_equal([replayed(records), replayed(records, "Level")], [STEAM, LEVEL])
    column = {"Steam": frame.columns[2]}
    message = refusal(lambda: load(frame, column))
    assert "'Steam'" in message and "'Level'" in message
    if "Tag" in frame:
        assert refusal(lambda: load(frame, column, step="1 h")) == message
    else:
        assert "'Steam', 'Level' in column 'Messpunkt'" in load(frame, column, step="1 h").summary()["warnings"][0]
    assert list(advised(message, "where")["where"]) == [frame.columns[1]]
    np.testing.assert_array_equal(replayed(load(frame, column, where={frame.columns[1]: "steam"})), STEAM)


def test_a_tag_is_found_far_down_and_among_tags_of_text(load):
    pump = pd.DataFrame({"Time": pd.date_range("2023-05-01", periods=900, freq="h"), "Tag": "Pump", "Value": "RUN"})
    frame = pd.concat([pump, LONG])
    np.testing.assert_array_equal(replayed(load(frame)), STEAM)
    np.testing.assert_array_equal(replayed(sdc.Records(frame, ["Steam"], block=None)), STEAM)
    assert "Did you mean 'Steam'" in refusal(lambda: load(frame, ["Stem"]))


def test_tags_may_be_numbers_or_lack_a_header(load):
    numbered = LONG.sort_values("Time").assign(Tag=lambda f: f["Tag"].map({"Steam": 7, "Level": 9}))
    numbered = numbered.rename(columns={"Tag": "k"})
    assert "'7', '9'" in refusal(lambda: load(numbered, {"Steam": "Value"}))
    assert load(numbered, {"Steam": "Value"}, where={"k": 7}).mean["Steam"] == pytest.approx(STEAM.mean())
    np.testing.assert_array_equal(replayed(load(csv(LONG, header=False))), STEAM)


def test_one_tag_at_two_sites_needs_a_choice(load):
    frame = pd.concat([LONG.assign(Site="North"), LONG.assign(Site="South", Value=LONG["Value"] + 1)])
    assert "where={'Site': 'North'}" in refusal(lambda: load(frame))
    np.testing.assert_allclose(replayed(load(frame, where={"Site": "South"})), STEAM + 1)
    np.testing.assert_allclose(replayed(load(frame, where={"Site": ["South", "North"]}, step="1 h")), STEAM + 0.5)


def test_a_loggers_own_rows_are_left_out(load):
    stop = pd.DataFrame({"Time": [TIMES[9] + pd.Timedelta("7 min")], "Tag": "$RT_DIS$", "Value": 0})
    records = load(pd.concat([LONG[:48], stop]), {"Steam": "Value"})
    np.testing.assert_array_equal(replayed(records), STEAM)
    assert "1 row left out, where the tag is '$RT_DIS$'" in str(records)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("Quality", "Good", "Bad_NoCommunication"), ("Steam.Status", "OK", "Uncertain"), ("X", "good", "BAD")],
)
def test_rows_of_bad_quality_are_read_with_a_warning_whose_cure_leaves_them_out(name, good, bad, load):
    frame = spoilt({5: 0, 6: "Comm Fail"}).assign(**{name: [bad if k in (5, 6) else good for k in range(48)]})
    records = load(frame, block="3 h")
    assert records.mean["Steam"] == pytest.approx(np.delete(STEAM, [5, 6]).sum() / 47)
    (warning,) = records.summary()["warnings"]
    assert f"{bad!r} in 2 rows" in warning
    cured = load(frame, block="3 h", **advised(warning, "where"))
    assert cured.mean["Steam"] == pytest.approx(np.delete(STEAM, [5, 6]).mean())
    assert not cured.summary()["warnings"]


@pytest.mark.parametrize("cell", ["I/O Timeout", -9999])
def test_what_is_no_measurement_is_missing_where_its_quality_is_bad_too(cell, load):
    frame = spoilt({5: cell}).assign(Quality=["Bad" if k == 5 else "Good" for k in range(48)])
    records = load(frame)
    assert records.mean["Steam"] == pytest.approx(np.delete(STEAM, 5).mean())
    assert "1 cell of column 'Steam' taken as missing" in str(records)
    assert "missing=" in refusal(lambda: load(spoilt({6: cell}, frame)))


def test_each_quality_belongs_to_its_own_column(load):
    frame = spoilt({3: "Fault"}).assign(A=["Bad" if k == 3 else "Good" for k in range(48)], B="Good")
    records = load(frame[["Time", "Steam", "A", "Level", "B"]], ["Steam", "Level"], block="1 h")
    assert [column["missing"] for column in records.summary()["columns"].values()] == [1, 0]


def test_codes_of_quality_are_never_guessed(load):
    opc = spoilt({5: 0}).assign(Quality=[0 if k == 5 else 192 for k in range(48)])
    cure = advised(load(opc).summary()["warnings"][0], "where")
    assert load(opc, block="1 h", **cure).mean["Steam"] == pytest.approx(np.delete(STEAM, 5).mean())
    flagged = WIDE.assign(Flag=["E" if k == 5 else "" for k in range(48)])
    assert "Column 'Flag' may be a quality" in load(flagged).summary()["warnings"][0]
    assert not load(WIDE.assign(Quality=LEVEL, Operator=["Ann"] * 24 + ["Ben"] * 24)).summary()["warnings"]


@pytest.mark.parametrize(
    "header", ["Time,Steam,Time,Level", "Time,Steam,,Level", "Steam Time,Steam,Level Time,Level", "t1,Steam,t2,Level"]
)
@pytest.mark.parametrize("time", [None, 0])
def test_each_tag_is_read_on_its_own_times(header, time, load):
    halves = pd.DataFrame({"t": pd.date_range(TIMES[0], periods=96, freq="30min"), "Level": np.arange(96.0)})
    text = f"{header}\n" + csv(pd.concat([WIDE[["Time", "Steam"]], halves], axis=1), header=False)
    records = load(text, ["Level", "Steam"], time=time)
    np.testing.assert_array_equal([replayed(records), replayed(records, "Level")], [STEAM, np.arange(48) * 2 + 0.5])
    assert load(text, ["Level"], time=time).summary()["step"] == "30 min"


def test_other_dates_beside_a_column_are_pointed_out(load):
    frame = WIDE.assign(Analysed=TIMES + pd.Timedelta("48 h"))[["Time", "Steam", "Analysed", "Level"]]
    assert "follows other ones in 'Analysed'" in str(load(frame, ["Level"]))


@pytest.mark.parametrize("second", ["Time,Air,Level", "Timestamp,Air,Level", "Time,Steam,Level\nUTC,kg/h,m"])
def test_a_changed_second_header_is_refused(second, load):
    first = "Time,Steam,Level\nUTC,t/h,m"
    joined = f"{first}\n{csv(WIDE[:24], header=False)}{{}}\n{csv(WIDE[24:], header=False)}"
    assert re.search("line 2[78].*differs from the header above", refusal(lambda: load(joined.format(second))))
    np.testing.assert_array_equal(replayed(load(joined.format(first))), STEAM)
    np.testing.assert_array_equal(replayed(load(joined.format("Stopped,for cleaning,"))), STEAM)


def test_a_table_for_each_tag_is_pointed_out(load):
    later = WIDE[["Time", "Level"]].assign(Time=TIMES + pd.Timedelta("30 min")).set_axis(["Time", "Steam"], axis=1)
    text = f"FT-1\n{csv(WIDE[['Time', 'Steam']])}LT-2\n{csv(later)}"
    assert "second table from line 52" in load(text).summary()["warnings"][0]


def test_two_like_tags_in_turn_are_not_one_series(load):
    other = WIDE.assign(Time=TIMES + pd.Timedelta("30 min"), Steam=STEAM + 1)
    frame = pd.concat([WIDE.assign(Meter="A"), other.assign(Meter="B")])
    assert "where={'Meter': 'A'}" in load(frame).summary()["warnings"][0]
    assert "read as one series" in str(load(frame.rename(columns={"Meter": "Origin"})))


def test_the_state_of_the_plant_is_no_reason_to_drop_a_row(load):
    records = load(WIDE.assign(Status=["Fault" if k == 5 else "OK" for k in range(48)]))
    np.testing.assert_array_equal(replayed(records), STEAM)
    assert "may be a quality" in str(records)


@pytest.mark.parametrize("code", [-9999, -999.25, 9999.9, 32767, -32768, 1e30, -3.4028235e38])
def test_a_sentinel_is_refused_and_both_cures_work(code, load):
    frame = spoilt({7: code})
    message = refusal(lambda: load(frame))
    assert load(frame, **advised(message, "missing")).mean["Steam"] == pytest.approx(np.delete(STEAM, 7).mean())
    assert replayed(load(frame, **advised(message, "replace")))[7] == code


@pytest.mark.parametrize(("cell", "cure"), [(-1, "missing"), (5000, "missing"), ("(0.3)", "replace")])
def test_a_value_that_may_be_a_mark_is_pointed_out(cell, cure, load):
    (warning,) = load(spoilt({7: cell})).summary()["warnings"]
    cured = load(spoilt({7: cell}), **advised(warning, cure)).summary()
    assert not cured["warnings"]
    assert 0 < cured["columns"]["Steam"]["lowest"] < cured["columns"]["Steam"]["highest"] <= 45


@pytest.mark.parametrize(
    "values", [STEAM - 36, np.where(STEAM > 44, 0, STEAM), np.r_[999, STEAM[1:] * 22], np.r_[99.9, STEAM[1:] + 54]]
)
def test_frost_a_stopped_pump_and_a_true_999_raise_no_alarm(values, load):
    assert not load(WIDE.assign(Steam=values)).summary()["warnings"]


def test_a_mark_is_found_as_typed_and_in_single_precision(load):
    frame, rest = spoilt({7: 999.9}).astype({"Steam": float}), np.delete(STEAM, 7).mean()
    assert load(csv(frame, sep=";", decimal=","), missing=["999,9"]).mean["Steam"] == pytest.approx(rest)
    single = frame.astype({"Steam": "float32"})
    cure = advised(refusal(lambda: sdc.Records(single, ["Steam"], block=None)), "missing")
    assert cure == {"missing": [999.9]}
    assert sdc.Records(single, ["Steam"], block=None, **cure).mean["Steam"] == pytest.approx(rest)


def test_all_unknown_texts_are_listed_at_once(load):
    frame = spoilt({1: "Scan Off", 2: "INF", 9: "Calc Failed", 20: "Scan Off", 30: "-INF"})
    cure = advised(refusal(lambda: load(frame)), "missing")
    assert cure == {"missing": ["Scan Off", "INF", "Calc Failed", "-INF"]}
    assert load(frame, **cure).summary()["columns"]["Steam"]["missing"] == 5


def test_censored_values_are_offered_their_limits_and_never_dropped(load):
    frame = spoilt({1: "<0.5", 2: "> 60"})
    message = refusal(lambda: load(frame))
    assert "missing=" not in message
    assert replayed(load(frame, **advised(message, "replace")))[1:3].tolist() == [0.5, 60]
    assert "censored" in refusal(lambda: load(spoilt({1: "n.d."})))


@pytest.mark.parametrize(("columns", "end"), [(3, ",4\n"), (3, ",4"), (2, ",4")])
def test_a_row_that_may_be_cut_off_is_read_with_a_warning(columns, end, load):
    whole = csv(WIDE.iloc[:, :columns])
    records = load(f"{whole}2023-05-15 00:00:00{end}")
    assert records.mean["Steam"] == pytest.approx(np.append(STEAM, 4).mean())
    assert "Line 50 may be cut off, and its '4'" in records.summary()["warnings"][0]
    assert not load(whole.rstrip()).summary()["warnings"]


def changes_only(minutes=1):
    """Two days at 10, with 70 from 06:00 to 09:00, stored as a historian does: often only while it moves."""
    rows = {day * 1440 + minute: 10.0 for day in (0, 1) for minute in (0, 359, 540, 1000, 1439)}
    rows |= {day * 1440 + k: 70.0 + (-1) ** (k // minutes) for day in (0, 1) for k in range(360, 540, minutes)}
    return pd.DataFrame({"Time": TIMES[0] + pd.to_timedelta(list(rows), "min"), "Steam": rows.values()})


@pytest.mark.parametrize("step", [None, "10 min", "1 h", "1 d"])
def test_a_compressed_series_is_averaged_over_time(step, load):
    records = load(changes_only(), step=step, max_gap="8 h")
    assert records.mean["Steam"] == pytest.approx(17.5, rel=3e-3)
    assert replayed(records).mean() == pytest.approx(17.5, rel=3e-3)
    assert not records.summary()["warnings"]


def test_where_it_matters_what_happens_between_rows_the_user_is_asked(load):
    text = "hour,Steam\n0,0\n6,8\n6.5,8\n7,8\n7.5,8\n8,0\n9,0\n"
    options = {"step": 1, "max_gap": 6}
    assert "interpolation='hold'" in load(text, **options).summary()["warnings"][0]
    assert replayed(load(text, interpolation="hold", **options), steps=9) == pytest.approx([0] * 6 + [8, 8, 0])
    sloped = replayed(load(text, interpolation="linear", **options), steps=9)
    np.testing.assert_allclose(sloped, [*(np.arange(6) + 0.5) * 8 / 6, 8, 6, 0], atol=1e-12)


@pytest.mark.slow
@given(st.dictionaries(st.integers(1, 119), st.integers(1, 50), min_size=1, max_size=30), st.sampled_from([5, 12, 60]))
def test_held_values_average_as_the_full_series_does(changes, step):
    stored = pd.Series({0: 1} | changes | {120: 1}, dtype=float).sort_index()
    frame = pd.DataFrame({"hour": stored.index, "Steam": stored.to_numpy()})
    records = sdc.Records(frame, ["Steam"], block=None, step=step, max_gap=120, interpolation="hold")
    full = stored.reindex(range(120)).ffill().to_numpy().reshape(-1, step).mean(axis=1)
    np.testing.assert_allclose(replayed(records, steps=len(full), step=step), full, rtol=1e-9)


@pytest.mark.parametrize("frame", [WIDE, LONG])
def test_a_concentration_is_weighted_by_its_flow(frame, load):
    records = load(frame, ["Steam", "Level"], weight={"Level": "Steam"})
    assert records.mean == pytest.approx({"Steam": STEAM.mean(), "Level": np.average(LEVEL, weights=STEAM)})
    assert "mean weighted by Steam" in str(records)


SPELT = {
    "year last": csv(WIDE.assign(Time=TIMES.strftime("%a %b %d %H:%M:%S PDT %Y"))),
    "parts": csv(WIDE.drop(columns="Time").assign(YYYY=2023, MM=5, DD=TIMES.day, HH=TIMES.hour, Min=0)),
    "parts and a clock": csv(WIDE.assign(Year=2023, Month=5, Day=TIMES.day, Time=TIMES.strftime("%H:%M"))),
    "date and hour": csv(WIDE.assign(Time=TIMES.date, Hour=TIMES.hour)),
    "cut off in its last time": csv(WIDE) + "2023-05-1",
    "aligned": WIDE.to_string(index=False),
    "aligned, with AM": WIDE.assign(Time=TIMES.strftime("%m/%d/%Y %I:%M %p")).to_string(index=False),
    "ruled": f"{'Local time':20}{'Note':9}Steam\n{'-' * 19} {'-' * 8} -----\n"
    + "".join(f"{time} {'on hold' * int(value > 44):8} {value:5}\n" for time, value in zip(TIMES, STEAM, strict=True)),
}


@pytest.mark.parametrize("text", SPELT.values(), ids=SPELT)
def test_more_ways_to_write_the_time(text, load):
    records = load(text)
    np.testing.assert_array_equal(replayed(records), STEAM)
    assert records.summary()["span"] == {"from": "2023-05-13", "to": "2023-05-14 23:00:00"}


@pytest.mark.parametrize(("zone", "day"), [("Europe/London", "2023-03-25"), ("America/Chicago", "2023-11-04")])
def test_named_zones_bridge_a_change_of_the_clocks(zone, day, load):
    times = pd.date_range(day, periods=48, freq="h", tz=zone).strftime("%Y-%m-%d %H:%M %Z")
    np.testing.assert_array_equal(replayed(load(WIDE.assign(Time=times))), STEAM)


@pytest.mark.parametrize("order", [1, -1])
def test_a_clock_without_dates_runs_on_past_midnight(order, load):
    frame = WIDE.assign(Time=(TIMES + pd.Timedelta("17 h")).strftime("%H:%M"))
    np.testing.assert_array_equal(replayed(load(frame[::order])), STEAM)


def test_minutes_and_seconds_are_read_as_the_header_says(load):
    rows = "".join(f"{k // 2}:{k % 2 * 30:02},{k}\n" for k in range(130))
    assert load(f"Time [mm:ss],Steam\n{rows}").summary()["step"] == "30 s"
    assert load(f"Time [hh:mm],Steam\n{rows}").summary()["step"] == "30 min"


def test_parts_of_a_time_that_cannot_be_joined_are_not_offered_singly(load):
    frame = WIDE.drop(columns="Time").assign(Year=2023, DOY=TIMES.day_of_year, Hour=TIMES.hour)
    assert "join them" in refusal(lambda: load(frame))


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "tar.gz", "zst", "parquet", "feather"])
def test_packed_files_are_told_by_their_content(suffix, tmp_path):
    if engine := {"zst": "zstandard", "parquet": "pyarrow", "feather": "pyarrow"}.get(suffix):
        pytest.importorskip(engine)
    path = tmp_path / f"log.{suffix}"
    getattr(LONG, f"to_{suffix}", LONG.to_csv)(path)
    path = path.rename(tmp_path / "log.dat")
    np.testing.assert_array_equal(replayed(sdc.Records(path, ["Steam"], block=None)), STEAM)
    path.write_bytes(path.read_bytes()[:150])
    assert "log.dat" in refusal(lambda: sdc.Records(path, ["Steam"], block=None))


def test_an_archive_of_several_files_and_a_missing_engine_are_named(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        for name in ("may.csv", "june.csv"):
            archive.writestr(name, csv(WIDE))
    assert "june.csv" in refusal(lambda: sdc.Records(tmp_path / "logs.zip", ["Steam"], block=None))
    (tmp_path / "log.zst").write_bytes(b"\x28\xb5\x2f\xfd")
    monkeypatch.setitem(sys.modules, "zstandard", None)
    assert "pip install zstandard" in refusal(lambda: sdc.Records(tmp_path / "log.zst", ["Steam"], block=None))


def test_a_replay_stops_at_a_gap_or_the_end(load):
    assert "only 2 d to replay" in refusal(lambda: replayed(load(WIDE), steps=49))
    assert "before its first gap" in refusal(lambda: replayed(load(WIDE.drop(30))))
    np.testing.assert_array_equal(replayed(load(WIDE.drop(30)), steps=30), STEAM[:30])
    assert len(replayed(load(WIDE.drop(30), max_gap="1 h"))) == 48


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "Steam"}, "where must be a dictionary"),
        ({"where": {"Tag": []}}, "a word or a number"),
        ({"where": {"Tags": "Steam"}}, "Did you mean 'Tag'"),
        ({"where": {"Tag": "Air"}}, "Choose from: Steam, Level"),
        ({"weight": {"q": "flow"}}, "Unknown variable 'flow' in weight"),
        ({"replace": {"ND": "low"}}, "must be a finite number"),
        ({"interpolation": "cubic"}, "'linear' or 'hold'"),
    ],
)
def test_mistakes_name_their_cure(options, message, load):
    assert message in refusal(lambda: load(LONG, {"q": "Value"}, **options))


@pytest.mark.parametrize("step", [None, "1 h", "1 d"])
def test_a_column_written_only_when_it_changes_is_averaged_over_time(load, step):
    minutes = np.arange(2880)
    steam = np.where(minutes // 240 == 3, 70 + minutes % 2, 10.0)
    stored = (minutes // 240 == 3) | (minutes % 240 == 0) | (minutes == 2879)
    times = TIMES[0] + pd.to_timedelta(minutes, "min")
    frame = pd.DataFrame({"Time": times, "Steam": np.where(stored, steam, np.nan), "Level": 2.0})
    records = load(frame, step=step, max_gap="4 h", interpolation="hold")
    assert records.mean["Steam"] == pytest.approx(steam.mean())
    assert replayed(records).mean() == pytest.approx(steam.mean(), rel=1e-3)
    assert "missing values of Steam filled" in str(records)
    assert "interpolation='hold'" in str(load(frame, max_gap="4 h"))


FAULTY = np.isin(np.arange(48), [7, 8, 30])
SPOILT = np.where(FAULTY, -9999, STEAM)
JUDGED = np.where(FAULTY, "Bad", "Good")


@pytest.mark.parametrize(
    "columns",
    [
        {"FT1_Value": SPOILT, "LT2_Value": LEVEL, "FT1_Quality": JUDGED, "LT2_Quality": "Good"},
        {"Q1": "Good", "LT2_Value": LEVEL, "Q2": JUDGED, "FT1_Value": SPOILT},
    ],
)
def test_a_quality_judges_its_own_column(load, columns):
    records = load(pd.DataFrame({"Time": TIMES, **columns}), {"Steam": "FT1_Value", "Level": "LT2_Value"})
    assert records.mean == pytest.approx({"Steam": STEAM[~FAULTY].mean(), "Level": LEVEL.mean()})


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("IsGood", True, False), ("State", "OK", "Comm Fail"), ("Error", 0, 1), ("Confidence", 100, 0)],
)
def test_a_quality_of_another_name_is_pointed_out(load, name, good, bad):
    assert f"Column {name!r} may be a quality" in str(load(WIDE.assign(**{name: np.where(FAULTY, bad, good)})))


@pytest.mark.parametrize("other", ["poor", "moderate"])
def test_a_products_quality_is_neither_refused_nor_applied(load, other):
    records = load(WIDE.assign(**{"Coal quality": np.where(np.arange(48) < 30, "good", other)}))
    assert replayed(records) == pytest.approx(STEAM)
    assert len(records.summary()["warnings"]) == 1


def test_tags_are_noticed_by_their_turns_whatever_their_column_is_called(load):
    steam = pd.DataFrame({"Time": TIMES, "Ref": 4711, "Avg": STEAM})
    level = pd.DataFrame({"Time": TIMES + pd.Timedelta("30 min"), "Ref": 4712, "Avg": LEVEL})
    both = pd.concat([steam, level]).sort_values("Time")
    cure = advised(load(both, {"Steam": "Avg"}).summary()["warnings"][0], "where")
    assert replayed(load(both, {"Steam": "Avg"}, **cure)) == pytest.approx(STEAM)
    assert "The times start again" in str(load(pd.concat([steam, level]), {"Steam": "Avg"}))
    assert "warning" not in str(load(pd.concat([steam[:12], steam[30:], steam[12:30]]), {"Steam": "Avg"}))
    seldom = pd.concat([steam.assign(Ref="steam"), level.assign(Ref="level")[::12]])
    assert "were read as one series" in str(load(seldom, {"Steam": "Avg"}, step="1 h"))


@pytest.mark.parametrize(("code", "rows"), [(-127.0, 3), (-200.0, 20)])
def test_a_repeated_value_far_below_the_rest_is_doubted(load, code, rows):
    frame = spoilt(dict.fromkeys(range(10, 10 + rows), code), WIDE.assign(Steam=STEAM - 40))
    assert f"missing=[{code:g}]" in str(load(frame))


@pytest.mark.parametrize("header", ["Sample,FT102,LT2", ",FT102,LT2"])
def test_text_that_may_head_other_data_is_pointed_out(load, header):
    text = f"{csv(WIDE[:24])}{header}\n{csv(WIDE[24:], header=False)}"
    assert "line 26, column 'Steam': 'FT102' was skipped" in str(load(text))


def test_a_time_of_day_is_never_taken_for_a_date(load):
    later = TIMES + pd.Timedelta("20 min")
    pairs = [
        {"Date": t.date, "Time": t.time, name: v} for t, name, v in [(TIMES, "Level", LEVEL), (later, "Steam", STEAM)]
    ]
    frame = pd.concat(map(pd.DataFrame, pairs), axis=1)[1:13]  # 01:20:00 would do for 20 January 2000
    assert load(frame).summary()["span"]["from"] == "2023-05-13 01:20:00"


def test_elapsed_times_next_to_a_column_are_not_passed_over_silently(load):
    frame = pd.DataFrame(
        {"Time (min)": 60 * np.arange(48), "Level": LEVEL, "Time (h)": 2 * np.arange(48), "Steam": STEAM}
    )
    assert "follows other ones in 'Time (h)'" in str(load(frame, time="Time (min)"))

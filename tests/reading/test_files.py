"""A file as people save it gives what the clean one gives, or a message that names the cause."""

import json
import re
import warnings
import zipfile
from csv import QUOTE_NONNUMERIC
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdc
from sdc.reading import cells, limits

COLUMNS = {"feed": "Débit", "heat": "Temp"}
TIMES = pd.date_range("2024-02-10", periods=30, freq="6h")
FEED = 950.25 + 12.5 * np.arange(30)
HEAT = np.arange(30) * 0.5 - 3


@pytest.fixture
def frame():
    return pd.DataFrame({"Date": TIMES, "Débit": FEED, "Temp": HEAT, "Remark": ["dry", "rain, then sun"] * 15})


@pytest.fixture
def load(tmp_path):
    def load(content, columns=COLUMNS, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sdc.Records(path, columns, **{"block": "6 h"} | options)

    return load


def assert_clean(make):
    """With one block as long as the records, the only possible run is the records themselves."""
    records = make(block="180 h")
    courses = records.draw(np.random.default_rng(0), 1, 6, 30, "h")
    np.testing.assert_array_equal(courses["feed"].values, [FEED])
    np.testing.assert_array_equal(courses["heat"].values, [HEAT])
    assert records.summary()["span"] == {"from": "2024-02-10", "to": "2024-02-17 06:00:00"}


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def spelt(frame, spell):
    return frame.assign(**{name: frame[name].map(spell) for name in COLUMNS.values()})


def split_time(frame):
    return frame.assign(Date=TIMES.strftime("%d.%m.%Y"), Time=TIMES.strftime("%H:%M"))


SAVED = {
    "clean": csv,
    "tabs": lambda f: csv(f, sep="\t"),
    "bars": lambda f: csv(f, sep="|"),
    "aligned with spaces": lambda f: f.assign(Date=TIMES.strftime("%Y-%m-%dT%H:%M"), Remark="dry").to_string(
        index=False
    ),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "thousands commas": lambda f: csv(spelt(f, "{:,.2f}".format)),
    "thousands points": lambda f: csv(spelt(f, lambda x: f"{x:_.2f}".replace(".", ",").replace("_", ".")), sep=";"),
    "thousands spaces": lambda f: csv(spelt(f, lambda x: f"{x:_}".replace("_", "\xa0")), sep=";").encode("cp1252"),
    "typographic minus": lambda f: csv(spelt(f, lambda x: str(x).replace("-", "−"))),
    "bracketed negatives": lambda f: csv(spelt(f, lambda x: f"({-x})" if x < 0 else x)),
    "exponents": lambda f: csv(f, sep=";", decimal=",", float_format="%.6E"),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "UTF-16": lambda f: csv(f, sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked UTF-16": lambda f: csv(f).encode("utf-16-be"),
    "Windows": lambda f: csv(f).replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": lambda f: csv(f).replace("\n", "\r"),
    "stray byte": lambda f: csv(f).encode().replace(b"dry", b"s\xe9c"),
    "letter case": lambda f: csv(f.rename(columns=str.upper)),
    "separate accents": lambda f: csv(f).replace("é", "e\u0301"),
    "units in names": lambda f: csv(f.rename(columns={"Débit": "Débit (m³/h)", "Temp": "Temp [°C]"})),
    "stray spaces": lambda f: csv(f, sep=";").replace(";", " ; "),
    "empty rows": lambda f: "\n\n" + csv(f).replace("dry\n", "dry\n\n,,,\n  \n"),
    "title": lambda f: "Temp\nExported,2024-03-01\nFrom,2024-02-10,To,2024-02-17\n\n" + csv(f),
    "details that look like data": lambda f: "2024-03-01,10:15\nLatitude,41.7,Longitude,1.8\n" + csv(f),
    "Unix time": lambda f: csv(f.assign(Date=[int(t.timestamp()) for t in TIMES])),
    "Unix time in microseconds": lambda f: csv(f.assign(Date=TIMES.as_unit("us").astype("int64"))),
    "Unix time in nanoseconds": lambda f: csv(f.assign(Date=TIMES.as_unit("ns").astype("int64"))),
    "Unix time from InfluxDB": lambda f: csv(f.assign(Date=TIMES.as_unit("ns").astype("int64"))).replace(
        "Date", "time"
    ),
    "padded after a power cut": lambda f: csv(f) + "\0" * 500,
    "separator line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "row of units": lambda f: csv(f).replace("Remark\n", "Remark\nyyyy-mm-dd,m3/h,1,-\n"),
    "totals and notes": lambda f: csv(f) + "Total 2024,33945,127.5,\n,1131.5,4.25,mean\nPrinted on 1 March\n",
    "two files joined": lambda f: csv(f[:11]) + "\ufeff" + csv(f[9:]),
    "trailing separators": lambda f: csv(f).replace("dry\n", "dry,,\n"),
    "unquoted remark": lambda f: csv(f).replace('"', ""),
    "remark on two lines": lambda f: csv(f).replace(", then", "\nthen"),
    "any order": lambda f: csv(f.sample(frac=1, random_state=0).iloc[:, ::-1]),
    "date and time apart": lambda f: csv(split_time(f)),
    "serial dates": lambda f: csv(f.assign(Date=45332 + np.arange(30) / 4)),
    "offsets": lambda f: csv(f.assign(Date=TIMES.tz_localize("UTC").tz_convert("Asia/Kolkata"))),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(save, frame, load):
    assert_clean(lambda block: load(save(frame), block=block))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%y %H:%M:%S"),
        *("%y-%m-%d %H:%M", "%d-%b-%y %H:%M", "%B %d, %Y %I:%M%p", "%a, %d %b %Y %H:%M:%S GMT", "%d. Février %Y %H:%M"),
        *("%Y%m%d %H:%M", "%Y%m%d%H%M", "%Y年%m月%d日 %H:%M", "D-%d/%m/%y %H:%M", "%A %dth of %B %Y, %H:%M"),
        *("%d.%m.%Y %H.%M", "%Y%m%dT%H%M%SZ", "%d/%m/%Y %Hh%M", "%m/%d/%Y %I %p"),
    ],
)
def test_the_usual_spellings_of_dates(spelling, frame, load):
    # Code by code, since Windows's strftime takes only the letters of its code page.
    dates = [re.sub("%.", lambda code, time=time: time.strftime(code[0]), spelling) for time in TIMES]
    assert_clean(lambda block: load(csv(frame.assign(Date=dates)), block=block))


def test_the_hour_may_be_a_number_beside_the_date(frame, load):
    content = csv(frame.assign(Date=TIMES.date, Hour=TIMES.hour))
    assert_clean(lambda block: load(content, block=block, time=("Date", "Hour")))


@pytest.mark.parametrize("header", [True, False])
def test_columns_by_position(header, frame, load):
    content = "Plant log\n" + csv(frame, header=header)
    assert_clean(lambda block: load(content, {"feed": 1, "heat": 2}, block=block))


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f,
        lambda f: f.set_index("Date").rename_axis(None),
        lambda f: f.astype(str),
        lambda f: f.convert_dtypes().sample(frac=1, random_state=0),
        lambda f: f.assign(Date=TIMES.tz_localize("UTC").tz_convert("Europe/Paris")),
        lambda f: f.assign(Date=TIMES.date, Time=TIMES.time),
        lambda f: f.assign(Date=TIMES.normalize(), Time=TIMES - TIMES.normalize()),
    ],
)
def test_a_dataframe_is_read_and_left_as_it_was(change, frame):
    given, before = change(frame), change(frame).copy()
    assert_clean(lambda block: sdc.Records(given, COLUMNS, block=block))
    sdc.Records(given, COLUMNS, block="1 d", scale={"feed": 2}, missing=[0])
    pd.testing.assert_frame_equal(given, before)


@pytest.mark.parametrize("change", [lambda f: f, split_time, lambda f: f.assign(Date=TIMES.date, Time=TIMES.time)])
def test_a_workbook_is_searched_for_its_table(change, frame, tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"Notes": ["calibrated"]}).to_excel(book, sheet_name="About")
        change(frame).to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
    assert_clean(lambda block: sdc.Records(tmp_path / "log.xlsx", COLUMNS, block=block))


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
@pytest.mark.parametrize("shown", ["h:mm", "hh:mm:ss", "[h]:mm", "mm:ss", "d hh:mm", "[$-F400]h:mm:ss\\ AM/PM"])
def test_elapsed_time_in_a_workbook_goes_on_past_a_day(epoch, shown, tmp_path):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Time", "q"])
    for k in range(230):
        book.active.append([k / 4, k])
        book.active.cell(k + 2, 1).number_format = shown
    book.save(tmp_path / "log.xlsx")
    summary = sdc.Records(tmp_path / "log.xlsx", ["q"], block=None).summary()
    assert (summary["step"], summary["rows"]["used"]) == ("6 h", 230)


def test_the_day_that_a_workbook_counts_twice_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "q"])
    for day in range(70):
        book.active.append([day, 1])
        book.active.cell(day + 2, 1).number_format = "h:mm"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(sdc.InputError, match=r"cell A61.*\[h\]:mm"):
        sdc.Records(tmp_path / "log.xlsx", ["q"], block=None)


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("names", ["{}", "run{}"])
def test_row_names_under_no_heading_do_not_shift_the_columns(separator, names, frame, load):
    frame.index = [names.format(k + 1) for k in range(30)]
    content = frame.to_csv(sep=separator, index_label=False, quoting=QUOTE_NONNUMERIC)
    assert_clean(lambda block: load(content, block=block))


def test_row_names_are_told_from_a_decimal_comma(load):
    assert load('"hour","q"\n"1",0,1.5\n"2",6,2.5\n"3",12,3.5\n', ["q"]).mean == {"q": 2.5}
    with pytest.raises(sdc.InputError, match="3 cells where the table has 2"):
        load("hour,q\n1,10,5\n2,11,5\n3,12,5\n", ["q"])


def test_two_fitting_sheets_need_a_choice(frame, tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        frame.assign(Temp=0).to_excel(book, sheet_name="North", index=False)
        frame.to_excel(book, sheet_name="South", index=False)
    with pytest.raises(sdc.InputError, match=r"North, South.*sheet="):
        sdc.Records(tmp_path / "log.xlsx", COLUMNS, block="1 d")
    assert_clean(lambda block: sdc.Records(tmp_path / "log.xlsx", COLUMNS, block=block, sheet="south"))


@pytest.mark.parametrize("mark", ["", "?", "NA", "n/a", "NaN", "#DIV/0!", "–", "Bad", "-999.0"])
def test_missing_values_are_interpolated(mark, frame, load):
    content = csv(frame).replace("1000.25", mark)
    assert_clean(lambda block: load(content, block=block, max_gap="6 h", missing=["bad", -999]))


@pytest.mark.parametrize(
    "text",
    [
        "Time (min),q\n0,1\n30,2\n60,3\n",
        "t;q\nh;m3/h\n0;1\n0,5;2\n1;3\n",
        "q,elapsed_seconds\n3,3600\n1,0\n2,1800\n",
        "Run time,q\n23:30:00,1\n24:00:00,2\n24:30:00,3\n",
        "t,q\n0 h,1\n0.5 h,2\n1 h,3\n",
        "# hours  q\n  0   1\n  0.5 2\n  1   3\n",
        "Time [d],T,q\n0,20,1\n0.020833,21,2\n0.041667,20,3\n",
    ],
)
def test_elapsed_time_and_its_unit_are_recognised(text, load):
    course = load(text, ["q"], block="90 min").draw(np.random.default_rng(0), 1, 10, 9, "min")["q"]
    assert (course.hold, course.values.tolist()) == (3, [[1, 2, 3]])


def test_day_and_month_are_never_guessed(load):
    text = "date,q\n01/02/2024,1\n02/02/2024,2\n03/02/2024,3\n"
    with pytest.raises(sdc.InputError, match=r"line 2.*'01/02/2024'.*2024-02-01 \(day_first=True\) or 2024-01-02"):
        load(text, ["q"], block="31 d")
    assert load(text, ["q"], block="1 d", day_first=True).summary()["span"]["to"] == "2024-02-03"
    assert load(text, ["q"], block="31 d", day_first=False).summary()["span"]["from"] == "2024-01-02"


@pytest.mark.parametrize("value", ["1,234", "1.234"])
def test_a_thousand_and_one_are_never_guessed(value, load):
    text = f"hour;q\n0;766\n6;{value}\n"
    with pytest.raises(sdc.InputError, match=rf"line 3, column 'q': '{value}'.*decimal='.'.*decimal=','"):
        load(text, ["q"])
    means = {mark: load(text, ["q"], decimal=mark).mean["q"] for mark in ".,"}
    assert means.pop(value[1]) == pytest.approx(383.617)
    assert list(means.values()) == [1000]


@pytest.mark.slow
def test_another_column_or_a_late_row_settles_the_decimal_mark(load):
    assert load("hour;q;pH\n0;766;7,5\n6;1.234;7\n", ["q"]).mean == {"q": 1000}
    assert load("hour,q\n0,2\n6,1.234\n", ["q"]).mean == {"q": pytest.approx(1.617)}
    rows = "".join(f"{hour};1,500\n" for hour in range(30_000))
    assert load(f"hour;q\n{rows}30000;1,5\n", ["q"]).mean == {"q": 1.5}


def test_an_impossible_day_does_not_turn_the_years_round(load):
    rows = "".join(f"{day}/02/23,1\n" for day in range(20, 30))
    with pytest.raises(sdc.InputError, match=r"line 11.*'29/02/23' is not a date"):
        load(f"date,q\n{rows}", ["q"], block="1 y")


def test_dates_that_a_spreadsheet_half_converted_are_refused(load):
    days = [f"2024-{day:02}-03" for day in range(9, 13)] + [f"{day}/03/2024" for day in range(13, 17)]
    with pytest.raises(sdc.InputError, match="swapped day and month"):
        load("date,q\n" + "".join(f"{day},1\n" for day in days), ["q"], block="1 d")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1000.25", "<5", r"line 6, column 'Débit': '<5' is not a finite number.*censored"),
        ("1000.25", "inf", "line 6.*'inf' is not a finite number"),
        ("1000.25", "1000,25", "line 6: 5 cells where the table has 4"),
        ("1000.25", '"1000,25"', "line 6.*'1000,25' is not written like '950.25' in line 2"),
        ("2024-02-11 00", "2024-02-31 00", "line 6, column 'Date'.*is not a date"),
        ("-1.0,dry", '-1.0,"dry', "line 6.*quotation mark"),
        ("2024-02-11 00", "Date,Temp,Débit\n2024-02-11 00", "line 6.*columns in another order"),
        ("Débit", "Debit", "Unknown column 'Débit' in log.csv. Did you mean 'Debit'"),
        ("Remark", "Temp", r"2 columns named 'Temp'.*\[2, 3\]"),
        ("Date,Débit,Temp,Remark\n", "", "no header.*positions"),
    ],
)
def test_a_flaw_is_named_with_its_line(old, new, message, frame, load):
    with pytest.raises(sdc.InputError, match=message):
        load(csv(frame.assign(Remark="dry")).replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        ("date,q\n", "no rows of data"),
        ("sep= \ndate q\n", "no rows of data"),
        ("sep=\t\n", "no rows of data"),
        ("date,q\n2024-01-01,1\n", "at least two"),
        ("date,q\n2024-01-01,?\n2024-01-02,?\n", "'q' holds no numbers"),
        ("date,q\nJan 1 at 8 sharp,1\nJan 2 at 8 sharp,2\n", "neither dates nor numbers"),
        ("p,q\n1,2\n3,4\n", "time='p'"),
        ("from,to,q\n2024-01-01,2024-01-02,1\n2024-01-02,2024-01-03,2\n", r"\['from', 'to'\]"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save it as CSV or xlsx"),
        (b"PK\3\4 half a workbook", "damaged"),
    ],
)
def test_a_file_without_records_is_refused(content, message, load):
    with pytest.raises(sdc.InputError, match=message):
        load(content, ["q"])


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "No such file|not find|not found"), ("", "not a file")])
def test_a_wrong_path_is_refused(name, message, tmp_path):
    with pytest.raises(sdc.InputError, match=message):
        sdc.Records(tmp_path / name, ["q"], block="1 d")


def test_a_missing_relative_path_says_where_it_starts():
    with pytest.raises(sdc.InputError, match="starts from the current folder"):
        sdc.Records("absent.csv", ["q"], block="1 d")


def test_the_size_limit_is_well_above_ten_years_of_minutes():
    assert limits.MAX_ROWS > 4 * 10 * 366 * 1440


def test_what_is_beyond_the_limit_is_refused_before_it_is_parsed(monkeypatch, load, tmp_path):
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet", " " * 200_000)
    for make in (
        lambda: load("no record\n" * 2000),
        lambda: load("x" * 200_000),
        lambda: sdc.Records(tmp_path / "packed.xlsx", ["q"], block=1),
        lambda: sdc.Records(pd.DataFrame(index=range(1001)), ["q"], block=1),
        lambda: load("hour,q\n0,1\n1,1\n2,1\n5000,1\n", ["q"], max_gap=5000),
    ):
        with pytest.raises(sdc.InputError, match="beyond the limit of Records, which is 1,000 rows"):
            make()


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_grouped_numbers_read_back(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert cells.numbers([text], marks[1]) == [hundredths / 100]


PIECES = st.sampled_from(["0", "1", "2,5", "3.5", "1e308", "2024-01-02", "1/2/24", "9:30", "?", "", "x", '"', "q", "t"])


@given(st.lists(st.lists(PIECES, max_size=4), max_size=6), st.sampled_from(",;\t "), st.sampled_from(["q", 1]))
def test_any_text_is_read_or_refused(tmp_path_factory, rows, separator, column):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(separator.join(row) for row in [["t", "q"], *rows]))
    try:
        with warnings.catch_warnings(action="error"):
            records = sdc.Records(path, {"q": column}, block="1 d", time_unit="d")
    except sdc.InputError as error:
        assert "any.csv" in str(error)
    else:
        assert json.loads(json.dumps(records.summary(), allow_nan=False))["rows"]["used"] > 0


def test_the_published_plant_records(third_party):
    path = third_party / "influent" / "water-treatment.data"
    records = sdc.Records(path, {"flow": 1, "cod": 5, "secondary": 18}, block="7 d", max_gap="3 d")
    summary = records.summary()
    assert records.mean == pytest.approx({"flow": 37227, "cod": 406.9, "secondary": 274.0}, rel=2e-4)
    assert [527 - column["missing"] for column in summary["columns"].values()] == [509, 521, 518]
    assert (summary["span"], summary["step"]) == ({"from": "1990-01-01", "to": "1991-10-30"}, "1 d")
    assert summary["gaps"]["longest"][0] == {"from": "1991-08-31", "length": "31 d"}


@pytest.mark.parametrize("weather", ["dry", "rain", "strm"])
def test_the_benchmark_influents(weather, third_party):
    path = third_party / "influent" / f"Inf_{weather}_2006.txt"
    records = sdc.Records(path, {"flow": "Q"}, block="1 d", time_unit="d")
    assert records.mean["flow"] == pytest.approx(np.loadtxt(path, skiprows=1)[:, -1].mean())
    assert (records.summary()["step"], records.summary()["rows"]["used"]) == ("15 min", 1345)
    assert records.draw(np.random.default_rng(0), 1, 0.25, 96, "h")["flow"].hold == 1

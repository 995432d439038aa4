"""The loop sheet."""

import csv
from dataclasses import replace

import pytest

import sdc
from controllers import PID
from tests.export import rig
from tests.export.rig import GUARD, HEATER, INNER, OUTER, H
from tests.reports.stored import changed, evaluated, invoke, store
from tests.reports.tank import HOSTILE
from tests.storage.test_samples import RELEASES

pytestmark = pytest.mark.filterwarnings("ignore:The study gives no span")


def rows(path):
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def cells(row, names):
    return [row[name] for name in names.split()]


def test_it_states_a_cascade_with_an_override(tmp_path):
    loops = [INNER, replace(OUTER, sample_time=4 * H, bounds=(0.5, None)), GUARD, HEATER]
    record = rig.record_of(rig.study(PID(loops, H, select={"valve": "low"})))
    record.details["controller"]["bounds"] = {"valve": [0.6, 1.4], "steam": [0, None]}
    record = changed(record, {"scenario": {"sensors": {"level": {"bounds": [0, 4], "lag": 0.2}}}})
    with pytest.warns(UserWarning, match="no span for 'heat', 'steam' and 'pressure'"):
        path = record.export(tmp_path / "loops.csv", spans={"flow": (0, 2)})
    sheet = {row["loop"]: row for row in rows(path)}
    outer, inner, guard = sheet["flow"], sheet["valve"], sheet["guard"]
    assert cells(outer, "output_to terms action output_low output_high") == ["set point", "PID", "reverse", "0.5", ""]
    assert cells(outer, "gain gain_percent measurement_span_from") == ["1.5", "3.0", "sensor's range"]
    assert cells(outer, "derivative_filter_time sample_time sensor_lag") == ["0.03", "1.0", "0.2"]
    assert cells(outer, "feedforward_1 feedforward_1_gain feedforward_1_steady") == ["load", "0.5", "1.0"]
    assert cells(inner, "setpoint_from selector gain_percent proportional_band") == ["flow", "low", "1.25", "80.0"]
    assert cells(inner, "output_low output_high output_rate") == ["0.6", "1.4", "0.4"]
    assert cells(guard, "setpoint gain_percent measurement_span_from") == ["1.25", "", "not known"]


def test_the_first_releases_loops_are_in_velocity_form(tmp_path):
    (row,) = rows(sdc.load(RELEASES[0] / "codesign").export(tmp_path / "loops.csv", spans={"level": (0, 3)}))
    assert cells(row, "action gain gain_percent integral_time tracking_time") == ["direct", "0.3", "0.9", "5.0", "0.5"]


def test_a_spreadsheet_takes_no_name_for_a_formula(tmp_path):
    (row,) = rows(changed(evaluated(level=HOSTILE), {"units": {"valve": "@a\n,"}}).export(tmp_path / "loops.csv"))
    assert cells(row, "measurement output_unit") == [f"'{HOSTILE}", "'@a\n,"] and row["gain_unit"].startswith("'@")


@pytest.mark.slow
def test_each_case_has_its_rows(tmp_path):
    from tests.reports import test_cases

    sheet = rows(test_cases.evaluated().export(tmp_path / "loops.csv"))
    assert {f"gain.valve[{row['case']}]": float(row["gain"]) for row in sheet} == test_cases.GAINS


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["csv", "--span", "level=3"], "NAME=LOW,HIGH"),
        (["csv", "--span", "level=3,0"], "reversed"),
        (["csv", "--span", "level=0,inf"], "open on a side"),
        (["csv", "--span", "levle=0,3"], "Did you mean 'level'"),
        (["csv", "--span", "level=0,3", "--span", "level=0,4"], "twice"),
        (["c", "--span", "level=0,3"], "Only the loop sheet"),
    ],
)
def test_a_bad_span_is_refused(words, said, tmp_path):
    done = invoke("export", store(evaluated(), tmp_path / "result"), "--format", *words)
    assert done.exit_code == 2 and said in done.stderr and not [*tmp_path.glob("result/controller*")]

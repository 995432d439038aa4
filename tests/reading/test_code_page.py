"""A stated format may have letters that the system's code page lacks, which Windows's strftime refuses."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import sdc
from sdc.reading import stated_times

TIMES = pd.date_range("2021-01-02", periods=96, freq="30min")


@pytest.fixture(autouse=True)
def strftime_of_windows(monkeypatch):
    def refusing(strftime):
        return lambda self, form: strftime(self, form.encode("cp1252").decode("cp1252"))

    monkeypatch.setattr(pd.DatetimeIndex, "strftime", refusing(pd.DatetimeIndex.strftime))
    monkeypatch.setattr(stated_times, "datetime", type("Date", (datetime,), {"strftime": refusing(datetime.strftime)}))


@pytest.mark.parametrize("kind", ["xlsx", "frame"])
def test_true_dates_beside_a_clock_are_read_under_a_japanese_format(kind, tmp_path):
    clocks = [f"{time.hour}時{time.minute:02}分" for time in TIMES]
    source = pd.DataFrame({"Day": TIMES.normalize(), "Clock": clocks, "q": np.arange(96.0)})
    if kind == "xlsx":
        source.to_excel(tmp_path / "log.xlsx", index=False)
        source = tmp_path / "log.xlsx"
    records = sdc.Records(source, ["q"], block=None, time=("Day", "Clock"), time_format="%Y年%m月%d日 %H時%M分")
    assert records.summary()["span"] == {"from": "2021-01-02", "to": "2021-01-03 23:30:00"}


def test_a_missing_date_stays_empty():
    days = np.array(["2021-01-02", "NaT"], "datetime64[s]")
    assert stated_times.join("%Y年%m月%d日 %H時", [days, ["7時", ""]]) == ["2021年01月02日 7時", ""]

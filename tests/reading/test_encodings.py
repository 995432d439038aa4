"""A log is read in whichever code page it was saved, and its columns are found by the names that the user knows."""

import numpy as np
import pandas as pd
import pytest

import sdc

DAYS = pd.date_range("2024-07-13", periods=40)
FLOW = (1500 + 200 * np.sin(np.arange(40))).round(2)
NAMES = {
    "cp1252": ["Cond µS/cm", "Coût €"],
    "cp850": ["Débit", "Caudal máx"],
    "cp1250": ["Průtok", "Przepływ"],
    "cp1251": ["Расход"],
    "cp866": ["Температура"],
    "cp1253": ["Παροχή"],
    "cp1254": ["Sıcaklık"],
    "cp1255": ["ספיקה"],
    "cp1256": ["التدفق"],
    "cp1257": ["Plūsma"],
    "cp874": ["อัตราการไหล"],
    "cp932": ["流量表", "ポンプ①"],
    "cp936": ["进水流量", "状态"],  # the bytes of the second are valid UTF-8
    "cp949": ["유량"],
    "cp950": ["溫度"],
    "utf-16-le": ["Расход", "q"],
    "utf-16-be": ["q"],
    "utf-32": ["Расход"],
}


@pytest.fixture
def load(tmp_path):
    def load(log, page, column, title="", **options):
        text = title + pd.DataFrame(log).to_csv(index=False, sep=";")
        (tmp_path / "log.csv").write_bytes(text.encode(page))
        return sdc.Records(tmp_path / "log.csv", {"x": column}, block="2 d", **options)

    return load


@pytest.mark.parametrize(("page", "name"), [(page, name) for page, names in NAMES.items() for name in names])
@pytest.mark.parametrize("title", ["", "BMS export\n"])  # BM also starts a bitmap
def test_a_column_is_found_in_any_code_page(page, name, title, load):
    records = load({"Date": DAYS, "pH": 7.1, name: FLOW}, page, name, title)
    assert records.mean["x"] == pytest.approx(FLOW.mean())
    assert records.summary()["columns"]["x"]["column"] == name


def test_a_misspelt_heading_may_be_in_another_case_and_have_a_unit(load):
    assert load({"Date": DAYS, "РАСХОД (т/ч)": FLOW}, "cp866", "Расход").mean["x"] == pytest.approx(FLOW.mean())


def test_tags_labels_and_marks_are_found_like_headings(load):
    log = pd.DataFrame({"Дата": DAYS, "Tag": "Расход", "Value": ["обрыв", *FLOW[1:]], "Смена": ["день", "ночь"] * 20})
    log = pd.concat([log.assign(Tag="Уровень", Value=2.5), log])
    records = load(log, "cp1251", "Расход", time="Дата", where={"Смена": "день"}, missing=["обрыв"])
    assert records.mean["x"] == pytest.approx(FLOW[2::2].mean())


def test_a_heading_that_is_spelt_rightly_has_no_rival(load):
    """Ž under Windows has the byte of Ä under DOS."""
    log = {"Date": DAYS, "Zone Ž": FLOW + 1, "Zone Ä": FLOW}
    assert load(log, "cp1252", "Zone Ä").mean["x"] == pytest.approx(FLOW.mean())


def test_two_headings_that_could_both_be_the_name_are_refused(load):
    """Each is Цех Б in one of the Cyrillic pages."""
    rival = "Цех Б".encode("cp1251").decode("cp866")
    with pytest.raises(sdc.InputError, match="2 columns named"):
        load({"Date": DAYS, rival: FLOW + 1, "Цех Б": FLOW}, "cp866", "Цех Б")


@pytest.mark.parametrize("page", ["cp932", "cp936", "cp950"])
def test_dates_in_chinese_characters(page, load):
    days = [f"{day.year}年{day.month}月{day.day}日" for day in DAYS]
    assert load({"日期": days, "流量": FLOW}, page, "流量").mean["x"] == pytest.approx(FLOW.mean())


def test_french_months_are_not_taken_for_another_page(load):
    days = [f"{day.day} {'juil.' if day.month == 7 else 'août'} 2024" for day in DAYS]
    assert load({"Date": days, "q": FLOW}, "cp1252", "q").summary()["span"]["to"] == "2024-08-21"


@pytest.mark.parametrize(
    ("page", "cells"), [("mac_roman", FLOW), ("cp850", [f"{flow:_}".replace("_", "\xa0") for flow in FLOW])]
)
def test_what_stays_garbled_is_read_with_a_stated_encoding(page, cells, load):
    log = {"Date": DAYS, "Débit": cells}
    with pytest.raises(sdc.InputError, match="give encoding="):
        load(log, page, "Débit")
    assert load(log, page, "Débit", encoding=page).mean["x"] == pytest.approx(FLOW.mean())


@pytest.mark.parametrize("encoding", ["klingon", "base64", 1252, "", "utf-16"])
def test_a_wrong_encoding_is_refused(encoding, load):
    with pytest.raises(sdc.InputError, match="encoding"):
        load({"Date": DAYS, "q": FLOW}, "utf-8", "q", encoding=encoding)

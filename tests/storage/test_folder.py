import shutil
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.storage import tables
from tests.small import tank_study


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with patch("sdc.studies.base._write_report"):
        return tank_study().run(out=tmp_path_factory.mktemp("result"), workers=1)


def test_a_result_is_read_back_whole(stored):
    loaded = sdc.load(stored.folder)
    assert loaded.to_json() == stored.to_json() and loaded.tables.keys() == stored.tables.keys()
    for name, table in stored.tables.items():
        for column in table.select_dtypes("number"):
            np.testing.assert_array_equal(loaded.tables[name][column], table[column])


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("result.json", lambda text: text[:200], "result.json is damaged"),
        ("result.json", lambda text: text.replace('"format": 1', '"format": 2'), "newer sdc"),
        ("result.json", lambda text: text.replace('"status"', '"state"', 1), "'status' is missing"),
        ("result.json", lambda text: text.replace('"worst": {', '"../worst": {'), "no name of a table"),
        ("result.json", lambda text: text.replace('"format": 1', '"format": "1"'), "'format' has the wrong type"),
        ("decisions.csv", lambda text: text.replace(",", ";"), "a spreadsheet may have saved over it"),
        ("extremes.csv", lambda text: text[:-40], "extremes.csv is damaged"),
        ("extremes.csv", lambda text: text.replace("\n0,", "\nx,"), "should hold numbers"),
    ],
)
def test_damage_is_named(stored, tmp_path, file, damage, message):
    folder = shutil.copytree(stored.folder, tmp_path / "copy")
    (folder / file).write_text(damage((folder / file).read_text()))
    with pytest.raises(sdc.InputError, match=message):
        sdc.load(folder)


words = some.text(some.characters(exclude_categories=["Cs"], exclude_characters="\0\ufeff"), min_size=1)


@pytest.mark.slow
@given(name=words.filter(lambda name: name != "x"), rows=some.lists(some.tuples(words, some.floats()), min_size=1))
def test_any_text_and_numbers_survive_a_table(name, rows):
    table = pd.DataFrame(rows, columns=[name, "x"])
    read = tables.from_csv(tables.to_csv(table).encode(), [name])
    assert list(read[name]) == list(table[name])
    np.testing.assert_array_equal(read["x"], table["x"])


def test_a_formula_stays_text():
    assert tables.to_csv(pd.DataFrame({"=SUM(A1)": ["@x"], "y": [-1.5]})) == "\ufeff'=SUM(A1),y\r\n'@x,-1.5\r\n"

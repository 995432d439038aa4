import json

import numpy as np
import pytest

import sdc
from experiments import compare_bsm1, compare_controllers
from experiments.bsm1 import CONTROLLERS, study
from experiments.bsm1_influent import synthetic
from experiments.evidence.bsm1 import LANDMARK
from plants.bsm1.flowsheet import FLOW, INFLUENT
from tests import commands


def test_the_synthetic_fortnight_has_the_constant_influents_loads_and_is_labelled():
    table = synthetic()
    assert table["Q"].mean() == pytest.approx(FLOW)
    assert {name: np.average(table[name], weights=table["Q"]) for name in INFLUENT} == pytest.approx(INFLUENT)
    daily = table.groupby(table["t"] // 1)["Q"].mean()
    assert len(daily) == 14 and (daily > 1.2 * FLOW).sum() == 1
    assert "synthetic" in study().uncertainty["Q0"].note


def test_a_file_of_ones_own_is_read_and_a_short_one_refused(tmp_path):
    path = tmp_path / "own.csv"
    (synthetic() * ([1] * 14 + [1.1])).to_csv(path, sep=";", decimal=",", index=False)
    assert study(file=str(path)).uncertainty["Q0"].mean["Q0"] == pytest.approx(1.1 * FLOW)
    synthetic()[:960].to_csv(path, index=False)
    with pytest.raises(sdc.InputError, match="only 10 d to replay"):
        study(file=str(path))


def test_a_misspelt_option_is_named():
    with pytest.raises(sdc.InputError, match="Did you mean 'cascade'"):
        study("cascde")
    with pytest.raises(sdc.InputError, match="Did you mean 'controller'"):
        study(controler="mpc")


def test_the_comparison_resumes_what_was_begun_and_hands_on_its_flags(tmp_path, monkeypatch):
    given = []
    monkeypatch.setattr(compare_controllers, "command", lambda *words, tolerated=(): given.append(words))
    (tmp_path / "benchmark").mkdir()
    compare_bsm1.main(str(tmp_path), "--set", "file=own.txt")
    *runs, comparison = given
    assert [words[3] for words in runs] == ["controller=benchmark", "controller=cascade", "controller=mpc"]
    assert [("--resume" in words, words[-1]) for words in runs] == [(first, "file=own.txt") for first in (1, 0, 0)]
    assert comparison == ("compare", *(tmp_path / name for name in CONTROLLERS), "--out", tmp_path / "comparison.html")


@pytest.mark.full_size
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_design_for_dry_weather_is_verified(controller, third_party, tmp_path):
    options = "--set", f"controller={controller}", "--set", f"file={third_party / 'influent' / 'Inf_dry_2006.txt'}"
    done = commands.sdc("run", "bsm1", *options, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["status"] == "verified"
    assert controller != "benchmark" or result["objective"] <= 1.03 * LANDMARK

import json
from dataclasses import replace

import pytest

import sdc
from experiments.evidence.annealing import at_means
from experiments.hda import study
from tests import commands

OPERATING = ("conversion", "furnace_temperature", "hydrogen_feed", "toluene_feed", "hydrogen_ratio")
OPTIMA = [
    (("adiabatic", "flash"), 4049.0, (0.7517, 894, 207.9, 130.09, 5)),
    (("adiabatic", "stabiliser"), 4027.5, (0.7652, 894.7, 206.8, 130.10, 5)),
    (("isothermal", "flash"), 3787.9, (0.7491, 921.7, 210.2, 130.02, 5)),
    (("isothermal", "stabiliser"), 3765.4, (0.7628, 923.1, 209.0, 130.03, 5)),
]


def structure(design):
    return design["reactor"], design["separator"]


def enumerated(**options):
    return at_means(study(**options)).run(workers=1, candidates=2)


def check_ranking(optima, tolerance):
    for found, (names, profit, point) in zip(optima, OPTIMA, strict=True):
        assert structure(found["decisions"]) == names
        assert found["objective"] == pytest.approx(profit, rel=tolerance)
        assert [found["decisions"][name] for name in OPERATING] == pytest.approx(point, rel=1e-3)


def test_ipopt_on_each_structure():
    result = enumerated()
    check_ranking(result.details["optima"], 1e-3)
    assert result.nominal["product"] == pytest.approx(124.8)


@pytest.mark.parametrize(
    ("options", "separator", "profit"),
    [
        ({"heat_recovery": False}, "flash", 859.8),
        ({"heat_recovery": False, "separation_utilities": False}, "stabiliser", 1666),
    ],
)
def test_utility_variants(options, separator, profit):
    result = enumerated(**options)
    assert structure(result.decisions) == ("adiabatic", separator)
    assert result.objective == pytest.approx(profit, rel=1e-3)


def test_only_the_stabiliser_reaches_a_high_purity():
    result = replace(study(purity=0.9997), search=sdc.Annealing(candidates=600), verification_runs=64).run(workers=1)
    assert structure(result.decisions) == ("adiabatic", "stabiliser")
    assert {each["decisions"]["separator"] for each in result.details["optima"] if each["feasible"]} == {"stabiliser"}


def test_risk_of_the_printed_design():
    printed = dict(zip(OPERATING, (0.609, 893, 252.62, 127.31, 5), strict=True), reactor="adiabatic", separator="flash")
    result = study().evaluate(printed, runs=100_000, workers=1)
    assert result.objective == pytest.approx(3634.0, rel=0.002)
    assert result.details["realised"]["std"] == pytest.approx(3280, rel=0.01)
    assert result.details["realised"]["below_zero"] == pytest.approx(0.138, abs=0.01)


@pytest.mark.full_size
def test_through_the_command_line(tmp_path):
    result = json.loads(commands.sdc("run", "hda", "--out", tmp_path / "run", "--json").stdout)
    assert result["objective"] == pytest.approx(4049, rel=0.005)
    check_ranking(result["details"]["optima"], 0.01)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("chance of a loss", "Profit along the search", "isothermal"))

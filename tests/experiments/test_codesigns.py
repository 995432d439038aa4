"""One seed of whole bundled co-designs, from the command line."""

import json

import pytest

from experiments.evidence.wastewater import SCENARIOS
from tests.commands import sdc


def run(name, folder, status=0):
    done = sdc("run", name, "--json", "--out", folder)
    assert done.returncode == status, done.stderr
    assert (folder / "report.html").stat().st_size < 2e6
    return json.loads(done.stdout)


@pytest.mark.full_size
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_wastewater_scenario_is_verified_near_the_best_known_cost(scenario, tmp_path):
    result = run(f"wastewater-{scenario}", tmp_path)
    assert result["status"] == "verified" and result["objective"] <= 1.02e6 * SCENARIOS[scenario][1]
    assert result["details"]["replay"]["deviation"] < 1e-5
    assert scenario != "b-mpc" or result["details"]["verification"]["rounds"][0]["objective"] <= 6.12e6


@pytest.mark.full_size
def test_sequential_design_finds_no_feasible_tuning(tmp_path):
    result = run("wastewater-sequential", tmp_path, status=1)
    assert result["status"] == "infeasible" and "substrate ≤ 58" in result["details"]["verification"]["short"]
    assert result["details"]["sequential"]["objective"] == pytest.approx(4_140_626, rel=2e-4)


@pytest.mark.full_size
@pytest.mark.parametrize("name", ["quadruple-tank", "exothermic-reactor"])
def test_worked_study_is_verified(name, tmp_path):
    result = run(name, tmp_path)
    assert result["status"] == "verified" and result["details"]["replay"]["deviation"] < 1e-5

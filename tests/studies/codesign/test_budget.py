"""Whole designs under a budget: what confidence costs, what changes nothing, the progress, and resuming."""

import re

import pytest
from scipy.interpolate import interp1d

import sdc
from experiments.evidence.gallery import lags, steps
from experiments.evidence.invariance import heater
from sdc.reports.progress import TerminalProgress
from sdc.storage.samples import FOLDER_NAME
from sdc.studies.codesign.monte_carlo import Runner
from tests.interface.schema import faults
from tests.small import tank_study


def answer(result):
    return result.decisions, result.objective, result.limits, result.details["margin_cost"]


@pytest.mark.slow
def test_a_costly_margin_is_stated_with_what_a_larger_budget_would_save():
    entry = steps.ENTRIES["band"]
    result = entry.study().run(workers=1, budget=1)
    truth = 1 - entry.cheapest_for(entry.asked()) / result.objective
    assert result.status == "verified" and truth / 2 < result.details["margin_cost"] < 2 * truth
    assert any("--budget 4," in note for note in result.details["notes"]) and faults(result) == []
    assert "The margin for confidence is" in " ".join(str(result).split())


@pytest.mark.slow
def test_a_design_that_was_not_refined_has_paid_nothing_for_confidence():
    study = tank_study()
    assert study.run(workers=1, tighten=False).details["margin_cost"] == 0
    assert study.evaluate({"area": 5}, runs=100, workers=1).details["margin_cost"] is None


@pytest.mark.slow
def test_a_cost_need_not_be_defined_for_a_plant_at_rest():
    wear = interp1d([1e-4, 0.1, 5], [0, 1, 30])
    study = tank_study(costs={"capital": lambda v: 900 * v["area"] ** 0.6, "wear": lambda v: wear(v.std("valve"))})
    assert study.run(workers=1).status == "verified"


@pytest.mark.slow
def test_candidates_that_the_budget_does_not_pay_for_get_a_note():
    result = tank_study(verification_runs=300).run(workers=1, candidates=3000, budget=0.5)
    assert any("fewer candidates than were asked for" in note for note in result.details["notes"])


@pytest.mark.slow
def test_two_workers_give_the_same_digits():
    study = heater()
    assert answer(study.run(workers=2, budget=1)) == answer(study.run(workers=1, budget=1))


@pytest.mark.parametrize("name", ["two feeds", "running dry", "trains"])
@pytest.mark.slow
def test_another_basin_a_cliff_and_an_integer_are_found_on_a_small_budget(name):
    entry = lags.ENTRIES[name]
    result = entry.study().run(workers=1, seed=4, budget=2.5)
    shares = entry.true_shares(result.decisions)
    assert result.status == "verified" and result.objective < 1.015 * entry.cheapest_for(shares)
    assert all(asked < share < asked + 0.012 for share, asked in zip(shares, entry.asked(), strict=True))


@pytest.mark.slow
def test_a_resume_simulates_no_stored_run_again(tmp_path, monkeypatch, no_report):
    study = tank_study(verification_runs=None)
    simulate = Runner.__call__
    simulated = []

    def interrupted(self, numbers):
        if self.purpose == "verification 1" and stop:
            raise KeyboardInterrupt
        simulated.append(self.purpose)
        return simulate(self, numbers)

    monkeypatch.setattr(Runner, "__call__", interrupted)
    stop = True
    with pytest.raises(KeyboardInterrupt):
        study.run(workers=1, out=tmp_path, budget=1)
    damaged = min((tmp_path / FOLDER_NAME).iterdir(), key=lambda file: file.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-8] + bytes(7) + b"x")
    before = simulated.count("design")

    stop = False
    with pytest.raises(sdc.InputError, match="--budget: was 1, is now 2"):
        study.run(workers=1, out=tmp_path, budget=2, resume=True)
    resumed = study.run(workers=1, out=tmp_path, budget=1, resume=True)
    assert 0 < simulated.count("design") - before < before / 5
    assert answer(resumed) == answer(study.run(workers=1, budget=1))
    assert not (tmp_path / FOLDER_NAME).exists()


def test_one_bar_spans_all_stages(capsys, monkeypatch):
    monkeypatch.setattr("sdc.reports.progress.LINE_INTERVAL", -1)
    progress = TerminalProgress()
    progress.expect(10)
    progress.stage("Searching", 200, 4)
    progress.advance(100)
    progress.stage("Exploring", 1000, 3)
    progress.advance(1000)
    progress.expect(15)
    progress.stage("Exploring", 10, 10)
    progress.advance(7)
    progress.close()
    shown = capsys.readouterr().err
    assert re.findall(r"(\d+) %", shown) == ["20", "50", "60"] and shown.count("Exploring") == 1

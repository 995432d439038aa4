"""Looking into a structure that did not win: running it alone, its ranges, and judging it at the winner's design."""

from dataclasses import replace

import pytest

import sdc
from controllers import PID, Loop
from sdc.cli.carrying import carried
from sdc.studies.codesign.contender import Contender
from tests.interface.schema import faults
from tests.studies.codesign.test_structures import Z, compensated, run, study

SIZES = {"area": sdc.Range(1, 12), "trim": 0}


def test_fixing_the_decision_runs_one_alternative_with_the_whole_studys_sensors_and_costs():
    costs = {"cooler": lambda v: v["area"], "operator": lambda v: 1.0 * (v["controller"] == "manual")}
    result = run(study(decisions=SIZES | {"controller": "manual"}, costs=costs))
    assert (result.status, result.decisions["controller"]) == ("verified", "manual")
    assert result.objective == pytest.approx(4 + Z, rel=0.02)
    assert result.tables["structures"]["controller"].tolist() == ["manual"]


def test_a_choice_leaves_the_others_out_and_a_wrong_name_is_refused():
    three = {"manual": None, "half": compensated(), "whole": compensated(1.0)}
    some = study(controller=three, decisions=SIZES | {"controller": sdc.Choice(["manual", "half"])})
    assert some.evaluate({"controller": "half", "area": 5}, runs=20, workers=1).costs["sensors"] == 0.2
    with pytest.raises(sdc.InputError, match="whole"):
        some.evaluate({"controller": "whole", "area": 5}, runs=20, workers=1)
    with pytest.raises(sdc.InputError, match="metered"):
        study(decisions=SIZES | {"controller": "meterd"})


@pytest.mark.slow
def test_a_rival_that_its_range_holds_back_is_named():
    weak = PID([Loop("trim", "T", gain=1e-9, feedforward={"duty": sdc.Range(-0.2, 0)})], sample_time=0.1)
    result = run(study(controller={"metered": compensated(), "weak": weak}), budget=4)
    winner, rival = result.details["structures"]["alternatives"]
    assert (winner["controller"], rival["at_range_ends"]) == ("metered", ["feedforward.trim.duty"])
    assert "feedforward.trim.duty, so" in " ".join(str(result).split())
    assert faults(result) == []


def test_a_structure_with_no_stored_design_borrows_the_sizes_and_keeps_the_tuning_that_it_fixes():
    earlier = study().evaluate({"controller": "metered", "area": 4.5}, runs=20, workers=1)
    later = replace(study(), controller={"metered": compensated(), "whole": compensated(1.0)})
    decisions, notes = carried(earlier, later, {"controller": "whole"})
    assert decisions == {"controller": "whole", "area": 4.5, "trim": 0}
    assert len(notes) == 1
    assert later.evaluate(decisions, runs=20, workers=1).decisions["feedforward.trim.duty"] == -1


def test_a_start_for_an_alternative_that_is_left_out_is_no_mistake():
    tuned = PID([Loop("trim", "T", gain=1e-9, feedforward={"duty": sdc.Range(-1, 0)})], sample_time=0.1)
    search = sdc.Genetic(start={"controller": "tuned", "area": 4, "feedforward.trim.duty": -0.5})
    alone = study(
        controller={"manual": None, "tuned": tuned}, decisions=SIZES | {"controller": "manual"}, search=search
    )
    assert alone.evaluate({"area": 5}, runs=20, workers=1).decisions["controller"] == "manual"


@pytest.mark.slow
def test_a_sweep_of_the_controllers_names_runs_each_alone():
    swept = sdc.sweep(study(), "controller", ["manual", "metered"], workers=1, budget=2)
    assert swept.table["objective"].tolist() == pytest.approx([3 + Z, 3.2 + Z / 2], rel=0.02)


@pytest.mark.slow
def test_a_race_that_verifies_nothing_shows_a_feasible_design_before_an_infeasible_one(monkeypatch):
    statuses = iter(["infeasible", "unverified"])
    finish = Contender.finish

    def failing(contender, _):
        solution = finish(contender, 1e-300)  # no test passes at this risk
        feasible = next(statuses) == "unverified"
        rounds = [
            replace(each, evidence=replace(each.evidence, feasible=feasible)) for each in solution.verified.rounds
        ]
        return replace(solution, verified=replace(solution.verified, rounds=rounds))

    monkeypatch.setattr(Contender, "finish", failing)
    result = run(study(0.0))
    assert (result.status, result.decisions["controller"]) == ("unverified", "manual")

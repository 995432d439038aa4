"""Looking into a structure that did not win: running it alone, its ranges, and judging it at the winner's design."""

from dataclasses import replace

import pytest

import sdc
from controllers import PID, Loop
from sdc.cli.carrying import carried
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

"""What a result says of its loop's margins, and the bound on the sensitivity."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import PID, Loop
from tests.coded import warned
from tests.interface.schema import VALIDATOR
from tests.small import mpc, pi, step_at


def study_of(controller, **more):
    plant = sdc.Plant("dead time", time_unit="min")
    y = plant.state("y")
    plant.ode(y, (plant.input("u", delay=2) + plant.disturbance("d", 0.0) - y) / 10)
    usual = {
        "uncertainty": {"d": sdc.Noise(st.norm(0, 1), hold=1, correlation_time=20)},
        "costs": {"peak": lambda v: v.highest("y", 0.5)},
        "verification_runs": 200,
        "runs": 30,
    }
    return sdc.Codesign(plant, decisions={"u": 0}, controller=controller, duration=30, step=1, **usual | more)


def evaluated(study, **more):
    return study.evaluate(runs=200, workers=1, **more)


def test_a_sound_tuning_has_its_margins_stored_and_no_warning():
    result = evaluated(study_of(pi("y", "u", 2.5, 10, 1)))
    found = result.details["robustness"]
    assert found["peak_sensitivity"] == pytest.approx(1.89, abs=0.005) == found["unscaled_output_peak"]
    assert result.tables["sensitivity"]["sensitivity"].max() == pytest.approx(found["peak_sensitivity"])
    assert found["margins"][0]["lower_gain_margin"] is None and not result.details["warnings"]
    VALIDATOR.validate(json.loads(result.to_json()))


def test_a_fragile_tuning_is_warned_of_and_its_delay_margin_is_true():
    study = study_of(pi("y", "u", 5.0, 10, 1))
    result = evaluated(study)
    assert result.warning_codes[0] == "poor-margins" and "max_sensitivity=" in result.warnings[0]
    assert 0 < result.details["robustness"]["margins"][0]["delay_margin"] < 1
    with pytest.raises(sdc.SolverError, match="unstable"):
        evaluated(replace(study, sensors={"y": sdc.Sensor(delay=1)}))


@pytest.mark.slow
@pytest.mark.parametrize("limits", [[], [sdc.Limit("y", upper=9, probability=0.9)]], ids=["solved", "verified"])
def test_a_design_that_breaks_the_bound_is_not_passed(limits, tmp_path, no_report):
    study = study_of(pi("y", "u", 2.5, 10, 1), limits=limits)
    assert evaluated(replace(study, max_sensitivity=1.9)).status == ("verified" if limits else "solved")
    broken = evaluated(replace(study, max_sensitivity=1.8), out=tmp_path if limits else None)
    assert broken.status == "infeasible" and broken.details["verification"]["short"] == ["peak sensitivity ≤ 1.8"]
    assert "misses peak sensitivity ≤ 1.8" in " ".join(str(broken).split())
    assert broken.warning_codes == ["poor-margins"]
    VALIDATOR.validate(json.loads(broken.to_json()))


@pytest.mark.slow
def test_the_search_goes_up_to_the_bound_and_no_further():
    study = study_of(pi("y", "u", sdc.Range(0.3, 6), 10, 1), search=sdc.Genetic(population=8, candidates=60))
    free, bounded = (replace(study, max_sensitivity=bound).run(workers=1) for bound in (None, 1.5))
    assert free.details["robustness"]["peak_sensitivity"] > 2 and free.objective < bounded.objective
    assert bounded.status == "solved" and 1.49 < bounded.details["robustness"]["peak_sensitivity"] <= 1.5


@pytest.mark.slow
def test_a_bound_that_no_tuning_meets_is_infeasible():
    search = sdc.Genetic(population=6, candidates=20)
    result = study_of(pi("y", "u", sdc.Range(3, 6), 10, 1), search=search, max_sensitivity=1.5).run(workers=1)
    assert result.status == "infeasible" and result.decisions["gain.u"] == pytest.approx(3, abs=0.2)


def test_an_open_loop_keeps_any_bound():
    result = evaluated(study_of(None, max_sensitivity=1.2))
    assert result.status == "solved" and result.details["robustness"] is None


@pytest.mark.parametrize("bound", [1, 0.5, "2", float("nan")])
def test_a_bad_bound_is_refused(bound):
    with pytest.raises(sdc.InputError, match="max_sensitivity="):
        study_of(None, max_sensitivity=bound)


def test_the_step_responses_are_those_of_whole_steps_on_a_linear_plant():
    study = study_of(pi("y", "u", 2.5, 10, 1))
    steps = evaluated(study).tables["steps"].query("time <= 30").set_index(["stepped", "variable", "time"])["value"]
    step = step_at(0, 0.0, 1.0)
    for name, changes in (("d", {"uncertainty": {"d": step}}), ("y", {"uncertainty": {}, "setpoints": {"y": step}})):
        run = replace(study, **changes).simulate()
        for variable in ("y", "u"):
            stored = steps.sort_index()[name, variable]
            np.testing.assert_allclose(stored, run[variable][stored.index], rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_a_controller_in_a_dead_zone_is_warned_of():
    plant = sdc.Plant("split range")
    x, u = plant.state("x"), plant.input("u", bounds=(-1, 1))
    plant.ode(x, plant.disturbance("load", 0.0) + ca.fmax(u - 0.1, 0) + ca.fmin(u + 0.1, 0) - x)
    uncertainty = {"load": step_at(0, 0.0, 0.3)}
    study = sdc.Codesign(
        plant, decisions={"u": 0}, controller=mpc("x", "u"), uncertainty=uncertainty, costs={}, duration=2, step=0.5
    )
    result = evaluated(study)
    assert result.warning_codes[0] == "dead-zone" and "'u'" in result.warnings[0]


@pytest.mark.slow
def test_a_controller_on_a_flat_part_of_a_curve_is_warned_of():
    plant = sdc.Plant("overlap")
    x = plant.state("x")
    plant.ode(x, ca.fmax(plant.input("u", bounds=(-1, 1)) - 0.1, 0) - x)
    study = sdc.Codesign(plant, decisions={"u": 0}, controller=mpc("x", "u"), costs={}, duration=2, step=0.5)
    result = evaluated(study)
    assert result.warning_codes[0] == "no-gain" and "'u'" in result.warnings[0]


@pytest.mark.slow_variants
@pytest.mark.parametrize(("bounds", "stuck"), [((1, 5), True), ((None, -2), True), ((0, 5), False), ((-1, 1), False)])
def test_a_sensor_whose_range_leaves_out_the_steady_value_is_named(bounds, stuck):
    result = evaluated(study_of(pi("y", "u", 2.5, 10, 1), sensors={"y": sdc.Sensor(bounds=bounds)}))
    assert ["'y', 0," in text for text in warned(result, "sensor-range")] == ([True] if stuck else [])


def test_an_unstable_loop_with_a_stated_action_points_to_it():
    with pytest.raises(sdc.SolverError, match="Check each stated action="):
        evaluated(study_of(PID([Loop("u", "y", gain=1, integral_time=10, action="direct")], 1)))

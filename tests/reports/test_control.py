"""The report says what the design was verified with."""

import json
import runpy
from dataclasses import replace
from functools import cache

import pytest
import scipy.stats as st

import sdc
from controllers import Loop
from sdc.reports import control, export, page, terminal
from sdc.reports.formatting import number
from tests.controllers.test_pid import study
from tests.interface.schema import VALIDATOR
from tests.reports.stored import Html, changed, evaluated, flat


@cache
def cascade():
    loops = [
        Loop("valve", "flow", gain=1, action="reverse"),
        Loop("flow", "y", gain=2, integral_time=4, derivative_time=0.3, feedforward={"load": -0.2}, bounds=(3, 8)),
    ]
    analyser = sdc.Sensor(st.norm(0, 0.024), delay=0.3, lag=0.5, interval=0.2, bounds=(0, 100))
    load = sdc.Noise(st.norm(1, 0.1), hold=1)
    return study(loops, sensors={"y": analyser}, uncertainty={"load": load}).evaluate(runs=100, workers=1)


def words(result):
    return flat(terminal.text(block for section in control.sections(result) for block in section.blocks))


def test_it_states_each_loop_its_sensor_and_the_margins():
    result, margins = cascade(), cascade().details["robustness"]["margins"][0]
    VALIDATOR.validate(json.loads(result.to_json()))
    for line in (
        "y set point of flow PID direct (found) 2 kg/min per °C 4 min 0.3 min 4 min -0.2 × load 3 to 8 kg/min",
        "flow valve P reverse (stated) 1 % per kg/min",
        "y °C norm(0, 0.024) 0.5 min 0.3 min 0.2 min 0 to 100 °C",
        "without error or delay: flow and load",
        f"{number(margins['gain_margin'], 3)} {number(margins['phase_margin'], 3)}°",
        f"° {number(margins['delay_margin'])} min",
    ):
        assert line in words(result)
    assert f"peak sensitivity {number(result.details['robustness']['peak_sensitivity'], 3)}" in flat(str(result))


def test_it_draws_the_sensitivity_and_the_step_responses():
    figures = Html(
        page.render(replace(page.report(cascade()), sections=control.sections(cascade())))[0].decode()
    ).figures
    assert "frequency (rad/min)" in figures["Sensitivity"]
    assert {"y", "flow", "valve", "set point"} <= set(
        figures["Step in the set point of y"]
    ) and "Step in load" in figures


@pytest.mark.slow
def test_an_mpc_has_its_settings_stated():
    assert "It moves valve to hold level. It also measures feed." in words(evaluated(controller="mpc"))
    assert "horizon 5, control_horizon 2" in words(evaluated(controller="mpc"))


def test_a_result_that_does_not_record_its_sensors_is_not_said_to_have_exact_ones():
    scenario = {key: value for key, value in cascade().details["scenario"].items() if key != "sensors"}
    assert "exactly" not in words(changed(cascade(), {"scenario": scenario}))


def test_the_exported_cascade_rests_at_the_design_and_acts_in_the_right_direction(tmp_path):
    (tmp_path / "tuned.py").write_text(export.source(cascade()), "utf-8")
    file = runpy.run_path(str(tmp_path / "tuned.py"), run_name="__main__")
    controller, steady = file["build"](), file["MEASURED"]
    assert list(steady) == ["y", "flow", "load"] and controller.step(steady) == pytest.approx({"valve": 2})
    assert controller.step(steady | {"y": 65.1})["valve"] > 2.2

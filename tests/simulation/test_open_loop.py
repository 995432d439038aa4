from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st

import sdc
from tests.commands import invoke
from tests.small import disagreement, step_at, tank_study


def drifting(rate):
    plant = sdc.Plant("drift")
    x = plant.state("x")
    plant.ode(x, rate * (x - 1) + plant.disturbance("load", 0.0) - plant.input("u"))
    return sdc.Codesign(
        plant,
        decisions={"x": 1},
        controller=None,
        uncertainty={"load": st.norm(0, 0.1)},
        limits=[sdc.Limit("x", upper=2, probability=0.5)],
        costs={"none": lambda v: 1.0},
        duration=10,
        step=0.5,
    )


def test_an_integrator_drifts_and_an_unstable_plant_fails():
    assert drifting(0).evaluate(runs=4000, workers=1).limits[0].achieved == pytest.approx(st.norm.cdf(1), abs=0.02)
    with pytest.raises(sdc.SolverError, match=r"controller=None the plant is unstable.* doubles in a time of 6\.93\."):
        drifting(0.1).evaluate(runs=100, workers=1)
    run = drifting(0.1).simulate()
    assert run["x"].iloc[-1] - 1 == pytest.approx(run["load"].iloc[-1] * 10 * (np.e - 1), rel=1e-4)


def test_an_undamped_plant_is_not_called_unstable():
    plant = sdc.Plant("spring")
    x, speed = plant.state("x"), plant.state("speed")
    plant.ode(x, speed)
    plant.ode(speed, plant.disturbance("load", 0.0) - plant.input("u") - x)
    with pytest.raises(sdc.SolverError, match="no damping"):
        replace(drifting(0), plant=plant).evaluate(runs=100, workers=1)


@pytest.mark.slow
def test_it_meets_the_runs_of_the_closed_loop_and_has_nothing_to_export(tmp_path):
    closed = tank_study(
        sensors={"level": sdc.Sensor(st.norm(0, 0.01), lag=1)}, setpoints={"level": step_at(5, 1, 0.95)}
    )
    opened, design = replace(closed, controller=None), {"area": 5}
    run = opened.simulate(design)
    assert (run["valve"] == 0.5).all() and disagreement(opened, design) < 1e-6
    np.testing.assert_array_equal(run["feed"], closed.simulate(design)["feed"])
    for name, study in (("closed", closed), ("open", opened)):
        study.evaluate(design, runs=200, workers=1, out=tmp_path / name)
    assert "There is no controller" in (page := (tmp_path / "open" / "report.html").read_text("utf-8"))
    assert "could not be drawn" not in page
    assert "Warning" not in invoke("compare", tmp_path / "closed", tmp_path / "open").stderr
    assert "controller=None" in invoke("export", tmp_path / "open", status=2).stderr

"""The column against values that were computed with NumPy and SciPy alone."""

import control
import numpy as np
import pytest

import sdc
from controllers import PI, Loop
from experiments.wood_berry import study
from plants import wood_berry_plant
from plants.wood_berry import PATHS
from sdc.simulation.linear import margins
from sdc.simulation.protocol import Feedback

BLT = PI(
    [Loop("reflux", "top", gain=0.375, integral_time=8.29), Loop("steam", "bottom", gain=0.075, integral_time=23.6)],
    sample_time=1,
)
STEP = sdc.Signal(lambda time: 1.0)


def from_its_table():
    gains, lags, delays = np.moveaxis(list(PATHS.values()), 2, 0)
    system = control.tf(gains[:, :, None].tolist(), [[[lag, 1] for lag in row] for row in lags])
    plant = sdc.Plant("column", time_unit="min")
    flows = [plant.input(name, bounds=(-0.5, 0.5)) for name in ("reflux", "steam")] + [plant.disturbance("feed", 0)]
    top, bottom = plant.lti("paths", system, flows, delays)
    plant.output("top", top)
    plant.output("bottom", bottom)
    return plant


BOTH = pytest.mark.parametrize("build", [wood_berry_plant, from_its_table])


def made(plant, controller=None, **more):
    fixed = {"decisions": {"reflux": 0, "steam": 0}, "costs": {"none": lambda v: 1}, "duration": 150, "step": 1}
    return sdc.Codesign(plant, controller=controller, **fixed, **more)


@BOTH
def test_open_loop_steps(build):
    plant, times = build(), [2, 5, 10, 20, 60]
    reflux, feed = (made(plant, uncertainty={name: STEP}).simulate().loc[times] for name in ("reflux", "feed"))
    assert reflux["top"].tolist() == pytest.approx([0.743970, 2.726339, 5.332778, 8.696991, 12.425996], abs=1e-5)
    assert reflux["bottom"].tolist() == pytest.approx([0, 0, 1.587974, 4.597475, 6.548969], abs=1e-5)
    assert feed["top"].tolist() == pytest.approx(-3.8 * np.expm1(-(np.array(times) - 8.1).clip(0) / 14.9), abs=1e-5)
    gain = plant.linearize(reflux=0, steam=0).to_control(pade=0).dcgain()[:, :2]
    assert np.linalg.svd(gain)[1] == pytest.approx([30.404768, 4.064494])


@BOTH
def test_the_loops_under_blt_tuning(build):
    loops = made(build(), BLT, setpoints={"top": STEP})
    run = loops.simulate()
    assert run["top"][[5, 10, 20, 50]].tolist() == pytest.approx([1.03700, 1.12100, 0.92115, 0.99239], abs=1e-5)
    assert run["bottom"][[5, 10, 20, 50]].tolist() == pytest.approx([0, 0.66753, 0.15606, 0.12040], abs=1e-5)
    sums = [(run["top"] - 1)[1:].abs().sum(), run["bottom"][1:].abs().sum(), run["bottom"].max()]
    assert sums == pytest.approx([4.480716, 15.996334, 0.782255], abs=1e-5)

    tuned = loops._problem.candidate(loops._space.complete({}))
    sensitivity = margins.at_outputs(tuned.point, BLT, Feedback(*tuned.law.feedback()))
    assert margins.peak(sensitivity, margins.largest_gain)[0] == pytest.approx(2.607, abs=5e-4)


@pytest.mark.full_size
@pytest.mark.parametrize("controller", ["pi", "mpc"])
def test_the_study_is_verified(controller):
    result = study(controller).run()
    assert result.status == "verified"
    assert result.details["replay"]["deviation"] < 1e-4

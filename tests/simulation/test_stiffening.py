"""Plants that are mild at their steady state, and stiff somewhere in a run."""

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from scipy.integrate import solve_ivp

import sdc
from sdc.model.plant import freeze
from sdc.simulation.engines import poles
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.stepping import attempt
from tests.simulation.runs import closed_loop

UPTAKES = {
    "Monod": lambda c: 10 * c / (1e-3 + c),
    "Monod, too narrow for any estimate": lambda c: 10 * c / (1e-7 + c),
    "Hill": lambda c: 10 * c**2 / (1e-8 + c**2),
    "exponential": lambda c: 10 * (1 - ca.exp(-c / 1e-3)),
}
OPEN_LOOP = {"controller": None, "decisions": {}, "costs": {}, "duration": 5, "step": 0.5}


def culture(uptake, delay=0.0):
    plant = sdc.Plant("culture")
    c = plant.state("c", 5.0)
    transit = plant.parameter("transit", delay) if delay else 0
    plant.ode(c, plant.delayed(plant.disturbance("feed", 20.0), transit) - c - uptake(c))
    return plant


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "delay"),
    [*((kind, 0) for kind in UPTAKES), *(pytest.param(kind, 0.3, marks=pytest.mark.slow) for kind in UPTAKES)],
)
def test_a_substrate_runs_out_and_comes_back_as_by_radau(kind, delay):
    uptake = UPTAKES[kind]
    feed = sdc.Signal(lambda time: 2.0 if 1 <= time < 3.5 else 20.0)
    run = sdc.Codesign(culture(uptake, delay), uncertainty={"feed": feed}, **OPEN_LOOP).simulate()["c"].to_numpy()

    def after(start, feed, time):
        path = solve_ivp(lambda _, c: feed - c - uptake(c[0]), (0, time), [start], "Radau", rtol=1e-9, atol=1e-14)
        return path.y[0, -1]

    starved = after(1e-9, 2.0, 2.0)
    assert run[7] == pytest.approx(starved, rel=1e-5)
    assert run[-1] == pytest.approx(after(starved, 20.0, 1.5 - delay), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Monod, too narrow for any estimate", "exponential"])
def test_no_run_of_many_goes_below_zero(kind):
    feed = sdc.Noise(st.uniform(1, 25), hold=2)
    limit = sdc.Limit("c", lower=-1e-3, probability=0.9)
    study = sdc.Codesign(culture(UPTAKES[kind]), uncertainty={"feed": feed}, limits=[limit], **OPEN_LOOP)
    result = study.evaluate(runs=100)
    assert result.limits[0]["achieved"] == 1
    assert not result.warnings


def test_adaptive_steps_follow_each_runs_own_dead_time():
    uncertainty = {"feed": sdc.Signal(lambda time: 15.0), "transit": st.uniform(0.1, 0.8)}
    loop, candidate = closed_loop(culture(lambda c: 10, 0.3), uncertainty=uncertainty, duration=2, step=1)
    runs = attempt(loop, candidate, loop.block(0, "test", range(20)), Precision(16, adaptive=True))
    np.testing.assert_allclose(runs.row("c", "lower"), 5 + 5 * np.exp(runs.row("transit", "upper") - 2), rtol=1e-6)


def test_adaptive_steps_pass_a_divisor_of_zero_where_the_plant_does():
    plant = sdc.Plant("removable")
    x = plant.state("x", 1.0)
    plant.ode(x, (plant.disturbance("load", 1.0) - x) * ca.sin(x) / x)
    loop, candidate = closed_loop(plant, uncertainty={"load": sdc.Signal(lambda time: -1.0)}, duration=30, step=1)
    runs = attempt(loop, candidate, loop.block(0, "test", [0]), Precision(adaptive=True))
    assert runs.row("x", "lower") == pytest.approx(-1)


def test_only_a_step_across_the_pole_is_suspected():
    trace = np.array([[5.0, 20.0], [1.0, 2.0], [-1.0, 2.0], [-3.0, 2.0]])[:, :, None]
    for kind in ("Monod", "Hill"):
        assert poles.crossed(freeze(culture(UPTAKES[kind])), trace)[:, 0].tolist() == [False, True, False]
    assert not poles.crossed(freeze(culture(lambda c: c / 3)), trace).any()

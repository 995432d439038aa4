"""What jumps with a load or a move is judged at that instant, by both engines."""

import math

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import PID, Loop
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.partition import whole
from sdc.simulation.engines.stepping import attempt
from tests.simulation.runs import closed_loop, simulated
from tests.small import step_at

both_engines = pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
STEP_UP = {"uncertainty": {"load": step_at(2, 0.0, 1.0)}, "duration": 6, "step": 1}


def mixer(delay=0.0, algebraic=False, role="disturbance"):
    """The excess jumps with the load, and decays with a time constant of 0.5."""
    plant = sdc.Plant("mixer")
    x = plant.state("x", 0.0)
    load = plant.delayed(getattr(plant, role)("load", 0.0), delay)
    plant.ode(x, (load - x) / 0.5)
    if algebraic:
        plant.equation(plant.algebraic("excess", 0.0) - (load - x))
    else:
        plant.output("excess", load - x)
    return plant


@both_engines
@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("delay", [0, 1, 0.3, 1.7])
def test_the_peak_is_the_jump_itself(engine, delay, algebraic):
    runs = simulated(mixer(delay, algebraic), engine=engine, watched=frozenset({("excess", "upper")}), **STEP_UP)
    assert runs.row("excess", "upper") == pytest.approx(1)


def test_a_parameter_that_is_scheduled_makes_jumps_too():
    assert simulated(mixer(role="parameter"), **STEP_UP).row("excess", "upper") == 1


def test_substeps_that_check_themselves_see_it_too():
    loop, candidate = closed_loop(mixer(), **STEP_UP)
    runs = attempt(loop, candidate, loop.block(0, "test", [0]), Precision(partition=whole(loop.model)))
    assert runs.row("excess", "upper") == 1


def test_a_jump_during_the_warm_up_is_not_judged():
    runs = simulated(mixer(), refinement=8, warm_up=3, **STEP_UP)
    assert runs.row("excess", "upper") == pytest.approx(math.exp(-2), rel=1e-4)


@both_engines
@pytest.mark.parametrize("delay", [0, 0.25, 0.1])
def test_a_move_is_judged_when_it_arrives(engine, delay):
    """The set point steps by 1, so the valve does by 0.5, between two samples if it is late."""
    plant = sdc.Plant("line")
    flow = plant.state("flow", 0.0)
    valve = plant.input("valve", delay=delay)
    plant.ode(flow, (valve - flow) / 0.5)
    plant.output("surge", valve - flow)
    runs = simulated(
        plant,
        engine=engine,
        controller=PID([Loop("valve", "flow", gain=0.5)], sample_time=1),
        decisions={"valve": 0},
        setpoints={"flow": step_at(2, 0.0, 1.0)},
        duration=5,
        step=0.25,
    )
    assert runs.row("surge", "upper") == pytest.approx(0.5)


@both_engines
def test_each_run_is_judged_just_before_its_own_late_jump_and_states_only_at_steps(engine):
    plant = sdc.Plant("bypass")
    x = plant.state("x", 0.0)
    load = plant.disturbance("load", 0.0)
    late = plant.delayed(load, plant.parameter("transit", 0.5))
    plant.ode(x, load - late - x)
    plant.output("ahead", x - late)
    settings = STEP_UP | {"uncertainty": STEP_UP["uncertainty"] | {"transit": st.uniform(0.1, 0.8)}}
    runs = simulated(plant, runs=3, engine=engine, refinement=16, traced=3, **settings)
    transits = runs.row("transit", "upper")
    np.testing.assert_allclose(runs.row("ahead", "upper"), 1 - np.exp(-transits), rtol=1e-6)
    np.testing.assert_array_equal(runs.row("x", "upper"), runs.trace[:, 0].max(axis=0))


@both_engines
@pytest.mark.parametrize("delay", [0, 0.3])
def test_what_is_undefined_at_a_jump_fails_the_run_only_if_it_is_read(engine, delay):
    plant = mixer(delay)
    plant.output("root", ca.sqrt(0.9 - plant["excess"]))
    for name, failed in (("root", True), ("excess", False)):
        assert simulated(plant, engine=engine, watched=frozenset({(name, "lower")}), **STEP_UP).failed[0] == failed

"""Where a run starts, and which part of it is judged."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from controllers import MPC, PID, Loop
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.run_setup import UNSETTLED
from tests.simulation.runs import closed_loop, simulated
from tests.thickener import steady, thickener

ENGINES = ["compiled", "do-mpc"]
QUIET = sdc.Noise(st.norm(0, 1e-12))


def lags(time=1.0, bound=10, delay=0):
    plant = sdc.Plant("two lags")
    x, y, load = plant.state("x"), plant.state("y"), plant.disturbance("d", 0.0)
    plant.ode(x, plant.input("u", bounds=(-bound, bound), max_rate=1, delay=delay) + load - x)
    plant.ode(y, (x + plant.disturbance("e", 0.0) - y) / time)
    plant.output("twice", 2 * y)
    plant.output("load", 3 * load)
    return plant


def pid(*more, **settings):
    return PID([Loop("u", "y", **{"gain": 0.5, "integral_time": 4} | settings), *more], sample_time=0.5)


def test_time_zero_counts_among_the_extremes():
    course = {"setpoints": {"y": sdc.Signal(lambda time: 0.0)}, "duration": 5, "step": 0.5}
    for engine in ENGINES:
        loads = {"d": st.uniform(-0.02, 0.01)}
        runs = simulated(lags(), 2, engine, decisions={"y": 1.5}, controller=pid(), uncertainty=loads, **course)
        assert runs.row("y", "upper") == pytest.approx(1.5)
        assert runs.row("twice", "upper") == pytest.approx(3.0)
        assert runs.row("load", "upper") == pytest.approx(3 * runs.row("d", "upper"))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_start_up_is_judged_after_its_warm_up(engine):
    early = {"d": sdc.Signal(lambda time: 0.0), "e": sdc.Signal(lambda time: 5.0 * (time < 2))}
    course = {"initial": {"x": 4.0, "y": 1.0}, "warm_up": 2, "duration": 3, "step": 0.1}
    runs = simulated(lags(), 1, engine, traced=1, decisions={"u": 0}, uncertainty=early, **course)
    assert runs.trace[0, [0, 1, 5], 0] == pytest.approx([4, 1, 2])
    assert runs.row("x", "upper") == pytest.approx(4 * math.exp(-2), rel=1e-5)
    assert runs.row("x", "lower") == pytest.approx(4 * math.exp(-3), rel=1e-5)
    assert runs.row("e", "upper") == 0


def test_a_warm_up_changes_nothing_of_the_trajectory():
    loop = {"controller": pid(), "sensors": {"y": sdc.Sensor(st.norm(0, 0.1), delay=0.75, lag=1, interval=1)}}
    loop |= {"uncertainty": {"d": sdc.Noise(st.norm(0, 1), hold=1)}, "duration": 10, "step": 0.25}
    whole, warmed = (simulated(lags(delay=1), 3, traced=3, decisions={"u": 0}, warm_up=w, **loop) for w in (0, 3.25))
    np.testing.assert_array_equal(whole.trace, warmed.trace)
    np.testing.assert_array_equal(warmed.row("y", "upper"), whole.trace[13:, 1].max(axis=0))


@dataclass(frozen=True)
class Integral:
    """A controller in plain Python, whose memory cannot be reached."""

    sample_time, inputs, outputs, tuning = 0.5, ("u",), ("y",), {}

    def design(self, point, tuning):
        return self

    def start(self, runs):
        total = np.zeros((1, runs))
        return lambda measured, setpoints, inputs: np.add(total, 0.1 * (setpoints - measured), out=total).copy()


def settled(plant, controller, runs=50, engine="compiled", **more):
    course = {"decisions": {"u": 0}, "uncertainty": {"d": st.uniform(-2, 4), "e": QUIET}, "duration": 20, "step": 0.25}
    return simulated(plant, runs, engine, controller=controller, initial="settled", **course | more)


def assert_still(runs, tolerance=1e-6, **expected):
    assert not runs.failed.any()
    for name, value in expected.items():
        for side in ("upper", "lower"):
            np.testing.assert_allclose(runs.row(name, side), value, atol=tolerance, err_msg=name)


CASCADE = PID([Loop("u", "x", gain=1, integral_time=2), Loop("x", "y", gain=0.3, integral_time=5)], sample_time=0.5)
PREDICTIVE = MPC(sample_time=0.5, output_weights={"y": 1.0}, move_weights={"u": 1.0})
ANALYSER = {"y": sdc.Sensor(delay=0.75, lag=1, interval=1)}


@pytest.mark.parametrize(
    "controller",
    [pid(), pid(derivative_time=0.5), pid(feedforward={"d": -0.5}), CASCADE, PREDICTIVE],
    ids=["PI", "PID", "feed-forward", "cascade", "MPC"],
)
@pytest.mark.parametrize("bound", [10, 1])
def test_a_settled_loop_stands_still_with_its_delays_and_at_its_bounds(controller, bound):
    runs = settled(lags(bound=bound, delay=0.75), controller, 20, sensors=ANALYSER)
    load = runs.row("d", "upper")
    assert_still(runs, u=(-load).clip(-bound, bound), y=load - load.clip(-bound, bound))


@pytest.mark.parametrize(("controller", "share"), [(None, 1.0), (pid(integral_time=None), 1 / 1.5)])
def test_a_settled_loop_keeps_its_offset(controller, share):
    runs = settled(lags(), controller)
    assert_still(runs, twice=2 * share * runs.row("d", "upper"))


@pytest.mark.parametrize(("controller", "engine"), [(Integral(), "compiled"), (PREDICTIVE, "do-mpc")])
def test_a_python_law_and_the_reference_engine_settle_too(controller, engine):
    runs = settled(lags(), controller, 2, engine, duration=5)
    assert_still(runs, 1e-5, y=0, u=-runs.row("d", "upper"))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(some.floats(0, 5), some.floats(0.1, 3))
def test_a_plant_settles_however_slow_it_is(decades, bound):
    plant = sdc.Plant("slow")
    y, time = plant.state("y"), plant.parameter("time", 10**decades)
    plant.ode(y, (plant.input("u", bounds=(-bound, bound)) + plant.disturbance("d", 0.0) - y) / time)
    runs = settled(plant, pid(integral_time=10**decades), 10, uncertainty={"d": st.uniform(-2, 4)}, duration=1)
    load = runs.row("d", "upper")
    assert_still(runs, 1e-5, y=load - load.clip(-bound, bound))


def test_a_chemostat_settles_on_its_own_branch_or_washes_out():
    """Beyond washout, the nominal branch goes on into negative biomass."""
    plant = sdc.Plant("chemostat")
    biomass, substrate = plant.state("biomass", guess=4.0), plant.state("substrate", guess=1.0)
    growth, dilution = plant.parameter("most", 1.0) * substrate / (1 + substrate), plant.input("u")
    plant.ode(biomass, (growth - dilution) * biomass)
    plant.ode(substrate, dilution * (5 - substrate) - growth * biomass)
    runs = settled(plant, None, 100, decisions={"u": 0.5}, uncertainty={"most": st.uniform(0.3, 2)})
    most = runs.row("most", "upper")
    assert (most < 0.6).sum() > 5
    assert_still(runs, 1e-5, biomass=np.where(most > 0.6, 5 - 0.5 / (most - 0.5), 0))


def test_each_run_settles_with_its_own_blanket_and_a_saturated_draw():
    level = PID([Loop("draw", "f", gain=1e-4, integral_time=1)], sample_time=0.01)
    setup = {"decisions": {"draw": 12}, "uncertainty": {"waste": st.uniform(0.0165, 0.03)}, "duration": 0.02}
    runs = settled(thickener(most=12.5), level, 40, step=0.01, **setup)
    waste = runs.row("waste", "upper")
    draw = np.minimum(12 * 0.035 / waste, 12.5)
    expected = np.transpose(list(map(steady, waste, draw)))
    assert 5 < (draw == 12.5).sum() < 35 and (expected[3] > 1000).any()
    assert_still(runs, 1e-3, draw=draw, **dict(zip([*"abcdef", "tank"], expected, strict=True)))


def test_a_loop_with_a_spare_input_settles_on_its_line_of_steady_states():
    plant = sdc.Plant("two heaters")
    y, u, v = plant.state("y", guess=1000.0), plant.input("u", bounds=(0, 1200)), plant.input("v")
    plant.ode(y, (u + 0.5 * v + plant.disturbance("d", 0.0) - y) / 50)
    control = MPC(sample_time=0.5, output_weights={"y": 1.0}, move_weights={"u": 1.0, "v": 1.0})
    runs = settled(plant, control, 20, decisions={"u": 1000, "v": 0}, uncertainty={"d": st.uniform(-500, 1000)})
    assert_still(runs, 1e-4, y=1000, v=2 * (1000 - runs.row("d", "upper") - runs.row("u", "upper")))


def test_a_plant_settles_with_its_algebraic_variables():
    plant = sdc.Plant("orifice")
    y, flow = plant.state("y", guess=1.0), plant.algebraic("flow", guess=1.0)
    plant.ode(y, plant.input("u", bounds=(0, 1.5)) + plant.disturbance("d", 0.0) - flow)
    plant.equation(flow**3 + flow - 2 * y)
    runs = settled(plant, pid(), 20, decisions={"u": 1}, uncertainty={"d": st.uniform(-1, 3)})
    load = runs.row("d", "upper")
    flows = load + (1 - load).clip(0, 1.5)
    assert_still(runs, flow=flows, y=(flows**3 + flows) / 2)


def test_a_plant_whose_branch_ends_settles_on_the_next():
    plant = sdc.Plant("ignition")
    y = plant.state("y", guess=-1.0)
    plant.ode(y, y - y**3 + plant.input("u") + plant.disturbance("d", 0.0))
    runs = settled(plant, None, 100, uncertainty={"d": st.uniform(-1, 2)}, step=0.125)
    roots = (np.roots([-1, 0, 1, load]) for load in runs.row("d", "upper"))
    assert_still(runs, y=[each[np.isreal(each)].real.min() for each in roots])


@pytest.mark.parametrize("controller", [pid(), Integral()], ids=["compiled", "Python"])
def test_a_run_that_drifts_for_ever_fails_and_gives_no_number(controller):
    plant = sdc.Plant("overfed")
    y, stock = plant.state("y"), plant.state("stock", guess=1.0)
    plant.ode(y, plant.input("u", bounds=(-9, 9)) - y)
    plant.ode(stock, plant.disturbance("d", 0.0) - ca.tanh(stock - 1))
    loop, candidate = closed_loop(
        plant,
        {"mean": sdc.Mean("y")},
        initial="settled",
        controller=controller,
        decisions={"u": 0},
        uncertainty={"d": st.uniform(0, 2)},
        duration=20,
        step=0.5,
    )
    block = loop.block(0, "test", range(12))
    runs, load = CompiledEngine().simulate(loop, candidate, block), block.greatest[0]
    assert 0 < (load > 1).sum() < len(load)
    np.testing.assert_array_equal(runs.causes[UNSETTLED], load > 1)
    np.testing.assert_array_equal(np.isnan(runs.row("mean", "upper")), load > 1)


def test_a_steady_state_about_which_the_loop_would_cycle_is_not_settled():
    plant = sdc.Plant("uncertain gain")
    y = plant.state("y")
    plant.ode(y, plant.parameter("gain", 1.0) * plant.input("u", bounds=(-1, 1), delay=2) - y)
    loop, candidate = closed_loop(
        plant,
        initial="settled",
        controller=pid(),
        decisions={"u": 0},
        uncertainty={"gain": st.rv_discrete(values=([1, 5], [0.5, 0.5]))()},
        duration=20,
        step=0.5,
    )
    block = loop.block(0, "test", range(12))
    np.testing.assert_array_equal(
        CompiledEngine().simulate(loop, candidate, block).causes[UNSETTLED], block.greatest[0] == 5
    )

"""Bounds and rates that are formulas of parameters, in the runs."""

import pickle
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from scipy.special import erfinv

import sdc
from controllers import MPC, PID, Loop
from experiments.evidence.gallery import pumps
from sdc.simulation.run_setup import IMPOSSIBLE_LIMITS, UNSETTLED
from tests.simulation.runs import closed_loop, refined, simulated

ENGINES = pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
WORN = {"condition": st.uniform(0.5, 0.7)}


@dataclass
class Integrating:
    """A controller of a user's own, which moves on from the input that it is told of."""

    sample_time = 0.5
    inputs = ("u",)
    outputs = ("x",)
    tuning = {}  # noqa: RUF012

    def design(self, point, tuning):
        return self

    def start(self, runs):
        return lambda measured, setpoints, inputs: inputs + 0.2 * (setpoints - measured)


CONTROLLERS = {
    "pid": PID([Loop("u", "x", gain=0.8, integral_time=2.0)], sample_time=0.5),
    "cascade": PID(
        [Loop("flow", "x", gain=0.8, integral_time=2.0), Loop("u", "flow", gain=0.5, integral_time=0.5)],
        sample_time=0.5,
    ),
    "mpc": MPC(sample_time=0.5, output_weights={"x": 1.0}, move_weights={"u": 0.5}),
    "own": Integrating(),
}
EACH = pytest.mark.parametrize("kind", CONTROLLERS)


def heater(fixed=None, delay=0.0):
    """At rest x = u − load. Its actuator has the size `fixed`, or else size × condition."""
    plant = sdc.Plant("heater")
    size = plant.parameter("size", 10.0) * plant.parameter("condition", 1.0)
    size = fixed or size
    u = plant.input("u", bounds=(0.1 * size, size), max_rate=0.25 * size, delay=delay, guess=2.0)
    x, flow = plant.state("x", 2.0), plant.state("flow", 2.0)
    plant.ode(flow, 4 * (u - flow))
    plant.ode(x, (flow - x - plant.disturbance("load", 0.0)) / 2)
    return plant


def settings(kind, **more):
    usual = {"decisions": {"x": 2.0, "size": 3.0}, "duration": 12, "step": 0.25}
    return usual | {"controller": CONTROLLERS.get(kind)} | more


def traces(plant, runs=1, engine="compiled", **given):
    """Each variable as [time, run]."""
    loop, candidate = closed_loop(plant, **given)
    done = refined(engine, 8).simulate(loop, candidate, loop.block(0, "test", range(runs)), runs)
    assert not done.failed.any()
    return {name: done.trace[:, row] for name, row in loop.model.index.items()}


@EACH
@pytest.mark.parametrize("initial", [None, "settled"])
def test_a_decided_size_acts_as_the_same_numbers_would(kind, initial):
    given = settings(kind, uncertainty={"load": st.uniform(-3, 6)}, initial=initial)
    sized, fixed = traces(heater(), 20, **given), traces(heater(3.0), 20, **given)
    assert (sized["u"].min(), sized["u"].max()) == pytest.approx((0.3, 3.0))
    np.testing.assert_array_equal(sized["x"], fixed["x"])


@ENGINES
def test_a_worn_pump_agrees_with_a_separate_simulation(engine):
    study = pumps.worn_pump()
    given = {name: getattr(study, name) for name in ("controller", "uncertainty", "duration", "step")}
    runs = traces(study.plant, 8, engine, decisions={"level": 2.0, "rating": 11.0}, **given)
    expected = pumps.rise_under_pi(11.0, runs["condition"][-1], runs["inflow"][-1])
    assert runs["level"].max(axis=0) - 2 == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow_variants
@EACH
@pytest.mark.parametrize("delay", [0.0, 0.5, 0.3])
def test_the_engines_agree_and_keep_each_run_within_its_own_limits(kind, delay):
    load = sdc.Signal(lambda t: 2.0 if t < 3 else -3.0)
    given = settings(kind, uncertainty=WORN | {"load": load}, duration=8)
    ours, theirs = (traces(heater(delay=delay), 2, engine, **given) for engine in ("compiled", "do-mpc"))
    assert ours["x"] == pytest.approx(theirs["x"], abs=2e-5)
    runs = traces(heater(delay=delay), 30, **given)
    size = 3 * runs["condition"][-1]
    assert (runs["u"] <= np.minimum(size, 3) + 1e-12).all()
    assert (runs["u"] >= 0.1 * np.maximum(size, 3) - 1e-12).all()
    assert (np.abs(np.diff(runs["u"], axis=0)) <= 0.125 * np.minimum(size, 3) + 1e-12).all()
    assert runs["u"].max(axis=0)[size < 2.5] == pytest.approx(size[size < 2.5])


@ENGINES
@pytest.mark.parametrize("delay", [0.0, 0.3])
def test_an_input_that_nothing_moves_follows_its_bound(engine, delay):
    """It falls with the bound at once, and comes back at its rate."""
    trip = sdc.Signal(lambda t: 0.25 if 1 <= t < 2 else 1.0)
    given = settings(None, uncertainty={"condition": trip}, duration=4)
    runs = traces(heater(delay=delay), 1, engine, **given)
    expected = [2.0] * 5 + [0.75] * 4 + [min(0.75 + 0.1875 * k, 2) for k in range(1, 9)]
    assert runs["u"][:, 0] == pytest.approx(expected)
    assert runs["flow"][8, 0] == pytest.approx(0.75 + 1.25 * np.exp(-4 * (1 - delay)), abs=1e-5)


@ENGINES
def test_a_bound_acts_between_samples(engine):
    plant = sdc.Plant("lag")
    x = plant.state("x")
    plant.ode(x, plant.input("u", bounds=(None, plant.parameter("supply", 3.0))) - x)
    given = settings("pid", decisions={"x": 2.0}, uncertainty={"supply": sdc.Noise(st.uniform(0, 1.5))})
    runs = traces(plant, 2, engine, **given)
    np.testing.assert_array_equal(runs["u"][1:], runs["supply"][1:])


@pytest.mark.slow_variants
@pytest.mark.parametrize("kind", [*CONTROLLERS, None])
@pytest.mark.parametrize("delay", [0.0, 0.3])
def test_a_settled_start_is_where_a_long_run_ends(kind, delay):
    """The set point then falls, which shows whether the controller had wound up as far as it should."""
    uncertainty = WORN | {"load": st.uniform(-2.5, 4)}

    def falling(at):
        return {"x": sdc.Signal(lambda t: 2.0 if t < at else 0.5)}

    plant = heater(delay=delay)
    settled = traces(plant, 100, **settings(kind, uncertainty=uncertainty, setpoints=falling(2), initial="settled"))
    long = traces(plant, 100, **settings(kind, uncertainty=uncertainty, setpoints=falling(2002), duration=2012))
    size, load = 3 * settled["condition"][-1], settled["load"][-1]
    asked = np.clip(2 + load, 0.3, 3) if kind else 2.0
    assert settled["x"][0] == pytest.approx(np.clip(asked, 0.1 * size, size) - load, abs=1e-4)
    assert settled["u"] == pytest.approx(long["u"][8000:], abs=2e-3)


def test_an_integrating_plant_with_too_weak_a_pump_has_no_settled_start():
    study = pumps.worn_pump()
    given = {name: getattr(study, name) for name in ("controller", "uncertainty", "duration", "step")}
    loop, candidate = closed_loop(study.plant, decisions={"level": 2.0, "rating": 11.0}, initial="settled", **given)
    runs = refined("compiled", 1).simulate(loop, candidate, loop.block(0, "test", range(100)))
    drawn = loop.scenario.drawn_once(0, "test", 100)
    np.testing.assert_array_equal(runs.causes[UNSETTLED], drawn["inflow"] > 11 * drawn["condition"])


@ENGINES
@pytest.mark.parametrize("initial", [None, "settled"])
def test_a_run_with_impossible_limits_fails_by_name(engine, initial):
    plant = sdc.Plant("lag")
    x, head = plant.state("x"), plant.parameter("head", 9.0)
    plant.ode(x, plant.input("u", bounds=(1, ca.sqrt(head)), max_rate=10 - head) - x)
    given = settings("pid", decisions={"x": 2.0}, uncertainty={"head": st.uniform(-3, 16)}, duration=1, initial=initial)
    drawn = closed_loop(plant, **given)[0].scenario.drawn_once(0, "test", 30)["head"]
    runs = simulated(plant, 30, engine, **given)
    np.testing.assert_array_equal(runs.causes[IMPOSSIBLE_LIMITS], (drawn < 1) | (drawn >= 10))
    np.testing.assert_array_equal(runs.failed, runs.causes[IMPOSSIBLE_LIMITS])


def test_a_limit_may_use_an_operation_that_only_casadi_has():
    plant = sdc.Plant("lag")
    x = plant.state("x")
    plant.ode(x, plant.input("u", bounds=(0, ca.erfinv(plant.parameter("share", 0.999)))) - x)
    given = settings(None, decisions={"x": 2.0}, uncertainty={"share": sdc.Noise(st.uniform(0.1, 0.8))}, duration=1)
    runs = traces(plant, 3, **given)
    assert runs["u"][1:] == pytest.approx(erfinv(runs["share"][1:]), rel=1e-4)


def test_only_one_of_several_inputs_is_uncertain():
    """The other keeps its own numbers."""
    plant = heater()
    y = plant.state("y")
    plant.ode(y, plant.input("v", bounds=(-1, 1), max_rate=0.2) + plant["x"] - y)
    loops = [Loop("v", "y", gain=0.5, integral_time=1.0), *CONTROLLERS["pid"].loops]
    given = settings(None, controller=PID(loops, sample_time=0.5), uncertainty=WORN | {"load": st.uniform(0, 2)})
    runs = traces(plant, 50, **given | {"decisions": {"x": 2.0, "y": 2.0, "size": 3.0}, "duration": 200})
    assert runs["v"][-1] == pytest.approx(np.minimum(2 - runs["x"][-1], 1), abs=1e-6)
    assert runs["v"].max() == 1
    assert np.abs(np.diff(runs["v"], axis=0)).max() == pytest.approx(0.1)


def test_an_input_cannot_be_both_uncertain_and_sized():
    with pytest.raises(sdc.InputError, match=r"'u' is in uncertainty=.*formulas"):
        closed_loop(heater(), **settings(None, uncertainty={"u": st.norm(2, 1)}))


def test_a_loop_can_be_sent_to_a_worker():
    loop, candidate = closed_loop(heater(), **settings("pid", uncertainty=WORN))
    loop.setup = replace(loop.setup, settled=True)
    here = refined("compiled", 1).simulate(loop, candidate, loop.block(0, "test", range(9)))
    sent = pickle.loads(pickle.dumps(loop))
    there = refined("compiled", 1).simulate(
        sent, sent.build(candidate.point.steady, CONTROLLERS["pid"].tuning), sent.block(0, "test", range(9))
    )
    np.testing.assert_array_equal(here.highest, there.highest)

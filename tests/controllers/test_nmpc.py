"""The nonlinear MPC on nonlinear plants: against do-mpc, and against what must not change its moves."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as hs

import sdc
from controllers import MPC, NMPC
from controllers.nmpc.powers import library_calls, quicker
from experiments.benchmarks.nmpc_peers import Peer, do_mpc_solver
from experiments.benchmarks.nmpc_problems import reactor_study
from sdc.simulation.kernels import cache
from tests.controllers.nonlinear_plants import UPSETS, built, fermenter_study, jacketed, neutraliser, run, stepping


def closed_loop_cost(study, values):
    """The controller's own cost, summed over the samples of the first run."""
    settings = study.controller
    every = round(settings.sample_time / study.step)
    at = {name: each[::every, 0] for name, each in values.items() if each.ndim > 1}
    steady = {name: each[0] for name, each in at.items()}
    times = settings.sample_time * np.arange(len(at[settings.inputs[0]]) - 1)
    cost = at[settings.economic][1:].sum() if settings.economic else 0.0
    for name, setpoint in study.setpoints.items():
        cost += settings.output_weights[name] * ((at[name][1:] - list(map(setpoint.function, times))) ** 2).sum()
    for name, weight in settings.move_weights.items():
        cost += weight * (np.diff(at[name]) ** 2).sum()
        cost += settings.input_weights.get(name, 0) * ((at[name][1:] - steady[name]) ** 2).sum()
    for name, (_, high) in settings.output_limits.items():
        penalty = settings.slack_penalty[name] if isinstance(settings.slack_penalty, dict) else settings.slack_penalty
        cost += penalty * ((at[name][1:] - high).clip(0) ** 2).sum()
    return cost


#: By do-mpc, with IPOPT at 1e-12: the closed-loop cost, and the inputs of the sixth sample.
REFERENCES = {
    "A": (33.490162, 29.21836, -4385.073),
    "S": (244.31865, 21.42156, -5690.544),
    "U": (360.69922, 8.52823, -1221.846),
    "E": (-385.45054, 19.30078, 0.0),
}


@pytest.mark.slow_variants
@pytest.mark.parametrize("case", REFERENCES)
def test_the_van_de_vusse_reactor_has_do_mpcs_costs(case):
    study = reactor_study(case)
    values = run(study)
    cost, dilution, duty = REFERENCES[case]
    assert closed_loop_cost(study, values) == pytest.approx(cost, rel=1e-3)
    assert values["F"][6, 0] == pytest.approx(dilution, abs=1e-3 * 32)
    assert values["Q"][6, 0] == pytest.approx(duty, abs=1e-3 * 9000)


def under_do_mpc(study, substeps):
    """The study's run under do-mpc with the true state, as `run` gives it at the samples."""
    loop, candidate = built(study)
    peer = Peer(loop, candidate, substeps)
    solve = do_mpc_solver(peer)
    settings = study.controller
    argument = candidate.point.steady[: loop.model.size]
    rows = [*range(loop.model.span["state"].stop), *candidate.point.rows(settings.inputs)]
    states = [peer.steady]
    for time in np.arange(0, study.duration, settings.sample_time):
        setpoints = [study.setpoints[name].function(time) for name in settings.outputs]
        moves = np.pad(solve(states[-1], argument, setpoints), (0, len(settings.limited)))
        states.append(peer.stage(states[-1], moves, argument, setpoints, [0, 1])[0].full()[:, 0])
    arguments = np.tile(argument[:, None], len(states))
    arguments[rows] = np.transpose(states)[: len(rows)]
    every = np.vstack([arguments, loop.model.function(arguments)[2].full()])
    return {name: every[row, :, None] for name, row in loop.model.index.items()}


@pytest.mark.slow
@pytest.mark.parametrize("economic", [None, "loss"])
def test_a_fermenter_on_its_bounds_rates_and_soft_limit_moves_as_under_do_mpc(economic):
    study = fermenter_study(controller={"economic": economic}, tabled=False, step=0.5)  # IPOPT cycles on a kink
    ours = run(study)
    theirs = under_do_mpc(study, 6)
    assert theirs["feed"].max() == pytest.approx(13, abs=1e-4) and theirs["sugar"].max() > 0.9
    assert np.abs(np.diff(theirs["feed"], axis=0)).max() == pytest.approx(1.0, abs=1e-4)
    assert closed_loop_cost(study, ours) == pytest.approx(closed_loop_cost(study, theirs), rel=1e-3)
    for name in ("dilution", "feed"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=5e-3 * np.ptp(theirs[name]))


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "method"), [(1, "rk4"), (500, "rosenbrock")])
def test_a_stiff_plant_is_predicted_implicitly(speed, method):
    controller = NMPC(sample_time=1, output_weights={"inside": 1.0}, move_weights={"steam": 0.05}, terminal_cost=False)
    setpoints = {"inside": stepping(1.5, 15, 0.5)}
    study = sdc.Codesign(
        jacketed(speed),
        decisions={"inside": 1},
        controller=controller,
        setpoints=setpoints,
        costs={},
        duration=30,
        step=1,
    )
    scheme = built(study)[1].law.formulation.prediction.scheme
    assert scheme.method == method
    ours = run(study)
    assert closed_loop_cost(study, ours) == pytest.approx(
        closed_loop_cost(study, run(study, engine="do-mpc")), rel=1e-4
    )
    if speed == 1:
        assert closed_loop_cost(study, ours) == pytest.approx(closed_loop_cost(study, under_do_mpc(study, 8)), rel=1e-3)


def ph_study(algebraic, **changes):
    return sdc.Codesign(
        neutraliser(algebraic),
        decisions={"pH": 7},
        controller=NMPC(
            sample_time=0.5, output_weights={"pH": 1.0}, move_weights={"base": 5.0}, sensors=["salt"], **changes
        ),
        setpoints={"pH": stepping(8.0, 10, 6.2)},
        uncertainty={"acid": sdc.Noise(st.norm(5, 0.1), hold=0.5, correlation_time=5)},
        sensors={"pH": sdc.Sensor(st.norm(0, 0.01), lag=0.3)},
        costs={},
        duration=20,
        step=0.25,
    )


@pytest.mark.slow
def test_an_algebraic_variable_gives_the_moves_of_its_closed_form():
    implicit = run(ph_study(True), range(9))
    np.testing.assert_allclose(implicit["base"], run(ph_study(False), range(9))["base"], atol=1e-6)
    np.testing.assert_allclose(implicit["base"][:, 4:5], run(ph_study(True), [4], "do-mpc")["base"], atol=3e-3)
    assert np.array_equal(implicit["base"][:, 4:5], run(ph_study(True), [4])["base"])
    assert not implicit["failed"].any()


@pytest.mark.slow
def test_a_stiff_plant_with_an_algebraic_variable_starts_up_as_under_do_mpc():
    plant = sdc.Plant("stiff and implicit")
    slow = plant.state("slow", guess=1.0)
    fast = plant.state("fast", guess=1.0)
    flow = plant.algebraic("flow", guess=1.0)
    plant.equation(flow**3 + flow - 2 * fast)
    plant.ode(fast, 200 * (plant.input("valve", bounds=(0, 5), max_rate=0.5) - flow))
    plant.ode(slow, (flow - slow**2) / 4)
    controller = NMPC(
        sample_time=1,
        output_weights={"slow": 1.0},
        move_weights={"valve": 0.1},
        output_limits={"flow": (None, 1.8)},
        sensors=["flow"],
    )
    arguments = {"setpoints": {"slow": stepping(1.3, 6, 0.8)}, "initial": {"slow": 0.7}, "costs": {}}
    study = sdc.Codesign(plant, decisions={"valve": 1.0}, controller=controller, duration=10, step=0.5, **arguments)
    ours = run(study)["valve"]
    assert ours.max() == pytest.approx(1.8, abs=0.01)
    np.testing.assert_allclose(ours, run(study, engine="do-mpc")["valve"], atol=1e-3)


def noisy(frames=None, **changes):
    unit = (frames or {}).get("cells", (1.0, 0.0))[0]
    sensors = {"cells": sdc.Sensor(st.norm(0, 0.02 * unit), lag=0.3), "product": sdc.Sensor(delay=1.25, interval=1)}
    arguments = {
        "uncertainty": UPSETS,
        "sensors": sensors,
        "valve": {"delay": 0.75},
        "controller": {"terminal_cost": True},
    }
    return fermenter_study(frames, **arguments | changes)


def test_no_run_depends_on_its_neighbours():
    together = run(noisy(), range(20))
    order = [13, 2, 19, 7, 0]
    apart = run(noisy(), order)
    assert np.ptp(together["iterations"]) > 0
    for name in ("dilution", "feed", "iterations"):
        assert np.array_equal(apart[name], together[name][..., order])


@pytest.mark.slow
def test_no_unit_or_datum_changes_a_run():
    frames = {
        "cells": (1e3, 2e4),
        "sugar": (1e-4, 0.0),
        "product": (7.0, -300.0),
        "dilution": (60.0, 5.0),
        "feed": (1e-2, 3.0),
    }
    plain = run(noisy(), range(8))
    restated = run(noisy(frames), range(8))
    for name, (unit, datum) in frames.items():
        np.testing.assert_allclose((restated[name] - datum) / unit, plain[name], atol=1e-6 * np.ptp(plain[name]))


@pytest.mark.slow
@pytest.mark.parametrize("tabled", [False, True])
def test_the_do_mpc_engine_follows_with_sensors_dead_time_and_the_terminal_cost(tabled):
    """Some optima lie on the table's kinks, where neither solver converges and both must still move."""
    study = noisy(tabled=tabled, duration=8)
    ours = run(study)
    theirs = run(study, engine="do-mpc")
    for name, span in (("dilution", 0.22), ("feed", 9.0)):
        np.testing.assert_allclose(ours[name], theirs[name], atol=span * (0.02 if tabled else 0.002))
    assert theirs["solves"][0] == 16 and not theirs["failed"][0]
    assert bool(theirs["unconverged"][0]) == tabled


def regulating(**changes):
    controller = {"terminal_cost": True, "input_weights": {}, "output_limits": {}, "slack_penalty": 1.0}
    return noisy(
        **{"controller": controller, "setpoints": {}, "uncertainty": {"activity": UPSETS["activity"]}} | changes
    )


def test_it_leaves_no_offset_far_from_the_steady_state_under_an_unknown_parameter():
    setpoints = {"cells": stepping(4.6, 0, 4.6), "product": stepping(3.9, 0, 3.9)}
    values = run(regulating(setpoints=setpoints, sensors={}, duration=400), range(8))
    np.testing.assert_allclose(values["cells"][-1], 4.6, atol=1e-5)
    np.testing.assert_allclose(values["product"][-1], 3.9, atol=1e-5)
    assert np.ptp(values["dilution"][1]) == 0  # the first move knows nothing of a run's own parameter


@pytest.mark.slow
@pytest.mark.parametrize("economic", [None, "loss"])
def test_a_settled_run_stands_still(economic):
    sensors = {"cells": sdc.Sensor(lag=0.3), "product": sdc.Sensor(delay=1.25, interval=1)}
    study = regulating(sensors=sensors, initial="settled")
    values = run(replace(study, controller=replace(study.controller, economic=economic)), range(20))
    assert np.ptp(values["feed"][0]) > 0.01
    for name in ("cells", "dilution", "feed"):
        np.testing.assert_allclose(values[name], values[name][[0] * 121], rtol=1e-5)


def test_small_deviations_follow_the_linear_mpc_whose_margins_it_reports():
    study = regulating(uncertainty={"strength": stepping(1, 1, 1 + 1e-5)}, sensors={})
    settings = {name: value for name, value in vars(study.controller).items() if name != "economic"}
    linear = replace(study, controller=MPC(**settings))
    theirs = run(linear)["feed"]
    np.testing.assert_allclose(run(study)["feed"], theirs, atol=1e-3 * np.ptp(theirs))
    assert built(study)[1].stability.radius == built(linear)[1].stability.radius


def test_candidates_share_their_machine_code():
    study = fermenter_study()
    run(study)
    loaded = len(cache._ENGINES)
    run(
        replace(
            study,
            decisions={"dilution": 0.18, "feed": 8.0, "activity": 1.1},
            controller=replace(study.controller, horizon=7),
        )
    )
    assert len(cache._ENGINES) == loaded


def draining(**changes):
    """The prediction reaches the logarithm of a negative level, though the plant never does."""
    plant = sdc.Plant("draining tank")
    level = plant.state("level", guess=1.0)
    plant.ode(level, plant.disturbance("feed", 1.0) - plant.input("pump", bounds=(0, 3)) - 0.1 * ca.log(level))
    controller = NMPC(sample_time=0.5, output_weights={"level": 1.0}, move_weights={"pump": 30.0}, feedforward=["feed"])
    feed = sdc.Signal(lambda time: -6.0 if 2 <= time < 2.05 else 1.0)
    return sdc.Codesign(
        plant,
        decisions={"level": 1},
        controller=controller,
        uncertainty={"feed": feed},
        costs={},
        duration=20,
        step=0.05,
        **changes,
    )


def test_a_failed_solve_is_counted_and_the_controller_recovers():
    values = run(draining())
    assert 0 < values["failed"][0] < 5
    assert values["level"][-1, 0] == pytest.approx(1, abs=0.05)


def emptying(law, read, unit=1.0):
    """A tank that is taken almost to empty and back, behind a noisy sensor of its level or of its outflow's `head`."""
    plant = sdc.Plant("emptying tank")
    stated = plant.state("level", guess=unit, bounds=(0, None))
    head = plant.output("head", law(stated) / law(unit))
    plant.ode(stated, unit * (plant.disturbance("feed", 2.0) - 4 * plant.input("valve", bounds=(0, 1)) * head) / 5)
    size = unit if read == "level" else 1.0
    return sdc.Codesign(
        plant,
        decisions={"level": unit},
        controller=NMPC(sample_time=0.5, output_weights={read: 10 / size**2}, move_weights={"valve": 1.0}),
        uncertainty={"feed": sdc.Signal(lambda time: 0.3 if 2 < time < 14 else 2.0)},
        setpoints={read: sdc.Signal(lambda time: size * (0.05 if 2 < time < 14 else 1.0))},
        sensors={read: sdc.Sensor(st.norm(0, 0.05 * size))},
        costs={},
        duration=40,
        step=0.25,
    )


@pytest.mark.parametrize("read", ["level", "head"])
def test_a_root_does_not_fail_a_solve_where_the_estimate_passes_zero(read):
    values = run(emptying(ca.sqrt, read), range(24))
    assert values["level"].min() < 0.01 and not values["failed"].any()
    np.testing.assert_allclose(values["level"][-20:].mean(axis=0), 1, atol=0.1)


@pytest.mark.slow
def test_the_continuation_of_a_root_depends_on_no_unit():
    restated = run(emptying(lambda level: level**0.6, "level", 1000.0), range(8))
    plain = run(emptying(lambda level: level**0.6, "level"), range(8))
    assert np.median(np.abs(restated["valve"] - plain["valve"]).max(axis=0)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("read", ["level", "head"])
@pytest.mark.parametrize(("engine", "runs"), [("compiled", 48), ("do-mpc", 1)])
def test_a_filter_that_has_lost_its_estimate_finds_it_again(read, engine, runs):
    """The root is written so that it has no continuation."""
    values = run(emptying(lambda level: ca.exp(ca.log(level) / 2), read), range(runs), engine)
    assert values["failed"].any()
    np.testing.assert_allclose(values["level"][-20:].mean(axis=0), 1, atol=0.1)


@pytest.mark.slow
def test_the_standalone_controller_holds_a_manual_input_and_survives_a_bad_reading():
    from controllers.nmpc.standalone import Controller

    numbers = json.loads(json.dumps(built(fermenter_study())[1].law.numbers(), allow_nan=False))
    controller = Controller(numbers)
    steady = numbers["steady"]
    assert controller.step(steady) == pytest.approx({"dilution": 0.2, "feed": 9.0}, rel=1e-6)
    moved = controller.step(steady, {"cells": 5.0}, manual={"feed": 8.0})
    assert moved["feed"] == 8.0 and moved["dilution"] < 0.2
    assert controller.step(steady | {"cells": np.nan}) == moved and controller.status == "bad reading"
    assert controller.step(steady) == moved and controller.status == "automatic"


@given(hs.floats(1e-6, 1e6), hs.sampled_from([-1.75, -0.5, 0.25, 0.8, 1.5, 3.0]))
def test_a_rewritten_power_keeps_its_value_and_its_slope_at_zero(value, exponent):
    x = ca.SX.sym("x")
    power = ca.Function("power", [x], [ca.vertcat(x**exponent, ca.jacobian(x**exponent, x), 10 ** (x / 1e5))])
    for at in (value, 0.0):
        np.testing.assert_allclose(quicker(power)(at), power(at), rtol=1e-13)
    assert library_calls(quicker(power)) == 2 * (exponent == 0.8)

"""The Kalman filter and the terminal cost, on plants that no constant of theirs was tuned on."""

import runpy
from dataclasses import replace

import casadi as ca
import control
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as some
from scipy.linalg import solve_discrete_are

import sdc
from controllers import MPC
from controllers.mpc.riccati import kalman_gain
from experiments.evidence import lqg
from sdc.simulation import variation
from sdc.simulation.drawing.noise import draw as draw_noise
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.linear.stability import loop_matrix
from sdc.studies.fingerprint import describe
from tests.commands import invoke
from tests.controllers.linear_plants import POLES, load_step, random_plant, study_of, wandering
from tests.small import disagreement, mpc, step_at, tank_study

SHAPES = [(1, 1), (2, 2), (2, 1), (1, 2), (3, 2)]


def built(study, **design):
    return study._problem.candidate(study._space.complete(design))


def own_units(study, frames):
    """With the same substeps in any units, which `simulate` would choose by the variables' sizes."""
    loop = study._problem.loop
    run = CompiledEngine().simulate(loop, built(study), loop.block(0, "test", [0]), traced=1).trace[:, :, 0]
    return np.array([(run[:, loop.model.index[name]] - datum) / unit for name, (unit, datum) in frames.items()])


@pytest.mark.slow
@settings(max_examples=15, phases=[Phase.generate])
@given(seed=some.integers(0, 10**6), kind=some.sampled_from(list(POLES)), shape=some.sampled_from(SHAPES))
def test_a_load_step_leaves_no_offset_in_any_units_and_from_any_datum(seed, kind, shape):
    system = random_plant(seed, kind, *shape)
    # Next to a zero at the origin, an offset takes as long to go as that zero says.
    whole = np.block([[system.A, system.B], [system.C, np.zeros(shape[::-1])]])
    assume(np.linalg.svd(whole, compute_uv=False).min() > 0.02)
    study, frames = study_of(system, load_step, duration=1500)
    plain = own_units(study, frames)
    outputs = plain[[name.startswith("y") for name in frames]]
    assert np.abs(outputs[:, -1]).max() < 1e-4 * np.abs(outputs).max()
    restated = own_units(*study_of(system, load_step, seed, duration=1500))
    np.testing.assert_allclose(restated, plain, atol=1e-6 * np.abs(plain).max())


@pytest.mark.slow
@settings(max_examples=25)
@given(seed=some.integers(0, 10**6), kind=some.sampled_from(list(POLES)), shape=some.sampled_from(SHAPES))
def test_the_loop_under_noise_is_stable_and_the_same_in_any_units(seed, kind, shape):
    system = random_plant(seed, kind, *shape)
    plain, restated = (built(study_of(system, wandering, units, noisy=True)[0]).stability for units in (None, seed))
    assert plain.stable and plain.neutral == restated.neutral == max(shape[0] - shape[1], 0)
    assert restated.radius == pytest.approx(plain.radius, rel=1e-5)


def test_the_lqg_bound_is_the_published_one():
    assert [lqg.lqg_cost(0, 0.1), lqg.lqg_cost(0.1, 1), lqg.lqg_cost(1, 10)] == pytest.approx(
        [0.02731, 0.09476, 0.34120], abs=1e-5
    )


@pytest.mark.slow_variants
@pytest.mark.parametrize(("horizon", "moves"), [(10, 5), (30, 10)])
@pytest.mark.parametrize("weight", lqg.WEIGHTS)
def test_the_cost_is_near_the_lqg_bound_and_no_worse_than_the_best_pis(weight, horizon, moves):
    costs = {noise: lqg.mpc_cost(noise, weight, horizon=horizon, control_horizon=moves) for noise in lqg.NOISES}
    assert all(1 < cost / lqg.lqg_cost(noise, weight) < 1.25 for noise, cost in costs.items())
    assert all(costs[noise] < 1.03 * lqg.best_pi_cost(noise, weight) for noise in (0, 0.02))


def test_a_long_run_has_the_cost_of_the_linear_loop():
    run = lqg.study(0.1, 1.0, duration=20_000).simulate()
    assert run["y"].var() + run["u"].diff().var() == pytest.approx(lqg.mpc_cost(0.1, 1.0), rel=0.05)


def tank(leak=0.0, **more):
    plant = sdc.Plant("tank")
    level = plant.state("level", guess=2.0)
    inflow = plant.disturbance("feed", 1.0) * plant.parameter("meter", 1.0)
    plant.ode(level, (inflow - plant.input("pump", bounds=(0, 5))) / 10 - leak * level)
    usual = {"controller": mpc("level", "pump", sample_time=1), "uncertainty": {"feed": step_at(0, 1.0, 1.5)}}
    return sdc.Codesign(plant, decisions={"level": 2.0}, costs={}, step=1, **usual | {"duration": 200} | more)


def test_a_horizon_over_which_an_unstable_plant_outgrows_the_digits_is_refused():
    def level(horizon):
        plant = sdc.Plant("runaway")
        x = plant.state("x")
        plant.ode(x, 0.3 * x + 0.1 * (plant.input("u") + plant.disturbance("d", 0.0)))
        controller, load = mpc("x", "u", sample_time=1, horizon=horizon), {"d": step_at(1, 0.0, 1.0)}
        study = sdc.Codesign(
            plant, decisions={"x": 0}, controller=controller, uncertainty=load, costs={}, duration=100, step=1
        )
        return study.simulate()["x"]

    assert abs(level(92).iloc[-1]) < 1e-3
    with pytest.raises(sdc.SolverError, match="horizon to at most 92 samples"):
        level(93)


def test_a_leak_that_hardly_changes_the_plant_hardly_changes_the_loop():
    tight = tank().simulate()["level"]
    assert tight.iloc[-1] == pytest.approx(2, abs=1e-9)
    for leak in (1e-14, 1e-10, 1e-7):
        np.testing.assert_allclose(tank(leak).simulate()["level"], tight, atol=1e-5)


@pytest.mark.parametrize("observer", ["kalman", "unit"])
def test_a_reactor_whose_level_feeds_the_other_states_has_no_offset(observer):
    plant = sdc.Plant("reactor")
    c, t, h = plant.state("c", guess=0.9), plant.state("t", guess=320.0), plant.state("h", guess=0.6)
    feed, section, rate = plant.disturbance("feed", 0.1), 0.15, 7.2e10 * ca.exp(-8750 / t) * c
    plant.ode(c, feed * (1 - c) / (section * h) - rate)
    plant.ode(t, feed * (350 - t) / (section * h) + 209 * rate + 2.1 * (plant.input("coolant", guess=300) - t))
    plant.ode(h, (feed - plant.input("out", bounds=(0, 0.3))) / section)
    weights = {"output_weights": {"c": 1.3, "h": 2.3}, "move_weights": {"coolant": 1e-5, "out": 100.0}}
    study = sdc.Codesign(
        plant,
        decisions={"coolant": 300, "h": 0.66},
        controller=MPC(sample_time=1, horizon=20, control_horizon=5, observer=observer, **weights),
        uncertainty={"feed": step_at(5, 0.1, 0.104)},
        costs={},
        duration=400,
        step=0.25,
    )
    run = study.simulate()[["c", "h"]]
    assert built(study).stability.stable
    np.testing.assert_allclose(run.iloc[-1], run.iloc[0], atol=1e-4)


@pytest.mark.parametrize(
    "uncertainty",
    [{"meter": st.norm(1, 0.2)}, {"meter": st.cauchy(1, 0.02)}, {"feed": sdc.Signal(lambda t: 1.0)}, {}],
    ids=["a parameter", "no variance", "no change", "nothing"],
)
def test_it_is_offset_free_whatever_the_study_states(uncertainty):
    study = tank(uncertainty=uncertainty, setpoints={"level": step_at(3, 2.0, 2.5)})
    assert study.simulate()["level"].iloc[-1] == pytest.approx(2.5, abs=1e-8)


def test_a_load_is_estimated_where_it_enters_so_an_unmeasured_variable_is_right():
    plant = sdc.Plant("series")
    first, second = plant.state("first"), plant.state("second")
    plant.ode(first, plant.input("u") - first)
    plant.ode(second, first + plant.disturbance("d", 0.0) - second)
    controller = mpc("second", "u", output_limits={"first": (-0.5, None)}, slack_penalty={"first": 1e7})
    uncertainty = {"d": step_at(1, 0.0, 1.0)}
    study = sdc.Codesign(
        plant, decisions={"u": 0}, controller=controller, uncertainty=uncertainty, costs={}, duration=60, step=0.5
    )
    assert study.simulate()["first"].iloc[-1] == pytest.approx(-0.5, abs=0.015)


def test_more_noise_and_less_disturbance_weight_are_the_same_to_the_filter():
    def gain(noise, weight):
        controller = mpc("level", "pump", sample_time=1, disturbance_weight=sdc.Range(0.01, 100))
        study = tank(controller=controller, sensors={"level": st.norm(0, noise)})
        return built(study, disturbance_weight=weight).law.correction[0, 0, 0]

    assert gain(0.01, 0.25) == pytest.approx(gain(0.02, 1), rel=1e-3)
    assert gain(0.02, 1) < 0.9 * gain(0.02, 25)


def test_a_periodic_gain_is_where_the_filters_recursion_ends():
    rng = np.random.default_rng(3)
    A, cycle, P = rng.normal(size=(4, 4)) / 2, rng.normal(size=(3, 2, 4)), np.eye(4)
    cycle[1:, 0] = 0
    gains = []
    for C in [*cycle] * 200:
        gains.append(P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(2)))
        P = A @ (P - gains[-1] @ C @ P) @ A.T + np.eye(4)
    np.testing.assert_allclose(kalman_gain(A, cycle, np.eye(4)), gains[-3:], atol=1e-9)


@pytest.mark.parametrize(
    "sensor", [{"delay": 0.25}, {"delay": 1.25, "interval": 0.75}, {"delay": 0.5, "interval": 2}, {"lag": 1.0}]
)
def test_the_linear_model_predicts_every_fresh_reading(sensor):
    plant = sdc.Plant("lead")
    x, u = plant.state("x"), plant.input("u", delay=0.75)
    plant.ode(x, (u - x) / 2)
    plant.output("y", x + 0.2 * u)

    def inputs(weight):
        """An exact model leaves the filter nothing to correct, so its gain changes no move."""
        study = sdc.Codesign(
            plant,
            decisions={"u": 0},
            controller=mpc("y", "u", disturbance_weight=weight),
            sensors={"y": sdc.Sensor(st.norm(0, 1e-12), **sensor)},
            setpoints={"y": step_at(1, 0.0, 1.0)},
            costs={},
            duration=15,
            step=0.025,
        )
        return study.simulate()["u"]

    np.testing.assert_allclose(inputs(1e-12), inputs(1), atol=1e-3 if "lag" in sensor else 1e-6)


def analysed_tank():
    noise = sdc.Noise(st.norm(0, 0.002), correlation_time=10)
    return tank_study(
        controller=mpc(sensors=["outflow"], output_limits={"level": (None, 1.01)}),
        uncertainty={"feed": sdc.Noise(st.norm(2, 0.2), correlation_time=3), "k": st.norm(4, 0.1)},
        sensors={"level": sdc.Sensor(st.norm(0, 0.002), delay=0.75, lag=0.3, interval=1.5), "outflow": noise},
        duration=10,
    )


@pytest.mark.slow
def test_the_engines_agree_with_a_slow_analyser_and_a_drifting_meter():
    assert disagreement(analysed_tank(), {"area": 5}) < 1e-5


def test_the_exported_controller_repeats_the_moves_between_an_analysers_readings(tmp_path, no_report):
    study = tank(sensors={"level": sdc.Sensor(interval=3)}, duration=12)
    study.evaluate(runs=2, workers=1, out=tmp_path / "result")
    invoke("export", tmp_path / "result", "--out", tmp_path / "tuned.py")
    controller, run = runpy.run_path(str(tmp_path / "tuned.py"))["build"](), study.simulate()
    moves = [controller.step({"level": run["level"].iloc[k - k % 3]})["pump"] for k in range(12)]
    np.testing.assert_allclose(moves, run["pump"].iloc[1:], atol=1e-5)


def test_the_cycles_matrix_has_the_modes_of_the_free_response():
    kick = {"feed": sdc.Signal(lambda t: 1.0 + 0.1 * (t < 1))}
    study = tank(uncertainty=kick, sensors={"level": sdc.Sensor(delay=1, interval=4)})
    candidate, error = built(study), study.simulate()["level"].to_numpy()[4::4] - 2
    polynomial = np.poly(loop_matrix(candidate.point, study.controller, candidate.law.feedback())).real
    assert np.abs(np.convolve(error, polynomial, "valid")).max() < 1e-8 * np.abs(error).max()


def inverse_response(**more):
    plant = sdc.Plant("inverse response")
    slow, fast, u = plant.state("slow"), plant.state("fast"), plant.input("u")
    plant.ode(slow, (u - slow) / 40)
    plant.ode(fast, (u - fast) / 5)
    plant.output("y", 2 * slow - fast)
    controller = mpc("y", "u", sample_time=1, **more)
    return sdc.Codesign(plant, decisions={"u": 0}, controller=controller, costs={}, duration=10, step=1)


def test_a_horizon_that_ends_within_an_inverse_response_needs_the_terminal_cost():
    assert built(inverse_response()).stability.stable
    with pytest.raises(sdc.SolverError, match="unstable"):
        built(inverse_response(terminal_cost=False))


def test_with_every_move_free_the_terminal_cost_gives_the_lq_regulator():
    plant = control.c2d(control.ss(np.diag([-1 / 40, -1 / 5]), [[1 / 40], [1 / 5]], [[2, -1]], 0), 1)
    A, B, C = np.block([[plant.A, plant.B], [0, 0, 1]]), np.append(plant.B, 1)[:, None], np.append(plant.C, 0)
    P = solve_discrete_are(A, B, np.outer(C, C), 1)
    law = built(inverse_response(horizon=2, control_horizon=2)).law
    np.testing.assert_allclose(law.qp.free[0, :3], -(B.T @ P @ A / (1 + B.T @ P @ B))[0], rtol=1e-7)


def test_records_are_summed_up_by_their_variance_and_correlation_time():
    noise = sdc.Noise(st.norm(1, 0.1), hold=1, correlation_time=8)
    values = draw_noise(noise, np.random.default_rng(0), 1, 1.0, 20_000).values[0]
    log = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=len(values), freq="h"), "feed": values})
    records = sdc.Records(log, ["feed"], block="20 d")
    study = replace(tank_study(), uncertainty={"feed": records["feed"]}, duration=500)
    found = study._problem.loop.scenario.variations["value", "feed"]
    assert tuple(found) == pytest.approx(tuple(variation.of_noise(noise, 1.0)), rel=0.15)


def test_a_checkpoint_tells_the_observers_apart_and_takes_an_unnamed_one_for_the_unit_observer():
    assert "observer" not in describe(mpc(observer="unit"))
    assert "observer='kalman'" in describe(mpc())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observer": "Kalmann"}, "Did you mean 'kalman'"),
        ({"disturbance_weight": sdc.Range(0, 1)}, "disturbance_weight must be positive"),
        ({"terminal_cost": 2.0}, "True, False or None"),
        ({"output_limits": {"level": (0, 2)}, "slack_penalty": {}}, "leaves out 'level'"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(sdc.InputError, match=message):
        mpc(**changes)


def test_a_late_and_noisy_feed_forward_still_helps_and_leaves_no_offset():
    def error(**more):
        controller = mpc("level", "pump", sample_time=1, **more)
        sensors = {"level": sdc.Sensor(delay=8)} | {
            name: sdc.Sensor(st.norm(0.1, 1e-5), 2) for name in more.get("feedforward", ())
        }
        return (tank(controller=controller, sensors=sensors).simulate()["level"] - 2).abs()

    helped = error(feedforward=["feed"])
    assert helped.max() < 0.6 * error().max() and helped.iloc[-1] < 1e-3

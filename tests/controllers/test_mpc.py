from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

import sdc
from controllers import MPC
from controllers.mpc.riccati import kalman_gain
from experiments import wastewater_c_mpc
from experiments.benchmarks.designs import C_MPC
from sdc.simulation.engines.selection import CompiledEngine
from tests.small import disagreement, mpc, step_at, tank_study


@given(seed=some.integers(0, 1000), size=some.integers(1, 8), outputs=some.integers(1, 3))
def test_kalman_gain_matches_scipy(seed, size, outputs):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(size, size)) / np.sqrt(size), rng.normal(size=(outputs, size))
    P = solve_discrete_are(A.T, C.T, np.eye(size), np.eye(outputs))
    np.testing.assert_allclose(
        kalman_gain(A, C, np.eye(size)), P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(outputs)), atol=1e-6
    )


@pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
@pytest.mark.parametrize(("rate", "ceiling", "input_weight"), [(9, 9, 0), (0.4, 9, 0), (9, 0.8, 0), (9, 9, 0.5)])
def test_first_move_minimises_the_stated_objective(engine, rate, ceiling, input_weight):
    plant = sdc.Plant("lag")
    x = plant.state("x")
    plant.ode(x, plant.input("u", max_rate=rate) - x)
    limits = {"input_weights": {"u": input_weight}, "output_limits": {"x": (None, ceiling)}, "slack_penalty": 50}
    controller = mpc("x", "u", 3.0, 1.0, horizon=6, control_horizon=2, **limits)
    settings = {"setpoints": {"x": sdc.Signal(lambda t: 1.0)}, "costs": {}, "duration": 1, "step": 0.25}
    run = sdc.Codesign(plant, decisions={"u": 0.0}, controller=controller, **settings).simulate(engine=engine)

    def objective(moves):
        state, inputs, course = 0.0, np.cumsum([*moves, 0, 0, 0, 0]), []
        for u in inputs:
            state = np.exp(-1) * state + (1 - np.exp(-1)) * u
            course.append(state)
        tracking = 3 * np.sum((np.array(course) - 1) ** 2) + input_weight * inputs @ inputs
        return tracking + moves @ moves + 50 * max(max(course) - ceiling, 0) ** 2

    options = {"xatol": 1e-9, "fatol": 1e-14}
    best = minimize(objective, [0.1, 0.1], method="Nelder-Mead", bounds=[(-rate, rate)] * 2, options=options)
    assert run["u"].iloc[1] == pytest.approx(best.x[0], abs=1e-5)


def test_engines_agree_with_input_rate_and_soft_limits_active():
    study = wastewater_c_mpc.study()
    surge = sdc.Signal(lambda t: 1900.0 if 10 <= t < 14 else 80.0)
    study = replace(study, duration=60, uncertainty=study.uncertainty | {"inflow_biomass": surge})
    run = study.simulate(C_MPC)
    assert run["underflow"].min() == pytest.approx(50)
    assert run["underflow"].diff().abs().max() == pytest.approx(200)
    assert run["biomass"].max() > 2410 or run["biomass"].min() < 2360
    assert disagreement(study, C_MPC) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_engines_agree_with_weights_decades_apart(seed):
    study = replace(wastewater_c_mpc.study(), duration=12)
    tuning = {
        name: 10 ** np.random.default_rng([seed, i]).uniform(-4, 4) for i, name in enumerate(study.controller.tuning)
    }
    assert disagreement(study, C_MPC | tuning) < 1e-5


def test_every_run_of_a_block_agrees_with_daqp():
    pytest.importorskip("daqp")
    from experiments.benchmarks.baseline import numpy_daqp

    problem = replace(wastewater_c_mpc.study(), duration=40)._problem
    candidate, block = problem.candidate(C_MPC), problem.loop.block(0, "test", range(100))
    theirs, _ = numpy_daqp(problem.loop, candidate, block)
    np.testing.assert_allclose(CompiledEngine().simulate(problem.loop, candidate, block).highest, theirs, rtol=1e-6)


def test_feed_forward_moves_before_the_level_does():
    def first_move(**more):
        study = tank_study(controller=mpc(**more), uncertainty={"feed": step_at(1, 2.0, 2.4)})
        return study.simulate({"area": 5})["valve"][1.25] - 0.5

    assert first_move() == pytest.approx(0, abs=1e-12)
    assert first_move(feedforward=["feed"]) > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control_horizon": 11}, "exceeds horizon"),
        ({"move_weights": {"valve": 0}}, "move_weight.valve must be positive"),
        ({"output_weights": {}}, "output_weights= is empty"),
        ({"output_weights": {"level": sdc.Range(-1, 1)}}, "zero or more"),
        ({"input_weights": {"valv": 1}}, "Did you mean 'valve'"),
        ({"feedforward": "feed"}, r"a list, such as \['feed'\]"),
        ({"output_limits": {"level": (2, 1)}}, "reversed"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(sdc.InputError, match=message):
        MPC(**{"sample_time": 1, "output_weights": {"level": 1}, "move_weights": {"valve": 1}} | changes)

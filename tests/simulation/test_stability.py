import sys

import numpy as np
import pytest

import sdc
from controllers import MPC
from experiments import quadruple_tank
from sdc.simulation.linear.lyapunov import common_lyapunov
from tests.small import mpc, pi, tank_study


def test_lyapunov_function_is_found_where_neither_loops_own_would_do():
    loops = [
        np.array([[0.5, 0.0], [0.0, 0.5]]),
        np.array([[0.5, 30.0], [0.0, 0.6]]),
        np.array([[0.7, -9.0], [0.001, 0.2]]),
    ]
    pytest.importorskip("cvxpy")
    weight = common_lyapunov(loops)
    assert np.linalg.eigvalsh(weight).min() > 0
    assert all(np.linalg.eigvalsh(weight - loop.T @ weight @ loop).min() > 0 for loop in loops)


def test_two_stable_matrices_whose_product_is_unstable_share_none():
    loop = np.array([[0.5, 1.5], [0.0, 0.5]])
    assert np.abs(np.linalg.eigvals(loop @ loop.T)).max() > 1
    pytest.importorskip("cvxpy")
    assert common_lyapunov([loop]) is not None
    assert common_lyapunov([loop, loop.T]) is None


def stability(study, design):
    return study.evaluate(design, runs=20, workers=1).details["stability"]


def test_a_pi_loops_eigenvalues_are_the_roots_of_its_polynomial():
    report = stability(tank_study(controller=pi(gain=0.3, integral_time=5.0)), {"area": 5})
    pole = np.exp(-0.2 * 0.5)
    gain = 4 * (1 - pole) * 0.3
    roots = np.roots([1, -1 - pole + gain * 1.1, pole - gain])
    assert report["radius"] == pytest.approx(np.abs(roots).max())
    pytest.importorskip("cvxpy")
    assert (report["neutral_modes"], report["gain_rank"], report["lyapunov"]["found"]) == (0, 1, True)
    assert report["gain"] == [[pytest.approx(-4)]]


def test_without_cvxpy_the_result_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.setattr("sdc.simulation.linear.lyapunov._proves", lambda *_: False)  # so that a solver is needed
    verdict = stability(tank_study(), {"area": 5})["lyapunov"]
    assert verdict["found"] is None and "pip install cvxpy" in verdict["message"]


@pytest.mark.slow
def test_relative_gain_of_the_quadruple_tank_is_its_closed_form():
    design = {"area_1": 28, "area_2": 32, "output_weight.level_1": 1, "output_weight.level_2": 1}
    rga = stability(quadruple_tank.study(), design)["rga"]
    assert rga[0][0] == pytest.approx(0.7 * 0.6 / (0.7 + 0.6 - 1), rel=1e-5)


@pytest.mark.parametrize(("input_weights", "neutral"), [({}, 1), ({"b": 0.1}, 0)])
def test_a_spare_input_is_a_neutral_mode_until_it_has_a_weight(input_weights, neutral):
    plant = sdc.Plant("two inputs")
    x = plant.state("x")
    plant.ode(x, plant.input("a") + 2 * plant.input("b") - x)
    weights = {"output_weights": {"x": 1}, "move_weights": {"a": 1, "b": 1}, "input_weights": input_weights}
    study = sdc.Codesign(
        plant, decisions={"a": 1, "b": 1}, controller=MPC(sample_time=1, **weights), costs={}, duration=4, step=1
    )
    report = stability(study, {})
    assert report["neutral_modes"] == neutral and report["radius"] < 0.99
    pytest.importorskip("cvxpy")
    assert report["lyapunov"]["found"] == (not neutral)
    assert sum(abs(complex(*value) - 1) < 1e-9 for value in report["eigenvalues"]) == neutral


def test_an_unstable_loop_is_an_error():
    with pytest.raises(sdc.SolverError, match="unstable"):
        tank_study(controller=pi(gain=50)).evaluate({"area": 5})


@pytest.mark.slow
def test_the_linear_loop_has_the_modes_of_the_free_response_under_mpc():
    kick = {"feed": sdc.Signal(lambda t: 2.001 if t < 1 else 2.0)}
    study = tank_study(controller=mpc(weight=1e-3), uncertainty=kick, duration=100)
    error = (study.simulate({"area": 5})["level"] - 1).to_numpy()[4::2]
    eigenvalues = [complex(*value) for value in stability(study, {"area": 5})["eigenvalues"]]
    assert np.abs(np.convolve(error, np.poly(eigenvalues).real, "valid")).max() < 1e-6 * np.abs(error).max()

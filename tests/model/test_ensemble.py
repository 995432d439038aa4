import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import sdc
from sdc.model.plant import freeze
from sdc.model.steady.ensemble import Ensemble, solve_each
from sdc.model.steady.system import SteadyStateSystem


def lambert():
    plant = sdc.Plant("lambert")
    a = plant.parameter("a", 1.0)
    w = plant.algebraic("w", guess=0.5)
    plant.equation(w * ca.exp(w) - a)
    plant.output("square", w**2 + a)
    return Ensemble(SteadyStateSystem(freeze(plant), []), ["w", "square"])


def test_roots_match_the_lambert_function_and_samples_without_one_are_nan():
    a = np.concatenate([np.linspace(-1, 5, 400), [50, 1e4]])
    values = pickle.loads(pickle.dumps(lambert())).solve(a[:, None], np.array([1.0]))
    exists = a > -1 / np.e
    assert np.isnan(values[~exists]).all()
    assert values[exists, 0] == pytest.approx(lambertw(a[exists]).real, abs=1e-8)


def test_slopes_pass_through_the_solve():
    ensemble, a = lambert(), np.array([[0.5], [2.0]])
    w = lambertw(a[:, 0]).real
    slope = w / (a[:, 0] * (1 + w))
    assert ensemble.jacobians(w[:, None], a, [0])[:, :, 0] == pytest.approx(np.column_stack([slope, 2 * w * slope + 1]))


def test_an_explicit_plant_fails_only_where_it_is_undefined():
    plant = sdc.Plant("root")
    plant.output("y", ca.sqrt(plant.parameter("a", 1.0)))
    ensemble = Ensemble(SteadyStateSystem(freeze(plant), []))
    knowns = np.array([[4.0], [-1.0]])
    np.testing.assert_equal(ensemble.solve(knowns, np.array([1.0])), [[4, 2], [np.nan, np.nan]])
    assert ensemble.jacobians(np.zeros((1, 0)), knowns[:1], [0]).ravel() == pytest.approx([1, 0.25])


def test_a_held_level_fails_where_the_valve_saturates():
    plant = sdc.Plant("tank")
    level, valve = plant.state("level"), plant.input("valve", bounds=(0, 1))
    plant.ode(level, plant.disturbance("feed", 2.0) - 4 * valve * ca.sqrt(level))
    ensemble = Ensemble(SteadyStateSystem(freeze(plant), ["level"]), ["valve"])
    values = ensemble.solve(np.array([[3.0, 1.0], [5.0, 1.0]]), np.array([2.0, 1.0]))
    assert values[:, 0] == pytest.approx([0.75, np.nan], nan_ok=True)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(1, 6), st.integers(0, 1000))
def test_a_singular_system_spoils_no_other(size, seed):
    rng = np.random.default_rng(seed)
    matrices, right = rng.normal(size=(5, size, size)) + 4 * np.eye(size), rng.normal(size=(5, size, 2))
    expected = np.linalg.solve(matrices, right)
    matrices[seed % 5], expected[seed % 5] = 0, np.nan
    answers = solve_each(ca.Sparsity.dense(size, size), matrices.transpose(0, 2, 1).reshape(5, -1), right)
    assert answers == pytest.approx(expected, nan_ok=True)

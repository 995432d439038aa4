"""Steady states and slopes of plants with kinks."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.linalg import expm

import sdc
from sdc.model.linear import Linear
from sdc.model.plant import freeze
from sdc.model.steady.continuation import follow
from sdc.model.steady.system import SteadyStateSystem
from sdc.model.symbolic import kinks
from tests.thickener import SPELLINGS, steady, thickener


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_blanket_is_followed_up_through_the_layers(spelling):
    balance = SteadyStateSystem(freeze(thickener(spelling)), ["draw"])
    start = balance.known({"draw": 12})
    root, depths = balance.solve(start), set()
    for waste in (0.04, 0.024, 0.02, 0.0185, 0.0177):
        found = follow(balance, root, start, balance.known({"draw": 12, "waste": waste}))
        np.testing.assert_allclose(found, steady(waste), rtol=1e-8)
        depths.add(int((found[:-1] > 1000).sum()))
    assert len(depths) >= 3


def test_the_slope_on_a_kink_is_the_mean_of_its_sides():
    plant = sdc.Plant("twins")
    u, x, y = plant.input("u"), plant.state("x", guess=1.0), plant.state("y", guess=1.0)
    plant.ode(x, u - x)
    plant.ode(y, u * (1 + 1e-13) - y)
    plant.output("least", ca.if_else(x < y, x, y))
    assert plant.linearize(u=0.3).C[0] == pytest.approx([0.5, 0.5])


def test_a_branch_that_folds_on_a_kink_ends_there():
    plant = sdc.Plant("hysteresis")
    x = plant.state("x", guess=-3.0)
    plant.ode(x, plant.input("u") - x + 2 * ca.fmin(ca.fmax(x, -1), 1))
    balance = SteadyStateSystem(freeze(plant), ["u"])
    start = balance.known({"u": -1})
    assert follow(balance, balance.solve(start), start, balance.known({"u": 0.9})) == pytest.approx([-1.1])
    with pytest.raises(sdc.SolverError, match="branch ends"):
        follow(balance, balance.solve(start), start, balance.known({"u": 1.5}))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(some.floats(-5, 5), some.floats(-5, 5))
def test_rounding_vanishes_with_its_width_and_stays_finite(first, second):
    pair, width = ca.SX.sym("pair", 2), ca.SX.sym("width")
    a, b = pair.elements()
    terms = [
        ca.fmin(a, b),
        ca.fmax(a, 2),
        ca.fabs(a - b),
        ca.if_else(a > b, a, b),
        ca.if_else(a > 1, (a - 1) ** 1.5, 0),
    ]
    exact = ca.Function("exact", [pair], [ca.vertcat(*terms)])
    smooth = ca.Function("smooth", [pair, width], kinks.rounded(exact, [pair], width))
    np.testing.assert_allclose(smooth([first, second], 1e-9), exact([first, second]), atol=1e-8)
    assert np.isfinite(smooth([first, second], 0.1).full()).all()


def test_a_large_stiff_model_is_sampled_as_scipy_does_it_in_any_units():
    rng, size = np.random.default_rng(0), 60
    A = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.1) - np.diag(np.geomspace(1e-3, 300, size))
    B, units = rng.normal(size=(size, 2)), 10 ** rng.uniform(-4, 4, (size, 1))
    none = np.zeros((0, 0))
    held = Linear(units * A / units.T, units * B, B[:, :0], none, none, none, np.zeros(2)).discretize(0.7)
    expected = expm(0.7 * np.vstack([np.hstack([A, B]), np.zeros((2, size + 2))]))[:size]
    np.testing.assert_allclose(np.hstack([held.A * units.T, held.B]) / units, expected, atol=1e-12)

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy import signal

import sdc
from tests.small import tank


@given(valve=some.floats(1e-3, 1), feed=some.floats(1e-2, 1e2))
def test_steady_state_is_the_closed_form_however_poor_the_guess(valve, feed):
    steady = tank().steady_state(valve=valve, feed=feed)
    assert steady["level"] == pytest.approx((feed / (4 * valve)) ** 2, rel=1e-9)
    assert steady["outflow"] == pytest.approx(feed, rel=1e-9)


def test_a_fixed_state_or_output_has_its_input_solved_for():
    plant = tank()
    plant.output("head", 2 * plant._expressions["level"])
    assert plant.steady_state(level=4.0)["valve"] == pytest.approx(0.25)
    assert plant.steady_state(head=8.0)["valve"] == pytest.approx(0.25)
    with pytest.raises(sdc.SolverError, match="needs valve = 5, outside its bounds"):
        plant.steady_state(level=0.01)


@pytest.mark.parametrize(
    "rate", [lambda x: 1 + x**2, lambda x: ca.exp(-x), lambda x: 1 / x, lambda x: ca.sqrt(-1 - x**2)]
)
def test_a_plant_without_a_steady_state_is_an_error_and_not_a_number(rate):
    plant = sdc.Plant("restless")
    x = plant.state("x")
    plant.ode(x, rate(x))
    with pytest.raises(sdc.SolverError, match="No steady state"):
        plant.steady_state()


def test_linearisation_is_exact_with_disturbance_gain_and_feed_through():
    linear = tank().linearize(valve=0.25)  # level 4
    expected = {"A": -0.05, "B": -1.6, "Bd": 0.2, "C": 0.25, "D": 8.0, "Dd": 0.0}
    assert {name: getattr(linear, name).item() for name in expected} == pytest.approx(expected)


def test_algebraic_variables_are_eliminated():
    plant = sdc.Plant("dae")
    x, z, u = plant.state("x"), plant.algebraic("z"), plant.input("u")
    plant.ode(x, u - z)
    plant.equation(z**3 - x - u)
    plant.output("y", z)
    linear = plant.linearize(u=2.0)  # z = 2, so dz = (dx + du) / 12
    assert np.ravel([linear.A, linear.B, linear.C, linear.D]) == pytest.approx(np.array([-1, 11, 1, 1]) / 12)


@pytest.mark.slow
@given(seed=some.integers(0, 1000), step=some.floats(0.01, 2))
def test_zero_order_hold_matches_scipy(seed, step):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(3, 3)) - 4 * np.eye(3), rng.normal(size=(3, 2))
    plant = sdc.Plant("linear")
    x = ca.vertcat(*(plant.state(f"x{i}") for i in range(3)))
    rates = ca.DM(A) @ x + ca.DM(B) @ ca.vertcat(plant.input("u"), plant.disturbance("d", 1.0))
    for i in range(3):
        plant.ode(x[i], rates[i])
    held = plant.linearize(u=1.0).discretize(step)
    theirs = signal.cont2discrete((A, B, np.eye(3), np.zeros((3, 2))), step)
    np.testing.assert_allclose(np.hstack([held.A, held.B, held.Bd]), np.hstack(theirs[:2]), atol=1e-12)


def test_named_options_pick_their_expression():
    plant = sdc.Plant("either")
    plant.output("y", plant.choice("unit", ["small", "large"])({"small": 1, "large": 5}))
    assert [plant.steady_state(**values)["y"] for values in ({}, {"unit": "large"})] == [1, 5]
    with pytest.raises(sdc.InputError, match="Did you mean 'large'"):
        plant.steady_state(unit="larg")


MISTAKES = {
    "'x' has no equation": lambda p, x, u: p.steady_state(u=1),
    "'x' has two equations": lambda p, x, u: [p.ode(x, u), p.ode(x, u)],
    "'x' is used twice": lambda p, x, u: p.parameter("x", 1),
    "takes a state": lambda p, x, u: p.ode(u, x),
    "'stranger', a symbol from another plant": lambda p, x, u: p.ode(x, sdc.Plant("other").state("stranger")),
    "casadi.exp": lambda p, x, u: p.ode(x, u - math.exp(x)),
    "is a comparison": lambda p, x, u: p.equation(x == u),
    "fewer equations than unknowns": lambda p, x, u: [p.ode(x, u), p.algebraic("z"), p.steady_state(u=1)],
    "more equations than unknowns": lambda p, x, u: [p.ode(x, u), p.equation(x), p.steady_state(u=1)],
    "under-determined: 'u'": lambda p, x, u: [p.ode(x, u - x), p.steady_state()],
    "over-determined: it fixes 'x'": lambda p, x, u: [p.ode(x, u - x), p.steady_state(x=1, u=1)],
    "settles 'x'. If the plant integrates": lambda p, x, u: [p.ode(x, 1 - u), p.steady_state(u=1)],
    "Did you mean 'u'": lambda p, x, u: [p.ode(x, u - x), p.steady_state(U=1)],
    "empty or reversed": lambda p, x, u: p.input("v", bounds=(1, 0)),
    "finite number": lambda p, x, u: p.parameter("k", math.nan),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    plant = sdc.Plant("new")
    with pytest.raises(sdc.InputError, match=message):
        MISTAKES[message](plant, plant.state("x"), plant.input("u"))

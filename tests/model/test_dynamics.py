import sys
import threading

import casadi as ca
import numpy as np
import pytest

import sdc
from sdc.model import dynamics
from sdc.model.plant import freeze
from sdc.model.symbolic.silence import silenced


def second_order_decay(algebraic):
    """dx/dt = -k x², so that x = 1 / (1 + k t)."""
    plant = sdc.Plant("decay")
    x, k = plant.state("x", 1.0), plant.parameter("k", 0.5)
    rate = k * x**2
    if algebraic:
        logarithm = plant.algebraic("logarithm", 0.0)
        plant.equation(ca.exp(logarithm) - rate)
        rate = ca.exp(logarithm)
    plant.ode(x, -rate)
    plant.output("converted", 1 - x)
    return freeze(plant)


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(
    "build",
    [lambda m: dynamics.adaptive(m, 2), lambda m: dynamics.implicit(m, 6, 2), lambda m: dynamics.explicit(m, 25, 2)],
)
def test_values_and_derivatives_match_the_closed_form(build, algebraic):
    model = second_order_decay(algebraic)
    start = ca.MX.sym("start", model.size)
    course = build(model)(start, 2.0)
    function = ca.Function("both", [start], [course, ca.jacobian(course[0, -1], start)])
    values, slopes = dynamics.evaluate(function, model.defaults())
    assert values[model.index["converted"]] == pytest.approx([1 / 3, 1 / 2], abs=1e-7)
    assert slopes[0, model.index["k"]] == pytest.approx(-0.5, abs=1e-6)


def test_explicit_steps_converge_at_fourth_order():
    model = second_order_decay(False)
    errors = [float(dynamics.explicit(model, steps)(model.defaults(), 2.0)[0]) - 0.5 for steps in (16, 32)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_a_runaway_raises_and_prints_nothing(capfd):
    with pytest.raises(sdc.SolverError, match="could not be integrated"):
        dynamics.evaluate(dynamics.adaptive(second_order_decay(False)), np.array([1.0, -1.0]), 2.0)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("rate", [1e3, 1e8, 1e11])
def test_a_very_stiff_dae_starts_from_a_poor_guess(rate):
    plant = sdc.Plant("stiff")
    x, follower, z = plant.state("x", 2.0), plant.state("follower", 0.0), plant.algebraic("z", 0.0)
    plant.equation(z + z**3 - x - x**3)
    plant.ode(x, -z)
    plant.ode(follower, rate * (x - follower))
    model = freeze(plant)
    end = dynamics.evaluate(dynamics.adaptive(model), model.defaults(), 1.0)[0]
    assert end[model.index["follower"], 0] == pytest.approx(2 / np.e * rate / (rate - 1), rel=1e-7)


def test_an_implicit_step_without_a_root_is_no_number():
    plant = sdc.Plant("rootless")
    x, z = plant.state("x", -4.0), plant.algebraic("z")
    plant.equation(z**2 - x)
    plant.ode(x, 0 * z)
    model = freeze(plant)
    with pytest.raises(sdc.SolverError):
        dynamics.evaluate(dynamics.implicit(model, 1), model.defaults(), 1.0)
    assert dynamics.evaluate(dynamics.implicit(model, 1), np.array([4.0, 1.0]), 1.0)[0][1] == pytest.approx(2)


def test_each_state_has_its_own_tolerance():
    """A trace species is accurate, and does not force its tolerance on a state that passes through zero."""
    plant = sdc.Plant("trace")
    trace, x, v = plant.state("trace", 1e-20), plant.state("x", 0.0), plant.state("v", 1.0)
    plant.ode([trace, x, v], [-5 * trace, v, -x])
    model = freeze(plant)
    end = dynamics.evaluate(dynamics.adaptive(model), model.defaults(), 1.0)[0][:, 0]
    assert end == pytest.approx([1e-20 * np.exp(-5), np.sin(1), np.cos(1)], rel=1e-7, abs=0)


def test_threads_that_overlap_leave_standard_error_as_it_was(capsys):
    before, entered, leave = sys.stderr, threading.Event(), threading.Event()

    def other():
        with silenced():
            entered.set()
            leave.wait()
            print("hidden", file=sys.stderr)

    thread = threading.Thread(target=other)
    with silenced():
        thread.start()
        entered.wait()
    print("shown", file=sys.stderr)
    leave.set()
    thread.join()
    assert sys.stderr is before and capsys.readouterr().err == "shown\n"

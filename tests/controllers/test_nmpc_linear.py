"""On a linear plant the nonlinear MPC is the linear one."""

from dataclasses import fields, replace

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as hs

import sdc
from controllers import MPC, NMPC
from tests.controllers.linear_plants import POLES, random_plant, study_of, wandering
from tests.controllers.nonlinear_plants import built, run, stepping


def nonlinear(study, **changes):
    given = {field.name: getattr(study.controller, field.name) for field in fields(NMPC) if field.name != "economic"}
    return replace(study, controller=NMPC(**given | changes))


def assert_same_moves(ours, theirs, names, tolerance=1e-6):
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], atol=tolerance * np.ptp(theirs[name]), rtol=0)


@pytest.mark.slow
@settings(max_examples=20)
@given(hs.integers(0, 999), hs.sampled_from(list(POLES)), hs.sampled_from([(1, 1), (2, 2), (2, 1), (1, 2)]))
def test_it_equals_the_mpc_on_random_plants_with_sensors_and_dead_times(seed, kind, shape):
    study, _ = study_of(random_plant(seed, kind, *shape), wandering, restated=seed, noisy=True, duration=30)
    assert_same_moves(run(nonlinear(study), range(3)), run(study, range(3)), study.controller.inputs)


def everything(**changes):
    """Bounds, rates and soft limits, every kind of sensor and source, and outputs that read the inputs directly."""
    plant = sdc.Plant("linear")
    a, b, c = (plant.state(name, guess=0.0) for name in "abc")
    u = plant.input("u", bounds=(-0.8, 0.9), max_rate=0.3, delay=1.5)
    v = plant.input("v", bounds=(-1, 0.5), max_rate=0.4)
    known = plant.disturbance("known", 0.0)
    unknown = plant.disturbance("unknown", 0.0)
    bias = plant.parameter("bias", 0.0)
    plant.ode(a, -0.1 * a + 0.3 * u - 0.1 * v + 0.2 * known)
    plant.ode(b, 0.2 * a - 0.3 * b + 0.4 * v + 0.2 * unknown + bias)
    plant.ode(c, 30 * (b - c) + 5 * u)
    plant.output("y", a + 0.2 * u + 0.1 * known)
    plant.output("w", c - 0.3 * v + 0.1 * unknown)
    plant.output("square", (plant.output("spare", a - b) - 0) ** 2)
    arguments = {
        "sample_time": 1,
        "horizon": 8,
        "output_weights": {"y": 3.0, "b": 1.0},
        "move_weights": {"u": 1.0, "v": 0.5},
        "input_weights": {"v": 0.1},
        "output_limits": {"w": (-0.4, 0.6), "b": (None, 0.8)},
        "slack_penalty": {"w": 20.0, "b": 1e4},
        "feedforward": ["known"],
        "sensors": ["w", "c"],
    }
    return sdc.Codesign(
        plant,
        decisions={"u": 0.0, "v": 0.0},
        controller=MPC(**arguments | changes),
        setpoints={"y": stepping(2.0, 20, -1.5), "b": stepping(1.0, 20, -1.0)},
        uncertainty={
            "known": sdc.Noise(st.norm(0, 0.3), hold=1, correlation_time=5),
            "unknown": sdc.Noise(st.norm(0, 0.3), hold=0.5, correlation_time=3),
            "bias": st.norm(0, 0.02),
        },
        sensors={
            "y": sdc.Sensor(st.norm(0, 0.01), delay=0.5),
            "b": sdc.Sensor(sdc.Noise(st.norm(0, 0.02), correlation_time=6), lag=0.01, delay=1),
            "w": sdc.Sensor(st.norm(0, 0.02), lag=1.0, delay=3.5, interval=3),
            "c": sdc.Sensor(interval=2),
            "known": sdc.Sensor(st.norm(0, 0.05), lag=0.5),
        },
        costs={},
        duration=40,
        step=0.5,
    )


@pytest.mark.slow_variants
@pytest.mark.parametrize("changes", [{}, {"terminal_cost": False}, {"control_horizon": 8}, {"input_weights": {}}])
def test_it_equals_the_mpc_with_every_feature_at_once(changes):
    study = everything(**changes)
    theirs = run(study, range(9))
    assert theirs["u"].max() == pytest.approx(0.9) and np.abs(np.diff(theirs["v"], axis=0)).max() == pytest.approx(0.4)
    assert theirs["w"].max() > 0.6 and theirs["w"].min() < -0.4
    ours = run(nonlinear(study), range(9))
    assert_same_moves(ours, theirs, "uv")
    assert not ours["failed"].any() and not ours["unconverged"].any()


@pytest.mark.slow
def test_its_do_mpc_controller_equals_the_mpc_too():
    study = everything()
    assert_same_moves(run(nonlinear(study), engine="do-mpc"), run(study), "uv", 1e-5)


@pytest.mark.slow
def test_a_settled_start_is_the_mpcs():
    study = replace(everything(), initial="settled")
    ours = run(nonlinear(study), range(9))
    assert np.ptp(ours["v"][0]) > 0.01
    assert_same_moves(ours, run(study, range(9)), "uv")


def test_an_economic_square_acts_as_a_tracked_error_in_the_runs_and_in_the_linear_loop():
    plain = {"terminal_cost": False, "output_limits": {}, "slack_penalty": 1.0, "sensors": ["w", "c", "spare"]}
    tracked = everything(output_weights={"y": 3.0, "b": 1.0, "spare": 1.0}, **plain)
    economic = nonlinear(everything(**plain), economic="square")
    (_, theirs), (_, ours) = built(tracked), built(economic)
    state = np.r_[: len(ours.point.A)]
    # The filters differ, since the model's errors follow the weights, so the regulators are compared.
    np.testing.assert_allclose(ours.law._economics.moves[:, state], theirs.law.qp.free[:6, state], atol=1e-8)
    assert ours.stability.stable
    assert "with that cost's curvature" in ours.law.notes[0]
    counts = run(economic)
    assert counts["iterations"][0] < 3.5 * counts["solves"][0]  # one closes the gaps, one is exact, and one confirms

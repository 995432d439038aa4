import sys

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy import signal

import sdc
from sdc.model import lti

S = control.tf("s")
FREQUENCIES = np.array([0.03j, 0.2j, 0.5j])


def wrapped(system, inputs=1, delays=None):
    plant = sdc.Plant("linear")
    plant.output("y", plant.lti("y", system, plant.input("u", size=inputs), delays))
    return plant


def response(plant, **point):
    return plant.linearize(**(point or {"u": 0})).to_control(pade=6)(FREQUENCIES, squeeze=False)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(seed=some.integers(0, 1000), outputs=some.integers(1, 3), inputs=some.integers(1, 3), space=some.booleans())
def test_any_matrix_with_dead_times_keeps_its_frequency_response(seed, outputs, inputs, space):
    rng = np.random.default_rng(seed)
    if space:
        shapes = (3, 3), (3, inputs), (outputs, 3), (outputs, inputs)
        A, B, C, D = (rng.normal(size=shape) for shape in shapes)
        system = control.ss(A - 4 * np.eye(3), B, C, D)
    else:
        orders = rng.integers(0, 4, (outputs, inputs))
        tops = [[rng.normal(size=rng.integers(1, n + 2)) for n in row] for row in orders]
        system = control.tf(
            tops, [[np.atleast_1d(np.poly(-(10 ** rng.uniform(-2, 2, n)))) for n in row] for row in orders]
        )
    delays = rng.choice([0, 0.4, 2], (outputs, inputs))
    expected = system(FREQUENCIES, squeeze=False) * np.exp(-delays[:, :, None] * FREQUENCIES)
    np.testing.assert_allclose(response(wrapped(system, inputs, delays)), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("form", ["to_tf", "to_zpk", "to_ss"])
def test_scipys_three_forms(form):
    plant = wrapped(getattr(signal.lti([3, 2], [5, 4, 1]), form)())
    np.testing.assert_allclose(response(plant)[0, 0], ((3 * S + 2) / (5 * S**2 + 4 * S + 1))(FREQUENCIES))


@pytest.mark.parametrize("delays", [None, [[1, 2], [1.5, 2.5]]])
def test_an_integrator_that_paths_share_is_one_state(delays):
    system = control.combine_tf([[1 / S, -2 / S], [3 / S / (S + 1), -6 / S / (S + 1)]])
    plant, point = wrapped(system, 2, delays), {"y[0]": 1.0, "u[0]": 2.0}
    assert len(plant.linearize(**point).A) == 2
    assert plant.steady_state(**point)["u[1]"] == pytest.approx(1)
    expected = system(FREQUENCIES) * np.exp(-np.array(delays or np.zeros((2, 2)))[:, :, None] * FREQUENCIES)
    np.testing.assert_allclose(response(plant, **point), expected, rtol=1e-6)


def gains(realisation, s):
    A, B, C, D = realisation.system
    found = np.zeros((len(C), max(j for j, _ in realisation.feeds) + 1), complex)
    for column, (j, time) in zip(
        (C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D).T, realisation.feeds, strict=True
    ):
        found[:, j] += column * np.exp(-s * (time + np.array(realisation.output_delays)))
    return found


@pytest.mark.slow
@settings(max_examples=20)
@given(seed=some.integers(0, 1000), late=some.booleans())
def test_a_shared_integrator_is_one_state_and_no_path_is_lost_in_any_units(seed, late):
    rng = np.random.default_rng(seed)
    sizes = np.outer(10 ** rng.uniform(-7, 7, 3), 10 ** rng.uniform(-7, 7, 2))
    lags = 10 ** rng.uniform(-3, 3, (3, 2))
    system = control.tf(
        sizes[:, :, None].tolist(), [[[lag, 1, 0] if i else [lag, 1] for lag in row] for i, row in enumerate(lags)]
    )
    delays = rng.choice([0, 1.0, 2.5], (3, 2)) * late
    realisation = lti.realise("g", system, 2, delays)
    for s in (1e-3j, 0.1j, 2j):
        np.testing.assert_allclose(gains(realisation, s), system(s) * np.exp(-s * delays), rtol=1e-5)
    assert late or (np.abs(np.linalg.eigvals(realisation.system.A)) < 1e-5).sum() == 1


@pytest.mark.parametrize(
    "system",
    [
        control.combine_tf([[5e6 / (S + 0.2)], [1e-5 / S]]),
        control.ss(np.diag([-0.2, 0]), [[5e6], [1e-5]], np.eye(2), 0),
    ],
)
def test_a_small_level_is_kept_beside_a_large_duty(system):
    realisation = lti.realise("g", system, 1, [[1], [2]])
    np.testing.assert_allclose(
        gains(realisation, 0.1j)[:, 0], [5e6 / (0.1j + 0.2), 1e-5 / 0.1j] * np.exp([-0.1j, -0.2j])
    )


@pytest.mark.parametrize("time", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("zeros", [[], [-6], [0, -1 + 3j, -1 - 3j]])
def test_zeros_and_gains_are_kept_at_any_time_scale(time, zeros):
    poles = np.array([-2, -1, -1, -0.5 + 1j, -0.5 - 1j])
    source = signal.ZerosPolesGain(np.array(zeros) / time, poles / time, 3 * time ** (len(zeros) - len(poles)))
    expected = 3 * np.prod(2j - np.array(zeros)) / np.prod(2j - poles)
    assert gains(lti.realise("g", source, 1, None), 2j / time).item() == pytest.approx(expected, rel=1e-9)


def test_a_filter_too_long_for_a_polynomial_comes_in_by_its_roots():
    zeros, poles, gain = signal.butter(40, 1, "high", analog=True, output="zpk")
    realisation = lti.realise("g", signal.ZerosPolesGain(zeros, poles, gain), 1, None)
    assert abs(gains(realisation, 1j).item()) == pytest.approx(0.5**0.5, rel=1e-9)


@pytest.mark.parametrize("corner", [1e-3, 1.0, 100.0])
def test_a_long_high_pass_given_as_polynomials_keeps_its_stop_band(corner):
    realisation = lti.realise("g", control.tf(*signal.butter(40, corner, "high", analog=True)), 1, None)
    for ratio in (0.7, 1.0, 3.0):
        expected = (1 + ratio**-80) ** -0.5
        assert abs(gains(realisation, 1j * ratio * corner).item()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("form", [control.zpk, signal.ZerosPolesGain])
def test_a_steady_gain_that_is_lost_beside_the_direct_term_is_refused(form):
    with pytest.raises(sdc.InputError, match=r"'g' cannot be turned into states accurately.*in series"):
        lti.realise("g", form([-1e-4] * 3, [-100.0] * 3, 1e18), 1, None)


def test_a_realisation_that_loses_a_small_path_is_refused_by_that_path(monkeypatch):
    joined = lti._side_by_side
    monkeypatch.setattr(lti, "_side_by_side", lambda paths: joined(paths)._replace(C=np.diag([1.0, 0.0])))
    with pytest.raises(sdc.InputError, match="From input 0 to output 1"):
        wrapped(control.combine_tf([[1e9 / (S + 1)], [1e-12 / (S + 1)]]))


def test_a_level_between_two_delayed_flows_is_one_state():
    system = control.combine_tf([[1 / S, -1 / S], [1 / (S + 1), 2 / (3 * S + 1)]])
    plant = wrapped(system, 2, [[1, 2], [4, 0]])
    assert plant.steady_state(**{"y[0]": 5.0, "u[0]": 2.0})["y[1]"] == pytest.approx(6)


def test_a_linearisation_goes_out_with_its_names(monkeypatch):
    plant = sdc.Plant("tank")
    level = plant.state("tank.level")
    plant.ode(level, plant.disturbance("feed", 2) - plant.input("valve", delay=1) * level)
    plant.output("head", 3 * level)
    linear = plant.linearize(valve=1)
    with pytest.warns(UserWarning, match="left out.*pade="):
        system = linear.to_control()
    assert [system.state_labels, system.input_labels, system.output_labels] == [
        ["tank_level"],
        ["valve", "feed"],
        ["head"],
    ]
    np.testing.assert_allclose(system.dcgain(), [[-6, 3]])
    assert linear.discretize(0.5).to_control(pade=0).dt == 0.5
    assert linear.to_control(pade=5)(0.5j)[0, 0] == pytest.approx(-6 * np.exp(-0.5j) / (1 + 0.5j))
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(sdc.InputError, match="pip install control"):
        linear.to_control(pade=0)


REFUSED = {
    r"discrete time \(dt=0.1\)": (control.tf([1], [1, -0.5], 0.1),),
    r"discrete time \(dt=True\)": (signal.dlti([1], [1, -0.5]),),
    "'y' is improper.*Add a fast lag": (signal.lti([1, 2, 3], [1, 1]),),
    "from input 1 to output 0 is improper": (control.combine_tf([[1 / S, S]]), 2),
    "has 1 inputs, but is given 2": (1 / S, 2),
    "must have 1 rows": (1 / S, 1, [[1], [2]]),
    r"delays\[0\]\[0\] of 'y' is negative": (1 / S, 1, -1),
    "must be a finite number": (1 / S, 1, [[np.inf]]),
    "lacks its conjugate": (signal.ZerosPolesGain([], [-1 + 1j, -2], 1),),
    "numerator has degree 2": (signal.ZerosPolesGain([-1, -2], [-3], 1),),
    "not a tuple": (([1], [1, 1]),),
    "not a FrequencyResponseData": (control.frd([1, 2], [1, 2]),),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_system_that_is_no_plant_is_refused(message):
    with pytest.raises(sdc.InputError, match=message):
        wrapped(*REFUSED[message])

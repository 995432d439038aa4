"""Sensitivity and margins against python-control, closed forms, and what a changed plant really does."""

import math
import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from controllers import MPC, PI, Loop
from sdc.simulation.linear import delay_lines, margins, stability
from sdc.simulation.protocol import Feedback
from tests.controllers.linear_plants import POLES, random_plant, study_of, wandering
from tests.small import mpc, pi

z = control.tf([1, 0], [1], 1)


def parts(study):
    candidate = study._problem.candidate(study._space.complete({}))
    return candidate.point, study.controller, Feedback(*candidate.law.feedback())


def first_order(controller, pole=-0.1, delay=2, gain=0.1, **more):
    plant = sdc.Plant("first order", time_unit="min")
    y = plant.state("y")
    plant.ode(y, pole * y + gain * plant.input("u", delay=delay))
    return sdc.Codesign(plant, decisions={"y": 0}, controller=controller, costs={}, duration=10, step=1, **more)


def python_control(loop):
    """The margins of a discrete loop gain, in our terms."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = control.frd(loop, np.geomspace(1e-4, math.pi * (1 - 1e-9), 3000), smooth=True)
        gains, phases, distances, _, crossovers, _ = control.stability_margins(data, returnall=True)
    nyquist = complex(loop(-1)).real
    gains = [*gains, *([-1 / nyquist] if nyquist < 0 else [])]
    return (
        1 / min([*distances, abs(1 + nyquist)]),
        min((gain for gain in gains if 1 < gain < 1e4), default=math.inf),
        max((gain for gain in gains if 1e-4 < gain < 1), default=0),
        np.abs(phases).min(),
        (np.radians(phases % 360) / crossovers).min(),
    )


@pytest.mark.slow_variants
@pytest.mark.parametrize(("pole", "lag", "late"), [(-0.1, 0, 0), (0, 0, 1), (0.05, 0, 0), (-0.1, 3, 1)])
def test_a_pi_loops_margins_are_python_controls(pole, lag, late):
    study = first_order(pi("y", "u", 1.5, 25, 1), pole, sensors={"y": sdc.Sensor(lag=lag, delay=late)})
    plant = control.c2d(control.tf(0.1, [1, -pole]) * control.tf(1, [lag, 1]), 1) / z ** (2 + late)
    theirs = python_control(1.5 * (1 + z / (z - 1) / 25) * plant)
    assert margins.margins(margins.at_inputs(*parts(study)), 0) == pytest.approx(theirs, rel=1e-3)
    assert (theirs[2] > 0) == (pole > 0)


def test_the_simc_tuning_has_its_known_peak():
    sensitivity = margins.at_inputs(*parts(first_order(pi("y", "u", 2.5, 10, 1))))
    assert margins.peak(sensitivity)[0] == pytest.approx(1.89, abs=0.005)


@pytest.mark.slow_variants
@pytest.mark.parametrize("seed", range(3))
def test_a_multivariable_mpcs_margins_are_python_controls(seed):
    system = random_plant(seed, ["stable", "integrating", "unstable"][seed], 2, 2)
    point, controller, law = parts(study_of(system._replace(sensors=[{"delay": 1}, {"lag": 2}]), wandering)[0])
    plant = control.ss(point.A, point.B, point.readings(controller.outputs)[:, : len(point.A)], 0, 1)
    whole = -control.ss(*law[:4], 1) * plant
    for i in range(2):
        broken = control.feedback(whole, np.diag([i, 1 - i]))[i, i]
        ours = margins.margins(margins.at_inputs(point, controller, law), i)
        assert ours == pytest.approx(python_control(broken), rel=2e-3)


def wood_berry(unit=1.0):
    plant = sdc.Plant("column", time_unit="min")
    paths = {"top": [(12.8, 16.7, 1), (-18.9, 21.0, 3)], "bottom": [(6.6, 10.9, 7), (-19.4, 14.4, 3)]}
    inputs = [plant.input("reflux"), plant.input("steam")]
    for (name, row), size in zip(paths.items(), (1, unit), strict=True):
        lags = [plant.state(f"{name} {i}", guess=0) for i in range(2)]
        for state, u, (gain, lag, delay), per in zip(lags, inputs, row, (1, unit**2), strict=True):
            plant.ode(state, (gain * plant.delayed(u, delay) / per - state) / lag)
        plant.output(name, size * sum(lags))
    loops = [Loop("reflux", "top", gain=0.375, integral_time=8.29)]
    loops.append(Loop("steam", "bottom", gain=0.075 * unit, integral_time=23.6))
    decisions = {"reflux": 0, "steam": 0}
    return sdc.Codesign(plant, decisions=decisions, controller=PI(loops, 1), costs={}, duration=10, step=1)


def test_the_wood_berry_columns_peak_is_the_same_in_any_units():
    plain, restated = parts(wood_berry()), parts(wood_berry(1000.0))
    assert margins.peak(margins.at_outputs(*plain), margins.largest_gain)[0] == pytest.approx(2.607, abs=5e-4)
    for each in (plain, restated):
        assert margins.peak(margins.at_inputs(*each))[0] == pytest.approx(2.3767, abs=1e-4)


@pytest.mark.slow
@settings(max_examples=8)
@given(seed=some.integers(0, 10**6), kind=some.sampled_from(list(POLES)), size=some.integers(1, 3))
def test_the_peak_is_that_of_a_fine_grid_in_any_units(seed, kind, size):
    system = random_plant(seed, kind, size, size)
    plain, restated = (margins.at_inputs(*parts(study_of(system, wandering, units)[0])) for units in (None, seed))
    responses = plain(np.geomspace(1e-4, math.pi, 1000))
    assert margins.peak(plain)[0] >= margins.balanced_gain(responses).max() * (1 - 1e-5)
    assert margins.peak(plain)[0] >= np.abs(np.diagonal(responses, axis1=1, axis2=2)).max() * (1 - 1e-5)
    assert margins.peak(restated)[0] == pytest.approx(margins.peak(plain)[0], rel=1e-3)


@pytest.mark.parametrize("controller", [pi("y", "u", 1.5, 25, 1), mpc("y", "u", sample_time=1)], ids=["PI", "MPC"])
@pytest.mark.parametrize("interval", [None, 4])
def test_a_plant_with_the_gain_margin_is_on_the_edge_of_stability(controller, interval):
    sensors = {"y": sdc.Sensor(interval=interval)}
    point, _, law = parts(first_order(controller, sensors=sensors))
    margin = margins.margins(margins.at_inputs(point, controller, law), 0).gain_margin
    loop = first_order(controller, gain=0.1 * margin, sensors=sensors)._problem.loop
    changed = loop.sample(point.steady, loop.linearize(point.steady))
    assert stability.analyse(changed, controller, law).radius == pytest.approx(1, abs=1e-6)


def test_a_held_readings_sensitivity_is_the_simulated_response_at_the_same_frequency():
    plant, frequency = sdc.Plant("wave"), 2 * math.pi / 20
    y = plant.state("y")
    plant.ode(y, (plant.input("u") + plant.disturbance("error", 0.0) - y) / 10)
    study = sdc.Codesign(
        plant,
        decisions={"u": 0},
        controller=mpc("y", "u", sample_time=1),
        uncertainty={"error": sdc.Signal(lambda t: math.cos(frequency * t))},
        sensors={"y": sdc.Sensor(interval=4, delay=1)},
        costs={},
        duration=400,
        step=1,
    )
    run = study.simulate().iloc[-100:]
    share = 2 * np.mean((run["u"] + run["error"]) * np.exp(-1j * frequency * (run.index - 1)))
    assert margins.at_inputs(*parts(study))(np.array([frequency])).item() == pytest.approx(share, rel=1e-4)


def test_a_proportional_loop_with_a_held_reading_has_the_peak_of_one_sampled_that_slowly():
    def peak(broken, sample_time, interval):
        controller = PI([Loop("u", "y", gain=2.0)], sample_time)
        return margins.peak(broken(*parts(first_order(controller, sensors={"y": sdc.Sensor(interval=interval)}))))

    assert peak(margins.at_held_readings, 1, 5) == pytest.approx(peak(margins.at_inputs, 5, None), rel=1e-3)


def test_the_peak_with_a_slow_analyser_vouches_for_the_gain_margin():
    loop = parts(first_order(mpc("y", "u", sample_time=1), sensors={"y": sdc.Sensor(interval=30, delay=4)}))
    peak = margins.loop_peak(*loop)[0]
    assert margins.margins(margins.at_inputs(*loop), 0).gain_margin >= peak / (peak - 1) * (1 - 1e-6)


@pytest.mark.slow_variants
@pytest.mark.parametrize("controller", [PI([Loop("u", "y", gain=0.2, integral_time=80)], sample_time=1), None])
def test_a_long_delay_is_folded_away_and_gives_the_same_response(controller, monkeypatch):
    controller = controller or MPC(sample_time=1, horizon=200, output_weights={"y": 1}, move_weights={"u": 30})
    loop = parts(first_order(controller, delay=120.4))
    builders, frequencies = (margins.at_inputs, margins.at_outputs), np.geomspace(1e-5, math.pi, 60)
    short = [build(*loop) for build in builders]
    assert all(each._folded for each in short)
    monkeypatch.setattr(delay_lines, "FEWEST", math.inf)
    for folded, whole in zip(short, (build(*loop) for build in builders), strict=True):
        assert folded(frequencies) == pytest.approx(whole(frequencies), abs=1e-8)
    assert margins.margins(short[0], 0) == pytest.approx(margins.margins(margins.at_inputs(*loop), 0), rel=1e-5)


def test_held_states_in_a_ring_are_not_folded():
    A, entry = np.eye(120, k=-1), np.eye(120, 1)
    A[0, 0], A[0, -1] = 0.5, 0.3
    A[[59, 61]] = np.eye(120)[[60, 58]]  # 59 and 60 hold each other, and the line passes them by
    exit = np.ones((1, 120))
    expected = exit @ np.linalg.solve(np.exp(0.7j) * np.eye(120) - A, entry)
    assert delay_lines.folded(A, entry, exit)(np.array([0.7]))[0] == pytest.approx(expected)

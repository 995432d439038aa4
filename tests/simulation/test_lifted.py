"""Slow loops, slow sensors and long dead times: small models that give the stability and margins of the whole ones."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from controllers import PID, Loop
from sdc.simulation.linear import allpass, drift, long_delays, margins, stability
from tests.controllers.test_pid import built, series
from tests.simulation.test_margins import first_order, parts, python_control, z
from tests.small import pi, step_at


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("pole", "period", "late", "delay"), [(-0.1, 5, 0, 0), (0, 4, 4, 0), (0.01, 3, 0, 6), (-0.002, 600, 1200, 600)]
)
def test_a_slow_loop_has_python_controls_margins_at_its_own_rate(pole, period, late, delay):
    gain = 0.3 / period
    controller = PID([Loop("u", "y", gain=0.5, integral_time=20 * period, sample_time=period)], 1)
    sensors = {"y": sdc.Sensor(delay=late, interval=period if late else None)}
    loop = parts(first_order(controller, pole, delay, gain, sensors=sensors))
    plant = control.c2d(control.tf(gain * period, [1, -pole * period]), 1) / z ** ((late + delay) // period)
    lifted = 0.5 * (1 + z / (z - 1) / 20) * plant
    ours = margins.margins(margins.at_inputs(*loop), 0)
    assert ours._replace(delay_margin=ours.delay_margin / period) == pytest.approx(python_control(lifted), rel=1e-3)
    assert margins.loop_peak(*loop)[0] == pytest.approx(ours.peak_sensitivity, rel=1e-4)
    verdict = stability.analyse(*loop)
    assert verdict.radius**period == pytest.approx(np.abs(control.feedback(lifted).poles()).max())
    assert len(verdict.eigenvalues) < 12


def cascade_lifted(period, valve_gain=1.0):
    """The fast inner loop closed by python-control and lifted by hand, under the slow outer one's open loop."""
    plant = control.ss([[-1, 0], [-0.25, -0.25]], [[2 * valve_gain], [0]], np.eye(2), 0).sample(0.1)
    inner = control.ss(control.tf([2 * 1.1, -2], [1, -1], 0.1))
    closed = control.feedback(plant * inner, np.array([[1, 0]]))[1, 0]
    A = np.linalg.matrix_power(closed.A, period)
    B = sum(np.linalg.matrix_power(closed.A, k) for k in range(period)) @ closed.B
    return -1.5 * (1 + 0.1 * period / 4 * z / (z - 1)) * control.tf(control.ss(A, B, closed.C, 0, 1)) / z


def test_a_cascade_at_two_rates_has_the_poles_and_the_margins_of_its_lifted_loop():
    loops = [
        Loop("valve", "flow", gain=2, integral_time=1),
        Loop("flow", "y", gain=1.5, integral_time=4, sample_time=1),
    ]
    sensors = {"y": sdc.Sensor(interval=1, delay=1)}
    study = sdc.Codesign(
        series(), decisions={"valve": 2}, controller=PID(loops, 0.1), sensors=sensors, costs={}, duration=1, step=0.1
    )
    loop = parts(study)

    def radius(valve_gain):
        return np.abs(control.feedback(cascade_lifted(10, valve_gain)).poles()).max()

    assert stability.analyse(*loop).radius ** 10 == pytest.approx(radius(1))
    outer = margins.margins(margins.at_held_readings(*loop), 0)
    assert outer == pytest.approx(python_control(cascade_lifted(10)), rel=1e-3)
    margin = margins.margins(margins.at_inputs(*loop), 0).gain_margin
    assert radius(0.999 * margin) < 1 < radius(1.001 * margin)


@dataclass
class Unstated:
    """The same controller without `periods`, whose model then has a state for each sample of each delay."""

    pid: PID

    def __getattr__(self, name):
        if name == "periods" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.pid, name)


def random_cascade(seed, lags=(0, 2)):
    rng = np.random.default_rng(seed)

    def sensor():
        interval = float(rng.choice([1, 2, 3, 4, 6, 12]))
        return sdc.Sensor(delay=int(rng.integers(0, 15)), interval=interval, lag=float(rng.choice(lags)))

    plant = sdc.Plant("random")
    flow, slow, load = plant.state("flow", 0.0), plant.state("slow", 0.0), plant.disturbance("load", 0.0)
    valve = plant.input("valve", delay=int(rng.integers(0, 9)))
    plant.ode(flow, (valve + load - flow) / 8)
    plant.ode(slow, (plant.delayed(flow, rng.choice([0, 0, 2.5])) - slow) / 30)
    plant.output("y", slow + 0.1 * valve + 0.2 * load)
    times = 2 * rng.choice([1, 1, 2, 3], 2)
    loops = [
        Loop("valve", "flow", gain=0.3, integral_time=30, derivative_time=1, sample_time=times[0], action="reverse"),
        Loop("flow", "y", gain=0.3, integral_time=90, sample_time=times[1], action="reverse"),
    ]
    more = {"sensors": {"flow": sensor(), "y": sensor()}, "uncertainty": {"load": step_at(0, 0, 1)}, "duration": 144}
    return sdc.Codesign(plant, decisions={"valve": 0}, controller=PID(loops, 2), costs={}, step=1, **more)


@pytest.mark.slow
@settings(max_examples=30)
@given(some.integers(0, 10**6))
def test_the_values_in_transit_give_the_loop_that_a_state_for_each_sample_does(seed):
    study = random_cascade(seed)
    small, whole = (built(each) for each in (study, replace(study, controller=Unstated(study.controller))))
    assert len(small.point.A) <= len(whole.point.A)
    assert small.stability.radius == pytest.approx(whole.stability.radius, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_the_lifted_loop_follows_a_simulated_run(seed):
    study = random_cascade(seed, lags=[0])  # a run's lags are only of second order in the step
    candidate = built(study)
    loop = drift.driven_loop(candidate.point, study.controller, candidate.law.feedback(), {})
    state, run = loop.start, study.simulate()
    for time in np.arange(loop.cycle, 145, loop.cycle):
        state = loop.A @ state + loop.B[:, 0]
        assert state[:2] == pytest.approx(run.loc[time, ["flow", "slow"]].to_numpy(), abs=1e-5)


@pytest.mark.parametrize("samples", [151, 5000, 10**6])
def test_the_filter_has_a_delays_gain_everywhere_and_its_phase_within_the_band(samples):
    A, B, C, D = allpass.realisation(samples)

    def response(frequency):
        return C @ np.linalg.solve(np.exp(1j * frequency) * np.eye(len(A)) - A, B) + D

    for frequency in np.linspace(0, allpass.BAND / samples, 9):
        assert response(frequency) == pytest.approx(np.exp(-1j * frequency * samples), abs=1e-7)
    assert [abs(response(frequency)) for frequency in (0.5, 3)] == pytest.approx([1, 1])


def delayed_study(place, time, gain=0.4, resonance=0.0):
    plant = sdc.Plant("belt")
    x, y = plant.state("x", 0.0), plant.state("y", 0.0)
    u = plant.input("u", delay=time if place == "input" else 0)
    if place == "taps":
        u = 0.5 * plant.delayed(u, time / 2 - 0.3) + 0.5 * plant.delayed(u, time)
    plant.ode(x, (u - x) / (0.1 * time))
    plant.ode(y, ((plant.delayed(x, time) if place == "state" else x) - y) / (0.3 * time))
    read = plant.delayed(y, time + 0.5) if place == "output" else y
    if resonance:
        read = read + plant.lti("ring", control.tf(resonance * 0.1, [1, 0.1, 1]), [u])
    plant.output("read", read)
    controller = PID([Loop("u", "read", gain=gain, integral_time=time, action="reverse")], 1)
    sensors = {"read": sdc.Sensor(delay=time if place == "sensor" else 0)}
    return sdc.Codesign(plant, decisions={"u": 0}, controller=controller, sensors=sensors, costs={}, duration=9, step=1)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("place", "time"), [("input", 170), ("sensor", 170), ("output", 170), ("taps", 340), ("state", 170)]
)
def test_a_long_dead_time_has_the_same_margins_in_a_few_states(place, time):
    study = delayed_study(place, time)
    small, whole = (parts(each) for each in (study, replace(study, controller=Unstated(study.controller))))
    assert small[0].long_lines and len(small[0].A) < len(whole[0].A) / 3
    assert stability.analyse(*small).radius == pytest.approx(stability.analyse(*whole).radius, abs=1e-9)
    ours, theirs = (margins.margins(margins.at_inputs(*each), 0) for each in (small, whole))
    assert ours == pytest.approx(theirs, rel=1e-5)


def test_a_dead_time_of_many_thousand_samples_has_the_margins_of_the_continuous_loop():
    """With the plant's lag as the integral time, L = k exp(−τ s) / s."""
    time = 50_000
    loop = parts(first_order(pi("y", "u", 0.5, time, 1), -1 / time, time, 1 / time))
    found = margins.margins(margins.at_inputs(*loop), 0)
    assert (found.gain_margin, found.phase_margin) == pytest.approx((math.pi, 90 - math.degrees(0.5)), rel=1e-3)
    assert len(loop[0].A) < 50
    assert not built(first_order(pi("y", "u", 1.6, time, 1), -1 / time, time, 1 / time)).stability.stable


@pytest.mark.parametrize(("resonance", "stable"), [(1.5, True), (4, False)])
def test_a_resonance_beyond_the_filters_band_is_judged_with_every_state(resonance, stable):
    candidate = built(delayed_study("input", 170, resonance=resonance))
    assert not candidate.point.long_lines and candidate.stability.stable == stable


def late_lag(loops, dead_time=0.0, delay=0.0, select=None):
    plant = sdc.Plant("late")
    y, other, u = plant.state("y", 0.0), plant.state("other", 0.0), plant.input("u", delay=delay)
    plant.ode(y, ((plant.delayed(u, dead_time) if dead_time else u) - y) / 400)
    plant.ode(other, (y - other) / 50)
    plant.output("power", 2 * u)
    controller = PID(loops, 1, select=select)
    return sdc.Codesign(plant, decisions={"u": 0}, controller=controller, costs={}, duration=10, step=1)


SLOW = Loop("u", "y", gain=0.2, integral_time=400, sample_time=200)


def own_margins(study):
    return margins.margins(margins.at_inputs(*parts(study)), 0)


@pytest.mark.slow_variants
@pytest.mark.parametrize(("dead_time", "delay"), [(1000, 0), (600, 400), (0, 1000 + 1e-4)])
def test_a_dead_time_after_a_slow_input_takes_a_state_for_each_move_however_it_is_written(dead_time, delay):
    study = late_lag([SLOW], dead_time, delay)
    pole = math.exp(-0.5)
    lifted = 0.2 * (1 + z / (z - 1) / 2) * (1 - pole) / (z - pole) / z**5
    assert len(built(study).stability.eigenvalues) < 20
    ours = own_margins(study)
    assert ours._replace(delay_margin=ours.delay_margin / 200) == pytest.approx(python_control(lifted), rel=1e-3)


@pytest.mark.slow_variants
@pytest.mark.parametrize("sensed", [False, True])
def test_a_long_dead_time_within_the_plant_has_python_controls_margins_in_a_loop_with_a_cycle(sensed):
    """A proportional loop holds its request between two readings, as a slow loop does between its samples."""
    plant = sdc.Plant("pipe")
    inlet, y = plant.state("inlet", 0.0), plant.state("y", 0.0)
    plant.ode(inlet, (plant.input("u") - inlet) / 400)
    plant.ode(y, (plant.delayed(inlet, 2000) - y) / 600)
    controller = PID([Loop("u", "y", gain=1.1, sample_time=None if sensed else 200)], 1)
    sensors = {"y": sdc.Sensor(interval=200 if sensed else None)}
    study = sdc.Codesign(
        plant, decisions={"u": 0}, controller=controller, sensors=sensors, costs={}, duration=9, step=1
    )
    lifted = 1.1 * control.c2d(control.tf(1, [6, 5, 1]), 1) / z**10
    verdict = built(study).stability
    assert len(verdict.eigenvalues) < 100
    assert verdict.radius**200 == pytest.approx(np.abs(control.feedback(lifted).poles()).max(), rel=1e-4)
    ours = margins.margins(margins.at_held_readings(*parts(study)), 0)
    assert ours[:2] == pytest.approx(python_control(lifted)[:2], rel=long_delays.SAME_SENSITIVITY)


@pytest.mark.parametrize(("resonance", "interval", "filtered"), [(0, 6, True), (1.5, 6, False), (4, 7, False)])
def test_a_filter_is_kept_in_a_cycle_only_where_the_aliases_do_not_matter(resonance, interval, filtered):
    study = replace(delayed_study("input", 170, resonance=resonance), sensors={"read": sdc.Sensor(interval=interval)})
    small, whole = (built(each) for each in (study, replace(study, controller=Unstated(study.controller))))
    assert bool(small.point.long_lines) == filtered
    assert small.stability.radius == pytest.approx(whole.stability.radius, abs=1e-6)


def test_a_candidate_that_needs_too_many_states_in_a_cycle_fails_with_the_cure():
    study = replace(delayed_study("input", 900, resonance=4), sensors={"read": sdc.Sensor(interval=2)})
    with pytest.raises(sdc.SolverError, match="Lengthen the PID's sample time"):
        built(study)


@pytest.mark.parametrize("sample_time", [1, 50, 300])
def test_an_override_that_stands_by_leaves_a_slow_loops_margins_as_they_are(sample_time):
    slow = replace(SLOW, gain=1.5)
    guard = Loop("u", "other", gain=0.1, name="guard", setpoint=5, sample_time=sample_time)
    guarded = late_lag([slow, guard], delay=30, select={"u": "low"})
    assert own_margins(guarded) == pytest.approx(own_margins(late_lag([slow], delay=30)), rel=1e-4)


@pytest.mark.parametrize("own", [{"cycle": 2.5}, {"periods": 3}, {"periods": [1, 2], "cycle": "day"}], ids=str)
def test_a_controller_of_ones_own_may_use_the_names_periods_and_cycle_for_other_things(own):
    usual = late_lag([replace(SLOW, sample_time=None)])
    members = {name: getattr(usual.controller, name) for name in ("sample_time", "inputs", "outputs", "tuning")}
    controller = SimpleNamespace(design=usual.controller.design, **members, **own)
    assert built(replace(usual, controller=controller)).stability.radius == pytest.approx(built(usual).stability.radius)

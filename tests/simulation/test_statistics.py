"""The statistics of a run, against closed forms."""

import math
import tracemalloc

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.linalg import solve_discrete_lyapunov

import sdc
from controllers import PID, Loop
from sdc.simulation.engines import accuracy
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.selection import CompiledEngine
from tests.simulation.runs import closed_loop, simulated

ENGINES = ["compiled", "do-mpc"]


def lag(datum=0.0, size=1.0, time=1.0):
    plant = sdc.Plant("lag")
    y, d = plant.state("y", guess=datum or size), plant.disturbance("d", 0.0)
    plant.ode(y, (size * (plant.input("u") + d) + datum - y) / time)
    plant.output("flow", 2 + (y - datum) / size)
    plant.output("gap", d - (y - datum) / size)
    return plant


AMPLITUDE, PHASE = 1 / math.hypot(1, math.pi / 2), math.atan(math.pi / 2)  # at a period of 4
SINE = {
    sdc.Mean("flow"): 2,
    sdc.Mean("y", weight="flow"): AMPLITUDE**2 / 4,
    sdc.Mean("y", window=2): 2 * AMPLITUDE / math.pi * math.cos(PHASE),
    sdc.Std("y"): AMPLITUDE / math.sqrt(2),
    sdc.TimeOutside("y", upper=AMPLITUDE / 2): 1 / 3,
    sdc.TimeOutside("y", lower=-AMPLITUDE / math.sqrt(2), upper=0): 3 / 4,
    sdc.Travel("y"): 8 * AMPLITUDE,
    sdc.IAE("y"): 16 * AMPLITUDE / math.pi,
}


def sine_errors(step, engine="compiled"):
    """The Signal is held over each step, so it is read at the middle."""
    sine = sdc.Signal(lambda time: math.sin(math.pi / 2 * (time + step / 2)))
    named = {str(each): each for each in SINE}
    course = {"statistics": named, "warm_up": 16, "duration": 24, "step": step}
    runs = simulated(lag(), engine=engine, decisions={"u": 0}, uncertainty={"d": sine}, **course)
    return np.array([runs.row(name, "upper")[0] / SINE[each] - 1 for name, each in named.items()])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_sine_through_a_lag(engine):
    assert np.abs(sine_errors(0.05, engine)).max() < 2e-3


def test_every_error_falls_with_the_square_of_the_step():
    for step in (0.2, 0.1, 0.05, 0.025, 0.0125):
        assert np.abs(sine_errors(step)).max() < 0.3 * (math.pi / 2 * step) ** 2


def test_a_loop_under_gaussian_noise_meets_the_lyapunov_equation():
    gain, reset, sample, level = 1.5, 2.0, 0.5, 0.3
    decay, ki = math.exp(-sample), gain * sample / reset
    closed = np.array([[decay - (1 - decay) * (gain + ki), 1 - decay], [-ki, 1]])  # y, and the integral
    covariance = solve_discrete_lyapunov(closed, np.diag([(1 - decay) ** 2, 0]))
    left = np.exp(-sample * (np.arange(1000) + 0.5) / 1000)  # between the samples
    mix = np.array([left - (1 - left) * (gain + ki), 1 - left])
    sigma = np.sqrt(np.einsum("it,ij,jt->t", mix, covariance, mix) + (1 - left) ** 2)
    law = np.array([-gain - ki, 1])
    move = law @ (closed - np.eye(2))
    move_sigma = math.sqrt(move @ covariance @ move + (law[0] * (1 - decay)) ** 2)
    expected = {
        ("y", "variance"): np.mean(sigma**2),
        ("error", "upper"): 4000 * sigma.mean() * math.sqrt(2 / math.pi),
        ("over", "upper"): st.norm.sf(level / sigma).mean(),
        ("wear", "upper"): 4000 / sample * move_sigma * math.sqrt(2 / math.pi),
    }
    runs = simulated(
        lag(),
        runs=100,
        watched=frozenset(expected),
        decisions={"u": 0},
        controller=PID([Loop("u", "y", gain=gain, integral_time=reset)], sample_time=sample),
        uncertainty={"d": sdc.Noise(st.norm(0, 1), hold=sample)},
        statistics={"error": sdc.IAE("y"), "over": sdc.TimeOutside("y", upper=level), "wear": sdc.Travel("u")},
        warm_up=20,
        duration=4020,
        step=0.125,
    )
    for key, value in expected.items():
        assert runs.row(*key).mean() == pytest.approx(value, rel=0.006), key


def step_response(engine="compiled", refinement=16, plant=None, **more):
    """d steps from 0 to 1 at time 1, so gap = d − y jumps to 1 and decays."""
    load = {"d": sdc.Signal(lambda time: float(time >= 1))}
    course = {"decisions": {"u": 0}, "uncertainty": load, "duration": 4, "step": 0.5} | more
    return simulated(plant or lag(), engine=engine, refinement=refinement, **course)


@pytest.mark.parametrize("engine", ENGINES)
def test_what_jumps_with_a_disturbance_is_integrated_from_after_the_jump(engine):
    expected = {
        sdc.Mean("gap"): (1 - math.exp(-3)) / 4,
        sdc.Travel("gap"): 2 - math.exp(-3),
        sdc.TimeOutside("gap", upper=0.4): -math.log(0.4) / 4,
        sdc.Std("d"): math.sqrt(3) / 4,
        sdc.Travel("d"): 1,
        sdc.IAE("d"): 3,
        sdc.TimeOutside("d", lower=0, upper=0.5): 3 / 4,
        sdc.Mean("y", weight="d"): 1 - (1 - math.exp(-3)) / 3,
    }
    runs = step_response(engine, statistics={str(each): each for each in expected})
    assert [runs.row(str(each), "upper")[0] for each in expected] == pytest.approx(list(expected.values()), rel=2e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_windows_follow_the_warm_up_and_keep_their_worst_mean_and_variance(engine):
    means = 1 - (1 - math.exp(-1)) * np.exp(-np.arange(3))
    runs = step_response(engine, statistics={"hourly": sdc.Mean("y", window=1)}, warm_up=1)
    found = [runs.row("hourly", side)[0] for side in ("upper", "lower", "mean", "variance")]
    assert found == pytest.approx([means.max(), means.min(), means.mean(), means.var()], rel=3e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_algebraic_variable_has_statistics(engine):
    plant = sdc.Plant("implicit")
    y, gap, d = plant.state("y"), plant.algebraic("gap"), plant.disturbance("d", 0.0)
    plant.equation(ca.sinh(gap) - ca.sinh(d - y))
    plant.ode(y, gap + plant.input("u"))
    runs = step_response(engine, plant=plant, statistics={"error": sdc.IAE("gap"), "travel": sdc.Travel("gap")})
    assert runs.row("error", "upper") == pytest.approx(1 - math.exp(-3), rel=2e-4)
    assert runs.row("travel", "upper") == pytest.approx(2 - math.exp(-3), rel=2e-4)


def test_the_error_is_measured_from_a_moving_set_point():
    """With integral action and no overshoot, the IAE of a step is its size × integral time / (gain × plant's gain)."""
    runs = simulated(
        lag(),
        decisions={"u": 0},
        controller=PID([Loop("u", "y", gain=0.5, integral_time=2)], sample_time=0.05),
        setpoints={"y": sdc.Signal(lambda time: 3.0 * (time >= 1))},
        statistics={"error": sdc.IAE("y")},
        duration=80,
        step=0.05,
    )
    assert runs.row("error", "upper") == pytest.approx(12, rel=0.01)


def test_a_share_of_time_is_smooth_within_a_step():
    levels = np.linspace(0.45, 0.55, 5)  # all are crossed in one step
    runs = step_response(refinement=1, statistics={f"{x}": sdc.TimeOutside("y", upper=x) for x in levels})
    slopes = np.diff([runs.row(f"{x}", "upper")[0] for x in levels]) / np.diff(levels)
    assert slopes == pytest.approx(-1 / (4 * 0.5), rel=0.06)


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(some.floats(-6, 6), some.floats(-1e5, 1e5))
def test_no_unit_or_datum_changes_a_statistic(decades, offset):
    def values(datum, size):
        named = {"mean": sdc.Mean("y"), "std": sdc.Std("y"), "travel": sdc.Travel("y"), "error": sdc.IAE("y")}
        named["share"] = sdc.TimeOutside("y", upper=datum + 0.5 * size)
        runs = step_response(plant=lag(datum, size), statistics=named)
        return (np.array([runs.row(name, "upper")[0] for name in named]) - [datum, 0, 0, 0, 0]) / [*[size] * 4, 1]

    assert values(round(offset) * 10**decades, 10**decades) == pytest.approx(values(0.0, 1.0), rel=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_weight_that_sums_to_zero_in_a_window_fails_the_run_by_name(engine):
    runs = step_response(engine, statistics={"daily": sdc.Mean("y", weight="d", window=1)})
    [(cause, met)] = runs.causes.items()
    assert met.all() and runs.failed.all() and np.isnan(runs.row("daily", "upper")).all()
    assert "'daily'" in cause.message and "'d' sums to zero" in cause.message


@pytest.mark.slow_variants
@pytest.mark.parametrize("time", [0.5, 1e-3])
def test_the_accuracy_check_refines_until_the_statistics_are_right(time):
    """The steps alone would pass with fewer substeps. The second plant is stiff."""
    square = sdc.Signal(lambda t: t // 0.5 % 2)
    loop, candidate = closed_loop(
        lag(time=time),
        decisions={"u": 0},
        uncertainty={"d": square},
        statistics={"error": sdc.IAE("gap")},
        warm_up=10,
        duration=12,
        step=0.5,
    )
    block, exact = loop.block(0, "test", [0]), 4 * time * math.tanh(0.25 / time)

    def error(watched):
        found = accuracy.calibrate(loop, candidate, block, accuracy.RESULT_TOLERANCE, Precision(), watched)
        return abs(
            CompiledEngine(found.precision).simulate(loop, candidate, block).row("error", "upper")[0] / exact - 1
        ), found

    (careless, _), (careful, found) = error(frozenset()), error(None)
    assert careless > accuracy.RESULT_STATISTICS
    assert careful < 1.2 * accuracy.RESULT_STATISTICS and accuracy.statistic_doubt(found) is None


def test_memory_does_not_grow_with_the_duration():
    def peak(duration):
        named = {"worst": sdc.Mean("y", window=1), "std": sdc.Std("y")}
        settings = {"decisions": {"u": 0}, "uncertainty": {"d": st.norm(0, 1)}, "duration": duration, "step": 0.5}
        loop, candidate = closed_loop(lag(), named, **settings)
        block = loop.block(0, "test", range(100))
        CompiledEngine().simulate(loop, candidate, block)
        tracemalloc.start()
        CompiledEngine().simulate(loop, candidate, block)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(20_000) < 1.1 * peak(20)

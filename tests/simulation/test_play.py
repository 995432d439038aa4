"""Backlash and stiction against difference equations that are written out here, and a plant's own dead zones."""

import math

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import MPC, PID, Loop
from sdc.model import sizing
from sdc.model.plant import freeze
from tests.coded import warned
from tests.controllers.test_pid import built
from tests.small import disagreement, step_at

PI = PID([Loop("valve", "y", gain=0.8, integral_time=2)], 0.5)


def lag(late=0.0, **valve):
    """Any formula among the valve's arguments is a function of the parameter "size"."""
    plant = sdc.Plant("lag")
    y, size = plant.state("y"), plant.parameter("size", 2.0)
    position = plant.input(
        "valve", **{name: value(size) if callable(value) else value for name, value in valve.items()}
    )
    plant.ode(y, (plant.delayed(position, late) + plant.disturbance("load", 0.0) - y) / 3)
    return plant


def wave(time):
    return 0.4 * math.sin(time / 4)


def study(plant, controller=PI, **more):
    usual = {"decisions": {"valve": 1.0}, "uncertainty": {"load": sdc.Signal(wave)}, "duration": 60, "costs": {}}
    return sdc.Codesign(plant, controller=controller, step=0.5, **usual | more)


def by_hand(backlash=0.0, stiction=0.0, rate=math.inf, upper=math.inf, late=0):
    y = integral = asked = command = position = 1.0
    positions = [position] * late
    for k in range(120):
        integral += 0.25 * (0.8 * (1 - y) - (asked - command))
        asked = integral + 0.8 * (1 - y)
        command = min(max(asked, command - rate / 2), command + rate / 2, upper)
        if abs(command - position) > stiction:
            position = min(max(position, command - backlash / 2), command + backlash / 2)
        positions.append(position)
        y += (1 - math.exp(-0.5 / 3)) * (positions[k] + wave(k / 2) - y)
    return positions[late:]


CASES = {
    "backlash": (lag(backlash=0.1), by_hand(0.1)),
    "stiction": (lag(stiction=0.07), by_hand(0, 0.07)),
    "both": (lag(backlash=0.06, stiction=0.07), by_hand(0.06, 0.07)),
    "limits": (lag(stiction=0.07, max_rate=0.06, bounds=(0, 1.2)), by_hand(0, 0.07, 0.06, 1.2)),
    "delay": (lag(backlash=0.1, delay=1.0), by_hand(0.1, late=2)),
    "dead time": (lag(0.5, stiction=0.07, delay=0.5), by_hand(0, 0.07, late=2)),
    "sized": (lag(backlash=lambda size: size / 20, bounds=lambda size: (0, 0.6 * size)), by_hand(0.1, upper=1.2)),
}


@pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
@pytest.mark.parametrize("case", CASES)
def test_the_positions_are_those_of_the_difference_equations(case, engine):
    plant, theirs = CASES[case]
    run = study(plant, duration=60 if engine == "compiled" else 20).simulate(engine=engine)
    np.testing.assert_allclose(run["valve"].iloc[1:], theirs[: len(run) - 1], atol=1e-5)


def test_each_run_has_the_backlash_that_it_draws():
    uncertainty = {"load": sdc.Signal(wave), "size": st.uniform(1, 2)}
    run = study(lag(backlash=lambda size: size / 20), uncertainty=uncertainty).simulate()
    np.testing.assert_allclose(run["valve"].iloc[1:], by_hand(run["size"].iloc[-1] / 20), atol=1e-5)
    with pytest.raises(sdc.SolverError, match="backlash or stiction is negative"):
        study(lag(backlash=lambda size: size / 20), uncertainty={"size": st.uniform(-2, 1)}).simulate()


@pytest.mark.slow
def test_an_mpc_meets_the_same_stiction_on_both_engines():
    sticking = study(lag(stiction=0.07), MPC(sample_time=0.5, output_weights={"y": 1}, move_weights={"valve": 1}))
    moves = sticking.simulate()["valve"].diff().abs().dropna()
    assert moves[moves > 0].min() > 0.07 and (moves == 0).any()
    assert disagreement(sticking) < 1e-4


def test_a_settled_run_rests_at_its_command():
    run = study(
        lag(backlash=0.1, stiction=0.2), uncertainty={"load": st.uniform(0.3, 0.1)}, initial="settled"
    ).simulate()
    np.testing.assert_allclose(run[["y", "valve"]], [[1, 1 - run["load"].iloc[0]]] * len(run), atol=1e-6)


@pytest.mark.slow
def test_the_linear_results_leave_the_play_out_and_say_so():
    ideal, worn = (study(lag(**valve)).evaluate(runs=2, workers=1) for valve in ({}, {"backlash": 0.1}))
    assert worn.details["robustness"] == ideal.details["robustness"]
    assert worn.tables["steps"].equals(ideal.tables["steps"])
    assert worn.details["controller"]["play"] == {"valve": {"backlash": 0.1, "stiction": 0}}
    assert any("backlash and stiction of 'valve' act in the runs" in note for note in worn.details["notes"])


def test_a_command_on_its_bound_counts_as_saturated_though_the_position_stops_short():
    saturating = study(lag(backlash=0.1, bounds=(0, 1.2)), uncertainty={"load": step_at(0, 0, -1)})
    assert saturating.evaluate(runs=2, workers=1).tables["performance"]["saturated.valve"].mean() > 0.9


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lag(backlash=-1), "backlash= of 'valve' must be zero or more"),
        (lambda: lag(stiction=lambda size: 1 - size), "stiction= of 'valve' must be zero or more"),
        (lambda: lag(stiction="2 %"), "stiction= of 'valve'"),
        (lambda: (plant := lag()).input("other", backlash=plant["y"]), "'y', which is no parameter"),
        (lambda: study(lag(backlash=1), None, uncertainty={"valve": sdc.Signal(wave)}), "let a controller move it"),
        (lambda: sizing.refuse_rates(freeze(lag(stiction=1)), "BatchOperation"), "cannot simulate the backlash="),
    ],
)
def test_bad_play_is_refused_with_the_name_and_the_cure(build, message):
    with pytest.raises(sdc.InputError, match=message):
        build()


def gap(x, width=0.02):
    return x - ca.fmin(ca.fmax(x, -width), width)


ZONES = {
    "clamps": gap,
    "branches": lambda x: ca.if_else(ca.fabs(x) > 0.02, x, 0),
    "sign": lambda x: ca.sign(x) * ca.fmax(ca.fabs(x) - 0.02, 0),
    "smooth": lambda x: x - 0.02 * ca.tanh(x / 0.02),
    "lopsided": lambda x: ca.fmax(x - 0.01, 0) + ca.fmin(x + 0.05, 0),
    "relay": lambda x: 0.04 * ca.sign(x) * (ca.fabs(x) > 0.02),
    "steps": lambda x: 0.04 * ca.floor(x / 0.04 + 0.5),
}


def drum(zone=gap, place="stem", unit=1.0, guess=None):
    """A level that integrates, behind a dead zone in the valve's stem, in its flow or in the reading."""
    plant = sdc.Plant("drum")
    level, stem = plant.state("level", 50.0), plant.state("stem", 1.0)
    valve = plant.input("valve", bounds=(0, 2 * unit), guess=guess) / unit
    valve = plant.delayed(valve, 0.3) if place == "delayed" else valve
    plant.ode(stem, 5 * (zone(valve - stem) if place in ("stem", "delayed") else valve - stem))
    plant.ode(level, 10 * (plant.disturbance("load", 1.0) - (1 + zone(stem - 1) if place == "flow" else stem)))
    plant.output("y", 50 + zone(level - 50) if place == "reading" else level)
    return plant


def level_study(plant, gain=0.02, **loop):
    controller = PID([Loop("valve", "y", gain=gain, **loop)], 0.5)
    uncertainty = {"load": sdc.Noise(st.norm(1, 0.05), correlation_time=5)}
    return study(plant, controller, decisions={"level": 50}, uncertainty=uncertainty, duration=20)


@pytest.mark.slow_variants
@pytest.mark.parametrize("place", ["stem", "flow", "reading"])
@pytest.mark.parametrize("zone", ZONES)
def test_a_dead_zone_leaves_the_stability_of_the_loop_beyond_it(zone, place):
    ideal = built(level_study(drum(lambda x: x, place), integral_time=30))
    candidate = built(level_study(drum(ZONES[zone], place), integral_time=30))
    assert candidate.dead_zones and candidate.stability.stable
    assert candidate.stability.radius == pytest.approx(ideal.stability.radius, abs=1e-3)
    for bad in ({"gain": 2}, {"action": "reverse"}):
        assert not built(level_study(drum(ZONES[zone], place), **bad)).stability.stable


@pytest.mark.parametrize(("place", "unit"), [("delayed", 1), ("stem", 1e-4), ("stem", 1e4)])
def test_a_dead_zone_is_found_behind_a_dead_time_and_in_any_unit(place, unit):
    ideal, ours = built(level_study(drum(lambda x: x, place))), built(level_study(drum(gap, place, unit), 0.02 * unit))
    assert ours.stability.radius == pytest.approx(ideal.stability.radius)


@pytest.mark.parametrize("controller", ["PI", pytest.param("MPC", marks=pytest.mark.slow)])
def test_a_plant_in_a_dead_zone_is_simulated_with_a_warning(controller):
    zoned = level_study(drum(), integral_time=30)
    if controller == "MPC":
        mpc = MPC(sample_time=0.5, output_weights={"y": 1}, move_weights={"valve": 1e3})
        zoned = study(drum(), mpc, decisions={"level": 50}, uncertainty=zoned.uncertainty, duration=20)
    result = zoned.evaluate(runs=20, workers=1)
    assert "'valve'" in warned(result, "dead-zone")[0]
    assert result.tables["extremes"]["highest.level"].max() < 60


@pytest.mark.parametrize("flat", [lambda x: ca.fmax(x - 0.02, 0), lambda x: x**2], ids=range(2))
def test_a_level_that_its_valve_cannot_move_both_ways_is_still_refused(flat):
    with pytest.raises(sdc.SolverError, match="unstable"):
        level_study(drum(flat, "flow"), action="direct").evaluate(runs=2, workers=1)


@pytest.mark.parametrize("guess", [0.3, 1.7])
def test_a_steady_state_on_the_edge_of_a_dead_zone_has_the_whole_slope_beyond_it(guess):
    ideal, ours = (built(level_study(drum(zone, guess=guess))) for zone in (lambda x: x, gap))
    assert abs(ours.point.steady[ours.point.index["valve"]] - 1) == pytest.approx(0.02)
    assert ours.dead_zones and ours.stability.radius == pytest.approx(ideal.stability.radius)


def test_a_dead_zone_wider_than_its_valves_range_leaves_the_level_uncontrolled():
    plant = sdc.Plant("drum")
    level = plant.state("level", 50.0)
    plant.ode(level, plant.disturbance("load", 1.0) - 1 - gap(plant.input("valve", bounds=(-1, 1)), 5))
    plant.output("y", level)
    with pytest.raises(sdc.SolverError, match="unstable"):
        level_study(plant, action="direct").evaluate(runs=2, workers=1)

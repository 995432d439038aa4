"""PID's responses against python-control, its anti-windup, its directions and its refusals."""

from dataclasses import replace
from itertools import permutations

import casadi as ca
import control
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from controllers import PI, PID, Loop
from controllers.pi.standalone import Controller
from plants import evaporator_plant
from tests.small import disagreement, step_at

H = 0.1
Z = control.tf([1, 0], [1], H)
S = (Z - 1) / (H * Z)


def series(bounds=(None, None), max_rate=None):
    """The valve and a load make a flow, which cools: flow = (2 valve + load) / (s + 1), y = 70 − flow / (4 s + 1)."""
    plant = sdc.Plant("series", time_unit="min")
    flow, y = plant.state("flow", 5.0, "kg/min"), plant.state("y", 65.0, "°C")
    valve = plant.input("valve", bounds=bounds, max_rate=max_rate, guess=2.0, unit="%")
    plant.ode(flow, 2 * valve + plant.disturbance("load", 1.0, unit="kg/min") - flow)
    plant.ode(y, (70 - flow - y) / 4)
    return plant


def study(loops, plant=None, **more):
    usual = {"decisions": {"valve": 2.0}, "costs": {"none": lambda v: 1.0}, "duration": 15, "step": H}
    return sdc.Codesign(plant or series(), controller=PID(loops, more.get("step", H)), **usual | more)


def built(study):
    design = study._space.complete({})
    return study._problem.loop.build(study._problem.steady(design), design)


def blocks(name, moved, read, gain, integral_time=None, derivative_time=0, forward=0):
    """A textbook loop in backward differences, for python-control."""
    on_error = gain * (1 + 1 / (integral_time * S)) if integral_time else control.tf(gain, 1, H)
    on_reading = gain * derivative_time * S / (1 + derivative_time / 10 * S) if derivative_time else control.tf(0, 1, H)
    return [
        control.summing_junction([f"r_{read}", f"-{read}"], f"e{name}", dt=H),
        control.ss(on_error, inputs=f"e{name}", outputs=f"pi{name}"),
        control.ss(on_reading, inputs=read, outputs=f"d{name}"),
        control.ss([], [], [], [[1, -1, forward]], H, inputs=[f"pi{name}", f"d{name}", "load"], outputs=moved),
    ]


CASES = {
    "P": ([Loop("valve", "y", gain=1.5)], blocks("", "valve", "y", -1.5)),
    "PD": ([Loop("valve", "y", gain=1.5, derivative_time=0.5)], blocks("", "valve", "y", -1.5, None, 0.5)),
    "PID": (
        [Loop("valve", "y", gain=1.5, integral_time=3, derivative_time=0.5)],
        blocks("", "valve", "y", -1.5, 3, 0.5),
    ),
    "feed-forward": (
        [Loop("valve", "y", gain=1, integral_time=3, feedforward={"load": -0.4})],
        blocks("", "valve", "y", -1, 3, forward=-0.4),
    ),
    "cascade": (
        [
            Loop("valve", "flow", gain=2, integral_time=1, derivative_time=0.1),
            Loop("flow", "y", gain=3, integral_time=4, derivative_time=0.3, feedforward={"load": 0.2}),
        ],
        blocks("1", "valve", "flow", 2, 1, 0.1) + blocks("2", "r_flow", "y", -3, 4, 0.3, 0.2),
    ),
    "weak cascade": (
        [Loop("valve", "flow", gain=0.1), Loop("flow", "y", gain=0.5)],
        blocks("1", "valve", "flow", 0.1) + blocks("2", "r_flow", "y", -0.5),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_responses_and_poles_agree_with_python_control(case):
    loops, theirs = CASES[case]
    ours = study(loops, setpoints={"y": step_at(1, 65, 66)}, uncertainty={"load": step_at(8, 1, 1.5)})
    plant = control.ss(
        [[-1, 0], [-0.25, -0.25]], [[2, 1], [0, 0]], np.eye(2), 0, inputs=["valve", "load"], outputs=["flow", "y"]
    )
    closed = control.interconnect(
        [plant.sample(H), *theirs], inplist=["r_y", "load"], outlist=["y", "valve"], check_unused=False
    )
    k = np.arange(150)
    y, valve = control.forced_response(closed, U=[1.0 * (k >= 10), 0.5 * (k >= 80)]).outputs
    run = ours.simulate()
    np.testing.assert_allclose(run["y"].iloc[:-1] - 65, y, atol=1e-5)
    np.testing.assert_allclose(run["valve"].iloc[1:] - 2, valve, atol=1e-4)
    poles, verdict = closed.poles(), built(ours).stability
    assert verdict.neutral == 0
    assert np.sort_complex(verdict.eigenvalues[abs(verdict.eigenvalues) > 1e-6]) == pytest.approx(
        np.sort_complex(poles[abs(poles) > 1e-6])
    )


def saturating():
    inner = Loop("valve", "flow", gain=2, integral_time=1, derivative_time=0.1, tracking_time=0.3, bounds=(1.2, None))
    outer = Loop("flow", "y", gain=3, integral_time=4, derivative_time=0.3, feedforward={"load": 0.2}, bounds=(3, 8))
    return study(
        [inner, outer],
        series((0, 2.6), 2.0),
        setpoints={"y": sdc.Signal(lambda t: 65 + 3 * np.sign(np.sin(t / 2)))},
        uncertainty={"load": sdc.Noise(st.norm(1, 0.2), hold=1)},
        sensors={"flow": st.norm(0, 0.02), "y": sdc.Sensor(lag=0.2, delay=0.1)},
    )


def test_the_engines_agree_on_a_saturating_cascade():
    valve = saturating().simulate()["valve"]
    assert (valve.min(), valve.max(), valve.diff().max()) == pytest.approx((1.2, 2.6, 0.2))
    assert disagreement(saturating()) < 1e-5


def test_the_exported_controller_makes_the_moves_of_a_saturating_cascade():
    exact = replace(saturating(), sensors={})
    run, controller = exact.simulate(), Controller(built(exact).law.numbers())
    moves = [
        controller.step(
            dict(run.iloc[k]) | {"load": run["load"].iloc[k + 1]}, {"y": 65 + 3 * np.sign(np.sin(k * H / 2))}
        )
        for k in range(150)
    ]
    np.testing.assert_allclose([move["valve"] for move in moves], run["valve"].iloc[1:], atol=1e-9)
    with pytest.raises(ValueError, match="moved by another loop"):
        controller.step(run.iloc[0], {"flow": 5.0})


def test_noise_does_not_pull_an_input_off_its_bound_unless_the_velocity_form_is_asked_for():
    def mean_valve(**more):
        loops = [Loop("valve", "y", gain=5, integral_time=20, **more)]
        changes = {"setpoints": {"y": step_at(0, 65, 62.6)}, "sensors": {"y": st.norm(0, 0.1)}, "duration": 300}
        return study(loops, series((0, 3)), **changes).simulate()["valve"].iloc[-1000:].mean()

    assert mean_valve() == pytest.approx(3, abs=1e-3) and mean_valve(tracking_time=H) < 2.9


@pytest.mark.parametrize("inner", [{}, {"integral_time": 1}], ids=["P", "PI"])
@pytest.mark.parametrize(("valve", "flow"), [((0, 3), None), ((None, None), (None, 7))], ids=["valve", "set point"])
def test_an_outer_loop_does_not_wind_up(inner, valve, flow):
    def recovery(wait):
        loops = [Loop("valve", "flow", gain=2, **inner), Loop("flow", "y", gain=1, integral_time=3, bounds=flow)]
        run = study(loops, series(valve), setpoints={"y": step_at(wait, 60, 65)}, duration=wait + 30).simulate()
        assert run["y"].min() > 62.9 and run["y"].iloc[-1] == pytest.approx(65, abs=0.05)
        return run["valve"].to_numpy()[-300:]

    np.testing.assert_allclose(recovery(80), recovery(200), atol=1e-4)


@pytest.mark.slow_variants
@pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
def test_an_inner_loops_error_is_measured_from_the_set_point_that_it_is_sent(engine):
    loops = [Loop("valve", "flow", gain=2, integral_time=1), Loop("flow", "y", gain=2)]
    more = {"statistics": {"error": sdc.IAE("flow")}, "costs": {"error": lambda v: v.mean("error")}, "duration": 3}
    cascade = study(loops, setpoints={"y": step_at(0, 65, 64)}, **more)
    run = cascade.simulate()
    sent = 5 - 2 * (64 - run["y"].to_numpy()[:-1])
    flow = run["flow"].to_numpy()
    expected = H * (np.abs(flow[1:] - sent) + np.abs(flow[:-1] - sent)).sum() / 2  # the trapezoidal rule
    assert cascade.evaluate(runs=2, workers=1, engine=engine).objective == pytest.approx(expected, rel=0.01)


def test_a_settled_cascade_starts_at_rest():
    loops = [Loop("valve", "flow", gain=2, derivative_time=0.1), Loop("flow", "y", gain=2, integral_time=4)]
    run = study(loops, uncertainty={"load": st.uniform(1.5, 0.5)}, initial="settled").simulate()
    np.testing.assert_allclose(run[["y", "valve"]], [[65, (5 - run["load"].iloc[-1]) / 2]] * len(run), rtol=1e-6)


def test_proportional_control_returns_to_its_bias_after_saturating():
    run = study(
        [Loop("valve", "y", gain=2)], series((0, 3)), setpoints={"y": step_at(10, 55, 65)}, duration=60
    ).simulate()
    assert run["valve"].max() == 3 and run["valve"].iloc[-1] == pytest.approx(2, abs=1e-8)


def test_two_loops_may_read_one_output():
    plant = sdc.Plant("two heaters")
    y = plant.state("y")
    plant.ode(y, plant.input("fast") - 2 * plant.input("cheap") + plant.disturbance("d", 0.0) - y)
    for integral_time, neutral in ((None, 0), (2, 1)):
        loops = [
            Loop("fast", "y", gain=2, integral_time=integral_time),
            Loop("cheap", "y", gain=0.5, integral_time=0.5),
        ]
        both = study(loops, plant, decisions={"fast": 1, "cheap": 0}, uncertainty={"d": step_at(0, 0, 1)}, duration=40)
        candidate, end = built(both), both.simulate().iloc[-1]
        assert candidate.law.numbers()["gains"] == [2, -0.5] and end["y"] == pytest.approx(1)
        assert candidate.stability.stable and candidate.stability.neutral == neutral
        assert neutral or (end["fast"], end["cheap"]) == pytest.approx((1, 0.5))


def directions(study):
    numbers = built(study).law.numbers()
    return {moved: np.sign(gain) for (moved, _), gain in zip(numbers["loops"], numbers["gains"], strict=True)}


@pytest.mark.parametrize("level_time", [None, 40])
@pytest.mark.parametrize("steam_gain", [3, 3000])
def test_steam_gets_its_direction_through_the_level_loop_in_any_order(level_time, steam_gain):
    loops = [
        Loop("product", "level", gain=2, integral_time=level_time),
        Loop("steam_pressure", "concentration", gain=steam_gain, integral_time=40),
        Loop("cooling", "pressure", gain=20, integral_time=20),
    ]
    for order in permutations(loops):
        point = {"level": 1, "concentration": 25, "pressure": 50.5}
        evaporator = study(order, evaporator_plant(), decisions=point, step=1)
        assert directions(evaporator) == {"product": -1, "steam_pressure": 1, "cooling": -1}
    verdict = built(evaporator).stability
    assert (verdict.stable, verdict.neutral) == (steam_gain == 3, 0)


def test_the_feed_loop_of_an_unstable_reactor_gets_its_direction_with_the_temperature_held():
    plant = sdc.Plant("reactor")
    c, t, feed = plant.state("c", 0.5), plant.state("t", 350.0), plant.input("feed", guess=100)
    rate = 7.2e10 * ca.exp(-8750 / t) * c
    plant.ode(c, feed / 100 * (1 - c) - rate)
    plant.ode(t, feed / 100 * (350 - t) + 209.2 * rate + 2.092 * (plant.input("coolant", guess=300) - t))
    loops = [Loop("feed", "c", gain=50, integral_time=2), Loop("coolant", "t", gain=10, integral_time=1)]
    reactor = study(loops, plant, decisions={"c": 0.5, "t": 350}, step=0.01)
    assert directions(reactor) == {"feed": 1, "coolant": 1} and built(reactor).stability.stable


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(some.integers(0, 10**6))
def test_directions_are_found_wherever_some_make_a_random_plant_stable_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(3, 3)) - rng.uniform(0, 3) * np.eye(3), rng.normal(size=(3, 2)) * (rng.random((3, 2)) > 0.2)
    gains, units = 10 ** rng.uniform(-1, 0.7, 2), 10 ** rng.uniform(-4, 4, (2, 2))

    def design(actions=(None, None), units=np.ones((2, 2)), datum=0.0):  # noqa: B008
        plant = sdc.Plant("random")
        x = [plant.state(f"x{i}", 0.0) for i in range(3)]
        u = [plant.input(f"u{j}") / units[0, j] for j in range(2)]
        for i in range(3):
            plant.ode(x[i], sum(float(w) * v for w, v in zip([*A[i], *B[i]], x + u, strict=True)))
        loops = []
        for j in range(2):
            plant.output(f"y{j}", units[1, j] * (x[j] + datum))
            gain = gains[j] * units[0, j] / units[1, j]
            loops.append(Loop(f"u{j}", f"y{j}", gain=gain, integral_time=2 + j, action=actions[j]))
        return study(loops, plant, decisions={"u0": 0, "u1": 0})

    if not B.any(axis=0).all():
        with pytest.raises(sdc.InputError, match="no effect"):
            design()
        return
    possible = any(built(design((a, b))).stability.stable for a in ("direct", "reverse") for b in ("direct", "reverse"))
    assert built(design()).stability.stable == possible
    assert directions(design(units=units, datum=273.15)) == directions(design())


def test_each_of_many_loops_gets_its_direction_where_some_hold_unstable_poles():
    rng, plant = np.random.default_rng(0), sdc.Plant("train")
    x, signs = [plant.state(f"x{i}", 0.0) for i in range(16)], rng.choice([-1.0, 1.0], 16)
    for i, sign in enumerate(signs):
        plant.ode(x[i], (0.3 if i % 5 == 0 else -1) * x[i] + 0.05 * x[i - 1] + sign * plant.input(f"u{i}"))
    loops = [Loop(f"u{i}", f"x{i}", gain=2, integral_time=2) for i in range(16)]
    train = study(loops, plant, decisions={loop.input: 0 for loop in loops})
    assert list(directions(train).values()) == list(signs) and built(train).stability.stable


@pytest.mark.parametrize("damping", [0, 0.01, 0.2])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_resonant_plant_gets_the_directions_that_make_it_stable(damping, order):
    """Both gains are negative at a steady state, and positive beyond the resonance."""
    plant = sdc.Plant("rotor")
    system = control.ss([[-damping, 10], [-10, -damping]], np.eye(2), [[1, 10], [-10, 1]], 0)
    plant.output("y", plant.lti("rotor", system, plant.input("u", size=2)))
    loops = [Loop(f"u[{i}]", f"y[{i}]", gain=1) for i in order]
    rotor = study(loops, plant, decisions={"u[0]": 0, "u[1]": 0}, step=1e-3, duration=0.01)
    assert list(directions(rotor).values()) == [1, 1]
    assert built(rotor).stability.stable


def test_a_stated_action_is_kept_even_where_it_is_wrong():
    for action, stable in (("direct", True), ("reverse", False)):
        assert built(study([Loop("valve", "y", gain=1, integral_time=3, action=action)])).stability.stable == stable


def test_every_number_may_be_a_decision_and_has_its_unit():
    free = sdc.Range(1, 2)
    times = dict.fromkeys(("integral_time", "derivative_time", "tracking_time"), free)
    loop = Loop(
        "valve", "y", gain=free, **times, feedforward={"load": sdc.Range(-1, 1)}, bounds=(free, sdc.Range(2, 4))
    )
    design = {"gain.valve": 1.1, "feedforward.valve.load": -0.3, "lower.valve": 1.5, "upper.valve": 2.5}
    design |= {"integral_time.valve": 1.9, "derivative_time.valve": 1.2, "tracking_time.valve": 1.3}
    fixed = Loop("valve", "y", gain=1.1, integral_time=1.9, derivative_time=1.2, tracking_time=1.3)
    fixed = replace(fixed, feedforward={"load": -0.3}, bounds=(1.5, 2.5))
    load = {"load": sdc.Noise(st.norm(1, 1), hold=2)}
    assert study([loop], uncertainty=load).simulate(design).equals(study([fixed], uncertainty=load).simulate())
    assert PID is PI and PID([loop], H).tuning_units({"valve": "%", "y": "°C"}, "min") == {
        "gain.valve": "% per °C",
        **{f"{kind}.valve": "min" for kind in times},
        **{"lower.valve": "%", "upper.valve": "%"},
    }


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([("y", "y")], "feeds itself.*'y' → 'y'"),
        ([("valve", "flow"), ("flow", "y"), ("y", "flow")], "feeds itself.*'flow' → 'y' → 'flow'.*innermost"),
        ([("valve", "y"), ("valve", "flow")], "'valve' is twice"),
        ([("flow", "y")], r"no input of the plant.*Loop\(input, 'flow'"),
        ([("vlave", "y")], "Did you mean 'valve'"),
        ([("valve", "flwo")], "Did you mean 'flow'"),
        ([("valve", "y"), ("y", "apart")], "'y' has no effect on 'apart'.*state action="),
        ([("valve", "apart")], "'valve' has no effect on 'apart'.*state action="),
    ],
)
def test_loops_that_cannot_work_are_refused_with_the_name_and_the_cure(pairs, message):
    plant = series()
    apart = plant.state("apart")
    plant.ode(apart, 1 - apart)
    with pytest.raises(sdc.InputError, match=message):
        study([Loop(moved, read, gain=1) for moved, read in pairs], plant)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"action": "revers"}, "Did you mean 'reverse'"),
        ({"tracking_time": 0}, "tracking_time.valve must be positive"),
        ({"derivative_time": sdc.Range(-1, 1)}, "derivative_time.valve must be zero or more"),
        ({"integral_time": 0}, "leave it out"),
        ({"bounds": (3, 1)}, "empty or reversed"),
        ({"bounds": 3}, "must be a pair"),
        ({"feedforward": ["load"]}, "must be a dictionary"),
        ({"feedforward": {"flow": 1}}, "takes only: disturbance"),
    ],
)
def test_a_loop_checks_its_settings(bad, message):
    with pytest.raises(sdc.InputError, match=message):
        study([Loop("valve", "y", gain=1, **bad)])


def test_an_operating_point_that_a_loop_cannot_work_at_fails_that_design():
    with pytest.raises(sdc.SolverError, match="'flow', 5, is not within its loop's bounds"):
        study([Loop("valve", "flow", gain=1), Loop("flow", "y", gain=1, bounds=(6, 9))]).simulate()
    plant = sdc.Plant("peak")
    y = plant.state("y")
    plant.ode(y, (plant.input("valve") - 2) ** 2 - y)
    with pytest.raises(sdc.SolverError, match="no effect on 'y' at this operating point"):
        study([Loop("valve", "y", gain=1)], plant).simulate()

"""Dead time in a closed loop, against closed forms and against methods that share nothing with the engines."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import sdc
from controllers import MPC, PID, Loop
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.selection import CompiledEngine
from tests.simulation.runs import refined

ENGINES = pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
STEP = sdc.Signal(lambda time: 1.0)


def study(plant, decisions=None, controller=None, duration=6, step=0.5, **more):
    settings = {"decisions": decisions or {}, "controller": controller, "costs": {"none": lambda v: 1.0}}
    return sdc.Codesign(plant, duration=duration, step=step, **settings, **more)


def candidate(study, design=None):
    design = study._space.complete(design or {})
    return study._problem.loop.build(study._problem.steady(design), design)


def hutchinson():
    plant = sdc.Plant("x' = -x(t - lag)")
    x = plant.state("x", 0.0)
    plant.ode(x, -plant.delayed(x, plant.parameter("lag", 1.0)))
    return plant


def by_steps(time, lag):
    """The method of steps, from x = 1 until time zero."""
    terms = range(1, min(math.floor(time / lag) + 2, 60))
    return 1 + sum((-1) ** k * (time - (k - 1) * lag) ** k / math.factorial(k) for k in terms)


@ENGINES
@pytest.mark.parametrize("lag", [1.0, 0.73, 0.11, 0.0])
def test_a_delayed_state_follows_the_method_of_steps(engine, lag):
    run = study(hutchinson(), {"lag": lag}, initial={"x": 1.0}, duration=4).simulate(engine=engine)["x"]
    exact = [by_steps(time, lag) if lag else math.exp(-time) for time in run.index]
    assert np.abs(run - exact).max() < 1e-6


def lag_response(time, start):
    return 1 - np.exp(-np.maximum(time - start, 0))


def paths():
    plant = sdc.Plant("paths")
    x, d, time = plant.state("x", 0.0, size=3), plant.disturbance("d", 0.0), plant.parameter("time", 1.0)
    late = plant.delayed(d, time)
    plant.ode(x, ca.vertcat(late, plant.delayed(late, 0.35), plant.input("w", delay=1.2)) - x)
    plant.output("late", late)
    return plant


@ENGINES
@pytest.mark.parametrize("time", [2.0, 1.3, 0.05, 0.0, 50.0])
def test_held_signals_arrive_exactly_on_time(engine, time):
    run = study(paths(), {"time": time, "w": 0}, uncertainty={"d": STEP, "w": STEP}).simulate(engine=engine)
    now = run.index.to_numpy()
    for name, start in {"x[0]": time, "x[1]": time + 0.35, "x[2]": 1.2}.items():
        assert np.abs(run[name] - lag_response(now, start)).max() < 5e-7
    assert run["late"].tolist() == (now > time).tolist()


def test_each_run_has_its_own_dead_time():
    uncertain = study(paths(), {"w": 0}, uncertainty={"d": STEP, "time": stats.uniform(0, 3)})
    uncertain = pickle.loads(pickle.dumps(uncertain._problem.loop)), candidate(uncertain)
    loop, tuned = uncertain
    block, index = loop.block(0, "test", range(100)), loop.model.index
    runs = CompiledEngine(Precision(8)).simulate(loop, tuned, block, traced=100)
    times, now = runs.trace[1, index["time"]], 0.5 * np.arange(13)[:, None]
    assert np.ptp(times) > 2.5
    assert np.abs(runs.trace[:, index["x[1]"]] - lag_response(now, times + 0.35)).max() < 1e-6
    assert runs.highest[index["x[0]"]] == pytest.approx(lag_response(6, times), abs=1e-6)


def recycle(speed=1.0):
    """A reactor whose outflow comes back through a pipe, and is seen through another."""
    plant = sdc.Plant("recycle")
    x, wall, mixed = plant.state("x"), plant.state("wall"), plant.algebraic("mixed")
    feed = plant.delayed(plant.input("u"), 0.3) + plant.disturbance("d", 0.0)
    plant.equation(mixed**3 + mixed - 2 * (0.6 * feed + 0.4 * plant.delayed(wall, 0.85)))
    plant.ode(x, mixed - x**2)
    plant.ode(wall, speed * (x - wall))
    plant.output("y", plant.delayed(x**2, 1.15))
    return plant


@pytest.mark.slow_variants
@ENGINES
@pytest.mark.parametrize("speed", [1.0, 500.0])
def test_a_nonlinear_recycle_agrees_with_scipy(engine, speed):
    pieces = []

    def past(time):
        return pieces[min(int(time / 0.85), len(pieces) - 1)](time) if time > 0 else np.ones(2)

    def rates(time, state):
        half = 0.6 * 2 + 0.4 * past(time - 0.85)[1]
        root = math.sqrt(half**2 + 1 / 27)
        return [np.cbrt(half + root) + np.cbrt(half - root) - state[0] ** 2, speed * (state[0] - state[1])]

    for start in 0.85 * np.arange(4):
        options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12, "dense_output": True}
        pieces.append(solve_ivp(rates, (start, start + 0.85), past(start), **options).sol)
    run = study(recycle(speed), {"u": 1}, uncertainty={"d": STEP}, duration=3).simulate(engine=engine)
    assert np.abs(run["x"] - [past(time)[0] for time in run.index]).max() < 1e-6
    assert np.abs(run["y"] - [past(time - 1.15)[0] ** 2 for time in run.index]).max() < 1e-6


@pytest.mark.slow_variants
@ENGINES
def test_a_signal_that_circles_without_a_lag_is_a_staircase(engine):
    plant = sdc.Plant("loop of pipe")
    z, total = plant.algebraic("z", 0.0), plant.state("total", 0.0)
    plant.equation(z - plant.disturbance("d", 0.0) - 0.5 * plant.delayed(z, 0.7))
    plant.ode(total, z - total)
    run = study(plant, uncertainty={"d": STEP}).simulate(engine=engine)
    now = run.index.to_numpy()
    assert np.abs(run["total"] - sum(0.5**k * lag_response(now, 0.7 * k) for k in range(9))).max() < 5e-7


@ENGINES
def test_a_controller_reads_a_delayed_load_as_it_would_a_later_one(engine):
    runs = []
    for delay in (0, 1):
        plant = sdc.Plant("load on the output")
        x = plant.state("x", 0.0)
        plant.ode(x, plant.input("u") - x)
        plant.output("y", x + plant.delayed(plant.disturbance("d", 0.0), delay))
        load = sdc.Signal(lambda time, delay=delay: float(time >= 2 - delay))
        pi = PID([Loop("u", "y", gain=0.5, integral_time=1)], sample_time=1)
        runs.append(study(plant, {"u": 0}, pi, uncertainty={"d": load}).simulate(engine=engine)[["u", "y"]])
    np.testing.assert_allclose(*runs, atol=1e-6)


@ENGINES
def test_statistics_see_between_the_steps(engine):
    statistics = {"mean": sdc.Mean("late"), "moved": sdc.Travel("late"), "lagged": sdc.Mean("x[0]")}
    made = study(paths(), {"time": 1.3, "w": 0}, uncertainty={"d": STEP}, statistics=statistics, warm_up=1)
    loop = made._problem.loop
    runs = refined(engine, 32).simulate(loop, candidate(made), loop.block(0, "test", [0]))
    expected = {"mean": 4.7 / 5, "moved": 1, "lagged": (3.7 + math.exp(-4.7)) / 5}
    assert {name: runs.row(name, "upper")[0] for name in expected} == pytest.approx(expected, rel=1e-5)


def test_a_settled_start_has_a_settled_past():
    pi = PID([Loop("u", "y", gain=0.2, integral_time=1)], sample_time=0.5)
    run = study(recycle(), {"u": 1}, pi, uncertainty={"d": stats.uniform(0.2, 0.1)}, initial="settled").simulate()
    assert np.abs(run["y"] - 1).max() < 1e-6 and run["u"].max() < 0.81


@pytest.mark.parametrize(("lag", "step"), [(1.0, 0.5), (1.3, 0.25), (0.2, 0.5), (1.55, 2.0), (1.6, 0.5)])
def test_the_stability_test_finds_the_root_of_the_characteristic_equation(lag, step):
    """s + exp(-s lag) = 0, which is stable up to a lag of π/2."""
    verdict = candidate(study(hutchinson(), {"lag": lag}, step=step, duration=2)).stability
    assert math.log(verdict.radius) / step == pytest.approx(lambertw(-lag).real / lag, abs=1e-4)
    assert verdict.stable == (lag < math.pi / 2)


def random_plant(rng, looped):
    plant = sdc.Plant("random")
    x, u, d = plant.state("x", 0.0, size=3), plant.input("u", delay=0.25, size=2), plant.disturbance("d", 0.0)

    def late(expression):
        return plant.delayed(expression, rng.choice([0.1, 0.5, 1.0, 1.37, 2.2], expression.numel()))

    given = ca.vertcat(u, d)
    rates = (0.3 * rng.normal(size=(3, 3)) - np.eye(3)) @ x + rng.normal(size=(3, 3)) @ late(given)
    plant.ode(x, rates + looped * 0.3 * rng.normal(size=(3, 3)) @ late(x))
    plant.output("y", late(rng.normal(size=(2, 3)) @ x + 0.2 * rng.normal(size=(2, 3)) @ late(given)))
    return plant


@pytest.mark.parametrize(("seed", "looped"), [(0, False), (1, False), (2, True), (3, True)])
def test_the_controllers_model_predicts_the_run(seed, looped):
    rng = np.random.default_rng(seed)
    mpc = MPC(sample_time=0.5, output_weights={"y[0]": 1, "y[1]": 1}, move_weights={"u[0]": 1, "u[1]": 1}, horizon=20)
    made = study(
        random_plant(rng, looped),
        {"u[0]": 0, "u[1]": 0},
        mpc,
        uncertainty={"d": sdc.Noise(stats.norm(), hold=0.5)},
        sensors={"y[0]": sdc.Sensor(delay=0.75)},
        step=0.25,
        duration=15,
    )
    run, point = made.simulate(), candidate(made).point
    state, rows, errors = np.zeros(len(point.A)), point.rows(["x[0]", "x[1]", "x[2]"]), []
    for (_, held), (_, end) in zip(run[1::2].iterrows(), run[2::2].iterrows(), strict=True):
        state = point.A @ state + point.B @ held[["u[0]", "u[1]"]] + point.Bw[:, 0] * held["d"]
        errors.append(point.C[rows] @ state - end.iloc[rows])
    assert np.abs(run["u[0]"]).max() > 0.01
    assert np.abs(errors).max() < (1e-4 if looped else 1e-6)


BAD = {
    "must be zero or more": lambda p, x: p.delayed(x, -1),
    "is unbounded": lambda p, x: p.delayed(x, math.inf),
    "finite number": lambda p, x: p.delayed(x, math.nan),
    "depends on 'x', which can change": lambda p, x: p.delayed(x, x),
    "can be negative.*lag = -1": lambda p, x: study(p, {"lag": sdc.Range(-1, 2)}),
    "can be negative.*lag = -inf.*truncnorm": lambda p, x: study(p, uncertainty={"lag": stats.norm(1, 0.1)}),
    "can be unbounded.*lag = inf": lambda p, x: study(p, uncertainty={"lag": stats.lognorm(0.1)}),
    "'lag' sets the dead time.*cannot change": lambda p, x: study(p, uncertainty={"lag": STEP}),
    "'z' only through a dead time": lambda p, x: [p.equation(p.delayed(p.algebraic("z"), 1) - x), study(p)],
    "Lengthen the sample time": lambda p, x: [
        p.input("u"),
        study(p, {"lag": 1e5, "u": 0}, MPC(sample_time=0.5, output_weights={"x": 1}, move_weights={"u": 1})).simulate(),
    ],
    r"times= takes no dead time.*delayed\(x, lag\)": lambda p, x: sdc.Experiment(
        p, settings={"x": 1.0}, sensors={"x": stats.norm()}, times=[1.0]
    ),
    "BatchOperation takes no dead time": lambda p, x: [
        p.input("u", bounds=(0, 1)),
        sdc.BatchOperation(p, initial={"x": 1}, duration=1, intervals=2, costs={"c": lambda v: v["x"]}),
    ],
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_dead_time_is_named(message):
    plant = hutchinson()
    with pytest.raises(sdc.InputError, match=message):
        BAD[message](plant, plant["x"])

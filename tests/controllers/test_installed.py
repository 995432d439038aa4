"""Overrides and slow loops against difference equations that are written out here, and what is refused."""

import json
import runpy
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import scipy.stats as st
from scipy.linalg import expm

import sdc
from controllers import PID, Loop
from controllers.pi.standalone import Controller
from sdc.reports import export
from tests.coded import warned
from tests.controllers.test_pid import built
from tests.interface.schema import VALIDATOR
from tests.small import step_at

H = 0.1
#: The rates of flow, level and pressure, on those three, the valve and the load. At rest all are 1, and the load 0.
RATES = np.array([[-2, 0, 0, 2, 0], [0.25, -0.25, 0, 0, -0.25], [0.5, 0, -0.5, 0, 0.1]])
STEP = expm(H * np.vstack([RATES, np.zeros((2, 5))]))[:3]


def line(**valve):
    plant = sdc.Plant("line", time_unit="min")
    states = [plant.state(name, 1.0) for name in ("flow", "level", "pressure")]
    causes = [*states, plant.input("valve", **valve), plant.disturbance("load", 0.0)]
    for state, row in zip(states, RATES, strict=True):
        plant.ode(state, sum(float(weight) * cause for weight, cause in zip(row, causes, strict=True) if weight))
    return plant


def load(time):
    return 0.8 if 1.95 < time < 29.95 else 0.0


def study(loops, select=None, plant=None, **more):
    usual = {"decisions": {"valve": 1.0}, "uncertainty": {"load": sdc.Signal(load)}, "duration": 60, "costs": {}}
    return sdc.Codesign(plant or line(), controller=PID(loops, H, select=select), step=H, **usual | more)


class Textbook:
    """A PI loop with back-calculation at its integral time, which computes once in `every` samples."""

    def __init__(self, gain, integral_time, every=1):
        self.gain, self.share, self.every = gain, every * H / integral_time, every
        self.integral = self.asked = 1.0

    def update(self, k, error, excess):
        if k % self.every == 0:
            self.integral += self.share * (self.gain * error - excess)
            self.asked = self.integral + self.gain * error
        return self.asked


def by_hand(move):
    """The states before each step, and the valve during it."""
    x, valve, rows = np.ones(3), 1.0, []
    for k in range(600):
        valve = move(k, *x, valve)
        rows.append([*x, valve])
        x = STEP @ [*x, valve, load(k * H)]
    return np.array(rows)


def assert_agrees(ours, theirs):
    """On both engines, and in the exported controller."""
    for engine in ("compiled", "do-mpc"):
        run = replace(ours, duration=60 if engine == "compiled" else 12).simulate(engine=engine)
        steps = len(run) - 1
        np.testing.assert_allclose(run[["flow", "level", "pressure"]].iloc[:-1], theirs[:steps, :3], atol=2e-6)
        np.testing.assert_allclose(run["valve"].iloc[1:], theirs[:steps, 3], atol=1e-5)
    exported = Controller(json.loads(json.dumps(built(ours).law.numbers())))
    moves = [exported.step({"flow": f, "level": y, "pressure": p})["valve"] for f, y, p, _ in theirs]
    np.testing.assert_allclose(moves, theirs[:, 3], atol=1e-9)


LEVEL = Loop("valve", "level", gain=1.5, integral_time=4)
GUARD = Loop("valve", "pressure", gain=2, integral_time=2, name="guard", setpoint=1.5)
INNER = Loop("valve", "flow", gain=0.5, integral_time=0.5)
OUTER = Loop("flow", "level", gain=1.5, integral_time=4)


@pytest.mark.slow_variants
@pytest.mark.parametrize("every", [1, 5])
def test_an_override_takes_the_valve_and_gives_it_back(every):
    level, guard = Textbook(1.5, 4, every), Textbook(2, 2)

    def move(k, _, y, pressure, valve):
        return min(level.update(k, 1 - y, level.asked - valve), guard.update(k, 1.5 - pressure, guard.asked - valve))

    theirs = by_hand(move)
    assert theirs[295, 2] == pytest.approx(1.5, abs=1e-3) and theirs[-1, 1] == pytest.approx(1, abs=1e-3)
    assert_agrees(study([replace(LEVEL, sample_time=every * H), GUARD], {"valve": "low"}), theirs)


@pytest.mark.slow_variants
@pytest.mark.parametrize(("inner_every", "outer_every"), [(1, 1), (1, 10), (2, 3), (4, 1)])
def test_a_cascade_behind_a_selector_tracks_what_the_override_lets_through(inner_every, outer_every):
    inner, outer, guard = Textbook(0.5, 0.5, inner_every), Textbook(1.5, 4, outer_every), Textbook(2, 2)

    def move(k, flow, y, pressure, valve):
        excess = inner.asked - valve
        setpoint = outer.update(k, 1 - y, excess / (inner.gain * (1 + inner.share)))
        return min(inner.update(k, setpoint - flow, excess), guard.update(k, 1.5 - pressure, guard.asked - valve))

    loops = [replace(INNER, sample_time=inner_every * H), GUARD, replace(OUTER, sample_time=outer_every * H)]
    assert_agrees(study(loops, {"valve": "low"}), by_hand(move))


def test_a_selector_may_pick_a_set_point():
    inner, outer, guard = Textbook(0.5, 0.5), Textbook(1.5, 4, 3), Textbook(2, 2)

    def move(k, flow, y, pressure, valve):
        sent = min(outer.asked, guard.asked)
        short = (inner.asked - valve) / (inner.gain * (1 + inner.share))
        outer.update(k, 1 - y, outer.asked - sent + short)
        guard.update(k, 1.5 - pressure, guard.asked - sent + short)
        return min(inner.update(k, min(outer.asked, guard.asked) - flow, inner.asked - valve), 1.45)

    loops = [INNER, replace(OUTER, sample_time=3 * H), replace(GUARD, input="flow")]
    theirs = by_hand(move)
    assert theirs[:, 3].max() == 1.45
    assert_agrees(study(loops, {"flow": "low"}, line(bounds=(0, 1.45))), theirs)


def test_a_high_selector_takes_the_highest_of_three_in_any_order():
    level, floor, dry = Textbook(1.5, 4), Textbook(2, 2), Textbook(1, 1)

    def move(k, flow, y, pressure, valve):
        each = (level, 1 - y), (floor, 0.95 - pressure), (dry, 0.93 - flow)
        return max(loop.update(k, error, loop.asked - valve) for loop, error in each)

    loops = [LEVEL, replace(GUARD, setpoint=0.95), Loop("valve", "flow", gain=1, integral_time=1, setpoint=0.93)]
    theirs = by_hand(move)
    for order in permutations(loops):
        run = study(order, {"valve": "high"}).simulate()
        np.testing.assert_allclose(run["valve"].iloc[1:], theirs[:, 3], atol=1e-5)


def test_a_proportional_loop_with_a_tracking_time_has_the_velocity_form():
    errors = [0.0]

    def move(k, flow, y, pressure, valve):
        errors.append(1 - y)
        return min(valve + 5 * (errors[-1] - errors[-2]), 1.3)

    loops = [Loop("valve", "level", gain=5, tracking_time=H)]
    assert_agrees(study(loops, plant=line(bounds=(0, 1.3))), by_hand(move))


@pytest.mark.parametrize("loops", [[LEVEL, GUARD], [INNER, OUTER, GUARD]], ids=["single", "cascade"])
def test_the_recovery_does_not_depend_on_how_long_a_loop_was_passed_over(loops):
    def recovery(wait):
        upset = {"uncertainty": {"load": step_at(wait, 0.8, 0)}, "duration": wait + 20}
        return study(loops, {"valve": "low"}, **upset).simulate()["valve"].to_numpy()[-200:]

    np.testing.assert_allclose(recovery(100), recovery(400), atol=1e-5)


@pytest.mark.parametrize("loops", [[LEVEL, GUARD], [INNER, replace(OUTER, sample_time=1), GUARD]], ids=["1", "2"])
@pytest.mark.parametrize(("size", "held"), [(0.2, {"level": 1}), (0.8, {"pressure": 1.5})], ids=["idle", "active"])
def test_a_settled_run_rests_under_the_loop_that_its_own_load_puts_in_control(loops, size, held):
    more = {"uncertainty": {"load": st.uniform(size, 0.01)}, "sensors": {"level": sdc.Sensor(interval=0.5, delay=1)}}
    run = study(loops, {"valve": "low"}, initial="settled", **more).simulate()
    assert np.ptp(run.to_numpy(), axis=0).max() < 1e-5
    assert run.iloc[0][list(held)].to_dict() == pytest.approx(held, abs=1e-5)


def test_the_stability_test_takes_the_loop_in_control_and_then_each_override():
    def radius(loop):
        return built(study([replace(loop, setpoint=None)])).stability.radius

    def verdict(guard):
        return built(study([LEVEL, guard], {"valve": "low"})).stability

    idle, active = verdict(GUARD), verdict(replace(GUARD, setpoint=0.9))
    assert (idle.radius, idle.overrides["guard"].radius) == pytest.approx((radius(LEVEL), radius(GUARD)))
    assert (active.radius, active.overrides["valve"].radius) == pytest.approx((radius(GUARD), radius(LEVEL)))
    for bad in (replace(GUARD, gain=200), replace(GUARD, action="direct", setpoint=0.5)):
        with pytest.raises(sdc.SolverError, match="unstable whenever the selector picks the loop 'guard'"):
            study([LEVEL, bad], {"valve": "low"}).evaluate(runs=10, workers=1)


def test_an_override_may_leave_a_level_to_drift():
    plant = sdc.Plant("drum")
    level, current, pump = plant.state("level"), plant.state("current"), plant.input("pump")
    plant.ode(level, plant.disturbance("load", 1.0) - pump)
    plant.ode(current, pump - current)
    loops = [
        Loop("pump", "level", gain=1, integral_time=5),
        Loop("pump", "current", gain=1, integral_time=1, setpoint=2),
    ]
    candidate = built(study(loops, {"pump": "low"}, plant, decisions={"level": 1}, uncertainty={}))
    assert candidate.stability.stable and candidate.stability.overrides["pump.current"].neutral == 1
    assert candidate.law.numbers()["gains"] == [-1, 1]


@pytest.mark.slow
def test_a_set_point_is_a_decision_of_each_case_and_the_result_exports(tmp_path):
    guarded = study(
        [INNER, replace(OUTER, sample_time=0.5), replace(GUARD, setpoint=sdc.Range(1, 2))],
        {"valve": "low"},
        line(backlash=0.01),
        uncertainty={"load": sdc.Noise(st.norm(0, 0.1), hold=1)},
        cases={"usual": sdc.Case({}), "peak": sdc.Case({"load": 0.05}, uncertainty={"load": st.norm(0.05, 0.01)})},
        per_case=["setpoint.guard"],
        duration=10,
    )
    result = guarded.evaluate({"setpoint.guard[usual]": 1.5, "setpoint.guard[peak]": 1.005}, runs=20, workers=1)
    VALIDATOR.validate(json.loads(result.to_json()))
    standing_by = {case: list(own["stability"]["overrides"]) for case, own in result.details["cases"].items()}
    assert standing_by == {"usual": ["guard"], "peak": ["valve"]}
    [warning] = warned(result, "off-set-point")
    assert "'guard'" in warning
    (tmp_path / "tuned.py").write_text(export.source(result), "utf-8")
    file = runpy.run_path(str(tmp_path / "tuned.py"))
    controller = file["build"]()
    assert controller.own_setpoints == {"guard": 1.5} and file["PLAY"]["valve"]["backlash"] == 0.01
    assert controller.step(file["MEASURED"]) == pytest.approx({"valve": 1})
    assert controller.step(file["MEASURED"] | {"pressure": 1.6})["valve"] < 0.9
    with pytest.raises(ValueError, match=r"own_setpoints\['guard'\]"):
        controller.step(file["MEASURED"], {"pressure": 2})


@pytest.mark.slow
def test_a_lone_loop_goes_to_its_own_set_point_and_its_error_counts_from_there(tmp_path):
    more = {"uncertainty": {}, "statistics": {"error": sdc.IAE("level")}, "costs": {"e": lambda v: v.mean("error")}}
    own = study([replace(LEVEL, setpoint=1.2)], **more).evaluate(runs=2, workers=1)
    given = study([LEVEL], setpoints={"level": step_at(0, 1, 1.2)}, **more).evaluate(runs=2, workers=1)
    assert own.objective == pytest.approx(given.objective)
    assert "1.2" in warned(own, "off-set-point")[0]
    (tmp_path / "tuned.py").write_text(export.source(own), "utf-8")
    assert runpy.run_path(str(tmp_path / "tuned.py"), run_name="__main__")["SETPOINTS"] == {}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PID([LEVEL, GUARD], H), r"'valve' is twice.*Add select=\{'valve': \"low\"\}"),
        (lambda: PID([LEVEL, GUARD], H, select={"vlave": "low"}), "Did you mean 'valve'"),
        (lambda: PID([LEVEL, GUARD], H, select={"valve": "min"}), "'min'.*(low|high)"),
        (lambda: PID([LEVEL, GUARD], H, select="low"), "select= must be a dictionary"),
        (lambda: PID([LEVEL], H, select={"valve": "low"}), "only one loop moves it"),
        (lambda: PID([LEVEL, LEVEL], H, select={"valve": "low"}), "called 'valve.level'.*name="),
        (lambda: PID([replace(GUARD, sample_time=0.25)], H), r"'guard' \(0.25\) is not a whole multiple.*0.2 or 0.3"),
        (lambda: PID([replace(LEVEL, sample_time=0.05)], H), "loop on 'valve'.*0.1 or 0.2"),
        (lambda: replace(LEVEL, sample_time=sdc.Range(1, 2)), "cannot be a decision"),
        (lambda: replace(LEVEL, sample_time=-1), "sample_time= of the loop on 'valve'"),
        (lambda: replace(LEVEL, name=3), "must be text"),
        (lambda: replace(GUARD, setpoint=np.nan), "setpoint.guard"),
        (lambda: PID([replace(INNER, setpoint=1), OUTER], H), "Drop that setpoint="),
        (lambda: study([replace(LEVEL, setpoint=1)], setpoints={"level": step_at(0, 1, 2)}), "Drop one of them"),
        (lambda: study([replace(INNER, sample_time=199.9), replace(OUTER, sample_time=200)]), "loops' sample_time="),
    ],
)
def test_bad_structures_are_refused_with_the_name_and_the_cure(build, message):
    with pytest.raises(sdc.InputError, match=message):
        build()


@pytest.mark.parametrize(("main_time", "guard_time", "interval"), [(2, 1, None), (0.5, 2, 6), (0.5, 0.5, 3)])
def test_a_settled_start_finds_the_rest_on_an_override_in_the_velocity_form(main_time, guard_time, interval):
    plant = sdc.Plant("guarded")
    y, draw, u = plant.state("y", 0.0), plant.state("draw", 0.0), plant.input("u")
    plant.ode(y, (u + plant.disturbance("load", 0.0) - y) / 3)
    plant.ode(draw, (2 * u - draw) / 2)
    loops = [
        Loop("u", "y", gain=0.2, integral_time=6, sample_time=main_time),
        Loop("u", "draw", gain=0.2, integral_time=guard_time, name="guard", setpoint=1, sample_time=guard_time),
    ]
    study = sdc.Codesign(
        plant,
        decisions={"u": 0},
        controller=PID(loops, 0.5, select={"u": "low"}),
        uncertainty={"load": st.uniform(-1.75, 0.01)},
        sensors={"y": sdc.Sensor(interval=interval)},
        initial="settled",
        costs={},
        duration=6,
        step=0.5,
    )
    np.testing.assert_allclose(study.simulate()["u"], 0.5, atol=1e-6)

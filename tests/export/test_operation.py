"""Read-back, manual mode, bad readings and the status, in the Python that C is tested against."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

from controllers import PID
from controllers.mpc import standalone
from controllers.mpc.export_c import Reference, stored_problem
from controllers.operation import STATUSES
from sdc.reports.export import vectors
from tests.controllers.test_pid import built
from tests.export import rig
from tests.export.rig import CASCADE, GUARD, HEATER, INNER, OUTER, H

STEP = expm(H * np.vstack([rig.RATES, np.zeros((3, 7))]))[:4]
STEADY = dict.fromkeys([*rig.STATES, "load"], 1.0)
PROPORTIONAL = PID([replace(INNER, integral_time=None), replace(OUTER, integral_time=None), HEATER], H)
SLOW = PID([INNER, replace(OUTER, sample_time=7 * H), replace(GUARD, input="flow"), HEATER], H, select={"flow": "low"})


class Loop:
    """The plant under an exported controller."""

    def __init__(self, controller):
        self.controller = rig.reference(rig.record_of(rig.study(controller)))
        self.readings = dict(STEADY)

    def run(self, samples, spoilt=None, position=None, **modes):
        """`position` is where the valve is, whatever its command."""
        commands = []
        for _ in range(samples):
            inputs = self.controller.step(self.readings | (spoilt or {}), **modes)
            commands.append([inputs["valve"], inputs["steam"]])
            causes = [*(self.readings[name] for name in rig.STATES), position or inputs["valve"], inputs["steam"]]
            following = 1 + STEP @ (np.array([*causes, self.readings["load"]]) - 1)
            self.readings |= dict(zip(rig.STATES, following, strict=True))
        return np.array(commands)


@pytest.mark.slow_variants
@pytest.mark.parametrize("controller", [CASCADE, PROPORTIONAL, SLOW], ids=["override", "fixed bias", "slow"])
@pytest.mark.parametrize("operators", [0.7, 1.35])  # the second trips the override
def test_loops_return_from_manual_without_a_bump(controller, operators):
    loop = Loop(controller)
    loop.readings["load"] = 1.05
    automatic = loop.run(400)[-1]
    assert (loop.run(100, manual={"valve": operators})[:, 0] == operators).all()
    assert loop.controller.statuses == {"valve": "manual", "steam": "automatic"}
    assert loop.readings["heat"] == pytest.approx(1, abs=0.01)
    back = loop.run(400)
    assert back[0, 0] == pytest.approx(operators, abs=1e-12)
    assert abs(back[1, 0] - operators) < 0.09  # so it is not the rate limit, of 0.1, that hides a jump
    assert back[-1] == pytest.approx(automatic, abs=1e-4) and loop.controller.status == "automatic"


def test_an_override_that_stands_by_does_not_hold_back_a_loop_that_returns():
    moves = []
    for controller in (CASCADE, PID([INNER, OUTER, HEATER], H)):
        loop = Loop(controller)
        loop.run(50, manual={"valve": 0.8})
        moves.append(loop.run(10))
    np.testing.assert_allclose(*moves, atol=1e-12)


def test_a_return_starts_from_the_read_back():
    loop = Loop(CASCADE)
    loop.run(1)
    assert (loop.run(30, position=0.8, manual={"valve": None}, readback={"valve": 0.8})[:, 0] == 1).all()
    assert loop.run(1, readback={"valve": 0.8})[0, 0] == pytest.approx(0.8)


@pytest.mark.parametrize("controller", [CASCADE, rig.mpc()], ids=["pid", "mpc"])
@pytest.mark.parametrize("held", [{"manual": {"valve": None}}, {"spoilt": {"level": np.nan}}], ids=["manual", "bad"])
def test_a_new_controller_holds_a_running_plant_where_it_is(controller, held):
    assert (Loop(controller).run(3, readback={"valve": 0.8}, **held)[:, 0] == 0.8).all()


def unlimited_mpc(**changes):
    """With no rate to hide a jump, and no bound to cut it short."""
    loop = Loop(rig.mpc(output_limits={}, **changes))
    numbers = loop.controller.numbers | {"max_move": [None, None], "input_bounds": [[None, None]] * 2}
    loop.controller = Reference(numbers)
    return loop


@pytest.mark.parametrize("manual", [{"valve": 0.8}, {"valve": 0.8, "steam": 1.1}], ids=["one", "all"])
@pytest.mark.parametrize("bad_samples", [0, 2])
def test_an_mpc_returns_from_manual_without_a_bump_in_any_input(manual, bad_samples):
    loop = unlimited_mpc()
    settled = loop.run(200, manual=manual)[-1]
    loop.run(bad_samples, {"level": np.nan})
    back = loop.run(200)
    assert back[0].tolist() == settled.tolist()
    assert np.abs(np.diff(back, axis=0)).max() < 0.1 and back[-1] == pytest.approx([1, 1], abs=1e-6)


def test_an_mpc_returns_as_it_would_follow_a_set_point_that_fades_from_the_reading():
    returning, following = unlimited_mpc(), unlimited_mpc()
    returning.run(1, manual={"valve": None})
    for k in range(30):
        expected = following.run(1, setpoints={"level": 1.2 - 0.2 * 0.9**k})
        np.testing.assert_allclose(returning.run(1, setpoints={"level": 1.2}), expected, atol=1e-12)


def test_an_integral_that_is_set_before_the_first_sample_is_kept():
    controller = Loop(CASCADE).controller
    controller.integrals["steam"] = 0.7
    assert controller.step(STEADY)["steam"] == 0.7


def test_step_and_move_leave_an_mpc_in_the_same_state():
    numbers = built(rig.study(rig.mpc())).law.numbers()
    stepped, moved = standalone.Controller(numbers), standalone.Controller(numbers)
    stepped.step(STEADY | {"level": 0.9})
    moved.move(np.array([0.9, 1, 1]), np.ones(2), np.ones(2))
    np.testing.assert_allclose(stepped.state, moved.state, atol=1e-9)


@pytest.mark.parametrize("controller", [CASCADE, SLOW, rig.mpc()], ids=["pid", "slow", "mpc"])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_control_recovers_from_a_bad_set_point_read_back_or_operators_value(controller, bad):
    loop = Loop(controller)
    loop.readings["load"] = 1.1
    last = loop.run(3)[-1, 0]
    assert (loop.run(5, setpoints={"level": bad})[:, 0] == last).all() and loop.controller.status == "bad reading"
    assert (loop.run(5, manual={"valve": bad}, readback={"valve": bad})[:, 0] == last).all()
    assert loop.run(300, readback={"valve": bad})[0, 0] == pytest.approx(last)
    assert loop.controller.status == "bad read-back" and loop.readings["level"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("controller", [CASCADE, rig.mpc()], ids=["pid", "mpc"])
def test_a_read_back_that_repeats_the_command_changes_nothing(controller):
    plain, told = Loop(controller), Loop(controller)
    plain.readings["load"] = told.readings["load"] = 1.3
    for expected in plain.run(30):
        readback = dict(zip(["valve", "steam"], told.controller.inputs, strict=True))
        assert told.run(1, readback=readback)[0].tolist() == expected.tolist()


@pytest.mark.parametrize("controller", [CASCADE, rig.mpc()], ids=["pid", "mpc"])
def test_with_a_read_back_a_stuck_valve_winds_nothing_up(controller):
    loop = Loop(controller)
    assert loop.run(200, position=0.8, readback={"valve": 0.8})[:, 0].max() <= 0.9 + 1e-12
    highest = max(loop.readings["level"] for _ in range(200) if loop.run(1).size)
    assert highest < 1.05 and loop.readings["level"] == pytest.approx(1, abs=1e-3)


def test_the_observer_takes_an_operators_move_for_no_disturbance():
    loop = Loop(rig.mpc())
    loop.run(20, manual={"valve": 0.7, "steam": 1.1})
    errors = np.array(loop.controller.numbers["errors"]) @ loop.controller.state
    assert errors == pytest.approx([loop.readings["level"] - 1, loop.readings["heat"] - 1], abs=1e-9)


def test_an_mpc_plans_around_an_input_in_manual():
    loop = Loop(rig.mpc(output_limits={}, terminal_cost=False))
    steam = loop.run(1, manual={"valve": 1.1})[0, 1]
    problem = stored_problem(loop.controller.numbers)

    def cost(moves):
        state, total = loop.controller.estimate, 0.3 * moves @ moves
        for k in range(problem.horizon):
            state = problem.transition @ state + problem.response @ [0.1 * (k == 0), moves[k] if k < 3 else 0]
            total += problem.output_weights @ (problem.errors @ state) ** 2
        return total

    assert steam - 1 == pytest.approx(minimize(cost, np.zeros(3), tol=1e-12).x[0], rel=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, -3.4e38])
@pytest.mark.parametrize(("controller", "steam"), [(CASCADE, "automatic"), (rig.mpc(), "bad reading")])
def test_a_bad_reading_holds_what_depends_on_it_and_leaves_no_trace(controller, steam, bad):
    loop = Loop(controller)
    loop.readings["load"] = 1.1
    last = loop.run(3)[-1]
    for name in ("level", "load"):
        assert (loop.run(5, {name: bad}, readback={"valve": last[0] + 0.01})[:, 0] == last[0]).all()
        assert loop.controller.statuses == {"valve": "bad reading", "steam": steam}
    loop.run(300)
    assert loop.controller.status == "automatic" and loop.readings["level"] == pytest.approx(1, abs=1e-4)


def test_a_bad_read_back_is_reported_and_control_goes_on():
    loop, plain = Loop(CASCADE), Loop(CASCADE)
    assert (loop.run(3, {"level": 0.9}, readback={"valve": np.nan}) == plain.run(3, {"level": 0.9})).all()
    assert loop.controller.status == "bad read-back" and STATUSES == vectors.STATUSES


def test_modes_that_cannot_be_meant_are_refused():
    controller = Loop(CASCADE).controller
    with pytest.raises(ValueError, match=r"manual= names 'vlave'\. The inputs are 'valve', 'steam'"):
        controller.step(STEADY, manual={"vlave": 1})
    with pytest.raises(TypeError, match="manual= must be a dictionary"):
        controller.step(STEADY, manual=True)
    assert controller.step(STEADY, manual={"valve": 9})["valve"] == 1.4


def test_a_failed_solve_holds_an_export_but_fails_a_replay():
    law = built(rig.study(rig.mpc())).law
    controller = standalone.Controller(law.numbers())
    assert controller.step(STEADY | {"level": 1e29}) == {"valve": 1, "steam": 1} and controller.status == "failed"
    controller.state[:] = np.inf
    assert controller.step(STEADY | {"level": 0.99})["valve"] > 1 and controller.status == "automatic"
    assert np.isnan(law.start(1)(np.array([[1e29], [1], [1]]), np.ones((2, 1)), np.ones((2, 1)))).all()

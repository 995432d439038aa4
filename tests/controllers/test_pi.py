import numpy as np
import pytest

import sdc
from tests.small import disagreement, mpc, pi, step_at, tank_study


def test_moves_follow_the_velocity_form_with_the_sign_of_the_loop():
    run = tank_study(controller=pi(gain=0.3, integral_time=2.0)).simulate({"area": 5})
    error = 1 - run["level"].to_numpy()[:-1:2]
    moves = np.diff(run["valve"].to_numpy()[::2])
    np.testing.assert_allclose(moves, -0.3 * (np.diff(error, prepend=0) + 0.5 * error / 2.0), atol=1e-12)


@pytest.mark.parametrize("controller", [pi(), mpc(), mpc(feedforward=["feed"])], ids=["pi", "mpc", "feed-forward"])
@pytest.mark.parametrize("load", [{"feed": step_at(1, 2.0, 2.6)}, {"k": step_at(1, 4.0, 3.0)}], ids=["feed", "k"])
def test_no_offset_is_left_after_a_load_step(controller, load):
    run = tank_study(controller=controller, uncertainty=load, duration=200).simulate({"area": 5})
    assert abs(run["level"] - 1).max() > 1e-3
    assert run["level"].iloc[-1] == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_a_long_saturation_leaves_no_wind_up():
    def recovery(flood):
        feed = sdc.Signal(lambda t: 5.0 if t < flood else 2.0)
        study = tank_study(controller=pi(gain=2, integral_time=2), uncertainty={"feed": feed}, duration=flood + 20)
        run = study.simulate({"area": 1})
        assert run["valve"].max() == 1 and run["valve"].diff().abs().max() == pytest.approx(0.25)
        assert disagreement(study, {"area": 1}) < 1e-5
        return run["valve"].to_numpy()[-80:]

    np.testing.assert_allclose(recovery(30), recovery(90), atol=1e-4)


def test_a_gain_is_a_magnitude():
    with pytest.raises(sdc.InputError, match="Give its magnitude"):
        pi(gain=-1)


@pytest.mark.parametrize("integral_time", [None, np.inf])
def test_a_loop_without_integral_action_is_proportional(integral_time):
    run = tank_study(controller=pi(integral_time=integral_time)).simulate({"area": 5})
    np.testing.assert_allclose(run["valve"].iloc[1::2], 0.5 + 0.3 * (run["level"].iloc[:-1:2] - 1), atol=1e-12)


@pytest.mark.parametrize(
    ("controller", "tuning", "message"),
    [
        (pi(), {"gain.valve": -0.3}, "Give its magnitude"),
        (pi(), {"integral_time.valve": 0}, "integral_time.valve must be positive"),
        (mpc(), {"output_weight.level": -1}, "output_weight.level must be zero or more"),
        (mpc(), {"move_weight.valve": 0}, "move_weight.valve must be positive"),
    ],
)
def test_a_given_design_has_its_tuning_checked(controller, tuning, message):
    study = tank_study(controller=controller)
    for judge in (study.simulate, lambda design: study.evaluate(design, runs=100, workers=1)):
        with pytest.raises(sdc.InputError, match=message):
            judge({"area": 5} | tuning)

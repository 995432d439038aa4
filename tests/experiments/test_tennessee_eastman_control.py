"""The 19 published loops against responses of the original program, without its noise."""

import numpy as np
import pandas as pd
import pytest

from experiments import tennessee_eastman_control as plantwide

JUDGED = ["reactor_pressure", "reactor_level", "a_feed_flow", "purge_flow", "stripper_temperature"]
#: By the benchmark's number of the disturbance: its step, and the reactor's pressure after 1, 2, 4, 8 and 24 h.
STEPS = {
    1: ({"ac_feed_a": 0.455}, [2791.8, 2801.1, 2651.1, 2665.3, 2703.6]),
    2: ({"ac_feed_a": 0.48256281, "ac_feed_b": 0.01}, [2716.9, 2733.6, 2753.6, 2704.3, 2694.8]),
    5: ({"condenser_coolant_supply": 45}, [2661.1, 2644.2, 2763.2, 2712.7, 2704.6]),
}


@pytest.fixture(scope="module", params=list(STEPS))
def response(request):
    return request.param, plantwide.step_test(STEPS[request.param][0]).simulate()


def test_the_pressure_follows_the_original_program(response):
    number, run = response
    ours = np.interp([1, 2, 4, 8, 24], run.index, run["reactor_pressure"])
    np.testing.assert_allclose(ours, STEPS[number][1], atol=0.01 * np.ptp(STEPS[number][1]))


def test_five_variables_follow_the_original_program_within_a_hundredth_of_their_range(third_party, response):
    number, run = response
    theirs = pd.read_csv(third_party / "tennessee-eastman-responses.csv").query(f"disturbance == {number}")
    for name in JUDGED:
        ours = np.interp(theirs["time"], run.index, run[name])
        np.testing.assert_allclose(ours, theirs[name], rtol=0, atol=0.01 * np.ptp(theirs[name]), err_msg=name)


@pytest.mark.parametrize("structure", ["published", "override"])
def test_the_base_case_is_stable_in_fewer_than_a_hundred_states(structure):
    alternative = plantwide.study()._alternatives[structure]
    own = {"setpoint.pressure": 2850} if structure == "override" else {}
    candidate = alternative.cases.problems[0].candidate(alternative.space.complete(plantwide.PUBLISHED | own))
    assert candidate.point.steady[candidate.point.index["operating_cost"]] == pytest.approx(170.6, abs=0.05)
    assert len(candidate.stability.eigenvalues) < 100
    assert list(candidate.stability.overrides) == ["pressure"] * (structure == "override")

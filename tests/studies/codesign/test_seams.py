"""The parts on which other kinds of sample can build."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from tests.small import tank_study


@pytest.mark.parametrize("memory", [None, 2.0])
def test_runs_from_normal_scores_have_the_stated_distributions(memory):
    feed = sdc.Noise(st.lognorm(0.2, scale=2), hold=0.5, correlation_time=memory)
    study = tank_study(
        uncertainty={"feed": feed, "k": st.uniform(3, 2)}, sensors={"level": st.norm(0, 0.01)}, duration=2
    )
    scenario = study._problem.loop.scenario
    assert scenario.dimension == 1 + 4 + 8
    scores = np.random.default_rng(0).standard_normal((4000, scenario.dimension))
    drawn = scenario.from_normals(scores)
    np.testing.assert_allclose(drawn["value", "k"].values[:, 0], 3 + 2 * st.norm.cdf(scores[:, 0]))
    np.testing.assert_allclose(drawn["noise", "level"].values, 0.01 * scores[:, 1:9])
    feeds = drawn["value", "feed"].values
    assert drawn["value", "feed"].hold == 2 and st.kstest(feeds[:, -1], feed.distribution.cdf).pvalue > 0.01
    correlation = np.corrcoef(np.log(feeds[:, -2:].T))[0, 1]
    assert correlation == pytest.approx(np.exp(-0.5 / memory) if memory else 0, abs=0.04)


def test_records_are_no_function_of_normal_scores():
    log = pd.DataFrame({"hour": range(400), "feed": [2 + (i * i % 17 - 8) / 25 for i in range(400)]})
    study = tank_study(uncertainty=sdc.Records(log, ["feed"], time="hour", time_unit="h", block=5))
    with pytest.raises(sdc.InputError, match="Records"):
        study._problem.loop.scenario.from_normals(np.zeros((1, 0)))

"""The closed form against algebra, and the cases in which it must give a message in place of a number."""

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from tests.studies.batch.problems import dosing, filling, pushing


@pytest.mark.slow
@settings(max_examples=5)
@given(some.floats(0.6, 0.999), some.floats(0.01, 0.2), some.floats(0.005, 0.5), some.integers(1, 3))
def test_filling_loses_its_last_backoff(probability, spread, noise, updates):
    study = filling(
        uncertainty={"k": st.norm(1, spread)},
        end_limits=[sdc.Limit("level", lower=1, probability=probability)],
        sensors={"level": st.norm(0, noise)},
        updates=updates,
    )
    times = np.arange(1, updates + 1) / 4
    spreads = [(spread**-2 + (times**2).sum() / noise**2) ** -0.5, spread]
    expected = -st.norm.ppf(probability) * np.array(spreads)
    assert study.rank_sensors()["deviation"].tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quadratic_problem_is_matched_exactly_as_a_cost_and_as_a_profit(sign):
    terms = {"effort": lambda v: sign * v["effort"]}
    study = pushing(**({"costs": terms} if sign > 0 else {"costs": None, "profits": terms}))
    # Three pushes are 1 + back-off, and the last makes up for the whole drift.
    achieved = (1 + 0.1 * st.norm.ppf(0.9)) ** 2 + 4 * 0.1**2
    assert study.rank_sensors().loc["off-line", "deviation"] == pytest.approx(1 + 0.1**2 - achieved, rel=1e-6)


def test_an_uncertain_start_and_correlation_enter_the_backoff():
    both = st.multivariate_normal([1, 0], [[0.01, -0.003], [-0.003, 0.0025]])
    study = filling(initial={}, uncertainty={("k", "level"): both}, sensors={})
    spread = np.sqrt(0.01 + 0.0025 - 2 * 0.003)
    assert study.rank_sensors().loc["off-line", "deviation"] == pytest.approx(-st.norm.ppf(0.9) * spread, rel=1e-5)


@pytest.mark.slow
def test_with_a_path_limit_the_prediction_nears_the_real_loop_as_the_uncertainty_shrinks():
    uncertainty = {"k": st.norm(4, 0.04), "cooling": st.norm(3, 0.03)}
    study = dosing(uncertainty=uncertainty, sensors={}, runs=100, verification_runs=2)
    policy = study.run(workers=1, tighten=False).details["policies"]["off-line"]
    found = policy["simulated"]
    assert policy["predicted_deviation"] == pytest.approx(found["deviation"], abs=4 * found["standard_error"])
    assert "temperature ≤ 320 in interval 2" in policy["backoffs"]


@pytest.mark.slow_variants
@pytest.mark.parametrize(("spread", "doubted"), [(0.02, False), (0.9, True)])
def test_a_prediction_that_the_simulation_refutes_gets_a_warning(spread, doubted):
    limit = sdc.Limit("level", lower=1, probability=0.6)
    study = filling(uncertainty={"k": st.lognorm(spread)}, end_limits=[limit], sensors={}, verification_runs=2)
    assert ("poor-approximation" in study.run(workers=1, tighten=False).warning_codes) == doubted


TWICE = [sdc.Limit("level", lower=1, probability=0.9), sdc.Limit("twice", lower=2, probability=0.9)]


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("study", "words"),
    [
        (filling(end_limits=TWICE), "active constraints are dependent (level ≥ 1 at the end; twice ≥ 2 at the end)"),
        (filling(dependent=["duration"]), "need as many dependent entries"),
        (filling(duration=sdc.Range(0.1, 1.05)), "backed-off problem is infeasible"),
        (pushing(costs={"distance": lambda v: v["position"]}, decisions={"push": sdc.Range(0, 3)}), "reduced Hessian"),
    ],
)
def test_a_degenerate_case_gets_its_message(study, words):
    row = study.rank_sensors().loc["off-line"]
    assert np.isnan(row["deviation"])
    assert words in row["message"]

"""The bound that holds under any stopping rule."""

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some
from scipy.integrate import quad

from sdc.uncertainty import sequential


def test_the_evidence_is_the_mixture_that_quadrature_gives():
    def likelihood(share):
        return share**57 * (1 - share) ** 3

    diffuse = quad(lambda share: likelihood(share) * st.beta.pdf(share, 0.5, 0.5), 0, 1)[0]
    right = (0.9 * likelihood(0.93) + 0.1 * diffuse) / likelihood(0.9)
    assert np.exp(sequential.log_evidence(57, 60, 0.93, 0.9)) == pytest.approx(right, rel=1e-6)


@given(runs=some.integers(1, 10**7), share=some.floats(0, 1), aim=some.floats(0.01, 0.999999))
def test_the_bound_is_never_above_the_exact_one_for_a_fixed_number_of_runs(runs, share, aim):
    successes = round(share * runs)
    exact = st.beta.ppf(0.04, successes, runs - successes + 1) if successes else 0.0
    assert 0 <= sequential.lower_bound(successes, runs, aim, 0.04) <= exact + 1e-12


def chance_of_ever_passing(true_share, passes, most):
    """Exactly, by carrying the distribution of the failures from run to run."""
    alive = np.zeros(most + 1)
    alive[0] = 1.0
    for runs in range(1, most + 1):
        alive[1:] = true_share * alive[1:] + (1 - true_share) * alive[:-1]
        alive[0] *= true_share
        for failures in np.flatnonzero(alive).tolist():
            if not passes(runs - failures, runs):
                break
            alive[failures] = 0.0
    return 1 - alive.sum()


@pytest.mark.slow
def test_looking_after_every_run_keeps_the_risk_where_clopper_and_pearson_do_not():
    def ours(successes, runs):
        return sequential.lower_bound(successes, runs, 0.93, 0.04) >= 0.9

    def fixed(successes, runs):
        return successes > 0 and st.beta.ppf(0.04, successes, runs - successes + 1) >= 0.9

    assert 0.02 < chance_of_ever_passing(0.9, ours, 1500) <= 0.04
    assert chance_of_ever_passing(0.9, fixed, 1500) > 0.15
    assert chance_of_ever_passing(0.93, ours, 1500) > 0.9

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.studies.codesign import imputation, monte_carlo
from sdc.studies.codesign.imputation import imputed_row


def chosen(row):
    return sorted({*range(100), *np.argsort(-row[:4000])[:50].tolist()})


@given(seed=some.integers(0, 1000), stretch=some.floats(-0.02, 0.02), unit=some.sampled_from([1e-6, 1.0, 1e6]))
def test_a_smooth_change_gives_the_true_quantiles_to_within_their_standard_error(seed, stretch, unit):
    rng = np.random.default_rng(seed)
    before = rng.normal(size=20_000)
    after = before + stretch * (1 + before + 0.1 * before**2 + 0.2 * rng.normal(size=len(before)))
    row = imputed_row(unit * (before + 300), chosen(before), unit * (after + 300)[chosen(before)]) / unit - 300
    for share in (0.5, 0.99):
        error = (share * (1 - share) / len(row)) ** 0.5 / st.norm.pdf(st.norm.ppf(share))
        assert np.quantile(row, share) == pytest.approx(np.quantile(after, share), abs=error)


def test_runs_that_change_their_order_are_not_imputed():
    before, other = np.random.default_rng(0).normal(size=(2, 20_000))
    assert imputed_row(before, chosen(before), (before + 0.3 * other)[chosen(before)]) is None


def test_a_jump_in_one_critical_run_is_not_imputed():
    before = np.random.default_rng(0).normal(size=20_000)
    after = before[chosen(before)]
    after[after.argmax()] += 3
    assert imputed_row(before, chosen(before), after) is None


@pytest.mark.slow
def test_a_study_imputes_what_simulating_would_give(monkeypatch):
    differences = []
    original = imputation.imputed

    def compared(near, runner, numbers, session):
        sample = original(near, runner, numbers, session)
        if sample is not None:
            simulated = monte_carlo.extended(monte_carlo.RunSample.empty(runner), len(near), "", session)
            differences.append(abs(sample.shares() - simulated.shares())[0] / (0.05 * 0.95 / len(near)) ** 0.5)
        return sample

    monkeypatch.setattr(imputation, "imputed", compared)
    plant = sdc.Plant("tank")
    level = plant.state("level")
    plant.ode(level, (plant.disturbance("feed", 0.0) - level) / plant.parameter("area", 1.0))
    study = sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(1, 50)},
        controller=None,
        uncertainty={"feed": sdc.Noise(st.norm(), hold=1)},
        limits=[sdc.Limit("level", upper=0.5, probability=0.95)],
        costs={"tank": lambda v: v["area"]},
        duration=30,
        step=1,
    )
    assert study.run(workers=1, budget=1).status == "verified"
    assert differences and max(differences) < 0.5

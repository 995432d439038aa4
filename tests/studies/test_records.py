"""A result says what its records can prove, and never passes resampled runs for new ones."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some
from scipy.signal import lfilter

import sdc
from sdc.reports import overview, page
from sdc.studies.records import record_bound, stretches_needed


def noise(count, correlation=0.0, seed=0):
    shocks = np.random.default_rng(seed).standard_normal(count)
    return 10 + lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], shocks)


def logged(values, block="7 d", freq="D", **options):
    frame = pd.DataFrame({"feed": values}, pd.date_range("2024-01-01", periods=len(values), freq=freq))
    return sdc.Records(frame, ["feed"], block=block, **options)


def evaluated(records, limit=15.0, probability=0.99, duration=21, variable="inflow", **options):
    plant = sdc.Plant("inlet", time_unit="d")
    feed, stored = plant.disturbance("feed", 10.0), plant.state("stored", 10.0)
    plant.ode(stored, (feed - stored) / 10)
    plant.output("inflow", feed)
    plant.output("price", 2 * plant.parameter("tariff", 1.0))
    return sdc.Codesign(
        plant,
        decisions={},
        controller=None,
        uncertainty={**records, "tariff": st.uniform(0, 1)},
        limits=[
            sdc.Limit(variable, upper=limit, probability=probability),
            sdc.Limit("price", upper=3, probability=0.9),
        ],
        costs={"upkeep": lambda v: 1.0},
        duration=duration,
        step=1,
    ).evaluate(runs=1000, workers=1, **options)


@given(some.integers(1, 500), some.floats(0, 1))
def test_with_one_decision_the_bound_is_clopper_and_pearsons(stretches, share):
    kept = round(share * stretches)
    exact = st.binomtest(kept, stretches, alternative="greater").proportion_ci(0.99).low
    assert record_bound(kept / stretches, stretches, 1) == pytest.approx(exact, abs=1e-9)


@given(some.integers(30, 500), some.integers(0, 10), some.integers(1, 8))
def test_with_several_it_solves_the_scenario_approachs_equation(stretches, broken, decisions):
    bound = record_bound(1 - broken / stretches, stretches, decisions)
    tail = st.binom.cdf(broken + decisions - 1, stretches, 1 - bound)
    assert math.comb(broken + decisions - 1, broken) * tail == pytest.approx(0.01, rel=1e-6)


def test_the_stretches_needed():
    assert stretches_needed(0.99, 1.0, 1) == math.ceil(math.log(0.01) / math.log(0.99))
    assert stretches_needed(0.99, 0.99, 1) is None
    assert record_bound(1.0, 0, 1) == record_bound(1.0, 3, 4) == 0


@pytest.mark.parametrize(("correlation", "days"), [(0.0, 2), (0.8, 18), (0.95, 78)])
def test_a_stretch_outlasts_the_records_memory(correlation, days):
    """Twice the autocorrelation time of a first-order process is 2 (1 + ρ) / (1 − ρ)."""
    held = logged(noise(20_000, correlation), block="2 d").stretches(1.0, 2, "d")
    assert held.stretch / 86400 == pytest.approx(days, rel=0.25, abs=1)


def test_a_drift_is_seen_behind_noise_and_a_cycle():
    hours = np.arange(24 * 2000)
    drift = np.repeat(noise(2000, 0.95), 24)
    values = 0.3 * drift + noise(len(hours), seed=1) + 3 * np.sin(hours * np.pi / 12)
    assert logged(values, freq="h").stretches(1.0, 7, "d").stretch / 86400 > 40


def test_a_short_record_is_not_taken_for_certainty(tmp_path):
    result = evaluated(logged(noise(90)), out=tmp_path / "out")
    inflow, price = result.limits
    assert (result.status, inflow["achieved"], price["record_bound"]) == ("verified", 1, None)
    assert inflow["record_bound"] == pytest.approx(0.01 ** (1 / 4)) == result.tables["limits"]["record_bound"][0]
    first = " ".join(str(result).split("\n\n")[1].split()).split(". ")[0]
    assert re.search(r"90 d of records.* 31\.62 % on inflow ≤ 15.* 99 % asked.* 26\.4 years", first)
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert first in report
    assert not re.search("fresh|unseen|never saw", str(result) + report + json.dumps(result.details))
    assert page.report(result).tiles[0].tone == "warning"
    assert result.warnings == result.details["warnings"] == []


@pytest.mark.slow
def test_a_long_record_vouches_for_a_modest_probability():
    result = evaluated(logged(noise(3650)), probability=0.9)
    assert 0.9 < result.limits[0]["record_bound"] < st.norm.cdf(5) ** 21
    assert overview.verdict(result).tone == "good"
    assert "resampled" in overview.verdict(result).text


@pytest.mark.slow
def test_what_outlasts_the_blocks_is_caught_by_the_record_itself():
    result = evaluated(logged(noise(3650, 0.9), block="1 d"), limit=10.8, probability=0.9, variable="stored")
    shocks = noise(21 * 20_000, 0.9, seed=1).reshape(-1, 21) - 10
    truth = np.mean(lfilter([1 - math.exp(-0.1)], [1, -math.exp(-0.1)], shocks).max(axis=1) <= 0.8)
    limit = result.limits[0]
    assert limit["record_bound"] < truth < 0.9 < limit["lower_bound"]
    assert limit["record_share"] == pytest.approx(truth, abs=0.08)
    assert "more margin" in overview.verdict(result).text
    assert "short-blocks" in result.warning_codes


@pytest.mark.slow
def test_one_block_proves_nothing_and_the_readers_doubts_reach_the_result():
    result = evaluated(logged(np.r_[noise(6), -1]))
    assert result.limits[0]["record_bound"] == 0
    assert result.warning_codes == ["record-reading", "short-record"]
    assert "missing=[-1]" in result.warnings[0] and "1 of 7 d" in result.warnings[1]


@pytest.mark.slow
def test_blocks_that_break_a_cycle_are_pointed_out_and_whole_weeks_keep_it():
    values = noise(365) + 3 * (np.arange(365) % 7 < 5)
    assert evaluated(logged(values, block="3 d"), limit=20).warning_codes[0] == "broken-cycle"
    assert not evaluated(logged(values), limit=20).warnings
    days = logged(np.arange(365) % 7 + noise(365) / 100).draw(np.random.default_rng(0), 50, 1.0, 28, "d")["feed"].values
    assert np.all(np.diff(days.round()) % 7 == 1)


@pytest.mark.parametrize(("block", "cycles"), [("6 h", {"daily": False}), ("2 d", {"daily": True})])
def test_a_daily_cycle_is_found(block, cycles):
    values = noise(24 * 30, 0.9) + np.sin(np.arange(24 * 30) * np.pi / 12)
    assert logged(values, block, "h").summary()["cycles"] == cycles


@pytest.mark.slow
def test_drifting_noise_is_seldom_taken_for_a_cycle():
    found = [logged(noise(24 * 60, 0.99, seed), "6 h", "h").summary()["cycles"] for seed in range(20)]
    assert sum(map(bool, found)) <= 1


def test_a_replay_is_the_file_itself_and_claims_no_more():
    values = noise(30)
    result = evaluated(logged(values, block=None))
    assert result.tables["samples"]["inflow.upper"].to_numpy() == pytest.approx(values[:21].max())
    assert result.limits[0]["record_bound"] is None
    assert "no evidence for any other period" in overview.verdict(result).text
    with pytest.raises(sdc.InputError, match="only 30 d to replay"):
        evaluated(logged(values, block=None), duration=31)

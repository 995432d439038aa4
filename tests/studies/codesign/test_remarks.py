"""What a co-design says of its design: true where it speaks, and silent where there is nothing to say."""

import math
from dataclasses import replace

import pytest
import scipy.stats as st

import sdc
from sdc.studies.codesign.analysis import diagnostics
from tests.coded import warned

#: The level settles at load / drain, so this drain keeps it below 1 in 95 % of the runs.
NEEDED = st.norm(5, 0.1).ppf(0.95)


def basin(nominal=5.0, **changes):
    plant = sdc.Plant("basin")
    level = plant.state("level")
    plant.ode(level, plant.disturbance("load", nominal) - plant.parameter("drain", 5.0) * level)
    settings = {
        "decisions": {"drain": sdc.Range(1, 20)},
        "controller": None,
        "uncertainty": {"load": st.norm(5, 0.1)},
        "limits": [sdc.Limit("level", upper=1, probability=0.95)],
        "costs": {"drain": lambda v: v["drain"]},
        "initial": "settled",
        "duration": 0.2,
        "step": 0.1,
        "verification_runs": 2000,
        "search": sdc.Genetic(population=8, candidates=80),
    }
    return sdc.Codesign(plant, **settings | changes)


@pytest.fixture
def no_replay(monkeypatch):
    monkeypatch.setattr(diagnostics, "replay", lambda *_: {"samples": 0, "deviation": None})


def priced_from(least, otherwise=lambda: None):
    return {"drain": lambda v: v["drain"] if v["drain"] >= least else otherwise()}


@pytest.mark.slow_variants
@pytest.mark.parametrize("nominal", [0.5, 10.0])
def test_a_settled_study_does_not_depend_on_the_nominal_load(nominal, no_replay):
    result = basin(nominal).run(budget=2)
    assert result.status == "verified" and result.decisions["drain"] == pytest.approx(NEEDED, rel=0.01)
    assert result.details["shadow_prices"]["limits"] and not result.warnings


@pytest.mark.slow_variants
@pytest.mark.parametrize(("side", "bound", "quantile"), [("upper", 1.22, 1.198), ("lower", 0.98, 1.002)])
def test_the_quantile_beside_a_verdict_is_that_of_the_fresh_runs(side, bound, quantile, no_replay):
    limit = sdc.Limit("level", probability=0.99, **{side: bound})
    result = basin(uncertainty={"load": st.uniform(5, 1)}, limits=[limit]).evaluate({"drain": 5})
    assert result.status == "verified" and result.limits[0]["quantile"] == pytest.approx(quantile, abs=0.002)
    assert f"{result.limits[0]['quantile']:.4g}"[:4] in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("undefined", [lambda: None, lambda: math.nan, lambda: 1 / 0], ids=["None", "NaN", "error"])
def test_a_design_at_the_edge_of_an_undefined_cost_says_so(undefined, no_replay):
    result = basin(costs=priced_from(8, undefined)).run(budget=2)
    assert result.details["borders"] == [
        {"decision": "drain", "value": pytest.approx(8, abs=0.01), "reason": "undefined cost"}
    ]
    assert any("undefined" in text and "below drain" in text for text in warned(result, "borders-failure"))


@pytest.mark.slow
@pytest.mark.parametrize("drain", [sdc.Integer(1, 20), sdc.Choice([6, 8, 10])], ids=["integer", "choice"])
def test_a_discrete_neighbour_without_a_cost_is_told_and_so_is_the_lack_of_prices(drain, no_replay):
    result = basin(decisions={"drain": drain}, costs=priced_from(8)).run(budget=2)
    assert result.decisions["drain"] == 8
    assert any("undefined" in text and "at drain" in text for text in warned(result, "borders-failure"))
    assert any("no shadow prices" in text and "continuous" in text for text in result.details["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("highest", [20, 500])
def test_an_undefined_cost_beyond_a_binding_limit_is_not_told(highest, no_replay):
    costs = {"drain": lambda v: None if 1 <= v["drain"] < 5.05 or v["drain"] > 0.8 * highest else v["drain"]}
    result = basin(decisions={"drain": sdc.Range(1, highest)}, costs=costs).run(budget=2)
    assert result.details["search"]["failures"]["undefined cost"]
    assert result.decisions["drain"] == pytest.approx(NEEDED, rel=0.01)
    assert result.details["borders"] == [] and not result.warnings


def test_a_design_at_the_edge_of_instability_says_so(no_replay):
    plant = sdc.Plant("runaway")
    heat = plant.state("heat", guess=0.0)
    plant.ode(heat, plant.disturbance("load", 0.0) + (3 - plant.parameter("drain", 5.0)) * heat)
    noise = {"load": sdc.Noise(st.norm(0, 0.1))}
    result = replace(basin(), plant=plant, uncertainty=noise, limits=[], initial=None).run(budget=2)
    assert result.decisions["drain"] == pytest.approx(3, abs=0.01)
    assert any("failed" in text and "below drain" in text for text in warned(result, "borders-failure"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"decisions": {"drain": sdc.Range(1, 5.1)}}, "keeps every limit"),
        ({"costs": {"drain": lambda v: (v["drain"] - 10) ** 2 + 1}}, "no limit and no end of a range binds"),
        ({"limits": [], "verification_runs": 4}, "fresh runs that do not fail"),
    ],
    ids=["infeasible", "nothing binds", "few runs"],
)
def test_a_search_without_shadow_prices_says_why(changes, reason, no_replay):
    [note] = [text for text in basin(**changes).run(budget=2).details["notes"] if "no shadow prices" in text]
    assert reason in note


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "stated",
    [
        {"initial": {"level": 1.0}, "uncertainty": {"load": st.norm(5, 1.5)}},
        {
            "initial": None,
            "uncertainty": {"load": st.norm(6, 1.5), "upset": sdc.Signal(lambda time: 0.1 * (time < 1.1))},
        },
    ],
    ids=["start", "signal"],
)
def test_no_advice_stops_judging_a_stated_start_or_upset(stated, no_replay):
    plant = sdc.Plant("overshoot")
    level, lagging = plant.state("level"), plant.state("lagging")
    inflow = plant.disturbance("load", 5.0) + plant.disturbance("upset", 0.0)
    plant.ode(lagging, inflow - lagging)
    plant.ode(level, inflow - lagging - level)
    limits = [sdc.Limit("level", upper=0.5, probability=0.9)]
    study = replace(basin(), plant=plant, decisions={}, costs={}, limits=limits, duration=20, step=0.25, **stated)
    result = study.evaluate()
    assert [each["where"] for each in result.details["start_dependence"]] == ["beginning"]
    assert "warm_up" not in " ".join([*result.warnings, *result.details["notes"]])


@pytest.mark.slow_variants
@pytest.mark.parametrize("start", [{"initial": "settled"}, {"initial": None, "warm_up": 8}], ids=["settled", "warm-up"])
def test_a_linear_lag_is_replayed_without_a_warning(start):
    study = basin(uncertainty={"load": st.uniform(2, 6)}, limits=[], step=1, duration=10, **start)
    result = study.evaluate({"drain": 1}, runs=200)
    assert result.details["replay"]["deviation"] < diagnostics.REPLAY_TOLERANCE and not result.warnings

"""Shadow prices and the parts of the sources of uncertainty, against closed forms.

Each vessel's level settles at its load over its size. With normal loads, the level at the probability p is
z(p) σ / size, so the least size is z σ / limit, and each load's share is its share of the variance.
"""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from sdc.optimize.multipliers import QuadraticModel
from sdc.reports import explanation, page, terminal
from sdc.uncertainty.sobol_indices import first_order, pick_freeze

SIGMAS = {"a": 3.0, "b": 2.0, "c": 1.0}
SIGMA = 14**0.5


def vessels():
    plant = sdc.Plant("vessels", time_unit="h")
    a, b, c, _, wave = (plant.disturbance(name, 0.0) for name in ("a", "b", "c", "idle", "wave"))
    size, other, gain, datum = (
        plant.parameter(n, v) for n, v in [("size", 5), ("other", 5), ("gain", 1), ("datum", 0)]
    )
    level, second = plant.state("level", unit="m"), plant.state("second", unit="m")
    plant.ode(level, 2 * ((a + b + c + wave) / size - level))
    plant.ode(second, 2 * (c / other - second))
    plant.output("gauge", datum + gain * level, unit="mm")
    plant.output("spare", size - other)
    plant.output("inflow", (a + wave) / size)
    return plant


def study(**changes):
    settings = {
        "decisions": {"size": sdc.Range(1, 40)},
        "controller": None,
        "uncertainty": {name: st.norm(0, sigma) for name, sigma in (SIGMAS | {"idle": 5.0}).items()},
        "limits": [sdc.Limit("level", upper=0.5, probability=0.95)],
        "costs": {"capital": lambda v: 100 * v["size"]},
        "duration": 8,
        "warm_up": 7,
        "step": 1,
        "verification_runs": 3000,
        "search": sdc.Genetic(population=8, candidates=40),
        "unit": "$",
    }
    return sdc.Codesign(vessels(), **settings | changes)


@pytest.fixture(autouse=True, scope="module")
def _no_replay():
    """With less effort for the explanation, too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdc.studies.codesign.analysis.explanation.SECONDS", 0.02)
        patch.setattr("sdc.studies.codesign.analysis.diagnostics.replay", lambda *_: {"samples": 0, "deviation": None})
        yield


@pytest.fixture(scope="module")
def one_vessel(_no_replay):
    return study().run(workers=1)


def prices(result):
    return {result.limits[each["limit"]]["variable"]: each for each in result.details["shadow_prices"]["limits"]}


def sources(result, position=0):
    (entry,) = (each for each in result.details["sources"] if each["limit"] == position)
    return {each["name"]: each for each in entry["sources"]}


def agrees(entry, figure, error, truth, within):
    """Within four of its own standard errors, which are small enough to mean something."""
    return abs(entry[figure] - truth) <= 4 * entry[error] + 1e-3 * abs(truth) and entry[error] <= within


def test_the_shadow_price_is_the_slope_of_the_least_cost(one_vessel):
    price = prices(one_vessel)["level"]
    assert price["price"] == pytest.approx(one_vessel.objective / 0.5, rel=2e-3)
    lower = price["lower_probability"]
    truth = 100 * SIGMA / 0.5 * (st.norm.ppf(0.95) - st.norm.ppf(0.9))
    assert lower["probability"] == 0.9
    assert agrees(lower, "saving", "error", truth, 0.1 * truth)


def test_normal_sources_share_the_back_off_as_they_share_the_variance(one_vessel):
    found = sources(one_vessel)
    assert list(found) == ["a", "b", "c", "idle"]
    assert sum(each["part"] for each in found.values()) == pytest.approx(0.5, rel=1e-3)
    for name, sigma in SIGMAS.items():
        assert agrees(found[name], "share", "share_error", sigma**2 / 14, 0.03)
        assert agrees(found[name], "sobol", "sobol_error", sigma**2 / 14, 0.03)
    assert found["idle"]["part"] == 0


def test_the_report_and_the_summary_say_why(one_vessel):
    (binding,) = explanation.highlights(one_vessel)
    limit, saving, sources = binding.rows[0]
    assert (limit, saving.split()[-3:], sources.split()[0]) == ("level ≤ 0.5 m", ["per", "0.1", "m"], "a")
    assert saving in terminal.summary(one_vessel)
    text = terminal.text(explanation.section(one_vessel).blocks)
    assert text.index("1. a") < text.index("2. b") < text.index("3. c") < text.index("significant: idle")
    assert "Why the plant is this big" in [each.title for each in page.report(one_vessel).sections]


@pytest.mark.slow
def test_units_datum_and_order_change_nothing(one_vessel):
    other = study(
        decisions={"datum": 2e4, "gain": -1000.0, "size": sdc.Range(1, 40)},
        uncertainty=dict(reversed(study().uncertainty.items())),
        limits=[sdc.Limit("gauge", lower=2e4 - 500, probability=0.95)],
        costs=None,
        profits={"capital": lambda v: 7 - 0.1 * v["size"]},
    ).run(workers=1)
    assert 1e6 * prices(other)["gauge"]["price"] == pytest.approx(prices(one_vessel)["level"]["price"], rel=0.01)
    for name, each in sources(one_vessel).items():
        assert sources(other)[name]["share"] == pytest.approx(each["share"], abs=0.01)
        assert sources(other)[name]["sobol"] == pytest.approx(each["sobol"], abs=1e-6)


@pytest.mark.slow
def test_two_limits_bind_at_once_beside_a_slack_one_a_bound_and_a_discrete_decision():
    result = study(
        decisions={
            "size": sdc.Range(1, 40),
            "other": sdc.Range(0.1, 100, log=True),
            "datum": sdc.Range(2, 9),
            "gain": sdc.Integer(1, 3),
        },
        limits=[
            sdc.Limit("level", upper=0.5, probability=0.95),
            sdc.Limit("second", lower=-0.25, probability=0.9),
            sdc.Limit("inflow", upper=30, probability=0.9),
        ],
        costs={
            "first": lambda v: 100 * v["size"] * (1 + (v["gain"] - 2) ** 2),
            "second": lambda v: 40 * v["other"] ** 0.6,
            "rent": lambda v: 7 * v["datum"],
        },
        search=sdc.Genetic(population=10, candidates=200),
    ).run(workers=1)
    found = prices(result)
    assert (result.decisions["gain"], set(found)) == (2, {"level", "second"})
    assert found["level"]["price"] == pytest.approx(result.costs["first"] / 0.5, rel=0.01)
    assert found["second"]["price"] == pytest.approx(0.6 * result.costs["second"] / 0.25, rel=0.01)
    (bound,) = result.details["shadow_prices"]["bounds"]
    assert (bound["decision"], bound["side"], bound["price"]) == ("datum", "lower", pytest.approx(7, rel=0.01))
    assert sources(result, 1)["c"]["share"] == pytest.approx(1)


@pytest.mark.slow
def test_a_price_holds_until_another_limit_takes_over():
    limits = [sdc.Limit("level", upper=0.5, probability=0.95), sdc.Limit("spare", lower=7.5)]
    result = study(limits=limits).run(workers=1)
    price, spare = prices(result)["level"], result.decisions["size"] - 12.5
    assert price["until"] == {"limit": 1, "after": pytest.approx(0.5 * spare / result.decisions["size"], rel=0.02)}
    assert price["lower_probability"]["saving"] == pytest.approx(100 * spare, rel=0.02)


@pytest.mark.slow
def test_a_nominal_limit_and_a_priced_quantile_share_the_cost():
    result = study(
        limits=[sdc.Limit("spare", lower=15)],
        costs={"capital": lambda v: 100 * v["size"], "risk": lambda v: 3000 * v.highest("level", 0.9)},
    ).run(workers=1)
    assert prices(result)["spare"]["price"] == pytest.approx(100 - result.costs["risk"] / 20, rel=0.01)


@pytest.mark.slow
def test_a_share_of_time_has_its_price():
    """The level follows (a + t − ½) / size, so one unit of size takes ⅛ off the share of time above 1."""
    result = study(
        uncertainty={"a": st.uniform(-1, 2), "wave": sdc.Signal(lambda time: time)},
        statistics={"over": sdc.TimeOutside("level", upper=1)},
        limits=[sdc.Limit("over", upper=0.25, probability=0.9)],
        step=0.1,
        warm_up=0,
        verification_runs=2000,
    ).run(workers=1)
    assert agrees(prices(result)["over"], "price", "error", 800, 80)
    assert list(sources(result)) == ["wave", "a"]


@pytest.mark.slow
def test_a_joint_limit_passes_its_price_on():
    """The band is symmetric, so each side has half of the price of widening both."""
    result = study(
        uncertainty={"c": st.norm(0, 1)},
        limits=[sdc.Limit("level", lower=-0.1, upper=0.1)],
        joint_probability=0.9,
    ).run(workers=1)
    lower, upper, _ = result.details["shadow_prices"]["limits"]
    assert lower["price"] + upper["price"] == pytest.approx(result.objective / 0.1, rel=0.01)
    assert agrees(upper, "price", "error", result.objective / 0.2, 0.05 * result.objective / 0.1)


@pytest.mark.slow
def test_the_design_by_the_index_is_priced_by_the_index():
    result = study(uncertainty={"a": st.lognorm(0.3)}).run(workers=1, tighten=False)
    assert prices(result)["level"]["price"] == pytest.approx(result.objective / 0.5, rel=0.01)


def test_a_signal_and_a_noise_have_parts_that_no_variance_shows():
    uncertainty = {"wave": sdc.Signal(lambda _: 6.0), "a": sdc.Noise(st.norm(0, 3), hold=8), "b": st.norm(0, 2)}
    result = study(uncertainty=uncertainty).evaluate({"size": 20}, workers=1)
    found, back_off = sources(result), st.norm.ppf(0.95) * 13**0.5 / 20
    assert result.details["shadow_prices"] is None
    assert (found["wave"]["part"], found["wave"]["sobol"]) == (pytest.approx(0.3, rel=1e-3), None)
    assert agrees(found["a"], "part", "part_error", 9 / 13 * back_off, 0.01)
    assert agrees(found["a"], "sobol", "sobol_error", 9 / 13, 0.03)


@pytest.mark.slow
def test_the_columns_of_a_record_are_one_source_where_runs_are_dear(monkeypatch):
    names = ("a", "b", "c", "idle", "wave")
    log = sdc.Records(
        pd.DataFrame(dict.fromkeys(names, 1.0) | {"t": np.arange(20.0)}), names, block=None, time="t", time_unit="h"
    )
    recorded = study(uncertainty=dict.fromkeys(names, log))
    assert sources(recorded.evaluate({"size": 20}, runs=20, workers=1))["b"]["share"] == pytest.approx(0.25)
    monkeypatch.setattr("sdc.studies.codesign.analysis.explanation.SECONDS", 1e-9)
    together = sources(recorded.evaluate({"size": 20}, runs=20, workers=1))
    assert {name: each["part"] for name, each in together.items()} == {", ".join(names): pytest.approx(0.2, rel=1e-3)}


@pytest.mark.slow
def test_discrete_decisions_alone_have_sources_and_no_price():
    result = study(decisions={"size": sdc.Choice([5, 10, 15, 20])}).run(workers=1)
    assert (result.decisions["size"], result.details["shadow_prices"]) == (15, None)
    assert list(sources(result))[:3] == ["a", "b", "c"]


def test_noise_is_not_shown_as_a_ranking():
    def source(part, error):
        return {"part": part, "part_error": error}

    found = explanation.ranks([source(9, 0.5), source(5, 0.5), source(4, 0.5), source(2, 1), source(0.01, 0)])
    assert [rank for rank, _ in found] == [1, 2, 2]


def test_a_kinked_variable_does_not_dilute_a_multiplier():
    """Least squares would give 3 / (1 + 0.5²) for the multiplier that is 3."""
    model = QuadraticModel(np.zeros(1), np.array([[3.0, 0], [-1, 0.5]]), np.array([[0.0, 0], [1, 500]]))
    assert model.multipliers == pytest.approx([3], rel=2e-3)


def test_sobol_errors_match_the_scatter_on_ishigami_s_function():
    def ishigami(x):
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2

    found = []
    for one, other in np.random.default_rng(0).uniform(-np.pi, np.pi, (100, 2, 3, 2000)):
        mixed = ishigami([other[0], one[1], one[2]])
        found.append([first_order(one[0], ishigami(one)), pick_freeze(ishigami(one), ishigami(other), mixed)])
    indices, errors = np.transpose(found)
    assert indices.mean(axis=1) == pytest.approx([0.3139] * 2, abs=0.01)
    assert errors.mean(axis=1) == pytest.approx(indices.std(axis=1), rel=0.25)

"""Chance designs under `search=`, on small plants with closed-form optima."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.studies.chance.estimators import bind
from sdc.studies.chance.resampling import imprecision

PRICES = {"piston": 5.0, "screw": 6.2}
DEMAND = st.norm(10, 1)


def pumps(search, **changes):
    """Several pumps of one size meet a demand. The count can change only if the size changes with it."""
    plant = sdc.Plant("pumps")
    kind = plant.choice("kind", list(PRICES))
    count, size, demand = (plant.parameter(name, 1.0) for name in ("count", "size", "demand"))
    plant.output("spare", count * size * kind({"piston": 0.7, "screw": 1.0}) - demand)
    arguments = {
        "decisions": {"kind": sdc.Choice(list(PRICES)), "count": sdc.Integer(1, 12), "size": sdc.Range(0.5, 20)},
        "uncertainty": {"demand": DEMAND},
        "limits": [sdc.Limit("spare", lower=0, probability=0.95)],
        "costs": {"pumps": lambda v: v["count"] * (PRICES[v["kind"]] + v["size"] ** 2)},
        "runs": 512,
        "verification_runs": 20_000,
    }
    return sdc.ChanceDesign(plant, search=search, **arguments | changes)


def kiosk(profits, **changes):
    """The flow has no steady state beyond a size of 4, just where the profit would be best."""
    plant = sdc.Plant("kiosk")
    size, price, flow = plant.parameter("size", 1.0), plant.parameter("price", 1.0), plant.algebraic("flow", 1.0)
    plant.equation(flow - size - 1e-9 * ca.sqrt(4 - size))
    plant.output("sales", price * flow)
    arguments = {
        "decisions": {"size": sdc.Range(0.1, 10)},
        "uncertainty": {"price": st.norm(3, 1)},
        "search": sdc.Annealing(),
        "runs": 64,
        "verification_runs": 16_384,
    }
    return sdc.ChanceDesign(plant, profits=profits, **arguments | changes)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "search", [sdc.Annealing(candidates=600), sdc.Genetic(candidates=300)], ids=["annealing", "genetic"]
)
def test_structures_are_ranked_under_a_chance_limit(search):
    result = pumps(search).run(workers=1, tighten=False)
    need = DEMAND.ppf(0.95)
    exact = [
        min(n * (PRICES[kind] + (need / n / share) ** 2) for n in range(1, 13))
        for kind, share in (("screw", 1), ("piston", 0.7))
    ]
    assert [each["decisions"]["kind"] for each in result.details["optima"]] == ["screw", "piston"]
    assert [each["objective"] for each in result.details["optima"]] == pytest.approx(exact, rel=0.005)
    assert result.decisions["count"] == 5
    assert "The best structure is kind: screw. The next, with kind: piston" in str(result)


@pytest.mark.slow_variants
@pytest.mark.parametrize("schedule", ["growing", "published", "fixed"])
def test_each_schedule_is_tightened_until_verified(schedule):
    result = pumps(sdc.Annealing(schedule, candidates=800)).run(workers=1)
    assert result.status == "verified"
    assert 0.95 < DEMAND.cdf(result.nominal["spare"] + 10) < 0.98


@pytest.mark.slow
def test_workers_change_nothing():
    one, two = (pumps(sdc.Annealing("published", candidates=200)).run(workers=n, tighten=False) for n in (1, 2))
    assert one.decisions == two.decisions
    assert one.tables["search"].equals(two.tables["search"])


@pytest.mark.slow_variants
@pytest.mark.parametrize("changes", [{"method": sdc.Series(1)}, {"method": sdc.WorstCase(1.645)}, {"uncertainty": {}}])
def test_other_methods_and_no_uncertainty(changes):
    result = pumps(sdc.Annealing(candidates=200), **changes).run(workers=1, tighten=False)
    assert result.limits[0].index == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_a_flowsheet_that_fails_is_no_profit_and_a_loss_has_its_chance():
    result = kiosk({"sales": lambda v: v.mean("sales"), "rent": lambda v: -2 * v["size"]}).run(workers=1)
    assert result.decisions["size"] == pytest.approx(4, abs=0.01)
    assert result.decisions["size"] <= 4
    assert result.details["search"]["failures"]["no steady state"] > 0
    assert result.details["realised"]["below_zero"] == pytest.approx(st.norm.cdf(-1), abs=0.002)
    assert result.details["realised"]["std"] == pytest.approx(4, rel=0.01)
    assert "The chance of a loss is 15.9 %" in str(result)
    assert {"Distribution of the profit", "Profit along the search", "Sample size along the search"} <= set(
        result.figures()
    )


@pytest.mark.parametrize("profit", [lambda v: v.lowest("sales", 0.9), lambda v: v.mean("sales") ** 2])
def test_only_a_sum_of_means_has_a_distribution(profit):
    assert kiosk({"profit": profit}).evaluate({"size": 2}, workers=1).details["realised"] is None


def test_the_penalty_is_the_papers():
    def penalty(term):
        problem = kiosk({"term": term})._problem
        estimator = bind(sdc.Sampling(), problem, 30, np.random.default_rng(0))
        return imprecision(estimator.estimate(problem.point({"size": 1})), 30), estimator.draws.std(ddof=1)

    found, spread = penalty(lambda v: v.mean("sales"))
    assert found == pytest.approx(2 * spread / math.sqrt(30))
    found, spread = penalty(lambda v: v.std("sales"))
    assert found == pytest.approx(spread / 2 * (math.sqrt(29 / 16.047) - math.sqrt(29 / 45.722)), rel=1e-4)
    assert 0.2 < penalty(lambda v: v.highest("sales", 0.5))[0] < 0.8  # 0.46 for a normal median


@pytest.mark.slow
def test_annealing_drives_a_codesign():
    from controllers import PI, Loop

    plant = sdc.Plant("tank")
    area, level = plant.parameter("area", 5.0), plant.state("level")
    valve, feed = plant.input("valve", bounds=(0, 1)), plant.disturbance("feed", 2.0)
    plant.ode(level, (feed - 4 * valve * ca.sqrt(level)) / area)
    study = sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(0.5, 20), "valve": 0.5},
        controller=PI([Loop("valve", "level", gain=0.2, integral_time=sdc.Range(1, 20))], sample_time=0.5),
        uncertainty={"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5)},
        limits=[sdc.Limit("level", upper=1.1, probability=0.9)],
        costs={"capital": lambda v: v["area"]},
        duration=20,
        step=0.25,
        runs=32,
        verification_runs=200,
    )
    annealed, bred = (
        replace(study, search=kind(candidates=400)).run(workers=1, tighten=False)
        for kind in (sdc.Annealing, sdc.Genetic)
    )
    assert annealed.objective == pytest.approx(bred.objective, rel=0.02)
    assert annealed.limits[0].index <= 1.1

"""Designs against cheapest ones that are known without sdc, where the lognormal index is far off."""

import math
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, seed, settings
from hypothesis import strategies as some

import sdc
from experiments.evidence.gallery import noise, steps
from experiments.evidence.gallery.entry import needed_share
from experiments.evidence.invariance import WAYS, heater
from sdc.studies.codesign.surrogate import critical_numbers, fitted_tail
from sdc.studies.codesign.values import Estimand
from tests.coded import warned
from tests.small import tank_study

RUNS = 10_000
GALLERY = steps.ENTRIES | noise.ENTRIES


@pytest.mark.parametrize("name", ["vessel", "heavy load", "upsets", "jackets", "band", "priced peak"])
@pytest.mark.slow
def test_the_design_has_the_share_that_verification_needs_and_little_more(name):
    entry = GALLERY[name]
    study = replace(entry.study(), verification_runs=RUNS, search=sdc.Genetic(population=12, candidates=200))
    result = study.run(workers=1, seed=3)
    probability = study.joint_probability or study.limits[0].probability
    aim = needed_share(probability, RUNS)
    # The design sample is four times as large, so three of its standard errors are one and a half of these.
    dearest = entry.cheapest(aim + 1.5 * (aim * (1 - aim) / RUNS) ** 0.5)
    assert result.status == "verified" and result.details["verification"]["confidence"] == 0.95
    assert 0.98 * entry.cheapest(probability) < result.objective < 1.02 * dearest


@pytest.mark.full_size
def test_a_costly_margin_is_bought_down_with_more_runs():
    result = GALLERY["vessel"].study().run(seed=5)
    assert result.status == "verified" and result.limits[0].runs > 50_000
    assert steps.least_mass(5 * st.norm.ppf(0.995)) < result.objective < GALLERY["vessel"].cheapest(needed_share(0.99))


@pytest.mark.slow
def test_a_pessimistic_index_does_not_end_in_infeasible():
    study = replace(GALLERY["vessel"].study(), decisions={"T": 20.0, "mass": sdc.Range(1, 10)}, verification_runs=5000)
    alone, refined = (study.run(workers=1, candidates=60, tighten=flag) for flag in (False, True))
    assert alone.limits[0].index > steps.ROOM and alone.decisions["mass"] == pytest.approx(10, rel=0.01)
    assert refined.status == "verified" and refined.decisions["mass"] < 7


@pytest.mark.slow
def test_costs_read_the_quantiles_of_the_sample():
    costs = {"rise": lambda v: v.highest("T", 0.99) - 20, "deviation": lambda v: v.highest("deviation", 0.99)}
    result = steps.vessel(steps.NORMAL, [], costs).evaluate({"mass": 5}, runs=20_000, workers=1)
    right = 5 * steps.peak(5) * st.norm.ppf([0.99, 0.995])
    assert list(result.costs.values()) == pytest.approx(right, rel=0.03)


def test_a_cost_may_read_a_variable_that_only_the_whole_sample_leads_it_to():
    costs = {"c": lambda v: v.lowest("outflow", 0.9) if v.highest("level", 0.9) > 1.01 else 0.0}
    assert 1.5 < tank_study(costs=costs).evaluate({"area": 5}, runs=200, workers=1).objective < 2


@pytest.mark.slow
def test_a_two_sided_limit_is_told_from_a_joint_one():
    band = sdc.Limit("T", lower=20 - steps.ROOM, upper=20 + steps.ROOM, probability=0.95)
    mass = steps.least_mass(8 * st.norm.ppf(0.96))
    apart, joint = (
        steps.vessel(st.norm(50, 8), [band], None, asked).evaluate({"mass": mass}, runs=20_000, workers=1)
        for asked in (None, 0.95)
    )
    assert (apart.status, joint.limits[-1].achieved) == ("verified", pytest.approx(0.92, abs=0.006))
    assert joint.status != "verified" and joint.details["verification"]["short"] == ["joint excess ≤ 0"]
    assert apart.details["verification"]["bands"][0]["achieved"] == joint.limits[-1].achieved
    assert "joint_probability=" in warned(apart, "band")[0] and "stayed between" in str(apart)
    assert "Each side of every limit holds" in str(apart)


@pytest.mark.slow
def test_a_limit_that_only_the_joint_probability_binds_is_not_called_nominal():
    band = sdc.Limit("T", lower=20 - steps.ROOM, upper=20 + steps.ROOM)
    mass = steps.least_mass(8 * st.norm.ppf(0.96))
    result = steps.vessel(st.norm(50, 8), [band], None, 0.95).evaluate({"mass": mass}, runs=4_000, workers=1)
    shares = result.details["verification"]["shares"]
    assert shares == pytest.approx([0.96, 0.96, 0.92], abs=0.015)
    rows = [line for line in str(result).splitlines() if line.startswith(("T ≥", "T ≤"))]
    for row, share in zip(rows, shares[:2], strict=True):
        assert "jointly" in row and "holds" not in row
        assert float(row.split("%")[0].split()[-1]) == pytest.approx(100 * share, abs=0.01)
    assert "only to the steady state" not in str(result)
    assert not [note for note in result.details["notes"] if "T ≥" in note or "T ≤" in note]
    assert sum(title.startswith("T ") and title.endswith(": tail") for title in result.figures()) == 2


@pytest.mark.slow
def test_verification_stops_early_only_if_the_user_has_not_stated_its_size():
    study = tank_study(decisions={"area": sdc.Choice([0.5, 20]), "valve": 0.5})
    stated, free = (replace(study, verification_runs=runs).run(workers=1).limits[0] for runs in (20_000, None))
    assert stated.runs == 20_000 and free.runs < 5_000
    fixed = st.binomtest(round(stated.achieved * 20_000), 20_000, alternative="greater").proportion_ci(0.99)
    assert stated.lower_bound == pytest.approx(fixed.low)
    fixed = st.binomtest(round(free.achieved * free.runs), free.runs, alternative="greater").proportion_ci(0.96)
    assert 0.95 < free.lower_bound < fixed.low  # the right to stop has its price


def test_a_run_that_starts_beyond_a_limit_has_crossed_it():
    study = tank_study(
        setpoints={"level": sdc.Signal(lambda time: 0.5)},
        uncertainty={},
        limits=[sdc.Limit("level", upper=0.999, probability=0.5)],
    )
    assert study.evaluate({"area": 1}, runs=100, workers=1).limits[0].achieved == 0


def test_a_start_outside_its_range_is_named():
    result = tank_study(search=sdc.Genetic(4, 8, start={"area": 25})).run(workers=1, tighten=False)
    [warning] = warned(result, "start-outside-range")
    assert "area = 25" in warning and "0.5 to 20" in warning


def open_lag(inflow, limit, uncertainty, costs, **decisions):
    """x follows `inflow(plant)` with the time constant V, for five units of time."""
    plant = sdc.Plant("lag")
    x = plant.state("x")
    plant.ode(x, (inflow(plant, x) - x) / plant.parameter("V", 5.0))
    settings = {"duration": 5, "step": 1.0, "verification_runs": 5000, "controller": None, "limits": [limit]}
    return sdc.Codesign(plant, decisions=decisions, uncertainty=uncertainty, costs=costs, **settings)


def least_volume(load):
    return -5 / np.log(1 - 1 / load)


@pytest.mark.parametrize("fixed_charge", [0, 1000])
@pytest.mark.slow
def test_a_basin_that_the_index_shuns_is_found(fixed_charge):
    upsets = st.rv_histogram(([0.97, 0, 0.03], [-2, 2, 60, 62]), density=False)()

    def blend(plant, x):
        share = plant.parameter("share", 0.0)
        return (1 - share) * plant.disturbance("steady", 0.0) + share * plant.disturbance("upset", 0.0)

    costs = {"all": lambda v: fixed_charge + v["V"] + 100 * v["share"] * (1 - v["share"])}
    feeds, limit = {"steady": st.norm(3, 0.5), "upset": upsets}, sdc.Limit("x", upper=1, probability=0.95)
    result = open_lag(blend, limit, feeds, costs, V=sdc.Range(1, 200), share=sdc.Range(0, 1)).run(workers=1)
    cheapest = least_volume(upsets.ppf(needed_share(0.95, 5000)))
    assert result.status == "verified" and result.objective - fixed_charge == pytest.approx(cheapest, rel=0.03)


@pytest.mark.slow
def test_runs_that_fail_may_use_the_share_that_a_limit_allows():
    def running_dry(plant, x):
        plant.output("root", ca.sqrt(1 - x))
        return plant.disturbance("load", 0.0)

    limit, costs = sdc.Limit("root", upper=3, probability=0.9), {"tank": lambda v: v["V"]}
    result = open_lag(running_dry, limit, {"load": st.norm()}, costs, V=sdc.Range(1, 50)).run(workers=1)
    assert result.status == "verified"
    assert least_volume(st.norm.ppf(0.9)) < result.objective < least_volume(st.norm.ppf(0.925))


@pytest.mark.slow
def test_runs_that_fail_in_every_design_do_not_make_a_study_infeasible():
    def rooted(plant, x):
        return plant.input("u") + ca.sqrt(plant.disturbance("load", 1.0)) - 1

    limit, costs = sdc.Limit("x", upper=0, probability=0.9), {"give-away": lambda v: -v["u"]}
    result = open_lag(rooted, limit, {"load": st.norm(1, 0.5)}, costs, V=1.0, u=sdc.Range(-3, 1)).run(workers=1)
    load = st.norm(1, 0.5).ppf(needed_share(0.9, 5000) + st.norm.cdf(-2))
    assert result.status == "verified" and result.objective == pytest.approx((load**0.5 - 1) * 0.9933, rel=0.04)


@cache
def heated(**way):
    result = heater(**way).run(workers=1, seed=1, budget=1)
    assert result.status == "verified" and list(result.decisions)[:2] == ["x", "size"][:: -1 if "reverse" in way else 1]
    level = (result.decisions["x"] - way.get("datum", 0)) / way.get("unit", 1)
    return result.objective - way.get("charge", 0), level, result.decisions["size"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_the_same_problem_gets_the_same_design_however_it_is_written(way):
    cost, *design = heated(**WAYS[way])
    assert cost == pytest.approx(heated()[0], rel=0.002) and design == pytest.approx(heated()[1:], rel=0.1)


class Rows:
    """As much of a sample as the surrogate reads."""

    weights = None

    def __init__(self, values):
        self.values = values

    def __len__(self):
        return len(self.values)

    def filled(self, estimand):
        return self.values


@seed(0)
@settings(max_examples=60, deadline=None, database=None)
@given(
    some.sampled_from([st.norm(), st.t(2), st.uniform(), st.poisson(0.1), steps.HUMPS]),
    some.sampled_from([0.1, 0.5, 0.9, 0.955, 0.999]),
    some.sampled_from(["upper", "lower"]),
    some.sampled_from([4, 50, 5000]),
    some.floats(-100, 100),
)
def test_the_surrogate_is_exact_at_its_centre_and_follows_a_shift(distribution, probability, side, runs, shift):
    values = distribution.rvs(size=runs, random_state=runs).astype(float)
    sample, estimand = Rows(values), Estimand("x", side, probability)
    numbers = np.unique([*range(min(runs, 50)), *critical_numbers(sample, estimand, 25)])
    tail = fitted_tail(sample, estimand, min(math.ceil(25 / estimand.tail), runs), numbers)
    right = np.quantile(values, probability if side == "upper" else 1 - probability)
    assert len(numbers) < 200 and tail(values[numbers] + shift, numbers) == pytest.approx(right + shift, abs=1e-9)

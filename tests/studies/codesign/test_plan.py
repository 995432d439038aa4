"""The plan, which is a pure function, and the budget as users give it."""

import re
from dataclasses import replace

import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.engines.work import Work
from sdc.studies.codesign import plan as planning
from sdc.studies.codesign.plan import Demand, checked_budget, plan
from tests.small import mpc, tank_study

WORKS = some.builds(lambda run: Work(2e-3, 1e-4, 1e-4, 10.0**run), some.floats(-6, -1.5))
DEMANDS = some.builds(
    lambda tail, decisions: Demand((10.0**tail,), True, decisions, 100, 5000),
    some.floats(-4, -0.4),
    some.integers(1, 12),
)


@given(WORKS, DEMANDS, some.floats(0.1, 30))
def test_a_plan_stays_within_its_budget_and_can_verify(work, demand, times):
    budget = checked_budget(times * checked_budget(None, work, demand), work, demand)
    made = plan(budget, work, demand)
    assert made.search_candidates * work.of_candidate(made.search_runs) <= planning.SEARCH_SHARE * budget
    assert work.of_sample(planning.PASSES * (made.samples[-1] - 100)) <= 1.001 * planning.SAMPLE_SHARE * budget
    assert list(made.samples) == sorted(set(made.samples)) and made.samples[-1] * demand.tail >= 7


@given(WORKS, DEMANDS)
def test_a_larger_budget_never_buys_a_smaller_sample(work, demand):
    budget = checked_budget(None, work, demand)
    sizes = [plan(times * budget, work, demand).samples[-1] for times in (0.1, 1, 4)]
    assert sizes == sorted(sizes)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0, -3, 1e-4])
def test_a_budget_that_is_too_small_is_refused_with_the_least_that_will_do(budget, monkeypatch):
    study = tank_study(verification_runs=None, limits=[sdc.Limit("level", upper=1.15, probability=0.99)])
    with monkeypatch.context() as patch, pytest.raises(sdc.InputError, match=r"not positive|too small") as refusal:
        patch.setattr(CompiledEngine, "simulate", None)  # at once, before any run
        study.run(workers=1, budget=budget)
    least = float(re.search(r"The least that will do is ([\d.]+)\. ", str(refusal.value))[1])
    with pytest.raises(sdc.InputError, match="too small"):
        study.run(workers=1, budget=0.9 * least)
    assert study.run(workers=1, budget=least).status == "verified"


@pytest.mark.parametrize("budget", [float("nan"), float("inf"), "20"])
def test_a_budget_must_be_a_number(budget):
    with pytest.raises(sdc.InputError, match="processor seconds"):
        tank_study().run(workers=1, budget=budget)


def test_chosen_runs_and_candidates_are_provided_for():
    demand = Demand((0.01,), True, 3, 400, 9000, chosen_runs=True, chosen_candidates=True)
    work = Work(2e-3, 1e-3, 1e-4, 1e-3)
    made = plan(checked_budget(None, work, demand), work, demand)
    assert (made.search_runs, made.search_candidates) == (400, 9000)


def work_of(study):
    design = study._space.complete({"area": 5})
    return study._problem.work(design, study._problem.candidate(design), CompiledEngine()).of_candidate(100)


@pytest.mark.parametrize(
    "more",
    [
        {"controller": mpc()},
        {"statistics": {"ripple": sdc.Std("level")}, "limits": [sdc.Limit("ripple", upper=1)]},
        {"initial": "settled"},
        {"max_sensitivity": 2},
        {"decisions": {"area": sdc.Range(0.5, 20), "valve": 0.5, "k": 40}},
    ],
    ids=["controller", "statistics", "settling", "margins", "substeps"],
)
def test_the_work_counts(more):
    plain = tank_study(uncertainty={"feed": st.norm(2, 0.2)})
    assert work_of(replace(plain, **more)) > work_of(plain)


def test_the_work_is_the_same_in_any_unit_and_datum():
    def lag(unit, datum):
        plant = sdc.Plant("lag")
        x = plant.state("x", datum)
        plant.ode(x, unit * (plant.disturbance("d", 0.0) - (x - datum) / unit) / plant.parameter("area", 1.0))
        return sdc.Codesign(plant, decisions={"area": sdc.Range(1, 9)}, controller=None, costs={}, duration=9, step=1)

    assert work_of(lag(1, 0)) == work_of(lag(1.8, 459.67)) == work_of(lag(2, 0))

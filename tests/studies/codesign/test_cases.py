"""Operating cases, on a cooler whose temperature settles at load × duty / area, and on a loop whose gain varies."""

import gc
import weakref
from dataclasses import replace

import casadi as ca
import control
import numpy as np
import pytest
import scipy.stats as st
from scipy.optimize import brentq

import sdc
from controllers import MPC, PID, Loop
from sdc.simulation.engines.selection import CompiledEngine
from sdc.studies.codesign import monte_carlo
from sdc.studies.codesign.case import CaseModel
from sdc.studies.codesign.index_search import index_scorer
from tests.coded import warned
from tests.small import tank_study

pytestmark = pytest.mark.usefixtures("no_report")

DUTY = st.norm(3, 0.3)
LOADS = {
    "turndown": sdc.Case({"load": 0.5}, 1),
    "normal": sdc.Case({"load": 1.0}, 9),
    "peak": sdc.Case({"load": 1.2}, 0),
}


def cooler(**changes):
    plant = sdc.Plant("cooler", time_unit="h")
    temperature = plant.state("T", guess=1.0, unit="K")
    heat = plant.parameter("load", 1.0) * plant.disturbance("duty", 3.0)
    plant.ode(temperature, heat - plant.parameter("area", 5.0, unit="m²") * plant.parameter("fan", 1.0) * temperature)
    settings = {
        "decisions": {"area": sdc.Range(0.5, 20)},
        "controller": None,
        "uncertainty": {"duty": DUTY},
        "cases": LOADS,
        "limits": [sdc.Limit("T", upper=1, probability=0.9)],
        "costs": {"capital": lambda v: v["area"]},
        "duration": 8,
        "warm_up": 7,
        "step": 0.1,
    }
    return sdc.Codesign(plant, **settings | changes)


def rows(result, variable="T"):
    return {row["case"]: row for row in result.limits if row["variable"] == variable}


@pytest.fixture(scope="module")
def three_loads():
    costs = {
        "capital": lambda v: v["area"],
        "heat": lambda v: 0.5 * v.mean("T"),
        "relief": lambda v: 0.1 * max(case.highest("T", 0.9) for case in v.cases.values()),
    }
    return cooler(costs=costs).run(workers=1, budget=3)


def test_a_case_without_weight_sizes_the_plant_and_is_not_priced(three_loads):
    area = three_loads.decisions["area"]
    assert three_loads.status == "verified"
    assert 1 <= area / (1.2 * DUTY.ppf(0.9)) < 1.01
    assert three_loads.costs["heat"] == pytest.approx(0.5 * (0.1 * 0.5 + 0.9) * 3 / area, rel=0.015)
    assert three_loads.costs["relief"] == pytest.approx(0.1 * 1.2 * DUTY.ppf(0.9) / area, rel=0.01)


def test_each_limit_has_a_row_for_each_case(three_loads):
    area = three_loads.decisions["area"]
    assert list(three_loads.tables["limits"]["case"]) == list(LOADS)
    for name, row in rows(three_loads).items():
        load = LOADS[name].values["load"]
        assert row["achieved"] == pytest.approx(DUTY.cdf(area / load), abs=0.012)
        assert row["lower_bound"] >= 0.9
        assert three_loads.details["cases"][name]["nominal"]["T"] == pytest.approx(3 * load / area)
    assert set(three_loads.tables["trajectories"]["case"]) == set(LOADS)


def test_the_result_names_the_case_that_sizes_each_part(three_loads):
    sizing = three_loads.details["sizing"]
    assert sizing == {"decisions": {"area": {"case": "peak", "limit": 2}}, "costs": {"relief": "peak"}}


def test_only_the_case_that_binds_has_a_shadow_price(three_loads):
    """With the bound b, the area is A / b, and the other two terms are in proportion to b."""
    costs = three_loads.costs
    [price] = three_loads.details["shadow_prices"]["limits"]
    assert price["limit"] == 2
    assert price["price"] == pytest.approx(costs["capital"] - costs["heat"] - costs["relief"], rel=0.03)


@pytest.mark.slow
def test_one_case_alone_is_the_study_without_cases():
    costs = {"capital": lambda v: 900 * v["area"] ** 0.6, "spill": lambda v: 100 * v.highest("level", 0.9)}
    plain = tank_study(costs=costs).run(workers=1)
    one = tank_study(costs=costs, cases={"only": sdc.Case({}, weight=3)}).run(workers=1)
    assert (one.decisions, one.costs, one.warnings) == (plain.decisions, plain.costs, plain.warnings)
    assert one.limits == [{"case": "only"} | row for row in plain.limits]
    assert one.details["shadow_prices"] == plain.details["shadow_prices"]


@pytest.mark.slow
def test_work_is_spent_on_the_case_that_binds(monkeypatch):
    runs = dict.fromkeys("abcde", 0)
    candidates = dict(runs)
    simulate, build = monte_carlo.Runner.watching, CaseModel.candidate

    def watching(runner, numbers):
        runs[runner.problem.case.name] += len(numbers) * (runner.purpose != "common")
        return simulate(runner, numbers)

    def candidate(case, *arguments):
        candidates[case.name] += 1
        return build(case, *arguments)

    monkeypatch.setattr(monte_carlo.Runner, "watching", watching)
    monkeypatch.setattr(CaseModel, "candidate", candidate)
    cases = {name: sdc.Case({"load": load}) for name, load in zip(runs, [0.5, 0.7, 1.3, 0.9, 1.0], strict=True)}
    assert cooler(cases=cases).run(workers=1, budget=3).status == "verified"
    assert runs.pop("c") > 3 * sum(runs.values())
    assert candidates.pop("c") > sum(candidates.values())


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_a_case_that_is_mild_at_first_sight_is_found_to_bind(order):
    """The rare surge hardly shows in the few runs of a search."""
    surge = st.rv_discrete(values=([3, 6], [0.98, 0.02]))
    cases = [("steady", sdc.Case({"load": 1.2})), ("surging", sdc.Case({}, uncertainty={"duty": surge}))]
    study = cooler(cases=dict(cases[::order]), limits=[sdc.Limit("T", upper=1, probability=0.99)])
    result = study.run(workers=1, budget=3)
    assert result.status == "verified" and 6 <= result.decisions["area"] < 6.15


@pytest.mark.slow
def test_a_per_case_decision_is_made_for_each_case():
    """Each fan just keeps its limit, so the cost is area + (0.1 × 0.5 + 0.9) q / area."""
    study = cooler(
        decisions={"area": sdc.Range(0.5, 20), "fan": sdc.Range(0.2, 5)},
        per_case=["fan"],
        costs={"capital": lambda v: v["area"], "power": lambda v: v["fan"]},
    )
    result = study.run(workers=1, budget=4)
    assert list(result.decisions) == ["area", "fan[turndown]", "fan[normal]", "fan[peak]"]
    assert result.status == "verified"
    assert result.objective == pytest.approx(2 * np.sqrt(0.95 * DUTY.ppf(0.9)), rel=0.01)
    assert result.decisions["fan[turndown]"] == pytest.approx(result.decisions["fan[normal]"] / 2, rel=0.02)
    run = study.simulate(result.decisions, case="turndown")
    assert (run["fan"] == result.decisions["fan[turndown]"]).all() and (run["load"] == 0.5).all()


@pytest.mark.slow
def test_the_cases_that_conflict_are_named():
    cold = sdc.Case({"load": 0.5}, limits=[sdc.Limit("T", lower=0.6, probability=0.9)])
    cases = {"winter": cold, "spring": sdc.Case({"load": 0.6}), "summer": sdc.Case({"load": 1.2})}
    result = cooler(cases=cases).run(workers=1, budget=2)
    assert (result.status, result.details["conflict"]) == ("infeasible", ["winter", "summer"])
    assert "'winter' and 'summer'" in warned(result, "conflicting-cases")[0]


@pytest.mark.slow
def test_a_conflict_that_only_the_design_sample_shows_is_named():
    """The surge needs an area of 9, which the index does not see, and the winter allows 6.5 at most."""
    rare = st.rv_discrete(values=([2, 9], [0.985, 0.015]))
    cases = {
        "spring": sdc.Case({}),
        "surge": sdc.Case({}, uncertainty={"duty": rare}, limits=[sdc.Limit("T", upper=1, probability=0.99)]),
        "winter": sdc.Case({}, limits=[sdc.Limit("T", lower=0.4, probability=0.9)]),
    }
    result = cooler(cases=cases, limits=[]).run(workers=1, budget=3)
    assert (result.status, result.details["conflict"]) == ("infeasible", ["surge", "winter"])
    assert "'surge' and 'winter'" in warned(result, "conflicting-cases")[0]


@pytest.mark.slow
def test_a_sequential_study_blames_its_steady_sizing_and_not_the_ranges():
    result = cooler(sequential=True).run(workers=1, budget=2)
    assert (result.status, result.details["conflict"]) == ("infeasible", ["peak"])
    [warning] = warned(result, "conflicting-cases")
    assert "'peak'" in warning and "sequential=True" in warning
    assert not any("range" in text for text in result.warnings)


def test_a_case_has_its_own_start_and_limits():
    hot = sdc.Case({}, initial={"T": 2.0}, limits=[sdc.Limit("T", upper=1.9, probability=0.5)])
    result = cooler(cases={"running": sdc.Case({}), "hot start": hot}, warm_up=0).evaluate({"area": 5}, runs=200)
    assert [(row["case"], row["achieved"]) for row in result.limits] == [("running", 1), *[("hot start", 0)] * 2]
    assert result.details["verification"]["short"] == ["T ≤ 1 in hot start", "T ≤ 1.9 in hot start"]


def heater(**changes):
    """The gain from the valve is 1 / flow, behind a lag of 2 and a dead time of 1."""
    plant = sdc.Plant("heater")
    outlet = plant.state("T", guess=1.0)
    gain = plant.parameter("sign", 1.0) / plant.parameter("flow", 1.0)
    plant.ode(
        outlet, (gain * plant.input("valve", bounds=(-5, 5), delay=1.0) + plant.disturbance("d", 0.0) - outlet) / 2
    )
    settings = {
        "decisions": {"T": 1.0},
        "controller": PID([Loop("valve", "T", gain=sdc.Range(0.05, 3), integral_time=2.0)], sample_time=0.5),
        "uncertainty": {"d": sdc.Noise(st.norm(0, 0.1), hold=10)},
        "cases": {"turndown": sdc.Case({"flow": 0.4}, 0), "normal": sdc.Case({"flow": 1.0})},
        "max_sensitivity": 1.6,
        "costs": {"error": lambda v: v.std("T")},
        "duration": 40,
        "step": 0.5,
    }
    return sdc.Codesign(plant, **settings | changes)


def peak_by_python_control(gain, flow):
    z = control.tf("z")
    plant = control.c2d(control.tf(1 / flow, [2, 1]), 0.5) / z**2
    law = gain * (1 + 0.5 / 2.0 * z / (z - 1))
    return np.abs(control.feedback(1, plant * law)(np.exp(1j * np.linspace(1e-3, np.pi, 5000)))).max()


@pytest.mark.slow
def test_the_margin_at_turndown_limits_the_gain():
    result = heater().run(workers=1, budget=2)
    gain = brentq(lambda each: peak_by_python_control(each, 0.4) - 1.6, 0.05, 0.6)
    assert result.decisions["gain.valve"] == pytest.approx(gain, rel=0.005)
    peaks = rows(result, "peak sensitivity")
    assert peaks["normal"]["index"] == pytest.approx(peak_by_python_control(gain, 1.0), rel=0.005)
    assert result.details["sizing"]["decisions"]["gain.valve"]["case"] == "turndown"


@pytest.mark.slow
def test_a_loop_whose_gain_changes_sign_between_cases_is_refused():
    study = heater(cases={"heating": sdc.Case({}), "cooling": sdc.Case({"sign": -1}, 0)})
    result = study.run(workers=1, budget=1)
    assert result.status == "infeasible"
    assert "cannot keep one direction" in result.details["failure"] and "'cooling'" in result.details["failure"]
    with pytest.raises(sdc.SolverError, match=r"reverse action in the case 'heating'.*direct action in 'cooling'"):
        study.evaluate({"gain.valve": 0.3})


def test_an_mpc_has_its_own_model_in_each_case():
    controller = MPC(sample_time=0.5, output_weights={"T": 1.0}, move_weights={"valve": 1.0})
    study = heater(controller=controller, max_sensitivity=None)
    alone = replace(study, cases=None, decisions={"T": 1.0, "flow": 0.4})
    assert study.simulate(case="turndown").equals(alone.simulate())


@pytest.mark.slow
def test_workers_and_a_resume_give_the_same_answer(tmp_path):
    first = cooler().run(workers=1, budget=2, out=tmp_path)
    (tmp_path / "result.json").unlink()
    with pytest.raises(sdc.InputError, match="cases"):
        cooler(cases=LOADS | {"peak": sdc.Case({"load": 1.3}, 0)}).run(budget=2, out=tmp_path, resume=True)
    again = cooler().run(workers=2, budget=2, out=tmp_path, resume=True)
    fresh = cooler().run(workers=2, budget=2)
    assert first.limits == again.limits == fresh.limits and first.decisions == again.decisions == fresh.decisions
    assert sdc.load(tmp_path).details["cases"] == first.details["cases"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cases": {"low": sdc.Case({"laod": 0.5})}}, "case 'low'.*'laod'.*Did you mean 'load'"),
        ({"cases": {"low": sdc.Case({}, limits=[sdc.Limit("t", upper=1)])}}, "case 'low'.*Did you mean 'T'"),
        ({"cases": {"low": sdc.Case({}, uncertainty={"dutty": DUTY})}}, "case 'low'.*Did you mean 'duty'"),
        ({"cases": {"a": sdc.Case({}, 0), "b": sdc.Case({}, 0)}}, "'a', 'b' all have a weight of zero"),
        ({"cases": {"low": sdc.Case({}, -1)}}, "case 'low'.*cannot be -1"),
        ({"cases": {"low": {"load": 0.5}}}, r"sdc.Case"),
        ({"cases": {}}, "is empty"),
        ({"cases": {"low": sdc.Case({"area": 2})}}, "case 'low'.*is a decision.*per_case="),
        ({"cases": {"low": sdc.Case({"T": 2})}}, "case 'low'.*solved for"),
        ({"cases": {"low": sdc.Case({"duty": 2}), "high": sdc.Case({})}}, "'low'.*Their runs would be alike"),
        ({"per_case": ["load"]}, "Unknown decision 'load' in per_case="),
        ({"per_case": ["area"], "cases": None}, "Give cases="),
        ({"costs": {"c": lambda v: v.cases["peek"]["T"]}}, "Did you mean 'peak'"),
        ({"limits": [sdc.Limit("t", upper=1)]}, "^Unknown"),
    ],
)
def test_a_mistake_is_named_with_its_case(changes, message):
    with pytest.raises(sdc.InputError, match=message):
        cooler(**changes)


@pytest.mark.slow
def test_a_case_without_a_steady_state_is_named():
    plant = sdc.Plant("tank")
    level = plant.state("level", guess=1.0)
    plant.ode(level, (plant.parameter("feed", 1.0) - 2 * ca.tanh(level)) / plant.parameter("area", 1.0))
    study = sdc.Codesign(
        plant,
        decisions={"area": sdc.Choice([1, 2])},
        controller=None,
        cases={"normal": sdc.Case({}), "flood": sdc.Case({"feed": 3})},
        costs={"capital": lambda v: v["area"]},
        duration=1,
        step=0.5,
    )
    with pytest.raises(sdc.InputError, match=r"case 'flood' has no steady state.*correct the case's values"):
        study.run(workers=1)
    with pytest.raises(sdc.SolverError, match="In the case 'flood': No steady state"):
        study.evaluate({"area": 1})


@pytest.mark.slow
def test_the_nearest_design_to_a_case_that_none_serves_can_run_in_the_others():
    """No pump mends the margin at turndown. One that is too small for the peak would hide that behind its failure."""
    plant = sdc.Plant("sump", time_unit="min")
    pump = plant.input("pump", bounds=(0, plant.parameter("rating", 20.0)), delay=1.0)
    plant.ode(plant.state("level"), (plant.disturbance("inflow", 10.0) - pump) / plant.parameter("area", 4.0))
    result = sdc.Codesign(
        plant,
        decisions={"rating": sdc.Range(5, 100), "level": 2.0},
        controller=PID([Loop("pump", "level", gain=1.2, integral_time=20)], sample_time=0.5),
        cases={"turndown": sdc.Case({"inflow": 5, "area": 2}), "peak": sdc.Case({"inflow": 40})},
        max_sensitivity=1.6,
        costs={"pump": lambda v: v["rating"]},
        duration=10,
        step=0.5,
    ).run(workers=1, budget=2)
    assert (result.status, result.details["conflict"]) == ("infeasible", ["turndown"])
    peaks = rows(result, "peak sensitivity")
    assert result.decisions["rating"] >= 40
    assert peaks["turndown"]["index"] > 1.6 > peaks["peak"]["index"]


def test_a_value_that_the_runs_do_not_draw_is_warned_of():
    cases = {"hot": sdc.Case({"duty": 3.7}), "mild": sdc.Case({"duty": 2}, uncertainty={"duty": st.norm(2, 0.2)})}
    result = cooler(cases=cases).evaluate({"area": 5}, runs=200)
    assert result.warning_codes == ["off-centre"]
    assert "case 'hot'" in result.warnings[0] and "3.7" in result.warnings[0]


def test_a_scorer_and_its_draws_are_freed_without_the_garbage_collector():
    scorer = index_scorer(cooler(costs={"heat": lambda v: v.mean("T")})._cases, [CompiledEngine()] * 3, 0, 10)
    scorer({"area": 5.0})
    held = weakref.ref(scorer.scorers[0])
    gc.disable()
    try:
        assert scorer({"area": 6.0}).cost is not None
        del scorer
        assert held() is None
    finally:
        gc.enable()

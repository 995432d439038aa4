import json
import math
import multiprocessing
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from experiments.evidence import calibration
from sdc.parallel import pool
from tests.coded import warned
from tests.small import mpc, pi, tank, tank_study


def answer(result):
    return result.decisions, result.objective, result.limits, result.details["search"]


@pytest.fixture
def start_method():
    before = multiprocessing.get_start_method(allow_none=True)
    yield lambda method: multiprocessing.set_start_method(method, force=True)
    multiprocessing.set_start_method(before, force=True)


def test_no_worker_is_forked_beside_another_thread(start_method):
    start_method("fork")
    with ThreadPoolExecutor(1) as executor:
        assert executor.submit(pool._choose_start_method).result() == "spawn"


@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
@pytest.mark.slow
def test_one_seed_gives_one_answer_whatever_the_workers(start_method, method):
    start_method(method)
    study = tank_study(controller=pi(gain=sdc.Range(0.01, 1, log=True)))
    assert answer(study.run(seed=3, workers=2)) == answer(study.run(seed=3, workers=1))
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_another_seed_gives_another_answer_and_the_callers_random_state_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    python, numpy = random.getstate(), np.random.get_state()[1].copy()  # noqa: NPY002
    assert tank_study().run(seed=1, workers=1).objective != tank_study().run(seed=2, workers=1).objective
    assert random.getstate() == python and (np.random.get_state()[1] == numpy).all()  # noqa: NPY002
    assert not list(tmp_path.iterdir())


def test_studies_of_one_scenario_meet_the_same_disturbances():
    feed, k = sdc.Noise(st.norm(2, 0.2), hold=0.5), st.uniform(3.6, 0.8)
    first = tank_study(uncertainty={"feed": feed}).simulate({"area": 5}, seed=4)
    second = tank_study(uncertainty={"k": k, "feed": feed}, controller=mpc()).simulate({"area": 9}, seed=4)
    pd.testing.assert_series_equal(first["feed"], second["feed"])
    assert first["feed"].iloc[1:].nunique() == 40 and first.index.name == "time"


@pytest.mark.slow
def test_a_verified_design_keeps_its_probability_in_an_independent_simulation():
    result = calibration.study().run(workers=1)
    peaks = calibration.true_extremes(200_000)[0]
    truth = np.mean(result.decisions["level"] + peaks <= calibration.LIMIT)
    assert result.status == "verified" and 0.99 <= truth < 0.999
    assert result.limits[0].achieved == pytest.approx(truth, abs=0.004)
    assert result.limits[0].lower_bound >= 0.99 and result.objective == result.costs["level"] > 0


def heavy_tail(**changes):
    return tank_study(uncertainty={"feed": sdc.Noise(st.t(5, 2, 0.1), hold=0.5)}, verification_runs=5000, **changes)


def test_tightening_mends_an_optimistic_index_and_keeps_the_first_design():
    study = heavy_tail(
        limits=[sdc.Limit("level", upper=1.15, probability=0.99), sdc.Limit("valve", lower=0.1, probability=0.5)]
    )
    loose, tight = study.run(workers=1, tighten=False), study.run(workers=1)
    assert (loose.status, tight.status) == ("unverified", "verified")
    assert loose.details["verification"]["short"] == ["level ≤ 1.15"] and loose.limits[0].index <= 1.15
    assert tight.details["verification"]["rounds"][0]["decisions"] == loose.decisions
    assert tight.objective > loose.objective
    assert tight.details["verification"]["joint"] == tight.limits[0].achieved
    assert tight.details["fits"][0]["poor"] and loose.details["fits"][0]["poor"]
    assert [("poor-fit" in each.warning_codes) for each in (loose, tight)] == [True, False]


def test_a_design_that_cannot_change_is_tested_once_and_left_unverified():
    result = heavy_tail(
        decisions={"area": 5.0, "valve": 0.5}, limits=[sdc.Limit("level", upper=1.085, probability=0.99)]
    ).run(workers=1)
    assert result.status == "unverified" and result.details["verification"]["short"] == ["level ≤ 1.085"]
    checked = result.details["verification"]
    assert (len(checked["rounds"]), checked["discarded"], checked["confidence"]) == (1, [], 0.99)


@pytest.mark.slow
def test_a_probability_beyond_the_run_budget_is_refused_before_the_search():
    study = tank_study(limits=[sdc.Limit("level", upper=2, probability=0.9999)])
    with pytest.raises(sdc.InputError, match="cannot be verified with 2,000 runs: it takes 46,050"):
        study.run(workers=1)
    assert study.run(workers=1, tighten=False).status == "unverified"


@pytest.mark.slow
@pytest.mark.parametrize("ceiling", [1.001, 0.5], ids=["by its variation", "at steady state"])
def test_an_infeasible_study_shows_its_nearest_design(ceiling):
    result = tank_study(limits=[sdc.Limit("level", upper=ceiling, probability=0.9)]).run(workers=1)
    assert result.status == "infeasible" and result.limits[0].index > ceiling
    assert result.details["verification"]["short"] == [f"level ≤ {ceiling}"]
    assert ceiling < 1 or result.decisions["area"] == pytest.approx(20, rel=0.02)


@pytest.mark.slow
def test_a_study_whose_every_candidate_fails_still_has_a_result():
    result = tank_study(controller=pi(gain=500)).run(workers=1)
    assert (result.status, result.objective) == ("infeasible", None)
    assert set(result.details["search"]["failures"]) == {"unstable loop"} and "unstable" in result.details["failure"]
    assert json.loads(result.to_json())["limits"][0]["achieved"] is None


@pytest.mark.slow
def test_sequential_design_sizes_at_steady_state_and_so_misses_the_limit():
    changes = {
        "controller": pi(gain=sdc.Range(0.01, 0.2, log=True)),
        "limits": [sdc.Limit("level", upper=1.1, probability=0.9)],
    }
    apart, together = (tank_study(sequential=flag, **changes).run(workers=1) for flag in (True, False))
    assert (apart.status, together.status) == ("infeasible", "verified")
    assert apart.decisions["area"] == apart.details["sequential"]["decisions"]["area"] == pytest.approx(0.5)


@pytest.mark.slow
def test_without_probabilities_the_status_is_solved():
    result = tank_study(
        decisions={"area": 5, "valve": sdc.Range(0.3, 0.8)},
        limits=[sdc.Limit("level", upper=2.0)],
        costs={"valve": lambda v: v["valve"]},
    ).run(workers=1)
    assert result.status == "solved" and result.limits[0].achieved is None
    assert result.decisions["valve"] == pytest.approx(0.5 / math.sqrt(2), rel=1e-4)


@pytest.mark.slow
def test_a_whole_study_runs_on_the_do_mpc_engine():
    changes = {"controller": mpc(), "runs": 2, "verification_runs": 3, "duration": 2, "search": sdc.Genetic(2, 3)}
    ours, theirs = (tank_study(**changes).run(workers=1, engine=name, tighten=False) for name in ("compiled", "do-mpc"))
    assert theirs.decisions == ours.decisions
    assert theirs.limits[0].index == pytest.approx(ours.limits[0].index, rel=1e-5)


@pytest.mark.slow
def test_a_cost_that_is_undefined_for_some_designs_only_is_a_counted_failure():
    result = tank_study(costs={"odd": lambda v: math.sqrt(15 - v["area"]) + v["area"]}).run(workers=1)
    assert result.status == "verified" and result.details["search"]["failures"]["undefined cost"] > 0


def test_a_cost_that_is_nan_everywhere_is_named():
    with pytest.raises(sdc.InputError, match=r"The cost 'odd' \(.*test_study.py, line \d+\) returned nan"):
        tank_study(costs={"odd": lambda v: math.nan}).run(workers=1)


@pytest.mark.slow
def test_a_study_that_cannot_be_sent_to_workers_runs_in_one_process():
    symbol = tank().parameter("unused", 1.0)
    study = tank_study(costs={"capital": lambda v: v["area"] * symbol.numel()})
    assert answer(study.run(workers=2)) == answer(study.run(workers=1))


@pytest.mark.slow
def test_a_limit_at_an_inputs_own_bound_holds_nothing_back():
    limit = sdc.Limit("valve", upper=1.0, probability=0.99)
    changes = {"decisions": {"area": sdc.Range(1, 20), "valve": 0.9}, "controller": pi(gain=1.0), "limits": [limit]}
    result = tank_study(**changes).run(workers=1)
    assert (result.status, result.limits[0].index, result.decisions["area"]) == ("verified", 1.0, pytest.approx(1))


def test_a_distribution_given_as_a_deviation_is_pointed_out():
    def evaluated(mean):
        study = tank_study(uncertainty={"feed": sdc.Noise(st.norm(mean, 0.05))}, limits=[])
        return study.evaluate({"area": np.array(20.0)}, runs=10)

    assert not evaluated(2).warnings and "'feed', 2," in warned(evaluated(1), "off-centre")[0]


MISTAKES = {
    r"Write v\['area'\]": lambda: {"costs": {"c": lambda v: v.area}},
    "Unknown variable 'aera' in decisions=. Did you mean 'area'": lambda: {"decisions": {"aera": 1, "valve": 0.5}},
    "'levl' in limits=. Did you mean 'level'": lambda: {"limits": [sdc.Limit("levl", upper=1)]},
    "'fed' in uncertainty=. Did you mean 'feed'": lambda: {"uncertainty": {"fed": st.norm()}},
    "cost 'c'.*Did you mean 'area'": lambda: {"costs": {"c": lambda v: v["Area"]}},
    "cost 'c'.*strictly between 0 and 1": lambda: {"costs": {"c": lambda v: v.highest("level", 99)}},
    "controller's outputs. Did you mean 'level'": lambda: {"controller": mpc("lvel")},
    "'k' is declared by plant.parameter": lambda: {"controller": mpc(feedforward=["k"])},
    r"Range\(3, 1\) is empty or reversed": lambda: {"decisions": {"area": sdc.Range(3, 1)}},
    r"Range\(2, 2\) is empty": lambda: {"decisions": {"area": sdc.Range(2, 2)}},
    "positive lower end": lambda: {"decisions": {"area": sdc.Range(0, 1, log=True)}},
    "Write sdc.Range": lambda: {"decisions": {"area": (1, 2), "valve": 0.5}},
    "its bounds are 0 to 1": lambda: {"decisions": {"valve": sdc.Range(0.5, 2)}},
    "For 99 % write 0.99": lambda: {"limits": [sdc.Limit("level", upper=1, probability=1)]},
    "has no bound": lambda: {"limits": [sdc.Limit("level", probability=0.5)]},
    "step= must be positive": lambda: {"step": 0},
    r"sample time \(0.5\) is not a whole multiple of the step \(0.2\)": lambda: {"step": 0.2},
    "hold of the Noise on 'feed'": lambda: {"uncertainty": {"feed": sdc.Noise(st.norm(), hold=0.3)}},
    "frozen SciPy distribution": lambda: {"uncertainty": {"feed": st.norm}},
    "invalid parameters": lambda: {"uncertainty": {"feed": st.norm(2, -1)}},
    "wrap a function of time in sdc.Signal": lambda: {"uncertainty": {"feed": lambda t: 2}},
    "Signal for 'feed' at time 0": lambda: {"uncertainty": {"feed": sdc.Signal(lambda t: None)}},
    "'area' is uncertain, so it cannot also be decided": lambda: {"uncertainty": {"area": st.norm(5, 1)}},
    "under-determined": lambda: {"decisions": {"area": 5}},
    "over-determined": lambda: {"decisions": {"valve": 0.5, "level": 1}},
    "either costs=": lambda: {"profits": {}},
    "Unknown decision 'are' in start=": lambda: {"search": sdc.Genetic(start={"are": 2})},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_when_the_study_is_made(message):
    with pytest.raises(sdc.InputError, match=message):
        tank_study(**MISTAKES[message]())

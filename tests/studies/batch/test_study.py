"""Whole studies of small batches."""

import math
from dataclasses import replace
from unittest.mock import patch

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.studies.batch.monte_carlo import draw
from sdc.studies.batch.shrinking_horizon import ShrinkingHorizon
from sdc.uncertainty.confidence import passing_share
from tests.studies.batch.problems import bryson_denham, dosing, filling, pushing


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with patch("sdc.studies.base._write_report"):
        return filling().run(workers=1, out=tmp_path_factory.mktemp("batch") / "run")


def test_the_sensor_is_recommended_verified_and_stored(filled):
    assert (filled.status, filled.decisions["sensors"]) == ("verified", "level")
    assert filled.nominal["duration"] == pytest.approx(1)
    assert filled.limits[0].lower_bound >= 0.9
    stored = sdc.load(filled.folder)
    assert stored.tables["recipe"]["valve"].tolist() == pytest.approx([1] * 4, abs=1e-5)
    assert {"Trajectory of valve", "Back-off from level ≥ 1 at the end"} <= set(stored.figures())
    assert "readings of level" in str(stored)
    assert "Cost" not in str(stored)


@pytest.mark.slow
def test_a_policy_is_evaluated_from_its_decisions(filled):
    again = filling().evaluate(filled.decisions, runs=200, seed=5, workers=1)
    assert again.decisions == pytest.approx(filled.decisions)
    assert again.objective == pytest.approx(filled.objective, abs=4 * 0.11 * math.sqrt(2 / 200))
    assert "Batch times" in again.figures()


@pytest.mark.slow
def test_a_recipe_keeps_its_limit_as_often_as_theory_says():
    result = filling().evaluate({"valve": 1, "duration": 1.1}, runs=1000, workers=1)
    assert result.limits[0].achieved == pytest.approx(st.norm(1, 0.1).sf(1 / 1.1), abs=0.05)
    assert result.limits[0].index == pytest.approx(1.1 * st.norm(1, 0.1).ppf(0.1))
    assert (result.status, result.objective) == ("infeasible", pytest.approx(1.1))


@pytest.mark.slow
def test_tightening_reaches_the_time_that_theory_needs():
    study = filling(sensors={}, verification_runs=500)
    first, last = (study.run(workers=1, tighten=tighten) for tighten in (False, True))
    assert (first.status, first.objective) == ("unverified", pytest.approx(1 + 0.1 * st.norm.ppf(0.9)))
    assert last.status == "verified"
    assert 1 / st.norm(1, 0.1).ppf(0.1) < last.objective < 1 / st.norm(1, 0.1).ppf(0.02)


@pytest.mark.slow
def test_a_joint_probability_is_verified():
    plant = sdc.Plant("two reactions")
    heat = plant.input("heat", bounds=(0, 1))
    for name in "ab":
        plant.ode(plant.state(name), plant.parameter(f"k_{name}", 1.0) * heat)
    result = sdc.BatchOperation(
        plant,
        initial={"a": 0, "b": 0},
        duration=sdc.Range(0.1, 5),
        intervals=1,
        uncertainty={"k_a": st.norm(1, 0.1), "k_b": st.norm(1, 0.1)},
        end_limits=[sdc.Limit("a", lower=1), sdc.Limit("b", lower=1)],
        joint_probability=0.8,
        runs=10,
    ).run(workers=1)
    assert result.status == "verified"
    assert result.limits[-1].achieved == result.details["verification"]["joint"]
    assert 0.8 < st.norm(1, 0.1).sf(1 / result.objective) ** 2 < 0.9
    assert result.figures()


@pytest.mark.slow
def test_a_path_limit_holds_between_the_collocation_points():
    result = bryson_denham(intervals=12).run(workers=1)
    assert result.status == "solved"
    assert 4 < result.objective < 4.1
    position, speed, highest = 0.0, 1.0, 0.0
    for force in result.tables["recipe"]["force"]:
        time = np.linspace(0, 1 / 12, 2001)
        trajectory = position + speed * time + force * time**2 / 2
        position, speed, highest = trajectory[-1], speed + force / 12, max(highest, trajectory.max())
    assert highest == pytest.approx(1 / 9, abs=1e-6)
    assert "Trajectory of position" in result.figures()


@pytest.mark.slow
def test_an_uncertain_path_limit_is_verified():
    result = dosing().run(workers=1)
    assert (result.status, result.decisions["sensors"]) == ("verified", "temperature")
    assert result.tables["nominal_course"]["temperature"].max() == pytest.approx(320, abs=0.01)
    assert result.tables["nominal_course"]["temperature"].max() <= 320


@pytest.mark.slow
def test_stiff_and_algebraic_forms_give_the_plain_answer():
    plain, *others = (
        dosing(form, runs=2, verification_runs=2).run(workers=1, tighten=False)
        for form in ("plain", "stiff", "algebraic")
    )
    for other in others:
        assert other.objective == pytest.approx(plain.objective, rel=1e-3)
        predicted = [result.details["policies"]["temperature"]["predicted_deviation"] for result in (plain, other)]
        assert predicted[1] == pytest.approx(predicted[0], rel=1e-2)


def test_a_limit_on_what_jumps_with_an_input_holds_as_each_interval_opens():
    plant = sdc.Plant("draining")
    stock = plant.state("stock")
    plant.ode(stock, -plant.output("flow", plant.input("valve", bounds=(0, 9)) * stock))
    result = sdc.BatchOperation(
        plant,
        initial={"stock": 1},
        duration=1,
        intervals=2,
        limits=[sdc.Limit("flow", upper=1)],
        costs={"left": lambda v: v["stock"]},
    ).run(workers=1)
    assert result.tables["recipe"]["valve"].tolist() == pytest.approx([1, math.exp(0.5)], rel=1e-5)


def test_max_rate_limits_the_steps_between_intervals():
    plant = sdc.Plant("ramp")
    clock, gain = plant.state("time"), plant.state("gain")
    plant.ode(clock, 1)
    plant.ode(gain, (clock - 0.5) * plant.input("u", bounds=(-1, 1), max_rate=0.4))
    study = sdc.BatchOperation(
        plant, initial={"time": 0, "gain": 0}, duration=1, intervals=4, profits={"gain": lambda v: v["gain"]}
    )
    assert np.diff(study.run(workers=1).tables["recipe"]["u"]) == pytest.approx([0.1] * 3, abs=1e-6)
    assert study.evaluate({"u": 0, "u.4": 1}, workers=1).warning_codes[0] == "recipe-rate"


def test_a_failed_reoptimisation_falls_back_on_the_last_plan_and_is_counted():
    study = filling(duration=sdc.Range(0.1, 1.15), sensors={"level": st.norm(0, 1e-6)}, updates=1)
    result = study.evaluate({"sensors": "level", "valve": 1, "duration": 1.12}, runs=60, workers=1)
    batches, levels = result.tables["batches"], result.tables["samples"]["level.lower"]
    failed = batches["fallbacks"] > 0
    assert failed.any()
    assert failed.tolist() == (levels / batches["duration"] < 1 / 1.15).tolist()
    assert batches["duration"][failed].tolist() == pytest.approx([1.12] * failed.sum())
    assert result.details["fallbacks"] == failed.sum()
    assert "went on with its last plan" in result.details["notes"][0]


def test_a_batch_that_cannot_be_integrated_breaks_its_limits(capfd):
    plant = sdc.Plant("root")
    plant.ode(plant.state("x"), ca.sqrt(plant.parameter("k", 1.0)) * plant.input("u", bounds=(0, 1)))
    study = sdc.BatchOperation(
        plant,
        initial={"x": 0},
        duration=sdc.Range(1, 9),
        intervals=1,
        uncertainty={"k": st.uniform(-1, 4)},
        end_limits=[sdc.Limit("x", lower=0, probability=0.9)],
    )
    result = study.evaluate({"u": 1, "duration": 2}, runs=200, workers=1)
    assert result.limits[0].achieved == pytest.approx(0.75, abs=0.12)
    assert result.warning_codes[0] == "failed-runs"
    assert result.figures()
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize(("longest", "words"), [(0.9, "even at nominal values"), (1.05, "backed-off problem")])
def test_an_infeasible_batch_says_why(longest, words, tmp_path, no_figures):
    result = filling(duration=sdc.Range(0.1, longest)).run(workers=1, out=tmp_path / "run")
    assert (result.status, result.objective) == ("infeasible", None)
    assert words in str(result).replace("\n", " ")
    assert words in (tmp_path / "run" / "report.html").read_text()


WINDOW = [sdc.Limit("level", lower=1, upper=1.15, probability=0.9)]


@pytest.mark.slow
def test_a_sensor_makes_a_window_feasible_that_is_too_narrow_off_line():
    study = filling(end_limits=WINDOW, runs=10)
    result = study.run(workers=1)
    assert (result.status, result.decisions["sensors"], result.details["fallbacks"]) == ("verified", "level", 0)
    off_line = result.details["policies"]["off-line"]
    assert off_line["simulated"] is None
    assert f"window of 0.15, and off-line the back-offs from them take {0.2 * st.norm.ppf(0.9):.3g}" in str(off_line)
    assert "Loss against the optimum" in result.figures()
    assert study.evaluate(result.decisions, runs=2, workers=1).status == "unverified"


@pytest.mark.slow
def test_a_window_that_no_sensor_can_meet_is_named():
    result = filling(end_limits=WINDOW, sensors={"level": st.norm(0, 0.5)}).run(workers=1)
    assert result.status == "infeasible"
    assert "level ≥ 1 at the end and level ≤ 1.15 at the end leave a window" in result.details["failure"]
    assert "even with readings of level" in " ".join(str(result).split())


def test_the_duration_may_begin_at_zero():
    result = filling(duration=sdc.Range(0, 5), sensors={}, runs=2, verification_runs=2).run(workers=1, tighten=False)
    assert result.nominal["duration"] == pytest.approx(1)


def test_readings_are_drawn_from_the_sensors_distribution_less_its_mean():
    """One reading at half time fixes k to within twice its error, so a bounded error bounds the final level."""
    study = filling(sensors={"level": st.uniform(0.3, 0.002)}, intervals=2, updates=1)
    errors = draw(study._problem, np.random.default_rng(0), 2000)[1].ravel()
    assert st.kstest(errors, st.uniform(-0.001, 0.002).cdf).pvalue > 0.01
    result = study.evaluate({"sensors": "level", "valve": 1, "duration": 1.1}, runs=20, workers=1)
    assert result.tables["samples"]["level.lower"].tolist() == pytest.approx([1] * 20, abs=0.005)


@pytest.mark.slow
def test_margins_that_cannot_be_kept_leave_the_result_unverified():
    result = filling(duration=sdc.Range(0.1, 1.13), sensors={}).run(workers=1)
    assert (result.status, result.limits[0].runs) == ("unverified", 200)
    assert result.warning_codes[0] == "no-design"


@pytest.mark.slow
def test_workers_do_not_change_the_answer(filled):
    other = filling().run(workers=2)
    assert (other.decisions, other.limits, other.objective) == (filled.decisions, filled.limits, filled.objective)
    assert other.details["policies"] == filled.details["policies"]


@pytest.mark.slow
def test_an_interrupted_study_resumes_to_the_same_answer(filled, tmp_path, monkeypatch, no_report):
    run, count = ShrinkingHorizon.run, iter(range(10**9))

    def interrupted(*arguments, **keywords):
        if next(count) == 200:
            raise KeyboardInterrupt
        return run(*arguments, **keywords)

    with monkeypatch.context() as patched:
        patched.setattr(ShrinkingHorizon, "run", interrupted)
        with pytest.raises(KeyboardInterrupt):
            filling().run(workers=1, out=tmp_path / "run")
    resumed = filling().run(workers=1, out=tmp_path / "run", resume=True)
    assert (resumed.limits, resumed.objective) == (filled.limits, filled.objective)


def test_one_batch_is_simulated_with_fixed_decisions():
    study = replace(pushing(), uncertainty={}, end_limits=[], decisions={"drift": 0.5})
    trajectory = study.simulate({"push": 1})
    assert trajectory["position"].to_numpy() == pytest.approx(1.5 * trajectory.index.to_numpy())
    assert study.evaluate({"push": 1, "drift": 2}, workers=1).nominal["position"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": {}}, "no value for 'level'"),
        ({"initial": {"levl": 0}}, "Did you mean 'level'"),
        ({"duration": sdc.Range(-1, 5)}, "cannot begin at -1"),
        ({"duration": (1, 5)}, "Write sdc.Range"),
        ({"duration": 2}, "as short as possible"),
        ({"intervals": 0}, "whole number"),
        ({"updates": 4}, "Too many updates"),
        ({"sensors": {"level": 0.02}}, r"norm\(0, 0.02\) for a standard deviation, or .*uniform\(-0.02, 0.04\)"),
        ({"sensors": {"level": st.cauchy()}}, "no finite, positive variance"),
        ({"sensor_sets": [["twice"]]}, "Unknown sensor 'twice'"),
        ({"uncertainty": {}}, "nothing to estimate"),
        ({"uncertainty": {}, "sensors": {}}, "nothing is uncertain"),
        ({"uncertainty": {"valve": st.norm()}}, "takes only"),
        ({"uncertainty": {"k": st.cauchy()}}, "no finite variance"),
        ({"uncertainty": {"level": st.norm()}}, "both initial= and uncertainty="),
        ({"limits": [sdc.Limit("twice", lower=1)]}, "move a limit on the final state to end_limits="),
        ({"decisions": {"valve": 1}}, "needs an input to vary"),
        ({"decisions": {"valve": sdc.Choice([0, 1])}}, "cannot search for 'valve'"),
        ({"costs": {"loss": lambda v: v["level"] + math.exp(v["level"])}}, "casadi.exp"),
        ({"costs": {"loss": lambda v: v["lvel"]}}, "Did you mean 'level'"),
        ({"dependent": ["valve.9"]}, "Unknown entry"),
        ({"joint_probability": 99}, "write 0.99"),
    ],
)
def test_a_mistake_is_refused_at_once(changes, words):
    with pytest.raises(sdc.InputError, match=words):
        filling(**changes)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"valve": 1}, "no value for 'duration'"),
        ({"valve": 2, "duration": 1}, "its bounds are"),
        ({"valve.5": 1}, "Unknown decision"),
        ({"valve": 1, "duration": 1, "sensors": "lvel"}, "Unknown sensor"),
    ],
)
def test_a_mistaken_design_is_refused(design, words):
    with pytest.raises(sdc.InputError, match=words):
        filling().evaluate(design, workers=1)


@pytest.mark.slow
def test_a_fermenter_is_solved_though_its_guesses_wash_it_out():
    plant = sdc.Plant("fermenter")
    cells, sugar, volume = plant.state("cells"), plant.state("sugar"), plant.state("volume")
    feed, temperature = plant.input("feed", bounds=(0, 1)), plant.input("temperature", bounds=(25, 40))
    growth = 0.3 * sugar / (0.5 + sugar + sugar**2 / 20) * ca.exp(-(((temperature - 33) / 8) ** 2))
    plant.ode(cells, (growth - feed / volume) * cells)
    plant.ode(sugar, feed / volume * (100 - sugar) - 2 * growth * cells)
    plant.ode(volume, feed)
    plant.output("mass", cells * volume)
    result = sdc.BatchOperation(
        plant,
        initial={"cells": 1, "sugar": 2, "volume": 2},
        duration=sdc.Range(5, 60),
        intervals=6,
        end_limits=[sdc.Limit("mass", lower=80), sdc.Limit("sugar", upper=1)],
    ).run(workers=1)
    fastest = math.log(80 / 2) / (0.3 / (1 + 2 * math.sqrt(0.5 / 20)))  # growing at the peak rate throughout
    assert result.status == "solved"
    assert fastest < result.objective < 1.1 * fastest
    assert result.tables["recipe"]["temperature"].tolist() == pytest.approx([33] * 6, abs=0.01)


def test_a_fixed_duration_can_be_evaluated_at_another_value():
    study = pushing(sensors={"position": st.norm(0, 0.01)})
    result = study.evaluate({"sensors": "position", "push": 0.6, "duration": 2}, runs=3, workers=1)
    assert result.tables["batches"]["duration"].tolist() == pytest.approx([2] * 3)


def test_a_cost_looks_a_price_up_by_the_option_chosen():
    plant = sdc.Plant("kiln")
    fuel = plant.choice("fuel", ["gas", "oil"])
    plant.ode(plant.state("heat"), fuel({"gas": 1, "oil": 2}) * plant.input("burner", bounds=(0, 1)))
    costs = {"fuel": lambda v: {"gas": 3, "oil": 5}[v["fuel"]] * v["heat"]}
    study = sdc.BatchOperation(plant, initial={"heat": 0}, duration=1, intervals=1, costs=costs)
    assert study.evaluate({"burner": 1}, workers=1).objective == pytest.approx(3)
    assert replace(study, decisions={"fuel": "oil"}).evaluate({"burner": 1}, workers=1).objective == pytest.approx(10)


def test_the_objective_is_labelled_with_its_unit():
    study = filling(costs={"labour": lambda v: 30 * v["duration"]}, unit="$")
    result = study.evaluate({"valve": 1, "duration": 1.3}, runs=5, workers=1)
    assert result.details["unit"] == "$"
    assert "Cost ($)" in str(result)


@pytest.mark.slow
def test_a_duration_from_zero_is_shown_as_written():
    study = filling(duration=sdc.Range(0, 12), sensors={}, runs=2, verification_runs=100)
    for result in (study.run(workers=1, tighten=False), study.evaluate({"valve": 1, "duration": 2}, workers=1)):
        assert result.details["ranges"]["duration"]["low"] == 0 and " 0 to 12" in str(result)
        assert "empty-batch" not in result.warning_codes


def test_a_batch_that_is_done_at_its_start_gets_a_warning():
    done = [sdc.Limit("level", lower=-1)]
    result = filling(duration=sdc.Range(0, 12), end_limits=done, uncertainty={}, sensors={}).run(workers=1)
    assert "empty-batch" in result.warning_codes


@pytest.mark.slow
def test_a_fixed_duration_is_summarised_by_its_cost_and_a_lopsided_sensor_named(filled):
    study = pushing(sensors={"position": st.uniform(-0.02, 0.02)}, runs=10, verification_runs=50)
    result = study.run(workers=1, tighten=False)
    text = " ".join(str(result).split())
    assert "for a cost of 1. The policy re-optimises from readings of position." in text
    assert "90 % take" in " ".join(str(filled).split())  # of a duration that varies
    assert "90 % take" not in text and "uniform(-0.02, 0.04)" in text
    assert "biased-sensor" in result.warning_codes


@pytest.mark.parametrize(("given", "cure"), [({"valve": [1] * 4}, "'valve.1'"), ({"sensors": ["level"]}, "'a.b'")])
def test_a_list_in_a_policy_is_refused_with_the_right_spelling(given, cure):
    with pytest.raises(sdc.InputError, match=cure):
        filling().evaluate({"valve": 1, "duration": 1} | given, workers=1)


@pytest.mark.slow
def test_sensors_are_ranked_with_a_message_when_no_recipe_exists():
    ranking = filling(duration=sdc.Range(0.1, 0.9)).rank_sensors()
    assert list(ranking.index) == ["off-line", "level"]
    assert ranking["deviation"].isna().all()
    assert ranking["message"].str.contains("even at nominal values").all()


def test_a_local_solver_claims_only_that_it_found_no_backed_off_recipe():
    ranking = filling(duration=sdc.Range(0.1, 1.05)).rank_sensors()
    assert ranking["deviation"].isna().all()
    assert "no recipe was found that keeps" in ranking.loc["off-line", "message"]


#: No batch has k below 0.8. A normal distribution would put one in a hundred below 0.73.
BOUNDED = {
    "uncertainty": {"k": st.uniform(0.8, 0.4)},
    "end_limits": [sdc.Limit("level", lower=1, probability=0.99)],
    "sensors": {},
    "intervals": 1,
    "verification_runs": 1000,
}


@pytest.mark.parametrize("longest", [5, 1.26])
@pytest.mark.slow
def test_a_backoff_that_is_not_needed_is_given_back(longest):
    """The method asks 1 + 2.33 σ = 1.269, which the shorter range does not even allow. 1 / 0.804 is enough."""
    study = filling(**BOUNDED, duration=sdc.Range(0.1, longest))
    result = study.run(workers=1)
    assert result.status == "verified"
    assert 1 / 0.804 < result.objective < 1.255
    assert "infeasible" not in str(result)
    assert study.evaluate(result.decisions, runs=2, workers=1).status == "unverified"


@pytest.mark.slow
def test_policies_are_ranked_by_what_they_cost_once_tightened():
    """The sensor with the smaller variance now and then reads far too high, which ends a batch too early.

    The other one's error is nearly always ±0.011, and never more.
    """
    sensors = {"level": st.beta(0.1, 0.1, scale=0.022), "twice": st.expon(0, 2 * 0.008)}
    limit = sdc.Limit("level", lower=1, probability=0.95)
    result = filling(sensors=sensors, end_limits=[limit], intervals=2, updates=1, runs=300).run(workers=1)
    level, twice = (result.details["policies"][name] for name in sensors)
    assert twice["simulated"]["objective"] < level["simulated"]["objective"]
    assert list(result.details["policies"]) == ["level", "twice", "off-line"]
    assert (result.status, result.decisions["sensors"]) == ("verified", "level")
    off_line = 1 / st.norm(1, 0.1).ppf(1 - passing_share(0.95, 200))
    assert result.details["policies"]["off-line"]["tightened_objective"] == pytest.approx(off_line, rel=0.05)
    assert "Once tightened" in str(result)


def test_a_plant_with_dead_time_is_refused():
    plant = sdc.Plant("pipe")
    plant.ode(plant.state("level"), plant.delayed(plant.input("valve", bounds=(0, 1)) ** 2, 0.5))
    with pytest.raises(sdc.InputError, match="dead time"):
        replace(filling(sensors={}, uncertainty={}, end_limits=[sdc.Limit("level", lower=1)]), plant=plant)

"""The control structure as a decision, against closed forms and against studies of each controller alone."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as hs
from typer.testing import CliRunner

import sdc
from controllers import PID, Loop
from sdc.cli.main import app
from sdc.optimize.score import Score
from sdc.studies.base import Interrupted
from sdc.studies.codesign import contender, race, solve
from sdc.studies.codesign.acceptance import ATTEMPTS, acceptance
from sdc.studies.codesign.cost_datum import CostDatum
from sdc.studies.codesign.standing import HALVES, Standing, difference
from tests.interface.schema import faults
from tests.small import mpc, pi, step_at, tank_study

Z = st.norm.ppf(0.9)


def cooler():
    """At rest, T = (duty + trim) / area."""
    plant = sdc.Plant("cooler", time_unit="h")
    temperature = plant.state("T", guess=0.5)
    heat = plant.parameter("load", 1.0) * plant.disturbance("duty", 3.0) + plant.input("trim", bounds=(-9, 9))
    plant.ode(temperature, heat - plant.parameter("area", 5.0) * temperature)
    return plant


def compensated(share=0.5):
    """Cancels this share of the duty's deviation. Its feedback is too weak to count."""
    return PID([Loop("trim", "T", gain=1e-9, feedforward={"duty": -share})], sample_time=0.1)


def study(price=0.2, **changes):
    """The least area is 3 + Z without the meter and 3 + Z / 2 with it, so the meter is worth Z / 2 = 0.64."""
    arguments = {
        "decisions": {"area": sdc.Range(1, 12), "trim": 0},
        "controller": {"manual": None, "metered": compensated()},
        "uncertainty": {"duty": st.norm(3, 1)},
        "sensors": {"duty": sdc.Sensor(cost=price)},
        "limits": [sdc.Limit("T", upper=1, probability=0.9)],
        "costs": {"cooler": lambda v: v["area"]},
        "duration": 3,
        "step": 0.1,
    }
    return sdc.Codesign(cooler(), **arguments | changes)


def run(made, **flags):
    return made.run(**{"workers": 1, "budget": 2} | flags)


def rows(result):
    return result.tables["structures"].set_index("controller")


@pytest.mark.slow
@pytest.mark.parametrize(("share", "winner"), [(0.93, "metered"), (1.07, "manual")])
def test_a_sensor_is_bought_just_when_its_price_is_below_its_worth(share, winner):
    price = share * Z / 2
    result = run(study(price), budget=6)
    assert result.status == "verified" and result.decisions["controller"] == winner
    assert result.costs["sensors"] == (price if winner == "metered" else 0)
    assert result.objective == pytest.approx(3 + min(Z, Z / 2 + price), rel=0.02)
    other = rows(result).iloc[1]
    assert other["objective"] == pytest.approx(result.objective + other["difference"])
    assert other["difference"] == pytest.approx(0.07 * Z / 2, abs=0.035)
    assert 0 < other["difference_low"] < other["difference"] < other["difference_high"]
    break_even = re.search(r"break even if that were ([\d.]+)\.", " ".join(str(result).split()))
    assert float(break_even[1]) == pytest.approx(Z / 2, abs=0.035)


def test_the_interval_has_the_width_of_the_closed_form():
    """The two areas differ by half of the duty's sample quantile, whose standard error is known."""
    other = rows(run(study(0.0))).loc["manual"]
    error = np.sqrt(0.9 * 0.1 / other["runs"]) / st.norm.pdf(Z) / 2
    assert other["difference_high"] - other["difference"] == pytest.approx(2 * error, rel=0.5)
    assert other["difference"] == pytest.approx(Z / 2, abs=4 * error)


@pytest.mark.slow
def test_the_order_of_the_alternatives_changes_nothing():
    made = study()
    one = run(made)
    other = run(replace(made, controller=dict(reversed(made.controller.items()))))
    assert one.decisions == other.decisions and one.details["structures"] == other.details["structures"]


@pytest.mark.slow
def test_costs_read_the_controller_and_profits_pay_for_sensors():
    profits = {"cooler": lambda v: -v["area"], "licence": lambda v: -0.2 * (v["controller"] == "metered")}
    result = run(study(0.1, costs=None, profits=profits))
    assert result.costs["sensors"] == -0.1 and result.costs["licence"] == -0.2
    assert rows(result).loc["manual", "difference"] == pytest.approx(0.3 - Z / 2, abs=0.15)


@pytest.mark.slow
def test_a_single_controller_pays_for_its_sensor_and_has_no_race():
    result = study(controller=compensated()).evaluate({"area": 5}, runs=50, workers=1)
    assert result.costs == {"cooler": 5, "sensors": 0.2}
    assert "controller" not in result.decisions and "structures" not in result.tables


@pytest.mark.slow
def test_an_unstable_structure_is_dropped_before_any_run():
    wrong = PID([Loop("trim", "T", gain=sdc.Range(0.1, 5), integral_time=1, action="direct")], sample_time=0.1)
    dropped = rows(run(study(controller={"metered": compensated(), "wrong way": wrong}))).loc["wrong way"]
    assert (dropped["stage"], dropped["runs"], dropped["dropped"]) == ("linear loop", 0, "no stable loop was found")
    assert np.isnan(dropped["objective"])


@pytest.mark.slow
def test_a_race_that_none_can_win_is_infeasible():
    result = run(study(decisions={"area": sdc.Range(3.05, 3.1), "trim": 0}))
    assert result.status == "infeasible" and result.decisions["controller"] == "metered"
    assert rows(result).loc["manual", "dropped"] == race.INFEASIBLE
    assert rows(result)["objective"].isna().all()


@pytest.mark.slow
def test_fixed_designs_are_chosen_among_by_their_samples():
    """With an area of 4, the limit holds in 84 % of the runs without the meter, and in 98 % with it."""
    result = run(study(decisions={"area": 4, "trim": 0}))
    assert (result.status, result.decisions["controller"]) == ("verified", "metered")
    assert run(study(decisions={"area": 5, "trim": 0})).decisions["controller"] == "manual"


@pytest.mark.slow
def test_the_runner_up_takes_over_with_its_own_share_of_the_risk(monkeypatch):
    shares = []
    finish = solve.Designer.finish

    def failing_first(designer, risk_share):
        shares.append(risk_share)
        return finish(designer, 1e-300 if len(shares) == 1 else risk_share)

    monkeypatch.setattr(solve.Designer, "finish", failing_first)
    result = run(study(0.0))
    assert (result.status, result.decisions["controller"]) == ("verified", "manual")
    assert sum(shares) == pytest.approx(1) and rows(result).loc["metered", "dropped"] == race.UNVERIFIED
    assert result.objective == pytest.approx(3 + Z, rel=0.04)
    assert result.warning_codes[0] == "unverified-structure" and "'metered'" in result.warnings[0]


@pytest.mark.parametrize("stated", [None, 1000])
@pytest.mark.parametrize("starters", [1, 2, 7])
def test_all_the_tests_of_a_race_risk_five_per_cent_at_most(starters, stated):
    shares = [race.risk_share(place, starters) for place in range(starters)]
    risks = [acceptance(attempt, 500, stated, share).risk for share in shares for attempt in range(len(ATTEMPTS))]
    assert sum(risks) <= 0.05 + 1e-12


@pytest.mark.slow
def test_without_tightening_the_index_decides():
    result = run(study(), tighten=False)
    other = rows(result).loc["manual"]
    assert result.decisions["controller"] == "metered" and other["stage"] == "index"
    assert other["difference_low"] < Z / 2 - 0.2 < other["difference_high"] and "Dropped early" in str(result)
    assert faults(result) == []


@pytest.mark.slow
def test_a_race_with_cases_and_a_tuning_that_only_one_has():
    made = study(
        controller={"manual": None, "metered": PID([Loop("trim", "T", gain=sdc.Range(0.1, 3))], sample_time=0.1)},
        sensors={"T": sdc.Sensor(cost=0.1)},
        cases={"low": sdc.Case({"load": 0.5}), "high": sdc.Case({"load": 1.0})},
        per_case=["gain.trim"],
    )
    result = run(made, budget=4)
    assert result.status == "verified" and result.decisions["gain.trim[high]"] == pytest.approx(3, rel=0.1)
    assert result.details["structures"]["alternatives"][1]["decisions"].keys() == {"controller", "area", "trim"}
    assert faults(result) == []
    assert made.evaluate(result.decisions, runs=50, workers=1).objective == pytest.approx(result.objective)
    assert made.evaluate({"controller": "manual", "area": 5}, runs=50, workers=1).details["per_case"] == []


@pytest.mark.slow
def test_a_sequential_race_sizes_the_plant_first():
    result = run(study(sequential=True, limits=[sdc.Limit("T", upper=1)]))
    assert result.decisions["controller"] == "manual"
    assert result.details["sequential"]["decisions"] == pytest.approx({"area": 3, "trim": 0}, abs=1e-3)


def test_alternatives_meet_the_same_runs_whatever_else_they_read():
    forward = PID([Loop("valve", "level", gain=0.3, integral_time=5.0, feedforward={"feed": 0.0})], sample_time=0.5)
    controllers = {"pi": pi(), "forward": forward, "mpc": mpc(sample_time=1.0), "flow": pi("outflow", gain=0.01)}
    sensors = {"feed": st.norm(0, 0.1), "level": st.norm(0, 0.05)}
    setpoints = {"level": step_at(5, 1.0, 1.1)}
    made = tank_study(controller=controllers, sensors=sensors, setpoints=setpoints)
    runs = {name: made.simulate({"controller": name, "area": 5}, seed=2) for name in controllers}
    alone = tank_study(sensors={"level": sensors["level"]}, setpoints=setpoints).simulate({"area": 5}, seed=2)
    pd.testing.assert_frame_equal(runs["pi"], alone)
    pd.testing.assert_frame_equal(runs["forward"], alone)
    assert all(each["feed"].equals(alone["feed"]) for each in runs.values())
    assert not runs["mpc"]["valve"].equals(alone["valve"])


def test_a_start_goes_to_the_alternative_that_it_names():
    tuned = {"a": pi(gain=sdc.Range(0.1, 1)), "b": pi(gain=sdc.Range(2, 3))}
    made = tank_study(controller=tuned, search=sdc.Genetic(start={"controller": "a", "area": 4, "gain.valve": 0.5}))
    assert [each.search.start for each in made._alternatives.values()] == [{"area": 4, "gain.valve": 0.5}, {"area": 4}]


@pytest.mark.slow
def test_a_race_resumes_to_the_same_answer_and_refuses_another_price(tmp_path, monkeypatch, no_report):
    whole = run(study())

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(contender.Contender, "finish", interrupt)
        run(study(), out=tmp_path)
    with pytest.raises(sdc.InputError, match="sensors"):
        run(study(0.3), out=tmp_path, resume=True)
    resumed = run(study(), out=tmp_path, resume=True)
    assert resumed.decisions == whole.decisions and resumed.warnings == whole.warnings
    pd.testing.assert_frame_equal(sdc.load(tmp_path).tables["structures"], whole.tables["structures"])


@pytest.mark.slow
def test_two_workers_give_the_same_race():
    assert run(study(), workers=2).details["structures"] == run(study()).details["structures"]


@pytest.mark.slow
def test_the_commands_take_a_race(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meter.py").write_text(
        "from tests.studies.codesign import test_structures\n"
        "def study(price=0.2):\n    return test_structures.study(price)\n"
    )

    def command(words):
        done = CliRunner().invoke(app, words.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    sweep = "sweep meter.py price=0.2,1 --budget 2 --workers 1 --out s"
    table = command(sweep)
    assert table.index("metered") < table.index("manual") and command(f"{sweep} --resume") == table
    assert "manual" in command("compare s/price-0.2 s/price-1")
    command("export s/price-0.2")
    stored = sdc.load("s/price-0.2")
    assert "Difference from the chosen structure" in stored.figures()
    other = json.loads(command("evaluate meter.py --from s/price-0.2 --at controller=manual --runs 50 --json"))
    assert other["decisions"] == stored.details["structures"]["alternatives"][1]["decisions"]


def standing(cost, error=0.0, violation=0.0, hopeful=True):
    return Standing({}, Score(cost, violation), 500, hopeful, {}, error * np.where(HALVES[:, 1], 1.0, -1.0))


@pytest.mark.parametrize("charge", [0, 1e6])
@pytest.mark.parametrize(
    ("own", "allowance", "reason"),
    [
        ({"cost": 18}, race.UNEXPLORED, None),
        ({"cost": 21}, race.UNEXPLORED, race.BEHIND),
        ({"cost": 11}, race.CUT_SHORT, None),
        ({"cost": 11}, 0.003, race.BEHIND),
        ({"cost": 11, "error": 0.4}, 0.003, None),
        ({"cost": 12, "violation": 1, "hopeful": False}, race.UNEXPLORED, None),
        ({"cost": 5, "violation": 1, "hopeful": False}, 0.003, race.INFEASIBLE),
        ({"cost": 5, "violation": 0.01}, 0.003, None),
    ],
)
def test_a_drop_allows_for_the_sample_and_the_search_whatever_the_datum(own, allowance, reason, charge):
    behind = standing(**own | {"cost": own["cost"] + charge})
    assert race.reason_to_drop(behind, standing(10 + charge), CostDatum(charge, charge), allowance) == reason


@settings(max_examples=20, deadline=None, derandomize=True)
@given(hs.integers(0, 2**32 - 1))
def test_half_samples_give_the_paired_standard_error_of_a_mean(seed):
    groups = np.random.default_rng(seed).normal(size=(2, 32)).cumsum(axis=0)
    one, other = (Standing({}, Score(x.mean()), deviations=HALVES @ x / 16 - x.mean()) for x in groups)
    interval = st.ttest_rel(*groups).confidence_interval()
    found = difference(one, other)
    assert (found.amount - found.half_width, found.amount + found.half_width) == pytest.approx(interval)


def named_controller():
    plant = cooler()
    plant.parameter("controller", 1.0)
    return sdc.Codesign(plant, decisions={"trim": 0}, controller={"a": None}, costs={}, duration=1, step=0.1)


def unfair_error():
    controllers = {"level": pi(), "flow": pi("outflow")}
    return tank_study(controller=controllers, setpoints={"level": step_at(1, 1, 2)}, statistics={"e": sdc.IAE("level")})


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: study(controller={}), "empty mapping. Name at least one"),
        (lambda: study(controller={1: None}), "has the key 1. Give each"),
        (lambda: study(controller={"a": "pi"}), "With the controller 'a': controller= takes"),
        (lambda: study(controller={str(n): None for n in range(121)}), "is 121, and sdc takes at most 120. Leave"),
        (lambda: study(controller={"manual": None}), "No alternative in controller= reads 'duty'.*Remove it"),
        (lambda: study(measurement_noise={"duty": st.norm()}), "both sensors= and measurement_noise="),
        (lambda: study(setpoints={"duty": step_at(1, 1, 2)}), "Unknown controlled variable 'duty'"),
        (lambda: study(costs={"sensors": lambda v: 1}), "'sensors' has the name.*Rename"),
        (lambda: study(statistics={"controller": sdc.Mean("T")}), "'controller' is taken.*Rename"),
        (lambda: study(-1), "cost must be zero or more"),
        (lambda: study(search=sdc.Genetic(start={"controller": "meterd"})), "Did you mean 'metered'"),
        (lambda: study().simulate({"area": 5}), "no value for 'controller'. Give one of 'manual', 'metered'"),
        (lambda: study().simulate({"controller": "manual", "area": 5, "gain.trim": 1}), "'manual': Unknown decision"),
        (lambda: study().run(budget=1e-3, workers=1), "The least that will do"),
        (named_controller, "has a variable 'controller'.*Rename"),
        (unfair_error, "'flow': It does not control 'level'"),
    ],
)
def test_a_mistake_gets_its_name_and_its_cure(mistake, words):
    with pytest.raises(sdc.InputError, match=words):
        mistake()

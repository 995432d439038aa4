"""Co-designs that size an actuator, and what their results say of it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers.pi.standalone import Controller
from experiments.evidence.gallery import pumps
from experiments.evidence.gallery.entry import least_size
from sdc.reports.export import source
from tests.coded import warned
from tests.simulation.test_drives import CONTROLLERS, WORN, heater, settings

pytestmark = pytest.mark.usefixtures("no_report")


def evaluated(kind, plant=None, **more):
    study = sdc.Codesign(plant or heater(), costs={"size": lambda v: v["size"]}, **settings(kind, **more))
    return study.evaluate({}, runs=200, workers=1)


@pytest.mark.slow
def test_the_search_finds_a_pump_just_above_the_steady_flow():
    inflow = st.norm(pumps.NOMINAL, 0.1)
    worst = inflow.ppf([0.95])
    least = least_size(lambda rating: pumps.rise_at_full_rate(rating, worst)[0] - pumps.ROOM, pumps.NOMINAL, 20)
    result = replace(pumps.ramping_pump(), uncertainty={"inflow": inflow}).run(seed=1, workers=1, budget=3)
    assert result.status == "verified"
    assert least < 1.005 * pumps.NOMINAL
    assert result.objective == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
def test_pumps_are_counted_and_chosen():
    """Neither no pump, which has no rate, nor too few are a design. Of the rest, four small ones are cheapest."""
    plant = sdc.Plant("station")
    each = plant.choice("kind", ["small", "large"])({"small": 3.0, "large": 7.0})
    capacity = plant.output("capacity", plant.parameter("count", 2) * each)
    pump = plant.input("pump", bounds=(0, capacity), max_rate=pumps.RAMP * capacity)
    plant.ode(plant.state("level"), (plant.disturbance("inflow", pumps.NOMINAL) - pump) / pumps.AREA)
    decisions = {"level": 2.0, "count": sdc.Integer(0, 6), "kind": sdc.Choice(["small", "large"])}
    study = replace(pumps.ramping_pump(), plant=plant, decisions=decisions, costs={"pumps": lambda v: v["capacity"]})
    result = study.run(seed=1, workers=1, budget=2)
    assert (result.status, result.decisions["count"], result.decisions["kind"]) == ("verified", 4, "small")


@pytest.mark.parametrize("kind", ["pid", pytest.param("mpc", marks=pytest.mark.slow)])
def test_a_result_is_that_of_the_same_numbers(kind):
    uncertainty = {"load": sdc.Noise(st.norm(0, 3), hold=2.0)}
    sized, fixed = (evaluated(kind, plant, uncertainty=uncertainty) for plant in (heater(), heater(3.0)))
    assert sized.details["controller"]["bounds"] == {"u": pytest.approx([0.3, 3.0])}
    assert sized.details["controller"] == fixed.details["controller"]
    assert sized.details["replay"]["deviation"] < 1e-4
    assert sized.tables["performance"][["saturated.u", "rate_limited.u"]].mean().min() > 0
    for table in ("performance", "steps"):
        assert sized.tables[table].equals(fixed.tables[table])
    assert source(sized) == source(fixed)


def test_the_bounds_of_a_users_own_controller_come_from_the_point():
    assert evaluated("own").details["controller"]["bounds"] == {"u": pytest.approx([0.3, 3.0])}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pid", pytest.param("mpc", marks=pytest.mark.slow)])
def test_saturation_is_at_each_runs_own_bound(kind):
    """With no load, an actuator that cannot reach its steady value is saturated throughout, and no other ever is."""
    result = evaluated(kind, uncertainty=WORN)
    weak = 3 * result.tables["extremes"]["highest.condition"].to_numpy()[:100] < 2
    np.testing.assert_array_equal(result.tables["performance"]["saturated.u"], weak)
    assert result.details["replay"]["deviation"] < 1e-4
    steps = result.tables["steps"].query("variable == 'x'").groupby("stepped")["value"].last()
    assert steps.to_dict() == pytest.approx({"x": 1.0, "condition": 0.0}, abs=0.01)


def test_the_shares_follow_a_limit_that_varies():
    """After the warm-up, the bound is down for 2 of 10, and the way back takes two whole moves in 20 samples."""
    trip = sdc.Signal(lambda t: 0.4 if 4 <= t < 6 else 1.0)
    idle = replace(CONTROLLERS["pid"], loops=[replace(CONTROLLERS["pid"].loops[0], gain=1e-6)])
    row = evaluated(None, controller=idle, uncertainty={"condition": trip}, warm_up=2).tables["performance"].iloc[0]
    assert row["saturated.u"] == pytest.approx(0.2)
    assert row["rate_limited.u"] == pytest.approx(3 / 20)  # the fall counts too


def test_the_exported_controller_gives_the_commands_that_were_simulated():
    """It is told nothing of the position, which is its command within the run's own limits."""
    uncertainty = {"condition": sdc.Signal(lambda t: 0.8), "load": sdc.Signal(lambda t: 2.0 if t < 6 else 0.0)}
    result = evaluated("pid", uncertainty=uncertainty, step=0.5)
    run = result.tables["trajectories"].query("run == 0")
    controller = Controller(result.details["controller"]["numbers"])
    positions = [2.0]
    for reading in run["x"][:-1]:
        command = controller.step({"x": reading})["u"]
        positions.append(np.clip(np.clip(command, positions[-1] - 0.3, positions[-1] + 0.3), 0.24, 2.4))
    assert max(positions) == 2.4
    assert run["u"].to_numpy() == pytest.approx(positions, abs=1e-4)


@pytest.mark.slow
def test_a_resume_notices_an_edited_formula(tmp_path, monkeypatch):
    def run(**flags):
        study = replace(pumps.worn_pump(), verification_runs=200)
        return study.run(out=tmp_path, workers=1, candidates=20, tighten=False, **flags)

    assert run().objective == run(resume=True).objective
    monkeypatch.setattr(pumps, "RAMP", 0.05)
    with pytest.raises(sdc.InputError, match="plant"):
        run(resume=True)


@pytest.mark.slow
def test_the_search_follows_the_edge_where_the_input_is_decided_too():
    """size + 100 / u with u ≤ size is least at 10 for both."""
    plant = sdc.Plant("line")
    x, size = plant.state("x"), plant.parameter("size", 30.0)
    u = plant.input("u", bounds=(0, size))
    plant.ode(x, u - x)
    given = settings("pid", decisions={"u": sdc.Range(1, 50), "size": sdc.Range(1, 50)})
    costs = {"all": lambda v: v["size"] + 100 / v["x"]}
    result = sdc.Codesign(plant, costs=costs, **given).run(workers=1, budget=3)
    assert result.objective == pytest.approx(20, rel=1e-3)


def test_runs_with_impossible_limits_are_counted():
    result = evaluated("pid", uncertainty={"condition": st.uniform(-0.2, 1.4)})
    assert 10 < result.details["failed_runs"] < 50
    assert "reversed" in warned(result, "failed-runs")[0]
    study = sdc.Codesign(heater(), costs={}, **settings("pid", uncertainty={"condition": st.uniform(-2, 1)}))
    with pytest.raises(sdc.SolverError, match="bounds are reversed"):
        study.simulate()


@pytest.mark.slow
def test_an_mpc_takes_an_actuator_that_is_switched_off():
    plant = sdc.Plant("two heaters")
    x = plant.state("x")
    spare = plant.input("spare", bounds=(0, plant.parameter("size", 1.0)))
    plant.ode(x, plant.input("u") + spare - x - plant.disturbance("load", 0.0))
    controller = replace(CONTROLLERS["mpc"], move_weights={"u": 1.0, "spare": 1.0})
    decisions = {"x": 2.0, "spare": 0.0, "size": 0.0}
    result = evaluated(None, plant, controller=controller, decisions=decisions, uncertainty={"load": st.norm(0, 1)})
    assert result.details["failed_runs"] == 0
    assert result.details["replay"]["deviation"] < 1e-4

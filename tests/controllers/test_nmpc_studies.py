"""The nonlinear MPC in whole studies, and what it refuses."""

import runpy
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import MPC, NMPC
from experiments.benchmarks.nmpc_problems import reactor_study
from sdc.reports import export
from sdc.simulation.engines.selection import CompiledEngine
from sdc.studies.fingerprint import describe
from tests.coded import warned
from tests.controllers.nonlinear_plants import UPSETS, built, fermenter_study, stepping
from tests.controllers.test_nmpc import draining

TUNING = {"sample_time": 1, "output_weights": {"x": 1.0}, "move_weights": {"u": 1.0}}


def lag(rate=lambda plant, x, u: u - x**3, extra=0, sensors=None, valve=None, **settings):
    plant = sdc.Plant("lag")
    x = plant.state("x", guess=1.0)
    u = plant.input("u", **valve or {})
    plant.ode(x, rate(plant, x, u))
    plant.output("loss", u**2)
    for i in range(extra):
        other = plant.state(f"s{i}", guess=1.0)
        plant.ode(other, x - other)
    controller = NMPC(**TUNING | settings)
    return sdc.Codesign(
        plant, decisions={"u": 1.0}, controller=controller, sensors=sensors or {}, costs={}, duration=5, step=0.5
    )


SPLINE = ca.interpolant("curve", "bspline", [np.linspace(0, 3, 8)], np.linspace(0, 3, 8) ** 2)
REFUSED = {
    "economic= takes an output of the plant, and 'x' is declared by plant.state": lambda: lag(economic="x"),
    "'los'.*economic=.*loss": lambda: lag(economic="los"),
    "economic= takes the name": lambda: lag(economic=lambda v: 1),
    "output_weights= is empty": lambda: lag(output_weights={}),
    "measures nothing": lambda: lag(output_weights={}, economic="loss"),
    "without derivatives: it calls 'curve'.*use MPC": lambda: lag(lambda _, x, u: u - SPLINE(x)),
    "dead time only.*chain of lags": lambda: lag(lambda plant, x, u: u - plant.delayed(x, 1.0)),
    "dead time only.*delay of 'u'.*multiple of step=": lambda: lag(valve={"delay": 0.3}).simulate(),
    "states of the plant 'lag' under an NMPC is 41.*Use MPC": lambda: lag(extra=40),
    "horizon= of an NMPC": lambda: lag(horizon=2000),
    "control_horizon= times the inputs of an NMPC": lambda: lag(horizon=300, control_horizon=300),
    "estimates is 401.*interval=": lambda: lag(sensors={"x": sdc.Sensor(delay=400)}).simulate(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_it_cannot_take_is_refused_with_the_cure(message):
    with pytest.raises(sdc.InputError, match=message):
        REFUSED[message]()


def test_a_plant_that_rests_in_a_dead_zone_is_refused():
    with pytest.raises(sdc.SolverError, match=r"dead zone of 'u'.*backlash"):
        lag(lambda _, x, u: ca.fmax(u - 1.1, 0) + ca.fmin(u - 0.9, 0) + 1 - x).simulate()


@pytest.mark.slow
def test_an_fmu_is_refused_as_one():
    from tests.model.fmu import tanks

    controller = NMPC(sample_time=0.5, output_weights={"level": 1.0}, move_weights={"valve": 1.0})
    with pytest.raises(sdc.InputError, match=r"'tank' is a model without derivatives: it is an FMU\. Use MPC"):
        tanks.study(tanks.imported(), controller=controller)


def test_an_economic_controller_needs_no_output_weights():
    settings = {"sample_time": 1, "move_weights": {"u": 1.0}, "sensors": ["x"]}
    assert NMPC(**settings, economic="loss").output_weights == {"x": 0.0}
    with pytest.raises(sdc.InputError, match="output_weights= is empty"):
        NMPC(**settings)


def surge_tank(**settings):
    """To pump less is cheaper, so the level rises for as long as nothing stops it."""
    plant = sdc.Plant("surge tank")
    level = plant.state("level", guess=1.0)
    pump = plant.input("pump", bounds=(0, 2), guess=1.0)
    plant.ode(level, (plant.disturbance("feed", 1.0) - pump) / 5)
    plant.output("loss", pump)
    controller = NMPC(sample_time=1, move_weights={"pump": 1.0}, sensors=["level"], economic="loss", **settings)
    costs = {"pumping": lambda v: v.mean("loss")}
    return sdc.Codesign(plant, decisions={"level": 1.0}, controller=controller, costs=costs, duration=30, step=1)


@pytest.mark.slow
def test_an_economic_cost_may_let_a_level_float_within_its_soft_limits(tmp_path, no_figures):
    study = surge_tank(output_limits={"level": (0.5, 1.5)})
    assert study.simulate()["level"].iloc[-1] == pytest.approx(1.5, abs=0.05)
    assert study.evaluate({}, runs=4, out=tmp_path).objective == pytest.approx(1 - 0.5 * 5 / 30, abs=0.01)
    for limits in ({}, {"loss": (None, 1.5)}):
        with pytest.raises(sdc.SolverError, match="control the variable that drifts"):
            surge_tank(output_limits=limits).evaluate({}, runs=4)


def test_one_run_tells_of_its_failed_solves():
    with pytest.warns(UserWarning, match=r"failed in \d of 40 solves\. Its plan"):
        table = draining().simulate()
    assert table.attrs["solves"]["failed"] > 0
    assert lag().simulate().attrs["solves"]["solves"] == 5


@pytest.mark.slow
def test_every_fresh_run_is_counted_even_one_that_diverges():
    plant = sdc.Plant("runaway")
    x = plant.state("x", guess=0.0)
    plant.ode(x, x**2 - x + plant.input("u", bounds=(-0.5, 0.5)) + plant.parameter("load", 0.0))
    study = sdc.Codesign(
        plant,
        decisions={"x": 0.0},
        controller=NMPC(**TUNING),
        uncertainty={"load": st.norm(0, 0.5)},
        limits=[sdc.Limit("x", upper=2, probability=0.5)],
        costs={},
        duration=20,
        step=0.5,
    )
    details = study.evaluate({}, runs=250, workers=1).details
    counted = details["solves"]
    assert counted["runs"] == 250 and details["failed_runs"] > 0
    assert 20 * (250 - details["failed_runs"]) < counted["solves"] < 20 * 250
    assert counted["runs_with_failures"] > details["failed_runs"] / 2


def test_it_has_no_observer_and_a_fingerprint_of_its_own():
    with pytest.raises(TypeError, match="observer"):
        NMPC(**TUNING, observer="unit")
    assert len({describe(each) for each in (MPC(**TUNING), NMPC(**TUNING), NMPC(**TUNING, economic="loss"))}) == 3


def test_the_plan_counts_its_work():
    def seconds(controller):
        loop, candidate = built(replace(fermenter_study(), controller=controller))
        return CompiledEngine().work(loop, candidate, None).run

    short = fermenter_study().controller
    linear = MPC(**{name: value for name, value in vars(short).items() if name != "economic"})
    assert seconds(short) > 10 * seconds(linear)
    assert seconds(replace(short, horizon=48)) == pytest.approx(4 * seconds(short), rel=0.25)


@pytest.mark.slow
def test_failed_solves_reach_the_result_its_summary_and_its_report(tmp_path, no_figures):
    result = draining().evaluate({}, runs=10, out=tmp_path)
    counted = result.details["solves"]
    assert (counted["runs"], counted["solves"], counted["runs_with_failures"]) == (10, 400, 10)
    assert f" {counted['failed']} of 400" in warned(result, "nmpc-failed")[0]
    assert f"{counted['failed']} failed" in " ".join(str(result).split())
    assert f"{counted['failed']} failed" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_purely_economic_controller_is_evaluated_and_reported(tmp_path, no_figures):
    study = replace(reactor_study("E"), costs={"loss": lambda v: v.mean("loss")}, duration=0.1)
    result = study.evaluate({}, runs=4, out=tmp_path)
    assert result.objective < result.nominal["loss"] and result.details["replay"]["deviation"] < 1e-3
    assert "without that cost" in " ".join(str(result).split())
    assert "the margins say nothing of this controller" in " ".join(str(result).split())
    assert "It moves F and Q to minimise loss." in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_cases_with_a_sticking_sized_valve_are_replayed_and_exported(tmp_path, no_report):
    plant = sdc.Plant("tank")
    level = plant.state("level", guess=1.0, bounds=(0, None))
    size = plant.parameter("size", 1.0)
    valve = plant.input("valve", bounds=(0, size), max_rate=size / 5, backlash=0.01, guess=0.5)
    plant.ode(level, (plant.disturbance("feed", 2.0) - 4 * valve * level**0.5) / 5)
    study = sdc.Codesign(
        plant,
        decisions={"level": 1.0, "size": sdc.Range(0.6, 2)},
        controller=NMPC(sample_time=0.5, output_weights={"level": 10.0}, move_weights={"valve": 1.0}),
        cases={"low": sdc.Case({"feed": 1.0}), "high": sdc.Case({"feed": 2.2})},
        setpoints={"level": stepping(1.0, 2, 0.7)},
        costs={},
        duration=15,
        step=0.25,
    )
    assert study.simulate({"size": 0.7}, case="high")["valve"].max() == pytest.approx(0.7, abs=0.006)
    result = study.evaluate({"size": 0.7}, runs=4, out=tmp_path)
    assert result.details["replay"]["deviation"] < 1e-3
    assert result.details["solves"]["solves"] == 2 * result.details["cases"]["low"]["solves"]["solves"] == 240
    (tmp_path / "exported.py").write_text(export.source(sdc.load(tmp_path)), "utf-8")
    exported = runpy.run_path(str(tmp_path / "exported.py"))
    assert exported["build"]("low").step({"level": 1.0})["valve"] == pytest.approx(0.25, abs=1e-6)


@pytest.mark.slow
def test_a_design_is_the_same_on_two_workers():
    study = fermenter_study(
        controller={"move_weights": {"dilution": sdc.Range(10, 1000, log=True), "feed": 0.05}, "terminal_cost": True},
        uncertainty=UPSETS,
        setpoints={},
        statistics={"travel": sdc.Travel("dilution")},
        limits=[sdc.Limit("cells", upper=4.2, probability=0.9)],
        costs={"wear": lambda v: v.mean("travel")},
        duration=10,
        verification_runs=200,
    )
    one, two = (study.run(workers=count, candidates=20, budget=3) for count in (1, 2))
    assert one.status == "verified" and one.decisions == two.decisions
    assert one.details["solves"] == two.details["solves"]

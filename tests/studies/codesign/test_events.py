"""Events in counted studies."""

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.linear import drift
from sdc.simulation.variation import Variation
from sdc.studies.codesign.analysis import long_runs
from sdc.studies.codesign.monte_carlo import Runner
from tests.simulation.runs import closed_loop
from tests.small import disagreement, mpc, step_at, tank_study

SLUGS = sdc.Events(rate=0.1, duration=st.uniform(0.1, 0.5), size=2)


def basin(**changes):
    """It keeps all that spills into it. Each spill is far shorter than a step, and brings one unit."""
    plant = sdc.Plant("basin", time_unit="h")
    held = plant.state("held", 0.0)
    plant.ode(held, plant.disturbance("spill", 0.0) - 1e-6 * held)
    plant.output("fill", held / plant.parameter("volume", 5.0))
    settings = {
        "decisions": {"volume": sdc.Range(1, 30)},
        "controller": None,
        "uncertainty": {"spill": sdc.Events(rate=0.2, duration=1e-4, size=st.expon(scale=1e4))},
        "limits": [sdc.Limit("fill", upper=1, probability=0.95)],
        "costs": {"capital": lambda v: v["volume"]},
        "duration": 10,
        "step": 1,
    }
    return sdc.Codesign(plant, **settings | changes)


def holds(volume):
    """The probability that a Poisson number of exponential amounts fits."""
    counts = np.arange(1, 40)
    return np.exp(-2) + st.poisson.pmf(counts, 2) @ st.gamma.cdf(volume, counts)


@pytest.mark.slow
def test_a_basin_is_sized_for_a_compound_poisson_sum():
    result = basin().run(workers=1)
    assert result.status == "verified" and 0.95 <= holds(result.decisions["volume"]) < 0.96
    assert "Events(rate=0.2, duration=0.0001" in result.details["scenario"]["uncertainty"]["spill"]


def test_each_case_adds_the_events_to_its_own_nominal_value():
    cases = {
        "low": sdc.Case({"feed": 1.5}),
        "usual": sdc.Case({}),
        "calm": sdc.Case({}, uncertainty={"feed": step_at(1, 2, 2)}),
    }
    study = tank_study(uncertainty={"feed": SLUGS}, cases=cases, decisions={"area": 5, "valve": 0.5, "feed": 1.8})
    low, usual, calm = (study.simulate(case=name, seed=1)["feed"].to_numpy()[1:] for name in cases)
    assert low.min() == 1.5 and low.max() > 2 and (calm == 2).all()
    np.testing.assert_allclose(usual - low, 0.3)
    with pytest.raises(sdc.InputError, match=r"add to the study's value of 1\.8"):
        study.simulate({"feed": 2})


@pytest.mark.slow
def test_both_engines_meet_the_same_events():
    assert disagreement(tank_study(uncertainty={"feed": [sdc.Noise(st.norm(2, 0.1)), SLUGS]}), {"area": 5}) < 1e-4


@pytest.mark.slow
def test_noise_and_events_on_one_variable_are_ranked_apart():
    study = tank_study(uncertainty={"feed": [sdc.Noise(st.norm(2, 0.02)), SLUGS]}, verification_runs=4000)
    result = study.evaluate({"area": 5}, workers=1)
    first, second = result.details["sources"][0]["sources"]
    assert (first["name"], first["kind"], second["kind"]) == ("feed", "events", "noise")
    assert first["share"] > 0.9 and first["sobol"] > 0.9


@pytest.mark.slow
def test_studies_whose_rare_events_differ_did_not_meet_the_same_disturbances():
    studies = [basin(uncertainty={"spill": sdc.Events(rate=rate, duration=1)}) for rate in (1e-6, 2e-6)]
    one, other = (study.evaluate({"volume": 5}, runs=200, workers=1).details["scenario"] for study in studies)
    assert one["disturbances"] != other["disturbances"]


def test_the_kalman_filter_takes_events_for_noise_of_the_same_spectrum():
    """Exponential events are a two-state Markov chain, whose correlation decays with λ + μ."""
    events = sdc.Events(rate=0.05, duration=st.expon(scale=5), size=1)
    noise = sdc.Noise(st.norm(2.2, 0.4), hold=0.25, correlation_time=4)
    laws = []
    for source in events, noise, sdc.Noise(st.norm(2.2, 0.4)):
        study = tank_study(controller=mpc(), uncertainty={"feed": source}, sensors={"level": st.norm(0, 0.05)})
        law = study._problem.candidate(study._space.complete({"area": 5})).law
        laws.append(np.concatenate([np.ravel(part) for part in law.feedback()[3:4]]))
    np.testing.assert_allclose(laws[0], laws[1], rtol=1e-3)
    assert not np.allclose(laws[0], laws[2], rtol=0.05)


def test_the_linear_loop_adds_the_moments_of_events_to_those_of_noise():
    loop = drift.DrivenLoop(
        np.array([[0.9]]), np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), 1.0, [("value", "d")], np.zeros(1)
    )
    sources = {("value", "d"): Variation(0.0, 1.0, 1.0), ("events", "d"): Variation(0.5, 8.0, 0.25)}
    last = next(drift.moments(loop, sources, 500, 500))
    assert (last.mean[0], last.variance[0]) == pytest.approx((0.5 / 0.1, (1 + 2) / (1 - 0.81)))


@pytest.mark.parametrize(("start_time", "lost"), [(0.5, 0.5), (5.0, 2.0)])
def test_a_spare_that_starts_after_a_dead_time_shortens_each_trip(start_time, lost):
    plant = sdc.Plant("sump")
    tripped = plant.disturbance("tripped", 0.0)
    out = ca.fmin(tripped, 1 - plant.delayed(tripped, plant.parameter("start_time", start_time)))
    held = plant.state("held", 0.0)
    plant.ode(held, out - 1e-9 * held)
    trips = sdc.Events(rate=0.001, duration=2)
    loop, candidate = closed_loop(plant, uncertainty={"tripped": trips}, duration=20, step=0.1)
    scores = np.full((1, loop.scenario.dimension), -3.0)
    scores[0, 0] = 2.5  # one trip, after about 4 time units
    block = loop.laid_out(loop.scenario.from_normals(scores), 1)
    runs = engine_named("compiled").simulate(loop, candidate, block)
    assert runs.row("held", "upper")[0] == pytest.approx(lost, rel=1e-3)


def test_events_go_on_in_the_long_runs_after_a_signal_has_come_to_rest():
    """The basin gains 0.1 from the signal and 0.2 from the events in each hour, for 30 more hours."""
    study = basin(uncertainty={"spill": [step_at(1, 0, 0.1), sdc.Events(rate=0.2, duration=0.01, size=100)]})
    runner = Runner(study._problem, {"volume": 1.0}, 0, "test", engine_named("compiled"), [("fill", "upper")])
    assert long_runs.changes(runner, 50).rows.mean() == pytest.approx(9, abs=1)

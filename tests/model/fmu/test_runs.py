"""Runs of an FMU: events, hidden state, errors and crashes."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.model.plant import freeze
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.kernels import formulas, passes
from tests.coded import warned
from tests.model.fmu import tanks
from tests.small import disagreement, step_at

DESIGN = {"area": 2.0}
UNCERTAIN = {"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5), "k": st.norm(4, 0.2)}
posix = pytest.mark.skipif(sys.platform == "win32", reason="a crash ends the process there")


def peaks(plant, numbers=range(40), **changes):
    """Each run's highest level, which is NaN if it fails."""
    study = tanks.study(plant, **{"uncertainty": UNCERTAIN} | changes)
    problem = study._problem
    design = {"area": 2.0, "valve": 0.5, "gain.valve": 0.3, "integral_time.valve": 5.0}
    candidate = problem.loop.build(problem.steady(design), design)
    block = problem.loop.block(0, "test", list(numbers))
    return engine_named("compiled").simulate(problem.loop, candidate, block).row("level", "upper")


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "build",
    [(2,), (3,), (2, "ONCE"), (3, "SECRETLY_ONCE"), (2, "GLOBAL"), (2, "BAD_RESET"), (2, "ONCE", "BAD_RESET")],
    ids=str,
)
def test_each_run_feels_its_own_parameter(build):
    assert peaks(tanks.imported(*build)) == pytest.approx(peaks(tanks.written()), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("build", [(2, "WEIR"), (3, "WEIR"), (2, "WEIR", "ONCE")], ids=str)
def test_a_relation_that_is_frozen_between_events_is_followed(build):
    plant = tanks.imported(*build)
    expected = peaks(tanks.written(weir=1.1))
    assert 0.2 < (expected > 1.1).mean() < 1
    assert peaks(plant) == pytest.approx(expected, rel=1e-11)
    for valve in (0.2, 0.9, 0.2):
        level = tanks.written(weir=1.1).steady_state(valve=valve)["level"]
        assert plant.steady_state(valve=valve)["level"] == pytest.approx(level)


@pytest.mark.slow
def test_no_digit_depends_on_what_was_evaluated_before():
    plant = tanks.imported(2, "ITERATES")
    rate = plant.rates(level=1.3)
    together = peaks(plant)
    assert peaks(plant, range(39, -1, -1)).tolist() == together[::-1].tolist()
    assert peaks(plant, [17]).tolist() == [together[17]]
    assert plant.rates(level=1.3) == rate
    with ThreadPoolExecutor(3) as pool:
        assert all(each.tolist() == together.tolist() for each in pool.map(peaks, [plant] * 3))


@pytest.mark.slow
def test_freeing_the_instances_to_limit_memory_changes_nothing(monkeypatch):
    plant = tanks.imported(2, "ITERATES")
    before = peaks(plant).tolist()
    (program,) = freeze(plant).programs
    monkeypatch.setattr("sdc.model.importing.fmu.program.GROWTH", -(2**40))
    monkeypatch.setattr("sdc.model.importing.fmu.program.CALLS_PER_LOOK", 1)
    assert peaks(plant).tolist() == before
    plant.rates()
    assert np.count_nonzero(program.library.instances["handle"]) == 1


def test_a_parameter_can_vary_in_time():
    varying = {"k": step_at(5, 4.0, 3.0)}
    assert peaks(tanks.imported(), uncertainty=varying) == pytest.approx(peaks(tanks.written(), uncertainty=varying))


@pytest.mark.slow
def test_implicit_steps_dead_time_and_a_settled_start():
    stiff = {"step": 0.5, "initial": "settled", "uncertainty": UNCERTAIN}
    plants = tanks.imported(), tanks.written()
    ours, theirs = (tanks.study(plant, **stiff).simulate({"area": 0.01})["level"] for plant in plants)
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-7)
    late = tanks.imported(inputs={"valve": {"delay": 0.6}})
    assert disagreement(tanks.study(late, duration=5), DESIGN) < 1e-5


@pytest.mark.slow
def test_dead_time_on_an_input_and_on_an_output():
    plants = tanks.imported(inputs={"valve": {"delay": 0.6}}), tanks.written(delay=0.6)
    for plant in plants:
        plant.output("arriving", plant.delayed(plant["outflow"], 0.4))
    assert plants[0].steady_state(valve=0.4)["arriving"] == pytest.approx(2)
    ours, theirs = (tanks.study(plant, duration=5).simulate(DESIGN)[["level", "arriving"]] for plant in plants)
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-6)


@pytest.mark.slow_variants
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("trait", "message"),
    [
        ("SAMPLED", "schedules time events"),
        ("REINIT", "changes its states at an event"),
        ("HYSTERESIS", "has discrete memory"),
        ("TIMED", "depends on time itself"),
    ],
)
def test_events_that_cannot_be_followed_are_refused(version, trait, message):
    with pytest.raises(sdc.InputError, match=message):
        tanks.imported(version, trait)


@pytest.mark.slow
@pytest.mark.parametrize(("trait", "message"), [("REINIT", "changes its states"), ("HYSTERESIS", "discrete memory")])
def test_those_beyond_the_trials_are_refused_when_a_run_meets_them(trait, message):
    plant = tanks.imported(2, trait, "EDGE=40")
    assert np.isfinite(peaks(plant)).all()
    with pytest.raises(sdc.InputError, match=message):
        peaks(plant, uncertainty={"feed": step_at(10, 60.0, 2.0)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "trait", ["FAILS", "NOT_A_NUMBER", *(pytest.param(each, marks=posix) for each in ("ABORTS", "SEGFAULTS"))]
)
def test_only_the_runs_in_which_it_fails_are_lost(trait):
    expected = peaks(tanks.written())
    found = peaks(tanks.imported(2, trait, "EDGE=1.2"))
    lost = expected > 1.2
    assert 0 < lost.sum() < 30
    assert np.isnan(found).tolist() == lost.tolist()
    assert found[~lost] == pytest.approx(expected[~lost], rel=1e-11)


@pytest.mark.slow
@posix
def test_a_stack_overflow_is_survived():
    plant = tanks.imported(2, "RECURSES", "EDGE=15")
    assert np.isnan(plant.rates(level=16)["level"])
    assert plant.rates(level=1)["level"] == 0


@pytest.mark.slow
def test_a_single_run_says_what_the_fmu_said():
    study = tanks.study(tanks.imported(2, "FAILS"), uncertainty={"feed": step_at(1, 2.0, 4.0)})
    with pytest.raises(sdc.SolverError, match=r"This run failed within the FMU.*the tank overflows at 1\.1 m"):
        study.simulate(DESIGN)


@posix
@pytest.mark.slow
def test_crashes_are_counted_and_reported():
    study = tanks.study(tanks.imported(3, "SEGFAULTS", "EDGE=1.2"), search=sdc.Genetic(population=10, candidates=30))
    result = study.evaluate({"area": 1.5}, runs=200)
    assert "of 200 runs crashed" in warned(result, "failed-runs")[0]
    result = study.run()
    assert result.status == "verified"
    assert result.details["search"]["failures"]["FMU crashed"] > 0


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("trait", "ending", "status", "words"),
    [("EXITS", "plant.rates(level=60)", 1, "has called exit()"), ("ABORTS", "import os; os.abort()", -6, "")],
)
def test_a_process_that_does_end_is_not_silent_and_other_crashes_are_not_caught(trait, ending, status, words):
    program = f"import sdc; plant = sdc.Plant.from_fmu({str(tanks.build(2, trait, 'EDGE=50'))!r}); {ending}"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode == status
    assert words in ended.stderr


@pytest.mark.slow
def test_a_call_stays_within_one_pass(monkeypatch):
    monkeypatch.setattr(passes, "LONGEST_PASS", 2)
    argument, rates, _, outputs = freeze(tanks.imported(3)).symbols()
    function = ca.Function("both", [argument], [ca.exp(ca.vertcat(rates, outputs))])
    points = np.random.default_rng(0).uniform(0.5, 1, (argument.numel(), 1, formulas.LANES))
    expected = function.map(formulas.LANES)(points[:, 0]).full()
    assert formulas.evaluate(function, points)[:, 0] == pytest.approx(expected, rel=1e-14)

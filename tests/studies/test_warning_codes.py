"""Warnings that no other test meets: each is given with its cause, and not without it."""

from dataclasses import replace

import pytest

import sdc
from sdc.simulation.engines import accuracy
from sdc.simulation.engines.selection import DoMpcEngine
from sdc.studies.chance import descent
from sdc.studies.codesign.analysis import solves
from tests.coded import warned
from tests.interface import program
from tests.small import tank_study
from tests.studies.risk.test_study import bowl


@pytest.mark.parametrize(("most", "broken"), [(0.1, True), (2.0, False)])
def test_a_nominal_limit_that_many_samples_break(most, broken):
    result = bowl(limits=[sdc.Limit("gap", upper=most)]).evaluate({"x": 2, "y": 3})
    assert ["gap" in text for text in warned(result, "nominal-limit")] == ([True] if broken else [])


@pytest.mark.parametrize(("top", "left"), [(0.5, True), (2.0, False)])
def test_a_state_that_leaves_its_bounds_in_a_batch(top, left):
    plant = sdc.Plant("filling")
    plant.ode(plant.state("level", guess=0.0, bounds=(0, top)), plant.input("valve", bounds=(0, 1)))
    study = sdc.BatchOperation(
        plant, initial={"level": 0.0}, duration=1, intervals=2, costs={"room": lambda v: -v["level"]}
    )
    result = study.evaluate({"valve": 1})
    assert ["'level'" in text for text in warned(result, "state-bounds")] == ([True] if left else [])


@pytest.mark.slow_variants
@pytest.mark.parametrize("stopped", [True, False])
def test_a_descent_that_is_stopped_early(stopped, monkeypatch):
    if stopped:
        monkeypatch.setitem(descent.OPTIONS, "max_iter", 1)
    result = replace(program.study("chance"), limits=[], runs=256).run(candidates=1)
    assert ("not-converged" in result.warning_codes) == stopped


@pytest.mark.slow_variants
@pytest.mark.parametrize(("factor", "differs"), [(1.1, True), (float("nan"), True), (1.0, False)])
def test_a_replay_that_differs_or_fails(factor, differs, monkeypatch):
    simulate = DoMpcEngine.simulate

    def distorted(*arguments, **more):
        runs = simulate(*arguments, **more)
        runs.trace[:] *= factor
        return runs

    monkeypatch.setattr(DoMpcEngine, "simulate", distorted)
    result = tank_study(duration=2).evaluate({"area": 5}, runs=10)
    assert ("replay" in result.warning_codes) == differs


@pytest.mark.parametrize(("allowed", "inaccurate"), [(1e-12, True), (accuracy.SEARCH_TOLERANCE, False)])
def test_an_integration_error_beyond_the_tolerance(allowed, inaccurate, monkeypatch):
    """Equations that defeat the finest substep take seconds to calibrate, so the tolerance is tightened instead."""
    monkeypatch.setattr(accuracy, "SEARCH_TOLERANCE", allowed)
    result = tank_study(duration=2).evaluate({"area": 0.5}, runs=10)
    error = result.details["integration"]["error"]
    assert [f"{error:.1e}" in text for text in warned(result, "integration")] == ([True] if inaccurate else [])


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({"unconverged": 50, "prediction_error": 0.01}, []),
        ({"unconverged": 51}, ["nmpc-unconverged"]),
        ({"prediction_error": 0.011}, ["nmpc-prediction"]),
        ({"failed": 1, "runs_with_failures": 1}, ["nmpc-failed"]),
    ],
)
def test_an_nmpcs_counts_decide_its_warnings(changes, codes):
    sound = {"solves": 1000, "failed": 0, "unconverged": 0, "runs": 10, "runs_with_failures": 0}
    assert list(solves._warnings(sound | changes)) == codes

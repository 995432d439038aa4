"""Subset simulation of a plant's limit, against closed forms, and on any workers."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import sdc
from sdc.parallel.workers import open_workers
from sdc.simulation.engines.selection import CompiledEngine
from sdc.storage.checkpoint import Checkpoint
from sdc.studies.codesign import monte_carlo, rare_runs
from sdc.studies.codesign.monte_carlo import Runner
from sdc.studies.codesign.rare_runs import LimitExcess
from sdc.studies.session import Session
from tests.small import tank_study


def excess_of(study, design=None):
    problem = study._problem
    runner = Runner(problem, study._space.complete(design or {}), 0, "test", CompiledEngine(), sorted(problem.watched))
    return LimitExcess(runner, problem.requirements[-1])


def basin(source, limit, growth=0.0, **more):
    """It keeps all that flows into it."""
    plant = sdc.Plant("basin")
    held = plant.state("held", 0.0)
    plant.ode(held, plant.disturbance("spill", 0.0) - 1e-7 * held + growth * held**3)
    settings = {"decisions": {}, "controller": None, "costs": {}, "duration": 10, "step": 1}
    return sdc.Codesign(plant, uncertainty={"spill": source}, limits=[limit], **settings | more)


def spills():
    events = sdc.Events(rate=0.01, duration=1e-4, size=st.expon(scale=1e4))
    return excess_of(basin(events, sdc.Limit("held", upper=12, probability=0.9)))


def test_a_rare_overflow_has_the_tail_of_a_compound_poisson_sum():
    counts = np.arange(1, 30)
    truth = st.poisson.pmf(counts, 0.1) @ st.gamma.sf(12, counts)
    excess, found = rare_runs.estimated(spills(), 1e-6, "", Session(), 10)
    assert found.probability == pytest.approx(truth, rel=0.4) and found.bound > truth and not found.doubts
    assert excess.values(excess(found.failing(1)[0].scores())) > 12


@pytest.mark.slow
def test_the_lower_limit_of_a_statistic_has_the_normal_tail():
    limit = sdc.Limit("average", lower=-4.5 / np.sqrt(10), probability=0.9)
    study = basin(sdc.Noise(st.norm()), limit, statistics={"average": sdc.Mean("spill")})
    _, found = rare_runs.estimated(excess_of(study), 1e-6, "", Session(), 10)
    assert found.probability == pytest.approx(st.norm.sf(4.5), rel=0.35) and found.verifies(1e-5)


@pytest.mark.slow
def test_a_value_drawn_once_is_probed():
    study = basin(st.lognorm(0.5), sdc.Limit("held", upper=10 * np.exp(0.5 * 4), probability=0.9))
    _, found = rare_runs.estimated(excess_of(study), 1e-5, "", Session(), 10)
    assert 0.6 * st.norm.sf(4) < found.probed < found.bound


@pytest.mark.slow
def test_runs_that_diverge_fail_and_the_earliest_is_worst():
    excess = excess_of(basin(st.norm(), sdc.Limit("held", upper=100, probability=0.9), growth=1.0))
    mild, late, early = excess(np.array([[0.001], [0.1], [2.0]]))
    assert mild < 0 and rare_runs.FAILED <= late < early


def test_records_are_refused_by_name():
    log = pd.DataFrame({"hour": range(400), "feed": [2 + (i * i % 17 - 8) / 25 for i in range(400)]})
    study = tank_study(uncertainty=sdc.Records(log, ["feed"], time="hour", time_unit="h", block=5))
    with pytest.raises(sdc.InputError, match=r"Records of 'feed'.*Noise and Events"):
        excess_of(study, {"area": 5})


def test_a_resumed_run_takes_its_replicates_from_the_checkpoint(tmp_path):
    sessions = [Session(checkpoint=Checkpoint(tmp_path / "checkpoint.json")) for _ in range(2)]
    first, again = (rare_runs.reached(spills(), 1e-4, range(2), "", session) for session in sessions)
    assert sessions[0].timing["simulation"] > 0 == sessions[1].timing["simulation"]
    np.testing.assert_array_equal(first[1].worst(1e-4).scores(), again[1].worst(1e-4).scores())


def test_a_changed_plant_is_simulated_again(tmp_path):
    found = []
    for spread in (1, 2):
        excess = excess_of(basin(sdc.Noise(st.norm(0, spread)), sdc.Limit("held", upper=0, probability=0.9)))
        session = Session(checkpoint=Checkpoint(tmp_path / "checkpoint.json"))
        found += rare_runs.reached(excess, 0.05, [0], "", session)
    np.testing.assert_allclose(found[1].answers, 2 * found[0].answers)


@pytest.mark.slow
def test_one_seed_gives_one_answer_on_any_workers(monkeypatch):
    monkeypatch.setattr(monte_carlo, "SECONDS_WORTH_WORKERS", 0.0)
    _, alone = rare_runs.estimated(spills(), 1e-6, "", Session(), 10)
    workers = open_workers(2, None, pytest.fail)
    try:
        _, shared = rare_runs.estimated(spills(), 1e-6, "", Session(workers=workers), 10)
        assert workers.at_hand
    finally:
        workers.close()
    assert [each.probability for each in shared.replicates] == [each.probability for each in alone.replicates]

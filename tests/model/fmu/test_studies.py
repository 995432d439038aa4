"""Whole studies of an FMU, against those of the same plant written by hand."""

import os
import subprocess
import sys
import threading

import pytest
import scipy.stats as st

import sdc
from sdc.model.plant import freeze
from sdc.studies.fingerprint import describe, equations
from tests.model.fmu import tanks
from tests.small import mpc

BRIEF = {"search": sdc.Genetic(population=10, candidates=40), "verification_runs": 500}
UNCERTAIN = {"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5), "k": st.norm(4, 0.1)}


def price(v):
    return v["level"] + 4 * v["valve"] ** 2


def chance(plant, **changes):
    return sdc.ChanceDesign(
        plant,
        decisions={"k": sdc.Range(2, 10), "valve": 0.5},
        uncertainty={"feed": st.norm(2, 0.2)},
        limits=[sdc.Limit("level", upper=1.0, probability=0.95)],
        costs={"pipe": lambda v: v["k"]},
        **{"runs": 1024, "verification_runs": 2000} | changes,
    )


def risk(plant):
    return sdc.RiskDesign(
        plant,
        decisions={"valve": sdc.Range(0.1, 1)},
        uncertainty={"k": st.norm(4, 0.2)},
        costs={"all": price},
        loss_runs=4,
        verification_runs=500,
    )


def experiment(plant):
    trial = sdc.Experiment(
        plant, settings={"valve": sdc.Range(0.2, 1)}, sensors={"level": st.norm(0, 0.05)}, times=[1, 2]
    )
    return sdc.ExperimentDesign(
        plant,
        experiment=trial,
        decisions={"valve": sdc.Range(0.1, 1)},
        uncertainty={"k": st.norm(4, 0.2)},
        costs={"all": price},
        compare=[],
        verification_runs=0,
    )


def batch(plant):
    return sdc.BatchOperation(
        plant,
        initial={"level": 2.0},
        duration=sdc.Range(1, 20),
        intervals=2,
        uncertainty={"k": st.norm(4, 0.1)},
        sensors={"level": st.norm(0, 0.01)},
        end_limits=[sdc.Limit("level", upper=0.8, probability=0.8)],
        costs={"time": lambda v: v["duration"]},
        verification_runs=30,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("version", "changes"), [(2, {}), (3, {"controller": mpc(), "uncertainty": UNCERTAIN})])
def test_the_codesign_of_the_plant_by_hand(version, changes):
    ours, theirs = (tanks.study(each, **BRIEF, **changes).run() for each in (tanks.imported(version), tanks.written()))
    assert ours.status == "verified"
    assert ours.decisions == pytest.approx(theirs.decisions, rel=1e-4)
    assert ours.details["replay"]["deviation"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [chance, lambda plant: chance(plant, method=sdc.Sampling()), risk, experiment, batch],
    ids=["series", "sampling", "risk", "experiment", "batch"],
)
def test_other_kinds_of_study(study):
    ours, theirs = (study(plant).run() for plant in (tanks.imported(), tanks.written()))
    assert ours.status == theirs.status
    for name, value in theirs.decisions.items():
        assert ours.decisions[name] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-4, abs=1e-7))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-4)


@pytest.mark.slow
def test_a_series_beyond_finite_differences_is_refused():
    with pytest.raises(sdc.InputError, match="Use order=4 at most"):
        chance(tanks.imported(), method=sdc.Series(order=5))


@pytest.mark.slow
def test_the_fingerprint_follows_the_content_and_not_the_file(tmp_path):
    plant = tanks.imported()
    moved = sdc.Plant.from_fmu(tanks.pack(tmp_path / "moved.fmu", tanks.contents(2)), ["feed"], "h")
    changed = tanks.imported(2, "GAIN=1.001")
    assert describe(plant) == describe(moved) != describe(changed)
    assert equations(freeze(plant)) == equations(freeze(moved)) != equations(freeze(changed))


@pytest.mark.slow
def test_resuming_and_the_report(tmp_path, no_figures):
    first = tanks.study(tanks.imported(), **BRIEF).run(out=tmp_path)
    assert "cell[1].volume" in (tmp_path / "report.html").read_text("utf-8")
    assert tanks.study(tanks.imported(), **BRIEF).run(out=tmp_path, resume=True).decisions == first.decisions
    with pytest.raises(sdc.InputError, match="plant"):
        tanks.study(tanks.imported(2, "GAIN=1.001"), **BRIEF).run(out=tmp_path, resume=True)


ONE_PROCESS = "Running in one process"


@pytest.mark.slow
def test_a_study_that_cannot_be_sent_to_workers_says_so(monkeypatch, capfd):
    """The two tests below rest on this message."""
    monkeypatch.setattr("sdc.studies.session.WORTH_WORKERS", 0)
    lock = threading.Lock()
    costs = {"capital": lambda v: v["area"] + lock.locked()}
    tanks.study(tanks.imported(), **BRIEF, costs=costs).run(workers=2, progress=True)
    assert ONE_PROCESS in capfd.readouterr().err


@pytest.mark.slow
def test_workers_that_start_afresh_give_the_same_digits(monkeypatch, capfd):
    monkeypatch.setattr("sdc.parallel.pool._choose_start_method", lambda: "spawn")
    monkeypatch.setattr("sdc.studies.session.WORTH_WORKERS", 0)
    plant = tanks.imported(2, "ITERATES", "WEIR")
    tanks.build().unlink()
    for study in (tanks.study(plant, **BRIEF, uncertainty=UNCERTAIN), risk(plant)):
        assert study.run(workers=2, progress=True).decisions == study.run(workers=1).decisions
    assert ONE_PROCESS not in capfd.readouterr().err


@pytest.mark.slow
def test_a_cluster_that_sees_neither_the_file_nor_the_cache(tmp_path, capfd):
    distributed = pytest.importorskip("distributed")
    plant = tanks.imported(3, "RESOURCE", "ONCE")
    tanks.build().unlink()
    study = tanks.study(plant, **BRIEF, limits=[sdc.Limit("level", upper=0.29, probability=0.95)])
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads", "2"]
        command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
        worker = subprocess.Popen(command, env=os.environ | {"SDC_CACHE": str(tmp_path)}, stderr=subprocess.DEVNULL)
        try:
            result = study.run(cluster=cluster.scheduler_address, progress=True)
        finally:
            worker.kill()
            worker.wait()
    assert len(list((tmp_path / "fmus").iterdir())) == 1
    assert ONE_PROCESS not in capfd.readouterr().err
    assert result.decisions == study.run(workers=1).decisions

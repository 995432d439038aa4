"""What each release stored still opens. No test here expects today's search to repeat a stored answer."""

import json
import runpy
import shutil
from dataclasses import field, make_dataclass
from pathlib import Path

import pytest

import sdc
from sdc.model.plant import freeze
from sdc.studies import checkpoints
from sdc.studies.fingerprint import describe, equations
from tests.commands import invoke
from tests.interface.schema import faults
from tests.storage.write_samples import RELEASES, SAMPLES

RESULTS = [file.parent for release in RELEASES for file in sorted(release.glob("*/result.json"))]
ONE_VALVE = ("codesign", "mpc", "pid", "nmpc", "structures", "rare")


pytestmark = pytest.mark.usefixtures("no_report")  # of new results: those of the stored ones are drawn by a command


def name(path):
    return path.relative_to(SAMPLES).as_posix()


@pytest.fixture
def enter(tmp_path, monkeypatch):
    return lambda release: monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))


def test_this_version_has_samples_of_every_kind_and_they_name_no_machine():
    kinds = {sdc.load(folder).kind for folder in RESULTS if folder.parent.name == sdc.__version__}
    assert kinds == {kind for kind in (getattr(getattr(sdc, each), "kind", None) for each in sdc.__all__) if kind}
    assert not [*SAMPLES.rglob("*.html"), *SAMPLES.rglob(".*")]
    assert not [file for file in SAMPLES.rglob("*.json") if str(SAMPLES.parents[2]) in file.read_text()]


@pytest.mark.parametrize(
    "stored",
    [each if each.name == "codesign" else pytest.param(each, marks=pytest.mark.slow) for each in RESULTS],
    ids=name,
)
def test_a_result_is_loaded_reported_and_compared_with_a_new_one(stored, enter):
    enter(stored.parent)
    kind, data = stored.name, json.loads((stored / "result.json").read_text())
    result = sdc.load(kind)
    assert (result.decisions, result.objective, result.limits) == (data["decisions"], data["objective"], data["limits"])
    assert faults(result) == []

    shown = invoke("report", kind)
    assert shown.stdout == f"{result}\n" and result.status in shown.stdout and "Warning" not in shown.stderr
    assert "<img" in (page := Path(kind, "report.html").read_text("utf-8")) or "<svg" in page

    study = runpy.run_path("program.py")["study"](kind)
    new = study.evaluate(result.decisions, workers=1, out="new")
    assert new.objective == pytest.approx(result.objective, rel=0.05)
    compared = invoke("compare", kind, "new")
    assert "As stored" in compared.stdout and "Warning" not in compared.stderr


@pytest.mark.parametrize("stored", [each for each in RESULTS if each.name in ONE_VALVE], ids=name)
def test_an_exported_controller_rests_at_the_design_and_opens_the_valve_on_a_high_level(stored, tmp_path):
    invoke("export", stored, "--out", tmp_path / "tuned.py")
    exported = runpy.run_path(str(tmp_path / "tuned.py"))
    assert exported["build"]().step(exported["MEASURED"]) == pytest.approx({"valve": 0.5}, abs=1e-6)
    assert exported["build"]().step(exported["MEASURED"] | {"level": 1.2})["valve"] > 0.501


@pytest.mark.parametrize("release", RELEASES, ids=name)
@pytest.mark.slow
def test_a_sweep_is_reported_and_extended(release, enter):
    enter(release)
    assert "infeasible" in invoke("report", "sweep").stdout
    for words in (["export"], ["compare", "batch"], ["evaluate", "program.py", "--from"]):
        assert "holds a sweep" in invoke(*words, "sweep", status=2).stderr
    words = ["sweep", "program.py", "room=1,0.01,2", "--set", "kind=batch", "--out", "sweep", "--resume", "--json"]
    points = json.loads(invoke(*words, "--workers", 1).stdout)["points"]
    assert [point["status"] for point in points] == ["verified", "infeasible", "verified"]


def resumed(*flags, status=0):
    best = json.loads(Path("unfinished/checkpoint.json").read_text())["best"]
    done = invoke("run", "program.py", "--out", "unfinished", "--resume", "--workers", 1, *flags, status=status)
    if status:
        return done.stderr
    result = sdc.load("unfinished")
    assert result.status == "verified"
    assert result.details["verification"]["rounds"][0]["objective"] <= best["objective"] * (1 + 1e-9)
    return " ".join(result.details["warnings"])


@pytest.mark.parametrize("release", RELEASES, ids=name)
def test_an_unfinished_run_is_resumed_to_a_design_as_good_as_its_best(release, enter):
    enter(release)
    resumed()


def test_other_versions_set_aside_scores_that_they_cannot_vouch_for(enter, monkeypatch):
    enter(RELEASES[-1])
    earlier = Path("unfinished/checkpoint.json").read_bytes()
    # The same cost in other bytecode, as under another Python.
    Path("program.py").write_text(
        Path("program.py").read_text("utf-8").replace("900 * v", "30 * (n := 30) * v"), "utf-8"
    )
    monkeypatch.setattr(checkpoints, "_versions", lambda: "sdc 9.0.0")
    assert "--seed: was 0, is now 1" in resumed("--seed", 1, status=2)
    assert "cannot tell whether the study is the same in" in resumed()
    assert Path("unfinished", checkpoints.SET_ASIDE).read_bytes() == earlier


def test_a_fingerprint_outlasts_new_arguments_and_last_digits_but_not_a_change():
    before = make_dataclass("Search", [("size", float)])
    after = make_dataclass("Search", [("size", float), ("later", dict, field(default_factory=dict))])
    assert describe(before(0.3)) == describe(after(0.1 + 0.2)) != describe(after(0.3, {"a": 1}))
    assert describe(before(0.3)) != describe(before(0.3000001))


def test_equations_are_told_by_their_values_and_not_by_their_instructions():
    def digest(rate):
        plant = sdc.Plant("p")
        x = plant.state("x")
        plant.ode(x, rate(x, plant.parameter("k", 2.0)))
        return equations(freeze(plant))

    assert digest(lambda x, k: k * (3 - x)) == digest(lambda x, k: 3 * k - x * k) != digest(lambda x, k: k * (3.01 - x))

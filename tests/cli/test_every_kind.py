"""Each command and each flag, on each kind of study: it works, or it says why not."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import sdc
from tests.commands import invoke
from tests.interface import pins, program
from tests.interface.schema import faults

KINDS = ["codesign", "chance", "risk", "experiment", "batch"]
NO_EFFECT = {
    "--candidates": ("risk", "batch"),
    "--no-tighten": ("experiment",),
    "--budget": ("chance", "risk", "experiment", "batch"),
    "--engine": ("chance", "risk", "experiment", "batch"),
}


@pytest.fixture(scope="module", params=KINDS)
def first(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param) / "first"
    done = invoke("run", program.__file__, "--set", f"kind={request.param}", "--workers", 1, "--out", folder)
    result = sdc.load(folder)
    assert done.stdout == f"{result}\n" and (folder / "report.html").exists() and "no effect" not in done.output
    return result


@pytest.fixture
def command(first, tmp_path, monkeypatch, no_report, no_figures):
    """Runs a command on the study of `first`, beside a copy of that result."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(first.folder, "first")

    def run(name, *words, status=0):
        workers = [] if {"--workers", "--cluster"} & set(words) else ["--workers", 1]
        done = invoke(name, program.__file__, *words, "--set", f"kind={first.kind}", *workers, "--json", status=status)
        idle = [flag for flag, kinds in NO_EFFECT.items() if flag in words and first.kind in kinds and not status]
        assert [flag for flag in NO_EFFECT if f"{flag} has no effect here: " in done.stderr] == idle
        return done.stderr if status else json.loads(done.stdout)

    return run


def answer(data):
    return [data[key] for key in ("status", "decisions", "objective", "limits")]


def test_these_tests_use_every_flag():
    used = Path(__file__).read_text()
    flags = [word for name, params in pins.flags().items() if name != "sdc" for each in params for word in each.opts]
    assert [flag for flag in flags if flag.startswith("-") and f'"{flag}"' not in used] == []


def test_run_keeps_resumes_or_overwrites_a_folder(first, command):
    stored = json.loads(first.to_json())
    assert "holds a finished result" in command("run", "--out", "first", status=2)
    assert answer(command("run", "--out", "first", "--resume")) == answer(stored)
    other = command("run", "--out", "first", "--force", "--seed", 1)
    assert other["seed"] == sdc.load("first").seed == 1
    assert (other["limits"], other["details"].get("sampled_loss")) != (first.limits, first.details.get("sampled_loss"))


@pytest.mark.slow_variants
def test_run_with_less_effort(first, command):
    brief = command("run", "--candidates", 6, "--no-tighten", "--set", "room=4")
    details = brief["details"]
    noted = [flag for flag in NO_EFFECT if any(note.startswith(flag) for note in details["notes"])]
    assert noted == [flag for flag in ("--candidates", "--no-tighten") if first.kind in NO_EFFECT[flag]]
    assert first.kind == "experiment" or len(details["verification"]["rounds"]) == 1
    effort = {
        "codesign": lambda: details["search"]["candidates"],
        "chance": lambda: details["solver"]["starts"],
        "experiment": lambda: details["tables"]["survey"]["rows"],
    }
    assert first.kind in NO_EFFECT["--candidates"] or effort[first.kind]() == 6


@pytest.mark.slow_variants
def test_a_budget_sizes_a_codesign_and_is_part_of_the_command(first, command):
    details = command("run", "--budget", 2)["details"]
    assert first.kind in NO_EFFECT["--budget"] or details["plan"]["budget"] == 2
    assert "--budget 2" in details["command"]
    assert "positive" in command("run", "--budget", 0, status=2)


def test_evaluate_takes_a_design_from_a_result_or_from_the_line(first, command):
    taken = command("evaluate", "--from", "first", "--runs", 30, "--seed", 1, "--out", "judged")
    counted = taken["details"]["sampled_loss"] if first.kind == "experiment" else taken["limits"][0]
    assert taken["decisions"] == pytest.approx(first.decisions) and counted["runs"] == 30
    words = ["--at", *(f"{name}={value}" for name, value in first.decisions.items()), "--runs", 30, "--seed", 1]
    assert answer(command("evaluate", *words, "--out", "first", "--force")) == answer(taken)
    assert not Path("first/checkpoint.json").exists()

    other = command("evaluate", "--from", "judged", "--runs", 2, "--engine", "do-mpc", "--out", "other")
    assert first.kind in NO_EFFECT["--engine"] or other["details"]["scenario"]["engine"] == "do-mpc"
    assert faults(sdc.load("other")) == []
    assert "As stored" in invoke("compare", "judged", "other", "--out", "both.html").stdout
    assert Path("both.html").exists() and first.status in invoke("report", first.folder).stdout


@pytest.mark.slow
def test_sweep_passes_its_flags_on(first, command):
    words = ["room=1,2", "--out", "swept", "--seed", 1, "--candidates", 20, "--no-tighten"]
    points = command("sweep", *words)["points"]
    results = [sdc.load(Path("swept", point["folder"])) for point in points]
    assert [(each.seed, each.options["room"]) for each in results] == [(1, 1), (1, 2)]
    assert all(each.objective is not None for each in results) and Path("swept/report.html").exists()
    invoke("report", "swept", "--plot", "room", "--against", "objective")
    assert "room against " in Path("swept/report.html").read_text(encoding="utf-8").lower()


def test_export_hands_over_a_controller_or_says_that_there_is_none(first, command):
    done = invoke("export", "first", status=0 if first.kind == "codesign" else 2)
    assert Path("first/controller.py").exists() != ("which has none" in done.stderr)
    done = invoke("export", "first", "--format", "csv", "--span", "level=0,2", status=done.exit_code)
    assert Path("first/controller.csv").exists() != ("which has none" in done.stderr)


@pytest.mark.slow
def test_a_keyword_that_this_one_study_has_no_use_for_is_noted():
    certain = replace(program.study("chance"), uncertainty={}, limits=[], decisions={"area": 5})
    notes = certain.run(candidates=9, tighten=False, workers=1).details["notes"]
    notes += certain.evaluate(runs=9, workers=1).details["notes"]
    assert [note.split()[0] for note in notes if "no effect" in note] == ["--no-tighten", "--candidates", "--runs"]


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer(first, command, scheduler):
    assert answer(command("run", "--cluster", scheduler)) == answer(json.loads(first.to_json()))


@pytest.mark.slow
def test_two_workers_give_the_same_answer(first, command):
    assert answer(command("run", "--workers", 2)) == answer(json.loads(first.to_json()))

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import time

import psutil
import pytest

import sdc
from sdc.storage import checkpoint
from sdc.storage.claim import claim
from tests import commands
from tests.interface import program
from tests.small import tank_study

pytestmark = pytest.mark.usefixtures("no_report")

NO_CHECKPOINT = "holds no checkpoint"
STUDY = """
import os, time
import sdc
from tests.small import pi, tank_study

def study():
    def capital(v):
        time.sleep(float(os.environ.get("PAUSE", 0)))
        return 900 * v["area"] ** 0.6 + 3000 * v.highest("valve", 0.5)
    controller = pi(gain=sdc.Range(0.01, 1, log=True), integral_time=sdc.Range(1, 50, log=True))
    return tank_study(controller=controller, costs={"capital": capital}, search=sdc.Genetic(6, 1200))
"""


def answer(result):
    return result.status, result.decisions, result.objective, result.limits, result.details["search"]


@pytest.fixture
def launch(tmp_path, request):
    (tmp_path / "slow.py").write_text(STUDY)

    def start(*flags):
        words = [*commands.COMMAND, "run", "slow.py", *map(str, flags)]
        environment = os.environ | {"PYTHONPATH": str(request.config.rootpath), "PAUSE": "0.01"}
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        session = {"start_new_session": True, "preexec_fn": hear_ctrl_c} if os.name == "posix" else {}
        return subprocess.Popen(words, cwd=tmp_path, env=environment, **session, **pipes)

    return start


def hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell's background job ignores it, and so would its children


def await_growth(file, process):
    size = file.stat().st_size if file.exists() else 0
    while process.poll() is None and not (file.exists() and file.stat().st_size > size):
        time.sleep(0.005)


def assert_all_end(children):
    deadline = time.monotonic() + 60
    while any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children):
        assert time.monotonic() < deadline, "a process was left behind"
        time.sleep(0.05)


@pytest.mark.parametrize("kills", [2, pytest.param(24, marks=pytest.mark.full_size)])
@pytest.mark.slow
def test_killed_at_random_moments_it_resumes_to_the_unbroken_answer(tmp_path, monkeypatch, launch, kills):
    rng, budget = random.Random(kills), ["--candidates", max(400, 50 * kills)]
    for _ in range(kills):
        process = launch("--out", "broken", "--resume", "--workers", rng.choice([1, 2, 3]), *budget)
        if rng.random() < 0.85:
            await_growth(tmp_path / "broken" / "checkpoint.json", process)
        time.sleep(rng.uniform(0, 0.08))
        children = psutil.Process(process.pid).children(recursive=True)
        assert process.poll() is None
        process.kill()
        process.communicate()
        assert_all_end(children)
    monkeypatch.chdir(tmp_path)
    assert NO_CHECKPOINT not in commands.invoke("run", "slow.py", "--out", "broken", "--resume", *budget).stderr
    commands.invoke("run", "slow.py", "--out", "whole", *budget)
    assert answer(sdc.load(tmp_path / "broken")) == answer(sdc.load(tmp_path / "whole"))


@pytest.mark.skipif(os.name != "posix", reason="it sends Ctrl-C to a process group")
@pytest.mark.slow
def test_ctrl_c_prints_the_best_design_and_how_to_resume(tmp_path, launch):
    process = launch("--workers", 2)
    await_growth(tmp_path / "results" / "slow-001" / "checkpoint.json", process)
    children = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate()
    assert process.returncode == 130 and "Traceback" not in errors
    assert "area = " in errors and "sdc run slow.py --workers 2 --out results/slow-001 --resume" in errors
    assert len(children) >= 2
    assert_all_end(children)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A folder whose disk filled up after the first checkpoint."""
    folder = tmp_path_factory.mktemp("stopped")
    sync = os.fsync

    def filling(descriptor):
        if (folder / "checkpoint.json").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(sdc.InputError, match=r"No space left.*--resume"):
            tank_study().run(out=folder, workers=1)
    return folder


@pytest.fixture
def unfinished(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "run")


def test_a_resume_without_a_checkpoint_says_so(tmp_path):
    words = ["--set", "kind=chance", "--candidates", 1, "--no-tighten", "--out", tmp_path, "--resume"]
    assert NO_CHECKPOINT in commands.invoke("run", program.__file__, *words).stderr


def test_after_a_full_disk_it_resumes_and_scores_only_a_few_candidates_twice(unfinished, monkeypatch):
    from sdc.studies.codesign.scoring import Scorer

    stored = sum(len(scores) for _, scores in json.loads((unfinished / "checkpoint.json").read_text())["steps"])
    whole, calls, score = tank_study().run(workers=1), [], Scorer.estimated
    monkeypatch.setattr(Scorer, "estimated", lambda self, design: calls.append(design) or score(self, design))
    assert answer(tank_study().run(out=unfinished, workers=1, resume=True)) == answer(whole)
    twice = len(calls) - (whole.details["search"]["candidates"] - stored)
    assert 0 < twice < stored


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("changes", "flags", "named"),
    [
        ({"duration": 30}, {}, "duration: was 20, is now 30"),
        ({"costs": {"capital": lambda v: 901 * v["area"] ** 0.6}}, {}, "costs: was"),
        ({"limits": [sdc.Limit("level", upper=1.2, probability=0.95)]}, {}, "upper=1.15.*upper=1.2"),
        ({}, {"seed": 1}, "--seed: was 0, is now 1"),
    ],
)
def test_a_changed_study_is_refused_with_what_differs(unfinished, changes, flags, named):
    with pytest.raises(sdc.InputError, match=named):
        tank_study(**changes).run(out=unfinished, resume=True, **flags)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace(",null,", ',"x",', 1), "checksum"),
        (lambda text: text.replace('"format":1', '"format":2'), "newer sdc"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_as_it_is(unfinished, damage, message):
    file = unfinished / "checkpoint.json"
    file.write_text(text := damage(file.read_text()))
    with pytest.raises(sdc.InputError, match=message):
        tank_study().run(out=unfinished, resume=True)
    assert file.read_text() == text


@pytest.mark.slow
def test_a_search_that_takes_another_path_keeps_the_stored_best(tmp_path):
    def study(**more):
        return tank_study(search=sdc.Genetic(2, 4, **more))

    good = tank_study().run(workers=1, tighten=False)
    journal = checkpoint.Checkpoint(tmp_path / "checkpoint.json")
    journal.best = {"decisions": good.decisions}
    journal.step("a question that this release never asks", list)
    result = study().run(out=tmp_path, resume=True, workers=1, tighten=False)
    assert result.decisions == pytest.approx(good.decisions)
    assert "resumed" in result.warning_codes


@pytest.mark.parametrize("out", ["mine", "mine/new/run"])
def test_a_refused_run_leaves_the_folders_as_it_found_them(tmp_path, out):
    (tmp_path / "mine").mkdir()
    with pytest.raises(sdc.InputError, match="The least that will do"):
        tank_study().run(out=tmp_path / out, budget=1e-6, workers=1)
    assert [path.name for path in tmp_path.rglob("*") if path.is_dir()] == ["mine"]


@pytest.mark.slow
def test_earlier_work_is_only_overwritten_on_request(unfinished):
    with pytest.raises(sdc.InputError, match="unfinished run"):
        tank_study().run(out=unfinished)
    with claim(unfinished, True, False), pytest.raises(sdc.InputError, match="Another run is writing"):
        tank_study().run(out=unfinished, force=True)
    tank_study().run(out=unfinished, force=True, workers=1)
    with pytest.raises(sdc.InputError, match="finished result"):
        tank_study().run(out=unfinished)

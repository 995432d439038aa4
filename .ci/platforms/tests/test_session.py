"""sdc.exe as a user of Windows runs it: in an awkward folder, with its output redirected, beside other programs."""

import _winapi
import ctypes
import os
import runpy
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import sdc
from tests.commands import invoke
from tests.export.test_fmu import Instance
from tests.small import mpc, pi, tank_study
from tests.storage.test_checkpoint import STUDY, answer, assert_all_end, await_growth
from tests.storage.write_samples import SAMPLES

#: It joins the console of a process, and does what pressing Ctrl-C there would.
PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1])) and kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""
FILE_SHARE_READ = 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, request):
    (made := tmp_path / "R&D für Anlage 2").mkdir()
    monkeypatch.chdir(made)
    monkeypatch.delenv("PYTHONUTF8", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))  # for studies that import tests.small


def start(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "cp1252"}
    return subprocess.Popen(["sdc.exe", *map(str, words)], **pipes, **options)


def finish(process, status=0):
    printed, errors = process.communicate()
    assert process.returncode == status and "Traceback" not in errors, errors
    return printed, errors


def test_a_new_study_is_verified_and_reported_in_cp1252():
    finish(start("new", "mine"))
    printed, errors = finish(start("run", "mine.py", "--workers", 2))
    assert "verified" in printed and "level <= 0.6 m" in printed and "m²" in printed
    assert "\\u" not in printed + errors
    stored = Path("results", "mine-001")
    assert sdc.load(stored).status == "verified"
    page = (stored / "report.html").read_text("utf-8")
    assert "≤" in page and ("<img" in page or "<svg" in page)


def test_structures_are_chosen_between_over_operating_cases():
    study = tank_study(
        controller={"PID": pi(gain=sdc.Range(0.05, 1)), "MPC": mpc(weight=sdc.Range(0.1, 10, log=True))},
        cases={"clean": sdc.Case({"k": 4.2}), "fouled": sdc.Case({"k": 4.0})},
    )
    result = study.run(workers=1)
    assert result.status == "verified"
    assert {limit["case"] for limit in result.limits} == {"clean", "fouled"}
    assert len(result.details["structures"]["alternatives"]) == 2


def test_a_study_replays_a_csv_file_as_excel_writes_it():
    feeds = [2 + day % 7 / 100 for day in range(30)]
    rows = [f"{day:02}.03.2024;{feed:.2f}".replace(";2.", ";2,") for day, feed in enumerate(feeds, 1)]
    Path("März.csv").write_text("\n".join(["Datum;Zulauf m³/h", *rows]), "cp1252")
    records = sdc.Records("März.csv", {"feed": "Zulauf m³/h"}, block=None)
    run = tank_study(uncertainty=records, duration=24 * 7).simulate({"area": 5})
    assert run["feed"][[12.0 + 24 * day for day in range(7)]].tolist() == pytest.approx(feeds[:7])
    Path("März.csv").unlink()  # which Windows refuses while the file is open


@pytest.fixture
def start_slow_run():
    def start_slow_run(words):
        """In a console of its own. Returns it with its child processes, once it has added to the checkpoint."""
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)  # a child would inherit deafness
        options = {"env": os.environ | {"PAUSE": "0.1"}, "creationflags": subprocess.CREATE_NO_WINDOW}
        runs.append(run := start(*words, "--workers", 2, **options))
        await_growth(Path("my run", "checkpoint.json"), run)
        assert run.poll() is None, run.communicate()
        return run, psutil.Process(run.pid).children(recursive=True)

    runs = []
    yield start_slow_run
    for run in runs:
        run.kill()


def test_a_run_holds_its_folder_and_is_resumed_after_a_kill_and_after_ctrl_c(start_slow_run, no_report):
    Path("slow.py").write_text(STUDY, "utf-8")
    words = ["run", "slow.py", "--out", "my run"]
    run, children = start_slow_run(words)
    assert "Another run is writing" in invoke(*words, "--resume", status=2).stderr
    (python,) = [each for each in psutil.Process(run.pid).children() if each.children()]  # sdc.exe only starts it
    python.kill()
    run.communicate()
    assert_all_end(children)

    run, children = start_slow_run([*words, "--resume"])
    subprocess.run([sys.executable, "-c", PRESS_CTRL_C, str(run.pid)], check=True)
    _, errors = finish(run, status=130)
    assert "area = " in errors and 'sdc run slow.py --out "my run" --workers 2 --resume' in errors
    assert len(children) >= 3
    assert_all_end(children)

    assert "holds no checkpoint" not in invoke(*words, "--resume").stderr
    invoke("run", "slow.py", "--out", "whole")
    assert answer(sdc.load("my run")) == answer(sdc.load("whole"))


def test_a_table_that_is_held_stops_a_forced_run(no_report):
    study = tank_study()
    study.evaluate({"area": 5}, runs=100, out="held")
    before = Path("held", "result.json").read_bytes()
    as_excel = (_winapi.GENERIC_READ | _winapi.GENERIC_WRITE, FILE_SHARE_READ, 0, _winapi.OPEN_EXISTING, 0, 0)
    handle = _winapi.CreateFile("held\\limits.csv", *as_excel)
    try:
        with pytest.raises(sdc.InputError, match=r"limits\.csv is open in another program"):
            study.run(out="held", force=True)
    finally:
        _winapi.CloseHandle(handle)
    assert Path("held", "result.json").read_bytes() == before
    assert study.run(out="held", force=True).status == "verified"


@pytest.mark.parametrize("name", ["mpc", "pid"])
def test_an_fmu_from_linux_makes_the_moves_of_the_python_export(name, request):
    exported = runpy.run_path(str(sdc.load(SAMPLES / "0.2.0" / name).export("tuned.py")))
    python = exported["build"]()
    fmu = Instance(request.config.rootpath / f"{name}.fmu")
    step = float(fmu.description.defaultExperiment.stepSize)
    readings = [exported["MEASURED"] | {"level": level} for level in (1.0, 1.01, 1.2, 1.5, 0.9, 0.5, 1.0)]
    moves = [python.step(each)["valve"] for each in readings]
    assert [fmu.advance(step, each) for each in readings] == pytest.approx(moves, rel=1e-10)
    assert len(set(moves)) > 2

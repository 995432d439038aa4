import json
import subprocess
import sys
from importlib.metadata import version

import pytest

from tests.commands import invoke, sdc

PLANT = """\
import math
import sdc
plant = sdc.Plant("p")
x = plant.state("x")
"""


@pytest.mark.slow_variants
@pytest.mark.parametrize("word", ["--help", "list", "--version"])
def test_starting_up_loads_no_solver(word):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "sdc", word], capture_output=True, text=True)
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "sdc.cli.sweep" in modules
    assert not modules & {"casadi", "numba", "do_mpc", "pandas", "matplotlib", "experiments.wastewater"}
    assert {"list": "wastewater-b-mpc", "--help": "evaluate", "--version": version("sdc-platform")}[word] in done.stdout


@pytest.mark.slow
def test_importing_every_export_prints_nothing():
    code = "from sdc import *; from controllers import *; from plants import *"
    done = subprocess.run([sys.executable, "-W", "default", "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.slow
def test_a_new_study_runs_as_it_is_and_its_design_can_be_judged_again(tmp_path, monkeypatch, no_report):
    """On a short search. .ci/run runs it with its own budget."""
    monkeypatch.chdir(tmp_path)
    invoke("new", "mine")
    invoke("new", "mine", status=2)
    done = sdc("run", "mine.py", "--set", "probability=0.95", "--candidates", 150, "--workers", 1, "--json")
    result, folder = json.loads(done.stdout), tmp_path / "results" / "mine-001"
    assert (done.returncode, result["status"], result["options"]) == (0, "verified", {"probability": 0.95})
    assert "Warning" not in done.stderr and result["objective"] == pytest.approx(sum(result["costs"].values()))
    assert result == json.loads((folder / "result.json").read_text()) and (folder / "report.html").exists()

    again = invoke("evaluate", "mine.py", "--from", folder, "--at", "area=20", "valve=0.7", "--runs", 500)
    assert "m²" in again.stdout and "probability=0.95" in again.stderr
    judged = json.loads((tmp_path / "results" / "mine-002" / "result.json").read_text())
    assert (
        judged["decisions"] == result["decisions"] | {"area": 20, "valve": 0.7} and judged["limits"][0]["runs"] == 500
    )


@pytest.mark.parametrize(("ceiling", "flags", "status"), [(1.001, [], 1), (1.085, [], 3), (1.085, ["--no-tighten"], 0)])
def test_exit_status(tmp_path, no_report, ceiling, flags, status):
    (tmp_path / "s.py").write_text(
        "import scipy.stats as st, sdc\nfrom tests.small import tank_study\n"
        "def study(ceiling: float): return tank_study(decisions={'area': 5, 'valve': 0.5}, verification_runs=5000,\n"
        "  uncertainty={'feed': sdc.Noise(st.t(5, 2, 0.1), hold=0.5)},\n"
        "  limits=[sdc.Limit('level', upper=ceiling, probability=0.99)])"
    )
    words = ["run", tmp_path / "s.py", "--set", f"ceiling={ceiling}", "--out", tmp_path / "out", "--workers", 1, *flags]
    assert f"level ≤ {ceiling}" in invoke(*words, status=status).stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "wastewater-b-mcp"], "Did you mean 'wastewater-b-mpc'"),
        (["run", "missing.py"], "Cannot read the study file"),
        (["run", "wastewater-a", "--set", "probabilty=0.9"], "Did you mean 'probability'"),
        (["run", "wastewater-a", "--set", "probability=high"], "must be a finite number"),
        (["run", "wastewater-a", "--set", "probability=1.5"], "strictly between 0 and 1"),
        (["run", "wastewater-a", "--workers", "0"], "at least 1"),
        (["run", "wastewater-a", "--engine", "dompc"], "Did you mean 'do-mpc'"),
        (["run", "wastewater-a", "--resume"], "no unfinished run"),
        (["evaluate", "wastewater-a", "--at", "volum=3"], "Did you mean 'volume'"),
        (["evaluate", "wastewater-a", "--at", "volume=3000"], "no value for 'underflow'"),
        (["evaluate", "wastewater-a", "--at", "volume=3000,area=2000"], "spaces between decisions, not commas"),
    ],
)
def test_bad_input_exits_2_and_leaves_no_folder(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    done = invoke(*words, status=2)
    assert done.stdout == "" and message in done.stderr
    assert not list(tmp_path.glob("results/*"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("def study(:", "line 5: .*Fix the Python syntax"),
        ("", "defines no study"),
        ("def study(): pass", "returned None"),
        ("plant.ode(x, math.exp(x))", "line 5: The equation of 'x' contains NaN.*casadi.exp"),
        ("plant.ode(x, 1 if x > 0 else 0)", "line 5: .*casadi.if_else"),
        ("plant.ode(x, max(x, 0))", "line 5: .*casadi.fmax"),
        ("plant.ode(x, levl)", "line 5: NameError: name 'levl'"),
        ("sdc.Limit('x', 0, 1)", r"line 5: Limit got too many .* Limit\(variable, lower=, upper=, prob"),
        ("sdc.Sensor(dead_time=1)", r"line 5: Sensor got an unexpected .*'dead_time'.* Sensor\(.*delay"),
        ("plant.state('x')", "line 5: The name 'x' is used twice"),
    ],
)
def test_a_mistake_in_a_study_file_gets_one_message_with_its_line(tmp_path, line, message):
    from sdc import InputError
    from sdc.cli.loading import find

    (tmp_path / "s.py").write_text(PLANT + line)
    with pytest.raises(InputError, match=message):
        find(str(tmp_path / "s.py")).build({})


def test_running_out_of_memory_is_not_taken_for_an_infeasible_study(monkeypatch):
    monkeypatch.setattr("sdc.cli.run.find", lambda _: bytearray(2**62))
    assert "Out of memory. Lower runs=" in invoke("run", "large.py", status=2).stderr

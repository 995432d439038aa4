import json
import subprocess
import sys
from importlib.metadata import version

import pytest

from tests.commands import sdc

PLANT = """\
import math
import sdc
plant = sdc.Plant("p")
x = plant.state("x")
"""


@pytest.mark.parametrize("word", ["--help", "list", "--version"])
def test_starting_up_loads_no_solver(word):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "sdc", word], capture_output=True, text=True)
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and not modules & {"casadi", "numba", "do_mpc", "pandas", "experiments.wastewater"}
    assert {"list": "wastewater-b-mpc", "--help": "evaluate", "--version": version("sdc-platform")}[word] in done.stdout


def test_importing_every_export_prints_nothing():
    code = "from sdc import *; from controllers import *; from plants import *"
    done = subprocess.run([sys.executable, "-W", "default", "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_new_study_runs_as_it_is_and_its_design_can_be_judged_again(tmp_path):
    assert sdc("new", "mine", cwd=tmp_path).returncode == 0
    assert sdc("new", "mine", cwd=tmp_path).returncode == 2
    done = sdc("run", "mine.py", "--set", "probability=0.95", "--json", cwd=tmp_path)
    result, folder = json.loads(done.stdout), tmp_path / "results" / "mine-001"
    assert (done.returncode, result["status"], result["options"]) == (0, "verified", {"probability": 0.95})
    assert "Warning" not in done.stderr and result["objective"] == pytest.approx(sum(result["costs"].values()))
    assert result == json.loads((folder / "result.json").read_text()) and (folder / "report.html").exists()

    again = sdc("evaluate", "mine.py", "--from", folder, "--at", "area=20", "valve=0.7", "--runs", 500, cwd=tmp_path)
    assert again.returncode == 0 and "m²" in again.stdout and "probability=0.95" in again.stderr
    judged = json.loads((tmp_path / "results" / "mine-002" / "result.json").read_text())
    assert (
        judged["decisions"] == result["decisions"] | {"area": 20, "valve": 0.7} and judged["limits"][0]["runs"] == 500
    )


@pytest.mark.parametrize(("ceiling", "flags", "status"), [(1.001, [], 1), (1.085, [], 3), (1.085, ["--no-tighten"], 0)])
def test_exit_status(tmp_path, request, ceiling, flags, status):
    (tmp_path / "s.py").write_text(
        "import scipy.stats as st, sdc\nfrom tests.small import tank_study\n"
        "def study(ceiling: float): return tank_study(decisions={'area': 5, 'valve': 0.5}, verification_runs=5000,\n"
        "  uncertainty={'feed': sdc.Noise(st.t(5, 2, 0.1), hold=0.5)},\n"
        "  limits=[sdc.Limit('level', upper=ceiling, probability=0.99)])"
    )
    words = ["run", tmp_path / "s.py", "--set", f"ceiling={ceiling}", "--out", tmp_path / "out", "--workers", 1, *flags]
    done = sdc(*words, cwd=request.config.rootpath)
    assert done.returncode == status and f"level ≤ {ceiling}" in done.stdout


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
def test_bad_input_exits_2_and_leaves_no_folder(tmp_path, words, message):
    done = sdc(*words, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and message in done.stderr
    assert not list(tmp_path.glob("results/*"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("def study(:", "line 5: .*Mend the Python syntax"),
        ("", "defines no study"),
        ("def study(): pass", "returned None"),
        ("plant.ode(x, math.exp(x))", "line 5: The equation of 'x' contains NaN.*casadi.exp"),
        ("plant.ode(x, 1 if x > 0 else 0)", "line 5: .*casadi.if_else"),
        ("plant.ode(x, max(x, 0))", "line 5: .*casadi.fmax"),
        ("plant.ode(x, levl)", "line 5: NameError: name 'levl'"),
        ("plant.state('x')", "line 5: The name 'x' is used twice"),
    ],
)
def test_a_mistake_in_a_study_file_gets_one_message_with_its_line(tmp_path, line, message):
    from sdc import InputError
    from sdc.cli.loading import find

    (tmp_path / "s.py").write_text(PLANT + line)
    with pytest.raises(InputError, match=message):
        find(str(tmp_path / "s.py")).build({})

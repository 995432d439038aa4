import ast
import json
import subprocess
import sys

import numpy as np
import pytest

from tests.reports.stored import changed, designed, evaluated, invoke, store
from tests.reports.tank import HOSTILE

# Runs the exported file as a script, then steps a new controller, where no package of this project can be imported.
DRIVER = """
import json, runpy, sys
sys.modules.update(dict.fromkeys(["sdc", "controllers", "plants", "experiments", "numba"]))
controller = runpy.run_path(sys.argv[1], run_name="__main__")["build"]()
print(json.dumps([controller.step(*sample)["valve"] for sample in json.load(sys.stdin)]))
"""


@pytest.mark.parametrize("controller", ["mpc", "pi"])
def test_the_file_runs_without_sdc_and_makes_the_engines_moves(tmp_path, controller):
    result = evaluated(area=2.0, controller=controller, setpoint=True, level=HOSTILE)
    assert invoke("export", store(result, tmp_path / "result"), "--out", tmp_path / "tuned.py").exit_code == 0
    run = result.tables["trajectories"].query("run == 0").to_dict("list")
    # A row holds the level at the end of a step, and the feed, set point and valve during it.
    samples = [
        ({HOSTILE: level, "feed": feed}, {HOSTILE: target})
        for level, feed, target in zip(run[HOSTILE][:-1], run["feed"][1:], run[f"setpoint.{HOSTILE}"][1:], strict=True)
    ]
    command = [sys.executable, "-c", DRIVER, "tuned.py"]
    done = subprocess.run(command, input=json.dumps(samples), capture_output=True, text=True, cwd=tmp_path, check=True)
    assert done.stdout.startswith("At the steady state:")
    assert np.isclose(run["valve"], 0.55).any()  # so the bound is part of what is checked
    assert json.loads(done.stdout.splitlines()[-1]) == pytest.approx(run["valve"][1:], rel=1e-5)


def test_all_that_comes_from_the_result_is_a_literal(tmp_path):
    words = f"{HOSTILE}\nimport os\r\u2028\x00"
    result = changed(evaluated(level=HOSTILE), {"command": words}, study=words, decisions={words: words})
    invoke("export", store(result, tmp_path / "result"))
    tree = ast.parse((tmp_path / "result" / "controller.py").read_bytes())
    constants = {n.targets[0].id: ast.literal_eval(n.value) for n in tree.body if isinstance(n, ast.Assign)}
    assert constants["ORIGIN"]["study"] == words
    assert constants["DESIGN"] == {words: words}
    assert constants["NUMBERS"] == result.details["controller"]["numbers"]
    assert "os" not in {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        (lambda: changed(evaluated(), kind="chance"), "the kind 'chance', which has none"),
        (lambda: changed(evaluated(), {"controller": None}), "no design could be simulated"),
        (lambda: changed(evaluated(), {"controller": {"kind": "os", "numbers": {}}}), "only mpc and pi can"),
    ],
)
def test_export_says_why_it_does_not_apply(tmp_path, result, reason):
    done = invoke("export", store(result(), tmp_path / "result"))
    assert done.exit_code == 2
    assert reason in done.stderr


def test_an_infeasible_design_is_exported_with_a_warning(tmp_path):
    done = invoke("export", store(designed(most=1.001), tmp_path / "result"))
    assert (done.exit_code, (tmp_path / "result" / "controller.py").exists()) == (0, True)
    assert "this design is infeasible" in done.stderr


@pytest.mark.parametrize(("command", "folders"), [("export", 1), ("compare", 2)])
def test_a_command_replaces_its_own_file_but_never_a_study(tmp_path, no_figures, command, folders):
    words, file = [command, *[store(evaluated(), tmp_path / "result")] * folders, "--out"], tmp_path / "mine.py"
    file.write_text("import sdc\n")
    refused = invoke(*words, file)
    assert (refused.exit_code, file.read_text()) == (2, "import sdc\n")
    assert "would be lost" in refused.stderr
    file.write_text("")
    assert [invoke(*words, file).exit_code for _ in range(2)] == [0, 0]

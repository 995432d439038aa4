import ast
import json
import runpy
import subprocess
import sys

import numpy as np
import pytest

import sdc
from sdc.reports.export import kinds
from tests.reports.stored import changed, designed, evaluated, invoke, store
from tests.reports.tank import HOSTILE

# Runs the exported file as a script, then steps a new controller, where no package of this project can be imported.
DRIVER = """
import json, runpy, sys
sys.modules.update(dict.fromkeys(["sdc", "controllers", "plants", "experiments", "numba"]))
controller = runpy.run_path(sys.argv[1], run_name="__main__")["build"]()
print(json.dumps([controller.step(*sample)["valve"] for sample in json.load(sys.stdin)]))
"""


@pytest.mark.slow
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
        (lambda: changed(evaluated(), {"controller": {"kind": "os", "numbers": {}}}), "and pi can"),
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


@pytest.mark.slow_variants
@pytest.mark.parametrize(("format", "suffix"), [("python", "py"), ("c", "c"), ("fmu", "fmu"), ("csv", "csv")])
def test_each_format_replaces_an_export_and_nothing_else(format, suffix, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    folder = store(evaluated(), tmp_path / "result")
    assert [invoke("export", folder, "--format", format).exit_code for _ in range(2)] == [0, 0]
    assert (folder / f"controller.{suffix}").is_file()
    for name in ("limits.csv", "result.json"):
        before = (folder / name).read_bytes()
        assert invoke("export", folder, "--format", format, "--out", folder / name).exit_code == 2
        assert (folder / name).read_bytes() == before


def test_a_suffix_picks_the_format_from_python_but_not_at_the_command_line(tmp_path):
    path = tmp_path / "tuned.c"
    done = invoke("export", store(evaluated(), tmp_path / "result"), "--out", path)
    assert "add --format c" in done.stderr and path.read_text("utf-8").startswith("# A tuned")
    assert evaluated().export(str(path)) == path and path.read_text().startswith("/* A tuned")
    with pytest.raises(sdc.InputError, match="does not say which format"):
        evaluated().export(tmp_path / "tuned")
    with pytest.raises(sdc.InputError, match="Did you mean 'fmu'"):
        evaluated().export(path, format="fmi")


def test_a_refusal_names_the_formats_that_hold_the_controller_and_keeps_the_file(tmp_path):
    before = evaluated().export(tmp_path / "tuned.csv", spans={"level": (0, 2)}).read_bytes()
    with pytest.raises(sdc.InputError, match=r"only PID loops\. Choose a format that holds it: python, c, fmu"):
        evaluated(controller="mpc").export(tmp_path / "tuned.csv")
    assert (tmp_path / "tuned.csv").read_bytes() == before


def test_another_packages_kind_is_exported_as_python_alone(tmp_path, monkeypatch):
    code = "class Controller:\n    def __init__(self, numbers): pass\n    def step(self, y): return {'valve': 7}\n"
    (tmp_path / "their_law.py").write_text(code)
    (tmp_path / "theirs-1.dist-info").mkdir()
    (tmp_path / "theirs-1.dist-info" / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (tmp_path / "theirs-1.dist-info" / "entry_points.txt").write_text("[sdc.exports]\nfuzzy = their_law\n")
    monkeypatch.syspath_prepend(tmp_path)
    result = changed(evaluated(), {"controller": evaluated().details["controller"] | {"kind": "fuzzy"}})
    path = result.export(tmp_path / "tuned.py")
    assert runpy.run_path(str(path))["build"]().step({}) == {"valve": 7} and "manual" not in path.read_text("utf-8")
    for format in kinds.COMPANIONS:
        with pytest.raises(sdc.InputError, match=r"'fuzzy'.*holds it: python\.$"):
            result.export(path, format=format)

"""A user's own `controllers`, `plants` or `experiments` is used, or is named in one message. Each case is a process."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import invoke
from tests.storage.write_samples import RELEASES

ROOT = Path(__file__).parents[1]
MINE = "PRICE = 7\ndef price(item):\n    return PRICE * item\n"
#: The installed command, which unlike `python -m sdc` has no working directory on its path.
SDC = ("-P", "-c", "from sdc.cli.main import main; main()")
MODULE = ("-m", "sdc")


@pytest.fixture
def python(tmp_path):
    """Writes the user's files, and runs Python among them with sdc after them on the path, as if it were installed."""

    def run(own, study, *words):
        for name, text in {**dict.fromkeys(own.split(), MINE), "study.py": study}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        words = [sys.executable, *(words or ["study.py"])]
        return subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)

    return run


def names(message, file):
    return re.search(rf"Your \S*{re.escape(str(Path(file)))} .* Rename yours", message)


@pytest.mark.parametrize(
    ("own", "line", "named"),
    [
        ("controllers.py", "from controllers import MPC", "controllers.py"),
        ("controllers/__init__.py", "from controllers import MPC", "controllers"),
        ("plants.py", "from plants.wastewater import wastewater_plant", "plants.py"),
        ("plants/wastewater.py", "from plants.wastewater import PRICE", "plants/wastewater.py"),
        ("plants/wastewater.py", "from plants import wastewater", "plants/wastewater.py"),
        ("plants/hda/costs.py", "import plants.hda.costs", "plants/hda"),
        ("controllers/PID.py", "from controllers import PID", "controllers/PID.py"),
        ("experiments/__init__.py", "import experiments.hda", "experiments"),
    ],
)
def test_a_clash_is_one_message_that_names_the_users_file(python, own, line, named):
    assert names(python(own, f"import sdc\n{line}").stderr.splitlines()[-1], named)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "text", "command"),
    [
        ("controllers.py", "import controllers\ncontrollers.MPC", SDC),
        ("controllers.py", "\nfrom controllers import MPC", MODULE),
        ("plants/wastewater.py", "\nimport plants.wastewater", SDC),
    ],
)
def test_a_command_gives_it_with_the_line_and_no_traceback(python, own, text, command):
    done = python(own, text, *command, "run", "study.py")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert "study.py, line 2" in done.stderr and names(done.stderr, own)


@pytest.mark.parametrize(
    ("own", "text"),
    [
        ("plants/wastewater.py", "import plants.wastewater"),
        ("controllers.py", "import controllers, sdc\nfrom controllers import MPC"),
    ],
)
def test_it_does_not_matter_that_sdc_is_imported_later(python, own, text):
    assert names(python(own, text).stderr.splitlines()[-1], own)


ON_WORKERS = """
import experiments.common
import controllers
from plants.units.pump import price
import plants.hda
from sdc.parallel.workers import open_workers

def task(item):
    return experiments.common.price(item) + controllers.price(item) + price(item)

def study():
    print(open_workers(2, None, print).map(task, [1, 2]), plants.hda.__file__.endswith("__init__.py"))
    raise SystemExit

if __name__ == "__main__":
    study()
"""


@pytest.mark.slow
@pytest.mark.parametrize("words", [(), (*SDC, "run", "study.py")], ids=["python", "sdc"])
def test_modules_that_clash_with_nothing_are_used_on_workers_too(python, words):
    done = python("experiments/common.py controllers.py plants/units/pump.py plants/hda/data.csv", ON_WORKERS, *words)
    assert (done.stdout + done.stderr).strip() == "[21, 42] True"


FOR_A_CLUSTER = """
import pathlib, sdc, controllers, prices, experiments.common
from experiments.units.pump import price
from plants import wastewater
from sdc.parallel.workers import Workers

def task(item):
    return price(item) + sum(module.price(item) for module in (controllers, prices, experiments.common, wastewater))

pathlib.Path("task").write_bytes(Workers(backend=object())._pack(task).content)
"""


def test_a_task_takes_the_users_modules_to_a_machine_that_has_only_ours(python):
    own = "controllers.py prices.py experiments/common.py experiments/units/pump.py plants/__init__.py"
    python(f"{own} plants/wastewater.py", FOR_A_CLUSTER)
    done = python("", "", "-P", "-c", "import pickle, plants; print(pickle.load(open('task', 'rb'))(1))")
    assert done.stdout == "35\n", done.stderr


def test_a_module_in_the_folder_above_the_study_is_named(tmp_path, monkeypatch):
    for name, text in {"plants/my_pump.py": MINE, "experiments/study.py": "import plants.my_pump"}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    assert re.search(r"Your \S*my_pump.py .* `python -m sdc`", invoke("run", "experiments/study.py", status=2).stderr)


@pytest.mark.slow
def test_commands_that_run_no_file_of_the_users_are_not_misled_by_one(python, tmp_path):
    own = "controllers.py plants/wastewater.py experiments/__init__.py"
    assert python(own, "", *MODULE, "list").stdout == invoke("list").stdout
    assert "Unknown option 'x'" in python(own, "", *MODULE, "run", "wastewater-a", "--set", "x=1").stderr
    shutil.copytree(RELEASES[0] / "mpc", tmp_path / "mpc")
    assert python(own, "", *MODULE, "export", "mpc").returncode == 0
    assert "class Controller" in (tmp_path / "mpc" / "controller.py").read_text("utf-8")


@pytest.mark.parametrize("name", ["controllers", "studies/plants.py", "sdc"])
def test_a_new_study_may_not_hide_a_package(tmp_path, name):
    assert "would hide the package" in invoke("new", tmp_path / name, status=2).stderr
    assert not [*tmp_path.iterdir()]

"""The public interface is pinned, documented and typed."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
import venv

import pytest

import sdc
from tests.interface import pins
from tests.storage.write_samples import RELEASES

PUBLIC = pins.documented()


def test_nothing_that_was_promised_has_gone_or_changed():
    present = pins.present()
    optional = {line.partition(" = ")[0] for line in present}  # an argument that was required may get a default
    assert sorted(pins.pinned() - present - optional) == [], "Programs rely on these. Keep them working."


def test_every_addition_is_pinned():
    assert sorted(pins.present() - pins.pinned()) == [], "If these are for ever, run: python -m tests.interface.pins"


def test_no_addition_is_an_argument_that_old_programs_would_lack():
    """The stored programs stand in for users' own, and are built without being run."""
    for release in RELEASES:
        program = {}
        exec((release / "program.py").read_text("utf-8"), program)
        assert all(callable(program["study"](kind).run) for kind in program["KINDS"])


def test_the_reference_lists_every_export():
    assert [name for name in pins.EXPORTS if name not in PUBLIC] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_each_argument_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    arguments = [] if name in pins.RETURNED else [each.name for each in pins.parameters(thing)]
    assert [each for each in arguments if not re.search(rf"\b{each}\b", text)] == []

    owner, _, member = name.rpartition(".")
    if ">>>" not in text and owner in PUBLIC and re.search(rf">>> .*\.{member}\b", PUBLIC[owner].__doc__):
        return  # its class's example shows it
    monkeypatch.chdir(tmp_path)
    module = inspect.getmodule(getattr(thing, "fget", thing))
    stored = shutil.copytree(RELEASES[-1] / "codesign", "results/tank-001")
    scope = vars(module) | ({"result": sdc.load(stored)} if name.startswith("sdc.Result.") else {})
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
def test_a_type_checker_sees_every_export_through_the_lazy_imports(tmp_path, request):
    pytest.importorskip("mypy")
    lines = ["import controllers, plants, sdc", *(f"reveal_type({name})" for name in pins.EXPORTS)]
    (tmp_path / "user.py").write_text("\n".join([*lines, "sdc.Range('low', 1)", "sdc.Rnage"]))
    # In an empty environment with the checkout on its path, mypy reads only the packages that hold py.typed.
    venv.create(tmp_path / "empty", symlinks=os.name == "posix")
    python = tmp_path / "empty" / ("bin/python" if os.name == "posix" else "Scripts/python.exe")
    done = subprocess.run(
        [sys.executable, "-m", "mypy", f"--python-executable={python}", "--config-file=", "user.py"],
        env=os.environ | {"PYTHONPATH": str(request.config.rootpath)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert re.findall(r'Revealed type is "(\w+)', done.stdout) == ["def"] * len(pins.EXPORTS), done.stdout
    assert re.findall(r"^user.py:\d+: error: .*\[(.*)\]", done.stdout, re.M) == ["arg-type", "attr-defined"]

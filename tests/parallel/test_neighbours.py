"""The modules beside a study travel with it, wherever they are imported."""

import shutil
import sys

import cloudpickle
import pytest

import sdc
from sdc.cli import loading
from sdc.parallel import cluster, neighbours

FILES = {
    "tariff.py": "RATE = 7\ndef charge(amount):\n    return RATE * amount",
    "tables/__init__.py": "",
    "tables/steel.py": "def charge(amount):\n    from . import base\n    return base.RATE * amount",
    "tables/base.py": "from tariff import RATE",
}
STUDY = """
from tests.small import tank_study

def study():
    {}
    def capital(v):
        {}
        return {}(v["area"])
    return tank_study(costs={{"capital": capital}})
"""


def forget_modules():
    for name in [name for name in sys.modules if name.partition(".")[0] in ("tariff", "tables")]:
        if name in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
        del sys.modules[name]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(neighbours, "_FOLDERS", set())
    (tmp_path / "user" / "tables").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "user" / name).write_text(text)
    yield tmp_path / "user"
    forget_modules()


@pytest.mark.parametrize("within_cost", [False, True])
@pytest.mark.parametrize(
    ("statement", "name"),
    [
        ("import tariff", "tariff.charge"),
        ("from tariff import charge", "charge"),
        ("import tables.steel", "tables.steel.charge"),
        ("from tables import steel", "steel.charge"),
    ],
)
def test_a_module_travels_that_is_imported_within_the_study_or_a_cost(statement, name, within_cost, folder):
    places = ("pass", statement) if within_cost else (statement, "pass")
    (folder / "study.py").write_text(STUDY.format(*places, name))
    study = loading.find(str(folder / "study.py")).build({})
    content = neighbours.self_contained(study.costs["capital"])
    shutil.rmtree(folder)
    forget_modules()
    assert cloudpickle.loads(content)({"area": 3}) == 21


def test_a_module_that_a_worker_lacks_is_a_mistake_in_the_input():
    error = cluster._explain_missing_module(ModuleNotFoundError("No module named 'tariff'", name="tariff"))
    assert isinstance(error, sdc.InputError)
    assert "cannot import 'tariff'" in str(error)

"""Each bundled study is well formed. What they find is tested in tests/plants and tests/experiments."""

import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

import sdc

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
STUDIES = PROJECT["entry-points"]["sdc.studies"]
KINDS = (sdc.Codesign, sdc.ChanceDesign, sdc.RiskDesign, sdc.ExperimentDesign, sdc.BatchOperation)


@pytest.mark.parametrize("name", STUDIES)
def test_it_passes_the_checks_of_its_arguments(name):
    study = EntryPoint(name, STUDIES[name], "sdc.studies").load()
    assert isinstance(study(), KINDS)

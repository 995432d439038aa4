"""The manual's Python runs as it is printed, and its links lead somewhere."""

import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pytest

import sdc
from sdc.studies.warning_codes import Code

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCKS = {page: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M) for page in PAGES}


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCKS[page]], ids=lambda page: page.stem)
@pytest.mark.slow
def test_python_blocks_run(page, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    if page == TUTORIAL:
        monkeypatch.setattr(sdc.Codesign, "run", briefly)
    run_blocks(page)


@pytest.mark.full_size
def test_the_tutorial_with_its_whole_search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_blocks(TUTORIAL)["result"].status == "verified"
    assert Path("heated-tank/report.html").exists()


def briefly(study, run=sdc.Codesign.run, **flags):
    return run(replace(study, verification_runs=200), candidates=60, tighten=False, **flags)


def run_blocks(page):
    scope = {"__name__": "manual"}
    for block in BLOCKS[page]:
        exec(compile(block, str(page), "exec"), scope)
    results = [value for value in scope.values() if isinstance(value, sdc.Result)]
    assert all(result.status != "infeasible" for result in results)
    return scope


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.S))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_each_warning_code_has_its_entry():
    entries = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "reference" / "warnings.md").read_text("utf-8"), re.M)
    assert sorted(entries) == sorted(get_args(Code))

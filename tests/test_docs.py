"""The manual's Python runs as it is printed, and its links lead somewhere."""

import re
from pathlib import Path
from typing import get_args

import pytest

from sdc.studies.base import Study
from sdc.studies.warning_codes import Code

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_OUTPUT = [ROOT / "README.md", ROOT / "docs" / "tutorial.md"]
BLOCKS = {page: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M) for page in PAGES}


def name(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


@pytest.fixture
def found(tmp_path, monkeypatch, no_report):
    """The results of every search that the test makes."""
    monkeypatch.chdir(tmp_path)
    results = []
    run = Study.run

    def recorded(study, **flags):
        results.append(run(study, **flags))
        return results[-1]

    monkeypatch.setattr(Study, "run", recorded)
    return results


def run_blocks(page):
    scope = {"__name__": "manual"}
    for block in BLOCKS[page]:
        exec(compile(block, str(page), "exec"), scope)
    return scope


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCKS[page] and page not in WITH_OUTPUT], ids=name)
@pytest.mark.slow
def test_python_blocks_run_and_their_designs_hold(page, found):
    run_blocks(page)
    assert {result.status for result in found} <= {"verified", "solved"}


@pytest.mark.parametrize("page", WITH_OUTPUT, ids=name)
@pytest.mark.slow
def test_a_printed_summary_is_that_of_the_study_above_it(page, found):
    study = run_blocks(page)["study"]
    result = found[0] if found else study().run()
    printed = re.search(r"^volume +([\d.]+)", page.read_text("utf-8"), re.M)[1]
    assert (result.status, result.warning_codes) == ("verified", [])
    assert result.decisions["volume"] == pytest.approx(float(printed), rel=0.15)  # the cost is flat in it


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.S))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_each_warning_code_has_its_entry():
    entries = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "reference" / "warnings.md").read_text("utf-8"), re.M)
    assert sorted(entries) == sorted(get_args(Code))

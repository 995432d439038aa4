"""The table of what was run, from pytest's JUnit file."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from checks import Checks


class Test(NamedTuple):
    name: str
    outcome: str
    seconds: float
    notes: list[str]


def print_table(checks: Checks, file: Path, partial: bool) -> bool:
    """Whether every check passed. One of which no test ran has not, unless only a part was asked for."""
    if not file.exists():  # Wine gives some crashes the exit status 0
        print("\npytest ended before it had written its outcomes. ARGS=-v names the test that it was in.")
        return False
    tests = _read(file)
    width = max(map(len, checks))
    all_passed = True
    print(f"\n{'Check':{width}}  Outcome  Seconds  Tests")
    for title, listed in checks.items():
        own = [test for test in tests if any(_selects(each, test.name) for each in listed)]
        counts = Counter(test.outcome for test in own)
        outcome = "FAILED" if counts["failed"] else "passed" if counts["passed"] else "not run"
        all_passed &= outcome == "passed" or (partial and outcome == "not run")
        words = [f"{count} {name}" for name, count in sorted(counts.items())]
        words += [note for test in own for note in test.notes]
        print(f"{title:{width}}  {outcome:7}  {sum(test.seconds for test in own):7.0f}  {', '.join(words)}")
    return all_passed


def _read(file: Path) -> list[Test]:
    tests = []
    for case in ElementTree.parse(file).iter("testcase"):
        name = f"{case.get('classname', '').replace('.', '/')}.py::{case.get('name')}"
        tags = {child.tag for child in case}
        outcome = "failed" if tags & {"failure", "error"} else "skipped" if "skipped" in tags else "passed"
        notes = [f"{note.get('name')} {note.get('value')}" for note in case.iter("property")]
        tests.append(Test(name, outcome, float(case.get("time", 0)), notes))
    return tests


def _selects(listed: str, name: str) -> bool:
    """A file selects its tests, and a test its parameters."""
    return name == listed or name.startswith((f"{listed}::", f"{listed}["))

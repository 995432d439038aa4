"""The same seed gives the figures of Linux on x86-64, to rounding."""

import json

import pytest
import sdc
from tests import commands
from tests.foreign import evaluation


@pytest.fixture
def compare(request):
    def compare(result):
        theirs = json.loads(evaluation.STORED.read_text("utf-8"))
        ours = evaluation.figures(result)
        largest = max(abs(ours[name] / value - 1) for name, value in theirs.items() if value)
        request.node.user_properties.append((f"{len(theirs)} figures within", f"{largest:.0e}"))
        assert ours == pytest.approx(theirs, rel=1e-9)

    return compare


def test_one_process_gives_the_same_numbers(compare):
    compare(evaluation.evaluate())


def test_two_workers_give_the_same_numbers(compare, tmp_path):
    design = [f"{name}={value}" for name, value in evaluation.DESIGN.items()]
    flags = ["--runs", evaluation.RUNS, "--workers", 2, "--out", tmp_path]
    done = commands.sdc("evaluate", evaluation.STUDY, "--at", *design, *flags)
    assert (tmp_path / "report.html").exists(), done.stderr
    compare(sdc.load(tmp_path))

import json

import pytest

from experiments.co2_capture import study
from tests import commands


def test_the_nominal_optimum():
    result = study("a").run(workers=1, candidates=1)
    assert (result.status, result.objective) == ("solved", pytest.approx(31201, rel=0.003))
    sizes = ("absorber_height", "stripper_height", "stripper_diameter", "exchanger_area")
    assert [result.decisions[name] for name in sizes] == pytest.approx([12.2, 3.05, 0.25, 5], rel=1e-4)


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("scenario", "optimum", "tolerance"), [("b", 31313, 0.003), ("c", 32041, 0.005), ("d", 32905, 0.01)]
)
def test_verified_designs(scenario, optimum, tolerance, tmp_path):
    done = commands.sdc("run", "co2-capture", "--set", f"scenario={scenario}", "--json", "--out", tmp_path / "run")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"]) == (0, "verified")
    assert result["objective"] == pytest.approx(optimum, rel=tolerance)
    assert "capture: series and plant" in (tmp_path / "run" / "report.html").read_text()

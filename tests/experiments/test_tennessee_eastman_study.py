import json
from dataclasses import replace

import pytest

from experiments.tennessee_eastman import study
from tests import commands

OPERATION = ("recycle_valve", "purge_valve", "condenser_coolant_valve", "reactor_temperature")


def untightened(design, runs=100, starts=1):
    return replace(design, verification_runs=runs).run(workers=1, tighten=False, candidates=starts)


@pytest.mark.full_size
def test_both_published_minima():
    result = untightened(study(case="nominal"), starts=None)
    assert result.status == "solved"
    published = [(112.580, (63.706, 20.996, 100, 125.183)), (114.323, (1, 25.770, 12.431, 122.875))]
    for found, (cost, operation) in zip(result.details["optima"], published, strict=True):
        assert found["objective"] == pytest.approx(cost, abs=0.005)
        assert [found["decisions"][name] for name in OPERATION] == pytest.approx(operation, abs=0.01)


def test_the_first_order_design_misses_its_probability():
    result = untightened(study(0.9545, order=1), runs=10_000)
    assert (result.status, result.objective) == ("unverified", pytest.approx(118.708, abs=0.02))
    assert result.limits[0].achieved == pytest.approx(0.939, abs=0.007)


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("probability", "first_order", "exact"),
    [(0.6827, 114.239, 114.43), (0.9545, 118.708, 119.38), (0.9973, 123.036, 124.66)],
)
def test_the_series_reaches_the_designs_found_by_quadrature(probability, first_order, exact):
    result = untightened(study(probability))
    assert result.details["orders"][0]["objective"] == pytest.approx(first_order, abs=0.02)
    assert result.objective == pytest.approx(exact, abs=0.1)


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("probability", "spread", "cost", "back_off"),
    [
        (0.6827, 3.384, 113.870, (2788.1, 65.238)),
        (0.9545, 3.384, 118.224, (2755.6, 65.839)),
        (0.9973, 3.384, 122.961, (2727.0, 66.380)),
        (0.6827, 1.8396, 113.250, (2793.6, 65.130)),
        (0.9545, 1.8396, 115.293, (2776.5, 65.459)),
        (0.9973, 1.8396, 117.500, (2760.5, 65.752)),
    ],
)
def test_scenario_1(probability, spread, cost, back_off):
    result = untightened(study(probability, "scenario-1", order=1, holdup_spread=spread), starts=2)
    assert result.objective == pytest.approx(cost, abs=0.02)
    assert result.nominal["reactor_pressure"] == pytest.approx(back_off[0], abs=0.3)
    assert result.nominal["reactor_level"] == pytest.approx(back_off[1], abs=0.003)


@pytest.mark.full_size
def test_the_verified_design(tmp_path):
    done = commands.sdc("run", "tennessee-eastman", "--json", "--out", tmp_path / "run")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"]) == (0, "verified")
    assert 119.38 - 0.1 < result["objective"] < 119.38 * 1.005
    assert "reactor_pressure: series and plant" in (tmp_path / "run" / "report.html").read_text()

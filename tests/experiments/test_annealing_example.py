import json
from dataclasses import replace

import numpy as np
import pytest

import sdc
from experiments.annealing_example import study
from experiments.evidence.annealing import evaluations, example_gap
from sdc.optimize.annealing.samples import Sample
from sdc.studies.chance.estimators import bind
from sdc.studies.chance.resampling import Resampler
from tests import commands

BEST = {"y1": 3, "y2": 3, "x1": 1, "x2": 1}


@pytest.mark.parametrize(
    ("options", "design", "expected", "tolerance"),
    [
        ({}, BEST, 0.067698, 2e-4),
        ({"criterion": "spread"}, BEST, 0.059685, 1e-3),
        ({"cut": True}, BEST, 0.06691, 2e-4),
        ({"cut": True, "criterion": "spread"}, BEST, 0.05700, 1e-3),
        ({}, BEST | {"y2": 2}, 1.04675, 1e-3),
    ],
)
def test_closed_forms(options, design, expected, tolerance):
    result = study(**options).evaluate(design, runs=2**14, workers=1)
    assert result.objective == pytest.approx(expected, abs=tolerance)


def test_the_gap_is_the_closed_form():
    assert example_gap(BEST | {"y2": 2}) == pytest.approx(1.04675 - 0.067698, abs=1e-5)


@pytest.mark.parametrize(("size", "scatter"), [(32, 0.0030), (100, 0.0010)])
def test_scatter_of_a_latin_hypercubes_mean(size, scatter):
    estimator = bind(sdc.Sampling(), study()._problem, 100, np.random.default_rng(0))
    means = [Resampler(estimator, (), seed).judge(BEST, Sample(size, latin=True))[0].cost for seed in range(1000)]
    assert np.std(means) == pytest.approx(scatter, rel=0.15)


@pytest.mark.full_size
@pytest.mark.parametrize(("schedule", "error", "gap"), [("fixed", 0.05, 5e-4), ("published", 0.1, 2e-3)])
def test_one_long_chain(schedule, error, gap):
    search = sdc.Annealing(schedule, chains=1, candidates=13_200)
    design = replace(study(), search=search, verification_runs=32).run(workers=1).decisions
    assert design == pytest.approx(BEST, abs=error)
    assert example_gap(design) < gap


def test_the_default_saves_three_quarters():
    default, fixed = (study(schedule=schedule).run(workers=1) for schedule in ("growing", "fixed"))
    assert example_gap(default.decisions) <= min(example_gap(fixed.decisions), 1e-10)
    assert evaluations(default) <= 0.25 * evaluations(fixed)


def test_the_interval_covers_the_true_mean():
    example = study()
    results = (example.evaluate(BEST, runs=1024, seed=seed, workers=1) for seed in range(40))
    ends = np.array([result.details["objective_interval"]["ends"] for result in results])
    assert ((ends[:, 0] < 0.067698) & (ends[:, 1] > 0.067698)).sum() >= 34
    assert np.ptp(ends) < 0.01


def test_least_spread():
    design = study("spread").run(workers=1).decisions
    assert (design["y1"], design["y2"]) == (3, 3)


@pytest.mark.full_size
def test_through_the_command_line(tmp_path):
    done = commands.sdc("run", "annealing-example", "--out", tmp_path / "run", "--json")
    assert json.loads(done.stdout)["decisions"] == pytest.approx(BEST, abs=1e-5)
    assert "Sample size along the search" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")

"""A design that falls short gets the status, and the advice, that lead to a cure."""

import re
from dataclasses import replace

import pytest
import scipy.stats as st

import sdc
from sdc.uncertainty import confidence


def lag(load, sizes):
    """At rest, x = load / size."""
    plant = sdc.Plant("lag")
    x = plant.state("x")
    plant.ode(x, plant.disturbance("load", load.median()) - plant.parameter("size", 5.0) * x)
    return sdc.Codesign(
        plant,
        decisions={"size": sizes},
        controller=None,
        uncertainty={"load": load},
        limits=[sdc.Limit("x", upper=1, probability=0.99)],
        costs={"size": lambda v: v["size"]},
        initial="settled",
        duration=1,
        step=0.5,
    )


def test_a_study_that_only_the_index_finds_feasible_is_infeasible():
    """The load's 99 % quantile is 10, and the lognormal index puts it near 5."""
    study = lag(st.pareto(2), sdc.Range(1, 8))
    assert study.run(workers=1, budget=1, tighten=False).decisions["size"] < 7.5
    result = study.run(workers=1, budget=1)
    assert result.status == "infeasible"
    assert result.decisions["size"] == pytest.approx(8)


def test_the_runs_that_an_unconfirmed_design_is_told_to_take_confirm_it():
    study = lag(st.uniform(4, 1), sdc.Range(1, 8))
    design = {"size": 4.995}
    few = study.evaluate(design, runs=1000, workers=1)
    assert few.status == "unverified" and few.limits[0]["achieved"] > 0.99
    advised = re.search(r"needs about ([\d,]+) runs", " ".join(str(few).split()))[1]
    assert study.evaluate(design, runs=int(advised.replace(",", "")), workers=1).status == "verified"


@pytest.mark.parametrize(("probability", "achieved"), [(0.9, 0.93), (0.99, 0.995), (0.95, 1.0)])
def test_the_advised_runs_pass_nine_times_in_ten_by_the_binomial_distribution(probability, achieved):
    def power(runs):
        needed = next(k for k in range(1, runs + 1) if st.binom.sf(k - 1, runs, probability) <= 0.01 or k == runs)
        return st.binom.sf(needed - 1, runs, achieved)

    runs = confidence.runs_to_verify(probability, achieved)
    assert power(runs) >= 0.9
    assert achieved == 1 or power(runs // 2) < 0.9
    assert confidence.runs_to_verify(probability, probability) is None


def test_the_advised_runs_are_not_rounded_below_the_fewest_that_verify():
    """At 99.9 %, those are 4,603."""
    study = replace(lag(st.uniform(4, 1), 6.0), limits=[sdc.Limit("x", upper=1, probability=0.999)])
    assert "about 4,700 runs" in " ".join(str(study.evaluate(runs=100, workers=1)).split())

"""The gallery's references, which are found without sdc, against sdc's simulation of one design of each plant."""

import math

import pytest
from scipy.stats import binomtest

from experiments.evidence.gallery import averages, lags, noise, steps

ENTRIES = steps.ENTRIES | noise.ENTRIES | averages.ENTRIES | lags.ENTRIES
RUNS = 4000
STAGES = {"dampers": 3} | {f"feed {n}": -0.2 for n in range(3)} | {f"volume {n}": 15 + 5 * n for n in range(3)}
DESIGNS = {
    "vessel": {"mass": 2},
    "heavy load": {"mass": 3},
    "upsets": {"mass": 4},
    "jackets": {"mass": 3, "jacket": 0.5},
    "band": {"mass": 9},
    "priced peak": {"mass": 20},
    "draining tank": {"area": 8},
    "blender": {"content": -0.4, "cells": 4},
    "surge tank": {"area 0": 45, "gain.out 0": 2},
    "two tanks": {"area 0": 15, "area 1": 40, "gain.out 0": 4, "gain.out 1": 2},
    "regulator": {"gain.u": 3, "integral_time.u": 20},
    "buffer tank": {"recipe": -1.3, "volume": 10},
    "trains": {"trains": 8, "volume": 6, "lining": 0.7, "mass": 10},
    "skewed trains": {"trains": 8, "volume": 6, "lining": 0.7, "mass": 10},
    "stages": STAGES,
    "running dry": {"volume": 3},
    "two feeds": {"volume": 9, "share": 0.6},
}
SLOW = {"two tanks", "regulator", "buffer tank", "blender"}
NAMES = [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in ENTRIES]


@pytest.mark.parametrize("name", NAMES)
def test_the_references_agree_with_a_simulation(name):
    entry = ENTRIES[name]
    result = entry.study().evaluate(DESIGNS[name], runs=RUNS, seed=1, workers=1)
    shares = entry.true_shares(result.decisions)
    assert len(shares) == len(entry.asked())
    rows = result.limits[-len(shares) :] if shares else []
    for share, row in zip(shares, rows, strict=True):
        assert binomtest(round(row["achieved"] * RUNS), RUNS, share).pvalue > 1e-3
    cost = entry.true_cost(result.decisions) if entry.true_cost else result.objective
    assert cost == pytest.approx(result.objective, rel=0.03)
    assert entry.cheapest_for(shares) <= 1.001 * cost


@pytest.mark.parametrize("name", NAMES)
def test_a_certain_share_costs_no_less_than_the_one_asked(name):
    entry = ENTRIES[name]
    bare = entry.cheapest_for(entry.asked())
    assert 0 < bare < math.inf
    assert entry.cheapest(1.0) >= bare

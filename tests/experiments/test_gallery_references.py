"""The gallery's references, which are found without sdc, against sdc's simulation of one design of each plant."""

import math

import pytest
from scipy.stats import binomtest

from experiments.evidence.gallery import averages, lags, noise, pumps, realistic, steps
from experiments.evidence.gallery.realistic import compressors, diesel, intake, pretreatment, reactor

ENTRIES = steps.ENTRIES | noise.ENTRIES | averages.ENTRIES | lags.ENTRIES | pumps.ENTRIES | realistic.ENTRIES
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
    "worn pump": {"rating": 12.0},
    "ramping pump": {"rating": 11.5},
    "compressors": {"capacity": 20.0, "machines": 4, "volume": 50},
    "pretreatment": {
        "heater": 18,
        "temperature": 73,
        "boiler": 5800,
        "gain.steam": 600,
        "integral_time.steam": 20,
        "neutraliser": 24,
        "acid": 4.5,
        "pump": 130,
        "gain.caustic": 8,
        "integral_time.caustic": 25,
    },
    "diesel": {"volume": 3000, "sulphur": 9.2},
    "reactor": {"volume": 20, "temperature": 352, "A": 0.17},
    "intake": {"river share": 0.6, "volume": 1200, "dose": 16},
}


@pytest.mark.parametrize("name", ENTRIES)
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


@pytest.mark.parametrize("name", ENTRIES)
def test_a_certain_share_costs_no_less_than_the_one_asked(name):
    entry = ENTRIES[name]
    bare = entry.cheapest_for(entry.asked())
    assert 0 < bare < math.inf
    assert entry.cheapest(1.0) >= bare


@pytest.mark.parametrize("plant", [compressors, pretreatment, diesel, reactor, intake])
def test_every_limit_binds_at_a_realistic_optimum(plant):
    asked = plant.ENTRY.asked()
    assert plant.true_shares(plant.optimum(asked)[1]) == pytest.approx(asked, abs=1e-5)


def test_the_compressors_have_a_close_rival_of_another_kind():
    least, design = compressors.optimum([0.99])
    rival, _ = compressors.station(34.0, 3, compressors.DEMAND.ppf(0.99))
    assert (design["capacity"], design["machines"]) == (13, 8)
    assert rival / least == pytest.approx(1.02, abs=0.003)


def test_the_intake_has_two_basins():
    wells, even, river = (intake.works(blend, 0.95)[0] for blend in (0.05, 0.5, 0.95))
    assert even > wells
    assert wells / river == pytest.approx(1.04, abs=0.003)

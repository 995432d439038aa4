"""The two worked studies of operating cases."""

from dataclasses import replace

import numpy as np
import pytest

from experiments import bsm1_weather, recycle
from experiments.bsm1_influent import synthetic_weather
from plants import recycle_plant


@pytest.mark.parametrize("load", [0.5, 1.1])
def test_the_recycle_plant_keeps_its_overall_balances(load):
    steady = recycle_plant().steady_state(z=0.3, load=load)
    assert steady["holdup"] == pytest.approx(460 * load * (0.9 - 0.0105) / (0.34086 * 0.3))
    assert steady["recycle"] == pytest.approx(460 * load * (0.3 - 0.0105) / (0.95 - 0.3))


def test_a_recycle_plant_for_full_load_alone_fails_at_turndown_and_at_the_peak():
    result = recycle.study().evaluate({"vessel": 4200, "z": 0.35, "gain.holdup": 9500}, runs=1000)
    short = result.details["verification"]["short"]
    assert {"peak sensitivity ≤ 2 in turndown", "level ≤ 0.9 in peak"} <= set(short)
    assert not any("normal" in each for each in short)


def test_the_recycle_study_is_verified_and_names_what_sizes_it():
    """On this seed and budget the index ends in a basin with nothing feasible."""
    result = replace(recycle.study(), controller=recycle.structures()["constant composition"]).run(seed=3, budget=8)
    assert result.status == "verified" and result.objective - result.costs["sensors"] == pytest.approx(537e3, rel=0.02)
    assert (
        result.details["sizing"]["decisions"]["vessel"]["case"] == result.details["sizing"]["costs"]["column"] == "peak"
    )


@pytest.mark.full_size
@pytest.mark.parametrize(("spread", "needed"), [(0.0052, True), (0.02, False)])
def test_the_recycle_plant_needs_its_analyser_only_for_a_tight_composition(spread, needed):
    result = recycle.study(spread=spread).run()
    assert result.status == "verified" and len(result.tables["structures"]) == 4
    assert (result.decisions["controller"] == "constant composition") == needed == bool(result.costs["sensors"])


def test_made_up_rain_adds_water_and_no_load():
    dry, storm = (
        synthetic_weather(name).draw(np.random.default_rng(0), 1, 1 / 96, 14 * 96, "d") for name in ("dry", "storm")
    )
    assert storm["Q0"].values.max() > 2 * dry["Q0"].values.max()
    assert storm["Q0"].values * storm["SNH0"].values == pytest.approx(dry["Q0"].values * dry["SNH0"].values)


def test_the_steady_state_of_bsm1_is_found_where_one_long_leg_across_its_kinks_fails():
    design = {
        "anoxic": 2093.139262510226,
        "aerobic": 3376.128054522533,
        "area": 3027.5823972632343,
        "waste": 179.56098785069977,
        "kla": 358.70150261859015,
        "oxygen": 2.9922696876880326,
        "nitrate": 3.0,
    }
    study = bsm1_weather.study()
    problem = study._problem
    own = problem.case.own_design(study._space.complete(design))
    assert 43_414 < problem.nominal(own, problem.steady(own))["Qa"] < 43_803  # those of its neighbours

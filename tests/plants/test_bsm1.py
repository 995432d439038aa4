"""BSM1 against the benchmark's published results, and against its balances."""

import numpy as np
import pytest

import sdc
from experiments import bsm1_protocol as protocol
from experiments.evidence.bsm1 import CRITERIA, DYNAMIC, STATES, STEADY, steady_state
from plants import bsm1_plant
from plants.bsm1.flowsheet import OPEN_LOOP


@pytest.mark.parametrize("control", STEADY)
def test_the_published_steady_states(control):
    steady = steady_state(control)
    assert [steady[name] for name in STATES] == pytest.approx(STEADY[control], rel=1e-4)
    assert steady["KLa5"] == pytest.approx(84 if control == "open" else 131.651, rel=1e-4)


@pytest.mark.parametrize("lags", [False, True])
def test_the_whole_plant_and_its_criteria_in_the_open_loop(lags):
    plant = bsm1_plant(lags=lags)
    steady = plant.steady_state(**OPEN_LOOP)
    assert len(plant.rates()) == 145 + lags * (5 * 2 + 2 + 8 + 8)
    assert [steady[name] for name in ("AE", "PE", "ME", "EC")] == pytest.approx([3341.4, 388.17, 240, 0], rel=1e-4)
    assert steady["SP"] == pytest.approx(385 * 6393.96 / 1000, rel=1e-4)
    assert [steady[name] for name in ("oxygen", "nitrate", "ammonia")] == pytest.approx([0.49094, 3.6619, 1.7334], 1e-4)


def test_sludge_production_is_the_waste_plus_the_growth_of_the_stock():
    plant, rng = bsm1_plant(), np.random.default_rng(0)
    steady = plant.steady_state(**OPEN_LOOP)
    start = {name: steady[name] * rng.uniform(0.7, 1.3) for name in plant.rates()}
    rates, volumes = plant.rates(**start, **OPEN_LOOP), [1000, 1000, 1333, 1333, 1333]
    tanks = sum(0.75 * V * rates[f"{c}{n}"] for n, V in enumerate(volumes, 1) for c in ("XI", "XS", "XBH", "XBA", "XP"))
    stock = tanks + 1500 * 0.4 * sum(rates[f"X_{m}"] for m in range(1, 11))
    plant.ode(plant.state("produced"), plant["SP"])
    assert plant.rates(**start, **OPEN_LOOP)["produced"] == pytest.approx((385 * start["X_10"] + stock) / 1000)


def test_external_carbon_removes_nitrate_at_a_price():
    plant = bsm1_plant(carbon=[1])
    plain, dosed = (plant.steady_state(**OPEN_LOOP, carbon1=flow) for flow in (0, 1))
    assert dosed["nitrate"] < plain["nitrate"] - 1 and dosed["EC"] == 400
    assert plant.rates(carbon1=1)["SS1"] - plant.rates(carbon1=0)["SS1"] == pytest.approx(400_000 / 1000)


@pytest.mark.parametrize("arguments", [{"air": ["kla"] * 3}, {"air": "kla"}, {"carbon": [0]}, {"carbon": 1}])
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(sdc.InputError, match=next(iter(arguments))):
        bsm1_plant(**arguments)


@pytest.mark.full_size
@pytest.mark.parametrize(("control", "weather"), DYNAMIC)
def test_the_results_in_each_weather(third_party, control, weather):
    found = protocol.criteria(protocol.run(control, protocol.weeks(third_party / "influent", weather)))
    for name, expected in zip(CRITERIA, DYNAMIC[control, weather], strict=True):
        share = 1e-3 if name in ("EQI", "OCI", "AE", "SP") else 1e-2
        assert found[name] == pytest.approx(expected, abs=1 if "over" in name else share * expected), name
    assert found["ME"] == pytest.approx(240)
    if weather == "dry" and control != "open":
        errors = [0.588, 1.435] if control == "PI" else [0.248, 1.243]
        assert [found["IAE SO5"], found["IAE SNO2"]] == pytest.approx(errors, rel=0.1)


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"anoxic": 3000, "aerobic": 6000, "area": 1800, "oxygen": 1.5}, {"EQI": 4840.4, "OCI": 16635.6, "TN over": 0}),
        ({"muA": 0.475, "bA": 0.06, "KNH": 1.5}, {"EQI": 7062.6, "SNH": 4.732}),
    ],
)
def test_other_plants_agree_with_a_separate_implementation(third_party, changes, expected):
    found = protocol.criteria(protocol.run("ideal PI", protocol.weeks(third_party / "influent", "dry"), **changes))
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-2 if name == "SNH" else 1e-3), name

"""The same batch gets the same policy, however it is written."""

import casadi as ca
import pytest
import scipy.stats as st

import sdc


def solved(mol=1.0, hour=1.0, kelvin=1.0, datum=0.0, money=1.0, fee=0.0, zero=False, order=1, algebraic=False):
    """A dosed and cooled reaction, written with `mol` units to the kmol and so on. Returns figures in the plain units.

    `datum` is what the temperatures read at 300 K, `fee` a constant cost, and `zero` puts each limit on a deviation.
    """
    plant = sdc.Plant("dosing")
    start = {"reagent": 0.0, "made": 0.0, "temperature": datum}
    bounds = {"dose": (0, 2 * mol / hour), "jacket": (datum - 10 * kelvin, datum + 10 * kelvin)}
    v = {name: plant.state(name) for name in list(start)[::order]}
    v |= {name: plant.input(name, bounds=bounds[name]) for name in list(bounds)[::order]}
    v |= {name: plant.parameter(name, 1.0) for name in ["k", "cooling"][::order]}
    rise, jacket = (v["temperature"] - datum) / kelvin, (v["jacket"] - datum) / kelvin
    rate = v["k"] * ca.exp(rise / 40) * v["reagent"] * (1.2 - v["made"] / mol)
    if algebraic:
        explicit, rate = rate, plant.algebraic("rate", 0.5 * mol / hour)
        plant.equation(rate - explicit)
    plant.ode(v["reagent"], v["dose"] - rate)
    plant.ode(v["made"], rate)
    plant.ode(v["temperature"], kelvin * (100 * rate / mol - v["cooling"] * (rise - jacket)))
    hottest, least, most = datum + 20 * kelvin, mol, 0.3 * mol
    plant.output("excess", v["temperature"] - hottest)
    plant.output("surplus", v["made"] - least)
    limit = sdc.Limit("excess" if zero else "temperature", upper=0 if zero else hottest, probability=0.8)
    end_limits = [
        sdc.Limit("surplus" if zero else "made", lower=0 if zero else least, probability=0.8),
        sdc.Limit("reagent", upper=most, probability=0.8),
    ]
    uncertainty = {"k": st.norm(4 / hour, 0.2 / hour), "cooling": st.uniform(2.6 / hour, 0.8 / hour)}
    sensors = {"temperature": st.norm(0, 0.2 * kelvin), "made": st.norm(0, 0.01 * mol)}
    result = sdc.BatchOperation(
        plant,
        initial=start,
        duration=sdc.Range(0.5 * hour, 10 * hour),
        intervals=3,
        uncertainty=dict(list(uncertainty.items())[::order]),
        limits=[limit],
        end_limits=end_limits[::order],
        costs={"time": lambda v: money * (fee + v["duration"] / hour)},
        sensors=dict(list(sensors.items())[::order]),
        sensor_sets=[["made"]],
        updates=1,
        runs=10,
        verification_runs=50,
    ).run(workers=1, seed=1)
    recipe, policies = result.tables["recipe"], result.details["policies"]
    return {
        "verdict": (result.status, list(policies), len(result.details["verification"]["rounds"])),
        "cost": result.objective / money - fee,
        "duration": result.decisions["duration"] / hour,
        "dose": (recipe["dose"] * hour / mol).tolist(),
        "jacket": ((recipe["jacket"] - datum) / kelvin / 10).tolist(),
        "predicted": [each["predicted_deviation"] / money for each in policies.values()],
    }


@pytest.fixture(scope="module")
def plain():
    return solved()


@pytest.mark.parametrize(
    "form",
    [
        {"mol": 1e-9, "hour": 3600, "kelvin": 1e3, "money": 1e-6},
        pytest.param({"mol": 1e6, "hour": 1e-3, "kelvin": 1e-4, "money": 1e6}, marks=pytest.mark.full_size),
        {"datum": 1e4, "fee": 1e3},
        {"zero": True, "mol": 1e-6},
        {"order": -1},
        pytest.param({"algebraic": True, "mol": 1e-9}, marks=pytest.mark.full_size),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_policy_does_not_depend_on_how_the_batch_is_written(plain, form):
    found = solved(**form)
    assert found.pop("verdict") == plain["verdict"]
    assert plain["verdict"][0] == "verified"
    for name, value in found.items():
        assert value == pytest.approx(plain[name], rel=1e-3, abs=1e-3), name

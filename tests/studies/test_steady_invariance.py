"""The same steady-state problem gets the same design, however it is written."""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import pytest
import scipy.stats as st
from scipy.special import lambertw

import sdc


@dataclass(frozen=True)
class Writing:
    """A temperature is written as `unit` × (kelvin − `datum`), and money as `money` × (amount + `overhead`)."""

    unit: float = 1.0
    datum: float = 0.0
    money: float = 1.0
    overhead: float = 0.0
    reverse: bool = False

    def hot(self, kelvin):
        return self.unit * (kelvin - self.datum)

    def kelvin(self, written):
        return written / self.unit + self.datum

    def order(self, entries):
        entries = list(entries.items() if isinstance(entries, dict) else entries)
        return entries[::-1] if self.reverse else entries


WRITINGS = {
    "small units": Writing(unit=1e-6, money=1e-9),
    "large units": Writing(unit=1e6, money=1e9),
    "a far datum": Writing(datum=-1e4, overhead=1e5),
    "a limit of zero": Writing(unit=1e-6, datum=350),
    "reversed": Writing(reverse=True),
}
writings = pytest.mark.parametrize("writing", WRITINGS.values(), ids=WRITINGS)


def reactor(w):
    """A cooled reactor whose temperature and conversion both bind."""
    plant = sdc.Plant("reactor")
    values = {"volume": 2 * w.unit, "jacket": w.hot(320), "feed": w.hot(330), "activity": 1.0}
    v = {name: plant.parameter(name, value) for name, value in w.order(values)}
    v |= {name: plant.state(name, guess) for name, guess in w.order({"hot": w.hot(345), "left": 0.2})}
    hot = w.kelvin(v["hot"])
    rate = v["activity"] * v["volume"] / w.unit * ca.exp((hot - 350) / 40) * v["left"]
    heat = w.kelvin(v["feed"]) - hot + 30 * rate + 2 * (w.kelvin(v["jacket"]) - hot)
    for name, change in w.order({"hot": w.unit * heat, "left": 1 - v["left"] - rate}):
        plant.ode(v[name], change)
    return plant


def arguments(w, probability):
    decisions = {"volume": sdc.Range(0.5 * w.unit, 20 * w.unit), "jacket": sdc.Range(w.hot(300), w.hot(380))}
    uncertainty = {"feed": st.norm(w.hot(330), 4 * w.unit), "activity": st.lognorm(0.15)}
    limits = [
        sdc.Limit("hot", upper=w.hot(350), probability=probability),
        sdc.Limit("left", upper=0.2, probability=probability),
    ]
    costs = {
        "vessel": lambda v: w.money * (v["volume"] / w.unit) ** 2,
        "cooling": lambda v: w.money * (w.overhead + (380 - w.kelvin(v["jacket"])) ** 2 / 200),
    }
    named = {"decisions": decisions, "uncertainty": uncertainty, "costs": costs}
    return {name: dict(w.order(each)) for name, each in named.items()} | {"limits": w.order(limits)}


def plain(w, decisions):
    return [decisions["volume"] / w.unit, w.kelvin(decisions["jacket"]) - 300]


@cache
def chance(w, **more):
    study = sdc.ChanceDesign(
        reactor(w), **arguments(w, 0.95), method=sdc.Series(2), runs=16_384, verification_runs=4000, **more
    )
    result = study.run(workers=1, seed=3, candidates=2)
    assert result.status == "verified" and not result.details["warnings"]
    return plain(w, result.decisions)


@pytest.mark.slow_variants
@writings
def test_a_chance_design(writing):
    assert chance(writing) == pytest.approx(chance(Writing()), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("writing", [Writing(1e-6, 350, 1e9, 1e3, reverse=True)])
def test_a_joint_chance_design(writing):
    assert chance(writing, joint_probability=0.95) == pytest.approx(chance(Writing(), joint_probability=0.95), rel=1e-3)


@cache
def risk(w):
    study = sdc.RiskDesign(reactor(w), **arguments(w, 0.95), runs=512, verification_runs=2000, loss_runs=0)
    result = study.run(workers=1, seed=3)
    assert result.status == "verified" and len(result.details["active"]) == 2
    others = [plain(w, result.details["designs"][name]["decisions"]) for name in ("nominal", "quantile")]
    return [*plain(w, result.decisions), *others[0], *others[1], result.details["cost_of_uncertainty"] / w.money]


@pytest.mark.slow_variants
@writings
def test_a_risk_design(writing):
    assert risk(writing) == pytest.approx(risk(Writing()), rel=1e-3)


@cache
def experiment(w):
    bench = sdc.Plant("bench")
    values = {"feed": w.hot(330), "activity": 1.0, "time": w.unit}
    v = {name: bench.parameter(name, value) for name, value in w.order(values)}
    bench.output("inlet", v["feed"])
    bench.output("rest", ca.exp(-v["activity"] * v["time"] / w.unit))
    sensors = {"inlet": st.norm(0, w.unit), "rest": st.norm(0, 0.01)}
    settings = {"time": sdc.Range(0.1 * w.unit, 4 * w.unit)}
    result = sdc.ExperimentDesign(
        reactor(w),
        experiment=sdc.Experiment(bench, settings=settings, sensors=dict(w.order(sensors))),
        **arguments(w, None),
        criterion="determinant",
        compare=["economic"],
        candidates=5,
        verification_runs=0,
    ).run(workers=1, seed=3)
    choices = [result.details["choices"][name]["decisions"]["time"] / w.unit for name in ("determinant", "economic")]
    return [*choices, result.details["worth"] / w.money, *plain(w, result.details["process"]["decisions"])]


@pytest.mark.slow_variants
@writings
def test_an_experiment_design(writing):
    assert experiment(writing) == pytest.approx(experiment(Writing()), rel=1e-3)
    assert experiment(writing)[0] == pytest.approx(1 / st.lognorm(0.15).mean(), rel=1e-3)  # D-optimal: one lifetime


@pytest.mark.slow_variants
@pytest.mark.parametrize("kind", [sdc.ChanceDesign, sdc.RiskDesign])
@pytest.mark.parametrize(("guess", "low", "high"), [(0.99, 0.0005, 0.012), (0.01, 0.01, 0.15)], ids=["hot", "cold"])
def test_the_guess_picks_the_branch_even_if_the_middle_design_has_only_the_other(kind, guess, low, high):
    plant = sdc.Plant("ignition")
    x, damkohler = plant.state("x", guess, bounds=(0, 1)), plant.parameter("damkohler", 0.02)
    plant.ode(x, plant.parameter("activity", 1.0) * damkohler * (1 - x) * ca.exp(8 * x) - x)
    study = kind(
        plant,
        decisions={"damkohler": sdc.Range(low, high)},
        uncertainty={"activity": st.norm(1, 0.01)},
        costs={"size": lambda v: v["damkohler"]},
    )
    found = study.evaluate({"damkohler": 0.0115}, runs=50, workers=1).nominal["x"]
    assert found == pytest.approx(guess, abs=0.03) and found == pytest.approx(0.0115 * (1 - found) * ca.exp(8 * found))


@pytest.mark.slow
def test_a_risk_design_reaches_steady_states_many_decades_from_its_anchor():
    plant = sdc.Plant("lambert")
    w, size = plant.algebraic("w", 0.1), plant.parameter("size", 90.0)
    plant.equation(w * ca.exp(w) - plant.parameter("gain", 1.0) * size)
    study = sdc.RiskDesign(
        plant,
        decisions={"size": sdc.Range(1e-4, 1e5, log=True)},
        uncertainty={"gain": st.norm(1, 0.01)},
        costs={"miss": lambda v: (v["w"] - 8) ** 2},
    )
    found = study.evaluate({"size": 5e4}, runs=50, workers=1)
    assert found.nominal["w"] == pytest.approx(lambertw(5e4).real)
    assert found.details["designs"]["nominal"]["decisions"]["size"] == pytest.approx(8 * ca.exp(8), rel=1e-4)

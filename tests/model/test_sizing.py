"""Declaring bounds and rates that are formulas of parameters, and what is asked of them outside a co-design."""

import copy
import math
import pickle

import casadi as ca
import pytest
import scipy.stats as st

import sdc
from sdc.model.plant import freeze
from sdc.model.sizing import IMPOSSIBLE, limits_at
from sdc.studies.fingerprint import describe


def drum(limits=lambda p: {"bounds": (0, p["size"])}):
    plant = sdc.Plant("drum")
    level, feed = plant.state("level"), plant.disturbance("feed", 2.0)
    plant.parameter("size", 5.0)
    plant.parameter("spare", 5.0)
    plant.input("valve", guess=0.0)
    plant.ode(level, feed - plant.input("pump", **limits(plant)) * level - plant["valve"])
    return plant


def test_a_steady_state_keeps_the_bound_of_its_own_parameters():
    assert drum().steady_state(valve=0, level=0.25, size=8)["pump"] == pytest.approx(8)
    for asked in ({"level": 0.25}, {"pump": 8}):
        with pytest.raises(sdc.SolverError, match="needs pump = 8, outside its bounds of 0 to 7") as caught:
            drum().steady_state(valve=0, size=7, **asked)
        assert caught.value.reason == "steady input outside its bounds"


def test_values_that_reverse_the_bounds_are_named():
    with pytest.raises(sdc.SolverError, match="bounds= of 'pump' are 0 to -1 at size = -1") as caught:
        drum().steady_state(valve=0, pump=1, size=-1)
    assert caught.value.reason == IMPOSSIBLE


def test_vectors_choices_and_constant_expressions():
    plant = sdc.Plant("station")
    sizes = plant.parameter("size", [2, 4], size=2)
    speed = plant.choice("drive", ["slow", "fast"])({"slow": 0.5, "fast": 3.0})
    plant.input("pump", bounds=([ca.SX(1), -sizes[0]], sizes), max_rate=speed * sizes, size=2)
    plant.input("plain", bounds=(ca.SX(0), 2 * ca.SX(3)))
    model = freeze(plant)
    assert [limits_at(model, name, model.defaults()) for name in model.names("input")] == [
        (1, 1, 2),
        (2, -2, 4),
        (math.inf, 0, 6),
    ]
    assert model.defaults()[:3].tolist() == [1.5, 1, 3]
    assert list(model.sized) == ["pump[0]", "pump[1]"]


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (lambda p: {"bounds": (0, p["level"])}, "upper bound of 'pump' depends on 'level', which is no parameter"),
        (lambda p: {"bounds": (p["valve"], 9)}, "lower bound of 'pump' depends on 'valve'"),
        (lambda p: {"max_rate": p["feed"] * p["size"]}, "max_rate= of 'pump' depends on 'feed'"),
        (lambda p: {"max_rate": p.delayed(p["size"], 1.0)}, "depends on 'delayed"),
        (lambda p: {"bounds": (0, drum()["size"])}, "a symbol from another plant"),
        (lambda p: {"bounds": (0, ca.MX.sym("size"))}, "casadi.MX"),
        (lambda p: {"bounds": (0, ca.vertcat(p["size"], 1))}, "has 2 entries"),
        (lambda p: {"bounds": p["size"]}, "must be a pair"),
        (lambda p: {"bounds": (6, p["size"])}, "are 6 to 5 at size = 5"),
        (lambda p: {"bounds": (0, ca.sqrt(-p["size"]))}, "are 0 to nan at size = 5"),
        (lambda p: {"bounds": (0, p["size"] * math.sqrt(p["size"]))}, "contains NaN"),
        (lambda p: {"bounds": ("0", p["size"])}, "must be a finite number"),
        (lambda p: {"max_rate": p["size"] - 5}, "max_rate= of 'pump' is 0 at size = 5"),
        (lambda p: {"bounds": (0, p["size"]), "max_rate": -1}, "must be positive"),
    ],
)
def test_mistakes_are_named(limits, words):
    with pytest.raises(sdc.InputError, match=words):
        drum(limits)


def test_a_fingerprint_sees_each_edit_and_survives_a_copy():
    edits = [
        lambda p: {},
        lambda p: {"bounds": (0, p["size"])},
        lambda p: {"bounds": (0, p["spare"])},
        lambda p: {"bounds": (0, 2 * p["size"])},
        lambda p: {"bounds": (0, 3 * p["size"])},
        lambda p: {"bounds": (0, p["size"] / p["spare"])},
        lambda p: {"bounds": (0, p["spare"] / p["size"])},
        lambda p: {"bounds": (0, None), "max_rate": p["size"]},
    ]
    plants = [drum(lambda p, edit=edit: edit(p) | {"guess": 1.0}) for edit in edits]
    assert len(set(map(describe, plants))) == len(edits)
    sized = plants[5]
    assert describe(pickle.loads(pickle.dumps(sized))) == describe(copy.copy(sized)) == describe(sized)


def steady(kind, plant, **more):
    return kind(
        plant,
        decisions={"pump": sdc.Range(1, 4), "valve": 0.0},
        uncertainty={"feed": st.norm(2, 0.1)},
        costs={"power": lambda v: v["pump"]},
        **more,
    )


def experiment(plant):
    return sdc.Experiment(plant, settings={"pump": sdc.Range(1, 4), "valve": 0.0}, sensors={"level": st.norm(0, 0.1)})


def batch(plant):
    return sdc.BatchOperation(plant, initial={"level": 1.0}, duration=sdc.Range(1, 2), intervals=2)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("ChanceDesign", lambda plant: steady(sdc.ChanceDesign, plant)),
        ("RiskDesign", lambda plant: steady(sdc.RiskDesign, plant)),
        ("ExperimentDesign", lambda p: steady(sdc.ExperimentDesign, p, experiment=experiment(drum(lambda _: {})))),
        ("An Experiment", experiment),
        ("BatchOperation", batch),
    ],
)
def test_other_studies_refuse_such_a_bound(name, make):
    with pytest.raises(sdc.InputError, match=f"{name} takes only numbers.*upper bound of 'pump'.*'size'.*Limit"):
        make(drum())


def test_a_rate_is_refused_by_a_batch_and_means_nothing_at_a_steady_state():
    plant = drum(lambda p: {"bounds": (0, 5), "max_rate": p["size"]})
    with pytest.raises(sdc.InputError, match=r"BatchOperation takes only a number in max_rate=.*Limit"):
        batch(plant)
    assert steady(sdc.ChanceDesign, plant).evaluate({"pump": 2}, runs=100, workers=1).objective == pytest.approx(2)

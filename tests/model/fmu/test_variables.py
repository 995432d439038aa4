"""What an FMU's variables become, and its derivatives against those of the same plant written by hand."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.model.plant import freeze
from tests.model.fmu import tanks

both = pytest.mark.parametrize("version", [2, 3])


@pytest.mark.slow_variants
@both
def test_names_units_bounds_and_start_values(version):
    model = freeze(tanks.imported(version))
    found = {v.name: (v.role, v.value, v.unit, v.bounds) for v in model.variables}
    assert (model.name, model.time_unit) == ("tank", "h")
    assert found["level"] == ("state", 1.0, "m", (0, np.inf))  # its start is computed, and its type has the rest
    assert found["valve"] == ("input", 0.5, "", (0, 1))
    assert found["feed"][:3] == ("disturbance", 2.0, "m³/h")
    assert found["area"] == ("parameter", 5.0, "m²", (0, np.inf))
    assert found["cell[1].volume"][::2] == ("output", "m³")


@both
def test_parameters_that_are_set_before_initialisation_take_effect(version):
    steady = tanks.imported(version).steady_state(valve=0.4, k=3, area=2)
    level = (2 / (3 * 0.4)) ** 2
    assert steady["level"] == pytest.approx(level, rel=1e-10)
    assert steady["pipe.conductance"] == 3
    assert steady["cell[1].volume"] == pytest.approx(2 * level)
    assert (steady["gauge.reading"], steady["pipe.opening"]) == (steady["level"], 0.4)


def test_arrays_are_vectors():
    plant = tanks.imported(3)
    steady = plant.steady_state(valve=0.5, shares=[0.1, 0.9])
    assert [steady["parts[0]"], steady["parts[1]"]] == pytest.approx([0.2, 1.8])
    assert len(plant["parts"]) == 2


@pytest.mark.slow
@both
def test_resources_are_found(version):
    assert tanks.imported(version, "RESOURCE").steady_state(valve=0.5)["level"] == pytest.approx(0.25)


@pytest.mark.slow_variants
@both
@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("nozzles", "keeps its start value, 3"),
        ("first_level", "only sets the start values"),
        ("pipe.conductance", "is computed by the FMU"),
        ("pipe.opening", "another name of 'valve'"),
        ("clock", "depends on time"),
    ],
)
def test_what_cannot_be_decided_says_why(version, name, why):
    with pytest.raises(sdc.InputError, match=f"'{name}' in decisions=.*{why}"):
        tanks.study(tanks.imported(version), decisions={name: sdc.Range(1, 2), "valve": 0.5})


def test_a_computed_parameter_cannot_be_uncertain():
    with pytest.raises(sdc.InputError, match="is computed by the FMU"):
        tanks.study(tanks.imported(), uncertainty={"pipe.conductance": st.norm(4, 0.1)})


def test_outputs_narrows_the_local_variables():
    plant = tanks.imported(outputs=["der(level)", "gauge.reading"])
    assert freeze(plant).names("output") == ("der(level)", "outflow", "gauge.reading")
    with pytest.raises(sdc.InputError, match="Name it in outputs="):
        plant["cell[1].volume"]


def test_inputs_adds_what_the_fmu_does_not_say():
    plant = tanks.imported(inputs={"pipe.opening": {"bounds": (0.1, 0.9), "max_rate": 0.2, "delay": 0.5}})
    valve = freeze(plant).variable("valve")
    assert (valve.bounds, valve.max_rate, valve.delay) == ((0.1, 0.9), 0.2, 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"disturbances": ["fed"]}, "Did you mean 'feed'"),
        ({"disturbances": "feed"}, "must be a list"),
        ({"disturbances": ["level"]}, "Unknown variable 'level' in disturbances="),
        ({"disturbances": ["nozzles"]}, "has the type Integer"),
        ({"disturbances": ["first_level"]}, "only sets the start values"),
        ({"inputs": {"area": {}}}, "Unknown variable 'area' in inputs="),
        ({"inputs": {"valve": (0, 1)}}, "must be a dictionary"),
        ({"inputs": {"valve": {"rate": 1}}}, "Did you mean 'max_rate'"),
        ({"outputs": ["volume"]}, "Unknown variable 'volume' in outputs="),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sdc.InputError, match=message):
        sdc.Plant.from_fmu(tanks.build(), **arguments)


def test_a_dependency_that_is_not_declared_is_found(tmp_path):
    path = tanks.edited(tmp_path / "wrong.fmu", 'dependencies="1 3 4"', 'dependencies="1"')
    assert sdc.Plant.from_fmu(path, ["feed"]).linearize(valve=0.5).B[0, 0] == pytest.approx(-0.8)


def test_a_plant_can_be_added_to_copied_and_pickled():
    plant = tanks.imported()
    plant.output("head", plant.table(plant["outflow"], [0, 4], [0, 10]) + plant["cell[1].volume"])
    for twin in (plant, copy.deepcopy(plant), pickle.loads(pickle.dumps(plant))):
        assert twin.steady_state(valve=0.5)["head"] == pytest.approx(10)


@pytest.fixture(scope="module")
def derivatives():
    """For the FMU and the plant by hand: the rate's gradient by reverse mode, its Hessian, and a third derivative."""
    functions = []
    for plant in (tanks.imported(), tanks.written()):
        argument, rate, _, _ = freeze(plant).symbols()
        hessian, gradient = ca.hessian(rate, argument)
        third = ca.jtimes(hessian[0, 0], argument, ca.DM.ones(argument.numel()))
        functions.append(ca.Function("derivatives", [argument], [gradient, hessian, third]))
    return functions


@given(some.floats(0.2, 5), some.floats(0.1, 0.9), some.floats(1, 10), some.floats(2, 6))
def test_derivatives_of_three_orders(derivatives, level, valve, area, k):
    ours, exact = (function([level, valve, 2.0, area, k]) for function in derivatives)
    for found, expected, tolerance in zip(ours, exact, (1e-8, 1e-5, 1e-2), strict=True):
        assert np.abs(found - expected).max() <= tolerance * max(np.abs(expected).max(), 0.1)


@pytest.mark.slow
def test_a_slope_on_a_bound_is_one_sided():
    linear = tanks.imported().linearize(valve=1.0)
    assert linear.B[0, 0] == pytest.approx(tanks.written().linearize(valve=1.0).B[0, 0], rel=1e-8)

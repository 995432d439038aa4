"""Vectors, tables, guarded roots and copies of a plant."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from sdc.model.plant import freeze
from sdc.model.symbolic import rewriting
from sdc.studies.fingerprint import describe, equations


def cascade(delay=0.5):
    plant = sdc.Plant("cascade")
    level = plant.state("level", guess=[1, 2, 3], unit="m", bounds=(0, [9, 9, None]), size=3)
    flow = plant.algebraic("flow", size=3)
    plant.equation(flow - plant.parameter("k", np.array([1, 2, 4]), size=3) * level)
    plant.ode(level, ca.vertcat(plant.delayed(plant.input("feed"), delay), flow[:-1]) - flow)
    plant.output("twice", [2 * each for each in level])
    return plant


def test_a_vector_is_its_scalars():
    plant = cascade()
    steady = plant.steady_state(feed=4, k=[1, 2, 8])
    assert [steady[f"twice[{i}]"] for i in range(3)] == pytest.approx([8, 4, 1])
    assert freeze(plant).variable("level[2]").bounds == (0, np.inf)
    assert plant.rates(level=1, feed=3, **{"level[2]": 0}) == {"level[0]": 2, "level[1]": -1, "level[2]": 2}
    assert plant.rates(flow=[1, 1, 1], feed=3)["level[0]"] == 2
    assert ca.is_equal(plant["level"][1], plant["level[1]"]) and "flow" in plant


def test_copies_and_pickles_can_be_added_to():
    plant = cascade()
    for other in (pickle.loads(pickle.dumps(plant)), copy.deepcopy(plant), copy.copy(plant)):
        assert describe(other) == describe(plant)
        other.output("total", ca.sum1(other["level"]))
        assert other.steady_state(feed=4)["total"] == pytest.approx(7)
    assert "total" not in plant


def test_checkpoints_and_comparisons_tell_dead_times_apart():
    assert describe(cascade(1)) != describe(cascade(2))
    assert equations(freeze(cascade(1))) != equations(freeze(cascade(2)))


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(seed=some.integers(0, 1000), count=some.integers(2, 30))
def test_a_table_is_numpys_interpolation(seed, count):
    rng, plant = np.random.default_rng(seed), sdc.Plant("table")
    points, values = np.cumsum(rng.uniform(0.01, 1, count)) - 3, rng.normal(size=count)
    x = plant.parameter("x", [*rng.uniform(-5, 15, 8), *points[[0, -1]]], size=10)
    plant.output("y", plant.table(x, points, values))
    found = np.array(list(plant.steady_state().values()))
    np.testing.assert_allclose(found[10:], np.interp(found[:10], points, values), atol=1e-12)


@pytest.mark.parametrize("grid", [[[0, 1 / 3, 2, 5]], [[0, 1, 3], [-1, 0.5]]])
def test_a_linear_interpolant_becomes_arithmetic_with_its_values(grid):
    rng, plant = np.random.default_rng(0), sdc.Plant("map")
    function = ca.interpolant("map", "linear", grid, rng.normal(size=2 * np.prod([len(axis) for axis in grid])))
    plant.output("y", function(plant.parameter("x", 0, size=len(grid))))
    model = freeze(plant)
    assert ca.OP_CALL not in rewriting.operations(model.function)
    for point in rng.uniform(-2, 7, (20, len(grid))):
        np.testing.assert_allclose(model.function(point)[2], function(point), atol=1e-12)


@pytest.mark.parametrize(
    "overflow",
    [
        lambda h, p: ca.sqrt(ca.fmax(h - 2, 0)),
        lambda h, p: ca.sqrt(2 * 9.81 * ca.fmax(0, h - 2)),
        lambda h, p: (h - ca.fmin(h, 2)) ** 0.5,
        lambda h, p: ca.fmax(h - 2, 0) ** p.parameter("n", 0.6),
        lambda h, p: ca.sqrt(p.table(h, [2, 3], [0, 1])),
        lambda h, p: ca.if_else(h > 2, ca.sqrt(h - 2), 0),
    ],
)
def test_a_dry_overflow_has_no_slope(overflow):
    plant = sdc.Plant("tank")
    level = plant.state("level")
    plant.ode(level, plant.input("inflow") - level - overflow(level, plant))
    assert plant.steady_state(inflow=0.5)["level"] == pytest.approx(0.5)
    assert plant.linearize(inflow=0.5).A.item() == -1
    point = freeze(plant).defaults() + 2.5
    assert freeze(plant).function(point)[0] == freeze(plant, as_written=True).function(point)[0]


MISTAKES = {
    "2 entries for a vector of 3": lambda p: p.state("y", [1, 2], size=3),
    "For a vector, add size=": lambda p: p.parameter("y", [1, 2]),
    "size= of 'y' must be a whole number": lambda p: p.state("y", size=0),
    r"'x\[1\]' is used twice": lambda p: p.parameter("x[1]", 1),
    "'x' is used twice": lambda p: p.output("x", 1),
    "3 entries for 2 states": lambda p: p.ode(p["x"], [1, 2, 3]),
    "is a 2 × 2 matrix": lambda p: p.output("y", p["x"] @ p["x"].T),
    "Did you mean 'x'": lambda p: p["X"],
    "must increase, but 1 follows 1": lambda p: p.table(p["x"], [0, 1, 1], [1, 2, 3]),
    "3 points and 2 values": lambda p: p.table(p["x"], [0, 1, 2], [1, 2]),
    "not finite": lambda p: p.table(p["x"], [0, 1], [1, np.inf]),
    "casadi.MX": lambda p: p.output("y", ca.MX.sym("y")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    plant = sdc.Plant("new")
    plant.state("x", size=2)
    with pytest.raises(sdc.InputError, match=message):
        MISTAKES[message](plant)


def test_a_vector_is_still_a_casadi_column():
    plant = sdc.Plant("algebra")
    x = plant.parameter("x", [1, 2], size=2)
    forms = [np.eye(2) @ x, np.ones(2) * x, np.exp(np.log(x)), ca.substitute(x, x, x), ca.jacobian(ca.dot(x, x), x) / 2]
    for i, form in enumerate([*forms, np.array(list(x), object)]):
        plant.output(f"y{i}", form)
    assert len(x) == 2 and list(plant.steady_state().values()) == pytest.approx([1, 2] * 7)


def tabulated(table):
    plant = sdc.Plant("table")
    plant.output("y", table(plant, plant.parameter("x", 0.0)))
    function = freeze(plant).function
    return lambda x: float(function(x)[2])


@given(seed=some.integers(0, 1000), count=some.integers(2, 12))
def test_a_table_is_exact_at_its_points_beyond_its_ends_and_where_it_is_level(seed, count):
    rng = np.random.default_rng(seed)
    points = np.cumsum(rng.integers(1, 500, count)) / 10 - 30
    values = rng.choice([0, 3, 11.4, 51.9, 1e-9, 7e12], count)
    table = tabulated(lambda plant, x: plant.table(x, points, values))
    assert [table(x) for x in points] == values.tolist()
    assert [table(x) for x in (-np.inf, -99, 9999, np.inf)] == values[[0, 0, -1, -1]].tolist()
    for i in np.flatnonzero(np.diff(values) == 0):
        assert table(rng.uniform(points[i], points[i + 1])) == values[i]
    assert min(table(np.nextafter(x, side)) for x in points for side in (-np.inf, np.inf)) >= 0


@pytest.mark.parametrize(
    "table",
    [
        lambda plant, x: plant.table(x, [0, 1, 2], [5, 1, 0]),
        lambda plant, x: plant.table(x, [0, 1], [0, 0]),
        lambda plant, x: ca.interpolant("map", "linear", [[0, 1, 2]], [5, 1, 0])(x),
        lambda plant, x: ca.interpolant("map", "linear", [[0, 1], [0, 1, 2]], range(6))(ca.vertcat(0.5, x)),
    ],
)
def test_a_table_passes_nan_on(table):
    of_root = tabulated(lambda plant, x: table(plant, ca.sqrt(x)))
    assert np.isnan(of_root(-1)) and np.isfinite(of_root(1))


def test_the_slope_at_a_point_of_a_table_is_the_mean_of_its_sides():
    plant = sdc.Plant("table")
    plant.ode(plant.state("x"), plant.table(plant.input("u"), [0, 1, 2, 4], [0, 3, 3, 13]) - plant["x"])
    assert [plant.linearize(u=u).B.item() for u in (0, 1, 2, 4)] == [1.5, 1.5, 2.5, 2.5]


def test_a_global_solver_gets_a_table_with_no_sign_in_it():
    plant = sdc.Plant("table")
    plant.output("y", plant.table(plant.parameter("x", 0.0), [0, 1, 2], [5, 1, 0]))
    function = rewriting.for_numbers(freeze(plant).function)
    assert not rewriting.operations(function) & {ca.OP_SIGN, ca.OP_FLOOR}
    assert function(0.5)[2] == 3

"""The compiled engine computes what the user wrote, wherever a last digit would show."""

import ctypes
import math
import operator
import sys

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from sdc.model.plant import freeze
from sdc.simulation.engines.compiled.schemes import Schemes
from sdc.simulation.kernels import cache, emit, graphs
from sdc.simulation.workspace import LANES, Update, lanes
from tests.simulation.runs import simulated
from tests.small import step_at

SMOOTH = [
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    ca.fmin,
    ca.fmax,
    lambda a, b: 9.81 * a - 9.81 * b,
    lambda a, b: a / 49 - b / 49,
    lambda a, b: a * a - b * b,
    lambda a, b: (a + 1) / b + a / b,
    lambda a, b: ca.fabs(a) - 1 / b,
]
EDGES = [
    *(lambda a, b, name=name: getattr(ca, name)(a) for name in ("floor", "ceil", "sign", "sqrt", "log", "acos")),
    *(getattr(ca, name) for name in ("lt", "le", "eq", "ne", "fmod", "remainder", "logic_and", "atan2")),
    lambda a, b: a**0.6,
    lambda a, b: ca.copysign(1, a),
    lambda a, b: ca.if_else(a, 1, 2),
]
#: Few and round, so that ties and whole quotients are common.
NUMBERS = [0.1, 0.3, 1.0, 1.2, 3.0, 49.0, 91.0, 98.0, 273.0, -1.2, -49.0]
ROWS = 3
picks = some.integers(0, 100)
one_library = pytest.mark.skipif(sys.platform == "win32", reason="there CasADi brings an exp and a pow of its own")


def formulas(operations):
    return some.lists(some.tuples(some.sampled_from(operations), picks, picks), min_size=3, max_size=15)


def grown(symbols, steps):
    known = [ca.SX(91), *symbols.elements()]
    for operation, a, b in steps:
        known.append(operation(known[-1 - a % len(known)], known[-1 - b % len(known)]))
    return known


def assert_same_numbers(symbols, values, approximate):
    function = ca.Function("f", [symbols], [values, values if approximate else ca.SX(0, 1)])
    engine = cache.load(emit.module({"f": Update(function, range(ROWS, ROWS + values.numel()))}))
    work = lanes(ROWS + values.numel())
    work[:ROWS] = np.random.default_rng(0).choice(NUMBERS, (ROWS, LANES))
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(engine.get_function_address("f"))(work.ctypes.data, LANES)
    np.testing.assert_array_equal(work[ROWS:], function.map(LANES)(work[:ROWS])[0].full())


@pytest.mark.slow
@one_library
@settings(max_examples=60)
@given(steps=formulas([*SMOOTH, *EDGES, lambda a, b: ca.exp(a / 91)]), edges=formulas(EDGES))
def test_what_an_edge_gives_is_casadis_to_the_last_digit_even_in_a_derivative(steps, edges):
    symbols = ca.SX.sym("w", ROWS)
    known = grown(symbols, steps)
    values = []
    for edge, a, b in edges:
        value = edge(known[-1 - a % len(known)], known[-1 - b % len(known)])
        if value.op() == edge(symbols[0], symbols[1]).op():  # CasADi drops some, such as the root of a square
            values.append(value)
    assert_same_numbers(symbols, ca.cse(ca.vertcat(ca.ceil(known[-1]), *values)), approximate=True)


@one_library
@settings(max_examples=25)
@given(steps=formulas([*SMOOTH, *EDGES]))
def test_a_result_is_casadis_to_the_last_digit(steps):
    symbols = ca.SX.sym("w", ROWS)
    assert_same_numbers(symbols, ca.vertcat(*grown(symbols, steps)), approximate=False)


@one_library
@pytest.mark.parametrize("edge", range(len(EDGES)))
def test_each_edge_keeps_its_operands_exact(edge):
    w = ca.SX.sym("w", ROWS)
    operands = [9.81 * w[0] - 9.81 * w[1], w[0] / 91, w[0] / w[1], w[2] / w[1], ca.exp(w[0]) - math.exp(1.2)]
    values = [EDGES[edge](operand, w[2]) for operand in operands]
    assert_same_numbers(w, ca.cse(ca.vertcat(*values)), approximate=True)


def pumps(load, plant):
    share = plant.algebraic("share", 3.0)
    plant.equation(share - load / 91)
    return ca.ceil(share)


#: Each is exactly 3 at a load of 273.
THREES = {
    "a ceiling": lambda load, plant: ca.ceil(load / 91),
    "a shared divisor": lambda load, plant: ca.ceil(load / (size := plant.parameter("size", 91))) + ca.floor(1 / size),
    "a root": lambda load, plant: (
        3 + ca.sqrt(9.81 * plant.parameter("head", 1.2) - 9.81 * plant.parameter("sill", 1.2))
    ),
    "a switch": lambda load, plant: ca.if_else(load / 91 > 3, 4, 3),
    "an algebraic variable": pumps,
    "a dead time": lambda load, plant: ca.ceil(plant.delayed(load / 91, 0.3)),
    "a table": lambda load, plant: plant.table(load, [126, 175, 224], [51.9, 11.4, 3]),
}


@pytest.mark.parametrize("kind", THREES)
def test_a_tank_that_is_fed_and_drained_by_three_stays_empty(kind):
    plant = sdc.Plant("tank")
    level = plant.state("level", 0.0)
    load = plant.disturbance("load", 273.0)
    plant.ode(level, plant.output("feed", THREES[kind](load, plant)) - 3 - level)
    plant.output("demand", load / 91)
    runs = simulated(plant, uncertainty={"load": step_at(1, 273.0, 273.0)}, duration=2, step=0.5)
    for side in ("upper", "lower"):
        assert [runs.row(name, side)[0] for name in ("feed", "demand", "level")] == [3, 3, 0]


def test_a_root_of_a_state_leaves_the_derivatives_their_liberties():
    plant = sdc.Plant("reactor")
    level = plant.state("level")
    plant.ode(level, ca.exp(-level) / 7 - ca.sqrt(level))
    schemes = Schemes(freeze(plant))
    for step in (schemes.rk4(), schemes.ros2([0], [0]), schemes.chained(schemes.rk4(), schemes.track(None))):
        nodes, _ = graphs.graph(step.function)
        assert {node.exact for node in nodes if node.operation == "exp"} == {False}


def test_an_exponential_under_a_root_is_the_c_librarys_in_a_step_only_if_no_state_feeds_it():
    plant = sdc.Plant("flash")
    temperature = plant.state("temperature")
    plant.ode(temperature, ca.sqrt(ca.exp(temperature) - 1) + ca.sqrt(ca.exp(plant.input("duty")) - 1))
    nodes, _ = graphs.graph(Schemes(freeze(plant)).rk4().function)
    assert sorted(node.exact for node in nodes if node.operation == "exp") == [False] * 4 + [True]

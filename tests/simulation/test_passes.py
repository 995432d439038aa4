import ctypes
from unittest.mock import patch

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from sdc.errors import InputError
from sdc.simulation.kernels import cache, emit, graphs, passes
from sdc.simulation.workspace import LANES, Update, lanes

# Each keeps its value in (0, 1], so that nothing overflows or cancels.
OPERATIONS = [
    lambda a, b: ca.exp(-a * b),
    lambda a, b: ca.exp(-ca.exp(a)),
    lambda a, b: ca.exp(ca.exp(-a)) / 3,
    lambda a, b: (a + b) / 2,
    lambda a, b: a / (1 + b),
    lambda a, b: ca.fmax(a, b),
]
ROWS = 3
picks = some.integers(0, 100)


def check(w, expressions, wide=False):
    """The first results overwrite the rows that are read, as a step's do."""
    values = ca.cse(ca.vertcat(*expressions))
    function = ca.Function("f", [w], [values, values])  # approximate, so that every liberty is taken
    with patch.object(emit, "WIDE", wide):
        engine = cache.load(emit.module({"f": Update(function, range(len(expressions)))}))
    work = lanes(max(len(expressions), w.numel()))
    work[:] = np.random.default_rng(0).uniform(0.1, 1, work.shape)
    expected = function.map(LANES)(work[: w.numel()])[0].full()
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(engine.get_function_address("f"))(work.ctypes.data, LANES)
    np.testing.assert_allclose(work[: len(expressions)], expected, rtol=1e-13)
    return passes.split(*graphs.graph(function))


@pytest.mark.slow_variants
@pytest.mark.parametrize("wide", [False, True])
@settings(max_examples=40)
@given(
    steps=some.lists(some.tuples(some.sampled_from(OPERATIONS), picks, picks), min_size=5, max_size=40),
    results=some.lists(picks, min_size=1, max_size=6),
)
def test_any_expression_matches_casadi_in_one_pass_or_many(wide, steps, results):
    w = ca.SX.sym("w", ROWS)
    known = [*w.elements(), ca.SX(0.5)]
    for operation, a, b in steps:
        known.append(operation(known[-1 - a % len(known)], known[-1 - b % len(known)]))
    check(w, [known[-1 - i % len(known)] for i in results], wide)


def test_a_chain_of_exponentials_reuses_its_scratch_rows():
    x = w = ca.SX.sym("w")
    for _ in range(20):
        x = ca.exp(-x)
    plan = check(w, [x])
    assert (len(plan.passes), plan.rows) == (41, 2)


@pytest.mark.parametrize("wide", [False, True])
def test_a_long_kernel_is_cut_into_passes_over_fewer_lanes_at_a_time(wide, monkeypatch):
    monkeypatch.setattr(passes, "LONGEST_PASS", 20)
    monkeypatch.setattr(passes, "MOST_SCRATCH", 1000)
    w = ca.SX.sym("w", 30)
    plan = check(w, (ca.exp(w) * w[::-1] + w).elements(), wide)
    assert max(map(len, plan.passes)) <= 20 and plan.lanes < LANES and plan.rows * plan.lanes <= 1000


def test_what_would_not_fit_on_the_stack_takes_one_pass(monkeypatch):
    monkeypatch.setattr(passes, "MOST_SCRATCH", 100)
    w = ca.SX.sym("w", 30)
    assert len(check(w, ca.exp(w).elements()).passes) == 1


def test_an_interpolant_is_refused_with_the_cure():
    w = ca.SX.sym("w")
    table = ca.interpolant("table", "linear", [[0, 1]], [1, 2])
    with pytest.raises(InputError, match=r"an interpolant.*--engine do-mpc"):
        check(w, [table(w)])

import ctypes

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some

import sdc
from experiments.benchmarks.tanks import chain
from sdc.model.plant import freeze
from sdc.simulation.engines.compiled import plant
from sdc.simulation.kernels import cache, emit
from sdc.simulation.workspace import LANES, Layout, Update, lanes
from tests.small import pi

UNARY = "exp log log1p expm1 sqrt fabs floor ceil sign erf sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
BINARY = "fmin fmax atan2 hypot fmod remainder copysign power lt le eq ne logic_and logic_or"
w = ca.SX.sym("w", 2)
EXPRESSIONS = [getattr(ca, name)(w[0]) for name in UNARY.split()] + [getattr(ca, n)(w[0], w[1]) for n in BINARY.split()]
EXPRESSIONS += [w[0] ** 0.6, w[0] ** 3, w[0] ** -2, 1 / w[0], 2 * w[0], -w[0], w[0] / w[1], ca.logic_not(w[0])]
EXPRESSIONS += [ca.if_else(w[0] > 0, ca.sqrt(w[0]), w[1])]
FUNCTION = ca.Function("all", [w], [ca.vertcat(*EXPRESSIONS)])


def compiled(a, b):
    engine = cache.load(emit.module({"every": Update(FUNCTION, list(range(2, 2 + len(EXPRESSIONS))))}))
    work = lanes(2 + len(EXPRESSIONS))
    work[0], work[1] = a, b
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(engine.get_function_address("every"))(
        work.ctypes.data, LANES
    )
    return work[2:]


@given(seed=some.integers(0, 1000), size=some.sampled_from([1e-6, 1.0, 30.0, 700.0]))
def test_every_operation_matches_casadi(seed, size):
    values = np.random.default_rng(seed).uniform(-size, size, (2, LANES))
    values[0, :2], values[1, 1:3] = 0.0, values[0, 1:3].round()
    expected = FUNCTION.map(LANES)(values).full()
    with np.errstate(all="ignore"):  # on Windows, CasADi's own pow is off by 4e-14 at large exponents
        expected[f"{UNARY} {BINARY}".split().index("power")] = np.float_power(*values)
    np.testing.assert_allclose(compiled(*values), expected, rtol=1e-14)


@given(x=some.floats(-707, 709))
def test_exp_is_right_to_a_few_roundings(x):
    assert compiled(x, 0)[0, 0] == pytest.approx(np.exp(x), rel=1.5e-15, abs=0)


@pytest.mark.parametrize(
    ("x", "expected"), [(np.nan, np.nan), (np.inf, np.inf), (710, np.inf), (-np.inf, 0), (-1e4, 0), (0, 1)]
)
def test_exp_does_not_hide_a_run_that_diverges(x, expected):
    np.testing.assert_array_equal(compiled(x, 0)[0], expected)


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("rosenbrock", 3)])
def test_order_of_convergence(method, order, algebraic):
    logistic = sdc.Plant("logistic")
    x = logistic.state("x")
    if algebraic:
        square = logistic.algebraic("square")
        logistic.equation(ca.exp(square) - ca.exp(x**2))
    logistic.ode(x, x - (square if algebraic else x**2))
    model, errors = freeze(logistic), []
    for substeps in (16, 32):
        layout = Layout(len(model.variables))
        work = lanes(layout.size)
        work[0], work[layout.step] = 0.1, 2 / substeps
        plant.advance(plant.program(model, method, substeps), work, 1)
        errors.append(abs(work[0, 0] - 1 / (1 + 9 * np.exp(-2))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


def test_an_operation_that_the_engine_lacks_is_named_with_the_way_out():
    odd = sdc.Plant("odd")
    x = odd.state("x", guess=0.1)
    odd.ode(x, odd.input("u") - ca.erfinv(x))
    study = sdc.Codesign(odd, decisions={"u": 0.2}, controller=pi("x", "u"), costs={}, duration=1, step=0.5)
    with pytest.raises(sdc.InputError, match=r"erfinv.*--engine do-mpc"):
        study.simulate()
    assert study.simulate(engine="do-mpc")["x"].iloc[-1] == pytest.approx(0.2227025892)


def test_thirty_states_compile_and_settle():
    assert chain(30).simulate()["level_29"].iloc[-1] == pytest.approx(1, abs=0.05)

"""What sdc takes for granted of its dependencies. A failure here after an upgrade names the assumption that broke."""

import ast
import random
import re
import signal
import sys
import tomllib
import warnings
from pathlib import Path

import casadi as ca
import numba
import numpy as np
import pandas as pd
import pytest
from deap import cma, tools
from scipy.optimize import minimize, rosen, rosen_der
from threadpoolctl import threadpool_info, threadpool_limits

import sdc
from sdc.optimize.individuals import Individual, borrowed_generators
from sdc.optimize.nlp import Programme
from sdc.simulation.kernels.cache import kernel

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OURS = {"sdc", "controllers", "plants", "experiments", "tests"}
PACKAGES = {"antlr4": "antlr4-python3-runtime", "distributed": "dask", "do_mpc": "do-mpc", "bsm2_python": "bsm2-python"}
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def declared(*extras):
    lines = PROJECT["dependencies"] + [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    return {re.match(r"[\w-]+", line)[0] for line in lines}


def imported(*folders):
    """The distributions that the folders' files import, early or late."""
    modules = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module)
    foreign = {name.partition(".")[0] for name in modules} - OURS - sys.stdlib_module_names
    return {PACKAGES.get(name, name) for name in foreign}


@pytest.mark.slow
def test_what_is_imported_is_declared_and_what_is_declared_is_imported():
    features = ("cluster", "lyapunov", "certify", "control", "fmi", "modelica", "parquet")
    assert imported("sdc", "controllers", "plants") == declared(*features)
    assert imported("experiments") <= declared("certify", "cluster", "control", "fmi", "bench")
    assert imported("tests") <= declared(*features, "dev", "docs")


def test_numpy_acts_on_a_plants_symbols_in_silence():
    plant = sdc.Plant("decay")
    x = plant.state("x")
    with warnings.catch_warnings(action="error"):
        plant.ode(x, 2 - np.exp(x))
    assert plant.steady_state()["x"] == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda x: x**2, "Solve_Succeeded"),
        (lambda x: -(x**2), "Diverging_Iterates"),
        (lambda x: ca.sqrt(-1 - x**2), "Invalid_Number_Detected"),
    ],
)
def test_ipopt_reports_by_status_and_raises_nothing(objective, status):
    x = ca.SX.sym("x")
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": objective(x)}, QUIET)
    solver(x0=1.0)
    assert solver.stats()["return_status"] == status


def test_an_options_file_in_the_working_directory_does_not_reach_ipopt(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("print_level 5\nobj_scaling_factor -1\n")
    monkeypatch.chdir(tmp_path)
    x = ca.SX.sym("x")
    assert Programme(x, (x - 3) ** 2).solve([1.0], bounds=(0, 4)).variables == pytest.approx([3])
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a POSIX timer")
def test_ctrl_c_in_ipopt_passes_neither_for_an_answer_nor_for_a_failed_solve():
    """Some builds of CasADi garble it into a SystemError, which a study turns back since it has heard the signal."""
    x = ca.SX.sym("x", 300)
    valley = ca.sumsqr(1 - x) + 1e8 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.norm_1(x - 0.3)  # its kinks never settle
    programme = Programme(x, valley, options={"max_iter": 10**5, "acceptable_iter": 0, "tiny_step_tol": 0.0})
    programme._solver(False)
    usual = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises((KeyboardInterrupt, SystemError)):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            programme.solve(np.full(300, -1.2))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)


@pytest.mark.filterwarnings("ignore")
def test_do_mpc_returns_a_move_after_a_failure_and_says_so_only_in_its_statistics():
    import do_mpc

    model = do_mpc.model.Model("discrete", "SX")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", x + u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.nlpsol_opts = 2, 1.0, dict(QUIET)
    mpc.set_objective(mterm=x**2, lterm=x**2)
    mpc.set_rterm(u=1.0)
    mpc.set_nl_cons("impossible", x**2, ub=-1.0)
    mpc.setup()
    mpc.set_initial_guess()
    assert np.isfinite(mpc.make_step(np.ones(1))).all()
    assert not mpc.solver_stats["success"]


def test_slsqp_keeps_no_state_between_calls():
    """Descents take turns, each in its thread. A run that others interrupt at every step must not notice."""

    def path(between):
        points = []

        def cost(x):
            points.append(x.tolist())
            between()
            return rosen(x)

        inside = {"type": "ineq", "fun": lambda x: 1.5 - x @ x}
        minimize(cost, [-0.5, 0.5, 0.2], jac=rosen_der, constraints=inside, method="SLSQP")
        return points

    alone = path(lambda: None)
    assert len(alone) > 10
    assert path(lambda: minimize(rosen, [3.0, -2.0], jac=rosen_der, method="SLSQP", options={"maxiter": 3})) == alone


def test_deap_draws_only_on_the_generators_that_are_lent_to_it():
    def brood(seed):
        with borrowed_generators(np.random.default_rng(seed)):
            pair = tools.cxSimulatedBinaryBounded([0.2] * 6, [0.7] * 6, eta=5, low=0.0, up=1.0)
            mutant = tools.mutPolynomialBounded([0.5] * 6, eta=5, low=0.0, up=1.0, indpb=1.0)
            return pair, mutant, cma.Strategy([0.0, 0.0], 1.0).generate(Individual)

    before = random.getstate()
    assert brood(1) == brood(1)
    assert all(one != other for one, other in zip(brood(1), brood(2), strict=True))
    assert random.getstate() == before


def test_deap_takes_a_plain_tuple_as_a_fitness_of_which_more_is_better():
    strategy, population = cma.Strategy([0.0], 1.0, lambda_=2), [Individual([-1.0]), Individual([1.0])]
    population[0].fitness, population[1].fitness = (False, 9.0), (True, -9.0)
    assert tools.selBest(population, 1) == [[1.0]]
    strategy.update(population)
    assert strategy.centroid == pytest.approx([1.0])


def test_numba_caches_where_it_is_told_and_counts_no_references(tmp_path, monkeypatch):
    def inverse(x):
        return 1 / x

    def allocate(size):
        return np.zeros(size)[0]

    monkeypatch.setenv("SDC_CACHE", str(tmp_path))
    assert kernel("f8(f8)")(inverse)(0.0) == np.inf
    assert list(tmp_path.rglob("*.bin"))
    with pytest.raises(numba.TypingError, match="zeros"):
        kernel("f8(i8)")(allocate)


def test_threadpoolctl_finds_the_blas_that_numpy_and_scipy_ship():
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("NumPy is built on another BLAS")
    with threadpool_limits(1):
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {1}


@pytest.mark.parametrize("resolution", ["s", "us", "ns"])
def test_dates_of_any_resolution_in_pandas_give_the_same_records(resolution):
    times = pd.date_range("2024-01-01", periods=6, freq="15min").as_unit(resolution)
    summary = sdc.Records(pd.DataFrame({"flow": np.arange(6.0)}, times), ["flow"], block="1 h").summary()
    assert (summary["step"], summary["span"]["to"]) == ("15 min", "2024-01-01 01:15:00")


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_a_do_mpc_model_keeps_its_equations_in_four_functions(kind):
    import do_mpc

    model = do_mpc.model.Model("continuous", kind)
    x = model.set_variable("_x", "x", (2, 2))
    model.set_rhs("x", -x)
    model.set_variable("_u", "whole", input_type_integer=True)
    model.set_expression("twice", 2 * x[1, 0])
    model.set_meas("first", x[0, 0])
    model.setup()
    common = ["_x", "_u", "_z", "_tvp", "_p"]
    assert model._rhs_fun.name_in() == model._alg_fun.name_in() == [*common, "_w"]
    assert (model._aux_expression_fun.name_in(), model._meas_fun.name_in()) == (common, [*common, "_v"])
    assert (model.aux.keys(), model.integer, model.flags["setup"]) == (["default", "twice"], ["whole"], True)
    assert float(model._aux_expression_fun([1, 2, 3, 4], 0, [], [], [])[model.aux.f["twice"]]) == 4  # by columns


def test_casadi_shows_the_grid_of_an_interpolant_in_its_c_code():
    from sdc.model.tables import _grid

    grid = [[-1, 1 / 3], [0, 1e-9, 5]]
    assert _grid(ca.interpolant("f", "linear", grid, [0.0] * 6)) == grid


def test_pymoca_gives_signs_and_powers_modelicas_precedence():
    from pymoca import parser

    tree = parser.parse("model M Real y; equation y = -a ^ 2 - b - c; end M;", bypass_cache=True)
    first = tree.classes["M"].equations[0].right.operands[0].operands[0]
    assert (first.operator, [operand.operator for operand in first.operands]) == ("-", ["^"])

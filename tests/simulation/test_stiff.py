"""Checked substeps with only the fast states implicit, and the second try of a run that diverges."""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.integrate import solve_ivp
from scipy.stats import uniform

import sdc
from controllers import PI, Loop
from plants import bsm1_plant, column_a_plant
from plants.bsm1.flowsheet import OPEN_LOOP
from sdc.model.plant import freeze
from sdc.simulation.engines import accuracy, convergence, partition, retry
from sdc.simulation.engines.compiled import plant
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.partition import Partition
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.engines.stepping import attempt
from sdc.simulation.kernels import elimination
from sdc.simulation.workspace import Layout, lanes
from tests.simulation.runs import closed_loop


def radau(loop, trace):
    """A traced run's states by SciPy, under the inputs and disturbances that each step held."""
    model, states = loop.model, loop.model.span["state"].stop
    argument, rates, _, _ = model.symbols()
    f, jacobian = (ca.Function("f", [argument], [each]) for each in (rates, ca.jacobian(rates, argument[:states])))
    path = [trace[0, :states]]
    for held in trace[1:, states : model.size]:
        found = solve_ivp(
            lambda _, x, held: f(np.r_[x, held]).full()[:, 0],
            (0, loop.scenario.step),
            path[-1],
            "Radau",
            args=(held,),
            jac=lambda _, x, held: jacobian(np.r_[x, held]).full(),
            rtol=1e-6,
            atol=1e-8,
        )
        path.append(found.y[:, -1])
    return np.array(path)


def digesters(unit=1.0, backwards=False):
    """Three tanks in series. The oxygen of the last is used up fast, and the faster the less there is."""
    made = sdc.Plant("digesters")
    names = ["food1", "food2", "food3", "spent", "oxygen"]
    x = {n: made.state(n, unit * (0.001 if n == "oxygen" else 1)) / unit for n in names[:: -1 if backwards else 1]}
    uptake = made.parameter("rate", 30.0) * x["food3"] * x["oxygen"] / (0.05 + x["oxygen"])
    rates = [
        2 - x["food1"],
        x["food1"] - x["food2"],
        x["food2"] - x["food3"] - uptake,
        uptake - x["spent"],
        made.disturbance("air", 0.5) - x["oxygen"] - uptake,
    ]
    for name, rate in zip(names, rates, strict=True):
        made.ode(made[name], unit * rate)
    return made


@cache
def aerated():
    """The air jumps so far that the oxygen swings between plentiful and used up."""
    uncertainty = {"air": sdc.Signal(lambda time: 4.0 if 1 <= time < 3 else 0.2), "rate": uniform(20, 20)}
    statistics = {"starved": sdc.TimeOutside("oxygen", lower=0.1)}
    return closed_loop(digesters(), statistics, uncertainty=uncertainty, duration=8, step=0.1)


def oxygen_implicit(refinement=1):
    return Precision(refinement, partition=Partition("ros2", (4,), (2, 4), 1))


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(("method", "fast", "order"), [("ros2", (), 2), ("ros2", (1,), 2), ("rosenbrock", (0, 1), 3)])
def test_order_of_convergence_whichever_states_are_implicit(method, fast, order, algebraic):
    made = sdc.Plant("predators")
    x, y = made.state("x"), made.state("y")
    if algebraic:
        eaten = made.algebraic("eaten")
        made.equation(ca.exp(eaten) - ca.exp(x * y))
    made.ode([x, y], [x - (eaten if algebraic else x * y), x * y - 2 * y])
    exact = solve_ivp(lambda _, v: [v[0] * (1 - v[1]), v[1] * (v[0] - 2)], (0, 1), [1, 1], "Radau", rtol=1e-10, atol=0)
    model, errors = freeze(made), []
    for substeps in (32, 64):
        layout = Layout(len(model.variables))
        work = lanes(layout.size)
        work[:2], work[layout.step] = 1.0, 1 / substeps
        scheme = Partition(method, fast, (0, 1), substeps)
        plant.advance(plant.checked_program(model, scheme, 1, work, np.ones(layout.variables)), work, 1)
        errors.append(np.abs(work[:2, 0] - exact.y[:, -1]).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_big_moves_are_followed_as_by_radau():
    loop, candidate = aerated()
    block = loop.block(0, "test", [0])
    rough, fine = (attempt(loop, candidate, block, oxygen_implicit(r), traced=1).trace[..., 0] for r in (1, 8))
    exact = radau(loop, fine)
    assert exact[:, 4].max() > 1000 * exact[:, 4].min()
    for ours, allowed in ((rough, 0.1), (fine, 0.1 / 8**2)):  # what the substeps allow their own estimate
        assert (np.abs(ours[:, :5] - exact) / exact.max(axis=0)).max() < allowed


def test_a_balance_stays_closed_though_only_one_of_its_states_is_implicit():
    loop, candidate = aerated()
    trace = attempt(loop, candidate, loop.block(0, "test", [0]), oxygen_implicit(), traced=1).trace
    np.testing.assert_allclose(trace[:, 2] + trace[:, 3], 2, rtol=1e-9)


def test_a_run_does_not_depend_on_its_neighbours():
    loop, candidate = aerated()
    together, alone = (
        attempt(loop, candidate, loop.block(0, "test", runs), oxygen_implicit()) for runs in (range(11), [9])
    )
    for number in (("starved", "upper"), ("oxygen", "lower"), ("spent", "upper")):
        assert together.row(*number)[9] == alone.row(*number)[0]


@pytest.mark.parametrize(("unit", "backwards"), [(1.0, False), (1e6, False), (1e-4, True)])
def test_the_implicit_states_follow_from_the_jacobian_in_any_units_and_order(unit, backwards):
    loop, candidate = closed_loop(digesters(unit, backwards), duration=1, step=0.01)
    found = partition.cheapest(loop.model, candidate.point.steady, 0.01, 1e4)
    assert (found.method, [loop.model.names()[row] for row in found.fast], found.substeps) == ("ros2", ["oxygen"], 1)


def test_a_partition_is_refined_until_what_is_judged_is_right():
    loop, candidate = aerated()
    block, watched = loop.block(0, "test", range(4)), frozenset([("starved", "upper"), ("spent", "upper")])
    search, result = (
        accuracy.calibrate(loop, candidate, block, tolerance, oxygen_implicit(), watched)
        for tolerance in (accuracy.SEARCH_TOLERANCE, accuracy.RESULT_TOLERANCE)
    )
    assert 1 < search.precision.refinement <= result.precision.refinement and result.precision.partition
    exact = attempt(loop, candidate, block, Precision(64, True), watched=watched).row("starved", "upper")
    for found, allowed in ((search, accuracy.SEARCH_STATISTICS), (result, accuracy.RESULT_STATISTICS)):
        ours = CompiledEngine(found.precision).simulate(loop, candidate, block, watched=watched).row("starved", "upper")
        np.testing.assert_allclose(ours, exact, rtol=allowed)


def test_a_chaotic_loop_keeps_its_partition_and_is_warned_of():
    """Each sample all but sets x to 4 u (1 − u), and then u to x: the logistic map."""
    made = sdc.Plant("logistic")
    x, u = made.state("x", 0.4), made.input("u", bounds=(0, 1))
    made.ode(x, 6 * (made.parameter("height", 1.6 / 0.96) * u * (1 - u) - x))
    controller = PI([Loop("u", "x", gain=1.0, action="direct")], sample_time=1.0)
    loop, candidate = closed_loop(
        made,
        {"mean": sdc.Mean("x")},
        decisions={"u": 0.4},
        controller=controller,
        uncertainty={"height": uniform(3.8, 0.15)},
        duration=100,
        step=1.0,
    )
    block, watched = loop.block(0, "test", range(8)), frozenset([("mean", "upper")])
    least = Precision(partition=Partition("ros2", (), (0,), 16))
    found = accuracy.calibrate(loop, candidate, block, accuracy.RESULT_TOLERANCE, least, watched)
    assert found.precision.partition and "chaotic" in accuracy.statistic_doubt(found)
    trace = CompiledEngine(found.precision).simulate(loop, candidate, block, traced=1).trace[..., 0]
    exact = [trace[0, 0]]
    for move, height in trace[1:, 1:3]:
        exact.append(exact[-1] + (1 - np.exp(-6)) * (height * move * (1 - move) - exact[-1]))
    assert np.abs(trace[:, 0] - exact).mean() < accuracy.RESULT_STATISTICS * np.ptp(exact) / 4


def test_a_run_that_only_finer_substeps_lose_is_an_error(monkeypatch):
    loop, candidate = aerated()
    simulate = retry.simulate

    def losing(loop, candidate, block, precision, *rest):
        runs = simulate(loop, candidate, block, precision, *rest)
        return runs._replace(failed=runs.failed | (precision.refinement > 1))

    monkeypatch.setattr(retry, "simulate", losing)
    error = convergence.errors(loop, candidate, loop.block(0, "test", range(4)), frozenset([("spent", "upper")]))
    assert error(oxygen_implicit()) == (np.inf, "a run")


def test_a_run_that_fixed_steps_blow_up_is_not_lost():
    made = sdc.Plant("cubic")
    x = made.state("x", 0.0)
    made.ode(x, made.parameter("load", 0.0) - x - x**3)
    loop, candidate = closed_loop(made, uncertainty={"load": uniform(0, 20)}, duration=10, step=0.5)
    block = loop.block(0, "test", range(30))
    first, runs = attempt(loop, candidate, block), CompiledEngine().simulate(loop, candidate, block, traced=30)
    assert 0 < first.failed.sum() < 30 and not runs.failed.any()
    end, load = runs.trace[-1, 0, first.failed], runs.row("load", "upper")[first.failed]
    np.testing.assert_allclose(end + end**3, load, rtol=1e-6)
    np.testing.assert_array_equal(runs.row("x", "upper")[~first.failed], first.row("x", "upper")[~first.failed])


def test_a_run_that_truly_explodes_is_not_carried_over_its_pole():
    """Rodas3 is exact for this equation, and so estimates no error even where it jumps from +∞ to −∞."""
    made = sdc.Plant("explosive")
    x = made.state("x", 0.0)
    made.ode(x, made.parameter("load", 0.0) - 2 * x + x**2)
    loop, candidate = closed_loop(made, uncertainty={"load": uniform(0, 4)}, duration=100, step=0.5)
    runs = CompiledEngine().simulate(loop, candidate, block := loop.block(0, "test", range(20)))
    assert runs.diverged.tolist() == (block.greatest[0] > 1).tolist()


@pytest.mark.slow
def test_bsm1_takes_few_states_implicitly_and_agrees_with_radau_after_its_air_is_cut():
    uncertainty = {"KLa3": sdc.Signal(lambda time: 0.0), "Q0": sdc.Signal(lambda time: 30000.0)}
    loop, candidate = closed_loop(
        bsm1_plant(), decisions=OPEN_LOOP, uncertainty=uncertainty, duration=1 / 24, step=1 / 96
    )
    found = partition.cheapest(loop.model, candidate.point.steady, loop.scenario.step, 1e6)
    fast = {loop.model.names()[row] for row in found.fast}
    assert {"SO1", "SO2", "SO3"} <= fast and len(fast) < 15 and not any(name.startswith("X") for name in fast)
    trace = attempt(loop, candidate, loop.block(0, "test", [0]), Precision(2, partition=found), traced=1).trace
    exact = radau(loop, trace[..., 0])
    assert (np.abs(trace[:, :65, 0] - exact[:, :65]) / exact[:, :65].max(axis=0)).max() < 5e-3  # the tanks


def test_a_column_whose_states_are_all_fast_takes_them_all_implicitly():
    model = freeze(column_a_plant())
    assert partition.cheapest(model, model.defaults(), 1.0, 1e6) == partition.whole(model)


@settings(max_examples=20)
@given(seed=some.integers(0, 1000), size=some.integers(1, 12))
def test_sparse_elimination_matches_numpy(seed, size):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(-1, 1, (size, size)) * (rng.random((size, size)) < 0.3) + (size + 1) * np.eye(size)
    solve, _ = elimination.factorised(ca.SX(ca.sparsify(ca.DM(matrix))))
    right = rng.normal(size=size)
    np.testing.assert_allclose(ca.evalf(solve(ca.SX(right))).full()[:, 0], np.linalg.solve(matrix, right), atol=1e-13)


def test_the_pivots_avoid_the_fill_that_the_order_of_declaration_would_make():
    arrow = [(0, i) for i in range(50)] + [(i, 0) for i in range(50)]
    assert elimination.planned(50, arrow).solving == 50 + 2 * 49

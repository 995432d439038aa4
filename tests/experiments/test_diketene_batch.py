"""The diketene reactor against Loeblein and others (1997), and against an independent recomputation of their case."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from experiments.diketene_batch import study
from sdc import SolverError
from sdc.studies.batch import backoffs
from sdc.studies.batch.collocation import Collocation, nominal_optimum
from sdc.studies.batch.shrinking_horizon import ShrinkingHorizon
from tests.commands import sdc

RANKING = ["product", "pyrrole", "diketene", "off-line"]
PRINTED = [-17.86, -23.44, -39.12, -47.56]
RECOMPUTED = [-17.73, -23.26, -39.26, -47.85]
#: Of the real loop: batches, mean loss with its standard error, its std, and % breaking each limit, then any.
REAL_LOOP = {
    "nominal": (40_000, None, None, None, [50, 50, 51, 82]),
    "off-line": (np.inf, -44.99, 0.0, None, [1.5, 0.8, 0.6, 2.5]),
    "diketene": (2000, -36.7, 0.3, 14.9, [1.4, 1.2, 1.1, 2.7]),
    "pyrrole": (2000, -22.7, 0.2, 7.6, [0.8, 0.7, 2.1, 3.3]),
    "product": (2000, -17.3, 0.1, 5.6, [0.7, 0.6, 2.2, 3.3]),
}


@pytest.fixture(scope="module")
def nominal():
    return nominal_optimum(study()._problem)


@pytest.fixture(scope="module")
def loop(nominal):
    return ShrinkingHorizon.around(study()._problem, nominal.solution.recipe)


@pytest.fixture(scope="module")
def expansion(loop, nominal):
    return backoffs.expand(loop.shooting, nominal.solution)


def test_nominal_optimum(nominal):
    recipe = nominal.solution.recipe
    assert recipe.duration == pytest.approx(138.598, abs=0.01)
    assert recipe.duration == pytest.approx(138.62, abs=0.05)
    assert 1000 * recipe.inputs[:, 0] == pytest.approx([1.633, 1.510, 1.498, 1.484, 1.406, 1.668, 0.479, 0], abs=0.015)
    _, pyrrole, _, _, volume = nominal.trajectory[-1, :5, -1]
    assert [volume, pyrrole] == pytest.approx([1.16765, 0.33433], abs=1e-4)


def test_the_nominal_recipe_ends_on_its_limits_in_scipy(nominal):
    def rates(_, c, feed):
        d, p, paa, dha, v = c
        a, dimer, f = 0.053 * p * d / v, 0.128 * d * d / v, 0.003 * paa * d / v
        reactions = np.array([-a - 2 * dimer - 0.028 * d - f, -a, a - f, dimer])
        return [*(reactions + feed / v * (np.array([5.82, 0, 0, 0]) - [d, p, paa, dha])), feed]

    state, recipe = [0.09, 0.72, 0.10, 0.02, 1.0], nominal.solution.recipe
    for feed, length in zip(recipe.inputs[:, 0], recipe.lengths, strict=True):
        state = solve_ivp(rates, (0, length), state, args=(feed,), rtol=1e-9, atol=1e-12).y[:, -1]
    assert [state[2] * state[4], state[3], state[0]] == pytest.approx([0.42, 0.15, 0.025], abs=2e-6)


def test_two_gauss_points_for_each_interval(nominal, loop):
    coarse = Collocation(loop.problem, loop.scales, elements=1, degree=2, scheme="legendre")
    solution = coarse.solve(nominal.solution.recipe, nominal.trajectory, np.zeros(3))
    assert solution.recipe.duration == pytest.approx(138.649, abs=0.01)


def test_active_set_multipliers_and_sensitivities(expansion):
    assert [active.owner for active in expansion.active] == [0, 1, 2, -1]
    assert expansion.active[-1].label == "feed.8 ≥ 0"
    assert [active.multiplier for active in expansion.active[:3]] == pytest.approx([1111.0, 866.3, 523.3], rel=0.01)
    by_acetoacetylation, by_dimerisation = (expansion.by_scores[:3] / [0.003, 0.007]).T
    assert by_acetoacetylation == pytest.approx([-3.6145, -0.9378, -0.1283], rel=0.01)
    assert by_dimerisation == pytest.approx([0.4129, 0.5567, -0.0902], rel=0.01)


@pytest.mark.parametrize(
    ("sensor", "last"),
    [
        ("diketene", [0.02129, 0.01039, 0.00061, 0]),
        ("pyrrole", [0.01093, 0.00818, 0.00164, 0]),
        ("product", [0.00705, 0.00775, 0.00163, 0]),
    ],
)
def test_backoffs(expansion, sensor, last):
    found = backoffs.backoffs(expansion, [sensor])
    assert found[0] == pytest.approx([0.02611, 0.01118, 0.00172, 0], rel=0.01)
    assert found[4] == pytest.approx(last, rel=0.02)


def test_average_deviations():
    deviations = study().rank_sensors()["deviation"]
    assert list(deviations.index) == RANKING
    assert deviations.tolist() == pytest.approx(RECOMPUTED, abs=0.2)
    assert deviations.tolist() == pytest.approx(PRINTED, rel=0.01)


def test_average_deviations_at_95_per_cent():
    deviations = study(probability=0.95).rank_sensors()["deviation"]
    assert deviations[RANKING].tolist() == pytest.approx([-12.45, -16.35, -27.64, -33.50], abs=0.2)


@pytest.mark.parametrize(("updates", "expected"), [(3, -20.67), (5, -16.04)])
def test_other_numbers_of_updates(updates, expected):
    deviations = study(sensors="product", updates=updates).rank_sensors()["deviation"]
    assert deviations["product"] == pytest.approx(expected, abs=0.2)


def test_a_pair_of_sensors_beats_each_alone():
    ranking = study(sensors="diketene, product, product+diketene").rank_sensors()
    assert list(ranking.index) == ["diketene+product", "product", "diketene", "off-line"]


def test_six_updates_are_too_many_for_the_closed_form():
    ranking = study(sensors="product", updates=6).rank_sensors()
    assert np.isnan(ranking.loc["product", "deviation"])
    assert "Too many updates: after update 6" in ranking.loc["product", "message"]
    assert ranking.loc["off-line", "deviation"] == pytest.approx(-47.85, abs=0.2)


def test_the_deviation_depends_on_the_dependent_entries(expansion):
    def off_line(*intervals):
        names = [*(f"feed.{k}" for k in intervals), "duration"]
        return backoffs.deviation(expansion, [], backoffs.dependent_entries(expansion, names))

    assert backoffs.dependent_entries(expansion) == [5, 6, 7, 8]
    assert [off_line(5, 7, 8), off_line(5, 6, 8)] == pytest.approx([-47.26, -54.41], abs=0.2)
    with pytest.raises(SolverError, match="ill-conditioned"):
        off_line(1, 2, 8)


def test_mean_true_optimum_and_off_line_plan(nominal, loop, expansion):
    recipe = nominal.solution.recipe
    assert recipe.duration + backoffs.optimum_shift(expansion) == pytest.approx(139.77, abs=0.03)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    truths = np.array([[0.053 + 0.003 * a, 0.128 + 0.007 * b] for a in nodes for b in nodes])
    optimum = np.average(loop.best_costs(recipe, truths), weights=np.outer(weights, weights).ravel())
    assert optimum == pytest.approx(139.82, abs=0.03)
    planned = loop.policy((), recipe, np.zeros(3), optimise=True).recipe.duration
    assert planned == pytest.approx(184.81, abs=0.05)
    assert optimum - planned == pytest.approx(-44.99, abs=0.05)


def test_the_guided_solver_agrees_with_ipopt(nominal, loop):
    policy = loop.policy(("product",), nominal.solution.recipe, np.zeros(3), optimise=True)
    for done, estimate in enumerate([[0.050, 0.135], [0.057, 0.12], [0.052, 0.118], [0.055, 0.13]], start=1):
        asked = policy.recipe, np.array(estimate), np.array([0.01, 0.008, 0.0016])
        quick, careful = (
            loop.planner(done).solve(*asked, warm_start) for warm_start in (policy.warm_starts[done - 1], None)
        )
        assert quick.duration == pytest.approx(careful.duration, abs=0.01)
        assert np.array_equal(quick.past(done), policy.recipe.past(done))


def check_real_loop(details):
    """Each figure within four combined standard errors."""
    assert list(details["policies"]) == RANKING
    simulated = {name: policy["simulated"] for name, policy in details["policies"].items()}
    for name, found in (simulated | {"nominal": details["nominal_optimum"]["simulated"]}).items():
        runs, loss, error, std, broken = REAL_LOOP[name]
        weight = np.sqrt(1 / runs + 1 / found["runs"])
        if loss is not None:
            assert found["deviation"] == pytest.approx(loss, abs=4 * np.hypot(error, found["standard_error"]))
        if std is not None:
            assert found["spread"] == pytest.approx(std, rel=4 * weight / np.sqrt(2))
        for within, share in zip([*found["achieved"], found["joint"]], np.array(broken) / 100, strict=True):
            assert 1 - within == pytest.approx(share, abs=4 * weight * np.sqrt(share * (1 - share)))
        assert found["fallbacks"] == found["failed"] == 0


@pytest.mark.full_size
def test_real_loop_on_a_small_sample():
    result = replace(study(runs=100), verification_runs=2).run(workers=1, tighten=False)
    check_real_loop(result.details)
    assert {"Trajectory of feed", "Batch times", "Loss against the optimum"} <= set(result.figures())


@pytest.mark.full_size
def test_whole_study(tmp_path):
    done = sdc("run", "diketene-batch", "--out", tmp_path / "run", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["status"] == "verified"
    assert result["decisions"]["sensors"] == "product"
    assert result["nominal"]["duration"] == pytest.approx(138.60, abs=0.01)
    predicted = [policy["predicted_deviation"] for policy in result["details"]["policies"].values()]
    assert predicted == pytest.approx(RECOMPUTED, abs=0.2)
    check_real_loop(result["details"])
    assert pd.read_csv(tmp_path / "run" / "recipe.csv")["until"].iloc[-1] == pytest.approx(
        result["decisions"]["duration"]
    )
    assert "Loss against the optimum" in (tmp_path / "run" / "report.html").read_text()

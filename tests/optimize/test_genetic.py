import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy.optimize import minimize_scalar

import sdc
from sdc.optimize import descent, restarts, strides
from sdc.optimize.cmaes import fold, unfold
from sdc.optimize.least_distance import shortest_step
from sdc.optimize.space import Space
from sdc.optimize.trials import HOPELESS, Score, Trials


def search(decisions, evaluate, budget, seed=0, start=None):
    space = Space(decisions)
    trials = Trials(space, evaluate, budget)
    sdc.Genetic().explore(trials, np.random.default_rng(seed), start and space.point(start))
    assert trials.used <= budget
    return trials


def limited(cost, *margins):
    return Score(cost, sum(max(margin, 0) for margin in margins), None, margins)


@pytest.mark.parametrize("seed", range(3))
def test_finds_the_published_optimum_of_hock_schittkowski_71(seed):
    def evaluate(design):
        a, b, c, d = design.values()
        return limited(a * d * (a + b + c) + c, 1 - a * b * c * d / 25, (a * a + b * b + c * c + d * d) / 40 - 1)

    best = search(dict.fromkeys("abcd", sdc.Range(1, 5)), evaluate, 1500, seed).best.score
    assert best.feasible and best.cost == pytest.approx(17.0140173, rel=1e-4)


def test_a_search_ends_once_two_descents_agree():
    def evaluate(design):
        return limited(design["a"] + 2 * design["b"], 1 - design["a"] * design["b"] / 2.2)

    trials = search(dict.fromkeys("ab", sdc.Range(0.1, 10)), evaluate, 1000)
    assert restarts.agree(trials) and trials.used < 500
    assert trials.best.score.feasible and trials.best.score.cost == pytest.approx(2 * 4.4**0.5, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_basin_far_from_the_best_point_is_descended_into(seed):
    def evaluate(design):
        x, y = design.values()
        return Score(min(1 + (x - 0.2) ** 2 + (y - 0.3) ** 2, 0.9 + 8 * (x - 0.9) ** 2 + 8 * (y - 0.9) ** 2))

    assert search(dict.fromkeys("xy", sdc.Range(0, 1)), evaluate, 560, seed).best.score.cost == pytest.approx(0.9, 1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_an_option_that_pays_only_at_another_count_is_found(seed):
    def evaluate(design):
        best_count, least = {"large": (2, 1.0), "small": (9, 0.98), "medium": (5, 1.03)}[design["kind"]]
        return Score(least + 0.05 * abs(design["count"] - best_count) + (design["x"] - 0.1 * design["count"]) ** 2)

    decisions = {"kind": sdc.Choice(["large", "medium", "small"]), "count": sdc.Integer(1, 12), "x": sdc.Range(0, 5)}
    best = search(decisions, evaluate, 600, seed).best.design
    assert (best["kind"], best["count"]) == ("small", 9)


def test_a_stride_is_credited_with_the_slack_that_it_makes():
    """Leaving the buffer out is a local optimum. A large one is dearer, until the back-off has followed it."""

    def evaluate(design):
        swing = 1 - np.exp(-5 / design["buffer"])
        return limited(design["buffer"] + 30 * design["back-off"], swing - design["back-off"])

    trials = Trials(Space({"buffer": sdc.Range(0.1, 20), "back-off": sdc.Range(0, 2)}), evaluate, 200)
    descent.descend(trials, [np.array([0.0, 0.6])], 50)
    assert trials.best.design["buffer"] == pytest.approx(0.1)
    strides.from_strides(trials)
    right = minimize_scalar(lambda size: size + 30 * (1 - np.exp(-5 / size)), bounds=(3, 20)).fun
    assert trials.best.score.feasible and trials.best.score.cost == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_fixed_charge_changes_neither_the_path_nor_the_winners_cost(seed):
    """Only the last steps differ, where the charge's rounding meets SLSQP's tolerance."""

    def tried(charge):
        path = []

        def evaluate(design):
            path.append(list(design.values()))
            return limited(charge + design["a"] + 2 * design["b"], 1 - design["a"] * design["b"] / 2.2)

        trials = Trials(Space(dict.fromkeys("ab", sdc.Range(0.1, 10))), evaluate, 300, cost_floor=charge + 0.3)
        sdc.Genetic().explore(trials, np.random.default_rng(seed), None)
        return np.array(path[:100]), trials.best.score.cost - charge

    for charged, free in zip(tried(1000.0), tried(0.0), strict=True):
        assert charged == pytest.approx(free, rel=1e-5)


def test_searching_on_from_a_winner_lands_on_its_moved_limit():
    def evaluate(design):
        return limited(5e6 * (design["a"] + 2 * design["b"]), 1 - design["a"] * design["b"] / 2.2)

    space = Space(dict.fromkeys("ab", sdc.Range(0.1, 10)))
    trials = Trials(space, evaluate, 60)
    sdc.Genetic().refine(trials, np.random.default_rng(0), space.point({"a": 2, "b": 1}))
    assert trials.best.score.feasible and trials.best.score.cost == pytest.approx(1e7 * 4.4**0.5, rel=1e-5)


def test_a_descent_goes_on_where_its_infeasible_start_had_a_better_merit_than_the_optimum():
    def evaluate(design):
        return limited(design["a"] + 2 * design["b"], 1 - design["a"] * design["b"] / 20)

    space = Space({"a": sdc.Range(0.1, 10, log=True), "b": sdc.Range(0.1, 10)})
    trials = Trials(space, evaluate, 100)
    descent.descend(trials, [space.point({"a": 2, "b": 1})], 100)
    assert trials.best.score.cost == pytest.approx(160**0.5, rel=1e-4)


def test_a_descent_follows_the_edge_of_the_designs_that_fail_where_a_margin_tells_of_it():
    def evaluate(design):
        a, b = design.values()
        return Score(None, HOPELESS, "beyond") if a + b > 0.4 else limited(2 - a - 2 * b, a + b - 0.4)

    trials = Trials(Space(dict.fromkeys("ab", sdc.Range(0, 1))), evaluate, 300)
    descent.descend(trials, [np.array([0.39, 0.00999])], 300)
    assert trials.best.score.cost == pytest.approx(1.2, rel=1e-4)


@pytest.mark.parametrize("price", [0.5, 5.0])
def test_a_descent_that_would_end_outside_a_limit_lands_just_inside_it(price, monkeypatch):
    def evaluate(design):
        x = np.array([*design.values()])
        return limited(1 + price * (1 - x.mean()), (x**2).mean() - 1 + 0.3 * np.abs(x - x.mean()).max())

    def end():
        trials = Trials(Space(dict.fromkeys("abcd", sdc.Range(0, 2))), evaluate, 60)
        descent.descend(trials, [np.array([0.9, 0.6, 0.7, 0.55])], 60)
        return trials.best.score

    assert -0.01 < end().margins[0] <= 0
    monkeypatch.setattr(descent, "LANDINGS", 0)
    assert not end().feasible


def test_a_descent_lands_on_a_steep_kinked_limit_however_little_its_margin_costs():
    """Any fixed penalty on such a limit prefers a dear point well inside it to a cheap one just outside."""

    def evaluate(design):
        a, b = design.values()
        return limited(10 + a + b, 300 * (1 - a * b + 0.1 * abs(a - b)))

    def end(start):
        trials = Trials(Space(dict.fromkeys("ab", sdc.Range(0, 4))), evaluate, 40)
        trials.score([np.full(2, 0.27)])
        descent.descend(trials, [start], 25)
        return trials.best.score.cost

    assert max(map(end, np.random.default_rng(0).uniform(0.1, 0.6, (10, 2)))) < 12.1


def test_a_decision_that_hardly_matters_still_ends_at_its_best():
    def evaluate(design):
        a, b, faint = design.values()
        return limited(a + 2 * b + 2e-4 * faint, 1 - a * b / 2.2)

    decisions = {"a": sdc.Range(0.1, 10), "b": sdc.Range(0.1, 10), "faint": sdc.Range(0, 1)}
    assert [search(decisions, evaluate, 400, seed).best.design["faint"] < 0.05 for seed in range(5)] == [True] * 5


@given(seed=some.integers(0, 1000), limits=some.integers(1, 6), size=some.integers(1, 5))
def test_the_shortest_step_matches_daqp(seed, limits, size):
    rng = np.random.default_rng(seed)
    slopes, needed, lower = rng.normal(size=(limits, size)), rng.normal(0, 0.3, limits), -rng.random(size)
    floors, ceilings = np.r_[lower, needed], np.r_[lower + 1, np.full(limits, 1e30)]
    daqp = pytest.importorskip("daqp")
    expected, _, status, _ = daqp.solve(np.eye(size), np.zeros(size), slopes, ceilings, floors)
    step = shortest_step(slopes, needed, lower, lower + 1)
    assert step == (pytest.approx(expected, abs=1e-5) if status > 0 else None)


@pytest.mark.slow
def test_cma_es_gets_through_a_staircase_that_has_no_slope():
    def evaluate(design):
        return Score(1 + float(np.sum(np.floor(100 * np.abs(np.array([*design.values()]) - 0.3)))))

    assert search(dict.fromkeys("abcde", sdc.Range(0, 1)), evaluate, 2500).best.score.cost == 1


def test_mixed_decisions_with_failures():
    def evaluate(design):
        if design["x"] > 3:
            return Score(None, HOPELESS, "too far")
        penalty = {"a": 1, "b": 0, "c": 2}[design["kind"]]
        return Score(1 + (design["n"] - 17) ** 2 / 100 + (design["x"] - design["n"] / 10) ** 2 + penalty)

    decisions = {"x": sdc.Range(0, 10), "n": sdc.Integer(1, 40), "kind": sdc.Choice(["a", "b", "c"])}
    trials = search(decisions, evaluate, 1500)
    assert trials.best.design == {"x": pytest.approx(1.7, abs=1e-2), "n": 17, "kind": "b"}
    assert trials.failures["too far"] > 0


@pytest.mark.parametrize("budget", [1, 2, 7, 41, 90])
def test_any_budget_is_kept_and_the_start_is_tried(budget):
    def evaluate(design):
        return Score(1.0 - (abs(design["x"] - 0.123) < 1e-9))

    assert (
        search({"x": sdc.Range(0, 1), "n": sdc.Integer(0, 3)}, evaluate, budget, start={"x": 0.123}).best.score.cost
        == 0
    )


@given(some.lists(some.floats(-50, 50), min_size=1, max_size=5))
def test_folding_lands_in_the_cube_and_unfolding_undoes_it(values):
    point = fold(np.array(values))
    assert ((point >= 0) & (point <= 1)).all()
    np.testing.assert_allclose(fold(unfold(point)), point, atol=2e-7)


@given(position=some.floats(0, 1), low=some.floats(1e-6, 1e3), ratio=some.floats(1.01, 1e8), log=some.booleans())
def test_a_range_maps_positions_to_values_and_back(position, low, ratio, log):
    decision = sdc.Range(low, low * ratio, log)
    assert decision.low <= decision.value(position) <= decision.high
    assert decision.position(decision.value(position)) == pytest.approx(position, abs=1e-9)

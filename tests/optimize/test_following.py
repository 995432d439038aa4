import numpy as np
import pytest

import sdc
from sdc.optimize.following import Following, Tangent
from sdc.optimize.space import Space
from sdc.optimize.trials import HOPELESS, Score, Trials

DECISIONS = {"a": sdc.Range(0.1, 10, log=True), "b": sdc.Range(0.1, 10), "idle": sdc.Range(0, 1)}


def optimum(product):
    """Of a + 2 b, where a b is at least `product`."""
    return {"a": (2 * product) ** 0.5, "b": (product / 2) ** 0.5, "idle": 0.3}


def followed(search, product, start, space=None, fails=lambda _: False):
    def evaluate(design):
        margins = [1 - design["a"] * design["b"] / product, design["b"] - 5]
        if fails(design):
            return Score(None, HOPELESS, "too far")
        return Score(design["a"] + 2 * design["b"], sum(max(each, 0) for each in margins), None, margins)

    space = space or Space(DECISIONS)
    trials = Trials(space, evaluate, 100)
    search.refine(trials, np.random.default_rng(0), space.point(start))
    return trials


@pytest.mark.parametrize("product", [1.9, 2.0, 2.1])
def test_a_limit_that_has_moved_a_little_is_followed_in_a_few_candidates(product):
    search = Following(Tangent([0.0, -4.0]))
    first = followed(search, 2.02, optimum(2.0))
    second = followed(search, product, first.best.design)
    assert first.used <= 7 and second.used <= 4 and search.followed
    assert second.best.score.feasible and second.best.score.cost == pytest.approx((8 * product) ** 0.5, rel=2e-3)
    assert second.best.design["idle"] == pytest.approx(0.3)


def test_its_slopes_hold_in_a_smaller_trust_region():
    search = Following(Tangent([0.0, -4.0]))
    start = followed(search, 2.0, optimum(2.0)).best.design
    trials = followed(search, 2.1, start, Space(DECISIONS).around(start, 0.05))
    assert trials.used <= 4 and trials.best.score.cost == pytest.approx((8 * 2.1) ** 0.5, rel=2e-3)


@pytest.mark.parametrize("product", [0.3, 20.0])
def test_a_descent_takes_over_where_the_limit_has_moved_far(product):
    search = Following(Tangent([0.0, -4.0]))
    best = followed(search, product, optimum(2.0)).best.score
    assert not search.followed
    assert best.feasible and best.cost == pytest.approx((8 * product) ** 0.5, rel=1e-4)


def test_a_decision_that_is_not_quite_at_its_best_is_not_pulled_to_a_bound_nearby():
    def evaluate(design):
        margin = 0.51 - design["size"]
        return Score(design["size"] + 0.05 * design["weak"], max(margin, 0), None, [margin])

    trials = Trials(Space(dict.fromkeys(["size", "weak"], sdc.Range(0, 1))), evaluate, 30)
    Following(Tangent([0.0])).refine(trials, np.random.default_rng(0), np.array([0.5, 0.02]))
    assert trials.best.point == pytest.approx([0.51, 0.02], abs=1e-4)


@pytest.mark.parametrize("steeper", [0.6, 1.9])
def test_slopes_that_are_well_off_are_corrected_on_the_way(steeper):
    search = Following(Tangent([0.0, -4.0]))
    start = followed(search, 2.0, optimum(2.0)).best.design
    search.tangent.slopes[1] /= steeper
    trials = followed(search, 2.05, start)
    assert search.followed and trials.best.score.cost == pytest.approx((8 * 2.05) ** 0.5, rel=1e-3)


def test_a_start_that_fails_leaves_no_slopes():
    search = Following(Tangent([0.0, -4.0]))
    followed(search, 2.0, optimum(2.0), fails=lambda design: design["a"] < 2.01)
    assert search.tangent.slopes is None and not search.followed

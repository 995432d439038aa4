import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.optimize.restoration import Restoration
from sdc.optimize.space import Space
from sdc.optimize.trials import Score, Trials

SPACE = Space({"a": sdc.Range(0, 1), "b": sdc.Range(0, 1)})


def restored(margin, start):
    def evaluate(design):
        value = margin(design["a"], design["b"])
        return Score(design["a"], max(value, 0), None, [value])

    trials = Trials(SPACE, evaluate, 40)
    Restoration().refine(trials, np.random.default_rng(0), np.array(start))
    return trials


@given(some.floats(5, 200), some.floats(-0.002, 0.002))
def test_it_enters_a_narrow_wedge_near_its_tip(steepness, offset):
    """The limit is the greater of two planes, and the nearest point that keeps it is (0.5, 0.4)."""
    best = restored(lambda a, b: 0.5 - a + steepness * abs(b - 0.4), [0.48, 0.4 + offset]).best
    assert best.score.feasible
    assert best.design["a"] == pytest.approx(0.5, abs=0.02 + steepness * (abs(offset) + 1e-3))


def test_it_ends_within_its_budget_where_nothing_is_feasible():
    trials = restored(lambda a, b: 0.1 + (a - 0.5) ** 2 + abs(b - 0.5), [0.3, 0.3])
    assert not trials.best.score.feasible and trials.used <= 40

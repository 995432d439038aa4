from types import SimpleNamespace

import numpy as np
import pytest

from sdc.studies.limits import Requirement
from sdc.studies.verification import status, verify


def attempt(targets, number, previous):
    """The true values fall 1.6 times as fast as the index does, so the first tightening overshoots."""
    level = 10 + 1.6 * (targets[0] - 10)
    fresh = level + np.random.default_rng(number).normal(0, 0.5, (1, 20_000))
    return SimpleNamespace(feasible=True, indices=targets, fresh=fresh, cost=20 - level)


def test_rounds_that_are_left_over_ease_a_tightening_that_overshot():
    needs = [Requirement("x", "upper", 10.0, 0.95)]
    plain, eased = verify(needs, attempt, True), verify(needs, attempt, True, lambda evidence: evidence.cost)
    assert status(plain) == status(eased) == "verified" and len(plain) == 2 < len(eased) <= 5
    ideal = 10 + 0.5 * 1.645
    assert plain[-1].evidence.cost == pytest.approx(ideal + 0.53, abs=0.05)
    assert ideal < eased[-1].evidence.cost < ideal + 0.25

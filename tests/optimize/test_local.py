"""The local optimisers, multi-start and the estimates that studies share, against closed forms."""

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

from sdc.errors import SolverError
from sdc.optimize import local, multistart
from sdc.optimize.decisions import Choice, Integer, Range
from sdc.optimize.space import Space
from sdc.uncertainty.estimates import mean_and_error, smoothed_quantile


def in_disc(x):
    return np.array([-x.sum(), x @ x - 0.5])


def in_disc_jacobian(x):
    return np.array([[-1.0, -1.0], 2 * x])


def test_slsqp_backs_away_from_failures_and_asks_each_point_once():
    asked = []

    def values(x):
        asked.append(x.tobytes())
        return in_disc(x) if x.max() < 0.8 else np.full(2, np.nan)

    found = local.slsqp(values, in_disc_jacobian, np.array([0.1, 0.0]), (0, 1))
    assert found.converged and len(asked) == len(set(asked))
    assert found.point == pytest.approx([0.5, 0.5], abs=1e-4) and [x.tobytes() for x in found.met] == asked


def test_slsqp_does_not_pass_a_failed_start_as_a_minimum():
    found = local.slsqp(lambda x: np.full(1, np.nan), lambda x: np.full((1, 2), np.nan), np.zeros(2))
    assert not found.converged


def test_ipopt_converges_and_raises_what_a_function_raised():
    asked = []
    assert local.ipopt(lambda x: asked.append(x) or in_disc(x), in_disc_jacobian, np.full(2, 0.1), np.zeros(1), {})
    assert asked[-1] == pytest.approx([0.5, 0.5], abs=1e-6)
    with pytest.raises(KeyError):
        local.ipopt(lambda x: {}[0], in_disc_jacobian, np.full(2, 0.1), np.zeros(1), {})


def test_nelder_mead_stops_on_a_kink():
    found = local.nelder_mead(lambda x: np.abs(x - [0.3, 1.5]).sum(), np.full(2, 0.5), 0.0, 1.0)
    assert found == pytest.approx([0.3, 1.0], abs=1e-6)


def test_a_compass_search_takes_discrete_decisions_and_stops_on_a_kink():
    space = Space({"n": Integer(1, 9), "x": Range(0, 2)})

    def leader(designs):
        return min(designs, key=lambda design: abs(design["n"] - 7) + abs(design["x"] - 0.1 * design["n"]))

    found = local.compass(space, {"n": 1, "x": 2.0}, leader, 0.25, 1e-7, 300)
    assert found == pytest.approx({"n": 7, "x": 0.7}, abs=1e-6)


def test_snapping_takes_infinite_bounds():
    x, lower, upper = np.array([1e-9, 0.5, 2.1, 7.0]), np.array([0, 0, 0, -np.inf]), np.array([1, 1, 2, np.inf])
    assert local.snap_to_bounds(x, lower, upper).tolist() == [0, 0.5, 2, 7]


def test_screening_starts_and_neighbours():
    assert multistart.best_first([np.nan, 0.1, 0, 0], [0, -5, 2, 1]).tolist() == [3, 2, 1, 0]

    def solve(start):
        if start < 0:
            raise SolverError("none")
        return 2 * start

    solutions, failures = multistart.from_each(solve, [1, -1, 2])
    assert solutions == [2, 4] and len(failures) == 1
    space = Space({"n": Integer(1, 5), "x": Range(0, 1), "c": Choice(["a", "b", "c"])})
    assert len(multistart.combinations(space)) == multistart.combination_count(space) == 15
    near = multistart.neighbours(space, {"n": 5, "x": 0.2, "c": "b"})
    assert [multistart.combination_of(space, each) for each in near] == [(4, "b"), (5, "a"), (5, "c")]


@settings(derandomize=True, max_examples=30, deadline=None)
@given(some.floats(0.1, 10), some.floats(1.1, 100), some.booleans(), some.floats(-0.5, 1.5))
def test_the_map_of_a_range_has_its_inverse_and_derivative(low, ratio, log, position):
    span = Range(low, low * ratio, log)
    assert span.inverse(span.at(position)) == pytest.approx(position, abs=1e-9)
    difference = (span.at(position + 1e-6) - span.at(position - 1e-6)) / 2e-6
    assert span.derivative(position) == pytest.approx(difference, rel=1e-6)


def test_estimates_from_a_sample():
    values = st.norm.ppf((np.random.default_rng(0).permutation(4000) + 0.5) / 4000)
    quantile, runs, weights = smoothed_quantile(values, 0.99)
    assert quantile == pytest.approx(st.norm.ppf(0.99), abs=1e-3) and quantile == pytest.approx(weights @ values[runs])
    assert mean_and_error(np.append(values, np.nan)) == pytest.approx((0, st.sem(values)), abs=1e-12)
    assert np.isnan(smoothed_quantile(np.where(values > 2, np.nan, values), 0.99)[0])
    assert np.isnan(mean_and_error(np.ones(1))[1])

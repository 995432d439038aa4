import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from sdc.model.matrices import SPARSE_ROWS, factorise, hold_exponential
from sdc.simulation.linear.stability import rank

SEEDS = st.integers(0, 2**32 - 1)


def network(rng, size, links):
    """A chain of units with some further streams, in a random order."""
    matrix = np.diag(rng.uniform(0.5, 1, size - 1), -1)
    matrix[rng.integers(size, size=links), rng.integers(size, size=links)] = rng.normal(size=links)
    matrix -= np.diag(rng.uniform(1, 2, size))
    order = rng.permutation(size)
    return matrix[order][:, order]


@settings(max_examples=10, derandomize=True, deadline=None)
@given(SEEDS, st.sampled_from([5, SPARSE_ROWS]))
def test_factors_agree_with_numpy(seed, size):
    rng = np.random.default_rng(seed)
    matrix = network(rng, size, size // 4)[rng.permutation(size)]
    right = rng.normal(size=size)
    factors = factorise(matrix)
    assert factors.sign() == np.linalg.slogdet(matrix)[0]
    np.testing.assert_allclose(factors.solve(right), np.linalg.solve(matrix, right), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_sparse_matrix_that_is_singular_or_undefined_has_no_sign_and_no_solution(entry):
    matrix = np.eye(SPARSE_ROWS)
    matrix[7, 7] = entry
    factors = factorise(matrix)
    assert factors.sign() == 0
    assert not np.isfinite(factors.solve(np.ones(SPARSE_ROWS))).all()


@settings(max_examples=8, derandomize=True, deadline=None)
@given(SEEDS, st.sampled_from([60, 2 * SPARSE_ROWS]), st.sampled_from([0, 200]), st.sampled_from([0.1, 30.0]))
def test_the_exponential_agrees_with_scipy(seed, size, links, time):
    rng = np.random.default_rng(seed)
    top = time * np.hstack([network(rng, size, links), np.eye(size, 2)])
    expected = expm(np.vstack([top, np.zeros((2, size + 2))]))[:size]
    np.testing.assert_allclose(hold_exponential(top), expected, rtol=0, atol=1e-11 * max(np.abs(expected).max(), 1))


@settings(max_examples=10, derandomize=True, deadline=None)
@given(SEEDS, st.integers(0, 2))
def test_the_rank_of_a_large_square_matrix_does_not_depend_on_its_units(seed, missing):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(40, 40 - missing)) @ rng.normal(size=(40 - missing, 40))
    units = 10.0 ** rng.uniform(-3, 3, (2, 40))
    assert rank(matrix * np.outer(*units)) == 40 - missing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from controllers.mpc.qp import pack, solve


def ours(normals, lower, upper):
    """The constraints' values at the optimum, or None. The scratch space lies between guards."""
    packed, scratch = pack(normals, lower, upper, np.full(len(lower), 1e-10))
    guarded = np.pad(np.zeros(scratch), 64, constant_values=7)
    solved = solve(packed, guarded[64:-64])
    assert (guarded[:64] == 7).all() and (guarded[-64:] == 7).all()
    return guarded[64 : 64 + len(lower)] if solved else None


def problem(seed, size, count, kind):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(count, size))
    if kind == "repeated":
        normals = normals[rng.integers(max(count // 3, 1), size=count)] * rng.choice([-1, 1], (count, 1))
    elif kind == "sums":  # as bounds on moves and on their sums are
        normals = rng.integers(0, 2, (count, size)) + np.eye(size)[rng.integers(size, size=count)]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inside = normals @ rng.normal(0, 3, size)
    below = 0.0 if kind == "one vertex" else rng.exponential(size=count) * rng.integers(0, 2, count)
    return normals, inside - below, np.where(rng.random(count) < 0.3, np.inf, inside + 0.01 + rng.random(count))


@settings(max_examples=600)
@given(
    seed=some.integers(0, 10**6),
    size=some.integers(1, 12),
    count=some.integers(1, 45),
    kind=some.sampled_from(["random", "repeated", "sums", "one vertex"]),
)
def test_agrees_with_daqp(seed, size, count, kind):
    normals, lower, upper = problem(seed, size, count, kind)
    sense = np.zeros(count, np.intc)
    daqp = pytest.importorskip("daqp")
    theirs, _, status, _ = daqp.solve(np.eye(size), np.zeros(size), normals, upper, lower, sense, primal_tol=1e-9)
    values = ours(normals, lower, upper)
    assert values is not None and (values >= lower - 1e-8).all() and (values <= upper + 1e-8).all()
    if status == 1:
        np.testing.assert_allclose(values, normals @ theirs, atol=1e-6)


def test_an_infeasible_problem_is_not_solved():
    assert ours(np.array([[1.0, 0], [-1.0, 0]]), np.array([1.0, 1.0]), np.full(2, np.inf)) is None


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_problem_that_is_not_finite_is_not_solved(bad):
    assert ours(np.array([[1.0, 0], [bad, 1]]), np.ones(2), np.full(2, 2.0)) is None

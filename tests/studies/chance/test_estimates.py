import math

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as some

import sdc
from sdc.model.plant import freeze
from sdc.model.steady.system import SteadyStateSystem
from sdc.studies.chance.estimators import bind
from sdc.studies.chance.statistics import SteadyStatistic, weighted
from sdc.studies.chance.taylor import Taylor, monomials
from sdc.uncertainty.sobol_indices import first_order


def lambert():
    """w is the Lambert function of size × (a + 2 b)."""
    plant = sdc.Plant("lambert")
    w = plant.algebraic("w", guess=0.0)
    size, a, b = plant.parameter("size", 1.0), plant.parameter("a", 0.0), plant.parameter("b", 0.0)
    plant.equation(w * ca.exp(w) - size * (a + 2 * b))
    plant.output("y", w * size + a * b)
    return plant


def test_a_series_through_the_solve_has_the_lambert_function_s_known_terms():
    taylor = Taylor(SteadyStateSystem(freeze(lambert()), []), [1, 2], np.ones(2))
    terms = taylor.coefficients(np.zeros((1, 1)), np.array([[1.0, 0, 0]]), 8)[0][:, 0]
    points = np.random.default_rng(1).normal(size=(20, 2))
    for degree in range(1, 9):
        own, terms = terms[: degree + 1], terms[degree + 1 :]
        exact = (-degree) ** (degree - 1) / math.factorial(degree) * (points @ [1, 2]) ** degree
        assert own @ monomials(points, degree) == pytest.approx(exact, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("method", [sdc.Series(1), sdc.Series(3), sdc.Sampling(), sdc.WorstCase()], ids=repr)
@pytest.mark.parametrize("kind", ["nominal", "mean", "std", "highest", "lowest"])
def test_gradients_agree_with_differences(method, kind):
    uncertainty = {("a", "b"): sdc.Correlated([st.norm(1, 0.1), st.norm(0.5, 0.1)], 0.4)}
    problem = sdc.ChanceDesign(
        lambert(), decisions={"size": sdc.Range(1, 3)}, uncertainty=uncertainty, costs={}
    )._problem
    estimator, statistic = bind(method, problem, 512, np.random.default_rng(0)), SteadyStatistic(kind, "y", 0.9)
    here, up, down = (estimator.propagate(problem.point({"size": size})) for size in (2, 2.001, 1.999))
    difference = (up.value(statistic) - down.value(statistic)) / 0.002
    assert here.gradient(statistic)[0] == pytest.approx(difference, rel=1e-4)


@given(some.floats(0.001, 0.999), some.sampled_from([st.norm(), st.expon(), st.uniform(), st.lognorm(0.5)]))
def test_a_smoothed_quantile_is_the_distribution_s_own(probability, distribution):
    values = distribution.ppf((np.random.default_rng(0).permutation(2**15) + 0.5) / 2**15)
    highest, lowest = (
        weighted(SteadyStatistic(kind, "y", probability), values).value for kind in ("highest", "lowest")
    )
    expected = distribution.ppf([probability, 1 - probability])
    assert [highest, lowest] == pytest.approx(expected, abs=0.005 * distribution.std())


@given(some.lists(some.floats(-1e6, 1e6), min_size=1, max_size=40), some.floats(1e-6, 1 - 1e-6))
def test_a_quantile_lies_within_its_sample(values, probability):
    estimate = weighted(SteadyStatistic("highest", "y", probability), np.array(values))
    assert min(values) <= estimate.value <= max(values) + 1e-9
    assert estimate.weights.sum() == pytest.approx(1)


def test_failed_runs_lie_beyond_a_quantile_on_either_side():
    values = np.append(np.arange(900.0), np.full(100, np.nan))
    assert weighted(SteadyStatistic("highest", "y", 0.5), values).value == pytest.approx(499.5)
    assert weighted(SteadyStatistic("lowest", "y", 0.5), values).value == pytest.approx(399.5)
    assert math.isnan(weighted(SteadyStatistic("lowest", "y", 0.95), values).value)
    assert math.isnan(weighted(SteadyStatistic("mean", "y"), values).value)


def test_importance_gives_the_ishigami_function_s_main_effects():
    a, b, c = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, 50_000))
    effect = np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)
    assert [first_order(cause, effect)[0] for cause in (a, b, c)] == pytest.approx([0.3139, 0.4424, 0], abs=0.01)

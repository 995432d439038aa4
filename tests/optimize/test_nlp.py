import pickle

import casadi as ca
import numpy as np
import pytest

from sdc import SolverError
from sdc.optimize import nlp

HS71 = {"bounds": (1, 5), "constraints": ([25, 40], [np.inf, 40])}


def hock_schittkowski_71(symbolic=ca.SX):
    x = symbolic.sym("x", 4)
    objective = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    return nlp.Programme(x, objective, ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)))


@pytest.mark.parametrize("symbolic", [ca.SX, ca.MX])
def test_published_problem_is_solved_in_silence(symbolic, capfd):
    optimum = hock_schittkowski_71(symbolic).solve([1, 5, 5, 1], **HS71)
    assert optimum.objective == pytest.approx(17.0140173)
    assert optimum.variables == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_multipliers_are_positive_at_upper_ends():
    x = ca.SX.sym("x", 2)
    programme = nlp.Programme(x, ca.sumsqr(x - 3), x[0])
    optimum = programme.solve([0, 0], bounds=([-9, 5], 9), constraints=(-np.inf, 2))
    assert optimum.multipliers == pytest.approx([2])
    assert optimum.bound_multipliers == pytest.approx([0, -4], abs=1e-6)


def test_a_warm_start_saves_iterations_in_a_copy_too():
    programme = hock_schittkowski_71()
    cold = programme.solve([1, 5, 5, 1], **HS71)
    for copy in (programme, pickle.loads(pickle.dumps(programme))):
        warm = copy.solve(cold, **HS71)
        assert warm.iterations < cold.iterations / 2
        assert warm.variables == pytest.approx(cold.variables)


@pytest.mark.parametrize(
    ("objective", "constraints", "bounds", "reason"),
    [
        (lambda x: x, lambda x: x**2 + 1, (-9, 9), nlp.INFEASIBLE),
        (lambda x: x, lambda x: ca.vertcat(x, x - 1), (-9, 9), nlp.INFEASIBLE),
        (lambda x: x, lambda x: None, (2, 1), nlp.INFEASIBLE),
        (lambda x: -(x**2), lambda x: None, (0, np.inf), nlp.UNBOUNDED),
        (lambda x: ca.sqrt(-x), lambda x: None, (0.5, 9), nlp.NOT_FINITE),
    ],
)
def test_a_failure_raises_with_its_reason_and_prints_nothing(objective, constraints, bounds, reason, capfd):
    x = ca.SX.sym("x")
    with pytest.raises(SolverError, match="the best x") as caught:
        nlp.Programme(x, objective(x), constraints(x), what="the best x").solve([1.0], bounds=bounds)
    assert caught.value.reason == reason
    assert capfd.readouterr() == ("", "")

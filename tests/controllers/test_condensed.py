"""A large MPC is condensed without keeping its predicted states, and gets the same programme."""

from dataclasses import replace

import numpy as np
import pytest

from controllers.mpc import condensed, standalone


@pytest.mark.parametrize("planned", [1, 4, 9])
def test_carrying_rows_forward_gives_the_programme_of_the_whole_states(planned, monkeypatch):
    rng, band = np.random.default_rng(planned), np.array([[-1.0, 2.0]] * 2)
    problem = condensed.ControlProblem(
        9,
        planned,
        0.3 * rng.normal(size=(6, 6)),
        rng.normal(size=(6, 2)),
        *rng.normal(size=(3, 2, 6)),
        *rng.uniform(1, 2, (5, 2)),
        band,
        band,
        np.ones(2),
        np.ones(2),
        decaying=[4],
    )
    for each in (problem, replace(problem, terminal=np.diag(rng.uniform(1, 2, 6)), decaying=[])):
        monkeypatch.setattr(condensed, "KEPT", np.inf)
        whole = condensed.condense(each)
        monkeypatch.setattr(condensed, "KEPT", 0)
        for found, expected in zip(condensed.condense(each), whole, strict=True):
            assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("states", "moves", "expected"), [(4, 490, False), (4, 5, True), (150, 100, True)])
def test_do_mpc_gets_no_dense_plan_of_hundreds_of_moves_for_a_small_model(states, moves, expected):
    numbers = {"horizon": 1000, "control_horizon": moves, "inputs": ["u"], "transition": np.eye(states)}
    assert standalone.worth_condensing(numbers) == expected

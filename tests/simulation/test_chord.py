"""The chord method settles runs near the nominal steady state, and leaves the others to the full method."""

import numpy as np
import pytest
import scipy.stats as st

from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.settling import chord
from tests.small import mpc, pi, tank_study


def starts(controller, k):
    """The plant's variables at time zero, with the chord method's verdict on each run."""
    study = tank_study(controller=controller, uncertainty={"k": k}, initial="settled")
    problem = study._problem
    loop = problem.loop
    verdicts = []
    solve = chord.Chord.solve
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chord.Chord, "solve", lambda *given: verdicts.append(found := solve(*given)) or found)
        patch.setattr("sdc.simulation.settling.steady_loop._Steps.relax", lambda _, found: (found, True))
        candidate = problem.candidate(study._space.complete({"area": 5}))
        CompiledEngine().simulate(loop, candidate, loop.block(0, "test", range(50)))
        left = verdicts[0][1].copy()
    candidate = problem.candidate(study._space.complete({"area": 5}))
    start = CompiledEngine().simulate(loop, candidate, loop.block(0, "test", range(50)), traced=50).trace[0]
    return {name: start[row] for name, row in loop.model.index.items()}, left


@pytest.mark.parametrize("controller", [pi(), pytest.param(mpc(), marks=pytest.mark.slow)], ids=["pi", "mpc"])
def test_small_changes_are_settled_by_the_nominal_jacobian(controller):
    start, left = starts(controller, st.uniform(3.6, 0.8))
    assert not left.any()
    assert start["valve"] == pytest.approx(2 / start["k"], rel=1e-6)
    assert start["level"] == pytest.approx(1, rel=1e-6)


def test_a_run_whose_valve_saturates_is_left_to_the_full_method():
    start, left = starts(pi(), st.uniform(1.2, 3.5))
    saturated = start["k"] < 2
    assert saturated.any() and left[saturated].all()
    assert start["level"] == pytest.approx(np.maximum(2 / start["k"], 1) ** 2, rel=1e-6)

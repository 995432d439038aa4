"""A candidate whose runs are shared among workers gets, to the last bit, the score that it gets in one piece."""

from collections import Counter
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import NMPC
from sdc.optimize.pieces import Join, Piece
from sdc.parallel.backend import perform
from sdc.parallel.workers import Workers
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.engines.work import Work
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.codesign.scoring import pieces_worth
from sdc.studies.session import Session
from tests.small import mpc, tank_study

NOISE = {"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5)}
#: Some runs settle with the valve wide open, which the quick method of settling leaves to the full one.
SETTLED = {"initial": "settled", "uncertainty": NOISE | {"k": st.uniform(1.7, 3)}}
NONLINEAR = NMPC(sample_time=0.5, output_weights={"level": 1.0}, move_weights={"valve": 1.0})
STUDIES = {
    "PI": {},
    "MPC": {"controller": mpc(output_limits={"level": (None, 1.05)})},
    "settled PI": SETTLED,
    "settled MPC": SETTLED | {"controller": mpc()},
    "NMPC": {"controller": NONLINEAR},
    "settled NMPC": SETTLED | {"controller": NONLINEAR},
    "statistics": {"warm_up": 5, "costs": {"cost": lambda v: v["area"] + v.mean("outflow") + v.std("level")}},
    "a cost with an if": {"costs": {"cost": lambda v: v.lowest("level") if v["area"] < 8 else 0.0}},
    "cases": {"cases": {"worn": sdc.Case({"k": 4.0}), "new": sdc.Case({"k": 4.5})}},
}


def scorer_of(study, runs):
    return index_scorer(study._cases, [CompiledEngine()] * len(study._cases), 0, runs)


@pytest.mark.slow_variants
@pytest.mark.parametrize("name", STUDIES)
def test_the_pieces_join_into_the_same_score(name):
    study = tank_study(**STUDIES[name])
    scorer = scorer_of(study, 130)
    design = study._space.design(np.array([0.3]))
    whole = scorer(design)
    assert whole.cost is not None
    for count in (2, 5, 17):
        pieces = [scorer.piece(design, number, count) for number in range(count)]
        assert sum(len(runs.failed) for piece in pieces for runs in piece[0]) == 130
        assert scorer.joined(design, pieces) == whole


def test_runs_that_diverge_are_simulated_together():
    study = tank_study(uncertainty={"feed": sdc.Noise(st.norm(2, 2.5), hold=2)})
    scorer = scorer_of(study, 40)
    design = study._space.design(np.array([0.1]))
    pieces = [scorer.piece(design, number, 3) for number in range(3)]
    assert any(piece[0] is None for piece in pieces)
    assert scorer.joined(design, pieces) == scorer(design)


def test_only_runs_that_outweigh_building_the_loop_are_shared():
    assert pieces_worth(Work(building=2e-3, drawing=0, starting=0, run=1e-5), 100) == 1
    assert pieces_worth(Work(building=2e-3, drawing=0, starting=0, run=1e-2), 43) == 6


class ManyWorkers:
    """They answer at once, in this process."""

    size = 32

    def __init__(self):
        self.kinds = Counter()

    def submit(self, pickled, items):
        self.kinds.update(map(type, items))
        future = Future()
        future.set_result(perform(pickled, items))
        return future

    def wait(self, seconds):
        pass

    def abandon(self, future):
        pass


@pytest.mark.slow
def test_a_search_on_many_workers_takes_the_same_path():
    study = tank_study()
    scorer = replace(scorer_of(study, 40), most_pieces=4)
    backend = ManyWorkers()
    sessions = Session(), Session(workers=Workers(backend))
    for session in sessions:
        session.search(study.search, study._space, scorer, budget=30)
    assert backend.kinds[Piece] > backend.kinds[Join] > 0
    assert sessions[0].search_history() == sessions[1].search_history()

"""A search tracks only the extremes that it expects to need, and must score as if it tracked them all."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import sdc
from sdc.simulation.engines.selection import CompiledEngine
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.codesign.problem import DIVERGED
from tests.small import mpc, tank, tank_study

LEVEL = {("level", "upper")}


def score(study, **changes):
    problem = replace(study._problem, **changes)
    return index_scorer(CaseSet([problem]), [CompiledEngine()], 0, 100)(study._space.design(np.array([0.3])))


@pytest.mark.parametrize(
    ("cost", "watched"),
    [
        (lambda v: v["area"], LEVEL),
        (
            lambda v: v.highest("valve") + v.highest("feed") - v.lowest("outflow", 0.9),
            LEVEL | {("valve", "upper"), ("feed", "upper"), ("outflow", "lower")},
        ),
        (lambda v: v.lowest("level") + v.highest("outflow") if v["area"] < 8 else 0.0, LEVEL),
        (lambda v: math.log(v.highest("level") - v["level"]) + v.lowest("valve"), None),
    ],
    ids=["limits alone", "costs too", "a cost with an if", "a cost that made-up values leave undefined"],
)
@pytest.mark.parametrize("controller", [{}, {"controller": mpc()}], ids=["PI", "MPC"])
def test_the_score_is_that_of_tracking_everything(cost, watched, controller):
    study = tank_study(costs={"cost": cost}, **controller)
    assert study._problem.watched == watched
    few, everything = score(study), score(study, watched=None)
    assert few.cost
    assert [few.cost, *few.margins] == pytest.approx([everything.cost, *everything.margins], rel=1e-12)


@pytest.mark.parametrize("fault", [ca.sqrt, lambda room: ca.if_else(room < 0, -1e200, 0)], ids=["NaN", "huge"])
def test_a_passing_fault_in_an_unwatched_output_fails_the_run(fault):
    plant = tank()
    plant.output("gauge", fault(2.6 - plant.disturbance("splash", 2.0)))
    splash = sdc.Signal(lambda t: 3.0 if 5 <= t < 6 else 2.0)
    assert score(replace(tank_study(), plant=plant, uncertainty={"splash": splash})).failure == DIVERGED

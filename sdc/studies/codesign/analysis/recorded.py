"""The closed loop on its records as they happened, for the limits' record bounds."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Role
from sdc.simulation import protocol
from sdc.simulation.closed_loop import ClosedLoop
from sdc.studies import records
from sdc.studies.codesign.monte_carlo import RunSample, extended
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session


def with_records(outcome: Outcome, loop: ClosedLoop, sample: RunSample | None, session: Session) -> Outcome:
    """The outcome with what its records hold and prove, if it has any."""
    if not loop.scenario.records:
        return outcome
    simulate = None if sample is None else partial(_kept, sample, session)
    return records.qualified(outcome, loop.scenario, simulate, _unaffected(loop), session)


def _kept(sample: RunSample, session: Session, sources: Sequence[tuple[Any, list[str]]], runs: int) -> Array:
    problem = sample.runner.problem
    loop = copy.copy(sample.runner.loop)
    loop.scenario = copy.copy(loop.scenario)
    loop.scenario.records = list(sources)
    case = replace(problem.case, loop=loop)
    runner = replace(sample.runner, problem=replace(problem, case=case), purpose="recorded")
    runs = runs if runner.engine.quick else min(runs, len(sample))
    limited = extended(RunSample.empty(runner), runs, "Running through the records", session).limited
    return np.array([each.kept(values) for each, values in zip(problem.requirements, limited, strict=True)])


def _unaffected(loop: ClosedLoop) -> set[str]:
    """The plant's variables that no record can reach, through its equations or the controller."""
    model = loop.model
    if model.dead_times is not None:  # which `function` leaves out
        return set()
    names, algebraics = model.names(), set(model.names("algebraic"))
    links = [(set(protocol.measured(loop.controller)), set(loop.controller.inputs))]
    roles: tuple[Role, ...] = ("state", "algebraic", "output")
    for part, role in enumerate(roles):
        pattern = np.array(ca.DM.ones(model.function.jac_sparsity(part, 0))).reshape(-1, model.size)
        for name, row in zip(model.names(role), pattern, strict=True):
            read = {names[column] for column in np.flatnonzero(row)}
            links.append((read, read & algebraics if role == "algebraic" else {name}))
    reached = {name for source, drawn in loop.scenario.records if source.block is not None for name in drawn}
    while more := {name for causes, effects in links if causes & reached for name in effects} - reached:
        reached |= more
    return set(names) - reached

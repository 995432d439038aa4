"""Where a design's loop comes to rest under other values than the nominal ones.

The settled start finds the rest that the real law leads to, with its offsets, its spare inputs and its bounds. It may
slide past a steady state that is unstable. Following the plant's balance with the set points held finds those too.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import lru_cache

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.model.equations import Model
from sdc.model.steady.continuation import follow
from sdc.model.steady.system import SteadyStateSystem
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.linear import stability
from sdc.simulation.protocol import Feedback
from sdc.simulation.run_setup import RunSetup
from sdc.studies.codesign.monte_carlo import Runner
from sdc.uncertainty.signals import Trajectory

#: Shares of a variable's size, both above the error of a settled start.
ON_BOUND, OFF_SET_POINT = 1e-6, 1e-4


def settled(runner: Runner, draws: Sequence[Mapping[str, float]]) -> list[Array | None]:
    """All variables at each draw's rest, or None where it has none. It takes up to a block of draws."""
    loop = runner.loop.following(RunSetup(settled=True))
    loop.scenario = copy(loop.scenario)
    loop.scenario.steps = 1
    drawn = {("value", name): Trajectory(1, np.array([[draw[name]] for draw in draws])) for name in draws[0]}
    runs = runner.engine.simulate(loop, runner.candidate, loop.laid_out(drawn, len(draws)), len(draws))
    starts = runs.trace[0, : loop.layout.variables].T
    return [None if failed else start.copy() for start, failed in zip(starts, runs.failed, strict=True)]


def offset_free(candidate: TunedLoop, law: Feedback) -> list[str]:
    """The controlled variables that the law brings to their set points, unless a limit stops it."""
    regulated = [candidate.controller.outputs[i] for i in law.regulated]
    return regulated if stability.gain_rank(candidate.point, regulated, law.integrating) == len(regulated) else []


def is_saturated(candidate: TunedLoop, held: Sequence[str], steady: Array) -> bool:
    """Whether a bound keeps the loop from its set points at this rest. A spare input on its bound does not.

    An error in a variable that should be `held` shows any bound, also one on the set point of a cascade, and any
    override that has taken control.
    """
    nominal = candidate.point
    inputs = nominal.rows(candidate.controller.inputs)
    outputs = nominal.rows(candidate.controller.outputs)
    moved = np.abs(steady - candidate.targets) > OFF_SET_POINT * nominal.scale
    room = np.minimum(steady[inputs] - nominal.lower, nominal.upper - steady[inputs])
    bounded = room <= ON_BOUND * nominal.scale[inputs]
    spare = max(len(inputs) - len(outputs), 0)
    return bool(moved[nominal.rows(held)].any() or (bounded.sum() > spare and moved[outputs].any()))


def holding_set_points(loop: ClosedLoop) -> SteadyStateSystem | None:
    """The balance in which the controller's inputs hold its outputs, if they are as many and can."""
    fixed = [name for name in loop.model.names("input") if name not in loop.controller.inputs]
    return _balance(loop.model, (*fixed, *loop.controller.outputs))


def holding_inputs(loop: ClosedLoop) -> SteadyStateSystem | None:
    """The balance of the open loop, if it has one."""
    return _balance(loop.model, loop.model.names("input"))


def followed(balance: SteadyStateSystem, steady: Array, values: Mapping[str, float]) -> Array:
    """All variables once the balance's knowns have gone from `steady` to these values. Raises SolverError."""
    root, start, end = _ends(balance, steady, values)
    return balance.variables(follow(balance, root, start, end), end)


def reached(balance: SteadyStateSystem | None, steady: Array, values: Mapping[str, float]) -> Array | None:
    """The same, or None. A gain that passes through zero ends the branch, so one more try starts afresh."""
    if balance is None:
        return None
    root, start, end = _ends(balance, steady, values)
    try:
        try:
            found = follow(balance, root, start, end)
        except SolverError:
            found = balance.solve(end, root, patience=1)
        return balance.variables(found, end)
    except SolverError:
        return None


def _ends(balance: SteadyStateSystem, steady: Array, values: Mapping[str, float]) -> tuple[Array, Array, Array]:
    """The unknowns and the knowns at `steady`, and the knowns with these values."""
    index = balance.model.index
    root = steady[[index[name] for name in balance.unknowns]]
    start = steady[[index[name] for name in balance.knowns]]
    end = np.array([values.get(name, value) for name, value in zip(balance.knowns, start, strict=True)])
    return root, start, end


@lru_cache(maxsize=8)
def _balance(model: Model, named: tuple[str, ...]) -> SteadyStateSystem | None:
    try:
        return SteadyStateSystem(model, named)
    except InputError:
        return None

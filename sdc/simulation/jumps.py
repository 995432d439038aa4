"""Which variables jump when a load or a move does.

States are continuous, so the end of one step is the start of the next. An output or an algebraic variable that reads a
held variable directly has two values at that instant, and its peak is often the second. Both are judged. A dead time
repeats the jump later, perhaps within a step.

A variable that is undefined at such an instant gets the extremes ±DIVERGENCE. Unlike NaN they last, and they fail the
run only where they are watched.
"""

import operator
from collections.abc import Collection
from functools import reduce

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model
from sdc.model.symbolic import tape
from sdc.simulation.workspace import DIVERGENCE, Layout


def jumping(model: Model, changing: Collection[str]) -> tuple[int, ...]:
    """The rows of the algebraic variables and outputs that may jump, if these held variables do.

    The algebraic variables are taken together: if one may jump, all may.
    """
    function = _of_one_vector(model)
    algebraic = model.span["algebraic"]
    jumps = np.zeros(function.numel_in(0), bool)
    jumps[[model.index[name] for name in changing]] = True
    while True:
        known = jumps.sum()
        reached = tape.replay(function, jumps.tolist(), lambda _: False, lambda _, flags: reduce(operator.or_, flags))
        jumps[algebraic] = any(reached[1])
        if model.dead_times:
            jumps[model.size :] = reached[3]
        if jumps.sum() == known:
            break
    rows = [row for row in range(algebraic.start, algebraic.stop) if jumps[row]]
    return (*rows, *(model.size + np.flatnonzero(reached[2])).tolist())


def judge(column: Array, layout: Layout, rows: Array, values: Array) -> None:
    """Take the `values` of these rows into the extremes in one run's column of the workspace."""
    column[layout.highest + rows] = np.maximum(column[layout.highest + rows], np.fmin(values, DIVERGENCE))
    column[layout.lowest + rows] = np.minimum(column[layout.lowest + rows], np.fmax(values, -DIVERGENCE))


def _of_one_vector(model: Model) -> ca.Function:
    """The derivatives, residuals, outputs and any dead times' sources, of the argument and any delayed signals."""
    arguments = [ca.SX.sym("w", model.size)]
    if model.dead_times:
        arguments.append(ca.SX.sym("delayed", len(model.dead_times.labels)))
    function = model.dead_times.function if model.dead_times else model.function
    return ca.Function("plant", [ca.vertcat(*arguments)], [ca.densify(part) for part in function.call(arguments)])

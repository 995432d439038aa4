"""The MPC for the C export: its tables for `predictive.c`, and the same law in Python to test that against.

A result stores the control problem and not its quadratic programme, so that is condensed again here.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.mpc import qp
from controllers.mpc.condensed import ControlProblem, condense
from controllers.mpc.estimation import Observing, sides
from controllers.operation import opened
from sdc.arrays import Array
from sdc.reports.export.c_text import Law, Literals, braces

TYPES = "predictive.h"
CODE = ("qp.c", "predictive.c")


class Reference(Observing):
    """The MPC on the solver of the compiled kernel. The rows of its programme are scaled to normals of unit length."""

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        super().__init__(numbers)
        problem = stored_problem(numbers)
        condensed = condense(problem)
        lengths = np.linalg.norm(condensed.normals, axis=1)
        self.optimum = condensed.free / lengths[:, None]
        self.normals = condensed.normals / lengths[:, None]
        self.lower = condensed.lower / lengths
        self.upper = condensed.upper / lengths
        self.tolerance = condensed.tolerance / lengths
        self.move_size = lengths[: len(self.inputs)]
        self.moves = problem.control_horizon * len(self.inputs)
        self.row_input = _row_inputs(problem, len(lengths))

    def decide(self, applied: Array, fixed: Array) -> Array:
        lower = self.lower.copy()
        upper = self.upper.copy()
        for i in np.flatnonzero(~np.isnan(fixed)):
            own = self.row_input == i
            moves = np.flatnonzero(own[: self.moves])
            lower[own] = -math.inf
            upper[own] = math.inf
            lower[moves] = upper[moves] = 0.0
            lower[i] = upper[i] = (fixed[i] - applied[i]) / self.move_size[i]
        problem, scratch = qp.pack(self.normals, lower, upper, self.tolerance)
        work = np.zeros(scratch)
        work[: len(lower)] = self.optimum @ self.estimate
        if not qp.solve(problem, work):
            raise RuntimeError("The quadratic programme has no solution.")
        return applied + self.move_size * work[: len(applied)]


def stored_problem(numbers: Mapping[str, Any]) -> ControlProblem:
    """The problem that `numbers` were made from. Release 0.1.0 stored one penalty for all slacks."""
    size = len(numbers["transition"])
    maps = {name: np.array(numbers[name], float).reshape(-1, size) for name in ("errors", "applied", "limited")}
    whole = ("transition", "response", "output_weights", "move_weights", "input_weights", "input_scale", "soft_scale")
    arrays = maps | {name: np.array(numbers[name], float) for name in whole}
    return ControlProblem(
        horizon=numbers["horizon"],
        control_horizon=numbers["control_horizon"],
        slack_penalty=np.broadcast_to(numbers["slack_penalty"], len(maps["limited"])),
        max_move=opened(numbers["max_move"], math.inf),
        input_bounds=sides(numbers["input_bounds"]).T,
        soft_bounds=sides(numbers["soft_bounds"]).T,
        decaying=numbers.get("decaying", []),
        terminal=np.array(numbers["terminal"]) if numbers.get("terminal") else None,
        **arrays,
    )


def translate(mpc: Reference, prefix: str, literals: Literals) -> Law:
    """One case's tables, whose names start with `prefix`."""
    sizes = {
        "states": len(mpc.state),
        "cycle": len(mpc.seen),
        "first_input": int(np.argmax(mpc.numbers["applied"][0])),
        "first_queued": min(mpc.queued, default=0),
        "queued": len(mpc.queued),
        "rows": len(mpc.normals),
    }
    matrices = ("transition", "response", "seen", "correction", "advance", "optimum", "normals")
    arrays = (*matrices, "lower", "upper", "tolerance", "move_size", "row_input")
    fields = {name: literals.integer(size) for name, size in sizes.items()}
    fields |= {name: f"{prefix}_{name}" for name in arrays}
    return Law(
        sizes={
            "MPC_STATES": len(mpc.state),
            "MPC_SENSORS": len(mpc.numbers["sensors"]),
            "MPC_MOVES": mpc.moves,
            "MPC_UNKNOWNS": mpc.normals.shape[1],
            "MPC_ROWS": len(mpc.normals),
        },
        tables="\n".join(literals.table(fields[name], getattr(mpc, name)) for name in arrays),
        initialiser=braces(fields),
    )


def _row_inputs(problem: ControlProblem, rows: int) -> Array:
    """The input that each row concerns, or -1. `condense` has the moves first, and then the inputs that are bounded."""
    inputs = np.arange(len(problem.applied))
    bounded = inputs[np.isfinite(problem.input_bounds).any(axis=1)]
    owners = np.concatenate([np.tile(each, problem.control_horizon) for each in (inputs, bounded)])
    return np.pad(owners, (0, rows - len(owners)), constant_values=-1)

"""The curvature of an economic cost at the steady state, for the solver and for the linear form of the law.

Gauss–Newton sees only the slope of a cost that is no sum of squares, and then oversteps. So the solver adds that cost's
Hessian in the planned inputs, with the directions of negative curvature left out. This changes the iterations, and not
what they converge to. The Hessian is exact: that of the stage cost, and that of each sample's step times its adjoint.

The linear law gains the same second-order terms. Where those leave no minimum at the steady state, or no stable loop,
the runs leave that state for a bound or a soft limit, and an expansion there says nothing of them.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers.mpc.law import PredictiveLaw
from controllers.nmpc.dynamics import MOST_STAGES, Dynamics, dynamics_of, updates
from controllers.nmpc.integration import Piece
from controllers.nmpc.operating import Operating
from sdc.arrays import Array
from sdc.model.equations import take
from sdc.model.symbolic.buffered import Buffered


class Economics(NamedTuple):
    """`curvature` is half of the Hessian that the solver adds, in the moves.

    `moves` are those of the linear law with the economic cost, as [move, state]. None where it has no minimum.
    """

    curvature: Array
    moves: Array | None


class _Expansion(NamedTuple):
    """Of some values by [states, held]: as [value, column], and as [value, column, column]."""

    slopes: Array
    curvatures: Array


def economics_of(
    linear: PredictiveLaw, operating: Operating, states: int, method: str, pieces: list[Piece]
) -> Economics:
    """`states` counts the plant's, and `pieces` are those of the prediction."""
    count = linear.problem.control_horizon * len(operating.inputs)
    half = np.nan_to_num(_hessian(linear, operating, states, method, pieces) / 2, posinf=0.0, neginf=0.0)
    # In these units of the moves, the other terms' Hessian is the identity.
    units = linear.qp.normals[:count, :count]
    values, vectors = np.linalg.eigh(units.T @ half[:count, :count] @ units)
    directions = np.linalg.solve(units.T, vectors)
    curvature = (directions * values.clip(0)) @ directions.T
    if values.min() <= -1:
        return Economics(curvature, None)
    pull = directions.T @ linear.qp.free[:count] - (units @ vectors).T @ half[:count, count:]
    return Economics(curvature, (units @ vectors / (1 + values)) @ pull)


def _hessian(linear: PredictiveLaw, operating: Operating, states: int, method: str, pieces: list[Piece]) -> Array:
    """That of the economic cost over the horizon, by the moves and then the law's state."""
    position = operating.predicted - 1
    dynamics = dynamics_of(operating.equations, states, range(position, position + 1), range(len(operating.held)))
    cost = _expansion(dynamics, operating, None, 0.0)
    steps = [_of_piece(_expansion(dynamics, operating, method, piece.length), piece) for piece in pieces]
    held = _Held(linear, operating)

    state = np.eye(states, held.width, held.moves)
    visited = []
    for sample in range(linear.problem.horizon):
        for piece, step in zip(pieces, steps, strict=True):
            visited.append(np.vstack([state, held.at(sample, piece.ages, sample)]))
            state = state + step.slopes @ visited[-1]
        visited.append(np.vstack([state, held.at(sample, pieces[-1].ages, sample + 1)]))

    hessian = np.zeros((held.width, held.width))
    adjoint = np.zeros(states)
    for _ in range(linear.problem.horizon):
        point = visited.pop()
        hessian += point.T @ cost.curvatures[0] @ point
        adjoint = adjoint + cost.slopes[0, :states]
        for step in reversed(steps):
            point = visited.pop()
            hessian += point.T @ (step.curvatures.T @ adjoint) @ point
            adjoint = adjoint + adjoint @ step.slopes[:, :states]
    return hessian


class _Held:
    """The held values of the equations, in terms of the moves and the law's state."""

    def __init__(self, linear: PredictiveLaw, operating: Operating) -> None:
        point = linear.point
        count = len(operating.inputs)
        self._planned = linear.problem.control_horizon
        self._history = operating.history
        self._decay = linear.observer.decay
        self.moves = self._planned * count
        self.width = self.moves + len(linear.problem.transition)
        each = np.eye(self.width)
        state = each[self.moves :]
        self._table = np.zeros((self._history + self._planned, count, self.width))
        for row, (age, i) in enumerate(operating.past_inputs(), point.states):
            self._table[self._history - age, i] = state[row]
        moves = each[: self.moves].reshape(self._planned, count, -1)
        self._table[self._history :] = self._table[self._history - 1] + moves.cumsum(axis=0)

        sources = len(operating.held) - 2 * count
        forward = len(linear.settings.feedforward)
        self._causes = linear.observer.effects.causes[np.r_[sources : sources + count, :sources]]
        self._estimated = state[len(point.A) : linear.queued.start]
        self._forward = np.zeros((count + sources, self.width))
        self._forward[count : count + forward] = state[linear.queued.stop : linear.queued.stop + forward]

    def at(self, sample: int, ages: list[int], decayed: int) -> Array:
        """With the inputs of these `ages` at a sample, and the disturbances as they are at the sample `decayed`."""
        inputs = [self._table[self._history + min(sample - age, self._planned - 1), i] for i, age in enumerate(ages)]
        causes = self._causes * self._decay ** min(decayed, self._planned)
        return np.vstack([*inputs, causes @ self._estimated + self._forward])


def _of_piece(substep: _Expansion, piece: Piece) -> _Expansion:
    """The change over a piece, from that over one of its substeps."""
    states, columns = substep.slopes.shape
    slopes = np.zeros_like(substep.slopes)
    curvatures = np.zeros_like(substep.curvatures)
    for _ in range(piece.substeps):
        reached = np.eye(columns)
        reached[:states] += slopes
        curvatures += reached.T @ substep.curvatures @ reached + np.tensordot(substep.slopes[:, :states], curvatures, 1)
        slopes += substep.slopes @ reached
    return _Expansion(piece.fit @ slopes, np.tensordot(piece.fit, curvatures, 1))


def _expansion(dynamics: Dynamics, operating: Operating, method: str | None, length: float) -> _Expansion:
    """At the steady state: that of a substep's change, or with no `method` that of the reading."""
    algebraic = np.tile(operating.algebraic, MOST_STAGES)
    block = np.concatenate(
        [operating.state[: dynamics.states], operating.held, operating.constants, [length], algebraic]
    )
    weights = np.eye(dynamics.states if method else 1)
    found = [[each.copy() for each in _derivatives(dynamics, method)(block, row)] for row in weights]
    return _Expansion(np.array([slopes[:, 0] for slopes, _ in found]), np.array([curvature for _, curvature in found]))


@lru_cache(maxsize=16)
def _derivatives(dynamics: Dynamics, method: str | None) -> Buffered:
    """The gradient and the Hessian of a weighted sum of those, from the first rows of the block and the weights."""
    rows = dynamics.rows
    block = ca.SX.sym("block", rows.algebraic.stop)
    results = updates(dynamics, method, True).function(ca.vertcat(block, ca.SX(rows.slopes.stop - block.numel(), 1)))[0]
    if method:
        slopes = ca.reshape(take(results, slice(dynamics.states, None)), dynamics.columns, dynamics.states)
    else:
        slopes = ca.SX(dynamics.columns, 1)
        for (_, column), slope in zip(dynamics.read_pattern.tolist(), results.elements()[1:], strict=True):
            slopes[column] = slope
    weights = ca.SX.sym("weights", slopes.size2())
    gradient = slopes @ weights
    hessian = ca.jacobian(gradient, take(block, slice(dynamics.columns)))
    return Buffered(ca.Function("derivatives", [block, weights], [ca.densify(gradient), ca.densify(hessian)]))

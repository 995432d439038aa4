"""The MPC's quadratic programme, with the states eliminated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf, dtrtri

from controllers.mpc.qp import TOLERANCE
from sdc.arrays import Array

#: Up to this many numbers, all the predicted states are kept, which takes the fewest calls.
KEPT = 2**22


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """The MPC in deviations. Its state holds the estimate, the last inputs, the feed-forward and the set points.

    state⁺ = transition @ state + response @ move. `errors`, `applied` and `limited` map a state to the control
    errors, the inputs and the soft-limited variables. Bounds have a row (low, high) for each of those. The last
    predicted state costs stateᵀ @ terminal @ state more.

    The `decaying` states are estimated loads. They are held when the inputs are, after the control horizon: an input
    that cannot follow a load down would otherwise be set for its average, and reject too little of it now.
    """

    horizon: int
    control_horizon: int
    transition: Array
    response: Array
    errors: Array
    applied: Array
    limited: Array
    output_weights: Array
    move_weights: Array
    input_weights: Array
    slack_penalty: Array
    max_move: Array
    input_bounds: Array
    soft_bounds: Array
    input_scale: Array
    soft_scale: Array
    decaying: list[int]
    terminal: Array | None = None


class Condensed(NamedTuple):
    """minimise |v|² subject to lower ≤ free @ state + normals @ v ≤ upper.

    v = 0 is the unconstrained optimum, and the first rows are the planned moves. A row within `tolerance` of its
    bound counts as kept. Without slack, the same rows are plain @ [moves, state].
    """

    free: Array
    normals: Array
    lower: Array
    upper: Array
    tolerance: Array
    plain: Array


def condense(problem: ControlProblem) -> Condensed:
    size, inputs = problem.response.shape
    horizon, planned, slacks = problem.horizon, problem.control_horizon, len(problem.limited)
    moves = planned * inputs
    unknowns = moves + slacks

    # The cost is a sum of squares. Factorising its terms, not their Hessian, halves the digits lost.
    own = np.eye(unknowns, unknowns + size)
    weights = np.concatenate([*[problem.move_weights] * planned, problem.slack_penalty])
    tracked = np.concatenate([problem.errors, problem.applied])
    tracked *= np.sqrt(np.concatenate([problem.output_weights, problem.input_weights]))[:, None]
    (errors, applied, *limited), last = _predictions(problem, tracked, problem.applied, *problem.limited[:, None])
    terms = np.concatenate([errors.reshape(-1, unknowns + size), np.sqrt(weights)[:, None] * own])
    factor = dgeqrf(terms)[0][:unknowns]
    inverse = np.triu(dtrtri(factor[:, :unknowns])[0])
    if problem.terminal is not None:
        # In the unknowns that make the other terms |v|², the Hessian is I + reachᵀ terminal reach = L Lᵀ.
        reach = last[:, :unknowns] @ inverse
        pull = reach.T @ problem.terminal
        triangle, failed = dpotrf(np.eye(unknowns) + pull @ reach, lower=1)
        change = dtrtri(triangle, lower=1)[0] * (np.nan if failed else 1.0)
        factor[:, unknowns:] = change @ (factor[:, unknowns:] + pull @ last[:, unknowns:])
        inverse = inverse @ change.T

    rows = [own[:moves], applied[:planned].reshape(moves, -1)]
    limits = [np.array([-problem.max_move, problem.max_move, problem.input_scale]).T] * planned
    limits += [np.column_stack([problem.input_bounds, problem.input_scale])] * planned
    for i, ((low, high), scale) in enumerate(zip(problem.soft_bounds, problem.soft_scale, strict=True)):
        trajectory = limited[i][:, 0]
        rows += [trajectory + own[moves + i], trajectory - own[moves + i]]
        limits += [np.full((horizon, 3), (low, np.inf, scale)), np.full((horizon, 3), (-np.inf, high, scale))]
    table = np.concatenate(limits)
    needed = np.isfinite(table[:, :2]).any(axis=1)
    needed[:moves] = True
    constraints, (lower, upper, scale) = np.concatenate(rows)[needed], table[needed].T
    normals = constraints[:, :unknowns] @ inverse
    free = constraints[:, unknowns:] - normals @ factor[:, unknowns:]
    plain = np.concatenate([constraints[:, :moves], constraints[:, unknowns:]], axis=1)
    return Condensed(free, normals, lower, upper, TOLERANCE * scale, plain)


def _predictions(problem: ControlProblem, *maps: Array) -> tuple[list[Array], Array]:
    """What each map makes of the predicted states, as [sample, row, (moves, slacks, state)], and the last state."""
    size, inputs = problem.response.shape
    horizon, planned = problem.horizon, problem.control_horizon
    unknowns = planned * inputs + len(problem.limited)
    state = np.eye(size, unknowns + size, unknowns)
    if horizon * state.size <= KEPT:
        states = np.empty((horizon, *state.shape))
        for k in range(horizon):
            np.matmul(problem.transition, state, out=states[k])
            if k >= planned and problem.decaying:
                states[k, problem.decaying] = state[problem.decaying]
            if k < planned:
                states[k, :, k * inputs : (k + 1) * inputs] = problem.response
            state = states[k]
        return [each @ states for each in maps], state

    # After the last move the maps' few rows are carried forward, in place of the states.
    rows, held = np.vstack(maps), problem.transition.copy()
    held[problem.decaying] = np.eye(size)[problem.decaying]
    mapped, later = np.empty((horizon, len(rows), unknowns + size)), np.empty((horizon - planned, *rows.shape))
    for k in range(planned):
        state = problem.transition @ state
        state[:, k * inputs : (k + 1) * inputs] = problem.response
        mapped[k] = rows @ state
    for k in range(horizon - planned):
        later[k] = rows = rows @ held
    mapped[planned:] = np.tensordot(later, state, 1)
    ends = np.cumsum([len(each) for each in maps])[:-1]
    return np.split(mapped, ends, axis=1), np.linalg.matrix_power(held, horizon - planned) @ state

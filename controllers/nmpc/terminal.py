"""The terminal cost of a nonlinear prediction, as a sum of squares that is linear in the prediction's end.

It is the linear MPC's, for a linear model that is corrected by two constants: one on the states' last step, and one on
the errors, each of which makes it agree with the nonlinear prediction there. On a linear plant both are zero. On any
plant, a prediction that ends at rest on its set points leaves nothing to correct, so the cost needs no target and
causes no offset. It is then a cost on the last increment of the states and on the last errors.

With s the states and inputs that later moves can change, and c all else, the cost is sᵀ P s + 2 sᵀ N c and a term in c
alone. That term grows without end where an error cannot be removed, and is replaced by what completes the square.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controllers.mpc.law import PredictiveLaw
from controllers.mpc.terminal import terminal_cost, terminal_share
from controllers.nmpc.operating import Operating
from sdc.arrays import Array

#: A smaller eigenvalue of P, scaled to a unit diagonal, is round-off.
NEGLIGIBLE = 1e-13


class Terminal(NamedTuple):
    """The cost is |ends @ e + inputs @ u + known @ k + offset|².

    e: the states one sample before the horizon's end, those at its end, and the errors there.
    u: the inputs' table, which has a row for each past and each planned sample.
    k: the estimated disturbances and the feed-forward.
    """

    ends: Array
    inputs: Array
    known: Array
    offset: Array


def terminal_of(linear: PredictiveLaw, operating: Operating, states: int) -> Terminal:
    """`states` counts the plant's, without the sensors' lags."""
    point = linear.point
    problem = linear.problem
    errors = len(problem.errors)
    rows = operating.history + problem.control_horizon
    forward = point.steady[point.rows(linear.settings.feedforward)]
    steady = [
        np.concatenate([operating.state[:states], operating.state[:states], np.zeros(errors)]),
        np.tile(point.steady[operating.inputs], rows),
        np.concatenate([np.zeros(len(linear.observer.decay)), forward]),
    ]
    ends = np.cumsum([len(each) for each in steady])
    terms = np.zeros((0, ends[-1]))
    if share := terminal_share(linear.settings, point):
        terms = np.sqrt(share) * _root(linear, states) @ _corrected_state(linear, operating, states, ends)
    by_ends, by_inputs, by_known = np.split(terms, ends[:-1], axis=1)
    return Terminal(by_ends, by_inputs, by_known, -terms @ np.concatenate(steady))


def _root(linear: PredictiveLaw, states: int) -> Array:
    """R such that the cost is |R [the law's state, the correction of the step, that of the errors]|²."""
    point = linear.point
    problem = linear.problem
    size = len(problem.transition)
    errors = len(problem.errors)
    total = size + states + errors
    transition = np.eye(total)
    transition[:size, :size] = problem.transition
    transition[:states, size : size + states] = np.eye(states)
    response = np.zeros((total, problem.response.shape[1]))
    response[:size] = problem.response
    corrected = replace(
        problem,
        transition=transition,
        response=response,
        errors=np.hstack([problem.errors, np.eye(errors, states + errors, states)]),
        applied=np.eye(len(problem.applied), total, point.states),
    )
    cost = terminal_cost(corrected, len(point.A))
    if not np.isfinite(cost).all():
        return np.full((1, total), np.nan)

    movable = np.r_[:states, point.states : point.states + point.past_inputs]
    movable = movable[cost.diagonal()[movable] > 0]
    sizes = np.sqrt(cost.diagonal()[movable])
    values, vectors = np.linalg.eigh(cost[movable][:, movable] / sizes / sizes[:, None])
    kept = values > NEGLIGIBLE
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ (cost[movable] / sizes[:, None])


def _corrected_state(linear: PredictiveLaw, operating: Operating, states: int, ends: Array) -> Array:
    """The argument of `_root` in terms of [e, u, k], as deviations. The set points are within the errors."""
    point = linear.point
    problem = linear.problem
    planned = problem.control_horizon
    count = len(operating.inputs)
    decay = linear.observer.decay
    each = np.eye(ends[-1])
    table = each[ends[0] : ends[1]].reshape(-1, count, ends[-1])
    estimated, forward = np.split(each[ends[1] :], [len(decay)])

    def law_state(sample: int, own: Array) -> Array:
        state = np.zeros((len(problem.transition), ends[-1]))
        state[:states] = own
        for row, (age, i) in enumerate(operating.past_inputs(), point.states):
            state[row] = table[operating.history + min(sample - age, planned - 1), i]
        state[len(point.A) : linear.queued.start] = decay[:, None] ** min(sample, planned) * estimated
        state[linear.queued.stop : linear.queued.stop + len(forward)] = forward
        return state

    before = law_state(problem.horizon - 1, each[:states])
    last = law_state(problem.horizon, each[states : 2 * states])
    expected = problem.transition @ before + problem.response @ problem.applied @ (last - before)
    return np.vstack([last, (last - expected)[:states], each[2 * states : ends[0]] - problem.errors @ last])

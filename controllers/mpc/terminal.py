"""The MPC's terminal cost: what the samples after the horizon cost under the unconstrained LQ regulator.

Without it, a horizon that ends before the plant settles makes the loop sluggish or oscillatory, and unstable if it
ends within an inverse response. The state includes constant offsets and set points. Where their error cannot be
removed, their own cost grows without end, but no move changes that part, so only the plant's states must converge.
"""

import math

import numpy as np

from controllers.mpc.condensed import ControlProblem
from controllers.mpc.riccati import doubling
from controllers.mpc.specification import Specification
from sdc.arrays import Array
from sdc.simulation.protocol import OperatingPoint

#: The usual settling times, in time constants: to within 5 % and to within 2 %.
UNSETTLED, SETTLED = 3.0, 4.0
#: A million samples stand for all time.
DOUBLINGS = 20


def terminal_share(settings: Specification, point: OperatingPoint) -> float:
    """How much of the cost to add. Between the two settling times it fades, so that a search meets no jump."""
    if settings.terminal_cost is not None or settings.observer == "unit":
        return float(bool(settings.terminal_cost))
    time_constants = -point.growth * max(settings.horizon * point.sample_time - point.dead_time, 0.0)
    return min(max((SETTLED - time_constants) / (SETTLED - UNSETTLED), 0.0), 1.0)


def terminal_cost(problem: ControlProblem, states: int) -> Array:
    """As [state, state], where the first `states` are the operating point's. NaN if it cannot be computed."""
    errors, applied, response = problem.errors, problem.applied, problem.response
    stage = (errors.T * problem.output_weights) @ errors + (applied.T * problem.input_weights) @ applied
    try:
        cost, _ = doubling(problem.transition, (response / problem.move_weights) @ response.T, stage, states, DOUBLINGS)
    except np.linalg.LinAlgError:
        return stage * math.nan
    return cost - stage  # the horizon's sum has already counted its last state

"""How much of a Gauss–Newton step to take. Where a gain changes its sign, whole steps go round in a cycle.

The merit of a plan is φ = cost + Σ price × |gap|, where a gap's price is a little above its adjoint. With D the
first-order decrease of φ along the step, and φ₁ its value at the step's end, the parabola through those is least at

    D / (2 (φ₁ − φ₀ + D)).

That is the share, but at most 1 and at least LEAST_SHARE. On a linear plant it is 1.
"""

from typing import NamedTuple

from controllers.nmpc.compiled.lanes import Vector, everywhere, larger, part, where
from controllers.nmpc.compiled.packing import Vectors, after, clear
from controllers.nmpc.compiled.shooting import Plan, Problem, excess, first_slack_term, shoot, weigh

PRICE = 1.1
LEAST_SHARE = 0.1
#: A smaller decrease, as a share of the cost, is round-off.
RESOLUTION = 1e-12
#: The samples at which a soft limit is broken by this share of its slack bear the penalty alike.
NEARLY_WORST = 1 - 1e-6


class Damping(NamedTuple):
    """`pulls` are the cost's slopes by each value, and `terminal_pulls` those by the terminal cost's ends."""

    pulls: Vectors
    terminal_pulls: Vectors
    adjoint: Vectors
    spare: Vectors
    prices: Vectors


@part
def share_of_step(problem: Problem, plan: Plan, trial: Plan, damping: Damping) -> Vector:
    """`trial` comes as the linearisation expects it."""
    terms = first_slack_term(problem) + problem.limited
    weigh(problem, trial)
    _find_pulls(problem, trial, damping)
    _price_gaps(problem, damping)
    before = _gaps_worth(problem, plan, damping)
    cost = abs(plan.economic[0])
    decrease = before + (plan.economic[0] - trial.economic[0])
    for i in range(terms):
        cost += plan.terms[i] * plan.terms[i]
        decrease += 2.0 * plan.terms[i] * (plan.terms[i] - trial.terms[i])

    shoot(problem, trial, False)
    weigh(problem, trial)
    rise = _gaps_worth(problem, trial, damping) - before + (trial.economic[0] - plan.economic[0])
    for i in range(terms):
        rise += (trial.terms[i] - plan.terms[i]) * (trial.terms[i] + plan.terms[i])
    share = decrease / larger(2.0 * (rise + decrease), decrease)
    share = where((decrease <= RESOLUTION * cost) & (rise < 1e300), 1.0, share)
    return where(share >= LEAST_SHARE, share, LEAST_SHARE)  # also where the step's end is not finite


@part
def _gaps_worth(problem: Problem, plan: Plan, damping: Damping) -> Vector:
    total = everywhere(0.0)
    for i in range(problem.horizon * problem.stepper.states):
        total += damping.prices[i] * abs(plan.gaps[i])
    return total


@part
def _find_pulls(problem: Problem, plan: Plan, damping: Damping) -> None:
    horizon = problem.horizon
    both = 2 * problem.stepper.states
    for i in range(both + problem.tracked):
        total = everywhere(0.0)
        for term in range(problem.terminal_terms):
            total += problem.terminal_ends[term, i] * plan.terms[horizon * problem.tracked + term]
        damping.terminal_pulls[i] = 2.0 * total
    for sample in range(horizon):
        for i in range(problem.tracked):
            damping.pulls[sample, i] = 2.0 * problem.error_roots[i] * plan.terms[sample * problem.tracked + i]
        for i in range(problem.tracked + problem.limited, problem.reads):
            damping.pulls[sample, i] = 1.0
    for i in range(problem.tracked):
        damping.pulls[horizon - 1, i] += damping.terminal_pulls[both + i]

    for limit in range(problem.limited):
        column = problem.tracked + limit
        term = plan.terms[first_slack_term(problem) + limit]
        threshold = NEARLY_WORST / problem.slack_roots[limit] * term
        worst = everywhere(0.0)
        for sample in range(horizon):
            side = where(plan.values[sample, column] > problem.soft_bounds[limit, 1], 1.0, -1.0)
            damping.pulls[sample, column] = where(excess(problem, plan, sample, limit) > threshold, side, 0.0)
            worst += abs(damping.pulls[sample, column])
        each = 2.0 * problem.slack_roots[limit] * term / larger(worst, 1.0)
        for sample in range(horizon):
            damping.pulls[sample, column] *= each


@part
def _price_gaps(problem: Problem, damping: Damping) -> None:
    """By the adjoints, from the horizon's end backwards."""
    stepper = problem.stepper
    states = stepper.states
    adjoint = damping.adjoint
    spare = damping.spare
    clear(adjoint, states)
    for sample in range(problem.horizon - 1, -1, -1):
        for entry in range(stepper.read_entries):
            by = stepper.read_pattern[entry, 1]
            if by < states:
                adjoint[by] += (
                    problem.read_slopes[sample, entry] * damping.pulls[sample, stepper.read_pattern[entry, 0]]
                )
        end = sample + 2 - problem.horizon
        for i in range(states):
            if end >= 0:
                adjoint[i] += damping.terminal_pulls[end * states + i]
            damping.prices[sample, i] = PRICE * abs(adjoint[i])
        for piece in range(stepper.pieces - 1, -1, -1):
            slopes = after(problem.slopes, (sample * stepper.pieces + piece) * states)
            for j in range(states):
                total = everywhere(0.0)
                for i in range(states):
                    total += slopes[i, j] * adjoint[i]
                spare[j] = total
            adjoint, spare = spare, adjoint

"""Multi-start for the nominal recipe: simple ramps are screened by simulation, and repaired if need be.

Collocation strays from a poor start, and then calls the problem infeasible. A recipe's violation is the norm of
log(1 + excess / scale) over the limits. The logarithm keeps one variable that runs away from hiding all others.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from sdc.arrays import Array, by_name
from sdc.errors import SolverError
from sdc.optimize.decisions import Range
from sdc.optimize.multistart import best_first, from_each
from sdc.studies.batch.problem import BatchProblem, Recipe
from sdc.studies.batch.simulation import Simulator, scales_of
from sdc.uncertainty.samplers import unit_points
from sdc.uncertainty.streams import stream

RAMPS = 64


def screened(problem: BatchProblem) -> list[Recipe]:
    """The ramps that can be integrated, those that come nearest to keeping the limits first."""
    simulator = Simulator(problem, tolerance=1e-6)
    ramps, failures = from_each(lambda recipe: (recipe, simulator.trajectory(recipe, problem.mean)), _ramps(problem))
    if not ramps:
        raise failures[-1]
    scales = np.median([scales_of(problem, *ramp).requirements for ramp in ramps], axis=0)
    violations = [np.linalg.norm(_violations(problem, trajectory, scales)) for _, trajectory in ramps]
    costs = [float(problem.cost(list(trajectory), recipe.duration)) for recipe, trajectory in ramps]
    return [ramps[number][0] for number in best_first(violations, costs)]


def repaired(problem: BatchProblem, recipe: Recipe) -> Recipe:
    """A nearby recipe that misses the limits by less, found by least squares on simulations alone."""
    simulator, (lower, upper), start = Simulator(problem, tolerance=1e-8), problem.bounds(), recipe.rest()
    free = lower < upper
    scales = scales_of(problem, recipe, simulator.trajectory(recipe, problem.mean))

    def at(scaled: Array) -> Recipe:
        rest = start.copy()
        rest[free] += (scaled - 1) * scales.entries[free]
        return problem.recipe(rest)

    def violations(scaled: Array) -> Array:
        with suppress(SolverError):
            return _violations(problem, simulator.trajectory(at(scaled), problem.mean), scales.requirements)
        return np.full(len(problem.requirements), 1e3)

    # The start is at 1 in every entry, since SciPy's difference steps and first trust region are relative to it.
    bounds = [1 + ((end - start) / scales.entries)[free] for end in (lower, upper)]
    ones = np.clip(np.ones(free.sum()), *bounds)
    return at(least_squares(violations, ones, bounds=bounds, diff_step=1e-4, ftol=1e-3, max_nfev=30).x)


def _violations(problem: BatchProblem, trajectory: Array, scales: Array) -> Array:
    return np.log1p(np.maximum(problem.excess(problem.extremes(trajectory)), 0.0) / scales)


def _ramps(problem: BatchProblem) -> Iterator[Recipe]:
    """The plant's guesses, then inputs that rise or fall steadily between Sobol points.

    Bounds are often far wider than need be. So half of the durations are drawn on a logarithmic scale, and half of
    each input's ramps from the four decades above its lower bound.
    """
    bounds = np.transpose([variable.bounds for variable in problem.inputs])
    guess = np.array([variable.value for variable in problem.inputs])
    reach = 2 * np.where(guess == 0, 1.0, np.abs(guess))
    lower, upper = np.where(np.isfinite(bounds), bounds, [guess - reach, guess + reach])
    shortest, longest = problem.duration
    yield problem.guess
    for number, point in enumerate(unit_points("sobol", RAMPS, 3 * len(guess) + 1, stream(0, "ramps"))):
        first, last, coin = by_name(point[1:].reshape(3, -1), [variable.name for variable in problem.inputs])
        shares = np.linspace(first, last, problem.intervals)
        shares = np.where(np.isfinite(bounds[0]) & (coin < 0.5), 1e-4**shares, shares)
        duration = Range(shortest, longest, log=number % 4 > 1).value(point[0]) if shortest < longest else longest
        yield problem.recipe(np.append(lower + shares * (upper - lower), duration))

"""Recipes to start the optimisation from. Collocation strays from a poor one, and then calls the problem infeasible."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.studies.batch.problem import Problem, Recipe, sizes_of
from sdc.studies.batch.simulation import Simulator
from sdc.uncertainty.samplers import unit_points
from sdc.uncertainty.streams import stream

RAMPS = 64


def screened(problem: Problem) -> list[Recipe]:
    """Simple recipes that can be integrated, those that come nearest to keeping the limits first."""
    simulator, scored, failure = Simulator(problem, tolerance=1e-6), [], None
    for recipe in _ramps(problem):
        try:
            course = simulator.course(recipe, problem.mean)
        except SolverError as error:
            failure = error
            continue
        scored.append(
            (np.linalg.norm(_misses(problem, course)), float(problem.cost(list(course), recipe.duration)), recipe)
        )
    if failure is not None and not scored:
        raise failure
    return [recipe for *_, recipe in sorted(scored, key=lambda each: each[:2])]


def repaired(problem: Problem, recipe: Recipe) -> Recipe:
    """A nearby recipe that misses the limits by less, found by simulation alone."""
    from scipy.optimize import least_squares

    simulator, (lower, upper), rest = Simulator(problem, tolerance=1e-8), problem.bounds(), recipe.rest()
    free = lower < upper
    sizes = sizes_of(problem, recipe, simulator.course(recipe, problem.mean)).entries[free]

    def at(scaled: Array) -> Recipe:
        rest[free] = scaled * sizes
        return problem.recipe(rest)

    def misses(scaled: Array) -> Array:
        with suppress(SolverError):
            return _misses(problem, simulator.course(at(scaled), problem.mean))
        return np.full(len(problem.requirements), 1e3)

    bounds = lower[free] / sizes, upper[free] / sizes
    start = np.clip(rest[free] / sizes, *bounds)
    return at(least_squares(misses, start, bounds=bounds, diff_step=1e-4, ftol=1e-3, max_nfev=30).x)


def _misses(problem: Problem, course: Array) -> Array:
    """How far each limit is broken, relative to its size, with large misses tempered."""
    sizes = np.abs(
        [
            requirement.limit or problem.model.variable(requirement.variable).value or 1.0
            for requirement in problem.requirements
        ]
    )
    return np.log1p(np.maximum(problem.signs * (problem.extremes(course) - problem.limits), 0.0) / sizes)


def _ramps(problem: Problem) -> Iterator[Recipe]:
    """The plant's guesses, then inputs that rise or fall steadily. Every second one reaches down four decades."""
    lower, upper = np.transpose([variable.bounds for variable in problem.inputs])
    guess = np.array([variable.value for variable in problem.inputs])
    reach = 2 * np.where(guess == 0, 1.0, np.abs(guess))
    lower, upper = (
        np.where(np.isfinite(lower), lower, guess - reach),
        np.where(np.isfinite(upper), upper, guess + reach),
    )
    shortest, longest = problem.duration
    yield problem.recipe(np.append(np.tile(guess, problem.intervals), (shortest + longest) / 2))
    for number, point in enumerate(unit_points("sobol", RAMPS, 2 * len(guess) + 1, stream(0, "ramps"))):
        first, last = point[1:].reshape(2, -1)
        shares = np.linspace(first, last, problem.intervals)
        time = (
            point[0] if number % 4 < 2 else ((longest / shortest) ** point[0] - 1) / max(longest / shortest - 1, 1e-9)
        )
        shares = np.where((lower == 0) & (number % 2 == 1), 1e-4**shares, shares)
        yield problem.recipe(np.append(lower + shares * (upper - lower), shortest + time * (longest - shortest)))

"""The genetic algorithm: tournaments, simulated binary crossover, polynomial mutation, and survival of the best."""

import itertools

import numpy as np
from deap import tools

from sdc.arrays import Array
from sdc.optimize.decisions import Range
from sdc.optimize.individuals import Individual, borrowed_generators
from sdc.optimize.trials import Trial, Trials
from sdc.uncertainty.samplers import unit_points

SHARE = 0.1  # of the budget, unless no candidate has a cost by then


def exhaust(trials: Trials, size: int = 40) -> bool:
    """Score every design, if all decisions are discrete and the budget allows it. Returns whether it did."""
    if trials.space.size > trials.remaining:
        return False
    levels = [len(d.options) for d in trials.space.free.values() if not isinstance(d, Range)]
    grid = np.array(list(itertools.product(*((np.arange(n) + 0.5) / n for n in levels))))
    for first in range(0, len(grid), size):
        trials.score(grid[first : first + size])
    return True


def evolve(trials: Trials, rng: np.random.Generator, size: int, start: Array | None) -> list[Trial]:
    """Explore the space, and return all that was tried. With no continuous decision, the whole budget is spent here."""
    free = trials.space.free.values()
    discrete = not any(isinstance(decision, Range) for decision in free)
    seen: list[Trial] = []
    size = size if discrete else min(size, max(trials.budget // 3, 2))  # a small budget must pay for a descent too
    points = unit_points("latin", min(size, trials.remaining), len(free), rng)
    given = [*([] if start is None else [start]), *trials.hints[: len(points) // 4]]
    points[: len(given)] = np.reshape(given, (-1, len(free)))
    population = _scored(trials, [Individual(point) for point in points.tolist()], seen)
    costs = [-each.fitness[2] for each in population if not each.fitness[0]]
    if trials.cost_range is None and len(costs) >= 4:
        trials.cost_range = float(np.median(costs)) - min(costs)
    while trials.remaining and (discrete or trials.used < SHARE * trials.budget or _only_failures(trials)):
        with borrowed_generators(rng):
            children = [Individual(parent) for parent in tools.selTournament(population, size, tournsize=2)]
            for mother, father in zip(children[::2], children[1::2], strict=False):
                tools.cxSimulatedBinaryBounded(mother, father, eta=5, low=0.0, up=1.0)
            for child in children:
                tools.mutPolynomialBounded(child, eta=3 if discrete else 10, low=0.0, up=1.0, indpb=1 / len(free))
        population = tools.selBest(population + _scored(trials, children[: trials.remaining], seen), size)
    return seen


def _only_failures(trials: Trials) -> bool:
    return trials.best is not None and trials.best.score.cost is None and trials.used < trials.budget / 2


def _scored(trials: Trials, individuals: list[Individual], seen: list[Trial]) -> list[Individual]:
    """Give the individuals their fitness, and add them to those `seen`."""
    for individual, score in zip(individuals, trials.score(np.array(individuals)), strict=True):
        individual.fitness = tuple(-part for part in score.rank)
        point = np.array(individual)
        seen.append(Trial(point, trials.space.design(point), score))
    return individuals

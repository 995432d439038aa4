"""The default search: a genetic algorithm explores, descents follow the limits, and CMA-ES finishes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.optimize.decisions import Choice, Value
from sdc.optimize.space import Space
from sdc.optimize.trials import Trials, descent_length

#: The default budget, as a number of typical descents. Each option of a Choice adds one.
DESCENTS = 14


@dataclass(frozen=True)
class Genetic:
    """A genetic algorithm over the whole space, then gradient descents from distinct basins, then CMA-ES.

    `population` is the size of a generation. `candidates` is the most that the search tries; by default it grows
    with the number of decisions. `start` is a design, whole or in part, to try among the first.

    >>> search = Genetic(candidates=2000, start={"volume": 6500})
    """

    population: int = 40
    candidates: int | None = None
    start: Mapping[str, Value] | None = None

    def __post_init__(self) -> None:
        checks.set_counts(self, population=2, candidates=1)
        if self.start is not None:
            checks.set_fields(self, start=checks.mapping(self.start, "start="))

    def budget(self, space: Space) -> int:
        """How many candidates the search tries at most."""
        options = sum(len(each.options) for each in space.free.values() if isinstance(each, Choice))
        return self.candidates or (DESCENTS + options) * descent_length(space.dimension)

    def explore(self, trials: Trials, rng: np.random.Generator, start: Array | None) -> None:
        """Search the whole space."""
        from sdc.optimize import cmaes, genetic_algorithm, restarts, strides

        if genetic_algorithm.exhaust(trials, self.population):
            return
        seen = genetic_algorithm.evolve(trials, rng, self.population, start)
        restarts.from_basins(trials, seen, _first_share(trials), start)
        restarts.from_neighbours(trials)
        strides.from_strides(trials)
        if len(trials.hints) and trials.best and trials.best.score.feasible:
            return  # the search that gave the hints has tried other tunings
        restarts.from_other_tunings(trials, rng)
        if not restarts.agree(trials):
            cmaes.finish(trials, rng, _step_sizes(trials))

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        """Search on from an earlier winner."""
        from sdc.optimize import cmaes, descent, genetic_algorithm, restarts

        if genetic_algorithm.exhaust(trials, self.population):
            return
        descent.descend(trials, [start], _first_share(trials))
        restarts.from_neighbours(trials)
        if trials.best is None or not trials.best.score.feasible:
            cmaes.finish(trials, rng, 10 * _step_sizes(trials), until_feasible=True)
            if trials.best and trials.best.score.feasible:
                descent.descend(trials, [trials.best.point], trials.remaining)


def _first_share(trials: Trials) -> int:
    """The candidates for the first descents. The rest go to moves from the best design, more so to discrete ones."""
    return trials.remaining - trials.remaining // (2 if trials.space.discrete else 4)


def _step_sizes(trials: Trials) -> Array:
    """The first steps of CMA-ES. A tuning spans decades and matters less than a size, so it takes longer ones."""
    return np.array([0.02 if name in trials.space.tuning else 0.002 for name in trials.space.free])

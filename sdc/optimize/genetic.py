"""The default search: a genetic algorithm explores, descents follow the limits, and CMA-ES finishes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.optimize.decisions import Value
from sdc.optimize.space import Space
from sdc.optimize.trials import Trials


@dataclass(frozen=True)
class Genetic:
    """A genetic algorithm over the whole space, then gradient descents from its best designs, then CMA-ES.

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
        return self.candidates or 30 * (space.dimension + 1) * min(space.dimension + 4, 12)

    def explore(self, trials: Trials, rng: np.random.Generator, start: Array | None) -> None:
        """Search the whole space."""
        from sdc.optimize import cmaes, genetic_algorithm, restarts

        trials.agreed = genetic_algorithm.exhaust(trials, self.population)
        if trials.agreed:
            return
        genetic_algorithm.evolve(trials, rng, self.population, start)
        ends = restarts.from_leaders(trials, rng, int(0.85 * trials.remaining), start)
        restarts.from_neighbours(trials)
        restarts.from_strides(trials)
        trials.agreed = restarts.agree(trials, ends)
        if not (trials.agreed and trials.rough):
            cmaes.finish(trials, rng, _step_sizes(trials))

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        """Search on from an earlier winner."""
        from sdc.optimize import cmaes, descent, genetic_algorithm, restarts

        if not genetic_algorithm.exhaust(trials, self.population):
            patience = descent.PATIENCE // 2 if trials.rough else descent.PATIENCE
            descent.descend(trials, [start], max(int(0.7 * trials.remaining), 1), patience=patience)
            restarts.from_neighbours(trials)
            if trials.best is None or not trials.best.score.feasible:
                cmaes.finish(trials, rng, 10 * _step_sizes(trials), until_feasible=True)
                restarts.from_leaders(trials, rng, trials.remaining, None)
                cmaes.finish(trials, rng, _step_sizes(trials))


def _step_sizes(trials: Trials) -> Array:
    """The first steps of CMA-ES. A tuning spans decades and matters less than a size, so it takes longer ones."""
    return np.array([0.02 if name in trials.space.tuning else 0.002 for name in trials.space.free])

"""The search as users set it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.optimize.annealing.chains import movable
from sdc.optimize.annealing.cooling import Cooling
from sdc.optimize.annealing.samples import Resampling
from sdc.optimize.annealing.schedule import LEVELS, SCHEDULES, SampleSchedule
from sdc.optimize.decisions import Value
from sdc.optimize.genetic import Genetic
from sdc.optimize.space import Space
from sdc.optimize.trials import Trials

#: The share of the budget that is kept for the finish, unless the study has exact gradients and finishes by itself.
FINISHING_SHARE = 0.4


@dataclass(frozen=True)
class Annealing:
    """Simulated annealing that judges designs on small samples while it is hot, and on large ones as it freezes.

    It takes its temperatures from the study's own cost differences. A `Codesign` keeps its fixed sample of runs.

    schedule: "growing" takes more and more points of the study's sample. "published" anneals the size of a Latin
        hypercube under a penalty on imprecision (Chaudhuri and Diwekar 1996). "fixed" always takes all `runs`.
    chains: independent chains, which share the candidates. Each takes one worker, so more workers gain nothing.
    candidates: the most designs that the search tries; by default 60 d min(d + 4, 12) for d decisions. That counts
        on the finish, so give more without one.
    finish: whether gradient descents follow, by IPOPT in a `ChanceDesign` and by SLSQP in a `Codesign`.
        By default only the growing schedule has one.
    start: a design, whole or in part, to try among the first.

    >>> search = Annealing("published", chains=1, candidates=13_200)
    """

    schedule: str = "growing"
    _: KW_ONLY
    chains: int = 4
    candidates: int | None = None
    finish: bool | None = None
    start: Mapping[str, Value] | None = None

    def __post_init__(self) -> None:
        checks.known(self.schedule, SCHEDULES, "schedule", "Annealing")
        if self.finish not in (None, True, False):
            raise InputError(f"finish= takes True or False, not {self.finish!r}.")
        checks.set_counts(self, chains=1, candidates=1)
        checks.set_fields(
            self,
            finish=self.schedule == "growing" if self.finish is None else bool(self.finish),
            start=None if self.start is None else checks.mapping(self.start, "start="),
        )

    def budget(self, space: Space) -> int:
        """How many candidates the search tries at most."""
        return self.candidates or max(60 * space.dimension * min(space.dimension + 4, 12), 1)

    def explore(self, trials: Trials, rng: np.random.Generator, start: Array | None) -> None:
        """Search the whole space."""
        self._anneal(trials, rng, start, 0)

    def refine(self, trials: Trials, rng: np.random.Generator, start: Array) -> None:
        """Search on from an earlier winner, with the cooler half of the schedule."""
        self._anneal(trials, rng, start, LEVELS // 2)

    def _anneal(self, trials: Trials, rng: np.random.Generator, start: Array | None, first_level: int) -> None:
        from sdc.optimize import genetic_algorithm

        if (self.finish or not movable(trials.space)) and genetic_algorithm.exhaust(trials):
            return
        evaluate, schedule, reserve = trials.evaluate, SampleSchedule(), 0
        if isinstance(evaluate, Resampling):
            schedule = SampleSchedule(
                self.schedule if evaluate.runs > 1 else "fixed", evaluate.runs, evaluate.fewest_runs
            )
        elif self.finish:
            reserve = int(FINISHING_SHARE * trials.budget)
        Cooling(trials, schedule, rng).run(self.chains, reserve, start, first_level)
        if reserve and trials.remaining and trials.best:
            Genetic().refine(trials, rng, trials.best.point)

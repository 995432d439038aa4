"""All that the steps of a co-design ask of the plant: samples of a design, and optima of their surrogate.

`refinement` and `steps` know a plant only through this, so they can be tested on a fake one.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sdc.errors import SolverError
from sdc.optimize.genetic import Genetic
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score, Search, descent_length
from sdc.simulation.engines.base import Engine
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign import monte_carlo
from sdc.studies.codesign.cost_datum import CostDatum
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.plan import Plan
from sdc.studies.codesign.surrogate import Surrogate, critical_numbers
from sdc.studies.limits import Requirement
from sdc.studies.session import Session

#: For each requirement, the share of the runs that must keep it. None for one without a probability.
Shares = Sequence[float | None]
#: Those that a descent is given even when the budget is spent, since a shorter one may not reach the limits.
FEWEST_ITERATIONS = 6


class Optimum(NamedTuple):
    """A design, with the score that is predicted for it."""

    design: Design
    score: Score


@dataclass
class Sampler:
    """`runner` simulates the design sample, whose runs are the same for every design.

    `fresh_engine` is where the calibration of the fresh runs starts.
    """

    runner: Runner
    fresh_engine: Engine
    space: Space
    search: Search
    plan: Plan
    session: Session
    datum: CostDatum
    #: Where the descents by the index ended. A search of the whole space tries them among its first designs.
    index_optima: Sequence[Design] = ()
    #: The user's exact number of fresh runs, if any.
    verification_runs: int | None = None
    #: The seconds that candidates and large samples have taken, by the plan's formula.
    spent_on_candidates: float = 0.0
    spent_on_samples: float = 0.0
    #: What the progress calls the present step.
    title: str = "Exploring"
    #: Each design that has been screened, with its latest sample.
    screenings: list[RunSample] = field(default_factory=list)
    _critical: set[int] = field(default_factory=set)
    _descents: dict[Hashable, Optimum] = field(default_factory=dict)

    @property
    def requirements(self) -> Sequence[Requirement]:
        return self.runner.problem.requirements

    @property
    def spent(self) -> float:
        return self.spent_on_candidates + self.spent_on_samples

    def cost_scale(self, cost: float) -> float:
        """What gains are measured against."""
        return self.datum.scale(cost)

    def cost_at_stake(self, cost: float) -> float:
        """What the margin for confidence is measured against."""
        return self.datum.at_stake(cost)

    def fitted_share(self, sample: RunSample) -> float:
        """The largest share of a sample's runs that its surrogate reads for any quantile."""
        tails = [each.tail for each in sample.runner.problem.estimands()]
        return min(self.plan.rank / min(tails, default=0.5) / len(sample), 1.0)

    def screen(self, design: Design, runs: int) -> RunSample | None:
        """The design sample's first runs at a design. None if its loop cannot be built, or most of them fail."""
        runner = replace(self.runner, design=design)
        earlier = next((each for each in self.screenings if each.design == design), None)
        reusable = earlier is not None and earlier.runner == runner
        start = earlier if earlier is not None and reusable else RunSample.empty(runner)
        if len(start) == runs:
            return start
        try:
            with self.session.timed("verification"):
                sample = monte_carlo.simulated(start.part(slice(runs)), [runs], self.title, self.session)
        except SolverError:
            return None
        self.spent_on_samples += sample.runner.seconds * max(runs - len(start), 0)
        if not sample.usable:
            return None
        self.runner = sample.runner  # a cost may have read further rows
        self._descents.clear()  # new critical runs make another surrogate
        self.screenings = [*(each for each in self.screenings if each is not earlier), sample]
        for estimand in [*runner.problem.estimands(), *sample.priced()]:
            if estimand.quantile:
                self._critical.update(critical_numbers(sample, estimand, self.plan.rank).tolist())
        return sample

    def test(
        self, design: Design, attempt: int, looks: Sequence[int], decided: Callable[[RunSample], bool]
    ) -> RunSample:
        """Fresh runs of a design, from look to look until they have `decided`."""
        runner = replace(self.runner, design=design, purpose=f"verification {attempt + 1}", engine=self.fresh_engine)
        with self.session.timed("verification"):
            runner = monte_carlo.calibrated(runner, looks[-1])
            sample = monte_carlo.checked(runner, looks, self.title, self.session, decided)
        self.spent_on_samples += sample.runner.seconds * len(sample)
        return sample

    def descend(self, centre: RunSample, shares: Shares, radius: float) -> Optimum:
        """The surrogate's optimum within a trust region, with the discrete decisions held."""
        question = tuple(centre.design.values()), len(centre), centre.runner.engine, tuple(shares), radius
        if question not in self._descents:
            space = self.space.around(centre.design, radius)
            most = descent_length(space.dimension)
            self._descents[question] = self._search(centre, shares, space, most, whole=False)[0]
        return self._descents[question]

    def step_options(self, centre: RunSample, shares: Shares) -> list[Optimum]:
        """The surrogate's optima at the centre's discrete values and next to them, best first."""
        return self._search(centre, shares, self.space, self._most_candidates, whole=False)

    def search_everywhere(self, centre: RunSample, shares: Shares) -> list[Optimum]:
        """The surrogate's local optima in the whole space, best first."""
        return self._search(centre, shares, self.space, self._most_candidates, whole=True)

    @property
    def _most_candidates(self) -> int:
        return max(self.session.budget(self.search, self.space), descent_length(self.space.dimension))

    def _search(self, centre: RunSample, shares: Shares, space: Space, most: int, whole: bool) -> list[Optimum]:
        """A search may take a third of the seconds that are left for candidates."""
        surrogate = Surrogate.around(centre, shares, self._critical, self.plan.rank)
        work = centre.runner.work
        each = work.of_candidate(len(surrogate.numbers))
        left = self.plan.candidate_seconds - self.spent_on_candidates
        affordable = max(int(left / 3 / each), FEWEST_ITERATIONS * (space.dimension + 2))
        budget = min(affordable, most)
        self.session.search(
            self.search if whole else Genetic(),
            space,
            surrogate,
            centre.runner.problem.pricing.sign,
            None if whole else centre.design,
            start=centre.design,
            budget=budget,
            title=self.title,
            seconds=budget * each,
            cost_floor=self.datum.floor,
            hints=self.index_optima,
            rough=True,
        )
        trials = self.session.searches[-1]
        blocks = {number // BLOCK for number in surrogate.numbers}  # runs are drawn by the block
        self.spent_on_candidates += trials.used * each + len(blocks) * work.drawing
        return [Optimum(trial.design, trial.score) for trial in trials.best_and_ends]

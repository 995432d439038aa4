"""All that the steps of a co-design ask of the plant: samples of a design, and optima of their surrogate.

`refinement` and `steps` know a plant only through this, so they can be tested on a fake one. The samples are those of
`screener`. The surrogate judges only the cases that bind.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sdc.optimize.following import Following, Tangent
from sdc.optimize.genetic import Genetic
from sdc.optimize.restarts import BASINS
from sdc.optimize.restoration import Restoration
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score, Search, descent_length
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign import conflict, rare_design
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.problem import Shares
from sdc.studies.codesign.scoring import pieces_worth
from sdc.studies.codesign.screener import Screener
from sdc.studies.codesign.surrogate import Surrogate

#: Those that a descent is given even when the budget is spent, since a shorter one may not reach the limits.
FEWEST_ITERATIONS = 6


class Optimum(NamedTuple):
    """A design, with the score that is predicted for it."""

    design: Design
    score: Score


@dataclass(kw_only=True)
class Sampler(Screener):
    """Searches on the surrogate of the screenings, within the budget for candidates."""

    search: Search
    #: Where the descents by the index ended. A search of the whole space tries them among its first designs.
    index_optima: Sequence[Design] = ()
    #: The seconds that candidates have taken, by the plan's formula.
    spent_on_candidates: float = 0.0
    _descents: dict[Hashable, Optimum] = field(default_factory=dict)
    #: What a candidate of the last search was planned to take, and next to nothing before the first.
    _candidate_seconds: float = 1e-9
    #: The designs that are known to be optimal for some shares.
    _optima: dict[Hashable, Tangent] = field(default_factory=dict)

    @property
    def spent(self) -> float:
        return self.spent_on_candidates + self.spent_on_samples

    @property
    def is_short_of_candidates(self) -> bool:
        """Whether the budget that is left pays for no more than the shortest descents."""
        return self._affordable_candidates < _fewest_candidates(len(self.space.spans))

    def screen(self, design: Design, runs: int) -> CaseSamples | None:
        """New critical runs, or a further case that binds, make another surrogate."""
        screenings = self.screenings
        binding = set(self.binding)
        found = super().screen(design, runs)
        if self.screenings is not screenings or self.binding != binding:
            self._descents.clear()
        return found

    def descend(self, centre: CaseSamples, shares: Shares, radius: float) -> Optimum:
        """The surrogate's optimum within a trust region, with the discrete decisions held."""
        engines = tuple(sample.runner.engine for sample in centre.samples)
        question = tuple(centre.design.values()), len(centre), engines, tuple(shares), radius
        if question not in self._descents:
            space = self.space.around(centre.design, radius)
            key = self._key(centre.design)
            search = self._search_from(key)
            found = self._search(centre, shares, space, descent_length(space.dimension), search)[0]
            if isinstance(search, Following) and search.followed:
                self._optima[self._key(found.design)] = search.tangent
                self._origins[self._key(found.design)] = centre
            self._descents[question] = found
        return self._descents[question]

    def restore(self, centre: CaseSamples, shares: Shares) -> Optimum:
        """A design near the centre that keeps the surrogate's limits, with the discrete decisions held."""
        space = self.space.around(centre.design, 1.0)
        return self._search(centre, shares, space, descent_length(space.dimension), Restoration())[0]

    def take_for_optimal(self, sample: CaseSamples, shares: Shares) -> None:
        """From a design whose refinement has converged, later descents only follow the limits."""
        key = self._key(sample.design)
        if key not in self._optima or self._optima[key].slopes is None:
            self._optima[key] = Tangent(sample.score(shares).margins)

    def step_options(self, centre: CaseSamples, shares: Shares) -> list[Optimum]:
        """The surrogate's optima at the centre's discrete values and next to them, best first."""
        return self._search(centre, shares, self.space, self._most_candidates, Genetic())

    def search_everywhere(self, centre: CaseSamples, shares: Shares) -> list[Optimum]:
        """The surrogate's local optima in the whole space, best first."""
        return self._search(centre, shares, self.space, self._most_candidates, self.search, whole=True)

    def conflicting(self, centre: CaseSamples) -> set[int]:
        """Cases that no design serves together by their surrogates, or none. The index may have missed them."""
        asked = [each.probability for each in self.requirements]

        def is_served(judged: set[int]) -> bool:
            alone = replace(self, binding=judged, spent_on_candidates=0.0, title=conflict.TITLE)
            best = alone.search_everywhere(centre, asked)[0]
            self.session.searches.pop()  # it has not chosen the design
            return best.score.feasible

        if centre.score().feasible or is_served(self.binding):
            return set()
        return conflict.irreducible(self.binding, is_served)

    def _search_from(self, key: Hashable) -> Search:
        """Short of candidates, any descent's end is followed, however far."""
        tangent = self._optima.get(key)
        if tangent is not None and self.is_short_of_candidates:
            return Following(tangent, longest=math.inf)
        return Following(tangent) if tangent is not None and tangent.converged else Genetic()

    @property
    def _affordable_candidates(self) -> int:
        """For one search, which may take a third of the seconds that are left for candidates."""
        return int((self.plan.candidate_seconds - self.spent_on_candidates) / 3 / self._candidate_seconds)

    @property
    def _most_candidates(self) -> int:
        return max(self.session.budget(self.search, self.space), descent_length(self.space.dimension))

    def _search(
        self, centre: CaseSamples, shares: Shares, space: Space, most: int, search: Search, whole: bool = False
    ) -> list[Optimum]:
        """Where refining has found nothing feasible, a search of the whole space descends from every basin."""
        self._add_critical_runs(centre)  # of any case that has come to bind since its screening
        surrogates = []
        each = 0.0
        drawing = 0.0
        pieces = 1
        for case, (sample, priced) in enumerate(zip(centre.samples, centre.priced_by_case, strict=True)):
            own = self.cases.shares_of(case, shares)
            cuts = rare_design.cuts_of(sample, [each.samples[case] for each in self.screenings])
            surrogates.append(Surrogate.around(sample, own, priced, self._critical[case], self.plan.rank, cuts))
            if priced or case in self.binding:
                numbers = surrogates[-1].numbers
                judged = surrogates[-1].origins.values() if case in self.binding else ()
                rare = sum(len(origin.scores) for origins in judged for origin in origins)
                each += sample.runner.work.of_candidate(len(numbers) + rare)
                drawing += sample.runner.work.drawing * len({number // BLOCK for number in numbers})
                pieces = max(pieces, pieces_worth(sample.runner.work, len(numbers)))
        self._candidate_seconds = each
        fewest = _fewest_candidates(space.dimension)
        if whole and not centre.score().feasible:
            fewest = BASINS * descent_length(space.dimension)
        budget = min(max(self._affordable_candidates, fewest), most)
        self.session.search(
            search,
            space,
            CaseScorer(self.cases, surrogates, frozenset(self.binding), shares, pieces),
            self.cases.sign,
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
        self.spent_on_candidates += trials.used * each + drawing
        found = [Optimum(trial.design, trial.score) for trial in trials.best_and_ends]
        for design, score in found:
            if score.feasible:
                self._optima.setdefault(self._key(design), Tangent(score.margins, converged=False))
        return found


def _fewest_candidates(decisions: int) -> int:
    return FEWEST_ITERATIONS * (decisions + 2)

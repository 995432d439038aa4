"""The search by the index, over the cases that turn out to bind, and the cases that conflict if it finds no design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score, Search, Trial
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.work import Work, total
from sdc.studies.codesign import conflict
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.case_set import REVERSED, CaseSet
from sdc.studies.codesign.plan import Plan
from sdc.studies.codesign.problem import SLACK, TOUCHING
from sdc.studies.codesign.scoring import Scorer, pieces_worth
from sdc.studies.session import Session


def index_scorer(cases: CaseSet, engines: Sequence[Engine], seed: int, runs: int) -> CaseScorer:
    """The scorer that judges every case on its first runs."""
    scorers = [
        Scorer(problem, seed, engine, range(runs)) for problem, engine in zip(cases.problems, engines, strict=True)
    ]
    return CaseScorer(cases, scorers, range(len(cases)))


def hardest_case(scorer: CaseScorer, design: Design) -> int:
    """The case that is furthest beyond its limits at a design, or else nearest to them."""
    if len(scorer.cases) == 1:
        return 0
    scores = _each_alone(scorer, design)
    return max(range(len(scores)), key=lambda case: (scores[case].violation, max(scores[case].margins, default=SLACK)))


def _each_alone(scorer: CaseScorer, design: Design) -> list[Score]:
    return [scorer.judging([case])(design) for case in range(len(scorer.cases))]


@dataclass
class IndexSearch:
    """`works` are each case's. The cases that are `judged` grow by those that a winner turns out to break."""

    cases: CaseSet
    engines: Sequence[Engine]
    works: Sequence[Work]
    judged: set[int]
    space: Space
    search: Search
    plan: Plan
    cost_floor: float
    #: Whether the winner will be refined. If not, it rests on the index alone.
    refined: bool
    session: Session
    #: The seconds that the searches have taken, by the plan's formula.
    spent: float = 0.0

    def best(self) -> Trial:
        """A few runs tell a poor candidate from a good one. A design that will not be refined is finished on all."""
        runs = self.plan.search_runs
        all_runs = self.cases.problems[0].runs
        finishing = not self.refined and runs < all_runs
        count = max(self.plan.search_candidates // (2 if finishing else 1), 1)
        best = self._until_all_hold(runs, count, None)
        if finishing:
            count = max(int(count * self._seconds(runs) / self._seconds(all_runs)), 1)
            best = self._until_all_hold(all_runs, count, best.design)
        return best

    def binding(self, winner: Trial) -> set[int]:
        """The judged cases that hold the winner back, and in any case the nearest to doing so."""
        if not winner.score.margins:
            return set(self.judged)
        margins = self.cases.worst_margins(winner.score.margins)
        nearest = max(sorted(self.judged), key=margins.__getitem__)
        return {case for case in self.judged if case == nearest or margins[case] > -TOUCHING}

    def conflicting(self) -> set[int]:
        """Cases that no design serves together, after a search that found no feasible design."""
        unpriced = CaseSet([replace(each, pricing=replace(each.pricing, terms={})) for each in self.cases.problems])
        scorer = index_scorer(unpriced, self.engines, self.session.settings.seed, self.plan.search_runs)

        def is_served(judged: set[int]) -> bool:
            found = self.session.search(
                self.search,
                self.space,
                scorer.judging(judged),
                budget=self.plan.search_candidates,
                title=conflict.TITLE,
                rough=True,
            )
            self.session.searches.pop()  # its costs are not the study's
            return found.score.feasible

        return conflict.irreducible(self.judged, is_served)

    def _until_all_hold(self, runs: int, count: int, winner: Design | None) -> Trial:
        scorer = index_scorer(self.cases, self.engines, self.session.settings.seed, runs)
        while True:
            best = self._search(scorer.judging(self.judged), runs, count, winner)
            if len(self.judged) == len(self.cases) or best.score.cost is None:
                return best
            whole = scorer(best.design)
            if whole.feasible:
                return best._replace(score=whole)
            # A winner that falls short is still refined or shown, so it must at least run in the other cases.
            if not best.score.feasible and whole.cost is not None:
                return best
            self.judged |= self._broken(scorer, best.design, whole)

    def _broken(self, scorer: CaseScorer, design: Design, whole: Score) -> set[int]:
        """The worst of the other cases, or all of them if the fault lies between cases."""
        others = [case for case in range(len(self.cases)) if case not in self.judged]
        if whole.failure == REVERSED:
            return set(others)
        scores = _each_alone(scorer, design)
        return {max(others, key=lambda case: scores[case].violation)}

    def _search(self, scorer: CaseScorer, runs: int, count: int, winner: Design | None) -> Trial:
        work = total(self.works[case] for case in self.judged)
        best = self.session.search(
            self.search,
            self.space,
            replace(scorer, most_pieces=pieces_worth(work, runs)),
            self.cases.sign,
            winner,
            budget=count,
            title="Searching",
            seconds=count * self._seconds(runs),
            cost_floor=self.cost_floor,
            rough=self.refined,
        )
        self.spent += self.session.searches[-1].used * self._seconds(runs)
        return best

    def _seconds(self, runs: int) -> float:
        return sum(self.works[case].of_candidate(runs) for case in self.judged)

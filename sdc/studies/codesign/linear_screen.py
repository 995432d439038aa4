"""The first test of a control structure, which takes no runs: whether any design gives it a sound linear loop.

A sound loop is stable in every case, with one action in all of them, and keeps `max_sensitivity` if that is given.
"""

from dataclasses import dataclass, replace

from sdc.errors import SolverError
from sdc.optimize.genetic import Genetic
from sdc.optimize.space import Design
from sdc.optimize.trials import HOPELESS, Score
from sdc.simulation.closed_loop import TunedLoop
from sdc.simulation.linear.stability import UNSTABLE
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.preparation import Survey
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.scoring import steady_state
from sdc.studies.codesign.values import RunValues
from sdc.studies.objective import UnscoredError
from sdc.studies.session import Session


@dataclass(frozen=True)
class LinearVerdict:
    """The `score` of the soundest design, and the `seconds` that finding it took by the plan's formula.

    `start` is that design where it took a search to find, since the search by the index might then miss it.
    """

    score: Score
    seconds: float
    start: Design | None = None

    @property
    def reason(self) -> str:
        """Why no design was sound."""
        if self.score.failure == UNSTABLE:
            return "no stable loop was found"
        if self.score.failure is None:
            return "no loop within max_sensitivity was found"
        return f"no loop could be built: {self.score.failure}"


@dataclass(frozen=True)
class LinearScorer:
    """An unstable loop's violation is its spectral radius, which leads a search towards the stable ones."""

    problem: Problem

    def estimated(self, design: Design) -> tuple[RunValues, TunedLoop]:
        steady = steady_state(self.problem, design)
        try:
            candidate = self.problem.loop.build(steady, design)
        except SolverError as error:
            raise UnscoredError(Score(None, HOPELESS, error.reason)) from None
        if candidate.stability is not None and not candidate.stability.stable:
            raise UnscoredError(Score(None, min(HOPELESS / 10, candidate.stability.radius), UNSTABLE))
        return self.problem.at_rest(design, steady), candidate


def screen(surveyed: Survey, session: Session) -> LinearVerdict:
    """Try the probes until one is sound. If none is, search for one with as many candidates as a usual search has."""
    problems = [
        replace(each, requirements=(), pricing=replace(each.pricing, terms={})) for each in surveyed.cases.problems
    ]
    scorer = CaseScorer(CaseSet(problems), [LinearScorer(each) for each in problems], range(len(problems)))
    building = surveyed.work.building
    for count, design in enumerate(surveyed.designs, 1):
        if (score := scorer(design)).feasible:
            return LinearVerdict(score, count * building)
    budget = surveyed.demand.usual_candidates
    best = session.search(
        Genetic(), surveyed.space, scorer, budget=budget, title="Checking the linear loop", rough=True
    )
    used = session.searches.pop().used  # its costs are not the study's
    return LinearVerdict(best.score, (len(surveyed.designs) + used) * building, best.design)

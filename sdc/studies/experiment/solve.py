"""Searching the settings: a survey that includes the corners, then a compass search for each criterion.

The regional criteria have no gradient, and settings may be discrete. Ties are settled by price.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sdc.arrays import Array, by_name
from sdc.errors import InputError, SolverError
from sdc.optimize.local import compass
from sdc.optimize.multistart import or_none, spanning_points
from sdc.optimize.nlp import INFEASIBLE
from sdc.optimize.space import Design, Space
from sdc.studies.arguments import sensor_warnings, sign_warnings
from sdc.studies.experiment.problem import CRITERIA, LOCAL, REGIONAL, ExperimentProblem
from sdc.studies.session import Session
from sdc.studies.steady.kkt_sensitivity import NoStrictOptimumError, loss_matrix

NO_GAIN = {
    "economic": "The best design does not move with what it measures: see whether a decision is at its bound.",
    "worst_case": "The worst parameters remain possible: measure something else, or more precisely.",
    "box": "Measure something else, or more precisely.",
}


@dataclass(eq=False)
class ExperimentCandidate:
    """Settings with their price and their scores so far. A score is NaN where a solver failed."""

    design: Design
    price: float
    scores: dict[str, float] = field(default_factory=dict)
    #: At how many of the possible parameters the process could not be solved.
    failures: int = 0


Leader = Callable[[Sequence[ExperimentCandidate]], ExperimentCandidate]


def _survey_points(space: Space, count: int) -> tuple[Array, float]:
    """A grid of at most `count` points if it has three to a side, or else Sobol points. Also their spacing."""
    side = int(count ** (1 / max(space.dimension, 1)) + 1e-9)
    if side < 3:
        return by_name(spanning_points(max(count, 2), space.dimension), space.free), 0.5
    points = list(itertools.product(np.linspace(0, 1, side), repeat=space.dimension))
    return np.array(points).reshape(len(points), space.dimension), 1 / (side - 1)


class SettingsSearch:
    """Scores settings by the `criteria`, each once, and finds the best for each."""

    def __init__(
        self, problem: ExperimentProblem, criteria: Sequence[str], loss_matrix: Array | None, session: Session
    ) -> None:
        self.problem, self.criteria, self.loss_matrix, self.session = problem, tuple(criteria), loss_matrix, session
        self.space = problem.spec.space
        self._regional = tuple(name for name in criteria if name in REGIONAL)
        self._task = partial(or_none, partial(problem.regional, self._regional))
        self._seen: dict[str, ExperimentCandidate] = {}
        self.before = ExperimentCandidate({}, 0.0, problem.local(None, loss_matrix))
        self._score_regions([self.before], [None], "Evaluating what is known now")

    @property
    def judged(self) -> list[ExperimentCandidate]:
        """The candidates that have a score for every criterion."""
        return [candidate for candidate in self._seen.values() if candidate.scores.keys() >= set(self.criteria)]

    def judge(self, designs: Sequence[Design], fully: bool, title: str | None = None) -> list[ExperimentCandidate]:
        """Score designs by the local criteria and, if `fully`, by the regional ones too. Repeats are dropped."""
        keys = {repr([f"{v:.12g}" if isinstance(v, float) else v for v in d.values()]): d for d in designs}
        for key, design in keys.items():
            if key not in self._seen:
                try:
                    scores = self.problem.local(design, self.loss_matrix)
                except SolverError:
                    scores = dict.fromkeys(self.before.scores, math.nan)
                self._seen[key] = ExperimentCandidate(design, self.problem.spec.price(design), scores)
        candidates = [self._seen[key] for key in keys]
        if fully and (new := [c for c in candidates if not c.scores.keys() >= set(self._regional)]):
            self._score_regions(new, [candidate.design for candidate in new], title)
        return candidates

    def best(self, criterion: str, survey: Sequence[ExperimentCandidate], spacing: float) -> ExperimentCandidate:
        """The best settings by one criterion. Of those that tie, the cheapest."""
        leader = partial(self._leader, criterion)
        if criterion in REGIONAL:
            return self._compass(leader, self.judged, spacing, True)
        starts = sorted(survey, key=lambda candidate: np.nan_to_num(candidate.scores[criterion], nan=math.inf))[:3]
        ends = [self._compass(leader, [start], spacing, False) for start in (leader(survey), *starts)]
        return self.judge([leader(ends).design], True)[0]

    def cheapest(
        self, criterion: str, best: ExperimentCandidate, shortfall: float, spacing: float
    ) -> ExperimentCandidate:
        """The cheapest settings that give up at most `shortfall` of what the best ones gain over no experiment."""
        score, before = best.scores[criterion], self.before.scores[criterion]
        allowed = score + shortfall * abs(before - score if math.isfinite(before) else score)

        def leader(candidates: Sequence[ExperimentCandidate]) -> ExperimentCandidate:
            good = [candidate for candidate in candidates if candidate.scores[criterion] <= allowed]
            return min([best, *good], key=lambda candidate: (candidate.price, candidate.scores[criterion]))

        if len({candidate.price for candidate in self.judged}) == 1:
            return best
        return self.judge([self._compass(leader, self.judged, spacing, criterion in REGIONAL).design], True)[0]

    def gains_nothing(self, criterion: str, best: ExperimentCandidate) -> bool:
        """Whether the best settings only tie with running no experiment."""
        return self.before.scores[criterion] <= self._tying(criterion, best.scores[criterion]) < math.inf

    def _leader(self, criterion: str, candidates: Sequence[ExperimentCandidate]) -> ExperimentCandidate:
        scored = [candidate for candidate in candidates if not math.isnan(candidate.scores[criterion])]
        if not scored:
            return candidates[0]
        least = min(candidate.scores[criterion] for candidate in scored)
        ties = [candidate for candidate in scored if candidate.scores[criterion] <= self._tying(criterion, least)]
        return min(ties, key=lambda candidate: candidate.price)

    def _tying(self, criterion: str, score: float) -> float:
        """The highest score that differs from this one only by rounding, or by a solver's tolerance."""
        floor = {"economic": 1e-16, "worst_case": 1e-8}.get(criterion, 0.0) * self.problem.optimiser.process.cost_scale
        if criterion == "worst_case" and math.isfinite(score):  # a fixed cost must not blur the comparison
            return score + max(1e-6 * abs(score - self.problem.optimiser.nominal.cost), 1e-10 * abs(score), floor)
        return score + max((1e-12 if criterion in LOCAL else 1e-6) * abs(score), floor)

    def _compass(
        self, leader: Leader, known: Sequence[ExperimentCandidate], spacing: float, costly: bool
    ) -> ExperimentCandidate:
        """Search on from the leader among the `known`. A `costly` criterion is searched less finely."""

        def lead(designs: list[Design]) -> Design:
            return leader(self.judge(designs, costly)).design

        least_step, polls = (2e-3, 30) if costly else (1e-6, 300)
        return self.judge([compass(self.space, leader(known).design, lead, spacing / 2, least_step, polls)], False)[0]

    def _score_regions(
        self, candidates: list[ExperimentCandidate], designs: Sequence[Design | None], title: str | None
    ) -> None:
        if not self._regional:
            return
        answers = self.session.map(title, self._task, designs, question=(title, designs))
        for candidate, answer in zip(candidates, answers, strict=True):
            answer = answer or dict.fromkeys(self._regional, math.nan) | {"failures": 1}
            candidate.failures = int(answer["failures"])
            candidate.scores |= {name: math.inf if answer[name] is None else answer[name] for name in self._regional}


def prepare(problem: ExperimentProblem, session: Session) -> SettingsSearch | None:
    """Solve the process at the estimate. None if no design was found that keeps its limits there."""
    for text in sign_warnings(problem.prior):
        session.warn("sign-change", text)
    for text in sensor_warnings(problem.spec.sensors):
        session.warn("biased-sensor", text)
    criteria = [name for name in CRITERIA if name == problem.criterion or name in problem.compare]
    session.progress.stage("Finding the nominal design")
    try:
        loss = loss_matrix(problem.optimiser, partial(session.warn, "poor-approximation"))
    except NoStrictOptimumError as error:
        if problem.criterion == "economic":
            raise
        session.notes.append(f"The economic criterion is left out. {error}")
        return SettingsSearch(problem, [name for name in criteria if name != "economic"], None, session)
    except SolverError as error:
        if error.reason == INFEASIBLE:
            return None
        raise SolverError(f"The process has no design at the estimate. {error}", error.reason) from None
    return SettingsSearch(problem, criteria, loss, session)


def solve(search: SettingsSearch, candidates: int) -> tuple[dict[str, ExperimentCandidate], list[ExperimentCandidate]]:
    """The best settings by each criterion and the "cheapest", and the survey of about `candidates` settings."""
    problem, session, criterion = search.problem, search.session, search.problem.criterion
    points, spacing = _survey_points(search.space, candidates)
    designs = [search.space.design(point) for point in points]
    if all(math.isnan(candidate.scores["trace"]) for candidate in search.judge(designs, False)):
        problem.predicted(designs[0])  # raises the reason
    if not any(candidate.scores["information"] < 0 for candidate in search.judge(designs, False)):
        settled = not problem.spec.times and problem.spec.model.names("state")
        raise InputError(
            f"The experiment cannot identify {', '.join(map(repr, problem.prior.names))}: no reading "
            "depends on any of them, at any setting. Measure a variable that does"
            + (", or add times=[...], without which only the steady state is read." if settled else ".")
        )
    with session.timed("search"):
        survey = search.judge(designs, True, "Surveying the settings")
        session.progress.stage("Refining the settings")
        choices = {name: search.best(name, survey, spacing) for name in search.criteria}
        chosen = choices[criterion]
        if math.isnan(chosen.scores[criterion]):
            problem.regional((criterion,), chosen.design)  # raises the reason
        if search.gains_nothing(criterion, chosen):
            session.warn(
                "useless-experiment",
                f"By the criterion {criterion!r}, no setting does better than running no experiment, so the "
                f"one shown is merely the cheapest. {NO_GAIN.get(criterion, NO_GAIN['box'])}",
            )
        return choices | {"cheapest": search.cheapest(criterion, chosen, problem.shortfall, spacing)}, survey

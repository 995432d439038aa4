"""A design's score over its cases. A case that is not judged is only worked out as far as the costs read it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

from sdc.errors import SolverError
from sdc.optimize.space import Design
from sdc.optimize.trials import HOPELESS, Score
from sdc.simulation.closed_loop import Runs, TunedLoop
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.problem import Problem, Shares
from sdc.studies.codesign.scoring import Scorer, steady_state
from sdc.studies.codesign.values import Estimand, RunValues
from sdc.studies.objective import UnscoredError


class Estimating(Protocol):
    """How one case's values are found: by the index, by a surrogate or at rest."""

    @property
    def problem(self) -> Problem: ...

    def estimated(self, design: Design) -> tuple[RunValues, TunedLoop | None]:
        """Raises UnscoredError for a candidate that fails."""


@dataclass(frozen=True)
class CaseScorer:
    """Scores designs with one of the `scorers` for each case, and holds the `judged` cases to their limits."""

    cases: CaseSet
    scorers: Sequence[Estimating]
    judged: Collection[int]
    shares: Shares = ()
    #: How many workers may share the judged cases' runs of one candidate.
    most_pieces: int = 1

    def __call__(self, design: Design) -> Score:
        return self._score(design, self.scorers)

    def piece(self, design: Design, number: int, count: int) -> dict[int, list[Runs] | None]:
        """A share of each judged case's runs."""
        designs = self.cases.own_designs(design)
        return {case: scorer.piece(designs[case], number, count) for case, scorer in self._simulating.items()}

    def joined(self, design: Design, results: Sequence[Mapping[int, list[Runs] | None]]) -> Score:
        scorers = list(self.scorers)
        for case, scorer in self._simulating.items():
            scorers[case] = scorer.knowing([each[case] for each in results])
        return self._score(design, scorers)

    @property
    def _simulating(self) -> dict[int, Scorer]:
        judged = {case: self.scorers[case] for case in self.judged}
        return {case: scorer for case, scorer in judged.items() if isinstance(scorer, Scorer)}

    def _score(self, design: Design, scorers: Sequence[Estimating]) -> Score:
        values = []
        candidates = {}
        failures = []
        for case, (scorer, own) in enumerate(zip(scorers, self.cases.own_designs(design), strict=True)):
            if case not in self.judged:
                on_demand = _OnDemand(scorer, own)
                values.append(RunValues(on_demand, on_demand.estimate, scorer.problem.statistics))
                continue
            try:
                found, candidates[case] = scorer.estimated(own)
                values.append(found)
            except UnscoredError as error:
                failures.append(error.score)
        if failures:
            worst = max(failures, key=lambda score: score.violation)
            return worst._replace(violation=sum(score.violation for score in failures))
        try:
            self.cases.check_directions(candidates)
            return self.cases.score(values, candidates, self.shares)
        except SolverError as error:
            return Score(None, HOPELESS / 10, error.reason)
        except UnscoredError as error:
            return error.score

    def judging(self, judged: Collection[int]) -> "CaseScorer":
        return replace(self, judged=frozenset(judged))


class _OnDemand(Mapping[str, Any]):
    """A case's nominal values and estimates. Its steady state is solved, and its runs are made, once they are read."""

    def __init__(self, scorer: Estimating, design: Design) -> None:
        self._scorer = scorer
        self._design = design
        self._names = dict.fromkeys([*scorer.problem.loop.model.index, *design])

    def __getitem__(self, name: str) -> Any:
        return self._design[name] if name in self._design else self._nominal[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def estimate(self, estimand: Estimand) -> float:
        return self._values.of(estimand)

    @cached_property
    def _nominal(self) -> dict[str, Any]:
        problem = self._scorer.problem
        return problem.nominal(self._design, steady_state(problem, self._design))

    @cached_property
    def _values(self) -> RunValues:
        return self._scorer.estimated(self._design)[0]

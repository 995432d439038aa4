"""The way to a design through `search=`: a search over all decisions, finished by IPOPT over the continuous ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from sdc.search.trials import Score, Search
from sdc.studies.chance.descent import Found, descend
from sdc.studies.chance.estimators import Estimator
from sdc.studies.session import Session


@dataclass(frozen=True)
class Searching:
    session: Session
    search: Search

    def __call__(self, estimator: Estimator, targets: Sequence[float], earlier: Sequence[Found]) -> list[Found]:
        """The best design whose indices keep `targets`. Given `earlier` ones, search on from the first."""
        problem, session = estimator.problem, self.session
        evaluate = partial(estimator.score, targets=targets)
        winner = earlier[0].design if earlier else None
        best = session.search(self.search, problem.space, evaluate, problem.pricing.sign, winner)
        session.progress.stage("Finishing with IPOPT")
        with session.timed("search"):
            question = ("finish", targets, best.design)
            design, score, _, evaluations = session.checkpoint.step(
                question, lambda: descend(estimator, targets, best.design)
            )
        return [Found(design, Score(*score), evaluations=evaluations)]

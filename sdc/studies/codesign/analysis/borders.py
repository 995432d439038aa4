"""Whether a co-design lies at the edge of the designs that have a cost, as judged on a few of its search's runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdc.optimize.space import Space
from sdc.studies import borders
from sdc.studies.borders import Searched
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.session import Session

#: The one reason for having no cost that is a stated limit at work.
LIMITED = "steady state breaks a limit"
SECONDS = 0.2


def searched(space: Space, margins: Sequence[float] | None, session: Session) -> Searched | None:
    """None if no candidate failed, since an edge that no search has met cannot have stopped one."""
    failures = {reason for trials in session.searches for reason in trials.failures} - {LIMITED}
    return Searched(space, failures, session.searches[0].cost_scale, margins) if failures else None


def findings(met: Searched | None, samples: CaseSamples, session: Session) -> list[dict[str, Any]]:
    """Tell of each decision in which the design borders failed candidates, and return those."""
    if met is None:
        return []
    scorer = neighbour_scorer(samples, met.space)
    return borders.findings(scorer, samples.design, met, samples.cases.sense, session)


def neighbour_scorer(samples: CaseSamples, space: Space) -> CaseScorer:
    """A scorer by the index, on so few runs that two neighbours in each decision are affordable."""
    runners = [sample.runner for sample in samples.samples]
    affordable = SECONDS / (2 * max(space.dimension, 1) * max(runner.seconds for runner in runners))
    runs = int(np.clip(affordable, 2, runners[0].problem.runs))
    return index_scorer(samples.cases, [runner.engine for runner in runners], runners[0].seed, runs)

"""Whether a co-design lies at the edge of the designs that have a cost, as judged on a few of its search's runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdc.optimize.space import Space
from sdc.studies import borders
from sdc.studies.borders import Searched
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.scoring import Scorer
from sdc.studies.session import Session

#: The one reason for having no cost that is a stated limit at work.
LIMITED = "steady state breaks a limit"
SECONDS = 0.2


def searched(space: Space, margins: Sequence[float] | None, session: Session) -> Searched | None:
    """None if no candidate failed, since an edge that no search has met cannot have stopped one."""
    failures = {reason for trials in session.searches for reason in trials.failures} - {LIMITED}
    return Searched(space, failures, session.searches[0].cost_scale, margins) if failures else None


def findings(met: Searched | None, sample: RunSample, session: Session) -> list[dict[str, Any]]:
    """Tell of each decision in which the design borders failed candidates, and return those."""
    if met is None:
        return []
    runner = sample.runner
    affordable = SECONDS / (2 * max(met.space.dimension, 1) * runner.seconds)
    runs = int(np.clip(affordable, 2, runner.problem.runs))
    scorer = Scorer(runner.problem, runner.seed, runner.engine, range(runs))
    return borders.findings(scorer, runner.design, met, runner.problem.pricing.sense, session)

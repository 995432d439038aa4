"""Whether a finished result is the answer to a study as it is now. A sweep asks that of each point that it keeps.

The study is run again from the result's own journal, and nothing is written. That checks the stored answers as any
resumed run does, and ends with costs to compare. A co-design ends earlier, where its large samples would begin: they
are not kept, and its search has by then scored the plant, the uncertainty, the controller, the limits and the costs.
"""

from contextlib import closing
from pathlib import Path
from typing import Any, NoReturn

from threadpoolctl import threadpool_limits

from sdc.errors import SolverError
from sdc.parallel.workers import open_workers
from sdc.storage.agreement import ROUNDING, SOLVING, ChangedAnswerError
from sdc.storage.checkpoint import FILE_NAME, Checkpoint
from sdc.storage.folder import RESULT
from sdc.storage.samples import SampleStore
from sdc.studies.base import Study, without_idle_flags
from sdc.studies.checkpoints import same_versions
from sdc.studies.outcome import Outcome
from sdc.studies.result import Result, load
from sdc.studies.session import Session
from sdc.studies.settings import Settings


class _SamplesNeededError(Exception):
    """The rehearsal has come to the first large sample."""


class _NoSamples(SampleStore):
    def read(self, question: Any, first: int) -> NoReturn:
        raise _SamplesNeededError


class _ReadOnly(Checkpoint):
    def save(self) -> None:
        """A rehearsal leaves the folder as it is."""


def confirms(study: Study, settings: Settings, folder: Path) -> bool:
    """Whether the result in `folder` is known to be this study's. Raises if it is known not to be."""
    if not ((folder / FILE_NAME).exists() and (folder / RESULT).exists()):
        return False
    journal = _ReadOnly(folder / FILE_NAME)
    journal.resume()
    journal.samples = _NoSamples()
    journal.same_versions = same_versions(folder)
    try:
        outcome = _rehearse(study, settings, journal)
    except _SamplesNeededError:
        return journal.confirmed
    except SolverError:
        return False
    _check_costs(load(folder), outcome, folder.name)
    return True


def fails(study: Study, settings: Settings) -> bool:
    """Whether a solver fails on this study, before any large sample."""
    journal = Checkpoint()
    journal.samples = _NoSamples()
    try:
        _rehearse(study, settings, journal)
    except SolverError:
        return True
    except _SamplesNeededError:
        return False
    return False


def _rehearse(study: Study, settings: Settings, journal: Checkpoint) -> Outcome:
    session = Session(settings, checkpoint=journal)
    session.settings = without_idle_flags(study, session)
    workers = open_workers(settings.workers, settings.cluster, session.progress.message)
    with threadpool_limits(1), closing(workers):
        session.workers = workers
        return study._solve(session)


def _check_costs(stored: Result, outcome: Outcome, name: str) -> None:
    """Each term is compared on its own, so that a fixed charge hides no change."""
    if stored.status != outcome.status:
        raise ChangedAnswerError(f"the result in {name} was {stored.status}, and is now {outcome.status}")
    before = {term: amount for term, amount in stored.costs.items() if amount is not None}
    total = sum(map(abs, before.values()))
    for term, amount in before.items():
        now = outcome.costs.get(term, 0.0)
        if abs(now - amount) > SOLVING * abs(amount) + ROUNDING * total:
            raise ChangedAnswerError(f"{term!r} of the result in {name} was {amount:.8g}, and is now {now:.8g}")

"""The cost of uncertainty by brute force: find the best design for each sample, and see what the given one loses."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.studies.risk.curvature import active
from sdc.studies.risk.optimum import Optimiser
from sdc.studies.session import Session

#: The share by which an approximation may differ from its sampled counterpart without a warning.
AGREEMENT = 0.2


def each(session: Session, title: str | None, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """A task's answers, from the workers or the checkpoint. A `title` makes it a stage of the progress."""
    spread = session.workers.map if title is None else partial(session.spread, title)
    return session.checkpoint.step((title, items), lambda: spread(task, items))


def tolerant(task: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A task that answers None where a solver fails."""
    return partial(_tried, task)


def _tried(task: Callable[[Any], Any], item: Any) -> Any:
    try:
        return task(item)
    except SolverError:
        return None


def average(values: Array) -> dict[str, Any]:
    """The count, mean and standard error of the finite values."""
    values = values[np.isfinite(values)]
    return {
        "runs": len(values),
        "mean": values.mean() if len(values) else None,
        "standard_error": values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else None,
    }


def sampled_loss(optimiser: Optimiser, samples: Array, physical: Array, session: Session) -> dict[str, Any]:
    """The mean loss of the nominal design, over all samples and over the `physical` ones."""
    task = tolerant(partial(_loss, optimiser, active(optimiser, optimiser.nominal)))
    answers = each(session, "Designing for each sample", task, samples.tolist())
    losses, changed = np.array([answer or (math.nan, math.nan) for answer in answers], float).T
    return average(losses) | {
        "failed": answers.count(None),
        "active_set_changes": average(changed)["mean"],
        "same_sign": None if physical.all() else average(losses[physical]),
    }


def _loss(optimiser: Optimiser, nominally: list[str], sample: list[float]) -> tuple[float, bool] | None:
    best = optimiser.near(np.array(sample))
    loss = optimiser.loss(optimiser.nominal.point, np.array(sample), best)
    return (loss, active(optimiser, best) != nominally) if math.isfinite(loss) else None

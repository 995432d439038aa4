"""A second try for runs that diverge, since the fixed steps alone may have blown them up.

They are simulated again from the start, with all states implicit and substeps that check themselves. Only a run that
fails then too has failed. With dead times the first method gets another try too, on the finer mesh. Each run's outcome
depends on nothing but itself.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines import partition
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.stepping import attempt
from sdc.simulation.workspace import Watched

REFINEMENT = 4
DELAYED_REFINEMENT = 8  # a history has a fixed mesh, which must be finer too


def simulate(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    precision: Precision,
    traced: int = 0,
    steps: int | None = None,
    watched: frozenset[Watched] | None = None,
) -> Runs:
    """`stepping.attempt`, with the second try."""
    runs = attempt(loop, candidate, block, precision, traced, steps, watched)
    for safer in _safer(loop, precision) if runs.failed.any() else ():
        if safer != precision:
            runs = _recovered(
                runs, block, partial(attempt, loop, candidate, stepper=safer, steps=steps, watched=watched)
            )
    return runs


def _safer(loop: ClosedLoop, precision: Precision) -> list[Precision]:
    """What to try next, in order."""
    refinement = max(precision.refinement, REFINEMENT)
    if loop.delayed:
        finer = max(precision.refinement, min(DELAYED_REFINEMENT * precision.refinement, 64))
        return list(dict.fromkeys([Precision(finer, adaptive=True), precision._replace(refinement=finer)]))
    if precision.adaptive:
        return [precision._replace(refinement=refinement)]
    return [precision._replace(refinement=refinement, partition=partition.whole(loop.model))]


def _recovered(runs: Runs, block: Block, again: Callable[..., Runs]) -> Runs:
    """`runs`, with those that diverged overwritten by what `again` makes of a block and a number to trace."""
    lost = np.flatnonzero(runs.diverged)
    if not len(lost):
        return runs
    traced = lost[lost < runs.trace.shape[2]]
    second, causes = again(block.part(lost), traced=len(traced)), dict(runs.causes)
    runs.numbers[:, lost], runs.failed[lost] = second.numbers, second.failed
    if len(traced):
        runs.trace[:, :, traced] = second.trace
    for cause, met in second.causes.items():
        causes.setdefault(cause, np.zeros_like(runs.failed))[lost] = met
    return runs._replace(seconds=runs.seconds + second.seconds, causes=causes)

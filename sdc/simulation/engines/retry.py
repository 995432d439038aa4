"""A second try for runs that diverge, since the fixed steps alone may have blown them up.

They are simulated again from the start, with all states implicit and substeps that check themselves. Only a run that
fails then too has failed. Each run's outcome depends on nothing but itself.
"""

from collections.abc import Callable

import numpy as np

from sdc.arrays import Array
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines import partition
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.stepping import attempt
from sdc.simulation.workspace import Watched, lanes

REFINEMENT = 4
DELAYED_REFINEMENT = 8  # a history has a fixed mesh, so with dead times the same method takes finer steps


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
    if not runs.failed.any():
        return runs
    safest = _safest(loop, precision)
    if safest == precision:
        return runs
    return _recovered(runs, block, lambda lost, shown: attempt(loop, candidate, lost, safest, shown, steps, watched))


def _safest(loop: ClosedLoop, precision: Precision) -> Precision:
    if loop.delayed:
        return precision._replace(
            refinement=max(precision.refinement, min(DELAYED_REFINEMENT * precision.refinement, 64))
        )
    return precision._replace(refinement=max(precision.refinement, REFINEMENT), partition=partition.whole(loop.model))


def part(block: Block, chosen: Array) -> Block:
    """A block of some of its runs."""
    values = lanes(len(block.values))
    values[:, : len(chosen)], values[:, len(chosen) :] = block.values[:, chosen], block.values[:, chosen[:1]]
    return block._replace(
        runs=len(chosen), values=values, least=block.least[:, chosen], greatest=block.greatest[:, chosen]
    )


def _recovered(runs: Runs, block: Block, again: Callable[[Block, int], Runs]) -> Runs:
    """`runs`, with those that diverged overwritten by what `again` makes of a block and a number to trace."""
    lost = np.flatnonzero(runs.diverged)
    if not len(lost):
        return runs
    traced = lost[lost < runs.trace.shape[2]]
    second, causes = again(part(block, lost), len(traced)), dict(runs.causes)
    runs.numbers[:, lost], runs.failed[lost] = second.numbers, second.failed
    if len(traced):
        runs.trace[:, :, traced] = second.trace
    for cause, met in second.causes.items():
        causes.setdefault(cause, np.zeros_like(runs.failed))[lost] = met
    return runs._replace(seconds=runs.seconds + second.seconds, causes=causes)

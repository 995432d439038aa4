"""The error of what a study judges, from whole runs that are made again with twice the substeps.

A costly plant cannot afford to have every state right in every step, and need not: a fast state may lag for a moment,
or a layer chatter on a kink, with no effect on any limit or cost. Richardson's estimate for second order is used.

An extreme's or a mean's error is relative to a quarter of the variable's range within a run, or to the number's
standard deviation among the runs if that is more. No datum changes either. Other statistics are their own size.

A chaotic loop magnifies any difference, so its runs never converge. Its plant still does, under the same moves.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines import retry
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.stepping import attempt
from sdc.simulation.statistics.definitions import IAE, LEAST_SHARE, Mean, TimeOutside
from sdc.simulation.workspace import TRACE_BUDGET, Watched, lanes

CHECKED_RUNS, HELD_RUNS = 24, 8
STILL = 1e-4  # of a variable's size, in place of those two for one that moves less


def finer(precision: Precision) -> Precision:
    return precision._replace(refinement=2 * precision.refinement)


def first_runs(block: Block, count: int = CHECKED_RUNS) -> Block:
    return block._replace(runs=min(block.runs, count), least=block.least[:, :count], greatest=block.greatest[:, :count])


def errors(
    loop: ClosedLoop, candidate: TunedLoop, block: Block, watched: frozenset[Watched] | None
) -> Callable[[Precision], tuple[float, str]]:
    """For a precision, the largest error in the block's first runs, and what has it.

    If nothing is watched, it is that of the first run's trajectories.
    """
    named, block = loop.setup.statistics, first_runs(block, CHECKED_RUNS if watched != frozenset() else 1)
    judged = sorted(loop.plan(None).places if watched is None else watched)
    ranges = {
        (named[name].variable if name in named else name, side) for name, _ in judged for side in ("upper", "lower")
    }

    @cache
    def runs(precision: Precision) -> Runs:
        return retry.simulate(loop, candidate, block, precision, 0 if judged else 1, None, watched and watched | ranges)

    def worst(precision: Precision) -> tuple[float, str]:
        coarse, fine = runs(precision), runs(finer(precision))
        if (coarse.diverged & ~fine.failed | fine.diverged & ~coarse.failed).any():
            return np.inf, "a run"
        if (coarse.failed | fine.failed).all():
            return 0.0, ""
        found = _of_numbers(loop, coarse, fine, judged) if judged else _of_trajectories(loop, candidate, coarse, fine)
        return max((float(np.nan_to_num(4 / 3 * difference, nan=np.inf)), name) for difference, name in found)

    return worst


def open_loop_error(
    loop: ClosedLoop, candidate: TunedLoop, block: Block, watched: frozenset[Watched] | None, precision: Precision
) -> float:
    """The largest error of a watched variable, on average over time, if the finer runs are given the same moves.

    If nothing is watched, it is that of all variables, relative to their sizes.
    """
    alive = np.flatnonzero(~attempt(loop, candidate, first_runs(block), precision, watched=watched).failed)
    if not (runs := min(len(alive), HELD_RUNS, max(TRACE_BUDGET // loop.trace_size, 1))):
        return np.inf
    variables, solved = loop.layout.variables, loop.model.span["algebraic"].stop
    ours = attempt(loop, candidate, block.part(alive[:runs]), precision, traced=runs).trace
    ours, work = ours[:, :variables], lanes(loop.layout.size)
    _, advance, program = finer(precision).integrator(loop, candidate, work)
    theirs, work[:solved, :runs] = ours.copy(), ours[0, :solved]
    for row in theirs[1:]:
        work[solved:variables, :runs] = row[solved:]
        advance(program, work, runs)
        row[:] = work[:variables, :runs]
    named = loop.setup.statistics
    rows = candidate.point.rows([named[name].variable if name in named else name for name, _ in watched or ()])
    ours, theirs = (each[loop.setup.warm_up :, rows if watched else slice(None)] for each in (ours, theirs))
    sizes = np.abs(theirs).max(axis=0)
    if watched:
        sizes = np.maximum(np.ptp(theirs, axis=0) / 4, STILL * sizes + 1e-300)
    else:
        sizes = np.maximum(sizes, 1e-3 * candidate.point.scale[:, None])
    return float(np.nan_to_num(4 / 3 * (np.abs(ours - theirs).mean(axis=0) / sizes).mean(axis=1).max(), nan=np.inf))


def _of_numbers(loop: ClosedLoop, coarse: Runs, fine: Runs, judged: list[Watched]) -> Iterator[tuple[float, str]]:
    alive = ~(coarse.failed | fine.failed)
    for name, side in judged:
        statistic = loop.setup.statistics.get(name)
        variable = statistic.variable if statistic else name
        highest, lowest = (fine.row(variable, end)[alive] for end in ("upper", "lower"))
        ours, theirs = (each.row(name, side)[alive] for each in (coarse, fine))
        if side == "variance":
            ours, theirs = np.sqrt(ours), np.sqrt(theirs)
        least = STILL * np.maximum(np.abs(highest), np.abs(lowest)).mean()
        if isinstance(statistic, TimeOutside):
            size = max(theirs.mean(), LEAST_SHARE)
        elif statistic is None or isinstance(statistic, Mean):
            size = max((highest - lowest).mean() / 4, theirs.std(), least)
        else:
            span = (loop.scenario.steps - loop.setup.warm_up) * loop.scenario.step
            size = max(theirs.mean(), least * (span if isinstance(statistic, IAE) else 1))
        label = f"the statistic {name!r}" if statistic else f"the {_WORDS.get(side, side)} of {name!r}"
        yield np.abs(ours - theirs).mean() / max(size, 1e-300), label


def _of_trajectories(loop: ClosedLoop, candidate: TunedLoop, coarse: Runs, fine: Runs) -> Iterator[tuple[float, str]]:
    """The mean difference over time, relative to each variable's largest size."""
    ours, theirs = (each.trace[:, : loop.layout.variables, 0] for each in (coarse, fine))
    sizes = np.maximum(np.abs(theirs).max(axis=0), 1e-3 * candidate.point.scale)
    return zip(np.abs(ours - theirs).mean(axis=0) / sizes, map(repr, loop.model.names()), strict=True)


_WORDS = {"upper": "maximum", "lower": "minimum"}

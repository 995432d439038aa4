"""How finely a candidate must be integrated, found by checking the compiled steps against a tight CasADi solve.

Statistics are of lower order than the steps, and may need more substeps. They are summed again with twice as many.
A costly stiff plant first tries its cheapest partition, which is held only to the numbers that will be read.

The fixed steps follow from the steady state. A plant may be far stiffer elsewhere, as when a substrate runs out. Where
no fixed steps are accurate, adaptive ones are tried, and are checked in the same way.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines import convergence, partition, poles
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.reference import Reference
from sdc.simulation.engines.stepping import attempt
from sdc.simulation.statistics.definitions import IAE, LEAST_SHARE, Mean, Std, TimeOutside
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.workspace import TRACE_BUDGET, Watched, lanes

#: The error of one step, relative to each variable's size: for comparing candidates, for stating results, and
#: for a single run, which can afford more.
SEARCH_TOLERANCE = 3e-4
RESULT_TOLERANCE = 5e-6
SINGLE_RUN_TOLERANCE = 2e-7
#: No result is given with more error than this.
UNACCEPTABLE = 1e-3
#: The error of a statistic, relative to its size: for comparing candidates, and for stating results.
SEARCH_STATISTICS, RESULT_STATISTICS = 1e-2, 1e-3
#: The mean error of a partition's single run over time, relative to each variable's size.
TRAJECTORY_TOLERANCE = 1e-5
#: The operations of one run, about a quarter of a millisecond, from which a partition is worth looking for.
COSTLY = 5e6
MOST_PARTITION_REFINEMENT = 16
#: Two doublings should divide an error by 16. If it is by less than STALLED, and the error is MAGNIFIED times that in
#: open loop, the loop is chaotic.
STALLED, MAGNIFIED = 2, 10

CHECKED_STEPS = 12


class Accuracy(NamedTuple):
    precision: Precision
    #: That of one step, or for a partition that of the least accurate number that is read.
    error: float
    #: That of the least accurate statistic, and its name.
    statistic: tuple[float, str] = (0.0, "")
    #: Whether that comes of a loop that magnifies any difference. `error` is then the plant's, under the same moves.
    chaotic: bool = False


def calibrate(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    tolerance: float,
    least: Precision,
    watched: frozenset[Watched] | None = None,
) -> Accuracy:
    """The cheapest precision from `least` on that meets the tolerance, or else the most accurate.

    `watched` are the numbers that will be read.
    """
    first = first_try(loop, candidate, least)
    if first.partition:
        if found := _by_whole_runs(loop, candidate, block, tolerance, first, watched):
            return found
        least = Precision(1 if tolerance >= SEARCH_TOLERANCE else 2)  # a second check must not begin all over again
    if partition.explicit_operations(loop.model, 1) * loop.scenario.steps >= COSTLY:
        block = convergence.first_runs(block)
    return _by_steps(loop, candidate, block, tolerance, least, watched)


def first_try(loop: ClosedLoop, candidate: TunedLoop, least: Precision) -> Precision:
    """`least`, unless that is the default, is costly, and a partition takes under half of its operations."""
    model, (method, substeps) = loop.model, least.scheme(candidate)
    if least != Precision() or loop.delayed or substeps == 1:
        return least
    usual = partition.explicit_operations(model, substeps)
    if method != "rk4":
        explicit = partition.explicit_operations(model, math.ceil(candidate.stiffness))
        usual = min(partition.operations(model, partition.whole(model, substeps), explicit), explicit)
    if usual * loop.scenario.steps < COSTLY:
        return Precision()
    return Precision(partition=partition.cheapest(model, candidate.point.steady, loop.scenario.step, usual / 2))


def _by_whole_runs(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    tolerance: float,
    least: Precision,
    watched: frozenset[Watched] | None,
) -> Accuracy | None:
    """Refine a partition. None if its runs converge in neither closed nor open loop, as in an unstable plant."""
    allowed, enough = SEARCH_STATISTICS if tolerance >= SEARCH_TOLERANCE else RESULT_STATISTICS, SEARCH_STATISTICS
    if tolerance <= SINGLE_RUN_TOLERANCE:
        allowed, enough = TRAJECTORY_TOLERANCE, UNACCEPTABLE
    error, tried, precision = convergence.errors(loop, candidate, block, watched), list[Accuracy](), least
    opened = False
    while not tried or (tried[-1].error > allowed and precision.refinement <= MOST_PARTITION_REFINEMENT):
        worst = error(precision)
        tried.append(Accuracy(precision, worst[0], worst))
        precision = convergence.finer(precision)
        best = min(tried, key=lambda each: each.error)
        stalled = len(tried) >= 3 and tried[-1].error > tried[-3].error / STALLED
        if best.error > enough and (stalled or precision.refinement > MOST_PARTITION_REFINEMENT) and not opened:
            opened = True
            if chaotic := _in_open_loop(
                tried, partial(convergence.open_loop_error, loop, candidate, block, watched), allowed, enough
            ):
                return chaotic
    return best if best.error <= enough else None


def _in_open_loop(
    tried: list[Accuracy], error: Callable[[Precision], float], allowed: float, enough: float
) -> Accuracy | None:
    """The first of these precisions at which the plant alone is accurate, if the loop is what keeps the runs apart."""
    found = []
    for each in tried:
        found.append(each._replace(error=error(each.precision), chaotic=True))
        if found[-1].error <= allowed:
            break
    best = min(found, key=lambda each: each.error)
    return best if best.error <= enough and MAGNIFIED * best.error < best.statistic[0] < np.inf else None


def _by_steps(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    tolerance: float,
    least: Precision,
    watched: frozenset[Watched] | None,
) -> Accuracy:
    """Refine the kind of steps that `least` has, fixed or adaptive, and then the other if that is not enough.

    A run that fails may have been blown up by the integration alone. So a precision is only accepted if no more
    runs fail with it than with the finest that is itself accurate. Adaptive steps give up on a run that chatters, and
    so must keep as many runs as any others do.
    """
    most, allowed = (16, SEARCH_STATISTICS) if tolerance >= SEARCH_TOLERANCE else (64, RESULT_STATISTICS)
    reference = Reference(loop.model, loop.scenario.step, candidate.point.scale)
    traced = int(np.clip(TRACE_BUDGET // loop.trace_size, 1, block.runs))

    @cache
    def outcome(precision: Precision) -> tuple[int, float, tuple[float, str]]:
        """The number of runs that diverge, and the errors in those that do not fail."""
        runs = attempt(loop, candidate, block, precision, traced=traced, watched=watched)
        trace = runs.trace[:, : loop.layout.variables][:, :, ~runs.failed[:traced]]
        worst = max(statistic_errors(loop, candidate, precision, runs, watched), default=(0.0, ""))
        return int(runs.diverged.sum()), step_error(loop, candidate, precision, trace, reference), worst

    def loses_runs(precision: Precision) -> bool:
        if not (failures := outcome(precision)[0]):
            return False
        finest = map(outcome, (Precision(most), Precision(most, True), Precision(most, adaptive=True)))
        return any(fewer < failures and (precision.adaptive or theirs <= UNACCEPTABLE) for fewer, theirs, _ in finest)

    tried: list[Accuracy] = []
    for ladder in _ladders(candidate, least, most):
        for precision in ladder:
            _, error, statistic = outcome(precision)
            tried.append(Accuracy(precision, np.inf if loses_runs(precision) else error, statistic))
            if tried[-1].error <= tolerance and statistic[0] <= allowed:
                break
        if any(each.error <= tolerance for each in tried):
            break
    return min(tried, key=lambda each: (max(each.error, tolerance), each.statistic[0]))


def _ladders(candidate: TunedLoop, least: Precision, most: int) -> list[list[Precision]]:
    """The precisions of `least`'s kind from it on, and all of the other kind, up to the `most` refinement."""
    fixed = [Precision(2**k) for k in range(7)] + [Precision(4**k, True) for k in range(4)]
    adaptive = [Precision(4**k, adaptive=True) for k in range(4)]
    own, other = (adaptive, fixed) if least.adaptive else (fixed, adaptive)
    ladders = []
    for ladder in (own[own.index(least) :], other):
        distinct: dict[tuple[str, int], Precision] = {}
        for precision in ladder:
            if precision.refinement <= most or precision == least:
                distinct.setdefault(precision.scheme(candidate), precision)
        ladders.append(list(distinct.values()))
    return ladders


def doubt(found: Accuracy, candidate: TunedLoop) -> str:
    method, substeps = found.precision.scheme(candidate)
    return (
        f"The integration error of one step is {found.error:.1e} of a variable's size, with {substeps} {method} "
        "substeps. Shorten the step, smooth any jumps in the equations, or run with --engine do-mpc."
    )


def statistic_doubt(found: Accuracy) -> str | None:
    """A warning, if no precision has made the statistics as accurate as a search needs them."""
    error, name = found.statistic
    if error <= SEARCH_STATISTICS:
        return None
    if found.chaotic:
        return (
            f"The loop magnifies tiny differences, as a chaotic one does: with finer substeps, {name} changes by about "
            f"{100 * error:.2g} % of its size in a run, though the plant is integrated accurately. Rely on "
            "probabilities and means over many runs, and not on single runs. A gentler tuning or a shorter sample "
            "time may cure it."
        )
    return (
        f"The integration error of {name} is about {100 * error:.2g} % of its size. "
        "Shorten the step, or smooth any jumps in the equations."
    )


def check(found: Accuracy, candidate: TunedLoop) -> None:
    """Refuse a precision that has too much error for a result."""
    if found.error > UNACCEPTABLE and not found.precision.partition:
        raise SolverError(doubt(found, candidate), "integration too coarse")


def doubts(found: Accuracy, candidate: TunedLoop) -> list[str]:
    """The warnings that a result with this accuracy needs."""
    warnings = [statistic_doubt(found)]
    if found.error > SEARCH_TOLERANCE / 10 and not found.precision.partition:
        warnings.append(doubt(found, candidate))
    return [text for text in warnings if text]


def step_error(
    loop: ClosedLoop, candidate: TunedLoop, precision: Precision, trace: Array, reference: Reference
) -> float:
    """The largest error of one step in these trajectories.

    Every step is taken again with twice the substeps. Those that differ most, some that may have passed over a pole,
    and a sample of others, are then taken by the reference. Steps are checked one by one, since whole runs of an
    unstable plant drift apart.
    """
    _, variables, runs = trace.shape
    if not runs:
        return 0.0
    if loop.delayed:
        return _delayed_step_error(loop, candidate, precision, trace)
    solved = slice(0, loop.model.span["algebraic"].stop)
    scale = np.maximum(np.abs(trace[:, solved]).max(axis=(0, 2)), 1e-3 * candidate.point.scale[solved])
    work = lanes(loop.layout.size)
    finer = convergence.finer(precision)
    _, advance, program = finer.integrator(loop, candidate, work)
    ends, moving, held = trace[:-1, solved].copy(), work[solved, :runs], work[solved.stop : variables, :runs]
    for end, given in zip(ends, trace[1:, solved.stop :], strict=True):
        moving[:], held[:] = end, given
        advance(program, work, runs)
        end[:] = moving
    ends -= trace[1:, solved]
    ends /= scale[:, None]
    doubts = np.abs(ends, out=ends).max(axis=1)

    count = min(CHECKED_STEPS, doubts.size)
    # Where the finer step is lost, the largest change comes first: a step that has blown up sets the scale of all.
    ranks = doubts.copy()
    ks, lost = np.nonzero(~np.isfinite(doubts))
    changes = np.abs(trace[ks + 1, solved, lost] - trace[ks, solved, lost]) / scale
    ranks[ks, lost] = 1 + changes.max(axis=1, initial=0)
    suspects = np.argpartition(ranks.ravel(), -count)[-count:]
    crossing = np.flatnonzero(poles.crossed(loop.model, trace))
    crossing = crossing[np.argsort(doubts.ravel()[crossing])[-count:]]
    errors = []
    for flat in {*suspects.tolist(), *crossing.tolist(), *np.linspace(0, doubts.size - 1, count, dtype=int).tolist()}:
        k, run = divmod(flat, runs)
        start = trace[k + 1, :, run].copy()
        start[solved] = trace[k, solved, run]
        error = (np.abs(reference.stepped(start)[solved] - trace[k + 1, solved, run]) / scale).max()
        if not np.isfinite(error):
            # The reference stalls on a discontinuity, and fails at a pole, which an implicit step can jump over.
            if precision.scheme(candidate)[0] != "rk4":
                return np.inf
            error = doubts[k, run]
        errors.append(error)
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))


def statistic_errors(
    loop: ClosedLoop, candidate: TunedLoop, precision: Precision, runs: Runs, watched: frozenset[Watched] | None
) -> Iterator[tuple[float, str]]:
    """The mean error of each watched statistic in the traced runs, relative to its size, with its name.

    The size of a mean is its variable's standard deviation, which no datum changes.
    """
    plan, alive = loop.plan(watched), np.flatnonzero(~runs.failed[: runs.trace.shape[2]])
    if plan.tally is None or not len(alive):
        return
    trace, first, solved = runs.trace[:, :, alive], loop.setup.warm_up, loop.model.span["algebraic"].stop
    work, count = lanes(plan.tally.end), len(alive)
    finer, judged = convergence.finer(precision), len(trace) - 1 - first
    skipped = 0 if loop.delayed else first  # a history needs the warm-up too
    schedule = Schedule(plan.tally, first - skipped, judged)
    observe, advance, program = (
        finer.delayed_integrator(loop, candidate, trace[0], trace[1], schedule)
        if loop.delayed
        else finer.integrator(loop, candidate, work, None, schedule)
    )
    for k in range(skipped, len(trace) - 1):
        start = np.concatenate([trace[k, :solved], trace[k + 1, solved:]])
        work[loop.wiring.traced, :count] = start
        if k == first:  # the sums begin before the controller's move
            moved = loop.wiring.actuators[:, 0]
            work[moved, :count] = trace[k, moved]
            observe(program, work, count)
            plan.tally.begin(work, candidate.point.steady)
            work[moved, :count] = start[moved]
        advance(program, work, count)
        if k == first - 1:
            observe(program, work, count)  # as the loop may at the end of a step, so that the next one counts

    for (name, side), row in plan.places.items():
        named = loop.setup.statistics.get(name)
        if row < plan.tally.first or (named and side == "variance"):
            continue
        statistic = named or (Mean if side == "mean" else Std)(name)
        ours, theirs = runs.numbers[row, alive], work[row, :count]
        if side == "variance":
            ours, theirs = np.sqrt(ours), np.sqrt(theirs)
        values = trace[first:, loop.model.index[statistic.variable]]
        size = values.std() if isinstance(statistic, Mean) else theirs.mean()
        # What is left of a variable that stands still is round-off, and the steps' own error.
        least = 1e-7 * np.abs(values).max() * (judged * loop.scenario.step if isinstance(statistic, IAE) else 1)
        size = max(size, LEAST_SHARE if isinstance(statistic, TimeOutside) else least, 1e-300)
        error = 4 / 3 * np.abs(ours - theirs).mean() / size  # Richardson's estimate, for second order
        yield float(np.nan_to_num(error, nan=np.inf)), f"the statistic {name!r}" if named else f"the {side} of {name!r}"


def _delayed_step_error(loop: ClosedLoop, candidate: TunedLoop, precision: Precision, trace: Array) -> float:
    """With dead times a step cannot be taken alone. All are taken again in order, on a mesh twice as fine.

    Where a step may have passed over a pole, finer fixed ones would do the same. Adaptive ones then judge, if they can.
    """
    finer = convergence.finer(precision)
    if not finer.adaptive and poles.crossed(loop.model, trace).any():
        error = _error_against(loop, candidate, finer._replace(adaptive=True), trace)
        if np.isfinite(error):
            return error
    return _error_against(loop, candidate, finer, trace)


def _error_against(loop: ClosedLoop, candidate: TunedLoop, finer: Precision, trace: Array) -> float:
    """The error of a trace with dead times, by taking its steps again.

    Each starts from the traced state, and reads the finer history, so the error of interpolating the past counts too,
    also where only an output shows it. Twice the difference bounds the error of a method of any order.
    """
    model, (_, variables, runs) = loop.model, trace.shape
    solved, judged = (
        slice(0, model.span["algebraic"].stop),
        np.r_[: model.span["algebraic"].stop, model.size : variables],
    )
    scale = np.maximum(np.abs(trace).max(axis=(0, 2)), 1e-3 * candidate.point.scale)
    _, advance, program = finer.delayed_integrator(loop, candidate, trace[0], trace[1])
    work, worst = lanes(loop.layout.size), np.zeros(variables)
    for before, after in itertools.pairwise(trace):
        work[:variables, :runs], work[solved, :runs] = after, before[solved]
        advance(program, work, runs)
        worst = np.maximum(worst, np.abs(work[:variables, :runs] - after).max(axis=1))
    return float(np.nan_to_num(2 * (worst / scale)[judged].max(), nan=np.inf, posinf=np.inf))

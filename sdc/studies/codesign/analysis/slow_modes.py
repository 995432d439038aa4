"""Whether a mode that far outlasts a run makes later operation worse than the runs show.

Such a mode stands nearly still during one run, so no comparison of a run's parts can find it. The linear loop says how
far each variable's mean and variance go on changing afterwards. To a later run that change is an offset, normal and
constant. So each fresh run is given one, and the limits and the costs judge those runs as they judged the real ones.
A few long runs then show whether the plant's curvature moves the means further than the linear loop says.

A slow mode alone is thus no finding. Something must excite it, a limit or a cost must see it, and it must matter.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sdc.arrays import Array
from sdc.simulation.linear import drift
from sdc.simulation.linear.drift import Moments
from sdc.simulation.protocol import Feedback
from sdc.simulation.statistics.definitions import IAE, Mean, TimeOutside
from sdc.simulation.variation import Variation
from sdc.studies.codesign.analysis import long_runs
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.objective import UndefinedCostError
from sdc.studies.session import Session
from sdc.uncertainty.estimates import mean_and_error
from sdc.uncertainty.streams import stream

#: A mode far outlasts a run if its time constant is this many durations.
OUTLASTING = 2.0
#: It is followed for so many time constants, which leave a thousandth of a drift that may be many times the spread.
FOLLOWED = 7.0
SURE = 3.5  # standard errors, which chance exceeds once in 2,000 tests
MOST_TIMES = 7
#: A small sample is repeated until it has so many runs, each with an offset of its own.
FEWEST_RUNS = 20_000
#: A limit is told of if the odds of breaking it grow to this many times those allowed, and those of these runs.
MORE_OFTEN = 1.3
#: A cost is told of if it rises by this share of what the uncertainty adds to it now, and by `VISIBLE` of the whole.
#: That is a note, unless it rises by `COST_RISE` of the whole too.
COST_RISE, VISIBLE = 0.25, 1e-3


def findings(sample: RunSample, session: Session) -> dict[str, Any] | None:
    """Tell if later runs would break limits more often or cost more, and return each figure at its worst."""
    runner = sample.runner
    duration = runner.loop.scenario.steps * runner.loop.scenario.step
    slowest = _slowest(runner)
    if slowest < OUTLASTING * duration or (~sample.failed).sum() < 2 or not runner.watched:
        return None
    repeated = _repeated(sample)
    shares = []
    objectives = []
    for drifted in _later_samples(repeated, duration, FOLLOWED * slowest):
        shares.append(drifted.shares())
        if (worse := _worse_objective(sample, repeated, drifted)) is not None:
            objectives.append(worse)
    limits = list(_broken_more_often(repeated, np.min(shares, axis=0))) if shares else []
    objective = max(objectives, key=lambda each: runner.problem.pricing.sign * each, default=None)
    if not limits and objective is None:
        return None
    found = {"time_constant": slowest, "limits": limits, "objective": objective}
    text = f"{_finding(runner, found, duration)} {_cure(runner, slowest, duration)}"
    if limits or (objective is not None and _is_much_worse(repeated, objective)):
        session.warn("slow-drift", text)
    else:
        session.notes.append(text)
    return found


def _later_samples(sample: RunSample, duration: float, last: float) -> Iterator[RunSample]:
    """The runs as they would be at later times: by the linear loop from the latest on, and then by the long runs."""
    end, *afterwards = _moments(sample.runner, duration, last)
    scores = stream(0, "drift").permutation(ndtri((np.arange(len(sample)) + 0.5) / len(sample)))
    for later in afterwards[::-1][:MOST_TIMES]:
        yield _drifted(sample, end, later, scores)
    if changes := long_runs.changes(sample.runner, last):
        nearest = min(afterwards, key=lambda later: abs(later.time - changes.time))
        yield _corrected(sample, _drifted(sample, end, nearest, scores), changes.rows)


def _corrected(now: RunSample, later: RunSample, changes: Array) -> RunSample:
    """The later runs, with each row's mean moved to where the long runs' `changes` put it, if that is beyond chance."""
    rows = later.rows.copy()
    if changes.shape[1] < long_runs.RUNS / 2:
        return later
    for row, watched, change in zip(rows, now.runner.watched, changes, strict=True):
        mean, error = mean_and_error(change)
        unforeseen = mean - np.nanmean(later.shown(*watched) - now.shown(*watched))
        if abs(unforeseen) > SURE * error:
            row += unforeseen
        if watched[1] == "variance":
            row[:] = np.maximum(row, 0.0)
    return replace(later, rows=rows)


def _slowest(runner: Runner) -> float:
    """The longest time constant of the closed loop, apart from its neutral modes. Zero if it is not known."""
    stability = runner.candidate.stability
    if stability is None or not 0 < stability.radius < 1:
        return 0.0
    return -runner.candidate.point.sample_time / math.log(stability.radius)


def _moments(runner: Runner, first: float, last: float) -> Iterator[Moments]:
    candidate: Any = runner.candidate
    law = Feedback(*candidate.law.feedback())
    loop = drift.driven_loop(candidate.point, runner.loop.controller, law, runner.loop.setup.states)
    loop = drift.without_neutral_modes(loop, candidate.stability, candidate.point.sample_time)
    return drift.moments(loop, dict(_sources(runner)), first, last)


def _sources(runner: Runner) -> Iterator[tuple[tuple[str, str], Variation]]:
    """What goes on exciting the loop after a run, with its mean as a deviation from the steady state.

    A settled start has already come to rest under the values that are drawn once. Signals are as in `long_runs`.
    """
    scenario = runner.loop.scenario
    point = runner.candidate.point
    drawn = scenario.draw_apart(runner.seed, runner.purpose, [0])
    for key, kind in scenario.keys.items():
        variation = scenario.variations[key]
        if kind == "setpoint" or (kind == "constant" and runner.loop.setup.settled):
            continue
        if kind == "signal":
            if not long_runs.has_come_to_rest(drawn[key]):
                continue
            variation = Variation(float(drawn[key].values[0, -1]), 0.0)
        nominal = 0.0 if kind in ("sensor", "events") else point.steady[point.index[key[1]]]
        yield key, variation._replace(mean=variation.mean - nominal)


def _repeated(sample: RunSample) -> RunSample:
    times = math.ceil(FEWEST_RUNS / len(sample))
    return RunSample(sample.runner, np.tile(sample.rows, times), np.tile(sample.failed, times))


def _drifted(sample: RunSample, end: Moments, later: Moments, scores: Array) -> RunSample:
    """The runs with the offsets that build up between the `end` of a run and a `later` time."""
    runner = sample.runner
    scenario = runner.loop.scenario
    point = runner.candidate.point
    rows = sample.rows.copy()
    for row, (name, side) in zip(rows, runner.watched, strict=True):
        statistic = runner.problem.statistics.get(name)
        position = point.index[name if statistic is None else statistic.variable]
        growth = max(later.variance[position] - end.variance[position], 0.0)
        offsets = later.mean[position] - end.mean[position] + math.sqrt(growth) * scores
        if side == "variance":  # within a run, which an offset leaves as it is
            continue
        if statistic is None or isinstance(statistic, Mean):
            bounds = runner.problem.case.bounds.get(name if statistic is None else statistic.variable)
            row[:] = np.clip(row + offsets, *(bounds or (-math.inf, math.inf)))
        elif isinstance(statistic, IAE):
            judged = (scenario.steps - runner.loop.setup.warm_up) * scenario.step
            row[:] = _later_error(row / judged, end.mean[position], offsets) * judged
        elif isinstance(statistic, TimeOutside):
            centre = point.steady[position] + end.mean[position]
            width = math.sqrt(max(end.variance[position], 1e-200))
            added = _outside(statistic, centre + offsets, width) - _outside(statistic, np.array(centre), width)
            row[:] = np.clip(row, 0.0, 1.0) + added
    return replace(sample, rows=rows)


def _later_error(errors: Array, bias: float, offsets: Array) -> Array:
    """Mean absolute errors, taken to add up in squares with what the offsets do to the `bias`."""
    return np.sqrt(np.maximum(errors**2 + (bias + offsets) ** 2 - bias**2, 0.0))


def _outside(statistic: TimeOutside, centres: Array, width: float) -> Array:
    """The share of the time for which a normal variable is outside the band."""
    low, high = statistic.band
    return ndtr((low - centres) / width) + ndtr((centres - high) / width)


def _broken_more_often(now: RunSample, later_shares: Array) -> Iterator[dict[str, Any]]:
    """By the odds, which can grow as much from a probability of 0.5 as from one of 0.99."""
    shares = zip(now.runner.problem.requirements, now.shares(), later_shares, strict=True)
    for position, (need, kept, kept_later) in enumerate(shares):
        if need.probability is None:
            continue
        expected = min(kept, need.probability)
        if (1 - kept_later) * expected > MORE_OFTEN * (1 - expected) * kept_later:
            yield {"limit": position, "share": float(kept_later)}


def _worse_objective(sample: RunSample, now: RunSample, later: RunSample) -> float | None:
    """The later objective, if it is clearly worse."""
    runner = sample.runner
    pricing = runner.problem.pricing
    if not sample.priced():
        return None
    try:
        cost, later_cost = (sum(pricing.amounts(each.values()).values()) for each in (now, later))
    except (UndefinedCostError, KeyError):  # the last: a cost's `if` reads a row that is not watched
        return None
    owed = abs(cost - _objective_at_rest(runner))
    rise = pricing.sign * (later_cost - cost)
    if rise <= max(COST_RISE * owed, VISIBLE * abs(cost)):
        return None
    # Offsets about zero must not pass for a drift by the luck of their draw.
    return later_cost if rise > 3 * later.cost_error() else None


def _objective_at_rest(runner: Runner) -> float:
    """The objective if nothing ever moved, or zero where that is undefined."""
    values = runner.problem.at_rest(runner.design, runner.candidate.point.steady)
    try:
        return sum(runner.problem.pricing.amounts(values).values())
    except UndefinedCostError:
        return 0.0


def _is_much_worse(now: RunSample, later_objective: float) -> bool:
    """The whole is the sum of the terms' sizes, since a profit may be a small difference of large terms."""
    amounts = now.runner.problem.pricing.amounts(now.values()).values()
    return abs(later_objective - sum(amounts)) > COST_RISE * sum(map(abs, amounts))


def _finding(runner: Runner, found: dict[str, Any], duration: float) -> str:
    needs = runner.problem.requirements
    effects = [f"about {100 * each['share']:.3g} % of them keep {needs[each['limit']]}" for each in found["limits"]]
    if found["objective"] is not None:
        effects.append(f"the {runner.problem.pricing.sense} is about {found['objective']:,.5g}")
    return (
        f"The loop's slowest mode has a time constant of {_time(runner, found['time_constant'])}, and a run lasts "
        f"{_time(runner, duration)}. The plant goes on drifting after a run has ended, and later runs do worse: "
        f"{' and '.join(effects)}."
    )


def _cure(runner: Runner, slowest: float, duration: float) -> str:
    """A further check, and never one in place of this. A warm-up would skip a stated start or a Signal's upset."""
    loop = runner.loop
    waited = duration * math.ceil(FOLLOWED * slowest / duration)
    if loop.setup.states or loop.scenario.scheduled:
        return f"Control the variable that drifts, or check the design on a duration of {waited:.10g} as well."
    judged = duration - loop.setup.warm_up * loop.scenario.step
    later = f"warm_up={waited:.10g} and duration={waited + judged:.10g}"
    return f"Control the variable that drifts, or check the design with {later} as well."


def _time(runner: Runner, time: float) -> str:
    return f"{float(f'{time:.3g}'):g} {runner.loop.model.time_unit}".strip()

"""Whether a limit's probability depends on how the runs start.

The judged time is cut into equal parts. In a stationary loop a violation is as likely in one part as in another, also
among the runs that have one somewhere. So those runs are simulated again part by part, and the first parts are set
against the last ones, run by run. A difference must be both large and beyond chance.

A statistic of the whole run has no time of violation. There the question is whether its later parts alone would give
another value, by a good part of its standard deviation over the runs.

A Signal or a replayed record may put the violations where they are, which is no fault of the start. A finding then
stands only if the runs show it without those too. A rare limit is
judged on the failing runs of its subset simulation. Arrays are [part, run], and greater where the run is worse.

A warm-up stops judging the first part of a run. So none is advised where the study has put something there to be
judged: a start of its own, or a Signal or replayed record, which may hold an upset.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.simulation.closed_loop import Block
from sdc.simulation.statistics.definitions import IAE, Mean, Travel
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.rare_sample import laid_out
from sdc.studies.codesign.scoring import in_blocks
from sdc.studies.limits import Requirement
from sdc.studies.session import Session
from sdc.uncertainty.estimates import mean_and_error

BEGINNING, END = "beginning", "end"
PARTS = 10
RUNS, FEWEST = 200, 10  # that break the limit
#: Beyond so many seconds for a limit, there are fewer runs, and then fewer parts.
SECONDS, COSTLY_RUNS = 1.0, 24
SURE = 3.5  # standard errors, which chance exceeds once in 4,000 tests
#: Violations crowd where the first part has this many times those of a later one. They grow where the second half has
#: this many times those of the first, so that a later run would have a fifth more.
CROWDED, GROWING = 2.0, 1.5
EXTRA = 0.25  # they also crowd where this share of the violators, more than in a later part, are in the first
SHIFT = 0.25  # of a statistic's standard deviation over the runs, which takes a tail of 10 % to one of 15 %


def findings(sample: RunSample, session: Session) -> list[dict[str, Any]]:
    """Warn of each limit whose violations crowd into the beginning or grow towards the end, and return those."""
    runner, found = sample.runner, []
    loop, joint = runner.loop, len(runner.problem.requirements) > len(runner.problem.sides)
    affordable = SECONDS / (PARTS * runner.seconds)
    runs, most = int(np.clip(affordable, COSTLY_RUNS, RUNS)), PARTS if affordable >= COSTLY_RUNS else PARTS // 2
    for position, need in enumerate(runner.problem.sides if runner.engine.quick else ()):
        broken = _broken(sample, position, runs)
        parts, timed = _parts(runner, need, most)
        given = need.variable in loop.model.names("disturbance", "parameter")
        if not (need.probability or joint) or sum(block.runs for block in broken) < FEWEST or len(parts) < 2 or given:
            continue
        first = np.flatnonzero(~sample.failed)[:runs].tolist()
        blocks = broken if timed else _blocks(runner, first)
        values = _by_part(runner, need, parts, timed, blocks)
        where = _crowding(values > need.sign * need.limit) if timed else _drift(values)
        scheduled = _scheduled(blocks[0])
        if where and scheduled.any():
            calm = [_without(block, scheduled) for block in _blocks(runner, first)]
            if _pattern(_by_part(runner, need, parts, timed, calm), timed) != where:
                continue
        if where:
            profile = (values > need.sign * need.limit if timed else need.sign * values).mean(axis=1)
            times = loop.scenario.step * np.array([(part.start, part.stop) for part in parts])
            found.append({"limit": position, "where": where, "times": times, "shares" if timed else "means": profile})
            stated = loop.setup.states or scheduled.any()
            cure = _cure_that_skips_nothing(runner, where) if stated else _cure(runner, where, times, profile)
            text = f"{_finding(runner, need, where, times, profile, timed)} {cure}"
            if loop.setup.states and where == BEGINNING:  # a start-up is meant to matter
                session.notes.append(text)
            else:
                session.warn("start-dependence", text)
    return found


def _broken(sample: RunSample, position: int, most: int) -> list[Block]:
    """Up to so many runs that break the limit at this position."""
    runner = sample.runner
    if position in sample.verdicts:
        scores = [run for each in sample.verdicts[position].failing for run in each][: min(most, BLOCK)]
        return [laid_out(runner.loop, np.array(scores))] if scores else []
    need = runner.problem.sides[position]
    numbers = np.flatnonzero(~need.kept(sample.row(need.variable, need.side)) & ~sample.failed)
    return _blocks(runner, numbers[:most].tolist()) if len(numbers) >= FEWEST else []


def _parts(runner: Runner, need: Requirement, most: int) -> tuple[list[range], bool]:
    """Equal spans of steps, of whole windows if there are several, and whether a violation lies in one of them."""
    loop = runner.loop
    first, statistic = loop.setup.warm_up, loop.setup.statistics.get(need.variable)
    judged = loop.scenario.steps - first
    unit = round((getattr(statistic, "window", None) or 0) / loop.scenario.step)
    timed = statistic is None or 0 < unit < judged
    unit = unit if statistic and timed else 1
    count = min(most, judged // unit)
    length = judged // unit // count * unit
    starts = np.linspace(0, (judged - length) // unit, count).round().astype(int) * unit + first
    return [range(start, start + length) for start in starts.tolist()], timed


def _blocks(runner: Runner, numbers: Sequence[int]) -> list[Block]:
    return [runner.loop.block(runner.seed, runner.purpose, each) for each in in_blocks(numbers)]


def _by_part(runner: Runner, need: Requirement, parts: Sequence[range], timed: bool, blocks: Sequence[Block]) -> Array:
    """What the limit would judge if the run were that part alone. A sum over time is scaled up to the whole."""
    loop = runner.loop
    setup, watched, rows = loop.setup, frozenset([(need.variable, need.side)]), []
    statistic = setup.statistics.get(need.variable)
    if isinstance(statistic, Mean) and not timed:
        setup = replace(setup, statistics={need.variable: replace(statistic, window=None)})
    for part in parts:
        judging = loop.following(replace(setup, warm_up=part.start))
        runs = (runner.engine.simulate(judging, runner.candidate, b, 0, part.stop, watched) for b in blocks)
        rows.append(np.concatenate([each.row(need.variable, need.side) for each in runs]))
    whole = (parts[-1].stop - parts[0].start) / len(parts[0]) if isinstance(statistic, Travel | IAE) else 1.0
    values = need.sign * whole * np.array(rows)
    return values[:, np.isfinite(values).all(axis=0)]


def _scheduled(block: Block) -> Array:
    """Which of a block's trajectories are the same in all runs."""
    ends = [*block.trajectories[:, 2].tolist(), len(block.values)]
    spans = (block.values[start:stop, : block.runs] for start, stop in pairwise(ends))
    return np.array([(values == values[:, :1]).all() for values in spans], bool)


def _without(block: Block, dropped: Array) -> Block:
    kept = ~dropped
    return block._replace(trajectories=block.trajectories[kept], least=block.least[kept], greatest=block.greatest[kept])


def _pattern(values: Array, timed: bool) -> str | None:
    """The same tests where no limit is near: the worse half of the runs stands in for those that break it."""
    if not timed or not values.size:
        return _drift(values)
    beyond = values > np.median(values.max(axis=0))
    return _crowding(beyond[:, beyond.any(axis=0)])


def _sure(differences: Array) -> bool:
    """Whether the mean over the runs is positive beyond chance."""
    mean, error = mean_and_error(differences)
    return len(differences) >= FEWEST and mean > SURE * error


def _crowding(broken: Array) -> str | None:
    half = len(broken) // 2
    first, early, late = broken[0], broken[:half].mean(axis=0), broken[-half:].mean(axis=0)
    if _sure(first - late) and first.mean() >= min(CROWDED * late.mean(), late.mean() + EXTRA):
        return BEGINNING
    return END if _sure(late - early) and late.mean() >= GROWING * early.mean() else None


def _drift(values: Array) -> str | None:
    whole, late = values.mean(axis=0), values[-(len(values) // 2) :].mean(axis=0)
    for where, gaps in ((BEGINNING, whole - late), (END, late - whole)):
        if _sure(gaps) and gaps.mean() > SHIFT * whole.std() + 1e-9 * np.abs(whole).max():
            return where
    return None


def _finding(runner: Runner, need: Requirement, where: str, times: Array, profile: Array, timed: bool) -> str:
    span = f"{times[0, 1] - times[0, 0]:g} {runner.loop.model.time_unit}".strip()
    how = (
        "occur mostly at the beginning of the runs"
        if where == BEGINNING
        else "become more frequent towards the end of the runs"
    )
    if timed:
        shares = f"{100 * profile[0]:.0f} % do so in the first {span}, and {100 * profile[-1]:.0f} % in the last"
        figures = f"Of the runs that break it, {shares}."
    else:
        figures = f"At the rate of the first {span} it would be {profile[0]:.4g}, and of the last {profile[-1]:.4g}."
    return f"The answer depends on the start: the violations of {need} {how}. {figures}"


def _cure_that_skips_nothing(runner: Runner, where: str) -> str:
    loop = runner.loop
    if where == END:
        return "A later run would break it more often. Check a longer duration too, and control any drifting variable."
    if loop.setup.states:
        return "This is the start that initial= gives, and the limit has to hold through it."
    cure = (
        "To design for continuous operation and not for the start, first move each Signal and replayed record later "
        "by the time that the loop takes to settle. Otherwise a warm-up would skip what they do in that time."
    )
    if loop.scenario.constants and not loop.setup.settled:
        cure += " Where the cause is a value that is drawn once a run, initial='settled' skips nothing."
    return cure


def _cure(runner: Runner, where: str, times: Array, profile: Array) -> str:
    """The warm-up that it names ends where the profile has come near its late level, or else with the run."""
    loop = runner.loop
    half = len(profile) // 2
    gaps = np.abs(profile - profile[-half:].mean())
    near = np.flatnonzero(gaps[1 : half + 1] <= 0.15 * gaps[0])
    warm_up = times[near[0], 1] if len(near) and where == BEGINNING else times[-1, 1]
    cure = f"warm_up={warm_up:g}, and lengthen the duration to {warm_up + times[-1, 1] - times[0, 0]:g}"
    if loop.scenario.constants and not loop.setup.settled:
        cure += ". Where the cause is a value that is drawn once a run, initial='settled' needs no warm-up"
    if where == BEGINNING:
        return (
            "If the start stands for an upset that the plant must ride out, change nothing. "
            f"To design for continuous operation and not for the start, set {cure}."
        )
    return f"A later run would break it more often. Set {cure}. If that does not help, control any drifting variable."

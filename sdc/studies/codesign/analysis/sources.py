"""Each source of uncertainty's part in a limit: the Euler allocation of its back-off, and Sobol indices.

Let source i deviate from its nominal value by sᵢ times as much as it does. Its *part* in a quantile q is ∂q/∂sᵢ at
s = 1. In a linear loop the parts add up to the distance from the steady state to q, by Euler's theorem on homogeneous
functions. For normal sources whose effects add up, each one's share of that sum is its Sobol index.

The ranking is by the parts, since a Sobol index divides the variance between runs, and so misses two things that make
a plant big: a Signal, which is the same in every run, and the peak that a noise reaches in nearly every long run.

A Sobol index takes no further runs for a value that is drawn once. For a noise or a record it takes the pick-freeze
estimator, and is left out where that needs too many runs. All columns of one resampled record have that record's index.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.simulation.scenario import Scenario, Trajectories
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign.analysis.quantile_gradients import FEWEST, Window, standard_error
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.scoring import in_blocks
from sdc.studies.codesign.shares import shown
from sdc.studies.limits import Requirement
from sdc.uncertainty.signals import Trajectory
from sdc.uncertainty.sobol_indices import first_order, pick_freeze

Key = tuple[str, str]
#: The trajectories that count as one source.
Group = tuple[Key, ...]
#: By how much a source is shrunk: far above the error of the integration, and still nearly a derivative.
SHRINK = 0.02
#: The parts have shares if their sum is this many standard errors from zero, and they do not mostly cancel.
CLEAR, CANCELLING = 4.0, 0.3
#: The fresh runs that the index of a source drawn once a run is read from, and the fewest that give any index.
SOBOL_RUNS, FEWEST_RUNS = 10_000, 200
FEW_COLUMNS = 4  # of one record, which are told apart whatever it costs


def rows_of(runner: Runner, drawn: Trajectories, runs: int) -> Array:
    """The watched rows, as [watched, run], of the runner's design under these trajectories."""
    problem = runner.problem
    block = runner.loop.laid_out(drawn, runs)
    found = runner.engine.simulate(runner.loop, runner.candidate, block, watched=problem.needed(runner.watched))
    row = problem.continued(found.row)
    return np.reshape([row(*each) for each in runner.watched], (len(runner.watched), runs))


def grouped(scenario: Scenario, runs: float) -> list[Group]:
    """Each source alone. If that would take more than `runs`, a record's columns go together, as do sensors' noises."""
    dear = len(scenario.keys) * FEWEST > runs
    records = [
        tuple(("value", n) for n in sorted(names)) for _, names in scenario.records if dear and len(names) > FEW_COLUMNS
    ]
    noises = tuple(sorted(key for key, kind in scenario.keys.items() if kind == "sensor"))
    joint = [*records, noises] if dear and len(noises) > FEW_COLUMNS else records
    return [*joint, *((key,) for key in scenario.keys if not any(key in each for each in joint))]


def parts(
    sample: RunSample, windows: Mapping[Requirement, Window], groups: Sequence[Group]
) -> dict[Requirement, dict[Group, dict[str, Any]]]:
    """For each limit and source, the part and its share, with their standard errors. A positive part does harm."""
    runner, scenario = sample.runner, sample.runner.loop.scenario
    numbers = np.unique(np.concatenate([each.numbers for each in windows.values()]))
    pieces: dict[Group, list[Array]] = {group: [] for group in groups}
    for block in in_blocks(numbers.tolist()):
        drawn = scenario.draw_apart(runner.seed, runner.purpose, block)
        for group in groups:
            shrunk = {key: _shrunk(drawn[key], _rest(runner, key)) for key in group}
            pieces[group].append(rows_of(runner, scenario.added(drawn | shrunk), len(block)))
    found = {}
    for need, window in windows.items():
        places = np.searchsorted(numbers, window.numbers)
        changes = [window.differences(_limited(runner, need, np.hstack(rows))[places]) for rows in pieces.values()]
        amounts = -need.sign / SHRINK * window.weights @ np.transpose(changes)
        total = np.nansum(amounts, axis=1)
        clear = total[0] > max(CLEAR * standard_error(total), CANCELLING * np.nansum(np.abs(amounts[0])))
        shares = amounts / total[:, None] if clear else np.full_like(amounts, np.nan)
        columns = amounts[0], standard_error(amounts), shares[0], standard_error(shares)
        found[need] = {
            key: dict(zip(("part", "part_error", "share", "share_error"), figures, strict=True))
            for key, *figures in zip(pieces, *columns, strict=True)
        }
    return found


def sobol(
    sample: RunSample, needs: Sequence[Requirement], runs: int
) -> dict[Requirement, dict[Key, tuple[float, float]]]:
    """First-order indices of the runs' limited values, with their standard errors.

    Those of the sources that are drawn once a run cost nothing. The others get `runs` more runs between them, and
    have no index if that is too few.
    """
    runner, scenario = sample.runner, sample.runner.loop.scenario
    sample = sample.part(slice(SOBOL_RUNS))
    alive = ~sample.failed
    effects = {need: sample.shown(need.variable, need.side) for need in needs}
    effects = {n: each for n, each in effects.items() if alive.sum() >= FEWEST_RUNS and np.ptp(each[alive]) > 0}
    found: dict[Requirement, dict[Key, tuple[float, float]]] = {need: {} for need in needs}
    if not effects:
        return found
    for name, cause in scenario.drawn_once(runner.seed, runner.purpose, len(sample)).items():
        for need, effect in effects.items():
            found[need]["value", name] = first_order(cause[alive], effect[alive])
    groups = scenario.varying
    if len(groups) == 1 and not scenario.constants:
        return found | {need: dict.fromkeys(groups[0], (1.0, 0.0)) for need in effects}
    count = min(runs // max(len(groups), 1), len(sample) // 2) // BLOCK * BLOCK
    if count < FEWEST_RUNS or not groups:
        return found
    mixed: list[list[Array]] = [[] for _ in groups]
    for block in in_blocks(range(count)):
        one = scenario.draw_apart(runner.seed, runner.purpose, block)
        other = scenario.draw_apart(runner.seed, runner.purpose, [number + count for number in block])
        for group, rows in zip(groups, mixed, strict=True):
            rows.append(rows_of(runner, scenario.added(one | {key: other[key] for key in group}), len(block)))
    for need, effect in effects.items():
        for group, rows in zip(groups, mixed, strict=True):
            values = shown(_limited(runner, need, np.hstack(rows)), runner.problem.statistics.get(need.variable))
            found[need] |= dict.fromkeys(group, pick_freeze(effect[:count], effect[count : 2 * count], values))
    return found


def _limited(runner: Runner, need: Requirement, rows: Array) -> Array:
    return RunSample(runner, rows, np.zeros(rows.shape[1], bool)).row(need.variable, need.side)


def _rest(runner: Runner, key: Key) -> float:
    """What a source gives when it does nothing. A sensor's noise and Events are added to a value, and so give zero."""
    return 0.0 if key[0] in ("noise", "events") else float(runner.nominal[key[1]])


def _shrunk(trajectory: Trajectory, nominal: float) -> Trajectory:
    return Trajectory(trajectory.hold, trajectory.values - SHRINK * (trajectory.values - nominal))

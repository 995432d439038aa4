"""The tables that reports and comparisons are drawn from: a design's response to runs that every result shares."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation import protocol
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs
from sdc.simulation.statistics.definitions import IAE, Travel, variables
from sdc.simulation.statistics.tally import SIDES
from sdc.simulation.workspace import BLOCK, TRACE_BUDGET
from sdc.storage.tables import rounded
from sdc.studies.codesign.monte_carlo import Runner, RunSample, extended
from sdc.studies.codesign.scoring import in_blocks
from sdc.studies.objective import UndefinedCostError
from sdc.studies.session import Session

COMMON_SEED = 0
COMMON_RUNS = 2000
COMMON_SECONDS = 1.0
#: Where the trace of all variables would hold fewer runs than this, the envelopes are those of the key variables.
ENVELOPE_RUNS, MOST_LOADS = 20, 4
WHOLE_RUNS = 3
MOST_TIMES = 2000  # of a stored trajectory; an envelope has a fifth of them
QUANTILES = {"least": 0.0, "p05": 0.05, "median": 0.5, "p95": 0.95, "most": 1.0}


def columns(loop: ClosedLoop) -> dict[str, int]:
    """Each variable's row in a trace, and each set point's. An input is shown by its position, before any delay."""
    first, outputs = loop.layout.variables, loop.controller.outputs
    rows = loop.model.index | {name: first + len(outputs) + i for i, name in enumerate(loop.controller.inputs)}
    return rows | {f"setpoint.{name}": first + i for i, name in enumerate(outputs)}


def tracing(loop: ClosedLoop, rows: Sequence[int]) -> ClosedLoop:
    """The same loop, whose traces hold only these of their rows."""
    other = loop.following(loop.setup)
    other.wiring = replace(loop.wiring, traced=loop.wiring.traced[list(rows)])
    return other


def key_variables(runner: Runner) -> list[str]:
    """Those that the controller reads, moves or limits, and that the limits, the costs and the statistics read."""
    loop = runner.loop
    names = {*protocol.measured(loop.controller), *loop.controller.inputs, *protocol.listed(loop.controller, "limited")}
    names |= {name for name, _ in runner.watched}
    names |= {name for statistic in loop.setup.statistics.values() for name in variables(statistic)}
    return [name for name in loop.model.names() if name in names]


def times(loop: ClosedLoop) -> Array:
    return rounded(np.arange(loop.scenario.steps + 1) * loop.scenario.step, 14)


def response_tables(fresh: RunSample, session: Session) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables, and a summary of each statistic. On the slow engine it takes two runs, and no worst ones."""
    loop, compiled = fresh.runner.loop, fresh.runner.engine.quick
    every = [(name, side) for name in loop.model.names() for side in ("upper", "lower")]
    every += [(name, side) for name in loop.setup.statistics for side in SIDES]
    watched = list(dict.fromkeys([*fresh.runner.watched, *every]))
    runner = replace(fresh.runner, seed=COMMON_SEED, purpose="common", watched=watched)
    count = _common_runs(len(fresh), runner.seconds) if compiled else 2
    common = extended(RunSample.empty(runner), count, "Simulating the runs for the report", session)
    still = set(loop.model.names("parameter")) - set(loop.scenario.names)
    extremes = {
        f"{'highest' if side == 'upper' else 'lowest'}.{name}": rounded(common.shown(name, side))
        for name, side in runner.watched
        if name not in still and side in ("upper", "lower")
    }
    tables = {"extremes": pd.DataFrame({"run": range(count)} | extremes), "batch_costs": _batch_costs(common)}
    shown = {name: row for name, row in columns(loop).items() if name not in still}
    tables |= traced_tables(replace(runner, watched=fresh.runner.watched), min(count, BLOCK), shown)
    if compiled and runner.problem.requirements:
        tables["worst"] = _worst(fresh)
    return tables, _statistics(common)


def _common_runs(fresh: int, seconds: float) -> int:
    """As many as the sample has, in two blocks at least. Costly ones exceed neither that nor the sample."""
    affordable = int(COMMON_SECONDS / seconds) // BLOCK * BLOCK
    if affordable >= 2 * BLOCK:
        return max(min(fresh, COMMON_RUNS, affordable), 2 * BLOCK)
    return min(fresh // BLOCK, 2) * BLOCK or max(fresh, 2)


def traced_tables(runner: Runner, count: int, shown: dict[str, int]) -> dict[str, pd.DataFrame]:
    """The tables that need whole trajectories, from as many of `count` runs as the budget of a trace holds."""
    own = runner.loop
    measures: dict[str, Any] = {f"iae.{name}": IAE(name) for name in own.controller.outputs}
    measures |= {f"travel.{name}": Travel(name) for name in own.controller.inputs}
    loop = whole = own.following(replace(own.setup, statistics=measures))
    banded = shown

    def simulated(loop: ClosedLoop, most: int) -> tuple[Block, Runs, Array, Array]:
        traced = int(np.clip(TRACE_BUDGET // loop.trace_size, 1, most))
        block = own.block(runner.seed, runner.purpose, range(traced))
        runs = runner.engine.simulate(loop, runner.candidate, block, traced)
        kept = runs.trace[:, :, ~runs.failed] if runs.failed.any() else runs.trace
        return block, runs, kept, np.flatnonzero(~runs.failed)

    if TRACE_BUDGET // own.trace_size < min(count, ENVELOPE_RUNS):
        names = [*key_variables(runner), *(name for name in shown if name not in own.model.index)]
        names += [name for name in own.scenario.names if name not in (*names, *own.scenario.constants)][:MOST_LOADS]
        loop, banded = tracing(whole, [columns(own)[name] for name in names]), {n: i for i, n in enumerate(names)}
    block, runs, trace, numbers = simulated(loop, count)
    if not len(numbers):
        return {}
    tables = {
        "envelopes": _envelopes(own, trace, banded),
        "performance": _performance(own, runs, trace, banded, _limits(own, runner.candidate.point, block, numbers)),
    }
    if loop is not whole:
        _, _, trace, numbers = simulated(whole, WHOLE_RUNS)
    return ({"trajectories": _trajectories(own, trace, numbers, shown)} if len(numbers) else {}) | tables


def _statistics(common: RunSample) -> dict[str, Any]:
    if (~common.failed).sum() < 2:
        return {}
    v = common.values()
    return {
        name: {"mean": v.mean(name), "std": v.std(name), "p05": v.lowest(name, 0.95), "p95": v.highest(name, 0.95)}
        for name in common.runner.problem.statistics
    }


def _batch_costs(common: RunSample) -> pd.DataFrame:
    rows = []
    for number, runs in enumerate(in_blocks(range(len(common)))):
        with suppress(SolverError, UndefinedCostError):
            costs = common.runner.problem.pricing.amounts(common.part(slice(runs[0], runs[-1] + 1)).values())
            rows.append((number, sum(costs.values(), 0.0)))
    return pd.DataFrame(rows, columns=["batch", "objective"]).astype({"batch": int, "objective": float})


def _stride(loop: ClosedLoop, most: int) -> int:
    return -(-loop.scenario.steps // most)


def _trajectories(loop: ClosedLoop, trace: Array, numbers: Array, shown: dict[str, int]) -> pd.DataFrame:
    every = slice(None, None, _stride(loop, MOST_TIMES))
    kept, when = rounded(trace[every, :, :WHOLE_RUNS]), times(loop)[every]
    table = {"run": np.repeat(numbers[:WHOLE_RUNS], len(when)), "time": np.tile(when, kept.shape[2])}
    return pd.DataFrame(table | {f"{n}." if n in table else n: kept[:, row].T.ravel() for n, row in shown.items()})


def _envelopes(loop: ClosedLoop, trace: Array, shown: dict[str, int]) -> pd.DataFrame:
    stride = _stride(loop, MOST_TIMES // 5)
    parts = []
    for name in (name for name in shown if name in loop.model.index):
        values = trace[:, shown[name]]
        bands = np.quantile(values[::stride], list(QUANTILES.values()), axis=1)
        starts = np.arange(0, len(values), stride)  # no peak is lost between the times that are kept
        bands[0], bands[-1] = np.minimum.reduceat(values.min(1), starts), np.maximum.reduceat(values.max(1), starts)
        table = {"variable": name, "time": times(loop)[::stride]} | dict(zip(QUANTILES, rounded(bands), strict=True))
        parts.append(pd.DataFrame(table))
    return pd.concat(parts, ignore_index=True)


def _limits(loop: ClosedLoop, point: protocol.OperatingPoint, block: Block, numbers: Array) -> Iterator[Array]:
    """Each moved input's largest move, lower bound and upper bound, as [those three, judged step, run].

    Each is the tighter of the one that the controller keeps and the run's own. A position with play stops short of
    a bound that its command is on, so the bounds are drawn in by that much.
    """
    steps = np.arange(loop.setup.warm_up, loop.scenario.steps)
    drives = loop.wiring.drives
    reaches = drives.reaches(point.steady, (block.trajectories, block.values), loop.scenario.steps) if drives else []
    for i, known in enumerate(np.column_stack([point.max_move, point.lower, point.upper])):
        if reaches:
            move, lower, upper, backlash, stiction = reaches[i].limits[:, :, numbers][:, steps // reaches[i].hold]
            short = np.maximum(backlash / 2, stiction)
            ends = np.maximum(lower, known[1] + short), np.minimum(upper, known[2] - short)
            yield np.array([np.minimum(move, known[0]), *ends])
        else:
            yield known[:, None, None]


def _performance(
    loop: ClosedLoop, runs: Runs, trace: Array, rows: dict[str, int], limits: Iterable[Array]
) -> pd.DataFrame:
    trace, skipped = trace[loop.setup.warm_up :], -loop.setup.warm_up % loop.sample.per_sample
    numbers = np.flatnonzero(~runs.failed)
    sample, table = loop.sample, {"run": numbers}
    for name in loop.controller.outputs:
        error = trace[1:, rows[name]] - trace[1:, rows[f"setpoint.{name}"]]
        table |= {f"iae.{name}": runs.row(f"iae.{name}", "mean")[numbers], f"variance.{name}": error.var(axis=0)}
    for name, (most, lower, upper) in zip(loop.controller.inputs, limits, strict=True):
        values = trace[:, rows[name]]
        near = 1e-8 * np.abs(values).max()
        at_full_rate = (np.abs(np.diff(values, axis=0)) >= most - near)[skipped :: sample.per_sample]
        saturated = (values[1:] <= lower + near) | (values[1:] >= upper - near)
        table[f"travel.{name}"] = runs.row(f"travel.{name}", "mean")[numbers]
        table[f"saturated.{name}"] = saturated.mean(axis=0)
        table[f"rate_limited.{name}"] = at_full_rate.sum(axis=0) / max(len(at_full_rate), 1)
    return pd.DataFrame(table)


def _worst(fresh: RunSample) -> pd.DataFrame:
    runner, parts = fresh.runner, []
    loop, sides = runner.loop, runner.problem.sides
    stride, rows = _stride(loop, MOST_TIMES), columns(loop)
    for positions in in_blocks(range(len(sides))):
        needs = [sides[position] for position in positions]
        shown = tracing(loop, [rows[loop.setup.statistics.get(need.variable, need).variable] for need in needs])
        block = loop.block(runner.seed, runner.purpose, [fresh.worst(need.variable, need.side) for need in needs])
        trace = runner.engine.simulate(shown, runner.candidate, block, len(needs)).trace
        for position, need, values in zip(positions, needs, trace.diagonal(0, 1, 2).T, strict=True):
            peaks = need.sign * np.maximum.reduceat(need.sign * values, np.arange(0, len(values), stride))
            parts.append(pd.DataFrame({"limit": position, "time": times(loop)[::stride], "value": rounded(peaks)}))
    return pd.concat(parts, ignore_index=True)

"""What a result tells of rare limits and return periods: the doubts, the far tails, and how a design fails.

A return period takes any stretch of operation to be like the judged part of a run. So there is a warning where the
runs remember their start, or are not alike.
"""

import math

import numpy as np
import pandas as pd

from sdc.storage.tables import rounded
from sdc.studies.codesign.analysis import responses
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.rare_sample import Verdict, laid_out
from sdc.studies.codesign.shares import shown
from sdc.studies.limits import JOINT
from sdc.studies.session import Session
from sdc.uncertainty.events import longest_in

#: The failing runs that are stored of each limit, and the most loads that are stored with them.
SHOWN_RUNS, SHOWN_LOADS = 3, 3
#: A loop has forgotten its start after so many of its time constants.
FORGETTING = 2.0
#: The share of the judged time that may pass before it has.
TOLERATED = 0.1


def findings(sample: RunSample, session: Session) -> dict[str, pd.DataFrame]:
    """Warn of each doubt, and return the tables "exceedance" and "failures"."""
    runner = sample.runner
    _warn_of_start(runner, session)
    parts: dict[str, list[pd.DataFrame]] = {"exceedance": [], "failures": []}
    for position, verdict in sample.verdicts.items():
        for doubt in verdict.doubts:
            session.warn(
                "rare-bound", f"The bound for {verdict.need} is in doubt ({doubt.name}). {doubt.cause} {doubt.cure}"
            )
        parts["exceedance"].append(_exceedance(runner, position, verdict))
        parts["failures"] += _failures(runner, position, verdict)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items() if tables}


def _exceedance(runner: Runner, position: int, verdict: Verdict) -> pd.DataFrame:
    need = verdict.need
    excess, probabilities = verdict.curve
    values = shown(need.limit + need.sign * excess, runner.problem.statistics.get(need.variable))
    return pd.DataFrame({"limit": position, "value": rounded(values), "probability": rounded(probabilities)})


def _failures(runner: Runner, position: int, verdict: Verdict) -> list[pd.DataFrame]:
    """The limited variables and the loads, in one failing run from each of a few replicates."""
    if not verdict.failing:
        return []
    loop = runner.loop
    needs = runner.problem.sides if verdict.need.variable == JOINT else [verdict.need]
    signs = {loop.setup.statistics.get(need.variable, need).variable: need.sign for need in needs}
    loads = list(loop.scenario.events) or [name for name in loop.scenario.names if name not in loop.scenario.constants]
    names = list(dict.fromkeys([*signs, *sorted(loads)[:SHOWN_LOADS]]))

    scores = np.array([each[len(each) // 2] for each in verdict.failing[:SHOWN_RUNS]])
    traced = responses.tracing(loop, [responses.columns(loop)[name] for name in names])
    trace = verdict.engine.simulate(traced, runner.candidate, laid_out(loop, scores), len(scores)).trace
    trace = np.where(np.abs(trace) < 1e150, trace, np.nan)
    starts = np.arange(0, len(trace), math.ceil(len(trace) / responses.MOST_TIMES))
    times = responses.times(loop)[starts]
    tables = []
    for row, name in enumerate(names):
        for run, values in enumerate(trace[:, row].T):
            away = np.nan_to_num(values - values[0])
            sign = signs.get(name) or (1.0 if away.max() >= -away.min() else -1.0)
            peaks = sign * np.fmax.reduceat(sign * values, starts)  # none is lost between the times that are kept
            labels = {"limit": position, "run": run, "variable": name}
            tables.append(pd.DataFrame(labels | {"time": times, "value": rounded(peaks)}))
    return tables


def _warn_of_start(runner: Runner, session: Session) -> None:
    period = max((need.once_in or 0.0 for need in runner.problem.requirements), default=0.0)
    if not period:
        return
    loop = runner.loop
    scenario = loop.scenario
    warm_up = loop.setup.warm_up * scenario.step
    judged = scenario.steps * scenario.step - warm_up
    memory = _memory(runner, period)
    opening = "once_in= needs runs that do not depend on their start"
    if not scenario.still and memory - warm_up > TOLERATED * judged:
        needed = scenario.step * math.ceil(memory / scenario.step)
        session.warn(
            "return-period",
            f"{opening}, and this design takes about {needed:g} {scenario.time_unit or 'units of time'} to forget it, "
            f"so the return period may be off. Set warm_up={needed:g} or more, and lengthen the duration by as much.",
        )
    if loop.setup.states and not warm_up:
        session.warn(
            "return-period",
            f"{opening}, and initial= starts each from a stated state. The return period assumes that this start "
            "recurs in every run. Give a warm_up=, or state the limit by probability= for one start.",
        )
    if scenario.constants:
        session.warn(
            "return-period",
            f"{opening}, and {', '.join(map(repr, scenario.constants))} keep{'s' * (len(scenario.constants) == 1)} "
            f"the value drawn at the start of a run. The return period assumes a new draw every {judged:g} "
            f"{scenario.time_unit or 'units of time'}. A plant that keeps a bad value fails far more often: state bad "
            "values as cases=, or as Noise if they do change.",
        )


def _memory(runner: Runner, period: float) -> float:
    """How long the start is felt: as long as the longest event in a return period, and the loop's slowest mode."""
    loop = runner.loop
    streams = [events for each in loop.scenario.events.values() for events in each]
    event = max((longest_in(events, period) for events in streams), default=0.0)
    stability = runner.candidate.stability
    if stability is None or not 0 < stability.radius < 1:
        return event
    return event - FORGETTING * loop.controller.sample_time / math.log(stability.radius)

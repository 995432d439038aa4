"""A few runs that go on far beyond the duration, to see what the linear loop cannot.

Through a plant's curvature, noise about zero has a mean effect. It is slight, but a slow mode adds it up. So each run
is judged twice, over as long a time as the study judges: in its second duration, when the fast modes have forgotten the
start, and in its last. The two share the values that are drawn once.

Noise, Events and resampled records go on as they are. A Signal says nothing of later times, unless it has stepped to a
value and stayed there for the run's second half. Any other Signal, and a replayed record, is left out of both
judgements.
"""

import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.simulation.scenario import Scenario, Trajectories
from sdc.studies.codesign.monte_carlo import Runner
from sdc.uncertainty.signals import Trajectory

RUNS = 64
SECONDS = 0.25
#: The draws of one long run, which bounds the memory, and the fewest durations that are worth simulating.
MOST_DRAWS, FEWEST_DURATIONS = 100_000, 4


class Changes(NamedTuple):
    """By how much each watched number has changed at a `time`, as [watched, run]."""

    time: float
    rows: Array


def changes(runner: Runner, time: float) -> Changes | None:
    """At this time, or at the latest that is affordable. None if that is hardly later than the duration."""
    scenario = runner.loop.scenario
    duration = scenario.steps * scenario.step
    fitting = MOST_DRAWS / (scenario.steps * max(len(scenario.keys), 1))
    durations = int(min(math.ceil(time / duration), SECONDS / (RUNS * runner.seconds), fitting))
    if durations < FEWEST_DURATIONS or not runner.engine.quick:
        return None
    drawn = _lasting(_lengthened(scenario, durations), runner)
    rows = _judged(runner, drawn, durations) - _judged(runner, drawn, 2)
    return Changes(durations * duration, rows[:, np.isfinite(rows).all(axis=0)])


def has_come_to_rest(signal: Trajectory) -> bool:
    values = signal.values[0]
    return not np.ptp(values[len(values) // 2 :])


def _lengthened(scenario: Scenario, durations: int) -> Scenario:
    longer = copy(scenario)
    longer.steps = durations * scenario.steps
    longer.records = [(records, names) for records, names in scenario.records if records.block]
    return longer


def _lasting(scenario: Scenario, runner: Runner) -> Trajectories:
    """The long runs' trajectories, in which a Signal that has come to rest stays there."""
    lasting = {}
    for key, trajectory in scenario.draw_apart(runner.seed, "long runs", range(RUNS)).items():
        missing = math.ceil(scenario.steps / trajectory.hold) - trajectory.values.shape[1]
        if missing <= 0:
            lasting[key] = trajectory
        elif has_come_to_rest(trajectory):
            lasting[key] = trajectory._replace(values=np.pad(trajectory.values, ((0, 0), (0, missing)), "edge"))
    return scenario.added(lasting)


def _cut(trajectory: Trajectory, steps: int) -> Trajectory:
    return trajectory._replace(values=trajectory.values[:, : math.ceil(steps / trajectory.hold)])


def _judged(runner: Runner, drawn: Trajectories, durations: int) -> Array:
    """The watched numbers in the last of so many durations."""
    own = runner.loop
    loop = own.following(replace(own.setup, warm_up=own.setup.warm_up + (durations - 1) * own.scenario.steps))
    loop.scenario = _lengthened(own.scenario, durations)
    block = loop.laid_out({key: _cut(each, loop.scenario.steps) for key, each in drawn.items()}, RUNS)
    watched = runner.problem.needed(runner.watched)
    runs = runner.engine.simulate(loop, runner.candidate, block, watched=watched)
    return np.reshape([runs.row(name, side) for name, side in runner.watched], (-1, RUNS))

"""Where a candidate's runs are likely to go, estimated from its linear law without simulating them.

Each set point and each source is taken in turn to the least and the greatest value that it has in a block of runs, and
the linear loop is followed for the length of a run. An economic cost may take any input to a bound. A start-up adds its
own states. The points that this gives say how finely to integrate, and what a small change in an input is. They are
differences from the steady state, so no unit or datum changes them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from controllers.mpc.law import PredictiveLaw
from controllers.nmpc.operating import Operating
from sdc.arrays import Array
from sdc.simulation.scenario import Scenario
from sdc.simulation.workspace import BLOCK

#: An input's span is its range, but at most so many times what the runs are likely to ask of it.
WIDEST = 20.0
#: The shares of a state's and of an input's nominal size that round-off leaves meaningless.
LEAST_SPREAD, LEAST_SPAN = 1e-8, 1e-5


class Region(NamedTuple):
    """`states` and `held` are [row, point]. `spreads` are the ranges of the states, and `spans` those of the inputs."""

    states: Array
    held: Array
    spreads: Array
    spans: Array


def region_of(linear: PredictiveLaw, operating: Operating, economic: bool) -> Region:
    point = linear.point
    count = len(operating.inputs)
    with np.errstate(all="ignore"):
        states, inputs, sources = _targets(linear, operating, economic)
    # An input that the targets hardly use may work in a transient, as far as costs what the others' reach does.
    freedom = np.linalg.norm(linear.qp.normals[:count], axis=1)
    reach = freedom * (np.abs(inputs) / freedom[:, None]).max()
    ranges = point.upper - point.lower
    nominal = point.scale[operating.inputs]
    spans = np.minimum(ranges, WIDEST * reach) if reach.any() else np.where(np.isfinite(ranges), ranges, nominal)

    # At each target the inputs are pushed either way, and each target's inputs and sources act on the steady state.
    push = np.minimum(point.max_move, reach)[:, None]
    pushed = np.hstack([inputs + push, inputs - push, inputs]) + point.steady[operating.inputs, None]
    held = np.repeat(operating.held[:, None], pushed.shape[1], axis=1)
    held[:count] = pushed.clip(point.lower[:, None], point.upper[:, None])
    held[2 * count :] += np.tile(sources, 3)
    visited = np.hstack([states, states, np.zeros_like(states)]) + operating.state[:, None]
    visited = visited.clip(*operating.state_bounds[:, :, None])

    assert linear.observer.covariances is not None
    spreads = np.maximum(np.ptp(visited, axis=1), linear.observer.covariances.sizes[: point.states])
    spreads = np.maximum(spreads, LEAST_SPREAD * point.state_scale[: point.states])
    return Region(visited, held, spreads, np.maximum(spans, LEAST_SPAN * nominal))


def _targets(linear: PredictiveLaw, operating: Operating, economic: bool) -> tuple[Array, Array, Array]:
    """The states, the inputs and the sources at each target, as deviations. The first is the steady state."""
    point = linear.point
    problem = linear.problem
    settings = linear.settings
    size = len(problem.transition)
    count = len(operating.inputs)
    forward = len(settings.feedforward)
    first = size - len(settings.output_weights) - forward
    keys = [("value", name) for name in settings.feedforward]
    keys += [("setpoint", name) for name in settings.output_weights]
    keys += [("value", name) for name in point.loads]

    # The loop's state is the law's, which it knows exactly, and then the loads, of which it knows nothing.
    loop = np.eye(size + len(point.loads))
    loop[:size, :size] = problem.transition + problem.response @ linear.qp.free[:count]
    loop[: len(point.A), size:] = point.Bw
    extremes = _extremes(point.scenario)
    changes = [
        (row, end - point.steady[point.index[key[1]]])
        for row, key in enumerate(keys, first)
        for end in extremes.get(key, ())
    ]
    starts = np.zeros((len(loop), 1 + len(changes)))
    for column, (row, change) in enumerate(changes, 1):
        starts[row, column] = change
    samples = max(round(point.scenario.steps * point.scenario.step / point.sample_time), settings.horizon)
    ends = np.linalg.matrix_power(loop, samples) @ starts
    ends = np.where(np.isfinite(ends).all(axis=0), ends, starts)
    states = ends[: point.states]
    asked = problem.applied @ ends[:size]
    sources = np.vstack([ends[first : first + forward], ends[size:]])
    inputs = asked.clip(*problem.input_bounds.T[:, :, None])

    if economic:
        bounded = np.hstack([np.diag(np.where(np.isfinite(side), side, 0.0)) for side in problem.input_bounds.T])
        states, asked, sources = (np.pad(each, ((0, 0), (0, 2 * count))) for each in (states, asked, sources))
        inputs = np.hstack([inputs, bounded])
    if point.growth < 0 and (inputs != asked).any():  # a stable plant goes where its inputs really take it
        held = np.linalg.matrix_power(problem.transition, samples) @ problem.response
        states = states + held[: point.states] @ (inputs - asked)
    if point.start:
        start = np.zeros(size)
        rows = point.rows(list(point.start))
        start[rows] = np.array(list(point.start.values())) - point.steady[rows]
        move = (linear.qp.free[:count] @ start).clip(*problem.input_bounds.T)
        states = np.column_stack([states, start[: point.states]])
        inputs = np.column_stack([inputs, move])
        sources = np.pad(sources, ((0, 0), (0, 1)))
    return states, inputs, sources


@lru_cache(maxsize=16)
def _extremes(scenario: Scenario) -> dict[tuple[str, str], tuple[float, float]]:
    """Those of each trajectory in one block of runs, which no study's seed changes."""
    drawn = scenario.draw(0, "range", range(BLOCK))
    return {key: (float(each.values.min()), float(each.values.max())) for key, each in drawn.items()}

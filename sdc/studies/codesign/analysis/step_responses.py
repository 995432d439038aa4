"""A design's responses to a step in each set point and in each uncertain variable, for each unit of the step.

They are simulated, with no noise and with steps so small that the loop is linear. So they need no linear form of the
law, and they include its set-point and feed-forward paths, which `feedback()` leaves out. Backlash and stiction
would swallow such steps, and are left out. A plant that rests in a dead zone of its own has no such responses.
"""

import math

import numpy as np
import pandas as pd

from sdc.simulation import protocol
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.engines.base import Engine
from sdc.simulation.run_setup import RunSetup
from sdc.simulation.workspace import TRACE_BUDGET
from sdc.storage.tables import rounded
from sdc.studies.codesign.analysis.responses import columns, tracing
from sdc.uncertainty.signals import Trajectory

#: No variable moves by more than this share of its size: far above round-off, and far below any curvature.
SMALL = 1e-5
#: A response is followed for this many of the slowest time constant, and kept until it is within `SETTLED` of its end.
TIME_CONSTANTS, SETTLED = 6, 0.01
MOST_CAUSES, MOST_TIMES, MOST_STEPS = 24, 120, 4000


def step_responses(loop: ClosedLoop, candidate: TunedLoop, engine: Engine) -> dict[str, pd.DataFrame]:
    """The table "steps", unless the loop is open or a run fails."""
    controller, point, loop = loop.controller, candidate.point, loop.following(RunSetup()).without_play()
    given = [name for name in controller.outputs if name not in protocol.listed(controller, "own_setpoints")]
    loads = dict.fromkeys([*loop.scenario.names, *protocol.listed(controller, "feedforward")])
    causes = [*(("setpoint", name) for name in given), *(("value", name) for name in loads)][:MOST_CAUSES]
    shown = [*controller.outputs, *protocol.listed(controller, "sensors"), *controller.inputs]
    if not controller.inputs or not causes or candidate.dead_zones:
        return {}
    steps = loop.scenario.steps
    if candidate.stability:
        samples = TIME_CONSTANTS / -math.log(max(candidate.stability.radius, 0.1)) + len(point.A) + 10
        samples += sum(line.samples for line in point.long_lines)
        steps = math.ceil(samples * loop.sample.per_sample)
    fitting = TRACE_BUDGET // (len(shown) * (len(causes) + 1))
    most = max(MOST_STEPS, min(loop.scenario.steps, fitting))  # as long as a run, if its steps are many
    steps, stepped = min(steps, most), point.rows([name for _, name in causes])
    loop, sizes = tracing(loop, [columns(loop)[name] for name in shown]), SMALL * point.scale[stepped]
    for _ in range(2):  # the first pass finds the size of step that moves the variables by SMALL
        values = point.steady[stepped, None] + np.eye(len(causes), len(causes) + 1) * sizes[:, None]
        drawn = {cause: Trajectory(steps, row[:, None]) for cause, row in zip(causes, values, strict=True)}
        block = loop.laid_out(drawn, len(causes) + 1)
        runs = engine.simulate(loop, candidate, block, block.runs, steps)
        if runs.failed.any():
            return {}
        responses = runs.trace[:, :, :-1]
        responses -= runs.trace[:, :, -1:].copy()  # the last run has no step
        changes = np.maximum(responses.max(axis=0), -responses.min(axis=0))
        reach = (changes / point.scale[point.rows(shown), None]).max(axis=0)
        responses /= sizes
        sizes = sizes * SMALL / np.maximum(reach, SMALL / 100)

    parts = []
    for (kind, name), response in zip(causes, responses.transpose(2, 1, 0), strict=True):
        moving = np.abs(response - response[:, -1:]) > SETTLED * np.abs(response).max(axis=1, keepdims=True)
        last = min(math.ceil(1.3 * np.flatnonzero(moving.any(axis=0)).max(initial=0)) + 10, steps)
        kept = np.unique(np.rint(last * np.linspace(0, 1, MOST_TIMES) ** 1.5).astype(int))  # closer at the start
        for variable, trajectory in zip(shown, response[:, kept], strict=True):
            labels = {"kind": kind.replace("value", "load"), "stepped": name, "variable": variable}
            table = {"time": rounded(kept * loop.scenario.step, 12), "value": rounded(trajectory, 4)}
            parts.append(pd.DataFrame(labels | table))
    return {"steps": pd.concat(parts, ignore_index=True)}

"""Whether the inputs are so often on a bound or at their rate limit that the linear margins mean little.

A controller with more inputs than controlled variables may rest its spare ones on their bounds, or let them take
turns there, as a heater and a cooler do. It is held back only while one input more than those is limited. If the
s + 1 most limited inputs are so for the shares pᵢ of a run, they are all limited at once for at least Σ pᵢ − s of it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign.analysis import responses
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.session import Session

#: The share of the judged time, over all runs, from which the margins mean little.
OFTEN = 0.25
SECONDS, FEWEST_RUNS = 0.05, 32
CAUSES = {"saturated": "on a bound", "rate_limited": "at its rate limit"}


def warn_if_often(sample: RunSample, session: Session) -> None:
    runner = sample.runner
    controller = runner.loop.controller
    if (table := _performance(runner, len(sample))) is None:
        return
    limited = np.array([table[f"saturated.{name}"] + table[f"rate_limited.{name}"] for name in controller.inputs])
    limited = limited.clip(0, 1)
    spare = max(len(controller.inputs) - len(controller.outputs), 0)
    most = np.sort(limited, axis=0)[-spare - 1 :]
    held_back = (most.sum(axis=0) - spare).clip(0).mean()
    if held_back < OFTEN:
        return
    least = min(OFTEN, limited.mean(axis=1).max())
    busy = [name for name, shares in zip(controller.inputs, limited, strict=True) if shares.mean() >= least]
    session.warn(
        "saturation",
        f"The linear margins mean little here: {'; '.join(_described(name, table) for name in busy)}. They assume "
        "that no limit is active, and a loop is open while its input is limited. Give the actuator more range or "
        "speed, move the operating point away from the bound, or detune the controller.",
    )


def _performance(runner: Runner, most: int) -> pd.DataFrame | None:
    """The table of that name, for as many of its runs as are cheap. None if no input can be limited."""
    point = runner.candidate.point
    if not runner.engine.quick or not np.isfinite([point.lower, point.upper, point.max_move]).any():
        return None
    count = min(int(np.clip(SECONDS / runner.seconds, FEWEST_RUNS, BLOCK)), most)
    controller = runner.loop.controller
    rows = responses.columns(runner.loop)
    names = [*controller.inputs, *controller.outputs, *(f"setpoint.{name}" for name in controller.outputs)]
    common = replace(runner, seed=responses.COMMON_SEED, purpose="common")
    return responses.traced_tables(common, count, {name: rows[name] for name in names}).get("performance")


def _described(name: str, table: pd.DataFrame) -> str:
    shares = {words: table[f"{column}.{name}"].mean() for column, words in CAUSES.items()}
    causes = [f"{words} for {100 * share:.0f} %" for words, share in shares.items() if share >= 0.01]
    return f"{name!r} is {' and '.join(causes)} of the time"

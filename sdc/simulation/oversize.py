"""Refusing a closed loop that is beyond the limits of size, before anything of that size is built."""

import math
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from sdc import sizes
from sdc.model.equations import Model
from sdc.simulation.protocol import Controller
from sdc.simulation.sensors import Sensor, in_steps


def check_loop(model: Model, controller: Controller, sensors: Mapping[str, Sensor], step: float, steps: int) -> None:
    """The states, the steps, and what delays and slow sensors add to the sampled linear loop."""
    states = len(model.names("state"))
    sizes.STATES.check(states, f"The number of states of the plant {model.name!r}")
    sizes.STEPS.check(steps, "The number of steps in a run, duration= over step=,")
    sizes.TRACE.check(steps * len(model.variables), "The steps in duration= times the plant's variables")

    delays = {f"delay= of {v.name!r}": v.delay for v in model.variables if v.name in controller.inputs}
    delays |= {f"delay= of the sensor on {name!r}": sensor.delay for name, sensor in sensors.items()}
    for label, delay in delays.items():
        sizes.DELAY_STEPS.check(delay / step, f"The number of steps in {label}")
    states += sum(int(delay / controller.sample_time) for delay in delays.values())
    if any(delays.values()):
        longest = max(delays, key=delays.__getitem__)
        sizes.LOOP_STATES.check(states, f"With a state for each sample in {longest}, the number of the loop's states")

    # A loop with slow sensors has a matrix for each sample of their common cycle. Their product takes the cube of the
    # states for each, its eigenvalues as much as 20 of them, and none costs less than 100 states would.
    per_sample = round(controller.sample_time / step)
    intervals = {name: in_steps(sensor, step, name)[1] for name, sensor in sensors.items()}
    if (cycle := math.lcm(per_sample, *intervals.values()) // per_sample) > 1:
        slowest = max(intervals, key=intervals.__getitem__)
        what = f"With interval= of the sensor on {slowest!r}, the cycle has {cycle:,} samples and {states:,} states."
        size = max(cycle, 20) * max(states, 100) ** 3 / 100
        sizes.CYCLE.check(size, f"{what} max(samples, 20) times max(states, 100)³ / 100")


def check_dead_times(model: Model, ends: Mapping[str, Sequence[float]], step: float, steps: int) -> None:
    """The history that each dead time needs, at the `ends` of its parameters. None is kept beyond a run."""
    if model.dead_times is None or steps <= sizes.DELAY_STEPS.most:
        return
    for pick in (min, max):
        point = model.defaults()
        for name, values in ends.items():
            point[model.index[name]] = pick(values) if np.isfinite(pick(values)) else point[model.index[name]]
        for label, time in zip(model.dead_times.labels, ca.DM(model.dead_times.times(point)).elements(), strict=True):
            sizes.DELAY_STEPS.check(time / step, f"The number of steps in the dead time of {label}")


def check_candidate(model: Model, runs: int, work: float) -> None:
    """The runs that score one candidate, each of so much `work`. Their workspaces are all held at once."""
    sizes.CANDIDATE_WORK.check(runs * work, "runs= times the steps and states of one run")
    sizes.NUMBERS.check(runs * 4 * len(model.variables), "runs= times four numbers for each of the plant's variables")

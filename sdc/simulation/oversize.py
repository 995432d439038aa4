"""Refusing a closed loop that is beyond the limits of size, before anything of that size is built."""

import math
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from sdc import sizes
from sdc.model.equations import Model
from sdc.simulation import protocol, transit
from sdc.simulation.linear import allpass
from sdc.simulation.protocol import Controller
from sdc.simulation.sensors import Sensor, in_steps


def check_loop(model: Model, controller: Controller, sensors: Mapping[str, Sensor], step: float, steps: int) -> None:
    """The states, the steps, and what delays and slow sensors add to the sampled linear loop."""
    states = len(model.names("state"))
    sizes.STATES.check(states, f"The number of states of the plant {model.name!r}")
    sizes.STEPS.check(steps, "The number of steps in a run, duration= over step=,")
    sizes.TRACE.check(steps * len(model.variables), "The steps in duration= times the plant's variables")

    # Each signal's delay in steps, and the steps from one new value to the next.
    per_sample = round(controller.sample_time / step)
    periods = protocol.periods(controller)
    delays = {name: model.variable(name).delay / step for name in controller.inputs}
    labels = {name: f"delay= of {name!r}" for name in delays}
    delays |= {name: sensor.delay / step for name, sensor in sensors.items()}
    labels |= {name: f"delay= of the sensor on {name!r}" for name in sensors}
    for name, delay in delays.items():
        sizes.DELAY_STEPS.check(delay, f"The number of steps in {labels[name]}")
    intervals = {name: in_steps(sensor, step, name)[1] for name, sensor in sensors.items()}
    cycle = math.lcm(per_sample * protocol.cycle(controller), *intervals.values()) // per_sample

    spacings = dict.fromkeys(delays, per_sample)
    if periods is not None:
        spacings = {n: max(intervals.get(n, 1), periods.get(n, 1) * per_sample) for n in (*delays, *periods)}
    elif protocol.queues_readings(controller):
        spacings |= {n: each for n, each in intervals.items() if transit.is_slow(each, per_sample, 1)}
    lines = {name: int(delay / spacings[name] + 1e-9) for name, delay in delays.items()}
    condensed = [name for name in lines if periods is not None and spacings[name] == per_sample]
    states += sum(min(length, allpass.LONG) if name in condensed else length for name, length in lines.items())
    if any(lines.values()):
        longest = labels[max(lines, key=lines.__getitem__)]
        sizes.LOOP_STATES.check(states, f"With a state for each value in {longest}, the number of the loop's states")
    if cycle > 1:
        slowest = max(intervals, key=intervals.__getitem__, default="")
        slower_loops = protocol.cycle(controller) * per_sample > intervals.get(slowest, 0)
        cause = "the loops' sample_time=" if slower_loops else f"interval= of the sensor on {slowest!r}"
        events = sum(2 * cycle * per_sample // spacing for spacing in spacings.values() if spacing > per_sample)
        _check_cycle(cause, cycle, cycle if periods is None else min(events, cycle), states)


def _check_cycle(cause: str, cycle: int, events: int, states: int) -> None:
    """A cycle has a matrix for each of its `events`, which are the samples at which something slow happens.

    Their product takes the cube of the states for each, its eigenvalues as much as 20 of them, and none costs less
    than 100 states would.
    """
    sizes.CYCLE_SAMPLES.check(cycle, f"With {cause}, the number of samples in the loop's cycle")
    what = f"With {cause}, the cycle has {events:,} samples with an event and {states:,} states."
    size = max(events, 20) * max(states, 100) ** 3 / 100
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

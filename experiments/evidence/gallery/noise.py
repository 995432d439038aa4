"""Linear plants whose load varies during a run. The references simulate their exact sampled form many times."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.stats as st
from scipy.interpolate import CubicSpline

import sdc
from controllers import PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares, lag_under_pi, least_size, minimise
from experiments.evidence.gallery.shares import level_at, share_below, tabulate, wandering
from sdc.arrays import Array

BLENDER_RUNS = 400_000
TANK_RUNS = 2**18
#: A tank's gain over its area, at which its quantiles are tabulated. The loop is unstable from 2 on.
RATES = np.array([0.003, 0.008, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6, 1.0, 1.4])
STEPS, CORRELATION_TIME, DEPTH, SWING = 60, 10.0, 0.5, 1.2


def blender() -> sdc.Codesign:
    """Identical mixing cells even out a bounded load, and the set point gives away whatever margin is left."""
    plant = sdc.Plant("blender")
    content = plant.state("content")
    inflow = plant.disturbance("load", 0.0) - plant.input("dose")
    plant.ode(content, (inflow - content) / plant.parameter("cells", 1.0))
    return sdc.Codesign(
        plant,
        decisions={"content": sdc.Range(-3, 0), "cells": sdc.Integer(1, 12)},
        controller=PI([Loop("dose", "content", gain=0.3, integral_time=8.0)], sample_time=1.0),
        uncertainty={"load": sdc.Noise(st.uniform(-1, 2))},
        limits=[sdc.Limit("content", upper=0, probability=0.99)],
        costs={"give-away": lambda v: -10 * v["content"], "cells": lambda v: 0.9 * v["cells"]},
        duration=20,
        step=1.0,
    )


@cache
def _blender_peaks(cells: int) -> Array:
    loads = np.random.default_rng(1).uniform(-1, 1, (20, BLENDER_RUNS))
    return tabulate(lag_under_pi(loads, cells, 1.0, 0.3, 8.0, 1.0).max(axis=0))


def _blender_shares(design: Design) -> list[float]:
    return [share_below(_blender_peaks(int(design["cells"])), -design["content"])]


def _cheapest_blender(shares: Shares) -> float:
    return min(10 * max(float(level_at(_blender_peaks(cells), shares[0])), 0) + 0.9 * cells for cells in range(1, 13))


def surge_tanks(prices: tuple[float, ...]) -> sdc.Codesign:
    """Tanks in series, each under proportional level control, that must even out a wandering feed."""
    plant, loops = sdc.Plant("surge tanks"), []
    flow = plant.disturbance("feed", 10.0)
    decisions: dict[str, sdc.Range | float] = {}
    limits = [sdc.Limit(f"out {len(prices) - 1}", upper=10 + SWING, probability=0.95)]
    for n in range(len(prices)):
        inflow, flow = flow, plant.input(f"out {n}", guess=10)
        plant.ode(plant.state(f"level {n}"), (inflow - flow) / plant.parameter(f"area {n}", 10.0))
        loops.append(Loop(f"out {n}", f"level {n}", gain=sdc.Range(0.05, 30, log=True)))
        decisions |= {f"area {n}": sdc.Range(2, 500, log=True), f"level {n}": 1.0}
        limits.append(sdc.Limit(f"level {n}", upper=1 + DEPTH, probability=0.95))
    return sdc.Codesign(
        plant,
        decisions=decisions,
        controller=PI(loops, sample_time=1.0),
        uncertainty={"feed": sdc.Noise(st.norm(10, 1), correlation_time=CORRELATION_TIME)},
        limits=limits,
        costs={
            "tanks": lambda v: sum(
                price * v[f"area {n}"] ** (1 + (n < len(prices) - 1)) for n, price in enumerate(prices)
            )
        },
        duration=STEPS,
        step=1.0,
    )


@cache
def _feed() -> Array:
    return wandering(STEPS, CORRELATION_TIME, TANK_RUNS, seed=2)


def _tank(inflow: Array, rate: float) -> tuple[Array, Array]:
    """The outflow of a tank whose gain is `rate` × its area, and the quantiles of the most that it has to hold."""
    outflow = np.empty_like(inflow)
    volume = np.zeros_like(inflow[0])
    most = np.zeros_like(volume)
    for k, entering in enumerate(inflow):
        outflow[k] = float(rate) * volume
        volume += entering - outflow[k]
        np.maximum(most, volume, out=most)
    return outflow, tabulate(most)


def _tanks_shares(count: int, design: Design) -> list[float]:
    flow = _feed()
    levels = []
    for n in range(count):
        area = design[f"area {n}"]
        flow, volumes = _tank(flow, design[f"gain.out {n}"] / area)
        levels.append(share_below(volumes, DEPTH * area))
    return [share_below(tabulate(flow.max(axis=0)), SWING), *levels]


@cache
def _tables(rate_before: float | None = None) -> Array:
    """Quantiles of the highest outflow and volume, as [which, rate, score], behind a tank of that rate if any."""
    inflow = _feed() if rate_before is None else _tank(_feed(), rate_before)[0]
    tanks = (_tank(inflow, rate) for rate in RATES)
    return np.stack([(tabulate(outflow.max(axis=0)), volumes) for outflow, volumes in tanks], axis=1)


def _by_rate(levels: Array) -> Callable[[float], Array]:
    """Interpolate levels whose first axis is that of RATES."""
    spline = CubicSpline(np.log(RATES), np.log(np.maximum(levels, 1e-9)))
    return lambda rate: np.exp(spline(math.log(rate)))


def _area(volume: Array) -> float:
    return max(float(volume) / DEPTH, 2.0)


def _last_area(swings: Array, volumes: Array) -> float:
    """The fastest control that keeps the outflow's limit needs the least area. There is a level for each rate."""
    swing = _by_rate(swings)
    lag = least_size(lambda lag: float(swing(1 / lag)) - SWING, 1 / RATES[-1], 1 / RATES[0])
    return _area(_by_rate(volumes)(1 / lag)) if lag < math.inf else math.inf


def _cheapest_tank(shares: Shares) -> float:
    swings, volumes = _tables()
    return _last_area(level_at(swings, shares[0]), level_at(volumes, shares[1]))


def _cheapest_pair(shares: Shares) -> float:
    behind = np.array([_tables(rate) for rate in RATES])
    swings = _by_rate(level_at(behind[:, 0], shares[0]))
    first = _by_rate(level_at(_tables()[1], shares[1]))
    second = _by_rate(level_at(behind[:, 1], shares[2]))

    def cost(rate: float) -> float:
        return PAIR[0] * _area(first(rate)) ** 2 + PAIR[1] * _last_area(swings(rate), second(rate))

    return minimise(cost, RATES[0], RATES[-1])[0]


PAIR = 0.02, 1.0  # the first tank's price goes with the square of its area

ENTRIES = {
    "blender": Entry("a bounded tail, an integer and a limit of zero", blender, _blender_shares, _cheapest_blender),
    "surge tank": Entry(
        "two limits that bind at once", lambda: surge_tanks((1.0,)), partial(_tanks_shares, 1), _cheapest_tank
    ),
    "two tanks": Entry(
        "four decisions and three limits that bind",
        lambda: surge_tanks(PAIR),
        partial(_tanks_shares, 2),
        _cheapest_pair,
    ),
}

"""Plants that are priced or limited by a statistic. The references use their exact sampled form."""

import math
from functools import cache

import numpy as np
import scipy.stats as st
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize

import sdc
from controllers import PID, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares, minimise
from experiments.evidence.gallery.shares import level_at, share_below, tabulate, wandering
from sdc.arrays import Array

LAG, DELAY, LOAD_TIME, NOISE, EFFORT = 10.0, 2, 20.0, 0.2, 0.02
ALLOWED, STEPS, WARM_UP, FEED_TIME = 0.02, 60, 40, 5.0
VOLUMES = np.geomspace(0.5, 30, 10)  # at which the buffer tank's quantiles are tabulated
RUNS = 2**17
POINTS = 10  # in each step, at which its content is read


def regulator() -> sdc.Codesign:
    """A lag behind dead time and a noisy sensor, tuned for the least variance of its output and its input."""
    plant = sdc.Plant("regulator")
    y = plant.state("y")
    plant.ode(y, (plant.input("u", delay=DELAY) + plant.disturbance("load", 0.0) - y) / LAG)
    loop = Loop("u", "y", gain=sdc.Range(0.05, 20, log=True), integral_time=sdc.Range(2, 500, log=True))
    return sdc.Codesign(
        plant,
        decisions={"y": 0.0},
        controller=PID([loop], sample_time=1.0),
        uncertainty={"load": sdc.Noise(st.norm(0, 1), correlation_time=LOAD_TIME)},
        sensors={"y": st.norm(0, NOISE)},
        costs={"output": lambda v: v.std("y") ** 2, "input": lambda v: EFFORT * v.std("u") ** 2},
        warm_up=200,
        duration=2200,
        step=1.0,
    )


def regulator_cost(gain: float, integral_time: float) -> float:
    """By the Lyapunov equation. The state is y, the load, the integral and the last two inputs, newest first."""
    decay, memory, reset = math.exp(-1 / LAG), math.exp(-1 / LOAD_TIME), gain / integral_time
    closed = np.zeros((5, 5))
    closed[0, [0, 1, 4]], closed[1, 1], closed[4, 3] = (decay, 1 - decay, 1 - decay), memory, 1
    closed[2, [0, 2]], closed[3, [0, 2]] = (-reset, 1), (-gain - reset, 1)
    if np.abs(np.linalg.eigvals(closed)).max() >= 1:
        return math.inf
    shocks = np.array([[0, math.sqrt(1 - memory**2), 0, 0, 0], [0, 0, -reset * NOISE, -(gain + reset) * NOISE, 0]])
    covariance = solve_discrete_lyapunov(closed, shocks.T @ shocks)
    left = np.exp(-(np.arange(100) + 0.5) / 100 / LAG)  # of y, between two samples
    between = np.array([left, 1 - left, 0 * left, 0 * left, 1 - left])
    return float(np.einsum("it,ij,jt->t", between, covariance, between).mean() + EFFORT * covariance[3, 3])


def _cheapest_regulator(shares: Shares) -> float:
    """It has no limit, so no share matters."""
    bounds = np.log([(0.05, 20), (2, 500)])
    return float(minimize(lambda x: regulator_cost(*np.exp(x)), [0, 3], method="Nelder-Mead", bounds=bounds).fun)


def buffer_tank() -> sdc.Codesign:
    """A tank evens out a wandering feed. Its product may be off specification for 2 % of the time."""
    plant = sdc.Plant("buffer tank")
    content = plant.state("content")
    feed = plant.input("recipe") + plant.disturbance("error", 0.0)
    plant.ode(content, (feed - content) / plant.parameter("volume", 5.0))
    return sdc.Codesign(
        plant,
        decisions={"recipe": sdc.Range(-10, 10), "volume": sdc.Range(0.5, 30, log=True)},
        controller=None,
        uncertainty={"error": sdc.Noise(st.norm(0, 1), correlation_time=FEED_TIME)},
        statistics={"off-spec": sdc.TimeOutside("content", upper=0)},
        limits=[sdc.Limit("off-spec", upper=ALLOWED, probability=0.95)],
        costs={"give-away": lambda v: -10 * v["recipe"], "tank": lambda v: 0.8 * v["volume"]},
        warm_up=WARM_UP,
        duration=WARM_UP + STEPS,
        step=1.0,
    )


@cache
def _errors() -> Array:
    return wandering(WARM_UP + STEPS, FEED_TIME, RUNS, seed=3)


def _back_offs(errors: Array, volume: float) -> Array:
    """A run keeps the limit if the back-off is at least the level that it passes for the allowed time."""
    gaps = np.empty_like(errors)  # between the content and the feed, at the start of each step
    content = np.zeros_like(errors[0])
    for k, error in enumerate(errors):
        gaps[k] = content - error
        content = error + gaps[k] * math.exp(-1 / volume)
    left = np.exp(-(np.arange(POINTS, dtype=np.float32) + 0.5) / POINTS / volume)
    path = np.concatenate([errors[WARM_UP:] + share * gaps[WARM_UP:] for share in left])
    above = round(ALLOWED * len(path))
    return np.sort(path.T.copy())[:, [-above - 1, -above]].mean(axis=1)


@cache
def _back_off_table(volume: float) -> Array:
    blocks = np.split(_errors(), RUNS // 1024, axis=1)  # small enough for the processor's cache
    return tabulate(np.concatenate([_back_offs(block, volume) for block in blocks]))


def _buffer_shares(design: Design) -> list[float]:
    return [share_below(_back_off_table(float(design["volume"])), -design["recipe"])]


def _cheapest_buffer_tank(shares: Shares) -> float:
    tables = np.array([_back_off_table(volume) for volume in VOLUMES.tolist()])
    back_off = CubicSpline(np.log(VOLUMES), level_at(tables, shares[0]))
    return minimise(lambda volume: 10 * float(back_off(math.log(volume))) + 0.8 * volume, 0.5, 30)[0]


def _true_regulator_cost(design: Design) -> float:
    return regulator_cost(design["gain.u"], design["integral_time.u"])


ENTRIES = {
    "regulator": Entry("a variance as its cost", regulator, lambda _: [], _cheapest_regulator, _true_regulator_cost),
    "buffer tank": Entry("a share of time as its limit", buffer_tank, _buffer_shares, _cheapest_buffer_tank),
}

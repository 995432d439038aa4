"""The loops over all values of a block. Arrays are [run, draw], and the last one is written."""

import math

import numba
import numpy as np
from numba import types

from sdc.arrays import Array
from sdc.simulation.kernels.cache import kernel

GIVEN = types.Array(types.float64, 2, "A", readonly=True)
ROWS = types.float64[:, ::1]
NUMBER = types.float64


@kernel(types.void(numba.typeof(np.random.default_rng(0)), types.float64[::1]), _nrt=True)
def fill_normal(rng: np.random.Generator, scores: Array) -> None:
    """The very numbers that NumPy would draw, in a third of its time."""
    for i in range(len(scores)):
        scores[i] = rng.standard_normal()


@kernel(types.void(GIVEN, NUMBER, NUMBER, ROWS))
def correlate(scores: Array, memory: float, renewal: float, correlated: Array) -> None:
    """A stationary AR(1) process along each run. The runs are the inner loop, since they do not wait for each other."""
    runs, draws = scores.shape
    for run in range(runs):
        correlated[run, 0] = scores[run, 0]
    for k in range(1, draws):
        for run in range(runs):
            correlated[run, k] = renewal * scores[run, k] + memory * correlated[run, k - 1]


@kernel(types.int64(ROWS, NUMBER, GIVEN, ROWS))
def look_up(table: Array, cells_per_unit: float, scores: Array, values: Array) -> int:
    """Evaluate a table of `normal_scores`. Returns how many values it lacks, which are NaN."""
    cells, terms = table.shape
    lacking = 0
    for run in range(scores.shape[0]):
        for k in range(scores.shape[1]):
            place = scores[run, k] * cells_per_unit
            value = math.nan
            if abs(place) < cells // 2:
                start = math.floor(place)
                position = 2 * (place - start) - 1
                cell = np.uint64(start + cells // 2)
                value = 0.0
                for power in range(terms - 1, -1, -1):
                    value = value * position + table[cell, np.uint64(power)]
            lacking += math.isnan(value)
            values[run, k] = value
    return lacking


@kernel(types.void(GIVEN, GIVEN, GIVEN, ROWS))
def add_events(gaps: Array, lengths: Array, sizes: Array, means: Array) -> None:
    """Add each event to the steps that it touches, by the share of each that it covers. Times are in steps."""
    runs, steps = means.shape
    for run in range(runs):
        time = 0.0
        for event in range(gaps.shape[1]):
            time += gaps[run, event]
            if not time < steps:
                break
            k = int(time)
            room = k + 1 - time
            left = lengths[run, event]
            while left > 0 and k < steps:
                means[run, k] += sizes[run, event] * min(left, room)
                left -= room
                room = 1.0
                k += 1
            time += lengths[run, event]

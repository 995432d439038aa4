"""The trajectories of Noise. Each draw has one score."""

import math

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.simulation.drawing.scores import normals, values_at
from sdc.uncertainty import distributions
from sdc.uncertainty.signals import Noise, Trajectory


def dimension(noise: Noise, step: float, steps: int) -> int:
    """Its draws in one run."""
    return math.ceil(steps / _hold(noise, step))


def draw(noise: Noise, rng: np.random.Generator, runs: int, step: float, steps: int) -> Trajectory:
    """Independent runs of `steps` steps."""
    shape = (runs, dimension(noise, step, steps))
    if noise.correlation_time is None and not noise.normal:
        return Trajectory(_hold(noise, step), distributions.draw(noise.distribution, shape, rng))
    return from_normals(noise, normals(rng, shape), step)


def from_normals(noise: Noise, scores: Array, step: float) -> Trajectory:
    """The runs that independent standard normal scores stand for, as [run, draw]."""
    hold = _hold(noise, step)
    if noise.correlation_time is not None:
        scores = _correlated(scores, math.exp(-hold * step / noise.correlation_time))
    return Trajectory(hold, values_at(noise.distribution, scores))


def _correlated(scores: Array, memory: float) -> Array:
    from sdc.simulation.drawing import kernels

    correlated = np.empty(scores.shape)
    kernels.correlate(scores, memory, math.sqrt(1 - memory**2), correlated)
    return correlated


def _hold(noise: Noise, step: float) -> int:
    return checks.multiple(noise.hold or step, step, "Noise's hold")

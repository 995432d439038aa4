"""A compiled control law as a map over one sample, with its Jacobian, knowing nothing of what its memory means.

A point holds the readings, the inputs, the set points and the memory. The map is the simulation's own kernels with the
plant held still, so saturation, proportional offset and observers need no treatment of their own. Where sensors read
less often than the controller moves, a sample here is their common period. Arrays are [row, run].

PID and MPC are piecewise linear, so the runs share a few Jacobians, one for each set of active bounds. One difference
in a fixed direction tells which of them a run has, and only a new one is differenced in full.

A law that iterates says which rows are its states. Its covariance and its last plan are no unknowns, since a rest does
not depend on them.
"""

from functools import cache

import numpy as np

from sdc.arrays import Array
from sdc.simulation.kernels import loop
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.protocol import OperatingPoint
from sdc.simulation.wiring import Mover, Wiring
from sdc.simulation.workspace import BLOCK, lanes

NUDGE = 1e-6  # of a row's size, for differences
ALIKE = 1e-4  # the relative difference up to which two slopes are the same
PROBES = 8
MOST_KEPT = 64  # Jacobians. A law that is not piecewise linear has a new one at every point.


class LawMap:
    """`read` and `moved` are the rows of the plant's variables that the law reads and moves.

    `work` comes at the nominal steady state. The `unknowns` are the readings, the inputs, and those rows of memory that
    carry something from sample to sample. All but the readings are its `own`. The map carries the other rows along.
    """

    def __init__(self, wiring: Wiring, law: Mover, work: Array, point: OperatingPoint) -> None:
        read = np.union1d(wiring.sensors[:, 0], wiring.instruments.rows[:, 0]).astype(int)
        self.read = read[read < len(point.steady)]
        self.moved = wiring.actuators[:, 0]
        self._wiring = wiring.direct()
        self._both = lanes(wiring.end + len(law.memory))
        self._work = self._both[: wiring.end]
        self._work[:] = work[: wiring.end]
        self._law = law._replace(memory=self._both[wiring.end :])
        states = len(law.memory)
        if law.iterating:
            self._law = self._law._replace(constants=law.iterating.resting())
            states = law.iterating.states
        self._sample = self._wiring.bound(_HELD, self._law, self._work)
        self._period = wiring.period
        self._per_sample = wiring.per_sample
        self._rows = np.r_[self.read, wiring.inputs, wiring.setpoints, wiring.end : len(self._both)]
        first = self._both[self._rows, :1]
        first[: len(self.read), 0] = point.steady[self.read]
        #: A law may set itself up at its first sample.
        self.nominal = self(first)[:, 0]
        self.scale = point.scale[np.r_[self.read, self.moved]]
        self.unknowns = np.arange(len(self.scale))
        self._add_memory(len(self._rows) - len(law.memory) + np.arange(states))
        self.own = self.unknowns[len(self.read) :]
        #: As [unknown, unknown], in units of `scale`.
        self.nominal_jacobian = self._differenced(self.nominal[:, None])[0]
        self._direction = NUDGE * _scattered(len(self.scale), 1, 0.5)
        self.forget()

    def forget(self) -> None:
        """Drop the Jacobians that have been kept, so that a block's steps depend on no earlier block."""
        self._slopes = np.empty((0, len(self.scale)))
        self._jacobians = np.empty((0, len(self.scale), len(self.scale)))

    def __call__(self, points: Array, steps: int | None = None) -> Array:
        """The image after the whole period, or after its first `steps`."""
        image = np.empty_like(points)
        for first in range(0, points.shape[1], BLOCK):
            part = points[:, first : first + BLOCK]
            count = part.shape[1]
            self._both[self._rows, :count], self._both[self._rows, count:] = part, part[:, :1]
            self._sample(0, steps or self._period, count)
            image[:, first : first + count] = self._both[self._rows, :count]
        return image

    def start(self, points: Array, work: Array, memory: Array) -> None:
        """Take one sample from these points, and hand the set points and the memory to a simulation."""
        self(points)
        work[self._wiring.setpoints], memory[:] = self._work[self._wiring.setpoints], self._law.memory

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """The image, and the Jacobians as [run, unknown, unknown] in units of `scale`."""
        runs, rows, scale = points.shape[1], self.unknowns, self.scale[:, None]
        both = np.hstack([points, points])
        both[rows, runs:] += self._direction * scale
        both = self(both)
        slopes = np.nan_to_num((both[rows, runs:] - both[rows, :runs]) / (NUDGE * scale), posinf=0, neginf=0).T
        if len(self._slopes) > MOST_KEPT:
            self.forget()
        which, new = np.full(runs, -1), list[int]()
        for i in range(len(self._slopes) + runs):
            if not len(left := np.flatnonzero(which < 0)):
                break
            if i >= len(self._slopes):
                new.append(left[0])
            slope = slopes[new[-1]] if new else self._slopes[i]
            which[left[(np.abs(slopes[left] - slope) <= ALIKE * (np.abs(slope) + 0.01)).all(axis=1)]] = i
        if new:
            self._slopes = np.concatenate([self._slopes, slopes[new]])
            self._jacobians = np.concatenate([self._jacobians, self._differenced(points[:, new])])
        return both[:, :runs], self._jacobians[which]

    def _differenced(self, points: Array, steps: int | None = None) -> Array:
        size, rows, runs = len(self.unknowns), self.unknowns, points.shape[1]
        nudged = np.repeat(points[:, :, None], size + 1, axis=2)
        nudged[rows, :, np.arange(size)] += NUDGE * self.scale[:, None]
        image = self(nudged.reshape(len(points), runs * (size + 1)), steps).reshape(nudged.shape)[rows].swapaxes(0, 1)
        return np.nan_to_num((image[:, :, :-1] - image[:, :, -1:]) / (NUDGE * self.scale[:, None]), posinf=0, neginf=0)

    def _add_memory(self, memory: Array) -> None:
        """The readings and the inputs are held off their steady values, and each row's response gives its size."""
        given, count = self.unknowns, len(self.unknowns)
        nudges = NUDGE * self.scale[:, None] * _scattered(count, PROBES, -1.0)
        held = self.nominal[given, None] + np.hstack([nudges, nudges, np.zeros((count, 1))])
        points = np.repeat(self.nominal[:, None], held.shape[1], axis=1)
        response, shared, found = np.zeros(len(memory)), np.zeros(len(memory), bool), -1
        while found < (found := int(np.count_nonzero(response))):  # a chain of delays fills by one row a sample
            points[given] = held
            points = self(points)
            first, again, still = np.split(points[memory], [PROBES, 2 * PROBES], axis=1)
            response = np.fmax(response, np.abs(first - still).max(axis=1) / NUDGE)
            shared |= (first != again).any(axis=1)  # scratch that all runs share
        used = (response > 0) & ~shared
        self.scale = np.concatenate([self.scale, np.maximum(response, np.abs(self.nominal[memory]))[used]])
        self.unknowns = np.concatenate([given, memory[used]])

        # Scratch has no effect. A slow integral responds little, and takes its size from its effect instead.
        effects = np.abs(self._differenced(self.nominal[:, None])[0])
        if self._period > self._per_sample:
            # A loop that stands by may have forgotten its memory by the period's end, and still need it in control.
            at_once = np.abs(self._differenced(self.nominal[:, None], self._per_sample)[0])
            effects = np.where(effects.any(axis=0), effects, at_once)
        effects[:, :count] = 1.0
        kept = effects.any(axis=0)
        np.fill_diagonal(effects, 0.0)
        self.scale[count:] /= effects.max(axis=0, initial=0).clip(NUDGE, 1)[count:]
        self.unknowns, self.scale = self.unknowns[kept], self.scale[kept]


@cache
def _scattered(rows: int, columns: int, low: float) -> Array:
    """The same numbers between `low` and 1 each time. They must not be changed."""
    return np.random.default_rng(0).uniform(low, 1, (rows, columns))


@kernel(loop.PLANT)
def _hold(program: Array, work: Array, runs: int) -> None:
    """The step of a plant that stands still."""


_HELD = _hold, _hold, np.zeros(0, np.int64)

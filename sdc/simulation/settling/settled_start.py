"""Bringing a block of runs to rest under their own constants, for `initial="settled"`.

A steady state may be unstable. Where something varies during the runs, they show that themselves. Where nothing does,
each steady state is nudged, and one that the loop leaves is not settled. That test leaves out the dead times of
`plant.delayed`.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model
from sdc.simulation.protocol import OperatingPoint
from sdc.simulation.wiring import Integrator, Mover, Wiring
from sdc.simulation.workspace import DIVERGENCE, Layout, lanes

if TYPE_CHECKING:
    from sdc.simulation.settling.steady_loop import Settling

PATIENCE = 100  # time constants, for a law that can only be simulated
STILL = 1e-6  # of the distance from the nominal steady state, in one time constant
NUDGE, LEFT = 1e-8, 1e-4  # of a state's size: a rest is unstable if the first grows into the second


@dataclass(eq=False)
class Settler:
    """`samples` is the longest time constant of the loop, closed or open, in samples."""

    model: Model
    wiring: Wiring
    point: OperatingPoint
    samples: float
    _settling: "Settling | None" = field(default=None, init=False)

    @property
    def slowest(self) -> float:
        """The same in the wiring's periods."""
        return max(self.samples * self.wiring.per_sample / self.wiring.period, 1.0)

    @property
    def _health(self) -> int:
        return Layout(len(self.model.variables)).health

    @property
    def _moving(self) -> tuple[Array, Array]:
        """The rows of the states, of the moved inputs and of any drives' commands, and the variable of each."""
        rows = np.concatenate([np.arange(self.model.span["state"].stop), self.wiring.actuators[:, 0]])
        drives = self.wiring.drives
        return (np.r_[rows, drives.commands], np.r_[rows, drives.variables]) if drives else (rows, rows)

    def solve(self, law: Mover, work: Array, runs: int) -> Array:
        """Put `work` and a compiled law's memory at their steady state. Returns which runs have none.

        `work` comes at the nominal steady state, but for the values that are drawn once a run.
        """
        from sdc.simulation.settling.steady_loop import Settling

        drives = self.wiring.drives
        with np.errstate(all="ignore"):
            if self._settling is None:
                model = drives.commanded_model if drives else self.model
                self._settling = Settling(model, self.wiring, self.point, law, work, self.slowest)
            unsettled = self._settling.solve(work, law.memory, runs)
        if drives:
            drives.take_commands(work)
            drives.follow(work)
        return unsettled

    def wait(self, plant: Integrator, law: Mover, work: Array, runs: int) -> Array:
        """Simulate until the runs stand still, for a law whose memory is hidden. Returns those that never do."""
        rows, variables = self._moving
        period = self.wiring.period
        scale, nominal = self.point.scale[variables, None], self.point.steady[variables, None]
        elapsed, still = 0, np.zeros(runs, bool)
        while elapsed < PATIENCE * self.slowest and not (still | ~(work[self._health, :runs] < DIVERGENCE)).all():
            still[:] = True
            for length in (math.ceil(max(self.slowest, elapsed / 4)), 1):  # a cycle may fit the first exactly
                before = work[rows, :runs]
                self.wiring.run(plant, law, work, runs, range(elapsed * period, (elapsed + length) * period))
                elapsed += length
                with np.errstate(all="ignore"):
                    change, distance = (np.abs((work[rows, :runs] - x) / scale).max(axis=0) for x in (before, nominal))
                still &= change <= STILL * distance + 1e-13
        return ~(still & (work[self._health, :runs] < DIVERGENCE))

    def unstable(self, plant: Integrator, law: Mover, work: Array, runs: int, steps: int) -> Array:
        """Which settled runs leave their rest after a nudge, within 30 time constants or so. Changes nothing."""
        states = self.model.span["state"]
        scale = np.maximum(self.point.scale[states, None], np.abs(work[states]))
        trial, memory = lanes(len(work)), lanes(len(law.memory))
        trial[:], memory[:] = work, law.memory
        trial[states] += NUDGE * scale * np.random.default_rng(0).uniform(0.5, 1, (len(scale), 1))
        stretch = math.ceil(np.clip(30 * self.slowest * self.wiring.period, steps, 20 * steps) / 16)
        kept = np.ones(runs, bool)
        for first in range(0, 16 * stretch, stretch):
            self.wiring.run(plant, law._replace(memory=memory), trial, runs, range(first, first + stretch))
            with np.errstate(all="ignore"):
                kept &= (np.abs(trial[states] - work[states]) / scale).max(axis=0)[:runs] < LEFT
        return ~kept

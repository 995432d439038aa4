"""A plant with dead times as CasADi integrates it: one adaptive solve for each piece of each run.

It shares the history with the compiled engine, but its polynomials are of degree six, and its steps are its own.
"""

import numpy as np

from sdc.arrays import Array
from sdc.simulation import jumps
from sdc.simulation.engines.compiled import dead_time as kernels
from sdc.simulation.engines.reference import Reference, Sums
from sdc.simulation.history import DelayedPlant, History
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.workspace import Layout

TERMS = 7
MOST_PASSES = 40  # over a piece that is longer than a dead time; they end once nothing changes
POINTS = 8 * (TERMS - 1)  # in each piece, at which the statistics read the trajectory


class DelayedReference:
    """`passes`, `again` and `jumping` are as for the compiled engine's program."""

    def __init__(
        self,
        plant: DelayedPlant,
        history: History,
        passes: int,
        step: float,
        scale: Array,
        schedule: Schedule | None,
        again: bool,
        jumping: tuple[int, ...],
    ) -> None:
        model, self.terms = plant.model, history.rules.shape[1]
        opened, self.layout = plant.opened(self.terms), Layout(len(model.variables))
        self.history, self.passes, self.step, self.again = history, MOST_PASSES if passes > 1 else 1, step, again
        self.now, self.ignored = 0, False
        self.breaks = plant.breaks(history)
        self.jumping = np.array(jumping, int)
        kernels.locate(history)
        self.rows = [opened.index[name] for name in model.index]
        self.pace, self.coefficients = model.size + 1, slice(model.size + 2, opened.size)
        self.points = POINTS if schedule else max(self.terms - 1, 1)
        self.reference = Reference(opened, step, plant.opened_scale(self.terms, scale), points=self.points)
        self.sums = schedule and Sums(schedule, self.layout)

    def observe(self, work: Array, runs: int) -> None:
        if not self.ignored:
            self._instant(work, runs, True)
        self.ignored = False

    def advance(self, work: Array, runs: int) -> None:
        history, layout, count = self.history, self.layout, len(self.history.times)
        nodes = np.linspace(self.points, 0, self.terms, dtype=int)[::-1]
        samples = np.full((count * self.terms, runs), np.nan)
        for piece, lengths in enumerate(self.step * np.diff(history.edges, axis=0)):
            kernels.prolong(history, self.now, piece)
            for turn in range(self.passes):
                inner, earlier, paths = self._opened(work, runs), samples.copy(), {}
                inner[self.pace] = 1 / lengths
                kernels.read_piece(history, inner[self.coefficients], self.now, piece)
                for run in np.flatnonzero(work[layout.health, :runs] == 0):
                    paths[run] = self.reference.path(inner[:, run], lengths[run])
                    samples[:, run] = paths[run][nodes.clip(max=len(paths[run]) - 1), -count:].T.ravel()
                kernels.write_piece(history, samples, self.now, piece)
                if turn and np.allclose(samples, earlier, rtol=1e-9, atol=0, equal_nan=True):
                    break
            for run, path in paths.items():
                if self.sums:
                    self.sums.add(work[:, run], path[:, self.rows], lengths[run])
                for edge, point in ((piece, 0), (piece + 1, -1)):
                    if self.breaks[edge, run]:
                        jumps.judge(work[:, run], layout, self.jumping, path[point, self.rows][self.jumping])
                work[: layout.variables, run] = path[-1, self.rows]
                work[layout.health, run] = 0.0 if np.abs(path[-1, self.rows]).max() < 1e150 else np.nan
        self.now, self.ignored = self.now + 1, self.again
        self._instant(work, runs, False)
        values, highest, lowest = (work[row : row + layout.variables] for row in (0, layout.highest, layout.lowest))
        highest[:], lowest[:] = np.maximum(highest, values), np.minimum(lowest, values)
        work[layout.health, ~np.isfinite(values).all(axis=0)] = np.nan
        if self.sums:
            self.sums.stepped(work[:, :runs])

    def _opened(self, work: Array, runs: int) -> Array:
        inner = np.zeros((self.reference.layout.variables, runs))
        inner[self.rows] = work[: self.layout.variables, :runs]
        return inner

    def _instant(self, work: Array, runs: int, begun: bool) -> None:
        inner = self._opened(work, runs)
        kernels.read_instant(self.history, inner[self.coefficients], self.now, begun)
        self.reference.observe(inner, runs)
        work[: self.layout.variables, :runs] = inner[self.rows]

"""The plant as CasADi integrates it: slow, adaptive and independent of the generated kernels."""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dynamics
from sdc.model.equations import Model, take
from sdc.model.steady import roots
from sdc.model.symbolic.buffered import Buffered
from sdc.simulation import jumps
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.workspace import Layout, Update

POINTS = 64  # in each step, at which the statistics read the trajectory


class Reference:
    """`scale` holds each variable's nominal size, from which the absolute tolerance follows.

    The `jumping` rows are judged at the start of each step too.
    """

    def __init__(
        self,
        model: Model,
        step: float,
        scale: Array,
        schedule: Schedule | None = None,
        points: int = 1,
        jumping: tuple[int, ...] = (),
    ) -> None:
        self._jumping = np.array(jumping, int)
        self.model, self.step, self.scale, self.layout = model, step, scale, Layout(len(model.variables))
        sized = tuple(replace(variable, value=size) for variable, size in zip(model.variables, scale, strict=True))
        self._integrate = dynamics.adaptive(replace(model, variables=sized), POINTS if schedule else points)
        self._sums = schedule and Sums(schedule, self.layout)
        argument, _, residuals, outputs = model.symbols()
        jacobian = ca.jacobian(residuals, take(argument, model.span["algebraic"]))
        self._algebra = Buffered(ca.Function("algebra", [argument], [*map(ca.densify, (residuals, jacobian, outputs))]))

    def consistent(self, values: Array) -> Array:
        """All variables, with the algebraic ones and the outputs brought up to date. NaN where that fails."""
        values, z, size = values.copy(), self.model.span["algebraic"], self.model.size

        def evaluate(unknown: Array) -> tuple[Array, Array]:
            values[z] = unknown
            residual, jacobian, _ = self._algebra(values[:size])
            return residual[:, 0], jacobian

        if z.stop > z.start:
            open_ended = np.full(z.stop - z.start, np.inf)
            system = roots.System(evaluate, 1e-3 * self.scale[z], -open_ended, open_ended)
            with np.errstate(all="ignore"):
                root = roots.newton(system, values[z].copy())
                values[z] = root if system.is_root(root) else np.nan
        values[size:] = self._algebra(values[:size])[2][:, 0]
        return values

    def stepped(self, values: Array) -> Array:
        """All variables one step later. NaN where the integration fails."""
        return self.path(values)[-1]

    def path(self, values: Array, length: float | None = None) -> Array:
        """All variables as [time, variable], at equal intervals over a step or another length of time."""
        start = self.consistent(values)
        try:
            if np.isfinite(start[: self.model.size]).all():
                return np.vstack(
                    [start, dynamics.evaluate(self._integrate, start[: self.model.size], length or self.step)[0].T]
                )
        except SolverError:
            pass
        return np.full((2, len(values)), np.nan)

    def observe(self, work: Array, runs: int) -> None:
        for values in work[: self.layout.variables, :runs].T:
            values[:] = self.consistent(values)

    def advance(self, work: Array, runs: int) -> None:
        layout = self.layout
        for run in np.flatnonzero(work[layout.health, :runs] == 0):
            path = self.path(work[: layout.variables, run])
            if self._sums:
                self._sums.add(work[:, run], path, self.step)
            jumps.judge(work[:, run], layout, self._jumping, path[0, self._jumping])
            values = work[: layout.variables, run] = path[-1]
            highest, lowest = work[layout.highest : layout.lowest, run], work[layout.lowest : layout.health, run]
            highest[:], lowest[:] = np.maximum(highest, values), np.minimum(lowest, values)
            work[layout.health, run] = 0.0 if np.abs(values).max() < 1e150 else np.nan
        if self._sums:
            self._sums.stepped(work[:, :runs])


class Sums:
    """Carries out a tally's updates, a run at a time."""

    def __init__(self, schedule: Schedule, layout: Layout) -> None:
        jump, add, close = schedule.tally.updates(stored=True)
        self._jump, self._add = jump and _applied(jump), _applied(add)
        self._close = [(length or schedule.judged, _applied(update)) for length, update in close.items()]
        self._judged, self._layout = -schedule.warm_up, layout

    def add(self, column: Array, path: Array, length: float) -> None:
        """Sum one run's path over a length of time."""
        column[self._layout.step] = length / (len(path) - 1)
        for point, values in enumerate(path if self._judged >= 0 else ()):
            column[: self._layout.variables] = values
            if update := self._add if point else self._jump:
                update(column)

    def stepped(self, work: Array) -> None:
        self._judged += 1
        for length, close in self._close:
            for column in work.T if self._judged > 0 and self._judged % length == 0 else ():
                close(column)


def _applied(update: Update) -> Callable[[Array], None]:
    function, rows, size = Buffered(update.function), np.array(update.rows), update.function.numel_in(0)

    def apply(column: Array) -> None:
        column[rows] = function(column[:size])[0][:, 0]

    return apply

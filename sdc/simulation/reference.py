"""The plant as CasADi integrates it: slow, adaptive and independent of the generated kernels."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dynamics, roots
from sdc.model.buffered import Buffered
from sdc.model.equations import Model, take
from sdc.simulation.workspace import Layout


class Reference:
    """`scale` holds each variable's nominal size, from which the absolute tolerance follows."""

    def __init__(self, model: Model, step: float, scale: Array) -> None:
        self.model, self.step, self.scale, self.layout = model, step, scale, Layout(len(model.variables))
        sized = tuple(replace(variable, value=size) for variable, size in zip(model.variables, scale, strict=True))
        self._integrate = dynamics.adaptive(replace(model, variables=sized))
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
        start = self.consistent(values)[: self.model.size]
        try:
            if np.isfinite(start).all():
                return dynamics.evaluate(self._integrate, start, self.step)[0][:, 0]
        except SolverError:
            pass
        return np.full(len(values), np.nan)

    def observe(self, work: Array, runs: int) -> None:
        for values in work[: self.layout.variables, :runs].T:
            values[:] = self.consistent(values)

    def advance(self, work: Array, runs: int) -> None:
        layout = self.layout
        for run in np.flatnonzero(work[layout.health, :runs] == 0):
            values = work[: layout.variables, run] = self.stepped(work[: layout.variables, run])
            highest, lowest = work[layout.highest : layout.lowest, run], work[layout.lowest : layout.health, run]
            highest[:], lowest[:] = np.maximum(highest, values), np.minimum(lowest, values)
            work[layout.health, run] = 0.0 if np.abs(values).max() < 1e150 else np.nan

"""Bias and spread of a process's values from exact derivatives, and the design that is best allowing for them."""

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.equations import take
from sdc.model.nlp import INFEASIBLE, Programme
from sdc.studies.risk.optimum import EDGE, STARTS, WEIGHT, constraint_bounds, snapped, variable_bounds
from sdc.studies.risk.process import SLACK, Process


class Moments:
    """`root` is a square root of the samples' covariance. `levels` holds each value's probability, or NaN for a
    limit that need only hold at nominal values.

    The steady state's tangent along each column of `root`, and its own bias, solve linear equations. Keeping them as
    variables eliminates the states exactly, and leaves the programme as sparse as the plant.
    """

    def __init__(self, process: Process, root: Array, levels: Array) -> None:
        self.process, self.levels = process, levels
        count, size = len(process.signs), len(process.root_scale)
        point, unknown, sample = process.equations.sx_in()
        tangents, shift = ca.SX.sym("tangent", size, len(root)), ca.SX.sym("shift", size)
        everything = ca.vertcat(*process.equations(point, unknown, sample))
        moving = ca.vertcat(unknown, sample)
        bias = ca.jtimes(everything, moving, ca.vertcat(shift, ca.SX(len(root), 1)))
        slopes = []
        for column in range(len(root)):
            direction = ca.vertcat(tangents[:, column], ca.sparsify(ca.DM(root[:, column])))
            slopes.append(ca.jtimes(everything, moving, direction))
            bias += ca.jtimes(slopes[-1], moving, direction) / 2
        parts = ca.horzcat(everything, bias, *slopes)
        arguments = [point, unknown, shift, tangents, sample]
        jacobian = ca.jacobian(take(everything, slice(count, None)), unknown)
        self._function = ca.Function("moments", arguments, [parts[:count, :], parts[count:, :], jacobian])

    def at(self, point: Array) -> tuple[Array, Array, Array]:
        """The nominal value, bias and spread of each of the process's values. NaN where they do not exist."""
        parts = self._parts(point)[0]
        return parts[:, 0], parts[:, 1], np.linalg.norm(parts[:, 2:], axis=1)

    def indices(self, point: Array) -> Array:
        """The level that each value stays below with its probability, if it is normal with these moments."""
        nominal, bias, spread = self.at(point)
        return np.where(np.isnan(self.levels), nominal, nominal + bias + ndtri(self.levels) * spread)

    def best(self, ceilings: Array, start: Array) -> Array:
        """The point with the least index of the cost, among those whose limits' indices keep `ceilings`."""
        process = self.process
        size, extra = len(process.root_scale), len(process.centre) + 1

        def rank(point: Array) -> tuple[float, float]:
            indices = np.nan_to_num(self.indices(point), nan=np.inf)
            return max(((indices[1:] - ceilings) / process.sizes).max(initial=0) - SLACK, 0), indices[0]

        leaders = sorted(process.pool, key=rank)[:STARTS]
        found, stuck = [leaders[0]], False
        for point in (start, *leaders) if len(start) else ():
            try:
                optimum = self._programme.solve(
                    np.nan_to_num(self._parts(point)[1]),
                    bounds=variable_bounds(process, 1, size * extra),
                    constraints=constraint_bounds(ceilings / process.sizes, size * (extra + 1)),
                )
            except SolverError as error:
                stuck = stuck or error.reason != INFEASIBLE
            else:
                found += [snapped(optimum.variables[: len(start)]), optimum.variables[: len(start)]]
        if stuck:
            found += [start, _without_slopes(rank, min([start, *found], key=rank), process.cost_scale)]
        best = min(found, key=rank)
        if rank(best)[0] > 0:
            raise SolverError("No design keeps the limits with their probabilities.", INFEASIBLE)
        return best

    def _parts(self, point: Array) -> tuple[Array, Array]:
        """Columns of nominal values, biases and slopes, and the programme's variables, at a point."""
        process = self.process
        unknown = process.roots(point, process.centre)[0] / process.root_scale
        shift, tangents = np.zeros(len(unknown)), np.zeros((len(unknown), len(process.centre)))

        def evaluate() -> list[Array]:
            return [part.full() for part in self._function(point, unknown, shift, tangents, process.centre)]

        if len(unknown):
            _, residuals, jacobian = evaluate()
            try:
                tangents = -np.linalg.solve(jacobian, residuals[:, 2:])
                shift = -np.linalg.solve(jacobian, evaluate()[1][:, 1])
            except np.linalg.LinAlgError:
                shift, tangents = shift + np.nan, tangents + np.nan
        return evaluate()[0], np.concatenate([point, unknown, shift, tangents.T.ravel()])

    @cached_property
    def _programme(self) -> Programme:
        process = self.process
        point, unknown, shift, tangents, _ = self._function.sx_in()
        parts, residuals, _ = self._function(point, unknown, shift, tangents, process.centre)
        indices = []
        for row, (level, size) in enumerate(zip(self.levels, [process.cost_scale, *process.sizes], strict=True)):
            scaled = parts[row, :] / size
            spread = ca.sqrt(ca.sumsqr(scaled[2:]) + 1e-12)  # smooth, also where a design cancels every slope
            indices.append(scaled[0] if np.isnan(level) else scaled[0] + scaled[1] + ndtri(level) * spread)
        return Programme(
            ca.vertcat(point, unknown, shift, ca.vec(tangents)),
            WEIGHT * indices[0],
            ca.vertcat(*indices[1:], ca.vec(residuals)),
            what="the riskless design",
        )


def _without_slopes(rank: Callable[[Array], tuple[float, float]], point: Array, cost_scale: float) -> Array:
    """Nelder and Mead's search, for an optimum that IPOPT only circles: on a kink, or where the spread vanishes."""

    def penalised(point: Array) -> float:
        violation, cost = rank(point)
        return min(cost / cost_scale + (1e-3 + 1e4 * violation if violation else 0.0), 1e100)

    for size in (0.1, 0.01, 0.001):  # a simplex can collapse on a ridge, so it is set up afresh
        simplex = np.vstack([point, point + np.diag(np.where(point < 0.5, size, -size))])
        options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-9, "adaptive": len(point) > 2}
        bounds = [(EDGE, 1 - EDGE)] * len(point)
        point = minimize(penalised, point.clip(*bounds[0]), method="Nelder-Mead", bounds=bounds, options=options).x
    return point

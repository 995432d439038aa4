"""The riskless criterion: each value's bias and standard deviation from exact derivatives (Pinto, 1998).

For parameters of covariance Σ = R Rᵀ, and with the steady state eliminated, a value y has

    bias = ½ tr(∇²y Σ) = ½ Σₖ ∂²y/∂rₖ²,     std = ‖∇y R‖,     index = y + bias + Φ⁻¹(p) std,

where rₖ are the columns of R. So n second derivatives do, where a Taylor series of order 2 has n (n + 1) / 2. The
steady state's tangents along them, of shape (unknowns, n), and its own bias solve linear equations. IPOPT keeps those
as variables, which eliminates the states exactly and leaves the programme as sparse as the plant. IPOPT needs
them as expressions, whereas a chance design's series gives numbers at one design.
"""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.equations import take
from sdc.optimize.local import nelder_mead, snap_to_bounds
from sdc.optimize.multistart import from_each
from sdc.optimize.nlp import INFEASIBLE, Programme
from sdc.studies.steady.nlp import EDGE, STARTS, WEIGHT, constraint_bounds, variable_bounds
from sdc.studies.steady.process import Process


class Moments:
    """`root` is R. `levels` holds each value's probability p, or NaN if it need only hold at nominal values."""

    def __init__(self, process: Process, root: Array, levels: Array) -> None:
        self.process, self.levels = process, levels
        count, size = len(process.signs), len(process.root_scale)
        point, unknown, sample = process.equations.sx_in()
        tangents, shift = ca.SX.sym("tangent", size, len(root)), ca.SX.sym("shift", size)
        everything = ca.vertcat(*process.equations(point, unknown, sample))
        moving = ca.vertcat(unknown, sample)
        bias = ca.jtimes(everything, moving, ca.vertcat(shift, ca.SX(len(root), 1)))
        derivatives = []
        for column in range(len(root)):
            direction = ca.vertcat(tangents[:, column], ca.sparsify(ca.DM(root[:, column])))
            derivatives.append(ca.jtimes(everything, moving, direction))
            bias += ca.jtimes(derivatives[-1], moving, direction) / 2
        parts = ca.horzcat(everything, bias, *derivatives)
        arguments = [point, unknown, shift, tangents, sample]
        jacobian = ca.jacobian(take(everything, slice(count, None)), unknown)
        self._function = ca.Function("moments", arguments, [parts[:count, :], parts[count:, :], jacobian])

    def at(self, point: Array) -> tuple[Array, Array, Array]:
        """The nominal value, bias and standard deviation of each value. NaN where they do not exist."""
        parts = self._parts(point)[0]
        return parts[:, 0], parts[:, 1], np.linalg.norm(parts[:, 2:], axis=1)

    def indices(self, point: Array) -> Array:
        """The level that each value stays below with its probability, if it is normal with these moments."""
        nominal, bias, std = self.at(point)
        return np.where(np.isnan(self.levels), nominal, nominal + bias + ndtri(self.levels) * std)

    def best(self, ceilings: Array, start: Array) -> Array:
        """The point with the least index of the cost, among those whose limits' indices keep `ceilings`."""
        process = self.process
        size, extra = len(process.root_scale), len(process.centre) + 1

        def rank(point: Array) -> tuple[float, float]:
            indices = np.nan_to_num(self.indices(point), nan=np.inf)
            return process.violations(indices, ceilings).max(initial=0), indices[0]

        def penalised(point: Array) -> float:
            violation, cost = rank(point)
            return min(cost / process.cost_scale + (1e-3 + 1e4 * violation if violation else 0.0), 1e100)

        def solve(point: Array) -> Array:
            return self._programme.solve(
                np.nan_to_num(self._parts(point)[1]),
                bounds=variable_bounds(process, 1, size * extra),
                constraints=constraint_bounds(ceilings / process.scales - process.margins, size * (extra + 1)),
            ).variables[: len(point)]

        leaders = sorted(process.screen, key=rank)[:STARTS]
        ends, failures = from_each(solve, (start, *leaders) if len(start) else ())
        found = [leaders[0], *map(snap_to_bounds, ends), *ends]
        if any(error.reason != INFEASIBLE for error in failures):  # on a kink, or where the std vanishes
            found += [start, nelder_mead(penalised, min([start, *found], key=rank), EDGE, 1 - EDGE)]
        best = min(found, key=rank)
        if rank(best)[0] > 0:
            raise SolverError("No design was found that keeps the limits with their probabilities.", INFEASIBLE)
        return best

    def _parts(self, point: Array) -> tuple[Array, Array]:
        """Columns of nominal values, biases and derivatives, and the programme's variables, at a point."""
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
        for row, (level, size) in enumerate(zip(self.levels, [process.cost_scale, *process.scales], strict=True)):
            scaled = parts[row, :] / size
            std = ca.sqrt(ca.sumsqr(scaled[2:]) + 1e-12)  # smooth, also where a design cancels every derivative
            indices.append(scaled[0] if np.isnan(level) else scaled[0] + scaled[1] + ndtri(level) * std)
        return Programme(
            ca.vertcat(point, unknown, shift, ca.vec(tangents)),
            WEIGHT * indices[0],
            ca.vertcat(*indices[1:], ca.vec(residuals)),
            what="the riskless design",
        )

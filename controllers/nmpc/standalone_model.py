"""The plant over one sample, for the exported NMPC's filter and its prediction.

The plant's equations come as a list of arithmetic operations, from which they are put together again. Their arguments
are the states with the sensors' lags, the algebraic variables, the held values, and the design's constants. The held
values are the inputs, an error in each, and the sources. The equations give the derivatives, the residuals, and these
variables: the controlled ones, those with soft limits, any economic cost, the measured ones, and those that wait in a
sensor's delay.

A sample is cut into pieces where a delayed input arrives. The change over each is multiplied by its `fit`, which makes
the integration exact for small deviations from the steady state.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from controllers.nmpc.methods import RK4, rk4, rosenbrock  # exported with this file


def rebuild(data: Mapping[str, Any]) -> ca.Function:
    """The equations, from their operations."""
    arguments = [ca.SX.sym(f"argument_{i}", size) for i, size in enumerate(data["arguments"])]
    values: list[ca.SX] = []
    for name, *operands in data["operations"]:
        if name == "const":
            values.append(ca.SX(float(operands[0])))
        elif name == "input":
            values.append(arguments[operands[0]][operands[1]])
        else:
            apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            values.append(apply(getattr(ca, f"OP_{name.upper()}"), *(values[i] for i in operands)))
    return ca.Function("equations", arguments, [column(values[i] for i in rows) for rows in data["results"]])


class Sample:
    """Writes out the equations over a sample. Each evaluation has algebraic variables of its own, left `unknown`.

    Those are deviations from the steady state in units of their sizes, and their `residuals` are scaled to match.
    """

    def __init__(self, numbers: Mapping[str, Any], equations: ca.Function, part: str) -> None:
        self.numbers = numbers
        self.method = numbers[part]["method"]
        self.pieces = numbers[part]["pieces"]
        self.states = numbers[part]["states"]
        self.unknown: list[ca.SX] = []
        self.residuals: list[ca.SX] = []
        x = ca.SX.sym("x", self.states)
        z = ca.SX.sym("z", len(numbers["algebraic"]))
        held = ca.SX.sym("held", len(numbers["held"]))
        steady = numbers["estimator"]["start"][: equations.numel_in(0)]
        algebraic = ca.DM(numbers["algebraic"]) + ca.DM(numbers["algebraic_sizes"]) * z
        whole = column([*x.elements(), *steady[self.states :]])
        rates, residuals, variables = equations(whole, algebraic, held, numbers["constants"])
        rates = rates[: self.states]
        jacobian = ca.jacobian(rates, x)
        if z.numel():
            slopes = ca.jacobian(residuals, z)
            jacobian -= ca.jacobian(rates, z) @ ca.solve(slopes, ca.jacobian(residuals, x))
            at_rest = ca.Function("slopes", [x, z, held], [slopes])(steady[: self.states], 0, numbers["held"])
            residuals /= ca.DM(np.abs(at_rest.full()).max(axis=1))
        self._equations = ca.Function("equations", [x, z, held], [rates, residuals, variables])
        self._jacobian = ca.Function("jacobian", [x, z, held], [jacobian])

    def variables(self, x: ca.SX, held: ca.SX) -> list[ca.SX]:
        return list(self._evaluate(x, held)[2].elements())

    def after(self, piece: Mapping[str, Any], start: ca.SX, held: ca.SX) -> ca.SX:
        """The states at the end of a piece."""
        x = start
        for _ in range(piece["substeps"]):
            x = x + self._substep(x, held, piece["length"])
        return start + ca.sparsify(ca.DM(piece["fit"])) @ (x - start)

    def _substep(self, x: ca.SX, held: ca.SX, length: float) -> ca.SX:
        def rates(stage: ca.SX) -> ca.SX:
            return self._evaluate(stage, held)[0]

        if self.method == RK4:
            return rk4(rates, x, length)
        first = len(self.unknown)
        sizes = ca.DM(self.numbers["state_spreads"][: self.states])
        inverses: list[ca.SX] = []

        def solve(right: ca.SX) -> ca.SX:
            if not inverses:
                jacobian = ca.diag(1 / sizes) @ self._jacobian(x, self.unknown[first], held) @ ca.diag(sizes)
                inverses.append(ca.inv(ca.SX.eye(self.states) - length / 2 * jacobian))
            return sizes * (inverses[0] @ (right / sizes))

        return rosenbrock(rates, solve, x, length)

    def _evaluate(self, x: ca.SX, held: ca.SX) -> list[ca.SX]:
        self.unknown.append(ca.SX.sym("z", len(self.numbers["algebraic"])))
        results = self._equations(x, self.unknown[-1], held)
        self.residuals.append(results[1])
        return list(results)


def column(entries: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)

"""A process with the corners of fmin, fmax and fabs rounded off, so that IPOPT can stop on one.

Each is |gap| plus something smooth, as in max(a, b) = (a + b + |a − b|) / 2. Within a width w of zero, |gap| becomes
w (3 + 6 s − s²) / 8 with s = (gap / w)², which keeps two derivatives continuous. The width then shrinks by stages.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.symbolic.tape import replay
from sdc.studies.steady.process import Process

#: A corner is rounded within each of these shares of its gap's typical size in turn. Further off, nothing changes.
WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_CORNERS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}


def has_kinks(process: Process) -> bool:
    """Whether there are corners, in equations that can be rewritten: a call to a table cannot."""
    function = process.equations
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    return bool(operations & _CORNERS) and ca.OP_CALL not in operations


class Kinks:
    """`equations` are the process's, with a width as a last argument. A corner's gap is zero on it."""

    def __init__(self, process: Process) -> None:
        self.process = process
        arguments, width = process.equations.sx_in(), ca.SX.sym("width")
        gaps = _rewritten(process.equations, arguments, lambda _, gap: ca.fabs(gap))[1]
        self._gaps = ca.Function("gaps", arguments, [gaps])
        typical = np.median(np.abs([self.gaps(point, process.centre) for point in process.screen]), axis=0)
        sizes = np.where(typical > 0, typical, 1.0)
        results = _rewritten(process.equations, arguments, lambda k, gap: _rounded(gap, width * sizes[k]))[0]
        self.equations = ca.Function("rounded", [*arguments, width], results)
        self._widths = WIDTHS[-1] * sizes

    def gaps(self, point: Array, sample: Array) -> Array:
        unknown = self.process.roots(point, sample)[0] / self.process.root_scale
        return self._gaps(point, unknown, sample).full().ravel()

    def under(self, point: Array, sample: Array) -> Array:
        """Which corners a design lies on."""
        return np.abs(self.gaps(point, sample)) < 2 * self._widths

    def movers(self, point: Array) -> list[str]:
        """The parameters that move a corner from under a design."""
        process, under = self.process, self.under(point, self.process.centre)
        gaps, steps = self.gaps(point, process.centre), np.diag(process.stds / 10)
        return [
            name
            for name, step in zip(process.parameters.names, steps, strict=False)
            if (np.abs(self.gaps(point, process.centre + step) - gaps) > self._widths / 10)[under].any()
        ]


def _rounded(gap: ca.SX, width: ca.SX) -> ca.SX:
    square = (gap / width) ** 2
    return ca.if_else(square < 1, width * (3 + 6 * square - square**2) / 8, ca.fabs(gap))


def _rewritten(
    function: ca.Function, arguments: list[ca.SX], size: Callable[[int, ca.SX], ca.SX]
) -> tuple[list[ca.SX], ca.SX]:
    """A function's results with `size(number, gap)` as each corner's absolute value, and the gaps."""
    joined, gaps = ca.vertcat(*arguments), list[ca.SX]()

    def apply(operation: int, operands: list[Any]) -> ca.SX:
        if operation not in _CORNERS:
            return ca.SX.unary(operation, *operands) if len(operands) == 1 else ca.SX.binary(operation, *operands)
        gaps.append(operands[0] if operation == ca.OP_FABS else operands[0] - operands[1])
        absolute = size(len(gaps) - 1, gaps[-1])
        if operation == ca.OP_FABS:
            return absolute
        exact = ca.SX.binary(operation, *operands)
        return exact + (absolute - ca.fabs(gaps[-1])) / (2 if operation == ca.OP_FMAX else -2)

    flat = ca.Function("flat", [joined], [ca.densify(result) for result in function(*arguments)])
    results = [ca.vertcat(ca.SX(0, 1), *rows) for rows in replay(flat, joined.elements(), ca.SX, apply)]
    return results, ca.vertcat(*gaps)

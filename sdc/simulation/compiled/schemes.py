"""What a plant's kernels compute, as CasADi functions from the workspace's rows to new values for some of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from sdc.model.equations import Model, take
from sdc.simulation.workspace import Layout, Watched


class Update(NamedTuple):
    """`function` gives new values for `rows`, then new maxima for those `raised` and minima for those `lowered`."""

    function: ca.Function
    rows: Sequence[int]
    raised: Sequence[int] = ()
    lowered: Sequence[int] = ()


class Schemes:
    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Layout(len(model.variables))
        self.work = ca.SX.sym("work", self.layout.size)
        self.x, self.z = (take(self.work, model.span[role]) for role in ("state", "algebraic"))
        self.held = take(self.work, slice(model.span["input"].start, model.size))
        self.h = self.work[self.layout.step]
        rates, residuals, self.outputs = model.function(ca.vertcat(self.x, self.z, self.held))
        arguments = [self.x, self.z, self.held]
        self._rates = ca.Function("rates", arguments, [rates])
        self._algebra = ca.Function("algebra", arguments, [residuals, ca.jacobian(residuals, self.z)])

    def observe(self) -> Update:
        """The outputs."""
        return self._update(self.outputs, list(range(self.model.size, self.layout.variables)))

    def track(self, watched: frozenset[Watched] | None) -> Update:
        """The run's health, and the `watched` extremes. With None, the outputs and all that the run determines."""
        layout, names = self.layout, self.model.names()
        values = [*self.work.elements()[: self.model.size], *self.outputs.elements()]
        outputs = list(range(self.model.size, layout.variables))
        moving = [*range(self.model.span["input"].stop), *outputs]
        highest, lowest = (
            [row for row in moving if watched is None or (names[row], side) in watched] for side in ("upper", "lower")
        )
        stored = outputs if watched is None else []
        health = self.work[layout.health] + sum(values[row] for row in moving) ** 2
        new = ca.vertcat(health, *(values[row] for row in (*stored, *highest, *lowest)))
        return self._update(new, [layout.health, *stored])._replace(
            raised=[layout.highest + row for row in highest], lowered=[layout.lowest + row for row in lowest]
        )

    def settle(self) -> Update:
        """One damped Newton iteration on the algebraic variables."""
        residuals, jacobian = self._algebra(self.x, self.z, self.held)
        guesses = [abs(variable.value) or 1.0 for variable in self.model.variables[self.model.span["algebraic"]]]
        scale = ca.fabs(self.z) + 1e-4 * ca.DM(guesses)
        change = -ca.solve(jacobian, residuals)
        length = ca.sumsqr(change / scale)
        damping = ca.SX(1e-3)
        for trial in (0.02, 0.2, 1.0):
            after = ca.solve(jacobian, self._algebra(self.x, self.z + trial * change, self.held)[0])
            damping = ca.if_else(ca.sumsqr(after / scale) <= (1 - trial / 4) * length, trial, damping)
        values = ca.vertcat(self.z + damping * change, length > 1e-18)
        return self._update(values, [*range(self.x.numel(), self.model.span["input"].start), self.layout.unsettled])

    def rk4(self) -> Update:
        """One step of the classical Runge–Kutta method."""
        x, h = self.x, self.h
        k1 = self._rates(x, self.z, self.held)
        k2, z = self._stage(x + h / 2 * k1, self.z)
        k3, z = self._stage(x + h / 2 * k2, z)
        k4, z = self._stage(x + h * k3, z)
        return self._advanced(x + h / 6 * (k1 + k4) + h / 3 * (k2 + k3), z)

    def rosenbrock(self) -> Update:
        """One step of Rodas3 (Sandu and others, 1997): linearly implicit, L-stable and of third order."""
        x, z, h = self.x, self.z, self.h
        rates = self._rates(x, z, self.held)
        jacobian = ca.jacobian(rates, x)
        if z.numel():
            residuals, by_z = self._algebra(x, z, self.held)
            jacobian -= ca.jacobian(rates, z) @ ca.solve(by_z, ca.jacobian(residuals, x))
        solve = _factorised(2 / h * ca.SX.eye(x.numel()) - jacobian)
        k1 = solve(rates)
        k2 = solve(rates + 4 / h * k1)
        rates, z = self._stage(x + 2 * k1, z)
        k3 = solve(rates + (k1 - k2) / h)
        rates, z = self._stage(x + 2 * k1 + k3, z)
        k4 = solve(rates + (k1 - k2 - 8 / 3 * k3) / h)
        return self._advanced(x + 2 * k1 + k3 + k4, z)

    def chained(self, first: Update, second: Update) -> Update:
        """Two updates as one, in which the processor overlaps their work."""
        between = ca.SX(self.work)
        between[first.rows] = values = first.function(self.work)
        update = self._update(ca.vertcat(values, second.function(between)), [*first.rows, *second.rows])
        return update._replace(raised=second.raised, lowered=second.lowered)

    def _stage(self, x: ca.SX, z: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The derivatives at a stage. Two Newton iterations from the last stage keep the method's order."""
        for _ in range(2 if z.numel() else 0):
            residuals, jacobian = self._algebra(x, z, self.held)
            z = z - ca.solve(jacobian, residuals)
        return self._rates(x, z, self.held), z

    def _advanced(self, x: ca.SX, z: ca.SX) -> Update:
        return self._update(ca.vertcat(x, z), list(range(self.model.span["input"].start)))

    def _update(self, values: ca.SX, rows: list[int]) -> Update:
        return Update(ca.Function("update", [self.work], [ca.cse(ca.densify(values))]), rows)


def _factorised(matrix: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """Sparse elimination on the diagonal, which unlike CasADi's QR does not depend on the variables' units."""
    size = matrix.size1()
    rows: list[dict[int, ca.SX]] = [{} for _ in range(size)]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = entry
    for k in range(size):
        rows[k][k] = 1 / rows[k][k]
        for row in (row for row in rows[k + 1 :] if k in row):
            row[k] *= rows[k][k]
            for j in (j for j in rows[k] if j > k):
                row[j] = row.get(j, 0) - row[k] * rows[k][j]

    def solve(right: ca.SX) -> ca.SX:
        y = right.elements()
        for i in range(size):
            y[i] -= sum(entry * y[j] for j, entry in rows[i].items() if j < i)
        for i in reversed(range(size)):
            y[i] = (y[i] - sum(entry * y[j] for j, entry in rows[i].items() if j > i)) * rows[i][i]
        return ca.vertcat(*y)

    return solve

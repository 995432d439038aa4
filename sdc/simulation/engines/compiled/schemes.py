"""What a plant's kernels compute, as CasADi functions from the workspace's rows to new values for some of them."""

from collections.abc import Callable, Sequence
from functools import reduce

import casadi as ca

from sdc.model.equations import Model, take
from sdc.simulation.engines import poles
from sdc.simulation.engines.partition import rates_jacobian
from sdc.simulation.kernels.elimination import factorised
from sdc.simulation.workspace import DIVERGENCE, Layout, Update, Watched

#: A step with a smaller pivot is refused. It may pass over a mode that explodes, even a pole, with no sign of an error.
LEAST_PIVOT = 0.25
#: A piece this short, as a share of the substep, may pass a divisor's zero. The plant truly goes there,
#: as it does in sin(x) / x.
NARROWEST = 2.0**-30


class Schemes:
    """Builds one update at a time. On the way it notes the values that are the method's and not the plant's."""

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
        self._approximate: list[ca.SX] = []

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
        health = self.work[layout.health] + _sum([values[row] for row in moving]) ** 2
        self._approximate += [health, self.x, self.z]  # it follows a step
        new = ca.vertcat(health, *(values[row] for row in (*stored, *highest, *lowest)))
        return self._update(new, [layout.health, *stored])._replace(
            raised=[layout.highest + row for row in highest], lowered=[layout.lowest + row for row in lowest]
        )

    def jump(self, jumping: Sequence[int], watched: frozenset[Watched] | None) -> Update | None:
        """The `watched` extremes of the `jumping` rows, at a step's start. None if the step's end shows them all."""
        layout, names = self.layout, self.model.names()
        values = [*self.work.elements()[: self.model.size], *self.outputs.elements()]
        moving = ca.vertcat(self.x, self.z)
        rows = [row for row in jumping if ca.depends_on(values[row], moving)]
        highest = [row for row in rows if watched is None or (names[row], "upper") in watched]
        lowest = [row for row in rows if watched is None or (names[row], "lower") in watched]
        if not highest and not lowest:
            return None
        new = [ca.fmin(values[row], DIVERGENCE) for row in highest]  # which is also what NaN becomes
        new += [ca.fmax(values[row], -DIVERGENCE) for row in lowest]
        return self._update(ca.vertcat(*new), [])._replace(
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

    def rosenbrock(self, checked: Sequence[int] | None = None, wary: bool = False) -> Update:
        """One step of Rodas3 (Sandu and others, 1997): linearly implicit, L-stable and of third order.

        A `wary` step is refused too where its estimate is blind.
        """
        x, z, half = self.x, self.z, self.h / 2
        rates, solve, pivot = self._linearly_implicit(range(x.numel()), half)
        k1 = solve(half * rates)
        k2 = solve(half * rates + 2 * k1)
        rates, z = self._stage(x + 2 * k1, z)
        k3 = solve(half * rates + (k1 - k2) / 2)
        rates, z = self._stage(x + 2 * k1 + k3, z)
        k4 = solve(half * rates + (k1 - k2) / 2 - 4 / 3 * k3)
        if checked is None:
            return self._advanced(x + 2 * k1 + k3 + k4, z)
        change = 2 * k1 + k3 + k4
        estimate = self._estimate(k4, 1, checked, pivot)
        if wary:
            unseen = self._passes_pole(x + change, z) + self._leaves_stiffness(x + change, z)
            estimate += 2 * ca.logic_and(unseen, self.work[self.layout.pace] > NARROWEST)
        return self._checked(estimate, 1, change, z)

    def ros2(self, fast: Sequence[int], checked: Sequence[int]) -> Update:
        """One checked step of ROS2 (Verwer and others, 1999), a W-method: of second order whatever its matrix W is.

            (I − γhW) k₁ = f(x)      (I − γhW) k₂ = f(x + h k₁) − 2 k₁      x⁺ = x + h k₁ + h (k₁ + k₂) / 2

        W holds the Jacobian's columns for the `fast` states. Whole columns keep the plant's balances closed, and tell
        the slow states where the fast ones are going. With none this is Heun's method. The last term is the estimate.

        With γ = 1 the first stage is the implicit Euler step, the error constant is Heun's, and a fast mode may become
        four times as fast within the step. The L-stable 1 + 1/√2 has eight times that constant, and 1 − 1/√2 bears only
        17 % more speed. One evaluation a step does not pay: on BSM1, Euler's method has hundreds of times the error,
        and Adams–Bashforth about thirty times.
        """
        first, solve, pivot = self._linearly_implicit(fast, self.h)
        k1 = solve(first)
        second, z = self._stage(self.x + self.h * k1, self.z)
        both = solve(second - (k1 + (k1 - first)))  # k₁ + k₂. Where k₁ is f, their difference costs nothing.
        return self._checked(self._estimate(both, self.h / 2, checked, pivot), self.h / 2, 2 * k1 + both, z)

    def chained(self, first: Update, second: Update) -> Update:
        """Two updates as one, in which the processor overlaps their work."""
        between = ca.SX(self.work)
        values, early = first.function(self.work)
        between[first.rows] = values
        later_values, late = second.function(between)
        self._approximate += [early, late]
        update = self._update(ca.vertcat(values, later_values), [*first.rows, *second.rows])
        return update._replace(raised=second.raised, lowered=second.lowered)

    def _linearly_implicit(self, fast: Sequence[int], factor: ca.SX) -> tuple[ca.SX, Callable[[ca.SX], ca.SX], ca.SX]:
        """The derivatives, and the solver and least pivot of I − factor × W, for the Jacobian's `fast` columns W."""
        fast, rates = list(fast), self._rates(self.x, self.z, self.held)
        if not fast:
            return rates, lambda right: right, ca.SX(1)
        residuals = self._algebra(self.x, self.z, self.held)[0]
        columns = rates_jacobian(rates, residuals, take(self.x, fast), self.z)
        inner, pivots = factorised(ca.SX.eye(len(fast)) - factor * columns[fast, :])
        self._approximate += pivots
        pivot = reduce(lambda least, each: ca.if_else(each < least, each, least), pivots, ca.SX(1))

        def solve(right: ca.SX) -> ca.SX:
            own = inner(take(right, fast))
            solution = right + columns @ (factor * own)
            solution[fast] = own
            return solution

        return rates, solve, pivot

    def _estimate(self, error: ca.SX, factor: ca.SX | float, checked: Sequence[int], pivot: ca.SX) -> ca.SX:
        """The sum of squares of factor × error × weight, over the `checked` states."""
        terms = [(error[row] * self.work[self.layout.weights + row]) ** 2 for row in checked]
        return factor**2 * _sum(terms) + 2 * (pivot < LEAST_PIVOT)

    def _passes_pole(self, x: ca.SX, z: ca.SX) -> ca.SX:
        """Nonzero if a step that ends here changes the sign of one of `poles.markers`."""
        self._approximate.append(x)
        markers = poles.markers(self.model)
        before = markers(ca.vertcat(self.x, self.z, self.held))
        after = markers(ca.vertcat(x, z, self.held))
        return _sum((ca.sign(before) * ca.sign(after) < 0).elements())

    def _leaves_stiffness(self, x: ca.SX, z: ca.SX) -> ca.SX:
        """Nonzero if a state that is stiff at the step's start has lost half of its speed at this end.

        The start's Jacobian then holds the state back where nothing does any more, and damps the estimate as much.
        """
        arguments = [self.x, self.z, self.held]
        jacobian = rates_jacobian(self._rates(*arguments), self._algebra(*arguments)[0], self.x, self.z)
        speeds = ca.Function("speeds", arguments, [-ca.densify(ca.diag(jacobian))])
        before = speeds(*arguments)
        after = speeds(x, z, self.held)
        return _sum(ca.logic_and(self.h * before > 1, 2 * after < before).elements())

    def _checked(self, estimate: ca.SX, factor: ca.SX | float, change: ca.SX, z: ca.SX) -> Update:
        """The step by factor × change, which a run takes only if its estimate is at most 1."""
        passed = estimate <= 1
        x, z = self.x + factor * ca.if_else(passed, change, 0), ca.if_else(passed, z, self.z)
        self._approximate += [estimate, self.x, self.z, x]
        return self._update(ca.vertcat(estimate, x, z), [self.layout.estimate, *range(self.model.span["input"].start)])

    def _stage(self, x: ca.SX, z: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The derivatives at a stage. Two Newton iterations from the last stage keep the method's order."""
        self._approximate.append(x)
        for _ in range(2 if z.numel() else 0):
            residuals, jacobian = self._algebra(x, z, self.held)
            z = z - ca.solve(jacobian, residuals)
        return self._rates(x, z, self.held), z

    def _advanced(self, x: ca.SX, z: ca.SX) -> Update:
        self._approximate += [self.x, self.z, x]
        return self._update(ca.vertcat(x, z), list(range(self.model.span["input"].start)))

    def _update(self, values: ca.SX, rows: list[int]) -> Update:
        approximate = ca.vertcat(ca.SX(0, 1), *self._approximate)
        self._approximate = []
        return Update(ca.Function("update", [self.work], ca.cse([ca.densify(values), ca.densify(approximate)])), rows)


def _sum(terms: list[ca.SX]) -> ca.SX:
    """Added in pairs, so that the additions need not wait for each other."""
    return _sum(terms[: len(terms) // 2]) + _sum(terms[len(terms) // 2 :]) if len(terms) > 2 else ca.SX(sum(terms))

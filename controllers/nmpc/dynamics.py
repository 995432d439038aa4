"""One substep of the equations and their reading, with and without slopes, as CasADi functions and as machine code.

All of them update one block of rows, which `Rows` lays out. A substep moves the states. With slopes it also carries on
the derivatives of the change so far, by the states at the start and by the `varied` held values. Each stage's sparse
Jacobian multiplies those, which takes a third of the operations that differentiating the whole step would.

Each stage has its own algebraic variables. A `settling` update takes one damped Newton step on all of them, and changes
none once all have converged. The other updates then add the last, tiny step, and follow the implicit function theorem.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers.nmpc import methods
from controllers.nmpc.compiled.stepper import Addresses
from controllers.nmpc.equations import Equations
from controllers.nmpc.powers import library_calls, quicker
from sdc.model.equations import take
from sdc.model.symbolic.buffered import Buffered
from sdc.simulation.engines.partition import rates_jacobian
from sdc.simulation.kernels import cache as machine_code
from sdc.simulation.kernels import emit
from sdc.simulation.kernels.elimination import factorised
from sdc.simulation.kernels.processor import WIDTH
from sdc.simulation.workspace import Update

#: Newton's method has converged at a step of this share of a variable's size, which leaves about its square.
CONVERGED = 1e-7
MOST_STAGES = max(methods.STAGES.values())


class Rows(NamedTuple):
    """`length` is the substep's, and `moving` is nonzero while a settling update still changes anything."""

    state: range
    held: range
    constants: range
    length: range
    algebraic: range
    moving: range
    values: range
    read_slopes: range
    slopes: range


class Dynamics:
    """The first so many `states` of the equations, and the variables at the positions `read` among theirs."""

    def __init__(self, equations: Equations, states: int, read: range, varied: range) -> None:
        function = equations.function
        self.states = states
        self.algebraics = function.nnz_in(1)
        self.columns = states + len(varied)
        x, z, held, constants = function.sx_in()
        rates, residuals, variables = function(x, z, held, constants)
        x = take(x, slice(states))
        rates = take(rates, slice(states))
        variables = take(variables, list(read))
        by = ca.vertcat(x, take(held, list(varied)))

        def of_point(*results: ca.SX) -> ca.Function:
            return quicker(ca.Function("of_point", [x, z, held, constants], ca.cse(list(results))))

        jacobian = rates_jacobian(rates, residuals, by, z)
        read_slopes = rates_jacobian(variables, residuals, by, z)
        self.rates = of_point(rates, jacobian)
        self.algebra = of_point(residuals, ca.jacobian(residuals, z))
        self.variables = of_point(variables, read_slopes)
        direction = ca.SX.sym("direction", states)
        bending = rates_jacobian(jacobian[:, :states] @ direction, residuals, by, z)
        self.bending = quicker(ca.Function("bending", [x, z, held, constants, direction], [bending]))
        #: Those of one stage with its slopes.
        self.library_calls = library_calls(self.rates) + library_calls(self.algebra)
        #: The row and the column of each slope of a reading.
        self.read_pattern = np.array(read_slopes.sparsity().get_triplet(), np.int64).reshape(2, -1).T

        sizes = [states, held.numel(), constants.numel(), 1, MOST_STAGES * self.algebraics, 1, len(read)]
        ends = np.cumsum([0, *sizes, read_slopes.nnz(), states * self.columns]).tolist()
        self.rows = Rows(*map(range, ends, ends[1:]))
        declared = equations.model.variables[equations.model.span["algebraic"]]
        self.least_sizes = ca.DM([1e-4 * (abs(variable.value) or 1.0) for variable in declared])

    @cached_property
    def jacobian(self) -> Buffered:
        """The derivatives' Jacobian by the states, from x, z, held and constants."""
        arguments = self.rates.sx_in()
        return Buffered(ca.Function("jacobian", arguments, [ca.densify(self.rates(*arguments)[1][:, : self.states])]))


dynamics_of = lru_cache(maxsize=32)(Dynamics)


@lru_cache(maxsize=64)
def updates(dynamics: Dynamics, method: str | None, with_slopes: bool) -> Update:
    """A substep by a `method`, or with None the reading."""
    builder = _Builder(dynamics, with_slopes)
    return builder.substep(method) if method else builder.reading()


@lru_cache(maxsize=64)
def settling(dynamics: Dynamics, method: str | None) -> Update:
    """One Newton step on the algebraic variables of each stage of that."""
    builder = _Builder(dynamics, with_slopes=False, settling=True)
    if method:
        builder.substep(method)
    else:
        builder.reading()
    return builder.newton_step()


@lru_cache(maxsize=64)
def compiled(dynamics: Dynamics, method: str | None) -> Addresses:
    """Their machine code, which works on one vector of runs."""
    wanted = {"sdc_values": updates(dynamics, method, False), "sdc_slopes": updates(dynamics, method, True)}
    if dynamics.algebraics:
        wanted["sdc_settling"] = settling(dynamics, method)
    find = machine_code.load(emit.module(wanted, stride=WIDTH)).get_function_address
    return Addresses(find("sdc_settling") if dynamics.algebraics else 0, find("sdc_values"), find("sdc_slopes"))


class _Builder:
    """Builds one update. A quantity is a matrix, with its value in the first column and any slopes after that."""

    def __init__(self, dynamics: Dynamics, with_slopes: bool, settling: bool = False) -> None:
        rows = dynamics.rows
        self.dynamics = dynamics
        self.with_slopes = with_slopes
        self.settling = settling
        self.block = ca.SX.sym("block", rows.slopes.stop if with_slopes else rows.moving.stop)
        self.x = take(self.block, list(rows.state))
        self.given = take(self.block, list(rows.held)), take(self.block, list(rows.constants))
        self.guesses = take(self.block, list(rows.algebraic))
        #: Each stage's algebraic variables as it uses them, and as a settling update leaves them.
        self.used: list[ca.SX] = []
        self.improved: list[ca.SX] = []
        self.approximate = [self.x, *self.given]

    def reading(self) -> Update:
        rows = self.dynamics.rows
        values, slopes = self.dynamics.variables(self.x, self._algebraic(self.x), *self.given)
        if not self.with_slopes:
            return self._update(values, [*rows.values])
        return self._update(ca.vertcat(values, *slopes.nonzeros()), [*rows.values, *rows.read_slopes])

    def substep(self, method: str) -> Update:
        dynamics = self.dynamics
        rows = dynamics.rows
        length = self.block[rows.length.start]
        start = self.x
        if self.with_slopes:
            so_far = ca.reshape(take(self.block, list(rows.slopes)), dynamics.columns, dynamics.states).T
            start = ca.horzcat(self.x, so_far + ca.SX.eye(dynamics.columns)[: dynamics.states, :])
        if method == methods.RK4:
            change = methods.rk4(self._rates, start, length)
        else:
            change = methods.rosenbrock(self._rates, self._solver(start, length / 2), start, length)
        if not self.with_slopes:
            return self._update(self.x + change, [*rows.state])
        slopes = ca.vec((so_far + change[:, 1:]).T)
        return self._update(ca.vertcat(self.x + change[:, 0], slopes), [*rows.state, *rows.slopes])

    def newton_step(self) -> Update:
        """Of the stages that have been built."""
        rows = self.dynamics.rows
        improved = ca.vertcat(*self.improved)
        moving = ca.sumsqr(improved - take(self.guesses, slice(improved.numel()))) > 0
        return self._update(ca.vertcat(improved, moving), [*rows.algebraic[: improved.numel()], *rows.moving])

    def _rates(self, stage: ca.SX) -> ca.SX:
        x = stage[:, 0]
        self.approximate.append(x)
        rates, jacobian = self.dynamics.rates(x, self._algebraic(x), *self.given)
        return ca.horzcat(rates, self._chained(jacobian, stage)) if self.with_slopes else rates

    def _solver(self, start: ca.SX, factor: ca.SX) -> Callable[[ca.SX], ca.SX]:
        """Applies (I − factor × J)⁻¹, and differentiates J too. It is first called after the first stage."""
        dynamics = self.dynamics

        @cache
        def inverse() -> Callable[[ca.SX], ca.SX]:
            jacobian = dynamics.rates(self.x, self.used[0], *self.given)[1][:, : dynamics.states]
            solve, pivots = factorised(ca.SX.eye(dynamics.states) - factor * jacobian)
            self.approximate += pivots
            return solve

        def solve(right: ca.SX) -> ca.SX:
            value = inverse()(right[:, 0])
            if not self.with_slopes:
                return value
            bending = dynamics.bending(self.x, self.used[0], *self.given, factor * value)
            slopes = right[:, 1:] + self._chained(bending, start)
            return ca.horzcat(value, *map(inverse(), ca.horzsplit(slopes)))

        return solve

    def _chained(self, jacobian: ca.SX, stage: ca.SX) -> ca.SX:
        """The slopes of something with this Jacobian at a stage."""
        states = self.dynamics.states
        return jacobian[:, :states] @ stage[:, 1:] + ca.horzcat(ca.SX(states, states), jacobian[:, states:])

    def _algebraic(self, x: ca.SX) -> ca.SX:
        """Those of the next stage."""
        count = self.dynamics.algebraics
        guess = take(self.guesses, slice(len(self.used) * count, (len(self.used) + 1) * count))
        used = guess
        if count:
            residuals, jacobian = self.dynamics.algebra(x, guess, *self.given)
            step = -ca.solve(jacobian, residuals)
            used = self._damped(x, guess, jacobian, step) if self.settling else guess + step
            self.approximate.append(used)
        self.used.append(used)
        return used

    def _damped(self, x: ca.SX, guess: ca.SX, jacobian: ca.SX, step: ca.SX) -> ca.SX:
        """The longest share of a step that shortens the next one. A lost stage starts from the one before."""
        sizes = ca.fabs(guess) + self.dynamics.least_sizes
        length = ca.sumsqr(step / sizes)
        share = ca.SX(1e-3)
        for trial in (0.02, 0.2, 1.0):
            following = ca.solve(jacobian, self.dynamics.algebra(x, guess + trial * step, *self.given)[0])
            share = ca.if_else(ca.sumsqr(following / sizes) <= (1 - trial / 4) * length, trial, share)
        moved = ca.if_else(length < np.inf, guess + share * step, self.improved[-1] if self.improved else guess)
        converged = length <= CONVERGED**2
        self.improved.append(ca.if_else(converged, guess, moved))
        return ca.if_else(converged, guess + step, moved)

    def _update(self, values: ca.SX, rows: list[int]) -> Update:
        approximate = ca.vertcat(values, *self.approximate)
        results = ca.cse([ca.densify(values), ca.densify(approximate)])
        return Update(ca.Function("update", [self.block], results), rows)

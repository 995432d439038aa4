"""Steady states: which variables are solved for, and finding them from a poor guess."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice

import casadi as ca
import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.model import sizing
from sdc.model.equations import ROLES, Model, take
from sdc.model.steady import roots
from sdc.model.steady.crossing import Crossing
from sdc.model.symbolic import kinks
from sdc.model.symbolic.buffered import Buffered, Scattered

NO_STEADY_STATE = "no steady state"


class SteadyStateSystem:
    """The square system that defines a plant's steady state once the variables in `named` are given.

    The unknowns are the states, the algebraic variables and the inputs left unnamed. The knowns are the other
    inputs, the disturbances, the parameters, and the targets of the named states, algebraics and outputs.
    `function` maps (unknown, known) to the residuals and to all of the model's variables.
    """

    def __init__(self, model: Model, named: Iterable[str]) -> None:
        named = {model.variable(name, "the operating point").name for name in named}
        pinned = [name for name in model.names("state", "algebraic", "output") if name in named]
        free = [name for name in model.names("input") if name not in named]
        _check_count(pinned, free)
        self.model = model
        self.unknowns = (*model.names("state", "algebraic"), *free)
        given = [name for name in model.names("input", "disturbance", "parameter") if name not in free]
        self.knowns = (*given, *pinned)

        argument, rates, residuals, outputs = model.symbols()
        variables = ca.vertcat(argument, outputs)
        targets = ca.SX.sym("target", len(pinned))
        unknown = take(argument, [model.index[name] for name in self.unknowns])
        known = ca.vertcat(take(argument, [model.index[name] for name in given]), targets)
        residual = ca.vertcat(rates, residuals, take(variables, [model.index[name] for name in pinned]) - targets)
        jacobian = ca.jacobian(residual, unknown)
        _check_structure(jacobian.sparsity(), self.unknowns)
        self.function = ca.Function("balance", [unknown, known], [residual, variables])
        self._newton = Scattered(ca.Function("newton", [unknown, known], [residual, jacobian]))
        self._variables = Buffered(ca.Function("variables", [unknown, known], [ca.densify(variables)]))

        solved = [model.variable(name) for name in self.unknowns]
        self.guess = np.array([variable.value for variable in solved])
        self.floor = np.where(self.guess == 0, 1e-3, 1e-3 * np.abs(self.guess))
        # A solved input may leave its bounds, so that the error can say what it would take.
        open_ended = (-np.inf, np.inf)
        bounds = [open_ended if variable.role == "input" else variable.bounds for variable in solved]
        self.lower, self.upper = np.reshape(bounds, (-1, 2)).T
        self._given = [model.variable(name) for name in self.knowns]
        self._given_rows = [model.index[name] for name in self.knowns]
        # Any other input has been checked against its bounds when it was given.
        self._unchecked = [model.variable(name) for name in dict.fromkeys([*free, *model.sized])]
        self._bounded = [v for v in model.variables[model.size :] if np.isfinite(v.bounds).any()]

    @cached_property
    def crossing(self) -> Crossing | None:
        """The same equations with their kinks rounded, if they have any."""
        arguments = self.function.sx_in()
        residual = ca.Function("residual", arguments, [self.function(*arguments)[0]])
        return Crossing(residual, self.model.span["state"].stop, self.floor) if kinks.has_kinks(residual) else None

    def known(self, values: Mapping[str, float | str]) -> Array:
        """The vector of knowns: `values` where named, and the plant's nominal values elsewhere."""
        return np.array([v.number(values[v.name]) if v.name in values else v.value for v in self._given])

    def system(self, known: Array) -> roots.System:
        """The equations in the unknowns alone."""

        def evaluate(unknown: Array) -> tuple[Array, Array]:
            residual, jacobian = self._newton(unknown, known)
            return residual[:, 0], jacobian

        return roots.System(evaluate, self.floor, self.lower, self.upper)

    def solve(self, known: Array, guess: Array | None = None, patience: int | None = None) -> Array:
        """Find the unknowns, in at most `patience` attempts.

        A root that keeps the guess's signs, or that the guess points straight at, is preferred to any other.
        """
        start = np.array(self.guess if guess is None else guess)
        if not len(start):
            return start
        for name, value in zip(self.knowns, known, strict=True):
            if name in self.unknowns:
                start[self.unknowns.index(name)] = value
        system = self.system(known)
        other = None
        with np.errstate(all="ignore"):
            for attempt, root in enumerate(islice(self._attempts(system, start, known), patience)):
                if system.is_root(root):
                    if (root * np.sign(start) >= -1e-6 * self.floor).all() or roots.points_at(system, start, root):
                        return root
                    other = root if other is None else other
                if other is not None and attempt >= 1:
                    break
        if other is not None:
            return other
        fmu = " Its FMU may also fail there, which plant.rates() shows as NaN." if self.model.programs else ""
        raise SolverError(
            f"No steady state of {self.model.name!r} was found. Check that one exists at these values, "
            f"and give the states and algebraic variables better guesses.{fmu}",
            NO_STEADY_STATE,
        )

    def crossed(self, start: Array, known: Array) -> Array | None:
        """The root that `relaxation` leads to across the kinks, if it finds one."""
        root, system = self.crossing.root(start, known, 2) if self.crossing else None, self.system(known)
        if root is None or system.is_root(root):
            return root
        root = roots.newton(system, root)
        return root if system.is_root(root) else None

    def variables(self, unknown: Array, known: Array) -> Array:
        """All of the model's variables at a root."""
        values = self._variables(unknown, known)[0][:, 0].copy()
        if not np.isfinite(values).all():
            name = self.model.variables[int(np.argmin(np.isfinite(values)))].name
            raise SolverError(f"{name!r} is not finite at the steady state. Check its equation.", NO_STEADY_STATE)
        values[self._given_rows] = known
        for variable in self._unchecked:
            _, low, high = sizing.limits_at(self.model, variable.name, values)
            row = self.model.index[variable.name]
            nearest = min(max(values[row], low), high)
            if abs(values[row] - nearest) > 1e-9 * max(abs(nearest), abs(variable.value)):
                raise SolverError(
                    f"This operating point needs {variable.name} = {values[row]:g}, outside its bounds of "
                    f"{low:g} to {high:g}. Move the operating point or widen the bounds.",
                    "steady input outside its bounds",
                )
            values[row] = nearest
        for variable in self._bounded:
            (low, high), value = variable.bounds, values[self.model.index[variable.name]]
            if not low - 1e-9 * max(abs(low), 1e-3) <= value <= high + 1e-9 * max(abs(high), 1e-3):
                raise SolverError(
                    f"At this steady state {variable.name} = {value:g}, outside its bounds of {low:g} to {high:g}. "
                    "Move the operating point or widen the bounds.",
                    NO_STEADY_STATE,
                )
        return values

    def at(self, values: Mapping[str, float | str]) -> Array:
        """All of the model's variables at the steady state that `values` give."""
        known = self.known(values)
        return self.variables(self.solve(known), known)

    def _attempts(self, system: roots.System, start: Array, known: Array) -> Iterator[Array]:
        states = self.model.span["state"].stop
        rng = np.random.default_rng(0)
        guess = start
        on_kink = self.crossing and kinks.sides(lambda x: system.evaluate(x)[1], start, len(start))
        if on_kink and (root := self.crossed(start, known)) is not None:
            yield root
        for std in (0.1, 0.5, 1.0, 2.0, 3.0, 3.0):
            yield roots.newton(system, guess)
            root = self.crossed(guess, known) if guess is start and not on_kink else None
            if root is not None or states:
                yield roots.newton(system, roots.relax(system, guess, states)) if root is None else root
            yield roots.newton(system, roots.least_squares(system, guess))
            moved = np.where(start == 0, 1.0, start) * np.exp(std * rng.standard_normal(len(start)))
            guess = system.inside(start, moved - start)


def rates_at(model: Model, values: Mapping[str, float | str]) -> dict[str, float]:
    """The states' derivatives at these values, with the algebraic variables solved for unless all are given."""
    point, z = model.defaults(), model.span["algebraic"]
    for name, value in values.items():
        variable = model.variable(name, "rates()", ROLES[:-1])
        number = variable.number(value) if variable.options else checks.number(value, f"The value of {name!r}")
        point[model.index[name]] = number
    if not set(model.names("algebraic")) <= set(values):
        # At one instant, the algebraic variables are the steady state of a plant whose states are parameters.
        argument, _, residuals, _ = model.symbols()
        order = [*range(z.start, z.stop), *range(z.start), *range(z.stop, model.size)]
        variables = [replace(model.variables[i], value=point[i]) for i in order]
        variables = [v if v.role == "algebraic" else replace(v, role="parameter") for v in variables]
        function = ca.Function("instant", [take(argument, order)], [ca.SX(0, 1), residuals, ca.SX(0, 1)])
        try:
            point[order] = SteadyStateSystem(Model(model.name, "", tuple(variables), function), ()).at({})
        except (InputError, SolverError):
            raise SolverError(
                f"The algebraic equations of {model.name!r} could not be solved at this point. Check that they "
                "determine the algebraic variables there, and give those better guesses.",
                "no algebraic solution",
            ) from None
    return dict(zip(model.names("state"), model.function(point)[0].full().ravel().tolist(), strict=True))


def _check_count(pinned: list[str], free: list[str]) -> None:
    if len(free) > len(pinned):
        raise InputError(
            f"The operating point is under-determined: {', '.join(map(repr, free))} must be solved for, with "
            f"{len(pinned)} states or outputs fixed. Give each input a value, or fix a state or output in its place."
        )
    if len(free) < len(pinned):
        raise InputError(
            f"The operating point is over-determined: it fixes {', '.join(map(repr, pinned))}, with {len(free)} "
            "inputs left to solve for. Leave one input unnamed for each state or output that you fix."
        )


def _check_structure(pattern: ca.Sparsity, unknowns: tuple[str, ...]) -> None:
    rank = ca.sprank(pattern)
    if rank < len(unknowns):
        ones = ca.DM(pattern, 1)
        others = ([j for j in range(len(unknowns)) if j != i] for i in range(len(unknowns)))
        loose = [name for name, rest in zip(unknowns, others, strict=True) if ca.sprank(ones[:, rest]) == rank]
        raise InputError(
            f"The operating point is under-determined: no steady-state equation settles {', '.join(map(repr, loose))}. "
            "If the plant integrates, fix that state and leave an input unnamed, to be solved for. "
            "A running total has no steady state, so leave it out of the plant."
        )

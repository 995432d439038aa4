"""A plant's equations in frozen form, which can be sent to other processes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.symbolic import foreign

Role = Literal["state", "algebraic", "input", "disturbance", "parameter", "output"]
ROLES: tuple[Role, ...] = ("state", "algebraic", "input", "disturbance", "parameter", "output")

# From 3.8 on, CasADi prints a long notice at np.exp(symbol). Mode -1 differs from its default only in being silent.
if hasattr(ca.GlobalOptions, "getNumpyMode") and ca.GlobalOptions.getNumpyMode() == 0:
    ca.GlobalOptions.setNumpyMode(-1)


@dataclass(frozen=True)
class Variable:
    """A named quantity. `value` is the nominal value of what is given, and the guess for what is solved for."""

    name: str
    role: Role
    value: float = 0.0
    unit: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    max_rate: float = math.inf
    delay: float = 0.0
    options: tuple[str, ...] = ()
    backlash: float = 0.0
    stiction: float = 0.0

    def number(self, value: Any) -> float:
        """Check a value given for this variable. A named option becomes its position."""
        if self.options:
            return float(self.options.index(checks.known(value, self.options, "option", repr(self.name))))
        number = checks.number(value, f"The value of {self.name!r}")
        if not self.bounds[0] <= number <= self.bounds[1]:
            raise InputError(
                f"{self.name!r} cannot be {number:g}: its bounds are {self.bounds[0]:g} to {self.bounds[1]:g}. "
                "Stay within them, or widen them in the plant."
            )
        return number


@dataclass(frozen=True, eq=False)
class DeadTimes:
    """A plant's equations, cut open at each dead time: delayed[j](t) = source[j](t − time[j]).

    `function` maps the model's argument and the delayed signals to the derivatives, the residuals, the outputs and
    the sources. A source holds no delayed signal but earlier ones. `times` maps the argument to the dead times, and
    reads only parameters. `labels` name the dead times in messages.
    """

    labels: tuple[str, ...]
    function: ca.Function
    times: ca.Function


@dataclass(frozen=True)
class Sizing:
    """The rate, the bounds, the backlash and the stiction of an input, where some of them are formulas.

    `function` maps the values of `parameters` to [rate, lower bound, upper bound]. `reads` has the parameters of each
    formula, under "max_rate", "lower", "upper", "backlash" or "stiction". If either of the last two is a formula,
    `play` maps the same values to both.
    """

    parameters: tuple[str, ...]
    function: ca.Function
    reads: Mapping[str, tuple[str, ...]]
    play: ca.Function | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """Variables sorted by role, then by declaration, and one function over all of them but the outputs.

    `function` maps the vector [states, algebraics, inputs, disturbances, parameters] to the states' derivatives,
    the algebraic residuals and the outputs. It takes every dead time as zero, which is exact at a steady state.
    What follows the plant in time must read `dead_times` and the inputs' delays, or refuse them.
    A bound or rate that is a formula is open in its Variable, so what keeps those must read `sized`, or refuse it.
    `remarks` say why a name of an imported model is missing or cannot be set, each as the rest of a sentence.
    """

    name: str
    time_unit: str
    variables: tuple[Variable, ...]
    function: ca.Function
    dead_times: DeadTimes | None = None
    sized: Mapping[str, Sizing] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def index(self) -> dict[str, int]:
        """The position of every variable."""
        return {variable.name: i for i, variable in enumerate(self.variables)}

    @cached_property
    def span(self) -> dict[Role, slice]:
        """The positions of each role's variables."""
        ends = np.cumsum([len(self.names(role)) for role in ROLES]).tolist()
        return {role: slice(start, end) for role, start, end in zip(ROLES, [0, *ends], ends, strict=False)}

    @cached_property
    def programs(self) -> list[foreign.Program]:
        """The FMUs that its equations call."""
        return foreign.programs(self.function)

    @property
    def size(self) -> int:
        """The length of `function`'s argument."""
        return self.span["output"].start

    @property
    def units(self) -> dict[str, str]:
        """The unit of each variable that has one."""
        return {variable.name: variable.unit for variable in self.variables if variable.unit}

    def names(self, *roles: Role) -> tuple[str, ...]:
        """The names of the variables in these roles, or of all."""
        return tuple(variable.name for variable in self.variables if not roles or variable.role in roles)

    def defaults(self) -> Array:
        """The nominal values and guesses, as an argument for `function`."""
        return np.array([variable.value for variable in self.variables[: self.size]])

    def variable(self, name: Any, where: str = "", roles: Collection[Role] = ROLES) -> Variable:
        """Look up a name that the user wrote in `where`, which takes only these roles."""
        if name not in self.index:
            self.refuse_remarked(name, where)
            checks.known(name, self.names(*roles), "variable", where)
        variable = self.variables[self.index[name]]
        if variable.role not in roles:
            self.refuse_remarked(name, where)
            raise InputError(
                f"{name!r} is declared by plant.{variable.role}(), but {where} takes only: {', '.join(roles)}. "
                f"Choose from: {', '.join(self.names(*roles)) or 'none declared'}."
            )
        return variable

    def refuse_remarked(self, name: Any, where: str) -> None:
        """Raise the remark on a name, if it has one."""
        if name in self.remarks:
            raise InputError(f"{name!r}{f' in {where}' if where else ''} {self.remarks[name]}")

    def undecided(self, decided: Collection[str]) -> list[str]:
        """A note for each choice that is not among these decisions, and so keeps its first option."""
        return [
            f"The choice {v.name!r} is not in decisions=, so it stays at its first option, {v.options[0]!r}."
            for v in self.variables
            if len(v.options) > 1 and v.name not in decided
        ]

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """A fresh symbolic argument, with the derivatives, residuals and outputs in terms of it."""
        argument = ca.SX.sym("w", self.size)
        rates, residuals, outputs = self.function(argument)
        return argument, rates, residuals, outputs


def take(vector: ca.SX, rows: slice | list[int]) -> ca.SX:
    """Rows of a symbolic column, as a column even if there are none."""
    entries = vector.elements()
    return ca.vertcat(ca.SX(0, 1), *(entries[rows] if isinstance(rows, slice) else (entries[i] for i in rows)))

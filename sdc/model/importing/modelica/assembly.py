"""A flat Modelica model as a plant.

What der() acts on is a state. Each other variable is an output if its equation can be solved for it, and otherwise an
algebraic variable. A parameter that is a formula of others is an output too, so that it follows them in a study.
"""

import math
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca

from sdc import checks
from sdc.errors import InputError
from sdc.model.builder import PlantBuilder
from sdc.model.importing import sorting
from sdc.model.importing.modelica import classes, limits
from sdc.model.importing.modelica.classes import refused
from sdc.model.importing.modelica.expressions import Evaluator
from sdc.model.importing.modelica.flattening import Flat, flatten, is_input, located
from sdc.model.importing.modelica.instances import Instance, Scalar
from sdc.model.vectors import stack


def fill(plant: PlantBuilder, path: Any, model: str, disturbances: Sequence[str]) -> None:
    """Declare the model's variables and equations on an empty plant."""
    paths = [path] if isinstance(path, str | os.PathLike) else checks.sequence(path, "path=")
    if not isinstance(model, str) or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError('from_modelica() takes a path and a name, as in from_modelica("tanks.mo", "TwoTanks").')
    disturbances = checks.sequence(disturbances, "disturbances=")
    with limits.counting():
        cls = _find_model([Path(each) for each in paths], model)
        evaluator = Evaluator()
        with located(model):
            assembly = _Assembly(plant, evaluator, flatten(Instance(evaluator.reader, cls), evaluator))
        assembly.declare(disturbances)


def _find_model(paths: list[Path], model: str) -> Any:
    cls = classes.model(classes.load(paths), model)
    if cls.type not in ("model", "block", "class") or cls.partial:
        what = "partial" if cls.partial else f"a {cls.type}"
        raise InputError(f"{model} is {what}. Name a complete model, such as one within it or one that extends it.")
    return cls


class _Assembly:
    """`known` maps each of the model's symbols, by its hash, to the plant's expression for it."""

    def __init__(self, plant: PlantBuilder, evaluator: Evaluator, flat: Flat) -> None:
        self.plant, self.evaluator, self.flat = plant, evaluator, flat
        scalars = [s for s in flat.scalars if "constant" not in s.prefixes and s.kind != "String"]
        for scalar in scalars:
            evaluator.of(scalar)
        self.values = {s: evaluator.binding(s) for s in scalars if not s.varies}
        self.nominal = {s: evaluator.number(value, fixing=False) for s, value in self.values.items()}
        self.inputs = [s for s in scalars if is_input(s)]
        self.states = [s for s in scalars if s in evaluator.rates]
        self.others = [s for s in scalars if s.varies and not is_input(s) and s not in evaluator.rates]
        #: The min and max that are formulas of parameters, and so move with them in a study.
        self.moving: dict[tuple[Scalar, str], ca.SX] = {}
        self.attributes = {s: self._attributes(s) for s in scalars}
        self.known: dict[int, ca.SX] = {}
        self._take_initial()

    def declare(self, disturbances: Sequence[str]) -> None:
        plant, rates = self.plant, self.evaluator.rates
        fixed = {s for s in self.values if s in self.evaluator.structural or s.kind in ("Boolean", "enumeration")}
        free = [s for s, value in self.values.items() if s not in fixed and self._is_number(value, fixed)]
        names = [scalar.name for scalar in (*self.inputs, *free)]
        for name in disturbances:
            checks.known(name, dict.fromkeys([*names, *map(_array, names)]), "input or parameter", "disturbances=")
        self.known = {scalar.symbol.element_hash(): ca.SX(self.nominal[scalar]) for scalar in fixed}
        for scalar in (*self.states, *self.inputs, *free):
            disturbing = scalar.name in disturbances or _array(scalar.name) in disturbances
            role = "state" if scalar in rates else "input" if scalar.varies else "parameter"
            self._declare(scalar, "disturbance" if disturbing else role)

        unknowns = [*(s.symbol for s in self.others), *(rates[s] for s in self.states)]
        # A variable with a start value is the better one to iterate on, and a derivative the worse.
        reluctance = [2 if "start" in self.attributes[s] else 1 for s in self.others] + [0] * len(self.states)
        result = sorting.sort(self.flat.residuals, unknowns, reluctance, self._safe)
        if isinstance(result, sorting.Singular):
            raise self._unsolvable(result, unknowns)
        for j in sorted(result.implicit):
            if j < len(self.others):
                self._declare(self.others[j], "algebraic")
            else:
                self.known[unknowns[j].element_hash()] = plant.algebraic(unknowns[j].name(), 0.0)
        derived = [s for s in self.values if s not in fixed and s not in free]
        self._define([(s.symbol, self.values[s]) for s in derived] + [(unknowns[j], e) for j, e in result.solved])

        for scalar in self.states:
            plant.ode(plant[scalar.name], self._ours(rates[scalar]))
        for residual in result.residuals:
            plant._residuals.append(plant._checked(self._ours(residual), "An equation of the model"))
        for scalar in (*self.others, *derived):
            if scalar.name not in plant:
                unit, bounds = self.attributes[scalar].get("unit", ""), self._bounds(scalar)
                plant._add_output(scalar.name, self._ours(scalar.symbol), unit, None, bounds)
        for (scalar, side), end in self.moving.items():
            name, unit = scalar.name, self.attributes[scalar].get("unit", "")
            label, room = (f"{name} above its min", 1) if side == "min" else (f"{name} below its max", -1)
            plant._add_output(label, self._ours(room * (scalar.symbol - end)), unit, None, (0, None))
        for name, value in self.flat.assertions.items():
            plant.output(name, self._ours(value))
        for scalar in self.attributes:
            if scalar.name in plant and _array(scalar.name) != scalar.name:
                plant._vectors.setdefault(_array(scalar.name), []).append(scalar.name)

    def _attributes(self, scalar: Scalar) -> dict[str, Any]:
        bindings = {name: scalar.attribute(name) for name in ("start", "nominal", "min", "max", "fixed", "unit")}
        if is_input(scalar) and scalar.modifier.value:
            bindings["start"] = scalar.modifier.value
        with located(scalar.name):
            values = {name: self.evaluator.bound(binding) for name, binding in bindings.items() if binding}
            found = {n: v if isinstance(v, str) else self.evaluator.number(v, fixing=False) for n, v in values.items()}
        for side in (side for side in ("min", "max") if side in values and not values[side].is_constant()):
            if is_input(scalar):  # an actuator's bounds are numbers
                self.evaluator.number(values[side])
            else:
                self.moving[scalar, side] = values[side]
        if not scalar.varies and not found.get("fixed", True):
            raise refused(f"{scalar.name}(fixed=false), a parameter that is solved for", "Give it a value.")
        return found

    def _take_initial(self) -> None:
        """A run starts as its study says, so initial values are guesses. der(x) = 0 is what a study does by default."""
        rates = {symbol.element_hash() for symbol in self.evaluator.rates.values()}
        for sides in self.flat.initial:
            left, right = sides if sides[0].is_symbolic() else sides[::-1]
            key = left.element_hash() if left.is_symbolic() else None
            if key in rates and right.is_zero():
                continue
            scalar = self.evaluator.scalars.get(key or 0)
            if scalar is None or not scalar.varies or not self._of_parameters(right):
                raise refused(f"the initial equation {left} = {right}"[:200], "Give initial= to the study instead.")
            self.attributes[scalar] |= {"start": self.evaluator.number(right, fixing=False), "fixed": True}
        if fixed := [s.name for s, given in self.attributes.items() if s.varies and given.get("fixed")]:
            warnings.warn(
                f"The initial values of {', '.join(fixed[:5])}{', ...' if len(fixed) > 5 else ''} are taken as "
                "guesses: a run starts at the steady state, unless the study's initial= gives other values.",
                stacklevel=5,
            )

    def _bounds(self, scalar: Scalar) -> tuple[float, float]:
        given = {name: value for name, value in self.attributes[scalar].items() if (scalar, name) not in self.moving}
        return given.get("min", -math.inf), given.get("max", math.inf)

    def _declare(self, scalar: Scalar, role: Any) -> None:
        given = self.attributes[scalar]
        low, high = given.get("min", -math.inf), given.get("max", math.inf)
        usual = {"input": None, "disturbance": 0.0}.get(role, given.get("nominal", 1.0))
        value = self.nominal.get(scalar, given.get("start", usual))
        if scalar in self.nominal and not low <= self.nominal[scalar] <= high:
            raise InputError(f"The parameter {scalar.name} is {value:g}, outside its min and max. Correct one of them.")
        value = value if value is None else min(max(value, low), high)
        symbol = self.plant._declare(scalar.name, role, None, value, given.get("unit", ""), self._bounds(scalar))
        self.known[scalar.symbol.element_hash()] = symbol

    def _define(self, pending: list[tuple[ca.SX, ca.SX]]) -> None:
        """Give these symbols their expressions, and the delays theirs, each once all that it holds has one."""
        delays = list(self.evaluator.delays)
        loops = []
        while pending or delays:
            count, waiting = len(self.known), []
            for symbol, value in pending:
                if self._ready(value):
                    self.known[symbol.element_hash()] = self._ours(value)
                else:
                    waiting.append((symbol, value))
            for symbol, source, time in delays:
                if self._ready(ca.vertcat(source, time)):
                    self.known[symbol.element_hash()] = self.plant.delayed(self._ours(source), self._ours(time))
            pending, delays = waiting, [delay for delay in delays if not self._ready(delay[0])]
            if len(self.known) == count:  # a delay's source depends on that delay, so it becomes an unknown
                symbol, source, time = delays.pop(0)
                if not self._ready(time):
                    raise refused("a delay() whose time varies", "Make the time a parameter.")
                loops.append((self.plant.algebraic(f"source of {symbol.name()}"), source))
                self.known[symbol.element_hash()] = self.plant.delayed(loops[-1][0], self._ours(time))
        for unknown, source in loops:
            self.plant.equation(unknown - self._ours(source))

    def _ready(self, value: ca.SX) -> bool:
        return all(symbol.element_hash() in self.known for symbol in ca.symvar(value))

    def _ours(self, value: ca.SX) -> ca.SX:
        symbols = ca.symvar(value)
        return ca.Function("ours", [stack(symbols)], [value])(stack([self.known[s.element_hash()] for s in symbols]))

    def _is_number(self, value: ca.SX, fixed: set[Scalar]) -> bool:
        return all(self.evaluator.scalars[symbol.element_hash()] in fixed for symbol in ca.symvar(value))

    def _of_parameters(self, value: ca.SX) -> bool:
        return all(self.evaluator.scalars.get(symbol.element_hash()) in self.values for symbol in ca.symvar(value))

    def _safe(self, coefficient: ca.SX) -> bool:
        return self._of_parameters(coefficient) and self.evaluator.number(coefficient, fixing=False) != 0

    def _unsolvable(self, singular: sorting.Singular, unknowns: list[ca.SX]) -> InputError:
        held = [symbol.name() for symbol in ca.symvar(stack([self.flat.residuals[i] for i in singular.equations]))]
        loose = ", ".join(unknowns[j].name() for j in singular.unknowns[:6])
        count, name = len(self.flat.residuals), self.plant.name
        if count != len(unknowns):
            hint = f"None is left for {loose}." if loose else f"Too many bind {', '.join(held[:6])}."
            return InputError(
                f"The Modelica model {name} has {count} equations for {len(unknowns)} unknowns. {hint} "
                "Check the connections, and declare what comes from outside as an input of the whole model."
            )
        if states := [scalar.name for scalar in self.states if scalar.name in held]:
            return InputError(
                f"The Modelica model {name} has an index above 1: its equations constrain the state"
                f"{'s' if len(states) > 1 else ''} {', '.join(states[:6])} directly. Put a resistance between "
                "capacities that are joined, merge them into one, or differentiate the constraint."
            )
        return InputError(
            f"The Modelica model {name} is singular: no equation is left for {loose}, while too many bind "
            f"{', '.join(held[:6])}. Check the connections and the boundary conditions."
        )


def _array(name: str) -> str:
    """The name of the array that an entry belongs to."""
    return re.sub(r"\[[\d,]+\]$", "", name)

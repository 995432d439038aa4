"""A flat Modelica model as a plant.

What der() acts on is a state. Each other variable is an output if its equation can be solved for it, and otherwise an
algebraic variable. A parameter that is a formula of others is an output too, so that it follows them in a study.
"""

import math
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import casadi as ca

from sdc import checks
from sdc.errors import InputError
from sdc.model.builder import PlantBuilder
from sdc.model.importing import sorting
from sdc.model.importing.modelica import classes, limits, rules, starts
from sdc.model.importing.modelica.expressions import Evaluator
from sdc.model.importing.modelica.flattening import Flat, flatten
from sdc.model.importing.modelica.instances import Instance, Scalar
from sdc.model.importing.modelica.refusals import BeyondSubset, Refusal, explained, located
from sdc.model.importing.modelica.syntax import Class
from sdc.model.importing.modelica.values import converted
from sdc.model.vectors import stack

#: The attributes that bear on a plant, with their types. None stands for the variable's own.
_ATTRIBUTES = {"start": None, "nominal": "Real", "min": None, "max": None, "fixed": "Boolean", "unit": "String"}


def fill(plant: PlantBuilder, path: Any, model: str, disturbances: Sequence[str]) -> None:
    """Declare the model's variables and equations on an empty plant."""
    paths = [path] if isinstance(path, str | os.PathLike) else checks.sequence(path, "path=")
    if not isinstance(model, str) or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError('from_modelica() takes a path and a name, as in from_modelica("tanks.mo", "TwoTanks").')
    disturbances = checks.sequence(disturbances, "disturbances=")
    with limits.counting(), explained(model):
        cls = _find_model([Path(each) for each in paths], model)
        evaluator = Evaluator()
        with located(None):
            assembly = _Assembly(plant, evaluator, flatten(Instance(evaluator, cls), evaluator))
        names = [scalar.name for scalar in (*assembly.inputs, *assembly.free)]
        for name in disturbances:
            checks.known(name, dict.fromkeys([*names, *map(_array, names)]), "input or parameter", "disturbances=")
        with located(cls.place):
            assembly.declare(disturbances)
    assembly.warn_of_initial_values()


def _find_model(paths: list[Path], model: str) -> Class:
    try:
        cls = classes.model(classes.load(paths), model)
    except RecursionError:
        raise Refusal("a package is defined by itself. Break the circle.") from None
    with located(cls.place):
        partial = rules.is_partial(rules.resolve(cls))
    if cls.kind not in ("model", "block", "class") or partial:
        what = "partial" if partial else f"a {cls.kind}"
        raise InputError(f"{model} is {what}. Name a complete model, such as one within it or one that extends it.")
    return cls


class _Assembly:
    """`known` maps each of the model's symbols, by its hash, to the plant's expression for it."""

    def __init__(self, plant: PlantBuilder, evaluator: Evaluator, flat: Flat) -> None:
        self.plant = plant
        self.evaluator = evaluator
        self.flat = flat
        scalars = [s for s in flat.scalars if "constant" not in s.prefixes and s.kind != "String"]
        for scalar in scalars:
            evaluator.of(scalar)
        self._check_constants()
        self.values = {s: evaluator.binding(s).content for s in scalars if not s.varies}
        self.nominal = {scalar: self._find_nominal(scalar) for scalar in self.values}
        self.inputs = [s for s in scalars if s.is_input]
        self.states = [s for s in scalars if s in evaluator.rates]
        self.others = [s for s in scalars if s.varies and not s.is_input and s not in evaluator.rates]
        #: The min and max that are formulas of parameters, and so move with them in a study.
        self.moving: dict[tuple[Scalar, str], ca.SX] = {}
        self.attributes = {scalar: self._read_attributes(scalar) for scalar in scalars}
        for scalar, value in flat.initial.items():  # a run starts as its study says, so these are guesses
            self.attributes[scalar] |= {"start": evaluator.number(value, fixing=False), "fixed": True}
        self.fixed = {s for s in self.values if s in evaluator.structural or s.kind not in ("Real", "Integer")}
        self.free = [s for s, value in self.values.items() if s not in self.fixed and self._is_number(value)]
        self.known = {scalar.symbol.element_hash(): ca.SX(self.nominal[scalar]) for scalar in self.fixed}
        for scalar in (*self.free, *(s for s in self.values if s in self.fixed)):
            self._check_range(scalar)

    def declare(self, disturbances: Sequence[str]) -> None:
        plant = self.plant
        rates = self.evaluator.rates
        unknowns = [*(s.symbol for s in self.others), *(rates[s] for s in self.states)]
        result = self._sort(unknowns)
        self._carry_starts([self.others[j] for j in result.implicit if j < len(self.others)])
        for scalar in (*self.states, *self.inputs, *self.free):
            disturbing = scalar.name in disturbances or _array(scalar.name) in disturbances
            role = "state" if scalar in rates else "input" if scalar.varies else "parameter"
            self._declare(scalar, "disturbance" if disturbing else role)
        for j in sorted(result.implicit):
            if j < len(self.others):
                self._declare(self.others[j], "algebraic")
            else:
                self.known[unknowns[j].element_hash()] = plant.algebraic(unknowns[j].name(), 0.0)
        derived = [s for s in self.values if s.symbol.element_hash() not in self.known]
        self._define([(s.symbol, self.values[s]) for s in derived] + [(unknowns[j], e) for j, e in result.solved])

        for scalar in self.states:
            plant.ode(plant[scalar.name], self._defined(rates[scalar], f"der({scalar.name})", scalar))
        for residual in result.residuals:
            plant._residuals.append(plant._checked(self._defined(residual, "an equation"), "An equation of the model"))
        self._add_outputs([*self.others, *derived])
        for scalar in self.attributes:
            if scalar.name in plant and _array(scalar.name) != scalar.name:
                plant._vectors.setdefault(_array(scalar.name), []).append(scalar.name)

    def warn_of_initial_values(self) -> None:
        if fixed := [s.name for s, given in self.attributes.items() if s.varies and given.get("fixed")]:
            warnings.warn(
                f"The initial values of {', '.join(fixed[:5])}{', ...' if len(fixed) > 5 else ''} are taken as "
                "guesses: a run starts at the steady state, unless the study's initial= gives other values.",
                stacklevel=4,
            )

    def _check_constants(self) -> None:
        """A constant that nothing uses may be beyond the subset, but not wrong."""
        asserted = len(self.evaluator.assertions)
        for scalar in self.flat.scalars:
            if scalar.value and ("constant" in scalar.prefixes or scalar.kind == "String"):
                with located(scalar.place), suppress(BeyondSubset):
                    value = self.evaluator.binding(scalar)
                    if scalar.kind != "String" and (held := ca.symvar(value.content)):
                        raise Refusal(f"the constant {scalar.name} depends on {held[0].name()}. Make it a parameter.")
        del self.evaluator.assertions[asserted:]

    def _find_nominal(self, scalar: Scalar) -> float:
        with located(scalar.value.place if scalar.value else scalar.place, scalar.name):
            value = self.evaluator.number(self.values[scalar], fixing=False)
            if scalar.kind == "Integer" and not value.is_integer():  # as a negative power is
                raise Refusal(f"{scalar.name} is an Integer, and comes to {value:g}. Make it a Real.")
            return value

    def _read_attributes(self, scalar: Scalar) -> dict[str, Any]:
        bindings = {name: scalar.attributes[name] for name in _ATTRIBUTES if name in scalar.attributes}
        if scalar.is_input and scalar.value:
            bindings["start"] = scalar.value
        found = {}
        for name, binding in bindings.items():
            with located(binding.place, scalar.name):
                kind = _ATTRIBUTES[name] or scalar.kind
                value = converted(self.evaluator.bound(binding), kind, f"{scalar.name}.{name}").content
                if binding is scalar.value and not self.evaluator.is_of_parameters(value):
                    raise BeyondSubset("an input of the whole model that is bound to a variable", "Remove 'input'.")
                found[name] = value if kind == "String" else self.evaluator.number(value, fixing=False)
                if name in ("min", "max") and not value.is_constant():
                    if scalar.is_input:  # an actuator's bounds are numbers
                        self.evaluator.number(value)
                    else:
                        self.moving[scalar, name] = value
        return found

    def _check_range(self, scalar: Scalar) -> None:
        value = self.nominal[scalar]
        given = self.attributes[scalar]
        if value < given.get("min", value) or value > given.get("max", value):
            words = f"the parameter {scalar.name} is {value:g}, outside its min and max. Correct one of them."
            raise Refusal(words).at(scalar.value.place if scalar.value else scalar.place)

    def _sort(self, unknowns: list[ca.SX]) -> sorting.Sorted:
        # A variable with a start value is the better one to iterate on, and a derivative the worse.
        reluctance = [2 if "start" in self.attributes[s] else 1 for s in self.others] + [0] * len(self.states)
        result = sorting.sort(self.flat.residuals, unknowns, reluctance, self._safe)
        if isinstance(result, sorting.Singular):
            raise self._explain_singular(result, unknowns)
        for equations, block in result.loops:
            symbols = [unknowns[j] for j in block]
            if sorting.is_dependent([self.flat.residuals[i] for i in equations], symbols, self._usual):
                raise Refusal(
                    f"the equations for {', '.join(symbol.name() for symbol in symbols[:6])} repeat or contradict "
                    "each other. Look for one that is written twice, or for a network without a datum."
                )
        for j in result.implicit:
            if j < len(self.others) and self.others[j].kind != "Real":
                words = f"an implicit equation for {self.others[j].name}, which is not Real"
                raise BeyondSubset(words, "Solve it by hand.").at(self.others[j].place)
        return result

    def _usual(self, symbol: ca.SX) -> float:
        scalar = self.evaluator.scalar_of(symbol)
        if scalar is None:
            return 1.0
        return self.nominal.get(scalar, self.attributes.get(scalar, {}).get("start", 1.0))

    def _carry_starts(self, implicit: list[Scalar]) -> None:
        inputs = {scalar: self.attributes[scalar].get("start") for scalar in self.inputs}
        known = self.nominal | {scalar: value for scalar, value in inputs.items() if value is not None}
        variables = [*self.states, *self.others, *(scalar for scalar in self.inputs if scalar not in known)]
        states = set(self.states)
        guesses = starts.guess(self.flat.residuals, variables, self.attributes, known, states, states | set(implicit))
        for scalar, value in guesses.items():
            self.attributes[scalar]["start"] = value

    def _add_outputs(self, scalars: Sequence[Scalar]) -> None:
        plant = self.plant
        for scalar in scalars:
            if scalar.name not in plant:
                value = self._defined(scalar.symbol, scalar.name, scalar)
                plant._add_output(scalar.name, value, self._unit(scalar), None, self._bounds(scalar))
        for (scalar, side), end in self.moving.items():
            label = f"{scalar.name} above its min" if side == "min" else f"{scalar.name} below its max"
            room = (1 if side == "min" else -1) * (scalar.symbol - end)
            plant._add_output(label, self._ours(room), self._unit(scalar), None, (0, None))
        asserted: dict[str, Any] = {}  # each is infinite wherever it fails
        for name, holds, fatal in self.evaluator.assertions:
            asserted[name] = asserted.get(name, 1) * (1 / holds if fatal else holds)
        for name, value in asserted.items():
            plant.output(name, self._defined(value, name))

    def _unit(self, scalar: Scalar) -> str:
        return self.attributes[scalar].get("unit", "")

    def _bounds(self, scalar: Scalar) -> tuple[float, float]:
        given = {name: value for name, value in self.attributes[scalar].items() if (scalar, name) not in self.moving}
        return given.get("min", -math.inf), given.get("max", math.inf)

    def _declare(self, scalar: Scalar, role: Any) -> None:
        given = self.attributes[scalar]
        usual = {"input": None, "disturbance": 0.0}.get(role, given.get("nominal", 1.0))
        value = self.nominal.get(scalar, given.get("start", usual))
        with located(scalar.place):
            if value is not None:
                value = min(max(value, given.get("min", -math.inf)), given.get("max", math.inf))
            symbol = self.plant._declare(scalar.name, role, None, value, self._unit(scalar), self._bounds(scalar))
        self.known[scalar.symbol.element_hash()] = symbol

    def _define(self, pending: list[tuple[ca.SX, ca.SX]]) -> None:
        """Give these symbols their expressions, and the delays theirs, each once all that it holds has one."""
        delays = list(self.evaluator.delays)
        loops = []
        while pending or delays:
            count = len(self.known)
            waiting = []
            for symbol, value in pending:
                if self._ready(value):
                    self.known[symbol.element_hash()] = self._ours(value)
                else:
                    waiting.append((symbol, value))
            for symbol, source, time in delays:
                if self._ready(ca.vertcat(source, time)):
                    self.known[symbol.element_hash()] = self.plant.delayed(self._ours(source), self._ours(time))
            pending = waiting
            delays = [delay for delay in delays if not self._ready(delay[0])]
            if len(self.known) == count:  # a delay's source depends on that delay, so it becomes an unknown
                symbol, source, time = delays.pop(0)
                if not self._ready(time):
                    raise BeyondSubset("a delay() whose time varies", "Make the time a parameter.")
                loops.append((self.plant.algebraic(f"source of {symbol.name()}"), source))
                self.known[symbol.element_hash()] = self.plant.delayed(loops[-1][0], self._ours(time))
        for unknown, source in loops:
            self.plant.equation(unknown - self._ours(source))

    def _ready(self, value: ca.SX) -> bool:
        return all(symbol.element_hash() in self.known for symbol in ca.symvar(value))

    def _ours(self, value: ca.SX) -> ca.SX:
        symbols = ca.symvar(value)
        return ca.Function("ours", [stack(symbols)], [value])(stack([self.known[s.element_hash()] for s in symbols]))

    def _defined(self, value: ca.SX, what: str, scalar: Scalar | None = None) -> ca.SX:
        """The plant's expression, unless a constant in it is no number."""
        ours = self._ours(value)
        tape = ca.Function("tape", ca.symvar(ours), [ours])
        constants = (k for k in range(tape.n_instructions()) if tape.instruction_id(k) == ca.OP_CONST)
        if any(math.isnan(tape.instruction_constant(k)) for k in constants):
            with located(scalar.place if scalar else None):
                raise Refusal(f"{what} is undefined: it divides by zero, or takes a function outside its domain.")
        return ours

    def _is_number(self, value: ca.SX) -> bool:
        return all(self.evaluator.scalar_of(symbol) in self.fixed for symbol in ca.symvar(value))

    def _safe(self, coefficient: ca.SX) -> bool:
        return self.evaluator.is_of_parameters(coefficient) and self.evaluator.number(coefficient, fixing=False) != 0

    def _explain_singular(self, singular: sorting.Singular, unknowns: list[ca.SX]) -> Refusal:
        held = [symbol.name() for symbol in ca.symvar(stack([self.flat.residuals[i] for i in singular.equations]))]
        loose = ", ".join(unknowns[j].name() for j in singular.unknowns[:6])
        count = len(self.flat.residuals)
        if count != len(unknowns):
            hint = f"None is left for {loose}." if loose else f"Too many bind {', '.join(held[:6])}."
            return Refusal(
                f"it has {count} equations for {len(unknowns)} unknowns. {hint} "
                "Check the connections, and declare what comes from outside as an input of the whole model."
            )
        if states := [scalar.name for scalar in self.states if scalar.name in held]:
            return BeyondSubset(
                f"an index above 1, by equations that constrain {', '.join(states[:6])} directly",
                "Put a resistance between capacities that are joined, merge them, or differentiate the constraint.",
            )
        return Refusal(
            f"it is singular: no equation is left for {loose}, while too many bind {', '.join(held[:6])}. "
            "Check the connections and the boundary conditions."
        )


def _array(name: str) -> str:
    """The name of the array that an entry belongs to."""
    return re.sub(r"\[[\d,]+\]$", "", name)

"""The CasADi symbols of a Modelica model's components, with what is learnt about them as equations are written out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import casadi as ca

from sdc import sizes
from sdc.model.importing.modelica import limits
from sdc.model.importing.modelica.instances import Dimension, Instance, Scalar
from sdc.model.importing.modelica.modifiers import ArrayEntry, Binding, Scope
from sdc.model.importing.modelica.refusals import BeyondSubset, Refusal, Unswitchable, located
from sdc.model.importing.modelica.syntax import Call, Index
from sdc.model.importing.modelica.values import Value, converted, describe, each, shape

T = TypeVar("T")


class Assertion(NamedTuple):
    name: str
    holds: ca.SX
    fatal: bool = True


@dataclass(frozen=True)
class Unset:
    """A variable of an algorithm that has no value yet, or has this `value` only where it is `given`."""

    name: str
    value: Value | None = None
    given: Any = 0


class Symbols(ABC):
    """`structural` are the parameters that a size, a range or a condition on a component has used, and so has fixed.

    `rates` has the symbol of each der(x), and `delays` has (symbol, source, time) for each delay(). `solved` has what
    an initial section gives to a parameter with fixed=false. `guard` is the condition under which the present branch
    is taken, if that can change.
    """

    def __init__(self) -> None:
        self.scalars: dict[int, Scalar] = {}
        self.structural: set[Scalar] = set()
        self.rates: dict[Scalar, ca.SX] = {}
        self.delays: list[tuple[ca.SX, ca.SX, ca.SX]] = []
        self.assertions: list[Assertion] = []
        self.solved: dict[Scalar, Value] = {}
        self.packages: dict[int, Instance] = {}
        self.guard: ca.SX | None = None
        # Each binding is worked out once: every entry of an array asks for it, and so does every use of a constant.
        self._bound: dict[tuple[int, ...], tuple[Binding, Any]] = {}
        self._nominal: dict[tuple[Scalar, bool], float] = {}

    @abstractmethod
    def value(self, node: Any, scope: Scope) -> Any:
        """What an expression stands for."""

    @abstractmethod
    def call(self, node: Call, scope: Scope) -> list[Any]:
        """A function's results."""

    @abstractmethod
    def dimension(self, node: Any, scope: Scope) -> Dimension:
        """A size as it is declared."""

    @abstractmethod
    def iterations(self, indices: Sequence[Index], scope: Scope) -> Iterator[Scope]:
        """The scope of each pass of a loop."""

    def of(self, component: Any) -> Any:
        """What stands for a component in an expression: its symbol, or its value if that is settled."""
        if component is None:
            raise Refusal("a component is used whose condition is false. Such a one can only be connected.")
        if isinstance(component, Unset):
            return self._read_unset(component)
        if not isinstance(component, Scalar):
            return component
        if "constant" in component.prefixes or component.kind == "String":
            return self.binding(component)
        self.scalars[component.symbol.element_hash()] = component
        return Value(component.kind, component.symbol)

    def scalar_of(self, expression: ca.SX) -> Scalar | None:
        """The component whose very symbol an expression is."""
        return self.scalars.get(expression.element_hash()) if expression.is_symbolic() else None

    def bound(self, binding: Binding) -> Any:
        key = (id(binding.expression), id(binding.scope))
        with located(binding.place):
            if key not in self._bound:
                limits.note_progress()
                with self._guarded(None):
                    self._bound[key] = (binding, self.value(binding.expression, binding.scope))  # keeps the ids in use
            value = self._bound[key][1]
            taken_apart = False
            for part in binding.path:
                if isinstance(part, str):
                    value = self._member(value, part)
                elif shape(value) or part.own or taken_apart:  # tools take a scalar for all, even without `each`
                    value = _entry(value, part)
                    taken_apart = True
            return value

    def binding(self, scalar: Scalar) -> Value:
        """A parameter's value, in terms of other parameters."""
        if scalar in self.solved:
            return self.solved[scalar]
        binding = scalar.value
        with located(binding.place if binding else scalar.place):
            if self.is_solved_for(scalar):
                raise BeyondSubset(f"{scalar.name}(fixed=false), a parameter that is solved for", "Give it a value.")
            if binding is None and "constant" not in scalar.prefixes:
                binding = scalar.attributes.get("start")
            if scalar.value is None and scalar.varies:
                raise BeyondSubset(f"the String variable {scalar.name}", "Give it its value where it is declared.")
            if binding is None:
                role = "constant" if "constant" in scalar.prefixes else "parameter"
                raise Refusal(f"the {role} {scalar.name} has no value. Give it one where it is declared.")
            return converted(self.bound(binding), scalar.kind, scalar.name)

    def is_solved_for(self, scalar: Scalar) -> bool:
        """Whether it is a parameter whose value is left to the initial sections."""
        if "parameter" not in scalar.prefixes or scalar.value or "fixed" not in scalar.attributes:
            return False
        fixed = converted(self.bound(scalar.attributes["fixed"]), "Boolean", f"{scalar.name}.fixed")
        return not self.number(fixed.content)

    def number(self, expression: ca.SX, fixing: bool = True) -> float:
        """A value at the parameters' nominal values, which with `fixing` no study can change any more."""
        symbols = ca.symvar(expression)
        numbers = []
        for symbol in symbols:
            scalar = self.scalar_of(symbol)
            if scalar is None or scalar.varies:
                raise Refusal(f"{symbol.name()} varies in time, and is used where only a parameter can be.")
            if fixing:
                self.structural.add(scalar)
            if (scalar, fixing) not in self._nominal:
                self._nominal[scalar, fixing] = self.number(self.binding(scalar).content, fixing)
            numbers.append(self._nominal[scalar, fixing])
        return float(ca.Function("number", symbols, [expression]).call(numbers)[0] if symbols else ca.evalf(expression))

    def settled(self, value: Value, what: str) -> float:
        """The number that `what` needs before anything is simulated."""
        if not self.is_of_parameters(value.content):
            raise BeyondSubset(f"{what} that depends on a variable", "Make it a parameter.")
        return self.number(value.content)

    def whole(self, value: Any) -> int:
        if not isinstance(value, Value) or value.kind not in ("Real", "Integer"):
            raise Refusal(f"{describe(value)} is used as a size or a subscript.")
        number = self.settled(value, "a size or a subscript")
        if not number.is_integer():
            raise Refusal(f"{number:g} is used as a size or a subscript, and is no whole number.")
        limits.COMPONENTS.check(number, "A size or subscript")
        converted(value, "Integer", "a size or a subscript")
        return int(number)

    def condition(self, node: Any, scope: Scope) -> ca.SX:
        return converted(self.value(node, scope), "Boolean", "a condition").content

    def holds(self, node: Any, scope: Scope) -> bool:
        """The condition of a component."""
        return bool(self.number(self.condition(node, scope)))

    def is_of_parameters(self, expression: ca.SX) -> bool:
        return all(scalar and not scalar.varies for scalar in map(self.scalar_of, ca.symvar(expression)))

    def branch(
        self,
        conditions: Sequence[Any],
        scope: Scope,
        take: Callable[[int], T],
        merge: Callable[[ca.SX, T, T], T],
    ) -> T:
        """Write out an if. `take` writes out a branch by its number, of which the last has no condition.

        A condition on Real parameters stays a switch, so that a study can change them. Where the branches cannot be
        merged, it is settled instead.
        """
        forget = self.remember()
        try:
            return self._branch(conditions, 0, scope, take, merge, settling=False)
        except Unswitchable:
            forget()
            return self._branch(conditions, 0, scope, take, merge, settling=True)

    def remember(self, keep_assertions: bool = False) -> Callable[[], None]:
        """A function that forgets the states, delays and assertions that are met from now on."""
        lists: list[list[Any]] = [self.delays] if keep_assertions else [self.delays, self.assertions]
        dictionaries: list[dict[Any, Any]] = [self.rates, self._bound]
        counts = {id(each): len(each) for each in lists} | {id(each): len(each) for each in dictionaries}

        def forget() -> None:
            for listed in lists:
                del listed[counts[id(listed)] :]
            for dictionary in dictionaries:
                while len(dictionary) > counts[id(dictionary)]:
                    dictionary.popitem()

        return forget

    def require(self, name: str, holds: ca.SX, fatal: bool = True) -> None:
        """Note an assertion, which binds only where the present branch is taken."""
        if self.guard is not None:
            holds = ca.logic_or(ca.logic_not(self.guard), holds)
        self.assertions.append(Assertion(name, holds, fatal))

    def derivative(self, value: Any) -> Value:
        """By the chain rule. Whatever is differentiated becomes a state."""
        if isinstance(value, Value) and value.kind == "Integer" and not self.is_of_parameters(value.content):
            raise Refusal("der() takes a Real, and is given an Integer.")
        expression = converted(value, "Real", "the argument of der()").content
        total = ca.SX(0)
        for symbol in ca.symvar(expression):
            scalar = self.scalar_of(symbol)
            if scalar is None or scalar.is_input:
                raise BeyondSubset(f"der({symbol.name()})", "Give that a variable of its own, or a fast lag.")
            if scalar.varies and scalar.kind == "Real":
                rate = self.rates.setdefault(scalar, ca.SX.sym(f"der({scalar.name})"))
                total += ca.jacobian(expression, symbol) * rate
        sizes.UNKNOWNS.check(len(self.rates), "The number of the Modelica model's states so far")
        return Value("Real", total)

    def delayed(self, source: Any, time: Any) -> Value:
        contents = [converted(each, "Real", "an argument of delay()").content for each in (source, time)]
        self.delays.append((ca.SX.sym(f"delay {len(self.delays) + 1}"), *contents))
        return Value("Real", self.delays[-1][0])

    def _branch(
        self, conditions: Sequence[Any], first: int, scope: Scope, take: Any, merge: Any, settling: bool
    ) -> Any:
        if first == len(conditions):
            return take(first)
        condition = self.condition(conditions[first], scope)
        real = any(scalar and scalar.kind == "Real" for scalar in map(self.scalar_of, ca.symvar(condition)))
        if self.is_of_parameters(condition) and (settling or not real):
            if self.number(condition):
                return take(first)
            return self._branch(conditions, first + 1, scope, take, merge, settling)
        with self._under(ca.logic_not(condition)):
            others = self._branch(conditions, first + 1, scope, take, merge, settling)
        with self._under(condition):
            own = take(first)
        return merge(condition, own, others)

    def _under(self, condition: ca.SX) -> Any:
        return self._guarded(condition if self.guard is None else ca.logic_and(self.guard, condition))

    @contextmanager
    def _guarded(self, guard: ca.SX | None) -> Iterator[None]:
        earlier = self.guard
        self.guard = guard
        try:
            yield
        finally:
            self.guard = earlier

    def _member(self, record: Any, name: str) -> Any:
        if not isinstance(record, Instance) or name not in record.elements:
            raise Refusal(f"a record with the member {name} is given {describe(record)} without it.")
        return each(self.of, record.component(name))

    def _read_unset(self, unset: Unset) -> Value:
        if unset.value is None:
            raise Refusal(f"{unset.name} is used before it has a value. Assign one first.")
        if not ca.SX(unset.given).is_one():
            self.require(f"assert: {unset.name} is used before it has a value", unset.given)
        return unset.value


def _entry(value: Any, part: ArrayEntry) -> Any:
    if not shape(value):
        raise Refusal(f"{part.name} has {part.size} entries, and is given a scalar. Write fill(), or each.")
    if len(value) != part.size:
        raise Refusal(f"{part.name} has {part.size} entries, and is given {len(value)} values.")
    return value[part.position]

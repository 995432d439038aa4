"""Modelica's expressions as CasADi expressions of the components' symbols."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca

from sdc.model.importing.modelica import algorithms, classes, limits, operations, references, syntax
from sdc.model.importing.modelica.instances import Dimension
from sdc.model.importing.modelica.modifiers import Scope
from sdc.model.importing.modelica.refusals import NO_EVENTS, BeyondSubset, Refusal
from sdc.model.importing.modelica.symbols import Symbols
from sdc.model.importing.modelica.syntax import Call, Index, Name
from sdc.model.importing.modelica.values import (
    NUMBERS,
    Value,
    all_of,
    common_kind,
    constant,
    describe,
    each,
    shape,
    stack,
    unified,
)

LONGEST_RANGE = 100_000

_EVENTS = (
    *("pre", "edge", "change", "reinit", "sample", "initial", "terminal", "terminate", "previous", "hold", "Clock"),
    *("subSample", "superSample", "shiftSample", "backSample", "noClock", "interval", "firstTick", "transition"),
    *("initialState", "activeState", "ticksInState", "timeInState"),
)
#: The other built-in functions of the language that sdc does not take.
_BEYOND = (
    *("inStream", "actualStream", "cardinality", "spatialDistribution", "String", "getInstanceName", "rooted", "pure"),
    *("matrix", "outerProduct", "symmetric", "cross", "skew", "promote", "isPresent"),
)
_BUILT_IN = operations.FUNCTIONS | {*_EVENTS, *_BEYOND, "der", "delay", "homotopy"}


class Evaluator(Symbols):
    def value(self, node: Any, scope: Scope) -> Any:
        limits.count_step()
        match node:
            case syntax.Literal():
                return constant(node.value)
            case Name():
                return each(self.of, references.find(self, node, scope))
            case syntax.Unary():
                return operations.unary(node.operator, self.value(node.operand, scope))
            case syntax.Chain():
                value = self.value(node.first, scope)
                for operator, operand in node.others:
                    value = operations.binary(operator, value, self.value(operand, scope))
                return value
            case syntax.Choice():
                branches = node.branches
                return self.branch(node.conditions, scope, lambda i: self.value(branches[i], scope), operations.choose)
            case syntax.Span():
                return self._span(node, scope)
            case syntax.Array():
                return self._call_built_in("array", node.contents, scope)
            case syntax.Matrix():
                return operations.matrix([[self.value(entry, scope) for entry in row] for row in node.rows])
            case Call():
                if not (results := self.call(node, scope)):
                    raise Refusal(f"{node.function}() has no output, and is used as a value.")
                return results[0]
            case syntax.Unsupported():
                raise BeyondSubset(node.what, node.cure)
        raise Refusal("a list in round brackets stands inside an expression. Write an array in braces.")

    def call(self, node: Call, scope: Scope) -> list[Any]:
        if name := _built_in_name(node.function, scope):
            return [self._call_built_in(name, node, scope)]
        function = classes.find(scope.cls, node.function.words)
        if isinstance(function, str) or function.kind != "function":
            if not isinstance(function, str):
                classes.declares(function, "")  # which refuses an ExternalObject as such
            raise BeyondSubset(f"{node.function}() as a constructor", "Modify its members instead.")
        if node.iterators or len(dict(node.named)) < len(node.named):
            raise Refusal(f"{node.function}() is given an argument twice, or a for without braces around it.")
        values = [self.value(argument, scope) for argument in node.arguments]
        named = {key: self.value(argument, scope) for key, argument in node.named}
        return algorithms.run(self, function, values, named)

    def dimension(self, node: Any, scope: Scope) -> Dimension:
        if kind := references.find_type(node, scope):
            return Dimension(len(all_of(kind)), kind)
        size = self.whole(self.value(node, scope))
        if size < 0:
            raise Refusal(f"an array has the size {size}.")
        return Dimension(size)

    def iterations(self, indices: Sequence[Index], scope: Scope) -> Iterator[Scope]:
        if not indices:
            yield scope
            return
        name, node = indices[0]
        kind = references.find_type(node, scope)
        values = stack(all_of(kind)) if kind else self.value(node, scope)
        if len(shape(values)) != 1:
            raise Refusal(f"the range of {name} must be a vector, and is {describe(values)}.")
        with limits.looping(len(values)):
            for value in values:
                limits.note_progress()
                yield from self.iterations(indices[1:], scope.within({name: value}))

    def _span(self, node: syntax.Span, scope: Scope) -> Any:
        given = [self.value(part, scope) for part in (node.start, node.stop, node.step) if part is not None]
        kind = common_kind(given, "a range") if not any(map(shape, given)) else "String"
        if kind == "String" or (kind not in NUMBERS and node.step is not None):
            raise Refusal("a range takes numbers, or two Booleans or literals of an enumeration without a step.")
        start, stop, step = [*(self.settled(value, "a range") for value in given), 1.0][:3]
        if not step or not (stop - start) / step <= LONGEST_RANGE:
            raise Refusal(f"the range {start:g}:{step:g}:{stop:g} is endless or too long.")
        count = math.floor((stop - start) / step + 1e-9) + 1
        return stack([Value(kind, ca.SX(start + i * step)) for i in range(count)])

    def _call_built_in(self, name: str, node: Call, scope: Scope) -> Any:
        if name in _EVENTS:
            raise BeyondSubset(f"events: {name}()", NO_EVENTS)
        if name in _BEYOND:
            raise BeyondSubset(f"the built-in function {name}()")
        if name in ("der", "delay") and scope.instance.specialization == "function":
            raise Refusal(f"{name}() is used in a function. Pass its value as an input.")
        if name == "delay":
            given = algorithms.by_name(node, ("expr", "delayTime", "delayMax"), required=2)
            return each(self.delayed, self.value(given["expr"], scope), self.value(given["delayTime"], scope))
        if name == "homotopy":
            return self.value(algorithms.by_name(node, ("actual", "simplified"), required=2)["actual"], scope)
        if node.named:
            raise BeyondSubset(f"named arguments of the built-in function {name}()", "Give them in their order.")
        if node.iterators:
            return self._reduce(name, node, scope)
        if name in ("size", "ndims") and node.arguments and isinstance(node.arguments[0], Name):
            return self._measure(name, node.arguments[0], node.arguments[1:], scope)
        values = [self.value(argument, scope) for argument in node.arguments]
        if name == "der" and len(values) == 1:
            return each(self.derivative, values[0])
        return operations.call(name, values, self.whole)

    def _measure(self, function: str, array: Name, others: Sequence[Any], scope: Scope) -> Any:
        """The size of a component, which needs no value, and may be asked for while its other sizes are unknown."""
        values = [self.value(argument, scope) for argument in others]
        name, subscripts = array.parts[0]
        plain = len(array.parts) == 1 and not subscripts and name not in scope.names and scope.frame is None
        if plain and function == "size" and len(values) == 1 and references.is_own(name, scope):
            axis = self.whole(values[0]) - 1
            outer = "outer" in scope.instance.elements[name].prefixes
            if not outer and 0 <= axis < len(scope.instance.all_dimensions(name)):
                return constant(scope.instance.dimension(name, axis).size)
        if (found := references.find(self, array, scope)) is None:
            self.of(found)  # which refuses it
        return operations.call(function, [found, *values], self.whole)

    def _reduce(self, name: str, node: Call, scope: Scope) -> Any:
        """A call such as sum(x[i] for i in 1:n)."""
        if len(node.arguments) != 1 or name not in ("array", *operations.REDUCTIONS):
            raise Refusal(f"{name}() does not take a for here. Put braces around it and its one expression.")
        if name == "array":
            return unified(self._generate(node.arguments[0], node.iterators, scope))
        terms = [self.value(node.arguments[0], inner) for inner in self.iterations(node.iterators, scope)]
        if name == "sum":  # whose terms may be arrays
            return each(lambda *parts: operations.total(parts), *terms)
        if any(map(shape, terms)):
            raise Refusal(f"{name}() with a for takes scalars, and is given arrays.")
        return operations.call(name, [stack(terms)], self.whole)

    def _generate(self, node: Any, indices: Sequence[Index], scope: Scope) -> Any:
        """{node for i in ..., j in ...}, whose last iterator is the array's first dimension."""
        if not indices:
            return self.value(node, scope)
        return stack([self._generate(node, indices[:-1], inner) for inner in self.iterations(indices[-1:], scope)])


def _built_in_name(function: Name, scope: Scope) -> str | None:
    """That of a built-in function, unless a class of the same name hides it. A leading dot looks past the near ones."""
    *path, name = function.words
    if name not in _BUILT_IN or path not in ([], [""]):
        return None
    start = classes.locate(scope.cls, function.words[0])
    if start is None:
        return name
    hidden = classes.member(start[0], name) if path else not classes.declares(start[0], name)
    return None if hidden else name

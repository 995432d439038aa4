"""Modelica's expressions and functions as CasADi expressions of the components' symbols."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import casadi as ca
from pymoca import ast

from sdc import sizes
from sdc.errors import InputError
from sdc.model.importing.modelica import classes, limits, operations
from sdc.model.importing.modelica.classes import refused
from sdc.model.importing.modelica.instances import (
    Binding,
    Instance,
    Reader,
    Scalar,
    Scope,
    entries,
    is_colon,
    modified,
    rank,
)
from sdc.model.importing.modelica.operations import each
from sdc.model.importing.modelica.parsing import Call, Matrix, Unsupported

NO_EVENTS = "Write a switch as an if-expression, and leave sampled logic to the study's controller."
LONGEST_RANGE = 100_000


class Evaluator:
    """Evaluates expressions, and keeps what it meets on the way. A value is an SX scalar, a string or a list.

    `structural` are the parameters that a size, a range or a condition on a component has used, and so has fixed.
    `rates` has the symbol of each der(x), and `delays` has (symbol, source, time) for each delay().
    """

    def __init__(self) -> None:
        self.reader = Reader(lambda *where: self.whole(self.value(*where)), lambda b: operations.shape(self.bound(b)))
        self.scalars: dict[int, Scalar] = {}
        self.structural: set[Scalar] = set()
        self.rates: dict[Scalar, ca.SX] = {}
        self.delays: list[tuple[ca.SX, ca.SX, ca.SX]] = []
        self._packages: dict[int, Instance] = {}
        # Each binding is worked out once: every entry of an array asks for it, and so does every use of a constant.
        self._bound: dict[tuple[int, ...], tuple[Binding, Any]] = {}
        self._nominal: dict[tuple[Scalar, bool], float] = {}

    def value(self, node: Any, scope: Scope) -> Any:
        limits.count_step()
        value = self._evaluate(node, scope)
        if isinstance(value, list):
            limits.check_array(operations.shape(value))
        return value

    def _evaluate(self, node: Any, scope: Scope) -> Any:
        match node:
            case ast.Primary():
                return node.value if isinstance(node.value, str) else ca.SX(float(node.value))
            case ast.ComponentRef():
                return each(self.of, self.reference(node, scope))
            case ast.Slice():
                start, step, stop = (self.number(self.value(n, scope)) for n in (node.start, node.step, node.stop))
                if not step or (stop - start) / step > LONGEST_RANGE:
                    raise InputError(f"the range {start:g}:{step:g}:{stop:g} is endless or too long.")
                return [ca.SX(start + i * step) for i in range(math.floor((stop - start) / step + 1e-9) + 1)]
            case ast.IfExpression():
                return self._chosen(node.conditions, node.expressions, scope)
            case ast.Expression(operator="der"):
                return each(self._derivative, self.value(node.operands[0], scope))
            case ast.Expression() if node.operator in operations.OPERATORS:
                return operations.OPERATORS[node.operator](*(self.value(operand, scope) for operand in node.operands))
            case ast.Expression():
                raise refused(f"events: {node.operator}()", NO_EVENTS)
            case Matrix():
                blocks = [[_as_matrix(self.value(entry, scope)) for entry in row] for row in node.rows]
                return [list(itertools.chain(*parts)) for row in blocks for parts in zip(*row, strict=True)]
            case Call():
                return self.call(node, scope)[0]
        raise refused(node.what if isinstance(node, Unsupported) else "a list of results inside an expression")

    def of(self, component: Any) -> Any:
        """What stands for a component in an expression: its symbol, or its value if that is settled."""
        if component is None:
            raise InputError("a component is used whose condition is false. Such a one can only be connected.")
        if not isinstance(component, Scalar):
            return component
        if "constant" in component.prefixes or component.kind == "String":
            return self.binding(component)
        self.scalars[component.symbol.element_hash()] = component
        return component.symbol

    def bound(self, binding: Binding) -> Any:
        key = (id(binding.expression), id(binding.scope))
        if key not in self._bound:
            limits.note_progress()
            self._bound[key] = (binding, self.value(binding.expression, binding.scope))  # which keeps the ids in use
        value = self._bound[key][1]
        for part in binding.path:
            if isinstance(part, str):
                if not isinstance(value, Instance):
                    raise refused("a record that is given anything but another record", "Modify its members.")
                value = each(self.of, value.component(part))
            elif isinstance(value, list):  # tools take a scalar for all entries even without `each`
                if len(value) != part.size:
                    raise InputError(f"{part.name} has {part.size} entries, and is given {len(value)} values.")
                value = value[part.position]
        return value

    def binding(self, scalar: Scalar) -> Any:
        """A parameter's value, in terms of other parameters."""
        if (binding := scalar.modifier.value or scalar.attribute("start")) is None:
            raise InputError(f"The Modelica parameter {scalar.name} has no value. Give it one.")
        value = self.bound(binding)
        if isinstance(value, list):
            raise InputError(f"{scalar.name} is a scalar, and is given an array.")
        return value

    def number(self, value: Any, fixing: bool = True) -> float:
        """A value at the parameters' nominal values, which with `fixing` no study can change any more."""
        symbols, numbers = ca.symvar(value), []
        for symbol in symbols:
            scalar = self.scalars.get(symbol.element_hash())
            if scalar is None or scalar.varies:
                raise InputError(f"{symbol.name()} varies in time, and is used where only a parameter can be.")
            self.structural |= {scalar} if fixing else set()
            if (scalar, fixing) not in self._nominal:
                self._nominal[scalar, fixing] = self.number(self.binding(scalar), fixing)
            numbers.append(self._nominal[scalar, fixing])
        return float(ca.Function("number", symbols, [value]).call(numbers)[0] if symbols else ca.evalf(value))

    def whole(self, value: Any) -> int:
        number = self.number(value)
        if not number.is_integer():
            raise InputError(f"{number:g} is used as a size or a subscript, and is no whole number.")
        limits.COMPONENTS.check(number, "A size or subscript")
        return int(number)

    def decided(self, condition: ca.SX) -> bool | None:
        """A condition's truth, if only constants and parameters that are not Real go into it."""
        scalars = [self.scalars.get(symbol.element_hash()) for symbol in ca.symvar(condition)]
        settled = all(scalar and not scalar.varies and scalar.kind != "Real" for scalar in scalars)
        return bool(self.number(condition)) if settled else None

    def iterations(self, indices: list[Any], scope: Scope) -> Iterator[dict[str, Any]]:
        """The iterators' values in each pass of a loop."""
        if not indices:
            yield {}
            return
        values = self.value(indices[0].expression, scope)
        with limits.looping(len(values)):
            for value in values:
                limits.note_progress()
                first = {indices[0].name: value}
                yield from (first | rest for rest in self.iterations(indices[1:], within(scope, first)))

    def reference(self, node: Any, scope: Scope) -> Any:
        """The components that a name such as a[1].b stands for."""
        parts = [node]
        while parts[-1].child:
            parts.append(parts[-1].child[0])
        if node.name in scope.names:
            found = scope.names[node.name]
        elif node.name in scope.instance.declared and classes.declares(scope.cls, node.name):
            found = scope.instance.component(node.name)
        else:
            found, parts = self._constant(parts, scope)
        found = self._subscripted(found, parts[0], scope)
        for part in parts[1:]:
            found = each(lambda owner, part=part: self._subscripted(_member(owner, part.name), part, scope), found)
        return found

    def call(self, node: Call, scope: Scope) -> list[Any]:
        """A function's results."""
        names = node.function.to_tuple()
        name = ".".join(names)
        own = len(names) > 1 or ((place := classes.locate(scope.cls, name)) and not classes.declares(place[0], name))
        if not own and name in operations.EVENTS:
            raise refused(f"events: {name}()", NO_EVENTS)
        if not own and name in ("inStream", "actualStream", "cardinality", "spatialDistribution", "String"):
            raise refused(f"{name}()")
        if node.iterators and name == "sum":  # whose terms may be arrays
            terms = [self.value(node.arguments[0], within(scope, at)) for at in self.iterations(node.iterators, scope)]
            return [each(lambda *parts: operations.total(parts), *terms)]
        if node.iterators:
            values = [self._generated(node.arguments[0], node.iterators, scope)]
            values = values[0] if name == "array" else values
        else:
            values = [self.value(argument, scope) for argument in node.arguments]
        named = {key: self.value(argument, scope) for key, argument in node.named.items()}
        if not own and name == "delay":
            return [each(self._delayed, *[*values, *named.values()][:2])]
        if not own and name in operations.SIZED:
            return [operations.sized(name, values, self.whole)]
        if not own and name in operations.FUNCTIONS:
            return [operations.FUNCTIONS[name](*values, **named)]
        return self._run(classes.find(scope.cls, names), values, named)

    def _generated(self, node: Any, indices: list[Any], scope: Scope) -> Any:
        """{node for i in ..., j in ...}, whose last iterator is the array's first dimension."""
        if not indices:
            return self.value(node, scope)
        return [self._generated(node, indices[:-1], within(scope, at)) for at in self.iterations(indices[-1:], scope)]

    def _constant(self, parts: list[Any], scope: Scope) -> tuple[Any, list[Any]]:
        """What another class declares, such as a package's constant, and the parts of the name from there on."""
        names = [part.name for part in parts]
        if names == ["time"]:
            raise refused("time", "Declare an input, list it in disturbances=, and drive it with sdc.Signal.")
        if (place := classes.locate(scope.cls, names[0])) is None:
            raise classes.unknown(scope.cls, names)
        cls, path = place[0], [*place[1], *names[1:]]
        while len(path) > 1 and (inner := classes.member(cls, path[0])):
            cls, path = inner, path[1:]
        if not classes.declares(cls, path[0]):
            raise classes.unknown(scope.cls, names)
        if cls.enumeration:
            return ca.SX(cls.symbols[path[0]].ordinal), parts[-1:]
        if isinstance(cls := classes.host(cls), Instance):
            return cls.component(path[0]), parts[-len(path) :]
        if id(cls) not in self._packages:
            name = classes.full_name(cls)
            self._packages[id(cls)] = Instance(self.reader, cls, name, prefixes=frozenset({"constant"}))
        return self._packages[id(cls)].component(path[0]), parts[-len(path) :]

    def _subscripted(self, array: Any, part: Any, scope: Scope, axis: int = 0) -> Any:
        subscripts = [subscript for subscript in part.indices[0] if subscript is not None]
        if axis == len(subscripts) or array is None:
            return array
        positions = self._positions(array, part, scope, axis)
        if isinstance(positions, list) and positions and axis + 1 < len(subscripts):
            first = self._subscripted(array[entries(positions)[0]], part, scope, axis + 1)
            limits.check_array([*operations.shape(positions), *operations.shape(first)])
        return each(lambda i: self._subscripted(array[i], part, scope, axis + 1), positions)

    def _positions(self, array: Any, part: Any, scope: Scope, axis: int) -> Any:
        if not isinstance(array, list):
            raise InputError(f"{part.name} has more subscripts than dimensions.")
        if is_colon(subscript := part.indices[0][axis]):
            return list(range(len(array)))
        chosen = each(self.whole, self.value(subscript, within(scope, {"end": ca.SX(len(array))})))
        if outside := [i for i in entries(chosen) if not 1 <= i <= len(array)]:
            raise InputError(f"{part.name} has the entries 1 to {len(array)}, and none numbered {outside[0]}.")
        return each(lambda i: i - 1, chosen)

    def _chosen(self, conditions: list[Any], branches: list[Any], scope: Scope) -> Any:
        if not conditions:
            return self.value(branches[0], scope)
        condition = self.value(conditions[0], scope)
        if truth := self.decided(condition):
            return self.value(branches[0], scope)
        other = self._chosen(conditions[1:], branches[1:], scope)
        return other if truth is False else each(ca.if_else, condition, self.value(branches[0], scope), other)

    def _derivative(self, value: ca.SX) -> ca.SX:
        """By the chain rule. Whatever is differentiated becomes a state."""
        total = ca.SX(0)
        for symbol in ca.symvar(value):
            scalar = self.scalars.get(symbol.element_hash())
            if scalar is None or {"input", "own"} <= scalar.prefixes:
                raise refused(f"der({symbol.name()})", "Give that a variable of its own, or a fast lag.")
            if scalar.varies:
                total += ca.jacobian(value, symbol) * self.rates.setdefault(scalar, ca.SX.sym(f"der({scalar.name})"))
        sizes.UNKNOWNS.check(len(self.rates), "The number of the Modelica model's states so far")
        return total

    def _delayed(self, source: ca.SX, time: ca.SX) -> ca.SX:
        self.delays.append((ca.SX.sym(f"delay {len(self.delays) + 1}"), source, time))
        return self.delays[-1][0]

    def _run(self, function: Any, values: list[Any], named: dict[str, Any]) -> list[Any]:
        """Write out a function's algorithm for these arguments."""
        if isinstance(function, str) or not function.type.endswith("function"):
            raise refused(f"{getattr(function, 'name', function)}() as a constructor", "Modify its members instead.")
        body, names = Instance(self.reader, function, function.name), dict[str, Any]()
        if any(getattr(scope.cls, "external", False) for scope in body.scopes):
            raise refused(f"the external function {function.name}", "Write it in Modelica.")
        inputs = [name for name, (symbol, *_) in body.declared.items() if "input" in symbol.prefixes]
        if len(values) > len(inputs) or set(named) - set(inputs[len(values) :]):
            raise InputError(f"{function.name}() takes {', '.join(inputs)}, and is given other arguments.")
        names |= dict(zip(inputs, values, strict=False)) | named
        arrays = {name: value for name, value in names.items() if isinstance(value, list)}
        if spread := [name for name in arrays if len(operations.shape(arrays[name])) > rank(*body.declared[name][:2])]:
            # An array in place of a scalar is taken entry by entry.
            calls = (
                dict(zip(spread, part, strict=True)) for part in zip(*map(arrays.__getitem__, spread), strict=True)
            )
            return [[self._run(function, [], names | part)[0] for part in calls]]
        unset: dict[str, Any] = {}
        for name, (symbol, scope, outside) in body.declared.items():
            here, default = (
                scope._replace(names=names),
                outside.value or modified(symbol.class_modification, scope).value,
            )
            if name in names:
                continue
            if default is None and name in inputs:
                raise InputError(f"{function.name}() is given no {name}.")
            shape = [] if default else [self.value(size, here) for size in symbol.dimensions[0]]
            first = self.value(default.expression, here) if default else ca.SX(0)
            names[name] = operations.sized("fill", [first, *shape], self.whole)
            if default is None and "output" in symbol.prefixes and entries(names[name]):
                unset[name] = names[name]
        for scope in body.scopes:
            self._execute(scope.cls.statements, scope._replace(names=names))
        if idle := [name for name, value in unset.items() if names[name] is value]:
            raise InputError(f"{function.name}() gives its output {idle[0]} no value. Assign one in its algorithm.")
        return [names[name] for name, (symbol, *_) in body.declared.items() if "output" in symbol.prefixes]

    def _execute(self, statements: list[Any], scope: Scope) -> None:
        """Change the local variables in `scope.names` as the statements do."""
        for statement in statements:
            match statement:
                case ast.AssignmentStatement():
                    several = len(statement.left) > 1
                    values = self.call(statement.right, scope) if several else [self.value(statement.right, scope)]
                    for target, value in zip(statement.left, values, strict=False):
                        if target is not None:
                            scope.names[target.name] = self._assigned(scope.names[target.name], target, value, scope)
                case ast.ForStatement():
                    for at in self.iterations(statement.indices, scope):
                        inner = within(scope, at)
                        self._execute(statement.statements, inner)
                        scope.names.update({name: inner.names[name] for name in scope.names if name not in at})
                case ast.IfStatement():
                    self._branch(statement.conditions, statement.blocks, scope)
                case _:
                    what = getattr(statement, "what", "while, when, break or return in a function")
                    raise refused(what, "Write the function with assignments, if and for.")

    def _branch(self, conditions: list[Any], blocks: list[Any], scope: Scope) -> None:
        if not conditions:
            return
        condition = ca.SX(1) if conditions[0] is True else self.value(conditions[0], scope)
        truth, taken = self.decided(condition), within(scope, {})
        if truth is not False:
            self._execute(blocks[0], taken)
        if not truth:
            self._branch(conditions[1:], blocks[1:], scope)
        for name, value in taken.names.items():
            if truth is not False and value is not scope.names[name]:
                scope.names[name] = value if truth else each(ca.if_else, condition, value, scope.names[name])

    def _assigned(self, array: Any, target: Any, value: Any, scope: Scope, axis: int = 0) -> Any:
        """A copy of a local variable with a part of it replaced."""
        if target.child:
            raise refused(f"an assignment to a member of the record {target.name}", "Use plain variables.")
        if axis == len([subscript for subscript in target.indices[0] if subscript is not None]):
            return value
        positions, array = self._positions(array, target, scope, axis), list(array)
        for i, part in zip(positions, value, strict=True) if isinstance(positions, list) else [(positions, value)]:
            array[i] = self._assigned(array[i], target, part, scope, axis + 1)
        return array


def within(scope: Scope, names: dict[str, Any]) -> Scope:
    return scope._replace(names=scope.names | names)


def _member(owner: Any, name: str) -> Any:
    if owner is None:
        return None
    if not isinstance(owner, Instance) or name not in owner.declared:
        raise InputError(f"{getattr(owner, 'name', 'a number')} has no member {name!r}. Check its spelling.")
    return owner.component(name)


def _as_matrix(value: Any) -> list[list[Any]]:
    if not isinstance(value, list):
        return [[value]]
    return [row if isinstance(row, list) else [row] for row in value]

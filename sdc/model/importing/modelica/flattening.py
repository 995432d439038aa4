"""All equations of a Modelica model as scalar residuals: those written, those of bindings, and those of connections.

The connected variables of one set are equal, or for flows add up to zero. A flow counts as positive into a component,
so it is negative where a model connects its own connector from within. A flow that nothing outside takes is zero.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
from pymoca import ast
from scipy.cluster.hierarchy import DisjointSet

from sdc.errors import InputError
from sdc.model.importing.modelica import limits, operations
from sdc.model.importing.modelica.classes import refused
from sdc.model.importing.modelica.expressions import NO_EVENTS, Evaluator, within
from sdc.model.importing.modelica.instances import Instance, Scalar, Scope, entries
from sdc.model.importing.modelica.parsing import Call, Unsupported

Equation = tuple[ca.SX, ca.SX]


class Flat(NamedTuple):
    """`assertions` has, by its message, a value that is infinite wherever an assert() fails."""

    scalars: list[Scalar]
    residuals: list[ca.SX]
    initial: list[Equation]
    assertions: dict[str, ca.SX]


@contextmanager
def located(where: str) -> Iterator[None]:
    """Say where a mistake lies. One in types or sizes shows as Python's own error, since values are plain lists."""
    try:
        yield
    except InputError as error:
        raise (InputError(f"In {where}, {error}") if not str(error).startswith(("The ", "In ")) else error) from None
    except RecursionError:
        raise InputError(
            f"In {where}, a class, parameter or function is defined by itself. Break the circle."
        ) from None
    except (TypeError, IndexError, KeyError, ValueError, AttributeError, NotImplementedError, RuntimeError):
        raise InputError(
            f"In {where}, types or array sizes do not fit together, or a function has the wrong arguments. "
            "Check the model in a Modelica tool."
        ) from None


def flatten(top: Instance, evaluator: Evaluator) -> Flat:
    parts = list(top.walk())
    scalars = [part for part in parts if isinstance(part, Scalar)]
    collector, equations, initial = _Collector(evaluator), [], []
    for instance in (part for part in parts if isinstance(part, Instance)):
        for scope in instance.scopes:
            where = f"{instance.name} ({scope.cls.name})" if instance.name else scope.cls.name
            if scope.cls.statements or scope.cls.initial_statements:
                if any(isinstance(statement, ast.WhenStatement) for statement in scope.cls.statements):
                    raise refused(f"events: a when-statement in {where}", NO_EVENTS)
                raise refused(f"an algorithm section in {where}", "Write it as equations, or move it into a function.")
            with located(where):
                equations += collector.equations(scope.cls.equations, scope, where)
                initial += collector.equations(scope.cls.initial_equations, scope, where)
    for scalar in scalars:
        if scalar.varies and scalar.modifier.value and not is_input(scalar) and scalar.kind != "String":
            with located(scalar.name):
                equations += _paired(evaluator.of(scalar), evaluator.bound(scalar.modifier.value))
    residuals = [left - right for left, right in equations] + collector.connections(scalars)
    return Flat(scalars, residuals, initial, collector.assertions)


def is_input(scalar: Scalar) -> bool:
    """Whether it is an input of the whole model."""
    return scalar.varies and {"input", "own"} <= scalar.prefixes


class _Collector:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.sets = DisjointSet()  # of (variable, whether it is connected from outside its component)
        self.assertions: dict[str, ca.SX] = {}

    def equations(self, nodes: list[Any], scope: Scope, where: str, switched: bool = False) -> list[Equation]:
        """`switched` says that they stand under a condition that can change."""
        value, found = self.evaluator.value, []
        for node in nodes:
            limits.note_progress()
            match node:
                case ast.Equation(left=list()):
                    results = self.evaluator.call(node.right, scope)
                    found += [e for n, r in zip(node.left, results, strict=False) for e in _paired(value(n, scope), r)]
                case ast.Equation():
                    found += _paired(value(node.left, scope), value(node.right, scope))
                case ast.ForEquation():
                    for at in self.evaluator.iterations(node.indices, scope):
                        found += self.equations(node.equations, within(scope, at), where, switched)
                case ast.IfEquation():
                    found += self._branches(node.conditions, node.blocks, scope, where, switched)
                case ast.WhenEquation():
                    raise refused(f"events: a when-equation in {where}", NO_EVENTS)
                case ast.ConnectClause() | Call() if switched:
                    raise refused(f"connect() or a call under a condition that can change, in {where}")
                case ast.ConnectClause():
                    ends = [self.evaluator.reference(end, scope) for end in (node.left, node.right)]
                    self._connect(ends[0], ends[1], [_from_outside(end, scope) for end in (node.left, node.right)])
                case Call() if str(node.function) == "assert":
                    self._assert(node, scope, where)
                case Call():
                    self.evaluator.call(node, scope)
                    raise refused(f"a call of {node.function} as an equation, in {where}", "Remove it.")
                case _:
                    raise refused(f"{node.what if isinstance(node, Unsupported) else 'an equation'} in {where}")
        return found

    def connections(self, scalars: list[Scalar]) -> list[ca.SX]:
        for scalar in (scalar for scalar in scalars if "flow" in scalar.prefixes and not is_input(scalar)):
            self.sets.add((scalar, True))
        groups, residuals = defaultdict(list), []
        for member in self.sets:
            groups[self.sets[member]].append(member)
        for members in groups.values():
            symbols = [self.evaluator.of(scalar) for scalar, _ in members]
            if "flow" in members[0][0].prefixes:
                residuals.append(sum(s if outside else -s for s, (_, outside) in zip(symbols, members, strict=True)))
            else:
                residuals += [symbol - symbols[0] for symbol in symbols[1:]]
        return residuals

    def _connect(self, left: Any, right: Any, outside: list[bool]) -> None:
        if left is None or right is None:
            return
        if isinstance(left, list) and isinstance(right, list) and len(left) == len(right):
            pairs = list(zip(left, right, strict=True))
        elif isinstance(left, Instance) and isinstance(right, Instance) and set(left.declared) == set(right.declared):
            pairs = [(left.component(name), right.component(name)) for name in left.declared]
        elif isinstance(left, Scalar) and isinstance(right, Scalar) and "flow" not in left.prefixes ^ right.prefixes:
            pairs, members = [], [(left, outside[0]), (right, outside[1])]
            for member in members if left.varies else ():
                self.sets.add(member)
                self.sets.merge(members[0], member)
        else:
            names = [getattr(entries(end)[0], "name", "") for end in (left, right)]
            raise InputError(f"{names[0]} and {names[1]} are connected, but differ in their variables or sizes.")
        for pair in pairs:
            self._connect(pair[0], pair[1], outside)

    def _branches(self, conditions: list[Any], blocks: list[Any], scope: Scope, where: str, switched: bool) -> Any:
        if not conditions:
            return []
        condition = ca.SX(1) if conditions[0] is True else self.evaluator.value(conditions[0], scope)
        if truth := self.evaluator.decided(condition):
            return self.equations(blocks[0], scope, where, switched)
        others = self._branches(conditions[1:], blocks[1:], scope, where, switched or truth is None)
        if truth is False:
            return others
        own = self.equations(blocks[0], scope, where, True)
        if len(own) != len(others):
            raise InputError("the branches of an if-equation differ in their number of equations. Add an else.")
        merged = []
        for left, right in own:  # equations for the same variable are paired, in whichever order they come
            twin = others.pop(next((i for i, (other, _) in enumerate(others) if ca.is_equal(left, other, 5)), 0))
            same = ca.is_equal(left, twin[0], 5)
            merged.append(
                (left if same else ca.if_else(condition, left, twin[0]), ca.if_else(condition, right, twin[1]))
            )
        return merged

    def _assert(self, node: Call, scope: Scope, where: str) -> None:
        given = dict(zip(("condition", "message", "level"), node.arguments, strict=False)) | node.named
        holds, message = self.evaluator.value(given["condition"], scope), given.get("message")
        while isinstance(message, ast.Expression):  # the text that it starts with
            message = message.operands[0]
        name = f"assert in {where}: {getattr(message, 'value', 'a condition')}"
        fatal = "warning" not in str(given.get("level", ""))
        self.assertions[name] = self.assertions.get(name, 1) * (1 / holds if fatal else holds)


def _from_outside(end: Any, scope: Scope) -> bool:
    """Whether a connector belongs to one of a model's components, and not to the model itself."""
    first = (entries(scope.instance.component(end.name)) or [None])[0]
    return isinstance(first, Instance) and first.cls.type != "connector"


def _paired(left: Any, right: Any) -> list[Equation]:
    if operations.shape(left) != operations.shape(right):
        sizes = [operations.shape(side) or "a scalar" for side in (left, right)]
        raise InputError(f"the two sides of an equation differ in size: {sizes[0]} and {sizes[1]}.")
    pairs = list(zip(entries(left), entries(right), strict=True))
    if not all(isinstance(side, ca.SX) for pair in pairs for side in pair):
        raise refused("an equation between records or strings", "Write it for each member.")
    return pairs

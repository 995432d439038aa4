"""Modelica's functions and statements, written out as expressions.

An algorithm's variables live in a frame. Each branch of an if runs on a copy of it, and the copies are then merged.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from sdc.model.importing.modelica import classes, modifiers, operations, references, rules
from sdc.model.importing.modelica.instances import Instance
from sdc.model.importing.modelica.modifiers import Scope
from sdc.model.importing.modelica.refusals import BeyondSubset, Refusal, located
from sdc.model.importing.modelica.symbols import Symbols, Unset
from sdc.model.importing.modelica.syntax import (
    Call,
    Chain,
    Class,
    Clause,
    Colon,
    Equality,
    For,
    If,
    Literal,
    Name,
    Results,
    Unsupported,
)
from sdc.model.importing.modelica.values import (
    Value,
    converted,
    describe,
    each,
    entries,
    fill,
    fits,
    shape,
    shaped,
    stack,
)

Frame = dict[str, Any]


def run(symbols: Symbols, function: Class, values: Sequence[Any], named: Mapping[str, Any]) -> list[Any]:
    """A function's outputs for these arguments."""
    body = Instance(symbols, function, function.name)
    inputs = _having(body, "input")
    if len(values) > len(inputs) or set(named) - set(inputs[len(values) :]):
        raise Refusal(f"{function.name}() takes {', '.join(inputs) or 'nothing'}, and is given other arguments.")
    given = dict(zip(inputs, values, strict=False)) | dict(named)
    if spread := [name for name, value in given.items() if len(shape(value)) > len(body.all_dimensions(name))]:
        return [_run_for_each(symbols, body, given, spread)]
    _check_function(body)
    frame = _open_frame(symbols, body, given)
    for scope in body.scopes:
        if scope.cls.external:
            _call_built_in(symbols, scope._replace(frame=frame))
        for algorithm in scope.cls.algorithms:
            execute(symbols, algorithm, scope._replace(frame=frame))
    outputs = _having(body, "output")
    for name in outputs:
        if any(isinstance(entry, Unset) and entry.value is None for entry in entries(frame[name])):
            raise Refusal(f"{function.name}() gives its output {name} no value. Assign one in its algorithm.")
    if rules.is_partial(rules.resolve(function)):
        raise Refusal(f"{function.name}() is partial, and cannot be called.")
    return [each(symbols.of, frame[name]) for name in outputs]


def execute(symbols: Symbols, statements: Sequence[Clause], scope: Scope) -> None:
    """Change the variables in the scope's frame as the statements do."""
    assert scope.frame is not None
    for statement in statements:
        with located(statement.place):
            match node := statement.node:
                case Equality():
                    for target, value in list(pair_results(symbols, node, scope)):
                        _assign(symbols, target, value, scope)
                case For():
                    for inner in symbols.iterations(node.indices, scope):
                        execute(symbols, node.block, inner)
                case If():
                    take = partial(_execute_on_copy, symbols, node, scope)
                    scope.frame.update(symbols.branch(node.conditions, scope, take, _merge))
                case Call():
                    call_alone(symbols, node, scope)
                case Unsupported():
                    raise BeyondSubset(node.what, node.cure)


def pair_results(symbols: Symbols, node: Equality, scope: Scope) -> Iterator[tuple[Any, Any]]:
    """Each target on the left, of which there are several in `(a, b) = f(x)`, with the value that it is given."""
    if not isinstance(node.left, Results):
        yield node.left, symbols.value(node.right, scope)
        return
    targets = node.left.targets
    if not isinstance(node.right, Call) or not all(isinstance(target, Name | None) for target in targets):
        raise Refusal("a list in brackets takes the outputs of one function, and must consist of variables.")
    results = symbols.call(node.right, scope)
    if len(targets) > len(results):
        raise Refusal(f"{node.right.function}() has {len(results)} outputs, and {len(targets)} are taken.")
    yield from ((target, value) for target, value in zip(targets, results, strict=False) if target is not None)


def call_alone(symbols: Symbols, node: Call, scope: Scope) -> None:
    """A call as an equation or a statement. All that it can do is to assert."""
    if node.function.words not in (("assert",), ("", "assert")):
        symbols.call(node, scope)
        return
    given = by_name(node, ("condition", "message", "level"), required=2)
    holds = symbols.condition(given["condition"], scope)
    fatal = True
    if "level" in given:
        level = converted(symbols.value(given["level"], scope), classes.ASSERTION_LEVELS, "the level of assert()")
        fatal = classes.ASSERTION_LEVELS[int(symbols.settled(level, "an assertion level")) - 1] == "error"
    message = given["message"]
    while isinstance(message, Chain):  # the text that it starts with
        message = message.first
    if isinstance(message, Literal) and not isinstance(message.value, str):
        raise Refusal("the message of assert() must be a String.")
    in_function = scope.instance.specialization == "function"
    if not (in_function and holds.is_one()):
        where = scope.cls.name if in_function else describe_scope(scope)
        symbols.require(f"assert in {where}: {getattr(message, 'value', 'a condition')}", holds, fatal)


def by_name(node: Call, names: Sequence[str], required: int) -> dict[str, Any]:
    """The arguments of a built-in function that takes them by name too."""
    given = dict(zip(names, node.arguments, strict=False)) | dict(node.named)
    count = len(node.arguments) + len(node.named)
    if len(given) != count or node.iterators or not set(names[:required]) <= set(given) <= set(names):
        raise Refusal(f"{node.function}() takes {', '.join(names)}, and is given other arguments.")
    return given


def describe_scope(scope: Scope) -> str:
    return f"{scope.instance.name} ({scope.cls.name})" if scope.instance.name else scope.cls.name


def _having(body: Instance, prefix: str) -> list[str]:
    return [name for name, element in body.elements.items() if prefix in element.prefixes | element.type.prefixes]


def _run_for_each(symbols: Symbols, body: Instance, given: Frame, spread: Sequence[str]) -> Any:
    """An array in place of a scalar is taken entry by entry."""
    extra = {given[name].shape[: given[name].ndim - len(body.all_dimensions(name))] for name in spread}
    if len(extra) > 1 or len(_having(body, "output")) != 1:
        raise Refusal(f"{body.name}() is given arrays whose dimensions do not fit its inputs.")
    sizes = extra.pop()
    parts = ({name: given[name][position] for name in spread} for position in np.ndindex(sizes))
    return stack([run(symbols, body.cls, (), given | part)[0] for part in parts], sizes)


def _check_function(body: Instance) -> None:
    if sum(len(scope.cls.algorithms) + bool(scope.cls.external) for scope in body.scopes) > 1:
        raise Refusal(f"{body.name}() has more than one algorithm, with those that it inherits. Join them.")
    for scope in body.scopes:
        if scope.cls.external and scope.cls.external[0] != "builtin":
            with located(scope.cls.place):
                raise BeyondSubset(f"the external function {body.name}", "Write it in Modelica.")
    for name, element in body.elements.items():
        with located(element.original.component.place):
            rules.check_component(name, element.type, element.prefixes, body.cls)
            if element.original.component.condition is not None:
                raise Refusal(f"{name} has a condition, which a function does not allow.")
            if element.protected and element.prefixes & rules.CAUSALITIES:
                raise Refusal(f"{name} is an input or an output of {body.name}(), and is protected. Make it public.")


def _open_frame(symbols: Symbols, body: Instance, given: Frame) -> Frame:
    """The first values of a function's variables. A binding may use any other, so each is worked out on first use."""
    frame: Frame = {}
    for name in body.elements:
        if name in given:
            frame[name] = _of_type(body, name, given[name])
        else:
            frame[name] = cache(partial(_first_value, symbols, body, name, frame))
    for name, value in frame.items():
        if callable(value):
            frame[name] = value()
    for name, value in frame.items():
        declared = _declared_sizes(symbols, body, name, frame)
        both_empty = not entries(value) and not all(declared)  # an empty array may not know its other sizes
        if not fits(declared, shape(value)) and not both_empty:
            sizes = ", ".join(":" if size is None else str(size) for size in declared)
            raise Refusal(f"{name} of {body.name}() has the size [{sizes}], and is given {describe(value)}.")
    return frame


def _first_value(symbols: Symbols, body: Instance, name: str, frame: Frame) -> Any:
    element = body.elements[name]
    layers = modifiers.in_force(element.layers, name)
    binding = modifiers.value_of(layers)
    with located(binding.place if binding else element.original.component.place):
        if element.type.kind is None and (binding is None or any(layer.members for layer in layers)):
            raise BeyondSubset(f"the record {name} as a variable of the function {body.name}", "Use plain variables.")
        if binding is not None:
            # A modifier from outside the function is read where it is written.
            scope = binding.scope._replace(frame=frame) if binding.scope.instance is body else binding.scope
            return _of_type(body, name, symbols.value(binding.expression, scope))
        if name in _having(body, "input"):
            raise Refusal(f"{body.name}() is given no {name}.")
        sizes = [size or 0 for size in _declared_sizes(symbols, body, name, frame)]
        return fill(Unset(f"{name} of {body.name}()"), sizes)


def _declared_sizes(symbols: Symbols, body: Instance, name: str, frame: Frame) -> list[int | None]:
    return [
        None if isinstance(size, Colon) else symbols.dimension(size, scope._replace(frame=frame)).size
        for size, scope in body.all_dimensions(name)
    ]


def _of_type(holder: Instance, name: str, value: Any) -> Any:
    kind = holder.elements[name].type.kind
    if kind is not None:
        return each(lambda entry: converted(entry, kind, name), value)
    if not all(isinstance(entry, Instance) for entry in entries(value)):
        raise Refusal(f"{name} must be a record, and is given {describe(value)}.")
    return value


def _call_built_in(symbols: Symbols, scope: Scope) -> None:
    """A function that is `external "builtin"`, as those of Modelica.Math are. By default it has the same name."""
    assert scope.cls.external is not None
    assert scope.frame is not None
    body = scope.instance
    written = scope.cls.external[1]
    name = str(written.right.function) if written else scope.cls.name
    targets = [str(written.left)] if written and written.left else _having(body, "output")
    with located(scope.cls.place):
        if name not in operations.FUNCTIONS or len(targets) != 1:
            raise BeyondSubset(f"the external function {body.name}", "Write it in Modelica.")
        if written:
            values = [symbols.value(argument, scope) for argument in written.right.arguments]
        else:
            values = [scope.frame[each] for each in _having(body, "input")]
        scope.frame[targets[0]] = _of_type(body, targets[0], operations.call(name, values, symbols.whole))


def _assign(symbols: Symbols, target: Name, value: Any, scope: Scope) -> None:
    assert scope.frame is not None
    part = target.parts[0]
    holder = scope.instance
    if len(target.parts) > 1:
        raise BeyondSubset(f"an assignment to a member of the record {part.name}", "Use plain variables.")
    if part.name in scope.names or part.name not in scope.frame or not references.is_own(part.name, scope):
        raise Refusal(f"{part.name} is assigned, and is no variable of this algorithm.")
    in_function = holder.specialization == "function"
    if in_function and (fixed := holder.elements[part.name].prefixes & {"input", "constant", "parameter"}):
        raise Refusal(f"{part.name} is assigned, and is declared as {min(fixed)}. Copy it to a protected variable.")
    value = _of_type(holder, part.name, value)
    array = scope.frame[part.name]
    if not part.subscripts:
        dimensions = zip(holder.all_dimensions(part.name), shape(array), strict=False)
        declared = [None if in_function and isinstance(size, Colon) else now for (size, _), now in dimensions]
        if not fits(declared, shape(value)):
            raise Refusal(f"{part.name} has the size {list(shape(array))}, and is given {describe(value)}.")
        scope.frame[part.name] = value
        return
    flat = entries(array)
    positions = references.subscripted(symbols, np.arange(len(flat)).reshape(shape(array)), part, scope)
    if shape(positions) != shape(value):
        raise Refusal(f"a part of {part.name} has the size {list(shape(positions))}, and is given {describe(value)}.")
    for position, entry in zip(entries(positions), entries(value), strict=True):
        flat[position] = entry
    scope.frame[part.name] = shaped(flat, shape(array))


def _execute_on_copy(symbols: Symbols, node: If, scope: Scope, number: int) -> Frame:
    frame = dict(scope.frame or {})
    execute(symbols, node.blocks[number], scope._replace(frame=frame))
    return frame


def _merge(condition: ca.SX, own: Frame, others: Frame) -> Frame:
    return {name: _merge_values(condition, value, others[name]) for name, value in own.items()}


def _merge_values(condition: ca.SX, first: Any, second: Any) -> Any:
    if first is second:
        return first
    if shape(first) and shape(first) == shape(second):
        return each(partial(_merge_values, condition), first, second)
    sides = (first, second)
    unset = [side for side in sides if isinstance(side, Unset)]
    if not unset:
        return operations.choose(condition, first, second)
    values = [side.value if isinstance(side, Unset) else side for side in sides]
    if not any(values):
        return unset[0]
    blank = Value(next(filter(None, values)).kind, ca.SX(0))
    given = ca.if_else(condition, *(ca.SX(side.given if isinstance(side, Unset) else 1) for side in sides))
    return Unset(unset[0].name, operations.choose(condition, *(value or blank for value in values)), given)

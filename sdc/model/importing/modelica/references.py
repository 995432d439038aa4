"""The components that a Modelica name such as a[1].b stands for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdc.model.importing.modelica import classes, limits, rules
from sdc.model.importing.modelica.instances import Instance
from sdc.model.importing.modelica.modifiers import Scope
from sdc.model.importing.modelica.refusals import BeyondSubset, Refusal
from sdc.model.importing.modelica.symbols import Symbols
from sdc.model.importing.modelica.syntax import Class, Colon, Name, Part
from sdc.model.importing.modelica.values import Kind, Value, all_of, constant, describe_kind, entries, shape, stack


def find(symbols: Symbols, node: Name, scope: Scope) -> Any:
    first, *others = node.parts
    kinds: Sequence[Kind] = ()
    if first.name in scope.names:
        found = scope.names[first.name]
    elif not is_own(first.name, scope):
        holder, (first, *others) = _find_outside(symbols, node, scope)
        if isinstance(holder, Value):
            found = holder
        else:
            found = holder.component(first.name)
            kinds = holder.subscript_kinds(first.name)
    elif scope.frame is not None and first.name in scope.frame:
        found = scope.frame[first.name]
        found = found() if callable(found) else found  # a function's binding, worked out on first use
    else:
        found = scope.instance.component(first.name)
        kinds = scope.instance.subscript_kinds(first.name)
    found = subscripted(symbols, found, first, scope, kinds)
    for part in others:
        found = stack([_member(symbols, owner, part, scope) for owner in entries(found)], shape(found))
    return found


def is_own(name: str, scope: Scope) -> bool:
    """Whether the class in whose text a name stands has that component."""
    return name in scope.instance.elements and classes.declares(scope.cls, name)


def find_type(node: Any, scope: Scope) -> Kind | None:
    """Boolean or an enumeration, if that is what a size or a range names."""
    if not isinstance(node, Name) or node.words[0] in scope.names or is_own(node.words[0], scope):
        return None
    if node.words == ("Boolean",):
        return "Boolean"
    if classes.locate(scope.cls, node.words[0]) is None:
        return None
    cls, left = classes.follow(scope.cls, node.words)
    kind = None if left else rules.resolve(cls).kind
    return kind if kind == "Boolean" or isinstance(kind, tuple) else None


def subscripted(symbols: Symbols, array: Any, part: Part, scope: Scope, kinds: Sequence[Kind] = ()) -> Any:
    """`kinds` are the types of the array's subscripts, where those are known."""
    if array is None:
        return None
    if len(part.subscripts) > len(shape(array)):
        raise Refusal(f"{part.name} has more subscripts than dimensions.")
    axis = 0
    for number, subscript in enumerate(part.subscripts):
        if isinstance(subscript, Colon):
            axis += 1
            continue
        size = array.shape[axis]
        kind = kinds[number] if kinds else None
        last = constant(size) if kind in (None, "Integer") else all_of(kind)[-1]
        chosen = symbols.value(subscript, scope.within({"end": last}))
        if len(shape(chosen)) > 1:
            raise Refusal(f"a subscript of {part.name} is a matrix.")
        positions = [_position(symbols, each, part.name, size, kind) for each in entries(chosen)]
        limits.check_array([len(positions), *array.shape[:axis], *array.shape[axis + 1 :]])
        array = array[(*[slice(None)] * axis, np.array(positions, int) if shape(chosen) else positions[0])]
        axis += len(shape(chosen))
    return array


def _position(symbols: Symbols, subscript: Any, name: str, size: int, kind: Kind | None) -> int:
    given = getattr(subscript, "kind", "Integer")
    if given == "Boolean" or isinstance(given, tuple):
        position = int(symbols.settled(subscript, "a subscript")) + (given == "Boolean")
    else:
        position = symbols.whole(subscript)
    if kind not in (None, given):
        raise Refusal(f"a subscript of {name} must be {describe_kind(kind)}, and is {describe_kind(given)}.")
    if not 1 <= position <= size:
        raise Refusal(f"{name} has the entries 1 to {size}, and none numbered {position}.")
    return position - 1


def _member(symbols: Symbols, owner: Any, part: Part, scope: Scope) -> Any:
    if owner is None:
        return None
    if isinstance(owner, Instance) and part.name not in owner.elements and classes.member(owner.cls, part.name):
        raise BeyondSubset(f"the class {part.name}, reached through the component {owner.name}", "Name its package.")
    if not isinstance(owner, Instance) or part.name not in owner.elements:
        raise Refusal(f"{getattr(owner, 'name', 'a number')} has no member {part.name!r}. Check its spelling.")
    if owner.elements[part.name].protected:
        raise Refusal(f"{part.name} is protected in {owner.cls.name}, and is used from outside. Make it public.")
    return subscripted(symbols, owner.component(part.name), part, scope, owner.subscript_kinds(part.name))


def _find_outside(symbols: Symbols, node: Name, scope: Scope) -> tuple[Any, Sequence[Part]]:
    """A literal, or the instance of another class that holds a constant, and the parts of the name from there on."""
    if node.words in (("time",), ("", "time")) and not classes.locate(scope.cls, "time"):
        raise BeyondSubset("time", "Declare an input, list it in disturbances=, and drive it with sdc.Signal.")
    cls, left = classes.follow(scope.cls, node.words)
    if not left and cls.kind == "function":
        raise BeyondSubset(f"a function as an argument ({node})", "Call it by its own name.")
    if not left or any(part.subscripts for part in node.parts[: -len(left)]):
        raise Refusal(f"{node} names a class where a value is needed.")
    first, *others = node.parts[-len(left) :]
    parts = [first._replace(name=left[0]), *others]  # an import may have renamed it
    if isinstance(literals := rules.resolve(cls).kind, tuple):
        return all_of(literals)[literals.index(left[0])], parts
    holder = classes.host(cls)
    # The modifiers of a short definition stand in the class around it, and so may use its variables.
    at_home = isinstance(holder, Instance) and cls is scope.cls
    if isinstance(holder, Class):
        holder = _instantiate_package(symbols, holder)
    # The specification asks for a constant. Tools have long taken a parameter too.
    if not at_home and not holder.elements[left[0]].prefixes & {"constant", "parameter"}:
        raise Refusal(f"{node} is a variable of {cls.name}, and only its constants can be used from another class.")
    return holder, parts


def _instantiate_package(symbols: Symbols, cls: Class) -> Instance:
    if id(cls) not in symbols.packages:
        if rules.is_partial(rules.resolve(cls)):  # such as a medium that was meant to be replaced
            raise Refusal(f"a constant of {cls.name} is used, which is partial. Name a complete package.")
        symbols.packages[id(cls)] = Instance(symbols, cls, classes.full_name(cls), prefixes=frozenset({"constant"}))
    return symbols.packages[id(cls)]

"""The tree of a Modelica model's components, with inheritance and modifiers applied.

A component is built when it is first asked for, since its size or its condition may depend on any other. An array is
a nested list, and a component whose condition is false is None.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import casadi as ca
from pymoca import ast

from sdc.errors import InputError
from sdc.model.importing.modelica import classes, limits
from sdc.model.importing.modelica.classes import refused

#: Those after the first five do not change what the equations say.
ATTRIBUTES = ("start", "min", "max", "fixed", "unit", "nominal", "quantity", "displayUnit", "stateSelect", "unbounded")


class Scope(NamedTuple):
    """Where an expression stands: in the text of `cls`, as part of `instance`, among iterators or local variables."""

    instance: "Instance"
    cls: Any
    names: dict[str, Any]


class ArrayEntry(NamedTuple):
    """A position in the array `name`, which has `size` of them."""

    position: int
    size: int
    name: str


class Binding(NamedTuple):
    """An expression, of whose value `path` picks a part: by position in an array, or by name in a record."""

    expression: Any
    scope: Scope
    path: tuple[ArrayEntry | str, ...] = ()


@dataclass(frozen=True)
class Modifier:
    """What is set on a component from outside. `redeclared` is its new declaration, with the class that holds it.

    `ahead` are the members that are given a value from further out than the `value` of the whole.
    """

    value: Binding | None = None
    members: dict[str, "Modifier"] = field(default_factory=dict)
    each: bool = False
    redeclared: tuple[Any, Any] | None = None
    ahead: frozenset[str] = frozenset()

    def over(self, inner: "Modifier") -> "Modifier":
        """Both, with this one winning where they differ."""
        members = inner.members | {
            name: m.over(inner.members.get(name, Modifier())) for name, m in self.members.items()
        }
        each = self.each if self.value or self.members else inner.each
        given = {name for name, member in self.members.items() if member.value and inner.value}
        ahead = self.ahead if self.value else inner.ahead | given
        return Modifier(self.value or inner.value, members, each, self.redeclared or inner.redeclared, ahead)

    def entry(self, position: ArrayEntry) -> "Modifier":
        """The modifier of one entry of an array."""
        value = self.value and self.value._replace(path=(*self.value.path, position))
        members = {name: member if member.each else member.entry(position) for name, member in self.members.items()}
        return replace(self, value=value, members=members)

    def spent(self) -> "Modifier":
        """The same, once the array that `each` spoke of has been taken apart."""
        return replace(self, members={name: replace(member, each=False) for name, member in self.members.items()})


@dataclass(eq=False)
class Scalar:
    """A variable, parameter or constant. `kind` is Real, Integer, Boolean, String or enumeration."""

    name: str
    kind: str
    prefixes: frozenset[str]
    modifier: Modifier
    symbol: ca.SX

    @property
    def varies(self) -> bool:
        return not self.prefixes & {"parameter", "constant"}

    def attribute(self, name: str) -> Binding | None:
        return self.modifier.members.get(name, Modifier()).value


class Reader(NamedTuple):
    """What building a component asks of the evaluation of expressions."""

    whole: Callable[[Any, Scope], int]
    shape: Callable[[Binding], list[int]]


class Instance:
    """A model, connector, record, package or function, as one component or as the whole."""

    def __init__(
        self,
        reader: Reader,
        cls: Any,
        name: str = "",
        modifier: Modifier = Modifier(),
        parent: "Instance | None" = None,
        prefixes: frozenset[str] = frozenset(),
    ) -> None:
        self.reader, self.cls, self.name, self.parent, self.prefixes = reader, cls, name, parent, prefixes
        self.modifier = modifier
        self.declared: dict[str, tuple[Any, Scope, Modifier]] = {}
        #: The class and those that it extends, whose equations and statements all hold.
        self.scopes: list[Scope] = []
        self._built: dict[str, Any] = {}
        self._inherit(cls, modifier)
        if strangers := [member for member in modifier.members if member not in self.declared]:
            if classes.member(cls, strangers[0]):
                raise refused(f"a modifier on the class {strangers[0]} of {name}", "Modify its components instead.")
            raise InputError(
                f"{name} is given {strangers[0]!r}, which {cls.name} does not declare. Check its spelling."
            )
        for member, (symbol, scope, own) in self.declared.items() if modifier.value else ():
            whole = modifier.value and modifier.value._replace(path=(*modifier.value.path, member))
            if member not in modifier.ahead:
                self.declared[member] = symbol, scope, replace(own, value=whole, ahead=frozenset())

    def component(self, name: str) -> Any:
        if name not in self._built:
            self._built[name] = self._build(name, *self.declared[name])
        return self._built[name]

    def components(self) -> Iterator[Any]:
        """Its own scalars and instances, with arrays taken apart. An outer component belongs to another."""
        for name, (symbol, _, _) in self.declared.items():
            if not symbol.outer or symbol.inner:
                yield from (each for each in entries(self.component(name)) if each is not None)

    def walk(self, copies: int = 1) -> Iterator[Any]:
        """Itself and all that lies within it. It is counted for so many `copies`, or for none if a twin has been."""
        yield self
        for kind, group in groupby(self.components(), _find_kind):
            first, *others = group
            alike = copies * (1 + len(others))
            limits.foresee_components(first.name, alike)
            if kind is None:
                yield from (first, *others)
                continue
            yield from first.walk(alike)
            for each in others:
                yield from each.walk(0)

    def _inherit(self, cls: Any, modifier: Modifier) -> None:
        if "expandable" in cls.type:
            raise refused(f"the expandable connector {cls.name}", "Declare its variables in an ordinary connector.")
        cls = classes.hosted(cls, self)
        scope = Scope(self, cls, {})
        anew = {name: symbol for name, symbol in cls.symbols.items() if getattr(symbol, "redeclared", False)}
        modifier = modifier.over(Modifier(members={name: _redeclared(each, scope) for name, each in anew.items()}))
        for clause in cls.extends:
            where = _around(self.reader, cls) if cls.is_short_class_definition else scope
            own, base = modified(clause.class_modification, where), classes.base(cls, clause)
            if isinstance(base, str):
                raise InputError(f"{classes.full_name(cls)} is a type of {base}. Name a model to import.")
            if _sizes(clause):
                raise refused(f"{cls.name}, an array of {base.name}", "Give the size where a component is declared.")
            self._inherit(base, modifier.over(own))
            if strangers := [name for name in own.members if name not in self.declared]:
                raise InputError(f"{cls.name} modifies {strangers[0]!r}, which {base.name} does not declare.")
        for name, symbol in cls.symbols.items():
            if name in self.declared and name in anew:
                continue
            if name in self.declared and self.declared[name][0].text != symbol.text:
                raise InputError(
                    f"{cls.name} declares {name}, which is inherited too, and differently. "
                    "Rename one, or set its value by a modifier after extends."
                )
            self.declared[name] = symbol, scope, modifier.members.get(name, Modifier())
        if all(other.cls.equations is not cls.equations for other in self.scopes):  # which copies of a class share
            self.scopes.append(scope)

    def _build(self, member: str, symbol: Any, scope: Scope, outside: Modifier) -> Any:
        name = f"{self.name}.{member}".lstrip(".")
        if symbol.outer:
            return self._inner(member, name)
        if hasattr(symbol, "condition") and not self.reader.whole(symbol.condition, scope):
            return None
        if "stream" in symbol.prefixes:
            raise refused(f"the stream variable {name}", "Carry it as a potential, with flow in one direction.")
        if "discrete" in symbol.prefixes:
            raise refused(f"events: {name} is discrete", "Write it as a continuous variable, with if-expressions.")
        typed, holder = outside.redeclared or (symbol, scope.cls)
        cls = classes.find(holder, typed.type.to_tuple())
        # "own" marks what the whole model declares, directly or in a connector. Only that can be an input of the plant.
        prefixes = {*symbol.prefixes, *self.prefixes} - (
            {"own"} if self.cls.type not in ("connector", "record") else set()
        )
        prefixes |= {"own"} if self.parent is None else set()
        typical, dimensions = Modifier(), [(size, scope) for size in symbol.dimensions[0]]
        while not isinstance(cls, str) and (simple := _simple_base(cls)):
            prefixes |= set(getattr(cls, "base_prefixes", ()))
            around = _around(self.reader, cls)
            dimensions += [(size, around) for size in _sizes(cls.extends[0])]
            typical, cls = typical.over(modified(cls.extends[0].class_modification, around)), simple
        layers = [outside, modified(symbol.class_modification, scope)]

        def build(name: str, sizes: list[int], layers: list[Modifier]) -> Any:
            if sizes:
                opening = f"{name[:-1]}," if len(sizes) < len(shape) else f"{name}["
                parts = ([layer.entry(ArrayEntry(i, sizes[0], name)) for layer in layers] for i in range(sizes[0]))
                return [build(f"{opening}{i + 1}]", sizes[1:], part) for i, part in enumerate(parts)]
            limits.note_progress()
            first, second = (layer.spent() for layer in layers) if shape else layers
            modifier = first.over(second).over(typical)
            if not isinstance(cls, str) and not cls.enumeration:
                return Instance(self.reader, cls, name, modifier, self, frozenset(prefixes))
            if strangers := [each for each in modifier.members if each not in ATTRIBUTES]:
                raise InputError(f"{name} has no attribute {strangers[0]!r}. Choose from: {', '.join(ATTRIBUTES)}.")
            kind = cls if isinstance(cls, str) else "enumeration"
            return Scalar(name, kind, frozenset(prefixes), modifier, ca.SX.sym(name))

        shape = self._shape(name, dimensions, layers[0].value or layers[1].value)
        limits.count_components(name, shape)
        return build(name, shape, layers)

    def _shape(self, name: str, dimensions: list[tuple[Any, Scope]], value: Binding | None) -> list[int]:
        shape = []
        for axis, (size, scope) in enumerate(dimensions):
            if not is_colon(size):
                shape.append(self.reader.whole(size, scope))
            elif value is None or axis >= len(given := self.reader.shape(value)):
                raise InputError(f"The size of {name} is left open, and no value settles it. Give it one.")
            else:
                shape.append(given[axis])
        return shape

    def _inner(self, member: str, name: str) -> Any:
        around = self.parent
        while around is not None and not (member in around.declared and around.declared[member][0].inner):
            around = around.parent
        if around is None:
            raise InputError(f"{name} is outer, and no model around it has an inner {member}. Declare one.")
        return around.component(member)


def modified(modification: Any, scope: Scope) -> Modifier:
    """One of pymoca's class modifications, in which a component's own value is listed under the name "value"."""
    total = Modifier()
    for argument in modification.arguments if modification else ():
        element = argument.value
        if isinstance(element, ast.ShortClassDefinition):
            raise refused(f"a redeclaration of the class {element.name}", "Redeclare the components instead.")
        if isinstance(element, ast.ComponentClause):
            names, part = [element.symbol_list[0].name], _redeclared(element.symbol_list[0], scope)
        else:
            names, part = list(element.component.to_tuple()), Modifier()
            for each in element.modifications:
                nested = isinstance(each, ast.ClassModification)
                part = part.over(modified(each, scope) if nested else Modifier(Binding(each, scope)))
        if hasattr(argument, "each"):  # which pymoca's own entry for the value lacks
            for depth, name in reversed(list(enumerate(names))):
                part = Modifier(members={name: replace(part, each=argument.each and not depth)})
        total = part.over(total)
    return total


def entries(value: Any) -> list[Any]:
    """The entries of an array of any dimension, or a scalar alone."""
    return [entry for part in value for entry in entries(part)] if isinstance(value, list | tuple) else [value]


def is_colon(subscript: Any) -> bool:
    return isinstance(subscript, ast.Slice) and getattr(subscript.start, "value", 0) is None


def rank(symbol: Any, scope: Scope) -> int:
    """The number of a component's dimensions, with those of its type."""
    count, cls = len(symbol.dimensions[0]), classes.find(scope.cls, symbol.type.to_tuple())
    while not isinstance(cls, str) and (simple := _simple_base(cls)):
        count, cls = count + len(_sizes(cls.extends[0])), simple
    return count


def _find_kind(component: Any) -> Any:
    """What settles how much lies within a component, or None for a scalar."""
    return (id(component.cls), component.modifier) if isinstance(component, Instance) else None


def _redeclared(symbol: Any, scope: Scope) -> Modifier:
    return replace(modified(symbol.class_modification, scope), redeclared=(symbol, scope.cls))


def _around(reader: Reader, cls: Any) -> Scope:
    """Where the modifiers of a short definition such as `model Big = Tank(area=size)` stand: outside the class."""
    return Scope(Instance(reader, ast.Class(type="package")), cls.parent, {})


def _sizes(clause: Any) -> list[Any]:
    """The dimensions in a definition such as `type Fractions = Real[3]`."""
    last = clause.component
    while last.child:
        last = last.child[0]
    return [size for size in last.indices[0] if size is not None]


def _simple_base(cls: Any) -> Any:
    """What a class such as `type Length = Real(unit="m")` stands for, or None if it has contents of its own."""
    if len(cls.extends) != 1 or cls.symbols or cls.equations:
        return None
    base = classes.base(cls, cls.extends[0])
    return base if isinstance(base, str) or base.enumeration or _simple_base(base) else None

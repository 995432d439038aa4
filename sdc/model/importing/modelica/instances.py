"""The tree of a Modelica model's components, with inheritance and modifiers applied.

A component is built when it is first asked for, since its size or its condition may depend on any other. An array is
a NumPy array, and a component whose condition is false is None.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, NamedTuple, Protocol

import casadi as ca

from sdc.model.importing.modelica import classes, limits, modifiers, rules
from sdc.model.importing.modelica.modifiers import ArrayEntry, Binding, Declaration, Modifier, Scope
from sdc.model.importing.modelica.refusals import BeyondSubset, Place, Refusal, located
from sdc.model.importing.modelica.syntax import Class, Colon, Component, Extends
from sdc.model.importing.modelica.values import Kind, entries, fits, shape, shaped

_OF_ANY = ("start", "fixed", "quantity")
_OF_ORDERED = (*_OF_ANY, "min", "max")
_ATTRIBUTES = {
    "Real": (*_OF_ORDERED, "unit", "nominal", "displayUnit", "stateSelect", "unbounded"),
    "Boolean": _OF_ANY,
    "String": _OF_ANY,
}


class Dimension(NamedTuple):
    """`kind` is the type of its subscripts."""

    size: int
    kind: Kind = "Integer"


class Reader(Protocol):
    """What building a component asks of the evaluation of expressions."""

    def dimension(self, node: Any, scope: Scope) -> Dimension: ...

    def holds(self, node: Any, scope: Scope) -> bool: ...

    def bound(self, binding: Binding) -> Any: ...


@dataclass(eq=False)
class Scalar:
    """A variable, parameter or constant."""

    name: str
    kind: Kind
    prefixes: frozenset[str]
    value: Binding | None
    attributes: dict[str, Binding]
    symbol: ca.SX
    place: Place
    is_connector: bool

    @property
    def varies(self) -> bool:
        return not self.prefixes & {"parameter", "constant"}

    @property
    def is_input(self) -> bool:
        """Whether it is an input of the whole model."""
        return self.varies and {"input", "own"} <= self.prefixes


@dataclass(frozen=True)
class Element:
    """A component as its class declares it. The last of its `layers` is that declaration."""

    layers: list[Modifier]
    protected: bool

    @property
    def declarations(self) -> list[Declaration]:
        """The one in force, and then those that it replaces."""
        return [layer.declaration for layer in self.layers if layer.declaration]

    @property
    def original(self) -> Declaration:
        return self.declarations[-1]

    @property
    def prefixes(self) -> frozenset[str]:
        """A redeclaration keeps each group of prefixes that it does not give."""
        found: frozenset[str] = frozenset()
        for group in (rules.VARIABILITIES, rules.CAUSALITIES, rules.FLOWS, rules.PLACEMENTS):
            given = (each.component.prefixes & group for each in self.declarations)
            found |= next(filter(None, given), frozenset())
        return found

    @property
    def type(self) -> rules.Type:
        component, scope = self.declarations[0]
        return rules.of_component(component, scope.cls)

    @property
    def dimensions(self) -> list[tuple[Any, Scope]]:
        """Its own, which a redeclaration keeps unless it gives others."""
        component, scope = next((each for each in self.declarations if each.component.dimensions), self.original)
        return [(size, scope) for size in component.dimensions]


class Instance:
    """A model, connector, record, package or function, as one component or as the whole."""

    def __init__(
        self,
        reader: Reader,
        cls: Class,
        name: str = "",
        layers: Sequence[Modifier] = (),
        parent: "Instance | None" = None,
        prefixes: frozenset[str] = frozenset(),
        specialization: str = "",
    ) -> None:
        self.reader = reader
        self.cls = cls
        self.name = name
        self.layers = list(layers)
        self.parent = parent
        self.prefixes = prefixes
        self.specialization = specialization or cls.kind
        self.elements: dict[str, Element] = {}
        #: The class and those that it extends, whose equations and statements all hold.
        self.scopes: list[Scope] = []
        self._built: dict[str, Any] = {}
        self._dimensions: dict[tuple[str, int], Dimension] = {}
        inherited = self._inherit(cls, self.layers, protected=False)
        for layer in self.layers:
            _check_names(layer, inherited, cls, name)
            for member in (
                member for member in layer.members if self.elements[member].protected and not layer.inherited
            ):
                with located(layer.members[member].place):
                    raise Refusal(f"{member} is protected in {cls.name}, and is modified from outside. Make it public.")

    @property
    def is_connector(self) -> bool:
        return self.specialization == "connector"

    def component(self, name: str) -> Any:
        """What a name stands for. That of an outer component, also if it is inner too, is the inner one around it."""
        return self._find_inner(name) if "outer" in self.elements[name].prefixes else self._own(name)

    def components(self) -> Iterator[Any]:
        """Its own scalars and instances, with arrays taken apart. An outer component belongs to another."""
        for name, element in self.elements.items():
            if element.prefixes & rules.PLACEMENTS != {"outer"}:
                yield from (each for each in entries(self._own(name)) if each is not None)
            elif self._is_present(element):
                self._check_outer(name)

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

    def all_dimensions(self, name: str) -> list[tuple[Any, Scope]]:
        """A component's own, and then those of its type."""
        element = self.elements[name]
        aliases = element.type.aliases
        return element.dimensions + [(size, self._around(a)) for a in aliases for size in a.extends[0].dimensions]

    def dimension(self, name: str, axis: int) -> Dimension:
        """One at a time, since one may be given by another, as in A[:, size(A, 1)]."""
        if (name, axis) not in self._dimensions:
            size, scope = self.all_dimensions(name)[axis]
            found = self._open_dimension(name, axis) if isinstance(size, Colon) else self.reader.dimension(size, scope)
            self._dimensions[name, axis] = found
        return self._dimensions[name, axis]

    def subscript_kinds(self, name: str) -> list[Kind]:
        """Of a component that has been built here."""
        kinds: list[Kind] = []
        while (name, len(kinds)) in self._dimensions:
            kinds.append(self._dimensions[name, len(kinds)].kind)
        return kinds

    def _inherit(self, cls: Class, layers: list[Modifier], protected: bool) -> set[str]:
        """Take a class's elements, and return their names."""
        cls = classes.hosted(cls, self)
        scope = Scope(self, cls, {})
        with located(cls.place, self.name):
            rules.check_class(cls)
        anew = {name: each for name, each in cls.components.items() if "redeclare" in each.prefixes}
        layers = [*layers, Modifier(members={name: modifiers.declared(each, scope) for name, each in anew.items()})]
        names: set[str] = set()
        # In a function, inherited elements stand in place of their clause, which sets the order of its arguments.
        inherited_first = sorted(cls.elements, key=lambda element: not isinstance(element, Extends))
        for element in cls.elements if cls.kind == "function" else inherited_first:
            hidden = protected or "protected" in element.prefixes
            with located(element.place, self.name):
                if isinstance(element, Extends):
                    names |= self._extend(element, scope, layers, hidden)
                elif element.name not in anew:
                    own = [*modifiers.of_member(layers, element.name), modifiers.declared(element, scope)]
                    self._add(element, Element(own, hidden))
                    names.add(element.name)
        for stranger in (each for name, each in anew.items() if name not in names):
            raise Refusal(f"{stranger.name} is redeclared, and is not inherited.").at(stranger.place)
        if all(other.cls.equations is not cls.equations for other in self.scopes):  # which copies of a class share
            self._check_classes(cls)
            self.scopes.append(scope)
        return names

    def _extend(self, clause: Extends, scope: Scope, layers: list[Modifier], protected: bool) -> set[str]:
        cls = scope.cls
        base = classes.base(cls, clause)
        rules.check_base(cls, clause, base)
        if isinstance(base, str) or base.literals:
            raise Refusal(f"{cls.name} extends the type {clause.type}, and so can hold nothing else and is no model.")
        if clause.dimensions or clause.prefixes - {"protected"}:
            raise BeyondSubset(f"{cls.name}, with a size or a prefix, as a base class", "Give those to a component.")
        own = modifiers.modified(clause.modification, self._around(cls) if cls.short else scope, clause.place)
        names = self._inherit(base, [*layers, own], protected)
        _check_names(own, names, base, cls.name)
        return names

    def _add(self, component: Component, element: Element) -> None:
        earlier = self.elements.get(component.name, element)
        if earlier is not element and not _are_alike(earlier, element):
            raise Refusal(
                f"{self.cls.name} declares {component.name}, which is inherited too, and differently. "
                "Rename one, or set its value by a modifier after extends."
            )
        self.elements[component.name] = element

    def _check_classes(self, cls: Class) -> None:
        """A name that two of the classes declare must mean the same in both."""
        for other in (scope.cls for scope in self.scopes):
            clashes = {*cls.classes.keys() & other.components.keys(), *cls.components.keys() & other.classes.keys()}
            shared = cls.classes.keys() & other.classes.keys()
            clashes |= {name for name in shared if cls.classes[name].text != other.classes[name].text}
            if clashes and cls.kind != "package":
                with located(cls.place):
                    raise Refusal(f"{cls.name} and {other.name} both declare {min(clashes)}, differently. Rename one.")

    def _around(self, cls: Class) -> Scope:
        """Where the modifiers of a short definition such as `model Big = Tank(area=size)` stand: outside the class."""
        outside = Instance(self.reader, Class("", "package"))
        return Scope(outside, cls.parent if cls.short else cls, {})

    def _own(self, name: str) -> Any:
        if name not in self._built:
            with located(self.elements[name].declarations[0].component.place, self._full_name(name)):
                self._built[name] = self._build(name) if self._is_present(self.elements[name]) else None
        return self._built[name]

    def _full_name(self, name: str) -> str:
        return f"{self.name}.{name}".lstrip(".")

    def _is_present(self, element: Element) -> bool:
        component, scope = element.original
        return component.condition is None or self.reader.holds(component.condition, scope)

    def _build(self, member: str) -> Any:
        element = self.elements[member]
        name = self._full_name(member)
        found = element.type
        rules.check_component(name, found, element.prefixes, self.cls)
        _check_redeclarations(name, element)
        prefixes = self._prefixes_of(name, element, found)
        count = len(self.all_dimensions(member))
        sizes = [self.dimension(member, axis).size for axis in range(count)]
        limits.count_components(name, sizes)
        # Each layer comes with the number of dimensions that it speaks of, from the last. A type knows only its own.
        layers = [(layer, count) for layer in modifiers.in_force(element.layers, name)]
        rank = found.rank
        for alias in found.aliases:
            clause = alias.extends[0]
            layer = modifiers.modified(clause.modification, self._around(alias), clause.place, found.kind is not None)
            layers.append((replace(layer, inherited=True), rank))
            rank -= len(clause.dimensions)
        built: list[Instance | Scalar] = []
        for label, own in _taken_apart(name, sizes, layers):
            limits.note_progress()
            if found.kind is None:
                built.append(Instance(self.reader, found.base, label, own, self, prefixes, found.specialization))
            else:
                built.append(_scalar(label, found, prefixes, own, element.declarations[0].component.place))
        return shaped(built, sizes)

    def _prefixes_of(self, name: str, element: Element, found: rules.Type) -> frozenset[str]:
        """With "connector" for all within one, and "own" for what can be an input of the plant.

        That is what the whole model has in public, directly or in a connector or a record.
        """
        own = (element.prefixes | found.prefixes) & rules.HANDED_DOWN
        if ("flow" in own and "flow" in self.prefixes) or own | self.prefixes >= rules.CAUSALITIES:
            raise Refusal(f"{name} is a flow, an input or an output, within a component that is one too. Keep one.")
        prefixes = own | self.prefixes
        if found.specialization == "connector":
            prefixes |= {"connector"}
        if self.specialization not in ("connector", "record"):
            prefixes -= {"own"}
        return prefixes | {"own"} if self.parent is None and not element.protected else prefixes

    def _open_dimension(self, name: str, axis: int) -> Dimension:
        value = modifiers.value_of(modifiers.in_force(self.elements[name].layers, name))
        sizes = shape(self.reader.bound(value)) if value else ()
        if axis >= len(sizes):
            raise Refusal(f"the size of {self._full_name(name)} is left open, and no value settles it. Give it one.")
        return Dimension(sizes[axis])

    def _find_holder(self, name: str) -> "Instance | None":
        around = self.parent
        while around is not None and not (name in around.elements and "inner" in around.elements[name].prefixes):
            around = around.parent
        return around

    def _find_inner(self, name: str) -> Any:
        if not self._is_present(self.elements[name]):
            return None
        if (holder := self._find_holder(name)) is None:
            what = f"{self._full_name(name)}, an outer component without an inner one"
            raise BeyondSubset(what, f"Declare an inner {name} in the model.")
        return holder._own(name)

    def _check_outer(self, member: str) -> None:
        element = self.elements[member]
        name = self._full_name(member)
        with located(element.original.component.place):
            if any(not layer.implied and (layer.value or layer.members) for layer in element.layers):
                raise Refusal(f"{name} is outer, and is modified. Modify the inner {member} instead.")
            if (holder := self._find_holder(member)) is None:
                if element.type.kind is not None or rules.is_partial(element.type):
                    self._find_inner(member)  # which refuses it, though it may be unused
                return
            rules.check_subtype(name, holder.elements[member].type, element.type)
            declared = self.all_dimensions(member)
            sizes = [None if isinstance(size, Colon) else self.reader.dimension(size, at).size for size, at in declared]
            if (inner := holder._own(member)) is not None and not fits(sizes, shape(inner)):
                raise Refusal(f"{name} and the inner {member} differ in their sizes.")


def _taken_apart(
    name: str, sizes: Sequence[int], layers: list[tuple[Modifier, int]], positions: tuple[int, ...] = ()
) -> Iterator[tuple[str, list[Modifier]]]:
    """The name and the modifiers of each entry of an array."""
    left = len(sizes) - len(positions)
    label = f"{name}[{','.join(str(i + 1) for i in positions)}]" if positions else name
    if not left:
        yield label, [layer.spent() if rank else layer for layer, rank in layers]
        return
    for i in range(size := sizes[len(positions)]):
        position = ArrayEntry(i, size, label)
        parts = [(layer.entry(position) if left <= rank else layer, rank) for layer, rank in layers]
        yield from _taken_apart(name, sizes, parts, (*positions, i))


def _scalar(name: str, found: rules.Type, prefixes: frozenset[str], layers: list[Modifier], place: Place) -> Scalar:
    kind = found.base
    allowed = _ATTRIBUTES.get(kind, _OF_ORDERED)
    attributes = {}
    for key in dict.fromkeys(key for layer in layers for key in layer.members):
        if key not in allowed:
            raise Refusal(f"{name} has no attribute {key!r}. Choose from: {', '.join(allowed)}.")
        if binding := modifiers.attribute(layers, key, name):
            attributes[key] = binding
    if "flow" in prefixes and (kind != "Real" or prefixes & rules.VARIABILITIES):
        raise Refusal(f"{name} is a flow, and so must be a Real variable.")
    value = modifiers.value_of(layers)
    return Scalar(name, kind, prefixes, value, attributes, ca.SX.sym(name), place, found.specialization == "connector")


def _check_names(layer: Modifier, names: set[str], cls: Class, owner: str) -> None:
    """Check that a modifier speaks only of components that a class has."""
    for name in (name for name in layer.members if name not in names):
        with located(layer.members[name].place):
            if classes.member(cls, name):
                raise BeyondSubset(f"a modifier on the class {name} of {owner}", "Modify its components instead.")
            raise Refusal(f"{owner} is given {name!r}, which {cls.name} does not declare. Check its spelling.")


def _check_redeclarations(name: str, element: Element) -> None:
    """Each must replace what is replaceable, or keep its type, and must fit the constraining type."""
    declarations = element.declarations
    for new, old in pairwise(declarations):
        types = [rules.of_component(component, scope.cls) for component, scope in (new, old)]
        if "replaceable" not in old.component.prefixes and _identity(types[0]) != _identity(types[1]):
            raise Refusal(f"{name} is redeclared, and is not replaceable. Declare it replaceable.")
        if "constant" in old.component.prefixes:
            raise Refusal(f"{name} is a constant, and is redeclared. Give it its value by a modifier.")
    for position, (component, scope) in enumerate(declarations):
        constraining = [
            rules.resolve(classes.find(each.scope.cls, each.component.constraint.type.words))
            for each in declarations[position:]
            if each.component.constraint
        ]
        if position < len(declarations) - 1 and not element.original.component.constraint:
            constraining.append(rules.of_component(element.original.component, element.original.scope.cls))
        for asked in constraining:
            rules.check_subtype(name, rules.of_component(component, scope.cls), asked)


def _are_alike(first: Element, second: Element) -> bool:
    texts = [[layer.text for layer in each.layers if layer.text != Modifier().text] for each in (first, second)]
    return texts[0] == texts[1] and _identity(first.type) == _identity(second.type)


def _identity(found: rules.Type) -> Any:
    return found.cls if isinstance(found.cls, str) else found.cls.text


def _find_kind(component: Any) -> Any:
    """What settles how much lies within a component, or None for a scalar."""
    if not isinstance(component, Instance):
        return None
    return id(component.cls.elements), [replace(layer, declaration=None, place=None) for layer in component.layers]

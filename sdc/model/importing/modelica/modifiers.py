"""What is set on a Modelica component from outside.

A component has a list of modifiers: one layer for each declaration or extends clause that speaks of it, with the
outermost first. The outermost value wins. The layers are never merged, so that `final` can be enforced, and so that a
redeclaration can drop the modifiers of the declaration that it replaces and keep all others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sdc.model.importing.modelica.refusals import BeyondSubset, Place, Refusal, located
from sdc.model.importing.modelica.syntax import Argument, Class, Component, Literal, Modification, Unsupported


class Scope(NamedTuple):
    """Where an expression stands: in the text of `cls`, as part of `instance`, among the iterators in `names`.

    In an algorithm, `frame` has the present values of its variables.
    """

    instance: Any
    cls: Class
    names: dict[str, Any]
    frame: dict[str, Any] | None = None

    def within(self, names: dict[str, Any]) -> "Scope":
        return self._replace(names=self.names | names)


class ArrayEntry(NamedTuple):
    """A position in the array `name`, which has `size` of them. `own` says that a value is that of the array itself."""

    position: int
    size: int
    name: str
    own: bool = True


class Binding(NamedTuple):
    """An expression, of whose value `path` picks a part: by position in an array, or by name in a record."""

    expression: Any
    scope: Scope
    place: Place
    path: tuple[ArrayEntry | str, ...] = ()
    #: Whether it comes with a type, as the start value of a temperature does.
    typical: bool = False

    def part(self, step: ArrayEntry | str) -> "Binding":
        return self._replace(path=(*self.path, step))


class Declaration(NamedTuple):
    component: Component
    scope: Scope


@dataclass(frozen=True)
class Modifier:
    """One layer. That of a `declaration` has the modifiers after constrainedby as its `constraint`, if there is one.

    That of a short class definition is `inherited`, and so may modify what is protected.
    """

    value: Binding | None = None
    members: dict[str, "Modifier"] = field(default_factory=dict)
    each: bool = False
    final: bool = False
    declaration: Declaration | None = None
    constraint: "Modifier | None" = None
    place: Place | None = None
    inherited: bool = False

    @property
    def implied(self) -> bool:
        """Whether it is only a member's share of the value of a whole record."""
        return self.place is None

    @property
    def text(self) -> Any:
        """What it says, wherever it stands."""
        value = self.value and (self.value.expression, self.value.path)
        members = {name: member.text for name, member in self.members.items()}
        return value, members, self.declaration and self.declaration.component

    def entry(self, position: ArrayEntry) -> "Modifier":
        """The modifier of one entry of an array."""
        shared = position._replace(own=False)
        return replace(
            self,
            value=self.value and self.value.part(position),
            members={name: member if member.each else member.entry(shared) for name, member in self.members.items()},
            constraint=self.constraint and self.constraint.entry(position),
        )

    def spent(self) -> "Modifier":
        """The same, once the array that `each` spoke of has been taken apart."""
        return replace(self, members={name: replace(member, each=False) for name, member in self.members.items()})


def modified(modification: Modification, scope: Scope, place: Place, typical: bool = False) -> Modifier:
    value = None if modification.value is None else Binding(modification.value, scope, place, typical=typical)
    total = Modifier(value, place=place)
    for argument in modification.arguments:
        with located(argument.place):
            total = _joined(total, _argument(argument, scope, typical), "")
    return total


def declared(component: Component, scope: Scope) -> Modifier:
    """The layer of a declaration."""
    own = modified(component.modification, scope, component.place)
    constraint = modified(component.constraint.modification, scope, component.place) if component.constraint else None
    final = "final" in component.prefixes
    return replace(own, final=final, declaration=Declaration(component, scope), constraint=constraint)


def of_member(layers: Sequence[Modifier], name: str) -> list[Modifier]:
    """The layers of a member. The value of a whole record wins over its members' values in the same layer."""
    found = []
    for layer in layers:
        if layer.value:
            found.append(Modifier(layer.value.part(name)))
        if name in layer.members:
            found.append(layer.members[name])
    return found


def in_force(layers: Sequence[Modifier], name: str) -> list[Modifier]:
    """The layers without those of the declarations that were replaced, of which the constraining type's stay.

    The first declaration is its own constraining type unless it names one.
    """
    _check_final(layers, name)
    kept = []
    replaced = False
    for layer in layers:
        if not (layer.declaration and replaced) or (layer is layers[-1] and layer.constraint is None):
            kept.append(layer)
        if layer.constraint is not None:
            kept.append(layer.constraint)
        replaced |= layer.declaration is not None
    return kept


def value_of(layers: Sequence[Modifier]) -> Binding | None:
    return next((layer.value for layer in layers if layer.value), None)


def attribute(layers: Sequence[Modifier], name: str, owner: str) -> Binding | None:
    """What is given to an attribute of a scalar, such as start."""
    own = [layer.members[name] for layer in layers if name in layer.members]
    _check_final(own, f"{owner}.{name}")
    if any(layer.members or layer.declaration for layer in own):
        raise Refusal(f"{owner}.{name} is an attribute, and can only be given a value.")
    return value_of(own)


def _check_final(layers: Sequence[Modifier], name: str) -> None:
    for position in (position for position, layer in enumerate(layers) if layer.final):
        for outer in layers[:position]:
            modifies = outer.value or outer.members or outer.declaration
            if outer.place and modifies and not _repeats(outer, layers[position]):
                words = f"{name} is final, and is modified. Remove the modifier or the word final."
                raise Refusal(words).at(outer.place)


def _repeats(outer: Modifier, inner: Modifier) -> bool:
    """Whether it only gives the same literal again, as in `Length x(unit="m")`. Tools allow that."""
    if outer.members or outer.declaration or not outer.value or not inner.value:
        return False
    return isinstance(outer.value.expression, Literal) and outer.value.expression == inner.value.expression


def _argument(argument: Argument, scope: Scope, typical: bool) -> Modifier:
    """An entry such as `each a.b = 1`, as a modifier of the whole."""
    if isinstance(argument.declaration, Unsupported):
        raise BeyondSubset(argument.declaration.what, argument.declaration.cure)
    if any(part.subscripts for part in argument.name.parts):
        raise Refusal(f"the modifier of {argument.name} has a subscript. Give the whole array a value.")
    if argument.declaration:
        part = declared(argument.declaration, scope)
    else:
        part = modified(argument.modification, scope, argument.place, typical)
    part = replace(part, final="final" in argument.prefixes)
    first, *others = argument.name.words
    for name in reversed(others):
        part = Modifier(members={name: part}, place=argument.place)
    return Modifier(members={first: replace(part, each="each" in argument.prefixes)}, place=argument.place)


def _joined(first: Modifier, second: Modifier, name: str) -> Modifier:
    """Two entries of one modification, such as `a.b = 1, a.c = 2`."""
    if (first.value and second.value) or (first.declaration and second.declaration):
        raise Refusal(f"{name} is modified twice in one list. Keep one.")
    if first.declaration or second.declaration:
        raise BeyondSubset(f"a redeclaration of {name} beside another modifier of it", "Join them into one.")
    members = dict(first.members)
    for key, member in second.members.items():
        members[key] = _joined(members[key], member, f"{name}.{key}".lstrip(".")) if key in members else member
    # If only one has `each`, both are taken apart. That leaves a scalar whole, and a wrong size is refused.
    each = first.each and second.each
    return Modifier(first.value or second.value, members, each, first.final or second.final, place=first.place)

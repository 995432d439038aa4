"""What the type of a Modelica component comes to, and the specification's rules for what a class may hold."""

from collections.abc import Collection
from typing import Any, NamedTuple

from sdc.model.importing.modelica import classes
from sdc.model.importing.modelica.refusals import NO_EVENTS, BeyondSubset, Refusal
from sdc.model.importing.modelica.syntax import Class, Component, Extends
from sdc.model.importing.modelica.values import Kind

VARIABILITIES = frozenset({"constant", "parameter", "discrete"})
CAUSALITIES = frozenset({"input", "output"})
FLOWS = frozenset({"flow", "stream"})
PLACEMENTS = frozenset({"inner", "outer"})
#: The prefixes that a structured component hands down to its members.
HANDED_DOWN = VARIABILITIES | CAUSALITIES | FLOWS

#: What each kind of class may extend, beside its own kind and `class`.
_BASES = {"model": ("block", "record"), "block": ("record",), "connector": ("type", "record")}
#: What its components may be, beside `class`.
_PARTS = {
    "record": ("type", "record"),
    "connector": ("type", "record", "connector"),
    "function": ("type", "record"),
    "package": ("type", "record"),
}
_FORBIDDEN_PREFIXES = {
    "record": PLACEMENTS | CAUSALITIES | FLOWS | {"protected"},
    "connector": PLACEMENTS | {"protected"},
    "function": PLACEMENTS | FLOWS,
    "package": FLOWS,
}


class Type(NamedTuple):
    """`cls` is the class that is named. `aliases` lead from it to the `base`: a scalar's kind, or a structured class.

    An alias is a class that only renames another, with prefixes, dimensions and modifiers.
    """

    cls: Any
    aliases: list[Class]
    base: Any

    @property
    def kind(self) -> Kind | None:
        """Of a scalar."""
        return None if isinstance(self.base, Class) else self.base

    @property
    def specialization(self) -> str:
        return "type" if isinstance(self.cls, str) else self.cls.kind

    @property
    def prefixes(self) -> frozenset[str]:
        return frozenset().union(*(alias.extends[0].prefixes for alias in self.aliases))

    @property
    def rank(self) -> int:
        return sum(len(alias.extends[0].dimensions) for alias in self.aliases)


def resolve(cls: Any) -> Type:
    if isinstance(cls, str) or cls.literals:
        return Type(cls, [], cls if isinstance(cls, str) else cls.literals)
    if len(cls.elements) == len(cls.extends) == 1 and not _has_sections(cls):
        inner = resolve(classes.base(cls, cls.extends[0]))
        if cls.short or inner.kind is not None:
            check_base(cls, cls.extends[0], inner.cls)
            return Type(cls, [cls, *inner.aliases], inner.base)
    return Type(cls, [], cls)


def of_component(component: Component, holder: Class) -> Type:
    """The type of a component that is declared in the text of `holder`."""
    return resolve(classes.find(holder, component.type.words))


def is_partial(found: Type) -> bool:
    return any("partial" in cls.prefixes for cls in (*found.aliases, found.base) if isinstance(cls, Class))


def check_class(cls: Class) -> None:
    """Check what a class holds against its kind."""
    if cls.kind in ("record", "connector", "type", "package") and _has_sections(cls):
        raise Refusal(f"the {cls.kind} {cls.name} has equations or an algorithm, which a {cls.kind} cannot have.")
    if cls.kind == "function" and (cls.equations or cls.initial_equations or cls.initial_algorithms):
        raise Refusal(f"the function {cls.name} has equations or an initial section. Write it as one algorithm.")
    if cls.external and cls.kind != "function":
        raise Refusal(f"the {cls.kind} {cls.name} is external, which only a function can be.")
    if cls.kind == "type" and cls.components:
        raise Refusal(f"the type {cls.name} has components. Make it a record.")
    for component in cls.components.values():
        if wrong := sorted(component.prefixes & _FORBIDDEN_PREFIXES.get(cls.kind, frozenset())):
            raise Refusal(f"{component.name} is {wrong[0]}, which a {cls.kind} does not allow.").at(component.place)
    for inner in cls.classes.values():
        if "redeclare" in inner.prefixes:
            classes.member(cls, inner.name)  # which refuses it


def check_base(cls: Class, clause: Extends, base: Any) -> None:
    kind = "type" if isinstance(base, str) else base.kind
    if cls.kind != "class" and kind not in (cls.kind, "class", *_BASES.get(cls.kind, ())):
        raise Refusal(f"the {cls.kind} {cls.name} extends the {kind} {clause.type}, which a {cls.kind} cannot do.")
    if not cls.short and not isinstance(base, str) and "replaceable" in base.prefixes:
        raise Refusal(f"{cls.name} extends {clause.type}, which is replaceable. Extend the class that it stands for.")


def check_component(name: str, found: Type, own: Collection[str], holder: Class) -> None:
    """Check a component's type and its `own` prefixes, against each other and against the class that holds it."""
    prefixes = {*own, *found.prefixes}
    specialization = found.specialization
    if "stream" in prefixes:
        raise BeyondSubset(f"the stream variable {name}", "Carry it as a potential, with flow in one direction.")
    if "discrete" in prefixes:
        raise BeyondSubset(f"events: {name} is discrete", NO_EVENTS)
    if specialization == "function" and holder.kind == "function":
        raise BeyondSubset(f"a function as an argument ({name})", "Call it by its own name.")
    if specialization not in (*_PARTS.get(holder.kind, ("type", "record", "connector", "block", "model")), "class"):
        raise Refusal(f"{name} is a {specialization}, which cannot be a component of a {holder.kind}.")
    if is_partial(found) and "outer" not in prefixes:
        raise Refusal(f"{name} is of the partial class {found.cls.name}. Redeclare it, or name a complete class.")
    if prefixes & HANDED_DOWN and specialization in ("model", "block"):
        raise Refusal(f"{name} is a {specialization}, which cannot be {min(prefixes & HANDED_DOWN)}.")
    if prefixes >= CAUSALITIES:
        raise Refusal(f"{name} is both an input and an output. Keep one.")
    if "flow" in prefixes and found.kind is None and "operator" in found.base.prefixes:
        raise BeyondSubset(f"the operator record {name} as a flow", "Make each of its members a flow.")


def check_subtype(name: str, found: Type, constraining: Type) -> None:
    """Check that a type can stand where another is asked for."""
    if found.kind != constraining.kind:
        raise Refusal(f"{name} is given a type that does not fit the one declared for it.")
    if found.kind is not None:
        return
    offered = _public_components(found.base)
    for member, asked in _public_components(constraining.base).items():
        if member not in offered:
            raise Refusal(f"{name} is of the class {found.cls.name}, which lacks {member} of {constraining.cls.name}.")
        if (asked.prefixes ^ offered[member].prefixes) & (FLOWS | CAUSALITIES):
            raise Refusal(f"{name}.{member} differs from that of {constraining.cls.name} in flow, input or output.")


def _public_components(cls: Class) -> dict[str, Component]:
    found: dict[str, Component] = {}
    for clause in cls.extends:
        if "protected" not in clause.prefixes and not isinstance(base := classes.base(cls, clause), str):
            found |= _public_components(base)
    return found | {name: each for name, each in cls.components.items() if "protected" not in each.prefixes}


def _has_sections(cls: Class) -> bool:
    return bool(cls.equations or cls.initial_equations or cls.algorithms or cls.initial_algorithms)

"""The syntax tree of a Modelica file. Two parts are equal if they say the same, wherever they stand."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sdc.model.importing.modelica.refusals import Place, Refusal


@dataclass(frozen=True)
class Unsupported:
    """Syntax that is refused if the imported model turns out to use it."""

    what: str
    cure: str = ""


# Expressions


@dataclass(frozen=True)
class Literal:
    value: bool | int | float | str


class Part(NamedTuple):
    name: str
    subscripts: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Name:
    """Such as a[1].b. With a leading dot, the first part is empty."""

    parts: tuple[Part, ...]

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    def __str__(self) -> str:
        return ".".join(self.words)


@dataclass(frozen=True)
class Colon:
    """A subscript for all entries, or a size that is left open."""


@dataclass(frozen=True)
class Span:
    start: Any
    step: Any
    stop: Any


@dataclass(frozen=True)
class Unary:
    operator: str
    operand: Any


@dataclass(frozen=True)
class Chain:
    """Binary operations from left to right, each as (operator, operand). A long sum is thus no deep tree."""

    first: Any
    others: tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Choice:
    """An if-expression. The last of its `branches` has no condition."""

    conditions: tuple[Any, ...]
    branches: tuple[Any, ...]


class Index(NamedTuple):
    """The iterator of a loop."""

    name: str
    values: Any


@dataclass(frozen=True)
class Call:
    function: Name
    arguments: tuple[Any, ...]
    named: tuple[tuple[str, Any], ...] = ()
    iterators: tuple[Index, ...] = ()


@dataclass(frozen=True)
class Array:
    """Braces. Their `contents` are as those of a call."""

    contents: Call


@dataclass(frozen=True)
class Matrix:
    rows: tuple[tuple[Any, ...], ...]


@dataclass(frozen=True)
class Results:
    """What receives a function's outputs, with None for one that is left out."""

    targets: tuple[Any, ...]


# Equations and statements


@dataclass(frozen=True)
class Clause:
    """An equation or a statement: one of the classes below, a Call, or Unsupported."""

    node: Any
    place: Place = field(compare=False)


@dataclass(frozen=True)
class Equality:
    """An equation, or in an algorithm an assignment."""

    left: Any
    right: Any


@dataclass(frozen=True)
class Connect:
    left: Name
    right: Name


@dataclass(frozen=True)
class If:
    """The last of its `blocks` is that of else, which may be empty."""

    conditions: tuple[Any, ...]
    blocks: tuple[tuple[Clause, ...], ...]


@dataclass(frozen=True)
class For:
    indices: tuple[Index, ...]
    block: tuple[Clause, ...]


# Declarations


@dataclass(frozen=True)
class Modification:
    """Such as (start=1) = 2."""

    arguments: tuple["Argument", ...] = ()
    value: Any = None


@dataclass(frozen=True)
class Argument:
    """One entry of a modification. It has a `declaration` if it redeclares: a Component, or Unsupported."""

    name: Name
    modification: Modification
    prefixes: frozenset[str]
    place: Place = field(compare=False)
    declaration: Any = None


@dataclass(frozen=True)
class Constraint:
    """What follows constrainedby."""

    type: Name
    modification: Modification


@dataclass(frozen=True)
class Component:
    """`prefixes` are all the words before its type, and "protected"."""

    name: str
    type: Name
    prefixes: frozenset[str]
    dimensions: tuple[Any, ...]
    modification: Modification
    condition: Any
    constraint: Constraint | None
    place: Place = field(compare=False)


@dataclass(frozen=True)
class Extends:
    """An extends clause, or the right side of a short definition such as `type Shares = input Real[3](min=0)`."""

    type: Name
    modification: Modification
    prefixes: frozenset[str]
    dimensions: tuple[Any, ...]
    place: Place = field(compare=False)


@dataclass(eq=False)
class Class:
    """`kind` is the last word before its name, such as "model", and `prefixes` are the others."""

    name: str
    kind: str
    place: Place | None = None
    prefixes: frozenset[str] = frozenset()
    #: Its components and extends clauses, in the order of the text.
    elements: list[Component | Extends] = field(default_factory=list)
    components: dict[str, Component] = field(default_factory=dict)
    extends: list[Extends] = field(default_factory=list)
    classes: dict[str, "Class"] = field(default_factory=dict)
    imports: dict[str, tuple[str, ...]] = field(default_factory=dict)
    wildcards: list[tuple[str, ...]] = field(default_factory=list)
    equations: list[Clause] = field(default_factory=list)
    initial_equations: list[Clause] = field(default_factory=list)
    algorithms: list[tuple[Clause, ...]] = field(default_factory=list)
    initial_algorithms: list[tuple[Clause, ...]] = field(default_factory=list)
    #: Of an external function: its language, and the assignment that calls it, if that is written out.
    external: tuple[str, Equality | None] | None = None
    literals: tuple[str, ...] | None = None
    short: bool = False
    #: What is raised as soon as the class is used. A library's other classes stay usable.
    flaw: Refusal | None = None

    # The rest is set as classes are found: see classes.py.
    parent: Any = None
    folders: list[Path] = field(default_factory=list)
    files: dict[Path, dict[str, "Class"]] = field(default_factory=dict)
    bases: dict[int, Any] = field(default_factory=dict)
    host: Any = None
    replaced: frozenset[str] = frozenset()

    @property
    def text(self) -> tuple[Any, ...]:
        """What must agree if a class is inherited twice."""
        sections = (self.equations, self.initial_equations, self.algorithms, self.initial_algorithms)
        inner = {name: each.text for name, each in self.classes.items() if not self.folders}
        return self.kind, self.prefixes, self.elements, self.literals, sections, inner

"""The equations of a Modelica model's connections.

The connected variables of one set are equal, or for flows add up to zero. A flow counts as positive into a component,
so it is negative where a model connects its own connector from within. A flow that nothing outside takes is zero.
Connected parameters give no equation, and must be equal.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import casadi as ca
from scipy.cluster.hierarchy import DisjointSet

from sdc.model.importing.modelica import references, rules
from sdc.model.importing.modelica.instances import Instance, Scalar
from sdc.model.importing.modelica.modifiers import Scope
from sdc.model.importing.modelica.refusals import Place, Refusal, Unswitchable, located
from sdc.model.importing.modelica.symbols import Symbols
from sdc.model.importing.modelica.syntax import Connect, Name
from sdc.model.importing.modelica.values import Value, entries, shape

#: The relative difference within which connected parameters are equal.
ROUNDING = 1e-12


class Connections:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.sets = DisjointSet()  # of (variable, whether it is connected from outside its component)
        self.parameters: list[tuple[Scalar, Scalar, Place]] = []

    def connect(self, node: Connect, scope: Scope, place: Place) -> None:
        if self.symbols.guard is not None:
            raise Unswitchable("connect() under a condition that can change")
        ends = [references.find(self.symbols, end, scope) for end in (node.left, node.right)]
        outside = [self._is_from_outside(end, scope) for end in (node.left, node.right)]
        self._join(ends[0], ends[1], outside, place)

    def residuals(self, scalars: Sequence[Scalar]) -> list[Value]:
        for scalar in (
            scalar for scalar in scalars if {"flow", "connector"} <= scalar.prefixes and not scalar.is_input
        ):
            self.sets.add((scalar, True))
        groups = defaultdict(list)
        for member in self.sets:
            groups[self.sets[member]].append(member)
        found = []
        for members in groups.values():
            first = members[0][0]
            _check_sources(members)
            symbols = [self.symbols.of(scalar).content for scalar, _ in members]
            if "flow" in first.prefixes:
                flows = (flow if outside else -flow for flow, (_, outside) in zip(symbols, members, strict=True))
                found.append(Value("Real", sum(flows)))
            else:
                found += [Value(first.kind, symbol - symbols[0]) for symbol in symbols[1:]]
        return found

    def check_parameters(self) -> None:
        """They must be equal as they are declared, and in any study that changes one of them."""
        for left, right, place in self.parameters:
            with located(place):
                ours, theirs = (self.symbols.of(scalar).content for scalar in (left, right))
                if left.kind == "String":
                    equal = ours == theirs
                else:
                    numbers = [self.symbols.number(side, fixing=False) for side in (ours, theirs)]
                    equal = math.isclose(*numbers, rel_tol=ROUNDING)
                if not equal:
                    raise Refusal(f"{left.name} and {right.name} are connected, and differ in value. Make them equal.")
                if left.kind in ("Real", "Integer") and not (ours - theirs).is_constant():
                    holds = ca.fabs(ours - theirs) <= ROUNDING * ca.fabs(ours + theirs)
                    self.symbols.require(f"assert: {left.name} equals the connected {right.name}", holds)

    def _is_from_outside(self, end: Name, scope: Scope) -> bool:
        """Whether a connector belongs to one of a model's components, and not to the model itself."""
        if not references.is_own(end.words[0], scope):
            raise Refusal(f"{end} is connected, and is no component of {scope.cls.name}.")
        names = (Name(end.parts[:count]) for count in range(1, len(end.parts) + 1))
        steps = [(entries(references.find(self.symbols, name, scope)) or [None])[0] for name in names]
        if steps[-1] is not None and not (_is_port(steps[-1]) and any(map(_is_port, steps[:2]))):
            raise Refusal(f"{end} is connected, and is no connector of {scope.cls.name} or of one of its components.")
        return steps[0] is not None and not _is_port(steps[0])

    def _join(self, left: Any, right: Any, outside: list[bool], place: Place) -> None:
        if any(entries(end) == [None] * max(len(entries(end)), 1) for end in (left, right)):
            return
        if shape(left) and shape(left) == shape(right):
            pairs = list(zip(entries(left), entries(right), strict=True))
        elif isinstance(left, Instance) and isinstance(right, Instance) and _members(left) == _members(right):
            pairs = [(left.component(name), right.component(name)) for name in left.elements if name in _members(left)]
        elif isinstance(left, Scalar) and isinstance(right, Scalar):
            self._join_scalars(left, right, outside, place)
            return
        elif not entries(left) and not entries(right):
            return
        else:
            names = [(entries(end) or [None])[0] for end in (left, right)]
            listed = " and ".join(getattr(end, "name", "an empty array") for end in names)
            raise Refusal(f"{listed} are connected, but differ in their variables or sizes.")
        for pair in pairs:
            self._join(pair[0], pair[1], outside, place)

    def _join_scalars(self, left: Scalar, right: Scalar, outside: list[bool], place: Place) -> None:
        traits = [(each.kind, each.varies, each.prefixes & {"flow", "constant"}) for each in (left, right)]
        if traits[0] != traits[1]:
            raise Refusal(f"{left.name} and {right.name} are connected, but differ in type, flow or variability.")
        if bool(left.prefixes & rules.CAUSALITIES) != bool(right.prefixes & rules.CAUSALITIES):
            raise Refusal(f"{left.name} and {right.name} are connected, and only one is an input or an output.")
        if not left.varies or left.kind == "String":
            self.parameters.append((left, right, place))
            return
        members = [(left, outside[0]), (right, outside[1])]
        for member in members:
            self.sets.add(member)
        self.sets.merge(*members)


def _is_port(component: Instance | Scalar) -> bool:
    """Whether it can be connected. A plain input or output can, as tools have long allowed."""
    return component.is_connector or (isinstance(component, Scalar) and bool(component.prefixes & rules.CAUSALITIES))


def _check_sources(members: Sequence[tuple[Scalar, bool]]) -> None:
    """A signal comes from one component's output, or from one input of the whole model."""
    sources = [each for each, outside in members if each.is_input or (outside and "output" in each.prefixes)]
    if len(sources) > 1 and "flow" not in sources[0].prefixes:
        words = f"{sources[0].name} and {sources[1].name} are connected, and each sets the signal. Remove one."
        raise Refusal(words).at(sources[1].place)


def _members(connector: Instance) -> set[str]:
    """Without those whose condition is false."""
    return {name for name in connector.elements if connector.component(name) is not None}

"""A set of named decisions, seen by a search as a unit cube."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.optimize.decisions import Choice, Decision, Free, Range, Value, checked, extremes

Design = dict[str, Value]


@dataclass(frozen=True)
class Space:
    """`tuning` names the decisions that belong to the controller."""

    decisions: Mapping[str, Decision]
    tuning: frozenset[str] = frozenset()

    @cached_property
    def free(self) -> dict[str, Free]:
        """The decisions that a search may change: the cube's axes, in order."""
        return {name: decision for name, decision in self.decisions.items() if isinstance(decision, Free)}

    @cached_property
    def _choices(self) -> list[str]:
        return [name for name, decision in self.free.items() if isinstance(decision, Choice)]

    @cached_property
    def spans(self) -> dict[str, float]:
        """The width of each Range, or that of its logarithm."""
        ranges = {name: each for name, each in self.free.items() if isinstance(each, Range)}
        return {name: math.log(r.high / r.low) if r.log else r.high - r.low for name, r in ranges.items()}

    @property
    def dimension(self) -> int:
        return len(self.free)

    @property
    def size(self) -> float:
        """How many designs there are, which is infinite if a decision is continuous."""
        levels = (math.inf if isinstance(each, Range) else len(each.options) for each in self.free.values())
        return math.prod(levels, start=1.0)

    def design(self, point: Array) -> Design:
        """Every decision's value at a point of the cube."""
        design: dict[str, Any] = dict(self.decisions)
        for (name, decision), position in zip(self.free.items(), point.tolist(), strict=True):
            design[name] = decision.value(position)
        return design

    def point(self, design: Mapping[str, Value]) -> Array:
        """The point nearest a design. Decisions that it leaves out take the middle of their range."""
        return np.array([d.position(design[name]) if name in design else 0.5 for name, d in self.free.items()])

    def values(self, given: Mapping[str, Any], where: str) -> Design:
        """Check the names and types of values that the user gave for some decisions."""
        design: Design = {}
        for name, value in checks.mapping(given, where).items():
            decision = self.decisions[checks.known(name, self.decisions, "decision", where)]
            if not isinstance(extremes(decision)[0], str):
                checks.number(value, f"The value of {name!r} in {where}")
                value = value if isinstance(value, int) else float(value)
            design[name] = value
        return design

    def complete(self, given: Mapping[str, Any]) -> Design:
        """A whole design from the user's values. They may lie outside their ranges, or replace fixed values."""
        values = self.values(given, "the design")
        if missing := [name for name in self.free if name not in values]:
            raise InputError(f"The design has no value for {', '.join(map(repr, missing))}. Give one for each.")
        return self.design(np.zeros(self.dimension)) | values

    def around(self, design: Mapping[str, Value], radius: float) -> "Space":
        """A trust region: each Range within `radius` of a design, as a share of its width, and all else fixed there."""
        near: dict[str, Decision] = {name: design[name] for name in self.free}
        for name, decision in self.free.items():
            if isinstance(decision, Range):
                ends = (decision.value(decision.position(design[name]) + step) for step in (-radius, radius))
                near[name] = Range(next(ends), next(ends), decision.log)
        return Space({**self.decisions, **near}, self.tuning)

    def distance(self, one: Mapping[str, Value], other: Mapping[str, Value]) -> float:
        """The longest move of a Range between two designs, as a share of its width. Other discrete values count 1."""
        moves = [
            abs(each.position(one[name]) - each.position(other[name]))
            if isinstance(each, Range)
            else float(one[name] != other[name])
            for name, each in self.free.items()
        ]
        return max(moves, default=0.0)

    def same_options(self, one: Mapping[str, Value], other: Mapping[str, Value]) -> bool:
        """Whether two designs agree in every Integer and Choice."""
        return all(one[name] == other[name] for name, each in self.free.items() if not isinstance(each, Range))

    @property
    def discrete(self) -> bool:
        """Whether any Integer or Choice is free."""
        return not all(isinstance(each, Range) for each in self.free.values())

    def outside(self, design: Mapping[str, Any]) -> Iterator[str]:
        """A clause for each value that its free decision cannot take."""
        for name, value in design.items():
            decision = self.free.get(name)
            if isinstance(decision, Choice):
                if value not in decision.options:
                    yield f"{name} = {value!r} is none of its options, {', '.join(map(repr, decision.options))}"
            elif decision is not None and not decision.low <= value <= decision.high:
                yield f"{name} = {value:g} lies outside its range of {decision.low:g} to {decision.high:g}"

    def structure(self, design: Mapping[str, Value]) -> tuple[Value, ...]:
        """The options that a design takes in its free Choice decisions."""
        return tuple(design[name] for name in self._choices)

    def ranges(self) -> dict[str, dict[str, Any]]:
        """The free decisions as plain data."""
        return {name: {"kind": type(d).__name__.lower(), **asdict(d)} for name, d in self.free.items()}


def plant_decisions(model: Model, decisions: Any, where: str = "decisions=") -> dict[str, Decision]:
    """Check that each decision names a variable of the plant, and stays within its bounds or options."""
    result = {}
    for name, decision in checks.mapping(decisions, where).items():
        variable = model.variable(name, where)
        model.refuse_remarked(name, where)
        result[name] = checked(decision, name)
        for value in extremes(result[name]):
            variable.number(value)
    return result

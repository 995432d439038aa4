"""The kinds of decision. Each maps the unit interval onto its values, which is all that a search needs to know."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sdc import checks
from sdc.errors import InputError

Value = float | str
#: A value within this fraction of a range from an end lies on that end.
ON_BOUND = 1e-3


@dataclass(frozen=True)
class Range:
    """Any number from `low` to `high`. With `log`, the search gives each decade the same weight.

    >>> weight = Range(1e-2, 1e2, log=True)
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        ends = [checks.number(end, "Each end of a Range") for end in (self.low, self.high)]
        low, high = checks.interval(ends, f"Range({self.low:g}, {self.high:g})")
        if self.log and low <= 0:
            raise InputError(f"Range({low:g}, {high:g}, log=True) needs a positive lower end. Raise it, or drop log.")
        checks.set_fields(self, low=low, high=high)

    def value(self, position: float) -> float:
        """The value at a position from 0 to 1."""
        if not 0 < position < 1:
            return self.low if position <= 0 else self.high
        return min(self.at(position), self.high)

    def end_at(self, value: float) -> str | None:
        """The end that a value lies on, as "lower" or "upper"."""
        position = self.position(value)
        return "lower" if position <= ON_BOUND else "upper" if position >= 1 - ON_BOUND else None

    def position(self, value: Any) -> float:
        """The position of the nearest allowed value."""
        return self.inverse(min(max(value, self.low), self.high))

    def at(self, position: Any) -> Any:
        """The map from positions to values, continued beyond the ends. It also takes arrays and CasADi symbols."""
        if self.log:
            return self.low * (self.high / self.low) ** position
        return self.low + position * (self.high - self.low)

    def inverse(self, value: float) -> float:
        """The position at which `at` gives a value."""
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def derivative(self, position: float) -> float:
        """The derivative of `at`."""
        return self.at(position) * math.log(self.high / self.low) if self.log else self.high - self.low


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included.

    >>> trays = Integer(5, 40)
    """

    low: int
    high: int

    def __post_init__(self) -> None:
        low, high = (checks.whole(end, "Each end of an Integer", -math.inf) for end in (self.low, self.high))
        if low > high:
            raise InputError(f"Integer({low}, {high}) is reversed. Give the lower end first.")
        checks.set_fields(self, low=low, high=high)

    @property
    def options(self) -> range:
        """The allowed values."""
        return range(self.low, self.high + 1)

    def value(self, position: float) -> int:
        """The value at a position from 0 to 1."""
        return _pick(self.options, position)

    def position(self, value: Any) -> float:
        """The position of the nearest allowed value."""
        return (min(max(round(value), self.low), self.high) - self.low + 0.5) / len(self.options)


@dataclass(frozen=True)
class Choice:
    """One of `options`: numbers, such as catalogue sizes, or the names that `Plant.choice` declared.

    >>> diameter = Choice([0.05, 0.08, 0.1])
    """

    options: Sequence[Value]

    def __post_init__(self) -> None:
        given = checks.sequence(self.options, "A Choice's options")
        options = tuple(o if isinstance(o, str) else checks.number(o, "Each option of a Choice") for o in given)
        if not options or len(set(options)) < len(options):
            raise InputError(f"A Choice needs at least one option and none twice, not {list(given)!r}.")
        checks.set_fields(self, options=options)

    def value(self, position: float) -> Value:
        """The value at a position from 0 to 1."""
        return _pick(self.options, position)

    def position(self, value: Any) -> float:
        """The position of this option, or of the first if it is none."""
        return ((self.options.index(value) if value in self.options else 0) + 0.5) / len(self.options)


Free = Range | Integer | Choice
Decision = Free | Value


def _pick(options: Sequence[Any], position: float) -> Any:
    return options[min(max(int(position * len(options)), 0), len(options) - 1)]


def checked(decision: Any, name: str) -> Decision:
    """Check for a free decision or a fixed value."""
    if isinstance(decision, Free | str):
        return decision
    if isinstance(decision, tuple | list):
        raise InputError(f"The decision {name!r} is {decision!r}. Write sdc.Range(low, high) or sdc.Choice([...]).")
    return checks.number(decision, f"The decision {name!r}, unless it is a Range, Integer or Choice,")


def extremes(decision: Decision) -> Sequence[Value]:
    """The values that bound all that a decision can take."""
    if isinstance(decision, Range | Integer):
        return decision.low, decision.high
    return decision.options if isinstance(decision, Choice) else (decision,)

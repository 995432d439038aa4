"""Why a Modelica model is not imported, where in its text, and the way through an FMU."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sdc.errors import InputError

THROUGH_FMU = "export it from a Modelica tool as an FMU, and load that with Plant.from_fmu()."
NO_EVENTS = "Write a switch as an if-expression, and leave sampled logic to the study's controller."


class Place(NamedTuple):
    file: Path
    line: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class Refusal(InputError):
    """A mistake in a model. It gathers the places that it passes through, the innermost first."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.places: list[Place] = []
        self.component = ""

    def at(self, place: Place) -> "Refusal":
        self.places.append(place)
        return self

    def describe(self, model: str) -> str:
        return f"The Modelica model {model} cannot be read{self._where()}: {self} If the model is valid, {THROUGH_FMU}"

    def _where(self) -> str:
        parts = [str(place) for place in self.places[:1]]
        if self.component:
            parts.append(f"in {self.component}")
        if self.places and self.places[-1].file != self.places[0].file:
            parts.append(f"reached from {self.places[-1]}")
        return f" ({', '.join(parts)})" if parts else ""


class BeyondSubset(Refusal):
    """A construct that may be valid Modelica, and that sdc does not take."""

    def __init__(self, construct: str, cure: str = "") -> None:
        super().__init__(construct)
        self.cure = cure

    def describe(self, model: str) -> str:
        way = f"{self.cure} Or" if self.cure else "To use the model as it is,"
        return f"The Modelica model {model} uses {self}, which sdc cannot import{self._where()}. {way} {THROUGH_FMU}"


class Unswitchable(BeyondSubset):
    """What can stand under a condition only once that condition is settled, such as connect()."""


@contextmanager
def located(place: Place | None, component: str = "") -> Iterator[None]:
    """Add a place to whatever goes wrong within."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError) as error:
        refusal = _as_refusal(error)
        if not refusal.places:
            refusal.component = refusal.component or component
        raise refusal if place is None else refusal.at(place) from None


@contextmanager
def explained(model: str) -> Iterator[None]:
    """End an import with one whole message."""
    try:
        yield
    except Refusal as refusal:
        raise InputError(refusal.describe(model)) from None


def _as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, InputError):
        return Refusal(str(error))
    if isinstance(error, RecursionError):
        return Refusal("a class, parameter or function is defined by itself, or nested too deeply. Break the circle.")
    return Refusal("types or array sizes do not fit together, or a function has the wrong arguments.")

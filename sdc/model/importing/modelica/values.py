"""What a Modelica expression stands for: a scalar with its type, a record's instance, or a NumPy array of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sdc.model.importing.modelica import limits
from sdc.model.importing.modelica.refusals import BeyondSubset, Refusal

#: The name of a predefined type, or the literals of an enumeration.
Kind = str | tuple[str, ...]
NUMBERS = ("Real", "Integer")


@dataclass(frozen=True, eq=False, slots=True)
class Value:
    """`content` is a CasADi scalar, or a String's text. False is 0, true is 1, and literals count from 1."""

    kind: Kind
    content: Any


def constant(value: bool | float | str) -> Value:
    if isinstance(value, str):
        return Value("String", value)
    kind = "Boolean" if isinstance(value, bool) else "Integer" if isinstance(value, int) else "Real"
    return Value(kind, ca.SX(float(value)))


def all_of(kind: Kind) -> list[Value]:
    """The values of Boolean, or of an enumeration."""
    if kind == "Boolean":
        return [constant(False), constant(True)]
    return [Value(kind, ca.SX(ordinal)) for ordinal in range(1, len(kind) + 1)]


def describe(value: Any) -> str:
    """For a message."""
    if isinstance(value, np.ndarray):
        return f"an array of the size {list(value.shape)}"
    return describe_kind(value.kind) if isinstance(value, Value) else "a record or another structured component"


def describe_kind(kind: Kind) -> str:
    return (
        f"an enumeration({', '.join(kind)})" if isinstance(kind, tuple) else f"{'an' if kind[0] == 'I' else 'a'} {kind}"
    )


def shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else ()


def fits(declared: Sequence[int | None], sizes: Sequence[int]) -> bool:
    """Whether a shape is as declared, where None is a size that is left open."""
    return len(declared) == len(sizes) and all(a in (None, b) for a, b in zip(declared, sizes, strict=True))


def entries(value: Any) -> list[Any]:
    """The entries of an array of any dimension, or a scalar alone."""
    return list(value.flat) if isinstance(value, np.ndarray) else [value]


def shaped(flat: Sequence[Any], sizes: Sequence[int]) -> Any:
    """The reverse of `entries`."""
    if not sizes:
        return flat[0]
    return np.fromiter(flat, object, len(flat)).reshape(sizes)


def fill(value: Any, sizes: Sequence[int]) -> Any:
    whole = (*sizes, *shape(value))
    limits.check_array(whole)
    return shaped(entries(value) * int(np.prod(sizes)), whole)


def stack(parts: Sequence[Any], sizes: Sequence[int] | None = None) -> Any:
    """An array of these parts, which are alike in shape. `sizes` arranges them, by default in a row."""
    shapes = {shape(part) for part in parts}
    if len(shapes) > 1:
        raise Refusal("the entries of an array differ in size.")
    whole = (*([len(parts)] if sizes is None else sizes), *next(iter(shapes), ()))
    limits.check_array(whole)
    return shaped([entry for part in parts for entry in entries(part)], whole)


def each(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function of scalars entry by entry. A scalar goes with every entry of an array."""
    shapes = {value.shape for value in values if isinstance(value, np.ndarray)}
    if not shapes:
        return function(*values)
    if len(shapes) > 1:
        raise Refusal(f"arrays of the sizes {' and '.join(str(list(each)) for each in sorted(shapes))} are combined.")
    sizes = shapes.pop()
    columns = [entries(value if shape(value) else fill(value, sizes)) for value in values]
    return shaped([function(*row) for row in zip(*columns, strict=True)], sizes)


def common_kind(values: Sequence[Any], what: str) -> Kind:
    """The type of scalars that stand side by side in `what`. Among Reals, an Integer is a Real."""
    if not all(isinstance(value, Value) for value in values):
        raise BeyondSubset(f"{what} of records, or an overloaded operator", "Write it for each member.")
    kinds = list(dict.fromkeys(value.kind for value in values)) or ["Integer"]
    if len(kinds) > 1 and not set(kinds) <= set(NUMBERS):
        raise Refusal(f"{what} mixes {describe_kind(kinds[0])} and {describe_kind(kinds[-1])}.")
    return kinds[0] if len(kinds) == 1 else "Real"


def unified(array: Any) -> Any:
    """An array whose entries are all of one type."""
    flat = entries(array)
    if not any(isinstance(entry, Value) for entry in flat):
        return array
    kind = common_kind(flat, "an array")
    return each(lambda entry: Value(kind, entry.content), array)


def converted(value: Any, kind: Kind, what: str) -> Value:
    """A scalar as the type that `what` has."""
    if not isinstance(value, Value) or not (value.kind == kind or (value.kind, kind) == ("Integer", "Real")):
        cure = " Round it with integer()." if (getattr(value, "kind", ""), kind) == NUMBERS else ""
        raise Refusal(f"{what} must be {describe_kind(kind)}, and is given {describe(value)}.{cure}")
    return Value(kind, value.content)

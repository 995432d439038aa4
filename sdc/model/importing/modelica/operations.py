"""Modelica's operators and built-in functions, with its rules for types and for the sizes of arrays."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np

from sdc.model.importing.modelica import limits
from sdc.model.importing.modelica.refusals import BeyondSubset, Refusal, Unswitchable
from sdc.model.importing.modelica.values import (
    NUMBERS,
    Value,
    common_kind,
    constant,
    converted,
    describe,
    describe_kind,
    each,
    entries,
    fill,
    shape,
    shaped,
    stack,
    unified,
)

#: Works out a size or the number of a dimension.
Whole = Callable[[Any], int]

_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "<>": operator.ne,
}


def _numeric(name: str, function: Callable[..., Any], kind: str | None, *values: Any) -> Value:
    """A function of scalar numbers. Its result is of `kind`, or else an Integer if they all are."""
    given = common_kind(values, f"'{name}'")
    if given not in NUMBERS:
        raise Refusal(f"'{name}' takes numbers, and is given {describe_kind(given)}.")
    return Value(kind or given, function(*(value.content for value in values)))


def _logical(name: str, function: Callable[..., Any], *values: Any) -> Value:
    common_kind(values, f"'{name}'")
    return Value("Boolean", function(*(converted(v, "Boolean", f"an operand of '{name}'").content for v in values)))


def _add(left: Any, right: Any) -> Value:
    if common_kind((left, right), "'+'") != "String":
        return _numeric("+", operator.add, None, left, right)
    limits.ENTRIES.check(len(left.content) + len(right.content), "The length of a string", "Shorten it.")
    return Value("String", left.content + right.content)


def _power(base: Any, exponent: Any) -> Value:
    """The specification makes it a Real. Tools let a power of Integers stand for a size, as in 2 ^ n."""
    power = _numeric("^", operator.pow, None, base, exponent)
    fraction = power.content.is_constant() and abs(float(power.content)) < 1
    return Value("Real", power.content) if fraction else power


_multiply = partial(_numeric, "*", operator.mul, None)
_ENTRYWISE: dict[str, Callable[..., Value]] = {
    "+": _add,
    "-": partial(_numeric, "-", operator.sub, None),
    "*": _multiply,
    "/": partial(_numeric, "/", operator.truediv, "Real"),
    "^": _power,
    "and": partial(_logical, "and", ca.logic_and),
    "or": partial(_logical, "or", ca.logic_or),
}


def unary(name: str, value: Any) -> Any:
    if name == "not":
        return each(partial(_logical, name, ca.logic_not), value)
    return each(partial(_numeric, name, operator.neg if name == "-" else ca.SX, None), value)


def binary(name: str, left: Any, right: Any) -> Any:
    if name.startswith("."):
        return each(_ENTRYWISE[name[1:]], left, right)
    if name == "*" and shape(left) and shape(right):
        return _matrix_product(left, right)
    if name == "^" and len(shape(left)) == 2 and not shape(right):
        raise BeyondSubset("the power of a matrix", "Multiply it out, or write .^ for each entry.")
    if name in ("+", "-", "and", "or"):
        fitting = shape(left) == shape(right)
    else:
        fitting = name == "*" or not (shape(right) or (shape(left) and name != "/"))
    if not fitting:
        cure = f" Write .{name} for each entry." if name in "+-/^" else ""
        raise Refusal(f"'{name}' does not take {describe(left)} and {describe(right)}.{cure}")
    if name not in _RELATIONS:
        return each(_ENTRYWISE[name], left, right)
    common_kind((left, right), f"'{name}'")
    return Value("Boolean", ca.SX(_RELATIONS[name](left.content, right.content)))


def choose(condition: ca.SX, first: Any, second: Any) -> Any:
    """`first` where the condition holds, and `second` elsewhere."""
    if shape(first) != shape(second):
        raise Unswitchable("branches of different sizes under a condition that can change")
    return each(partial(_choose_scalar, condition), first, second)


def _choose_scalar(condition: ca.SX, first: Any, second: Any) -> Value:
    if not all(isinstance(value, Value) and value.kind != "String" for value in (first, second)):
        raise Unswitchable("a choice of records or strings under a condition that can change", "Choose each member.")
    return Value(common_kind((first, second), "an if"), ca.if_else(condition, first.content, second.content))


def total(values: Sequence[Any]) -> Value:
    return reduce(_add, values, constant(0))


def _matrix_product(left: Any, right: Any) -> Any:
    if left.ndim > 2 or right.ndim > 2 or left.shape[-1] != right.shape[0]:
        raise Refusal(f"'*' does not take {describe(left)} and {describe(right)}. Write .* for each entry.")
    limits.check_array([*left.shape, *right.shape[1:]])
    rows = left if left.ndim == 2 else [left]
    columns = right.T if right.ndim == 2 else [right]
    products = [total(entries(each(_multiply, row, column))) for row in rows for column in columns]
    return shaped(products, (*left.shape[:-1], *right.shape[1:]))


def concatenate(axis: int, arrays: Sequence[Any]) -> Any:
    others = {(len(sizes), sizes[:axis], sizes[axis + 1 :]) for sizes in map(shape, arrays)}
    if len(others) != 1 or not 0 <= axis < len(shape(arrays[0])):
        raise Refusal(f"{' and '.join(map(describe, arrays[:4]))} cannot be joined along dimension {axis + 1}.")
    limits.check_array([sum(array.size for array in arrays)])
    return unified(np.concatenate(arrays, axis))


def matrix(rows: Sequence[Sequence[Any]]) -> Any:
    """[a, b; c, d], whose blocks are first given at least two dimensions."""
    rank = max(2, *(len(shape(block)) for row in rows for block in row))

    def promote(block: Any) -> Any:
        return shaped(entries(block), (*shape(block), *[1] * (rank - len(shape(block)))))

    return concatenate(0, [concatenate(1, [promote(block) for block in row]) for row in rows])


def _truncated(x: ca.SX) -> ca.SX:
    return ca.sign(x) * ca.floor(ca.fabs(x))


#: Each with the number of its arguments and the type of its result, which is None where it follows theirs.
_SCALAR: dict[str, tuple[Callable[..., Any], int, str | None]] = {
    "abs": (ca.fabs, 1, None),
    "sign": (ca.sign, 1, "Integer"),
    "sqrt": (ca.sqrt, 1, "Real"),
    "exp": (ca.exp, 1, "Real"),
    "log": (ca.log, 1, "Real"),
    "log10": (lambda x: ca.log(x) / math.log(10), 1, "Real"),
    "sin": (ca.sin, 1, "Real"),
    "cos": (ca.cos, 1, "Real"),
    "tan": (ca.tan, 1, "Real"),
    "asin": (ca.asin, 1, "Real"),
    "acos": (ca.acos, 1, "Real"),
    "atan": (ca.atan, 1, "Real"),
    "atan2": (ca.atan2, 2, "Real"),
    "sinh": (ca.sinh, 1, "Real"),
    "cosh": (ca.cosh, 1, "Real"),
    "tanh": (ca.tanh, 1, "Real"),
    "floor": (ca.floor, 1, "Real"),
    "ceil": (ca.ceil, 1, "Real"),
    "integer": (ca.floor, 1, "Integer"),
    "div": (lambda x, y: _truncated(x / y), 2, None),
    "mod": (lambda x, y: x - ca.floor(x / y) * y, 2, None),
    "rem": (lambda x, y: x - _truncated(x / y) * y, 2, None),
    "semiLinear": (lambda x, above, below: ca.if_else(x >= 0, above, below) * x, 3, "Real"),
}
_OTHERS = (
    *("Integer", "array", "vector", "scalar", "sum", "product", "min", "max", "transpose", "diagonal", "ndims"),
    *("noEvent", "smooth", "size", "fill", "zeros", "ones", "identity", "linspace", "cat"),
)
FUNCTIONS = frozenset({*_SCALAR, *_OTHERS})
REDUCTIONS = ("sum", "product", "min", "max")


def call(name: str, values: Sequence[Any], whole: Whole) -> Any:
    """One of the FUNCTIONS."""
    if name in _SCALAR and len(values) == _SCALAR[name][1]:
        function, _, kind = _SCALAR[name]
        return each(partial(_numeric, name, function, kind), *values)
    ranks = [len(shape(value)) for value in values]
    match name, values:
        case "Integer", [value]:
            return each(_ordinal, value)
        case "noEvent", [value]:
            return value
        case "smooth", [order, value]:
            converted(order, "Integer", "the order of smooth()")
            return each(partial(_numeric, name, ca.SX, "Real"), value)
        case "sum", [array]:
            return total(entries(array))
        case "product", [array]:
            return reduce(_multiply, entries(array), constant(1))
        case "min" | "max", _ if ranks == [0, 0] or len(ranks) == 1:
            return _extreme(name, [entry for value in values for entry in entries(value)])
    found = _call_on_arrays(name, values, ranks, whole)
    if found is None:
        raise Refusal(f"{name}() does not take {' and '.join(map(describe, values[:4])) or 'no arguments'}.")
    return found


def _call_on_arrays(name: str, values: Sequence[Any], ranks: list[int], whole: Whole) -> Any:
    match name, values:
        case "array", [_, *_]:
            return unified(stack(values))
        case "vector", [array] if sum(size != 1 for size in shape(array)) <= 1:
            return stack(entries(array))
        case "scalar", [array] if len(entries(array)) == 1:
            return entries(array)[0]
        case "transpose", [array] if ranks[0] >= 2:
            return array.swapaxes(0, 1)
        case "diagonal", [array] if ranks == [1]:
            return _diagonal(entries(array))
        case "ndims", [_]:
            return constant(ranks[0])
        case "size", [array]:
            return stack([constant(size) for size in shape(array)])
        case "size", [array, axis] if 1 <= whole(axis) <= ranks[0]:
            return constant(shape(array)[whole(axis) - 1])
        case "fill", [value, *sizes] if sizes and min(map(whole, sizes)) >= 0:
            return fill(value, [whole(size) for size in sizes])
        case "zeros" | "ones", sizes if sizes and min(map(whole, sizes)) >= 0:
            return fill(constant(int(name == "ones")), [whole(size) for size in sizes])
        case "identity", [size] if whole(size) >= 0:
            return _diagonal([constant(1)] * whole(size))
        case "linspace", [first, last, size] if not any(ranks) and whole(size) >= 2:
            return stack([_between(first, last, i, whole(size) - 1) for i in range(whole(size))])
        case "cat", [axis, *arrays] if arrays:
            return concatenate(whole(axis) - 1, arrays)
    return None


def _ordinal(value: Any) -> Value:
    if not isinstance(value, Value) or not isinstance(value.kind, tuple):
        raise Refusal(f"Integer() takes an enumeration, and is given {describe(value)}. Round with integer().")
    return Value("Integer", value.content)


def _extreme(name: str, values: Sequence[Any]) -> Value:
    if not values:
        raise BeyondSubset(f"{name}() of an empty array")
    kind = common_kind(values, f"{name}()")
    if kind == "String":
        raise Refusal(f"{name}() does not take a String.")
    return Value(kind, reduce(ca.fmin if name == "min" else ca.fmax, [value.content for value in values]))


def _diagonal(values: Sequence[Any]) -> Any:
    array = fill(constant(0), [len(values)] * 2)
    for i, value in enumerate(values):
        array[i, i] = value
    return unified(array)


def _between(first: Value, last: Value, step: int, steps: int) -> Value:
    return _numeric("linspace", lambda a, b: a + (b - a) * step / steps, "Real", first, last)

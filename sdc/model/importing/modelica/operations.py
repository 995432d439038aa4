"""Modelica's operators and built-in functions, on CasADi scalars and on nested lists of them."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca

from sdc.errors import InputError
from sdc.model.importing.modelica import limits
from sdc.model.importing.modelica.instances import entries


def shape(value: Any) -> list[int]:
    return [len(value), *(shape(value[0]) if value else [])] if isinstance(value, list) else []


def each(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function of scalars entry by entry. A scalar goes with every entry of an array."""
    lengths = {len(value) for value in values if isinstance(value, list)}
    if len(lengths) > 1:
        raise InputError(f"arrays of the sizes {' and '.join(map(str, sorted(lengths)))} are combined.")
    if not lengths:
        return function(*values)
    return [each(function, *(v[i] if isinstance(v, list) else v for v in values)) for i in range(lengths.pop())]


def total(values: Any) -> ca.SX:
    return sum(entries(values), ca.SX(0))


def transpose(matrix: list[Any]) -> list[Any]:
    return [list(row) for row in zip(*matrix, strict=True)]


def times(left: Any, right: Any) -> Any:
    """The product of scalars, vectors and matrices."""
    if not shape(left) or not shape(right):
        return each(operator.mul, left, right)
    limits.check_array([*shape(left), *shape(right)[1:]])
    if len(shape(left)) == 2:
        return [times(row, right) for row in left]
    if len(shape(right)) == 2:
        return [times(left, column) for column in transpose(right)]
    return total(each(operator.mul, left, right))


def _power(base: Any, exponent: Any) -> ca.SX:
    if shape(base) or shape(exponent):
        raise InputError("an array is raised to a power with ^. Write .^ for each entry, or multiply it out.")
    return base**exponent


def _add(left: Any, right: Any = None) -> Any:
    if isinstance(left, str):
        limits.ENTRIES.check(len(left) + len(right), "The length of a string", "Shorten it.")
    return left if right is None else left + right


def _diagonal(values: list[Any]) -> list[list[Any]]:
    limits.check_array([len(values), len(values)])
    zero = ca.SX(0)
    return [[entry if i == j else zero for j in range(len(values))] for i, entry in enumerate(values)]


def _array(*values: Any) -> list[Any]:
    """The entries must be alike in shape, so that the first tells the size of all."""
    if len({tuple(shape(value)) for value in values}) > 1:
        raise InputError("the entries of an array differ in size.")
    return list(values)


def _truncated(x: ca.SX) -> ca.SX:
    return ca.sign(x) * ca.floor(ca.fabs(x))


def _extreme(pick: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: reduce(pick, entries(values))


def _entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: each(function, *values)


_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": _add,
    "-": lambda a, b=None: -a if b is None else a - b,
    "/": operator.truediv,
    ".+": _add,
    ".-": operator.sub,
    ".*": operator.mul,
    "./": operator.truediv,
    ".^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": lambda a, b: ca.SX(a == b),
    "<>": lambda a, b: ca.SX(a != b),
    "and": ca.logic_and,
    "or": ca.logic_or,
    "not": ca.logic_not,
}
OPERATORS = {name: _entrywise(function) for name, function in _OPERATORS.items()} | {"*": times, "^": _power}

_SCALAR: dict[str, Callable[..., Any]] = {
    "abs": ca.fabs,
    "sign": ca.sign,
    "sqrt": ca.sqrt,
    "exp": ca.exp,
    "log": ca.log,
    "log10": lambda x: ca.log(x) / math.log(10),
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "asin": ca.asin,
    "acos": ca.acos,
    "atan": ca.atan,
    "atan2": ca.atan2,
    "sinh": ca.sinh,
    "cosh": ca.cosh,
    "tanh": ca.tanh,
    "floor": ca.floor,
    "ceil": ca.ceil,
    "integer": ca.floor,
    "Integer": lambda x: x,
    "div": lambda x, y: _truncated(x / y),
    "mod": lambda x, y: x - ca.floor(x / y) * y,
    "rem": lambda x, y: x - _truncated(x / y) * y,
    "semiLinear": lambda x, above, below: ca.if_else(x >= 0, above, below) * x,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _entrywise(function) for name, function in _SCALAR.items()},
    "array": _array,
    "vector": entries,
    "scalar": lambda value: entries(value)[0],
    "sum": total,
    "product": lambda values: math.prod(entries(values), start=ca.SX(1)),
    "min": _extreme(ca.fmin),
    "max": _extreme(ca.fmax),
    "transpose": transpose,
    "diagonal": _diagonal,
    "ndims": lambda value: ca.SX(len(shape(value))),
    "noEvent": lambda value: value,
    "smooth": lambda _, value: value,
    "homotopy": lambda actual, simplified: actual,
}


def sized(name: str, values: list[Any], whole: Callable[[Any], int]) -> Any:
    """The functions some of whose arguments are sizes, which `whole` works out."""
    match name, values:
        case "size", [array]:
            return [ca.SX(size) for size in shape(array)]
        case "size", [array, axis]:
            return ca.SX(shape(array)[whole(axis) - 1])
        case "fill", [value, *sizes]:
            counts = [whole(size) for size in sizes]
            limits.check_array([*counts, *shape(value)])
            return reduce(lambda inner, count: [inner] * count, reversed(counts), value)
        case "zeros" | "ones", sizes:
            return sized("fill", [ca.SX(name == "ones"), *sizes], whole)
        case "identity", [size]:
            return _diagonal([ca.SX(1)] * whole(size))
        case "linspace", [first, last, size]:
            count = whole(size)
            return [first + (last - first) * i / (count - 1) for i in range(count)]
        case "cat", [axis, *arrays] if whole(axis) == 1:
            limits.check_array([sum(map(len, arrays))])
            return _array(*(entry for array in arrays for entry in array))
    raise InputError(f"{name}() does not take these arguments.")


SIZED = ("size", "fill", "zeros", "ones", "identity", "linspace", "cat")
EVENTS = ("pre", "edge", "change", "reinit", "sample", "initial", "terminal", "terminate", "previous", "hold", "Clock")

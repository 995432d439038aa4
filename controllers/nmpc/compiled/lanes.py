"""A vector of runs as one number in Numba, so that an algorithm written for one run does them all at once.

Arithmetic and comparisons work lane by lane, and a plain number stands for the same value in every lane. A branch
becomes `where`. Only `anywhere` looks across the lanes, to skip work that none of them needs.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

from sdc.simulation.kernels.processor import WIDTH

#: A number in each lane, and a truth value in each.
Vector = Any
Mask = Any
F = TypeVar("F", bound=Callable[..., Any])

_NUMBERS = ir.VectorType(ir.DoubleType(), WIDTH)
_TRUTHS = ir.VectorType(ir.IntType(1), WIDTH)


class _Lanes(types.Type):
    """The type of a Vector, or of a Mask."""


VECTOR = _Lanes("Vector")
MASK = _Lanes("Mask")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _NUMBERS if kind == VECTOR else _TRUTHS)


def part(function: F) -> F:
    """A function that kernels can call. It is compiled with the first of them that is not in the cache."""
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))


def as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Code for a plain number in every lane. A Vector or a Mask stays as it is."""
    if isinstance(kind, _Lanes):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_NUMBERS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(operation: Any, operands: list[tuple[Any, ...]], result: Any, build: Callable[..., Any]) -> None:
    """Give an operation its meaning for each of these kinds of `operands`. `build` gets them all in lanes."""

    def typed(*kinds: Any) -> Any:
        plain = tuple(types.Number if isinstance(kind, types.Number) else kind for kind in kinds)
        return result if plain in operands else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(as_vector(context, builder, value, kind) for value, kind in pairs))

    typers = {1: lambda a: typed(a), 2: lambda a, b: typed(a, b), 3: lambda a, b, c: typed(a, b, c)}
    type_callable(operation)(lambda _: typers[len(operands[0])])
    for kinds in operands:
        lower_builtin(operation, *kinds)(generate)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(how: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(how, a, b)


def _choice(how: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(how, b, a), b, a)


def _function(name: str) -> Callable[..., Any]:
    def build(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_NUMBERS, [_NUMBERS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [a])

    return build


def _any(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _only_in_kernels() -> Any:
    raise TypeError("Vectors of runs exist only within a kernel.")


def everywhere(number: float) -> Vector:
    """The number in every lane."""
    return _only_in_kernels()


def where(mask: Mask, chosen: Vector, other: Vector) -> Vector:
    return _only_in_kernels()


def larger(first: Vector, second: Vector) -> Vector:
    """The first where either is NaN."""
    return _only_in_kernels()


def smaller(first: Vector, second: Vector) -> Vector:
    """The first where either is NaN."""
    return _only_in_kernels()


def root(vector: Vector) -> Vector:
    return _only_in_kernels()


def anywhere(mask: Mask) -> bool:
    return bool(_only_in_kernels())


_PAIRS = [(VECTOR, VECTOR), (VECTOR, types.Number), (types.Number, VECTOR)]
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _PAIRS, VECTOR, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _PAIRS, VECTOR, _arithmetic(_instruction))
for _name, _how in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _PAIRS, MASK, _comparison(_how))
for _operation in (operator.and_, operator.iand):
    _define(_operation, [(MASK, MASK)], MASK, ir.IRBuilder.and_)
for _operation in (operator.or_, operator.ior):
    _define(_operation, [(MASK, MASK)], MASK, ir.IRBuilder.or_)
_define(operator.invert, [(MASK,)], MASK, ir.IRBuilder.not_)
_define(operator.neg, [(VECTOR,)], VECTOR, ir.IRBuilder.fneg)
_define(abs, [(VECTOR,)], VECTOR, _function("fabs"))
_define(root, [(VECTOR,)], VECTOR, _function("sqrt"))
_define(everywhere, [(types.Number,)], VECTOR, lambda _, vector: vector)
_define(larger, _PAIRS, VECTOR, _choice(">"))
_define(smaller, _PAIRS, VECTOR, _choice("<"))
_define(where, [(MASK, *pair) for pair in [*_PAIRS, (types.Number, types.Number)]], VECTOR, ir.IRBuilder.select)
_define(anywhere, [(MASK,)], types.boolean, _any)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the vector in an array's row that starts at a column."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    indices = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, indices), _NUMBERS.as_pointer())


@intrinsic
def load(_: Any, rows: Any, row: Any, first: Any) -> Any:
    """The runs from `first` on, in a row of a workspace."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return VECTOR(rows, row, first), generate


@intrinsic
def store(_: Any, rows: Any, row: Any, first: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(rows, row, first, vector), generate


@intrinsic
def leading(_: Any, count: Any) -> Any:
    """The Mask of the first so many lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        positions = _NUMBERS([float(lane) for lane in range(WIDTH)])
        return builder.fcmp_ordered("<", positions, as_vector(context, builder, values[0], signature.args[0]))

    return MASK(count), generate


@part
def is_finite(vector: Vector) -> Mask:
    return abs(vector) < 1e300

"""Named fields for a kernel, whose only arguments are one array of constants and one of memory.

A `Struct` is a NamedTuple whose fields are annotated as `int`, `float`, one of the three tables below, or another
Struct. `pack` lays one out as constants, and within a kernel the function from `unpacker` gives it back. There a table
is indexed as [entry] or as [row, column], with no check. `Vectors` lie in the scratch space, which `Scratch` hands out.
"""

import operator
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from controllers.nmpc.compiled.lanes import VECTOR, as_vector, part
from sdc.arrays import Array
from sdc.simulation.kernels.processor import WIDTH

Reals = Annotated[Any, "reals"]
Integers = Annotated[Any, "integers"]
Vectors = Annotated[Any, "vectors"]
_WORD = ir.IntType(64)


class Scratch:
    """Hands out tables of vectors one after another. `used` counts the vectors."""

    def __init__(self) -> None:
        self.used = 0

    def take(self, rows: int, columns: int = 1) -> Vectors:
        first = self.used
        self.used += rows * columns
        return first, columns


@cache
def _fields(struct: type) -> dict[str, Any]:
    return get_type_hints(struct, include_extras=True)


def pack(struct: Any) -> Array:
    """Two words for each field, which are a value, or a table's place and width. The tables of constants follow."""
    header = np.zeros((len(struct), 2), np.int64)
    parts = [header.ravel()]
    end = header.size
    described: type = type(struct)
    for position, (kind, value) in enumerate(zip(_fields(described).values(), struct, strict=True)):
        if kind is int or kind is Vectors:
            header[position] = value
        elif kind is float:
            header.view(float)[position] = value
        else:
            tabled = kind is Reals or kind is Integers
            data = np.ascontiguousarray(value, np.int64 if kind is Integers else float) if tabled else pack(value)
            header[position] = end, data.shape[-1] if data.ndim > 1 else 1
            parts.append(data.ravel().view(np.int64))
            end += data.size
    return np.concatenate(parts).view(float)


class _Table(types.Type):
    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"Table({entry})")


class _Struct(types.Type):
    def __init__(self, struct: type) -> None:
        self.struct = struct
        super().__init__(f"Struct({struct.__name__})")


@register_model(_Table)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(kind.entry)), ("width", types.int64)])


@register_model(_Struct)
class _StructModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("words", types.CPointer(types.int64)), ("scratch", types.CPointer(VECTOR))])


_REALS = _Table(types.float64)
_VECTORS = _Table(VECTOR)
_TYPES = {int: types.int64, float: types.float64, Reals: _REALS, Integers: _Table(types.int64), Vectors: _VECTORS}


def _type_of(struct: type, name: str) -> Any:
    kind = _fields(struct)[name]
    return _TYPES[kind] if kind in _TYPES else _Struct(kind)


def _made(context: Any, builder: Any, kind: Any, **members: Any) -> Any:
    """Code for a table or a struct with these members. Addresses are cast to what it points at."""
    made = cgutils.create_struct_proxy(kind)(context, builder)
    for name, value in members.items():
        setattr(made, name, builder.bitcast(value, getattr(made, name).type))
    return made._getvalue()


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Struct

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return _type_of(kind.struct, name)


@lower_getattr_generic(_Struct)
def _field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    struct = cgutils.create_struct_proxy(kind)(context, builder, value=value)
    position = 2 * list(_fields(kind.struct)).index(name)
    first, width = (builder.load(builder.gep(struct.words, [_WORD(position + i)])) for i in range(2))
    for word in (first, width):  # or each would be read again after every store to the scratch space
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    field = _type_of(kind.struct, name)
    if isinstance(field, _Struct):
        return _made(context, builder, field, words=builder.gep(struct.words, [first]), scratch=struct.scratch)
    if isinstance(field, _Table):
        data = builder.gep(struct.scratch if field == _VECTORS else struct.words, [first])
        return _made(context, builder, field, data=data, width=width)
    return builder.bitcast(first, context.get_value_type(field))


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of table[index]. Loops over tables are short, and unrolling them only slows them and the compiler."""
    builder.function.attributes.add("optsize")
    table = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=values[0])
    kind = signature.args[1]
    if isinstance(kind, types.Integer):
        return builder.gep(table.data, [context.cast(builder, values[1], kind, types.int64)], inbounds=True)
    indices = zip(cgutils.unpack_tuple(builder, values[1]), kind, strict=True)
    row, column = (context.cast(builder, index, own, types.int64) for index, own in indices)
    return builder.gep(table.data, [builder.add(builder.mul(row, table.width), column)], inbounds=True)


def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_entry(context, builder, signature, values))


def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = as_vector(context, builder, values[2], signature.args[2]) if signature.args[0] == _VECTORS else values[2]
    builder.store(value, _entry(context, builder, signature, values))
    return context.get_dummy_value()


type_callable(operator.getitem)(lambda _: lambda table, index: table.entry if isinstance(table, _Table) else None)
type_callable(operator.setitem)(lambda _: lambda table, index, value: types.void if isinstance(table, _Table) else None)
for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _Table, _index)(_get)
    lower_builtin(operator.setitem, _Table, _index, types.Any)(_set)


@intrinsic
def after(_: Any, table: Any, rows: Any) -> Any:
    """A table without its first rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = cgutils.create_struct_proxy(table)(context, builder, value=values[0])
        data = builder.gep(whole.data, [builder.mul(values[1], whole.width)], inbounds=True)
        return _made(context, builder, table, data=data, width=whole.width)

    return table(table, types.int64), generate


@intrinsic
def by_lane(_: Any, table: Any) -> Any:
    """A table of vectors as plain numbers, indexed as [entry, lane]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = cgutils.create_struct_proxy(table)(context, builder, value=values[0])
        return _made(context, builder, _REALS, data=whole.data, width=_WORD(WIDTH))

    return _REALS(table), generate


@intrinsic
def run(_: Any, address: Any, rows: Any) -> Any:
    """Call generated code, whose rows are the vectors of this table."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = cgutils.create_struct_proxy(rows)(context, builder, value=values[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, _WORD])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [data, _WORD(WIDTH)])
        return context.get_dummy_value()

    return types.void(types.int64, rows), generate


def unpacker(struct: type) -> Any:
    """A kernel's function from the packed constants and a scratch array, which starts on a vector, to the Struct."""

    def typed(_: Any, constants: Any, scratch: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arrays = zip(signature.args, values, strict=True)
            words, vectors = (context.make_array(kind)(context, builder, value).data for kind, value in arrays)
            return _made(context, builder, signature.return_type, words=words, scratch=vectors)

        return _Struct(struct)(constants, scratch), generate

    return intrinsic(typed)


@part
def copy(target: Vectors, source: Vectors, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@part
def spread(target: Vectors, source: Reals, count: int) -> None:
    """Give all lanes the same numbers."""
    for i in range(count):
        target[i] = source[i]


@part
def clear(target: Vectors, count: int) -> None:
    for i in range(count):
        target[i] = 0.0

"""Operations on whole rows of a workspace, for Numba kernels. None of them checks its indices."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdc.simulation.workspace import LANES

_ROW = ir.VectorType(ir.DoubleType(), LANES)


class _Rows:
    """Builds the code of one operation. A row is a single LLVM vector, which stays in registers."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64 if isinstance(kind, types.Integer) else kind)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def address(self, data: Any, row: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [self.builder.mul(row, row.type(LANES))]), _ROW.as_pointer())

    def load(self, data: Any, row: Any) -> Any:
        return self.builder.load(self.address(data, row), align=8)

    def store(self, value: Any, data: Any, row: Any) -> None:
        self.builder.store(value, self.address(data, row), align=8)

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_ROW(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    def pick(self, how: str, a: Any, b: Any) -> Any:
        """a where `a how b`, and otherwise b, also where either is NaN."""
        return self.builder.select(self.builder.fcmp_ordered(how, a, b), a, b)


def _typed(kinds: tuple[Any, ...], build: Callable[..., None]) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(context, builder, signature, arguments)
        build(rows, builder, *rows.arguments)
        return context.get_dummy_value()

    return types.void(*kinds), generate


@intrinsic
def combine(_: Any, target: Any, row: Any, weights: Any, start: Any, count: Any, source: Any) -> Any:
    """target[row] = Σ weights[start + j] × source[j] over j < count. Zero weights cost nothing."""

    def build(rows: _Rows, code: Any, target: Any, row: Any, weights: Any, start: Any, count: Any, source: Any) -> None:
        total = cgutils.alloca_once_value(code, _ROW(None))
        with cgutils.for_range(code, count) as loop:
            weight = code.load(code.gep(weights, [code.add(start, loop.index)]))
            with code.if_then(code.fcmp_unordered("!=", weight, weight.type(0))):
                term = code.fmul(rows.splat(weight), rows.load(source, loop.index), flags=["contract"])
                code.store(code.fadd(code.load(total), term, flags=["contract"]), total)
        rows.store(code.load(total), target, row)

    return _typed((target, row, weights, start, count, source), build)


@intrinsic
def assign(_: Any, target: Any, row: Any, source: Any, origin: Any, offset: Any) -> Any:
    """target[row] = source[origin] + offset."""

    def build(rows: _Rows, code: Any, target: Any, row: Any, source: Any, origin: Any, offset: Any) -> None:
        rows.store(code.fadd(rows.load(source, origin), rows.splat(offset)), target, row)

    return _typed((target, row, source, origin, offset), build)


@intrinsic
def add(_: Any, target: Any, row: Any, source: Any, origin: Any, factor: Any) -> Any:
    """target[row] += factor × source[origin]."""

    def build(rows: _Rows, code: Any, target: Any, row: Any, source: Any, origin: Any, factor: Any) -> None:
        term = code.fmul(rows.load(source, origin), rows.splat(factor))
        rows.store(code.fadd(rows.load(target, row), term), target, row)

    return _typed((target, row, source, origin, factor), build)


@intrinsic
def exceed(_: Any, target: Any, row: Any, source: Any, origin: Any, low: Any, high: Any) -> Any:
    """Raise target[row] to the distance by which source[origin] lies outside [low, high]."""

    def build(rows: _Rows, code: Any, target: Any, row: Any, source: Any, origin: Any, low: Any, high: Any) -> None:
        value = rows.load(source, origin)
        distance = rows.pick(">", code.fsub(rows.splat(low), value), code.fsub(value, rows.splat(high)))
        rows.store(rows.pick(">", distance, rows.load(target, row)), target, row)

    return _typed((target, row, source, origin, low, high), build)


@intrinsic
def approach(_: Any, target: Any, row: Any, wanted: Any, most: Any, low: Any, high: Any) -> Any:
    """Move target[row] towards wanted[row] by at most `most`, and within [low, high]. NaN gets through."""

    def build(rows: _Rows, code: Any, target: Any, row: Any, wanted: Any, most: Any, low: Any, high: Any) -> None:
        now, value = rows.load(target, row), rows.load(wanted, row)
        floor = rows.pick(">", code.fsub(now, rows.splat(most)), rows.splat(low))
        ceiling = rows.pick("<", code.fadd(now, rows.splat(most)), rows.splat(high))
        rows.store(rows.pick("<", ceiling, rows.pick(">", floor, value)), target, row)

    return _typed((target, row, wanted, most, low, high), build)


@intrinsic
def call(_: Any, address: Any, work: Any, lanes: Any) -> Any:
    """Run a plant's generated kernel on the workspace."""

    def build(rows: _Rows, code: Any, address: Any, work: Any, lanes: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [work.type, lanes.type])
        code.call(code.inttoptr(address, kind.as_pointer()), [work, lanes])

    return _typed((address, work, lanes), build)

"""Operations on whole rows of a workspace, for Numba kernels. None of them checks its indices."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdc.simulation.workspace import LANES, WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PARTS = range(0, LANES, WIDTH)


class _Code:
    """Builds one operation, unrolled over the vectors of a row."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def row(self, data: Any, row: Any) -> list[Any]:
        """The addresses of a row's vectors."""
        first = self.builder.gep(data, [self.builder.mul(row, row.type(LANES))])
        return [self.builder.bitcast(self.builder.gep(first, [row.type(at)]), _VECTOR.as_pointer()) for at in _PARTS]

    def update(self, target: list[Any], source: list[Any], value: Callable[[Any, Any], Any]) -> None:
        """target = value(target, source), vector by vector."""
        for place, origin in zip(target, source, strict=True):
            old, other = (self.builder.load(address, align=8) for address in (place, origin))
            self.builder.store(value(old, other), place, align=8)

    def accumulate(self, target: list[Any], source: list[Any], factor: Any) -> None:
        factor, add, times = self.splat(factor), self.builder.fadd, self.builder.fmul
        self.update(target, source, lambda old, x: add(old, times(factor, x, flags=["contract"]), flags=["contract"]))

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    def pick(self, how: str, a: Any, b: Any) -> Any:
        """a where `a how b`, and otherwise b, also where either is NaN."""
        return self.builder.select(self.builder.fcmp_ordered(how, a, b), a, b)


def _typed(kinds: tuple[Any, ...], build: Callable[..., None]) -> tuple[Any, Any]:
    """An intrinsic whose `build` gets each array as the address of its data."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64 if isinstance(kind, types.Integer) else kind)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        build(_Code(builder), *values)
        return context.get_dummy_value()

    return types.void(*kinds), generate


@intrinsic
def combine(_: Any, target: Any, row: Any, weights: Any, start: Any, count: Any, source: Any) -> Any:
    """target[row] = Σ weights[start + j] × source[j] over j < count. Zero weights cost nothing."""

    def build(code: _Code, target: Any, row: Any, weights: Any, start: Any, count: Any, source: Any) -> None:
        builder = code.builder
        total = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in _PARTS]  # these stay in registers
        with cgutils.for_range(builder, count) as loop:
            weight = builder.load(builder.gep(weights, [builder.add(start, loop.index)]))
            with builder.if_then(builder.fcmp_unordered("!=", weight, weight.type(0))):
                code.accumulate(total, code.row(source, loop.index), weight)
        code.update(code.row(target, row), total, lambda _, value: value)

    return _typed((target, row, weights, start, count, source), build)


@intrinsic
def assign(_: Any, target: Any, row: Any, source: Any, origin: Any, offset: Any) -> Any:
    """target[row] = source[origin] + offset."""

    def build(code: _Code, target: Any, row: Any, source: Any, origin: Any, offset: Any) -> None:
        offset = code.splat(offset)
        code.update(code.row(target, row), code.row(source, origin), lambda _, x: code.builder.fadd(x, offset))

    return _typed((target, row, source, origin, offset), build)


@intrinsic
def add(_: Any, target: Any, row: Any, source: Any, origin: Any, factor: Any) -> Any:
    """target[row] += factor × source[origin]."""

    def build(code: _Code, target: Any, row: Any, source: Any, origin: Any, factor: Any) -> None:
        code.accumulate(code.row(target, row), code.row(source, origin), factor)

    return _typed((target, row, source, origin, factor), build)


@intrinsic
def exceed(_: Any, target: Any, row: Any, source: Any, origin: Any, low: Any, high: Any) -> Any:
    """Raise target[row] to the distance by which source[origin] lies outside [low, high]."""

    def build(code: _Code, target: Any, row: Any, source: Any, origin: Any, low: Any, high: Any) -> None:
        low, high, minus = code.splat(low), code.splat(high), code.builder.fsub

        def raised(old: Any, x: Any) -> Any:
            return code.pick(">", code.pick(">", minus(low, x), minus(x, high)), old)

        code.update(code.row(target, row), code.row(source, origin), raised)

    return _typed((target, row, source, origin, low, high), build)


@intrinsic
def approach(_: Any, target: Any, row: Any, wanted: Any, most: Any, low: Any, high: Any) -> Any:
    """Move target[row] towards wanted[row] by at most `most`, and within [low, high]. NaN gets through."""

    def build(code: _Code, target: Any, row: Any, wanted: Any, most: Any, low: Any, high: Any) -> None:
        most, low, high = code.splat(most), code.splat(low), code.splat(high)

        def moved(now: Any, value: Any) -> Any:
            floor = code.pick(">", code.builder.fsub(now, most), low)
            ceiling = code.pick("<", code.builder.fadd(now, most), high)
            return code.pick("<", ceiling, code.pick(">", floor, value))

        code.update(code.row(target, row), code.row(wanted, row), moved)

    return _typed((target, row, wanted, most, low, high), build)


@intrinsic
def call(_: Any, address: Any, work: Any, lanes: Any) -> Any:
    """Run a plant's generated kernel on the workspace."""

    def build(code: _Code, address: Any, work: Any, lanes: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [work.type, lanes.type])
        code.builder.call(code.builder.inttoptr(address, kind.as_pointer()), [work, lanes])

    return _typed((address, work, lanes), build)

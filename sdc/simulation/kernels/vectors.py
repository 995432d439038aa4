"""Vector operations for Numba kernels: on whole rows of a workspace, and on stretches of flat arrays.

None of them checks its indices, and a stretch's length must be a multiple of WIDTH.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdc.arrays import Array
from sdc.simulation.kernels.processor import ACCUMULATORS, WIDTH
from sdc.simulation.workspace import BLOCK, LANES

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PARTS = range(0, BLOCK, WIDTH)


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

    def at(self, data: Any, *offsets: Any) -> Any:
        """The address of the vector that starts at the sum of these offsets."""
        return self.builder.bitcast(self.builder.gep(data, [reduce(self.builder.add, offsets)]), _VECTOR.as_pointer())

    def stretch(self, length: Any) -> Any:
        """A loop over the vectors of a stretch, which gives the offset of each first."""
        return cgutils.for_range_slice(self.builder, length.type(0), length, length.type(WIDTH))

    def fold(self, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
        """A vector in which every lane holds all lanes joined."""
        for distance in (WIDTH >> k for k in range(1, WIDTH.bit_length())):
            order = ir.VectorType(ir.IntType(32), WIDTH)([lane ^ distance for lane in range(WIDTH)])
            vector = join(vector, self.builder.shuffle_vector(vector, vector, order))
        return vector

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    def pick(self, how: str, a: Any, b: Any) -> Any:
        """a where `a how b`, and otherwise b, also where either is NaN."""
        return self.builder.select(self.builder.fcmp_ordered(how, a, b), a, b)


def _typed(kinds: tuple[Any, ...], build: Callable[..., Any], returns: Any = types.void) -> tuple[Any, Any]:
    """An intrinsic whose `build` gets each array as the address of its data."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64 if isinstance(kind, types.Integer) else kind)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        result = build(_Code(builder), *values)
        return context.get_dummy_value() if result is None else result

    return returns(*kinds), generate


def sums(weights: Array, targets: Array) -> Array:
    """Lay out for `combine` the sums rows[targets[i]] = weights[i] @ rows, without their zero terms.

    Each is its target, its number of terms, and then a row and a weight for each term. Rows are stored as integer
    offsets in the bits of the floats, so that reading one costs no conversion.
    """
    which, sources = np.nonzero(weights)
    counts = np.bincount(which, minlength=len(weights))
    heads, terms = np.arange(len(counts)) + np.cumsum(counts) - counts, np.arange(len(which)) + which + 1
    pairs = np.empty((len(counts) + len(which), 2))
    whole = pairs.view(np.int64)
    whole[heads, 0], whole[heads, 1], whole[terms, 0] = LANES * targets, counts, LANES * sources
    pairs[terms, 1] = weights[which, sources]
    return pairs.ravel()


@intrinsic
def combine(_: Any, rows: Any, numbers: Any, start: Any) -> Any:
    """Work out the sum that `sums` has laid out at numbers[start]. Returns where the next one starts."""

    def build(code: _Code, rows: Any, numbers: Any, start: Any) -> Any:
        builder, one, two = code.builder, start.type(1), start.type(2)
        whole = builder.bitcast(numbers, start.type.as_pointer())

        def row(at: Any) -> list[Any]:
            return code.row(builder.gep(rows, [builder.load(builder.gep(whole, [at]))]), start.type(0))

        first = builder.add(start, two)
        stop = builder.add(first, builder.mul(builder.load(builder.gep(whole, [builder.add(start, one)])), two))
        for part in (slice(i, i + ACCUMULATORS) for i in range(0, len(_PARTS), ACCUMULATORS)):
            total = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in _PARTS[part]]
            with cgutils.for_range_slice(builder, first, stop, two) as (at, _):
                code.accumulate(total, row(at)[part], builder.load(builder.gep(numbers, [builder.add(at, one)])))
            code.update(row(start)[part], total, lambda _, value: value)
        return stop

    return _typed((rows, numbers, start), build, types.int64)


@intrinsic
def within(_: Any, source: Any, row: Any, low: Any, high: Any) -> Any:
    """Whether all of source[row] lies in [low, high]. NaN does not."""

    def build(code: _Code, source: Any, row: Any, low: Any, high: Any) -> Any:
        builder, ends = code.builder, ((">=", code.splat(low)), ("<=", code.splat(high)))
        vectors = [builder.load(address, align=8) for address in code.row(source, row)]
        kept = reduce(builder.and_, (builder.fcmp_ordered(how, x, end) for x in vectors for how, end in ends))
        bits = builder.bitcast(kept, ir.IntType(WIDTH))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return _typed((source, row, low, high), build, types.boolean)


@intrinsic
def fill(_: Any, target: Any, row: Any, value: Any) -> Any:
    """target[row] = value."""

    def build(code: _Code, target: Any, row: Any, value: Any) -> None:
        for place in code.row(target, row):
            code.builder.store(code.splat(value), place, align=8)

    return _typed((target, row, value), build)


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
def correct(_: Any, rows: Any, target: Any, base: Any, factor: Any, first: Any, a: Any, second: Any, b: Any) -> Any:
    """rows[target] = rows[base] + factor × (first[a] − second[b])."""

    def build(
        code: _Code, rows: Any, target: Any, base: Any, factor: Any, first: Any, a: Any, second: Any, b: Any
    ) -> None:
        builder, factor = code.builder, code.splat(factor)
        places = code.row(rows, target), code.row(rows, base), code.row(first, a), code.row(second, b)
        for place, *origins in zip(*places, strict=True):
            old, x, y = (builder.load(origin, align=8) for origin in origins)
            change = builder.fmul(factor, builder.fsub(x, y), flags=["contract"])
            builder.store(builder.fadd(old, change, flags=["contract"]), place, align=8)

    return _typed((rows, target, base, factor, first, a, second, b), build)


@intrinsic
def exceed(_: Any, target: Any, row: Any, source: Any, origin: Any, low: Any, high: Any) -> Any:
    """Add to target[row] the distance by which source[origin] lies outside [low, high]."""

    def build(code: _Code, target: Any, row: Any, source: Any, origin: Any, low: Any, high: Any) -> None:
        low, high, minus = code.splat(low), code.splat(high), code.builder.fsub

        def raised(old: Any, x: Any) -> Any:
            distance = code.pick(">", minus(low, x), minus(x, high))
            return code.builder.fadd(old, code.pick(">", distance, _VECTOR(None)))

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
def dot(_: Any, first: Any, a: Any, second: Any, b: Any, length: Any) -> Any:
    """Σ first[a + i] × second[b + i] over i < length."""

    def build(code: _Code, first: Any, a: Any, second: Any, b: Any, length: Any) -> Any:
        builder = code.builder
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with code.stretch(length) as (i, _):
            x, y = (builder.load(code.at(data, start, i), align=8) for data, start in ((first, a), (second, b)))
            builder.store(builder.fadd(builder.load(total), builder.fmul(x, y)), total)
        return builder.extract_element(code.fold(builder.load(total), builder.fadd), length.type(0))

    return _typed((first, a, second, b, length), build, types.float64)


@intrinsic
def accumulate(_: Any, target: Any, a: Any, weights: Any, b: Any, count: Any, rows: Any, c: Any, length: Any) -> Any:
    """target[a + i] += Σ weights[b + j] × rows[c + j × length + i] over j < count, for each i < length."""

    def build(
        code: _Code, target: Any, a: Any, weights: Any, b: Any, count: Any, rows: Any, c: Any, length: Any
    ) -> None:
        builder = code.builder
        with code.stretch(length) as (i, _):
            total = cgutils.alloca_once_value(builder, builder.load(code.at(target, a, i), align=8))
            with cgutils.for_range(builder, count) as loop:
                weight = builder.load(builder.gep(weights, [builder.add(b, loop.index)]))
                code.accumulate([total], [code.at(rows, c, builder.mul(loop.index, length), i)], weight)
            builder.store(builder.load(total), code.at(target, a, i), align=8)

    return _typed((target, a, weights, b, count, rows, c, length), build)


@intrinsic
def most_outside(_: Any, data: Any, floors: Any, ceilings: Any, length: Any) -> Any:
    """The i < length at which data[i] lies furthest outside [data[floors + i], data[ceilings + i]], or -1."""

    def build(code: _Code, data: Any, floors: Any, ceilings: Any, length: Any) -> Any:
        builder, none = code.builder, _VECTOR([-1.0] * WIDTH)
        worst, where = (cgutils.alloca_once_value(builder, start) for start in (_VECTOR(None), none))
        with code.stretch(length) as (i, _):
            x, low, high = (builder.load(code.at(data, *start, i), align=8) for start in ([], [floors], [ceilings]))
            distance = code.pick(">", builder.fsub(low, x), builder.fsub(x, high))
            further = builder.fcmp_ordered(">", distance, builder.load(worst))
            positions = builder.fadd(
                code.splat(builder.sitofp(i, ir.DoubleType())), _VECTOR([*map(float, range(WIDTH))])
            )
            for place, value in ((worst, distance), (where, positions)):
                builder.store(builder.select(further, value, builder.load(place)), place)
        larger = partial(code.pick, ">")
        leads = builder.fcmp_ordered("==", builder.load(worst), code.fold(builder.load(worst), larger))
        position = code.fold(builder.select(leads, builder.load(where), none), larger)
        return builder.fptosi(builder.extract_element(position, length.type(0)), length.type)

    return _typed((data, floors, ceilings, length), build, types.int64)


@intrinsic
def call(_: Any, address: Any, work: Any, lanes: Any) -> Any:
    """Run a plant's generated kernel on the workspace."""

    def build(code: _Code, address: Any, work: Any, lanes: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [work.type, lanes.type])
        code.builder.call(code.builder.inttoptr(address, kind.as_pointer()), [work, lanes])

    return _typed((address, work, lanes), build)


@intrinsic
def call_from(_: Any, address: Any, work: Any, first: Any, lanes: Any) -> Any:
    """The same on some lanes only, from a `first` that is a multiple of WIDTH."""

    def build(code: _Code, address: Any, work: Any, first: Any, lanes: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [work.type, lanes.type])
        code.builder.call(code.builder.inttoptr(address, kind.as_pointer()), [code.builder.gep(work, [first]), lanes])

    return _typed((address, work, first, lanes), build)

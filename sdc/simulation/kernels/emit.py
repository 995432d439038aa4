"""From a CasADi instruction list to LLVM code that works on a vector of runs at a time.

The vectors are explicit, so speed does not depend on the compiler discovering them. The only liberties taken
are fused multiply-adds, reciprocals and a vector exponential, and only where `graphs` allows them. NaN and infinity
propagate, so that a diverging run is seen.
A kernel aligns its stack, since a spilled vector that straddles two cache lines is slow.
"""

import math
import struct
from functools import cache, reduce
from itertools import takewhile

from numpy.polynomial import Chebyshev, Polynomial

from sdc.model.symbolic import foreign
from sdc.simulation.kernels import graphs, passes
from sdc.simulation.kernels.graphs import Node
from sdc.simulation.kernels.processor import WIDE, WIDTH
from sdc.simulation.workspace import LANES, Update

VECTOR, MASK, BITS = (f"<{WIDTH} x {kind}>" for kind in ("double", "i1", "i64"))
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "copysign")
_LIBRARY = {"constpow": "pow"} | {
    name: name
    for group in (
        "log log1p expm1 pow hypot erf fmod remainder",
        "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh",
    )
    for name in group.split()
}


def module(updates: dict[str, Update], stride: int = LANES) -> str:
    """A module with `void NAME(double *work, int64 lanes)` for each update. A row of `work` has `stride` lanes."""
    helpers: dict[str, str] = {}
    kernels = [_Kernel(helpers, stride).text(name, update) for name, update in updates.items()]
    return "\n".join([*helpers.values(), *kernels])


def _constant(value: float) -> str:
    bits = struct.unpack("<Q", struct.pack("<d", value))[0]
    return "<" + ", ".join([f"double 0x{bits:016X}"] * WIDTH) + ">"


_ZERO, _ONE = _constant(0.0), _constant(1.0)


class _Kernel:
    def __init__(self, helpers: dict[str, str], stride: int = LANES) -> None:
        self.helpers = helpers
        self.stride = stride
        self.lines: list[str] = []
        self.work = self.scratch = ""  # the addresses of this pass's vector in the first row of each
        self.lane = ""  # the first of that vector

    def text(self, name: str, update: Update) -> str:
        nodes, results = graphs.graph(update.function)
        plan = passes.split(nodes, results, exponentials=not WIDE)
        end = len(plan.passes) + 1
        if callees := [node.callee for node in nodes if node.callee is not None]:
            self.lines += [
                f"%given = alloca double, i64 {max(each.numel_in(0) for each in callees) * WIDTH}, align 64",
                f"%returned = alloca double, i64 {max(each.numel_out(0) for each in callees) * WIDTH}, align 64",
            ]
        self.lines += [
            f"%scratch = alloca double, i64 {plan.rows * plan.lanes}, align 64",
            "br label %pass0",
            "pass0:",
            f"%first = phi i64 [0, %entry], [%beyond, %pass{end}]",
            f"%beyond = add i64 %first, {plan.lanes}",
            "%more = icmp slt i64 %beyond, %lanes",
            "%stop = select i1 %more, i64 %beyond, i64 %lanes",
            "br label %pass1",
        ]
        for count, members in enumerate(plan.passes, 1):
            self.lines += [
                f"pass{count}:",
                f"%lane{count} = phi i64 [%first, %pass{count - 1}], [%next{count}, %pass{count}]",
            ]
            self.lane = f"%lane{count}"
            self.work = self.emit(f"getelementptr double, ptr %work, i64 %lane{count}")
            place = self.emit(f"mul i64 {self.emit(f'sub i64 %lane{count}, %first')}, {plan.rows}")
            self.scratch = self.emit(f"getelementptr double, ptr %scratch, i64 {place}")
            final = count == len(plan.passes)
            values = self.work_out(nodes, members, plan.scratch, results if final else [])
            if final:  # the stores come last, because a row may be both read and written
                self.finish(update, values)
            self.lines.append(f"%next{count} = add i64 %lane{count}, {WIDTH}")
            more = self.emit(f"icmp slt i64 %next{count}, %stop")
            self.lines.append(f"br i1 {more}, label %pass{count}, label %pass{count + 1}")
        body = "\n".join(self.lines)
        return f"""define void @{name}(ptr noalias %work, i64 %lanes) #0 {{
entry:
{body}
pass{end}:
br i1 %more, label %pass0, label %done
done:
ret void
}}
attributes #0 = {{ nounwind alignstack={8 * WIDTH} "min-legal-vector-width"="{64 * WIDTH}" }}"""

    def work_out(self, nodes: list[Node], members: list[int], scratch: dict[int, int], wanted: list[int]) -> list[str]:
        """The arithmetic of one pass. Returns the values of the `wanted` nodes."""
        values: dict[int, str] = {}

        def value(i: int) -> str:
            if i not in values:
                node = nodes[i]
                if node.operation == "const":
                    return _constant(node.number)
                values[i] = self.load(
                    self.row(int(node.number)) if node.operation == "input" else self.kept(scratch[i])
                )
            return values[i]

        for i in members:
            node = nodes[i]
            if node.callee is not None:
                results = takewhile(lambda each: each.operation == "result", nodes[i + 1 :])
                self.call(node.callee, [*map(value, node.arguments)], [int(each.number) for each in results])
            elif node.operation == "result":
                values[i] = self.load(self.emit(f"getelementptr double, ptr %returned, i64 {node.number * WIDTH}"))
            else:
                values[i] = self.apply(node.operation, *map(value, node.arguments), exact=node.exact)
            if i in scratch:
                self.store(values[i], self.kept(scratch[i]))
        return [value(i) for i in wanted]

    def finish(self, update: Update, values: list[str]) -> None:
        ways = ("", update.rows), ("ogt", update.raised), ("olt", update.lowered)
        for value, (how, row) in zip(values, ((how, row) for how, rows in ways for row in rows), strict=True):
            if how:
                # Volatile, or LLVM makes a masked store of this, which is slow on AMD's processors before Zen 4.
                old = self.emit(f"load volatile {VECTOR}, ptr {self.row(row)}, align 8")
                value = self.select(self.compare(how, value, old), value, old)
            self.store(value, self.row(row))

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def row(self, row: int) -> str:
        return self.emit(f"getelementptr double, ptr {self.work}, i64 {row * self.stride}")

    def kept(self, row: int) -> str:
        return self.emit(f"getelementptr double, ptr {self.scratch}, i64 {row * WIDTH}")

    def load(self, address: str) -> str:
        return self.emit(f"load {VECTOR}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {VECTOR} {value}, ptr {address}, align 8")

    def compare(self, how: str, a: str, b: str) -> str:
        return self.emit(f"fcmp {how} {VECTOR} {a}, {b}")

    def select(self, mask: str, a: str = _ONE, b: str = _ZERO) -> str:
        return self.emit(f"select {MASK} {mask}, {VECTOR} {a}, {VECTOR} {b}")

    def apply(self, operation: str, *arguments: str, exact: bool = False) -> str:
        a, b = arguments[0], arguments[-1]
        if operation in _ARITHMETIC:
            liberties = "" if exact else "contract arcp"
            return self.emit(f"{_ARITHMETIC[operation]} {liberties} {VECTOR} {a}, {b}")
        if operation in _COMPARISONS:
            return self.select(self.compare(_COMPARISONS[operation], a, b))
        if operation in _INTRINSICS:
            return self.intrinsic(operation, *arguments)
        if operation in _LIBRARY:
            return self.library(_LIBRARY[operation], arguments)
        match operation:
            case "assign" | "lift" | "printme":
                return a
            case "neg":
                return self.emit(f"fneg {VECTOR} {a}")
            case "sq" | "twice":
                return self.apply("mul" if operation == "sq" else "add", a, a, exact=exact)
            case "inv":
                return self.apply("div", _ONE, a, exact=exact)
            case "exp":
                return self.library("exp", arguments) if exact else self.exp(a)
            case "fmin" | "fmax":
                return self.intrinsic("minnum" if operation == "fmin" else "maxnum", a, b)
            case "not":
                return self.select(self.compare("oeq", a, _ZERO))
            case "and" | "or":
                first, second = (self.compare("une", argument, _ZERO) for argument in (a, b))
                return self.select(self.emit(f"{operation} {MASK} {first}, {second}"))
            case "if_else_zero":
                return self.select(self.compare("une", a, _ZERO), b)
            case "sign":
                return self.select(self.compare("one", a, _ZERO), self.intrinsic("copysign", _ONE, a), a)
        raise graphs.unsupported(f"the operation {operation}")

    def intrinsic(self, name: str, *arguments: str) -> str:
        function = f"{VECTOR} @llvm.{name}.v{WIDTH}f64"
        self.helpers[function] = f"declare {function}({', '.join([VECTOR] * len(arguments))})"
        return self.emit(f"call {function}({', '.join(f'{VECTOR} {argument}' for argument in arguments)})")

    def library(self, name: str, arguments: tuple[str, ...]) -> str:
        """Call the C library, lane by lane."""
        self.helpers[name] = f"declare double @{name}({', '.join(['double'] * len(arguments))})"
        result = _ZERO
        for lane in range(WIDTH):
            scalars = [self.emit(f"extractelement {VECTOR} {argument}, i32 {lane}") for argument in arguments]
            value = self.emit(f"call double @{name}({', '.join(f'double {scalar}' for scalar in scalars)})")
            result = self.emit(f"insertelement {VECTOR} {result}, double {value}, i32 {lane}")
        return result

    def call(self, callee: foreign.Call, arguments: list[str], rows: list[int]) -> None:
        """Call an FMU for these rows of its results. A run's key is its place in the workspace."""
        entry, context = callee.program.symbols
        self.helpers[entry] = f"declare void @{entry}(ptr, i64, i64, ptr, ptr, i64, i64, i64)"
        self.helpers[context] = f"@{context} = external global i8"
        for row, argument in enumerate(arguments):
            self.store(argument, self.emit(f"getelementptr double, ptr %given, i64 {row * WIDTH}"))
        wanted = sum({foreign.RATES if row < callee.program.states else foreign.OUTPUTS for row in rows})
        left = self.emit(f"sub i64 %lanes, {self.lane}")
        count = self.emit(f"select i1 {self.emit(f'icmp slt i64 {left}, {WIDTH}')}, i64 {left}, i64 {WIDTH}")
        key = self.emit(f"lshr i64 {self.emit(f'ptrtoint ptr {self.work} to i64')}, 3")
        self.lines.append(
            f"call void @{entry}(ptr @{context}, i64 {callee.order}, i64 {wanted}, ptr %given, ptr %returned, "
            f"i64 {count}, i64 {WIDTH}, i64 {key})"
        )

    def exp(self, x: str) -> str:
        """exp(x) = 2ᵏ exp(r) with |r| ≤ ln(2)/2. The even and odd terms of exp(r) are summed side by side."""

        def fused(a: str, b: str, c: str) -> str:
            return self.intrinsic("fmuladd", a, b, c)

        for how, end in (("ogt", _constant(-708.4)), ("olt", _constant(709.8))):  # these give zero and infinity
            x = self.select(self.compare(how, end, x), end, x)
        magic = 1.5 * 2.0**52 + 1022  # adding it rounds to a whole k, and leaves the exponent of 2ᵏ⁻¹ in the low bits
        shifted = fused(x, _constant(1 / math.log(2)), _constant(magic))
        k = self.emit(f"fsub {VECTOR} {shifted}, {_constant(magic)}")
        r = fused(k, _constant(-1.9082149292705877e-10), fused(k, _constant(-0.6931471803691238), x))
        square, terms = self.apply("sq", r), [_constant(2 * term) for term in _exp_terms()]
        even, odd = (reduce(lambda total, term: fused(total, square, term), terms[i::2][::-1]) for i in (0, 1))
        bits = self.emit(f"bitcast {VECTOR} {shifted} to {BITS}")
        bits = self.emit(f"shl {BITS} {bits}, <{', '.join(['i64 52'] * WIDTH)}>")
        return self.emit(f"fmul {VECTOR} {fused(odd, r, even)}, {self.emit(f'bitcast {BITS} {bits} to {VECTOR}')}")


@cache
def _exp_terms() -> list[float]:
    """Taylor's series, economised to degree ten for |r| ≤ ln(2)/2. Its error is under 1e-15, and zero at r = 0."""
    slope = Polynomial([1 / math.factorial(n) for n in range(1, 16)])  # (exp(r) - 1) / r
    short = slope.convert([-math.log(2) / 2, math.log(2) / 2], Chebyshev).truncate(10)
    return [1.0, *short.convert(kind=Polynomial).coef.real.tolist()]

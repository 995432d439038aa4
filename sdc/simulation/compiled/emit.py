"""From a CasADi instruction list to LLVM code that works on a vector of runs at a time.

The vectors are explicit, so speed does not depend on the compiler discovering them. The only liberties taken
are fused multiply-adds and shared reciprocals: NaN and infinity propagate, so that a diverging run is seen.
A kernel aligns its stack, since a spilled vector that straddles two cache lines is slow.
"""

import math
import struct
from functools import cache, reduce

import casadi as ca
from numpy.polynomial import Chebyshev, Polynomial

from sdc.errors import InputError
from sdc.simulation.compiled.schemes import Update
from sdc.simulation.workspace import LANES, WIDTH

VECTOR, MASK, BITS = (f"<{WIDTH} x {kind}>" for kind in ("double", "i1", "i64"))
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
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


def module(updates: dict[str, Update]) -> str:
    """A module with `void NAME(double *work, int64 lanes)` for each update."""
    helpers: dict[str, str] = {}
    kernels = [_Kernel(helpers).text(name, update) for name, update in updates.items()]
    return "\n".join([*helpers.values(), *kernels])


def _constant(value: float) -> str:
    bits = struct.unpack("<Q", struct.pack("<d", value))[0]
    return "<" + ", ".join([f"double 0x{bits:016X}"] * WIDTH) + ">"


_ZERO, _ONE = _constant(0.0), _constant(1.0)


class _Kernel:
    def __init__(self, helpers: dict[str, str]) -> None:
        self.helpers = helpers
        self.lines: list[str] = []

    def text(self, name: str, update: Update) -> str:
        tape = update.function
        values: dict[int, str] = {}
        results: dict[int, str] = {}
        for k in range(tape.n_instructions()):
            operation = _NAMES[tape.instruction_id(k)]
            if operation == "call":
                raise _unsupported("a call of another CasADi function, such as an interpolant")
            sources, targets = tape.instruction_input(k), tape.instruction_output(k)
            if operation == "const":
                values[targets[0]] = _constant(tape.instruction_constant(k))
            elif operation == "input":
                values[targets[0]] = self.load(sources[1])
            elif operation == "output":
                results[targets[1]] = values[sources[0]]
            else:
                values[targets[0]] = self.apply(operation, *(values[source] for source in sources))
        ways = ("", update.rows), ("ogt", update.raised), ("olt", update.lowered)
        # The stores come last, because a row may be both read and written.
        for i, (how, row) in enumerate((how, row) for how, rows in ways for row in rows):
            value = results[i]
            if how:
                old = self.load(row)
                value = self.select(self.compare(how, value, old), value, old)
            self.lines.append(f"store {VECTOR} {value}, ptr {self.address(row)}, align 8")
        body = "\n".join(self.lines)
        return f"""define void @{name}(ptr noalias %work, i64 %lanes) #0 {{
entry:
br label %loop
loop:
%lane = phi i64 [0, %entry], [%next, %loop]
%base = getelementptr double, ptr %work, i64 %lane
{body}
%next = add i64 %lane, {WIDTH}
%more = icmp slt i64 %next, %lanes
br i1 %more, label %loop, label %exit
exit:
ret void
}}
attributes #0 = {{ nounwind alignstack={8 * WIDTH} "min-legal-vector-width"="{64 * WIDTH}" }}"""

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def address(self, row: int) -> str:
        return self.emit(f"getelementptr double, ptr %base, i64 {row * LANES}")

    def load(self, row: int) -> str:
        return self.emit(f"load {VECTOR}, ptr {self.address(row)}, align 8")

    def compare(self, how: str, a: str, b: str) -> str:
        return self.emit(f"fcmp {how} {VECTOR} {a}, {b}")

    def select(self, mask: str, a: str = _ONE, b: str = _ZERO) -> str:
        return self.emit(f"select {MASK} {mask}, {VECTOR} {a}, {VECTOR} {b}")

    def apply(self, operation: str, *arguments: str) -> str:
        a, b = arguments[0], arguments[-1]
        if operation in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[operation]} contract arcp {VECTOR} {a}, {b}")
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
                return self.apply("mul" if operation == "sq" else "add", a, a)
            case "inv":
                return self.apply("div", _ONE, a)
            case "exp":
                return self.exp(a)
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
        raise _unsupported(f"the operation {operation}")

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


def _unsupported(what: str) -> InputError:
    return InputError(
        f"The plant's equations use {what}, which the compiled engine lacks. "
        "Rewrite it with arithmetic, exp, log, powers, trigonometry or if_else, or run with --engine do-mpc."
    )

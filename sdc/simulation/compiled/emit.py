"""From a CasADi instruction list to LLVM code that works on a vector of runs at a time.

The vectors are explicit, so speed does not depend on the compiler discovering them. The only liberties taken
are fused multiply-adds and shared reciprocals: NaN and infinity propagate, so that a diverging run is seen.
"""

import math
import struct

import casadi as ca
from llvmlite import binding as llvm

from sdc.errors import InputError
from sdc.simulation.compiled.schemes import Update
from sdc.simulation.workspace import LANES, WIDTH

LONGEST_PAIRED = 3000  # instructions; beyond them, pairing only makes compiling slower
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
    kernels = [_kernel(name, update, helpers) for name, update in updates.items()]
    return "\n".join([*helpers.values(), *kernels])


def _kernel(name: str, update: Update, helpers: dict[str, str]) -> str:
    """A loop for each width in turn. The stack is aligned, as a spilled vector across two cache lines is slow."""
    lines = [f"define void @{name}(ptr noalias %work, i64 %lanes) #0 {{", "entry:"]
    first, before = "0", "entry"
    for width in _widths(update.function):
        lines.append(f"""br label %test{width}
test{width}:
%lane{width} = phi i64 [{first}, %{before}], [%next{width}, %loop{width}]
%last{width} = add i64 %lane{width}, {width - WIDTH}
%more{width} = icmp slt i64 %last{width}, %lanes
br i1 %more{width}, label %loop{width}, label %done{width}
loop{width}:
%base{width} = getelementptr double, ptr %work, i64 %lane{width}
{_Body(helpers, width).text(update)}
%next{width} = add i64 %lane{width}, {width}
br label %test{width}
done{width}:""")
        first, before = f"%lane{width}", f"done{width}"
    attributes = f'nounwind alignstack={8 * WIDTH} "min-legal-vector-width"="{64 * WIDTH}"'
    return "\n".join([*lines, "ret void", "}", f"attributes #0 = {{ {attributes} }}"])


def _widths(tape: ca.Function) -> tuple[int, ...]:
    """Each operation of an exponential waits for the last. Where registers allow, a second vector fills the gaps."""
    size = tape.n_instructions()
    waits = size <= LONGEST_PAIRED and any(tape.instruction_id(k) == ca.OP_EXP for k in range(size))
    return (2 * WIDTH, WIDTH) if waits and llvm.get_host_cpu_features().get("avx512f") else (WIDTH,)


class _Body:
    """One update of `width` lanes."""

    def __init__(self, helpers: dict[str, str], width: int) -> None:
        self.helpers, self.width = helpers, width
        self.vector, self.mask, self.bits = (f"<{width} x {kind}>" for kind in ("double", "i1", "i64"))
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.lines: list[str] = []

    def text(self, update: Update) -> str:
        tape = update.function
        values: dict[int, str] = {}
        results: dict[int, str] = {}
        for k in range(tape.n_instructions()):
            operation = _NAMES[tape.instruction_id(k)]
            if operation == "call":
                raise _unsupported("a call of another CasADi function, such as an interpolant")
            sources, targets = tape.instruction_input(k), tape.instruction_output(k)
            if operation == "const":
                values[targets[0]] = self.constant(tape.instruction_constant(k))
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
            self.lines.append(f"store {self.vector} {value}, ptr {self.address(row)}, align 8")
        return "\n".join(self.lines)

    def constant(self, value: float) -> str:
        bits = struct.unpack("<Q", struct.pack("<d", value))[0]
        return "<" + ", ".join([f"double 0x{bits:016X}"] * self.width) + ">"

    def emit(self, instruction: str) -> str:
        name = f"%v{self.width}.{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def address(self, row: int) -> str:
        return self.emit(f"getelementptr double, ptr %base{self.width}, i64 {row * LANES}")

    def load(self, row: int) -> str:
        return self.emit(f"load {self.vector}, ptr {self.address(row)}, align 8")

    def compare(self, how: str, a: str, b: str) -> str:
        return self.emit(f"fcmp {how} {self.vector} {a}, {b}")

    def select(self, mask: str, a: str, b: str) -> str:
        return self.emit(f"select {self.mask} {mask}, {self.vector} {a}, {self.vector} {b}")

    def truth(self, mask: str) -> str:
        return self.select(mask, self.one, self.zero)

    def apply(self, operation: str, *arguments: str) -> str:
        a, b = arguments[0], arguments[-1]
        if operation in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[operation]} contract arcp {self.vector} {a}, {b}")
        if operation in _COMPARISONS:
            return self.truth(self.compare(_COMPARISONS[operation], a, b))
        if operation in _INTRINSICS:
            return self.intrinsic(operation, *arguments)
        if operation in _LIBRARY:
            return self.library(_LIBRARY[operation], arguments)
        match operation:
            case "assign" | "lift" | "printme":
                return a
            case "neg":
                return self.emit(f"fneg {self.vector} {a}")
            case "sq" | "twice":
                return self.apply("mul" if operation == "sq" else "add", a, a)
            case "inv":
                return self.apply("div", self.one, a)
            case "exp":
                return self.exp(a)
            case "fmin" | "fmax":
                return self.intrinsic("minnum" if operation == "fmin" else "maxnum", a, b)
            case "not":
                return self.truth(self.compare("oeq", a, self.zero))
            case "and" | "or":
                first, second = (self.compare("une", argument, self.zero) for argument in (a, b))
                return self.truth(self.emit(f"{operation} {self.mask} {first}, {second}"))
            case "if_else_zero":
                return self.select(self.compare("une", a, self.zero), b, self.zero)
            case "sign":
                return self.select(self.compare("one", a, self.zero), self.intrinsic("copysign", self.one, a), a)
        raise _unsupported(f"the operation {operation}")

    def intrinsic(self, name: str, *arguments: str) -> str:
        function = f"{self.vector} @llvm.{name}.v{self.width}f64"
        self.helpers[function] = f"declare {function}({', '.join([self.vector] * len(arguments))})"
        return self.emit(f"call {function}({', '.join(f'{self.vector} {argument}' for argument in arguments)})")

    def library(self, name: str, arguments: tuple[str, ...]) -> str:
        """Call the C library, lane by lane."""
        self.helpers[name] = f"declare double @{name}({', '.join(['double'] * len(arguments))})"
        result = self.zero
        for lane in range(self.width):
            scalars = [self.emit(f"extractelement {self.vector} {argument}, i32 {lane}") for argument in arguments]
            value = self.emit(f"call double @{name}({', '.join(f'double {scalar}' for scalar in scalars)})")
            result = self.emit(f"insertelement {self.vector} {result}, double {value}, i32 {lane}")
        return result

    def exp(self, x: str) -> str:
        """exp(x) = 2ᵏ exp(r) with |r| ≤ ln(2)/2, where twelve terms of the series are exact to rounding."""

        def fused(a: str, b: str, c: str) -> str:
            return self.intrinsic("fmuladd", a, b, c)

        magic = 1.5 * 2.0**52 + 1022  # adding it rounds to a whole k, and leaves the exponent of 2ᵏ⁻¹ in the low bits
        shifted = fused(x, self.constant(1 / math.log(2)), self.constant(magic))
        k = self.emit(f"fsub {self.vector} {shifted}, {self.constant(magic)}")
        power = fused(k, self.constant(-1.9082149292705877e-10), fused(k, self.constant(-0.6931471803691238), x))
        terms = [self.constant(2 / math.factorial(n)) for n in range(13)]
        while len(terms) > 1:  # Estrin's scheme, whose chains are shorter than Horner's
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [fused(odd, power, even) for even, odd in pairs] + terms[len(terms) // 2 * 2 :]
            power = self.apply("sq", power)
        bits = self.emit(f"bitcast {self.vector} {shifted} to {self.bits}")
        bits = self.emit(f"shl {self.bits} {bits}, <{', '.join(['i64 52'] * self.width)}>")
        value = self.emit(f"fmul {self.vector} {terms[0]}, {self.emit(f'bitcast {self.bits} {bits} to {self.vector}')}")
        value = self.select(self.compare("olt", x, self.constant(-707.0)), self.zero, value)
        return self.select(self.compare("ogt", x, self.constant(709.79)), self.constant(math.inf), value)


def _unsupported(what: str) -> InputError:
    return InputError(
        f"The plant's equations use {what}, which the compiled engine lacks. "
        "Rewrite it with arithmetic, exp, log, powers, trigonometry or if_else, or run with --engine do-mpc."
    )

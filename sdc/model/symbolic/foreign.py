"""Equations that are machine code from elsewhere, such as an FMU's, as a call within a plant's expressions.

A `Program` is a pure function y = f(w) that can also give its directional derivatives. The `Call` of order k maps
[w, v₁, …, vₖ] to the k-th derivative of f at w along v₁ to vₖ. That is linear in each v, so its own derivative is a sum
of calls of the orders k and k + 1, and CasADi can differentiate a plant as often as a solver asks.

CasADi evaluates a call through Python. The compiled engine calls the program's machine code itself:

    void ENTRY(CONTEXT *, order, wanted, double *arguments, double *results, count, stride, key)

Entry i of run r lies at [i × stride + r], for `count` runs. `wanted` is a sum of RATES and OUTPUTS. Run r is known by
key + r from call to call, and a key of zero belongs to no run.
"""

import copyreg
import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from sdc.arrays import Array

#: The parts of y: its first `Program.states` rows, and the others.
RATES, OUTPUTS = 1, 2
#: Seconds that a call takes on its way through Python.
CALLING = 3e-6
#: Held while a program is in use, since one keeps its working memory in one place for all threads.
LOCK = threading.RLock()


class Trouble(NamedTuple):
    """Whether a program has failed, whether it has crashed, and the first that it has had to say."""

    failed: bool
    crashed: bool
    words: str


class Program(Protocol):
    """It can be pickled. Its `name` changes with its code and data."""

    name: str
    states: int
    #: Which results depend on which arguments.
    pattern: Array
    #: What one evaluation takes, by a formula: within a run, and on its own.
    seconds: tuple[float, float]
    #: The names by which LLVM finds ENTRY and CONTEXT.
    symbols: tuple[str, str]

    def bind(self, order: int, arguments: Array, results: Array) -> Callable[[], None]:
        """What fills `results` from the present content of `arguments`, with NaN where it fails."""

    def restart(self) -> None:
        """Forget all runs so far."""

    def trouble(self) -> Trouble:
        """What has gone wrong since the restart."""

    def check(self) -> None:
        """Raise an InputError if it has shown since the restart that it is no function of its arguments."""


class Call(ca.Callback):
    """Get one from `call`. The `held` arguments are taken not to vary, so no derivative is spent on them."""

    def __init__(self, name: str, program: Program, order: int, held: tuple[int, ...]) -> None:
        ca.Callback.__init__(self)
        self.program = program
        self.order = order
        self.held = held
        self._rows, self._columns = program.pattern.shape
        self._varying = sorted(set(range(self._columns)) - set(held))
        arguments = np.zeros((order + 1) * self._columns)
        results = np.zeros(self._rows)
        self._arguments = arguments.data.cast("B")
        self._results = results.data.cast("B")
        self._evaluate = program.bind(order, arguments, results)
        self.construct(name, {})

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense((self.order + 1) * self._columns)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._rows)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[memoryview], results: Sequence[memoryview]) -> int:
        with LOCK:
            self._arguments[:] = arguments[0]
            self._evaluate()
            results[0][:] = self._results
        return 0

    def has_jac_sparsity(self, *_: int) -> bool:
        return True

    def get_jac_sparsity(self, *_: int) -> ca.Sparsity:
        pattern = self.program.pattern.copy()
        pattern[:, list(self.held)] = False
        whole = np.tile(pattern, self.order + 1)
        rows, columns = np.nonzero(whole)
        return ca.Sparsity.triplet(*whole.shape, rows.tolist(), columns.tolist())

    def has_forward(self, _: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, takes: list[str], gives: list[str], options: Any) -> ca.Function:
        argument = ca.SX.sym("argument", self.sparsity_in(0))
        seeds = ca.SX.sym("seeds", argument.numel(), count)
        columns = []
        for seed in ca.horzsplit(seeds):
            changes = ca.vertsplit(seed, self._columns)
            columns.append(sum(self._along(argument, part, change) for part, change in enumerate(changes)))
        arguments = [argument, ca.SX(self._rows, 1), seeds]
        return ca.Function(name, arguments, [ca.horzcat(*columns)], takes, gives, options)

    def has_reverse(self, _: int) -> bool:
        return True

    def get_reverse(self, count: int, name: str, takes: list[str], gives: list[str], options: Any) -> ca.Function:
        argument = ca.SX.sym("argument", self.sparsity_in(0))
        seeds = ca.SX.sym("seeds", self._rows, count)
        adjoints = ca.SX.zeros(argument.numel(), count)
        for part in range(self.order + 1):
            for column in self._varying:
                unit = ca.SX.zeros(self._columns)
                unit[column] = 1
                slopes = ca.repmat(self._along(argument, part, unit), 1, count)
                # A result that nothing reads may be NaN.
                adjoints[part * self._columns + column, :] = ca.sum1(ca.if_else(seeds != 0, seeds * slopes, 0))
        return ca.Function(name, [argument, ca.SX(self._rows, 1), seeds], [adjoints], takes, gives, options)

    def _along(self, argument: ca.SX, part: int, change: ca.SX) -> ca.SX:
        """The derivative along a `change` of w, which is part 0 of the argument, or of one of the directions."""
        direction = ca.SX.zeros(self._columns)
        for column in self._varying:
            direction[column] = change[column]
        if part == 0:
            return call(self.program, self.order + 1, self.held)(ca.vertcat(argument, direction))
        parts = ca.vertsplit(argument, self._columns)
        parts[part] = direction
        return self(ca.vertcat(*parts))


#: By name. CasADi does not keep a call's Python object alive.
_CALLS: dict[str, Call] = {}


def call(program: Program, order: int = 0, held: tuple[int, ...] = ()) -> Call:
    name = f"{program.name}_{order}_{hashlib.sha256(repr(held).encode()).hexdigest()[:8]}"
    with LOCK:
        if name not in _CALLS:
            copyreg.pickle(ca.Function, _reduce)
            _CALLS[name] = Call(name, program, order, held)
    return _CALLS[name]


def as_call(function: ca.Function) -> Call | None:
    """The call that a function within an expression is, if it is one."""
    return _CALLS.get(function.name())


def programs(function: ca.Function) -> list[Program]:
    """Those that a function calls, at any depth."""
    if not _CALLS:
        return []
    calls = filter(None, map(as_call, function.find_functions(-1)))
    found = {each.program.name: each.program for each in calls}
    return [found[name] for name in sorted(found)]


@contextmanager
def restarted(used: Sequence[Program]) -> Iterator[None]:
    """Have these programs for a block of runs alone, with nothing left in them of any other. Then check them."""
    if not used:
        yield
        return
    with LOCK:
        for program in used:
            program.restart()
        yield
        for program in used:
            program.check()


def _reduce(function: ca.Function) -> Any:
    """Pickle a CasADi function. CasADi can write a call but cannot read it back.

    It does write a mere reference for what a stream has held before. So the calls go into the stream first, and that
    part is thrown away. The reader begins its stream with its own calls, and the references then lead to those.
    """
    used = programs(function)
    if not used:
        return function.__reduce_ex__(4)
    calls = [each for each in list(_CALLS.values()) if each.program in used]
    writer = ca.StringSerializer()
    writer.pack(calls)
    writer.encode()
    writer.pack(function)
    return _restore, ([(each.program, each.order, each.held) for each in calls], writer.encode())


def _restore(calls: list[tuple[Program, int, tuple[int, ...]]], text: str) -> ca.Function:
    writer = ca.StringSerializer()
    reader = ca.StringDeserializer(writer.encode())
    writer.connect(reader)
    writer.pack([call(*each) for each in calls])
    reader.decode(text)
    return reader.unpack()

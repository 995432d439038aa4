"""What stands between this process and an FMU's code: a lock, a log, and a way back from a crash.

A study makes millions of calls of some nanoseconds each, so they cannot go to another process. Instead the entry notes
where it is, and a handler for the signals of a crash jumps back there. The run in hand then fails, and the next goes
on. A signal from any other code goes to the handler that was there before. An FMU that calls exit() cannot be stopped,
so that is announced. Windows has no such signals, and there Python's own fault handler says where the process ended.

OpenModelica prints each failed assertion, which would be many thousands of lines in a study. So while an FMU works,
C's `stdout` is a small buffer, where the C library allows that. What it holds explains a failure.

This is LLVM code, since Numba can neither return twice nor take a variable number of arguments.
"""

import ctypes
import faulthandler
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from numba import types

from sdc.model.importing.fmu import driver
from sdc.simulation.kernels.cache import load

ENTRY = "sdc_fmu_entry"
LOG_BYTES = 400
_WINDOWS = sys.platform == "win32"
_MAC = sys.platform == "darwin"
_FAREWELL = (
    "sdc: The FMU has called exit(), which ends this process. Make it return an error instead, or keep the study "
    "away from the values at which it gives up.\n"
)
_PARAMETERS = "i64 %context, i64 %order, i64 %wanted, i64 %arguments, i64 %results, i64 %count, i64 %stride, i64 %key"

_CODE = """
@sdc_fmu_lock = global i32 0
@sdc_fmu_thread = global i64 0
@sdc_fmu_return = global [1024 x i8] zeroinitializer, align 64
@sdc_fmu_handlers = global [64 x [256 x i8]] zeroinitializer, align 64
@sdc_fmu_log = global [{log_bytes} x i8] zeroinitializer
@sdc_fmu_printed = global [{log_bytes} x i8] zeroinitializer
@sdc_fmu_stream = global ptr null
@sdc_fmu_stdout = global ptr null
@sdc_c_stdout = external global ptr
@sdc_fmu_farewell = constant [{farewell_bytes} x i8] c"{farewell}"
@sdc_fmu_plain = constant [3 x i8] c"%s\\00"

declare void @sdc_fmu_run(i64, i64, i64, i64, i64, i64, i64, i64, i64)
declare i32 @sdc_c_setjmp(ptr) returns_twice
declare void @sdc_c_longjmp(ptr, i32) noreturn
declare i64 @sdc_c_thread()
declare i32 @sdc_c_yield()
declare i32 @sdc_c_sigaction(i32, ptr, ptr)
declare i32 @sdc_c_raise(i32)
declare i64 @sdc_c_write(i32, ptr, i64)
declare i64 @sdc_c_strlen(ptr)
declare void @sdc_c_exit(i32) noreturn
declare i32 @sdc_c_format(ptr, i64, ptr, ptr)
declare void @llvm.va_start(ptr)
declare void @llvm.va_end(ptr)

define void @sdc_fmu_entry({parameters}) {{
entry:
  br label %try
try:
  %exchange = cmpxchg ptr @sdc_fmu_lock, i32 0, i32 1 acquire monotonic
  %locked = extractvalue {{i32, i1}} %exchange, 1
  br i1 %locked, label %divert, label %wait
wait:
  call i32 @sdc_c_yield()
  br label %try
divert:
  %stdout = load ptr, ptr @sdc_c_stdout
  store volatile ptr %stdout, ptr @sdc_fmu_stdout
  %stream = load ptr, ptr @sdc_fmu_stream
  store ptr %stream, ptr @sdc_c_stdout
  br label %work
work:
  %jumped = {set_jump}
  %crashed = zext i32 %jumped to i64
  %thread = call i64 @sdc_c_thread()
  store volatile i64 %thread, ptr @sdc_fmu_thread
  call void @sdc_fmu_run({parameters}, i64 %crashed)
  store volatile i64 0, ptr @sdc_fmu_thread
  %earlier = load volatile ptr, ptr @sdc_fmu_stdout
  store ptr %earlier, ptr @sdc_c_stdout
  store atomic i32 0, ptr @sdc_fmu_lock release, align 4
  ret void
}}

define internal i1 @sdc_fmu_is_inside() {{
  %thread = call i64 @sdc_c_thread()
  %working = load volatile i64, ptr @sdc_fmu_thread
  %inside = icmp eq i64 %thread, %working
  ret i1 %inside
}}

; It returns only if this thread is not within an FMU.
define void @sdc_fmu_leave(i32 %signal) {{
  %inside = call i1 @sdc_fmu_is_inside()
  br i1 %inside, label %back, label %other
back:
  call void @sdc_c_longjmp(ptr @sdc_fmu_return, i32 1)
  unreachable
other:
  ret void
}}

define void @sdc_fmu_on_signal(i32 %signal) {{
  call void @sdc_fmu_leave(i32 %signal)
  %earlier = getelementptr [256 x i8], ptr @sdc_fmu_handlers, i32 %signal
  call i32 @sdc_c_sigaction(i32 %signal, ptr %earlier, ptr null)
  call i32 @sdc_c_raise(i32 %signal)
  ret void
}}

define void @sdc_fmu_on_exit(ptr %unused) {{
  %inside = call i1 @sdc_fmu_is_inside()
  br i1 %inside, label %announce, label %other
announce:
  %length = call i64 @sdc_c_strlen(ptr @sdc_fmu_printed)
  call i64 @sdc_c_write(i32 2, ptr @sdc_fmu_printed, i64 %length)
  call i64 @sdc_c_write(i32 2, ptr @sdc_fmu_farewell, i64 {farewell_bytes})
  call void @sdc_c_exit(i32 1)
  unreachable
other:
  ret void
}}

; It keeps the first message of an error since the log was cleared.
define void @sdc_fmu_log2(ptr %environment, ptr %instance, i32 %status, ptr %category, ptr %format, ...) {{
  %list = alloca [64 x i8], align 16
  %first = load i8, ptr @sdc_fmu_log
  %empty = icmp eq i8 %first, 0
  %serious = icmp sgt i32 %status, 1
  %given = icmp ne ptr %format, null
  %wanted = and i1 %empty, %serious
  %kept = and i1 %wanted, %given
  br i1 %kept, label %keep, label %done
keep:
  call void @llvm.va_start(ptr %list)
  %values = {variadic}
  call i32 @sdc_c_format(ptr @sdc_fmu_log, i64 {text_bytes}, ptr %format, ptr %values)
  call void @llvm.va_end(ptr %list)
  br label %done
done:
  ret void
}}

define void @sdc_fmu_log3(ptr %environment, i32 %status, ptr %category, ptr %message) {{
  call void (ptr, ptr, i32, ptr, ptr, ...)
    @sdc_fmu_log2(ptr null, ptr null, i32 %status, ptr null, ptr @sdc_fmu_plain, ptr %message)
  ret void
}}
"""


class Guard:
    """`entry` is the one that `foreign` describes. `callbacks` has what each version of FMI is instantiated with.

    Making one compiles it, and installs its handlers for the rest of this process.
    """

    def __init__(self) -> None:
        self._library = library = ctypes.CDLL("msvcrt" if _WINDOWS else None)
        self._stdout = _find_stdout(library)
        diverted = self._stdout is not None
        if self._stdout is None:
            self._stdout = ctypes.c_void_p()
        llvm.add_symbol("sdc_c_stdout", ctypes.addressof(self._stdout))
        _link(library)
        engine = load(_code())
        function = engine.get_function_address
        variable = engine.get_global_value_address
        llvm.add_symbol(ENTRY, function(ENTRY))
        self.entry = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)(function(ENTRY))
        self._table = (ctypes.c_void_p * 5)(function("sdc_fmu_log2"), address(library.calloc), address(library.free))
        self.callbacks = {2: ctypes.addressof(self._table), 3: function("sdc_fmu_log3")}
        self._log = (ctypes.c_char * LOG_BYTES).from_address(variable("sdc_fmu_log"))
        self._printed = (ctypes.c_char * LOG_BYTES).from_address(variable("sdc_fmu_printed"))
        self._stream = ctypes.c_void_p.from_address(variable("sdc_fmu_stream"))
        self._leave = function("sdc_fmu_leave")
        if diverted:
            library.fmemopen.restype = ctypes.c_void_p
            self._stream.value = library.fmemopen(self._printed, ctypes.c_size_t(LOG_BYTES - 1), b"w")
            library.setbuf(self._stream, None)
        if _WINDOWS:
            with suppress(OSError, RuntimeError, ValueError):  # standard error is no file
                faulthandler.enable()
        else:
            self._stack = _provide_stack(library)
            _catch_signals(library, function("sdc_fmu_on_signal"), variable("sdc_fmu_handlers"))
            library["__cxa_atexit"](ctypes.c_void_p(function("sdc_fmu_on_exit")), None, None)

    @contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        """End a call from this thread as if it had crashed, once it has taken so much processor time."""
        if _WINDOWS:
            yield
            return
        deadline = time.process_time() + seconds
        caller = threading.get_ident()
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(seconds / 4):
                if time.process_time() > deadline:
                    signal.pthread_kill(caller, signal.SIGURG)  # which does no harm if it comes too late

        earlier = _Action()
        self._library.sigaction(int(signal.SIGURG), ctypes.byref(_jumping(self._leave)), ctypes.byref(earlier))
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
            self._library.sigaction(int(signal.SIGURG), ctypes.byref(earlier), None)

    def words(self) -> str:
        """What an FMU has first printed and logged since `forget`, as one line of plain text."""
        text = b" ".join([self._printed.value, self._log.value]).decode(errors="replace").replace("|", " ")
        return "".join(filter(str.isprintable, " ".join(text.split())))

    def forget(self) -> None:
        if self._stream.value and self._printed.value:
            self._library.rewind(self._stream)
        ctypes.memset(self._printed, 0, LOG_BYTES)
        ctypes.memset(self._log, 0, LOG_BYTES)


class _Action(ctypes.Structure):
    """`struct sigaction`."""

    _fields_ = (
        ("handler", ctypes.c_void_p),
        ("mask", ctypes.c_uint32 * (1 if _MAC else 32)),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


@cache
def guard() -> Guard:
    """This process's own."""
    return Guard()


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _code() -> str:
    # A va_list is a structure that is passed by its address, or else a plain pointer.
    is_pointer = _WINDOWS or (_MAC and platform.machine() == "arm64")
    return _CODE.format(
        parameters=_PARAMETERS,
        log_bytes=LOG_BYTES,
        text_bytes=LOG_BYTES - 1,
        farewell=_FAREWELL.replace("\n", "\\0A"),
        farewell_bytes=len(_FAREWELL),
        set_jump="add i32 0, 0" if _WINDOWS else "call i32 @sdc_c_setjmp(ptr @sdc_fmu_return) returns_twice",
        variadic="load ptr, ptr %list" if is_pointer else "getelementptr i8, ptr %list, i64 0",
    )


def _find_stdout(library: Any) -> ctypes.c_void_p | None:
    """The C library's variable, if it may be written to."""
    if _MAC:
        return ctypes.c_void_p.in_dll(library, "__stdoutp")
    return ctypes.c_void_p.in_dll(library, "stdout") if hasattr(library, "gnu_get_libc_version") else None


def _link(library: Any) -> None:
    """Tell LLVM where the driver and the C library's functions are."""
    compiled = driver.run.overloads[driver.run.signatures[0]]
    llvm.add_symbol("sdc_fmu_run", types.CompileResultWAP(compiled).__wrapper_address__())
    functions = {"raise": library["raise"], "exit": library["_exit"], "strlen": library.strlen}
    if sys.platform == "win32":
        kernel = ctypes.windll.kernel32
        functions |= {"thread": kernel.GetCurrentThreadId, "yield": kernel.SwitchToThread}
        functions |= {"format": library["_vsnprintf"]}
        functions |= dict.fromkeys(("longjmp", "sigaction", "write"), library.abort)  # no handler is installed
    else:
        names = {"setjmp": "_setjmp", "longjmp": "_longjmp", "thread": "pthread_self", "yield": "sched_yield"}
        names |= {"sigaction": "sigaction", "write": "write", "format": "vsnprintf"}
        functions |= {ours: library[theirs] for ours, theirs in names.items()}
    for name, function in functions.items():
        llvm.add_symbol(f"sdc_c_{name}", address(function))


def _provide_stack(library: Any) -> Any:
    """Give this thread's handlers a stack of their own, so that they run even when an FMU has used up the usual one."""
    stack = ctypes.create_string_buffer(2**17)
    fields = (len(stack), 0) if _MAC else (0, len(stack))  # the size and the flags, in the order of `stack_t`
    library.sigaltstack((ctypes.c_size_t * 3)(ctypes.addressof(stack), *fields), None)
    return stack


def _jumping(handler: int) -> _Action:
    """The signal is not blocked in its handler, since the jump back would leave it so."""
    on_own_stack, not_blocked = (0x1, 0x10) if _MAC else (0x08000000, 0x40000000)
    return _Action(handler=handler, flags=on_own_stack | not_blocked)


def _catch_signals(library: Any, handler: int, earlier: int) -> None:
    action = _jumping(handler)
    for number in (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT, signal.SIGTRAP):
        library.sigaction(int(number), ctypes.byref(action), ctypes.c_void_p(earlier + 256 * number))

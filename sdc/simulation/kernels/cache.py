"""Machine code on disk, in the user's cache folder. A cache that is missing, damaged or read-only only costs time.

A file is named by a digest of all that its code depends on, and is written in one step. It holds a checksum and then
the code. The checksum covers the digest too: all plants' entry points have the same names, so code that lay under the
wrong name would run without an error.

The Numba kernels are kept in the same way. Numba's own cache numbers its files through an index that it updates with
no lock, so two processors or versions that share a folder can get each other's code, and it has no checksum.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from llvmlite import binding as llvm
from numba.core import caching, compiler, serialize

from sdc.files import write_atomically
from sdc.simulation.kernels.processor import FEATURES, NAME, WIDTH

#: Part of every key. Files of format 1, whose checksum left out the key, may hold another plant's code.
FORMAT = 2
#: Seconds to wait for another process that is compiling the same kernel. Each takes a few.
WAITING = 60.0
#: An engine owns its machine code, so each that was handed out must live as long as the process.
_ENGINES: dict[str, Any] = {}


def folder() -> Path:
    return Path(os.environ.get("SDC_CACHE") or platformdirs.user_cache_dir("sdc"))


class _File:
    """The place of one piece of code, given all that it depends on."""

    def __init__(self, group: str, *key: object) -> None:
        self._digest = hashlib.sha256(repr((FORMAT, llvm.llvm_version_info, NAME, FEATURES, *key)).encode()).digest()
        self._path = folder() / group / f"{self._digest.hex()[:32]}.bin"

    def read(self) -> bytes | None:
        try:
            stored = self._path.read_bytes()
        except OSError:
            return None
        return stored[32:] if stored[:32] == self._checksum(stored[32:]) else None

    def write(self, content: bytes) -> None:
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, self._checksum(content) + content)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Let one process make a missing file while the others wait. That saves work, and nothing else rests on it."""
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # no folder, no locks there, or the wait is over
                if not self._path.exists():
                    from filelock import FileLock

                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(FileLock(self._path.with_suffix(".lock"), timeout=WAITING))
            yield

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._digest + content).digest()


def load(code: str) -> Any:
    """The engine that runs an LLVM module on this processor. Threads that ask at once all get the same one."""
    return _ENGINES[code] if code in _ENGINES else _ENGINES.setdefault(code, _engine(code))


def _engine(code: str) -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    machine = target.create_target_machine(NAME, FEATURES, 2, relocation, "jitdefault", jit=True)
    file = _File("plants", target.triple, code)
    content = file.read()
    if content is None:
        parsed = llvm.parse_assembly(code)
        parsed.triple, parsed.data_layout = target.triple, str(machine.target_data)
        parsed.verify()
        content = machine.emit_object(parsed)
        file.write(content)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(content))
    engine.finalize_object()
    return engine


class _KernelCache(caching.NullCache):
    """What a Numba dispatcher asks of its cache, for one signature."""

    def __init__(self, file: _File) -> None:
        self._file = file

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        content = self._file.read()
        return None if content is None else compiler.CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            self._file.write(serialize.dumps(compiled._reduce()))


#: For a part of a kernel, which is compiled only within that.
inlined = numba.njit(inline="always")


def kernel(signature: Any, calls: Sequence[Any] = (), **options: Any) -> Callable[[Any], Any]:
    """Like `numba.njit(signature)`, with the machine code kept in our cache folder.

    A kernel counts no references to its arrays, which is slow in a tight loop, and so cannot make new ones
    unless it asks for `_nrt`. It must name any kernels of another package that it `calls`, since it holds their code.
    """
    options = {"error_model": "numpy", "nogil": True, "_nrt": False, **options}

    def compile_(function: Any) -> Any:
        dispatcher, code = numba.njit(**options)(function), function.__code__
        file = _File(
            "kernels",
            (sys.version, numba.__version__, numba.config.BOUNDSCHECK, int(numba.config.OPT)),
            dispatcher.targetctx.codegen().magic_tuple(),
            (function.__module__, function.__qualname__, code.co_firstlineno, code.co_code, str(signature), options),
            [serialize.dumps(cell.cell_contents) for cell in function.__closure__ or ()],
            _sources(Path(code.co_filename).parent),
            *(_sources(Path(each.py_func.__code__.co_filename).parent) for each in calls),
        )
        dispatcher._cache = _KernelCache(file)
        with file.turn():
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return compile_


@cache
def _sources(package: Path) -> str:
    """A digest of all that a kernel may inline: the files beside its own, and those that all kernels share."""
    here = Path(__file__).parent
    shared = [here / name for name in ("processor.py", "signatures.py", "vectors.py", "loop.py")]
    shared += [here.parent / name for name in ("workspace.py", "history.py")]
    files = [*sorted(package.glob("*.py")), *shared]
    return hashlib.sha256(bytes([WIDTH]) + b"".join(file.read_bytes() for file in files)).hexdigest()

"""The cache of machine code never hands out one module's code for another's, and losing it only costs time."""

import ctypes
import hashlib
import os
import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from filelock import FileLock
from llvmlite import binding as llvm

from sdc.simulation.kernels import cache, processor

KERNELS = """
from sdc.simulation.kernels.cache import kernel

@kernel("i8(i8)")
def inner(x):
    return x + {}

@kernel("i8(i8)")
def outer(x):
    return 2 * inner(x)
"""
RACER = """
import ctypes, sys
from concurrent.futures import ThreadPoolExecutor
from sdc.simulation.kernels import cache

def returned(number):
    address = cache.load(f"define i32 @step() {{ ret i32 {number} }}").get_function_address("step")
    return ctypes.CFUNCTYPE(ctypes.c_int32)(address)()

print(flush=True), sys.stdin.read()
from kernels import inner, outer
with ThreadPoolExecutor(4) as threads:
    assert list(threads.map(returned, range(20))) == list(range(20))
print(outer(1), len(inner.stats.cache_misses) + len(outer.stats.cache_misses))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SDC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def kernels(tmp_path, folder):
    """Loads two kernels as a new process would. Returns `outer(1)`, and how many of them had to be compiled."""

    def load(term=1):
        (tmp_path / "kernels.py").write_text(KERNELS.format(term))
        cache._sources.cache_clear()
        scope = runpy.run_path(str(tmp_path / "kernels.py"), run_name="kernels")
        return scope["outer"](1), sum(len(scope[name].stats.cache_misses) for name in ("inner", "outer"))

    return load


def module(number):
    return f"define i32 @step() {{ ret i32 {number} }}"


def returned(number):
    """Run a module that returns `number`, loaded as a new process would."""
    engine = cache._engine(module(number))
    return ctypes.CFUNCTYPE(ctypes.c_int32)(engine.get_function_address("step"))()


def files(folder):
    return sorted(folder.rglob("*.bin"))


def test_threads_leave_each_module_under_its_own_key(folder):
    numbers = list(range(40))
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(returned, numbers)) == numbers
    assert len(list((folder / "plants").iterdir())) == len(numbers)
    assert list(map(returned, numbers)) == numbers


def test_threads_that_compile_one_module_at_once_share_one_engine(folder, monkeypatch):
    """A second engine would be freed, and its addresses given to the next plant."""
    all_compiling = threading.Barrier(3, timeout=60)
    monkeypatch.setattr(os, "fsync", lambda _: all_compiling.wait())
    with ThreadPoolExecutor(3) as threads:
        engines = list(threads.map(cache.load, [module(1234567)] * 3))
    assert all(engine is cache.load(module(1234567)) for engine in engines)


@pytest.mark.slow
def test_racing_processes_leave_sound_files_and_compile_each_kernel_once(folder, tmp_path, request):
    (tmp_path / "kernels.py").write_text(KERNELS.format(1))
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    environment = os.environ | {"PYTHONPATH": str(request.config.rootpath)}
    racers = [subprocess.Popen([sys.executable, "-c", RACER], cwd=tmp_path, env=environment, **pipes) for _ in "ab"]
    for racer in racers:
        racer.stdout.readline()
    with ThreadPoolExecutor(2) as threads:
        printed, errors = zip(*threads.map(lambda racer: racer.communicate(b"", 120), racers), strict=True)
    assert errors == (b"", b"")
    answers, compiled = zip(*(map(int, line.split()) for line in printed), strict=True)
    assert answers == (4, 4) and sum(compiled) == 2
    written = {file: file.stat().st_mtime_ns for file in files(folder)}
    assert list(map(returned, range(20))) == list(range(20))
    assert len(written) == 22 and written == {file: file.stat().st_mtime_ns for file in files(folder)}


@pytest.mark.parametrize("first_format", [False, True])
def test_sound_code_under_another_modules_key_is_compiled_again(folder, first_format):
    returned(1)
    (first,) = files(folder)
    returned(2)
    (second,) = set(files(folder)) - {first}
    own, foreign = second.read_bytes(), first.read_bytes()
    second.write_bytes(hashlib.sha256(foreign[32:]).digest() + foreign[32:] if first_format else foreign)
    assert returned(2) == 2
    assert second.read_bytes() == own


def test_a_kernel_is_compiled_once_for_each_source_and_version(kernels, monkeypatch):
    assert [kernels(), kernels(), kernels(term=2), kernels()] == [(4, 2), (4, 0), (6, 2), (4, 0)]
    monkeypatch.setattr(numba, "__version__", "9.0")
    assert kernels() == (4, 2)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "damage",
    [lambda own, other: own[:100], lambda own, other: own[:-1] + b"?", lambda own, other: other],
    ids=["cut", "changed", "swapped"],
)
def test_damaged_files_are_compiled_again_and_replaced(kernels, folder, damage):
    kernels(), returned(7)
    contents = [file.read_bytes() for file in files(folder)]
    for index, file in enumerate(files(folder)):
        file.write_bytes(damage(contents[index], contents[index - 1]))
    assert [kernels(), kernels(), returned(7)] == [(4, 2), (4, 0), 7]


def test_a_folder_that_cannot_be_made_only_costs_time(kernels, folder, monkeypatch):
    folder.touch()  # no folder can be made below a file, not even by root
    assert [kernels(), returned(7)] == [(4, 2), 7]


def test_a_process_that_never_ends_its_turn_only_costs_time(kernels, folder, monkeypatch):
    kernels()
    monkeypatch.setattr(cache, "WAITING", 0.01)
    files(folder)[0].rename(lock := files(folder)[0].with_suffix(".gone"))
    with FileLock(lock.with_suffix(".lock")):
        assert kernels() == (4, 1)


def test_a_processor_whose_features_llvm_cannot_tell(monkeypatch):
    def unknown():
        raise RuntimeError("failed to get host cpu features.")

    monkeypatch.setattr(llvm, "get_host_cpu_features", unknown)
    found = runpy.run_path(processor.__file__)
    assert (found["FEATURES"], found["WIDTH"]) == ("", 4)

import ctypes
import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import closing
from unittest.mock import Mock, call

import psutil
import pytest

import sdc
from sdc.parallel import dispatch, quota, workers
from sdc.parallel.dispatch import Prefetch
from sdc.parallel.pool import Pool, _clean_start
from sdc.parallel.workers import Workers, default_count


def once(marker, mishap):
    """A task that squares, and has a mishap the first time that it meets 7."""

    def task(item):
        if item == 7 and not marker.exists():
            marker.touch()
            mishap()
        return item * item

    return task


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "mishap",
    [lambda: os._exit(1), lambda: time.sleep(600), lambda: psutil.Process().suspend()],
    ids=["dies", "hangs", "is stopped"],
)
def test_a_worker_in_trouble_costs_a_retry(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(dispatch, "PATIENCE", 0.2)
    with closing(Workers(Pool(2))) as pool:
        task = once(tmp_path / "marker", mishap)
        pool.map(task, [0, 1])
        pool._dispatcher._slowest = 1e-3  # leave out the time that the workers took to start
        assert pool.map(task, range(20)) == [item * item for item in range(20)]
    assert (tmp_path / "marker").exists() and not multiprocessing.active_children()


@pytest.mark.slow
def test_all_workers_hanging_at_once_costs_a_retry(tmp_path, monkeypatch):
    def task(item):
        if not (tmp_path / item).exists():
            (tmp_path / item).touch()
            time.sleep(600)
        return item

    monkeypatch.setattr(dispatch, "FIRST_PATIENCE", 1.0)
    monkeypatch.setattr(dispatch, "PATIENCE", 0.2)
    with closing(Workers(Pool(2))) as pool:
        assert pool.map(task, "ab") == ["a", "b"]


@pytest.mark.slow
def test_work_that_kills_every_worker_is_given_up():
    with closing(Workers(Pool(2))) as pool, pytest.raises(sdc.SolverError, match="Workers ended"):
        pool.map(lambda item: item or os._exit(1), [0, 1])


def test_an_error_in_a_task_reaches_the_caller():
    with closing(Workers(Pool(2))) as pool, pytest.raises(ZeroDivisionError):
        pool.map(lambda item: 1 / item, range(4))


@pytest.mark.slow
def test_classes_that_came_with_the_task_find_their_way_back():
    class Answer(int):
        pass

    class OwnError(Exception):
        pass

    def task(item):
        if item < 0:
            raise OwnError
        return Answer(item)

    with closing(Workers(Pool(2))) as pool:
        assert [type(answer) for answer in pool.map(task, [1, 2])] == [Answer, Answer]
        with pytest.raises(OwnError):
            pool.map(task, [1, -1])


def test_a_study_can_run_inside_a_worker():
    def squares(count):
        return workers.open_workers(2, None, print).map(lambda item: item * item, range(count))

    with closing(Workers(Pool(2))) as pool:
        assert pool.map(squares, [2, 3]) == [[0, 1], [0, 1, 4]]


SPAWNING = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from sdc.parallel.workers import open_workers

def square(item):
    return item * item

def squares():
    with closing(open_workers(2, None, print)) as workers:
        return workers.map(square, range(3))

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        print(executor.submit(squares).result())
"""


@pytest.mark.slow
def test_a_script_s_functions_reach_the_workers_of_a_process_that_it_spawned(tmp_path):
    (script := tmp_path / "script.py").write_text(SPAWNING)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.stdout == "[0, 1, 4]\n", done.stderr


def test_what_was_foreseen_is_started_early_and_done_once(tmp_path):
    def task(item):
        with (tmp_path / item).open("a") as file:
            file.write("x")
        while item == "now" and not (tmp_path / "maybe").exists():
            time.sleep(0.01)
        return item.upper()

    with closing(Workers(Pool(2))) as pool:
        sure, likely = ["a", "b", "c"], ["maybe"]
        assert pool.map(task, ["now"], prefetch=Prefetch([], likely)) == ["NOW"]
        assert pool.map(task, likely, prefetch=Prefetch(sure)) == ["MAYBE"]
        assert pool.map(task, sure) == ["A", "B", "C"]
    assert {file.read_text() for file in tmp_path.iterdir()} == {"x"}


@pytest.mark.slow_variants
@pytest.mark.parametrize("mishap", [lambda: 1 / 0, lambda: os._exit(1)], ids=["raises", "dies"])
@pytest.mark.parametrize("prefetch", [Prefetch([0, 0, 0, 0]), Prefetch([], [0])], ids=["sure", "likely"])
def test_trouble_with_an_item_that_is_never_asked_for_does_no_harm(mishap, prefetch):
    def task(item):
        return item or mishap()

    with closing(Workers(Pool(2))) as pool:
        assert pool.map(task, [1], prefetch=prefetch) == [1]
        assert pool.map(task, [2, 3]) == [2, 3]


def test_an_error_in_a_foreseen_item_shows_once_it_is_asked_for():
    def task(item):
        return 1 / item

    with closing(Workers(Pool(2))) as pool:
        later = [0]
        assert pool.map(task, [1], prefetch=Prefetch(later)) == [1]
        with pytest.raises(ZeroDivisionError):
            pool.map(task, later)


@pytest.mark.parametrize(("cores", "memory", "count"), [(16, 8.5e9, 8), (4, 32e9, 4), (2, 0.5e9, 1)])
def test_the_default_is_a_worker_for_each_core_that_memory_allows(monkeypatch, cores, memory, count):
    monkeypatch.setattr("loky.cpu_count", lambda: cores)
    monkeypatch.setattr(quota, "_list_limit_files", list)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: Mock(total=memory))
    assert default_count() == count


@pytest.mark.parametrize(
    ("membership", "limits", "count"),
    [
        ("0::/", {"memory.max": "3000000000"}, 3),
        ("0::/", {"memory.max": "max"}, 16),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "5000000000"}, 5),
        ("4:memory:/docker/abc\n1:cpu,cpuacct:/docker/abc", {"memory/memory.limit_in_bytes": "2000000000"}, 2),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "9223372036854771712"}, 16),
    ],
)
def test_the_default_respects_a_containers_memory(membership, limits, count, monkeypatch, tmp_path):
    for name, text in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(quota, "_GROUPS", tmp_path)
    monkeypatch.setattr(quota, "_MEMBERSHIPS", tmp_path / "membership")
    monkeypatch.setattr("loky.cpu_count", lambda: 16)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: Mock(total=64e9))
    assert default_count() == count


def test_on_windows_workers_are_few_enough_to_wait_for_and_start_deaf_to_ctrl_c(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ctypes, "windll", Mock(), raising=False)
    told, ignore = [], ctypes.windll.kernel32.SetConsoleCtrlHandler
    assert workers.open_workers(128, None, told.append).backend.size == 60 and "Using 60 workers" in told[0]
    with _clean_start():
        assert ignore.mock_calls == [call(None, True)]
    assert ignore.mock_calls[1:] == [call(None, False)]


def test_a_pool_needs_no_poll(monkeypatch):
    monkeypatch.setattr("sdc.parallel.pool.select", object())
    with closing(Workers(Pool(2))) as pool:
        assert pool.map(abs, [-1, -2, -3]) == [1, 2, 3]


FORKING = """
import sys, threading
from contextlib import closing
from sdc.parallel.workers import open_workers

def inherited(_):
    return hasattr(sys, "set_by_the_parent")

sys.set_by_the_parent = True
if "threaded" in sys.argv:
    threading.Thread(target=threading.Event().wait, daemon=True).start()
with closing(open_workers(2, None, print)) as workers:
    workers.start()
    print(set(workers.map(inherited, range(4))))
"""


@pytest.mark.slow_variants
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize(("threads", "forked"), [("alone", True), ("threaded", False)])
def test_workers_are_forked_only_while_no_other_thread_runs(tmp_path, threads, forked):
    (script := tmp_path / "script.py").write_text(FORKING)
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, script, threads], capture_output=True, text=True, timeout=120, env=settings)
    assert done.stdout == f"{ {forked} }\n", done.stderr


@pytest.mark.slow
def test_a_worker_keeps_one_copy_of_what_tasks_share():
    visits = []

    def task(name):
        return lambda _: (visits.append(name), time.sleep(0.05), set(visits))[-1]

    with closing(Workers(Pool(2))) as pool:
        pool.share(visits)
        pool.map(task("first"), range(8))
        assert {"first", "second"} in pool.map(task("second"), range(8))
    assert not visits

import multiprocessing
import os
import signal
import time
from contextlib import closing

import pytest

import sdc
from sdc.search import workers
from sdc.search.pool import Pool
from sdc.search.workers import Workers


def once(marker, mishap):
    """A task that squares, and has a mishap the first time that it meets 7."""

    def task(item):
        if item == 7 and not marker.exists():
            marker.touch()
            mishap()
        return item * item

    return task


@pytest.mark.parametrize(
    "mishap",
    [lambda: os._exit(1), lambda: time.sleep(600), lambda: os.kill(os.getpid(), signal.SIGSTOP)],
    ids=["dies", "hangs", "is stopped"],
)
def test_a_worker_in_trouble_costs_a_retry(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(workers, "PATIENCE", 0.2)
    with closing(Workers(Pool(2))) as pool:
        task = once(tmp_path / "marker", mishap)
        pool.map(task, [0, 1])
        pool._slowest = 1e-3  # leave out the time that the workers took to start
        assert pool.map(task, range(20)) == [item * item for item in range(20)]
    assert (tmp_path / "marker").exists() and not multiprocessing.active_children()


def test_work_that_kills_every_worker_is_given_up():
    with closing(Workers(Pool(2))) as pool, pytest.raises(sdc.SolverError, match="Workers ended"):
        pool.map(lambda item: item or os._exit(1), [0, 1])


def test_an_error_in_a_task_reaches_the_caller():
    with closing(Workers(Pool(2))) as pool, pytest.raises(ZeroDivisionError):
        pool.map(lambda item: 1 / item, range(4))


def test_a_study_can_run_inside_a_worker():
    def squares(count):
        return workers.open_workers(2, None, print).map(lambda item: item * item, range(count))

    with closing(Workers(Pool(2))) as pool:
        assert pool.map(squares, [2, 3]) == [[0, 1], [0, 1, 4]]

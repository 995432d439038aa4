import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

import sdc
from tests.commands import invoke

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("no_report")

STUDY = """
import os, pathlib
import pandas as pd
import sdc
from prices import PRICE
from tests.small import tank_study

def study():
    file = pathlib.Path(__file__).with_name("feed.csv")
    feed = sdc.Records(file, columns={"feed": "feed"}, time="t", time_unit="h", block=5)
    def capital(v):
        if os.environ.get("DOOMED") and v["area"] < 6:
            os._exit(9)
        return PRICE * v["area"]
    return tank_study(uncertainty=feed, costs={"capital": capital})
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_a_cluster_gives_the_local_answer_without_the_users_files_and_despite_a_killed_worker(tmp_path, monkeypatch):
    user, elsewhere = tmp_path / "user", tmp_path / "elsewhere"
    user.mkdir(), elsewhere.mkdir()
    (user / "study.py").write_text(STUDY)
    (user / "prices.py").write_text("PRICE = 900")
    (user / "feed.csv").write_text("t,feed\n" + "".join(f"{i / 2},{2 + (i * i % 17 - 8) / 25}\n" for i in range(400)))
    monkeypatch.chdir(user)
    with ExitStack() as stack:
        local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
        address = stack.enter_context(distributed.LocalCluster(n_workers=0, **local)).scheduler_address

        def start_worker(**environment):
            words = [sys.executable, "-m", "dask", "worker", address, "--no-nanny", "--nthreads", "1"]
            words += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = stack.enter_context(
                subprocess.Popen(words, cwd=elsewhere, env=os.environ | environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start_worker()
        doomed = start_worker(DOOMED="1")
        invoke("run", "study.py", "--out", "local")
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        invoke("run", "study.py", "--cluster", address, "--out", "spread")
        assert doomed.poll() == 9
    first, second = sdc.load("spread"), sdc.load("local")
    assert (first.decisions, first.objective, first.limits) == (second.decisions, second.objective, second.limits)


def test_an_unreachable_scheduler_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sdc.parallel.cluster.CONNECTING", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    done = invoke("run", "quadruple-tank", "--cluster", address, status=2)
    assert f"Cannot reach a Dask scheduler at {address}" in done.stderr

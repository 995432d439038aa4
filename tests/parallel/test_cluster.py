import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

import sdc
from tests import commands

pytest.importorskip("distributed")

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


def test_a_cluster_gives_the_pools_answer_without_the_users_files_and_despite_a_killed_worker(tmp_path, request):
    from distributed import Client

    user, elsewhere, address = tmp_path / "user", tmp_path / "elsewhere", f"tcp://127.0.0.1:{free_port()}"
    user.mkdir(), elsewhere.mkdir()
    (user / "study.py").write_text(STUDY)
    (user / "prices.py").write_text("PRICE = 900")
    (user / "feed.csv").write_text("t,feed\n" + "".join(f"{i / 2},{2 + (i * i % 17 - 8) / 25}\n" for i in range(400)))
    ours = os.environ | {"PYTHONPATH": str(request.config.rootpath)}
    with ExitStack() as stack:

        def start(*words, **environment):
            words = [
                sys.executable,
                "-m",
                "dask",
                *words,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            process = stack.enter_context(
                subprocess.Popen(words, cwd=elsewhere, env=os.environ | environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", address.rpartition(":")[2])
        start("worker", address, "--no-nanny", "--nthreads", "1")
        doomed = start("worker", address, "--no-nanny", "--nthreads", "1", DOOMED="1")
        with Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        spread = commands.sdc("run", "study.py", "--cluster", address, "--out", "spread", cwd=user, env=ours)
        assert spread.returncode == 0, spread.stderr
        assert doomed.poll() == 9
    assert commands.sdc("run", "study.py", "--workers", "2", "--out", "pool", cwd=user, env=ours).returncode == 0
    first, second = sdc.load(user / "spread"), sdc.load(user / "pool")
    assert (first.decisions, first.objective, first.limits) == (second.decisions, second.objective, second.limits)


def test_an_unreachable_scheduler_is_named(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    done = commands.sdc("run", "quadruple-tank", "--cluster", address, cwd=tmp_path)
    assert done.returncode == 2 and f"Cannot reach a Dask scheduler at {address}" in done.stderr

"""How a search gains from workers, and how many it can use."""

import tempfile
import time
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from experiments import wastewater_b_mpc
from experiments.benchmarks.designs import B_MPC
from experiments.benchmarks.speed import scoring
from experiments.tables import print_table
from sdc.search.backend import Parcel, Task
from sdc.search.checkpoint import Checkpoint
from sdc.search.pool import Pool
from sdc.search.space import Design
from sdc.search.trials import Score
from sdc.search.workers import Workers
from sdc.simulation.closed import Precision
from sdc.studies.codesign.scoring import Scorer
from sdc.studies.session import Session

TURNS = 3
STUDY = wastewater_b_mpc.study()
SCORER = Scorer(STUDY._problem, [each.limit for each in STUDY._problem.requirements], 0, "compiled", Precision())


def search(workers: Workers, task: Task = SCORER) -> float:
    """The seconds of scenario B's search, with its checkpoints."""
    with tempfile.TemporaryDirectory() as folder:
        session = Session(workers=workers, checkpoint=Checkpoint(Path(folder) / "checkpoint.json"))
        session.search(STUDY.search, STUDY._space, task)
    return session.timing["search"]


def ceiling(pool: Workers) -> float:
    """The gain of two processes that never talk, which is all that this machine's two cores can give."""
    score = scoring(STUDY, B_MPC)

    def rate(seconds: float) -> float:
        score()
        started, count = time.perf_counter(), 0
        while time.perf_counter() - started < seconds:
            score()
            count += 1
        return count / seconds

    pool.map(rate, [0.5, 0.5])
    return median(sum(pool.map(rate, [2, 2])) / rate(2) for _ in range(TURNS))


def message_time(pool: Workers) -> float:
    """The seconds that the main process spends on handing out one piece of work and taking its answer."""
    pool.map(abs, [1, 2])
    started = time.process_time()
    for _ in range(500):
        pool.map(abs, [1, 2])
    return (time.process_time() - started) / 1000


class _Imagined:
    """A backend of any size, which gives each candidate its recorded score and time. Its clock skips the waiting."""

    def __init__(self, size: int, recorded: dict[str, tuple[Score, float]], message: float) -> None:
        self.size, self.recorded, self.message = size, recorded, message
        self.unasked = Score(None), mean(seconds for _, seconds in recorded.values())
        self.skipped = 0.0
        self.calls: dict[Future[Any], tuple[float, list[Score]]] = {}

    def submit(self, parcel: Parcel, items: list[Design]) -> Future[Any]:
        started = time.perf_counter()
        scores, seconds = zip(*(self.recorded.get(repr(item), self.unasked) for item in items), strict=True)
        self.skipped += self.message - (time.perf_counter() - started)
        future: Future[Any] = Future()
        self.calls[future] = time.perf_counter() + self.skipped + sum(seconds), list(scores)
        return future

    def wait(self, seconds: float) -> None:
        now = time.perf_counter() + self.skipped
        until = max(min([now + seconds, *(end for end, _ in self.calls.values())]), now)
        self.skipped += until - now
        for future in [future for future, (end, _) in self.calls.items() if end <= until]:
            future.set_result(self.calls.pop(future)[1])

    def abandon(self, future: Future[Any]) -> None:
        del self.calls[future]

    def close(self) -> None:
        pass


def predicted(message: float) -> tuple[int, float, list[float]]:
    """The candidates, the seconds of the search's own work, and the gain on 2, 4 and so on to 64 cores."""
    recorded: dict[str, tuple[Score, float]] = {}

    def clocked(design: Design) -> Score:
        started = time.perf_counter()
        score = SCORER(design)
        recorded[repr(design)] = score, time.perf_counter() - started
        return score

    alone, gains = search(Workers(), clocked), []
    for backend in (_Imagined(2**k, recorded, message) for k in range(1, 7)):
        gains.append(alone / (search(Workers(backend)) + backend.skipped))
    return len(recorded), search(Workers(), lambda design: recorded[repr(design)][0]), gains


def main() -> None:
    with threadpool_limits(1), closing(Workers(Pool(2))) as pool:
        for workers in (alone := Workers(), pool):  # start the workers, and load the kernels
            workers.map(SCORER, [STUDY._space.design(point) for point in np.random.default_rng(0).random((400, 11))])
        times = np.array([(search(alone), search(pool)) for _ in range(TURNS)])
        memory = max(process.memory_info().rss for process in [psutil.Process(), *psutil.Process().children()])
        message, most = message_time(pool), ceiling(pool)
        candidates, own, gains = predicted(message)
    one, two = times.mean(axis=0)
    rows = [
        ("scenario B's search on one worker", f"{one:.1f} s for {candidates:,} candidates"),
        ("on two workers", f"{two:.1f} s: {one / two:.2f} × as fast, at most {memory / 1e6:.0f} MB a process"),
        ("the same ratio, turn by turn", ", ".join(f"{first / second:.2f}" for first, second in times)),
        ("two processes that never talk", f"{most:.2f} × as fast"),
        ("the search's own work and checkpoints", f"{own:.2f} s"),
        ("one message to a worker and back", f"{1e6 * message:.0f} µs"),
        ("predicted gain on 2, 4, 8, 16, 32 and 64 cores", ", ".join(f"{gain:.1f}" for gain in gains)),
    ]
    print_table(["measure", "figure"], rows)


if __name__ == "__main__":
    main()

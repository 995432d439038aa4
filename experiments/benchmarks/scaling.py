"""How a search gains from workers, and how many it can use."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from experiments import wastewater_b_mpc
from experiments.benchmarks.designs import B_MPC
from experiments.benchmarks.speed import scoring
from experiments.tables import print_table
from sdc.search.checkpoint import Checkpoint
from sdc.search.pool import Pool
from sdc.search.workers import Task, Workers
from sdc.simulation.closed import Precision
from sdc.studies.codesign.scoring import Scorer
from sdc.studies.session import Session


class _Clocked(Workers):
    """Notes each generation's size and time."""

    generations: list[tuple[int, float]]

    def map(self, task: Task, items: Sequence[Any], done: Callable[[int], None] = lambda count: None) -> list[Any]:
        started = time.perf_counter()
        results = super().map(task, items, done)
        self.generations.append((len(items), time.perf_counter() - started))
        return results


def search(count: int) -> tuple[float, list[tuple[int, float]], float]:
    """The seconds of scenario B's search with its checkpoints, its generations, and the largest process's MB."""
    study = wastewater_b_mpc.study()
    problem = study._problem
    scorer = Scorer(problem, [each.limit for each in problem.requirements], 0, "compiled", Precision())
    with tempfile.TemporaryDirectory() as folder, closing(_Clocked(Pool(count) if count > 1 else None)) as workers:
        workers.generations = []
        workers.map(scorer, [study._space.design(point) for point in np.random.default_rng(0).random((400, 11))])
        workers.generations = []  # the workers have now started and loaded their kernels
        session = Session(workers=workers, checkpoint=Checkpoint(Path(folder) / "checkpoint.json"))
        session.search(study.search, study._space, scorer)
        memory = max(process.memory_info().rss for process in [psutil.Process(), *psutil.Process().children()])
    return session.timing["search"], workers.generations, memory / 1e6


def ceiling() -> float:
    """The gain of two processes that never talk, which is all that this machine's two cores can give."""
    score = scoring(wastewater_b_mpc.study(), B_MPC)

    def rate(seconds: float) -> float:
        score()
        started, count = time.perf_counter(), 0
        while time.perf_counter() - started < seconds:
            score()
            count += 1
        return count / seconds

    with closing(Workers(Pool(2))) as workers:
        workers.map(rate, [0.5, 0.5])
        return sum(workers.map(rate, [4, 4])) / rate(4)


def message_time() -> float:
    """The seconds that the main process spends on handing out one piece of work and taking its answer."""
    with closing(Workers(Pool(2))) as workers:
        workers.map(abs, [1, 2])
        started = time.process_time()
        for _ in range(500):
            workers.map(abs, [1, 2])
        return (time.process_time() - started) / 1000


def main() -> None:
    with threadpool_limits(1):
        alone, paired = zip(*((search(1), search(2)) for _ in range(2)), strict=True)  # in turns, and the best of each
        (one, generations, _), (two, _, memory) = min(alone), min(paired)
        message, most = message_time(), ceiling()
    serial = one - sum(seconds for _, seconds in generations)
    candidates = sum(size for size, _ in generations)

    def predicted(cores: int) -> float:
        """Each generation waits for its slowest worker, and the main process sends each message itself."""
        return serial + sum(s * -(-n // cores) / n + min(n, 3 * cores) * message for n, s in generations)

    rows = [
        ("scenario B's search on one worker", f"{one:.1f} s for {candidates:,} candidates"),
        ("on two workers", f"{two:.1f} s: {one / two:.2f} × as fast, at most {memory:.0f} MB a process"),
        ("two processes that never talk", f"{most:.2f} × as fast"),
        ("the search's own work and checkpoints", f"{serial:.2f} s"),
        ("one message to a worker and back", f"{1e6 * message:.0f} µs"),
        ("candidates in a generation, on average", f"{candidates / len(generations):.0f}"),
        ("predicted gain on 4, 8, 16, 32 and 64 cores", ", ".join(f"{one / predicted(2**k):.1f}" for k in range(2, 7))),
    ]
    print_table(["measure", "figure"], rows)


if __name__ == "__main__":
    main()

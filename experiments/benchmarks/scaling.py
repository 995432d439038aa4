"""How a search gains from workers, and how many it can use."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import sdc
from experiments import wastewater_b_mpc
from experiments.benchmarks.designs import B_MPC
from experiments.benchmarks.slices import in_slices
from experiments.tables import print_table
from sdc.optimize.space import Design
from sdc.optimize.trials import Score
from sdc.parallel.backend import PickledTask, Task
from sdc.parallel.pool import Pool
from sdc.parallel.workers import Workers
from sdc.simulation.engines.selection import CompiledEngine
from sdc.storage.checkpoint import Checkpoint
from sdc.studies.codesign.scoring import Scorer
from sdc.studies.session import Session
from sdc.studies.settings import Settings

TURNS = 5
SLICES = 0.9, 0.5, 0.45, 0.25  # seconds, so that all four programs end at about the same time
STUDY = wastewater_b_mpc.study()
SCORER = Scorer(STUDY._problem, 0, CompiledEngine(), range(STUDY.runs))


class Searching(NamedTuple):
    study: sdc.Codesign
    scorer: Task

    def seconds(self, workers: Workers, task: Task | None = None, candidates: int | None = None) -> float:
        """Those of the study's search, with its checkpoints."""
        with tempfile.TemporaryDirectory() as folder:
            session = Session(Settings(candidates=candidates), workers, Checkpoint(Path(folder) / "checkpoint.json"))
            session.search(self.study.search, self.study._space, task or self.scorer)
        return session.timing["search"]


SCENARIO_B = Searching(STUDY, SCORER)


def searching(count: int, mark: Callable[[], None]) -> None:
    """The search on this many workers, once they have started and loaded their kernels."""
    with threadpool_limits(1), closing(Workers(Pool(count) if count > 1 else None)) as workers:
        SCENARIO_B.seconds(workers, candidates=600)
        mark()
        SCENARIO_B.seconds(workers)
        mark()


def repeating(count: int, mark: Callable[[], None]) -> None:
    """One candidate over and over, shared by processes that hardly talk: all that the machine's cores can give."""
    with threadpool_limits(1), closing(Workers(Pool(count) if count > 1 else None)) as workers:
        workers.map(SCORER, [B_MPC] * 400)
        mark()
        workers.map(SCORER, [B_MPC] * 2000)
        mark()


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

    def submit(self, pickled: PickledTask, items: list[Design]) -> Future[Any]:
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


def predicted(searching: Searching, message: float, candidates: int | None = None) -> tuple[int, float, list[float]]:
    """The candidates, the seconds of the search's own work, and the gain on 2, 4 and so on to 64 cores."""
    recorded: dict[str, tuple[Score, float]] = {}

    def clocked(design: Design) -> Score:
        started = time.perf_counter()
        score = searching.scorer(design)
        recorded[repr(design)] = score, time.perf_counter() - started
        return score

    searching.seconds(Workers(), candidates=8)  # loads the kernels
    search = partial(searching.seconds, candidates=candidates)
    alone, gains = search(Workers(), clocked), []
    for backend in (_Imagined(2**k, recorded, message) for k in range(1, 7)):
        gains.append(alone / (search(Workers(backend)) + backend.skipped))
    return len(recorded), search(Workers(), lambda design: recorded[repr(design)][0]), gains


def main() -> None:
    programs = [partial(program, count) for program in (searching, repeating) for count in (1, 2)]
    turns, sizes = zip(*(in_slices(programs, SLICES) for _ in range(TURNS)), strict=True)
    (one, two, alone, shared), memory = np.mean(turns, axis=0), max(sizes)
    with threadpool_limits(1), closing(Workers(Pool(2))) as pool:
        message = message_time(pool)
        candidates, own, gains = predicted(SCENARIO_B, message)
    rows = [
        ("scenario B's search on one worker", f"{one:.1f} s for {candidates:,} candidates"),
        ("on two workers", f"{two:.1f} s: {one / two:.2f} × as fast, at most {memory / 1e6:.0f} MB a process"),
        ("the same ratio, turn by turn", ", ".join(f"{turn[0] / turn[1]:.2f}" for turn in turns)),
        ("one candidate repeated, with no generations to wait for", f"{alone / shared:.2f} × as fast"),
        ("that ratio, in the same turns", ", ".join(f"{turn[2] / turn[3]:.2f}" for turn in turns)),
        ("the search's own work and checkpoints", f"{own:.2f} s"),
        ("one message to a worker and back", f"{1e6 * message:.0f} µs"),
        ("predicted gain on 2, 4, 8, 16, 32 and 64 cores", ", ".join(f"{gain:.1f}" for gain in gains)),
    ]
    print_table(["measure", "figure"], rows)


if __name__ == "__main__":
    main()

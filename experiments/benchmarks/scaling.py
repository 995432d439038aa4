"""How a search gains from workers, and how many it can use."""

import tempfile
import time
import timeit
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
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
from sdc.optimize.pieces import Divisible, PieceTask
from sdc.optimize.space import Design
from sdc.optimize.trials import Score
from sdc.parallel.backend import PickledTask, Task
from sdc.parallel.pool import Pool
from sdc.parallel.workers import Workers
from sdc.simulation.engines.selection import CompiledEngine
from sdc.storage.checkpoint import Checkpoint
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.session import Session
from sdc.studies.settings import Settings

TURNS = 5
SLICES = 0.9, 0.5, 0.45, 0.25  # seconds, so that all four programs end at about the same time
STUDY = wastewater_b_mpc.study()
SCORER = index_scorer(STUDY._cases, [CompiledEngine()], 0, STUDY.runs)


class Searching(NamedTuple):
    study: sdc.Codesign
    scorer: Task
    rough: bool = False

    def seconds(self, workers: Workers, task: Task | None = None, candidates: int | None = None) -> float:
        """Those of the study's search, with its checkpoints."""
        with tempfile.TemporaryDirectory() as folder:
            session = Session(Settings(candidates=candidates), workers, Checkpoint(Path(folder) / "checkpoint.json"))
            session.search(self.study.search, self.study._space, task or self.scorer, rough=self.rough)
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


@dataclass
class _Recorded:
    """A scorer that gives each candidate its recorded score, and counts its recorded time as `spent`.

    `shares` has the share of that time which one of so many pieces takes, and under 0 that of joining them.
    """

    recorded: Mapping[str, tuple[Score, float]]
    shares: Mapping[int, float]
    spent: float = 0.0

    @cached_property
    def unasked(self) -> tuple[Score, float]:
        """For a candidate that is only prefetched."""
        return Score(None), mean(seconds for _, seconds in self.recorded.values())

    @property
    def most_pieces(self) -> int:
        return max(self.shares)

    def __call__(self, design: Design, share: float = 1.0) -> Score:
        score, seconds = self.recorded.get(repr(design), self.unasked)
        self.spent += share * seconds
        return score

    def piece(self, design: Design, number: int, count: int) -> None:
        self(design, self.shares[count])

    def joined(self, design: Design, results: Sequence[None]) -> Score:
        return self(design, self.shares[0])


class _Imagined:
    """A backend of any size for such a scorer. Its clock counts the processor's time, and skips the waiting."""

    def __init__(self, size: int, scorer: _Recorded, message: float) -> None:
        self.size = size
        self.scorer = scorer
        self.message = message
        self.skipped = -time.process_time()
        self.calls: dict[Future[Any], tuple[float, list[Any]]] = {}

    @property
    def now(self) -> float:
        return time.process_time() + self.skipped + self.scorer.spent

    def submit(self, pickled: PickledTask, items: list[Any]) -> Future[Any]:
        started = self.now
        before = self.scorer.spent
        answers = list(map(PieceTask(self.scorer), items))
        seconds = self.scorer.spent - before
        self.skipped += started + self.message - self.now
        future: Future[Any] = Future()
        self.calls[future] = self.now + seconds, answers
        return future

    def wait(self, seconds: float) -> None:
        now = self.now
        until = max(min([now + seconds, *(end for end, _ in self.calls.values())]), now)
        self.skipped += until - now
        for future in [future for future, (end, _) in self.calls.items() if end <= until]:
            future.set_result(self.calls.pop(future)[1])

    def abandon(self, future: Future[Any]) -> None:
        del self.calls[future]

    def close(self) -> None:
        pass


def _shares(scorer: Task, design: Design) -> dict[int, float]:
    """Those of `_Recorded`, measured at one design."""

    def seconds(function: Callable[..., Any], *arguments: Any) -> float:
        return min(timeit.repeat(partial(function, design, *arguments), timer=time.process_time, number=1, repeat=3))

    if not isinstance(scorer, Divisible) or scorer.most_pieces == 1:
        return {1: 1.0}
    whole = seconds(scorer)
    shares = {count: seconds(scorer.piece, count - 1, count) / whole for count in range(2, scorer.most_pieces + 1)}
    return shares | {0: seconds(scorer.joined, [scorer.piece(design, number, 2) for number in range(2)]) / whole}


def predicted(searching: Searching, message: float, candidates: int | None = None) -> tuple[int, float, list[float]]:
    """The candidates, the seconds of the search's own work, and the gain on 2, 4 and so on to 64 cores."""
    recorded: dict[str, tuple[Score, float]] = {}
    priced = []

    def clocked(design: Design) -> Score:
        started = time.process_time()
        score = searching.scorer(design)
        recorded[repr(design)] = score, time.process_time() - started
        priced.extend([] if score.cost is None else [design])
        return score

    searching.seconds(Workers(), candidates=8)  # loads the kernels
    searching.seconds(Workers(), clocked, candidates)
    shares = _shares(searching.scorer, priced[-1])
    times = []
    for size in 2 ** np.arange(7):
        scorer = _Recorded(recorded, shares)
        backend = _Imagined(int(size), scorer, message)
        searching.seconds(Workers(backend if size > 1 else None), scorer, candidates)
        times.append(backend.now)
    own = times[0] - sum(seconds for _, seconds in recorded.values())
    return len(recorded), own, [times[0] / each for each in times[1:]]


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

"""Gradient descents along the limits, by SLSQP with finite differences.

All candidates meet the same runs, so costs and indices are nearly smooth. An optimum usually lies in the thin
corner between several limits, which a descent reaches in hundreds of candidates and CMA-ES in thousands.
"""

import threading
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

import numpy as np
from scipy.optimize import minimize

from sdc.arrays import Array
from sdc.search.decisions import Range
from sdc.search.trials import Score, Trials

ITERATIONS = 60
PATIENCE = 8
DIFFERENCE = 1e-4
CLEARANCE = 3e-6  # from each limit, so that the last point keeps it despite SLSQP's tolerance
WALL = 1e3  # the scaled cost of a failed candidate, from which the line search backs away


class _StoppedError(Exception):
    pass


def merit(score: Score, scale: float) -> float:
    """One figure for a candidate that need not be feasible. `scale` is a typical cost."""
    return 1e100 if score.cost is None else score.cost / scale + 2 * score.violation


def typical_cost(trials: Trials) -> float:
    return abs((trials.best and trials.best.score.cost) or 1.0)


class Descent:
    """One SLSQP run over the continuous decisions.

    SciPy calls its objective itself, so the run lives in a thread and hands over the points that it `wants`, or
    none once it has ended. Only one thread runs at a time, which keeps the search deterministic.
    """

    def __init__(self, trials: Trials, start: Array) -> None:
        self.start = start
        self.axes = np.flatnonzero([isinstance(decision, Range) for decision in trials.space.free.values()])
        self.best = Score(None, np.inf)
        self._trials = trials
        self._merits: list[float] = []  # the least so far, at each iteration
        self._known: dict[bytes, Score] = {}
        self._questions: SimpleQueue[Array | Exception | None] = SimpleQueue()
        self._answers: SimpleQueue[list[Score] | None] = SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()
        self._listen()

    def tell(self, scores: list[Score]) -> None:
        """Answer with the scores of the wanted points."""
        self._answers.put(scores)
        self._listen()

    def likely(self) -> list[Array]:
        """What it will want next if it takes the one point that it wants now: the slopes there."""
        if len(self.wants) != 1:
            return []
        x = self.wants[0, self.axes]
        return list(self._points(x + np.diag(_steps(x))))

    def abandon(self) -> None:
        self._answers.put(None)

    def _listen(self) -> None:
        question = self._questions.get()
        if isinstance(question, Exception):
            raise question
        self.wants = self.start[None][:0] if question is None else question

    def _run(self) -> None:
        try:
            with suppress(_StoppedError):
                self._minimise()
        except Exception as error:
            self._questions.put(error)
        else:
            self._questions.put(None)

    def _minimise(self) -> None:
        x = self.start[self.axes]
        (first,) = self._scores(x[None])
        if first.cost is None or not len(x):
            return
        self._scale = typical_cost(self._trials)  # only now sure to have a cost to go by
        size = 1 + len(first.margins or [first.violation])

        def values(score: Score) -> Array:
            """The cost, then how far each limit is kept."""
            if score.cost is None:
                return np.r_[WALL + abs(first.cost or 0) / self._scale, np.full(size - 1, -1.0)]
            room = [-margin - CLEARANCE for margin in score.margins] or [-score.violation]
            return np.array([score.cost / self._scale, *room])

        def slopes(x: Array) -> Array:
            here, *around = self._scores(np.vstack([x, x + np.diag(steps := _steps(x))]))
            if here.cost is None:
                raise _StoppedError
            changes = np.array([values(here if score.cost is None else score) for score in around]) - values(here)
            return np.ascontiguousarray(changes.T / steps)

        def at(x: Array) -> Array:
            return values(self._scores(x[None])[0])

        minimize(
            lambda x: at(x)[0],
            x,
            jac=lambda x: slopes(x)[0],
            constraints={"type": "ineq", "fun": lambda x: at(x)[1:], "jac": lambda x: slopes(x)[1:]},
            bounds=[(0.0, 1.0)] * len(x),
            method="SLSQP",
            callback=lambda x: self._review(self._scores(x[None])[0]),
            options={"maxiter": ITERATIONS, "ftol": 1e-6},
        )

    def _review(self, now: Score) -> None:
        """Give up if the last iterations gained too little to catch the leader, or to matter."""
        merits, leader = self._merits, self._trials.best
        merits.append(min([merit(now, self._scale), *merits[-1:]]))
        if len(merits) > PATIENCE and leader and leader.score.feasible:
            gap = merits[-1] - merit(leader.score, self._scale)
            if merits[-PATIENCE - 1] - merits[-1] < max(0.5 * gap, 1e-5 * self.best.feasible):
                raise _StoppedError

    def _scores(self, positions: Array) -> list[Score]:
        if not np.isfinite(positions).all():
            raise _StoppedError
        points = self._points(positions)
        if new := [point for point in points if point.tobytes() not in self._known]:
            self._questions.put(np.array(new))
            if (scores := self._answers.get()) is None:
                raise _StoppedError
            self._known.update(zip((point.tobytes() for point in new), scores, strict=True))
            self.best = min(self.best, *scores, key=lambda score: score.rank)
        return [self._known[point.tobytes()] for point in points]

    def _points(self, positions: Array) -> Array:
        points = np.tile(self.start, (len(positions), 1))
        points[:, self.axes] = positions.clip(0, 1)
        return points


def _steps(x: Array) -> Array:
    """The finite differences, which stay inside the cube."""
    return np.where(x > 0.5, -DIFFERENCE, DIFFERENCE)


def descend(
    trials: Trials,
    starts: list[Array],
    budget: int,
    more: Callable[[list[Score]], Array | None] = lambda finished: None,
) -> None:
    """Run descents within a budget, half of them in each generation, so that the workers see the next one coming.

    When one ends, `more` is given the best score of each so far, and may return another start.
    """
    stop = trials.used + min(budget, trials.remaining)
    finished: list[Score] = []
    active: deque[Descent] = deque()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        try:
            active += (Descent(trials, start) for start in starts)
            while turn := list(active)[: (len(active) + 1) // 2]:
                points = [point for run in turn for point in run.wants]
                if len(points) > stop - trials.used:
                    return
                sure = [point for run in list(active)[len(turn) :] for point in run.wants]
                scores = iter(trials.score(points, sure, (point for run in active for point in run.likely())))
                for run in turn:
                    run.tell([next(scores) for _ in run.wants])
                    active.rotate(-1)
                    if not len(run.wants):
                        finished.append(active.pop().best)
                        if (start := more(finished)) is not None:
                            active.append(Descent(trials, start))
        finally:
            for run in active:
                run.abandon()

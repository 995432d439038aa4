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
from sdc.optimize.decisions import Range
from sdc.optimize.least_distance import shortest_step
from sdc.optimize.trials import WORTHWHILE, Score, Trial, Trials

ITERATIONS = 60
PATIENCE = 5  # iterations without a worthwhile gain
LEVEL = 3, 3 * WORTHWHILE  # on rough scores, so many iterates whose merits are this close end a descent
BACKTRACKS = 10  # the trial points after which SLSQP takes its last one, however poor
SETBACK = 0.05  # the most by which a step beyond the limits may raise the merit
WAY_BACK = 0.1  # unless this share of the step's length would mend it
DIFFERENCE = 1e-4
CLEARANCE = 3e-6  # from each limit, so that the last point keeps it despite SLSQP's tolerance
PENALTIES = 50.0, 2.0  # on the violation, by which a descent picks where its landings start
LANDINGS = 3
OVERSHOOTS = 0.05, 0.3, 1.0, 3.0  # how far inside the limits a landing aims, relative to how far outside it starts


class _StoppedError(Exception):
    """The descent is no longer wanted."""


class _StalledError(_StoppedError):
    """SLSQP will get no further."""


def merit(score: Score, scale: float, penalty: float = 2.0) -> float:
    """One figure for a candidate that need not be feasible. `scale` is a typical cost."""
    return 1e100 if score.cost is None else score.cost / scale + penalty * score.violation


class Descent:
    """One SLSQP run over the continuous decisions.

    SciPy calls its objective itself, so the run lives in a thread and hands over the points that it `wants`, or
    none once it has ended. Only one thread runs at a time, which keeps the search deterministic.
    """

    def __init__(self, trials: Trials, start: Array, hurried: Callable[[], bool]) -> None:
        self.start = start
        self.axes = np.flatnonzero([isinstance(decision, Range) for decision in trials.space.free.values()])
        self.best = Score(None, np.inf)
        self._trials = trials
        self._hurried = hurried
        self._history: list[tuple[float, Score]] = []  # the least merit and the best score so far, at each iteration
        self._merits: deque[float] = deque(maxlen=LEVEL[0])  # those of the latest iterates
        self._iterate: Array | None = None  # the latest position at which SLSQP has had its gradients
        self._known: dict[bytes, Score] = {}
        self._before_line = 0  # how many points were known when the present line search began
        self._questions: SimpleQueue[Array | Exception | None] = SimpleQueue()
        self._answers: SimpleQueue[list[Score] | None] = SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()
        self._listen()

    def tell(self, scores: list[Score]) -> None:
        """Answer with the scores of the wanted points."""
        self._answers.put(scores)
        self._listen()

    def record_end(self) -> None:
        """Add its best trial to the search's ends."""
        if self._known:
            key, score = min(self._known.items(), key=lambda pair: pair[1].rank)
            point = np.frombuffer(key).copy()
            self._trials.ends.append(Trial(point, self._trials.space.design(point), score))

    def likely(self) -> list[Array]:
        """What it will want next if it takes the one point that it wants now: the gradient there."""
        if len(self.wants) != 1:
            return []
        x = self.wants[0, self.axes]
        return list(self._points(x + np.diag(difference_steps(x))))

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
                x = self.start[self.axes]
                (first,) = self._scores(x[None])
                if first.cost is not None and len(x):
                    self._scale = self._trials.cost_scale  # only now sure to have a cost to go by
                    with suppress(_StalledError):
                        self._minimise(x)
                    for penalty in PENALTIES:
                        self._restore_feasibility(self._best_infeasible(penalty))
                    self._restore_feasibility(self._cheap_to_land())
        except Exception as error:
            self._questions.put(error)
        else:
            self._questions.put(None)

    def _minimise(self, start: Array) -> None:
        def gradient(x: Array) -> Array:
            if self._trials.rough and len(self._known) - self._before_line > BACKTRACKS:
                raise _StalledError  # the gradient misleads here, and the next one would be much the same
            jacobian = self._jacobian(x)
            self._iterate = x.clip(0, 1)
            self._before_line = len(self._known)
            # Here, and not in SLSQP's callback, which also sees steps that the line search then rejects.
            self._review(self._scores(x[None])[0])
            return jacobian[0]

        minimize(
            lambda x: self._along_line(x)[0],
            start,
            jac=gradient,
            constraints={
                "type": "ineq",
                "fun": lambda x: self._along_line(x)[1:],
                "jac": lambda x: self._jacobian(x)[1:],
            },
            bounds=[(0.0, 1.0)] * len(start),
            method="SLSQP",
            options={"maxiter": ITERATIONS, "ftol": 1e-6},
        )

    def _review(self, now: Score) -> None:
        """Give up if the last iterations gained too little to catch the leader or to matter, or to land in time."""
        least = min([merit(now, self._scale), *(each for each, _ in self._history[-1:])])
        self._history.append((least, self.best))
        if len(self._history) > PATIENCE and not self._is_gaining():
            raise _StalledError
        if self._trials.rough and self._has_levelled(now):
            raise _StalledError
        if self._hurried() and any(
            x is not None for x in (*map(self._best_infeasible, PENALTIES), self._cheap_to_land())
        ):
            raise _StalledError

    def _is_gaining(self) -> bool:
        """Limits may cost more than the merit allows for. So nearing them counts too, as do gains within them."""
        before, earlier = self._history[-PATIENCE - 1]
        least, best = self._history[-1]
        leader = self._trials.best
        lead = merit(leader.score, self._scale) if leader and leader.score.feasible else np.inf
        closing = 0 < best.violation < 0.9 * earlier.violation
        if before - least >= max(0.5 * (least - lead), 0.0 if closing else WORTHWHILE):
            return True
        if not (best.feasible and least < lead):
            return False
        cost = merit(best, self._scale)
        return not earlier.feasible or merit(earlier, self._scale) - cost > max(0.5 * (cost - lead), WORTHWHILE)

    def _has_levelled(self, now: Score) -> bool:
        count, width = LEVEL
        self._merits.append(merit(now, self._scale))
        return len(self._merits) == count and max(self._merits) - min(self._merits) < width and now.violation < width

    def _best_infeasible(self, penalty: float) -> Array | None:
        """Its best position under this penalty, if that breaks a limit and yet may beat the leader."""
        key, score = min(self._known.items(), key=lambda pair: merit(pair[1], self._scale, penalty))
        leader = self._trials.best
        lead = merit(leader.score, self._scale) if leader and leader.score.feasible else np.inf
        promising = not score.feasible and merit(score, self._scale) < lead - WORTHWHILE
        return np.frombuffer(key)[self.axes] if promising else None

    def _cheap_to_land(self) -> Array | None:
        """Its latest iterate, if that breaks a limit and its gradients say that a landing would beat a feasible leader.

        Any fixed penalty overlooks this where a margin costs far less than the penalty, as on a steep limit.
        """
        x, leader = self._iterate, self._trials.best
        if x is None or leader is None or not leader.score.feasible or self._scores(x[None])[0].feasible:
            return None
        values, jacobian = self._at(x), self._jacobian(x)
        step = shortest_step(jacobian[1:], -values[1:], -x, 1 - x)
        landed = np.inf if step is None else values[0] + jacobian[0] @ step
        return x if landed < merit(leader.score, self._scale) - WORTHWHILE else None

    def _restore_feasibility(self, x: Array | None) -> None:
        """SLSQP nears the limits from outside, and on kinks may never arrive. Take short steps across them."""
        for _ in range(LANDINGS):
            if x is None:
                return
            room, jacobian = self._at(x)[1:], self._jacobian(x)[1:]
            spare = -room.min() * jacobian.any(axis=1)
            steps = [shortest_step(jacobian, share * spare - room, -x, 1 - x) for share in OVERSHOOTS]
            if not len(landings := np.array([x + step for step in steps if step is not None]).clip(0, 1)):
                return
            scores = self._scores(landings)
            best = min(range(len(scores)), key=lambda i: scores[i].rank)
            if scores[best].feasible and scores[best].margins:
                self._give_back(x, landings[best])
            x = None if scores[best].feasible or scores[best].cost is None else landings[best]

    def _give_back(self, outside: Array, inside: Array) -> None:
        """Try the point between the two at which the limits are just kept, by linear interpolation."""
        before, after = self._at(outside)[1:], self._at(inside)[1:]
        crossed = (before < 0) & (after > 0)
        if crossed.any():
            share = (before[crossed] / (before - after)[crossed]).max()
            self._scores((outside + share * (inside - outside))[None])

    def _along_line(self, x: Array) -> Array:
        """What the line search sees. It halves a step that fails, or that overshoots the limits."""
        (score,) = self._scores(x[None])
        if self._iterate is None or not (score.cost is None or self._overshoots(self._iterate, x)):
            return self._values(score)
        values = self._at(self._iterate)
        values[0] += WORTHWHILE
        return values

    def _overshoots(self, here: Array, there: Array) -> bool:
        """Whether a step breaks a limit by far more than it saves, and by more than a short way back would mend.

        SLSQP itself charges nothing for breaking a limit that its linear model expected to be kept. The slopes of
        rough scores may be mostly noise, so they excuse no step.
        """
        before, after = self._scores(np.array([here, there]))
        if merit(after, self._scale) - merit(before, self._scale) <= SETBACK:
            return False
        further = np.minimum(self._at(here)[1:], 0.0) - self._at(there)[1:]
        slopes = np.linalg.norm(self._jacobian(here)[1:], axis=1)
        mendable = 0.0 if self._trials.rough else WAY_BACK * slopes * np.linalg.norm(there - here)
        return bool((further > mendable).any())

    def _at(self, x: Array) -> Array:
        return self._values(self._scores(x[None])[0])

    def _values(self, score: Score) -> Array:
        """The cost, then how far each limit is kept. The candidate must have a cost."""
        assert score.cost is not None
        room = [-margin - CLEARANCE for margin in score.margins] or [-score.violation]
        return np.array([score.cost / self._scale, *room])

    def _jacobian(self, x: Array) -> Array:
        here, around, steps = differenced(self._scores, x, difference_steps(x))
        if here.cost is None:
            raise _StalledError
        changes = np.array([self._values(score) for score in around])
        return np.ascontiguousarray((changes - self._values(here)).T / steps)

    def _scores(self, positions: Array) -> list[Score]:
        if not np.isfinite(positions).all():
            raise _StalledError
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


def difference_steps(x: Array) -> Array:
    """The finite differences, which stay inside the cube."""
    return np.where(x > 0.5, -DIFFERENCE, DIFFERENCE)


def differenced(score: Callable[[Array], list[Score]], x: Array, steps: Array) -> tuple[Score, list[Score], Array]:
    """The score at a position, those a step away along each axis, and the steps.

    A step that fails is taken the other way, as it must be beside a bound of the plant. If that fails too, or leaves
    the cube, the axis gets the position's own score, and so no slope.
    """
    here, *around = score(np.vstack([x, x + np.diag(steps)]))
    turned = np.array([each.cost is None for each in around]) & (x - steps >= 0) & (x - steps <= 1)
    if here.cost is not None and turned.any():
        steps = np.where(turned, -steps, steps)
        for axis, again in zip(np.flatnonzero(turned), score(x + np.diag(steps)[turned]), strict=True):
            around[axis] = again
    return here, [here if each.cost is None else each for each in around], steps


def best_start(trials: Trials, points: Array) -> Array:
    """The most promising of some points."""
    return points[np.argmin([merit(score, trials.cost_scale) for score in trials.score(points)])]


def descend(
    trials: Trials,
    starts: list[Array],
    budget: int,
) -> None:
    """Run descents within a budget, one in each generation by turns, so that the workers see the next ones coming."""
    stop = trials.used + min(budget, trials.remaining)
    active: deque[Descent] = deque()

    def hurried() -> bool:
        """Whether what is left would just pay for each descent's landing."""
        return stop - trials.used < 2 * len(active) * (trials.space.dimension + len(OVERSHOOTS))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        try:
            active += (Descent(trials, start, hurried) for start in starts)
            while active:
                run, *others = active
                if len(run.wants) > stop - trials.used:
                    break
                sure = [point for other in others for point in other.wants]
                run.tell(trials.score(run.wants, sure, (point for each in active for point in each.likely())))
                active.rotate(-1)
                if not len(run.wants):
                    active.pop().record_end()
        finally:
            for run in active:
                run.record_end()
                run.abandon()

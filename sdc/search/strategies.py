"""The finish: CMA-ES runs side by side, of which the better half goes on."""

import math

import numpy as np
from deap import cma

from sdc.arrays import Array
from sdc.search.decisions import Choice, Integer, Range
from sdc.search.individuals import Individual, borrowed_generators
from sdc.search.trials import Score, Trials

MARGIN = 0.05
STALL = 15  # generations without a change worth having


def fold(x: Array) -> Array:
    """Map any point into the unit cube: reflect it, and flatten the turns so that an optimum on a bound is smooth."""
    width = 1 + 2 * MARGIN
    y = width - np.abs((x + MARGIN) % (2 * width) - width)
    inner = np.minimum(y, width - y)
    depth = np.where(inner < 2 * MARGIN, inner**2 / (4 * MARGIN), inner - MARGIN)
    depth[depth < 1e-7] = 0.0
    return np.where(y < width / 2, depth, 1 - depth)


def unfold(point: Array) -> Array:
    """A point that `fold` maps to this one."""
    depth = np.minimum(point, 1 - point)
    inner = np.where(depth < MARGIN, np.sqrt(4 * MARGIN * depth), depth + MARGIN) - MARGIN
    return np.where(point < 0.5, inner, 1 - inner)


class Strategy:
    """One CMA-ES run. Choices stay as they start, since their order means nothing."""

    def __init__(self, trials: Trials, start: Array, spread: Array, size: int) -> None:
        self.start = start
        self.moving = np.array([not isinstance(decision, Choice) for decision in trials.space.free.values()])
        self.spread = spread[self.moving]
        self.origin = unfold(start)[self.moving]
        self.cma = cma.Strategy(np.zeros(len(self.origin)), 1.0, lambda_=size)
        self.penalty = 0.0
        self.merits: list[tuple[bool, float]] = []
        self.best = (True, math.inf, 0.0)
        #: How much the cost varied at first. A large constant in the cost must not look like convergence.
        self.relief = math.inf
        self._brood: list[Individual] = []

    def ask(self) -> Array:
        self._brood = self.cma.generate(Individual)
        points = np.tile(self.start, (len(self._brood), 1))
        points[:, self.moving] = fold(self.origin + self.spread * np.array(self._brood))
        return points

    def tell(self, scores: list[Score]) -> None:
        costs = [score.cost for score in scores if score.cost is not None]
        if costs and not self.penalty:
            self.penalty = 2 * max(abs(float(np.median(costs))), float(np.ptp(costs))) or 1.0
            self.relief = 10 * float(np.ptp(costs)) or math.inf
        merits = [
            (True, s.violation) if s.cost is None else (False, s.cost + self.penalty * s.violation) for s in scores
        ]
        for individual, (failed, merit) in zip(self._brood, merits, strict=True):
            individual.fitness = (not failed, -merit)
        self.cma.update(self._brood)
        # The penalty settles where the parents straddle the limits, which is near the Lagrange multiplier.
        parents = sorted(range(len(scores)), key=merits.__getitem__)[: self.cma.mu]
        share = sum(scores[i].feasible for i in parents) / len(parents)
        if costs and share < 1:
            self.penalty = min(self.penalty * math.exp(0.4 * (0.4 - share)), 1e200)
        self.merits.append(merits[parents[0]])
        self.best = min(self.best, *(score.rank for score in scores))

    @property
    def converged(self) -> bool:
        widths = self.cma.sigma * self.cma.diagD
        if not np.isfinite(widths).all() or not 1e-8 < widths.max() < 1e4 or widths.min() < 1e-7 * widths.max():
            return True
        recent = [merit for _, merit in self.merits[-STALL:]]
        return len(recent) == STALL and max(recent) - min(recent) <= 1e-6 * min(abs(recent[-1]), self.relief)


def advance(trials: Trials, rng: np.random.Generator, runs: list[Strategy], budget: int) -> None:
    """Run the strategies in step, as one generation for the workers, until they converge or the budget is spent."""
    stop = trials.used + min(budget, trials.remaining)
    while trials.used < stop and (active := [run for run in runs if not run.converged]):
        with borrowed_generators(rng):
            broods = [run.ask() for run in active]
        scores = trials.score(np.concatenate(broods)[: trials.remaining])
        for run, brood in zip(active, broods, strict=True):
            if len(scores) >= len(brood):
                with np.errstate(invalid="ignore", divide="ignore"):
                    run.tell(scores[: len(brood)])
            scores = scores[len(brood) :]


def race(trials: Trials, rng: np.random.Generator) -> None:
    """Start from the best sizes so far with different tunings, since tunings make the separate basins."""
    if not trials.remaining or not any(isinstance(decision, Range) for decision in trials.space.free.values()):
        return
    space = trials.space
    tuning = np.array([name in space.tuning for name in space.free])
    size = _brood_size(space.dimension)
    count = int(np.clip(trials.remaining // (80 * size), 1, 6))
    runs = []
    leaders = sorted(trials.leaders.values(), key=lambda trial: trial.score.rank)
    for i, (start, _, _) in enumerate((leaders * count)[:count]):
        fresh = tuning & (i > 0)
        start = np.where(fresh, rng.random(len(start)), start)
        runs.append(Strategy(trials, start, _spread(trials, np.where(tuning, 0.2, 0.05)), size))
    while len(runs) > 1:
        advance(trials, rng, runs, int(0.5 * trials.remaining))
        runs = sorted(runs, key=lambda run: run.best)[: len(runs) // 2]
    advance(trials, rng, runs, trials.remaining)
    _try_neighbours(trials, rng)


def resume(trials: Trials, rng: np.random.Generator, start: Array) -> None:
    """Search near one point."""
    trials.score([start])
    if any(not isinstance(decision, Choice) for decision in trials.space.free.values()):
        tuning = np.array([name in trials.space.tuning for name in trials.space.free])
        spread = _spread(trials, np.where(tuning, 0.02, 0.005))
        advance(trials, rng, [Strategy(trials, start, spread, _brood_size(len(start)))], trials.remaining)
    _try_neighbours(trials, rng)


def _brood_size(dimension: int) -> int:
    return 2 * int(3 + 1.5 * math.log(dimension))


def _spread(trials: Trials, spread: Array) -> Array:
    """Widen an integer's spread until it reaches its neighbours."""
    free = trials.space.free.values()
    return np.maximum(spread, [0.5 / len(d.options) if isinstance(d, Integer) else 0.0 for d in free])


def _try_neighbours(trials: Trials, rng: np.random.Generator) -> None:
    """With what is left, change one discrete decision of the winner at a time and fit the others to it."""
    free = list(trials.space.free.values())
    while trials.remaining and (best := trials.best):
        neighbours = []
        for axis, decision in enumerate(free):
            if isinstance(decision, Choice | Integer):
                now = decision.value(best.point[axis])
                near = (now - 1, now + 1) if isinstance(now, int) else decision.options
                for option in (option for option in near if option != now and option in decision.options):
                    neighbours.append(np.where(np.arange(len(free)) == axis, decision.position(option), best.point))
        if not neighbours:
            return
        spread = np.array([1e-9 if isinstance(decision, Integer) else 0.1 for decision in free])
        if all(isinstance(decision, Choice) for decision in free):
            trials.score(neighbours[: trials.remaining])
        else:
            runs = [Strategy(trials, point, spread, _brood_size(len(free))) for point in neighbours]
            advance(trials, rng, runs, trials.remaining)
        if trials.best is best:
            return

"""The finish: CMA-ES, which needs no gradient, and so gets past kinks and jumps that stop a descent."""

import math

import numpy as np
from deap import cma

from sdc.arrays import Array
from sdc.optimize.decisions import Choice, Integer
from sdc.optimize.individuals import Individual, borrowed_generators
from sdc.optimize.trials import WORTHWHILE, Score, Trials

MARGIN = 0.05
PROBE = 0.01  # of a first step, for the limits' jacobian
THICKNESS = 1e-4  # how far first steps stray across a limit, relative to its size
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

    def __init__(self, trials: Trials, start: Array, step_sizes: Array, size: int) -> None:
        self.start = start
        self.moving = np.array([not isinstance(decision, Choice) for decision in trials.space.free.values()])
        self.step_sizes = step_sizes[self.moving]
        self.origin = unfold(start)[self.moving]
        self.cma = cma.Strategy(np.zeros(len(self.origin)), 1.0, lambda_=size)
        self.penalty = 0.0
        self.merits: list[tuple[bool, float]] = []
        self.cost_scale = trials.cost_scale
        self._brood: list[Individual] = []

    def align(self, trials: Trials, here: Score) -> None:
        """Flatten the first steps across the limits that are near, a shape that CMA-ES is slow to learn."""
        size = len(self.origin)
        around = trials.score(self._points(PROBE * np.eye(size)))
        jacobian = np.array([np.subtract(score.margins or here.margins, here.margins) for score in around]) / PROBE
        jacobian = (jacobian / (np.abs(here.margins) + THICKNESS)).clip(
            -1e4, 1e4
        )  # a jump must not flatten them wholly
        covariance = np.linalg.inv(np.eye(size) + jacobian @ jacobian.T)
        self.cma = cma.Strategy(np.zeros(size), 1.0, lambda_=self.cma.lambda_, cmatrix=covariance)

    def ask(self) -> Array:
        self._brood = self.cma.generate(Individual)
        return self._points(np.array(self._brood))

    def _points(self, steps: Array) -> Array:
        points = np.tile(self.start, (len(steps), 1))
        points[:, self.moving] = fold(self.origin + self.step_sizes * steps)
        return points

    def tell(self, scores: list[Score]) -> None:
        costs = [score.cost for score in scores if score.cost is not None]
        if costs and not self.penalty:
            self.penalty = 2 * max(self.cost_scale, float(np.ptp(costs)))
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

    @property
    def converged(self) -> bool:
        widths = self.cma.sigma * self.cma.diagD
        if not np.isfinite(widths).all() or not 1e-8 < widths.max() < 1e4 or widths.min() < 1e-7 * widths.max():
            return True
        recent = [merit for _, merit in self.merits[-STALL:]]
        return len(recent) == STALL and max(recent) - min(recent) <= 1e-6 * self.cost_scale


def finish(trials: Trials, rng: np.random.Generator, step_sizes: Array, until_feasible: bool = False) -> None:
    """Run CMA-ES from the best point until it converges or the budget is spent, or only until a design is feasible."""
    free = list(trials.space.free.values())
    if trials.best is None or all(isinstance(decision, Choice) for decision in free):
        return
    reach = [0.3 / len(decision.options) if isinstance(decision, Integer) else 0.0 for decision in free]
    run = Strategy(trials, trials.best.point, np.maximum(step_sizes, reach), 4 * int(2 + 1.5 * math.log(len(free) + 1)))
    if trials.best.score.feasible and trials.best.score.margins and trials.remaining > 10 * len(free):
        run.align(trials, trials.best.score)
    costs: list[float | None] = []
    while trials.remaining and not run.converged and not _stalled(costs, trials.cost_scale):
        with borrowed_generators(rng):
            brood = run.ask()
        scores = trials.score(brood[: trials.remaining])
        if len(scores) == len(brood):
            with np.errstate(invalid="ignore", divide="ignore"):
                run.tell(scores)
        costs.append(trials.best.score.cost if trials.best.score.feasible else None)
        if until_feasible and costs[-1] is not None:
            return


def _stalled(costs: list[float | None], cost_scale: float) -> bool:
    """Whether the best feasible cost has stood still for long."""
    if len(costs) <= 2 * STALL:
        return False
    earlier = costs[-2 * STALL - 1]
    return earlier is not None and costs[-1] is not None and earlier - costs[-1] <= WORTHWHILE * cost_scale

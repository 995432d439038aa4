"""A local solve over the continuous decisions, with the steady state eliminated and the other decisions fixed.

    minimise cost(u)   subject to   sign × (index(u) − target) ≤ 0,   u in the unit cube

IPOPT does it with a quasi-Newton Hessian. Each row is divided by the length of its gradient at the start, so that a
constraint reads as a distance in the cube, whatever its unit. A worst case is the greatest of many smooth pieces,
which join the constraints as they become active.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.local import ipopt, snap_to_bounds
from sdc.optimize.rescoring import check_scores
from sdc.optimize.space import Design
from sdc.optimize.trials import Score
from sdc.studies.chance.estimators import Estimate, Estimator
from sdc.studies.chance.statistics import index_of
from sdc.studies.session import Session
from sdc.studies.steady.problem import input_bounds

#: How far inside its limits the solver aims, as a distance in the unit cube, so that the answer truly keeps them.
MARGIN = 1e-8
#: A descent that meets this many designs without an estimate is sliding along their edge, and gains little more.
MOST_FAILURES = 40
#: A share of the cost that is not worth many more steps.
STALLED = 1e-5
#: The "acceptable" test ends a solve whose cost stands still, since the kinks keep the gradient from vanishing.
OPTIONS = {
    "limited_memory_max_history": 30,
    "nlp_scaling_method": "none",
    "tol": 1e-7,
    "constr_viol_tol": MARGIN / 2,
    "acceptable_iter": 2,
    "acceptable_tol": 1e-2,
    "acceptable_compl_inf_tol": 1e-7,
    "acceptable_constr_viol_tol": MARGIN / 2,
    "acceptable_obj_change_tol": 1e-8,
}
#: A start near an optimum gets a weak barrier, which would otherwise push it back into the middle of the cube.
FAR = {"mu_strategy": "monotone", "mu_init": 1e-2}
NEAR = {
    "mu_strategy": "monotone",
    "mu_init": 1e-6,
    "bound_push": 1e-5,
    "slack_bound_push": 1e-5,
    "bound_mult_init_method": "mu-based",
}


class LocalOptimum(NamedTuple):
    """A design with its score. `converged` is False where the solver stopped short of a local optimum."""

    design: Design
    score: Score
    converged: bool = True
    evaluations: int = 1

    def summary(self, sign: float) -> dict[str, Any]:
        """As a result and a checkpoint store it, with the objective in the study's own `sign`."""
        objective = None if self.score.cost is None else sign * self.score.cost
        return {"decisions": self.design, "objective": objective, "feasible": self.score.feasible}


def descend_each(
    session: Session, title: str, estimator: Estimator, targets: Sequence[float], starts: Sequence[Design], near: bool
) -> list[LocalOptimum]:
    """A descent from each start, from the workers or the checkpoint."""
    task = partial(descend, estimator, targets, near=near)
    work = 30 * (1 + len(estimator.problem.ranges)) * estimator.work

    def holds(answer: list[Any]) -> bool:
        """A descent that ends at its start may have been scored less thoroughly."""
        space = estimator.problem.space
        ends = [(design, score) for design, score, *_ in answer if near or design not in starts]
        points = [space.point(design) for design, _ in ends]
        stored = [Score(*score) for _, score in ends]
        return check_scores(space, points, stored, partial(estimator.score, targets=targets, thorough=True))

    question = title, targets, len(estimator.draws), starts
    answer = session.map(title, task, starts, work=work, question=question, holds=holds)
    return [LocalOptimum(design, Score(*score), *rest) for design, score, *rest in answer]


def descend(estimator: Estimator, targets: Sequence[float], start: Design, near: bool) -> LocalOptimum:
    """The best design that IPOPT meets on its way from `start`, which is `near` an optimum or not. Never worse."""
    problem = estimator.problem
    first = LocalOptimum(start, estimator.score(start, targets, thorough=near))
    if first.score.failure or not problem.ranges:
        return first
    path = _Path(estimator, targets, start)
    path.add_active_constraints()
    converged = path.solve(NEAR if near else FAR)
    while path.add_active_constraints():
        converged = path.solve(FAR)
    for distance in (1e-3, 1e-5):
        path.snap_to_bounds(distance)
    # The path followed one root. The answer is solved afresh, as it will be when it is checked, and may find another.
    design = path.design(path.best[1])
    last = LocalOptimum(design, estimator.score(design, targets, thorough=True))
    same = last.score.cost is not None and abs(last.score.cost - path.best[0][2]) <= STALLED * path.cost_scale
    best = min([last, first], key=lambda found: found.score.rank)
    return best._replace(converged=converged and same, evaluations=path.evaluations)


class _Path:
    """The cost and the constraints as functions of a position in the unit cube, and the best position so far."""

    def __init__(self, estimator: Estimator, targets: Sequence[float], start: Design) -> None:
        problem = self.problem = estimator.problem
        self.estimator, self.targets, self.start = estimator, targets, start
        self.position = np.array([each.position(start[name]) for name, each in problem.ranges.items()])
        self.point = problem.point(start, thorough=True)
        self.estimate: Estimate | None = estimator.estimate(self.point)
        self.best = (self.estimate.score(targets).rank, self.position)
        self.evaluations = 1
        self._derivatives: Array | None = None
        self.cost_scale = 0.0
        self._failures = 0
        self._recent: deque[float] = deque(maxlen=40 + 4 * len(self.position))
        #: Each row is (statistic, sign, end), with sign × (statistic − end) ≤ 0. The solved inputs' bounds come first.
        bounds = input_bounds(problem.model, problem.balance.knowns)
        self.rows = [(index_of(bound), bound.sign, bound.limit) for bound in bounds]
        self._bounds = len(self.rows)

    def add_active_constraints(self) -> bool:
        """Add a row for each limit's smooth piece at the present position. Returns whether any was new."""
        if self.estimate is None:
            return False
        limits = zip(self.problem.requirements, self.targets, strict=True)
        rows = [(self.estimate.propagation.piece(index_of(r)), r.sign, target) for r, target in limits]
        new = [row for row in dict.fromkeys(rows) if row not in self.rows]
        self.rows, self._derivatives = self.rows + new, None
        return bool(new)

    def design(self, position: Array) -> Design:
        ranges = self.problem.ranges
        return self.start | {name: ranges[name].value(at) for name, at in zip(ranges, position.tolist(), strict=True)}

    def solve(self, options: dict[str, Any]) -> bool:
        """Run IPOPT, and return whether it converged."""
        start = self.position.clip(1e-7, 1 - 1e-7)
        values, lengths = self._values(start), np.nan_to_num(np.linalg.norm(self._jacobian(start), axis=1), posinf=0)
        scale = np.fmax(lengths, 1e-2 * np.abs(values))
        # A steep cost is measured by its size instead, or the tolerances would leave a visible part of it unsaved.
        scale[0] = np.clip(abs(values[0]), 1e-2 * scale[0], scale[0])
        scale[~(scale > 0)] = 1.0
        self.cost_scale = float(scale[0])
        self._recent.clear()
        # A limit that no continuous decision moves gets no margin, for it may be met exactly.
        upper = np.where((lengths[1:] > 0) | (values[1:] > 0), -MARGIN, MARGIN)
        converged = ipopt(
            lambda position: np.full(len(scale), np.nan) if self._spent() else self._values(position) / scale,
            lambda position: self._jacobian(position) / scale[:, None],
            start,
            upper,
            OPTIONS | options,
        )
        return converged or self._stalled()

    def snap_to_bounds(self, distance: float) -> None:
        """An interior-point method ends just short of the bounds. Try them, while the others hold the limits still."""
        position = self.best[1]
        snapped = snap_to_bounds(position, tolerance=distance)
        step, ends = snapped - position, snapped != position
        if not step.any() or not ((position > 0) & (position < 1)).all():
            return
        with np.errstate(all="ignore"):
            excesses, jacobian = self._values(position)[1:], self._jacobian(position)[1:]
            binding = jacobian[excesses > -1e-3 * np.linalg.norm(jacobian, axis=1)]
            if np.isfinite(binding).all():
                step[~ends] = np.linalg.lstsq(binding[:, ~ends], -binding @ step)[0]
                self._move(np.where(ends, snapped, (position + step).clip(0, 1)))

    def _stalled(self) -> bool:
        """Whether half of the last steps only circled the best feasible cost, among a sampled quantile's tiny kinks."""
        _, violation, cost = self.best[0]
        near = sum(abs(each - cost) < STALLED * self.cost_scale for each in self._recent)
        return not violation and 2 * near >= (self._recent.maxlen or 0)

    def _spent(self) -> bool:
        return self.evaluations > 200 + 20 * len(self.position) or self._failures > MOST_FAILURES or self._stalled()

    def _move(self, position: Array) -> Estimate | None:
        if not np.array_equal(position, self.position):
            self.position, self.estimate, self._derivatives = position, None, None
            self.evaluations += 1
            self._failures += 1
            with suppress(SolverError):
                point = self.problem.near(self.design(position), self.point)
                estimate = self.estimator.estimate(point)
                score = estimate.score(self.targets)
                if not score.failure:
                    self.point, self.estimate = point, estimate
                    self._failures -= 1
                    self._recent.append(estimate.cost)
                    saturated = any(excess > 0 for excess in self._excesses(estimate)[: self._bounds])
                    if score.rank < self.best[0] and not saturated:
                        self.best = (score.rank, position)
        return self.estimate

    def _excesses(self, estimate: Estimate) -> list[float]:
        return [sign * (estimate.propagation.value(statistic) - end) for statistic, sign, end in self.rows]

    def _values(self, position: Array) -> Array:
        estimate = self._move(position)
        if estimate is None:
            return np.full(1 + len(self.rows), np.nan)
        return np.array([estimate.cost, *self._excesses(estimate)])

    def _jacobian(self, position: Array) -> Array:
        estimate = self._move(position)
        if estimate is None:
            return np.full((1 + len(self.rows), len(position)), np.nan)
        if self._derivatives is None:
            stretch = self.problem.stretch(position)
            limits = [sign * estimate.propagation.gradient(statistic) * stretch for statistic, sign, _ in self.rows]
            self._derivatives = np.array([_cost_gradient(estimate, position, stretch), *limits])
        return self._derivatives


def _cost_gradient(estimate: Estimate, position: Array, stretch: Array) -> Array:
    """Difference the user's functions, which may be any Python, along the exact gradients of their arguments."""
    gradients = {statistic: estimate.propagation.gradient(statistic) * stretch for statistic in estimate.priced}

    def cost(axis: int, step: float) -> float:
        return estimate.cost_with({s: value + step * float(gradients[s][axis]) for s, value in estimate.priced.items()})

    steps = zip(np.minimum(position / 2, 1e-6).tolist(), np.minimum((1 - position) / 2, 1e-6).tolist(), strict=True)
    return np.array([(cost(axis, up) - cost(axis, -down)) / (up + down) for axis, (down, up) in enumerate(steps)])

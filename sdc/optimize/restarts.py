"""Where descents start: in each basin that the genetic algorithm saw, and next to the best designs so far."""

from collections.abc import Iterator, Sequence

import numpy as np

from sdc.arrays import Array
from sdc.optimize.decisions import Choice, Integer, Range
from sdc.optimize.descent import best_start, descend, merit
from sdc.optimize.multistart import combination_of, neighbours
from sdc.optimize.space import Design
from sdc.optimize.trials import WORTHWHILE, Trial, Trials, descent_length

#: The descents that start from distinct basins, side by side.
BASINS = 4
#: The draws of which the best starts a further descent, since most tunings drawn at random are wild.
DRAWS = 4
#: Two descents agree if their costs are this close, as a share of the cost scale.
AGREEMENT = 30 * WORTHWHILE


def basin_leaders(trials: Trials, seen: Sequence[Trial]) -> list[Array]:
    """The best point, then the others of the better half by how far they lie from any better one.

    That is nearest-better clustering (Preuss, 2010): a point with no better one nearby leads a basin of its own.
    """
    scale = trials.cost_scale
    ranked = sorted(seen, key=lambda trial: (merit(trial.score, scale), trial.score.violation))
    priced = sum(trial.score.cost is not None for trial in ranked)
    points = np.array([trial.point for trial in ranked[: max(min(priced, len(ranked) // 2), 1)]])
    unordered = np.array([isinstance(decision, Choice) for decision in trials.space.free.values()])
    structures = [trials.space.structure(trial.design) for trial in ranked]
    gaps = [np.inf]
    for place in range(1, len(points)):
        apart = np.linalg.norm((points[:place] - points[place])[:, ~unordered], axis=1)
        gaps.append(float((apart + [structure != structures[place] for structure in structures[:place]]).min()))
    return list(points[np.argsort(-np.array(gaps), kind="stable")])


def from_basins(trials: Trials, seen: Sequence[Trial], budget: int, start: Array | None) -> None:
    """Descend from as many distinct basins as the budget pays for, and from a `start`, which is near its optimum."""
    length = _descent_length(trials)
    if not length:
        return
    starts = basin_leaders(trials, seen)[: int(np.clip(budget // length + (start is not None), 1, BASINS))]
    if start is not None and len(starts) > 1 and not any(np.array_equal(start, each) for each in starts):
        starts[-1] = start
    descend(trials, starts, budget)


def from_other_tunings(trials: Trials, rng: np.random.Generator) -> None:
    """Descend from the best design with its tuning drawn afresh, until two descents agree. CMA-ES keeps a quarter."""
    length = _descent_length(trials)
    while length and trials.remaining > max(length, trials.budget // 4) and not agree(trials):
        descend(trials, [best_start(trials, _redrawn(trials, rng))], trials.remaining)


def _descent_length(trials: Trials) -> int:
    """Zero where no decision is continuous."""
    continuous = sum(isinstance(decision, Range) for decision in trials.space.free.values())
    return continuous and descent_length(continuous)


def _redrawn(trials: Trials, rng: np.random.Generator) -> Array:
    """Points with the best design's sizes and other tunings, since tunings make basins that few points lie in.

    Where no tuning is free, every continuous decision moves.
    """
    assert trials.best is not None
    point = trials.best.point
    continuous = np.array([isinstance(decision, Range) for decision in trials.space.free.values()])
    tuning = continuous & np.array([name in trials.space.tuning for name in trials.space.free])
    draws = rng.random((DRAWS, len(point)))
    return np.where(tuning, draws, point) if tuning.any() else np.where(continuous, (point + draws) / 2, point)


def agree(trials: Trials) -> bool:
    """Whether two descents ended at the best cost so far."""
    best = trials.best.score.cost if trials.best else None
    costs = [end.score.cost for end in trials.ends if end.score.feasible and end.score.cost is not None]
    return best is not None and sum(abs(cost - best) <= AGREEMENT * trials.cost_scale for cost in costs) >= 2


def from_neighbours(trials: Trials) -> None:
    """Change one discrete decision at a time and fit the others to it, for as long as that helps.

    The winner tries its other options. Each option's leader then steps its integers before the options are compared,
    since another kind of machine may pay only at another count.
    """
    while trials.remaining and trials.best:
        winner, *others = sorted(trials.leaders.values(), key=lambda trial: trial.score.rank)
        moves = [(winner, Integer), (winner, Choice), *((leader, Integer) for leader in others)]
        if not any(_descend_to_new(trials, _steps(trials, leader, kind)) for leader, kind in moves):
            return


def _steps(trials: Trials, leader: Trial, kind: type) -> Iterator[tuple[Design, Array]]:
    """The leader's neighbours in decisions of this kind, with their points."""
    here = trials.space.point(leader.design)
    for design in neighbours(trials.space, leader.design, (kind,)):
        point = trials.space.point(design)
        yield design, np.where(point == here, leader.point, point)


def _descend_to_new(trials: Trials, steps: Iterator[tuple[Design, Array]]) -> bool:
    """Descend from those whose discrete values no descent has had yet. Returns whether any candidate was tried."""
    done = {combination_of(trials.space, end.design) for end in trials.ends}
    starts = [point for design, point in steps if combination_of(trials.space, design) not in done]
    before = trials.used
    descend(trials, starts, trials.remaining)
    return trials.used > before

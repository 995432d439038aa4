"""Where descents start."""

import numpy as np

from sdc.arrays import Array
from sdc.optimize.decisions import Choice, Integer, Range
from sdc.optimize.descent import best_start, descend, merit
from sdc.optimize.multistart import neighbours
from sdc.optimize.trials import Score, Trials

SIDE_BY_SIDE = 4
DRAWS = 4  # of which the best starts a descent, since most tunings drawn at random are wild
STRIDES = (0.0, 1.0), (0.0, 0.5), (1.0, 0.5), (1.0, 1.0)  # an end of a range, and the share of the way to it
#: No more descents are started once so many have ended within so many worthwhile gains of the best cost.
AGREEMENT, ROUGH_AGREEMENT = (3, 30), (2, 6)


def from_leaders(trials: Trials, rng: np.random.Generator, budget: int, start: Array | None) -> list[Score]:
    """Multi-start: descend from the best design of each structure in turn, as it is and then with other tunings.

    Sizes are easy to find and tunings make the separate basins. So a restart keeps the sizes and draws the tuning
    afresh. Where no tuning is free, it moves every continuous decision. Returns where the descents ended.
    """
    free = trials.space.free
    continuous = np.array([not isinstance(decision, Choice | Integer) for decision in free.values()])
    tuning = continuous & np.array([name in trials.space.tuning for name in free])
    length = 25 * (int(continuous.sum()) + 2)  # of a typical descent
    stop, started = trials.used + budget, 0

    def another() -> Array:
        nonlocal started
        leaders = sorted(trials.leaders.values(), key=lambda trial: trial.score.rank)[:SIDE_BY_SIDE]
        point, again = leaders[started % len(leaders)].point, started >= len(leaders)
        started += 1
        if not again or trials.remaining < DRAWS:
            return point[None]
        draws = rng.random((DRAWS, len(point)))
        return np.where(tuning, draws, point) if tuning.any() else np.where(continuous, (point + draws) / 2, point)

    def more(finished: list[Score]) -> Array | None:
        if trials.rough and len(finished) < started:  # those under way may yet agree
            return None
        room = stop - trials.used > (1 if trials.rough else 3) * length
        return another() if room and not agree(trials, finished) else None

    if not continuous.any() or not budget:
        return []
    count = int(np.clip(budget // (2 * length), 1, SIDE_BY_SIDE))
    starts = [best_start(trials, another()) for _ in range(count)]
    if start is not None and len(starts) > 1:
        starts[-1] = start
    return descend(trials, starts, budget, more)


def agree(trials: Trials, ends: list[Score]) -> bool:
    """Whether enough of the descents ended at the best cost so far."""
    count, gains = ROUGH_AGREEMENT if trials.rough else AGREEMENT
    best = trials.best.score.cost if trials.best else None
    costs = [score.cost for score in ends if score.feasible and score.cost is not None]
    near = gains * trials.worthwhile * trials.cost_scale
    return best is not None and sum(abs(cost - best) <= near for cost in costs) >= count


def from_neighbours(trials: Trials) -> None:
    """Change one discrete decision of the winner at a time and fit the others to it, for as long as that helps."""
    space = trials.space
    while trials.remaining and (best := trials.best):
        here = space.point(best.design)
        moved = [space.point(design) for design in neighbours(space, best.design)]
        starts = [np.where(point == here, best.point, point) for point in moved]
        descend(trials, starts, trials.remaining)
        if trials.best is best:
            return


def from_strides(trials: Trials) -> None:
    """Move one continuous decision of the winner at a time far towards either end, and descend from the best move.

    A decision that hardly matters has too faint a gradient for a descent, and would be left wherever it began.
    """
    axes = [axis for axis, decision in enumerate(trials.space.free.values()) if isinstance(decision, Range)]
    while (best := trials.best) and best.score.feasible and trials.remaining > 2 * len(STRIDES) * len(axes) > 0:
        points = [
            np.where(np.arange(len(best.point)) == axis, here + share * (end - here), best.point)
            for axis, here in zip(axes, best.point[axes], strict=True)
            for end, share in STRIDES
            if abs(end - here) > 0.05
        ]
        scale = trials.cost_scale
        merits = [merit(score, scale) for score in trials.score(points)]
        enough = merit(best.score, scale) - trials.worthwhile
        if min(merits) >= enough:
            return
        descend(trials, [points[np.argmin(merits)]], trials.remaining)
        if merit(trials.best.score, scale) >= enough:
            return

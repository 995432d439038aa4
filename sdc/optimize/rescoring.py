"""Scoring stored candidates again, so that a search never goes on from the scores of another study.

A difference counts as a change if it is beyond rounding. A loop that cycles or switches may magnify rounding without
bound, so a candidate that differs is scored once more, a hair's breadth away. If that moves its score as much, the
difference says nothing about the study.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sdc.arrays import Array
from sdc.optimize.score import Score
from sdc.optimize.space import Design, Space
from sdc.storage.agreement import ROUNDING, ChangedAnswerError, spots

#: A move in the unit cube that is far above rounding, and far below anything that a smooth score would show.
NUDGE = 1e-11
#: Rounding may move a score by this many times what the nudge does.
MAGNIFIED = 100
MOST_KINDS = 8
#: In a space of up to so many designs each may have a price of its own, as from a table, so all are scored again.
FEW_DESIGNS = 200
#: A fixed charge must not hide a change, so costs are compared on their spread, down to this share of their size.
LEAST_SPREAD = 1e-3


def check_scores(
    space: Space, points: Sequence[Array] | Array, stored: Sequence[Score], evaluate: Callable[[Design], Score]
) -> bool:
    """Raise ChangedAnswerError unless a few of these points still have their stored scores."""
    spread = _spread(points, stored)
    for position in range(len(stored)) if space.size <= FEW_DESIGNS else _telling(space, points, stored):
        point = np.asarray(points[position], float)
        design = space.design(point)
        now = evaluate(design)
        difference = _difference(stored[position], now, spread)
        if difference <= ROUNDING:
            continue
        nudged = evaluate(space.design(point + np.where(point < 0.5, NUDGE, -NUDGE)))
        if difference > MAGNIFIED * _difference(now, nudged, spread):
            raise ChangedAnswerError(_described(space, design, stored[position], now, spread))
    return True


def _telling(space: Space, points: Sequence[Array] | Array, scores: Sequence[Score]) -> list[int]:
    """The best, a middling and the worst with a cost, and the best of each structure and of each kind of failure."""
    ranked = sorted(range(len(scores)), key=lambda position: scores[position].rank)
    priced = [position for position in ranked if scores[position].cost is not None]
    kinds: dict[object, int] = {}
    for position in ranked:
        structure = space.structure(space.design(np.asarray(points[position], float)))
        kinds.setdefault(scores[position].failure or structure, position)
    return list(dict.fromkeys([*(priced[spot] for spot in spots(len(priced))), *list(kinds.values())[:MOST_KINDS]]))


def _spread(points: Sequence[Array] | Array, scores: Sequence[Score]) -> float:
    """The range of the costs. That of points which lie close together, as for a gradient, says nothing."""
    costs = [score.cost for score in scores if score.cost is not None]
    apart = len(costs) > 1 and np.ptp(np.asarray(points), axis=0).max() > 0.1
    return max(costs) - min(costs) if apart else math.inf


def _difference(one: Score, other: Score, spread: float) -> float:
    """The largest relative one, in the cost or in a margin. Two failures are alike whatever their reasons."""
    if one.cost is None or other.cost is None:
        return 0.0 if one.cost is other.cost else math.inf
    if len(one.margins) != len(other.margins):
        return math.inf
    pairs = zip([one.violation, *one.margins], [other.violation, *other.margins], strict=True)
    margins = max(abs(first - second) / max(abs(first), 1.0) for first, second in pairs)
    return max(margins, _relative(one.cost, other.cost, spread))


def _relative(one: float, other: float, spread: float) -> float:
    size = max(abs(one), abs(other)) or 1.0
    return abs(one - other) / min(max(spread, LEAST_SPREAD * size), size)


def _described(space: Space, design: Design, before: Score, now: Score, spread: float) -> str:
    values = [f"{name} = {design[name]:{'.6g' if isinstance(design[name], float) else ''}}" for name in space.free]
    candidate = f"the stored candidate with {', '.join(values)}" if values else "the stored candidate"
    if before.cost is not None and now.cost is not None and _relative(before.cost, now.cost, spread) <= ROUNDING:
        return f"{candidate} now lies at another distance from its limits"
    scores = [f"nothing ({each.failure})" if each.cost is None else f"{each.cost:.10g}" for each in (before, now)]
    return f"{candidate} scored {scores[0]}, and now scores {scores[1]}"

"""Shares of time, continued below 0 and above 1 so that a search has a gradient there.

A TimeOutside is exactly 0 in every run that stays within its band, and exactly 1 in every run that never enters it.
Such runs would all tie. They are ranked by the gap g between their variable's extreme and the band instead:

    −g / s  in place of 0,    1 + g / s  in place of 1,    s = 3 × the run's range + 0.01 × a typical distance

The factor 3 gives about the slope that a noisy run's share has near zero, and the second term serves runs that stand
still. That is continuous, and keeps or breaks a limit exactly where the share does. `shown` cuts it off for users.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.simulation.statistics.definitions import Statistic, TimeOutside
from sdc.simulation.workspace import Row, Watched

FURTHEST = 100  # that a share is continued, so that a run never ranks with a failure


def needed(watched: Iterable[Watched], statistics: Mapping[str, Statistic]) -> frozenset[Watched]:
    """These rows, and the extremes by which any share among them is continued."""
    rows = frozenset(watched)
    shares = (statistics.get(name) for name, side in rows if side in ("upper", "lower"))
    return rows | {(s.variable, end) for s in shares if isinstance(s, TimeOutside) for end in ("upper", "lower")}


def continued(row: Row, statistics: Mapping[str, Statistic], distances: Mapping[str, float]) -> Row:
    """The same rows, with each share continued. `distances` has the typical one for any of them."""

    def extended(name: str, side: str) -> Array:
        share, statistic = row(name, side), statistics.get(name)
        if not isinstance(statistic, TimeOutside) or side not in ("upper", "lower"):
            return share
        (low, high), (most, least) = statistic.band, (row(statistic.variable, end) for end in ("upper", "lower"))
        gap = np.where(share < 0.5, np.minimum(high - most, least - low), np.maximum(least - high, low - most)).clip(0)
        beyond = gap / (3 * (most - least) + 0.01 * distances.get(name, 0.0) + gap / FURTHEST + 1e-300)
        return np.where(share == 0, -beyond, np.where(share == 1, 1 + beyond, share))

    return extended if statistics else row


def shown(values: Any, statistic: Statistic | None) -> Any:
    """A number or a row as it really is."""
    if not isinstance(statistic, TimeOutside):
        return values
    return values.clip(0.0, 1.0) + 0.0 if isinstance(values, np.ndarray) else min(max(0.0, values), 1.0)

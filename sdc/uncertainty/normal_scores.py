"""A distribution's values as a function of standard normal scores: x = Q(Φ(z)), with Q its quantile function.

Φ(z) rounds to 1 from z = 8.3 on, and loses digits long before. So the upper side goes through the survival function.

SciPy takes up to a microsecond for one quantile, which is a hundred steps of a small plant. A *table* holds the same
function as a polynomial for each short cell of z, and agrees with SciPy to rounding. Each cell is checked at a further
point. One with a kink, a jump or a noisy Q fails that, and is left to SciPy, as is all that lies beyond the table.
"""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import ndtr

from sdc.arrays import Array

#: Scores count as this at most. It is passed with a probability of 1e-30.
FURTHEST = 11.5
#: SciPy works out some upper tails as 1 − q, which can tell no score beyond this one.
FURTHEST_BY_DIFFERENCE = 8.2
#: The table covers the scores from −REACH to REACH, in so many cells for each unit.
REACH, CELLS_PER_UNIT = 6, 16
DEGREE = 7
#: Where a cell is checked, from −1 to 1. At its middle, two jumps could cancel.
CHECKED_AT = -0.06
#: The error that is allowed there: a share of the cell's rise, and one of the value for rounding.
OF_RISE, OF_VALUE = 1e-11, 2e-15


def values_at(distribution: Any, scores: Array) -> Array:
    """The values of a frozen distribution at these scores, by SciPy."""
    values = _quantiles(distribution, scores.clip(-FURTHEST, FURTHEST))
    lost = ~np.isfinite(values)
    if lost.any():
        values[lost] = _quantiles(distribution, scores[lost].clip(-FURTHEST_BY_DIFFERENCE, FURTHEST_BY_DIFFERENCE))
    return values


def _quantiles(distribution: Any, scores: Array) -> Array:
    tails = ndtr(-np.abs(scores))
    upper = scores > 0
    values = np.empty(scores.shape)
    with np.errstate(all="ignore"):
        if upper.any():
            values[upper] = distribution.isf(tails[upper])
        if not upper.all():
            values[~upper] = distribution.ppf(tails[~upper])
    return values


def table(distribution: Any) -> Array:
    """The coefficients as [cell, power], for a position from −1 to 1 in the cell. NaN for a cell that failed."""
    middles = (np.arange(2 * REACH * CELLS_PER_UNIT) + 0.5) / CELLS_PER_UNIT - REACH
    nodes = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
    values = values_at(distribution, middles + np.append(nodes, CHECKED_AT)[:, None] / (2 * CELLS_PER_UNIT))
    with np.errstate(all="ignore"):
        rises = values - values[0]  # so that a cell without a rise has its value exactly
        coefficients = np.linalg.solve(polynomial.polyvander(nodes, DEGREE), rises[:-1])
        error = np.abs(polynomial.polyval(CHECKED_AT, coefficients) - rises[-1])
        allowed = OF_RISE * rises[-2] + OF_VALUE * np.abs(values[-1])
        coefficients[0] += values[0]
    return np.ascontiguousarray(np.where(error <= allowed, coefficients, np.nan).T)

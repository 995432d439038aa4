"""A variable's mean over time, however its rows are spaced.

A row stands for the time until the next, or for half of that on either side where values move linearly. So a logger
that writes more often during a storm does not overstate the storm. Time in an open gap counts for nothing.

Rows that keep to a step and only lack one here and there, as on Sundays, have gaps and not another spacing. What is
filled in for those is no measurement, and the plain mean of the rows is the figure that users check against. So that
stands, unless the rest of the spacing moves it by more than its standard error.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.uncertainty.records.grid import find_slopes

_MOST_CLOSE = 0.1  # of the rows may come within half the usual spacing, among rows that keep to a step
_SPARSE = 0.3  # rows with more than this share of their time in gaps are uneven, however short each is
_SHORT_GAP = 4.5  # usual spacings from the row before to the row after, which takes in a long weekend


class Timing(NamedTuple):
    """The step of the records, the longest gap that is filled, and the user's word on how."""

    step: float
    max_gap: float
    interpolation: str | None


def mean_over_time(
    variable: str, times: Array, values: Array, timing: Timing, flows: Array | None = None
) -> tuple[float, list[str]]:
    """The mean, weighted by `flows` too if there are any, and a warning if it rests on what happens between rows."""
    known = np.flatnonzero(~np.isnan(values))
    known = known[np.argsort(times[known], kind="stable")]
    values = values[known]
    weights = np.ones(len(known)) if flows is None else flows[known]
    spacings = np.diff(times[known])
    if not spacings.any() or np.allclose(spacings, min(spacings[0], timing.step), atol=0):
        return average(variable, values, weights), []

    usual = min(float(np.median(spacings[spacings > 0])), timing.step)
    bridged = spacings <= timing.max_gap + timing.step * (1 + 1e-6)
    mean = average(variable, values, weights * _find_spans(values, spacings, bridged, usual, timing))
    if timing.interpolation is not None:
        return mean, []
    doubts = _doubt_between_rows(variable, values, spacings * bridged)
    if np.mean(spacings[spacings > 0] < usual / 2) > _MOST_CLOSE:
        return mean, doubts

    is_copy = np.append(False, (spacings == 0) & (np.diff(values) == 0))  # as where two exports overlap
    plain = average(variable, values, weights * ~is_copy)
    error = values.std() / np.sqrt(len(values))
    joins = spacings[bridged & (spacings > 0)]
    if np.abs(joins - usual).sum() > _SPARSE * joins.sum():
        return plain if abs(plain - mean) <= error else mean, doubts
    spans = _find_spans(values, spacings, bridged & ~_find_short_gaps(spacings, usual), usual, timing)
    if abs(plain - average(variable, values, weights * spans)) <= error:
        return plain, []
    return mean, doubts


def average(variable: str, values: Array, weights: Array) -> float:
    """The weighted mean of those values that are known and have a weight."""
    weights = np.nan_to_num(weights) * ~np.isnan(values)
    if not weights.sum() > 0:
        raise InputError(f"The mean of {variable!r} has no weight. Weight it by a flow that is positive at its times.")
    return float(np.nansum(values * weights) / weights.sum())


def _find_spans(values: Array, spacings: Array, bridged: Array, usual: float, timing: Timing) -> Array:
    """The time that each row stands for. The last row before an open gap lasts the usual spacing."""
    lasts = np.append(np.where(bridged, spacings, usual), usual)
    handed_on = lasts * find_slopes(spacings, bridged, timing.step, timing.interpolation) / 2
    spans = lasts - handed_on + np.roll(handed_on, 1)
    # Readings at one time share their span. But a historian draws a jump as the old value and the new at one time.
    ends_a_level = np.append(False, np.diff(values) == 0)[:-1] & np.append(False, spacings > 0)[:-1]
    moment = np.append(0, np.cumsum((spacings > 0) | ends_a_level))
    return (np.bincount(moment, spans) / np.bincount(moment))[moment]


def _find_short_gaps(spacings: Array, usual: float) -> Array:
    """The spacings in which a few rows are absent. Three or more in succession are a spell of slower logging."""
    wide = spacings > 1.5 * usual
    in_spell = binary_opening(wide, np.ones(3))
    return wide & ~in_spell & (spacings < _SHORT_GAP * usual)


def _doubt_between_rows(variable: str, values: Array, lengths: Array) -> list[str]:
    """A warning if it matters to the mean whether values hold until the next row or move towards it."""
    if not lengths.any():
        return []
    held = np.average(values[:-1], weights=lengths)
    sloped = (held + np.average(values[1:], weights=lengths)) / 2
    if not abs(sloped - held) > 0.1 * values.std() > 0:
        return []
    return [
        f"The rows are uneven, and the mean of {variable} is {held:.4g} if each value holds until the next "
        f"(interpolation='hold'), or {sloped:.4g} if it moves towards it (interpolation='linear'). Say which."
    ]

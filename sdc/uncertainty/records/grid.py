"""Rows at any times, as evenly spaced values with their short gaps filled."""

import math
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading.dates import DAY
from sdc.reading.limits import check_size

_STRAY_SHARE = 0.1  # of the rows may share a step or lie between two, before the user must state the step
_UNEVEN = 0.05  # the share of the time by which the spacings of even rows may stray from the usual one
_CLOCKS = (0, 3600, 7200)  # in UTC, a daily reading comes an hour early or late once the clocks have changed


class Grid(NamedTuple):
    """`values[column, k]` belongs to the time `origin + slots[k] * step`, and is NaN where it is not known.

    Long gaps have no slots, so that they cost no memory. `rows[k]` counts the file's rows in a slot.
    """

    origin: float
    step: float
    slots: Array
    rows: Array
    values: Array


def usual_step(times: Array, seconds: float | None, name: str) -> float:
    """The step at which most rows follow each other. `seconds` is the size of the times' unit."""
    elapsed = np.sort(times, kind="stable") - times.min()
    distinct = elapsed[np.diff(elapsed, prepend=-1.0) > 0]
    if len(distinct) < 2:
        raise InputError(f"All rows of {name} have the same time. Name the column of times with time=.")
    return _usual_step(distinct, seconds)


def gridded(
    times: Array,
    columns: list[Array],
    origin: float,
    step: float,
    stated: bool,
    max_gap: float,
    interpolation: str | None,
    name: str,
) -> tuple[Grid, list[str]]:
    """Give each row its slot, and average over time the rows that share one.

    Unless the step is `stated`, rows must keep to it. Rows that come evenly count alike. Uneven ones, as from a
    historian that stores only changes, count by how long they last. Returns the grid and any warning.
    """
    order = np.argsort(times, kind="stable")
    elapsed = times[order] - origin
    spacings = np.diff(elapsed)
    if not spacings.any():
        raise InputError(f"All rows of {name} have the same time. Name the column of times with time=.")
    if elapsed[-1] / step > 2**50:
        raise InputError(f"The times of {name} span too many steps. Look for a mistyped one, or give a longer step.")
    usual = float(np.median(spacings[spacings > 0]))
    early = min(step, usual) / 2 if stated else step / 2
    if usual > 0.9 * step:  # rows that keep to the step, though perhaps between those of another tag
        elapsed += round(elapsed[0] / step) * step - elapsed[0]
    slot_of = np.floor((elapsed + early) / step).astype(np.int64)
    firsts = np.flatnonzero(np.diff(slot_of, prepend=-1))
    counts = np.diff(firsts, append=len(times)).astype(np.int32)
    values, clashes = np.empty((len(columns), len(firsts))), np.zeros(len(times) - 1, bool)
    for averages, column in zip(values, columns, strict=True):
        ordered = column[order]
        clashes |= (np.diff(slot_of) == 0) & (np.abs(np.diff(ordered)) > 0)
        with np.errstate(invalid="ignore"):
            averages[:] = np.add.reduceat(np.nan_to_num(ordered), firsts) / np.add.reduceat(~np.isnan(ordered), firsts)
    repeats, warnings = int(np.count_nonzero(clashes & (spacings == 0))), []
    if repeats > _STRAY_SHARE * len(times):
        warnings.append(_repeated(name, repeats, stated))
    if not stated:
        _check_even(name, clashes, np.abs(_offsets(elapsed, step)) > 0.3)
    grid = Grid(origin, step, slot_of[firsts], counts, values)
    del ordered, clashes  # which frees their memory
    crowded = len(firsts) < (1 - _STRAY_SHARE) * len(times)
    bridged = spacings <= max_gap + step * (1 + 1e-6)
    joins = spacings[bridged & (spacings > 0)]
    told = stated and interpolation is not None and not np.allclose(joins, step, atol=0)
    if not told and not (crowded and _are_uneven(joins, usual)):
        return grid, warnings
    # An open gap ends a row after the usual spacing, and within its slot.
    lasts = np.minimum(usual, (slot_of + 1) * step - elapsed)
    lasts[:-1][bridged] = spacings[bridged]
    sloped = find_slopes(spacings, bridged, step, interpolation)
    grid = _filled(grid, np.append(bridged, False)[firsts + counts - 1], name)
    edges = np.stack([grid.slots, grid.slots + 1]) * step
    grid.values[:] = [_averages(elapsed, column[order], lasts, sloped, edges) for column in columns]
    return grid, warnings


def find_slopes(spacings: Array, bridged: Array, step: float, interpolation: str | None) -> Array:
    """For each row, whether its value moves towards the next. By default it does so across a gap alone."""
    sloped = (
        bridged & (spacings > step * (1 + 1e-6)) if interpolation is None else bridged & (interpolation == "linear")
    )
    return np.append(sloped, False)


def carried(times: Array, values: Array, step: float, max_gap: float, interpolation: str | None) -> None:
    """Fill in place the empty cells of a column that has many, as where each tag is written only when it changes.

    Values carry over them as they do between uneven rows.
    """
    if np.isnan(values).mean() <= _STRAY_SHARE:
        return
    order = np.argsort(times, kind="stable")
    known, empty = order[~np.isnan(values[order])], np.flatnonzero(np.isnan(values))
    spacings = np.diff(times[known])
    bridged = spacings <= max_gap + step * (1 + 1e-6)
    last = np.searchsorted(times[known], times[empty], "right") - 1
    within = np.append(bridged, False)[last]  # neither before the first value nor after the last
    empty, last = empty[within], last[within]
    held = interpolation == "hold" or (interpolation is None and spacings[last] <= step * (1 + 1e-6))
    values[empty] = np.where(held, values[known[last]], np.interp(times[empty], times[known], values[known]))


def merged(grids: list[Grid]) -> Grid:
    """The columns of grids that share their origin and step, as one."""
    if len(grids) == 1:
        return grids[0]
    slots = np.unique(np.concatenate([grid.slots for grid in grids]))
    rows, values = np.zeros(len(slots), np.int32), []
    for grid in grids:
        places = np.searchsorted(slots, grid.slots)
        rows[places] += grid.rows
        values.append(np.full((len(grid.values), len(slots)), np.nan))
        values[-1][:, places] = grid.values
    return grids[0]._replace(slots=slots, rows=rows, values=np.concatenate(values))


def filled(grid: Grid, max_gap: float, hold: bool, name: str) -> Grid:
    """Interpolate each column across its gaps of at most `max_gap`, or `hold` its last value."""
    longest = math.floor(min(max_gap / grid.step + 1e-6, grid.slots[-1]))
    grid = _filled(grid, np.diff(grid.slots, append=grid.slots[-1] + 1) - 1 <= longest, name)
    slots, values = grid.slots, grid.values
    for column in values:
        known, unknown = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if not len(known):
            continue
        unknown = unknown[(unknown > known[0]) & (unknown < known[-1])]
        after = np.searchsorted(known, unknown)
        short = unknown[slots[known[after]] - slots[known[after - 1]] - 1 <= longest]
        last = known[np.searchsorted(known, short) - 1]
        column[short] = column[last] if hold else np.interp(slots[short], slots[known], column[known])
    return grid


def stretches(grid: Grid) -> tuple[Array, Array]:
    """The first index and the length of each unbroken run of slots in which every column is known."""
    complete = np.flatnonzero(~np.isnan(grid.values).any(axis=0))
    firsts = np.flatnonzero(np.diff(grid.slots[complete], prepend=-2) > 1)
    return complete[firsts], np.diff(firsts, append=len(complete))


def _filled(grid: Grid, closed: Array, name: str) -> Grid:
    """A copy, with empty slots for the gap after each slot that is marked as `closed`."""
    counts = np.where(closed, np.diff(grid.slots, append=grid.slots[-1] + 1), 1)
    check_size(f"With its gaps filled, {name}", int(counts.sum()))
    places = counts.cumsum() - counts
    slots = np.repeat(grid.slots - places, counts) + np.arange(counts.sum())
    rows, values = np.zeros(len(slots), np.int32), np.full((len(grid.values), len(slots)), np.nan)
    rows[places], values[:, places] = grid.rows, grid.values
    return grid._replace(slots=slots, rows=rows, values=values)


def _averages(times: Array, values: Array, lasts: Array, sloped: Array, edges: Array) -> Array:
    """The mean over the known time from `edges[0, k]` to `edges[1, k]`.

    Each value `lasts` so long, level or `sloped` towards the next.
    """
    middle, low, high = np.nanmean(values), np.nanmin(values), np.nanmax(values)
    lasts, levels = lasts * ~np.isnan(values), np.nan_to_num(values - middle)
    slopes = np.nan_to_num(np.diff(values, append=np.nan)) * sloped / np.where(lasts > 0, lasts, 1)
    row = (np.searchsorted(times, edges, "right") - 1).clip(0)
    into = (edges - times[row]).clip(0, lasts[row])
    areas = lasts * (levels + slopes * lasts / 2)
    area = np.diff((areas.cumsum() - areas)[row] + into * (levels[row] + slopes[row] * into / 2), axis=0)[0]
    known = np.diff((lasts.cumsum() - lasts)[row] + into, axis=0)[0]
    return (middle + area / np.where(known > 1e-7 * (edges[1] - edges[0]), known, np.nan)).clip(low, high)


def _are_uneven(spacings: Array, usual: float) -> bool:
    """Whether rows stray from their usual spacing for a share of the time, or come in a burst, however short."""
    close = spacings < usual / 2
    return bool(
        np.abs(spacings - usual).sum() > _UNEVEN * spacings.sum() or np.any(close[1:-1] & close[2:] & close[:-2])
    )


def _usual_step(times: Array, seconds: float | None) -> float:
    """The roundest step that fits the distinct times about as well as any. They may be rounded, or a little late."""
    if seconds and np.diff(times).min() * seconds > DAY / 2 and np.isin((times * seconds + 3600) % DAY, _CLOCKS).all():
        times = np.rint(times * seconds / DAY) * DAY / seconds
    spacings = np.diff(times)
    quartile, median = np.quantile(spacings, [0.25, 0.5], method="lower")
    mean = spacings[np.abs(spacings - median) < 0.45 * median].mean()
    steps, gapless = [mean, median, quartile], times[-1] / len(spacings)
    if len(times) > 20 and np.any(times % 0.25) and np.abs(_offsets(times, gapless)).max() < 0.3:
        steps = [mean := gapless]  # minutes written as 0.02, 0.03, 0.05 h are not hundredths of an hour with gaps
    steps = [float(f"{mean:.3g}"), *steps]
    if seconds:
        steps = [round(mean * seconds / size) * size / seconds for size in (DAY, 3600, 60, 1)] + steps
        steps.append(DAY / seconds)  # samples taken on certain days of the week
    steps = [step for step in steps if 0.3 * median < step < 1.3 * median]
    sample = times[:: len(times) // 50_000 + 1]
    misfits = [np.abs(_offsets(sample, step)).mean() for step in steps]
    return float(next(step for step, misfit in zip(steps, misfits, strict=True) if misfit <= 1.5 * min(misfits) + 1e-3))


def _offsets(times: Array, step: float) -> Array:
    """How far each time lies from the nearest slot, in steps."""
    offsets = times / step
    offsets -= np.rint(offsets)
    return offsets - np.median(offsets)


def _repeated(name: str, count: int, stated: bool) -> str:
    words = (
        f"{count} rows of {name} repeat the time of another with different values. If they belong to several tags, "
        "choose one with where=. If the time of day has a column of its own, give both, as in time=('Date', 'Time')."
    )
    if not stated:
        raise InputError(f"{words} Only if they all measure one quantity, give a step over which to average them.")
    return f"{words} They were averaged."


def _check_even(name: str, clashes: Array, astray: Array) -> None:
    if np.count_nonzero(clashes) + np.count_nonzero(astray) > _STRAY_SHARE * len(astray):
        raise InputError(
            f"The rows of {name} are not evenly spaced in time. Give the step over which to average them, "
            "as in step='1 h', and a max_gap for the steps that have no row."
        )

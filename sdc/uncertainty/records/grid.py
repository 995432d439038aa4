"""Rows at any times, as evenly spaced values with their short gaps filled."""

from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.uncertainty.records.dates import DAY
from sdc.uncertainty.records.tables import check_size

_STRAY_SHARE = 0.1  # of the rows may share a step or lie between two, before the user must state the step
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


def gridded(times: Array, columns: list[Array], step: float | None, seconds: float | None, name: str) -> Grid:
    """Give each row its slot, and average the rows that share one. `seconds` is the size of the times' unit."""
    order = np.argsort(times, kind="stable")
    origin = float(times[order[0]])
    elapsed = times[order] - origin
    distinct = elapsed[np.diff(elapsed, prepend=-1.0) > 0]
    if len(distinct) < 2:
        raise InputError(f"All rows of {name} have the same time. Name the column of times with time=.")
    stated, step = step is not None, step or _usual_step(distinct, seconds)
    if elapsed[-1] / step > 2**50:
        raise InputError(f"The times of {name} span too many steps. Look for a mistyped one, or give a longer step.")
    early = min(step, float(np.median(np.diff(distinct)))) / 2 if stated else step / 2
    slot_of = np.floor((elapsed + early) / step).astype(np.int64)
    firsts = np.flatnonzero(np.diff(slot_of, prepend=-1))
    values, clashes = np.empty((len(columns), len(firsts))), np.zeros(len(times) - 1, bool)
    for averages, column in zip(values, columns, strict=True):
        ordered = column[order]
        clashes |= (np.diff(slot_of) == 0) & (np.abs(np.diff(ordered)) > 0)
        with np.errstate(invalid="ignore"):
            averages[:] = np.add.reduceat(np.nan_to_num(ordered), firsts) / np.add.reduceat(~np.isnan(ordered), firsts)
    if not stated:
        _check_even(name, clashes, np.diff(elapsed) == 0, np.abs(_offsets(elapsed, step)) > 0.3)
    return Grid(origin, step, slot_of[firsts], np.diff(firsts, append=len(times)), values)


def filled(grid: Grid, longest: int, name: str) -> Grid:
    """Interpolate each column across its gaps of at most `longest` slots."""
    absent = np.diff(grid.slots, append=grid.slots[-1] + 1) - 1
    counts = 1 + np.where(absent <= longest, absent, 0)
    check_size(f"With its gaps filled, {name}", int(counts.sum()))
    places = counts.cumsum() - counts
    slots = np.repeat(grid.slots - places, counts) + np.arange(counts.sum())
    rows, values = np.zeros(len(slots), np.int32), np.full((len(grid.values), len(slots)), np.nan)
    rows[places], values[:, places] = grid.rows, grid.values
    for column in values:
        known, unknown = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        unknown = unknown[(unknown > known[0]) & (unknown < known[-1])]
        after = np.searchsorted(known, unknown)
        short = unknown[slots[known[after]] - slots[known[after - 1]] - 1 <= longest]
        column[short] = np.interp(slots[short], slots[known], column[known])
    return grid._replace(slots=slots, rows=rows, values=values)


def stretches(grid: Grid) -> tuple[Array, Array]:
    """The first index and the length of each unbroken run of slots in which every column is known."""
    complete = np.flatnonzero(~np.isnan(grid.values).any(axis=0))
    firsts = np.flatnonzero(np.diff(grid.slots[complete], prepend=-2) > 1)
    return complete[firsts], np.diff(firsts, append=len(complete))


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


def _check_even(name: str, clashes: Array, repeats: Array, astray: Array) -> None:
    allowed = _STRAY_SHARE * len(astray)
    if (count := np.count_nonzero(clashes & repeats)) > allowed:
        raise InputError(
            f"{count} rows of {name} repeat the time of another with different values. If the time of day has a column "
            "of its own, give both, as in time=('Date', 'Time'). To average such rows, give a step, as in step='1 h'."
        )
    if np.count_nonzero(clashes) + np.count_nonzero(astray) > allowed:
        raise InputError(
            f"The rows of {name} are not evenly spaced in time. Give the step over which to average them, "
            "as in step='1 h', and a max_gap for the steps that have no row."
        )

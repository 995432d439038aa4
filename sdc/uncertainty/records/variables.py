"""The variables of a file on one grid, in the plant's units, with the range and the mean of each."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdc.errors import InputError
from sdc.reading import units
from sdc.reading.cells import counted
from sdc.reading.rows import Remarks, Rows
from sdc.uncertainty.records.grid import Grid, carried, gridded, merged, usual_step
from sdc.uncertainty.records.means import Timing, average, mean_over_time


def on_one_grid(
    parts: list[Rows],
    scale: Mapping[str, float],
    weight: Mapping[str, str],
    step: float,
    max_gap: float,
    interpolation: str | None,
    name: str,
    remarks: Remarks,
) -> tuple[Grid, dict[str, Any]]:
    """The grid has a column for each variable in `scale`, in that order. Without a `step` it takes the slowest."""
    own = [step or usual_step(rows.times, units.seconds_in(rows.unit), name) for rows in parts]
    origin = min(float(rows.times.min()) for rows in parts)
    timing = Timing(max(own), max_gap, interpolation)
    grids = []
    facts: dict[str, Any] = {}
    for rows, usual in zip(parts, own, strict=True):
        for variable in rows.values:
            facts[variable] = _scaled(variable, rows, scale[variable], name)
            facts[variable]["mean"], warnings = mean_over_time(variable, rows.times, rows.values[variable], timing)
            remarks.warnings += warnings
            carried(rows.times, rows.values[variable], *timing)
            if count := facts[variable]["missing"] - int(np.isnan(rows.values[variable]).sum()):
                remarks.notes.append(f"{counted(count, 'missing value')} of {variable} filled from the rows around")
        for variable, by in weight.items():
            if variable in rows.values and by in rows.values:
                flows = rows.values[by]
                facts[variable]["mean"] = mean_over_time(variable, rows.times, rows.values[variable], timing, flows)[0]
        stated = bool(step) or usual < 0.99 * timing.step
        columns = list(rows.values.values())
        grid, warnings = gridded(rows.times, columns, origin, timing.step, stated, max_gap, interpolation, name)
        grids.append(grid)
        remarks.merged += len(rows.times) - int(np.count_nonzero(grid.rows))
        remarks.warnings += warnings
        rows.values.clear()  # which frees their memory
        del columns
    grid = merged(grids)
    on_grid = dict(zip(facts, grid.values, strict=True))
    for variable, by in weight.items():
        facts[variable]["weight"] = by
        if not any(variable in rows.origins and by in rows.origins for rows in parts):
            facts[variable]["mean"] = average(variable, on_grid[variable], on_grid[by])
    if list(facts) != list(scale):
        grid = grid._replace(values=np.array([on_grid[variable] for variable in scale]))
    return grid, {variable: facts[variable] for variable in scale}


def _scaled(variable: str, rows: Rows, factor: float, name: str) -> dict[str, Any]:
    """Scale a column in place, and describe it."""
    values = rows.values[variable]
    with np.errstate(over="ignore", invalid="ignore"):
        values[:] = values * factor + 0.0  # no negative zero
        if not math.isfinite(1e6 * np.nansum(values**2)):
            raise InputError(f"The values of {variable!r} in {name} overflow. List the culprit in missing=.")
    return {
        "column": rows.origins[variable],
        "scale": factor,
        "lowest": float(np.nanmin(values)),
        "highest": float(np.nanmax(values)),
        "missing": int(np.isnan(values).sum()),
    }

"""From the rows of a file to the blocks that runs are joined from: rows → even grid → unbroken stretches → blocks."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading import units
from sdc.reading.dates import DAY
from sdc.reading.rows import Remarks, Rows
from sdc.reading.units import Length
from sdc.uncertainty.records import account, dependence
from sdc.uncertainty.records.blocks import Blocks, cut
from sdc.uncertainty.records.grid import Grid, filled, stretches
from sdc.uncertainty.records.variables import on_one_grid


class Settings(NamedTuple):
    """The arguments of `Records` that have these names. `scale` has a factor for every variable."""

    block: Length | None
    max_gap: Length
    step: Length | None
    interpolation: str | None
    scale: Mapping[str, float]
    weight: Mapping[str, str]


class Arrangement(NamedTuple):
    """`slots` are the places of the blocks' values on a grid of this `spacing`. `periods` of cycles are in slots."""

    blocks: Blocks
    slots: Array
    spacing: float
    periods: list[float]
    digest: str
    summary: dict[str, Any]


def arrange(parts: list[Rows], settings: Settings, name: str, remarks: Remarks) -> Arrangement:
    """Cut the rows of the source `name` into blocks, and say how that went."""
    rows = parts[0]
    dated = not rows.numbered
    block = units.length(settings.block or 0, "block", rows.unit, dated=dated)
    max_gap = units.length(settings.max_gap or 0, "max_gap", rows.unit, dated=dated)
    step = units.length(settings.step or 0, "step", rows.unit, dated=dated)
    replay = settings.block is None

    measured, facts = on_one_grid(
        parts, settings.scale, settings.weight, step, max_gap, settings.interpolation, name, remarks
    )
    grid = filled(measured, max_gap, settings.interpolation == "hold", name)
    firsts, lengths = stretches(grid)
    if not len(lengths):
        raise InputError(f"The columns of {name} never have values at the same time. Try a longer step or max_gap.")
    gaps = account.gaps(measured, grid, rows)
    remarks.warnings += account.doubt_filled_gaps(measured, grid, block, rows)
    remarks.warnings += account.doubt_open_gaps(gaps["open"], lengths.sum() / (grid.slots[-1] + 1))
    del measured  # which frees its memory

    if replay:
        length = int(lengths[0])
        usable = np.array([0])
    else:
        _check_block(block, grid, int(lengths.max()), rows.unit, name)
        length = round(block / grid.step)
        usable = np.flatnonzero(lengths >= length)
    lengths = lengths[usable]
    used = np.repeat(firsts[usable] - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
    values = grid.values.take(used, axis=1)
    slots = grid.slots[used]

    seconds = grid.step * (units.seconds_in(rows.unit) or math.inf)
    blocks = cut(values, slots, lengths, length, _dividing(DAY / seconds, length))
    digest = hashlib.sha256(blocks.values.data)
    digest.update(blocks.starts.data)
    cycles = {} if replay else dependence.cycles(values, slots, seconds)
    week = _dividing(cycles.get("weekly", 0), length)
    if week > 1:
        blocks = cut(values, slots, lengths, length, week)

    summary = {
        "span": account.span(parts),
        "step": units.spoken(grid.step, rows.unit),
        "rows": {
            "read": sum(len(part.times) for part in parts),
            "used": int(grid.rows[used].sum()),
            "merged": remarks.merged,
            "skipped": remarks.skipped,
        },
        "max_gap": units.spoken(max_gap, rows.unit),
        "gaps": gaps,
        "block": units.spoken(length * grid.step, rows.unit),
        "blocks": len(blocks.starts),
        "replay": account.moment(grid.origin + slots[0] * grid.step, rows) if replay else None,
        "cycles": {cycle: _dividing(period, length) > 1 for cycle, period in cycles.items()},  # whether runs keep it
        "columns": facts,
        "notes": list(dict.fromkeys(remarks.notes)),
        "warnings": list(dict.fromkeys(remarks.warnings)),
    }
    return Arrangement(blocks, slots, grid.step, list(cycles.values()), digest.hexdigest()[:16], summary)


def _check_block(block: float, grid: Grid, longest: int, unit: str, name: str) -> None:
    asked, step = units.spoken(block, unit), units.spoken(grid.step, unit)
    if block < 0.9 * grid.step:
        raise InputError(f"The block ({asked}) is shorter than the step of {name} ({step}). Choose a longer block.")
    if round(block / grid.step) > longest:
        raise InputError(
            f"No block of {asked} fits into {name}: at its step of {step}, the longest stretch without a gap in any "
            f"column is {units.spoken(longest * grid.step, unit)}. Choose a shorter block or a longer max_gap."
        )


def _dividing(period: float, length: int) -> int:
    """The slots in a period, if blocks are whole periods: then they can join at the same place in it. Otherwise one."""
    return round(period) if period > 1 and math.isclose(period, round(period)) and length % round(period) == 0 else 1

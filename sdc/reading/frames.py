"""A DataFrame as a table."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sdc.reading.cells import Cells
from sdc.reading.limits import check_size
from sdc.reading.tables import CHUNK_CELLS, HEAD_ROWS, Chunk, SourceTable, as_cell, take_head


def frame_table(frame: pd.DataFrame, name: str) -> SourceTable:
    """The columns, followed by the index."""
    check_size(name[0].upper() + name[1:], len(frame))
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    columns += [frame.index.get_level_values(k).to_series() for k in range(frame.index.nlevels)]
    columns = [_without_zone(column) if isinstance(column.dtype, pd.DatetimeTZDtype) else column for column in columns]
    header = [*map(str, frame.columns), *("index" if level is None else str(level) for level in frame.index.names)]

    def cells(column: pd.Series) -> Cells:
        if column.dtype.kind in "iufb":
            return column.to_numpy(float, na_value=np.nan)
        return column.to_numpy() if column.dtype.kind in "Mm" else list(map(as_cell, column))

    def chunks(start: int, positions: Sequence[int], width: int) -> Iterator[Chunk]:
        for first in range(0, len(frame), CHUNK_CELLS):
            rows = np.arange(first, min(first + CHUNK_CELLS, len(frame)))
            yield Chunk(rows, [cells(columns[position].iloc[rows]) for position in positions])

    head = zip(*(map(as_cell, column.iloc[:HEAD_ROWS]) for column in columns), strict=True)
    return SourceTable(name, take_head([header, *head]), chunks, headed=True)


def _without_zone(column: pd.Series) -> pd.Series:
    """Times go to UTC. Dates stay the days that they name, since another column may hold the time of day."""
    local = column.dt.tz_localize(None)
    return local if local.equals(local.dt.normalize()) else column.dt.tz_convert(None)

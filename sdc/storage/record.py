"""A study's result as plain data."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FORMAT = 1
STATUSES = ("verified", "unverified", "infeasible", "solved")


class Row(dict[str, Any]):
    """A dictionary whose entries can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of result.json, with the tables stored beside it and the folder that holds them, if any."""

    format: int
    study: str
    kind: str
    options: dict[str, Any]
    seed: int
    versions: dict[str, str]
    status: str
    decisions: dict[str, Any]
    objective: float | None
    costs: dict[str, float]
    nominal: dict[str, float]
    limits: list[Row]
    details: dict[str, Any]
    timing: dict[str, float]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    folder: Path | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "limits", [Row(row) for row in self.limits])

    def to_json(self) -> str:
        """The content of result.json.

        >>> json.loads(result.to_json())["format"]
        1
        """
        return json.dumps({name: getattr(self, name) for name in JSON_FIELDS}, indent=1, allow_nan=False)


JSON_FIELDS = tuple(entry.name for entry in fields(Record) if entry.name not in ("tables", "folder"))


def plain(data: Any) -> Any:
    """Convert to what strict JSON holds. A number that is not finite becomes None."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [plain(value) for value in data]
    if isinstance(data, float):
        return data if math.isfinite(data) else None
    return data if data is None or isinstance(data, bool | int | str) else str(data)

"""Writing a result to its folder, and reading it back."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from sdc.errors import InputError
from sdc.files import write_together
from sdc.storage import tables
from sdc.storage.record import FORMAT, JSON_FIELDS, STATUSES, Record

RESULT = "result.json"
SWEEP = "sweep.json"
SWEEP_TABLE = "sweep.csv"
REPORT = "report.html"
_TABLE_NAME = re.compile(r"[\w-]+")
_NUMBER = (int, float, type(None))
_TYPES: dict[str, Any] = {"study": str, "kind": str, "status": str, "seed": int, "objective": _NUMBER, "limits": list}
_LIMIT_NUMBERS = ("limit", "probability", "index", "achieved", "lower_bound", "runs")


def manifest(frames: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """What `details["tables"]` says of each table, so that a damaged file is noticed."""
    return {
        name: {"rows": len(frame), "columns": list(frame.columns), "text": tables.text_columns(frame)}
        for name, frame in frames.items()
    }


def write(record: Record, folder: Path, outdated: Iterable[str] = ()) -> None:
    """Write the tables, then result.json, whose presence marks the folder as finished.

    If any file cannot be written, an earlier result there stays whole. Otherwise its report and its other tables go,
    and so do the files named as `outdated`.
    """
    contents = {folder / f"{name}.csv": tables.to_csv(frame) for name, frame in record.tables.items()}
    stale = [folder / name for name in (REPORT, *outdated)]
    stale += [path for path in stored_tables(folder) if path not in contents]
    write_together(contents | {folder / RESULT: record.to_json() + "\n"}, stale)


def stored_tables(folder: Path) -> list[Path]:
    """The tables that the result in a folder lists, if there is one that can be read."""
    try:
        names = json.loads((folder / RESULT).read_bytes())["details"]["tables"]
        return [folder / f"{name}.csv" for name in names if _TABLE_NAME.fullmatch(name)]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return []


def read(path: str | Path) -> dict[str, Any]:
    """Return a Record's fields from a result folder, or from the result.json in one."""
    path = Path(path)
    folder = path.parent if path.name == RESULT else path
    if (folder / SWEEP).is_file() and not (folder / RESULT).is_file():
        raise InputError(f"{folder} holds a sweep, not one result. Name the folder of one of its values, inside it.")
    if not (folder / RESULT).is_file():
        unfinished = folder.is_dir() and any(folder.glob("*checkpoint*"))
        cure = "Its run is unfinished: finish it with --resume." if unfinished else "Name a folder that sdc run wrote."
        raise InputError(f"There is no {RESULT} in {folder}. {cure}")
    file = folder / RESULT
    try:
        data = json.loads(file.read_bytes(), parse_constant=_refuse)
        if isinstance(data["format"], int) and data["format"] > FORMAT:
            raise InputError(f"{file} has format {data['format']}, from a newer sdc than this one. Upgrade sdc.")
        _check(data)
        frames = {}
        for name, entry in data["details"]["tables"].items():
            if not _TABLE_NAME.fullmatch(name):
                raise ValueError(f"{name!r} is no name of a table")
            file = folder / f"{name}.csv"
            frames[name] = _table(file.read_bytes(), entry)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "strerror", None) or error
        raise InputError(f"{file} is damaged ({cause}). Restore it from a copy, or run the study again.") from None
    return {name: data[name] for name in JSON_FIELDS} | {"tables": frames, "folder": folder}


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}")


def _check(data: dict[str, Any]) -> None:
    for name in JSON_FIELDS:
        if not isinstance(data[name], int if name == "format" else _TYPES.get(name, dict)):
            raise ValueError(f"{name!r} has the wrong type")
    numbers = [*data["costs"].values(), *data["timing"].values()]
    numbers += [row[name] for row in data["limits"] for name in _LIMIT_NUMBERS]
    if data["status"] not in STATUSES or not all(isinstance(number, _NUMBER) for number in numbers):
        raise ValueError("its status, costs or limits are not as sdc writes them")


def _table(content: bytes, entry: Mapping[str, Any]) -> pd.DataFrame:
    shape = (
        f"it should have a header and {entry['rows']} whole rows of {len(entry['columns'])} columns, in UTF-8 with "
        "commas; a spreadsheet may have saved over it"
    )
    try:
        frame = tables.from_csv(content, entry["text"])
    except (ValueError, KeyError):
        raise ValueError(shape) from None
    if not content.endswith(b"\n") or len(frame) != entry["rows"] or list(frame.columns) != entry["columns"]:
        raise ValueError(shape)
    if len(frame) and (stray := set(tables.text_columns(frame)) - set(entry["text"])):
        raise ValueError(f"the column {min(stray)!r} should hold numbers")
    return frame

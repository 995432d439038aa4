"""A result's controller for use outside sdc: as Python, C, an FMU or a loop sheet.

sdc knows no controller. `kinds` says how it finds the code of each, and `controllers/operation.py` what all exported
code does about read-back, manual mode and bad readings.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.reports.export import c, fmu, python, sheet
from sdc.reports.export.python import source as source
from sdc.reports.saving import is_blank_or_marked, save
from sdc.storage.record import Record

SUFFIXES = {"python": ".py", "c": ".c", "fmu": ".fmu", "csv": ".csv"}


def format_named_by(path: Path) -> str | None:
    """The format that a file's suffix stands for, if any."""
    return next((format for format, suffix in SUFFIXES.items() if path.suffix.lower() == suffix), None)


def check_format(format: Any) -> str:
    return checks.known(format.lower() if isinstance(format, str) else format, SUFFIXES, "format")


def write(record: Record, path: Path, format: str, spans: Mapping[str, Any] | None = None) -> list[str]:
    """Write the file, and return what to warn of. Nothing is written unless all of it can be."""
    format = check_format(format)
    if spans and format != "csv":
        raise InputError(f"Only the loop sheet, of the format csv, has a use for spans. Drop them for {format}.")
    warnings = []
    if record.status in ("infeasible", "unverified"):
        warnings.append(f"this design is {record.status}. It is not shown to keep its limits.")
    content: str | bytes
    if format == "python":
        content = python.source(record)
    elif format == "c":
        content = c.source(record, c.controllers_of(record, format))
    elif format == "fmu":
        content = fmu.archive(record, path.stem, warnings)
    else:
        content = sheet.text(record, spans or {}, warnings)
    save(path, content, _is_an_export)
    return warnings


def _is_an_export(path: Path) -> bool:
    return is_blank_or_marked(path, python.MARK, c.MARK, sheet.MARK) or fmu.is_ours(path)

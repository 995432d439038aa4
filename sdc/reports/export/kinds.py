"""The code that exports each kind of controller.

The entry-point group `sdc.exports` names a kind's standalone module, whose text is the Python export. A kind that goes
into other formats has more modules beside that one:

| Module | Holds |
|---|---|
| `export_c` | `TYPES` and `CODE`, its C files; `Reference(numbers)`, the same law in Python; and `translate` |
| `export_csv` | `loops(numbers)`, the rows of the loop sheet |
"""

from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from sdc.errors import InputError
from sdc.reports import cases
from sdc.reports.formatting import listed
from sdc.storage.record import Record

#: For each format but Python, the module that it needs, and what it is called in a message.
COMPANIONS = {"c": ("export_c", "C"), "fmu": ("export_c", "an FMU"), "csv": ("export_csv", "a loop sheet")}


def controller_of(record: Record) -> dict[str, Any]:
    """The result's controller, if it has one that can be exported."""
    where = record.folder or record.study
    controller = record.details.get("controller")
    if record.kind != "codesign":
        raise InputError(
            f"Export hands over the MPC or PID loops of an sdc.Codesign, and {where} holds a study of the kind "
            f"{record.kind!r}, which has none. Its design is in decisions.csv."
        )
    if not controller:
        raise InputError(f"{where} holds no controller, since no design could be simulated. Its report says why.")
    if controller["kind"] == "none":
        raise InputError(
            f"{where} holds no controller, since its study has controller=None. Its design is in decisions.csv."
        )
    if controller["kind"] not in (kinds := entry_points(group="sdc.exports").names) or not controller["numbers"]:
        raise InputError(
            f"The controller {controller['kind']!r} of {where} cannot be exported: only {listed(sorted(kinds))} can. "
            "A package adds one, as Python, through the entry-point group sdc.exports."
        )
    return controller


def each_case(record: Record) -> dict[str | None, Record]:
    """The record of each operating case by its name, or under None that of a study without cases."""
    return {case: cases.alone(record, case) for case in cases.stated(record)} or {None: record}


def standalone(kind: str) -> str:
    """The name of a kind's standalone module."""
    return entry_points(group="sdc.exports")[kind].module


def text_of(module: str) -> str:
    """A module's text. Importing it would load do-mpc for nothing."""
    try:
        spec = find_spec(module)
    except ModuleNotFoundError:
        spec = None
    if spec is None or spec.origin is None:
        raise InputError(f"The module {module}, which exports this controller, is missing. Install its package again.")
    return Path(spec.origin).read_text(encoding="utf-8")


def companion(record: Record, format: str) -> ModuleType:
    """The module that puts the result's controller into this format."""
    kind = controller_of(record)["kind"]
    if name := _companion_name(kind, format):
        return import_module(name)
    others = ["python", *(other for other in COMPANIONS if _companion_name(kind, other))]
    holds = "PID loops" if format == "csv" else "PID loops or a linear MPC"
    raise InputError(
        f"The controller {kind!r} of {record.folder or record.study} cannot be exported as {COMPANIONS[format][1]}, "
        f"which holds only {holds}. Choose a format that holds it: {', '.join(others)}."
    )


def _companion_name(kind: str, format: str) -> str | None:
    package = standalone(kind).rpartition(".")[0]
    name = f"{package}.{COMPANIONS[format][0]}"
    try:
        return name if package and find_spec(name) else None
    except ModuleNotFoundError:
        return None

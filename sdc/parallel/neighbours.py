"""The user's own modules, which travel with a task since a cluster's workers have no copy of them.

A module may be imported at the top of a study file, within `study()`, or within a cost that only a worker will call.
So the study's folder is remembered, and its modules are looked for when a task is packed.
"""

import dis
import io
import operator
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from sdc import namesakes
from sdc.parallel.backend import SharingPickler

_FOLDERS: set[Path] = set()


def send_by_value(folder: Path) -> None:
    """Have the modules and packages that come from `folder` pickled whole."""
    _FOLDERS.add(folder)
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None)
        if isinstance(file, str) and file.startswith(str(folder)) and Path(file) in _list_places(folder, name):
            cloudpickle.register_pickle_by_value(module)


def self_contained(task: Any, shared: Sequence[Any] = ()) -> bytes:
    """Pickle a task with the modules beside the user's script, and with any that a worker would take for ours."""
    if script := getattr(sys.modules["__main__"], "__file__", None):
        _FOLDERS.add(Path(script).resolve().parent)
    _register_neighbours()
    guests = namesakes.guests()
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in (*namesakes.imported(), *guests) if module.__name__ not in registered]
    content = io.BytesIO()
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler = _Pickler(content, shared, guests)
        pickler.dump(_Call(_install, task, _Listed(pickler.late_modules)))
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


class _Pickler(SharingPickler):
    """Gathers in `late_modules`, with their names, the user's modules that the pickled functions import when called."""

    def __init__(self, file: io.BytesIO, shared: Sequence[Any], guests: list[ModuleType]) -> None:
        super().__init__(file, shared)
        self._guests = guests
        self.late_modules: list[tuple[str, ModuleType]] = []

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, ModuleType) and thing in self._guests:
            return _guest, (thing.__name__, {k: v for k, v in vars(thing).items() if k != "__builtins__"})
        reduced = super().reducer_override(thing)
        if isinstance(thing, FunctionType) and reduced is not NotImplemented:
            for name in _find_imports(thing.__code__, thing.__globals__.get("__package__") or ""):
                self._take_along(name)
        return reduced

    def _take_along(self, name: str) -> None:
        top = name.partition(".")[0]
        if not any(place.is_file() for folder in _FOLDERS for place in _list_places(folder, top)):
            return
        try:
            import_module(name)
        except ImportError:  # the name is a module's member, or the function will meet the same error itself
            return
        _register_neighbours()
        if top in cloudpickle.list_registry_pickle_by_value():
            family = [entry for entry in sys.modules.items() if entry[0].partition(".")[0] == top]
            self.late_modules += [entry for entry in family if entry not in self.late_modules]


class _Call:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._call = (function, arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


class _Listed:
    """Is unpickled as a list that may grow while it is pickled: each entry is pickled before the next is looked for."""

    def __init__(self, entries: list[Any], start: int = 0) -> None:
        self._entries = entries
        self._start = start

    def __reduce__(self) -> tuple[Any, ...]:
        found = self._entries[self._start :]
        return (operator.add, (found, _Listed(self._entries, len(self._entries)))) if found else (list, ())


def _register_neighbours() -> None:
    for folder in list(_FOLDERS):
        send_by_value(folder)


def _list_places(folder: Path, name: str) -> list[Path]:
    """Where a module of the user's would lie."""
    if "." in name or name in ("sdc", *namesakes.NAMES):
        return []
    return [folder / f"{name}.py", folder / name / "__init__.py"]


def _find_imports(code: CodeType, package: str) -> Iterator[str]:
    """The full names of what a function in `package` may import, also in the functions within it."""
    arguments: list[Any] = []
    module = ""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            level = arguments[-2]
            above = package.rsplit(".", level - 1)[0] if level else ""
            module = f"{above}.{instruction.argval}".strip(".")
            yield module
        elif instruction.opname == "IMPORT_FROM":
            yield f"{module}.{instruction.argval}"
        elif isinstance(instruction.argval, CodeType):
            yield from _find_imports(instruction.argval, package)
        if instruction.opname != "EXTENDED_ARG":
            arguments.append(instruction.argval)


def _install(task: Any, modules: list[tuple[str, ModuleType]]) -> Any:
    """On a worker, put the modules where the task's own imports will find them."""
    sys.modules.update(modules)
    return task


def _guest(name: str, members: dict[str, Any]) -> ModuleType:
    """Rebuild the user's `plants.mine`, as the attribute of our `plants` that importing it would have set."""
    package, _, child = name.partition(".")
    module = ModuleType(name)
    vars(module).update(members)
    setattr(import_module(package), child, module)
    return module

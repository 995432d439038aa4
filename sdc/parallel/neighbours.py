"""The user's own modules, which travel with a task since a cluster's workers have no copy of them."""

import io
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from sdc import namesakes


def send_by_value(folder: Path) -> None:
    """Have the modules and packages that were imported from `folder` pickled whole."""
    for name, module in list(sys.modules.items()):
        beside = (str(folder / f"{name}.py"), str(folder / name / "__init__.py"))
        if getattr(module, "__file__", None) in beside and name not in ("sdc", *namesakes.NAMES):
            cloudpickle.register_pickle_by_value(module)


def self_contained(task: Any) -> bytes:
    """Pickle a task with the modules beside the user's script, and with any that a worker would take for ours."""
    if script := getattr(sys.modules["__main__"], "__file__", None):
        send_by_value(Path(script).resolve().parent)
    guests = namesakes.guests()
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in (*namesakes.imported(), *guests) if module.__name__ not in registered]

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, ModuleType) and thing in guests:
                return _guest, (thing.__name__, {k: v for k, v in vars(thing).items() if k != "__builtins__"})
            return super().reducer_override(thing)

    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(content := io.BytesIO()).dump(task)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


def _guest(name: str, members: dict[str, Any]) -> ModuleType:
    """Rebuild the user's `plants.mine`, as the attribute of our `plants` that importing it would have set."""
    module, (package, _, child) = ModuleType(name), name.partition(".")
    vars(module).update(members)
    setattr(import_module(package), child, module)
    return module

"""Exports that load on first use."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from sdc.namesakes import refuse_hiding


def lazy_exports(package: str, **modules: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__all__`, `__getattr__` and `__dir__`, given the submodule that defines each name."""

    def attribute(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        refuse_hiding(package, name)
        return getattr(import_module(f"{package}.{modules[name]}"), name)

    return sorted(modules), attribute, lambda: sorted(modules)

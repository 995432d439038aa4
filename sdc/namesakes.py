"""A user's own `controllers`, `plants` or `experiments`, which share their names with packages that sdc installs.

Python imports one package of each name. Left alone, it hides a user's folder that has no `__init__.py` behind ours, and
ours behind any other file or folder of theirs. So importing sdc adds a finder for these three names alone:

| The user has | Their modules | Ours |
|---|---|---|
| a folder without `__init__.py` | are imported through our package | are imported; a name that both have is refused |
| a file, or a folder with `__init__.py` | are imported | are refused |

A refusal is one message, which names the user's file.
"""

import pkgutil
import runpy
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from sdc.errors import InputError

NAMES = ("controllers", "plants", "experiments")
#: The folder that holds sdc and the three packages.
ROOT = Path(__file__).resolve().parents[1]


class NameClashError(InputError, ImportError):
    """An import that could mean the user's module or ours, or that means ours and would get theirs."""


def watch() -> None:
    """Add the finder, and let it see imports from a user's module that was imported before sdc."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
    for module in imported():
        vars(module).setdefault("__path__", [])


def imported() -> list[ModuleType]:
    """The user's modules that hold one of the three names in this process."""
    return [module for name in NAMES if (module := sys.modules.get(name)) and not _is_ours(module)]


def guests() -> list[ModuleType]:
    """The user's modules that have been imported through one of our packages."""
    ours = [name for name in NAMES if name in sys.modules and _is_ours(sys.modules[name])]
    children = [(name.rpartition(".")[0], module) for name, module in list(sys.modules.items())]
    return [module for package, module in children if package in ours and not _lies_in(ROOT / package, module)]


def refuse_hiding(package: str, name: str) -> None:
    """Raise if our package's `name` would be taken for a module of the user's."""
    if package in NAMES and (theirs := _theirs(package, name)):
        raise NameClashError(
            f"Your {_place(theirs)} has the same name as {package}.{name}, which comes with sdc, so an import could "
            f"mean either. Rename yours or its folder, for example to my_{package}, and change your imports to match."
        )


def explain(error: BaseException) -> str | None:
    """The message for `plants.name`, where that is ours and `plants` is the user's, or theirs and off the path."""
    if isinstance(error, ModuleNotFoundError):
        package, _, name = (error.name or "").partition(".")
        spec = PathFinder.find_spec(name, [str(Path.cwd() / package)]) if package in NAMES and name else None
        if spec and _holds_code(spec) and "." not in name:
            return (
                f"Your {_place(spec)} is not beside the study, so {package}.{name} was looked for in the package "
                "that comes with sdc. Use `python -m sdc` in place of `sdc`, which also looks in the current folder."
            )
    if isinstance(error, AttributeError) and any(error.obj is module for module in imported()):
        module: Any = error.obj
        if _bundled(module.__name__, error.name or ""):
            return _hidden(module, error.name or "")
    return None


def leave_working_directory() -> None:
    """Take a working directory that holds a namesake off the path, where `python -m sdc` puts it and `sdc` does not.

    This is for commands that run no file of the user's.
    """
    here = Path.cwd().resolve()
    if not _holds_sdc(here) and any(PathFinder.find_spec(name, [str(here)]) for name in NAMES):
        sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != here]


class _Finder:
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package not in NAMES or "." in name:
            return None
        if not name:
            return _package(package)
        parent = sys.modules.get(package)
        if parent is None:
            return None
        if not _is_ours(parent):
            if not _holds_code(PathFinder.find_spec(fullname, path)) and _bundled(package, name):
                raise NameClashError(_hidden(parent, name))
            return None
        if PathFinder.find_spec(fullname, path):
            refuse_hiding(package, name)
            return None
        return _theirs(package, name)


def _package(name: str) -> ModuleSpec | None:
    spec = PathFinder.find_spec(name)
    if spec is None or spec.origin is None:  # an editable install would lose to a folder without __init__.py
        return PathFinder.find_spec(name, [str(ROOT)])
    if spec.submodule_search_locations is None:  # as an empty package, a file has the finder asked for what it lacks
        spec.submodule_search_locations = []
    return spec


def _is_ours(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return file is not None and Path(file).resolve() == ROOT / module.__name__ / "__init__.py"


def _lies_in(folder: Path, module: ModuleType) -> bool:
    return module.__spec__ is not None and Path(_place(module.__spec__)).resolve().is_relative_to(folder)


def _holds_sdc(folder: Path) -> bool:
    """Whether the three names in a folder are ours, or those of another copy of sdc."""
    return (folder / "sdc" / "version.py").is_file()


def _theirs(package: str, name: str) -> ModuleSpec | None:
    folders = [Path(entry, package) for entry in sys.path]
    theirs = [str(folder.resolve()) for folder in folders if folder.is_dir() and not _holds_sdc(folder.parent)]
    spec = PathFinder.find_spec(f"{package}.{name}", theirs)
    return spec if _holds_code(spec) else None


def _holds_code(spec: ModuleSpec | None) -> bool:
    """A folder of data or results is no module, though Python would import it."""
    return spec is not None and (spec.origin is not None or any(Path(_place(spec)).rglob("*.py")))


def _place(spec: ModuleSpec) -> str:
    return next(iter(spec.submodule_search_locations or ()), spec.origin or spec.name)


def _bundled(package: str, name: str) -> bool:
    """Whether our package has this module or export. Running its `__init__.py` imports none of them."""
    modules = [module.name for module in pkgutil.iter_modules([str(ROOT / package)])]
    return name in modules or name in runpy.run_path(str(ROOT / package / "__init__.py")).get("__all__", ())


def _hidden(module: ModuleType, name: str) -> str:
    package, place = module.__name__, _place(module.__spec__) if module.__spec__ else module.__name__
    return (
        f"Your {place} hides the package {package!r} that comes with sdc, so {package}.{name} cannot be imported. "
        f"Rename yours, for example to my_{Path(place).name}, and change your imports to match."
    )

"""Finding a Modelica class by name: in the files given, beside them, and on MODELICAPATH.

A class within another reads that one's constants and parameters, whose values depend on how it was reached: through
`package Oil = Fluid(density=850)`, say, or through one component of several. So a class can be `hosted`: it is then
a copy that knows the component, or the extending class, that has those values.
"""

import copy
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pymoca import ast

from sdc import checks
from sdc.errors import InputError
from sdc.model.importing.modelica import limits
from sdc.model.importing.modelica.parsing import parse

BUILT_IN = ("Real", "Integer", "Boolean", "String")


def refused(what: str, cure: str = "Write it with plain equations.") -> InputError:
    return InputError(f"The Modelica model uses {what}, which sdc cannot import. {cure}")


def load(paths: Sequence[Path]) -> Any:
    """The root of all classes. Files that are not named here are only read once a name leads to them."""
    root = ast.Class(name="", type="package")
    root.folders = []
    for path in paths:
        if path.is_dir() and not (path / "package.mo").is_file():
            root.folders.append(path)
            continue
        path = path / "package.mo" if path.is_dir() else path
        within, classes = parse(path)
        above = path.resolve().parents
        root.folders.append(above[min(len(within) + (path.name == "package.mo"), len(above) - 1)])
        package = root
        for name in within:
            package = member(package, name) or _adopt(package, ast.Class(name=name, type="package"))
        for each in classes.values():
            _adopt(package, each, path)
    root.folders += [Path(folder) for folder in os.environ.get("MODELICAPATH", "").split(os.pathsep) if folder]
    return root


def model(root: Any, name: str) -> Any:
    """The class to import. The name of the package around it may be left out, if that leaves no doubt."""
    if found := _descend(root, name.split(".")):
        return found
    known = {full_name(each): each for each in _all(root) if each.type in ("model", "block", "class")}
    ending = [full for full in known if full.endswith(f".{name}")]
    return known[ending[0] if len(ending) == 1 else checks.known(name, known, "Modelica model")]


def full_name(cls: Any) -> str:
    return f"{full_name(cls.parent)}.{cls.name}".lstrip(".") if cls.parent is not None else ""


def member(cls: Any, name: str, inherited: bool = True) -> Any:
    """The class of this name within a class, or None."""
    if name not in cls.classes:
        for folder in getattr(cls, "folders", ()) if name.isidentifier() else ():
            versions = sorted(folder.glob(f"{name} [0-9]*/package.mo"))  # as in "Modelica 4.0.0"
            for path in (folder / f"{name}.mo", folder / name / "package.mo", *versions[::-1]):
                if path.is_file() and name not in cls.classes and (found := parse(path)[1].get(name)):
                    _adopt(cls, found, path)
    if name in cls.classes and cls.classes[name].parent is not cls:
        _adopt(cls, hosted(cls.classes[name], None))
    if name in cls.classes or not inherited:
        return cls.classes.get(name)
    return next((found for base in _bases(cls) if (found := member(hosted(base, host(cls)), name))), None)


def hosted(cls: Any, holder: Any) -> Any:
    """A copy of a class, in whose text a variable means that of `holder`: a component, or a class that extends it."""
    twin = copy.copy(cls)
    twin.classes, twin.host = dict(cls.classes), holder
    return twin


def host(cls: Any) -> Any:
    return getattr(cls, "host", None) or cls


def declares(cls: Any, name: str) -> bool:
    """Whether a class has a component of this name, of its own or by inheritance."""
    return name in cls.symbols or any(declares(base, name) for base in _bases(cls))


def locate(cls: Any, name: str, inherited: bool = True) -> tuple[Any, tuple[str, ...]] | None:
    """Where a name in the text of `cls` leads: a class to start from, and the names to follow from there."""
    root = cls
    while root.parent is not None:
        root = root.parent
    while cls is not None:
        if not name:  # a leading dot
            return root, ()
        if member(cls, name, inherited) or name in cls.symbols or (inherited and declares(cls, name)):
            return cls, (name,)
        if (imported := cls.imports.get(name)) is not None:
            return root, tuple((imported.components[0] if hasattr(imported, "components") else imported).to_tuple())
        for package in cls.imports["*"].components if "*" in cls.imports else ():
            found = _descend(root, package.to_tuple())
            if found and (member(found, name) or declares(found, name)):
                return found, (name,)
        cls, inherited = cls.parent, True
    return None


def find(cls: Any, names: Sequence[str], inherited: bool = True) -> Any:
    """The class that a dotted name in the text of `cls` stands for. A built-in type is its own name."""
    if len(names) == 1 and names[0] in BUILT_IN:
        return names[0]
    place = locate(cls, names[0], inherited)
    if place and (found := _descend(place[0], (*place[1], *names[1:]))):
        return found
    raise unknown(cls, names)


def base(cls: Any, clause: Any) -> Any:
    """The class that an extends clause names."""
    limits.count_step()
    if clause.is_class_extends:
        raise refused(f"'class extends' in {full_name(cls)}")
    if changed := [name for name, each in cls.classes.items() if getattr(each, "redeclared", False)]:
        raise refused(f"a redeclaration of the class {changed[0]}", "Redeclare the components instead.")
    return find(cls, clause.component.to_tuple(), inherited=False)


def unknown(cls: Any, names: Sequence[str]) -> InputError:
    """The error for a name that leads nowhere, which is mostly a library's."""
    place, root = locate(cls, names[0], inherited=False), locate(cls, "")
    assert root is not None
    path, scope = [*(place[1] if place else names[:1]), *names[1:]], cls
    while not place and len(path) == 1 and scope is not None:  # it may come from `import Library.*`
        for package in scope.imports["*"].components if "*" in scope.imports else ():
            path = path if _descend(root[0], package.to_tuple()) else [*package.to_tuple(), names[0]]
        scope = scope.parent
    if len(path) > 1 and (not place or place[0] is root[0]) and not member(root[0], path[0]):
        standard = " The Modelica Standard Library does not come with pymoca." if path[0] == "Modelica" else ""
        return InputError(
            f"{full_name(cls)} uses {'.'.join(path)}, and the library {path[0]!r} was not found.{standard} Add its "
            "file or folder to path=, as a list, or to MODELICAPATH, or define what you need of it in your own file."
        )
    return InputError(f"{full_name(cls)} uses {'.'.join(names)!r}, which is not declared. Check its spelling.")


def _bases(cls: Any) -> Iterator[Any]:
    return (found for clause in cls.extends if not isinstance(found := base(cls, clause), str))


def _descend(cls: Any, names: Sequence[str]) -> Any:
    for name in names:
        cls = cls and member(cls, name)
    return cls


def _adopt(parent: Any, cls: Any, path: Path | None = None) -> Any:
    cls.parent, parent.classes[cls.name] = parent, cls
    if path is not None and path.name == "package.mo":
        cls.folders = [path.parent]
    return cls


def _all(cls: Any) -> Iterator[Any]:
    for each in cls.classes.values():
        yield each
        yield from _all(each)

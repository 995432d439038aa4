"""Finding a Modelica class by name: in the files given, beside them, and on MODELICAPATH.

A class within another reads that one's constants and parameters, whose values depend on how it was reached: through
`package Oil = Fluid(density=850)`, say, or through one component of several. So a class can be `hosted`: it is then
a copy that knows the component, or the extending class, that has those values. It also knows which of its classes were
`replaced` or modified on the way there, so that the originals never stand in for them.
"""

import copy
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sdc import checks
from sdc.model.importing.modelica import limits
from sdc.model.importing.modelica.parsing import parse
from sdc.model.importing.modelica.productions import NO_REDECLARED_CLASSES, PREDEFINED
from sdc.model.importing.modelica.refusals import NO_EVENTS, BeyondSubset, Refusal, located
from sdc.model.importing.modelica.syntax import Class, Extends

ASSERTION_LEVELS = ("warning", "error")
STATE_SELECTIONS = ("never", "avoid", "default", "prefer", "always")

#: Searched last. It has the Standard Library's constants and elementary functions, for users who lack that library.
_STAND_IN = Path(__file__).with_name("standard")
_ONLY_STAND_IN = " The Modelica Standard Library does not come with sdc, apart from Constants and elementary Math."
_PREDEFINED_ENUMERATIONS = {"AssertionLevel": ASSERTION_LEVELS, "StateSelect": STATE_SELECTIONS}
_PREDEFINED_BEYOND = {
    "ExternalObject": ("an ExternalObject, as the Standard Library's tables do", "Add a table with plant.table()."),
    "Clock": ("events: a Clock", NO_EVENTS),
    "Connections": ("overconstrained connections (Connections.root, branch and the like)", ""),
}


class MissingLibrary(BeyondSubset):
    def describe(self, model: str) -> str:
        return Refusal.describe(self, model)


def load(paths: Sequence[Path]) -> Class:
    """The root of all classes. Files that are not named here are only read once a name leads to them."""
    root = Class("", "package")
    for name, literals in _PREDEFINED_ENUMERATIONS.items():
        _adopt(root, Class(name, "type", literals=literals))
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
            package = member(package, name) or _adopt(package, Class(name, "package"))
        for each in classes.values():
            _adopt(package, each, path)
    root.folders += [Path(folder) for folder in os.environ.get("MODELICAPATH", "").split(os.pathsep) if folder]
    root.folders.append(_STAND_IN)
    return root


def model(root: Class, name: str) -> Class:
    """The class to import. The name of the package around it may be left out, if that leaves no doubt."""
    if found := _descend(root, name.split(".")):
        return found
    known = {full_name(each): each for each in _all(root) if each.kind in ("model", "block", "class")}
    ending = [full for full in known if full.endswith(f".{name}")]
    return _descend(root, (ending[0] if len(ending) == 1 else checks.known(name, known, "Modelica model")).split("."))


def full_name(cls: Class) -> str:
    return f"{full_name(cls.parent)}.{cls.name}".lstrip(".") if cls.parent is not None else ""


def member(cls: Class, name: str, inherited: bool = True) -> Any:
    """The class of this name within a class, or None."""
    if name not in cls.classes:
        _read_beside(cls, name)
    if name not in cls.classes:
        return next((found for each in _bases(cls) if (found := member(each, name))), None) if inherited else None
    if name in cls.replaced:
        raise BeyondSubset(f"a redeclaration of the class {name}, or a modifier on it", NO_REDECLARED_CLASSES)
    if flaw := cls.classes[name].flaw:
        del flaw.places[1:]
        raise flaw
    if cls.classes[name].parent is not cls:
        _adopt(cls, hosted(cls.classes[name], None))
    return cls.classes[name]


def hosted(cls: Class, holder: Any) -> Class:
    """A copy of a class, in whose text a variable means that of `holder`: a component, or a class that extends it."""
    twin = copy.copy(cls)
    twin.classes = dict(cls.classes)
    twin.bases = {}
    twin.host = holder
    return twin


def host(cls: Class) -> Any:
    return cls.host or cls


def declares(cls: Class, name: str) -> bool:
    """Whether a class has a component or a literal of this name, of its own or by inheritance."""
    return name in cls.components or name in (cls.literals or ()) or any(declares(each, name) for each in _bases(cls))


def is_protected(cls: Class, name: str) -> bool:
    if own := cls.components.get(name) or cls.classes.get(name):
        return "protected" in own.prefixes
    for clause in cls.extends:
        if not isinstance(found := base(cls, clause), str) and (declares(found, name) or member(found, name)):
            return "protected" in clause.prefixes or is_protected(found, name)
    return False


def locate(cls: Class, name: str, inherited: bool = True) -> tuple[Class, tuple[str, ...]] | None:
    """Where a name in the text of `cls` leads: a class to start from, and the names to follow from there."""
    root = _root(cls)
    if not name:  # a leading dot
        return root, ()
    while cls is not None:
        if member(cls, name, inherited) or name in cls.components or (inherited and declares(cls, name)):
            return cls, (name,)
        if name in cls.imports:
            _check_package(_descend(root, cls.imports[name][:-1]))
            return root, cls.imports[name]
        if imported := _find_imported(cls, name):
            return imported, (name,)
        if "encapsulated" in cls.prefixes:
            return (root, (name,)) if name in _PREDEFINED_ENUMERATIONS else None
        cls = cls.parent
        inherited = True
    return None


def follow(cls: Class, names: Sequence[str], inherited: bool = True) -> tuple[Class, Sequence[str]]:
    """The last class that a dotted name in the text of `cls` passes through, and the names that are left."""
    if (start := locate(cls, names[0], inherited)) is None:
        raise unknown(cls, names)
    found = start[0]
    path = [*start[1], *names[1:]]
    for count, name in enumerate(path):
        inner = member(found, name)
        if not inner and not declares(found, name):
            raise unknown(cls, names)
        if count and is_protected(found, name):
            raise Refusal(f"{name} is protected in {found.name}, and is used from outside. Make it public.")
        if not inner:
            return found, path[count:]
        found = inner
    return found, ()


def find(cls: Class, names: Sequence[str], inherited: bool = True) -> Any:
    """The class that a dotted name in the text of `cls` stands for. A predefined type is its own name."""
    if names[-1] in PREDEFINED and not any(names[:-1]):
        return names[-1]
    found, left = follow(cls, names, inherited)
    if len(left) > 1:
        raise BeyondSubset(f"{'.'.join(names)}, a function or class reached through a component", "Name its package.")
    if left:
        raise Refusal(f"{'.'.join(names)} is a component, and is used as a class or a function.")
    return found


def base(cls: Class, clause: Extends) -> Any:
    """The class that an extends clause names, for the same host, and without the classes that are changed here."""
    limits.count_step()
    if id(clause) not in cls.bases:
        cls.bases[id(clause)] = _find_base(cls, clause)
    return cls.bases[id(clause)]


def _find_base(cls: Class, clause: Extends) -> Any:
    with located(clause.place):
        found = find(cls, clause.type.words, inherited=False)
    if isinstance(found, str):
        return found
    found = hosted(found, host(cls))
    modified = {argument.name.words[0] for argument in clause.modification.arguments}
    redeclared = {name for name, each in cls.classes.items() if "redeclare" in each.prefixes}
    found.replaced = cls.replaced | modified | redeclared
    return found


def unknown(cls: Class, names: Sequence[str]) -> Refusal:
    """The error for a name that leads nowhere, which is mostly a library's."""
    start = locate(cls, names[0], inherited=False)
    root = _root(cls)
    path = [*(start[1] if start else names[:1]), *names[1:]]
    if path[0] in _PREDEFINED_BEYOND:
        return BeyondSubset(*_PREDEFINED_BEYOND[path[0]])
    scope = cls
    while not start and len(path) == 1 and scope is not None:  # it may come from `import Library.*`
        for package in scope.wildcards:
            path = path if _descend(root, package) else [*package, names[0]]
        scope = scope.parent
    if len(path) > 1 and (not start or start[0] is root) and _lacks_library(root, path[0]):
        standard = _ONLY_STAND_IN if path[0] == "Modelica" else ""
        return MissingLibrary(
            f"{full_name(cls)} uses {'.'.join(path)}, and the library {path[0]!r} was not found.{standard} Add its "
            "file or folder to path=, as a list, or to MODELICAPATH, or define what you need of it in your own file."
        )
    version = ", and the library's version" if len(path) > 2 and (not start or start[0] is root) else ""
    return Refusal(f"{full_name(cls)} uses {'.'.join(names)!r}, which is not declared. Check its spelling{version}.")


def _lacks_library(root: Class, name: str) -> bool:
    library = member(root, name)
    return library is None or (library.place is not None and library.place.file.parent == _STAND_IN)


def _find_imported(cls: Class, name: str) -> Class | None:
    """The package from which `import Package.*` brings a name."""
    found = []
    for path in dict.fromkeys(cls.wildcards):
        package = _descend(_root(cls), path)
        if package and (member(package, name) or declares(package, name)) and not is_protected(package, name):
            _check_package(package)
            found.append(package)
    if len(found) > 1:
        raise Refusal(f"{name} is imported from both {found[0].name} and {found[1].name}. Write its full name.")
    return found[0] if found else None


def _check_package(cls: Class | None) -> None:
    if cls is not None and cls.kind not in ("package", "type"):
        raise Refusal(f"{cls.name} is a {cls.kind}, and only a package can be imported from. Write the full name.")


def _read_beside(cls: Class, name: str) -> None:
    """Read a class of a package that is stored as a folder."""
    for folder in cls.folders if name.isidentifier() else ():
        versions = sorted(folder.glob(f"{name} [0-9]*/package.mo"))  # as in "Modelica 4.0.0"
        for path in (folder / f"{name}.mo", folder / name / "package.mo", *versions[::-1]):
            if path.is_file() and (found := _parse_once(cls, path).get(name)):
                _adopt(cls, hosted(found, None), path)
                return


def _parse_once(cls: Class, path: Path) -> dict[str, Class]:
    files = _root(cls).files
    if path not in files:
        files[path] = parse(path)[1]
    return files[path]


def _root(cls: Class) -> Class:
    while cls.parent is not None:
        cls = cls.parent
    return cls


def _bases(cls: Class) -> Iterator[Class]:
    return (found for clause in cls.extends if not isinstance(found := base(cls, clause), str))


def _descend(cls: Any, names: Sequence[str]) -> Any:
    for name in names:
        cls = cls and member(cls, name)
    return cls


def _adopt(parent: Class, cls: Class, path: Path | None = None) -> Class:
    cls.parent = parent
    parent.classes[cls.name] = cls
    if path is not None and path.name == "package.mo":
        cls.folders = [path.parent]
    return cls


def _all(cls: Class) -> Iterator[Class]:
    for each in cls.classes.values():
        yield each
        yield from _all(each)

"""The installed studies, read without importing them."""

import ast
from importlib.machinery import PathFinder
from importlib.metadata import EntryPoint
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from sdc.namesakes import NAMES, ROOT
from sdc.studies.sources import installed

__all__ = ["entry", "installed"]


class Entry(NamedTuple):
    name: str
    summary: str
    options: list[str]


def entry(point: EntryPoint) -> Entry:
    """A study's first line and options, from its source text."""
    try:
        package, *inner = point.module.split(".")
        spec = PathFinder.find_spec(package, [str(ROOT)]) if package in NAMES else find_spec(package)
        path = Path(spec.origin or "") if spec else Path()
        if inner:
            path = path.parent.joinpath(*inner)
            path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
        tree = ast.parse(path.read_bytes())
    except (ImportError, OSError, SyntaxError, ValueError):
        return Entry(point.name, "", [])
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and node.name == (point.attr or "study"):
            summary = ast.get_docstring(node) or ast.get_docstring(tree) or ""
            return Entry(point.name, summary.partition("\n")[0], [a.arg for a in node.args.args + node.args.kwonlyargs])
    return Entry(point.name, "", [])

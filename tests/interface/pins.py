"""The public interface as lines of text. Run as a module, it adds the new ones to pinned.txt."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path
from typing import get_args

import typer

import controllers
import plants
import sdc
from sdc.cli import catalogue
from sdc.cli.main import app
from sdc.simulation.protocol import OperatingPoint
from sdc.studies.warning_codes import Code

FILE = Path(__file__).with_name("pinned.txt")
REFERENCE = Path(__file__).parents[2] / "docs" / "reference" / "python.md"
EXPORTS = [f"{package.__name__}.{name}" for package in (sdc, controllers, plants) for name in package.__all__]
#: Reached through an export, and never built by a user.
RETURNED = ("sdc.Result", "sdc.model.linear.Linear", "sdc.studies.sweeping.Sweep", "sdc.studies.comparing.Comparison")


def documented():
    """What the reference page lists, members included, by dotted name."""
    entries = re.findall(r"^::: (\S+)\n(?: +options:\n +members: \[(.*)\])?", REFERENCE.read_text("utf-8"), re.M)
    names = [
        each for name, members in entries for each in (name, *(f"{name}.{m}" for m in re.findall(r"\w+", members)))
    ]
    return {name: pkgutil.resolve_name(name) for name in names}


def parameters(thing):
    if not callable(thing) or (inspect.isclass(thing) and not inspect.isfunction(thing.__init__)):
        return []
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def _call(name, thing):
    yield name
    factories = {f.name: f.default_factory for f in getattr(thing, "__dataclass_fields__", {}).values()}
    for position, each in enumerate(parameters(thing), 1):
        if each.kind == each.VAR_KEYWORD:
            yield f"{name}: any keyword"
            continue
        factory = factories.get(each.name, dataclasses.MISSING)
        default = each.default if factory is dataclasses.MISSING else factory()
        text = f"{type(default).__name__}()" if dataclasses.is_dataclass(default) else repr(default)
        if each.kind == each.VAR_POSITIONAL:
            yield f"{name}: any number of {each.name}"
            continue
        place = "keyword" if each.kind == each.KEYWORD_ONLY else f"argument {position}"
        yield f"{name}: {place} {each.name}" + f" = {text}" * (default is not each.empty)


def _python():
    for name, thing in documented().items():
        short = re.sub(r"^sdc\.([a-z]+\.)+(?=[A-Z])", "", name)  # where a private class lives is no promise
        if name in RETURNED:
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            public = [field.name for field in fields if not field.name.startswith("_")]
            yield from [short, *(f"{short}: attribute {name}" for name in public)]
        else:
            yield from _call(short, thing)


def _protocol():
    """What a controller of the user's own is given."""
    names = [field.name for field in dataclasses.fields(OperatingPoint) if not field.kw_only]
    yield from (f"OperatingPoint: attribute {name}" for name in (*names, "loads", "Bw", "Dw"))
    yield from _call("OperatingPoint.rows", OperatingPoint.rows)


def _studies():
    for name, point in catalogue.installed().items():
        if point.dist.name == "sdc-platform":
            yield f"study {name}: function {point.value}"
            yield from _call(f"study {name}", point.load())


def flags():
    """Each command's arguments and flags."""
    program = typer.main.get_command(app)
    return {"sdc": program.params} | {f"sdc {name}": command.params for name, command in program.commands.items()}


def _commands():
    for name, params in flags().items():
        yield name
        for position, each in enumerate((p for p in params if p.param_type_name == "argument"), 1):
            yield f"{name}: argument {position} {each.metavar}" + ", optional" * (not each.required)
        for each in (p for p in params if p.param_type_name == "option"):
            value = "" if each.is_flag else " VALUE" + "..." * each.multiple
            default = "" if each.is_flag or each.default is None else f" = {each.default!r}"
            yield from (f"{name}: flag {word}{value}{default}" + ", required" * each.required for word in each.opts)


def present():
    codes = [f"warning: code {code}" for code in get_args(Code)]
    return {*_python(), *_protocol(), *_studies(), *_commands(), *codes}


def pinned():
    return set(FILE.read_text("utf-8").splitlines()) if FILE.exists() else set()


if __name__ == "__main__":
    lines = sorted(pinned() | present(), key=lambda line: line.partition(":"))
    FILE.write_text("\n".join(lines) + "\n", "utf-8")

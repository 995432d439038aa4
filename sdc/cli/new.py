"""The commands `list` and `new`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from sdc import console, namesakes
from sdc.cli import catalogue
from sdc.errors import InputError


def list_studies() -> None:
    """List the installed studies and their options."""
    entries = [catalogue.entry(point) for point in catalogue.installed().values()]
    width = max((len(entry.name) for entry in entries), default=0)
    for name, summary, options in entries:
        typer.echo(f"{name:{width}}  {summary}")
        if options:
            typer.echo(f"{'':{width}}    options: {', '.join(options)}")


def new(name: Annotated[str, typer.Argument(metavar="NAME", help="The file to write; .py is added.")]) -> None:
    """Write a short study file that runs as it is."""
    path = Path(name if name.endswith(".py") else f"{name}.py")
    if path.stem in ("sdc", *namesakes.NAMES):
        raise InputError(
            f"{path} would hide the package {path.stem!r} from every study in its folder. "
            f"Choose another name, such as my_{path.stem}."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(files("sdc.cli").joinpath("new_study.txt").read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    typer.echo(f"Wrote {path}. Run it with: {console.command('sdc', 'run', path)}")

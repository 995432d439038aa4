"""The commands `report`, `compare` and `export`, which work from result folders alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdc import namesakes
from sdc.cli import options as flag
from sdc.errors import InputError
from sdc.files import write_atomically

if TYPE_CHECKING:
    from sdc.reports.page import Page

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that sdc run, evaluate or sweep wrote.")]


def report(folder: Folder, plot: flag.Plot = None, against: flag.Against = None) -> None:
    """Print a stored result's summary, and draw its report.html anew."""
    from sdc.reports import page, terminal
    from sdc.reports import sweep as sweep_report
    from sdc.storage.folder import REPORT, SWEEP
    from sdc.studies import sweep
    from sdc.studies.result import load

    with _reading(folder):
        if (folder / SWEEP).is_file():
            drawn = sweep_report.report(sweep.read(folder), plot or (), against)
            summary = terminal.text(drawn.opening)
        elif plot or against:
            raise InputError(f"--plot and --against draw the results of a sweep, and {folder} holds none.")
        else:
            result = load(folder)
            drawn, summary, folder = page.report(result), str(result), result.folder or folder
        publish(drawn, folder / REPORT)
    typer.echo(summary)


def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR DIR...", help="Results on one plant. The first is the base.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: comparison.html beside the first.")] = None,
) -> None:
    """Set results on one plant side by side, in the terminal and in HTML."""
    from sdc.studies import comparing

    with _reading(*folders):
        compared = comparing.compare(*folders)
        summary = str(compared)
        first = next(iter(compared.results.values())).folder or folders[0]
        publish(compared._page, out or first.resolve().parent / "comparison.html", "<!DOCTYPE html>")
    typer.echo(summary)


def export(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: controller.py in the folder.")] = None,
) -> None:
    """Write a result's tuned controller as a Python file that runs without sdc."""
    from sdc.reports.export import source
    from sdc.studies.result import load

    namesakes.leave_working_directory()
    with _reading(folder):
        result = load(folder)
        text = source(result)
    if result.status in ("infeasible", "unverified"):
        typer.echo(f"Warning: this design is {result.status}. It is not shown to keep its limits.", err=True)
    _write(out or (result.folder or folder) / "controller.py", text, "# A tuned controller, written by `sdc export`")


def publish(drawn: "Page", path: Path, mark: str = "") -> None:
    """Write a page, and name any figure that is missing from it. `mark` is as for `_write`."""
    from sdc.reports.page import render

    html, failures = render(drawn)
    _write(path, html, mark)
    for failure in failures:
        typer.echo(f"Warning: {failure}", err=True)


def _write(path: Path, content: str | bytes, mark: str) -> None:
    """Write a file, over an earlier one only if that is empty or starts with `mark`."""
    if path.is_dir() or (path.suffix in (".json", ".csv") and path.exists()):
        raise InputError(f"{path} is a {'folder' if path.is_dir() else 'data file'}. Name a new file with --out.")
    try:
        if mark and path.is_file() and not _replaceable(path, mark.encode()):
            raise InputError(f"{path} holds something else, which would be lost. Name a new file with --out.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not path.is_file():  # such as /dev/stdout, which must be written and not replaced
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            write_atomically(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Mend that, or choose another place.") from None
    typer.echo(f"Wrote {path}", err=True)


def _replaceable(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        start = file.read(len(mark) + 100).lstrip()
    return not start or start.startswith(mark)


@contextmanager
def _reading(*folders: Path) -> Iterator[None]:
    """Loading checks a result's frame. Damage deeper in its details shows only when they are used."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"The result in {' or '.join(map(str, folders))} is damaged ({cause}). "
            "Restore it from a copy, or run the study again."
        ) from None

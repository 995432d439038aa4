"""The commands `report`, `compare` and `export`, which work from result folders alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdc import namesakes
from sdc.cli import options as flag
from sdc.errors import InputError
from sdc.reports.saving import is_blank_or_marked, save

if TYPE_CHECKING:
    from sdc.reports.page import Page

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that sdc run, evaluate or sweep wrote.")]


def report(folder: Folder, plot: flag.Plot = None, against: flag.Against = None) -> None:
    """Print a stored result's summary, and write its report.html again."""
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
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: controller.py, .c, .fmu or .csv in the folder.")
    ] = None,
    format: Annotated[
        str | None, typer.Option(metavar="NAME", help="python (the default), c, fmu, or csv for a sheet of PID loops.")
    ] = None,
    span: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW,HIGH", help="A variable's span, for the sheet's gains in per cent. Repeatable."),
    ] = None,
) -> None:
    """Write a result's tuned controller as Python, C, an FMU or a loop sheet, for use without sdc."""
    from sdc.reports import export as exporting
    from sdc.studies.result import load

    namesakes.leave_working_directory()
    chosen = exporting.check_format("python" if format is None else format)
    spans = _spans(span or [])
    with _reading(folder):
        result = load(folder)
        path = out or (result.folder or folder) / f"controller{exporting.SUFFIXES[chosen]}"
        warnings = exporting.write(result, path, chosen, spans)
    # Earlier releases wrote Python whatever the suffix, so that cannot choose the format.
    if format is None and (meant := exporting.format_named_by(path)) not in (None, chosen):
        warnings.append(f"{path} holds Python. For what its name suggests, add --format {meant}.")
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)
    typer.echo(f"Wrote {path}", err=True)


def _spans(texts: list[str]) -> dict[str, tuple[float, float]]:
    spans = {}
    for text in texts:
        name, _, ends = text.rpartition("=")
        try:
            low, high = map(float, ends.split(","))
        except ValueError:
            raise InputError(f"--span takes NAME=LOW,HIGH, such as level=0,3, and not {text!r}.") from None
        if name in spans:
            raise InputError(f"--span gives {name!r} twice. Keep one of the two.")
        spans[name] = (low, high)
    return spans


def publish(drawn: "Page", path: Path, mark: str = "") -> None:
    """Write a page, and name any figure that is missing from it. `mark` is as for `_write`."""
    from sdc.reports.page import render

    html, failures = render(drawn)
    _write(path, html, mark)
    for failure in failures:
        typer.echo(f"Warning: {failure}", err=True)


def _write(path: Path, content: str | bytes, mark: str) -> None:
    """Write a file, over an earlier one only if that is no data file, and is empty or starts with `mark`."""
    save(path, content, lambda old: old.suffix not in (".json", ".csv") and (not mark or is_blank_or_marked(old, mark)))
    typer.echo(f"Wrote {path}", err=True)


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

"""The commands `run` and `evaluate`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdc.cli import options as flag
from sdc.cli.loading import find, pairs
from sdc.errors import InputError
from sdc.studies.settings import Settings
from sdc.studies.sources import Source, blame, command_line, literal

if TYPE_CHECKING:
    from sdc.studies.result import Result


def run(
    study: flag.StudyName,
    out: flag.Out = None,
    seed: flag.Seed = 0,
    workers: flag.Workers = None,
    options: flag.Set = None,
    engine: flag.Engine = "compiled",
    candidates: flag.Candidates = None,
    budget: flag.Budget = None,
    no_tighten: flag.NoTighten = False,
    resume: flag.Resume = False,
    force: flag.Force = False,
    cluster: flag.Cluster = None,
    json: flag.Json = False,
) -> None:
    """Find the best design of a study, and verify it."""
    settings = Settings(
        seed, workers, out, engine, candidates, not no_tighten, force=force, cluster=cluster, budget=budget
    )
    result = launch(study, find(study), pairs(options, "--set"), settings, resume)
    show(result, json)
    raise typer.Exit(exit_status(result, not no_tighten))


def evaluate(
    study: flag.StudyName,
    more: Annotated[list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="More values for --at.")] = None,
    at: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="A decision's value. Repeatable.")] = None,
    origin: Annotated[Path | None, typer.Option("--from", metavar="DIR", help="Take a result's design.")] = None,
    runs: Annotated[int | None, typer.Option(metavar="N", help="Default: as many as a verification takes.")] = None,
    out: flag.Out = None,
    seed: flag.Seed = 0,
    workers: flag.Workers = None,
    options: flag.Set = None,
    engine: flag.Engine = "compiled",
    force: flag.Force = False,
    cluster: flag.Cluster = None,
    json: flag.Json = False,
) -> None:
    """Evaluate one design of a study. Values given with --at replace those taken --from a result."""
    settings = Settings(seed, workers, out, engine, force=force, cluster=cluster, runs=runs)
    source, texts = find(study), pairs(options, "--set")
    decisions: dict[str, Any] = {}
    earlier = None
    if origin is not None:
        from sdc.studies.result import load

        earlier = load(origin)
        other = _other_options(earlier.options, source.options(texts), texts) if earlier.study == source.name else []
        if other:
            typer.echo(
                f"Note: {origin} was designed with {', '.join(other)}. Use --set to evaluate it with the same options.",
                err=True,
            )
    for name, text in pairs([*(at or ()), *(more or ())], "--at").items():
        if re.search(r",\s*[\w.]+(\[.*\])?=", text):
            raise InputError(f"--at reads {text!r} as one value of {name!r}. Put spaces between decisions, not commas.")
        value = literal(text)
        decisions[name] = value if type(value) in (int, float) else text
    show(launch(study, source, texts, settings, decisions=decisions, earlier=earlier), json)


def launch(
    argument: str,
    source: Source,
    texts: Mapping[str, str],
    settings: Settings,
    resume: bool = False,
    decisions: Mapping[str, Any] | None = None,
    earlier: "Result | None" = None,
) -> "Result":
    """Build a study from its options, and run it or evaluate it at `decisions`, in a numbered folder by default.

    An `earlier` result supplies the decisions that are not given.
    """
    options = source.options(texts)
    study = source.build(options)
    from sdc.storage.claim import numbered, remove_unused
    from sdc.studies.base import execute

    if earlier is not None:
        from sdc.cli.carrying import carried

        decisions, notes = carried(earlier, study, decisions or {})
        for note in notes:
            typer.echo(f"Note: {note}", err=True)
    out = Path(settings.out or numbered(source.name, resume))
    subcommand = "run" if decisions is None else "evaluate"
    command = command_line([subcommand, argument], texts, settings, decisions)
    named = replace(settings, out=out, resume=resume, progress=True, name=source.name, options=options, command=command)
    try:
        with blame(source.file):
            return execute(study, named, decisions)
    except InputError:
        if settings.out is None and not resume:
            remove_unused([out])
        raise


def show(result: "Result", json: bool) -> None:
    typer.echo(result.to_json() if json else str(result))
    typer.echo(f"Stored in {result.folder}", err=True)


def exit_status(result: "Result", tightened: bool) -> int:
    return {"infeasible": 1, "unverified": 3 if tightened else 0}.get(result.status, 0)


def _other_options(earlier: Mapping[str, Any], now: Mapping[str, Any], given: Mapping[str, str]) -> list[str]:
    """The options that a result had, and that have silently gone back to their defaults."""
    plain = {name: value for name, value in earlier.items() if isinstance(value, int | float | str)}
    return [f"{name}={value}" for name, value in plain.items() if name not in given and now.get(name, value) != value]

"""The command `sweep`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdc.cli import options as flag
from sdc.cli.loading import find, pairs
from sdc.cli.reporting import publish
from sdc.cli.run import command_line, launch
from sdc.errors import InputError
from sdc.studies.settings import Settings

if TYPE_CHECKING:
    from sdc.studies.result import Result


def sweep(
    study: flag.StudyName,
    values: Annotated[str, typer.Argument(metavar="OPTION=V1,V2,...", help="An option of the study, and its values.")],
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
    json: Annotated[bool, typer.Option("--json", help="Print sweep.json in place of the table.")] = False,
) -> None:
    """Run a study for each value of one option, and draw its cost against that option."""
    settings = Settings(
        seed, workers, out, engine, candidates, not no_tighten, force=force, cluster=cluster, budget=budget
    )
    option, texts = split(values)
    source, fixed = find(study), pairs(options, "--set")
    if option in fixed:
        raise InputError(f"The option {option!r} is swept, so it cannot also be given with --set. Drop one of the two.")
    chosen = [source.options(fixed | {option: text}) for text in texts]
    for count, text in enumerate(texts):
        if repr(chosen[count][option]) in [repr(earlier[option]) for earlier in chosen[:count]]:
            raise InputError(f"The sweep has {option}={text} twice. Give each value once.")
    studies = {text: source.build(each) for text, each in zip(texts, chosen, strict=True)}

    from sdc.reports import sweep as sweep_report
    from sdc.reports import terminal
    from sdc.storage.claim import numbered
    from sdc.storage.folder import REPORT, SWEEP
    from sdc.studies import sweep as sweeps

    def solve(text: str, own: Settings) -> "Result":
        typer.echo(f"{option}={text} ({texts.index(text) + 1} of {len(texts)})", err=True)
        return launch(study, source, fixed | {option: text}, own, own.resume and Path(own.out or "").exists())

    folder = Path(out or numbered(f"{source.name}-sweep", resume))
    command = command_line(["sweep", study, values], fixed, settings)
    named = replace(settings, out=folder, resume=resume, name=source.name, command=command)
    done = sweeps.run(option, studies, named, solve)
    page = sweep_report.report(done)
    typer.echo((folder / SWEEP).read_text("utf-8").rstrip() if json else terminal.text(page.opening))
    publish(page, folder / REPORT)
    raise typer.Exit(0 if any(point.design for point in done.points) else 1)


def split(argument: str) -> tuple[str, list[str]]:
    """OPTION=V1,V2,... as the option and its values. A comma inside brackets or double quotes belongs to its value."""
    option, equals, rest = argument.partition("=")
    texts, depth, quoted = [""], 0, False
    for character in rest:
        if character == '"':
            quoted = not quoted
        elif character in "([{" and not quoted:
            depth += 1
        elif character in ")]}" and not quoted:
            depth -= 1
        if character == "," and depth <= 0 and not quoted:
            texts.append("")
        else:
            texts[-1] += character
    texts = [text[1:-1] if text[:1] == text[-1:] == '"' else text for text in map(str.strip, texts)]
    if not (equals and option.strip() and all(texts)):
        raise InputError(f"A sweep takes OPTION=V1,V2,..., such as probability=0.9,0.99, not {argument!r}.")
    return option.strip(), texts

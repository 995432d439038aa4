"""The command `sweep`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from sdc import console
from sdc.cli import options as flag
from sdc.cli.loading import find, pairs
from sdc.cli.reporting import publish
from sdc.errors import InputError
from sdc.studies.settings import Settings
from sdc.studies.sources import command_line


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
    plot: flag.Plot = None,
    against: flag.Against = None,
) -> None:
    """Run a study for each value of one option, and draw its cost against that option, or any trade-off."""
    settings = Settings(
        seed, workers, out, engine, candidates, not no_tighten, force=force, cluster=cluster, budget=budget
    )
    option, texts = split(values)
    source = find(study)
    fixed = pairs(options, "--set")
    chosen = {text: source.options(fixed | {option: text}) for text in texts}

    from sdc.reports import sweep as sweep_report
    from sdc.reports import terminal
    from sdc.storage.claim import numbered
    from sdc.storage.folder import REPORT, SWEEP
    from sdc.studies import sweeping

    sweeping.check_values(option, fixed, [(text, chosen[text][option]) for text in texts])
    studies = sweeping.build_all(source, chosen)
    folder = Path(out or numbered(f"{source.name}-sweep", resume))
    command = command_line(["sweep", study, values], fixed, settings)
    named = replace(settings, out=folder, resume=resume, progress=True, command=command)
    done = sweeping.solve_all(source, option, chosen, studies, named)
    page = sweep_report.report(done)
    typer.echo((folder / SWEEP).read_text("utf-8").rstrip() if json else terminal.text(page.opening))
    try:
        if any(point.design for point in done.points):
            page = sweep_report.report(done, plot or (), against)
    except InputError as error:  # the names are only known once there are results
        again = console.command("sdc", "report", folder, "--plot", "NAME", "--against", "NAME")
        raise InputError(f"{error} The sweep is stored. Draw it with: {again}") from None
    finally:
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

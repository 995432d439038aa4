"""The `sdc` command. Nothing heavy is imported until a command needs it."""

import gc
import os
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

import sdc
from sdc import console
from sdc.cli import new, reporting, run, sweep
from sdc.errors import OUT_OF_MEMORY, InputError, SolverError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"sdc {sdc.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", metavar="", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Design a process plant together with its controller, under uncertainty."""


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """End a command's failure with one message and its exit status."""

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (InputError, SolverError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1 if isinstance(error, SolverError) and error.reason != OUT_OF_MEMORY else 2) from None
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and "bad_alloc" not in str(error):  # which is how CasADi says it
                raise
            cure = "Lower runs=, verification_runs=, the duration or --workers."
            typer.echo(f"Error: Out of memory. {cure}", err=True)
            raise typer.Exit(2) from None
        except KeyboardInterrupt as interruption:
            typer.echo(_interrupted(interruption), err=True)
            raise typer.Exit(130) from None

    return guarded


def _interrupted(interruption: KeyboardInterrupt) -> str:
    lines = ["Interrupted."]
    if best := getattr(interruption, "best", None):
        verdict = f"objective {best['objective']:.6g}, not yet verified" if best["feasible"] else "not feasible"
        lines.append(f"Best design so far ({verdict}):")
        lines += [
            f"  {name} = {v if isinstance(v, str) else format(v, '.6g')}" for name, v in best["decisions"].items()
        ]
    words = [word for word in sys.argv[1:] if word not in ("--resume", "--force")]
    folder = getattr(interruption, "folder", None)
    if folder and words[:1] != ["evaluate"]:
        if not any(word.partition("=")[0] == "--out" for word in words):
            words += ["--out", str(folder)]
        lines.append(f"Resume with: {console.command('sdc', *words, '--resume')}")
    return "\n".join(lines)


COMMANDS: dict[str, Callable[..., None]] = {
    "list": new.list_studies,
    "new": new.new,
    "run": run.run,
    "evaluate": run.evaluate,
    "sweep": sweep.sweep,
    "compare": reporting.compare,
    "report": reporting.report,
    "export": reporting.export,
}
for _name, _command in COMMANDS.items():
    app.command(_name)(_guarded(_command))


def main() -> None:
    console.tolerate_any_text()
    # threadpoolctl reaches neither CasADi's OpenBLAS nor Apple's Accelerate.
    for variable in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    gc.set_threshold(50_000)  # loading the libraries makes many objects and little garbage
    app(prog_name="sdc")

"""Telling the runs that an FMU has failed from those that diverge.

Either kind ends as NaN, and gets the second try, since too long a step may have led the FMU astray. Those that are
lost in the last try are put down to the FMU if it has failed in that try.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from sdc.model.symbolic import foreign
from sdc.simulation.closed_loop import ClosedLoop, Runs
from sdc.simulation.run_setup import Failure

FAILING = Failure(
    "FMU failed",
    "failed within the FMU, which returned an error or a value that is not finite. "
    "Check its assertions, and that its equations hold over the whole range that the disturbances reach.",
)
CRASHING = Failure(
    "FMU crashed",
    "crashed the FMU. A crash may damage other memory too, so have the FMU mended before you rely on this study, or "
    "keep the disturbances and the decisions to where it holds.",
)


def alone(loop: ClosedLoop) -> AbstractContextManager[Any]:
    """Keep other threads from the plant's FMU, until what it has done has been read."""
    return foreign.LOCK if loop.model.programs else nullcontext()


def named(loop: ClosedLoop, runs: Runs) -> Runs:
    """The runs, with the FMU among their causes of failure. Only a single run gets the FMU's own words."""
    for program in loop.model.programs:
        if runs.diverged.any() and (trouble := program.trouble()).failed:
            cause = CRASHING if trouble.crashed else FAILING
            if trouble.words and len(runs.failed) == 1:
                cause = cause._replace(message=f"{cause.message} The FMU says: {trouble.words.rstrip('.')}.")
            runs = runs._replace(causes={**runs.causes, cause: runs.diverged})
    return runs

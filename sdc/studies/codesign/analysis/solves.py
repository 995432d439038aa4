"""How a controller that iterates has fared in the fresh runs: its solves, and the error of its prediction.

The runs are made again for this, since a sample keeps only what the limits and the costs read. Where they would take
longer than SECONDS, the first of them stand for all, with the worst ones. A run that has failed is reported as that.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sdc.simulation import protocol
from sdc.simulation.workspace import BLOCK, TRACE_BUDGET
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.scoring import in_blocks
from sdc.studies.session import Session

SECONDS = 5.0
#: The share of the solves that may end unconverged without a warning. Their moves are feasible, and the next go on.
OFTEN_UNCONVERGED = 0.05
#: The prediction is checked at so many points of so many runs.
CHECKED_POINTS, CHECKED_RUNS = 400, 8
#: At this share of them, it may be off by so much of a state's range.
USUALLY, INACCURATE = 0.99, 0.01


def findings(sample: RunSample, session: Session) -> dict[str, Any] | None:
    """`details["solves"]`, with any warnings. None for a controller that does not iterate."""
    runner = sample.runner
    if not protocol.iterates(runner.loop.controller):
        return None
    affordable = max(int(SECONDS / runner.seconds), 1)
    suspects = sample.suspects()[: BLOCK if runner.engine.quick else affordable]
    numbers = sorted({*suspects, *range(min(affordable, len(sample)))})
    counts = []
    for block in in_blocks(numbers):
        runs = runner.watching(block)
        counts.append(runs.numbers[runner.loop.wiring.solves][:, ~runs.failed])
    each_run = np.hstack(counts)
    found: dict[str, Any] = dict(zip(protocol.SOLVES, map(int, each_run.sum(axis=1)), strict=True))
    found["runs"] = each_run.shape[1]
    found["runs_with_failures"] = int(np.count_nonzero(each_run[protocol.SOLVES.index("failed")]))
    found["prediction_error"] = _prediction_error(sample)
    _warn(found, session)
    return found


def over_cases(each_case: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The counts of all cases together, and the largest error."""
    errors = [each["prediction_error"] for each in each_case if each["prediction_error"] is not None]
    counts = {key: sum(each[key] for each in each_case) for key in each_case[0] if key != "prediction_error"}
    return counts | {"prediction_error": max(errors, default=None)}


def _prediction_error(sample: RunSample) -> float | None:
    """Along the first runs, from each step's first states under the inputs and the sources of that step."""
    runner = sample.runner
    loop = runner.loop
    law: Any = runner.candidate.law
    numbers = range(min(CHECKED_RUNS if runner.engine.quick else 1, len(sample), TRACE_BUDGET // loop.trace_size))
    if not numbers:
        return None
    runs = runner.simulate(numbers, len(numbers))
    trace = runs.trace[:, : loop.layout.variables][:, :, ~runs.failed]
    states = loop.model.span["state"]
    points = trace[1:].copy()
    points[:, states] = trace[:-1, states]
    flat = points.swapaxes(0, 1).reshape(loop.layout.variables, -1)
    if not flat.size:
        return None
    chosen = np.unique(np.linspace(0, flat.shape[1] - 1, CHECKED_POINTS, dtype=int))
    errors = np.nan_to_num(law.prediction_errors(flat[:, chosen]), nan=1.0).clip(max=1.0)
    return float(np.quantile(errors, USUALLY))


def _warn(found: dict[str, Any], session: Session) -> None:
    of_all = f"of {found['solves']:,} solves"
    if found["failed"]:
        session.warn(
            "nmpc-failed",
            f"The NMPC failed in {found['failed']:,} {of_all}, in {found['runs_with_failures']:,} of {found['runs']:,} "
            "runs. It then held its inputs or made its last sound move, and the runs include that. Its prediction or "
            "its estimate was no longer finite. That is to be expected in a run that runs away. Otherwise guard roots "
            "and logarithms with casadi.fmax, give the states their bounds, or shorten the horizon.",
        )
    if found["unconverged"] > OFTEN_UNCONVERGED * found["solves"]:
        session.warn(
            "nmpc-unconverged",
            f"The NMPC did not converge in {found['unconverged']:,} {of_all}, and made the move of its last iteration. "
            "The runs include that, but an exported controller solves to the end, and may act otherwise. Raise the "
            "move weights, ask for set points that can be reached, or smooth any jumps in the equations.",
        )
    if (found["prediction_error"] or 0.0) > INACCURATE:
        session.warn(
            "nmpc-prediction",
            f"The NMPC integrates its prediction with an error of {100 * found['prediction_error']:.2g} % of a "
            "state's range in one sample. The runs include that. A shorter sample time may control better.",
        )

"""How a controller that iterates has fared in the fresh runs: its solves, and the error of its prediction.

Every fresh run is counted, and one that diverges until it does.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.simulation import protocol
from sdc.simulation.workspace import TRACE_BUDGET
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.session import Session
from sdc.studies.warning_codes import Code

#: The share of the solves that may end unconverged without a warning. Their moves are feasible, and the next go on.
OFTEN_UNCONVERGED = 0.05
#: The prediction is checked at so many points of so many runs.
CHECKED_POINTS, CHECKED_RUNS = 400, 8
#: At this share of them, it may be off by so much of a state's range.
USUALLY, INACCURATE = 0.99, 0.01


def findings(sample: RunSample, session: Session) -> dict[str, Any] | None:
    """`details["solves"]`, with any warnings. None for a controller that does not iterate."""
    if not protocol.iterates(sample.runner.loop.controller):
        return None
    assert sample.solves is not None  # fresh runs are always simulated
    found = _totals(sample.solves) | {"prediction_error": _prediction_error(sample)}
    for code, text in _warnings(found).items():
        session.warn(code, text)
    return found


def of_one_run(counts: Array) -> dict[str, Any]:
    """The counts of `Codesign.simulate`, which has no result to hold its warnings, and so gives them to Python."""
    found = _totals(counts)
    for text in _warnings(found).values():
        warnings.warn(text, stacklevel=3)
    return found


def over_cases(each_case: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The counts of all cases together, and the largest error."""
    errors = [each["prediction_error"] for each in each_case if each["prediction_error"] is not None]
    counts = {key: sum(each[key] for each in each_case) for key in each_case[0] if key != "prediction_error"}
    return counts | {"prediction_error": max(errors, default=None)}


def _totals(counts: Array) -> dict[str, Any]:
    """From those of each run, as [count, run]."""
    found = dict(zip(protocol.SOLVES, map(int, counts.sum(axis=1)), strict=True))
    failed = counts[protocol.SOLVES.index("failed")]
    return found | {"runs": counts.shape[1], "runs_with_failures": int(np.count_nonzero(failed))}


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


def _warnings(found: Mapping[str, Any]) -> dict[Code, str]:
    of_all = f"of {found['solves']:,} solves"
    in_runs = f", in {found['runs_with_failures']:,} of {found['runs']:,} runs" if found["runs"] > 1 else ""
    texts: dict[Code, str] = {}
    if found["failed"]:
        texts["nmpc-failed"] = (
            f"The NMPC failed in {found['failed']:,} {of_all}{in_runs}. Its plan or its estimate was no longer finite. "
            "It then held its inputs, made its last sound move or started its filter again, and the runs include that. "
            "That is to be expected in a run that runs away. Otherwise keep the arguments of logarithms and the "
            "divisors above zero with casadi.fmax, or shorten the horizon."
        )
    if found["unconverged"] > OFTEN_UNCONVERGED * found["solves"]:
        texts["nmpc-unconverged"] = (
            f"The NMPC did not converge in {found['unconverged']:,} {of_all}, and made the move of its last iteration. "
            "The runs include that, but an exported controller solves to the end, and may act otherwise. Raise the "
            "move weights, ask for set points that can be reached, or smooth any jumps in the equations."
        )
    if found.get("prediction_error") and found["prediction_error"] > INACCURATE:
        texts["nmpc-prediction"] = (
            f"The NMPC integrates its prediction with an error of {100 * found['prediction_error']:.2g} % of a "
            "state's range in one sample. The runs include that. A shorter sample time may control better."
        )
    return texts

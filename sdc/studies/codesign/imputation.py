"""A design's sample, imputed from that of a design very near it.

A short move changes all runs that lie alike in a row by about the same amount. So only a few are simulated again: the
first, and the critical ones, which fill the tails. Each row's change is interpolated between the means of groups of
them. That is accepted where the error of those means is below what the whole sample can resolve.

It serves for design samples alone, which prove nothing. Fresh runs are always simulated.
"""

import math
from collections.abc import Collection

import numpy as np

from sdc.arrays import Array
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign.monte_carlo import Runner, RunSample, simulate_runs
from sdc.studies.session import Session

#: The runs in a group.
GROUP = 16
#: It is tried only where it would simulate at most this share of the runs.
MOST_SIMULATED = 0.25


def chosen_runs(near: RunSample, critical: Collection[int]) -> list[int]:
    """The numbers of the runs to simulate again, or none where imputing would not pay or runs have failed."""
    numbers = sorted({*range(BLOCK), *(number for number in critical if number < len(near))})
    return numbers if len(numbers) <= MOST_SIMULATED * len(near) and not near.failed.any() else []


def imputed(near: RunSample, runner: Runner, numbers: list[int], session: Session) -> RunSample | None:
    """The sample of the runner's design, unless these runs of it differ too irregularly from those of the near one."""
    simulated, failed = simulate_runs(runner, numbers, session)
    if failed.any():
        return None
    rows = []
    for before, after in zip(near.rows, simulated, strict=True):
        row = imputed_row(before, numbers, after)
        if row is None:
            return None
        rows.append(row)
    return RunSample(runner, np.array(rows).reshape(near.rows.shape), near.failed)


def imputed_row(before: Array, numbers: list[int], after: Array) -> Array | None:
    """A whole row, from its earlier values and the present ones of the runs with these numbers."""
    known = before[numbers]
    changes = after - known
    groups = np.array_split(np.argsort(known, kind="stable"), len(numbers) // GROUP)
    row = before + np.interp(before, [known[each].mean() for each in groups], [changes[each].mean() for each in groups])
    scatter = max(float(np.sqrt(np.mean((row[numbers] - after)[each] ** 2))) for each in groups)
    row[numbers] = after
    # A quantile's standard error is at least about the row's standard deviation over the root of the runs.
    return row if scatter / math.sqrt(GROUP) <= 2 * before.std() / math.sqrt(len(before)) else None

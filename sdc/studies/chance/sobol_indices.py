"""First-order Sobol indices, Var(E[y | θᵢ]) / Var(y): the share of a variance that knowing one input would remove.

They come from the fresh runs at no further cost, as Pearson's correlation ratio over √runs bins of equal count, with
the bias of a finite bin taken out as in an adjusted R².
"""

import math
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.studies.chance.monte_carlo import FreshSample

#: The runs from which an input's importance is judged.
JUDGED_RUNS = 50_000


def importance(fresh: FreshSample, runs: Any, values: Array) -> dict[str, float]:
    """Each input's share of the variance of `values`, which belong to the fresh runs that `runs` selects."""
    return {name: first_order_index(fresh.columns[name][runs], values) for name in fresh.problem.parameters.names}


def first_order_index(cause: Array, effect: Array) -> float:
    """The index of one input, from its values and the variable's in the same runs."""
    cause, effect = cause[:JUDGED_RUNS], effect[:JUDGED_RUNS] - effect[:JUDGED_RUNS].mean()
    edges = np.quantile(cause, np.linspace(0, 1, max(round(math.sqrt(len(cause))), 2) + 1)[1:-1])
    bins = np.searchsorted(edges, cause)
    counts, sums = np.bincount(bins), np.bincount(bins, effect)
    used, total = counts > 0, float(effect @ effect)
    if total == 0 or used.sum() >= len(cause):
        return 0.0
    within = total - float((sums[used] ** 2 / counts[used]).sum())
    return float(max(1 - within / (len(cause) - used.sum()) / (total / (len(cause) - 1)), 0.0))

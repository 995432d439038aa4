"""First-order Sobol indices, Var(E[y | θᵢ]) / Var(y): the share of a variance that knowing one input would remove.

Each comes with its standard error. Arrays have the shape (runs,).
"""

import math

import numpy as np

from sdc.arrays import Array

#: The runs from which an input's importance is judged.
JUDGED_RUNS = 50_000


def first_order(cause: Array, effect: Array) -> tuple[float, float]:
    """The index of an input that is one number, from its values and the variable's in the same runs.

    It is Pearson's correlation ratio over √runs bins of equal count, with the bias of a finite bin taken out as in an
    adjusted R². The error has a term for the scatter of the bins' means, which is all that is left at an index of 0.
    """
    cause, effect = cause[:JUDGED_RUNS], effect[:JUDGED_RUNS] - effect[:JUDGED_RUNS].mean()
    runs = len(cause)
    edges = np.quantile(cause, np.linspace(0, 1, max(round(math.sqrt(runs)), 2) + 1)[1:-1])
    bins = np.searchsorted(edges, cause)
    counts, sums = np.bincount(bins), np.bincount(bins, effect)
    used, total = int((counts > 0).sum()), float(effect @ effect)
    if total == 0 or used >= runs:
        return 0.0, 0.0
    squares = (effect - sums[bins] / counts[bins]) ** 2
    left = min(float(squares.sum()) / (runs - used) / (total / (runs - 1)), 1.0)
    error = math.sqrt(runs) * float((squares - left * effect**2).std()) / total
    return 1 - left, math.hypot(error, left * math.sqrt(2 * used) / runs)


def pick_freeze(one: Array, other: Array, mixed: Array) -> tuple[float, float]:
    """The index of an input of any shape, such as a whole trajectory, by Saltelli's estimator.

    `one` and `other` are independent runs. `mixed` are the first, with this input taken from the second. Runs that are
    NaN in any are left out.
    """
    one, other, mixed = (each[~np.isnan(one + other + mixed)] for each in (one, other, mixed))
    centred = other - other.sum() / max(len(other), 1)
    terms, whole = centred * (mixed - one), centred * (other - one)  # so that an input that does all gets exactly 1
    if whole.sum() <= 0:
        return math.nan, math.nan
    index = float(terms.sum() / whole.sum())
    return min(max(index, 0.0), 1.0), math.sqrt(len(one)) * float((terms - index * whole).std() / whole.sum())

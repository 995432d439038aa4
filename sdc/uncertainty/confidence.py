"""What a count of successful runs proves about a probability."""

import math
from bisect import bisect_left

from scipy.special import betaincinv

#: The confidence of one round of verification. Five such rounds give 95 % in all.
CONFIDENCE = 0.99
ROUNDS = 5


def lower_bound(successes: float, runs: int) -> float:
    """The one-sided Clopper–Pearson bound on the probability of success."""
    return float(betaincinv(successes, runs - successes + 1, 1 - CONFIDENCE)) if successes > 0 else 0.0


def fewest_runs(probability: float) -> int:
    """The number of runs that verifies a probability if not one of them fails."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log(probability))


def passing_share(probability: float, runs: int) -> float:
    """The true probability at which a design is verified nine times in ten."""
    needed = bisect_left(range(runs), probability, key=lambda successes: lower_bound(successes, runs))
    return float(betaincinv(needed, runs - needed + 1, 0.9))

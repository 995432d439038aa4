"""What a count of successful Monte Carlo runs proves about a probability.

The bound is Clopper and Pearson's (Biometrika 26, 1934): with k successes in n independent runs, the true probability
is at least the `risk` quantile of Beta(k, n − k + 1), and that statement is wrong with probability `risk` at most.
Several tests are wrong at most as often as the sum of their risks (Bonferroni).
"""

import math
from bisect import bisect_left

from scipy.special import betaincinv, ndtr, ndtri

#: The confidence of one test.
CONFIDENCE = 0.99
RISK = 1 - CONFIDENCE
#: The most tests that a study makes, and the confidence that is left after them all.
ROUNDS = 5
OVERALL_CONFIDENCE = 0.95
#: No larger sample is worth suggesting.
MOST_ADVISED = 10_000_000


def lower_bound(successes: float, runs: int, risk: float = RISK) -> float:
    """The one-sided Clopper–Pearson bound on the probability of success."""
    return float(betaincinv(successes, runs - successes + 1, risk)) if successes > 0 else 0.0


def fewest_runs(probability: float) -> int:
    """The number of runs that verifies a probability if not one of them fails."""
    return math.ceil(math.log(RISK) / math.log(probability))


def successes_needed(probability: float, runs: int) -> int:
    """The fewest successes that verify a probability, or all the runs if no number does."""
    return bisect_left(range(runs), probability, key=lambda successes: lower_bound(successes, runs))


def runs_to_verify(probability: float, achieved: float) -> int | None:
    """About how many runs would verify a probability nine times in ten, if the true one is as `achieved`."""
    runs = fewest_runs(probability)
    while achieved > probability and runs <= MOST_ADVISED:
        if passing_share(probability, runs) <= achieved:
            return runs
        runs = math.ceil(1.2 * runs)
    return None


def passing_share(probability: float, runs: int, power: float = 0.9, known_from: float = math.inf) -> float:
    """The share of runs that a design must keep to be verified with the chance `power`.

    If that share is itself `known_from` a sample of finite size, the two samples' variances add up.
    """
    needed = successes_needed(probability, runs)
    power = float(ndtr(ndtri(power) * math.sqrt(1 + runs / known_from)))
    return float(betaincinv(needed, runs - needed + 1, power))

"""What a count of successful runs proves about a probability, if the runs may stop whenever the count looks good.

After k successes in n runs, let L(p) = pᵏ (1 − p)ⁿ⁻ᵏ. The evidence against a true probability p is the likelihood ratio

    E(p) = [ (1 − w) L(aim) + w ∫ L(s) Beta(s; ½, ½) ds ] / L(p),

where `aim` is the probability that the design was made for. Under the true p, E is a martingale that starts at 1. So by
Ville's inequality it reaches 1 / risk, at any time, with a chance of at most `risk`. The least p with E(p) < 1 / risk
is therefore a lower confidence bound under every stopping rule, which Clopper and Pearson's bound is not.

With w = 0 this is Wald's sequential probability ratio test, whose bound never passes `aim`. The small share w of
Jeffreys' prior lets a limit that is far safer than aimed at prove that too, and costs 3 % more runs.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, xlog1py, xlogy

DIFFUSE_SHARE = 0.1


def log_evidence(successes: int, runs: int, aim: float, probability: float) -> float:
    """log E(probability)."""
    aimed = math.log(1 - DIFFUSE_SHARE) + log_likelihood(successes, runs, aim)
    diffuse = math.log(DIFFUSE_SHARE) + betaln(successes + 0.5, runs - successes + 0.5) - betaln(0.5, 0.5)
    return float(np.logaddexp(aimed, diffuse)) - log_likelihood(successes, runs, probability)


def lower_bound(successes: int, runs: int, aim: float, risk: float) -> float:
    """The bound that holds, with the confidence 1 − `risk`, at all numbers of runs at once."""

    def excess(probability: float) -> float:
        return log_evidence(successes, runs, aim, probability) + math.log(risk)

    least = 1e-12
    if not successes or excess(least) <= 0:
        return 0.0
    return float(brentq(excess, least, successes / runs, xtol=1e-14))


def log_likelihood(successes: int, runs: int, probability: float) -> float:
    return float(xlogy(successes, probability) + xlog1py(runs - successes, -probability))

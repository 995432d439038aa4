"""The tests that a design must pass on fresh runs, and the probability to aim at so that it does.

Up to three designs are tested, each once and on runs of its own. The risks of their tests add up to 5 % at most, so
that is the chance of calling a design verified wrongly. The design sample proves nothing, since it chose the design.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from scipy.special import ndtr

from sdc.simulation.workspace import BLOCK
from sdc.uncertainty import confidence, sequential
from sdc.uncertainty.rare import estimate

#: For each design in turn: the risk of its sequential test, and the design sample's standard errors that it aims
#: above the probability. The later ones pay more, so that the attempts seldom run out.
ATTEMPTS = (0.04, 3.0), (0.005, 4.0), (0.005, 5.0)
#: A sequential test ends at so many times the design sample's runs.
PATIENCE = 4
#: For each design in turn: the standard errors, of both sets of replicates, by which a rare limit's bound should pass.
RARE_ERRORS = 1.3, 2.0, 2.5


class Acceptance(Protocol):
    """A test of a design that was made on a design sample of some size."""

    def aim(self, probability: float) -> float:
        """The share of the design sample that should keep a limit, for it to pass about nine times in ten."""

    def looks(self, fewest: int) -> Sequence[int]:
        """The numbers of fresh runs at which it may stop, from the `fewest` that the rest of a result needs."""

    def bound(self, probability: float, successes: int, runs: int) -> float:
        """The lower confidence bound. A limit is verified if that reaches its probability."""

    def hopeless(self, probability: float, successes: int, runs: int) -> bool:
        """Whether more runs are unlikely to verify the limit."""


def acceptance(attempt: int, design_runs: int, verification_runs: int | None, risk_share: float = 1.0) -> Acceptance:
    """The test of the first design, or a later one. It is sequential unless the user has stated its runs.

    Where other control structures may be tested too, all attempts together take only a share of the study's risk.
    """
    risk, errors = ATTEMPTS[attempt]
    if verification_runs:
        each = risk_share * (1 - confidence.OVERALL_CONFIDENCE) / len(ATTEMPTS)
        return FixedTest(verification_runs, design_runs, float(ndtr(errors / 2)), min(each, confidence.RISK))
    return SequentialTest(design_runs, errors, risk_share * risk)


def fresh_replicates(pooled: int) -> int:
    """Those that test a rare limit, if the design was made on so many."""
    return max(estimate.FEWEST_REPLICATES, min(2 * pooled, estimate.USUAL_REPLICATES), pooled)


def rare_aim(probability: float, variation: float, pooled: int, attempt: int) -> float:
    """The probability that a design should have in its `pooled` replicates, for the bound of fresh ones to pass."""
    fresh = fresh_replicates(pooled)
    scatter = variation * math.sqrt(1 / pooled + 1 / fresh)
    return 1 - (1 - probability) * math.exp(-estimate.margin(variation, fresh) - RARE_ERRORS[attempt] * scatter)


@dataclass(frozen=True)
class SequentialTest:
    """Fresh runs go on until the evidence of `uncertainty.sequential` decides. That takes about `design_runs` of them.

    With a tail probability p and N design runs, it aims at the tail q = p exp(−errors × √((1 − p) / (p N))).
    """

    design_runs: int
    errors: float
    risk: float

    def aim(self, probability: float) -> float:
        tail = 1 - probability
        return 1 - tail * math.exp(-self.errors * math.sqrt(probability / (tail * self.design_runs)))

    def looks(self, fewest: int) -> Sequence[int]:
        stride = BLOCK * math.ceil(self.design_runs / 8 / BLOCK) if self.design_runs > BLOCK else self.design_runs
        return range(fewest, max(PATIENCE * self.design_runs, fewest) + 1, stride)

    def bound(self, probability: float, successes: int, runs: int) -> float:
        return sequential.lower_bound(successes, runs, self.aim(probability), self.risk)

    def hopeless(self, probability: float, successes: int, runs: int) -> bool:
        """Wald's rule: the evidence for the bare probability is as strong as that for the aim would have to be."""
        evidence = sequential.log_likelihood(successes, runs, self.aim(probability))
        return evidence - sequential.log_likelihood(successes, runs, probability) < math.log(self.risk)


@dataclass(frozen=True)
class FixedTest:
    """Exactly so many `runs`, with Clopper and Pearson's bound. A design passes with the chance `power`."""

    runs: int
    design_runs: int
    power: float
    risk: float = confidence.RISK

    def aim(self, probability: float) -> float:
        return confidence.passing_share(probability, self.runs, self.power, self.design_runs)

    def looks(self, fewest: int) -> Sequence[int]:
        return [self.runs]

    def bound(self, probability: float, successes: int, runs: int) -> float:
        return confidence.lower_bound(successes, runs, self.risk)

    def hopeless(self, probability: float, successes: int, runs: int) -> bool:
        return False

"""What independent replicates say of a rare probability: its estimate, an approximate bound, and reasons for doubt.

With R replicates of mean m and standard deviation s, the upper bound is

    U = m exp(t c / √R),    c = max(s / m, 0.15 √(−log₁₀ m)),

where t is Student's 99 % quantile for R − 1 degrees of freedom. It is stated at 95 %. Replicates are skewed, and a set
that comes out low also looks precise. Hence the exponential, the higher quantile, and the floor under c, which is the
scatter of an easy problem. No bound from so few runs can be exact: n runs of a black box prove nothing below 3 / n.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sdc.arrays import Array
from sdc.uncertainty.rare.lineage import States
from sdc.uncertainty.rare.subset import Replicate

FEWEST_REPLICATES, USUAL_REPLICATES = 10, 20
#: What is stated, and the quantile that it takes.
CONFIDENCE, QUANTILE = 0.95, 0.99
#: The least variation of a replicate, for each root of a factor of ten.
LEAST_VARIATION = 0.15
#: Beyond these the bound is in doubt: s / m, and the median replicate's ancestors.
MOST_VARIATION, FEWEST_ANCESTORS = 1.0, 3.0


class Doubt(NamedTuple):
    """Why a bound cannot be trusted: a name for programs, and whole sentences for the user."""

    name: str
    cause: str
    cure: str


def least_variation(probability: float) -> float:
    """The floor under c."""
    return LEAST_VARIATION * math.sqrt(max(-math.log10(probability), 0.0))


def margin(variation: float, replicates: int) -> float:
    """t c / √R, which is ln(U / m)."""
    return float(stdtrit(replicates - 1, QUANTILE)) * variation / math.sqrt(replicates)


@dataclass(frozen=True, eq=False)
class Estimate:
    """`probed` is the probe's value, if there was one."""

    replicates: Sequence[Replicate]
    probed: float = 0.0

    def __post_init__(self) -> None:
        if len(self.replicates) < FEWEST_REPLICATES:
            raise ValueError(f"The bound needs {FEWEST_REPLICATES} replicates or more, not {len(self.replicates)}.")

    @property
    def runs(self) -> int:
        """Those of the replicates."""
        return sum(each.runs for each in self.replicates)

    @property
    def probability(self) -> float:
        """m."""
        return float(np.mean([each.probability for each in self.replicates]))

    @property
    def scatter(self) -> float:
        """s / m."""
        return float(np.std([each.probability for each in self.replicates], ddof=1)) / self.probability

    @property
    def variation(self) -> float:
        """c."""
        return max(self.scatter, least_variation(self.probability))

    @property
    def bound(self) -> float:
        """U. It means nothing if there are `doubts`."""
        return min(self.probability * math.exp(margin(self.variation, len(self.replicates))), 1.0)

    def verifies(self, probability: float) -> bool:
        """Whether runs fail at most this often, as far as subset simulation can tell."""
        return self.bound <= probability and not self.doubts

    @property
    def doubts(self) -> list[Doubt]:
        found = [self._plateau(), self._competing_modes(), self._stuck_chains(), self._hidden_mode()]
        return [doubt for doubt in found if doubt]

    def curve(self, points: int = 60) -> tuple[Array, Array]:
        """Values x of g, rising to zero or as far as the replicates came, and P(g > x) for each."""
        states = self.replicates[0].worst().at(np.geomspace(1.0, self.probability, points))
        excess = np.unique(np.append(states.excess, 0.0).clip(max=0.0))
        probabilities = np.mean([each.exceedance(excess) for each in self.replicates], axis=0)
        shown = np.isfinite(excess) & (probabilities > 0)
        return excess[shown], probabilities[shown]

    def failing(self, count: int = 3, runs: int = 1) -> list[States]:
        """From each of up to `count` replicates, so many `runs` that fail. They are spread evenly over its failures."""
        found = []
        for each in self.replicates:
            states = each.worst()
            if failures := states.weights[states.excess > 0].sum():
                found.append(states.at(failures * (np.arange(runs) + 0.5) / runs))
            if len(found) == count:
                break
        return found

    def _plateau(self) -> Doubt | None:
        count = sum(each.plateau for each in self.replicates)
        if not count:
            return None
        return Doubt(
            "plateau",
            f"In {count} of {len(self.replicates)} replicates, the worst runs all stopped at the same value short of "
            "the limit, so nothing showed the way to a failure.",
            "Limit a variable that keeps changing as a run gets worse, such as the level and not the overflow, or the "
            "demand before it is clipped. If upsets are so rare that hardly any run has one, lengthen the duration. If "
            "nothing can push the variable towards this side, state the side as a Limit with no probability.",
        )

    def _competing_modes(self) -> Doubt | None:
        if self.scatter <= MOST_VARIATION:
            return None
        return Doubt(
            "competing modes",
            f"The replicates disagree, with a standard deviation of {self.scatter:.1f} times their mean. The limit can "
            "probably be broken in several ways, of which only some replicates find the likeliest.",
            "Give each way a limit of its own, on the variable that leads up to it.",
        )

    def _stuck_chains(self) -> Doubt | None:
        counts = [each.ancestors for each in self.replicates if not each.plateau]
        if not counts or np.median(counts) >= FEWEST_ANCESTORS:
            return None
        return Doubt(
            "stuck chains",
            f"A typical replicate's worst runs descend from only {np.median(counts):.1f} of its first runs, so they "
            "are variants of one another, and other ways to fail may have been missed.",
            "State upsets as Events, and not as Noise that is rarely large or that passes a threshold. If under "
            "one run in twenty has an event, lengthen the duration. Otherwise shorter runs help, if they still outlast "
            "an upset and the recovery from it.",
        )

    def _hidden_mode(self) -> Doubt | None:
        if self.probed <= self.bound:
            return None
        return Doubt(
            "hidden mode",
            f"A search among the values that are drawn once a run found failures with a probability of at least "
            f"{self.probed:.2g}, which is above the bound of {self.bound:.2g}. Runs give no sign of them beforehand.",
            "Limit whatever sets off the sudden failure as well, such as the variable that triggers a trip. If those "
            "values cannot occur, cut off their distributions, as with scipy.stats.truncnorm.",
        )

"""How many runs and candidates a co-design spends: in full, or leanly where a whole design takes many minutes.

These settings choose which design is tested. None of them enters the verification, or its confidence.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Effort:
    """Gains are shares of the cost, and radii shares of a decision's range."""

    #: Where candidates are costly, the whole space is searched on so few of their runs: enough to tell poor from good.
    rough_runs: int
    #: The fewest runs of a candidate for which that saves more than the search that must follow it takes.
    rough_from: int
    #: The gain for which such a search is not worth prolonging.
    roughness: float
    #: Whether its winner is improved on all runs even if the refinement follows, which moves it anyway.
    searches_on: bool
    #: The ends of the stand-ins' rank k. A candidate takes 2 k runs a quantile, and is misjudged by 1 / √k of a step.
    ranks: tuple[int, int]
    #: A share may miss its aim by this many of the verification's standard errors. Less takes more screenings.
    tolerance: float
    #: The trust regions for a last step without a screening, of which the first that will do is taken. A wider one
    #: lets decisions that hardly matter wander off to where the stand-in is wrong, but small samples need longer steps.
    polish: tuple[float, ...]
    #: The candidates of a step, for each decision and one more, or None for the usual share of the budget. 25 are one
    #: descent's worth. The cap matters since a search with no feasible design spends all that it has.
    step_candidates: int | None
    #: The gain for which a step is not worth prolonging, or 0 to go on to the last digits.
    step_roughness: float


FULL = Effort(
    rough_runs=32,
    rough_from=64,
    roughness=5e-4,
    searches_on=True,
    ranks=(25, 100),
    tolerance=0.4,
    polish=(0.004, 0.04),
    step_candidates=None,
    step_roughness=0.0,
)
LEAN = Effort(
    rough_runs=16,
    rough_from=0,
    roughness=2e-3,
    searches_on=False,
    ranks=(12, 12),
    tolerance=0.8,
    polish=(0.04,),
    step_candidates=25,
    step_roughness=5e-4,
)

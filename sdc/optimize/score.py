"""All that a search knows of one design."""

from collections.abc import Sequence
from typing import NamedTuple


class Score(NamedTuple):
    """A cost to minimise and the summed relative violation of the limits, or else the reason for having no cost.

    `margins` are the limits' signed relative excesses, negative where kept. A descent needs them to follow a limit.
    """

    cost: float | None
    violation: float = 0.0
    failure: str | None = None
    margins: Sequence[float] = ()

    @property
    def feasible(self) -> bool:
        return self.cost is not None and self.violation == 0

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Least is best: feasible designs by cost, then the others by violation, then failures."""
        return self.cost is None, self.violation, self.cost or 0.0

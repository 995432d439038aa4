"""What a study asks of whatever simulates its closed loop.

An engine owns the integration: its precision and how that is calibrated, dead times, and the second try of runs that
diverge. Engines are immutable, and calibrating one gives another. Two are equal if they give the same runs.
"""

from abc import ABC, abstractmethod
from enum import Enum
from typing import Any, ClassVar

from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines.work import Work
from sdc.simulation.workspace import Watched


class Use(Enum):
    """What runs are for, which decides how accurate they must be."""

    SEARCH = "comparing candidates"
    RESULT = "stating results"
    SINGLE_RUN = "one run, which can afford more"


class Engine(ABC):
    name: ClassVar[str]
    #: The runs that are worth simulating together.
    batch: ClassVar[int]
    #: Whether runs are cheap enough for the analyses that explain a design.
    quick: ClassVar[bool]

    @abstractmethod
    def simulate(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        block: Block,
        traced: int = 0,
        steps: int | None = None,
        watched: frozenset[Watched] | None = None,
    ) -> Runs:
        """Simulate a block, keeping whole trajectories of its first `traced` runs.

        `watched` names the numbers that may be read. By default those are all extremes and the setup's statistics.
        """

    def simulate_some(
        self, loop: ClosedLoop, candidate: TunedLoop, block: Block, chosen: range, watched: frozenset[Watched] | None
    ) -> Runs | None:
        """Some runs of a block, to the last bit as `simulate` gives them. None if that takes the whole block."""
        return None

    def prepared(self, loop: ClosedLoop, candidate: TunedLoop) -> "Engine":
        """The engine that a calibration would try first. Finding it takes no runs."""
        return self

    def calibrated(
        self, loop: ClosedLoop, candidate: TunedLoop, block: Block, use: Use, watched: frozenset[Watched] | None = None
    ) -> "Engine":
        """This engine or a finer one: the cheapest that is accurate enough on these runs, or else the most accurate."""
        return self

    def resolving(
        self, loop: ClosedLoop, candidate: TunedLoop, block: Block, error: float, watched: frozenset[Watched]
    ) -> "Engine":
        """The cheapest engine of its kind whose watched numbers have at most this `error`, as a share of their spread.

        No datum changes that. It suits a sample that chooses a design and proves nothing.
        """
        return self

    @abstractmethod
    def work(self, loop: ClosedLoop, candidate: TunedLoop, watched: frozenset[Watched] | None) -> Work:
        """How long this candidate and its runs take."""

    def check_accuracy(self, candidate: TunedLoop) -> None:  # noqa: B027
        """Raise SolverError if the calibration left too much error for a result."""

    def doubts(self, candidate: TunedLoop) -> list[str]:
        """Warnings about the error that the calibration left."""
        return []

    @abstractmethod
    def describe(self, candidate: TunedLoop) -> dict[str, Any]:
        """A result's `details["integration"]`."""

    @property
    def reference(self) -> "Engine | None":
        """An independent engine to replay its runs on, unless it is the reference itself."""
        return None

    @property
    def watched_tolerance(self) -> float | None:
        """The error that it allows in what is watched, if it is held to that alone and not to every state."""
        return None

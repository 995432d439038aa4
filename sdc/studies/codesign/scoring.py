"""From a design to its score by the index: steady state, controller, Monte Carlo runs, indices, cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.space import Design
from sdc.optimize.trials import HOPELESS, Score
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.work import Work
from sdc.simulation.linear.stability import UNSTABLE
from sdc.simulation.run_setup import DIVERGING, Failure
from sdc.simulation.workspace import BLOCK, LINE, Watched
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.values import Row, RunValues
from sdc.studies.objective import UnscoredError

#: A steady state further beyond its limits is not simulated. A nearer one is, since a descent needs its gradient.
NEAR_MISS = 0.05
KEPT_DRAWS = 12_000_000  # numbers; a worker draws any further blocks of the search's runs again for each candidate


def in_blocks(numbers: Sequence[int], size: int = BLOCK) -> list[Sequence[int]]:
    return [numbers[first : first + size] for first in range(0, len(numbers), size)]


def pieces_worth(work: Work, runs: int) -> int:
    """The most pieces for a candidate's runs. Each builds the loop again, and so does the call that joins them."""
    return max(min(int(runs * work.run / (2 * (work.building + work.starting))), math.ceil(runs / LINE)), 1)


def steady_state(problem: Problem, design: Design) -> Array:
    """Raises UnscoredError where there is none."""
    try:
        return problem.steady(design)
    except SolverError as error:
        raise UnscoredError(Score(None, HOPELESS, error.reason)) from None


@dataclass(frozen=True)
class Scorer:
    """Estimates one case's values by the index, on common random numbers: the runs with these `numbers`."""

    problem: Problem
    seed: int
    engine: Engine
    numbers: Sequence[int]
    purpose: str = "search"
    #: The runs of the one design that it will be asked about, where workers have simulated them.
    known: Sequence[Runs] = ()
    _blocks: dict[int, Block] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": {}}

    def estimated(self, design: Design) -> tuple[RunValues, TunedLoop]:
        """A design's values and its loop. Raises UnscoredError for one that fails."""
        steady = self._steady_near_limits(design)
        try:
            candidate = self.problem.candidate(design, steady)
            row, failed, cause = self._rows(design, candidate)
        except SolverError as error:
            violation = HOPELESS / (10 if error.reason == UNSTABLE else 1)
            raise UnscoredError(Score(None, violation, error.reason)) from None
        if not self.tolerates(failed):
            # Where a probability allows for some, a few failed runs are nearer to a design than a broken steady state.
            few = failed.mean() <= 0.5 and self.problem.estimands()
            violation = (NEAR_MISS / 2 if few else HOPELESS / 1e3) * (1 + float(failed.mean()))
            raise UnscoredError(Score(None, violation, cause.reason))
        return self.values(design, candidate, row, failed), candidate

    def piece(self, design: Design, number: int, count: int) -> list[Runs] | None:
        """One of `count` shares of a design's runs, in whole vectors. None where the runs must be made together."""
        vectors = math.ceil(len(self.numbers) / LINE)
        first, last = (LINE * (vectors * each // count) for each in (number, number + 1))
        loop = self.problem.loop
        found = []
        try:
            candidate = self.problem.candidate(design, self._steady_near_limits(design))
            for position, own in enumerate(in_blocks(range(len(self.numbers)))):
                chosen = range(max(first, own[0]) - own[0], min(last, own[-1] + 1) - own[0])
                if chosen:
                    block = self._block(position)
                    found.append(self.engine.simulate_some(loop, candidate, block, chosen, self.problem.watched))
        except (SolverError, UnscoredError):
            return None
        return None if any(runs is None for runs in found) else [runs for runs in found if runs is not None]

    def knowing(self, pieces: Sequence[list[Runs] | None]) -> "Scorer":
        """The scorer for the design that these pieces are of. If any is missing, it simulates all runs itself."""
        if any(piece is None for piece in pieces):
            return self
        return replace(self, known=[runs for piece in pieces for runs in piece or ()])

    def tolerates(self, failed: Array) -> bool:
        """Whether a design in which these runs fail gets a cost. They may use up half of what the limits allow."""
        allowed = min((1 - each.probability for each in self.problem.estimands()), default=0.0)
        return bool(failed.sum() <= min(allowed / 2 * len(failed), max(len(failed) - 2, 0)))

    def values(self, design: Design, candidate: TunedLoop, row: Row, failed: Array) -> RunValues:
        survivors = (lambda name, side: row(name, side)[~failed]) if failed.any() else row
        return self.problem.indices(design, candidate.point.steady, survivors)

    def simulate(self, design: Design, candidate: TunedLoop) -> tuple[Row, Array]:
        """The rows of the runs, with NaN for those that fail, and which ones do. Two must be left."""
        row, failed, cause = self._rows(design, candidate)
        if (~failed).sum() < 2 and cause != DIVERGING:
            raise cause.error("The runs")
        return row, failed

    def _steady_near_limits(self, design: Design) -> Array:
        """Raises UnscoredError for a design that is not worth simulating."""
        steady = steady_state(self.problem, design)
        if (breach := self.problem.breach(steady)) > NEAR_MISS:
            raise UnscoredError(Score(None, min(breach, HOPELESS / 1e4), "steady state breaks a limit"))
        return steady

    def _rows(self, design: Design, candidate: TunedLoop) -> tuple[Row, Array, Failure]:
        loop = self.problem.loop
        expected = self.problem.watched
        simulated = cache(partial(self._simulated, loop, candidate))

        def row(name: str, side: str) -> Array:
            """A cost with an `if` may ask for more than was expected, and the runs are then made again."""
            key, watched = (name, side), expected
            if key not in (expected or ()):
                usual = key in loop.plan(None).places
                watched = None if usual else frozenset([(name, "mean"), (name, "variance")])
            return np.concatenate([part.row(name, side) for part in simulated(watched)])

        parts = simulated(expected)
        met = {each for part in parts for each, runs in part.causes.items() if runs.any()}
        cause = next((each for part in parts for each in part.causes if each in met), DIVERGING)
        return self.problem.continued(row), np.concatenate([part.failed for part in parts]), cause

    def _block(self, position: int) -> Block:
        if position in self._blocks:
            return self._blocks[position]
        block = self.problem.loop.block(self.seed, self.purpose, in_blocks(self.numbers)[position])
        if (len(self._blocks) + 1) * block.values.size <= KEPT_DRAWS:
            self._blocks[position] = block
        return block

    def _simulated(self, loop: ClosedLoop, candidate: TunedLoop, watched: frozenset[Watched] | None) -> Sequence[Runs]:
        if self.known and watched == self.problem.watched:
            return self.known
        blocks = map(self._block, range(math.ceil(len(self.numbers) / BLOCK)))
        return [self.engine.simulate(loop, candidate, block, watched=watched) for block in blocks]


@dataclass(frozen=True)
class SteadyScorer:
    """Estimates as if nothing ever moved: every index is the steady value."""

    problem: Problem

    def estimated(self, design: Design) -> tuple[RunValues, None]:
        return self.problem.at_rest(design, steady_state(self.problem, design)), None

"""What a sample knows of a rare limit, which its own runs never break.

A design sample has a `Pool` of replicates for it, and fresh runs have a `Verdict`. Both hold the far tail of g.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.optimize.space import Design
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines.base import Engine
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign.problem import Problem
from sdc.studies.limits import Requirement
from sdc.uncertainty.rare.estimate import Doubt
from sdc.uncertainty.rare.tail import Change, FarTail, fitted_change

#: A limit is remote from a design that breaks it so many times less often than is allowed, or more often.
REMOTE = 100.0


def excess_in(runs: Runs, problem: Problem, need: Requirement) -> Array:
    """g, with NaN for a run that has failed."""
    values = problem.with_joint(problem.continued(runs.row))(need.variable, need.side)
    return need.sign * (values - need.limit)


def laid_out(loop: ClosedLoop, scores: Array) -> Block:
    """Up to a block of runs, from their scores as [run, dimension]."""
    return loop.laid_out(loop.scenario.from_normals(scores), len(scores))


@dataclass(frozen=True, eq=False)
class Origin:
    """The `tail` that so many `replicates` found at a `design` of the study, and its critical runs.

    Those have these `scores`, as [run, dimension], and had this `excess` there.
    """

    need: Requirement
    design: Design
    replicates: int
    tail: FarTail
    scores: Array
    excess: Array
    _blocks: list[Block] = field(default_factory=list, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": []}

    def quantile(self, probability: float, problem: Problem, engine: Engine, candidate: TunedLoop) -> float:
        """The g that another design passes with this probability, as far as these critical runs tell."""
        return self.change(problem, engine, candidate).of(self.tail.quantile(probability))

    def change(self, problem: Problem, engine: Engine, candidate: TunedLoop) -> Change:
        """What another design does to the tail. A run that fails in it counts as well beyond the limit."""
        loop = problem.loop
        if not self._blocks:
            firsts = range(0, len(self.scores), BLOCK)
            self._blocks.extend(laid_out(loop, self.scores[first : first + BLOCK]) for first in firsts)
        watched = problem.needed(problem.watched or ())
        simulated = (engine.simulate(loop, candidate, block, watched=watched) for block in self._blocks)
        excess = np.concatenate([excess_in(runs, problem, self.need) for runs in simulated])
        lost = np.isnan(excess)
        excess[lost] = excess[~lost].max(initial=self.need.scale or 1.0)
        return fitted_change(self.excess, excess.clip(max=ceiling(self.need)), self.tail.decay)


def ceiling(need: Requirement) -> float:
    """The g from which a run has run away."""
    return 100 * (need.scale or abs(need.limit) or 1.0)


def is_remote(tail: FarTail, need: Requirement) -> bool:
    """Whether a design is so far from a limit that one replicate tells all that is needed."""
    return not need.tail / REMOTE < tail.failing < need.tail * REMOTE


@dataclass(frozen=True, eq=False)
class Pool:
    """The replicates of an `origin`, and the `change` from its design to the sample's."""

    origin: Origin
    change: Change = Change()  # noqa: RUF009

    @cached_property
    def tail(self) -> FarTail:
        return self.origin.tail.changed(self.change)

    @property
    def probability(self) -> float:
        """That of breaking the limit."""
        return self.tail.failing

    @property
    def figures(self) -> dict[str, Any]:
        """The limit's row in a result. A design sample proves nothing, and counts none of its runs."""
        return _figures(self.origin.need, self.tail, self.probability, 1.0, 0, self.origin.replicates)


@dataclass(frozen=True, eq=False)
class Verdict:
    """An estimate from fresh replicates, without their states. The `bound` means nothing if there are `doubts`.

    below: whether the replicates stopped short of the limit, so that the true probability is below the one given.
    curve: values of g, and the probability of passing each.
    failing: for some replicates, the scores of a few runs that fail, as [run, dimension]. They need the `engine`.
    """

    need: Requirement
    tail: FarTail
    probability: float
    bound: float
    below: bool
    variation: float
    doubts: Sequence[Doubt]
    replicates: int
    runs: int
    curve: tuple[Array, Array]
    failing: Sequence[Array]
    engine: Engine

    @property
    def within_bound(self) -> bool:
        """Whether the design has margin enough. A larger one would remove no doubt."""
        return self.bound <= self.need.tail

    @property
    def figures(self) -> dict[str, Any]:
        """The limit's row in a result. In doubt, nothing is proved."""
        bound = 1.0 if self.doubts else self.bound
        row = _figures(self.need, self.tail, self.probability, bound, self.runs, self.replicates)
        return row | {"below": self.below, "doubts": [doubt.name for doubt in self.doubts]}


def _figures(
    need: Requirement, tail: FarTail, probability: float, bound: float, runs: int, replicates: int
) -> dict[str, Any]:
    resolved = need.tail >= tail.probabilities[0] or not tail.decay
    return {
        "achieved": 1 - probability,
        "lower_bound": 1 - bound,
        "runs": runs,
        "quantile": need.limit + need.sign * tail.quantile(need.tail) if resolved else None,
        "failure_probability": probability,
        "failure_bound": bound,
        "replicates": replicates,
    }
